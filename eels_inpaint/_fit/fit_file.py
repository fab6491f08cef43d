"""The file of a fit: an .hspy signal of its spectra, with the rest in `metadata.Fit`."""

import copy
import hashlib
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from .._model.factors import ErrorModel, Factors
from .._reading import cubes, sampling
from .._reading.files import close, read_signals
from .._reading.template import Template, axis_dicts, index_axis
from .._solvers.errors import ErrorMaps
from .._subspace.weak import Unresolved
from .._support.array_files import existing
from .._support.limits import require_memory
from .._support.types import Array
from .._views.contents import Contents
from .._views.expansion import Interpolation
from .._writing.export import save
from .record import attach

FORMAT_VERSION = 1
_ERROR_ARRAYS = ("support", "noise_share", "noise_std", "correlation", "scale")


def write_fit(contents: Contents, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    if Path(path).suffix.lower() != ".hspy":
        raise ValueError(f"Cannot save a fit as {Path(path).name}: the name must end in .hspy.")
    save(as_signal(contents), path, overwrite=overwrite)


def as_signal(contents: Contents) -> Any:
    template, cube = contents.template, contents.cube
    require_memory(2.0 * cube.spectra.nbytes, "The spectra of this fit", "Save its `signal()` instead.")
    spectra, arrays = cubes.computed(cube.spectra), _arrays(cube)
    arrays |= {f"trace_{name}": trace for name, trace in contents.traces.items()}
    arrays |= {f"scattering_{name}": array for name, array in contents.scattering.items()}
    energy = template.energy or index_axis("value", 1)
    signal = template.signal(spectra, [index_axis("component", len(spectra))], [energy], "")
    signal.metadata.add_dictionary(
        {
            "Fit": {
                "format_version": FORMAT_VERSION,
                "signal_type": template.full_type,
                "is_image": template.energy is None,
                "dtype": contents.dtype.name,
                "lazy": contents.lazy,
                "checksum": _checksum(spectra, arrays),
                "Arrays": arrays,
            }
        }
    )
    # This signal carries the calibration of the grid.
    signal.metadata.Fit.field = template.map_signal(contents.mask.astype(np.uint8), "")
    signal.metadata.Fit.field.original_metadata.__init__()
    return attach(signal, contents.record, contents.mask, contents.order, contents.timed)


def _arrays(cube: Factors | Interpolation) -> dict[str, Array]:
    if isinstance(cube, Interpolation):
        return {f"matrix_{name}": getattr(cube.matrix, name) for name in ("data", "indices", "indptr")}
    arrays = {"maps": cube.coefficients.T}
    if cube.errors is not None:
        arrays |= {name: getattr(cube.errors, name) for name in _ERROR_ARRAYS}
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
        errors = ErrorModel(maps, unresolved=unresolved, **{name: arrays[name] for name in _ERROR_ARRAYS})
    return Factors(arrays["maps"].T, spectra, errors)


def _checksum(spectra: Array, arrays: dict[str, Array]) -> str:
    """HDF5 does not notice a changed byte in an array."""
    digest = hashlib.sha256()
    for name, array in sorted(({"": spectra} | arrays).items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def read_fit(path: str | os.PathLike[str]) -> Contents:
    path = existing(path)
    signals = read_signals(path, lazy=False) if holds_fit(path) else []
    if not signals:
        close(read_signals(path, lazy=True))  # says so if it cannot be read at all
        raise ValueError(
            f"{path.name} is not a saved fit. `Fit.save` writes those; open measured data with "
            "`eels_inpaint.load`, and a reconstructed cube with `hs.load`."
        )
    version = signals[0].metadata.Fit.get_item("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path.name} is a fit of format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade eels_inpaint."
        )
    try:
        return _contents(signals[0])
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


def _contents(signal: Any) -> Contents:
    stored = signal.metadata.Fit
    arrays = stored.Arrays.as_dictionary()
    if stored.format_version != FORMAT_VERSION or _checksum(signal.data, arrays) != stored.checksum:
        raise ValueError("its numbers are not those that were saved")
    energy = None if stored.is_image else axis_dicts(signal.axes_manager.signal_axes)[0]
    template = Template(signal, axis_dicts(stored.field.axes_manager.signal_axes), energy).detached()
    template.source.metadata.Signal.signal_type = stored.signal_type
    mask, order = sampling.read(signal, template.grid)
    record = copy.deepcopy(signal.metadata.Reconstruction.as_dictionary())
    if lacking := {"method", "n_components", "weights", "guided"} - set(record):
        raise KeyError(min(lacking))
    cube = _cube(signal.data, arrays, mask.size)

    def named(prefix: str) -> dict[str, Array]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    return Contents(
        template,
        cube,
        mask,
        order,
        sampling.is_timed(signal),
        record,
        named("trace_"),
        np.dtype(stored.dtype),
        bool(stored.lazy),
        named("scattering_"),
    )
