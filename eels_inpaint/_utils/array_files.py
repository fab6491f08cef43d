"""Open files with clear errors, and read the plain array of a small one, such as a mask or a path.

Sizes are checked before anything is read, and nothing is ever unpickled.
"""

import importlib
import math
import os
import re
import struct
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy
from PIL import Image

from . import text_tables
from .atomic import mend_killed_saves
from .limits import require_entries
from .types import Array

IMAGE_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF"}

_PLUGINS = {".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".hspy": "hspy"}
ARRAY_SUFFIXES = (".npy", *IMAGE_FORMATS, ".bmp", *_PLUGINS, *text_tables.SUFFIXES)
# What HDF5, zlib and the image libraries say of a file that is damaged.
_DAMAGE = re.compile(
    r"truncated|corrupt|checksum|bad (object header|heap|symbol|CRC)|wrong B-tree|"
    r"length is greater than file|filter returned failure",
    re.IGNORECASE,
)


def existing(path: str | os.PathLike[str]) -> Path:
    """Return the path of a file that must exist. A save that was killed half way is mended first."""
    path = Path(path).expanduser()
    mend_killed_saves(path.parent)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a library's failure on a file into an error that names the file, the cause and the fix."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        fix = f"pip install {package}" if package else str(error)
        raise ImportError(f"{path.name} needs a package that is not installed: {fix}") from error
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(path.name):
            raise  # it is one of ours
        cause = " ".join(str(error).split()) or type(error).__name__
        if "pickle" in cause or "Python objects" in cause:
            raise ValueError(
                f"{path.name} is not a plain NumPy array. Save numbers only, with numpy.save."
            ) from None
        if _is_damage(error, path):
            raise ValueError(
                f"{path.name} is damaged or cut short ({cause}). Copy it again from its source."
            ) from error
        raise ValueError(f"{path.name} cannot be read as a {path.suffix} file: {cause}") from error


def _is_damage(error: Exception, path: Path) -> bool:
    """Whether an error shows damage. Readers also fail on whole files of a kind that they do not know."""
    empty = path.is_file() and not path.stat().st_size
    return (
        empty
        or isinstance(error, EOFError | struct.error | zlib.error | zipfile.BadZipFile)
        or bool(_DAMAGE.search(str(error)))
    )


def untrack_hdf5(path: Path) -> None:
    """Let a lazily opened .hspy file close with its last user. RosettaSciIO would hold it open for good."""
    handles = getattr(sys.modules.get("rsciio.hspy._api"), "_lazy_file_handles", {})
    if opened := handles.get(os.fspath(path.absolute())):
        opened.pop()


def read_array(path: Path) -> Array:
    """Read the one array of a text file, a NumPy file, a picture, or a file of HyperSpy or Gatan."""
    suffix = path.suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise ValueError(f"{path.name} is of no known format. Use one of {', '.join(ARRAY_SUFFIXES)}.")
    with reading(path):
        if suffix in text_tables.SUFFIXES:
            return text_tables.read_table(path).columns()
        if suffix == ".npy":
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            require_entries(mapped.size, path.name)
            return np.array(mapped)
        if suffix in _PLUGINS:
            return _read_signal_file(path)
        return _read_image(path)


def read_named_arrays(path: Path) -> dict[str, Array]:
    """Read the variables of a .npz or .mat file."""
    with reading(path):
        if path.suffix.lower() == ".mat":
            require_entries(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), path.name)
            return {
                name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")
            }
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    shape, _, dtype = npy_header(member)
                # A long text or a record counts as the many numbers that it has room for.
                require_entries(math.prod(shape) * math.ceil(dtype.itemsize / 8), path.name)
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read the header of an .npy file: the array's shape, whether it is in Fortran's order, and its type."""
    if np.lib.format.read_magic(file)[0] == 1:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _read_signal_file(path: Path) -> Array:
    reader = importlib.import_module(f"rsciio.{_PLUGINS[path.suffix.lower()]}").file_reader
    datasets = reader(str(path), lazy=True)
    untrack_hdf5(path)
    if len(datasets) != 1:
        raise ValueError(
            f"{path.name} holds {len(datasets)} data sets. Save the one you mean in a file of its own."
        )
    data = datasets[0]["data"]
    require_entries(math.prod(data.shape), path.name)
    return np.array(reader(str(path))[0]["data"])


def _read_image(path: Path) -> Array:
    """Read a grey picture, also one that is stored as colours."""
    with Image.open(path) as image:
        require_entries(4 * image.width * image.height, path.name)  # up to four colours a pixel
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError(f"{path.name} is a stack of images. Save the one you mean in a file of its own.")
        if image.mode not in ("P", "PA", "LA", "RGB", "RGBA", "CMYK"):
            return np.array(image)
        colours = np.array(image.convert("RGB"))
    if (colours != colours[..., :1]).any():
        raise ValueError(f"{path.name} is in colour. Save it in black and white or grey.")
    return colours[..., 0]
