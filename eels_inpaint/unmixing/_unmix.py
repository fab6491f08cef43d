"""Unmix a signal into the spectra and maps of its materials."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import hyperspy.api as hs
import numpy as np

from .. import __version__
from .._analysis.phases.analysis import count_and_coverage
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
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, collecting, warn
from ..results._fit import Fit
from ..results._unmixing import PARTS, Unmixing
from ..signals import PartialEELSSpectrum
from ..signals._fit import fit_source
from ._estimators import check_settings

_DRAWS = 20  # their standard deviation is then good to a sixth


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
    normalise: bool = False,
    tau: float | None = None,
    method: str = DEFAULT_METHOD,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
) -> Unmixing:
    """Unmix a spectrum image into the spectra of its materials (endmembers) and their maps (abundances).

    The endmembers are found by SISAL or VCA, and the abundances by SUNSAL. To learn what a real sample is
    made of, try `Fit.phases` first, which allows for thickness and energy drift.

    Parameters
    ----------
    signal : Fit or Signal1D
        A fit, a reconstruction, a time series, any full spectrum image, or a partial one. For a partial one,
        the endmembers come from the measured spectra, and the maps from its reconstruction by ``method``.
    n : int, optional
        The number of materials, from 2 to 20. By default it is the number of phases that `Fit.phases` finds,
        and at least 2. A signal is fitted first to count them. Phases are connected regions, so give ``n`` if
        the mixture changes from each pixel to the next.
    endmembers : signal, list of signals, or array of shape (k, channels), optional
        Known spectra of the materials, in the units of the data and on their energy axis, within any
        ``signal_range``. Only the abundances are then found.
    signal_range : (start, stop) or SpanROI, optional
        The energies to use. By default all are used. Leave out a zero-loss peak, which is so intense that its
        shape would decide the result.
    algorithm : {"SISAL", "VCA"}, default "SISAL"
        How the endmembers are found. VCA needs a pure pixel of each material, and SISAL does not.
    positive : bool, default True
        Whether the abundances must be zero or more.
    sum_to_one : bool, optional
        Whether each pixel's abundances must sum to one. By default they must, unless ``normalize`` is True.
    sparsity : float, default 0
        The weight of an ℓ1 penalty on the abundances, which favours few materials in each pixel. It is
        relative to the mean squared norm of the endmembers. Try 1e-3, with ``sum_to_one=False``.
    normalize : bool, default False
        Use this for a sample of varying thickness. The endmembers are then found from the shapes of the
        spectra alone, and the sum of a pixel's abundances follows its thickness.
    normalise : bool, default False
        Another spelling of ``normalize``.
    tau : float, optional
        SISAL's penalty on spectra that lie outside the simplex. By default it is chosen so that as many
        spectra lie outside as noise would put there.
    method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
        How a partial signal is reconstructed. Only ``"GP"`` gives error bars.
    random_state : int, default 0
        The seed of every random choice.
    show_progressbar : bool, optional
        Whether to show the progress of any fit. By default it follows HyperSpy's preferences.

    Returns
    -------
    Unmixing
        The endmembers, the abundances and the residual.

    Examples
    --------
    >>> fit = ei.data.sample((32, 32), 200, calculated=True).measure(0.5).fit()
    >>> ei.unmix(fit, 3).abundances.data.shape
    (3, 32, 32)
    """
    settings = check_settings(
        positive=positive, sum_to_one=sum_to_one, sparsity=sparsity, normalize=normalize or normalise, tau=tau
    )
    if not isinstance(algorithm, str) or algorithm.upper() not in ("SISAL", "VCA"):
        raise ValueError(f"Unknown algorithm {algorithm!r}. The algorithms are SISAL and VCA.")
    algorithm = algorithm.upper() if endmembers is None else "given"
    n = None if n is None else check_count(n)

    if n is None and endmembers is None and isinstance(signal, Fit):
        n = _number_of_phases(signal, signal_range)
    if signal_range is not None:
        signal = signal._cropped(signal_range) if isinstance(signal, Fit) else cropped(signal, signal_range)
    source = _Source(signal, method, random_state, show_progressbar)
    template = source.template

    if endmembers is None:
        spectra = find_endmembers(
            *source.spectra_and_positions(),
            source.number_of_phases() if n is None else n,
            algorithm=algorithm,
            tau=settings["tau"],
            normalize=settings["normalize"],
            random_state=random_state,
        )
    else:
        spectra = _known_spectra(endmembers, template, n)
    full = source.full
    constraints = {name: settings[name] for name in ("positive", "sum_to_one", "sparsity")}
    abundances, residual = find_abundances(_spectra_of(full), spectra, **constraints)

    dtype = full._dtype if isinstance(full, Fit) else cubes.float_type(full.data)
    result = _as_signals(template, *(array.astype(dtype) for array in (spectra, abundances, residual)))
    record = {
        "format_version": sampling.FORMAT_VERSION,
        "version": __version__,
        "algorithm": algorithm,
        "n": len(spectra),
        "random_state": random_state,
        "signal_range": None if signal_range is None else template.energies[[0, -1]],
        "method": full.metadata.get_item("Reconstruction.method"),
        **settings,
    }
    record = {key: value for key, value in record.items() if value is not None}
    for part in PARTS:
        getattr(result, part).metadata.add_dictionary({"Unmixing": record})
    if isinstance(full, Fit) and full.has_errors:
        errors = partial(_abundance_errors, full._with_errors(), result.abundances, spectra, constraints)
        return replace(result, _errors=errors)
    return result


class _Source:
    """What is unmixed: a fit, a full signal, or a partial one, which is fitted when that is first needed."""

    def __init__(
        self, signal: Any, method: str, random_state: int | None, show_progressbar: bool | None
    ) -> None:
        self._method = method
        self._fit = partial(_fitted, random_state=random_state, show_progressbar=show_progressbar)
        self._is_partial = isinstance(signal, Acquisition | PartialEELSSpectrum)
        self._measured: Acquisition | None = None
        if isinstance(signal, Acquisition):
            self._measured = signal
        elif isinstance(signal, PartialEELSSpectrum):
            self._measured = signal._verified()
        elif not isinstance(signal, Fit):
            is_signal = isinstance(signal, hs.signals.BaseSignal)
            if not (is_signal and signal.axes_manager.navigation_dimension == 3):  # a time series stays one
                signal = as_map(signal, None, None, image=False)
            self._measured = Acquisition.of(signal, np.ones(sampling.navigation_shape(signal), bool))
        self._signal = signal
        self.template: SignalCalibration = signal._template if self._measured is None else self._measured
        if self.template.energy is None:
            raise ValueError("This is the fit of one image, which has no spectra to unmix.")

    @cached_property
    def full(self) -> Any:
        """A fit or a signal that has a spectrum at every pixel, from which the maps are made."""
        if self._measured is not None and self._is_partial:
            return self._fit(self._measured, self._method)
        return self._signal

    def spectra_and_positions(self) -> tuple[Spectra | Factors, Array]:
        """What the endmembers are found in: a fit's factors, or else the measured spectra."""
        if self._measured is None:
            return _spectra_of(self._signal), np.argwhere(np.ones(self.template.grid, bool))
        return self._measured.spectra(), np.argwhere(self._measured.mask)

    def number_of_phases(self) -> int | None:
        """None where phases cannot be counted. Those of a fit were counted before its range was cropped."""
        if self._measured is None or len(self.template.grid) > 2:
            return None
        if self._is_partial:
            return _number_of_phases(self.full, None)
        if self._measured.mask.sum() < MIN_MEASURED:
            return None
        with collecting():  # only the number is taken from this fit, so its warnings do not apply
            fit = self._fit(self._measured, DEFAULT_METHOD)
        return _number_of_phases(fit, None)


def _fitted(
    measured: Acquisition, method: str, random_state: int | None, show_progressbar: bool | None
) -> Fit:
    settings = checked_settings(method, {}, None, random_state)
    return fit_source(lambda: [measured], settings, None, show_progressbar)[0]


def _number_of_phases(fit: Fit, signal_range: Any) -> int | None:
    """None for a fit that can have no phases, such as a baseline. Its components are then counted."""
    try:
        count, explain_the_map = count_and_coverage(fit._sample(signal_range, None))
    except ValueError:
        return None
    if count >= 2:
        if not explain_the_map:
            warn(
                f"No `n` was given, so it is the {count} phases that were found, but they do not explain the "
                "whole map. Phases are regions: give `n` if materials are mixed from pixel to pixel.",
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
    """The abundances' standard deviation over random draws of the fit, by Monte Carlo."""
    shape = (1, *abundances.data.shape[1:])[-2:]
    rng = np.random.default_rng(0)
    of_fit = find_abundances(factors, endmembers, **constraints)[0]
    squares = np.zeros_like(of_fit)
    for _ in range(_DRAWS):
        of_draw = find_abundances(factors.draw(shape, rng), endmembers, **constraints)[0]
        squares += (of_draw - of_fit) ** 2
    values = np.sqrt(squares / _DRAWS).T.reshape(abundances.data.shape)
    std = abundances._deepcopy_with_new_data(values.astype(abundances.data.dtype))
    std.metadata.General.title += " standard deviation"
    return std


def _spectra_of(full: Any) -> Spectra | Factors:
    """The spectra of a full signal or of a fit. A fit is not expanded, unless it is a baseline."""
    if isinstance(full, Fit):
        if full._factors is not None:
            return full._factors
        full = full.signal(lazy=True)
    return cubes.spectra_of(sampling.cube_of(full), np.ones(sampling.navigation_shape(full), bool))


def _as_signals(template: SignalCalibration, spectra: Array, abundances: Array, residual: Array) -> Unmixing:
    assert template.energy is not None
    material = index_axis("material", len(spectra))
    # In a time series, time stays a navigation axis.
    frames = tuple(template.axes[:-2])
    plane = replace(template, axes=template.axes[-2:])
    return Unmixing(
        template.signal(spectra, [material], [template.energy], template.full_type, "endmembers"),
        plane.map_signal(
            abundances.T.reshape(-1, *template.grid), "abundances", (material, *frames), "Abundance"
        ),
        plane.map_signal(residual.reshape(template.grid), "residual", frames),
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
