"""How well each shell explains one rise, and how well a flaw of the detector does."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..._utils.types import Array
from ..cross_sections.shells import Shell, all_shells
from .log_spectrum import LogSpectrum
from .region import APART, STRUCTURE_REACH, FoundEdge, Region

SIGNIFICANT = 5.0  # deviations
_NEARBY = 30  # bins from a rise, in which its onset is sought
_MISFIT = 0.2  # of a shape, as a share of the edge
_BENDING = 2.0  # of the logarithm, over that of the energy, which shall not decide between shapes
_USUAL_FLAW, _BUMPS = 0.02, np.array([0.003, 0.01, 0.03, 0.1])  # of a detector, as shares
_MOST_FLAW = 4.0  # times its usual size


class Place:
    """The bins around a rise, with the other edges allowed for. `edge` is the one that was found there."""

    def __init__(self, region: Region, energy: float, edge: FoundEdge | None = None) -> None:
        self.region, self.energy = region, energy
        self._bins = region.bins_near(energy)
        self.spectrum = region.rest(self._bins, but=edge)
        energies = self.spectrum.energies
        self._width = float(np.interp(energy, energies[1:], np.diff(energies)))
        onsets = energy + self._width * np.arange(-_NEARBY, _NEARBY / 2)
        excesses = [self.spectrum.excess_past(onset) for onset in onsets[4:_NEARBY:7]]
        if edge is not None:
            excesses.append(edge.values[self._bins])
        self._excess = np.max(excesses, axis=0).clip(1e-3)
        self._height = float(np.expm1(self._excess[energies < energy + 60].max()))
        # No onset lies past the first clear jump, however much more the edge rises later.
        jumps = self.spectrum.jumps(SIGNIFICANT) * (np.abs(energies - energy) < APART + 5 * self._width)
        risen = np.min(energies[jumps > jumps.max() / 7], initial=np.inf)
        self.onsets = onsets[(onsets > energies[0] - 3 * self._width) & (onsets < risen + 3 * self._width)]

    @cached_property
    def _loose(self) -> LogSpectrum:
        """With room for what no shape foretells, in proportion to the edge that is seen."""
        energies = self.spectrum.energies
        share = ndimage.maximum_filter1d(-np.expm1(-self._excess), 5)
        size = _MISFIT * share / (1 + np.maximum(energies - self.energy, 0) / (2 * STRUCTURE_REACH))
        alike = np.exp(-np.minimum(np.abs(np.subtract.outer(energies, energies)) / (2 * self._width), 50))
        logs = np.log(energies / self.energy)
        bends = [share * logs.clip(0), _BENDING * logs**2, _BENDING * logs**3]
        return replace(
            self.spectrum, covariance=self.spectrum.covariance + np.outer(size, size) * alike
        ).allowing(bends)

    def fitted(self, shell: Shell) -> tuple[Array, FoundEdge]:
        """The log likelihood that this shell gains at each onset, and its edge where that is greatest."""
        shapes = self.region.shapes.at(shell, self.spectrum.energies - self.onsets[:, None])
        significance, lengths = self._loose.test(np.log1p(self._height * shapes).reshape(-1, shapes.shape[2]))
        form, at = np.unravel_index(best := significance.argmax(), shapes.shape[:2])
        energies, onset = self.region.plain.energies, self.onsets[at]
        values = np.log1p(self._height * self.region.shapes.at(shell, energies - onset)[form])
        gains = significance.reshape(shapes.shape[:2]).max(axis=0).clip(0) ** 2 / 2
        return gains, FoundEdge(shell, onset, energies, values * abs(significance[best]) / lengths[best])

    def likeliest_edge(self) -> FoundEdge:
        """Among the nearest shells, by its shape and its place."""
        major = sorted(
            (shell for shell in all_shells() if shell.major), key=lambda s: abs(s.onset - self.energy)
        )
        fits = [self.fitted(shell) for shell in major[:8]]
        return max(fits, key=lambda fit: fit[0].max() - abs(fit[1].onset - fit[1].shell.onset) / 3)[1]

    def as_edge(self, edge: FoundEdge) -> float:
        """The log likelihood that the spectrum gains by it."""
        values, structure = edge.values[self._bins], edge.departures[1:, self._bins]
        # Its onset may lie anywhere in a bin, and be as sharp as a step.
        outline = [
            values,
            np.gradient(values),
            edge.height * (self.spectrum.energies >= edge.onset + self._width / 2),
        ]
        return max(self.spectrum.evidence(np.vstack([*outline, size * structure])) for size in (0.3, 1))

    def as_bump(self, edge: FoundEdge) -> tuple[float, Array]:
        """The same of a flaw of any shape, less the odds against its size; and what that may add."""
        bumps = [(0.0, 0 * edge.values[None])]
        for reach in self._width * np.array([1.5, 4, 12, 36]):
            centres = edge.onset + reach * np.arange(-2, 5)[:, None]
            peaks = np.exp(-0.5 * np.minimum(((self.region.plain.energies - centres) / reach) ** 2, 100))
            for size in _BUMPS[edge.height / _MOST_FLAW < _BUMPS]:
                gain = self.spectrum.evidence(size * peaks[:, self._bins]) - 3 * size / _USUAL_FLAW
                bumps.append((gain, size * peaks))
        return max(bumps, key=lambda bump: bump[0])

    def as_gain_step(self, edge: FoundEdge) -> tuple[float, float]:
        """The same of a step in the detector's gain, and its place."""
        if edge.height > _MOST_FLAW * _USUAL_FLAW:
            return 0.0, edge.onset
        steps = _USUAL_FLAW * (self.spectrum.energies >= self.onsets[:, None])
        gains = [self.spectrum.evidence(step[None]) for step in steps]
        return max(gains), float(self.onsets[np.argmax(gains)])
