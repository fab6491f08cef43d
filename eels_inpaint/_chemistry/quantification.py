"""Amounts of elements by weighted linear least squares, as weights on the channels.

    spectrum = power laws + Σ amount × cross-section, and anything at all just after each onset

The fit is linear, so it acts on the component spectra, and its errors follow in closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from .._support.types import Array

_BACKGROUND_TERMS = 3  # a power law, and the first two changes of it with its exponent
_KNOT_SPACING = 0.5  # eV, of the fine structure under plural scattering
_NEW_EDGE_EXPONENT = 3.0
# A step that the model lacks is told if it is this many deviations high, and this share of the spectrum.
_MISFIT_DEVIATIONS, _MISFIT_SHARE = 7.0, 0.03


@dataclass(frozen=True)
class EdgeModel:
    energies: Array  # evenly spaced, in eV
    cross_sections: Array  # (elements, channels)
    fitted: Array  # (channels,) the range of the fit
    structured: Array  # (channels,) where fine structure is left free
    deviation: Array  # (channels,) of the noise, up to a factor
    exponent: float

    def design(self, spread: Array | None) -> tuple[Array, Array]:
        """The columns, of which the elements' come first; and each channel's weight.

        `spread` is the low-loss spectrum on this axis's steps, centred on no loss.
        """
        logs = np.log(np.where(self.fitted, self.energies / self.energies[self.fitted].mean(), 1))
        background = np.exp(-self.exponent * logs) * logs ** np.arange(_BACKGROUND_TERMS)[:, None]
        if spread is None:
            return np.vstack([self.cross_sections, background]).T, (
                self.fitted & ~self.structured
            ) / self.deviation
        # Each plasmon repeats the fine structure further up, so it must be fitted rather than left out.
        step = max(int(_KNOT_SPACING / (self.energies[1] - self.energies[0])), 1)
        knots = np.flatnonzero(self.structured)[::step]
        hats = np.maximum(1 - np.abs(np.arange(len(self.energies)) - knots[:, None]) / step, 0)
        scattered = signal.fftconvolve(
            np.vstack([self.cross_sections, hats]), spread[None], mode="same", axes=1
        )
        count = len(self.cross_sections)
        return np.vstack([scattered[:count], background, scattered[count:]]).T, self.fitted / self.deviation

    def weights(self, spread: Array | None) -> Array:
        """(elements, channels) that turn a spectrum into amounts."""
        design, weight = self.design(spread)
        count = len(self.cross_sections)
        own = _outside(design[:, :count] * weight[:, None], design[:, count:] * weight[:, None])
        sizes = np.linalg.norm(design[:, :count] * weight[:, None], axis=0) + 1e-300
        if np.linalg.svd(own / sizes, compute_uv=False).min() < 1e-6:
            raise ValueError(
                "These edges cannot be told apart, or from the background, in this energy range. Leave an "
                "element out, widen the range, or narrow `fine_structure_width`."
            )
        return np.linalg.pinv(own / sizes) / sizes[:, None] * weight

    def misfit(self, spectra: Array, errors: Array, spread: Array | None) -> float | None:
        """The energy at which a further edge is most wanted, if one is clearly wanted.

        `spectra` are the mean and the components, each at its usual amplitude. `errors` are their
        noise over `deviation`.
        """
        design, weight = self.design(spread)
        onsets = np.flatnonzero(self.fitted & ~self.structured)[
            3 : -3 : max(1, int(np.sum(weight > 0)) // 400)
        ]
        after = np.arange(len(weight))[:, None] >= onsets
        steps = (
            after
            * (np.maximum(self.energies, 1e-9)[:, None] / self.energies[onsets]).clip(1)
            ** -_NEW_EDGE_EXPONENT
        )
        steps = _outside(steps * weight[:, None], design * weight[:, None])
        lengths = np.linalg.norm(steps, axis=0) + 1e-300
        pulls = (spectra * weight) @ steps / lengths
        level = ndimage.uniform_filter1d(np.abs(spectra[0]), 9)[onsets]
        clear = (np.abs(pulls) > _MISFIT_DEVIATIONS * errors[:, None]) & (
            np.abs(pulls) / lengths > _MISFIT_SHARE * level
        )
        # An edge that was left out is a rise in the mean, with a dip before it that the fit makes up.
        evidence = np.sum(pulls**2, axis=0) * np.where(pulls[0] > 0, 1, 0.25)
        best = int(evidence.argmax()) if len(onsets) else 0
        return float(self.energies[onsets[best]]) if clear[:, best : best + 1].any() else None


def _outside(columns: Array, others: Array) -> Array:
    directions, sizes, _ = np.linalg.svd(
        others / (np.linalg.norm(others, axis=0) + 1e-300), full_matrices=False
    )
    directions = directions[:, sizes > 1e-9 * sizes.max()]
    return columns - directions @ (directions.T @ columns)


def resampled_spread(losses: Array, spectrum: Array, step: float, channels: int) -> Array:
    """A low-loss spectrum on steps of `step` eV about no loss, with its sum kept."""
    width = losses[1] - losses[0]
    running = np.interp(
        (np.arange(-channels, channels + 2) - 0.5) * step,
        np.r_[losses - width / 2, losses[-1] + width / 2],
        np.r_[0, np.cumsum(spectrum)],
    )
    return np.diff(running)
