"""What a reader of a fit's maps should know."""

import numpy as np

from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, warn
from .state import Contents

UNCHECKED = (
    "This fit was saved without its residuals, so it cannot check its numbers against the measured spectra, "
    "and small differences may be missing from them. Fit the data again."
)
_ONE_PICTURE = (
    "The spectra change their shape in only one way that the components hold. So maps of a peak, a ratio and "
    "an atomic per cent are all one picture, and do not confirm each other. `region` measures each by itself."
)
_IN_THE_SPAN = 0.05  # of the mean spectrum, that components may leave of it if one of them is its brightness


def lacks_residuals(contents: Contents) -> bool:
    """A baseline needs none, since it keeps the measured spectra."""
    has_model = "noise_std" in contents.record and contents.template.energy is not None
    return has_model and contents.residuals is None


def one_picture(contents: Contents) -> str:
    noise = contents.record.get("noise_std")
    if noise is None or contents.template.energy is None or not 0 < contents.record["n_components"] <= 2:
        return ""
    scale = np.maximum(noise, 1e-3 * noise.max() or 1)
    mean, components = contents.cube.mean_spectrum / scale, contents.stored.spectra[1:] / scale
    left = mean - np.linalg.lstsq(components.T, mean)[0] @ components
    has_brightness = np.linalg.norm(left) < _IN_THE_SPAN * np.linalg.norm(mean)
    return _ONE_PICTURE if contents.record["n_components"] - has_brightness <= 1 else ""


def notes_on(contents: Contents) -> list[str]:
    return [text for text in (one_picture(contents), UNCHECKED if lacks_residuals(contents) else "") if text]


def caution(contents: Contents) -> dict[str, str | None]:
    """For `metadata.Map`."""
    return {"caution": "\n".join(notes_on(contents)) or None}


def warn_if_unchecked(contents: Contents, region: Array) -> None:
    if lacks_residuals(contents):
        warn(UNCHECKED, ReconstructionWarning)
    elif not region @ measured_pixels(contents):
        warn(
            "This region holds no measured pixel, so its numbers cannot be checked against measured spectra. "
            "They are interpolated. Enlarge the region.",
            ReconstructionWarning,
        )


def measured_pixels(contents: Contents) -> Array:
    """Flat. After drift, they are where the beam was on the sample."""
    return (contents.mask if contents.residuals is None else contents.residuals.measured).ravel()


def energy_doubt(contents: Contents) -> str:
    if contents.record.get("energy_checked") or "energy_shift" in contents.traces:
        return ""
    return Caution(
        "A drift of the energy axis looks the same as a chemical shift, and could not be corrected in this "
        "fit. That takes a zero-loss peak fitted with it, or visits in a known, random order.",
        "It also takes GP, or `correct=True`.",
        "correct",
    )
