"""What becomes of HyperSpy's and exspy's methods that would take the gaps of a partial scan for data.

Most run on the measured spectra alone: those are gathered into a plain list, the method runs on that, and its
outcome is scattered back onto the grid. A call that cannot work so, such as a derivative across pixels, is
refused with the way out. `tests/unit/signals/test_inherited.py` lists every other public method, with the
reason why it needs nothing.
"""

import copy
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import dask.array as da
import hyperspy.api as hs
import numpy as np
from exspy.signals import EELSSpectrum
from hyperspy.io import dict2signal

from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.cubes import AnyArray
from .._io.signal_calibration import PARTIAL, index_axis
from .._utils.types import Array
from ._operations import deliver

#: They run on the measured spectra, and what they return or change is put back on the grid.
ON_MEASURED = (
    "add_poissonian_noise", "align1D", "estimate_elastic_scattering_intensity",
    "estimate_elastic_scattering_threshold", "estimate_peak_width", "estimate_shift1D",
    "estimate_thickness", "estimate_zero_loss_peak_centre", "filter_butterworth", "find_peaks1D_ohaver",
    "fourier_log_deconvolution", "fourier_ratio_deconvolution", "hanning_taper", "indexmax", "indexmin",
    "integrate1D", "integrate_simpson", "interpolate_in_between", "interpolate_on_axis",
    "kramers_kronig_analysis", "map", "power_law_extrapolation", "remove_baseline",
    "richardson_lucy_deconvolution", "shift1D", "smooth_lowess", "smooth_savitzky_golay", "smooth_tv",
    "spikes_diagnosis", "spikes_removal_tool", "valuemax", "valuemin",
)  # fmt: skip
#: They run on the measured spectra, and return something about all of them.
OF_MEASURED = ("get_histogram", "get_zero_loss_peak_mask", "print_summary_statistics")

#: Methods that change the signal although they return something.
_IN_PLACE = ("hanning_taper", "spikes_removal_tool")
#: Methods that return a bare array with a value for each pixel.
_GIVING_ARRAYS = ("estimate_shift1D", "find_peaks1D_ohaver")
#: Parameters that may be bare arrays with a value for each pixel.
_PIXEL_ARRAYS = ("mask", "navigation_mask", "shift_array", "threshold", "start", "end", "t")

Arguments = dict[str, Any]
#: Given the signal and a call's arguments, it returns advice if the call must be refused, and else None.
Objection = Callable[[Any, Arguments], str | None]

_RECONSTRUCT = "Use it on the reconstruction."


def _if_across_pixels(signal: Any, given: Arguments) -> str | None:
    if given["axis"] == "all" or signal.axes_manager[given["axis"]].navigate:
        return "Apply it along energy, or use it on the reconstruction."
    return None


def _if_missing(*names: str) -> Objection:
    """Object to a call that lacks one of these arguments, since it would open an interactive window."""
    advice = f"Give {' and '.join(f'`{name}`' for name in names)}, or use its window on the reconstruction."
    return lambda signal, given: advice if any(given[name] is None for name in names) else None


def _if_summing_loadings(signal: Any, given: Arguments) -> str | None:
    skips_nan = getattr(given["function"], "__name__", "").startswith("nan")
    return "Pass `function=np.nansum`." if given["target"] == "loadings" and not skips_nan else None


def _if_unmasked(signal: Any, given: Arguments) -> str | None:
    if given["navigation_mask"] is None:
        return "Exclude them with `navigation_mask`, or use it on the reconstruction."
    return None


def _if_separating_loadings(signal: Any, given: Arguments) -> str | None:
    uses_all_loadings = given["on_loadings"] and given["mask"] is None
    return _RECONSTRUCT if uses_all_loadings or given["reverse_component_criterion"] == "loadings" else None


def _if_not_floating(signal: Any, given: Arguments) -> str | None:
    holds_nan = "rgb" not in str(given["dtype"]) and np.dtype(given["dtype"]).kind in "fc"
    return None if holds_nan else "Only floating-point types hold them."


def _if_interactive(signal: Any, given: Arguments) -> str | None:
    return "Pass `interactive=False`." if given["interactive"] else None


REFUSALS: dict[str, Objection] = {
    "blind_source_separation": _if_separating_loadings,
    "change_dtype": _if_not_floating,
    "cluster_analysis": _if_unmasked,
    "derivative": _if_across_pixels,
    "diff": _if_across_pixels,
    "estimate_number_of_clusters": _if_unmasked,
    "filter_butterworth": _if_missing("cutoff_frequency_ratio"),
    "indexmax": _if_across_pixels,
    "indexmin": _if_across_pixels,
    "integrate1D": _if_across_pixels,
    "integrate_simpson": _if_across_pixels,
    "interpolate_on_axis": _if_across_pixels,
    "normalize_bss_components": _if_summing_loadings,
    "normalize_decomposition_components": _if_summing_loadings,
    "normalize_poissonian_noise": _if_unmasked,
    "remove_baseline": _if_missing("method"),
    "remove_spikes": lambda signal, given: "`fit` and `reconstruct` leave X-ray spikes out by themselves.",
    "smooth_lowess": _if_missing("smoothing_parameter", "number_of_iterations"),
    "smooth_savitzky_golay": _if_missing("polynomial_order", "window_length"),
    "smooth_tv": _if_missing("smoothing_parameter"),
    "spikes_removal_tool": _if_interactive,
    "vacuum_mask": lambda signal, given: _RECONSTRUCT,
    "valuemax": _if_across_pixels,
    "valuemin": _if_across_pixels,
}


def refusal(name: str, advice: str) -> ValueError:
    return ValueError(
        f"`{name}` would take the gaps of this partial scan for data, so nothing was changed. {advice}"
    )


def guard_inherited_methods(signal_class: Any) -> Any:
    """Give a class its version of each method in the tables above. This is a class decorator."""
    for name in {*ON_MEASURED, *OF_MEASURED, *REFUSALS}:
        if hasattr(EELSSpectrum, name):
            setattr(signal_class, name, _guard_method(signal_class, name))
    return signal_class


def _guard_method(signal_class: Any, name: str) -> Callable[..., Any]:
    @wraps(getattr(EELSSpectrum, name))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        inherited = getattr(super(signal_class, self), name)
        if not self._has_gaps():
            return inherited(*args, **kwargs)
        call = inspect.signature(inherited).bind(*args, **kwargs)
        call.apply_defaults()
        advice = REFUSALS[name](self, call.arguments) if name in REFUSALS else None
        if advice:
            raise refusal(name, advice)
        if name in OF_MEASURED:
            return getattr(gather(Acquisition.of(self, self._measured_pixels())), name)(*args, **kwargs)
        if name in ON_MEASURED:
            return run_on_measured(self, name, args, kwargs)
        return inherited(*args, **kwargs)

    return method


def run_on_measured(signal: Any, name: str, args: tuple[Any, ...], kwargs: Arguments) -> Any:
    """Run a method on the measured spectra, and put its outcome on the grid. A failure changes nothing."""
    mask = signal._measured_pixels()
    if not mask.any():
        raise ValueError("Every pixel is a gap, so there is no spectrum to work on.")
    order = signal._checked_sampling()[1] if sampling.is_usable(signal) else None
    acquisition = Acquisition.of(signal, mask, order)
    listed = gather(acquisition)
    method = getattr(listed, name)

    call = inspect.signature(method).bind(*args, **kwargs)
    out = call.arguments.pop("out", None)
    also_aligned = list(call.arguments.get("also_align") or [])
    for other in also_aligned:
        _require_same_pixels(other, mask)
    _gather_arguments(call, signal, mask)

    outcome = method(*call.args, **call.kwargs)
    if outcome is None or name in _IN_PLACE:
        changed_lists = [listed, *(call.arguments.get("also_align") or [])]
        for whole, changed in zip([signal, *also_aligned], changed_lists, strict=True):
            _write_back(whole, changed, acquisition)
        return outcome
    if name in _GIVING_ARRAYS:
        return _scatter_rows(np.asarray(outcome), mask)
    return deliver(_scatter_outcome(outcome, acquisition), out)


# From the grid to the list


def gather(acquisition: Acquisition) -> Any:
    """Return the measured spectra as a signal without gaps: a plain list, in raster order."""
    spectra = acquisition.listed()
    list_axis = index_axis("measured pixel", len(spectra))
    return acquisition.signal(spectra, [list_axis], [acquisition.energy or {}], acquisition.full_type)


def _gather_arguments(call: inspect.BoundArguments, signal: Any, mask: Array) -> None:
    """Change a call's arguments in place, so that they speak of the list and not of the grid."""
    given = call.arguments
    for name, value in given.items():
        if call.signature.parameters[name].kind == inspect.Parameter.VAR_KEYWORD:
            given[name] = {key: _gather_argument(item, "", mask) for key, item in value.items()}
        else:
            given[name] = _gather_argument(value, name, mask)
    if "axis" in given:
        given["axis"] = -1  # any other than the energy has been refused
    if "reference_indices" in call.signature.parameters:
        given["reference_indices"] = (_find_reference_row(signal, mask, given.get("reference_indices")),)


def _gather_argument(value: Any, name: str, mask: Array) -> Any:
    """Cut an argument that has something for each pixel down to the measured ones. Others are unchanged."""
    if name == "also_align":
        return value and [gather(Acquisition.of(other, mask)) for other in value]
    if not isinstance(value, hs.signals.BaseSignal):
        is_map = name in _PIXEL_ARRAYS and np.shape(value) == mask.shape
        return cubes.computed(value)[mask] if is_map else value
    is_image_of_field = not value.axes_manager.navigation_dimension and value.data.shape == mask.shape
    if name in _PIXEL_ARRAYS and is_image_of_field:
        value = value.T
    if sampling.navigation_shape(value) != mask.shape:
        return value
    signal_dimension = value.axes_manager.signal_dimension
    if signal_dimension == 1 and value.data.dtype.kind != "O":
        if hasattr(value, "_measured_pixels") and (mask & ~value._measured_pixels()).any():
            raise ValueError(
                "The other signal has gaps where this one was measured. Give both the same mask."
            )
        return gather(Acquisition.of(value, mask))
    rows = cubes.computed(value.data)[mask]
    if value.ragged:
        return hs.signals.BaseSignal(rows, ragged=True)
    return hs.signals.BaseSignal(rows).transpose(signal_axes=signal_dimension)


def _require_same_pixels(other: Any, mask: Array) -> None:
    sampling.require_shape(sampling.navigation_shape(other), mask.shape, "A signal in `also_align`")
    if hasattr(other, "_measured_pixels"):
        has_spectrum = other._measured_pixels()
    else:
        has_spectrum = ~cubes.survey(sampling.cube_of(other)).blank
    if (has_spectrum & ~mask).any():
        raise ValueError(
            "A signal in `also_align` has spectra in the gaps of this one, with nothing to align them by. "
            "Give it the same mask, with `PartialEELSSpectrum.from_signal(other, mask=s.sampling_mask)`."
        )


def _find_reference_row(signal: Any, mask: Array, indices: Any) -> int:
    """Return the place in the list of the pixel (x, y). By default it is the current one, or the first."""
    pixel = tuple(np.atleast_1d(signal.axes_manager.indices if indices is None else indices)[::-1])
    if mask[pixel]:
        return int(np.cumsum(mask).reshape(mask.shape)[pixel]) - 1
    if indices is not None:
        raise ValueError(f"`reference_indices` is {indices!r}, which is a gap. Choose a measured pixel.")
    return 0


# From the list back to the grid


def _scatter_rows(data: AnyArray, mask: Array) -> AnyArray:
    """Put rows of any shape on the grid. The gaps get NaN, or None if the rows are objects."""
    if data.ndim == 2 and data.dtype.kind in "biuf":  # spectra, which may be too large for the memory
        placing = cubes.placing(np.flatnonzero(mask), mask.size)
        return cubes.mix(data, np.ones(len(data), bool), placing, mask.shape, lazy=cubes.is_lazy(data))
    rows = cubes.computed(data)
    dtype = np.result_type(rows.dtype, np.float32)
    result = np.full((*mask.shape, *rows.shape[1:]), None if dtype.kind == "O" else np.nan, dtype)
    result[mask] = rows
    return da.from_array(result, (1, *result.shape[1:]), name=False) if cubes.is_lazy(data) else result


def _scatter_outcome(outcome: Any, acquisition: Acquisition) -> Any:
    """Put each signal in an outcome that has a row for each measured pixel on the grid."""
    if isinstance(outcome, tuple | list):
        return type(outcome)(_scatter_outcome(item, acquisition) for item in outcome)
    if isinstance(outcome, dict):
        return {key: _scatter_outcome(item, acquisition) for key, item in outcome.items()}
    if not isinstance(outcome, hs.signals.BaseSignal) or outcome.data.shape[:1] != (acquisition.mask.sum(),):
        return outcome

    content = outcome._to_dictionary()
    list_axis, *other_axes = content["axes"]
    grid_axes = [axis | {"navigate": list_axis["navigate"]} for axis in acquisition.axes]
    content = copy.deepcopy(content | {"data": None, "axes": grid_axes + other_axes})
    content["data"] = _scatter_rows(outcome.data, acquisition.mask)
    description = content["metadata"]["Signal"]
    is_eels = len(other_axes) == 1 and description["signal_type"] == "EELS" and outcome.data.dtype.kind != "c"
    if is_eels:
        description["signal_type"] = PARTIAL
    result = dict2signal(content, lazy=outcome._lazy)
    if is_eels:
        sampling.write(result, acquisition.mask, acquisition.order, timed=acquisition.timed)
        visits = acquisition.source.metadata.get_item("Sampling.Visits")
        if visits is not None:  # they are stale now, and are kept so that a fit can say so
            result.metadata.Sampling.Visits = visits.as_dictionary()
    return result


def _write_back(signal: Any, changed: Any, acquisition: Acquisition) -> None:
    """Give a signal the data and the energy axis of its list, which a method has changed in place."""
    if changed.axes_manager.signal_dimension == 1 and not changed.ragged:
        axis = signal.axes_manager.signal_axes[0]
        new_axis = changed.axes_manager.signal_axes[0]
        signal.data = np.moveaxis(_scatter_rows(changed.data, acquisition.mask), -1, axis.index_in_array)
        if type(axis) is type(new_axis):
            axis.update_from(new_axis)
        else:
            signal.axes_manager.set_axis(new_axis.copy(), axis.index_in_array)
        signal.get_dimensions_from_data()
    else:  # `map` in place, with a function that returns no spectrum
        result = _scatter_outcome(changed, acquisition)
        signal.data = result.data
        signal.axes_manager = result.axes_manager
        signal._assign_subclass()
    signal.events.data_changed.trigger(obj=signal)
