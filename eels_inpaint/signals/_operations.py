"""HyperSpy's operations, made to keep the mask right and to ignore the gaps."""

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

_IGNORING_GAPS = {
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
        """Gaps are NaN in every channel, so three channels show them."""
        cube = sampling.cube_of(self)
        if self._lazy and self._gaps_seen and self._gaps_seen[0] == self.data.name:
            return self._gaps_seen[1]
        gaps = cubes.computed(np.isnan(cube[..., :: max(1, (cube.shape[-1] - 1) // 2)]).all(axis=-1))
        if self._lazy:
            self._gaps_seen = (self.data.name, gaps)
        return gaps

    def _checked_sampling(self) -> tuple[Array, Array | None]:
        """The stored mask and order, less the pixels that have since become NaN."""
        mask, order = sampling.read(self, sampling.navigation_shape(self))
        gaps = self._nan_pixels()
        if (mask & gaps).any() and (~mask & ~gaps).any():
            if mask.ndim <= 2:
                reconcile(mask, order, cubes.survey(sampling.cube_of(self)))
            if "format_version" in self.metadata.Sampling:
                raise ValueError(
                    "The mask is stale: it no longer matches the NaN gaps of the data. Call "
                    "`PartialEELSSpectrum.from_signal(signal)` to take it from the gaps."
                )
        mask = mask & ~gaps
        return mask, None if order is None else np.where(mask, order, -1)

    def _measured_pixels(self) -> Array:
        """By the mask, or by the NaN gaps where an operation has lost it."""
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
        """Run `operation` on a stand-in of pixel numbers. Returns what gives results their sampling."""
        if not sampling.is_usable(self):
            return _forgetting
        mask, order = sampling.read(self, sampling.navigation_shape(self))
        versioned = "format_version" in self.metadata.Sampling
        numbers = np.arange(mask.size).reshape(mask.shape)
        energy = self.axes_manager.signal_axes[0].index_in_array
        stand_in = hs.signals.BaseSignal(
            np.broadcast_to(np.expand_dims(numbers, energy), self.data.shape),
            axes=self.axes_manager._get_axes_dicts(),
        )
        traced = operation(stand_in)
        traces = traced if isinstance(traced, list) else [stand_in if traced is None else traced]

        def finish(results: Any) -> Any:
            for result, trace in zip(
                results if isinstance(results, list) else [results], traces, strict=True
            ):
                manager = trace.axes_manager
                if manager.signal_dimension != 1:
                    # The pixels are now signal axes. If they come back, the NaN gaps vouch for the mask.
                    if mask.all() or not versioned or trace.data.size != stand_in.data.size:
                        sampling.forget(result)
                    continue
                cube = sampling.cube_of(trace)
                if not manager.navigation_dimension or (cube[..., 0] != cube[..., -1]).any():
                    sampling.forget(result)
                else:
                    sampling.write(
                        result,
                        mask.flat[cube[..., 0]],
                        None if order is None else order.flat[cube[..., 0]],
                        versioned,
                    )
            return results

        return finish

    def _slicer(self, slices: Any, isNavigation: bool | None = None, out: Any = None) -> Any:
        finish = self._follow(lambda signal: signal._slicer(slices, isNavigation))
        result = super()._slicer(slices, isNavigation, out)
        finish(out if result is None else result)
        return result

    def crop(self, axis: Any, start: Any = None, end: Any = None, convert_units: bool = False) -> None:
        finish = self._follow(lambda signal: signal.crop(self._number(axis), start, end))
        super().crop(axis, start, end, convert_units)
        finish(self)

    def swap_axes(self, axis1: Any, axis2: Any, optimize: bool = False) -> Any:
        finish = self._follow(lambda signal: signal.swap_axes(self._number(axis1), self._number(axis2)))
        return finish(super().swap_axes(axis1, axis2, optimize))

    def rollaxis(self, axis: Any, to_axis: Any, optimize: bool = False) -> Any:
        finish = self._follow(lambda signal: signal.rollaxis(self._number(axis), self._number(to_axis)))
        return finish(super().rollaxis(axis, to_axis, optimize))

    def transpose(self, signal_axes: Any = None, navigation_axes: Any = None, optimize: bool = False) -> Any:
        spaces = [
            [self._number(axis) for axis in axes] if np.iterable(axes) else axes
            for axes in (signal_axes, navigation_axes)
        ]
        return self._follow(lambda signal: signal.transpose(*spaces))(super().transpose(*spaces, optimize))

    def squeeze(self) -> Any:
        return self._follow(lambda signal: signal.squeeze())(super().squeeze())

    def split(self, axis: Any = "auto", number_of_parts: Any = "auto", step_sizes: Any = "auto") -> list[Any]:
        parts = super().split(axis, number_of_parts, step_sizes)
        if axis == "auto" and "Stacking_history" in self.metadata._HyperSpy:
            # HyperSpy gives each part back the metadata that it was stacked with, if it kept them.
            return parts if "stack_elements" in self.original_metadata else _forgetting(parts)
        number = axis if axis == "auto" else self._number(axis)
        return self._follow(lambda signal: signal.split(number, number_of_parts, step_sizes))(parts)

    def _number(self, axis: Any) -> Any:
        """An axis as another signal of this shape knows it."""
        return self.axes_manager[axis].index_in_array + 3j

    def _unfold(self, steady_axes: Any, unfolded_axis: Any) -> None:
        self._reshaping(lambda: super(MaskKeeping, self)._unfold(steady_axes, unfolded_axis))

    def fold(self) -> None:
        self._reshaping(super().fold)

    def _reshaping(self, operation: Callable[[], None]) -> None:
        usable = sampling.is_usable(self)
        stored = sampling.read(self, sampling.navigation_shape(self)) if usable else None
        operation()
        shape = sampling.navigation_shape(self)
        if stored is None or not shape or np.prod(shape) != stored[0].size:
            sampling.forget(self)
        else:
            mask, order = (None if array is None else array.reshape(shape) for array in stored)
            sampling.write(self, mask, order, "format_version" in self.metadata.Sampling)

    def _binary_operator_ruler(self, other: Any, op_name: str) -> Any:
        theirs = None
        if isinstance(other, MaskKeeping) and sampling.is_usable(other):
            theirs = sampling.read(other, sampling.navigation_shape(other))[0]
        result = super()._binary_operator_ruler(other, op_name)
        if theirs is not None and sampling.is_usable(result):
            mask, order = sampling.read(result, sampling.navigation_shape(result))
            sampling.write(result, mask & theirs, order, "format_version" in result.metadata.Sampling)
        return result

    def _apply_function_on_data_and_remove_axis(
        self, function: Any, axes: Any, out: Any = None, **kwargs: Any
    ) -> Any:
        reduce = super()._apply_function_on_data_and_remove_axis
        chosen = self.axes_manager[axes]
        chosen = chosen if np.iterable(chosen) else (chosen,)
        over = tuple(self.axes_manager.navigation_axes[::-1].index(axis) for axis in chosen if axis.navigate)
        name = function.__name__.removeprefix("nan").removeprefix("a")
        if not over and sampling.is_usable(self):
            # Otherwise `nansum` or `indexmax` would give the gaps a plausible 0.
            result = reduce(function, axes, **kwargs)
            measured = sampling.read(self, sampling.navigation_shape(self))[0]
            if not measured.all():
                result.data = np.where(measured, result.data, np.nan)
            return delivered(result, out)
        if not over or name not in _IGNORING_GAPS:
            result = reduce(function, axes, out=out, **kwargs)
            return _forgetting(result) if over and result is not None else result

        mask = self._measured_pixels()
        source = self._deepcopy_with_new_data(self.data)
        if (~mask & ~self._nan_pixels()).any():
            energy = self.axes_manager.signal_axes[0].index_in_array
            source.data = np.moveaxis(cubes.with_nan_gaps(sampling.cube_of(self), mask), -1, energy)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about lines without a measured pixel
            numbers = [self._number(axis) for axis in chosen]
            result = super(MaskKeeping, source)._apply_function_on_data_and_remove_axis(
                _IGNORING_GAPS[name], numbers, **kwargs
            )
        left = mask.any(axis=over)
        sampling.forget(result)
        if not left.all():
            kept = [axis for axis in self.axes_manager._axes if axis not in chosen]
            shape = [axis.size if axis.navigate else 1 for axis in kept] or [1]
            result.data = np.where(left.reshape(shape), result.data, result.data.dtype.type(np.nan))
        if left.ndim and isinstance(result, MaskKeeping):
            sampling.write(result, left, None)
        return delivered(result, out)


def _forgetting(results: Any) -> Any:
    """A stale mask must not come back to life when a slice happens to restore its shape."""
    for result in results if isinstance(results, list) else [results]:
        sampling.forget(result)
    return results


def delivered(result: Any, out: Any) -> Any:
    """`result`, or None once it is copied into `out`, as HyperSpy's interactive operations expect."""
    if out is None:
        return result
    out.data = result.data
    for ours, theirs in zip(result.axes_manager._axes, out.axes_manager._axes, strict=True):
        theirs.update_from(ours)
    sampling.forget(out)
    if sampling.is_usable(result):
        sampling.write(
            out, *sampling.read(result, sampling.navigation_shape(result)), timed=sampling.is_timed(result)
        )
    out.events.data_changed.trigger(obj=out)
    return None


def require_overridden(kind: type, names: tuple[str, ...]) -> None:
    """If HyperSpy renamed one, it would pass us by, and a mask would go stale without a word."""
    if missing := [name for name in names if not hasattr(kind, name)]:
        raise ImportError(
            f"HyperSpy {hs.__version__} has no {', '.join(missing)}, through which eels_inpaint keeps the "
            "mask of a partial scan true. Upgrade eels_inpaint, or install HyperSpy 2.6."
        )


require_overridden(
    hs.signals.Signal1D,
    ("_slicer", "_unfold", "_binary_operator_ruler", "_apply_function_on_data_and_remove_axis"),
)
