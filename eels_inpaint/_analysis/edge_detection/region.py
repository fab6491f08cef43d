"""One region's spectrum, with the edges that were found so far allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from ..cross_sections.shells import Shell
from .log_spectrum import LogSpectrum
from .shapes import Shapes

APART = 8.0  # eV, between two onsets
_BEFORE, _AFTER = 60, 90  # bins in which an edge is examined
_REACH = 90.0  # eV from an onset, in which an edge makes rises of its own
# Fine structure: its share of an edge, which halves over so many eV; and the width of its peaks in √eV,
# since they are even in the ejected electron's momentum.
_STRUCTURE, STRUCTURE_REACH, _WAVE_WIDTH = 0.4, 20.0, 0.35
_TAIL_BENDING = 2.0  # how far an edge's exponent wanders while the energy grows by a factor e


@dataclass(frozen=True, eq=False)
class FoundEdge:
    shell: Shell  # whose shape it has
    onset: float
    energies: Array  # of all bins
    values: Array  # what it adds to their logarithms

    @property
    def height(self) -> float:
        """Near its onset, in the logarithm."""
        return float(self.values[self.energies < self.onset + 2 * STRUCTURE_REACH].max(initial=0))

    @cached_property
    def departures(self) -> Array:
        """All that it may add to a spectrum. The first row frees its height."""
        above, share = self.energies - self.onset, -np.expm1(-self.values)
        second = self.shell.onsets[-1] - self.shell.onset
        since = np.where(above > second - 3, above - second, above).clip(0) / STRUCTURE_REACH
        size = (
            _STRUCTURE
            * ndimage.maximum_filter1d(share, 7)
            / (1 + since ** (1.3 if self.shell.name == "K" else 2))
        )
        momenta = np.sqrt(np.maximum(above + 6, 0)) / _WAVE_WIDTH
        waves = size * np.exp(-np.minimum((momenta - np.arange(0, 45, 1.2)[:, None]) ** 2, 50))
        logs = np.log(self.energies / self.onset) - np.arange(0, 2, 0.1)[:, None]
        tail = _TAIL_BENDING * np.sqrt(0.1) * share[above < 100].max() * logs.clip(0)
        return np.vstack([3 * self.values / max(self.values.max(), 1e-9), waves, tail])


@dataclass(eq=False)
class Region:
    plain: LogSpectrum
    shapes: Shapes
    edges: list[FoundEdge] = field(default_factory=list)
    _rises: Array = field(init=False)  # the significance at each bin

    def take(self, edges: Sequence[FoundEdge]) -> None:
        """Those that are new here, with the heights that they have here. Then look for further rises."""
        if new := edges[len(self.edges) :]:
            rough = self.rest().allowing([edge.departures[1:] for edge in new], self._sharpness(new))
            shares = np.abs(rough.heights(np.array([edge.values for edge in new])))
            self.edges += [
                replace(edge, values=share * edge.values) for edge, share in zip(new, shares, strict=True)
            ]
        self._rises = self.rest().rises().max(axis=0)
        self._rises[[0, -2, -1]] = 0

    def lacks(self, edges: Sequence[FoundEdge]) -> bool:
        return len(self.edges) < len(edges)

    def clearest_rise(self, tried: Sequence[float], edges: Sequence[FoundEdge]) -> tuple[float, float]:
        """Its significance and its energy. It lies far from those `edges` that are not yet allowed for."""
        energies, rises = self.plain.energies, self._rises.copy()
        for onset in [*tried, *(edge.onset for edge in self.edges)]:
            rises[np.abs(energies - onset) < APART] = 0
        for edge in edges[len(self.edges) :]:
            rises[np.abs(energies - edge.onset) < _REACH] = 0
        return rises.max(), energies[rises.argmax()]

    def _sharpness(self, edges: Sequence[FoundEdge]) -> Array:
        """Near these edges, half of what the spectrum changes by from bin to bin."""
        energies = self.plain.energies
        onsets = [edge.onset + part - edge.shell.onset for edge in edges for part in edge.shell.onsets]
        near = np.any(np.abs(energies - np.reshape(onsets, (-1, 1)) - 10) < 25, axis=0)
        return near * ndimage.maximum_filter1d(np.abs(np.gradient(self.plain.values)), 5) / 2

    def bins_near(self, energy: float) -> slice:
        at = int(np.searchsorted(self.plain.energies, energy))
        return slice(max(at - _BEFORE, 0), at + _AFTER)

    def rest(self, bins: slice = slice(None), but: FoundEdge | None = None) -> LogSpectrum:
        """With the edges allowed for."""
        others = [edge for edge in self.edges if edge is not but]
        return self.plain.part(bins).allowing(
            [edge.departures[:, bins] for edge in others], self._sharpness(others)[bins]
        )
