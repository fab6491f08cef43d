"""The `low_loss` argument of a view, turned into the low loss at each pixel of the fit."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from hyperspy.signal import BaseSignal
from scipy import ndimage

from .._analysis.low_loss import LowLoss
from .._fitting.fit_file import holds_fit, read_fit
from .._fitting.fitting import fit_states
from .._fitting.low_loss import analyse_low_loss, zero_loss_peak_of
from .._fitting.settings import checked_settings
from .._fitting.state import FitState
from .._io import sampling
from .._io.layouts.ingest import acquire
from .._io.readers.files import with_energy_last
from .._io.readers.spectrum_files import is_coarser, open_low_loss
from .._io.sampling_spec import SamplingSpec
from .._io.signal_calibration import SignalCalibration, pixel_size
from .._reconstruction.solvers.methods import DEFAULT_METHOD
from .._utils.array_files import existing
from .._utils.types import Array, no_progress
from .._utils.warnings import Caution, ReconstructionWarning, collecting, warn

if TYPE_CHECKING:
    from ._fit import Fit

#: None is the low loss that was fitted with the spectra, or their own. False is none at all.
LowLossLike: TypeAlias = "BaseSignal | Fit | str | os.PathLike[str] | Literal[False] | None"

#: A coarser map covers the same field if the lengths agree to this fraction, or to one of its pixels.
_FIELD_TOLERANCE = 0.1


def low_loss_for(fit_state: FitState, given: "LowLossLike | LowLoss") -> LowLoss | None:
    """The low loss at the pixels of a fit, or None if there is none."""
    if isinstance(given, LowLoss):
        return given
    if given is False:
        return None
    if given is None:
        if fit_state.low_loss is None and zero_loss_peak_of(fit_state) is not None:
            return analyse_low_loss(fit_state)
        return fit_state.low_loss
    source = _open_or_fit(given, fit_state)
    if source.template.grid == fit_state.template.grid:
        return analyse_low_loss(source)
    places = _places_among(source.template, fit_state.template)
    low_loss = analyse_low_loss(source)

    def interpolate(values: Array) -> Array:
        return ndimage.map_coordinates(values.reshape(source.template.grid), places, order=1, mode="nearest")

    std = None if low_loss.log_ratio_std is None else interpolate(low_loss.log_ratio_std)
    return low_loss.with_pixels(interpolate(low_loss.log_ratio), std)


def _open_or_fit(given: object, core_loss: FitState) -> FitState:
    """The fit of a low loss that is given as a fit, a file or a signal."""
    if isinstance(fit_state := getattr(given, "_fitted", None), FitState):
        return fit_state
    if isinstance(given, str | os.PathLike):
        if holds_fit(existing(given)):
            return read_fit(given)
        given = open_low_loss(given)
    if not isinstance(given, BaseSignal):
        raise TypeError(
            f"`low_loss` is the low-loss signal, its file or its `Fit`, or False; not {type(given).__name__}."
        )
    with collecting() as warnings:
        fit_state = _fit_signal(with_energy_last(given), core_loss)
    for text in map(Caution.of, warnings):
        remedy = text[len(text.cause) + 1 :]
        warn(f"Of the low loss: {text.cause}", ReconstructionWarning, remedy=remedy, option=text.option)
    return fit_state


def _fit_signal(signal: BaseSignal, core_loss: FitState) -> FitState:
    """Fit a low-loss signal. If it has the grid of a sparse core loss, it was measured at the same pixels."""
    if signal.axes_manager.signal_dimension != 1:
        raise ValueError(f"`low_loss` must hold spectra, but is {signal!r}.")
    grid = sampling.navigation_shape(signal)
    if grid == core_loss.template.grid and not core_loss.mask.all() and not sampling.has_mask(signal):
        acquisition = acquire(signal, SamplingSpec(core_loss.mask))
        acquisition = replace(acquisition, order=core_loss.order, timed=core_loss.timed)
    else:
        acquisition = acquire(signal, SamplingSpec(), expect_full=True)
    return fit_states([acquisition], checked_settings(DEFAULT_METHOD, {}, None, 0), None, no_progress)[0]


def _places_among(coarse: SignalCalibration, fine: SignalCalibration) -> Array:
    """(axes, fine pixels) the place of each fine pixel, in coarse pixels. Both grids start at one corner."""
    if math.prod(coarse.grid) == 1:
        return np.zeros((len(coarse.grid), math.prod(fine.grid)))
    if not is_coarser(coarse.grid, fine.grid):
        sampling.require_shape(coarse.grid, fine.grid, "The low loss")
    places = []
    for coarse_axis, fine_axis, coarse_count, fine_count in zip(
        coarse.axes, fine.axes, coarse.grid, fine.grid, strict=True
    ):
        # Binning may have cropped some pixels, so the calibration is preferred to the counts, if there is
        # one.
        step = pixel_size(fine_axis) / pixel_size(coarse_axis)
        if not np.isfinite(step) or step == 1:
            step = coarse_count / fine_count
        if abs(step * fine_count - coarse_count) > max(1, _FIELD_TOLERANCE * coarse_count):
            raise ValueError(
                f"The low loss, of shape {coarse.grid}, covers another field than this map. Crop them to one "
                "field, or give its mean spectrum."
            )
        places.append((np.arange(fine_count) + 0.5) * step - 0.5)
    return np.reshape(np.meshgrid(*places, indexing="ij"), (len(places), -1))
