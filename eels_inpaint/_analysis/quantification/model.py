"""The model of whole spectra, and the amounts of the elements at each pixel.

A power law holds only over a limited range. So the edges are grouped into *segments*, each with a background
of its own, and each is fitted by the least squares of `segment.py`. They are fitted in rising energy. The
tails of earlier edges run under the later segments, and are subtracted there:

    a_s = W_s(r, t) (y − Σ_{k earlier} a_k × plural scattering ⊗ σ_k)

y is a spectrum, σ_k a cross-section, and a_s the amounts in segment s. The weights W_s depend on the
background's exponent r, and on the thickness t through the plural scattering. They are found on a grid of
both, and each pixel interpolates at its r and t. So no cube is needed, but only weighted sums of channels.

A segment's background is E^(−r) (b_0 − b_1 x + b_2 x²) plus a dark offset, where x is ln E. So b_1 corrects
the exponent, and b_2 bends the power law.

Nobody knows where fine structure ends. The result is the mean over a few widths of it, called *variants*, and
their spread is part of the systematic error.

The constants are judgements, which were set with the real compounds of benchmarks/compounds.py in view.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from ..background import EXPONENT_OFFSETS, USUAL_EXPONENT, fit_pixel_exponents, interpolation_weights
from ..plural_scattering import SingleScattering, Spectrum, convolve_causally
from .segment import (
    BEFORE_ONSET,
    CORRELATION_LENGTH,
    TAIL_ERROR,
    EdgeShape,
    Segment,
    StructureWidth,
    Unmeasurable,
)

STRUCTURE_WIDTHS = (
    StructureWidth(after_k=60, after_others=50, most_fraction=0.65),
    StructureWidth(after_k=100, after_others=50, most_fraction=0.65),
    StructureWidth(after_k=80, after_others=65, most_fraction=0.75),
    StructureWidth(after_k=80, after_others=45, most_fraction=0.55),
)

# A longer segment has less noise, and a background that is less like a power law.
LEAST_BACKGROUND_CHANNELS = 4  # before the first edge
_START_FRACTION = 0.8  # a segment starts at this fraction of its first onset
_LEAST_REACH = 200.0  # it ends so many eV past its last onset,
_REACH_FRACTION = 0.4  # or this fraction of that onset past it, if that is more
_SMOOTH_AFTER = 90.0  # eV past an onset, from where its tail can be the background of the next segment

_BACKGROUND_MISFIT = 0.005  # the fraction by which a good real background is off its model
#: The model's error over the residual that a fit leaves. The rest of the error goes unseen into the amounts.
ERROR_OVER_RESIDUAL = 2.0
# All pixels share one set of weights. It suits the mean of this many spectra, between a pixel and a region.
_SPECTRA_AVERAGED = 25
_REWEIGHTINGS = 4  # rounds of iteratively reweighted least squares

# The prior of b_2 / b_0: half the change of the exponent while the energy grows by a factor e.
_BEND_STD = 0.3
_DARK_STD = 0.02  # the prior of the dark offset, as a fraction of the segment's last counts
_FREED = 100  # the factor that turns one of those priors into none
_NEEDED_GAIN = 3.0  # the factor by which that must cut the misfit

_EXPONENT_LIMITS = (0.5, 8.0)
_EXPONENT_TOLERANCE = 0.01  # the term b_1 takes up the rest
_MOST_EXPONENT_STEPS = 6
_LEAST_BACKGROUND = 0.1  # of the segment's mean counts. Less than that before the edge means it was removed


class _Kernels(NamedTuple):
    """Plural scattering on the channels of the data. Both are None if it is not allowed for."""

    convolution: Array | None
    deconvolution: Array | None

    @classmethod
    def of(cls, scattering: SingleScattering | None, segment: Segment) -> "_Kernels":
        if scattering is None:
            return cls(None, None)
        grid = segment.step, len(segment.energies)
        return cls(scattering.kernel(*grid, 1), scattering.kernel(*grid, -1))


class SegmentParts(NamedTuple):
    """A spectrum taken apart, in one segment's channels."""

    background: Array  # as recorded, with the tails of earlier segments' edges
    edges: Array  # (edges, channels) the single scattering of each, without fine structure
    residual: Array  # what the deconvolved spectrum has beyond those edges. It holds the fine structure


@dataclass(frozen=True)
class SegmentFit:
    """One segment, fitted to one spectrum."""

    segment: Segment
    counts: Array  # (channels,)
    kernels: _Kernels
    exponent: float
    weights: Array  # (edges + background terms, channels) that give their amplitudes from `counts`
    weights_on_equations: Array  # (edges, equations), as in `SegmentWeights`
    earlier: tuple["SegmentFit", ...]

    @property
    def edge_weights(self) -> Array:
        return self.weights[: len(self.segment.edges)]

    @property
    def amounts(self) -> Array:
        return self.edge_weights @ self.counts

    @cached_property
    def recorded_shapes(self) -> Array:
        """(edges, channels) a unit amount of each edge with its plural scattering, on the whole axis."""
        return convolve_causally(
            np.array([edge.shape for edge in self.segment.edges]), self.kernels.convolution
        )

    @cached_property
    def parts(self) -> SegmentParts:
        segment = self.segment
        amplitudes = self.weights[len(segment.edges) :] @ self.counts
        background = amplitudes @ segment.background_terms(self.exponent)
        for fit in self.earlier:
            background += fit.amounts @ fit.recorded_shapes[:, segment.channels]
        edges = self.amounts[:, None] * segment.shapes
        above_background = self.counts[None, segment.channels] - background
        deconvolved = convolve_causally(above_background, self.kernels.deconvolution)[0]
        return SegmentParts(background, edges, deconvolved - edges.sum(axis=0))

    @cached_property
    def relative_misfit(self) -> float:
        """The root-mean-square residual over tens of eV, outside the fine structure, over the counts."""
        segment = self.segment
        is_smooth = ~segment.is_fine_structure
        if not is_smooth.any():
            return 0.0
        # A strong edge has ripples of its own, which say nothing against the background.
        ripples = TAIL_ERROR / _BACKGROUND_MISFIT * self.parts.edges.sum(axis=0)
        scale = np.hypot(smooth_level(self.counts, segment.channels)[segment.channels], ripples)
        width = max(round(CORRELATION_LENGTH / segment.step), 1)
        slow_residual = ndimage.uniform_filter1d((self.parts.residual / scale)[is_smooth], width)
        return float(np.sqrt(np.mean(slow_residual**2)))


def fit_spectrum(
    segments: Sequence[Segment], spectrum: Spectrum, exponents: Sequence[float] | None = None
) -> list[SegmentFit]:
    """Fit the segments to one spectrum, at the given exponents, or else at those that fit it best."""
    kernels = _Kernels.of(spectrum.scattering, segments[0])
    fits: list[SegmentFit] = []
    for index, segment in enumerate(segments):
        exponent = USUAL_EXPONENT if exponents is None else exponents[index]
        fit = _fit_segment(segment, spectrum.counts, kernels, exponent, fits)
        if exponents is None and _has_background(segment, spectrum.counts):
            fit = _refine_exponent(fit)
        fits.append(fit)
    return fits


def weights_of(fits: Sequence[SegmentFit]) -> Array:
    """(edges, channels) the weights that give the amounts of all segments' edges."""
    return np.vstack([fit.edge_weights for fit in fits])


def amounts_of(fits: Sequence[SegmentFit]) -> Array:
    """(edges,) the amounts of all segments' edges."""
    return np.concatenate([fit.amounts for fit in fits])


def _fit_segment(
    segment: Segment, counts: Array, kernels: _Kernels, exponent: float, earlier: Sequence[SegmentFit]
) -> SegmentFit:
    solution = segment.solve(np.array([exponent]), kernels.deconvolution)
    weights = _subtract_tails(solution.on_channels[0], earlier)
    return SegmentFit(segment, counts, kernels, exponent, weights, solution.on_equations[0], tuple(earlier))


def _subtract_tails(weights: Array, earlier: Sequence[SegmentFit]) -> Array:
    """The weights that act as these would on a spectrum without the `earlier` segments' edges."""
    return weights - sum(weights @ fit.recorded_shapes.T @ fit.edge_weights for fit in earlier)


def _refine_exponent(fit: SegmentFit) -> SegmentFit:
    """Gauss-Newton steps of b_1 / b_0, each at most one."""
    n_edges = len(fit.segment.edges)
    for _ in range(_MOST_EXPONENT_STEPS):
        b_0, b_1 = fit.weights[n_edges : n_edges + 2] @ fit.counts
        if not (b_0 > 0 and abs(b_1) > _EXPONENT_TOLERANCE * b_0):
            break
        exponent = float(np.clip(fit.exponent + np.clip(b_1 / b_0, -1, 1), *_EXPONENT_LIMITS))
        fit = _fit_segment(fit.segment, fit.counts, fit.kernels, exponent, fit.earlier)
    return fit


def _has_background(segment: Segment, counts: Array) -> bool:
    """False if the background was removed, so that no exponent can be fitted."""
    counts = counts[segment.channels]
    before_edge = counts[segment.energies[segment.channels] < segment.edges[0].onset - BEFORE_ONSET]
    return bool(before_edge[:20].mean() > _LEAST_BACKGROUND * np.abs(counts).mean())


def smooth_level(counts: Array, channels: slice) -> Array:
    """The local size of a spectrum. It is at least a tenth of its mean in `channels`, and never zero."""
    level = ndimage.uniform_filter1d(np.abs(counts), 9)
    return np.maximum(level, 0.1 * level[channels].mean() or 1.0)


@dataclass(frozen=True)
class EdgeModel:
    """The segments that suit one map."""

    variants: tuple[tuple[Segment, ...], ...]  # for each width of the fine structure, the segments
    mean: Spectrum  # of the whole field

    @classmethod
    def of(
        cls,
        energies: Array,
        usable: Array,
        edges: Sequence[EdgeShape],
        gain_steps: Sequence[float],
        regions: Sequence[Spectrum],
        noise: Array,
        widths: Sequence[StructureWidth] = STRUCTURE_WIDTHS,
        use_whole_range: bool = False,
    ) -> "EdgeModel":
        """Lay out the segments, and weigh their equations by what the spectra show.

        `regions` has the mean spectra of the map's distinct regions, the whole field first. `noise` is the
        standard deviation of each channel in one measured spectrum. `gain_steps` are energies in eV.
        """
        mean = regions[0]
        groups = _group_edges(edges)
        ranges = _choose_ranges(energies, usable, groups, use_whole_range)
        segments = [
            _new_segment(energies, channels, group, gain_steps, mean.counts, noise, widths[0])
            for group, channels in zip(groups, ranges, strict=True)
        ]
        for _ in range(_REWEIGHTINGS):
            segments = _reweigh_by_amounts(segments, regions)
        for index, fit in enumerate(fit_spectrum(segments, mean)):
            # Where the mean is far off the model, as under a detector's pattern, the sums count for more.
            misfit = max(ERROR_OVER_RESIDUAL * fit.relative_misfit, _BACKGROUND_MISFIT)
            channel_std = _channel_std(energies, fit.segment.channels, mean.counts, noise, misfit)
            segment = replace(fit.segment, channel_std=channel_std)
            segments[index] = _free_background_if_needed(segment, segments[:index], mean)
        variants = tuple(tuple(replace(segment, width=width) for segment in segments) for width in widths)
        return cls(variants, mean)

    @property
    def edges(self) -> list[EdgeShape]:
        return [edge for segment in self.variants[0] for edge in segment.edges]

    def fit_variants(self, spectrum: Spectrum) -> list[list[SegmentFit]]:
        """Fit every variant to one spectrum, at the exponents that suit the first."""
        first = fit_spectrum(self.variants[0], spectrum)
        exponents = [fit.exponent for fit in first]
        return [first, *(fit_spectrum(variant, spectrum, exponents) for variant in self.variants[1:])]

    def at_thickness(self, scattering: SingleScattering | None) -> "ModelAtThickness":
        """The model for pixels with this single-scattering distribution."""
        spectrum = Spectrum(self.mean.counts, scattering)
        fits = [fit_spectrum(variant, spectrum, self._mean_exponents) for variant in self.variants]
        return ModelAtThickness(fits)

    @cached_property
    def _mean_exponents(self) -> list[float]:
        return [fit.exponent for fit in fit_spectrum(self.variants[0], self.mean)]


class ModelAtThickness(NamedTuple):
    """The weights for one plural scattering, averaged over the variants."""

    fits: list[list[SegmentFit]]  # of each variant's segments, at the exponents of the mean spectrum

    @property
    def weights(self) -> Array:
        """(edges, channels) for spectra whose exponents are near those of the mean."""
        return np.mean([weights_of(variant) for variant in self.fits], axis=0)

    def weights_by_exponent(self, index: int, exponents: Array) -> Array:
        """(exponents, edges + 2, channels) for one segment's amounts, and then its b_0 and b_1."""
        weights = []
        for variant in self.fits:
            fit = variant[index]
            solution = fit.segment.solve(exponents, fit.kernels.deconvolution)
            weights.append(
                _subtract_tails(solution.on_channels[:, : len(fit.segment.edges) + 2], fit.earlier)
            )
        return np.mean(weights, axis=0)


def amounts_at_pixels(
    sums: Callable[[Array], Array], models: Sequence[ModelAtThickness], mixing: Array
) -> Array:
    """(pixels, edges) the amounts, with each pixel at its own exponents and its own thickness.

    `sums` turns rows of weights into each pixel's weighted sums. `mixing` (pixels, models) interpolates
    between the thicknesses of the `models`.
    """
    amounts = []
    for index, fit in enumerate(models[0].fits[0]):
        exponents = fit.exponent + EXPONENT_OFFSETS
        n_edges = len(fit.segment.edges)
        amplitudes: Array = np.zeros((len(mixing), len(exponents) * (n_edges + 2)))
        for model, fractions in zip(models, mixing.T, strict=True):
            weights = model.weights_by_exponent(index, exponents)
            amplitudes += fractions[:, None] * sums(weights.reshape(-1, weights.shape[-1]))
        amplitudes = amplitudes.reshape(len(mixing), len(exponents), -1)

        b_0 = amplitudes[..., n_edges]
        b_1 = amplitudes[..., n_edges + 1]
        pixel_exponents = fit_pixel_exponents(b_0, b_1, exponents, _has_background(fit.segment, fit.counts))
        interpolation = interpolation_weights(pixel_exponents, exponents)
        amounts.append(np.einsum("pr,pre->pe", interpolation, amplitudes[..., :n_edges]))
    return np.hstack(amounts)


def _group_edges(edges: Sequence[EdgeShape]) -> list[list[EdgeShape]]:
    """Edges share a background, unless the later one's would start on the smooth tail of the earlier."""
    groups: list[list[EdgeShape]] = []
    for edge in sorted(edges, key=lambda edge: edge.onset):
        if not groups or _START_FRACTION * edge.onset > _last_onset(groups[-1]) + _SMOOTH_AFTER:
            groups.append([])
        groups[-1].append(edge)
    return groups


def _last_onset(edges: list[EdgeShape]) -> float:
    structures = (structure for edge in edges for structure in edge.structures)
    return max(structure.last_onset for structure in structures if not structure.is_minor)


def _choose_ranges(
    energies: Array, usable: Array, groups: list[list[EdgeShape]], use_whole_range: bool
) -> list[slice]:
    """The channels of each group. With `use_whole_range`, the outer ones reach the ends of the usable."""
    first_usable, last_usable = np.flatnonzero(usable)[[0, -1]]
    ranges = []
    for index, group in enumerate(groups):
        background_end = int(np.searchsorted(energies, group[0].onset - BEFORE_ONSET))
        start = int(np.searchsorted(energies, _START_FRACTION * group[0].onset))
        start = min(start, background_end - 2 * LEAST_BACKGROUND_CHANNELS)
        if use_whole_range and index == 0:
            start = first_usable

        end = _last_onset(group) + max(_LEAST_REACH, _REACH_FRACTION * _last_onset(group))
        if index + 1 < len(groups):
            end = min(end, groups[index + 1][0].onset - BEFORE_ONSET)
        elif use_whole_range:
            end = np.inf
        stop = int(np.searchsorted(energies, end))
        ranges.append(slice(max(start, first_usable), min(stop, last_usable + 1)))
    return ranges


def _new_segment(
    energies: Array,
    channels: slice,
    edges: list[EdgeShape],
    gain_steps: Sequence[float],
    mean: Array,
    noise: Array,
    width: StructureWidth,
) -> Segment:
    """A segment whose equations are weighted as if its edges were faint."""
    inside = energies[channels]
    step_energies = np.array([energy for energy in gain_steps if inside[2] < energy < inside[-3]])
    steps = np.where(energies >= step_energies[:, None], ndimage.uniform_filter1d(mean, 5), 0)
    level = smooth_level(mean, channels)[channels]
    level_at_onset = level[inside < edges[0].onset - BEFORE_ONSET][-1]
    return Segment(
        energies,
        channels,
        tuple(edges),
        steps,
        channel_std=_channel_std(energies, channels, mean, noise, _BACKGROUND_MISFIT),
        typical_amounts=np.zeros(len(edges)),
        width=width,
        prior_stds=(_BEND_STD * level_at_onset, _DARK_STD * level[-1]),
    )


def _channel_std(energies: Array, channels: slice, mean: Array, noise: Array, misfit: float) -> Array:
    """(channels,) the noise, together with a relative `misfit` of the background."""
    channels_per_witness = max(CORRELATION_LENGTH / (energies[1] - energies[0]), 1)
    model_variance = channels_per_witness * (misfit * smooth_level(mean, channels)) ** 2
    noise_variance = ndimage.convolve1d(noise**2, np.full(9, 1 / 9)) / _SPECTRA_AVERAGED
    return np.sqrt(model_variance + noise_variance)


def _reweigh_by_amounts(segments: list[Segment], regions: Sequence[Spectrum]) -> list[Segment]:
    """Scale each cross-section's errors by the greatest amount of its edge in any region."""
    fits_by_region = [fit_spectrum(segments, region) for region in regions]
    return [
        replace(segment, typical_amounts=np.abs([fits[index].amounts for fits in fits_by_region]).max(axis=0))
        for index, segment in enumerate(segments)
    ]


def _free_background_if_needed(segment: Segment, earlier: list[Segment], mean: Spectrum) -> Segment:
    """Drop the prior of the bend or of the dark offset, if the mean spectrum plainly needs that.

    A freer background trades against the edges' tails, so it is not the default.
    """

    def misfit_of(trial: Segment) -> float:
        try:
            return fit_spectrum([*earlier, trial], mean)[-1].relative_misfit
        except Unmeasurable:  # there are too few channels for a further term
            return np.inf

    misfit = misfit_of(segment)
    if not misfit > _BACKGROUND_MISFIT / 20:  # nothing is left to gain
        return segment
    bend, dark = segment.prior_stds
    trials = [replace(segment, prior_stds=stds) for stds in ((_FREED * bend, dark), (bend, _FREED * dark))]
    misfits = [misfit_of(trial) for trial in trials]
    return trials[int(np.argmin(misfits))] if misfit > _NEEDED_GAIN * min(misfits) else segment
