"""Nion Swift's own files, read as one of RosettaSciIO's plug-ins would.

An .ndata file is a zip archive of an array and its properties in JSON. An .h5 file has the data set `data`,
and an .nhdf file a group of them, each with its properties as an attribute.
"""

import json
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
from .vendors import note_uncertain

PLUGIN = {"name": "Nion", "name_aliases": [], "file_extensions": ["ndata", "nhdf", "h5"], "api": __name__}

_ZIP_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the two fields before a member's data


def file_reader(filename: str, lazy: bool = False) -> list[dict[str, Any]]:
    path = Path(filename)
    if not h5py.is_hdf5(path):
        return [_signal(*_from_zip(path, lazy))]
    file = h5py.File(path, "r")
    try:
        return [
            _signal(da.from_array(item, _chunks(item.ndim)) if lazy else item[()], item.attrs["properties"])
            for item in data_sets(file)
        ]
    finally:
        if not lazy:
            file.close()


def data_sets(file: h5py.File) -> list[h5py.Dataset]:
    """Those that Swift wrote, in its order."""
    data = file.get("data")
    if isinstance(data, h5py.Group):
        items = [data.get(name) for name in sorted(data, key=lambda name: (len(name), name))]
    else:
        items = [data]
    return [item for item in items if isinstance(item, h5py.Dataset) and "properties" in item.attrs]


def _chunks(dimensions: int) -> tuple[Any, ...]:
    return (*["auto"] * (dimensions - 1), -1)


def _from_zip(path: Path, lazy: bool) -> tuple[Any, bytes]:
    with zipfile.ZipFile(path) as archive:
        if not {"data.npy", "metadata.json"} <= set(archive.namelist()):
            raise ValueError(f"{path.name} holds no data of Nion Swift. Export it again from Swift.")
        if archive.getinfo("metadata.json").file_size > MAX_TEXT_BYTES:
            raise ValueError(f"{path.name} has metadata past the limit of {MAX_TEXT_BYTES // 2**20} MiB.")
        properties, entry = archive.read("metadata.json"), archive.getinfo("data.npy")
        with archive.open(entry) as member:
            shape, is_fortran, dtype = npy_header(member)
            header, size = member.tell(), float(np.prod(shape, dtype=float)) * dtype.itemsize
            if not dtype.hasobject and header + size > entry.file_size:
                raise EOFError("its array ends early")
            if not lazy or is_fortran or dtype.hasobject or entry.compress_type != zipfile.ZIP_STORED:
                require_memory(
                    2 * size, f"Loading {path.name}", "Pass `lazy=True` for a file of Swift's own."
                )
                member.seek(0)
                return np.lib.format.read_array(member, allow_pickle=False), properties
    with open(path, "rb") as file:
        file.seek(entry.header_offset)
        start = sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))) + file.tell() + header
    return memmap_distributed(
        str(path), dtype, offset=start, shape=shape, chunks=_chunks(len(shape))
    ), properties


def _signal(data: Any, text: str | bytes) -> dict[str, Any]:
    properties = json.loads(text)
    calibrations = properties.get("dimensional_calibrations") or properties.get("spatial_calibrations")
    calibrations = calibrations or [{}] * data.ndim
    navigating = data.ndim - properties.get("datum_dimension_count", 2 if data.ndim == 2 else 1)
    if data.ndim > 2 and data.shape[-2] == 1 and navigating == data.ndim - 2:  # a camera's single row
        data, calibrations = data[..., 0, :], [*calibrations[:-2], calibrations[-1]]
    is_eels = energy_unit(calibrations[-1].get("units") or "") == "eV"
    names = ["frame", "y", "x"][3 - navigating :] if 0 < navigating <= 3 else []
    names += ["Energy loss"] * is_eels
    axes = [
        {
            "size": size,
            "offset": calibration.get("offset", 0.0),
            "scale": calibration.get("scale", 1.0),
            "units": calibration.get("units") or None,
            "name": names[index] if len(names) == data.ndim else None,
            "navigate": index < navigating,
        }
        for index, (size, calibration) in enumerate(zip(data.shape, calibrations, strict=True))
    ]
    settings = properties.get("metadata") or {}
    title = properties.get("title") or ""
    metadata: dict[str, Any] = {"General": {"title": title}, "Signal": {"signal_type": ""}}
    stated = str(settings.get("hardware_source", {}).get("signal_type", "")).lower()
    if is_eels and stated in ("", "eels"):
        metadata["Signal"]["signal_type"] = "EELS"
        metadata["Acquisition_instrument"] = {"TEM": microscope_of(settings)}
        axes[-1]["is_binned"] = True
    return {"data": data, "axes": axes, "metadata": metadata, "original_metadata": properties}


def microscope_of(settings: dict[str, Any]) -> dict[str, Any]:
    camera, instrument = settings.get("hardware_source", {}), settings.get("instrument", {})
    detector: dict[str, Any] = {}
    microscope: dict[str, Any] = {"Detector": {"EELS": detector}}
    if volts := instrument.get("high_tension") or camera.get("autostem", {}).get("high_tension_v"):
        microscope["beam_energy"] = volts / 1e3
    if seconds := camera.get("exposure"):
        detector["exposure"] = seconds
    for name, node in (("convergence_angle", microscope), ("collection_angle", detector)):
        if radians := instrument.get(name) or camera.get(f"{name}_rad"):
            node |= note_uncertain(name, name, radians)
    return microscope
