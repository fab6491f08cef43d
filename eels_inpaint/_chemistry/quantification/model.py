"""The model of a whole spectrum: its stretches, each fitted in a few equally reasonable ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._support.types import Array
from ..background import EXPONENT_OFFSETS, USUAL_EXPONENT, between_nodes, own_exponents
from ..plural_scattering import SingleScattering, convolved
from .segment import ALIKE_OVER, BEFORE_ONSET, OF_TAIL, Edge, Reach, Solution, Stretch

#: The result is the mean over these, and their spread is part of its error.
REACHES = (Reach(60, 50, 0.65), Reach(100, 50, 0.65), Reach(80, 65, 0.75), Reach(80, 45, 0.55))
LEAST_BEFORE = 4  # channels, before the first edge
MISFIT = 0.005  # the share by which a real background is off its model

UNSEEN = 2.0  # times what a fit leaves: the rest of the model's error goes into the amounts
_START = 0.8  # of a stretch's first onset
_PAST, _SHARE_PAST = 200.0, 0.4  # eV past its last onset, or that share of it
_SETTLED = 90.0  # eV past an onset, from where the next edge can have a background of its own
_SPECTRA_WEIGHED_FOR = 25  # whose mean's noise is set against the model's error
_NEEDED = 3.0  # the factor by which a larger bend or dark offset must cut the misfit
_BEND = 0.3  # half the change of a background's exponent, while the energy grows by a factor e
_DARK = 0.02  # of the last counts
_EXPONENTS = (0.5, 8.0)


class Spectrum(NamedTuple):
    counts: Array
    scattering: SingleScattering | None


class Fitted(NamedTuple):
    """One stretch of one spectrum."""

    stretch: Stretch
    exponent: float
    solution: Solution  # of the spectrum as it is, though the tails of earlier edges are in it
    tails: Array  # (channels,) those


@dataclass(frozen=True)
class EdgeModel:
    ways: tuple[tuple[Stretch, ...], ...]  # for each reach, the stretches in rising energy
    mean: Spectrum

    @classmethod
    def of(
        cls,
        energies: Array,
        usable: Array,
        edges: Sequence[Edge],
        gain_steps: Sequence[float],
        regions: Sequence[Spectrum],
        noise: Array,
        reaches: Sequence[Reach] = REACHES,
        whole_range: bool = False,
    ) -> "EdgeModel":
        """`regions` start with the mean, and `noise` is one spectrum's."""
        mean, stretches = regions[0], []
        for group, channels in _ranges(
            energies, usable, sorted(edges, key=lambda edge: edge.onset), whole_range
        ):
            inside = [at for at in gain_steps if energies[channels][2] < at < energies[channels][-3]]
            steps = (energies >= np.reshape(inside, (-1, 1))) * ndimage.uniform_filter1d(mean.counts, 5)
            level = smooth_level(channels, mean.counts)[channels]
            leeway = _BEND * level[energies[channels] < group[0].onset - BEFORE_ONSET][-1], _DARK * level[-1]
            deviation = _deviation(energies, channels, mean.counts, noise)
            stretches.append(
                Stretch(energies, channels, group, steps, deviation, np.zeros(len(group)), reaches[0], leeway)
            )
        for _ in range(2):
            sizes = np.abs([amounts_of(fit_spectrum(stretches, own), own) for own in regions]).max(axis=0)
            parts = np.split(sizes, np.cumsum([len(own.edges) for own in stretches])[:-1])
            stretches = [replace(own, sizes=part) for own, part in zip(stretches, parts, strict=True)]
        for number, fitted in enumerate(fit_spectrum(stretches, mean)):
            # Where the mean is far off the model, as under a detector's pattern, the sums count for more.
            rough = max(UNSEEN * relative_misfit(fitted, mean), MISFIT)
            stretches[number] = replace(
                stretches[number],
                deviation=_deviation(energies, fitted.stretch.channels, mean.counts, noise, rough),
            )
            stretches[number] = _with_needed_terms(stretches[:number], stretches[number], mean)
        return cls(tuple(tuple(replace(own, reach=reach) for own in stretches) for reach in reaches), mean)

    @property
    def edges(self) -> list[Edge]:
        return [edge for stretch in self.ways[0] for edge in stretch.edges]

    def weights(self, scattering: SingleScattering | None) -> Array:
        """(edges, channels) for spectra whose exponents are about those of the mean."""
        return np.mean([weights_of(way) for way in self._centred(scattering)], axis=0)

    def amounts(
        self, sums: Callable[[Array], Array], scatterings: Sequence[SingleScattering | None], mixing: Array
    ) -> Array:
        """(pixels, edges), each pixel with its own exponents and its own `mixing` of the `scatterings`."""
        centred, amounts = [self._centred(own) for own in scatterings], []
        for number, (stretch, exponent, _, _) in enumerate(centred[0][0]):
            count, exponents = len(stretch.edges), exponent + EXPONENT_OFFSETS
            found: Array = np.zeros(1)
            for shares, ways, scattering in zip(mixing.T, centred, scatterings, strict=True):
                weights = np.mean(
                    [
                        [
                            _solve(way[number].stretch, own, scattering, way[:number]).weights[: count + 2]
                            for own in exponents
                        ]
                        for way in ways
                    ],
                    axis=0,
                )
                found = found + shares[:, None] * sums(weights.reshape(-1, weights.shape[-1]))
            found = found.reshape(len(found), len(exponents), -1)
            own = own_exponents(
                found[..., count],
                found[..., count + 1],
                exponents,
                _has_background(stretch, self.mean.counts),
            )
            amounts.append(np.einsum("pr,pre->pe", between_nodes(own, exponents), found[..., :count]))
        return np.hstack(amounts)

    def _centred(self, scattering: SingleScattering | None) -> list[list[Fitted]]:
        exponents = [own.exponent for own in fit_spectrum(self.ways[0], self.mean)]
        return [fit_spectrum(way, Spectrum(self.mean.counts, scattering), exponents) for way in self.ways]


def fit_spectrum(
    stretches: Sequence[Stretch], spectrum: Spectrum, exponents: Sequence[float] = ()
) -> list[Fitted]:
    """With the given exponents, or else its own."""
    (counts, scattering), fitted = spectrum, list[Fitted]()
    for number, stretch in enumerate(stretches):
        exponent, count = exponents[number] if exponents else USUAL_EXPONENT, len(stretch.edges)
        solution = _solve(stretch, exponent, scattering, fitted)
        for _ in range(6 if not exponents and _has_background(stretch, counts) else 0):
            level, change = solution.weights[count : count + 2] @ counts
            if not abs(change) > 0.01 * level > 0:
                break
            exponent = float(np.clip(exponent + np.clip(change / level, -1, 1), *_EXPONENTS))
            solution = _solve(stretch, exponent, scattering, fitted)
        tails = amounts_of(fitted, spectrum) @ spread_shapes(fitted, scattering) if fitted else 0 * counts
        fitted.append(Fitted(stretch, exponent, solution, tails))
    return fitted


def weights_of(fitted: Sequence[Fitted]) -> Array:
    return np.vstack([own.solution.weights[: len(own.stretch.edges)] for own in fitted])


def amounts_of(fitted: Sequence[Fitted], spectrum: Spectrum) -> Array:
    return weights_of(fitted) @ spectrum.counts


def spread_shapes(fitted: Sequence[Fitted], scattering: SingleScattering | None) -> Array:
    """(edges, channels) as they are recorded."""
    shapes = np.array([edge.shape for own in fitted for edge in own.stretch.edges])
    return convolved(shapes, scattering and scattering.kernel(fitted[0].stretch.step, shapes.shape[1], 1))


def parts_of(fitted: Fitted, spectrum: Spectrum) -> tuple[Array, Array, Array]:
    """In the stretch's channels: the background, each edge's single scattering, and what is left of that."""
    stretch, (counts, scattering) = fitted.stretch, spectrum
    amounts, levels = np.split(fitted.solution.weights @ counts, [len(stretch.edges)])
    background = levels @ stretch.backgrounds(fitted.exponent) + fitted.tails[stretch.channels]
    edges = amounts[:, None] * np.array([edge.shape[stretch.channels] for edge in stretch.edges])
    undoing = scattering and scattering.kernel(stretch.step, len(counts), -1)
    single = convolved(counts[None, stretch.channels] - background, undoing)[0]
    return background, edges, single - edges.sum(axis=0)


def relative_misfit(fitted: Fitted, spectrum: Spectrum) -> float:
    """What is left over tens of eV, beyond what the edges' ripples explain, as a share of the spectrum."""
    stretch, (_, edges, left) = fitted.stretch, parts_of(fitted, spectrum)
    level = smooth_level(stretch.channels, spectrum.counts)[stretch.channels]
    shares = (left / np.hypot(level, OF_TAIL / MISFIT * edges.sum(axis=0)))[~stretch.structured.any(axis=0)]
    width = max(round(ALIKE_OVER / stretch.step), 1)
    return float(np.sqrt(np.mean(ndimage.uniform_filter1d(shares, width) ** 2))) if len(shares) else 0.0


def smooth_level(channels: slice, counts: Array) -> Array:
    """The size of a spectrum, which stays above zero where its background was removed."""
    level = ndimage.uniform_filter1d(np.abs(counts), 9)
    return np.maximum(level, 0.1 * level[channels].mean() or 1.0)


def _solve(
    stretch: Stretch, exponent: float, scattering: SingleScattering | None, earlier: Sequence[Fitted]
) -> Solution:
    solution = stretch.solve(exponent, scattering)
    if not earlier:
        return solution
    leaks = solution.weights @ spread_shapes(earlier, scattering).T
    return solution._replace(weights=solution.weights - leaks @ weights_of(earlier))


def _has_background(stretch: Stretch, counts: Array) -> bool:
    energies, counts = stretch.energies[stretch.channels], counts[stretch.channels]
    return bool(
        counts[energies < stretch.edges[0].onset - BEFORE_ONSET][:20].mean() > 0.1 * np.abs(counts).mean()
    )


def _ranges(
    energies: Array, usable: Array, edges: list[Edge], whole: bool
) -> list[tuple[tuple[Edge, ...], slice]]:
    """The edges that share a background, and their channels."""
    groups: list[list[Edge]] = []
    for edge in edges:
        if not groups or _START * edge.onset > _last_onset(groups[-1]) + _SETTLED:
            groups.append([])
        groups[-1].append(edge)
    (first, last), ranges = np.flatnonzero(usable)[[0, -1]], list[tuple[tuple[Edge, ...], slice]]()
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


def _last_onset(edges: list[Edge]) -> float:
    return max(own.last_onset for edge in edges for own in edge.structures if not own.is_minor)


def _deviation(energies: Array, channels: slice, mean: Array, noise: Array, misfit: float = MISFIT) -> Array:
    alike = max(ALIKE_OVER / (energies[1] - energies[0]), 1)  # channels that err together count as one
    variance = ndimage.convolve1d(noise**2, np.full(9, 1 / 9)) / _SPECTRA_WEIGHED_FOR
    return np.sqrt(alike * (misfit * smooth_level(channels, mean)) ** 2 + variance)


def _with_needed_terms(earlier: list[Stretch], stretch: Stretch, mean: Spectrum) -> Stretch:
    """A freer background trades against the edges' tails, so it is taken only where the plain one fails."""

    def misfit(own: Stretch) -> float:
        try:
            return relative_misfit(fit_spectrum([*earlier, own], mean)[-1], mean)
        except ValueError:  # too few channels for a further term
            return np.inf

    plain = misfit(stretch)
    bend, dark = stretch.leeway
    freer = min(
        (replace(stretch, leeway=own) for own in ((100 * bend, dark), (bend, 100 * dark))), key=misfit
    )
    return freer if plain > MISFIT / 20 and plain > _NEEDED * misfit(freer) else stretch
