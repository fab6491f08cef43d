"""Run one of HyperSpy's methods on the list of measured spectra, and put its outcome back on the grid."""

import copy
import inspect
from typing import Any

import dask.array as da
import hyperspy.api as hs
import numpy as np
from hyperspy.io import dict2signal

from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.signal_calibration import PARTIAL, index_axis
from .._utils.types import Array
from ._operations import delivered

_LIST_AXIS = "measured pixel"
#: Parameters that may be arrays with a value for each pixel.
_PIXEL_ARRAYS = ("mask", "navigation_mask", "shift_array", "threshold", "start", "end", "t")
#: Methods that change the signal although they return something.
_IN_PLACE = ("hanning_taper", "spikes_removal_tool")
#: Methods that return an array with a value for each pixel.
_GIVING_ARRAYS = ("estimate_shift1D", "find_peaks1D_ohaver")


def gathered(acquisition: Acquisition) -> Any:
    """The measured spectra as a plain list, in raster order."""
    data = acquisition.listed()
    return acquisition.signal(
        data, [index_axis(_LIST_AXIS, len(data))], [acquisition.energy or {}], acquisition.full_type
    )


def on_measured(signal: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Nothing is changed unless the method ends well."""
    mask = signal._measured_pixels()
    if not mask.any():
        raise ValueError("Every pixel is a gap, so there is no spectrum to work on.")
    order = signal._checked_sampling()[1] if sampling.is_usable(signal) else None
    acquisition = Acquisition.of(signal, mask, order)
    listed = gathered(acquisition)
    method = getattr(listed, name)
    call = inspect.signature(method).bind(*args, **kwargs)
    given = call.arguments
    out, others = given.pop("out", None), list(given.get("also_align") or [])
    for other in others:
        _require_same_pixels(other, mask)
    for key, value in given.items():
        kind = call.signature.parameters[key].kind
        if kind == inspect.Parameter.VAR_KEYWORD:
            given[key] = {inner: _listed(item, "", mask) for inner, item in value.items()}
        else:
            given[key] = _listed(value, key, mask)
    if "axis" in given:
        given["axis"] = -1
    if "reference_indices" in call.signature.parameters:
        given["reference_indices"] = _reference_row(signal, mask, given.get("reference_indices"))

    outcome = method(*call.args, **call.kwargs)
    if outcome is None or name in _IN_PLACE:
        for whole, changed in zip([signal, *others], [listed, *(given.get("also_align") or [])], strict=True):
            _write_back(whole, changed, acquisition)
        return outcome
    if name in _GIVING_ARRAYS:
        return _scattered(np.asarray(outcome), mask)
    return delivered(_placed(outcome, acquisition), out)


def _listed(value: Any, key: str, mask: Array) -> Any:
    """An argument that has something for each pixel, cut down to the measured ones."""
    if key == "also_align":
        return value and [gathered(Acquisition.of(other, mask)) for other in value]
    if not isinstance(value, hs.signals.BaseSignal):
        is_map = key in _PIXEL_ARRAYS and np.shape(value) == mask.shape
        return cubes.computed(value)[mask] if is_map else value
    manager = value.axes_manager
    if key in _PIXEL_ARRAYS and not manager.navigation_dimension and value.data.shape == mask.shape:
        value, manager = value.T, value.T.axes_manager
    if sampling.navigation_shape(value) != mask.shape:
        return value
    if manager.signal_dimension == 1 and value.data.dtype.kind != "O":
        if hasattr(value, "_measured_pixels") and (mask & ~value._measured_pixels()).any():
            raise ValueError(
                "The other signal has gaps where this one was measured. Give both the same mask."
            )
        return gathered(Acquisition.of(value, mask))
    data = cubes.computed(value.data)[mask]
    return (
        hs.signals.BaseSignal(data, ragged=True)
        if value.ragged
        else hs.signals.BaseSignal(data).transpose(signal_axes=manager.signal_dimension)
    )


def _require_same_pixels(other: Any, mask: Array) -> None:
    sampling.require_shape(sampling.navigation_shape(other), mask.shape, "A signal in `also_align`")
    partial = hasattr(other, "_measured_pixels")
    if (
        (other._measured_pixels() if partial else ~cubes.survey(sampling.cube_of(other)).blank) & ~mask
    ).any():
        raise ValueError(
            "A signal in `also_align` has spectra in the gaps of this one, with nothing to align them by. "
            "Give it the same mask, with `PartialEELSSpectrum.from_signal(other, mask=s.sampling_mask)`."
        )


def _reference_row(signal: Any, mask: Array, indices: Any) -> tuple[int]:
    pixel = tuple(np.atleast_1d(signal.axes_manager.indices if indices is None else indices)[::-1])
    if not mask[pixel] and indices is not None:
        raise ValueError(f"`reference_indices` is {indices!r}, which is a gap. Choose a measured pixel.")
    return (int(np.cumsum(mask).reshape(mask.shape)[pixel]) - 1 if mask[pixel] else 0,)


def _scattered(data: Any, mask: Array) -> Any:
    """Rows of any shape on the grid, with NaN in the gaps; or None, if they are not numbers."""
    if data.ndim == 2 and data.dtype.kind in "biuf":
        placing = cubes.placing(np.flatnonzero(mask), mask.size)
        return cubes.mix(data, np.ones(len(data), bool), placing, mask.shape, lazy=cubes.is_lazy(data))
    rows = cubes.computed(data)
    dtype = np.result_type(rows.dtype, np.float32)
    result = np.full((*mask.shape, *rows.shape[1:]), None if dtype.kind == "O" else np.nan, dtype)
    result[mask] = rows
    return da.from_array(result, (1, *result.shape[1:]), name=False) if cubes.is_lazy(data) else result


def _placed(outcome: Any, acquisition: Acquisition) -> Any:
    if isinstance(outcome, tuple | list):
        return type(outcome)(_placed(item, acquisition) for item in outcome)
    if isinstance(outcome, dict):
        return {key: _placed(item, acquisition) for key, item in outcome.items()}
    if not isinstance(outcome, hs.signals.BaseSignal) or outcome.data.shape[:1] != (acquisition.mask.sum(),):
        return outcome
    content = outcome._to_dictionary()
    first, *rest = content["axes"]
    content["axes"] = [axis | {"navigate": first["navigate"]} for axis in acquisition.axes] + rest
    content["data"] = _scattered(outcome.data, acquisition.mask)
    described = content["metadata"]["Signal"]
    if is_spectra := len(rest) == 1 and described["signal_type"] == "EELS" and outcome.data.dtype.kind != "c":
        described["signal_type"] = PARTIAL
    result = dict2signal(
        copy.deepcopy({**content, "data": None}) | {"data": content["data"]}, lazy=outcome._lazy
    )
    if is_spectra:
        sampling.write(result, acquisition.mask, acquisition.order, timed=acquisition.timed)
        if (scan_path := acquisition.source.metadata.get_item("Sampling.Visits")) is not None:
            result.metadata.Sampling.Visits = (
                scan_path.as_dictionary()
            )  # so that a fit says that they are lost
    return result


def _write_back(signal: Any, changed: Any, acquisition: Acquisition) -> None:
    if changed.axes_manager.signal_dimension == 1 and not changed.ragged:
        axis, new = signal.axes_manager.signal_axes[0], changed.axes_manager.signal_axes[0]
        signal.data = np.moveaxis(_scattered(changed.data, acquisition.mask), -1, axis.index_in_array)
        if type(axis) is type(new):
            axis.update_from(new)
        else:
            signal.axes_manager.set_axis(new.copy(), axis.index_in_array)
        signal.get_dimensions_from_data()
    else:  # `map` in place, with a function that returns no spectrum
        result = _placed(changed, acquisition)
        signal.data, signal.axes_manager = result.data, result.axes_manager
        signal._assign_subclass()
    signal.events.data_changed.trigger(obj=signal)
