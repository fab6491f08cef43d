"""File formats: which of RosettaSciIO's readers a file needs, and how that reader is run safely."""

import importlib
import inspect
import logging
import os
import re
import threading
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import dask
import dask.array as da
import h5py
import hyperspy.api as hs
import numpy as np
from rsciio import IO_PLUGINS

from ..._utils.array_files import reading, untrack_hdf5
from ..._utils.limits import require_memory
from ..._utils.types import Array
from ..._utils.warnings import SamplingWarning, warn
from .. import cubes
from . import nion

#: RosettaSciIO's description of a format: its "name", its "file_extensions", and its module as "api".
Plugin = dict[str, Any]
#: What a reader gives for each data set: its "data", "axes", "metadata" and "original_metadata".
SignalDictionary = dict[str, Any]

_PLUGINS: list[Plugin] = [*IO_PLUGINS, nion.PLUGIN]
_UNSAFE_READERS = ("netCDF",)  # it runs text from the file as Python code
_UNSAFE_OPTIONS = ("allow_restricted_pickle", "allow_pickle", "mode", "mmap_mode")  # they unpickle, or write
_OPTIONS_THAT_WE_SET = ("filename", "lazy")
_PICTURE_READERS = ("Image",)
_READERS_WITHOUT_MAPS = ("MSA", "DENS", "Impulse", "Protochips")  # of one spectrum, or a holder's log

_CHUNK_SIZE = "16MiB"  # Dask's default of 128 MiB, a few times over for each core, would set the peak memory
# Gatan's files store the energy first. Chunks of whole rows with all their channels need no reshuffling.
_GATAN_CHUNKS = {0: -1, 1: "auto", 2: -1}
_LAZY_OPTIONS = {"DigitalMicrograph": {"chunks": _GATAN_CHUNKS, "optimize": False}}
_dask_settings_lock = threading.RLock()  # Dask's settings are those of the whole process


class UnknownFormatError(ValueError):
    """Nothing shows which reader takes the file."""


# Choosing a reader


def may_hold_data(path: Path, image: bool) -> bool:
    """Whether a file's suffix is that of a format for spectrum-images, or with `image` for images."""
    unfit = (*_UNSAFE_READERS, *_READERS_WITHOUT_MAPS, *(() if image else _PICTURE_READERS))
    return any(plugin["name"] not in unfit for plugin in _plugins_for_suffix(path.suffix))


def is_emsa(path: Path) -> bool:
    """Whether a file's suffix is one of those of the EMSA/MAS format, which holds one spectrum."""
    return any(plugin["name"] == "MSA" for plugin in _plugins_for_suffix(path.suffix))


def find_reader(path: Path, reader: str | None) -> Plugin:
    """Return the reader that the user names, or else the one that the file's suffix or content shows."""
    if reader is not None:
        plugins = _plugins_named(reader) or _plugins_for_suffix(str(reader))
        if not plugins:
            names = sorted(plugin["name"] for plugin in _PLUGINS if plugin["name"] not in _UNSAFE_READERS)
            raise ValueError(f"There is no reader {reader!r}. `reader` is one of {', '.join(names)}.")
    else:
        plugins = _plugins_for_suffix(path.suffix)
        if not plugins and path.suffix.lower() == ".dm5":
            raise UnknownFormatError(
                f"{path.name} is in Gatan's HDF5 format, which HyperSpy does not read. Open it in "
                "DigitalMicrograph, and save it as .dm4."
            )
    if len(plugins) != 1:
        recognised = _recognise_content(path)
        if recognised:
            plugins = _plugins_named(recognised)
    if len(plugins) != 1:
        names = sorted(plugin["name"] for plugin in plugins)
        choices = f"one of {', '.join(names)}" if names else "its format"
        raise UnknownFormatError(
            f"{path.name} does not show which format it has. If HyperSpy reads it, give `reader`: {choices}."
        )
    if plugins[0]["name"] in _UNSAFE_READERS:
        raise ValueError(
            f"{path.name} is not opened, since its reader would run code from the file. If you trust it, "
            "convert it to .hspy with HyperSpy."
        )
    return plugins[0]


def _plugins_for_suffix(suffix: str) -> list[Plugin]:
    wanted = suffix.lower().lstrip(".")
    return [plugin for plugin in _PLUGINS if wanted in map(str.lower, plugin["file_extensions"])]


def _plugins_named(name: str) -> list[Plugin]:
    wanted = str(name).lower()
    return [
        plugin for plugin in _PLUGINS if wanted in map(str.lower, (plugin["name"], *plugin["name_aliases"]))
    ]


def _recognise_content(path: Path) -> str | None:
    """Name the reader of a file whose suffix is unknown, or is shared by several formats."""
    if not path.is_file():
        return None
    if h5py.is_hdf5(path):
        with reading(path), h5py.File(path, "r") as hdf5:
            return _recognise_hdf5(hdf5)
    with open(path, "rb") as file:
        head = file.read(65_536).replace(b"\0", b"")  # without its zeros, UTF-16 reads as ASCII
    suffix = path.suffix.lower()
    if suffix == ".xml" and b"<LSX_" in head:
        return "JobinYvon"
    if suffix == ".xml" and b"<raw_file" in head:
        return "EMPAD"
    if suffix == ".img":
        return "Hamamatsu" if head.startswith(b"IM") else "JEOL"
    return "MRC" if suffix == ".mrc" else None


def _recognise_hdf5(file: h5py.File) -> str | None:
    """Name the reader by the groups and attributes that each maker's files have at their top."""
    groups = [name for name in file if file.get(name, getclass=True) is h5py.Group]
    matches = {
        "HSPY": "Experiments" in groups,
        "Nion": bool(nion.data_sets(file)),
        "Delmic": any(re.fullmatch(r"Acquisition\d+", name) for name in groups),
        "Tofwerk": "TofDAQ Version" in file.attrs,
        "USID": any(re.fullmatch(r"Measurement_\d+", name) for name in groups),
        "EMD": "version_major" in file.attrs or ("Version" in file and "Data" in groups),
        "Arina": "entry" in groups and "data_000001" in list(file["entry"].get("data", ())),
        "NeXus": any("NX_class" in file[name].attrs for name in groups),
    }
    return next((name for name, is_match in matches.items() if is_match), None)


# A reader's options


def reader_keywords(path: Path, reader: str | None, names: set[str]) -> set[str]:
    """Return the keywords among `names` that the file's reader takes."""
    if not names:
        return set()
    try:
        return names & set(_list_options(find_reader(path.expanduser(), reader)))
    except UnknownFormatError:
        return set()


def _list_options(plugin: Plugin) -> list[str]:
    parameters = inspect.signature(importlib.import_module(plugin["api"]).file_reader).parameters
    return [
        name
        for name, parameter in parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD and name not in _OPTIONS_THAT_WE_SET + _UNSAFE_OPTIONS
    ]


def _require_known_options(plugin: Plugin, options: dict[str, Any]) -> None:
    for name in options:
        valid = _list_options(plugin)
        if name not in valid:
            known = f"whose options are {', '.join(valid)}" if valid else "which has no options"
            raise TypeError(
                f"Unknown option {name!r} for `load`, and for the {plugin['name']} reader, {known}."
            )


def require_zarr() -> ModuleType:
    """Import the version of zarr that HyperSpy's .zspy files need."""
    try:
        zarr = importlib.import_module("zarr")
    except ImportError:
        raise ImportError('.zspy files need the `zspy` extra: pip install "zarr<3"') from None
    if not zarr.__version__.startswith("2."):
        raise ImportError(
            f'.zspy files need zarr 2, and {zarr.__version__} is installed: pip install "zarr<3"'
        )
    return zarr


# Running a reader


def read_with_plugin(path: Path, lazy: bool, reader: str | None, options: dict[str, Any]) -> list[Any]:
    """Read all of a file's signals. A format that cannot be read lazily is read into memory."""
    plugin = find_reader(path, reader)
    if plugin["name"] == "ZSPY":
        require_zarr()
    _require_known_options(plugin, options)
    with reading(path):
        if lazy:
            try:
                with _dask_settings_lock, dask.config.set({"array.chunk-size": _CHUNK_SIZE}):
                    return _load_signals(path, plugin, True, _LAZY_OPTIONS.get(plugin["name"], {}) | options)
            except (MemoryError, PermissionError, ImportError):
                raise
            except Exception:  # many readers cannot be lazy, and each says so in its own way
                require_memory(
                    2.0 * path.stat().st_size, f"Loading {path.name}", "Its format cannot be streamed."
                )
        return _load_signals(path, plugin, False, options)


def _load_signals(path: Path, plugin: Plugin, lazy: bool, options: dict[str, Any]) -> list[Any]:
    """Call `hs.load` with a reader of our own, which mends what the real one gives."""

    def file_reader(filename: str, **settings: Any) -> list[SignalDictionary]:
        contents = importlib.import_module(plugin["api"]).file_reader(filename, **settings)
        if lazy:
            untrack_hdf5(Path(filename))
        for content in contents:
            if lazy and plugin["name"] == "DigitalMicrograph":
                content["data"] = _stream_gatan_cube(filename, content)
            if plugin["name"] == "MSA":
                _check_msa_length(path, content)
            _mend_content(content, lazy)
        return contents

    def is_no_bug_report(record: logging.LogRecord) -> bool:
        # HyperSpy logs each failure as a bug to report, also that of a try at lazy reading.
        return "report this error" not in record.getMessage()

    module = SimpleNamespace(file_reader=file_reader, __loader__=SimpleNamespace(name=plugin["api"]))
    log = logging.getLogger("hyperspy.io")
    log.addFilter(is_no_bug_report)
    try:
        signals = hs.load(path.resolve(), lazy=lazy, file_format=module, **options)
    finally:
        log.removeFilter(is_no_bug_report)
    return signals if isinstance(signals, list) else [signals]


def _check_msa_length(path: Path, content: SignalDictionary) -> None:
    """Compare a spectrum with the length that its header states. The reader takes whatever numbers come."""
    found = len(content["data"])
    stated = content["original_metadata"].get("NPOINTS")
    if not found:
        raise ValueError(f"{path.name} holds no spectrum in the EMSA/MAS format, which is plain ASCII text.")
    if not isinstance(stated, int | float) or stated < 1:
        return
    # The reader splits at each comma, so decimal commas give about twice the values, or more.
    if found > 1.5 * stated:
        raise ValueError(
            f"{path.name} holds {found} values, but its header states {stated:g}. If it has decimal commas, "
            "save it with decimal points. Otherwise correct its NPOINTS."
        )
    if found < stated:
        warn(
            f"{path.name} holds only {found} of the {stated:g} values that its header states. It may be cut "
            "short.",
            SamplingWarning,
        )


def _mend_content(content: SignalDictionary, lazy: bool) -> None:
    """Change in place what HyperSpy could not build a signal from, or what would hold the file open."""
    if not lazy and is_memory_mapped(content["data"]):
        content["data"] = np.array(content["data"])
    shape = np.shape(content["data"])
    if shape and len(content.get("axes") or ()) != len(shape):  # a bare NeXus data set has no axes
        navigation_dimension = 0 if len(shape) == 2 else len(shape) - 1
        content["axes"] = [
            {"size": size, "navigate": index < navigation_dimension} for index, size in enumerate(shape)
        ]
    metadata = content.get("metadata", {})
    if "Markers" in metadata:  # HyperSpy cannot build a marker for each pixel from lazy arrays
        metadata["Markers"] = compute_tree(metadata["Markers"])


def is_memory_mapped(data: Any) -> bool:
    """Whether an array is a file's memory map, or a view of one."""
    return isinstance(data, np.memmap) or (isinstance(data, np.ndarray) and is_memory_mapped(data.base))


def compute_tree(value: Any) -> Any:
    """Return a tree of dictionaries with its lazy arrays in memory, and its signals marked as not lazy."""
    if isinstance(value, dict):
        return {key: False if key == "_lazy" else compute_tree(item) for key, item in value.items()}
    return value.compute(scheduler="synchronous") if cubes.is_lazy(value) else value


def _stream_gatan_cube(path: str, content: SignalDictionary) -> Any:
    """Return a lazy cube of DigitalMicrograph's that is read in bands of rows. Other data stay as they are.

    Such a cube is stored as one plane for each energy, and RosettaSciIO maps the file. A band of rows touches
    every plane, so the system would soon count the whole file as our memory. Plain reads avoid that.
    """
    data = content["data"]
    tags = content["original_metadata"].get("ImageList", {}).get("TagGroup0", {}).get("ImageData", {})
    stored_shape = tuple(tags.get("Dimensions", {}).values())[::-1]
    place = tags.get("Data")
    is_lazy_cube = cubes.is_lazy(data) and len(stored_shape) == 3 and data.dtype.kind in "iuf"
    if not is_lazy_cube or not isinstance(place, dict) or place.get("size_bytes") != data.nbytes:
        return data
    order = (1, 2, 0) if content["axes"][1]["navigate"] else (0, 1, 2)
    if tuple(stored_shape[axis] for axis in order) != data.shape:
        return data
    planes = da.map_blocks(
        _read_band,
        os.fspath(path),
        int(place["offset"]),
        stored_shape,
        data.dtype,
        chunks=da.core.normalize_chunks(_GATAN_CHUNKS, stored_shape, dtype=data.dtype),
        meta=np.empty((0, 0, 0), data.dtype),
    )
    return planes.transpose(order)


def _read_band(
    path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], block_info: Any = None
) -> Array:
    """Read the block that Dask asks for, from an array (planes, rows, columns) at `offset` bytes."""
    (first_plane, last_plane), (top, bottom), (left, right) = block_info[None]["array-location"]
    band = np.empty((last_plane - first_plane, bottom - top, shape[2]), dtype)
    with open(path, "rb") as file:
        for plane, rows in enumerate(band, first_plane):
            file.seek(offset + (plane * shape[1] + top) * shape[2] * band.itemsize)
            if file.readinto(rows) != rows.nbytes:
                raise OSError(f"{os.path.basename(path)} ends before its data do. Copy it again.")
    return band[..., left:right]
