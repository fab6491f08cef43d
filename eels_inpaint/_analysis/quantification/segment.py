"""Amounts of elements by weighted linear least squares, as weights on the channels.

    spectrum = power law + low loss ⊗ Σ amount × (cross-section + fine structure)

Plural scattering is undone first, so that fine structure stays where it starts. There, only sums of channels
are fitted, and loosely: bonding moves counts about, but keeps roughly their sum. Those sums decide for a
weak edge, or one that is all white lines. For a strong edge, the smooth tail does.

The fit is linear, so it acts on the component spectra, and its errors follow in closed form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..plural_scattering import SingleScattering, convolved

BEFORE_ONSET = 8.0  # eV that a chemical shift, a first peak or the resolution may take an edge down
_LEAST_TAIL = 15.0  # eV. Less than that, at the end of the range, is fine structure too
LINES_REACH = 12.0  # eV past the last onset
# The relative errors of the atom's sums: of the continuum under the white lines, that in the rest of the fine
# structure, and the tail.
_OF_NEAR, _OF_FAR, OF_TAIL = 0.2, 0.15, 0.03
# Those of each white line; of an edge's lines together; and of all lines alike, which a thick sample dims.
_OF_A_LINE, _OF_LINES, _OF_ALL_LINES = 0.07, 0.25, 0.45
ALIKE_OVER = 30.0  # eV, over which a model's errors go together
_LEAST_SINGULAR = 1e-7


class Unmeasurable(ValueError):
    """These edges cannot be measured in this range."""


class FineStructure(NamedTuple):
    """Where fine structure lies."""

    onset: float
    last_onset: float  # that of the second white line, or the same
    is_k: bool  # whose fine structure reaches further
    is_minor: bool = False


class StructureWidth(NamedTuple):
    """How far fine structure is taken to go, in eV, and at most in shares of the way to the next edge."""

    after_k: float
    after_others: float
    share: float


@dataclass(frozen=True, eq=False)
class EdgeShape:
    """The edges of one shell of an element, which rise and fall together."""

    label: str
    structures: tuple[FineStructure, ...]
    continuum: Array  # (channels,) for a unit amount
    lines: Array
    sums_hold: bool = True  # False where the cross-section says nothing of the counts near the onset

    @property
    def onset(self) -> float:
        return self.structures[0].onset

    @property
    def shape(self) -> Array:
        return self.continuum + self.lines


class SegmentWeights(NamedTuple):
    weights: Array  # (edges + backgrounds, channels) that turn a spectrum into their amplitudes
    on_sums: Array  # (edges, equations) the same, of the sums of the single scattering


@dataclass(frozen=True)
class Segment:
    """A range of energies, over which one background holds."""

    energies: Array  # of all channels, evenly spaced
    channels: slice
    edges: tuple[EdgeShape, ...]
    gain_steps: Array  # (steps, channels) what a change of the gain would add
    deviation: Array  # (channels,) of the noise and the model together
    sizes: Array  # (edges,) the amounts at which the sums are weighed against that
    width: StructureWidth
    #: How large a bend of the power law, and a dark offset, are expected to be, in counts.
    prior_sizes: tuple[float, float]

    def backgrounds(self, exponent: float) -> Array:
        """In its channels: a power law, its change with the exponent and its bend, an offset, gain steps."""
        logs = np.log(self.energies[self.channels] / self.edges[0].onset)
        laws = np.exp(-exponent * logs) * (-logs) ** np.arange(3)[:, None]
        return np.vstack([laws, np.ones(len(logs)), self.gain_steps[:, self.channels]])

    @property
    def step(self) -> float:
        return float(self.energies[1] - self.energies[0])

    @cached_property
    def structured(self) -> Array:
        """(edges, channels) 2 near an onset, 1 in the rest of the fine structure, and 0 elsewhere."""
        energies = self.energies[self.channels]
        onsets = [
            structure.onset for edge in self.edges for structure in edge.structures if not structure.is_minor
        ]
        margin = max(BEFORE_ONSET, self.step)
        levels = np.zeros((len(self.edges), len(energies)), int)
        for level, edge in zip(levels, self.edges, strict=True):
            for onset, last_onset, is_k, is_minor in edge.structures:
                following = min([energies[-1], *(other for other in onsets if other > last_onset)])
                width = min(self.width[0 if is_k else 1], self.width.share * (following - onset))
                near = last_onset + min(LINES_REACH * (1 + is_minor), self.width[0 if is_k else 1])
                near = np.inf if energies[-1] - near < _LEAST_TAIL and edge.sums_hold else near
                end = near if is_minor else max(near, onset + width)
                end = np.inf if energies[-1] - end < _LEAST_TAIL and edge.sums_hold else end
                depth = 1 * (energies < near) + (energies < end)
                np.maximum(level, depth * (energies > onset - margin), out=level)
        return levels

    @cached_property
    def _starts(self) -> Array:
        """The first channel of each equation: one for each plain channel, and a sum for each structure."""
        levels = self.structured
        return np.flatnonzero(np.r_[True, np.diff(levels).any(axis=0)] | ~levels.any(axis=0))

    def _summed(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self._starts, axis=-1)

    def errors_of_sums(self, amounts: Array) -> tuple[Array, Array]:
        """The deviation that each equation has alone, and the changes that they share, as columns."""
        continuum, lines = (
            amounts[:, None] * [getattr(edge, part)[self.channels] for edge in self.edges]
            for part in ("continuum", "lines")
        )
        of_tail = OF_TAIL * np.sqrt(max(ALIKE_OVER / self.step, 1))
        alone = np.choose(self.structured, [of_tail, _OF_FAR, _OF_NEAR]) * continuum + _OF_A_LINE * lines
        dimmed = lines + (self.structured == 2) * continuum / 2
        shared = np.vstack([_OF_LINES * dimmed, _OF_ALL_LINES * dimmed.sum(axis=0)])
        return np.linalg.norm(self._summed(alone), axis=0), self._summed(shared).T

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        alone, shared = self.errors_of_sums(self.sizes)
        free = self.structured[[not edge.sums_hold for edge in self.edges]].any(axis=0)
        variance = self._summed(self.deviation[self.channels] ** 2) + alone**2
        trust = ~np.asarray(free)[self._starts] / np.sqrt(variance)
        directions, sizes, _ = np.linalg.svd(trust[:, None] * shared, full_matrices=False)
        return trust, directions * np.sqrt(1 - 1 / np.hypot(1, sizes))

    def _whitened(self, rows: Array) -> Array:
        """Sums, as independent equations of unit error."""
        trust, shared = self._whitening
        return rows * trust - rows * trust @ shared @ shared.T

    def solve(self, exponent: float, scattering: SingleScattering | None) -> SegmentWeights:
        count, undoing = len(self.edges), scattering and scattering.kernel(self.step, len(self.energies), -1)
        shapes = [edge.shape[self.channels] for edge in self.edges]
        columns = np.vstack([*shapes, convolved(self.backgrounds(exponent), undoing)])
        expected = np.eye(2, len(columns), count + 2) / np.reshape(self.prior_sizes, (2, 1))
        design = np.vstack([self._whitened(self._summed(columns)).T, expected])
        lengths = np.linalg.norm(design, axis=0)
        lengths[lengths == 0] = 1
        inverse = np.linalg.pinv(design / lengths, rcond=_LEAST_SINGULAR) / lengths[:, None]
        if not np.allclose(
            (inverse[:count] @ design / lengths * lengths[:count, None]),
            np.eye(count, len(lengths)),
            atol=1e-3,
        ):
            raise Unmeasurable(
                f"The edges {', '.join(edge.label for edge in self.edges)} cannot be told apart, or from the "
                "background, in this energy range. Leave an element out, widen the range, or narrow "
                "`fine_structure_width`."
            )
        (trust, shared), inverse = self._whitening, inverse[:, : -len(expected)]
        inverse = (inverse - inverse @ shared @ shared.T) * trust
        on_single = np.repeat(inverse, np.diff(self._starts, append=columns.shape[1]), axis=1)
        weights = np.zeros((len(columns), len(self.energies)))
        weights[:, self.channels] = convolved(on_single[:, ::-1], undoing)[:, ::-1]
        return SegmentWeights(weights, inverse[:count])
