"""The model of a spectrum as a mixture of reference spectra, and the alignment of the references to the data.

Within a window and the background windows, a spectrum y is

    y(E) = background(E) + step(E) + Σ_j c_j [k ⊗ g ⊗ r_j](E - shift),    c_j ≥ 0,

where r_j is a reference, g a Gaussian that matches its resolution to that of the data, and k the kernel of
plural scattering. The step is a continuum that rises under the peaks, since many references lack theirs.

This is multiple linear least squares (MLLS), with each channel weighted by the inverse of its noise. The
coefficients of the background and the step are free, and are projected out first. The c_j then follow by
non-negative least squares. One shift and one broadening serve for all references, and minimise the sum of
squared residuals of a few spectra that between them show all that the map holds.

References of different valence often differ in little but their position. With a free shift, the wrong one
can then slide onto the peak, and may even fit a little better, since no reference is exact. So the shift that
puts each reference on the peak is tried too, and is kept as a rival with the relative probability

    exp(-ΔS / (m² P + 2 σ²)).

ΔS is the rise in the sum of squared residuals, P the sum of squares of the edge, σ the noise of a channel,
and m the fraction of the edge that a right reference may leave unexplained. Without m, it is the likelihood
ratio.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from ..._utils.types import Array
from ..plural_scattering import SingleScattering, convolve_causally

#: `non_negative` tries every subset of the references, so their number must stay small.
MOST_REFERENCES = 8
#: How far the shift is sought, in eV. An axis that was never calibrated is often a few eV off.
FARTHEST_SHIFT = 12.0
#: A misfit is smooth, so it counts as this many independent numbers, and not as one for each channel. That is
#: about the number of resolved features in an edge. Fewer would give larger systematic errors.
MISFIT_DEGREES_OF_FREEDOM = 20

_MOST_BROADENING = 6.0  # eV, as FWHM. Sharpening may go half as far
#: Sharpening multiplies no Fourier component of a reference by more than this, since its noise grows too.
_MOST_SHARPENING_GAIN = 4.0
_SUBCHANNELS = 4  # the steps in a channel on which references are shifted and broadened
_FWHM_PER_STD = 2.3548
# The search starts from the best point of a grid: shifts in steps of half a white line's width, at a typical
# broadening, and then these broadenings. All are in eV.
_SHIFT_STEP = 0.5
_FIRST_BROADENING = 1.0
_TRIAL_BROADENINGS = (-1, -0.5, 0.3, 0.7, 1.2, 2, 3.5)
#: The least m. Mn references from another laboratory left 5, 11 and 13 % of three real edges, beyond noise.
_USUAL_MISFIT = 0.1
#: The m for a shift on the slope of the best minimum, which the standard deviation of that partly covers.
_MISFIT_ON_A_SLOPE = 0.05
#: A shift is no rival if it lies this near the best, in eV. The standard deviation of the best covers it.
_SAME_SHIFT = 0.3
#: Rivals that are less probable would add under a tenth of their difference to an error.
_LEAST_RIVAL_PROBABILITY = 0.01
#: To save time, a start is dropped if it leaves this much more of the edge's sum of squares than the best.
_HOPELESS_RISE = 0.25


class Reference(NamedTuple):
    """A reference spectrum, without its background and its plural scattering."""

    energies: Array  #: rising, in eV
    values: Array
    is_region: bool = False  #: a region of these very data, which needs no shift or broadening


class Alignment(NamedTuple):
    """How the references are changed to meet the data, in eV."""

    shift: float
    broadening: float  #: the FWHM of the Gaussian. It is negative where the references had to be sharpened


class AlignmentFit(NamedTuple):
    """The result of the search for the alignment."""

    best: Alignment
    shift_std: float  #: in eV. It is 0 if the shift was given
    #: Other alignments that fit about as well, each with its probability. The best has the rest.
    rivals: tuple[tuple[Alignment, float], ...] = ()


@dataclass(frozen=True)
class ReferenceModel:
    """The references on the channels of the data, and the linear algebra of fitting them."""

    energies: Array  #: (channels,) evenly spaced and rising, in eV
    references: Sequence[Reference]
    inverse_noise: Array  #: (channels,) one over the noise's standard deviation; 0 outside the windows

    def shapes(self, alignment: Alignment, scattering: SingleScattering | None) -> Array:
        """(references, channels) the references as this spectrometer and this sample would show them."""
        step = self.energies[1] - self.energies[0]
        first, last = np.flatnonzero(self.inverse_noise)[[0, -1]]
        fitted = slice(first, last + 1)
        margin = int(4 * _MOST_BROADENING / step) + 4  # channels, which keep the blur off the ends
        subchannels = np.arange(-margin * _SUBCHANNELS, (last - first + margin) * _SUBCHANNELS)
        fine_energies = self.energies[first] + step * (subchannels + 0.5) / _SUBCHANNELS - step / 2

        # The Gaussian acts on the cosine transform, where a negative variance sharpens.
        frequencies = np.pi * np.arange(len(subchannels)) / len(subchannels) / (step / _SUBCHANNELS)
        variance = np.sign(alignment.broadening) * (alignment.broadening / _FWHM_PER_STD) ** 2
        gains = np.exp(np.minimum(-variance * frequencies**2 / 2, np.log(_MOST_SHARPENING_GAIN)))

        shapes = np.zeros((len(self.references), len(self.energies)))
        for shape, reference in zip(shapes, self.references, strict=True):
            if reference.is_region:
                shape[fitted] = reference.values[fitted]
                continue
            shifted = _bin_means(fine_energies - alignment.shift, reference.energies, reference.values)
            on_channels = fft.idct(fft.dct(shifted) * gains).reshape(-1, _SUBCHANNELS).mean(axis=1)
            shape[fitted] = on_channels[margin : margin + last + 1 - first]
        if scattering is None:
            return shapes
        return convolve_causally(shapes, scattering.kernel(step, len(self.energies), 1))

    @cached_property
    def step(self) -> Array:
        """(1, channels) the running sum of the broadened references. It has no row if all are regions."""
        is_foreign = [not reference.is_region for reference in self.references]
        if not any(is_foreign):
            return np.empty((0, len(self.energies)))
        broadened = self.shapes(Alignment(0.0, _MOST_BROADENING), None)[is_foreign]
        running_sum = np.cumsum(broadened.sum(axis=0).clip(0))
        return running_sum[None] / (running_sum[-1] or 1)

    def least_squares_weights(self, shapes: Array, background_terms: Array) -> Array:
        """(terms, channels) the weights that turn a spectrum into its unconstrained coefficients.

        The terms are the `shapes`, then the `background_terms`, then the step.
        """
        used = self.inverse_noise > 0
        design = np.vstack([shapes, background_terms, self.step]) * self.inverse_noise
        norms = np.linalg.norm(design, axis=1, keepdims=True).clip(1e-200)
        weights = np.zeros(design.shape)
        weights[:, used] = np.linalg.pinv((design / norms)[:, used].T) / norms
        return weights * self.inverse_noise

    def project_out_background(self, spectra: Array, background_terms: Array) -> Array:
        """(spectra, fitted channels) whitened, and without what the background and the step can explain."""
        used = self.inverse_noise > 0
        nuisance = (np.vstack([background_terms, self.step]) * self.inverse_noise)[:, used]
        basis = np.linalg.qr(nuisance.T)[0]
        whitened = (spectra * self.inverse_noise)[:, used]
        return whitened - whitened @ basis @ basis.T

    def fit_spectrum(self, shapes: Array, spectrum: Array, background_terms: Array) -> tuple[Array, Array]:
        """The non-negative coefficients of the shapes in one spectrum, and its whitened residual."""
        projected = self.project_out_background(np.vstack([shapes, spectrum]), background_terms)
        coefficients = optimize.nnls(projected[:-1].T, projected[-1])[0]
        return coefficients, projected[-1] - coefficients @ projected[:-1]


@dataclass(frozen=True)
class AlignmentSearch:
    """The search for the shift and the broadening that suit some spectra, which all have the same noise."""

    model: ReferenceModel
    spectra: Array  #: (spectra, channels)
    background_terms: Sequence[Array]  #: (terms, channels) for each spectrum
    scattering: SingleScattering | None
    shift: float | None  #: a value that the user has fixed, or None
    broadening: float | None

    def search(self) -> AlignmentFit:
        """Search all shifts."""
        if all(reference.is_region for reference in self.model.references):
            return AlignmentFit(Alignment(0.0, 0.0), 0.0)
        if self.shift is not None:
            return AlignmentFit(self.refine(self._with_best_trial_broadening(self.shift)), 0.0)
        shifts = np.arange(-FARTHEST_SHIFT, FARTHEST_SHIFT + _SHIFT_STEP / 2, _SHIFT_STEP)
        on_grid = min(shifts, key=lambda shift: self._misfit(Alignment(shift, _FIRST_BROADENING)))
        best = self.refine(self._with_best_trial_broadening(on_grid))

        hopeless = self._misfit(best) + _HOPELESS_RISE * np.sum(self._edges**2)
        starts = [self._with_best_trial_broadening(shift) for shift in self._shifts_onto_the_peak()]
        starts = [start for start in starts if abs(start.shift - best.shift) > _SAME_SHIFT]
        candidates = {best: _USUAL_MISFIT}  # each with its m
        for start in (start for start in starts if self._misfit(start) < hopeless):
            found = self.refine(start)
            allowed_misfit = _USUAL_MISFIT
            if abs(found.shift - best.shift) <= _SAME_SHIFT:  # one valley joins them, so the shift is held
                found = replace(self, shift=start.shift).refine(start)
                allowed_misfit = _MISFIT_ON_A_SLOPE
            if all(abs(found.shift - known.shift) > _SAME_SHIFT for known in candidates):
                candidates[found] = allowed_misfit
        best, *others = sorted(candidates, key=self._misfit)
        odds = [self._odds_against(best, other, candidates[other]) for other in others]
        rivals = [(other, each / (1 + sum(odds))) for other, each in zip(others, odds, strict=True)]
        return AlignmentFit(
            best,
            self._shift_std(best),
            tuple(rival for rival in rivals if rival[1] > _LEAST_RIVAL_PROBABILITY),
        )

    def refine(self, start: Alignment) -> Alignment:
        """Descend from `start` to the nearest minimum of the misfit, by the Nelder-Mead method."""
        if all(reference.is_region for reference in self.model.references):
            return start
        if self.shift is not None and self.broadening is not None:
            return self._with_fixed_values(start)
        found = optimize.minimize(
            lambda point: self._misfit(Alignment(*point)),
            start,
            method="Nelder-Mead",
            bounds=[(-FARTHEST_SHIFT - 1, FARTHEST_SHIFT + 1), (-_MOST_BROADENING / 2, _MOST_BROADENING)],
            options={"initial_simplex": start + 0.3 * np.tri(3, 2, -1), "xatol": 0.005, "fatol": np.inf},
        )
        return self._with_fixed_values(Alignment(*found.x))

    @cached_property
    def _edges(self) -> Array:
        """(spectra, fitted channels) whitened, and without their backgrounds."""
        pairs = zip(self.spectra, self.background_terms, strict=True)
        return np.vstack(
            [self.model.project_out_background(spectrum[None], terms) for spectrum, terms in pairs]
        )

    def _with_best_trial_broadening(self, shift: float) -> Alignment:
        return min((Alignment(shift, width) for width in _TRIAL_BROADENINGS), key=self._misfit)

    def _shifts_onto_the_peak(self) -> list[float]:
        """For each reference that can move, the shift at which it alone explains the most of the edges."""
        shifts = np.arange(-FARTHEST_SHIFT, FARTHEST_SHIFT + 0.01, _SHIFT_STEP / 2)
        explained = []
        for shift in shifts:
            shapes = self.model.shapes(self._with_fixed_values(Alignment(shift, 0.0)), self.scattering)
            shapes = self.model.project_out_background(shapes, self.background_terms[0])
            shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-200)
            explained.append(np.sum((self._edges @ shapes.T).clip(0) ** 2, axis=0))
        pairs = zip(shifts[np.argmax(explained, axis=0)], self.model.references, strict=True)
        return [float(shift) for shift, reference in pairs if not reference.is_region]

    def _odds_against(self, best: Alignment, rival: Alignment, allowed_misfit: float) -> float:
        """The probability of a rival over that of the best, by the spectrum that tells them apart most."""
        evidence = 0.0
        for edge, residual, other in zip(
            self._edges, self._residuals(best), self._residuals(rival), strict=True
        ):
            misfit = structured_misfit(residual)
            noise = max(residual @ residual - misfit, 0)  # summed over the channels
            tolerance = max(allowed_misfit**2 * (edge @ edge - noise), misfit) + 2 * noise / len(edge)
            evidence = max(evidence, (other @ other - residual @ residual) / (tolerance or 1))
        return float(np.exp(-evidence))

    def _with_fixed_values(self, alignment: Alignment) -> Alignment:
        shift = alignment.shift if self.shift is None else self.shift
        broadening = alignment.broadening if self.broadening is None else self.broadening
        return Alignment(float(shift), float(broadening))

    def _residuals(self, alignment: Alignment) -> Array:
        """(spectra, fitted channels) whitened."""
        shapes = self.model.shapes(self._with_fixed_values(alignment), self.scattering)
        pairs = zip(self.spectra, self.background_terms, strict=True)
        return np.array([self.model.fit_spectrum(shapes, spectrum, terms)[1] for spectrum, terms in pairs])

    def _misfit(self, alignment: Alignment) -> float:
        return float(np.sum(self._residuals(alignment) ** 2))

    def _shift_std(self, best: Alignment) -> float:
        """The change of the shift that raises the misfit by one of its degrees of freedom.

        The misfit is taken as a parabola through the shallower side. The result is at most ten grid steps.
        """
        beside = min(
            self._misfit(best._replace(shift=best.shift + step)) for step in (-_SHIFT_STEP, _SHIFT_STEP)
        )
        relative_rise = beside / (self._misfit(best) or 1e-200) - 1
        return _SHIFT_STEP / max(MISFIT_DEGREES_OF_FREEDOM * relative_rise, 0.01) ** 0.5


def structured_misfit(residuals: Array) -> float:
    """The part of the sum of squared residuals that is not noise, along the last axis and over all others.

    It is their autocovariance two channels apart, where even a scintillator leaves noise little correlation.
    """
    return max(float(np.sum(residuals[..., :-2] * residuals[..., 2:])), 0)


def non_negative(coefficients: Array, gram: Array) -> Array:
    """Non-negative least squares for many pixels at once.

    `coefficients` is (pixels, references), from unconstrained least squares, and `gram` is the normal matrix.
    Each subset of the references is tried as the set of those that are not held at zero. The solution is the
    one that meets the Karush-Kuhn-Tucker conditions.
    """
    count = len(gram)
    result = np.maximum(coefficients, 0)
    unsolved = np.flatnonzero((coefficients < 0).any(axis=1))
    for size in range(count - 1, -1, -1):
        for free in map(list, itertools.combinations(range(count), size)):
            projections = coefficients[unsolved] @ gram
            trial = np.zeros((len(unsolved), count))
            trial[:, free] = projections[:, free] @ np.linalg.inv(gram[np.ix_(free, free)])
            rounding = 1e-9 * np.abs(projections).max(axis=1, keepdims=True)
            is_optimal = ((trial >= 0) & (projections - trial @ gram <= rounding)).all(axis=1)
            result[unsolved[is_optimal]] = trial[is_optimal]
            unsolved = unsolved[~is_optimal]
    return result


def _bin_means(centres: Array, energies: Array, values: Array) -> Array:
    """The means of a curve over even bins, so that a finer reference loses none of its points.

    The curve is linear between its points, and flat past its ends.
    """
    width = centres[1] - centres[0]
    sides = np.append(centres - width / 2, centres[-1] + width / 2)
    knots = np.union1d(sides, energies[(energies > sides[0]) & (energies < sides[-1])])
    heights = np.interp(knots, energies, values)
    integral = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))
    return np.diff(np.interp(sides, knots, integral)) / width
