"""Where tests and benchmarks find the public files of real data. They never download one.

`make data` runs this file, which downloads all that are published.
"""

from pathlib import Path

from eels_inpaint.data._real import SOURCES, data_folder, real

# Some files were cut or converted from their sources, so they cannot be downloaded. Developers who have
# them keep them beside the repository.
_BESIDE = Path(__file__).parents[2] / "shared" / "data"


def folders():
    """In the order in which they are searched."""
    return [data_folder(), _BESIDE]


def find(name):
    """The path of a file, or None if no folder has it."""
    for folder in folders():
        if (folder / name).is_file():
            return folder / name
    return None


if __name__ == "__main__":
    for name in SOURCES:
        print(real(name))
