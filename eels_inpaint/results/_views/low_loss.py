"""The `low_loss` argument of a view, as the low loss at each pixel of the fit."""

import math
import os
from dataclasses import replace
from typing import Any

import hyperspy.api as hs
import numpy as np
from scipy import ndimage, sparse

from ..._analysis.low_loss import LowLoss
from ..._fitting.fit_file import holds_fit, read_fit
from ..._fitting.fitting import fit_contents
from ..._fitting.low_loss import own_low_loss, peak_of
from ..._fitting.settings import checked_settings
from ..._fitting.state import FitState, Interpolation
from ..._io import cubes, sampling
from ..._io.layouts.ingest import acquire
from ..._io.readers.files import with_energy_last
from ..._io.readers.spectrum_files import is_coarser, open_low_loss
from ..._io.sampling_spec import SamplingSpec
from ..._io.signal_calibration import SignalCalibration, axis_dicts, index_axis, pixel_size
from ..._reconstruction.model import MIN_MEASURED
from ..._reconstruction.solvers.methods import DEFAULT_METHOD
from ..._reconstruction.subspace.spectra import require_finite
from ..._utils.array_files import existing
from ..._utils.types import Array, no_progress
from ..._utils.warnings import Caution, ReconstructionWarning, collecting, warn


def low_loss_for(fit_state: FitState, given: Any) -> LowLoss | None:
    """`given` is None, False, a file, a signal, or the contents of a fit."""
    if given is None:
        return fit_state.low_loss or (own_low_loss(fit_state) if peak_of(fit_state) else None)
    if given is False:
        return None
    if isinstance(given, str | os.PathLike):
        given = read_fit(given) if holds_fit(existing(given)) else open_low_loss(given)
    if isinstance(given, hs.signals.BaseSignal):
        with collecting() as notes:
            given = _fitted(with_energy_last(given), fit_state)
        for text in notes:
            cause, option = (caution := Caution.of(text)).cause, caution.option
            warn(
                f"Of the low loss: {cause}",
                ReconstructionWarning,
                remedy=text[len(cause) + 1 :],
                option=option,
            )
    if not isinstance(given, FitState):
        raise TypeError(
            f"`low_loss` is the low-loss signal, its file or its `Fit`, or False; not {type(given).__name__}."
        )
    if given.template.grid == fit_state.template.grid:
        return own_low_loss(given)
    places = _places(given.template, fit_state.template)
    low_loss = own_low_loss(given)

    def interpolate(values: Array) -> Array:
        return ndimage.map_coordinates(values.reshape(given.template.grid), places, order=1, mode="nearest")

    std = None if low_loss.log_ratio_std is None else interpolate(low_loss.log_ratio_std)
    return low_loss.with_pixels(interpolate(low_loss.log_ratio), std)


def _fitted(signal: Any, core: FitState) -> FitState:
    if signal.axes_manager.signal_dimension != 1:
        raise ValueError(f"`low_loss` must hold spectra, but is {signal!r}.")
    grid = sampling.navigation_shape(signal)
    if math.prod(grid) < MIN_MEASURED:
        return _as_measured(signal)
    if grid == core.template.grid and not core.mask.all() and not sampling.has_mask(signal):
        acquisition = replace(acquire(signal, SamplingSpec(core.mask)), order=core.order, timed=core.timed)
    else:
        acquisition = acquire(signal, SamplingSpec(), expect_full=True)
    return fit_contents([acquisition], checked_settings(DEFAULT_METHOD, {}, None, 0), None, no_progress)[0]


def _as_measured(signal: Any) -> FitState:
    """Too few spectra for a fit."""
    manager = signal.axes_manager
    axes = axis_dicts(manager.navigation_axes) or [index_axis("x", 1)]
    template = SignalCalibration(signal, axes, axis_dicts(manager.signal_axes)[0])
    spectra = cubes.computed(signal.data).reshape(-1, manager.signal_size).astype(float)
    require_finite(spectra)
    stored = Interpolation(sparse.eye_array(len(spectra), format="csr"), spectra)
    return FitState(template, stored, np.ones(template.grid, bool), None, False, {}, {}, spectra.dtype, False)


def _places(coarse: SignalCalibration, fine: SignalCalibration) -> Array:
    """(axes, pixels) where the fine pixels lie among the coarse ones. Both grids start at one corner."""
    if math.prod(coarse.grid) == 1:
        return np.zeros((len(coarse.grid), math.prod(fine.grid)))
    if not is_coarser(coarse.grid, fine.grid):
        sampling.require_shape(coarse.grid, fine.grid, "The low loss")
    places = []
    for large, small, count, size in zip(coarse.axes, fine.axes, coarse.grid, fine.grid, strict=True):
        # The calibration knows if binning has cropped some pixels.
        step = pixel_size(small) / pixel_size(large)
        step = step if np.isfinite(step) and step != 1 else count / size
        if abs(step * size - count) > max(1, 0.1 * count):
            raise ValueError(
                f"The low loss, of shape {coarse.grid}, covers another field than this map. Crop them to one "
                "field, or give its mean spectrum."
            )
        places.append((np.arange(size) + 0.5) * step - 0.5)
    return np.reshape(np.meshgrid(*places, indexing="ij"), (len(places), -1))
