"""A region's shares of the references, and how they change with choices that are equally reasonable."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..plural_scattering import Spectrum
from ..propagation import Parts
from ..regions import distinct_regions
from .references import INDEPENDENT, Alignment, ReferenceModel, non_negative
from .shares import FittedRange, ReferenceFit, aligned

_OF_SCALE = 0.1  # the relative error of a reference's scale: its area does not follow its atoms exactly
_SHORTER, _LONGER = 2 / 3, 5 / 4  # of the window
_PRESENT = 3.0  # deviations


class _Choice(NamedTuple):
    model: ReferenceModel
    windows: FittedRange
    alignment: Alignment
    measure: Callable[[Array, int], Array] | None  # by which the references are scaled alike


class RegionShares:
    def __init__(self, found: ReferenceFit) -> None:
        self._found, self._cube = found, found.windows.cube
        measure = np.sum if found.choices.normalise else None
        self._made = _Choice(found.model, found.windows, found.alignment, measure)

    @single_threaded_blas()
    def of(self, region: Array) -> Parts:
        spectrum = self._found.plural.spectrum(self._cube.corrected_mean(region), region)
        coefficients, weights, by_misfit = _fitted(self._made, spectrum)
        covariance, count, total = self._cube.covariance(region, weights), len(weights), coefficients.sum()
        is_blank = not region @ np.isfinite(self._found.totals)
        if is_blank or not total > _PRESENT * np.sqrt(np.nan_to_num(covariance.sum())):
            return Parts.of_nothing(count)
        shares = coefficients / total
        slopes = np.eye(count) - shares[:, None]
        changes = {"scale": _OF_SCALE * slopes * shares, "misfit": slopes @ by_misfit / total}
        for cause, choices in self._alternatives.items():
            others = np.array([_fitted(choice, spectrum)[0] for choice in choices])
            others /= others.sum(axis=1, keepdims=True).clip(1e-200)
            changes[cause] = (others - shares).T / np.sqrt(len(choices))
        return Parts(shares, slopes @ covariance @ slopes.T / total**2, changes, total)

    @cached_property
    def _alternatives(self) -> dict[str, list[_Choice]]:
        made, windows, (shift, broadening) = self._made, self._found.windows, self._found.alignment
        regions = distinct_regions(self._cube, windows.inside > 0)

        def realigned(other: FittedRange) -> _Choice:
            model = replace(made.model, trust=other.trust)
            alignment = aligned(
                model, other, self._found.plural, regions, self._found.choices, made.alignment
            )[0]
            return _Choice(model, other, alignment, made.measure)

        error = self._found.shift_std
        alternatives = {
            "window": [realigned(replace(windows, inside=inside)) for inside in self._other_windows()],
            "background": [
                realigned(replace(windows, background=half)) for half in _halves(windows.background)
            ],
            "shift": [
                made._replace(alignment=Alignment(shift + step, broadening)) for step in (-error, error)
            ],
            "normalisation": [made._replace(measure=np.max if made.measure else np.sum)],
        }
        return {cause: choices for cause, choices in alternatives.items() if choices}

    def _other_windows(self) -> list[Array]:
        """It starts at the edge, but could end sooner, or later as far as the references go."""
        found, channels = self._found, np.arange(len(self._cube.energies))
        start, length = int(found.windows.inside.argmax()), found.windows.inside.sum()
        ends = [
            reference.energies[-1] + found.alignment.shift * (not reference.is_own)
            for reference in found.model.references
        ]
        allowed = (self._cube.energies <= min(ends)) | (found.windows.inside > 0)
        allowed &= (channels >= start) & ~found.windows.background.any(axis=0)
        windows = [1.0 * (allowed & (channels < start + share * length)) for share in (_SHORTER, _LONGER)]
        return [window for window in windows if length != window.sum() >= len(found.names) + 4]


def _halves(background: Array) -> list[Array]:
    if not len(background) or background.sum(axis=1).min() < 6:
        return []
    first = np.cumsum(background, axis=1) <= background.sum(axis=1, keepdims=True) / 2
    return [background * first, background * ~first]


def _fitted(choice: _Choice, spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """The coefficients; the weights that give them if none is held at 0; their changes by the misfit."""
    model, windows, alignment, measure = choice
    shapes, backgrounds = model.shapes(alignment, spectrum.scattering), windows.backgrounds(spectrum.counts)
    weights = model.weights(shapes, backgrounds)[: len(shapes)]
    apart, target = np.split(model.apart(np.vstack([shapes, spectrum.counts]), backgrounds), [-1])
    coefficients = non_negative((weights @ spectrum.counts)[None], apart @ apart.T)[0]
    # As much as the references leave unexplained, they may have explained wrongly. Noise has no such pattern.
    left = target[0] - coefficients @ apart
    by_misfit = np.linalg.pinv(apart).T * np.sqrt(max(left[:-2] @ left[2:], 0) / INDEPENDENT)
    sizes = (
        np.ones(len(shapes))
        if measure is None
        else measure(model.shapes(alignment, None) * windows.inside, 1)
    )
    return coefficients * sizes, weights * sizes[:, None], by_misfit * sizes[:, None]
