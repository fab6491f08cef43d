"""Nion Swift's own files, read as one of RosettaSciIO's plug-ins would read them.

An .ndata file is a zip archive of an array and of its properties in JSON. An .h5 file has the data set
`data`, and an .nhdf file a group of them, each with its properties as an attribute.

The properties give the array's layout. First comes the axis of a sequence, if `is_sequence`; then the axes of
the scan, which Swift calls the collection; and last those of the datum, which is a spectrum or an image.
"""

import json
import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
from rsciio.utils.file import memmap_distributed

from ..._utils.array_files import npy_header
from ..._utils.limits import MAX_TEXT_BYTES, require_memory
from ..._utils.units import energy_unit
from .. import cubes
from ..signal_calibration import Axis
from .vendors import note_uncertain

PLUGIN = {"name": "Nion", "name_aliases": [], "file_extensions": ["ndata", "nhdf", "h5"], "api": __name__}

# A zip member's local header ends with the lengths of the two fields that stand before its data.
_ZIP_HEADER = struct.Struct("<26xHH")


def file_reader(filename: str, lazy: bool = False) -> list[dict[str, Any]]:
    """Return the dictionary of a signal for each data item in the file."""
    path = Path(filename)
    if not h5py.is_hdf5(path):
        data, properties = _read_ndata(path, lazy)
        return [_build_signal(data, properties)]
    file = h5py.File(path, "r")
    try:
        contents = [
            _build_signal(da.from_array(item, _chunk_spectra(item.ndim)), item.attrs["properties"])
            for item in data_sets(file)
        ]
        if lazy:
            return contents
        # Reading comes last, so that whole camera images are summed a chunk at a time.
        return [content | {"data": cubes.computed(content["data"])} for content in contents]
    finally:
        if not lazy:
            file.close()


def data_sets(file: h5py.File) -> list[h5py.Dataset]:
    """Return the data sets that Swift wrote, in its order."""
    data = file.get("data")
    if isinstance(data, h5py.Group):
        numbers = sorted(data, key=lambda name: (len(name), name))  # so that "10" follows "9"
        items = [data.get(number) for number in numbers]
    else:
        items = [data]
    return [item for item in items if isinstance(item, h5py.Dataset) and "properties" in item.attrs]


def _chunk_spectra(dimensions: int) -> tuple[int | str, ...]:
    """Return Dask's `chunks` that keep the last axis whole."""
    return (*["auto"] * (dimensions - 1), -1)


def _read_ndata(path: Path, lazy: bool) -> tuple[Any, bytes]:
    """Return the array and the JSON of its properties. Only an uncompressed array can stay on disk."""
    with zipfile.ZipFile(path) as archive:
        if not {"data.npy", "metadata.json"} <= set(archive.namelist()):
            raise ValueError(f"{path.name} holds no data of Nion Swift. Export it again from Swift.")
        if archive.getinfo("metadata.json").file_size > MAX_TEXT_BYTES:
            raise ValueError(f"{path.name} has metadata past the limit of {MAX_TEXT_BYTES // 2**20} MiB.")
        properties = archive.read("metadata.json")
        entry = archive.getinfo("data.npy")
        with archive.open(entry) as member:
            shape, is_fortran, dtype = npy_header(member)
            header_bytes = member.tell()
            data_bytes = math.prod(shape) * dtype.itemsize
            if not dtype.hasobject and header_bytes + data_bytes > entry.file_size:
                raise EOFError("its array ends early")
            can_be_mapped = entry.compress_type == zipfile.ZIP_STORED and not (is_fortran or dtype.hasobject)
            if not (lazy and can_be_mapped):
                way_out = "Pass `lazy=True` for a file of Swift's own."
                require_memory(2 * data_bytes, f"Loading {path.name}", way_out)
                member.seek(0)
                return np.lib.format.read_array(member, allow_pickle=False), properties
    with open(path, "rb") as file:
        file.seek(entry.header_offset)
        field_lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
        start = file.tell() + sum(field_lengths) + header_bytes
    data = memmap_distributed(str(path), dtype, offset=start, shape=shape, chunks=_chunk_spectra(len(shape)))
    return data, properties


def _build_signal(data: Any, properties_json: str | bytes) -> dict[str, Any]:
    properties = json.loads(properties_json)
    data, axes = _arrange_axes(data, properties)
    settings = properties.get("metadata") or {}
    metadata: dict[str, Any] = {
        "General": {"title": properties.get("title") or ""},
        "Signal": {"signal_type": ""},
    }
    stated_type = str(settings.get("hardware_source", {}).get("signal_type", "")).lower()
    if _is_energy_loss(axes[-1]) and stated_type in ("", "eels"):
        metadata["Signal"]["signal_type"] = "EELS"
        metadata["Acquisition_instrument"] = {"TEM": microscope_of(settings)}
        axes[-1]["is_binned"] = True
    return {"data": data, "axes": axes, "metadata": metadata, "original_metadata": properties}


def _arrange_axes(data: Any, properties: dict[str, Any]) -> tuple[Any, list[Axis]]:
    """Return the data in a layout of ours, such as (frames, y, x, energy), with their named axes."""
    calibrations = properties.get("dimensional_calibrations") or properties.get("spatial_calibrations")
    axes: list[Axis] = [
        {
            "size": size,
            "offset": calibration.get("offset", 0.0),
            "scale": calibration.get("scale", 1.0),
            "units": calibration.get("units") or None,
        }
        for size, calibration in zip(data.shape, calibrations or [{}] * data.ndim, strict=True)
    ]
    datum_dimensions = properties.get("datum_dimension_count", 2 if data.ndim == 2 else 1)
    is_sequence = bool(properties.get("is_sequence")) and data.ndim > datum_dimensions
    is_eels = _is_energy_loss(axes[-1])

    if datum_dimensions == 2 and data.ndim > 2 and (is_eels or data.shape[-2] == 1):
        # The datum is the camera's image, across whose rows the electrons of one spectrum are spread.
        data = data.sum(axis=-2, dtype=cubes.float_type(data))
        del axes[-2]
        datum_dimensions = 1
    if is_sequence and datum_dimensions == 1 and data.ndim == 3:
        # A sequence of line scans becomes one of maps of one row, so that it cannot pass for a map.
        data = data[:, None]
        axes.insert(1, axes[1] | {"size": 1, "offset": 0.0})

    navigation_dimensions = data.ndim - datum_dimensions
    names = ["frame", "y", "x"][max(3 - navigation_dimensions, 0) :]
    if is_sequence:
        names[0] = "frame"
    if is_eels:
        names.append("Energy loss")
    for index, axis in enumerate(axes):
        axis["name"] = names[index] if len(names) == len(axes) else None
        axis["navigate"] = index < navigation_dimensions
    return data, axes


def _is_energy_loss(axis: Axis) -> bool:
    return energy_unit(axis["units"] or "") == "eV"


def microscope_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn the metadata of a data item, in SI units, into HyperSpy's `Acquisition_instrument.TEM`."""
    camera = settings.get("hardware_source", {})
    instrument = settings.get("instrument", {})
    detector: dict[str, Any] = {}
    microscope: dict[str, Any] = {"Detector": {"EELS": detector}}
    if volts := instrument.get("high_tension") or camera.get("autostem", {}).get("high_tension_v"):
        microscope["beam_energy"] = volts / 1e3
    if amperes := instrument.get("beam_current") or camera.get("beam_current_a"):
        microscope["beam_current"] = amperes * 1e9
    if seconds := camera.get("exposure"):
        detector["exposure"] = seconds
    for name, node in (("convergence_angle", microscope), ("collection_angle", detector)):
        if radians := instrument.get(name) or camera.get(f"{name}_rad"):
            node |= note_uncertain(name, name, radians)
    return microscope
