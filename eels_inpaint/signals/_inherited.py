"""What becomes of the inherited methods that would take the gaps for data.

`tests/unit/signals/test_inherited.py` lists every other public method, with the reason why it needs nothing.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from exspy.signals import EELSSpectrum

from .._io.acquisition import Acquisition
from ._gathering import gathered, on_measured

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

Arguments = dict[str, Any]

_RECONSTRUCT = "Use it on the reconstruction."
_ALONG_ENERGY = "Apply it along energy, or use it on the reconstruction."
_EXCLUDE_GAPS = "Exclude them with `{}`, or use it on the reconstruction."


def _across_pixels(signal: Any, given: Arguments) -> str | None:
    axis = given["axis"]
    return _ALONG_ENERGY if axis == "all" or signal.axes_manager[axis].navigate else None


def _interactive_without(*names: str) -> Callable[[Any, Arguments], str | None]:
    advice = f"Give {' and '.join(f'`{name}`' for name in names)}, or use its window on the reconstruction."
    return lambda signal, given: advice if any(given[name] is None for name in names) else None


def _on_loadings(signal: Any, given: Arguments) -> str | None:
    blind = given["target"] == "loadings" and not getattr(given["function"], "__name__", "").startswith("nan")
    return "Pass `function=np.nansum`." if blind else None


def _unmasked(signal: Any, given: Arguments) -> str | None:
    return _EXCLUDE_GAPS.format("navigation_mask") if given["navigation_mask"] is None else None


#: For each method, what gives the advice if the call must be refused.
REFUSALS: dict[str, Callable[[Any, Arguments], str | None]] = {
    **dict.fromkeys(
        (
            "derivative",
            "diff",
            "indexmax",
            "indexmin",
            "integrate1D",
            "integrate_simpson",
            "interpolate_on_axis",
            "valuemax",
            "valuemin",
        ),
        _across_pixels,
    ),
    **dict.fromkeys(
        ("cluster_analysis", "estimate_number_of_clusters", "normalize_poissonian_noise"), _unmasked
    ),
    **dict.fromkeys(("normalize_bss_components", "normalize_decomposition_components"), _on_loadings),
    "blind_source_separation": lambda signal, given: (
        _RECONSTRUCT
        if (given["on_loadings"] and given["mask"] is None)
        or given["reverse_component_criterion"] == "loadings"
        else None
    ),
    "change_dtype": lambda signal, given: (
        None
        if "rgb" not in str(given["dtype"]) and np.dtype(given["dtype"]).kind in "fc"
        else "Only floating-point types hold them."
    ),
    "filter_butterworth": _interactive_without("cutoff_frequency_ratio"),
    "remove_baseline": _interactive_without("method"),
    "remove_spikes": lambda signal, given: "`fit` and `reconstruct` leave X-ray spikes out by themselves.",
    "smooth_lowess": _interactive_without("smoothing_parameter", "number_of_iterations"),
    "smooth_savitzky_golay": _interactive_without("polynomial_order", "window_length"),
    "smooth_tv": _interactive_without("smoothing_parameter"),
    "spikes_removal_tool": lambda signal, given: (
        "Pass `interactive=False`." if given["interactive"] else None
    ),
    "vacuum_mask": lambda signal, given: _RECONSTRUCT,
}


def refusal(name: str, advice: str) -> ValueError:
    return ValueError(
        f"`{name}` would take the gaps of this partial scan for data, so nothing was changed. {advice}"
    )


def guarding(kind: Any) -> Any:
    """Give a class its version of each of these methods."""
    for name in {*ON_MEASURED, *OF_MEASURED, *REFUSALS}:
        if hasattr(EELSSpectrum, name):
            setattr(kind, name, _guarded(kind, name))
    return kind


def _guarded(kind: Any, name: str) -> Callable[..., Any]:
    @wraps(getattr(EELSSpectrum, name))
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        inherited = getattr(super(kind, self), name)
        if not self._has_gaps():
            return inherited(*args, **kwargs)
        call = inspect.signature(inherited).bind(*args, **kwargs)
        call.apply_defaults()
        if name in REFUSALS and (advice := REFUSALS[name](self, call.arguments)):
            raise refusal(name, advice)
        if name in OF_MEASURED:
            return getattr(gathered(Acquisition.of(self, self._measured_pixels())), name)(*args, **kwargs)
        return on_measured(self, name, args, kwargs) if name in ON_MEASURED else inherited(*args, **kwargs)

    return method
