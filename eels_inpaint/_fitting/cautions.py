"""What a reader of a fit's maps should know."""

import numpy as np

from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, warn
from .state import FitState

UNCHECKED = (
    "This fit was saved without its residuals, so it cannot check its numbers against the measured spectra, "
    "and small differences may be missing from them. Fit the data again."
)
_ONE_PICTURE = (
    "The spectra change their shape in only one way that the components hold. So maps of a peak, a ratio and "
    "an atomic per cent are all one picture, and do not confirm each other. `region` measures each by itself."
)
_IN_THE_SPAN = 0.05  # of the mean spectrum, that components may leave of it if one of them is its brightness


def lacks_residuals(fit_state: FitState) -> bool:
    """A baseline needs none, since it keeps the measured spectra."""
    has_model = "noise_std" in fit_state.record and fit_state.template.energy is not None
    return has_model and fit_state.residuals is None


def one_picture(fit_state: FitState) -> str:
    noise = fit_state.record.get("noise_std")
    if noise is None or fit_state.template.energy is None or not 0 < fit_state.record["n_components"] <= 2:
        return ""
    scale = np.maximum(noise, 1e-3 * noise.max() or 1)
    mean, components = fit_state.cube.mean_spectrum / scale, fit_state.stored.spectra[1:] / scale
    left = mean - np.linalg.lstsq(components.T, mean)[0] @ components
    has_brightness = np.linalg.norm(left) < _IN_THE_SPAN * np.linalg.norm(mean)
    return _ONE_PICTURE if fit_state.record["n_components"] - has_brightness <= 1 else ""


def notes_on(fit_state: FitState) -> list[str]:
    return [
        text for text in (one_picture(fit_state), UNCHECKED if lacks_residuals(fit_state) else "") if text
    ]


def caution(fit_state: FitState) -> dict[str, str | None]:
    """For `metadata.Map`."""
    return {"caution": "\n".join(notes_on(fit_state)) or None}


def warn_if_unchecked(fit_state: FitState, region: Array) -> None:
    if lacks_residuals(fit_state):
        warn(UNCHECKED, ReconstructionWarning)
    elif not region @ measured_pixels(fit_state):
        warn(
            "This region holds no measured pixel, so its numbers cannot be checked against measured spectra. "
            "They are interpolated. Enlarge the region.",
            ReconstructionWarning,
        )


def measured_pixels(fit_state: FitState) -> Array:
    """Flat. After drift, they are where the beam was on the sample."""
    return (fit_state.mask if fit_state.residuals is None else fit_state.residuals.measured).ravel()


def energy_doubt(fit_state: FitState) -> str:
    if fit_state.record.get("energy_checked") or "energy_shift" in fit_state.traces:
        return ""
    return Caution(
        "A drift of the energy axis looks the same as a chemical shift, and could not be corrected in this "
        "fit. That takes a zero-loss peak fitted with it, or visits in a known, random order.",
        "It also takes GP, or `correct=True`.",
        "correct",
    )
