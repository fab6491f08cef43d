"""The file of a fit: an .hspy signal of its spectra, with the rest in `metadata.Fit`."""

import copy
import hashlib
import math
import os
import zlib
from dataclasses import astuple
from pathlib import Path
from typing import Any

import h5py
import numpy as np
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
from .._reconstruction.factors import ErrorModel, Factors
from .._reconstruction.instrument.fixed_pattern import FixedPattern
from .._reconstruction.solvers.errors import ErrorMaps
from .._reconstruction.subspace.weak import Unresolved
from .._reconstruction.uncertainty.residuals import MOST_BYTES, Residuals
from .._utils.array_files import existing, reading
from .._utils.limits import MAX_VISITS, require_grid, require_memory
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .low_loss import exposure
from .orientation import probe_of
from .record import attach
from .state import FitState, Interpolation

#: The checksum of format 1 covers the spectra and the arrays. Later ones cover the calibration too.
FORMAT_VERSION = 3
_MOST_PACKING = 1100  # by gzip. A data set that declares more than that is not in the file
_MOST_NEIGHBOURS = 100  # of a pixel, in a baseline's matrix
_RESIDUAL_ARRAYS = ("step_size", "unit", "level", "correlation")
_ERROR_ARRAYS = ("support", "noise_share", "noise_std", "correlation", "scale")


def write_fit(fit_state: FitState, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    if Path(path).suffix.lower() != ".hspy":
        raise ValueError(f"Cannot save a fit as {Path(path).name}: the name must end in .hspy.")
    save(as_signal(fit_state), path, overwrite=overwrite)


def as_signal(fit_state: FitState) -> Any:
    template, cube = fit_state.template, fit_state.stored
    require_memory(2.0 * cube.spectra.nbytes, "The spectra of this fit", "Save its `signal()` instead.")
    spectra, arrays = cubes.computed(cube.spectra), _arrays(cube)
    arrays |= {f"trace_{name}": trace for name, trace in fit_state.traces.items()}
    if fit_state.low_loss is not None:
        arrays |= {f"scattering_{name}": array for name, array in fit_state.low_loss.to_arrays().items()}
    arrays |= {f"damage_{name}": array for name, array in fit_state.damage.items()}
    arrays |= {} if fit_state.residuals is None else _packed(fit_state.residuals)
    arrays |= {} if fit_state.misalignment is None else {"misalignment": fit_state.misalignment}
    arrays |= {} if fit_state.pattern is None else {"fixed_pattern": np.array(astuple(fit_state.pattern))}
    energy = template.energy or index_axis("value", 1)
    order = None if fit_state.order is None else sampling.stored_order(fit_state.mask, fit_state.order)
    signal = template.signal(spectra, [index_axis("component", len(spectra))], [energy], "")
    signal.metadata.add_dictionary(
        {
            "Fit": {
                "format_version": FORMAT_VERSION,
                "signal_type": template.full_type,
                "is_image": template.energy is None,
                "dtype": fit_state.dtype.name,
                "lazy": fit_state.lazy,
                "checksum": _checksum(spectra, arrays | _calibration(fit_state, order)),
                "Arrays": arrays,
            }
        }
    )
    # This signal carries the calibration of the grid.
    signal.metadata.Fit.field = template.map_signal(fit_state.mask.astype(np.uint8), "")
    signal.metadata.Fit.field.original_metadata.__init__()
    return attach(signal, fit_state.record, fit_state.mask, fit_state.order, fit_state.timed)


def _arrays(cube: Factors | Interpolation) -> dict[str, Array]:
    if isinstance(cube, Interpolation):
        return {f"matrix_{name}": getattr(cube.matrix, name) for name in ("data", "indices", "indptr")}
    arrays = {"maps": cube.coefficients.T}
    if cube.errors is not None:
        arrays |= {name: getattr(cube.errors, name) for name in _ERROR_ARRAYS}
        arrays |= {} if cube.errors.bridges is None else {"bridges": cube.errors.bridges}
        for prefix, part in (("error", cube.errors.maps), ("unresolved", cube.errors.unresolved)):
            if part is not None:
                arrays |= {f"{prefix}_{name}": np.atleast_1d(array) for name, array in part._asdict().items()}
    return arrays


def _cube(spectra: Array, arrays: dict[str, Array], pixels: int) -> Factors | Interpolation:
    if "maps" not in arrays:
        parts = tuple(arrays[f"matrix_{name}"] for name in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(parts, shape=(pixels, len(spectra)))
        matrix.check_format()
        return Interpolation(matrix, spectra)
    if arrays["maps"].shape != (len(spectra), pixels):
        raise ValueError("its maps do not fit its grid")
    errors = None
    if "support" in arrays:
        maps = (
            ErrorMaps(*(arrays[f"error_{name}"] for name in ErrorMaps._fields))
            if "error_noise" in arrays
            else None
        )
        unresolved = None
        if "unresolved_covariance" in arrays:
            unresolved = Unresolved(
                arrays["unresolved_covariance"], float(arrays["unresolved_standard_error"][0])
            )
        plain = {name: arrays[name] for name in _ERROR_ARRAYS}
        errors = ErrorModel(maps, unresolved=unresolved, bridges=arrays.get("bridges"), **plain)
    return Factors(arrays["maps"].T, spectra, errors)


def _packed(residuals: Residuals) -> dict[str, Array]:
    """Noise has no repeats to find, so Huffman's code alone packs it best."""
    packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    packed = packer.compress(residuals.steps.data) + packer.flush()
    arrays = {name: getattr(residuals, name) for name in _RESIDUAL_ARRAYS} | {
        "measured": np.packbits(residuals.measured),
        "side": np.array([residuals.side]),
        "steps": np.frombuffer(packed, np.uint8),
    }
    return {f"residuals_{name}": array for name, array in arrays.items()}


def _unpacked(arrays: dict[str, Array], template: SignalCalibration) -> Residuals | None:
    if not arrays:
        return None
    shape = len(arrays["level"]), len(template.energies)
    try:
        steps = zlib.decompressobj().decompress(arrays["steps"].data, min(math.prod(shape), MOST_BYTES) or 1)
    except zlib.error:
        raise ValueError("its residuals cannot be unpacked") from None
    return Residuals(
        np.unpackbits(arrays["measured"], count=math.prod(template.plane)).reshape(template.plane) > 0,
        int(arrays["side"][0]),
        np.frombuffer(steps, np.int8).reshape(shape),
        **{name: arrays[name] for name in _RESIDUAL_ARRAYS},
    )


def _checksum(spectra: Array, arrays: dict[str, Array]) -> str:
    """HDF5 does not notice a changed byte in an array."""
    digest = hashlib.sha256()
    for name, array in sorted(({"": spectra} | arrays).items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _calibration(fit_state: FitState, order: Array | None) -> dict[str, Array]:
    """All else on which a view's numbers depend."""
    template, metadata = fit_state.template, fit_state.template.source.metadata
    axes = [*template.axes, *filter(None, [template.energy])]
    numbers = [metadata.get_item(key) for key in PARAMETERS.values()] + [exposure(metadata)]
    values = {
        "mask": fit_state.mask,
        "order": () if order is None else order,
        "axes": np.concatenate([axis_values(axis) for axis in axes]),
        "units": list(repr([template.full_type, *map(axis_units, axes)]).encode()),
        "binned": (template.energy or {}).get("is_binned", True),
        "microscope": [
            own if isinstance(own, int | float | np.number) and own == own else -1 for own in numbers
        ],
        **{name: np.nan_to_num(fit_state.record.get(name, ())) for name in ("noise_std", "residual")},
    }
    return {f"/{name}": np.ravel(own).astype(float) for name, own in values.items()}


def _declared_sizes(file: h5py.File) -> dict[str, tuple[tuple[int, ...], int, int]]:
    """Each data set's shape, and its bytes in memory and on disk."""
    sizes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            sizes[name.split("/", 2)[-1]] = (
                item.shape,
                math.prod(item.shape) * item.dtype.itemsize,
                item.id.get_storage_size(),
            )

    file.visititems(note)
    return sizes


def _require_plausible(sizes: dict[str, tuple[tuple[int, ...], int, int]], name: str) -> None:
    (rows, channels), grid = sizes["data"][0], sizes["metadata/Fit/_sig_field/data"][0]
    require_grid(grid, "its map")
    largest = max(
        2 * rows * max(math.prod(grid), channels),
        _MOST_NEIGHBOURS * math.prod(grid),
        channels**2,
        2 * MAX_VISITS,
        MOST_BYTES,
    )
    for key, (shape, declared, stored) in sizes.items():
        if declared > _MOST_PACKING * stored + 2**20 or ("Fit/Arrays" in key and math.prod(shape) > largest):
            raise ValueError(f"its {key.rpartition('/')[2]} is larger than such a fit can have")
    require_memory(
        2.0 * sum(size[1] for size in sizes.values()), f"The fit in {name}", "Open it on a larger machine."
    )


def read_fit(path: str | os.PathLike[str]) -> FitState:
    path = existing(path)
    if not holds_fit(path):
        close(read_signals(path, lazy=True))  # says so if it cannot be read at all
        raise ValueError(
            f"{path.name} is not a saved fit. `Fit.save` writes those; open measured data with "
            "`eels_inpaint.load`, and a reconstructed cube with `hs.load`."
        )
    with reading(path), h5py.File(path, "r") as file:
        group = next(own for own in file["Experiments"].values() if "metadata/Fit" in own)
        version = group["metadata/Fit"].attrs.get("format_version")
        sizes = _declared_sizes(file)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path.name} is a fit of format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade eels_inpaint."
        )
    try:
        _require_plausible(sizes, path.name)
        return _state(read_signals(path, lazy=False)[0], path.name)
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path.name} is a damaged fit: {cause}. Restore it from a copy, or fit the data again."
        ) from error


def holds_fit(path: Path) -> bool:
    """Whether it is a fit's file, by a look that reads no data."""
    try:
        with h5py.File(path, "r") as file:
            return any("metadata/Fit" in group for group in file["Experiments"].values())
    except Exception:  # of another format, or unreadable
        return False


def _state(signal: Any, name: str) -> FitState:
    stored = signal.metadata.Fit
    arrays = stored.Arrays.as_dictionary()
    energy = None if stored.is_image else axis_dicts(signal.axes_manager.signal_axes)[0]
    template = SignalCalibration(signal, axis_dicts(stored.field.axes_manager.signal_axes), energy).detached()
    template.source.metadata.Signal.signal_type = stored.signal_type
    mask, order = sampling.read(signal, template.grid)
    record = copy.deepcopy(signal.metadata.Reconstruction.as_dictionary())
    if lacking := {"method", "n_components", "weights", "guided"} - set(record):
        raise KeyError(min(lacking))
    cube = _cube(signal.data, arrays, mask.size)

    def named(prefix: str) -> dict[str, Array]:
        return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}

    fit_state = FitState(
        template,
        cube,
        mask,
        order,
        sampling.is_timed(signal),
        record,
        named("trace_"),
        np.dtype(stored.dtype),
        bool(stored.lazy),
        LowLoss.from_arrays(named("scattering_")),
        _unpacked(named("residuals_"), template),
        named("damage_"),
        misalignment=arrays.get("misalignment"),
        pattern=FixedPattern(*arrays["fixed_pattern"].tolist()) if "fixed_pattern" in arrays else None,
    )
    if not _is_intact(fit_state, signal.data, arrays, stored, name):
        raise ValueError("its numbers are not those that were saved")
    return fit_state


def _is_intact(fit_state: FitState, spectra: Array, arrays: dict[str, Array], stored: Any, name: str) -> bool:
    def matches(order: Array | None) -> bool:
        return bool(_checksum(spectra, arrays | _calibration(fit_state, order)) == stored.checksum)

    if stored.format_version == 1:
        return bool(_checksum(spectra, arrays) == stored.checksum)
    if matches(fit_state.order):
        return True
    if stored.format_version != 2 or fit_state.order is None or fit_state.mask.all():
        return False
    # After `ratio`, the checksum of format 2 covers the ranks of the gaps, which the file does not hold.
    mask, seed = fit_state.mask, int(fit_state.record["options"]["random_state"])
    drawn = np.argsort(np.random.default_rng(seed).permutation(mask.size)).reshape(mask.shape)
    if not fit_state.timed and np.array_equal(drawn[mask], fit_state.order[mask]):
        return matches(drawn)
    probe = fit_state.record.get("probe")
    if probe is not None and not np.allclose(probe_of(fit_state.stored, fit_state.template), probe):
        return False
    warn(
        f"{name} fails its checksum, as sound fits do that release 0.3.0 made with `ratio`. It was opened. "
        "If it was made without `ratio`, it is damaged: restore it from a copy.",
        ReconstructionWarning,
    )
    return True
