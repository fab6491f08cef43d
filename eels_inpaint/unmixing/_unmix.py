"""Unmix a signal into the spectra and maps of its materials."""

from dataclasses import replace
from functools import partial
from typing import Any

import hyperspy.api as hs
import numpy as np

from .. import __version__
from .._analysis.phases.analysis import count_phases
from .._analysis.unmixing.extract import check_count, find_abundances, find_endmembers
from .._fitting.settings import checked_settings
from .._fitting.windows import cropped
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import as_map
from .._io.signal_calibration import SignalCalibration, index_axis
from .._reconstruction.factors import Factors
from .._reconstruction.model import MIN_MEASURED
from .._reconstruction.solvers.methods import DEFAULT_METHOD
from .._reconstruction.subspace.spectra import Spectra
from .._reconstruction.uncertainty.draws import drawn
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, collecting, warn
from ..results._fit import Fit
from ..results._unmixing import PARTS, Unmixing
from ..signals._fit import fit_source
from ._estimators import check_settings

_DRAWS = 20


def unmix(
    signal: Any,
    n: int | None = None,
    *,
    endmembers: Any = None,
    signal_range: Any = None,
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
    signal : Fit or Signal1D
        A fit, a reconstruction, any full spectrum-image, or a partial one. For the last, the endmembers
        come from the measured spectra and the maps from their reconstruction by `method`.
    n : int, optional
        The number of materials. By default, that of `Fit.phases`, for which a signal is fitted first.
    endmembers : signal or array of shape (k, channels), optional
        Known spectra, in the data's units.
    signal_range : (start, stop) or SpanROI, optional
        Use only these energies, as to leave out a zero-loss peak, which would decide everything.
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
    method : str
        "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
    random_state : int, optional
        The seed of every random choice.
    show_progressbar : bool, optional
        By default, as HyperSpy's preferences say.

    Returns
    -------
    Unmixing
        The spectra, the maps and what they leave.

    Examples
    --------
    >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
    >>> ei.unmix(fit, 3).abundances.data.shape
    (3, 32, 32)
    """
    settings = check_settings(
        positive=positive, sum_to_one=sum_to_one, sparsity=sparsity, normalize=normalize, tau=tau
    )
    if not isinstance(algorithm, str) or algorithm.upper() not in ("SISAL", "VCA"):
        raise ValueError(f"Unknown algorithm {algorithm!r}. The algorithms are SISAL and VCA.")
    n = None if n is None else check_count(n)
    if n is None and endmembers is None and isinstance(signal, Fit):
        n = _number_of_phases(signal, signal_range)
    if signal_range is not None:
        signal = signal._cropped(signal_range) if isinstance(signal, Fit) else cropped(signal, signal_range)
    is_partial = isinstance(signal, Acquisition) or hasattr(signal, "_verified")
    measured: Acquisition | None = None
    if isinstance(signal, Fit):
        template = signal._template
    elif is_partial:
        template = measured = signal if isinstance(signal, Acquisition) else signal._verified()
    else:
        if not (isinstance(signal, hs.signals.BaseSignal) and signal.axes_manager.navigation_dimension == 3):
            signal = as_map(signal, None, None, image=False)
        template = measured = Acquisition.of(signal, np.ones(sampling.navigation_shape(signal), bool))
    if template.energy is None:
        raise ValueError("This is the fit of one image, which has no spectra to unmix.")

    fit = None
    needs_count = n is None and endmembers is None and len(template.grid) <= 2
    if measured is not None and is_partial and needs_count:
        fit = _fitted(measured, method, random_state, show_progressbar)
        n = _number_of_phases(fit, None)
    elif measured is not None and needs_count and measured.mask.sum() >= MIN_MEASURED:
        with collecting():  # only the number is taken from this fit, so its warnings do not apply
            counted = _fitted(measured, DEFAULT_METHOD, random_state, show_progressbar)
        n = _number_of_phases(counted, None)

    algorithm = algorithm.upper()
    if endmembers is None:
        source = _spectra_of(signal) if measured is None else measured.spectra()
        positions = np.argwhere(np.ones(template.grid, bool) if measured is None else measured.mask)
        search = {name: settings[name] for name in ("tau", "normalize")}
        spectra = find_endmembers(
            source, positions, n, algorithm=algorithm, random_state=random_state, **search
        )
    else:
        spectra, algorithm = _known_spectra(endmembers, template, n), "given"
    if measured is not None and is_partial:
        signal = fit or _fitted(measured, method, random_state, show_progressbar)
    constraints = {name: settings[name] for name in ("positive", "sum_to_one", "sparsity")}
    shares, misfit = find_abundances(_spectra_of(signal), spectra, **constraints)

    record = {
        "format_version": sampling.FORMAT_VERSION,
        "version": __version__,
        "algorithm": algorithm,
        "n": len(spectra),
        "random_state": random_state,
        "signal_range": None if signal_range is None else template.energies[[0, -1]],
        "method": signal.metadata.get_item("Reconstruction.method"),
        **settings,
    }
    dtype = signal._dtype if isinstance(signal, Fit) else cubes.float_type(signal.data)
    result = _as_signals(template, *(array.astype(dtype) for array in (spectra, shares, misfit)))
    for part in PARTS:
        getattr(result, part).metadata.add_dictionary(
            {"Unmixing": {key: value for key, value in record.items() if value is not None}}
        )
    if isinstance(signal, Fit) and signal.has_errors:
        return replace(
            result,
            _errors=partial(
                _abundance_errors, signal._with_errors(), result.abundances, spectra, constraints
            ),
        )
    return result


def _fitted(
    measured: Acquisition, method: str, random_state: int | None, show_progressbar: bool | None
) -> Fit:
    settings = checked_settings(method, {}, None, random_state)
    return fit_source(lambda: [measured], settings, None, show_progressbar)[0]


def _number_of_phases(fit: Fit, signal_range: Any) -> int | None:
    """None for a fit that can have no phases, such as a baseline. Its components are then counted."""
    try:
        count = count_phases(fit._sample(signal_range, None))
    except ValueError:
        return None
    if count >= 2:
        # So many phases at any thickness make as many components. Phases are regions, and so miss materials
        # that are mixed from pixel to pixel.
        if fit.n_components > count:
            warn(
                f"No `n` was given, so it is the {count} phases that were found. The spectra have "
                f"{fit.n_components} components, which leaves room for more materials: give `n` if they are "
                "mixed from pixel to pixel.",
                ReconstructionWarning,
            )
        return count
    if not fit.n_components:
        return None
    warn(
        "No `n` was given, and the spectra show no more than one phase. The two endmembers may differ "
        "only by thickness, background or drift.",
        ReconstructionWarning,
    )
    return 2


def _abundance_errors(
    factors: Factors, abundances: Any, endmembers: Array, constraints: dict[str, Any]
) -> Any:
    shape, rng = (1, *abundances.data.shape[1:])[-2:], np.random.default_rng(0)
    own = find_abundances(factors, endmembers, **constraints)[0]
    squares = sum(
        (find_abundances(drawn(factors, shape, rng), endmembers, **constraints)[0] - own) ** 2
        for _ in range(_DRAWS)
    )
    std = abundances._deepcopy_with_new_data(
        np.sqrt(squares / _DRAWS).T.reshape(abundances.data.shape).astype(abundances.data.dtype)
    )
    std.metadata.General.title += " standard deviation"
    return std


def _spectra_of(full: Any) -> Spectra | Factors:
    """Those of a fit, which are not expanded unless it is a baseline's; or those of a full signal."""
    if isinstance(full, Fit):
        if full._factors is not None:
            return full._factors
        full = full.signal(lazy=True)
    return cubes.spectra_of(sampling.cube_of(full), np.ones(sampling.navigation_shape(full), bool))


def _as_signals(template: SignalCalibration, spectra: Array, shares: Array, misfit: Array) -> Unmixing:
    assert template.energy is not None
    material = index_axis("material", len(spectra))
    # In a time series, time stays a navigation axis.
    frames, plane = tuple(template.axes[:-2]), replace(template, axes=template.axes[-2:])
    return Unmixing(
        template.signal(spectra, [material], [template.energy], template.full_type, "endmembers"),
        plane.map_signal(
            shares.T.reshape(-1, *template.grid), "abundances", (material, *frames), "Abundance"
        ),
        plane.map_signal(misfit.reshape(template.grid), "residual", frames),
    )


def _known_spectra(known: Any, template: SignalCalibration, n: int | None) -> Array:
    parts = known if isinstance(known, list | tuple) else [known]
    axis = template.energies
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
