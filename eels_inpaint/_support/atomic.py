"""Write a file so that it is either whole or absent."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A hidden sibling to write to, which takes the place of `path` if the block ends well."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if path.is_dir() and path.suffix != ".zspy":
        raise IsADirectoryError(f"{path} is a folder. Give a file name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_of(path)
    try:
        yield draft
        if draft.is_file():
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
        if path.is_dir():
            # A folder cannot replace another in one step.
            os.replace(path, old := _draft_of(path))
            os.replace(draft, path)
            remove(old)
        else:
            os.replace(draft, path)
    finally:
        remove(draft)


def remove_drafts(path: Path) -> None:
    """Clear what killed attempts at `path` left behind."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        remove(draft)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
