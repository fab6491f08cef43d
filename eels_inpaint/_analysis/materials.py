"""Unmix a signal into the spectra and maps of its materials."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hyperspy.api as hs
import numpy as np

from .. import __version__
from .._io import cubes, sampling
from .._io.acquisition import Acquisition, axis_dicts, index_axis
from .._io.ingest import as_map
from .._io.saving import save
from .._solvers.table import DEFAULT_METHOD
from .._support.types import Array
from ..signals._partial import PartialEELSSpectrum
from ..unmixing._estimators import check_settings
from ..unmixing._extract import check_count, find_abundances, find_endmembers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("endmembers", "abundances", "residual")


@dataclass(frozen=True, repr=False)
class Unmixing:
    """The result of `unmix`. The settings are in each signal's ``metadata.Unmixing``.

    Attributes
    ----------
    endmembers : signal of shape (k, channels)
    abundances : signal of shape (k, y, x)
    residual : signal of shape (y, x)
        The root mean square of what the mixture leaves of each spectrum, in the data's units.
    """

    endmembers: Any
    abundances: Any
    residual: Any

    def plot(self) -> "Figure":
        """Show each material's map and spectrum, and the residual."""
        from ..plotting._unmixing import unmixing_figure

        return unmixing_figure(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_endmembers.hspy, NAME_abundances.hspy and NAME_residual.hspy, and return their paths."""
        paths = part_paths(Path(path))
        if not overwrite and (taken := [path for path in paths if path.exists()]):
            raise FileExistsError(f"{taken[0]} exists. Choose another name, or pass overwrite=True.")
        for part, target in zip(PARTS, paths, strict=True):
            save(getattr(self, part), target, overwrite=overwrite)
        return paths

    def __repr__(self) -> str:
        return f"<Unmixing of a {self.residual.data.shape} map into {len(self.endmembers.data)} materials>"


def part_paths(path: Path) -> list[Path]:
    stem, suffix = (path.stem, path.suffix) if path.suffix in (".hspy", ".zspy") else (path.name, ".hspy")
    return [path.with_name(f"{stem}_{part}{suffix}") for part in PARTS]


def unmix(
    signal: Any,
    n: int | None = None,
    *,
    endmembers: Any = None,
    algorithm: str = "SISAL",
    positive: bool = True,
    sum_to_one: bool | None = None,
    sparsity: float = 0.0,
    normalize: bool = False,
    tau: float | None = None,
    method: str = DEFAULT_METHOD,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
) -> Unmixing:
    """Each material's spectrum, by SISAL or VCA, and its map, by SUNSAL.

    Parameters
    ----------
    signal : Signal1D
        A reconstruction, any full spectrum-image, or a partial one. For the last, the endmembers come
        from the measured spectra and the maps from their reconstruction by `method`.
    n : int, optional
        The number of materials. By default, one more than the components above the noise.
    endmembers : signal or array of shape (k, channels), optional
        Known spectra, in the data's units.
    algorithm : {"SISAL", "VCA"}
        VCA needs a pure pixel of each material; SISAL does not.
    positive, sum_to_one : bool
        Constraints on the abundances. They sum to one by default, unless `normalize` is set.
    sparsity : float
        The weight of the abundances' ℓ1 norm, relative to the endmembers' mean squared norm. Try 1e-3.
    normalize : bool
        For samples of varying thickness: find the endmembers from the shapes of the spectra alone, and
        let the abundances carry the thickness.
    tau : float, optional
        SISAL's penalty on spectra outside the simplex. By default it follows the noise.
    """
    settings = check_settings(
        positive=positive, sum_to_one=sum_to_one, sparsity=sparsity, normalize=normalize, tau=tau
    )
    if not isinstance(algorithm, str) or algorithm.upper() not in ("SISAL", "VCA"):
        raise ValueError(f"Unknown algorithm {algorithm!r}. The algorithms are SISAL and VCA.")
    n = None if n is None else check_count(n)
    if isinstance(signal, PartialEELSSpectrum):
        return unmix_acquisition(
            signal._verified(),
            lambda: signal.reconstruct(
                method, lazy_output=True, random_state=random_state, show_progressbar=show_progressbar
            ),
            n,
            endmembers,
            algorithm.upper(),
            settings,
            random_state,
        )
    if not (isinstance(signal, hs.signals.BaseSignal) and signal.axes_manager.navigation_dimension == 3):
        signal = as_map(signal, None, None, image=False)
    acquisition = Acquisition.of(signal, np.ones(sampling.navigation_shape(signal), bool))
    return unmix_acquisition(
        acquisition, lambda: signal, n, endmembers, algorithm.upper(), settings, random_state
    )


def unmix_acquisition(
    measured: Acquisition,
    full: Any,
    n: int | None,
    known: Any,
    algorithm: str,
    settings: dict[str, Any],
    random_state: int | None,
) -> Unmixing:
    """Endmembers from `measured`, and abundances from the signal that `full()` gives."""
    if known is None:
        search = {name: settings[name] for name in ("tau", "normalize")}
        spectra = find_endmembers(
            measured.spectra(),
            np.argwhere(measured.mask),
            n,
            algorithm=algorithm,
            random_state=random_state,
            **search,
        )
    else:
        spectra, algorithm = _known_spectra(known, measured, n), "given"
    signal = full()
    acquisition = Acquisition.of(signal, np.ones(measured.mask.shape, bool))
    constraints = {name: settings[name] for name in ("positive", "sum_to_one", "sparsity")}
    shares, misfit = find_abundances(acquisition.spectra(), spectra, **constraints)

    dtype, grid = cubes.float_type(acquisition.cube), acquisition.mask.shape
    material = index_axis("material", len(spectra))
    # In a time series, time stays a navigation axis.
    frames, plane = tuple(acquisition.axes[:-2]), replace(acquisition, axes=acquisition.axes[-2:])
    result = Unmixing(
        acquisition.signal(
            spectra.astype(dtype),
            [material],
            axis_dicts(signal.axes_manager.signal_axes),
            acquisition.full_type,
            "endmembers",
        ),
        plane.map_signal(
            shares.T.reshape(-1, *grid).astype(dtype), "abundances", (material, *frames), "Abundance"
        ),
        plane.map_signal(misfit.reshape(grid).astype(dtype), "residual", frames),
    )
    record = {
        "format_version": sampling.FORMAT_VERSION,
        "version": __version__,
        "algorithm": algorithm,
        "n": len(spectra),
        "random_state": random_state,
        **settings,
    }
    if "Reconstruction" in signal.metadata:
        record["method"] = signal.metadata.Reconstruction.method
    for part in PARTS:
        getattr(result, part).metadata.add_dictionary(
            {"Unmixing": {key: value for key, value in record.items() if value is not None}}
        )
    return result


def _known_spectra(known: Any, acquisition: Acquisition, n: int | None) -> Array:
    parts = known if isinstance(known, list | tuple) else [known]
    axis = acquisition.source.axes_manager.signal_axes[0].axis
    arrays = [
        np.atleast_2d(cubes.computed(part.data if hasattr(part, "axes_manager") else part)) for part in parts
    ]
    if not arrays or any(array.ndim != 2 or array.shape[1] != len(axis) for array in arrays):
        raise ValueError(
            f"The endmembers must have shape (k, {len(axis)}), not {[array.shape for array in arrays]}. "
            "Crop or interpolate them to the data's energy axis."
        )
    for part in parts:
        theirs = part.axes_manager.signal_axes[0].axis if hasattr(part, "axes_manager") else axis
        # An uncalibrated signal is taken channel by channel.
        calibrated = all((values != np.arange(len(axis))).any() for values in (axis, theirs))
        if calibrated and np.abs(theirs - axis).max() > 0.5 * np.ptp(axis) / len(axis):
            raise ValueError(
                f"The endmembers span {theirs[0]:g} to {theirs[-1]:g}, but the data {axis[0]:g} to "
                f"{axis[-1]:g}. Interpolate them onto the data's axis."
            )
    spectra = np.concatenate(arrays).astype(np.float64)
    if n not in (None, len(spectra)):
        raise ValueError(f"`n` is {n}, but {len(spectra)} endmembers were given. Leave `n` out.")
    return spectra
