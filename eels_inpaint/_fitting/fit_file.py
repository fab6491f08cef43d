"""The file of a fit: an .hspy signal of its spectra, with all else in `metadata.Fit`.

`metadata.Fit.Arrays` is a flat dictionary of arrays, whose names have a prefix for each part of the fit.
docs/formats.md lists them. Every released version of the format still opens, so no name may change.

HDF5 does not notice a changed byte, and will allocate whatever size a file declares. So a file carries a
checksum, and its declared sizes are checked before anything is read.
"""

import copy
import hashlib
import math
import os
import zlib
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from hyperspy.signal import BaseSignal
from scipy import sparse

from .._analysis.low_loss import LowLoss
from .._io import cubes, sampling
from .._io.readers.files import close, read_signals
from .._io.signal_calibration import (
    PARAMETERS,
    SignalCalibration,
    axis_dicts,
    axis_units,
    axis_values,
    index_axis,
)
from .._io.writers.export import save
from .._reconstruction.factors import Factors
from .._reconstruction.instrument.fixed_pattern import FixedPattern
from .._reconstruction.solvers.errors import ErrorMaps
from .._reconstruction.subspace.weak_components import Unresolved
from .._reconstruction.uncertainty.error_model import ErrorModel
from .._reconstruction.uncertainty.residuals import MOST_BYTES, Residuals
from .._utils.array_files import existing, reading
from .._utils.limits import MAX_VISITS, require_grid, require_memory
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .low_loss import exposure
from .orientation import probe_of
from .record import attach
from .state import FitState, Interpolation

#: Format 2 extended the checksum from the arrays to the calibration, and format 3 added the residuals.
FORMAT_VERSION = 3
#: The most that deflate can pack is 1032 to 1. A data set that declares more than that is not in the file.
_MOST_PACKING = 1100
_SMALL_BYTES = 2**20  # a data set below this may be all fill values, which take no room at all
_MOST_NEIGHBOURS = 100  # entries for each pixel, in a baseline's matrix
_MATRIX_ARRAYS = ("data", "indices", "indptr")
_RESIDUAL_ARRAYS = ("step_size", "unit", "level", "correlation")
_ERROR_ARRAYS = ("support", "noise_share", "noise_std", "correlation", "scale")
_NEEDED_IN_RECORD = {"method", "n_components", "weights", "guided"}

Arrays = dict[str, Array]


# Writing


def write_fit(state: FitState, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write the file, whole or not at all."""
    if Path(path).suffix.lower() != ".hspy":
        raise ValueError(f"Cannot save a fit as {Path(path).name}: the name must end in .hspy.")
    save(as_signal(state), path, overwrite=overwrite)


def as_signal(state: FitState) -> BaseSignal:
    """The signal that a fit's file holds."""
    template = state.template
    require_memory(
        2.0 * state.stored.spectra.nbytes, "The spectra of this fit", "Save its `signal()` instead."
    )
    spectra = cubes.computed(state.stored.spectra)
    arrays = _state_to_arrays(state)
    order = None if state.order is None else sampling.stored_order(state.mask, state.order)
    energy = template.energy or index_axis("value", 1)
    signal = template.signal(spectra, [index_axis("component", len(spectra))], [energy], "")
    header = {
        "format_version": FORMAT_VERSION,
        "signal_type": template.full_type,
        "is_image": template.energy is None,
        "dtype": state.dtype.name,
        "lazy": state.lazy,
        "checksum": _checksum(spectra, arrays | _calibration_arrays(state, order)),
        "Arrays": arrays,
    }
    signal.metadata.add_dictionary({"Fit": header})
    # This signal of the mask carries the calibration of the grid. It needs no copy of the vendor's tags.
    signal.metadata.Fit.field = template.map_signal(state.mask.astype(np.uint8), "")
    signal.metadata.Fit.field.original_metadata.__init__()
    return attach(signal, state.record, state.mask, state.order, state.timed)


def _state_to_arrays(state: FitState) -> Arrays:
    arrays = _cube_to_arrays(state.stored) | _add_prefix("trace_", state.traces)
    arrays |= _add_prefix("damage_", state.damage)
    if state.low_loss is not None:
        arrays |= _add_prefix("scattering_", state.low_loss.to_arrays())
    if state.residuals is not None:
        arrays |= _add_prefix("residuals_", _residuals_to_arrays(state.residuals))
    if state.misalignment is not None:
        arrays["misalignment"] = state.misalignment
    if state.pattern is not None:
        arrays["fixed_pattern"] = np.array(astuple(state.pattern))
    return arrays


def _cube_to_arrays(cube: Factors | Interpolation) -> Arrays:
    """All of a cube but its spectra, which are the signal's data."""
    if isinstance(cube, Interpolation):
        return {f"matrix_{name}": getattr(cube.matrix, name) for name in _MATRIX_ARRAYS}
    arrays = {"maps": cube.coefficients.T}
    errors = cube.errors
    if errors is None:
        return arrays
    arrays |= {name: getattr(errors, name) for name in _ERROR_ARRAYS}
    if errors.shared_errors is not None:
        arrays["bridges"] = errors.shared_errors  # the name in the file is fixed by earlier releases
    if errors.maps is not None:
        arrays |= _add_prefix("error_", errors.maps._asdict())
    if errors.unresolved is not None:
        arrays["unresolved_covariance"] = errors.unresolved.covariance
        arrays["unresolved_standard_error"] = np.array([errors.unresolved.standard_error])
    return arrays


def _residuals_to_arrays(residuals: Residuals) -> Arrays:
    # Noise has no repeats to find, so Huffman's code alone packs it best.
    packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    packed = packer.compress(residuals.steps.data) + packer.flush()
    return {name: getattr(residuals, name) for name in _RESIDUAL_ARRAYS} | {
        "measured": np.packbits(residuals.measured),
        "side": np.array([residuals.side]),
        "steps": np.frombuffer(packed, np.uint8),
    }


def _add_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


# Reading


def holds_fit(path: Path) -> bool:
    """Whether it is a fit's file, by a look that reads no data."""
    try:
        with h5py.File(path, "r") as file:
            return any("metadata/Fit" in group for group in file["Experiments"].values())
    except Exception:  # of another format, or unreadable
        return False


def read_fit(path: str | os.PathLike[str]) -> FitState:
    """Open a fit's file. One that is damaged, or is no fit, raises a ValueError that says so."""
    path = existing(path)
    if not holds_fit(path):
        close(read_signals(path, lazy=True))  # says so if it cannot be read at all
        raise ValueError(
            f"{path.name} is not a saved fit. `Fit.save` writes those; open measured data with "
            "`eels_inpaint.load`, and a reconstructed cube with `hs.load`."
        )
    with reading(path), h5py.File(path, "r") as file:
        experiment = next(group for group in file["Experiments"].values() if "metadata/Fit" in group)
        version = experiment["metadata/Fit"].attrs.get("format_version")
        sizes = _declared_sizes(file)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path.name} is a fit of format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade eels_inpaint."
        )
    try:
        _require_plausible(sizes, path.name)
        return _state_from_signal(read_signals(path, lazy=False)[0], path.name)
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path.name} is a damaged fit: {cause}. Restore it from a copy, or fit the data again."
        ) from error


class _Size(NamedTuple):
    """What a data set in a file says of itself."""

    shape: tuple[int, ...]
    in_memory: int  # bytes
    on_disk: int  # bytes


def _declared_sizes(file: h5py.File) -> dict[str, _Size]:
    """The size of each data set, by its path within the experiment."""
    sizes = {}

    def note(name: str, item: h5py.Dataset | h5py.Group) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            in_memory = math.prod(item.shape) * item.dtype.itemsize
            sizes[name.split("/", 2)[-1]] = _Size(item.shape, in_memory, item.id.get_storage_size())

    file.visititems(note)
    return sizes


def _require_plausible(sizes: dict[str, _Size], file_name: str) -> None:
    """Refuse a file whose data sets are larger than it could hold, or than a fit of its size needs."""
    spectra, channels = sizes["data"].shape
    grid = sizes["metadata/Fit/_sig_field/data"].shape
    require_grid(grid, "its map")
    pixels = math.prod(grid)
    most_values = max(
        2 * spectra * max(pixels, channels),  # the maps' errors in y and x, or the spectra's
        _MOST_NEIGHBOURS * pixels,
        channels**2,  # a covariance between channels
        2 * MAX_VISITS,  # the drift
        MOST_BYTES,  # the residuals
    )
    for name, size in sizes.items():
        is_hollow = size.in_memory > _MOST_PACKING * size.on_disk + _SMALL_BYTES
        if is_hollow or ("Fit/Arrays" in name and math.prod(size.shape) > most_values):
            raise ValueError(f"its {name.rpartition('/')[2]} is larger than such a fit can have")
    needed = 2.0 * sum(size.in_memory for size in sizes.values())
    require_memory(needed, f"The fit in {file_name}", "Open it on a larger machine.")


def _state_from_signal(signal: BaseSignal, file_name: str) -> FitState:
    header = signal.metadata.Fit
    arrays = header.Arrays.as_dictionary()
    energy = None if header.is_image else axis_dicts(signal.axes_manager.signal_axes)[0]
    template = SignalCalibration(signal, axis_dicts(header.field.axes_manager.signal_axes), energy).detached()
    template.source.metadata.Signal.signal_type = header.signal_type
    mask, order = sampling.read(signal, template.grid)
    record = copy.deepcopy(signal.metadata.Reconstruction.as_dictionary())
    if lacking := _NEEDED_IN_RECORD - set(record):
        raise KeyError(min(lacking))
    state = FitState(
        template=template,
        stored=_cube_from_arrays(signal.data, arrays, mask.size),
        mask=mask,
        order=order,
        timed=sampling.is_timed(signal),
        record=record,
        traces=_take_prefixed("trace_", arrays),
        dtype=np.dtype(header.dtype),
        lazy=bool(header.lazy),
        low_loss=LowLoss.from_arrays(_take_prefixed("scattering_", arrays)),
        residuals=_residuals_from_arrays(_take_prefixed("residuals_", arrays), template),
        damage=_take_prefixed("damage_", arrays),
        misalignment=arrays.get("misalignment"),
        pattern=FixedPattern(*arrays["fixed_pattern"].tolist()) if "fixed_pattern" in arrays else None,
    )
    if not _is_intact(state, arrays, header.format_version, header.checksum, file_name):
        raise ValueError("its numbers are not those that were saved")
    return state


def _cube_from_arrays(spectra: Array, arrays: Arrays, pixels: int) -> Factors | Interpolation:
    if "maps" not in arrays:
        parts = tuple(arrays[f"matrix_{name}"] for name in _MATRIX_ARRAYS)
        matrix = sparse.csr_array(parts, shape=(pixels, len(spectra)))
        matrix.check_format()
        return Interpolation(matrix, spectra)
    if arrays["maps"].shape != (len(spectra), pixels):
        raise ValueError("its maps do not fit its grid")
    return Factors(arrays["maps"].T, spectra, _errors_from_arrays(arrays) if "support" in arrays else None)


def _errors_from_arrays(arrays: Arrays) -> ErrorModel:
    of_maps = None
    if "error_noise" in arrays:
        of_maps = ErrorMaps(*(arrays[f"error_{name}"] for name in ErrorMaps._fields))
    unresolved = None
    if "unresolved_covariance" in arrays:
        unresolved = Unresolved(
            arrays["unresolved_covariance"], float(arrays["unresolved_standard_error"][0])
        )
    plain = {name: arrays[name] for name in _ERROR_ARRAYS}
    return ErrorModel(
        of_maps, unresolved=unresolved, shared_errors=arrays.get("bridges"), pattern=None, **plain
    )


def _residuals_from_arrays(arrays: Arrays, template: SignalCalibration) -> Residuals | None:
    if not arrays:
        return None
    shape = (len(arrays["level"]), len(template.energies))
    most_bytes = min(math.prod(shape), MOST_BYTES) or 1  # to zlib, 0 means no limit
    try:
        steps = zlib.decompressobj().decompress(arrays["steps"].data, most_bytes)
    except zlib.error:
        raise ValueError("its residuals cannot be unpacked") from None
    return Residuals(
        np.unpackbits(arrays["measured"], count=math.prod(template.plane)).reshape(template.plane) > 0,
        int(arrays["side"][0]),
        np.frombuffer(steps, np.int8).reshape(shape),
        **{name: arrays[name] for name in _RESIDUAL_ARRAYS},
    )


def _take_prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


# The checksum


def _checksum(spectra: Array, arrays: Arrays) -> str:
    """SHA-256 of the arrays' names, shapes and little-endian bytes."""
    digest = hashlib.sha256()
    for name, array in sorted(({"": spectra} | arrays).items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _calibration_arrays(state: FitState, order: Array | None) -> Arrays:
    """All that the views' numbers depend on and that lies outside `Fit.Arrays`, for the checksum."""
    template = state.template
    metadata = template.source.metadata
    axes = template.axes if template.energy is None else [*template.axes, template.energy]
    settings = [metadata.get_item(key) for key in PARAMETERS.values()] + [exposure(metadata)]
    values = {
        "mask": state.mask,
        "order": () if order is None else order,
        "axes": np.concatenate([axis_values(axis) for axis in axes]),
        "units": list(repr([template.full_type, *map(axis_units, axes)]).encode()),
        "binned": (template.energy or {}).get("is_binned", True),
        "microscope": [value if _is_number(value) else -1 for value in settings],
        "noise_std": np.nan_to_num(state.record.get("noise_std", ())),
        "residual": np.nan_to_num(state.record.get("residual", ())),
    }
    return {f"/{name}": np.ravel(value).astype(float) for name, value in values.items()}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) and not np.isnan(value)


def _is_intact(state: FitState, arrays: Arrays, version: int, checksum: str, file_name: str) -> bool:
    """Whether a fit that was read has the checksum that its file states."""
    spectra = state.stored.spectra
    if version == 1:
        return bool(_checksum(spectra, arrays) == checksum)

    def matches(order: Array | None) -> bool:
        return bool(_checksum(spectra, arrays | _calibration_arrays(state, order)) == checksum)

    if matches(state.order):
        return True
    mask = state.mask
    if version != 2 or state.order is None or mask.all():
        return False

    # After `ratio`, the checksum of format 2 covers the gaps' numbers in the visiting order, which the file
    # does not hold. If that order was drawn from the seed, it can be drawn again.
    seed = int(state.record["options"]["random_state"])
    drawn = np.argsort(np.random.default_rng(seed).permutation(mask.size)).reshape(mask.shape)
    if not state.timed and np.array_equal(drawn[mask], state.order[mask]):
        return matches(drawn)
    probe = state.record.get("probe")
    if probe is not None and not np.allclose(probe_of(state.stored, state.template), probe):
        return False
    warn(
        f"{file_name} fails its checksum, as sound fits do that release 0.3.0 made with `ratio`. It was "
        "opened. If it was made without `ratio`, it is damaged: restore it from a copy.",
        ReconstructionWarning,
    )
    return True
