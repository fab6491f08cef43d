"""Which reader a file needs, and with which options."""

import importlib
import inspect
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
from rsciio import IO_PLUGINS

from ..._utils.array_files import reading
from . import nion

Plugin = dict[str, Any]

_PLUGINS: list[Plugin] = [*IO_PLUGINS, nion.PLUGIN]
# This reader runs text from the file as Python code.
_UNSAFE_READERS = ("netCDF",)
# These would unpickle the file, or open it for writing.
_UNSAFE_OPTIONS = ("allow_restricted_pickle", "allow_pickle", "mode", "mmap_mode")
_OUR_OPTIONS = ("filename", "lazy")
_PICTURES = ("Image",)
_ONE_SPECTRUM_OR_A_LOG = ("MSA", "DENS", "Impulse", "Protochips")


class UnknownFormatError(ValueError):
    """Nothing shows which reader takes the file."""


def may_hold_data(path: Path, image: bool) -> bool:
    """Whether its suffix is that of a format for spectrum-images, or with `image` for images."""
    unfit = (*_UNSAFE_READERS, *_ONE_SPECTRUM_OR_A_LOG, *(() if image else _PICTURES))
    return any(plugin["name"] not in unfit for plugin in _by_suffix(path.suffix))


def find_reader(path: Path, reader: str | None) -> Plugin:
    if reader is None:
        plugins = _by_suffix(path.suffix)
        if not plugins and path.suffix.lower() == ".dm5":
            raise UnknownFormatError(
                f"{path.name} is in Gatan's HDF5 format, which HyperSpy does not read. Open it in "
                "DigitalMicrograph, and save it as .dm4."
            )
    elif not (plugins := _by_name(reader) or _by_suffix(str(reader))):
        names = sorted(plugin["name"] for plugin in _PLUGINS if plugin["name"] not in _UNSAFE_READERS)
        raise ValueError(f"There is no reader {reader!r}. `reader` is one of {', '.join(names)}.")
    if len(plugins) != 1 and (shown := _shown_by_content(path)):
        plugins = _by_name(shown)
    if len(plugins) != 1:
        choices = (
            f"one of {', '.join(sorted(plugin['name'] for plugin in plugins))}" if plugins else "its format"
        )
        raise UnknownFormatError(
            f"{path.name} does not show which format it has. If HyperSpy reads it, give `reader`: {choices}."
        )
    if plugins[0]["name"] in _UNSAFE_READERS:
        raise ValueError(
            f"{path.name} is not opened, since its reader would run code from the file. If you trust it, "
            "convert it to .hspy with HyperSpy."
        )
    return plugins[0]


def _keywords(plugin: Plugin) -> list[str]:
    parameters = inspect.signature(importlib.import_module(plugin["api"]).file_reader).parameters.values()
    return [
        p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in _OUR_OPTIONS + _UNSAFE_OPTIONS
    ]


def reader_keywords(path: Path, reader: str | None, names: set[str]) -> set[str]:
    """Those of `names` that the file's reader takes."""
    with suppress(UnknownFormatError):
        return names and names & set(_keywords(find_reader(path.expanduser(), reader)))
    return set()


def check_reader_options(plugin: Plugin, options: dict[str, Any]) -> None:
    if not options:
        return
    valid = _keywords(plugin)
    for name in options:
        if name not in valid:
            known = f"whose options are {', '.join(valid)}" if valid else "which has no options"
            raise TypeError(
                f"Unknown option {name!r} for `load`, and for the {plugin['name']} reader, {known}."
            )


def _by_suffix(suffix: str) -> list[Plugin]:
    wanted = suffix.lower().lstrip(".")
    return [plugin for plugin in _PLUGINS if wanted in map(str.lower, plugin["file_extensions"])]


def _by_name(name: str) -> list[Plugin]:
    return [p for p in _PLUGINS if str(name).lower() in map(str.lower, (p["name"], *p["name_aliases"]))]


def _shown_by_content(path: Path) -> str | None:
    if not path.is_file():
        return None
    if h5py.is_hdf5(path):
        with reading(path), h5py.File(path, "r") as file:
            return _hdf5_kind(file)
    with open(path, "rb") as file:
        head = file.read(65_536).replace(b"\0", b"")  # it may be UTF-16
    by_suffix = {
        ".xml": "JobinYvon" if b"<LSX_" in head else "EMPAD" if b"<raw_file" in head else None,
        ".img": "Hamamatsu" if head.startswith(b"IM") else "JEOL",
        ".mrc": "MRC",
    }
    return by_suffix.get(path.suffix.lower())


def _hdf5_kind(file: h5py.File) -> str | None:
    groups = [name for name in file if file.get(name, getclass=True) is h5py.Group]
    marks = {
        "HSPY": "Experiments" in groups,
        "Nion": bool(nion.data_sets(file)),
        "Delmic": any(re.fullmatch(r"Acquisition\d+", name) for name in groups),
        "Tofwerk": "TofDAQ Version" in file.attrs,
        "USID": any(re.fullmatch(r"Measurement_\d+", name) for name in groups),
        "EMD": "version_major" in file.attrs or ("Version" in file and "Data" in groups),
        "Arina": "entry" in groups and "data_000001" in list(file["entry"].get("data", ())),
        "NeXus": any("NX_class" in file[name].attrs for name in groups),
    }
    return next((kind for kind, present in marks.items() if present), None)


def require_zarr() -> Any:
    try:
        zarr = importlib.import_module("zarr")
    except ImportError:
        raise ImportError('.zspy files need the `zspy` extra: pip install "zarr<3"') from None
    if not zarr.__version__.startswith("2."):
        raise ImportError(
            f'.zspy files need zarr 2, and {zarr.__version__} is installed: pip install "zarr<3"'
        )
    return zarr
