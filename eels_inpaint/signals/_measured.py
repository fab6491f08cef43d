"""HyperSpy's analyses, run on the measured spectra alone."""

from typing import Any

import hyperspy.api as hs
import numpy as np

from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.template import PARTIAL, axis_dicts, index_axis
from .._support.types import Array
from ._operations import MaskKeeping, delivered


class MeasuredOnly(MaskKeeping):
    """The overrides that gather the measured spectra, work on them, and put them back."""

    def _has_map(self) -> bool:
        return self.axes_manager.navigation_dimension > 0

    def rebin(
        self,
        new_shape: Any = None,
        scale: Any = None,
        crop: bool = True,
        dtype: Any = None,
        out: Any = None,
        **kwargs: Any,
    ) -> Any:
        """As HyperSpy's, but a bin is the mean of its measured spectra times its number of pixels.

        So every bin has the intensity that a full scan would give it. A bin with no measured pixel is a gap.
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
        acquisition, steps = self._acquisition(), steps.astype(int)
        grid = tuple(
            int(size)
            for size in (
                acquisition.mask.shape // steps if crop else -(-np.array(acquisition.mask.shape) // steps)
            )
        )
        if 0 in grid:
            raise ValueError(f"Bins of {steps[::-1].tolist()} pixels are larger than the map.")
        bins = np.argwhere(acquisition.mask) // steps
        pixels = np.where((bins < grid).all(axis=1), np.ravel_multi_index(bins.T, grid, mode="clip"), -1)
        matrix = cubes.placing(pixels, int(np.prod(grid)), total=steps.prod())
        axes = [
            {
                **axis,
                "size": size,
                "scale": axis["scale"] * step,
                "offset": axis["offset"] + (step - 1) * axis["scale"] / 2,
            }
            if step > 1
            else axis
            for axis, size, step in zip(acquisition.axes, grid, steps, strict=True)
        ]
        result = acquisition.signal(
            cubes.mix(acquisition.cube, acquisition.mask, matrix, grid, lazy=acquisition.lazy),
            axes,
            [acquisition.energy or {}],
            PARTIAL,
        )
        order = None
        if acquisition.order is not None:
            order = np.full(grid, acquisition.order.max())
            np.minimum.at(
                order.reshape(-1), pixels[pixels >= 0], acquisition.order[acquisition.mask][pixels >= 0]
            )
        sampling.write(result, (np.diff(matrix.indptr) > 0).reshape(grid), order)
        detector = result.metadata.get_item("Acquisition_instrument.TEM.Detector.EELS", {})
        for time in ("dwell_time", "exposure"):
            if time in detector:
                detector[time] *= steps.prod()
        energy_step = factors[manager.signal_axes[0].index_in_array]
        if energy_step != 1 or dtype is not None:
            result = result.rebin(scale=[1] * len(grid) + [energy_step], crop=crop, dtype=dtype)
        return delivered(result, out)

    def remove_background(self, signal_range: Any = "interactive", *args: Any, **kwargs: Any) -> Any:
        """As HyperSpy's, fitted to the measured spectra alone. A returned model is of those, as a list."""
        if not self._has_map() or (isinstance(signal_range, str) and signal_range == "interactive"):
            return super().remove_background(signal_range, *args, **kwargs)
        acquisition = self._acquisition()
        outcome = gathered(acquisition).remove_background(signal_range, *args, **kwargs)
        listed, *model = outcome if isinstance(outcome, tuple) else (outcome,)
        result = acquisition.cube_signal(_scattered(listed, acquisition.mask), PARTIAL)
        sampling.write(result, acquisition.mask, acquisition.order)
        return (result, *model) if model else result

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
        """As exspy's, on the measured spectra alone. Signals in `also_align` must share these pixels."""
        if not self._has_map():
            super().align_zero_loss_peak(calibrate, also_align, print_stats, subpixel, mask, *args, **kwargs)
            return
        sampled = self._checked_sampling()[0]
        signals = [self, *(also_align or [])]
        for other in signals[1:]:
            sampling.require_shape(
                sampling.navigation_shape(other), sampled.shape, "A signal in `also_align`"
            )
            own = (
                other._checked_sampling()[0]
                if isinstance(other, MaskKeeping)
                else ~cubes.survey(sampling.cube_of(other)).blank
            )
            if (own & ~sampled).any():
                raise ValueError(
                    "A signal in `also_align` has spectra where this one has no zero-loss peak to align "
                    "them by. Give it the same mask, with `PartialEELSSpectrum.from_signal(other, "
                    "mask=s.sampling_mask)`."
                )
        lists = [gathered(Acquisition.of(signal, sampled)) for signal in signals]
        excluded = (
            None
            if mask is None
            else hs.signals.BaseSignal(
                np.asarray(getattr(mask, "data", mask) if hasattr(mask, "axes_manager") else mask, bool)[
                    sampled
                ]
            ).T
        )
        lists[0].align_zero_loss_peak(calibrate, lists[1:], print_stats, subpixel, excluded, *args, **kwargs)
        for signal, listed in zip(signals, lists, strict=True):
            axis = signal.axes_manager.signal_axes[0]
            signal.data = np.moveaxis(_scattered(listed, sampled), -1, axis.index_in_array)
            axis.update_from(listed.axes_manager.signal_axes[0])
            signal.get_dimensions_from_data()
            signal.events.data_changed.trigger(obj=signal)

    def decomposition(self, *args: Any, navigation_mask: Any = None, **kwargs: Any) -> Any:
        """As HyperSpy's, on the measured spectra alone. The loadings are NaN in the gaps."""
        used = self._checked_sampling()[0]
        if navigation_mask is not None:
            # HyperSpy reads an array in (x, y) order.
            excluded = (
                cubes.computed(navigation_mask.data)
                if hasattr(navigation_mask, "axes_manager")
                else np.asarray(navigation_mask).T
            )
            sampling.require_shape(excluded.shape, used.shape, "`navigation_mask`")
            used = used & ~excluded.astype(bool)
        listed = gathered(Acquisition.of(self, used))
        info = listed.decomposition(*args, **kwargs)
        results = listed.learning_results
        loadings = cubes.computed(results.loadings)
        results.loadings = np.full((used.size, loadings.shape[1]), np.nan, loadings.dtype)
        results.loadings[used.ravel()] = loadings
        if np.shape(results.mean) == (len(loadings), 1):
            results.mean, measured_mean = np.full((used.size, 1), np.nan), results.mean
            results.mean[used.ravel()] = measured_mean
        results.navigation_mask = ~used
        self.learning_results.__dict__.update(results.__dict__)
        return info

    def plot(self, *args: Any, **kwargs: Any) -> None:
        """As HyperSpy's, starting at a measured pixel. The navigator leaves the gaps blank."""
        if self._has_map() and sampling.is_usable(self):
            mask = self._checked_sampling()[0]
            if mask.any() and not mask[self.axes_manager.indices[::-1]]:
                self.axes_manager.indices = tuple(int(index) for index in np.argwhere(mask)[0][::-1])
            if not args and "navigator" not in kwargs and mask.ndim == 2 and self.navigator is None:
                totals = np.where(mask, cubes.survey(sampling.cube_of(self)).total, np.nan)
                kwargs["navigator"] = Acquisition.of(self, mask).map_signal(totals, "")
        super().plot(*args, **kwargs)


def gathered(acquisition: Acquisition) -> Any:
    """The measured spectra as a plain list, in raster order."""
    data = acquisition.listed()
    return acquisition.signal(
        data,
        [index_axis("measured pixel", len(data))],
        axis_dicts(acquisition.source.axes_manager.signal_axes),
        acquisition.full_type,
    )


def _scattered(listed: Any, mask: Array) -> Any:
    matrix = cubes.placing(np.flatnonzero(mask), mask.size)
    return cubes.mix(listed.data, np.ones(len(listed.data), bool), matrix, mask.shape, lazy=listed._lazy)
