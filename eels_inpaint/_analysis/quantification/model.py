"""The model of a whole spectrum: its segments, each fitted in a few equally reasonable ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from ..background import EXPONENT_OFFSETS, USUAL_EXPONENT, between_nodes, own_exponents
from ..plural_scattering import SingleScattering, Spectrum, convolved
from .segment import ALIKE_OVER, BEFORE_ONSET, OF_TAIL, EdgeShape, Segment, SegmentWeights, StructureWidth

#: The result is the mean over these, and their spread is part of its error.
STRUCTURE_WIDTHS = (
    StructureWidth(60, 50, 0.65),
    StructureWidth(100, 50, 0.65),
    StructureWidth(80, 65, 0.75),
    StructureWidth(80, 45, 0.55),
)
LEAST_BEFORE = 4  # channels, before the first edge
MISFIT = 0.005  # the share by which a real background is off its model

UNSEEN = 2.0  # times what a fit leaves: the rest of the model's error goes into the amounts
_START = 0.8  # of a segment's first onset
_PAST, _SHARE_PAST = 200.0, 0.4  # eV past its last onset, or that share of it
_SETTLED = 90.0  # eV past an onset, from where the next edge can have a background of its own
_SPECTRA_WEIGHED_FOR = 25  # whose mean's noise is set against the model's error
_NEEDED = 3.0  # the factor by which a larger bend or dark offset must cut the misfit
_BEND = 0.3  # half the change of a background's exponent, while the energy grows by a factor e
_DARK = 0.02  # of the last counts
_EXPONENTS = (0.5, 8.0)


class SegmentFit(NamedTuple):
    """One segment of one spectrum."""

    segment: Segment
    exponent: float
    solution: SegmentWeights  # of the spectrum as it is, though the tails of earlier edges are in it
    tails: Array  # (channels,) those


@dataclass(frozen=True)
class EdgeModel:
    variants: tuple[tuple[Segment, ...], ...]  # for each width, the segments in rising energy
    mean: Spectrum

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
        whole_range: bool = False,
    ) -> "EdgeModel":
        """`regions` start with the mean, and `noise` is one spectrum's."""
        mean, segments = regions[0], []
        for group, channels in _ranges(
            energies, usable, sorted(edges, key=lambda edge: edge.onset), whole_range
        ):
            inside = [at for at in gain_steps if energies[channels][2] < at < energies[channels][-3]]
            steps = (energies >= np.reshape(inside, (-1, 1))) * ndimage.uniform_filter1d(mean.counts, 5)
            level = smooth_level(channels, mean.counts)[channels]
            prior_sizes = (
                _BEND * level[energies[channels] < group[0].onset - BEFORE_ONSET][-1],
                _DARK * level[-1],
            )
            deviation = _deviation(energies, channels, mean.counts, noise)
            segments.append(
                Segment(
                    energies, channels, group, steps, deviation, np.zeros(len(group)), widths[0], prior_sizes
                )
            )
        for _ in range(4):
            sizes = np.abs([amounts_of(fit_spectrum(segments, region), region) for region in regions]).max(
                axis=0
            )
            split = np.split(sizes, np.cumsum([len(part.edges) for part in segments])[:-1])
            segments = [replace(part, sizes=size) for part, size in zip(segments, split, strict=True)]
        for number, fitted in enumerate(fit_spectrum(segments, mean)):
            # Where the mean is far off the model, as under a detector's pattern, the sums count for more.
            rough = max(UNSEEN * relative_misfit(fitted, mean), MISFIT)
            segments[number] = replace(
                segments[number],
                deviation=_deviation(energies, fitted.segment.channels, mean.counts, noise, rough),
            )
            segments[number] = _with_needed_terms(segments[:number], segments[number], mean)
        return cls(tuple(tuple(replace(part, width=width) for part in segments) for width in widths), mean)

    @property
    def edges(self) -> list[EdgeShape]:
        return [edge for segment in self.variants[0] for edge in segment.edges]

    def weights(self, scattering: SingleScattering | None) -> Array:
        """(edges, channels) for spectra whose exponents are about those of the mean."""
        return np.mean([weights_of(variant) for variant in self._centred(scattering)], axis=0)

    def amounts(
        self, sums: Callable[[Array], Array], scatterings: Sequence[SingleScattering | None], mixing: Array
    ) -> Array:
        """(pixels, edges), each pixel with its own exponents and its own `mixing` of the `scatterings`."""
        centred, amounts = [self._centred(node) for node in scatterings], []
        for number, (segment, exponent, _, _) in enumerate(centred[0][0]):
            count, exponents = len(segment.edges), exponent + EXPONENT_OFFSETS
            found: Array = np.zeros(1)
            for shares, variants, scattering in zip(mixing.T, centred, scatterings, strict=True):
                weights = np.mean(
                    [
                        [
                            _solve(variant[number].segment, tried, scattering, variant[:number]).weights[
                                : count + 2
                            ]
                            for tried in exponents
                        ]
                        for variant in variants
                    ],
                    axis=0,
                )
                at_node = sums(weights.reshape(-1, weights.shape[-1]))
                found = at_node if len(scatterings) == 1 else found + shares[:, None] * at_node
            found = found.reshape(len(found), len(exponents), -1)
            pixel_exponents = own_exponents(
                found[..., count],
                found[..., count + 1],
                exponents,
                _has_background(segment, self.mean.counts),
            )
            amounts.append(
                np.einsum("pr,pre->pe", between_nodes(pixel_exponents, exponents), found[..., :count])
            )
        return np.hstack(amounts)

    def _centred(self, scattering: SingleScattering | None) -> list[list[SegmentFit]]:
        exponents = [fit.exponent for fit in fit_spectrum(self.variants[0], self.mean)]
        return [
            fit_spectrum(variant, Spectrum(self.mean.counts, scattering), exponents)
            for variant in self.variants
        ]


def fit_spectrum(
    segments: Sequence[Segment], spectrum: Spectrum, exponents: Sequence[float] = ()
) -> list[SegmentFit]:
    """With the given exponents, or else its own."""
    (counts, scattering), fitted = spectrum, list[SegmentFit]()
    for number, segment in enumerate(segments):
        exponent, count = exponents[number] if exponents else USUAL_EXPONENT, len(segment.edges)
        solution = _solve(segment, exponent, scattering, fitted)
        for _ in range(6 if not exponents and _has_background(segment, counts) else 0):
            level, change = solution.weights[count : count + 2] @ counts
            if not abs(change) > 0.01 * level > 0:
                break
            exponent = float(np.clip(exponent + np.clip(change / level, -1, 1), *_EXPONENTS))
            solution = _solve(segment, exponent, scattering, fitted)
        tails = amounts_of(fitted, spectrum) @ spread_shapes(fitted, scattering) if fitted else 0 * counts
        fitted.append(SegmentFit(segment, exponent, solution, tails))
    return fitted


def weights_of(fitted: Sequence[SegmentFit]) -> Array:
    return np.vstack([fit.solution.weights[: len(fit.segment.edges)] for fit in fitted])


def amounts_of(fitted: Sequence[SegmentFit], spectrum: Spectrum) -> Array:
    return weights_of(fitted) @ spectrum.counts


def spread_shapes(fitted: Sequence[SegmentFit], scattering: SingleScattering | None) -> Array:
    """(edges, channels) as they are recorded."""
    shapes = np.array([edge.shape for fit in fitted for edge in fit.segment.edges])
    return convolved(shapes, scattering and scattering.kernel(fitted[0].segment.step, shapes.shape[1], 1))


def parts_of(fitted: SegmentFit, spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """In the segment's channels: the background, each edge's single scattering, and what is left of that."""
    segment, (counts, scattering) = fitted.segment, spectrum
    amounts, levels = np.split(fitted.solution.weights @ counts, [len(segment.edges)])
    background = levels @ segment.backgrounds(fitted.exponent) + fitted.tails[segment.channels]
    edges = amounts[:, None] * np.array([edge.shape[segment.channels] for edge in segment.edges])
    undoing = scattering and scattering.kernel(segment.step, len(counts), -1)
    single = convolved(counts[None, segment.channels] - background, undoing)[0]
    return background, edges, single - edges.sum(axis=0)


def relative_misfit(fitted: SegmentFit, spectrum: Spectrum) -> float:
    """What is left over tens of eV, beyond what the edges' ripples explain, as a share of the spectrum."""
    segment, (_, edges, left) = fitted.segment, parts_of(fitted, spectrum)
    level = smooth_level(segment.channels, spectrum.counts)[segment.channels]
    shares = (left / np.hypot(level, OF_TAIL / MISFIT * edges.sum(axis=0)))[~segment.structured.any(axis=0)]
    width = max(round(ALIKE_OVER / segment.step), 1)
    return float(np.sqrt(np.mean(ndimage.uniform_filter1d(shares, width) ** 2))) if len(shares) else 0.0


def smooth_level(channels: slice, counts: Array) -> Array:
    """The size of a spectrum, which stays above zero where its background was removed."""
    level = ndimage.uniform_filter1d(np.abs(counts), 9)
    return np.maximum(level, 0.1 * level[channels].mean() or 1.0)


def _solve(
    segment: Segment, exponent: float, scattering: SingleScattering | None, earlier: Sequence[SegmentFit]
) -> SegmentWeights:
    solution = segment.solve(exponent, scattering)
    if not earlier:
        return solution
    leaks = solution.weights @ spread_shapes(earlier, scattering).T
    return solution._replace(weights=solution.weights - leaks @ weights_of(earlier))


def _has_background(segment: Segment, counts: Array) -> bool:
    energies, counts = segment.energies[segment.channels], counts[segment.channels]
    return bool(
        counts[energies < segment.edges[0].onset - BEFORE_ONSET][:20].mean() > 0.1 * np.abs(counts).mean()
    )


def _ranges(
    energies: Array, usable: Array, edges: list[EdgeShape], whole: bool
) -> list[tuple[tuple[EdgeShape, ...], slice]]:
    """The edges that share a background, and their channels."""
    groups: list[list[EdgeShape]] = []
    for edge in edges:
        if not groups or _START * edge.onset > _last_onset(groups[-1]) + _SETTLED:
            groups.append([])
        groups[-1].append(edge)
    (first, last), ranges = np.flatnonzero(usable)[[0, -1]], list[tuple[tuple[EdgeShape, ...], slice]]()
    for group, following in zip(groups, [*groups[1:], None], strict=True):
        clear = int(np.searchsorted(energies, group[0].onset - BEFORE_ONSET))
        start = min(int(np.searchsorted(energies, _START * group[0].onset)), clear - 2 * LEAST_BEFORE)
        end = _last_onset(group) + max(_PAST, _SHARE_PAST * _last_onset(group))
        end = np.inf if whole and following is None else end
        stop = int(
            np.searchsorted(energies, min(end, following[0].onset - BEFORE_ONSET) if following else end)
        )
        ranges.append(
            (tuple(group), slice(first if whole and not ranges else max(start, first), min(stop, last + 1)))
        )
    return ranges


def _last_onset(edges: list[EdgeShape]) -> float:
    return max(
        structure.last_onset for edge in edges for structure in edge.structures if not structure.is_minor
    )


def _deviation(energies: Array, channels: slice, mean: Array, noise: Array, misfit: float = MISFIT) -> Array:
    alike = max(ALIKE_OVER / (energies[1] - energies[0]), 1)  # channels that err together count as one
    variance = ndimage.convolve1d(noise**2, np.full(9, 1 / 9)) / _SPECTRA_WEIGHED_FOR
    return np.sqrt(alike * (misfit * smooth_level(channels, mean)) ** 2 + variance)


def _with_needed_terms(earlier: list[Segment], segment: Segment, mean: Spectrum) -> Segment:
    """A freer background trades against the edges' tails, so it is taken only where the plain one fails."""

    def misfit(part: Segment) -> float:
        try:
            return relative_misfit(fit_spectrum([*earlier, part], mean)[-1], mean)
        except ValueError:  # too few channels for a further term
            return np.inf

    plain = misfit(segment)
    bend, dark = segment.prior_sizes
    freer = min(
        (replace(segment, prior_sizes=sizes) for sizes in ((100 * bend, dark), (bend, 100 * dark))),
        key=misfit,
    )
    return freer if plain > MISFIT / 20 and plain > _NEEDED * misfit(freer) else segment
