"""Name all the edges together with the error of the energy axis, by Bayes's theorem.

An onset that is tabulated at E eV lies at offset + scale × E on the data's axis. A *naming* calls each
candidate a shell, an artefact, or an edge of no known element. Its posterior probability is

    P(naming) ∝ Σ_axes P(offset, scale) × P(elements) × Π_candidates L(candidate | name, offset, scale).

The sum runs over a grid of offsets and scales. A beam search adds one candidate after another, the clearest
first, and keeps the likeliest namings. An element's probability is the sum over the namings that have it.
It is *certain* if that is 95 % or more, and if one of its edges has a positive amount.

All log odds are natural logarithms. The priors are judgements, which were set with the real spectra of
benchmarks/compounds.py and the simulated ones of benchmarks/simulated_compounds.py in view.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils.types import Array
from ..cross_sections.shells import Shell, shells_of

_CERTAIN = 0.95  # the probability from which an element counts as certain, by convention
_RIVAL = 0.03  # the probability from which another name is mentioned
_BEAM_WIDTH = 60  # namings. Those that are dropped have a negligible part of the probability

_OFFSETS, _STRETCHES = (  # in eV, and as scale − 1
    grid.ravel() for grid in np.meshgrid(np.arange(-90, 90.5, 1.5), np.arange(-0.04, 0.0401, 0.004))
)
# The prior of the axis is a mixture of normal distributions, with these σ of the offset and of the scale.
_CALIBRATED_AXIS = (5.0, 0.008)
# An axis is as likely to have drifted since its calibration, by about the gap between two edges that look
# alike, such as B K and Cl L2,3. If that were taken to be rare, the wrong one of the two would be certain.
_DRIFTED_AXIS = (12.0, 0.008)
_UNCALIBRATED_AXIS = (40.0, 0.02)
_UNCALIBRATED_ODDS = 0.02
_AXIS_ABOUT_ZERO_LOSS = (1.5, 0.008)
_MISLEADING_ZERO_LOSS_ODDS = 0.1  # a low loss may have been aligned without its core loss
_CHEMICAL_SHIFT_STDS = (2.0, 3.5)  # eV, for a compound's onset below the tabulated one, and above it

# The log odds against each element in a microscopist's sample. They decide between edges that look alike.
_RARITY = {
    element: log_odds
    for log_odds, elements in (
        (0.0, "C O"),
        (1.0, "N Si Al Ca Ti Fe Cu"),
        (2.0, "Li B F Na Mg P S Cl K V Cr Mn Co Ni Zn Ga Sr Zr Mo Ag Ba La Ce Pt Au"),
        (6.0, "Ne Kr Xe Tc Pm Th"),
    )
    for element in elements.split()
}
_RARITY_OF_OTHERS = 4.0
_AGAINST_UNLISTED = 8.0  # an element that the user's list lacks
_AGAINST_SHALLOW = 4.0  # an element that shows only a shallow edge, whose shape is known poorly
_AGAINST_ARTEFACT = 2.0
_AGAINST_UNKNOWN = 14.0  # an edge that matches no element
#: An unlisted shell whose log-likelihood is below this would lose even to an unknown edge. No such shell is
#: offered, whether it is listed or not.
HOPELESS = -_AGAINST_UNKNOWN - _AGAINST_UNLISTED
_MOST_AGAINST_BY_OTHER_EDGES = 6.0  # what an element may lose since its other edges were not found
_SHALLOW_ONSET = 80.0  # eV. Below it an edge lies among the multiples of the plasmon
_STRUCTURE_LENGTH = 50.0  # eV after a clearer edge, in which its fine structure may pass for another edge

# A warning says when the axis is off by more than this. That is past twice the σ of a calibrated one.
_FAR_OFFSET = 10.0  # eV
_FAR_STRETCH = 0.02


class ShellMatch(NamedTuple):
    """How well one shell's shape explains a candidate."""

    shell: Shell
    onsets: Array  # those that were tried, in eV on the data's axis
    log_likelihood: Array  # at each onset, relative to the best shell's best
    by_other_edges: float  # the log Bayes factor for the element, from its edges that were not found


class Candidate(NamedTuple):
    """A rise in a spectrum that may be an edge."""

    onset: float  # eV
    significance: float  # in standard deviations
    matches: tuple[ShellMatch, ...]
    over_bump: float  # the log odds of an edge against a smooth artefact
    over_gain_step: float  # the log odds of an edge against a step in the detector's gain
    step_energy: float  # eV, where that step would lie
    is_positive: bool = True  # whether it has counts above the background, and no region a deficit


class NamedEdge(NamedTuple):
    """A candidate that is an edge in the likeliest naming."""

    shell: Shell | None  # None if it matches no element
    onset: float  # eV, on the data's axis
    significance: float
    candidate: int  # its place among the candidates, the clearest first
    certain: bool = False  # that its element is there
    rivals: tuple[Shell, ...] = ()  # the other elements' edges that it may be, the likeliest first


class Identification(NamedTuple):
    """The likeliest naming. An onset that is tabulated at E eV lies at `offset + scale * E`."""

    edges: list[NamedEdge]  # in rising energy
    gain_steps: list[float]  # eV
    offset: float
    scale: float
    has_zero_loss: bool

    @property
    def certain_elements(self) -> set[str]:
        return {edge.shell.element for edge in self.edges if edge.shell and edge.certain}


class _NoShell(Enum):
    """The names of a candidate that is no element's edge."""

    BUMP = auto()
    GAIN_STEP = auto()
    UNKNOWN_EDGE = auto()


_Name = Shell | _NoShell
_Naming = tuple[_Name, ...]  # a name for each candidate so far


def identify(
    candidates: Sequence[Candidate], listed: Collection[str] = (), zero_loss: float | None = None
) -> Identification:
    """Name the candidates.

    The `listed` elements take the edges that they can explain. `zero_loss` is the energy of that peak in eV.
    """
    ordered = sorted(candidates, key=lambda candidate: -candidate.significance)
    namings, log_posterior = _beam_search(ordered, listed, zero_loss)
    posterior = special.softmax(log_posterior)  # (namings, axes)
    probabilities = posterior.sum(axis=1)
    best = int(probabilities.argmax())
    axis_weights = posterior[best] / probabilities[best]
    offset = float(axis_weights @ _OFFSETS)
    scale = 1 + float(axis_weights @ _STRETCHES)
    if not _elements_in(namings[best]):
        offset = zero_loss or 0.0
        scale = 1.0

    pairs = zip(ordered, namings[best], strict=True)
    positive_elements = _elements_in(tuple(name for candidate, name in pairs if candidate.is_positive))
    edges = []
    gain_steps = []
    for index, (candidate, name) in enumerate(zip(ordered, namings[best], strict=True)):
        if isinstance(name, Shell):
            match = next(match for match in candidate.matches if match.shell == name)
            predicted = np.array([offset + scale * name.onset])
            onset = float(match.onsets[_score_onsets(match, predicted).argmax()])
            probability = probabilities @ [name.element in _elements_in(naming) for naming in namings]
            rivals = _rivals_of(name, [naming[index] for naming in namings], probabilities)
            is_certain = bool(probability >= _CERTAIN) and name.element in positive_elements
            edges.append(NamedEdge(name, onset, candidate.significance, index, is_certain, rivals))
        elif name is _NoShell.GAIN_STEP:
            gain_steps.append(candidate.step_energy)
        elif name is _NoShell.UNKNOWN_EDGE:
            edges.append(NamedEdge(None, candidate.onset, candidate.significance, index))
    edges.sort(key=lambda edge: edge.onset)
    return Identification(edges, sorted(gain_steps), offset, scale, zero_loss is not None)


def _beam_search(
    candidates: list[Candidate], listed: Collection[str], zero_loss: float | None
) -> tuple[list[_Naming], Array]:
    """The likeliest namings, and their log posterior at each axis, (namings, axes), up to a constant."""
    namings: list[_Naming] = [()]
    log_posterior = _log_prior_of_axes(zero_loss, bool(listed))[None]
    for index, candidate in enumerate(candidates):
        clearer = candidates[:index]
        in_fine_structure = any(0 < candidate.onset - other.onset < _STRUCTURE_LENGTH for other in clearer)
        names, log_likelihoods = _possible_names(candidate)
        log_priors = np.array(
            [_log_priors_of_names(names, candidate, naming, listed, in_fine_structure) for naming in namings]
        )
        # (namings, names): each extended naming, at the axis that suits it best.
        peaks = log_priors + np.transpose([(log_posterior + row).max(axis=1) for row in log_likelihoods])
        kept = np.argsort(-peaks, axis=None, kind="stable")[: min(_BEAM_WIDTH, np.isfinite(peaks).sum())]
        parents, choices = np.unravel_index(kept, peaks.shape)
        namings = [(*namings[parent], names[choice]) for parent, choice in zip(parents, choices, strict=True)]
        log_posterior = log_posterior[parents] + log_likelihoods[choices] + log_priors[parents, choices, None]
    return namings, log_posterior


def _log_prior_of_axes(zero_loss: float | None, has_list: bool) -> Array:
    """(axes,) ln P(offset, scale)."""

    def normal_density(centre: float, stds: tuple[float, float]) -> Array:
        z_squared = ((_OFFSETS - centre) / stds[0]) ** 2 + (_STRETCHES / stds[1]) ** 2
        return np.exp(-z_squared / 2) / (stds[0] * stds[1])

    far_off = normal_density(0, _DRIFTED_AXIS)
    far_off += _UNCALIBRATED_ODDS * normal_density(0, _UNCALIBRATED_AXIS)
    if has_list:  # or a listed element would take another's edge, by an axis that is far off
        far_off *= np.exp(-_AGAINST_UNLISTED)
    density = normal_density(0, _CALIBRATED_AXIS) + far_off
    if zero_loss is not None:
        density = normal_density(zero_loss, _AXIS_ABOUT_ZERO_LOSS) + _MISLEADING_ZERO_LOSS_ODDS * density
    return np.log(density / density.sum())


def _possible_names(candidate: Candidate) -> tuple[list[_Name], Array]:
    """The names that a candidate may get, and its log-likelihood under each, (names, axes)."""
    # The evidence against an artefact is halved, as the likelihoods of the shells are: no model is exact.
    log_likelihoods: dict[_Name, Array] = {
        _NoShell.BUMP: np.full(len(_OFFSETS), -candidate.over_bump / 2),
        _NoShell.GAIN_STEP: np.full(len(_OFFSETS), -candidate.over_gain_step / 2),
        _NoShell.UNKNOWN_EDGE: np.zeros(len(_OFFSETS)),
    }
    for match in candidate.matches:
        table = np.arange(match.onsets[0] - 30, match.onsets[-1] + 30, 0.5)
        scores = _score_onsets(match, table).max(axis=1)
        predicted = _OFFSETS + (1 + _STRETCHES) * match.shell.onset
        log_likelihoods[match.shell] = np.interp(predicted, table, scores, left=-1e6, right=-1e6)
    return list(log_likelihoods), np.array(list(log_likelihoods.values()))


def _score_onsets(match: ShellMatch, predicted: Array) -> Array:
    """(predicted, onsets) the log-likelihood of each onset, with the log prior of its chemical shift."""
    shifts = match.onsets - predicted[:, None]
    stds = np.where(shifts < 0, *_CHEMICAL_SHIFT_STDS)
    if not match.shell.is_atomic:  # its onset is ill defined
        stds = 2 * stds
    return match.log_likelihood - 0.5 * (shifts / stds) ** 2


def _log_priors_of_names(
    names: list[_Name],
    candidate: Candidate,
    naming: _Naming,
    listed: Collection[str],
    in_fine_structure: bool,
) -> list[float]:
    """The prior log odds of each name for one more candidate, given the `naming` of the clearer ones."""
    # Where a detector has one artefact, it is likely to have more.
    n_artefacts = naming.count(_NoShell.BUMP) + naming.count(_NoShell.GAIN_STEP)
    for_artefact = float(np.log1p(n_artefacts)) - _AGAINST_ARTEFACT
    log_priors: dict[_Name, float] = {
        _NoShell.BUMP: for_artefact + (2 * _AGAINST_ARTEFACT if in_fine_structure else 0),
        _NoShell.GAIN_STEP: for_artefact,
        _NoShell.UNKNOWN_EDGE: -_AGAINST_UNKNOWN - (_AGAINST_UNLISTED if listed else 0),
    }
    named_shells = [name for name in naming if isinstance(name, Shell)]
    for match in candidate.matches:
        log_priors[match.shell] = -_log_odds_against(match, named_shells, listed)
    return [log_priors[name] for name in names]


def _log_odds_against(match: ShellMatch, named_shells: list[Shell], listed: Collection[str]) -> float:
    """The prior log odds against one more edge. An unlisted element pays once, by its most telling edge.

    A *major* edge is one of an element's strong ones, such as L3 beside L1.
    """
    shell = match.shell
    of_same_element = [other for other in named_shells if other.element == shell.element]
    if shell in of_same_element:
        return np.inf
    if not shell.major:  # it is weak, so it counts only beside another edge of its element
        if of_same_element:
            return 0.0
        return _AGAINST_UNKNOWN + (0 if shell.element in listed else _AGAINST_UNLISTED)
    if shell.element in listed:
        return -2 * _AGAINST_ARTEFACT  # so that it is not taken for an artefact either
    if of_same_element:
        is_first_deep_edge = all(map(_is_shallow, of_same_element)) and not _is_shallow(shell)
        return -_AGAINST_SHALLOW if is_first_deep_edge else 0.0  # what the shallow edge paid is given back

    log_odds = _RARITY.get(shell.element, _RARITY_OF_OTHERS)
    log_odds += min(max(-match.by_other_edges, 0), _MOST_AGAINST_BY_OTHER_EDGES)
    if _is_shallow(shell):
        log_odds += _AGAINST_SHALLOW
    if listed:
        log_odds += _AGAINST_UNLISTED
    return log_odds


def _is_shallow(shell: Shell) -> bool:
    return not shell.is_atomic or shell.onset < _SHALLOW_ONSET


def _elements_in(naming: _Naming) -> set[str]:
    return {name.element for name in naming if isinstance(name, Shell)}


def _rivals_of(shell: Shell, names: list[_Name], probabilities: Array) -> tuple[Shell, ...]:
    """The other elements' shells among one candidate's `names` in all namings, the likeliest first."""
    totals: dict[Shell, float] = defaultdict(float)
    for name, probability in zip(names, probabilities, strict=True):
        if isinstance(name, Shell) and name.element != shell.element:
            totals[name] += probability
    rivals = [name for name, total in totals.items() if total > _RIVAL]
    return tuple(sorted(rivals, key=lambda name: -totals[name]))


# What an identification leaves in doubt, in words.


def describe_onset_shift(identification: Identification) -> str:
    """How far the onsets lie from the tables, to follow the label "edge onsets".

    That is the error of the energy axis together with any chemical shift, and so not the zero-loss offset.
    """
    shifts = _axis_shifts(identification)
    if not shifts:
        return "taken from the tables, since no edge was named"
    if not any(round(shift) for shift in shifts.values()):
        return "as in the tables, to within 1 eV"
    return f"shifted from the tables by {_describe_shifts(shifts)}, which is allowed for"


def describe_doubts(
    identification: Identification, without_list: Identification, listed: Collection[str] = ()
) -> list[str]:
    """Why an element may be wrong. `without_list` is how the edges are named if none is `listed`."""
    texts = []
    certain = identification.certain_elements
    unprompted = {edge.candidate: edge.shell for edge in without_list.edges if edge.certain}
    for edge in identification.edges:
        shell = edge.shell
        if shell is None or not shell.major:
            continue
        if not listed and shell.element not in certain:
            texts.append(_describe_doubtful_edge(edge, shell, identification.has_zero_loss))
        lookalike = unprompted.get(edge.candidate)
        if shell.element in listed and lookalike and lookalike.element not in listed:
            texts.append(
                f"The edge at {edge.onset:.0f} eV was taken for {shell.label}, which you listed, but it "
                f"looks like {lookalike.label}. If both are there, list both."
            )
    shifts = _axis_shifts(identification)
    if any(abs(shift) > _FAR_OFFSET + _FAR_STRETCH * onset for onset, shift in shifts.items()):
        texts.append(
            f"The edges match these elements only if the energy axis is off by {_describe_shifts(shifts)}. "
            "Check its calibration, and the names."
        )
    return texts


def describe_unnamed(identification: Identification) -> list[str]:
    """A sentence for each edge that matches no element, and for each step in the gain."""
    unknown = [edge.onset for edge in identification.edges if edge.shell is None]
    texts = [f"An edge at {onset:.0f} eV matches no element." for onset in unknown]
    for energy in identification.gain_steps:
        texts.append(f"The small step at {energy:.0f} eV looks like one in the detector's gain.")
    return texts


def _axis_shifts(identification: Identification) -> dict[float, float]:
    """How many eV the axis is off, by the tabulated onsets of the first and the last edge."""
    onsets = sorted(edge.shell.onset for edge in identification.edges if edge.shell)
    ends = onsets[:1] + onsets[-1:]
    return {onset: identification.offset + (identification.scale - 1) * onset for onset in ends}


def _describe_shifts(shifts: dict[float, float]) -> str:
    return " and ".join(f"{round(shift):+d} eV at {onset:g} eV" for onset, shift in shifts.items())


def _describe_doubtful_edge(edge: NamedEdge, shell: Shell, has_zero_loss: bool) -> str:
    rivals = " or ".join(rival.label for rival in edge.rivals)
    remedies = ["record the zero-loss peak with it" if rivals and not has_zero_loss else "record more counts"]
    further = [
        other for other in shells_of(shell.element) if other.major and other.is_atomic and other != shell
    ]
    if further:
        remedies.append(f"look for its {further[0].name} edge at {further[0].onset:g} eV")
    alternative = rivals or "an artefact of the detector or the fine structure of another edge"
    return (
        f"{shell.element} is in doubt: the edge at {edge.onset:.0f} eV may be its {shell.name}, or "
        f"{alternative}. To settle it, list the elements, or {', or '.join(remedies)}."
    )
