"""The analyses of HyperSpy that need code of their own to skip the gaps. `_inherited.py` has the others."""

import math
from functools import wraps
from typing import Any

import hyperspy.api as hs
import matplotlib
import numpy as np

from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.signal_calibration import PARTIAL, Axis, needs_log_axis
from .._utils.types import Array
from ._inherited import gather, guard_inherited_methods, refusal, run_on_measured
from ._operations import MaskKeeping, deliver

_GAP_COLOUR = "#16457a"


@guard_inherited_methods
class MeasuredOnly(MaskKeeping):
    """The overrides that gather the measured spectra, work on them, and put them back."""

    def _has_map(self) -> bool:
        return self.axes_manager.navigation_dimension > 0

    def _has_gaps(self) -> bool:
        return self._has_map() and not self._measured_pixels().all()

    def rebin(
        self,
        new_shape: Any = None,
        scale: Any = None,
        crop: bool = True,
        dtype: Any = None,
        out: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Rebin as HyperSpy does, but only by whole numbers of pixels, and without the gaps.

        Each bin holds the mean of its measured spectra times its number of pixels, which is the intensity
        that a full scan would give. A bin without a measured pixel is a gap.
        """
        factors = self._validate_rebin_args_and_get_factors(new_shape=new_shape, scale=scale)
        manager = self.axes_manager
        steps = np.array([factors[axis.index_in_array] for axis in manager.navigation_axes[::-1]])
        if (steps == 1).all():
            return super().rebin(new_shape, scale, crop, dtype, out, **kwargs)
        if (steps != np.round(steps)).any():
            raise ValueError(
                f"A partial scan is rebinned by whole numbers of pixels, not by {steps[::-1].tolist()}. "
                "Reconstruct it first."
            )
        result = _bin_pixels(self._acquisition(), steps.astype(int), crop)
        energy_step = factors[manager.signal_axes[0].index_in_array]
        if energy_step != 1 or dtype is not None:
            result = result.rebin(scale=[1] * len(steps) + [energy_step], crop=crop, dtype=dtype)
        return deliver(result, out)

    def remove_background(self, signal_range: Any = "interactive", *args: Any, **kwargs: Any) -> Any:
        """Remove the background as HyperSpy does, from the measured spectra only.

        If the scan has gaps, ``signal_range`` must be given. A model that is returned belongs to the list
        of the measured spectra, and not to the grid.
        """
        if isinstance(signal_range, str) and self._has_gaps():
            raise refusal("remove_background", "Give `signal_range`, or use it on the reconstruction.")
        if not self._has_map() or isinstance(signal_range, str):
            return super().remove_background(signal_range, *args, **kwargs)
        outcome = run_on_measured(self, "remove_background", (signal_range, *args), kwargs)
        result = outcome[0] if isinstance(outcome, tuple) else outcome
        result.metadata.set_item(sampling.BACKGROUND_REMOVED, True)
        return outcome

    def align_zero_loss_peak(
        self,
        calibrate: bool = True,
        also_align: Any = None,
        print_stats: bool = True,
        subpixel: bool = True,
        mask: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Align the measured spectra as exspy does. Signals in ``also_align`` must have the same mask."""
        if self._has_map():
            if mask is not None and not isinstance(mask, hs.signals.BaseSignal):
                mask = hs.signals.BaseSignal(np.asarray(mask, bool)).T
            run_on_measured(
                self,
                "align_zero_loss_peak",
                (calibrate, also_align or [], print_stats, subpixel, mask, *args),
                kwargs,
            )
        else:
            super().align_zero_loss_peak(calibrate, also_align, print_stats, subpixel, mask, *args, **kwargs)

    def create_model(self, *args: Any, **kwargs: Any) -> Any:
        """Create exspy's model, starting at a measured pixel. Its ``multifit`` skips the gaps."""
        if not self._has_gaps():
            return super().create_model(*args, **kwargs)
        gaps = ~self._measured_pixels()
        self._go_to_measured(~gaps)
        model = super().create_model(*args, **kwargs)
        multifit = model.multifit

        @wraps(multifit)
        def multifit_measured(mask: Any = None, *args: Any, **kwargs: Any) -> Any:
            return multifit(gaps if mask is None else gaps | np.asarray(mask, bool), *args, **kwargs)

        model.multifit = multifit_measured
        return model

    def _go_to_measured(self, mask: Array) -> None:
        """If the current pixel is a gap, move to the first that is measured."""
        if mask.any() and not mask[self.axes_manager.indices[::-1]]:
            self.axes_manager.indices = tuple(int(index) for index in np.argwhere(mask)[0][::-1])

    def decomposition(self, *args: Any, navigation_mask: Any = None, **kwargs: Any) -> Any:
        """Decompose the measured spectra as HyperSpy does. The loadings are NaN in the gaps."""
        used = self._checked_sampling()[0]
        if navigation_mask is not None:
            # HyperSpy reads an array in (x, y) order.
            is_signal = hasattr(navigation_mask, "axes_manager")
            excluded = cubes.computed(navigation_mask.data) if is_signal else np.asarray(navigation_mask).T
            if excluded.shape != used.shape:
                raise ValueError(
                    f"`navigation_mask` covers (x, y) sizes {excluded.shape[::-1]}, but the map has "
                    f"{used.shape[::-1]}. HyperSpy takes an array in (x, y) order, so pass the `.T` of one "
                    "in (y, x) order."
                )
            used = used & ~excluded.astype(bool)
        listed = gather(Acquisition.of(self, used))
        info = listed.decomposition(*args, **kwargs)
        results = listed.learning_results
        results.loadings = _with_nan_rows(cubes.computed(results.loadings), used)
        if np.shape(results.mean) == (used.sum(), 1):  # each spectrum was centred on its own mean
            results.mean = _with_nan_rows(results.mean, used)
        results.navigation_mask = ~used
        self.learning_results.__dict__.update(results.__dict__)
        return info

    def plot(self, *args: Any, **kwargs: Any) -> None:
        """Plot as HyperSpy does, starting at a measured pixel. The navigator shows the gaps in blue."""
        if self._has_map() and sampling.is_usable(self):
            mask = self._checked_sampling()[0]
            self._go_to_measured(mask)
            template = Acquisition.of(self, mask)
            if mask.any() and needs_log_axis(template, template.spectrum_at(self.axes_manager.indices[::-1])):
                kwargs.setdefault("norm", "log")
            if not args and "navigator" not in kwargs and mask.ndim == 2 and self.navigator is None:
                totals = np.where(mask, cubes.survey(sampling.cube_of(self)).total, np.nan)
                kwargs["navigator"] = template.map_signal(totals, "")
                # White gaps would hide the brightest pixels and the scale bar.
                colours = matplotlib.colormaps["gray"].with_extremes(bad=_GAP_COLOUR)
                kwargs["navigator_kwds"] = {"cmap": colours, **(kwargs.get("navigator_kwds") or {})}
        super().plot(*args, **kwargs)


def _with_nan_rows(rows: Array, mask: Array) -> Array:
    """Spread a row for each measured pixel over all flat pixels, with NaN in the gaps."""
    result = np.full((mask.size, rows.shape[1]), np.nan, rows.dtype)
    result[mask.ravel()] = rows
    return result


def _bin_pixels(acquisition: Acquisition, steps: Array, crop: bool) -> Any:
    """Bin a partial scan by whole numbers of pixels, in array order. `crop` drops incomplete bins."""
    bin_counts = np.array(acquisition.mask.shape) / steps
    grid = tuple(int(count) for count in (np.floor(bin_counts) if crop else np.ceil(bin_counts)))
    if 0 in grid:
        raise ValueError(f"Bins of {steps[::-1].tolist()} pixels are larger than the map.")
    bin_indices = np.argwhere(acquisition.mask) // steps
    is_kept = (bin_indices < grid).all(axis=1)
    flat_bins = np.where(is_kept, np.ravel_multi_index(bin_indices.T, grid, mode="clip"), -1)
    averaging = cubes.placing(flat_bins, math.prod(grid), total=steps.prod())
    cube = cubes.mix(acquisition.cube, acquisition.mask, averaging, grid, lazy=acquisition.lazy)
    axes = list(map(_bin_axis, acquisition.axes, grid, steps))
    result = acquisition.signal(cube, axes, [acquisition.energy or {}], PARTIAL)

    mask = np.zeros(grid, bool)
    mask.flat[flat_bins[is_kept]] = True
    order = None
    if acquisition.order is not None:
        # A bin has the rank of its first spectrum. It has no one time, so that order is not timed.
        order = np.full(grid, acquisition.order.max())
        np.minimum.at(order.reshape(-1), flat_bins[is_kept], acquisition.order[acquisition.mask][is_kept])
    sampling.write(result, mask, order, timed=False)

    detector = result.metadata.get_item("Acquisition_instrument.TEM.Detector.EELS", {})
    for time in ("dwell_time", "exposure"):  # as exspy's `rebin` does
        if time in detector:
            detector[time] *= steps.prod()
    return result


def _bin_axis(axis: Axis, size: int, step: int) -> Axis:
    """Return the axis of `size` bins of `step` pixels. Each lies at the middle of its pixels."""
    if step == 1:
        return axis
    offset = axis["offset"] + (step - 1) * axis["scale"] / 2
    return axis | {"size": size, "scale": axis["scale"] * step, "offset": offset}
