"""The limits of a fit that a reader of its maps should be told of."""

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
#: If the components make up all but this fraction of the mean spectrum, one of them is mere brightness.
_MOST_OUTSIDE_COMPONENTS = 0.05


def notes_on(fit_state: FitState) -> list[str]:
    """The notes that the fit and its maps print."""
    notes = [_ONE_PICTURE] if _has_one_change_of_shape(fit_state) else []
    return [*notes, UNCHECKED] if lacks_residuals(fit_state) else notes


def lacks_residuals(fit_state: FitState) -> bool:
    """Whether the fit comes from a file too old to hold residuals. Baselines and images need none."""
    has_model = "noise_std" in fit_state.record and fit_state.template.energy is not None
    return has_model and fit_state.residuals is None and not fit_state.has_few_spectra


def measured_pixels(fit_state: FitState) -> Array:
    """(pixels,) True where the beam was on the sample, which after drift is not where it was sent."""
    return (fit_state.mask if fit_state.residuals is None else fit_state.residuals.measured).ravel()


def warn_if_unchecked(fit_state: FitState, region: Array) -> None:
    """Warn if the numbers of a region with these (pixels,) weights cannot rest on measured spectra."""
    if lacks_residuals(fit_state):
        warn(UNCHECKED, ReconstructionWarning)
    elif not region @ measured_pixels(fit_state):
        warn(
            "This region holds no measured pixel, so its numbers cannot be checked against measured spectra. "
            "They are interpolated. Enlarge the region.",
            ReconstructionWarning,
        )


def energy_doubt(fit_state: FitState) -> str:
    """The warning that a drift of the energy axis may remain. It is empty if none can."""
    was_checked = fit_state.record.get("energy_checked") or "energy_shift" in fit_state.traces
    if was_checked or fit_state.has_few_spectra:
        return ""
    was_correcting = "energy_checked" in fit_state.record
    return Caution(
        "A drift of the energy axis looks the same as a chemical shift, and could not be corrected in this "
        "fit. That takes a zero-loss peak fitted with it, or measurements in a known, random order.",
        "" if was_correcting else "It also takes `correct=True`.",
        "correct",
    )


def _has_one_change_of_shape(fit_state: FitState) -> bool:
    """Whether at most one of the components does more than change the brightness."""
    noise = fit_state.record.get("noise_std")
    count = fit_state.record["n_components"]
    if noise is None or fit_state.template.energy is None or not 0 < count <= 2:
        return False
    if count == 1:
        return True
    scale = np.maximum(noise, 1e-3 * noise.max() or 1)
    mean = fit_state.cube.mean_spectrum / scale
    components = fit_state.stored.spectra[1:] / scale
    residual = mean - np.linalg.lstsq(components.T, mean)[0] @ components
    return bool(np.linalg.norm(residual) < _MOST_OUTSIDE_COMPONENTS * np.linalg.norm(mean))
