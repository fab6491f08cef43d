"""Which of the map's edges each phase holds, and what it is called.

The edges are found and named once, on the whole map. A phase's *jump* at an edge is the mean of its spectrum
just past the onset, less a background that is extrapolated from just before it. That is a linear functional,
so its error follows from the fit's. It needs no cross-section, and so no microscope settings.
"""

from collections import defaultdict
from collections.abc import Sequence
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._instrument.acceptance import critical_z
from ..._support.types import TINY, Array
from ..edges.naming import NamedEdge

# A phase's purest pixels hold a few per cent of its neighbours, by the tails of the probe. So a jump counts
# only if it is this fraction of that in the phase richest in the element. A smaller one is told in a note.
_PRESENT, _TRACE = 0.12, 0.05
_CLEAR_JUMP = 0.15  # of the background. No bend of an earlier edge's tail gives so much
_GAP, _BEFORE, _AFTER = 4.0, 30.0, 25.0  # eV: from the background's window to the onset, and the two windows
_RICHER = 1.3  # the ratio of two jumps from which a name tells it
_SHIFTED = 0.3  # eV between two peaks, likewise

#: IUPAC's order of the elements in a formula, but with oxygen after the halogens' heavier members.
_FORMULA_ORDER = """
Xe Kr Ar Ne He Cs Rb K Na Li Ba Sr Ca Mg Be U Th La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Y Sc Hf Zr Ti Ta
Nb V W Mo Cr Re Tc Mn Os Ru Fe Ir Rh Co Pt Pd Ni Au Ag Cu Hg Cd Zn Tl In Ga Al B Pb Sn Ge Si C Bi Sb As P N Te
Se S I Br O Cl F
""".split()  # noqa: SIM905


class Jumps(NamedTuple):
    """(phases, edges) each."""

    heights: Array  # counts in a channel
    std: Array
    backgrounds: Array
    fractions: Array  # of the height in the richest phase, both for the same total counts

    @property
    def _significant(self) -> Array:
        return self.heights > critical_z(max(self.heights.size, 1)) * self.std

    @property
    def present(self) -> Array:
        is_richest = self.fractions == 1  # the edge was found in the map, so some phase holds it
        is_large = (self.fractions > _PRESENT) | (
            (self.fractions > _TRACE) & (self.heights > _CLEAR_JUMP * np.abs(self.backgrounds))
        )
        return is_richest | (self._significant & is_large)

    @property
    def traces(self) -> Array:
        return self._significant & (self.fractions > _TRACE) & ~self.present


def jump_weights(energies: Array, onsets: Array) -> tuple[Array, Array]:
    """(edges, channels) twice: the weights that give the mean past each onset, and the background there."""
    step = energies[1] - energies[0]
    means, backgrounds = np.zeros((2, len(onsets), len(energies)))
    for row, onset in enumerate(onsets):
        previous = np.max(onsets[onsets < onset], initial=-np.inf)
        following = np.min(onsets[onsets > onset], initial=np.inf)
        end = int(np.searchsorted(energies, onset - max(_GAP, step)))
        start = int(np.searchsorted(energies, max(onset - _GAP - max(_BEFORE, 6 * step), previous + _AFTER)))
        start = max(min(start, end - max(round(_GAP / step), 3)), 0)
        before = slice(start, max(end, 2))
        first = min(int(np.searchsorted(energies, onset)), len(energies) - 1)
        last = int(np.searchsorted(energies, min(onset + max(_AFTER, 6 * step), following - _GAP)))
        after = slice(first, max(last, first + 1))
        means[row, after] = 1 / (after.stop - after.start)
        # A power law, and its first change with the exponent.
        logs = np.log(energies / onset)
        shapes = np.exp(-3 * logs) * np.array([np.ones(len(logs)), logs])
        backgrounds[row, before] = shapes @ means[row] @ np.linalg.pinv(shapes[:, before].T)
    return means, backgrounds


def jumps_of(spectra: Array, energies: Array, onsets: Array, std: Array) -> Jumps:
    """`spectra` is (phases, channels), and `std` (phases, edges) has the errors of the jumps."""
    means, backgrounds = jump_weights(energies, onsets)
    heights = spectra @ (means - backgrounds).T
    scaled = heights / (np.abs(spectra).sum(axis=1, keepdims=True) + TINY)
    richest = scaled.max(axis=0)
    fractions = np.where(richest > 0, scaled / np.where(richest > 0, richest, 1), 0)
    return Jumps(heights, std, spectra @ backgrounds.T, fractions)


def held_edges(edges: Sequence[NamedEdge], jumps: Jumps) -> Array:
    """(phases, edges) True where a phase holds an edge. An element's clearest edge decides for its others."""
    holds = jumps.present
    for column, edge in enumerate(edges):
        if edge.shell:
            same = [
                k
                for k, other in enumerate(edges)
                if other.shell and other.shell.element == edge.shell.element
            ]
            holds[:, column] = jumps.present[:, max(same, key=lambda k: edges[k].significance)]
    return holds


def elements_of(edges: Sequence[NamedEdge], holds: Array, certain: bool = True) -> list[str]:
    """Those of one phase that are certain, or else those that are in doubt, in the order of a formula."""
    named = (edge for edge, held in zip(edges, holds, strict=True) if held and edge.certain == certain)
    return _in_formula_order({edge.shell.element for edge in named if edge.shell})


def _in_formula_order(elements: set[str]) -> list[str]:
    return sorted(
        elements, key=lambda name: (_FORMULA_ORDER.index(name) if name in _FORMULA_ORDER else -1, name)
    )


def names_of(
    edges: Sequence[NamedEdge], holds: Array, jumps: Jumps, spectra: Array, energies: Array
) -> list[str]:
    """A different name for each phase. An element in doubt is named, with a "?", only where it tells much."""
    names = []
    for number, held in enumerate(holds):
        certain = elements_of(edges, held)
        doubtful = elements_of(edges, held & ~holds.all(axis=0) if certain else held, certain=False)
        symbols = [
            f"{name}?" if name in doubtful else name for name in _in_formula_order({*certain, *doubtful})
        ]
        names.append("-".join(symbols) or f"Phase {number}")
    namesakes = defaultdict(list)
    for number, name in enumerate(names):
        namesakes[name].append(number)
    for name, numbers in namesakes.items():
        if len(numbers) > 1:
            shared = np.flatnonzero(holds[numbers].all(axis=0) & [edge.shell is not None for edge in edges])
            common = [edges[column] for column in shared]
            marks = (
                _by_composition(common, jumps.heights[numbers][:, shared])
                or _by_peak(common, spectra[numbers], energies)
                or ascii_uppercase
            )
            for number, mark in zip(numbers, marks, strict=False):
                names[number] = f"{name} ({mark})"
    return names


def _by_composition(edges: list[NamedEdge], heights: Array) -> list[str]:
    """Such as "more Mn" and "less Mn", for two or three phases whose edges differ in their ratio."""
    if len(edges) < 2 or len(heights) > 3 or (heights <= 0).any():
        return []
    logs = np.log(heights)
    ratios = logs - (logs.sum(axis=1, keepdims=True) - logs) / (len(edges) - 1)  # to the other edges
    column = int(np.ptp(ratios, axis=0).round(9).argmax())
    shell = edges[column].shell
    if shell is None or np.diff(np.sort(ratios[:, column])).min() < np.log(_RICHER):
        return []
    words = ("less", "more") if len(heights) == 2 else ("least", "some", "most")
    return [f"{words[rank]} {shell.element}" for rank in ratios[:, column].argsort().argsort()]


def _by_peak(edges: list[NamedEdge], spectra: Array, energies: Array) -> list[str]:
    """Such as "Mn peak 640.2 eV", by the sharpest edge whose highest peak lies elsewhere in each phase."""
    step = energies[1] - energies[0]
    fine = ndimage.gaussian_filter1d(spectra, max(0.5 / step, 0.7), axis=1)
    peaks = fine - ndimage.gaussian_filter1d(spectra, max(10 / step, 3), axis=1)
    choices = []
    for edge in edges:
        window = np.flatnonzero((energies > edge.onset - _GAP) & (energies < edge.onset + _AFTER))
        window = window[(window > 0) & (window < len(energies) - 1)]
        if edge.shell is None or not len(window):
            continue
        tops = window[peaks[:, window].argmax(axis=1)]
        left, top, right = (peaks[np.arange(len(peaks)), tops + offset] for offset in (-1, 0, 1))
        vertex = np.clip((left - right) / (2 * np.minimum(left - 2 * top + right, -TINY)), -1, 1)
        positions = energies[tops] + step * vertex
        if np.diff(np.sort(positions)).min() > _SHIFTED:
            choices.append((top.min(), [f"{edge.shell.element} peak {each:.1f} eV" for each in positions]))
    return max(choices)[1] if choices else []
