"""The amounts of elements in one range of energies, by generalised least squares.

    spectrum(E) = background(E) + plural scattering ⊗ Σ_k a_k [σ_k(E) + fine structure_k(E)]

a_k is the amount of element k, and σ_k its cross-section. With x = ln(E / first onset) and an exponent r,

    background(E) = exp(−r x) (b_0 − b_1 x + b_2 x²) + dark offset + steps in the detector's gain.

b_1 / b_0 is the change of the exponent that the data ask for. The bend b_2 and the dark offset have normal
priors about zero.

Plural scattering is undone first, so that fine structure stays where it starts. Each channel outside the fine
structure is then one equation. Inside it, only sums of channels are, since bonding moves counts about but
roughly keeps their sum. Each equation is weighted by its noise and by the error of σ_k there. So the smooth
tail decides for a strong edge, and the sums decide for a weak one, or one that is all white lines.

At a given r the fit is linear, and its result is a matrix of weights on the channels. Those act on a fit's
component spectra, and the errors follow in closed form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..plural_scattering import convolve_causally

#: eV that a chemical shift, a first peak or the resolution may take an edge below its onset.
BEFORE_ONSET = 8.0
#: eV past the last onset, within which the white lines lie.
WHITE_LINE_WIDTH = 12.0
#: eV over which the model's errors go together. The channels within it count as one witness.
CORRELATION_LENGTH = 30.0
_LEAST_TAIL = 15.0  # eV. A shorter rest of the range is no smooth tail, and joins the fine structure

# The relative errors of the free atom's cross-section in a solid. They are judgements, which were set with
# the real compounds of benchmarks/compounds.py in view.
TAIL_ERROR = 0.03  # of the continuum past the fine structure
_FAR_ERROR = 0.15  # of its sum over the later fine structure
_NEAR_ERROR = 0.2  # of its sum near the onset
_ONE_LINE_ERROR = 0.07  # of each white line alone
_EDGE_LINES_ERROR = 0.25  # of one edge's lines together, by the valence
_ALL_LINES_ERROR = 0.45  # of all edges' lines together, since plural scattering dims them alike

# The zones of an edge, as `Segment.zones` numbers them.
SMOOTH, FAR_STRUCTURE, NEAR_ONSET = 0, 1, 2

_RANK_TOLERANCE = 1e-7  # of the greatest singular value. Below it, columns count as dependent
_LEAK_TOLERANCE = 1e-3  # how much of another column may then pass for an edge


class Unmeasurable(ValueError):
    """These edges cannot be measured in this range."""


class FineStructure(NamedTuple):
    """Where a stretch of fine structure starts, in eV on the data's axis."""

    onset: float
    last_onset: float  # of the second white line, or `onset` if there is none
    is_k: bool  # a K edge's fine structure reaches further
    is_minor: bool = False


class StructureWidth(NamedTuple):
    """How far past an onset the fine structure is taken to reach."""

    after_k: float  # eV
    after_others: float  # eV
    most_fraction: float  # of the way to the next edge, so that each edge keeps some tail


@dataclass(frozen=True, eq=False)
class EdgeShape:
    """The edges of one shell of an element, such as L3, L2 and L1, which rise and fall together."""

    label: str
    structures: tuple[FineStructure, ...]
    continuum: Array  # (channels,) the counts of a unit amount
    lines: Array  # (channels,)
    sums_hold: bool = True  # False if the cross-section says nothing of the counts near the onset

    @property
    def onset(self) -> float:
        return self.structures[0].onset

    @property
    def shape(self) -> Array:
        return self.continuum + self.lines


class SegmentWeights(NamedTuple):
    """The solution of a segment's least-squares problem, at each of some exponents."""

    on_channels: Array  # (exponents, edges + background terms, channels) from a spectrum to the a_k and b_i
    on_equations: Array  # (exponents, edges, equations) from the deconvolved spectrum's sums to the a_k


@dataclass(frozen=True)
class Segment:
    """A range of energies over which one background holds, with the edges that start in it."""

    energies: Array  # (channels,) the whole axis, evenly spaced
    channels: slice  # the segment's part of it
    edges: tuple[EdgeShape, ...]
    gain_steps: Array  # (steps, channels) what each step in the gain would add
    channel_std: Array  # (channels,) of the noise and the background's misfit together
    typical_amounts: Array  # (edges,) which scale the errors of the cross-sections
    width: StructureWidth
    prior_stds: tuple[float, float]  # of the bend and of the dark offset, in counts

    @property
    def step(self) -> float:
        return float(self.energies[1] - self.energies[0])

    @cached_property
    def shapes(self) -> Array:
        """(edges, segment's channels) the single scattering of a unit amount of each edge."""
        return np.array([edge.shape[self.channels] for edge in self.edges])

    def background_terms(self, exponent: float) -> Array:
        """(terms, segment's channels) the factors of b_0, b_1, b_2, the dark offset and each gain step."""
        x = np.log(self.energies[self.channels] / self.edges[0].onset)
        power_law = np.exp(-exponent * x)
        steps = self.gain_steps[:, self.channels]
        return np.vstack([power_law, -x * power_law, x**2 * power_law, np.ones(len(x)), steps])

    @cached_property
    def zones(self) -> Array:
        """(edges, segment's channels) each `SMOOTH`, `FAR_STRUCTURE` or `NEAR_ONSET`."""
        energies = self.energies[self.channels]
        zones = np.full((len(self.edges), len(energies)), SMOOTH)
        for row, edge in zip(zones, self.edges, strict=True):
            for structure in edge.structures:
                has_started = energies > structure.onset - max(BEFORE_ONSET, self.step)
                near_end, far_end = self._ends_of_zones(structure, edge.sums_hold)
                row[has_started & (energies < far_end) & (row == SMOOTH)] = FAR_STRUCTURE
                row[has_started & (energies < near_end)] = NEAR_ONSET
        return zones

    def _ends_of_zones(self, structure: FineStructure, sums_hold: bool) -> tuple[float, float]:
        """The energies at which the zone near the onset ends, and at which all fine structure does."""
        last_energy = self.energies[self.channels][-1]
        width = self.width.after_k if structure.is_k else self.width.after_others
        if structure.is_minor:  # one broad bump, and nothing after it
            near_end = far_end = structure.last_onset + min(2 * WHITE_LINE_WIDTH, width)
        else:
            onsets = [other.onset for edge in self.edges for other in edge.structures if not other.is_minor]
            following = min([last_energy, *(onset for onset in onsets if onset > structure.last_onset)])
            width_here = min(width, self.width.most_fraction * (following - structure.onset))
            near_end = structure.last_onset + min(WHITE_LINE_WIDTH, width)
            far_end = max(near_end, structure.onset + width_here)
        # Where the sums say nothing, even a short tail is all that there is to fit.
        latest = last_energy - _LEAST_TAIL if sums_hold else np.inf
        return (np.inf if near_end > latest else near_end), (np.inf if far_end > latest else far_end)

    @property
    def is_fine_structure(self) -> Array:
        """(segment's channels,) True where any edge has fine structure."""
        return np.any(self.zones != SMOOTH, axis=0)

    @cached_property
    def _equation_starts(self) -> Array:
        """The first channel of each equation: every smooth channel, and every change of a zone."""
        zone_changes = np.r_[True, np.diff(self.zones).any(axis=0)]
        return np.flatnonzero(zone_changes | ~self.is_fine_structure)

    def _sum_into_equations(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self._equation_starts, axis=-1)

    def cross_section_errors(self, amounts: Array) -> tuple[Array, Array]:
        """The errors that the cross-sections' shapes give the equations, for these amounts of the edges.

        The first array is each equation's independent standard deviation. The second, (equations, edges + 1),
        has the changes that go together: by each edge's white lines, and by all lines alike.
        """
        continuum = amounts[:, None] * [edge.continuum[self.channels] for edge in self.edges]
        lines = amounts[:, None] * [edge.lines[self.channels] for edge in self.edges]
        channels_per_witness = max(CORRELATION_LENGTH / self.step, 1)
        by_zone = np.array([TAIL_ERROR * np.sqrt(channels_per_witness), _FAR_ERROR, _NEAR_ERROR])
        independent = by_zone[self.zones] * continuum + _ONE_LINE_ERROR * lines
        # What dims the lines also dims the continuum under them, by half as much.
        dimmed = lines + np.where(self.zones == NEAR_ONSET, continuum / 2, 0)
        correlated = np.vstack([_EDGE_LINES_ERROR * dimmed, _ALL_LINES_ERROR * dimmed.sum(axis=0)])
        independent_std = np.linalg.norm(self._sum_into_equations(independent), axis=0)
        return independent_std, self._sum_into_equations(correlated).T

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """w and V such that (I − V Vᵀ) diag(w) leaves the equations independent, each with unit variance.

        Their covariance is diag(w)⁻² + S Sᵀ. If diag(w) S has the left singular vectors U and the singular
        values s, then V = U √(1 − 1 / √(1 + s²)).
        """
        independent_std, correlated = self.cross_section_errors(self.typical_amounts)
        variance = self._sum_into_equations(self.channel_std[self.channels] ** 2) + independent_std**2
        weights = 1 / np.sqrt(variance)
        for edge, zones in zip(self.edges, self.zones, strict=True):
            if not edge.sums_hold:
                weights[zones[self._equation_starts] != SMOOTH] = 0
        directions, singular_values, _ = np.linalg.svd(weights[:, None] * correlated, full_matrices=False)
        return weights, directions * np.sqrt(1 - 1 / np.hypot(1, singular_values))

    def solve(self, exponents: Array, deconvolution: Array | None) -> SegmentWeights:
        """Solve at each of `exponents`. `deconvolution` is the kernel that undoes plural scattering."""
        n_edges = len(self.edges)
        backgrounds = np.array([self.background_terms(exponent) for exponent in exponents])
        shapes = np.broadcast_to(self.shapes, (len(exponents), *self.shapes.shape))
        terms = np.concatenate([shapes, _convolve_stack(backgrounds, deconvolution)], axis=1)
        _, n_terms, n_channels = terms.shape

        weights, correlated = self._whitening
        design = self._sum_into_equations(terms) * weights  # (exponents, terms, equations)
        design -= design @ correlated @ correlated.T
        # Two more equations say that the bend and the dark offset are zero, to within their priors.
        priors = np.eye(n_terms, 2, -(n_edges + 2)) / self.prior_stds
        design = np.concatenate([design, np.broadcast_to(priors, (len(exponents), n_terms, 2))], axis=2)
        inverse = self._invert(design)[..., :-2]

        # Back through the whitening, the sums and the deconvolution, each by its transpose.
        on_equations = (inverse - inverse @ correlated @ correlated.T) * weights
        on_deconvolved = np.repeat(on_equations, np.diff(self._equation_starts, append=n_channels), axis=2)
        on_channels = np.zeros((len(exponents), n_terms, len(self.energies)))
        on_channels[..., self.channels] = _convolve_stack(on_deconvolved[..., ::-1], deconvolution)[..., ::-1]
        return SegmentWeights(on_channels, on_equations[:, :n_edges])

    def _invert(self, design: Array) -> Array:
        """The least-squares weights, in the design's shape. Every edge's amount must be identifiable."""
        lengths = np.linalg.norm(design, axis=2, keepdims=True)
        lengths[lengths == 0] = 1
        columns = np.swapaxes(design / lengths, 1, 2)
        inverse = np.linalg.pinv(columns, rcond=_RANK_TOLERANCE)
        n_edges = len(self.edges)
        leaks = inverse[:, :n_edges] @ columns - np.eye(n_edges, columns.shape[2])
        if not np.abs(leaks).max() <= _LEAK_TOLERANCE:
            raise Unmeasurable(
                f"The edges {', '.join(edge.label for edge in self.edges)} cannot be told apart, or from the "
                "background, in this energy range. Leave an element out, widen the range, or narrow "
                "`fine_structure_width`."
            )
        return inverse / lengths


def _convolve_stack(stack: Array, kernel: Array | None) -> Array:
    return convolve_causally(stack.reshape(-1, stack.shape[-1]), kernel).reshape(stack.shape)
