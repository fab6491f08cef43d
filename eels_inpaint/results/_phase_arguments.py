"""The arguments of `Fit.phases`, checked and handed to the chemistry."""

from typing import Any

import numpy as np

from .._analysis.edge_detection.core_loss import LEAST_CHANNELS, CoreLoss
from .._analysis.low_loss import LowLoss, plural_scattering
from .._analysis.phases.analysis import Sample
from .._analysis.phases.search import MOST_PHASES
from .._analysis.phases.shapes import Spectroscopy, plasmon_of, usual_plasmon
from .._analysis.plural_scattering import elastic_end
from .._fitting.low_loss import zero_loss_peak_of
from .._fitting.state import FitState, Interpolation
from .._fitting.windows import one_window, require_spectra
from .._utils.types import Array

_LOW_LOSS_END = 90.0  # eV. The edges below it ride on the plasmons, and no phase is named by them
_LOW_LOSS_RANGE = 200.0  # eV: spectra that hold the zero-loss peak and end before this are a low loss
_BEFORE_FIRST_EDGE = 0.8  # of its onset: where the comparison starts. Earlier channels hold only background
_PLASMON_REACH = 150.0  # eV


def check_count(n: object) -> int | None:
    if n is None:
        return None
    if not isinstance(n, int | np.integer) or isinstance(n, bool) or not 1 <= n <= MOST_PHASES:
        raise ValueError(
            f"The number of phases is a whole number from 1 to {MOST_PHASES}, or None to have it "
            f"found; not {n!r}."
        )
    return int(n)


def chosen_channels(fit_state: FitState, signal_range: Any) -> Array:
    """True in those of `signal_range`, or in all. It refuses a fit that can have no phases."""
    energies = require_spectra(fit_state.template).energies
    if isinstance(fit_state.stored, Interpolation):
        raise ValueError(
            "Phases need a fit that tells the signal from the noise, and method "
            f"{fit_state.record['method']!r} "
            "does not. Use 'GP'."
        )
    chosen = np.ones(len(energies), bool) if signal_range is None else one_window(energies, signal_range) > 0
    if chosen.sum() < LEAST_CHANNELS:
        remedy = "Use `unmix`." if signal_range is None else "Widen `signal_range`."
        raise ValueError(f"Phases need {LEAST_CHANNELS} channels or more, and have {chosen.sum()}. {remedy}")
    return chosen


def sample_of(fit_state: FitState, chosen: Array, core: CoreLoss | None) -> Sample:
    """`core` is None for spectra in which no edge can be looked for."""
    cube, plane = fit_state.cube, fit_state.template.plane
    if core is not None and (channels := _core_loss_channels(fit_state, core, chosen)) is not None:
        step = float(cube.energies[1] - cube.energies[0])
        kind = Spectroscopy(channels, True, _plasmon(core.low_loss, step, len(cube.measured)))
        listed = fit_state.template.source.metadata.get_item("Sample.elements", ())
        return Sample(cube, plane, kind, core, [str(name) for name in listed])
    if (peak := zero_loss_peak_of(fit_state)) is None:
        return Sample(cube, plane, Spectroscopy(_as_slice(chosen), False, None))

    # A low loss. Its own inelastic part is what plural scattering convolves it with.
    step = float(cube.energies[1] - cube.energies[0])
    inelastic = np.arange(len(chosen)) > elastic_end(cube.mean_spectrum, peak, step)
    if (inelastic & chosen).sum() < LEAST_CHANNELS:
        raise ValueError("These channels hold little but the zero-loss peak. Move `signal_range` past it.")
    plasmon = np.where(inelastic, cube.mean_spectrum.clip(0), 0)[peak.top :]
    kind = Spectroscopy(_as_slice(inelastic & chosen), False, plasmon / (plasmon.sum() or 1))
    return Sample(cube, plane, kind)


def _core_loss_channels(fit_state: FitState, core: CoreLoss, chosen: Array) -> slice | None:
    """None for a low loss. Spectra that reach down to the plasmons start near their first edge."""
    usable = core.usable & chosen
    energies = core.cube.energies[usable]
    if len(energies) < LEAST_CHANNELS:
        return None
    if energies[0] >= _BEFORE_FIRST_EDGE * _LOW_LOSS_END:
        return _as_slice(usable)
    has_zero_loss = zero_loss_peak_of(fit_state) is not None
    if has_zero_loss and energies[-1] < _LOW_LOSS_RANGE:
        return None
    first = _LOW_LOSS_END if has_zero_loss else energies[0]
    edges = [edge for edge in core.identified().edges if first < edge.onset < energies[-1]]
    if has_zero_loss and not any(edge.certain for edge in edges):
        return None
    late = usable & (
        core.cube.energies >= _BEFORE_FIRST_EDGE * min((edge.onset for edge in edges), default=0)
    )
    return _as_slice(late if late.sum() >= LEAST_CHANNELS else usable)


def _plasmon(low_loss: LowLoss | None, step: float, pixels: int) -> Array:
    """The probability of one loss in each channel: from the low loss if there is one."""
    count = max(round(_PLASMON_REACH / step), 2)
    scattering = (
        plural_scattering(low_loss, pixels).spectrum(np.zeros(0), np.full(pixels, 1 / pixels)).scattering
    )
    if scattering is None or not scattering.probabilities.sum() > 0:
        return usual_plasmon(step, count)
    return plasmon_of(scattering, step, count)


def _as_slice(chosen: Array) -> slice:
    first, last = np.flatnonzero(chosen)[[0, -1]]
    return slice(int(first), int(last) + 1)
