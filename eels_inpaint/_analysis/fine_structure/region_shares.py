"""A region's shares of the references, with their statistical and systematic errors.

The region's mean spectrum is fitted as one spectrum. The statistical error follows from the covariance of its
channels. The systematic error is a sum in quadrature over these causes:

- scale: the area of a reference does not follow its number of atoms exactly;
- misfit: as much as the references leave unexplained, they may have explained wrongly;
- window, background, shift and normalisation: the fit is repeated with choices that are equally reasonable,
  and the root mean square of the change in the shares is taken;
- rival shifts: where another shift fits about as well, the change that it makes counts by its probability.
"""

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
from .references import MISFIT_DEGREES_OF_FREEDOM, Alignment, ReferenceModel, non_negative, structured_misfit
from .shares import FittedRange, ReferenceFit, alignment_search

#: The relative standard deviation that is assumed for the scale of each reference.
_SCALE_STD = 0.1
#: The other lengths of the window that are tried, as multiples of the user's.
_WINDOW_LENGTHS = (2 / 3, 5 / 4)
#: A region has the edge if the sum of its coefficients is this many standard deviations above zero.
_LEAST_SIGNIFICANCE = 3.0
#: A background window is halved only if each half then has the three channels that a power law needs.
_LEAST_CHANNELS_TO_HALVE = 6
#: A window needs this many channels beyond one for each reference: three for the background and the step,
#: and one to spare.
SPARE_CHANNELS = 4


class _Solution(NamedTuple):
    coefficients: Array  #: (references,)
    weights: Array  #: (references, channels) that give the coefficients if none is held at zero
    misfit_changes: Array  #: (references, fitted channels) independent changes of one standard deviation


class _Recipe(NamedTuple):
    """One set of choices by which a spectrum is fitted."""

    model: ReferenceModel
    fitted_range: FittedRange
    alignment: Alignment
    #: Gives the size of each reference along an axis, if they are to be scaled alike: `np.sum` or `np.max`.
    size_of: Callable[[Array, int], Array] | None

    def solve(self, spectrum: Spectrum) -> _Solution:
        model = self.model
        shapes = model.shapes(self.alignment, spectrum.scattering)
        terms = self.fitted_range.background_terms(spectrum.counts)
        weights = model.least_squares_weights(shapes, terms)[: len(shapes)]
        projected = model.project_out_background(shapes, terms)
        coefficients = non_negative((weights @ spectrum.counts)[None], projected @ projected.T)[0]
        residual = model.project_out_background(spectrum.counts[None], terms)[0] - coefficients @ projected
        misfit_std = np.sqrt(structured_misfit(residual) / MISFIT_DEGREES_OF_FREEDOM)
        misfit_changes = np.linalg.pinv(projected).T * misfit_std
        if self.size_of is None:
            return _Solution(coefficients, weights, misfit_changes)
        sizes = self.size_of(model.shapes(self.alignment, None) * self.fitted_range.window, 1)
        return _Solution(coefficients * sizes, weights * sizes[:, None], misfit_changes * sizes[:, None])

    def shares(self, spectrum: Spectrum) -> Array:
        coefficients = self.solve(spectrum).coefficients
        return coefficients / max(coefficients.sum(), 1e-200)


class RegionShares:
    """Gives the shares of any region of one `ReferenceFit`. It aligns the other recipes only once."""

    def __init__(self, found: ReferenceFit) -> None:
        self._found = found
        self._cube = found.fitted_range.cube
        size_of = np.sum if found.choices.normalise else None
        self._recipe = _Recipe(found.model, found.fitted_range, found.alignment.best, size_of)

    @single_threaded_blas()
    def of(self, region: Array) -> Parts:
        """The shares of a region with these (pixels,) weights. They are NaN if it has none of the edges."""
        spectrum = self._found.plural.spectrum(self._cube.corrected_mean(region), region)
        solution = self._recipe.solve(spectrum)
        count = len(solution.coefficients)
        total = solution.coefficients.sum()
        covariance = self._cube.covariance(region, solution.weights)
        is_blank = not region @ np.isfinite(self._found.totals)
        if is_blank or not total > _LEAST_SIGNIFICANCE * np.sqrt(np.nan_to_num(covariance.sum())):
            return Parts.of_nothing(count)

        shares = solution.coefficients / total
        jacobian = (np.eye(count) - shares[:, None]) / total
        changes = {
            "scale": _SCALE_STD * jacobian * solution.coefficients,
            "misfit": jacobian @ solution.misfit_changes,
        }
        for cause, recipes in self._other_recipes.items():
            other_shares = np.array([recipe.shares(spectrum) for recipe in recipes])
            changes[cause] = (other_shares - shares).T / np.sqrt(len(recipes))
        for number, (alignment, probability) in enumerate(self._found.alignment.rivals, 1):
            change = self._recipe._replace(alignment=alignment).shares(spectrum) - shares
            changes[f"rival shift {number}"] = np.sqrt(probability) * change[:, None]
        return Parts(shares, jacobian @ covariance @ jacobian.T, changes, total)

    @cached_property
    def _other_recipes(self) -> dict[str, list[_Recipe]]:
        """The recipes that are as reasonable as the user's, by the choice in which they differ."""
        found = self._found
        recipe = self._recipe
        regions = distinct_regions(self._cube, found.fitted_range.window > 0)

        def with_range(**changes: Array) -> _Recipe:
            fitted_range = replace(found.fitted_range, **changes)  # type: ignore[arg-type]
            model = replace(found.model, inverse_noise=fitted_range.inverse_noise)
            search = alignment_search(model, fitted_range, found.plural, regions, found.choices)
            return _Recipe(model, fitted_range, search.refine(recipe.alignment), recipe.size_of)

        def with_shift(change: float) -> _Recipe:
            return recipe._replace(alignment=recipe.alignment._replace(shift=recipe.alignment.shift + change))

        halves = _halve_windows(found.fitted_range.background_windows)
        recipes = {
            "window": [with_range(window=window) for window in self._other_windows()],
            "background": [with_range(background_windows=half) for half in halves],
            "shift": [with_shift(sign * found.alignment.shift_std) for sign in (-1, 1)],
            "normalisation": [recipe._replace(size_of=np.sum if recipe.size_of is None else np.max)],
        }
        return {cause: others for cause, others in recipes.items() if others}

    def _other_windows(self) -> list[Array]:
        """Windows that start where the user's does, but end sooner, or later as far as the references go."""
        found = self._found
        window = found.fitted_range.window
        channels = np.arange(len(window))
        start = int(window.argmax())
        end_of_references = min(
            reference.energies[-1] + (0 if reference.is_region else found.alignment.best.shift)
            for reference in found.model.references
        )
        allowed = (self._cube.energies <= end_of_references) | (window > 0)
        allowed &= (channels >= start) & ~found.fitted_range.background_windows.any(axis=0)
        others = [allowed & (channels < start + length * window.sum()) for length in _WINDOW_LENGTHS]
        least = len(found.names) + SPARE_CHANNELS
        return [
            other.astype(float) for other in others if other.sum() != window.sum() and other.sum() >= least
        ]


def _halve_windows(windows: Array) -> list[Array]:
    """The first halves of (windows, channels), and their second halves; or nothing if they are too short."""
    if not len(windows) or windows.sum(axis=1).min() < _LEAST_CHANNELS_TO_HALVE:
        return []
    in_first_half = np.cumsum(windows, axis=1) <= windows.sum(axis=1, keepdims=True) / 2
    return [np.where(in_first_half, windows, 0), np.where(in_first_half, 0, windows)]
