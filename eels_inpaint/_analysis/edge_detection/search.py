"""Find the edges in a few spectra, and score how well each shell would explain each of them.

In the logarithm of a spectrum (`log_spectrum.py`), an edge of jump ratio h adds

    ln(1 + h × shape(E − onset)) + fine structure + a bend of its tail,

where the shape is one of `shapes.py`, and the last two terms are random. The search is greedy:

1. Matched filters find the clearest rise in any region's spectrum.
2. Bayes factors compare an edge there with two artefacts of a detector: a bump, and a step in the gain.
3. The edge or the bump joins the null model of every region, and the search goes on.

At the end each edge is examined again, with all the others allowed for, and compared between the regions.
An edge adds counts and takes none away, whereas an artefact has either sign. An edge may be in one place,
whereas a detector's artefact is in every spectrum. That gives a `Candidate`, which `naming.py` names.

Unless a comment says otherwise, the constants are judgements. They were set with the real spectra of
benchmarks/compounds.py and the simulated ones of benchmarks/simulated_compounds.py in view.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..cross_sections.shells import Shell, all_shells, shells_of
from ..plural_scattering import SingleScattering
from .log_spectrum import LogSpectrum, bin_starts
from .naming import HOPELESS, Candidate, ShellMatch
from .shapes import EdgeShapes, interpolate_shapes, shapes_with

# Noise passes 5 σ with a probability of 3e-7. A map has some 10⁴ trials, so it does in about one map in 300.
_SIGNIFICANT_Z = 5.0
_MOST_RISES = 20  # bounds the time on a spectrum that is all artefacts
_LEAST_BINS = 12  # fewer cannot hold both a background and an edge
_END_BINS = 5  # an edge so near an end of the range has little background, or little shape

_RESOLVED = 8.0  # eV. Two onsets that are closer count as one
_EDGE_LENGTH = 90.0  # eV from an onset, within which an edge's fine structure makes further rises
_FARTHEST_SHELL = 90.0  # eV from its tabulated onset, on an axis that is far off
_BINS_BEFORE = 60  # a rise is examined in a window of so many bins before it,
_BINS_AFTER = 90  # and so many after it
_ONSET_BINS = 30  # its onset is sought from so many bins before it, to half as many after it

_STRUCTURE_STD = 0.4  # of the fine structure at the onset, as a fraction of the edge
_STRUCTURE_LENGTH = 20.0  # eV, over which that halves
_PEAK_WIDTH = 0.35  # √eV. Its peaks are evenly spaced in the momentum of the ejected electron
_TAIL_BENDING_STD = 2.0  # of the change of an edge's exponent, while the energy grows by a factor e

# These two leave room where shells are compared, so that only their rough shapes decide.
_SHAPE_MISFIT = 0.2  # as a fraction of the edge
_BACKGROUND_BENDING_STD = 2.0  # of the terms in ln² E and ln³ E
# Past this log-likelihood, the shapes' own roughness outweighs the noise, and more counts tell little more.
_SATURATING_LIKELIHOOD = 200.0

_TYPICAL_ARTEFACT = 0.02  # as a fraction of the counts
_BUMP_STDS = np.array([0.003, 0.01, 0.03, 0.1])  # likewise
_BUMP_WIDTHS = np.array([1.5, 4, 12, 36])  # bins
_LARGEST_ARTEFACT = 4.0  # times its standard deviation
# A bump may also take in a nearby edge that is yet to be found. So it needs this factor more evidence.
_BUMP_MARGIN = 1.5

# A bump can be in a few spectra only, as after a cosmic ray. The odds against that are taken as 1000 to 1.
_AGAINST_LOCAL_BUMP = np.log(1000)

# An edge is positive if its counts stand above the extrapolated background by one σ, in one of these windows.
# That σ has all the freedom of the null model, so a true power law stays well within it.
_POSITIVE_Z = 1.0
_EXCESS_WIDTHS = (10.0, 20.0, 40.0)  # eV, for a white line, a step and a delayed maximum

# The 2 electrons of a minor L1 edge add at most a third to the tail of the 6 of L2,3. M edges are much alike.
_HIGHEST_MINOR_EDGE = np.log(4 / 3)

# The heights that an element's other edge may have, over that which the cross-sections predict.
_OTHER_EDGE_RATIOS = np.array([0.15, 0.3, 0.6, 1.0, 2.0])


@single_threaded_blas()
def candidates(
    energies: Array, counts: Array, noise: Array, scatterings: Sequence[SingleScattering]
) -> list[Candidate]:
    """The edges that any of the regions shows, in rising energy.

    `counts` and their standard deviations `noise` have the shape (regions, channels), and `scatterings` has
    each region's single-scattering distribution. The first region is the whole field.
    """
    if len(bin_starts(energies)) < _LEAST_BINS:
        return []
    regions = [
        _Region(LogSpectrum.of(energies, spectrum, std), shapes_with(scattering))
        for spectrum, std, scattering in zip(counts, noise, scatterings, strict=True)
        if spectrum.any()
    ]
    if not regions:
        return []
    found = [_examine(detection, regions) for detection in _search(regions)]
    return sorted(found, key=lambda candidate: candidate.onset)


@dataclass(frozen=True, eq=False)
class _FittedEdge:
    """An edge in one region's log spectrum."""

    shell: Shell  # whose shape it has. That need not be its final name
    onset: float  # eV
    energies: Array  # (bins,)
    values: Array  # (bins,) what it adds to the logarithm

    @property
    def height(self) -> float:
        """ln(1 + jump ratio), near the onset."""
        return float(self.values[self.energies < self.onset + 2 * _STRUCTURE_LENGTH].max(initial=0))

    @cached_property
    def random_terms(self) -> Array:
        """(terms, bins) its fine structure and the bend of its tail, each with a standard normal factor."""
        above = self.energies - self.onset
        edge_fraction = -np.expm1(-self.values)  # of the counts

        # The fine structure fades after the onset, and starts anew a little before the second white line.
        splitting = self.shell.onsets[-1] - self.shell.onset
        since_line = np.where(above > splitting - 3, above - splitting, above).clip(0)
        fading = 1 + (since_line / _STRUCTURE_LENGTH) ** (1.3 if self.shell.name == "K" else 2)
        std = _STRUCTURE_STD * ndimage.maximum_filter1d(edge_fraction, 7) / fading
        # It is a row of overlapping Gaussian peaks, from 6 eV before the onset to about 240 eV after it.
        momenta = np.sqrt(np.maximum(above + 6, 0)) / _PEAK_WIDTH
        centres = np.arange(0, 45, 1.2)[:, None]
        peaks = std * np.exp(-np.minimum((momenta - centres) ** 2, 50))

        # The tail's exponent takes a random walk, with a step at each of these knots in ln E.
        spacing = 0.1
        past_knots = np.log(self.energies / self.onset) - np.arange(0, 2, spacing)[:, None]
        kinks = _TAIL_BENDING_STD * np.sqrt(spacing) * edge_fraction[above < 100].max() * past_knots.clip(0)
        return np.vstack([peaks, kinks])

    @cached_property
    def all_terms(self) -> Array:
        """(terms, bins) the random terms, and the edge itself with a prior that leaves its height free."""
        return np.vstack([3 * self.values / max(self.values.max(), 1e-9), self.random_terms])


class _Region:
    """One region's spectrum, with the edges that it has been told of so far."""

    def __init__(self, spectrum: LogSpectrum, shapes: EdgeShapes) -> None:
        self.spectrum = spectrum  # its null model has the bumps, but not the edges
        self.energies = spectrum.energies
        self.edges: list[_FittedEdge] = []
        self.shapes = shapes
        self._rise_z = np.zeros(len(self.energies))
        self.update([])

    def is_behind(self, edges: Sequence[_FittedEdge]) -> bool:
        return len(self.edges) < len(edges)

    def knows(self, number: int) -> bool:
        return number < len(self.edges)

    def update(self, edges: Sequence[_FittedEdge]) -> None:
        """Fit this region's heights of those `edges` that are new to it, and scan for rises again."""
        new = edges[len(self.edges) :]
        if new:
            random_terms = [edge.random_terms for edge in new]
            spectrum = self.without_edges().allowing_for(random_terms, self._binning_error(new))
            heights = np.abs(spectrum.fit_heights(np.array([edge.values for edge in new])))
            for edge, height in zip(new, heights, strict=True):
                self.edges.append(replace(edge, values=height * edge.values))
        self._rise_z = self.without_edges().scan_for_rises()
        self._rise_z[[0, -2, -1]] = 0

    def clearest_rise(self, tried: Sequence[float], edges: Sequence[_FittedEdge]) -> tuple[float, float]:
        """The z-score and the energy of the clearest rise that is not at a `tried` energy or a known edge."""
        rise_z = self._rise_z.copy()
        for energy in [*tried, *(edge.onset for edge in self.edges)]:
            rise_z[np.abs(self.energies - energy) < _RESOLVED] = 0
        for edge in edges[len(self.edges) :]:  # the last scan did not allow for these
            rise_z[np.abs(self.energies - edge.onset) < _EDGE_LENGTH] = 0
        return float(rise_z.max()), float(self.energies[rise_z.argmax()])

    def window_at(self, energy: float) -> slice:
        index = int(np.searchsorted(self.energies, energy))
        return slice(max(index - _BINS_BEFORE, 0), index + _BINS_AFTER)

    def without_edges(self, bins: slice = slice(None), keep: _FittedEdge | None = None) -> LogSpectrum:
        """The spectrum in some bins, with all its edges but `keep` in the null model."""
        others = [edge for edge in self.edges if edge is not keep]
        terms = [edge.all_terms[:, bins] for edge in others]
        return self.spectrum.part(bins).allowing_for(terms, self._binning_error(others)[bins])

    def _binning_error(self, edges: Sequence[_FittedEdge]) -> Array:
        """(bins,) further noise where sharp lines may lie: half the spectrum's change from bin to bin."""
        is_near = np.zeros(len(self.energies), bool)
        for edge in edges:
            for tabulated in edge.shell.onsets:
                above = self.energies - (edge.onset + tabulated - edge.shell.onset)
                is_near |= (above > -15) & (above < 35)
        change = ndimage.maximum_filter1d(np.abs(np.gradient(self.spectrum.values)), 5)
        return np.where(is_near, change / 2, 0)


class _Rise:
    """The window around one rise, in which it is compared with shells and with artefacts.

    `edge` is the one that was fitted there before, if any. All other edges are in the null model.
    """

    def __init__(self, region: _Region, energy: float, edge: _FittedEdge | None = None) -> None:
        self._region = region
        self._energy = energy
        self._window = region.window_at(energy)
        self._spectrum = region.without_edges(self._window, keep=edge)
        energies = self._spectrum.energies
        self._bin_width = float(np.interp(energy, energies[1:], np.diff(energies)))
        onsets = energy + self._bin_width * np.arange(-_ONSET_BINS, _ONSET_BINS / 2)

        # A first measure of the edge, with no shape: the excess over backgrounds that end at four onsets.
        excesses = [self._spectrum.excess_past(onset) for onset in onsets[4:_ONSET_BINS:7]]
        if edge is not None:
            excesses.append(edge.values[self._window])
        self._excess = np.max(excesses, axis=0).clip(1e-3)
        self._jump_ratio = float(np.expm1(self._excess[energies < energy + 60].max()))

        # No onset lies past the first clear jump, however much more the edge rises later.
        is_near = np.abs(energies - energy) < _RESOLVED + 5 * self._bin_width
        jumps = np.where(is_near, self._spectrum.jumps(_SIGNIFICANT_Z), 0)
        first_jump = np.min(energies[jumps > jumps.max() / 7], initial=np.inf)
        margin = 3 * self._bin_width
        self.onsets = onsets[(onsets > energies[0] - margin) & (onsets < first_jump + margin)]

    @cached_property
    def _with_misfit(self) -> LogSpectrum:
        """The spectrum with room for what no shape predicts, in proportion to the edge that is seen."""
        energies = self._spectrum.energies
        edge_fraction = ndimage.maximum_filter1d(-np.expm1(-self._excess), 5)
        fading = 1 + np.maximum(energies - self._energy, 0) / (2 * _STRUCTURE_LENGTH)
        std = _SHAPE_MISFIT * edge_fraction / fading
        distances = np.abs(np.subtract.outer(energies, energies))
        misfit = np.outer(std, std) * np.exp(-np.minimum(distances / (2 * self._bin_width), 50))
        logs = np.log(energies / self._energy)
        tail_slope = edge_fraction * logs.clip(0)
        bends = [tail_slope, _BACKGROUND_BENDING_STD * logs**2, _BACKGROUND_BENDING_STD * logs**3]
        return replace(self._spectrum, covariance=self._spectrum.covariance + misfit).allowing_for(bends)

    def fit_shell(self, shell: Shell) -> tuple[Array, _FittedEdge]:
        """The log-likelihood that a shell's best shape gains at each of `onsets`, and the best edge."""
        table = self._region.shapes.table(shell)
        shapes = interpolate_shapes(table, self._spectrum.energies - self.onsets[:, None])
        n_shapes, n_onsets, n_bins = shapes.shape
        z, unit_z = self._with_misfit.matched_filter(np.log1p(self._jump_ratio * shapes).reshape(-1, n_bins))
        gains = z.reshape(n_shapes, n_onsets).max(axis=0).clip(0) ** 2 / 2

        best = int(z.argmax())
        best_shape, best_onset = divmod(best, n_onsets)
        onset = self.onsets[best_onset]
        shape = interpolate_shapes(table[[best_shape]], self._region.energies - onset)[0]
        values = abs(z[best]) / unit_z[best] * np.log1p(self._jump_ratio * shape)
        return gains, _FittedEdge(shell, onset, self._region.energies, values)

    def fit_likeliest_edge(self) -> _FittedEdge:
        """The best of the eight nearest major shells. Each 3 eV from its tabulated onset costs 1 in ln L."""
        major = [shell for shell in all_shells() if shell.major]
        nearest = sorted(major, key=lambda shell: abs(shell.onset - self._energy))[:8]
        fits = [self.fit_shell(shell) for shell in nearest]
        scores = [gains.max() - abs(edge.onset - edge.shell.onset) / 3 for gains, edge in fits]
        return fits[int(np.argmax(scores))][1]

    def evidence_for_edge(self, edge: _FittedEdge) -> float:
        """The log Bayes factor of an edge, with weak or with full fine structure."""
        values = edge.values[self._window]
        # The onset may lie anywhere in a bin, and be as sharp as a step.
        step = np.where(self._spectrum.energies >= edge.onset + self._bin_width / 2, edge.height, 0)
        outline = [values, np.gradient(values), step]
        structure = edge.random_terms[:, self._window]
        return max(
            self._spectrum.log_bayes_factor(np.vstack([*outline, size * structure])) for size in (0.3, 1)
        )

    def evidence_for_bump(self, edge: _FittedEdge) -> tuple[float, Array]:
        """The log odds of a smooth artefact of any shape in place of the edge, and its (terms, bins)."""
        best_odds = 0.0
        best_terms = np.zeros((1, len(edge.values)))
        for width in self._bin_width * _BUMP_WIDTHS:
            centres = edge.onset + width * np.arange(-2, 5)[:, None]
            peaks = np.exp(-0.5 * np.minimum(((self._region.energies - centres) / width) ** 2, 100))
            for std in _BUMP_STDS[edge.height < _LARGEST_ARTEFACT * _BUMP_STDS]:
                log_prior = -3 * std / _TYPICAL_ARTEFACT  # large artefacts are rare
                odds = self._spectrum.log_bayes_factor(std * peaks[:, self._window]) + log_prior
                if odds > best_odds:
                    best_odds = odds
                    best_terms = std * peaks
        return best_odds, best_terms

    def evidence_for_gain_step(self, edge: _FittedEdge) -> tuple[float, float]:
        """The log Bayes factor of a step in the detector's gain in place of the edge, and its energy."""
        if edge.height > _LARGEST_ARTEFACT * _TYPICAL_ARTEFACT:
            return 0.0, edge.onset
        steps = np.where(self._spectrum.energies >= self.onsets[:, None], _TYPICAL_ARTEFACT, 0)
        z, unit_z = self._spectrum.matched_filter(steps)
        wiener_gain = unit_z**2 / (1 + unit_z**2)
        evidence = (wiener_gain * z**2 - np.log1p(unit_z**2)) / 2
        return float(evidence.max()), float(self.onsets[evidence.argmax()])


class _Detection(NamedTuple):
    region: _Region  # that shows the edge best
    edge: _FittedEdge
    z_score: float
    number: int  # the edge's place in every region's list


def _search(regions: list[_Region]) -> list[_Detection]:
    """The greedy search of the module's docstring."""
    detections: list[_Detection] = []
    edges: list[_FittedEdge] = []
    tried: list[float] = []
    while len(tried) < _MOST_RISES:
        rises = [region.clearest_rise(tried, edges) for region in regions]
        z_score, energy = max(rises)
        region = regions[rises.index((z_score, energy))]
        # A scan is slow, so a region hears of new edges only when it leads, or before the search ends.
        concerned = [region] if z_score >= _SIGNIFICANT_Z else regions
        behind = [each for each in concerned if each.is_behind(edges)]
        for each in behind:
            each.update(edges)
        if behind:
            continue
        if z_score < _SIGNIFICANT_Z:
            break

        tried.append(energy)
        rise = _Rise(region, energy)
        edge = rise.fit_likeliest_edge()
        for_bump, bump_terms = rise.evidence_for_bump(edge)
        for_step, _ = rise.evidence_for_gain_step(edge)
        if for_bump > max(_BUMP_MARGIN * rise.evidence_for_edge(edge), for_step):
            for each in regions:
                each.spectrum = each.spectrum.allowing_for([bump_terms])
        elif all(abs(edge.onset - known.onset) > _RESOLVED for known in edges):
            edges.append(edge)
            region.edges.append(edge)
            detections.append(_Detection(region, edge, z_score, len(edges) - 1))
        region.update(edges)
    return detections


def _examine(detection: _Detection, regions: list[_Region]) -> Candidate:
    """Score every nearby shell and both artefacts on one edge, with all other edges allowed for."""
    region, edge, z_score, number = detection
    rise = _Rise(region, edge.onset + 3, edge)  # an edge is steepest a little past its onset
    nearby = [shell for shell in all_shells() if abs(shell.onset - edge.onset) < _FARTHEST_SHELL]
    fits = [rise.fit_shell(shell) for shell in nearby if shell.major or edge.height < _HIGHEST_MINOR_EDGE]
    best_gain = max((gains.max() for gains, _ in fits), default=0)
    # No shape is exact, so the likelihoods are tempered, and the more so the clearer the edge is.
    temperature = 2 + best_gain / _SATURATING_LIKELIHOOD
    matches = []
    for gains, fitted in fits:
        log_likelihood = (gains - best_gain) / temperature
        if log_likelihood.max() > HOPELESS:
            by_other_edges = _weigh_other_edges(region, fitted)
            matches.append(ShellMatch(fitted.shell, rise.onsets, log_likelihood, by_other_edges))

    for_edge = rise.evidence_for_edge(edge)
    for_bump, _ = rise.evidence_for_bump(edge)
    for_step, step_energy = rise.evidence_for_gain_step(edge)
    window = region.window_at(edge.onset)
    # If the search was cut short, some regions have not heard of this edge.
    spectra = {each: each.without_edges(window, each.edges[number]) for each in regions if each.knows(number)}
    for_one_place = 0.0
    if regions[0] in spectra:
        for_one_place = _evidence_for_one_place(edge.values[window], spectra[region], spectra[regions[0]])
    over_step = for_edge - for_step + for_one_place
    over_bump = for_edge - for_bump + min(for_one_place, _AGAINST_LOCAL_BUMP)
    # A detector is worst at its ends. At the start, at least the edge's shape is seen.
    if edge.onset < region.energies[_END_BINS]:
        over_bump = min(over_bump, z_score / 2)
    if edge.onset > region.energies[-_END_BINS]:
        over_bump = min(over_bump, 0)
    is_positive = _is_positive(edge.onset, spectra[region], spectra.values())
    return Candidate(edge.onset, z_score, tuple(matches), over_bump, over_step, step_energy, is_positive)


def _evidence_for_one_place(shape: Array, region: LogSpectrum, whole_field: LogSpectrum) -> float:
    """The log-likelihood that an artefact loses, since `shape` is higher in the region than in the field.

    An error of the gain is the same fraction of all spectra, and one of the dark level is the same number of
    counts. Whichever predicts more for the region is taken.
    """
    (z,), (unit_z,) = region.matched_filter(shape[None])
    (field_z,), (field_unit_z,) = whole_field.matched_filter(shape[None])
    scale = max(1.0, float(np.exp(np.mean(whole_field.values - region.values))))
    difference = z / unit_z - scale * field_z / field_unit_z
    return max(difference / np.hypot(1 / unit_z, scale / field_unit_z), 0) ** 2 / 2


def _is_positive(onset: float, region: LogSpectrum, all_regions: Iterable[LogSpectrum]) -> bool:
    """Whether the region has counts above its background past the onset, and no region clearly lacks some.

    The background ends well before the onset, or the recovery from a dip would pass for an edge.
    """

    def excess_z(spectrum: LogSpectrum) -> float:
        return float(spectrum.excess_z(onset - _RESOLVED, onset, _EXCESS_WIDTHS).max())

    return excess_z(region) > _POSITIVE_Z and min(map(excess_z, all_regions)) > -_SIGNIFICANT_Z


def _weigh_other_edges(region: _Region, edge: _FittedEdge) -> float:
    """The log Bayes factor for the edge's element from its other major edges, where none was found.

    The edge's height gives the amount of the element, and so predicts the height of each other edge. Minor
    edges are often too broad to be seen, so their absence says nothing.
    """
    shell = edge.shell
    if not shell.major:
        return 0.0
    energies = region.energies

    def counts_at(energy: float) -> float:
        return float(np.exp(np.interp(energy, energies, region.spectrum.values)))

    amount = (
        np.expm1(edge.height) * counts_at(edge.onset - _RESOLVED) / region.shapes.top_cross_section(shell)
    )
    evidence = 0.0
    for other in shells_of(shell.element):
        onset = other.onset + edge.onset - shell.onset
        is_inside = energies[2 * _END_BINS] < min(onset, other.onset) and onset < energies[-2 * _END_BINS]
        is_found_or_hidden = any(-_RESOLVED < onset - found.onset < 30 for found in region.edges)
        if other == shell or not other.major or not is_inside or is_found_or_hidden:
            continue
        window = region.window_at(onset)
        jump_ratio = amount * region.shapes.top_cross_section(other) / counts_at(onset)
        onsets = onset + np.arange(-_RESOLVED, _RESOLVED + 1)
        (shapes,) = interpolate_shapes(region.shapes.table(other)[-1:], energies[window] - onsets[:, None])
        z, predicted_z = region.without_edges(window).matched_filter(np.log1p(jump_ratio * shapes))
        # The likelihood ratio of N(predicted, 1) to N(0, 1), averaged over the onsets and the heights.
        predicted_z = _OTHER_EDGE_RATIOS[:, None] * predicted_z
        evidence += special.logsumexp(predicted_z * (z - predicted_z / 2)) - np.log(predicted_z.size)
    return evidence
