"""Which edges each phase holds, and what it is called.

Each phase's own spectrum is searched for edges, so an element that it lacks is absent from it, and an edge
may start at another energy than in the next phase. All phases together tell how far the energy axis is off.

An edge that is seen is then weighed by its *jump*: the mean of the spectrum just past the onset, less a
background that is extrapolated from just before it. That sorts out the faint edges of a neighbour, and those
of a film. It needs no cross-section, and so no microscope settings.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._utils.types import TINY, Array
from ..edge_detection.core_loss import CoreLoss
from ..edge_detection.naming import Candidate, Identification, NamedEdge, identify
from ..edge_detection.search import candidates
from ..low_loss import zero_loss_energy
from ..plural_scattering import USUAL_THICKNESS, SingleScattering

SAME_EDGE = 14.0  # eV, within which the onsets of one edge lie in all compounds
FAR_OFF = 15.0  # eV: three times the usual error of an energy axis

# A phase's purest pixels hold a few per cent of its neighbours, by the tails of the probe. So an edge counts
# only if its jump is this fraction of that in the phase richest in the element, or is large in itself.
_NEIGHBOURS_SHARE = 0.1
_CLEAR_JUMP = 0.15  # of the background
_PLAIN_JUMP = 0.5  # of the background, and of the mean counts: so much is an edge without any search
_GAP, _BEFORE, _AFTER = 4.0, 30.0, 25.0  # eV: from the background's window to the onset, and the two windows
_RICHER = 1.3  # the ratio of two jumps from which a name tells it
_SHIFTED = 0.5  # eV between two peaks, likewise

#: IUPAC's order of the elements in a formula, but with oxygen after the halogens' heavier members.
_FORMULA_ORDER = """
Xe Kr Ar Ne He Cs Rb K Na Li Ba Sr Ca Mg Be U Th La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Y Sc Hf Zr Ti Ta
Nb V W Mo Cr Re Tc Mn Os Ru Fe Ir Rh Co Pt Pd Ni Au Ag Cu Hg Cd Zn Tl In Ga Al B Pb Sn Ge Si C Bi Sb As P N Te
Se S I Br O Cl F
""".split()  # noqa: SIM905


def find_edges(
    core: CoreLoss, channels: slice, regions: Array, listed: Collection[str]
) -> list[Identification]:
    """The edges of each of `regions` (phases, pixels). `listed` elements take those they can explain."""
    cube = core.cube
    found = []
    for region, counts, noise in zip(regions, cube.means(regions), cube.noise_of_means(regions), strict=True):
        scattering = core.plural.spectrum(counts, region).scattering or SingleScattering.usual(
            USUAL_THICKNESS
        )
        found.append(
            candidates(cube.energies[channels], counts[None, channels], noise[None, channels], [scattering])
        )
    zero_loss = zero_loss_energy(core.low_loss)
    together = identify(_clearest_of_each([each for some in found for each in some]), listed, zero_loss)
    if len(found) == 1:
        return [together]
    if abs(together.offset) > FAR_OFF:
        # One phase's few edges would not tell that, and would get the names of other elements. The whole map
        # tells it best.
        together = core.identified(listed)
        together = together._replace(
            edges=[edge for edge in together.edges if edge.certain] or together.edges
        )
        alone = [_edges_among(some, together) for some in found]
    else:
        alone = [_as_sure_as(identify(some, listed, zero_loss), together) for some in found]
    spectra = cube.means(regions)[:, channels]
    return [
        _with_missed(each, together, spectrum, cube.energies[channels])
        for each, spectrum in zip(alone, spectra, strict=True)
    ]


def _clearest_of_each(found: list[Candidate]) -> list[Candidate]:
    """One candidate for each edge, from the phase that shows it best."""
    kept: list[Candidate] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.significance):
        if all(abs(candidate.onset - other.onset) > SAME_EDGE for other in kept):
            kept.append(candidate)
    return kept


def _edges_among(found: list[Candidate], together: Identification) -> Identification:
    """The edges of the whole sample that one phase's search has found too."""
    onsets = np.array([candidate.onset for candidate in found])
    edges = [edge for edge in together.edges if (np.abs(onsets - edge.onset) < SAME_EDGE).any()]
    return together._replace(edges=edges)


def _as_sure_as(alone: Identification, together: Identification) -> Identification:
    """An edge that is in doubt in one phase takes the name that is certain by all phases together."""
    edges = []
    for edge in alone.edges:
        sure = [
            other for other in together.edges if other.certain and abs(other.onset - edge.onset) < SAME_EDGE
        ]
        if (
            sure
            and not edge.certain
            and all(sure[0].shell != other.shell for other in alone.edges if other is not edge)
        ):
            edges.append(edge._replace(shell=sure[0].shell, certain=True, rivals=()))
        else:
            edges.append(edge)
    return alone._replace(edges=edges)


def _with_missed(
    alone: Identification, together: Identification, spectrum: Array, energies: Array
) -> Identification:
    """With the edges of other phases that are plain in this one too, though its own search missed them."""
    missed = [
        jump.edge
        for jump in jumps_of(spectrum, energies, together.edges)
        if jump.edge.certain
        and jump.height > _PLAIN_JUMP * abs(jump.background)
        and jump.height > _PLAIN_JUMP * spectrum.mean()
        and all(
            edge.shell != jump.edge.shell and abs(edge.onset - jump.edge.onset) > SAME_EDGE
            for edge in alone.edges
        )
    ]
    return alone._replace(edges=sorted(alone.edges + missed, key=lambda edge: edge.onset))


class Jump(NamedTuple):
    """An edge's size in one phase."""

    edge: NamedEdge
    height: float  # counts in a channel
    background: float
    fraction: float  # the height over the phase's total counts


def jumps_of(spectrum: Array, energies: Array, edges: Sequence[NamedEdge]) -> list[Jump]:
    """The background is a power law with a free exponent, to first order about the usual one."""
    step = energies[1] - energies[0]
    onsets = np.array([edge.onset for edge in edges])
    jumps = []
    for edge in edges:
        previous = np.max(onsets[onsets < edge.onset], initial=-np.inf)
        following = np.min(onsets[onsets > edge.onset], initial=np.inf)
        earliest = max(edge.onset - _GAP - max(_BEFORE, 6 * step), previous + _AFTER)
        latest = min(edge.onset + max(_AFTER, 6 * step), following - _GAP)
        start, end, first, last = np.searchsorted(energies, [earliest, edge.onset - _GAP, edge.onset, latest])
        before = slice(max(min(start, end - max(round(_GAP / step), 3)), 0), max(end, 2))
        first = min(first, len(energies) - 1)
        after = slice(first, max(last, first + 1))
        logs = np.log(energies / edge.onset)
        shapes = np.column_stack([np.exp(-3 * logs), np.exp(-3 * logs) * logs])
        background = np.mean(shapes[after] @ np.linalg.lstsq(shapes[before], spectrum[before])[0])
        background = min(background, spectrum[before].mean())  # none rises
        height = spectrum[after].mean() - background
        jumps.append(Jump(edge, height, background, height / (np.abs(spectrum).sum() + TINY)))
    return jumps


def element_of(edge: NamedEdge) -> str:
    """Empty for an edge that matches none."""
    return edge.shell.element if edge.shell else ""


def faint_elements(jumps: list[Jump], all_jumps: list[Jump]) -> set[str]:
    """The elements of one phase whose clearest edge is no more than its neighbours may give."""
    faint = set()
    for element in {element_of(jump.edge) for jump in jumps} - {""}:
        of_element = (jump for jump in jumps if element_of(jump.edge) == element)
        clearest = max(of_element, key=lambda jump: jump.edge.significance)
        richest = max(jump.fraction for jump in all_jumps if jump.edge.shell == clearest.edge.shell)
        is_small = clearest.height < _CLEAR_JUMP * abs(clearest.background)
        if is_small and richest > 0 and clearest.fraction < _NEIGHBOURS_SHARE * richest:
            faint.add(element)
    return faint


def elements_of(edges: Sequence[NamedEdge], certain: bool = True) -> list[str]:
    """The elements that are certain, or else those in doubt, in the order of a formula."""
    return in_formula_order({element_of(edge) for edge in edges if edge.certain == certain} - {""})


def in_formula_order(elements: set[str]) -> list[str]:
    return sorted(
        elements, key=lambda name: (_FORMULA_ORDER.index(name) if name in _FORMULA_ORDER else -1, name)
    )


def names_of(jumps: list[list[Jump]], spectra: Array, energies: Array) -> list[str]:
    """A different name for each phase, from the `jumps` of the edges that each holds."""
    edges = [[jump.edge for jump in some] for some in jumps]
    names = [_formula(some) for some in edges]
    namesakes = defaultdict(list)
    for number, name in enumerate(names):
        namesakes[name or f"Phase {number}"].append(number)
    for name, numbers in namesakes.items():
        names[numbers[0]] = name
        if len(numbers) > 1:
            marks = _marks([jumps[number] for number in numbers], spectra[numbers], energies)
            for number, mark in zip(numbers, marks, strict=False):
                names[number] = f"{name} ({mark})"
    return names


def _formula(edges: list[NamedEdge]) -> str:
    """Elements in doubt are named, with a "?", only if the name would have no element but oxygen."""
    certain = elements_of(edges)
    if set(certain) - {"O"}:
        return "-".join(certain)
    elements = in_formula_order({element_of(edge) for edge in edges} - {""})
    return "-".join(name if name in certain else f"{name}?" for name in elements)


def _marks(jumps: list[list[Jump]], spectra: Array, energies: Array) -> Sequence[str]:
    """What tells phases of the same elements apart: their ratio, a peak's place, or else a letter."""
    by_shell = [{jump.edge.shell: jump for jump in some if jump.edge.shell} for some in jumps]
    shared = [shell for shell in by_shell[0] if shell.major and all(shell in some for some in by_shell)]
    edges = [min((some[shell].edge for some in by_shell), key=lambda edge: edge.onset) for shell in shared]
    # The same windows for all, or the choice of an onset would pass for a difference.
    heights = np.array(
        [[jump.height for jump in jumps_of(spectrum, energies, edges)] for spectrum in spectra]
    )
    return _by_composition(edges, heights) or _by_peak(edges, spectra, energies) or ascii_uppercase


def _by_composition(edges: list[NamedEdge], heights: Array) -> list[str]:
    """Such as "more Mn" and "less Mn", for two or three phases whose edges differ in their ratio."""
    if len({element_of(edge) for edge in edges}) < 2 or len(heights) > 3 or (heights <= 0).any():
        return []
    logs = np.log(heights)
    ratios = logs - (logs.sum(axis=1, keepdims=True) - logs) / (len(edges) - 1)  # to the other edges
    column = int(np.ptp(ratios, axis=0).round(9).argmax())
    if np.diff(np.sort(ratios[:, column])).min() < np.log(_RICHER):
        return []
    words = ("less", "more") if len(heights) == 2 else ("least", "some", "most")
    return [f"{words[rank]} {element_of(edges[column])}" for rank in ratios[:, column].argsort().argsort()]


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
