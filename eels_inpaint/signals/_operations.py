"""HyperSpy's changes of shape, arithmetic and reductions, made to keep the mask right and skip the gaps.

HyperSpy copies an array in the metadata unchanged, so a mask would go stale, or be silently transposed. To
learn where the pixels go, each change of shape is also run on a stand-in signal whose values are the numbers
of the pixels. The mask and the order are then looked up by those numbers.
"""

import warnings
from collections.abc import Callable
from typing import Any

import dask.array as da
import hyperspy.api as hs
import numpy as np
from exspy.signals import EELSSpectrum

from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._utils.types import Array
from ..scans._gap_check import reconcile

_IGNORING_GAPS: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "mean": np.nanmean,
    "std": np.nanstd,
    "var": np.nanvar,
    "max": np.nanmax,
    "min": np.nanmin,
}


class MaskKeeping(EELSSpectrum):
    """The overrides that carry `metadata.Sampling` through changes of shape."""

    #: For a lazy signal: the Dask array whose NaN pixels are known, and those pixels.
    _gaps_seen: tuple[str, Array] | None = None

    def _nan_pixels(self) -> Array:
        """Mark the NaN gaps. They are NaN in every channel, so the first, a middle and the last suffice."""
        cube = sampling.cube_of(self)
        if self._lazy and self._gaps_seen and self._gaps_seen[0] == self.data.name:
            return self._gaps_seen[1]
        three_channels = cube[..., :: max(1, (cube.shape[-1] - 1) // 2)]
        gaps = cubes.computed(np.isnan(three_channels).all(axis=-1))
        if self._lazy:
            self._gaps_seen = (self.data.name, gaps)
        return gaps

    def _checked_sampling(self) -> tuple[Array, Array | None]:
        """Return the stored mask and order, less the pixels that have since become NaN."""
        mask, order = _read_sampling(self)
        gaps = self._nan_pixels()
        if (mask & gaps).any() and (~mask & ~gaps).any():
            if mask.ndim <= 2:  # this raises a more telling error, if it knows the cause
                reconcile(mask, order, cubes.survey(sampling.cube_of(self)))
            if sampling.is_versioned(self):
                raise ValueError(
                    "The mask is stale: it no longer matches the NaN gaps of the data. Call "
                    "`PartialEELSSpectrum.from_signal(signal)` to take it from the gaps."
                )
        mask = mask & ~gaps
        return mask, None if order is None else np.where(mask, order, -1)

    def _measured_pixels(self) -> Array:
        """Mark the measured pixels: by the mask, or by the NaN gaps where an operation has lost the mask."""
        return self._checked_sampling()[0] if sampling.is_usable(self) else ~self._nan_pixels()

    def __array_wrap__(self, array: Any, *args: Any, **kwargs: Any) -> Any:
        # HyperSpy would leave the NumPy result of a ufunc inside a lazy signal.
        if self._lazy and not cubes.is_lazy(array):
            array = da.from_array(
                array, self.data.chunks if array.shape == self.data.shape else "auto", name=False
            )
        return super().__array_wrap__(array, *args, **kwargs)

    def _acquisition(self) -> Acquisition:
        return Acquisition.of(self, *self._checked_sampling())

    def _follow(self, operation: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Run `operation` on the stand-in, and return a function that gives the real results their mask.

        It must be called before an operation that works in place. The results are a signal or a list of them.
        """
        if not sampling.is_usable(self):
            return _forget_sampling
        mask, order = _read_sampling(self)
        versioned = sampling.is_versioned(self)
        pixel_numbers = np.arange(mask.size).reshape(mask.shape)
        energy_axis = self.axes_manager.signal_axes[0].index_in_array
        stand_in = hs.signals.BaseSignal(
            np.broadcast_to(np.expand_dims(pixel_numbers, energy_axis), self.data.shape),
            axes=self.axes_manager._get_axes_dicts(),
        )
        outcome = operation(stand_in)
        moved_stand_ins = _as_list(stand_in if outcome is None else outcome)

        def give_sampling(result: Any, moved: Any) -> None:
            manager = moved.axes_manager
            if manager.signal_dimension != 1:
                # The pixels are now signal axes. If they come back, the NaN gaps vouch for the mask.
                if mask.all() or not versioned or moved.data.size != stand_in.data.size:
                    sampling.forget(result)
                return
            numbers = sampling.cube_of(moved)
            sources = numbers[..., 0]
            mixes_pixels = (sources != numbers[..., -1]).any()  # a scan axis has become the signal axis
            if mixes_pixels or not manager.navigation_dimension:
                sampling.forget(result)
            else:
                sampling.write(
                    result, mask.flat[sources], None if order is None else order.flat[sources], versioned
                )

        def finish(results: Any) -> Any:
            for result, moved in zip(_as_list(results), moved_stand_ins, strict=True):
                give_sampling(result, moved)
            return results

        return finish

    def _slicer(self, slices: Any, isNavigation: bool | None = None, out: Any = None) -> Any:
        finish = self._follow(lambda signal: signal._slicer(slices, isNavigation))
        result = super()._slicer(slices, isNavigation, out)
        finish(out if result is None else result)
        return result

    def crop(self, axis: Any, start: Any = None, end: Any = None, convert_units: bool = False) -> None:
        finish = self._follow(lambda signal: signal.crop(self._array_axis(axis), start, end))
        super().crop(axis, start, end, convert_units)
        finish(self)

    def swap_axes(self, axis1: Any, axis2: Any, optimize: bool = False) -> Any:
        finish = self._follow(
            lambda signal: signal.swap_axes(self._array_axis(axis1), self._array_axis(axis2))
        )
        return finish(super().swap_axes(axis1, axis2, optimize))

    def rollaxis(self, axis: Any, to_axis: Any, optimize: bool = False) -> Any:
        finish = self._follow(
            lambda signal: signal.rollaxis(self._array_axis(axis), self._array_axis(to_axis))
        )
        return finish(super().rollaxis(axis, to_axis, optimize))

    def transpose(self, signal_axes: Any = None, navigation_axes: Any = None, optimize: bool = False) -> Any:
        spaces = [
            [self._array_axis(axis) for axis in axes] if np.iterable(axes) else axes
            for axes in (signal_axes, navigation_axes)
        ]
        return self._follow(lambda signal: signal.transpose(*spaces))(super().transpose(*spaces, optimize))

    def squeeze(self) -> Any:
        return self._follow(lambda signal: signal.squeeze())(super().squeeze())

    def split(self, axis: Any = "auto", number_of_parts: Any = "auto", step_sizes: Any = "auto") -> list[Any]:
        parts = super().split(axis, number_of_parts, step_sizes)
        if axis == "auto" and "Stacking_history" in self.metadata._HyperSpy:
            # HyperSpy gives each part back the metadata that it was stacked with, if it kept them.
            return parts if "stack_elements" in self.original_metadata else _forget_sampling(parts)
        number = axis if axis == "auto" else self._array_axis(axis)
        return self._follow(lambda signal: signal.split(number, number_of_parts, step_sizes))(parts)

    def _array_axis(self, axis: Any) -> Any:
        """Return an axis as any signal of this shape knows it. To HyperSpy, n + 3j is the array's axis n."""
        return self.axes_manager[axis].index_in_array + 3j

    def _unfold(self, steady_axes: Any, unfolded_axis: Any) -> None:
        self._reshaping(lambda: super(MaskKeeping, self)._unfold(steady_axes, unfolded_axis))

    def fold(self) -> None:
        self._reshaping(super().fold)

    def _reshaping(self, operation: Callable[[], None]) -> None:
        """Fold or unfold the signal, and its mask and order with it. The pixels keep their raster order."""
        stored = _read_sampling(self) if sampling.is_usable(self) else None
        operation()
        shape = sampling.navigation_shape(self)
        if stored is None or not shape or np.prod(shape) != stored[0].size:
            sampling.forget(self)
        else:
            mask, order = (None if array is None else array.reshape(shape) for array in stored)
            sampling.write(self, mask, order, sampling.is_versioned(self))

    def _binary_operator_ruler(self, other: Any, op_name: str) -> Any:
        """Do arithmetic. With another partial signal, only the pixels that both have measured remain."""
        other_mask = None
        if isinstance(other, MaskKeeping) and sampling.is_usable(other):
            other_mask = _read_sampling(other)[0]
        result = super()._binary_operator_ruler(other, op_name)
        if other_mask is not None and sampling.is_usable(result):
            mask, order = _read_sampling(result)
            sampling.write(result, mask & other_mask, order, sampling.is_versioned(result))
        return result

    def _apply_function_on_data_and_remove_axis(
        self, function: Any, axes: Any, out: Any = None, **kwargs: Any
    ) -> Any:
        """Reduce over some axes, as `sum`, `mean` and their kind do, with the gaps left out."""
        reduce = super()._apply_function_on_data_and_remove_axis
        chosen = self.axes_manager[axes]
        chosen = chosen if np.iterable(chosen) else (chosen,)
        is_over_pixels = any(axis.navigate for axis in chosen)
        name = function.__name__.removeprefix("nan").removeprefix("a")  # NumPy 1 calls `max` `amax`
        if is_over_pixels and name in _IGNORING_GAPS:
            return deliver(self._reduce_measured(_IGNORING_GAPS[name], chosen, **kwargs), out)
        if is_over_pixels or not sampling.is_usable(self):
            result = reduce(function, axes, out=out, **kwargs)
            return _forget_sampling(result) if is_over_pixels and result is not None else result
        # Along the energy, `nansum` or `indexmax` would give the gaps a plausible 0.
        result = reduce(function, axes, **kwargs)
        mask, _ = _read_sampling(self)
        if not mask.all():
            result.data = np.where(mask, result.data, np.nan)
        return deliver(result, out)

    def _reduce_measured(self, function: Callable[..., Any], axes: Any, **kwargs: Any) -> Any:
        """Reduce over pixels with a function that skips NaN. What had no measured pixel is a gap."""
        mask = self._measured_pixels()
        source = self._deepcopy_with_new_data(self.data)
        if (~mask & ~self._nan_pixels()).any():  # a mask that was set by hand
            energy_axis = self.axes_manager.signal_axes[0].index_in_array
            source.data = np.moveaxis(cubes.with_nan_gaps(sampling.cube_of(self), mask), -1, energy_axis)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about lines without a measured pixel
            result = super(MaskKeeping, source)._apply_function_on_data_and_remove_axis(
                function, [self._array_axis(axis) for axis in axes], **kwargs
            )
        mask_axes = self.axes_manager.navigation_axes[::-1]
        new_mask = mask.any(axis=tuple(mask_axes.index(axis) for axis in axes if axis.navigate))
        sampling.forget(result)
        if not new_mask.all():
            kept_axes = [axis for axis in self.axes_manager._axes if axis not in axes]
            shape = [axis.size if axis.navigate else 1 for axis in kept_axes] or [1]
            result.data = np.where(new_mask.reshape(shape), result.data, result.data.dtype.type(np.nan))
        if new_mask.ndim and isinstance(result, MaskKeeping):
            sampling.write(result, new_mask, None)
        return result


def _read_sampling(signal: Any) -> tuple[Array, Array | None]:
    """Return the stored mask and order, which must have the signal's present shape."""
    return sampling.read(signal, sampling.navigation_shape(signal))


def _as_list(results: Any) -> list[Any]:
    return results if isinstance(results, list) else [results]


def _forget_sampling(results: Any) -> Any:
    """Drop the mask of a signal, or of each in a list. A stale one could fit a later slice by chance."""
    for result in _as_list(results):
        sampling.forget(result)
    return results


def deliver(result: Any, out: Any) -> Any:
    """Return `result`; or copy it into `out` and return None, as HyperSpy's interactive operations expect."""
    if out is None:
        return result
    out.data = result.data
    for new_axis, axis in zip(result.axes_manager._axes, out.axes_manager._axes, strict=True):
        axis.update_from(new_axis)
    sampling.forget(out)
    if sampling.is_usable(result):
        sampling.write(out, *_read_sampling(result), timed=sampling.is_timed(result))
    out.events.data_changed.trigger(obj=out)
    return None


def require_overridden(signal_class: type, names: tuple[str, ...]) -> None:
    """Refuse a HyperSpy without these private methods. It would bypass ours, and masks would go stale."""
    missing = [name for name in names if not hasattr(signal_class, name)]
    if missing:
        raise ImportError(
            f"HyperSpy {hs.__version__} has no {', '.join(missing)}, through which eels_inpaint keeps the "
            "mask of a partial scan true. Upgrade eels_inpaint, or install HyperSpy 2.6."
        )


require_overridden(
    hs.signals.Signal1D,
    ("_slicer", "_unfold", "_binary_operator_ruler", "_apply_function_on_data_and_remove_axis"),
)
