"""From a fitted cube to its phases: search, map, subtract a film, name."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend

from ..._reconstruction.cube import FittedCube
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, collecting, warn
from ..edge_detection.core_loss import CoreLoss
from ..edge_detection.naming import Identification, NamedEdge
from .drift import search_despite_drift
from .film import FilmEvidence, Support, film_under, find_supports
from .maps import Maps, MapSolver
from .names import (
    FAR_OFF,
    SAME_EDGE,
    Jump,
    element_of,
    elements_of,
    faint_elements,
    find_edges,
    in_formula_order,
    jumps_of,
    names_of,
)
from .search import MOST_PHASES, Search, with_count
from .shapes import Components, Spectroscopy

_VISIBLE_PARTICLE = 0.25  # of its amount in its purest pixels. From there on it hides the film in the labels
_BEYOND_FILM = 3.0  # standard deviations: the usual limit of detection
_STRUCTURE_LEFT = 0.6  # of a film's fine structure. A wrong thickness or a drift leaves less
_STRUCTURE_CHANNELS = 12  # fewer do not resolve it
_UNEXPLAINED_AREA = 0.02  # of the places. Spikes and the rims of holes are fewer


class Sample(NamedTuple):
    """All that the analysis is told."""

    cube: FittedCube
    plane: tuple[int, ...]  # (ny, nx)
    kind: Spectroscopy
    core: CoreLoss | None = None  # None for spectra without core-loss edges
    listed: Collection[str] = ()  # elements that the user expects

    @property
    def energies(self) -> Array:
        """The energies of the channels that are compared."""
        return self.cube.energies[self.kind.channels]


@dataclass(frozen=True)
class PhaseSpectrum:
    """The mean of a phase's purest pixels, less the film in them."""

    cube: FittedCube
    region: Array  # (pixels,) weights that sum to one
    film: "PhaseSpectrum | None" = None
    support: Support | None = None
    film_counts: Array = field(default_factory=lambda: np.zeros(0))  # what is subtracted, for an amount of 1

    def _less_film(self, spectrum: Array) -> Array:
        return spectrum if self.support is None else spectrum - self.support.amount * self.film_counts

    @property
    def fitted(self) -> Array:
        return self._less_film(self.cube.means(self.region[None])[0])

    @property
    def checked(self) -> Array:
        """With all that the measured spectra add to the fit."""
        return self._less_film(self.cube.corrected_mean(self.region))

    def standard_deviations(self) -> Array | None:
        """The error of each channel of `fitted`."""
        std = self.cube.spectrum_standard_deviations(self.region)
        if std is None or self.film is None or self.support is None:
            return std
        of_film = self.support.amount * np.asarray(self.film.standard_deviations())
        return np.sqrt(std**2 + of_film**2 + (self.support.std * self.film_counts) ** 2)

    def covariance(self, weights: Array) -> Array:
        """The statistical covariance between weighted sums of `checked`; NaN if it is not known."""
        covariance = self.cube.covariance(self.region, weights)
        if self.film is None or self.support is None:
            return covariance
        return covariance + self.support.amount**2 * self.film.covariance(weights)


class FoundPhase(NamedTuple):
    name: str
    elements: list[str]
    identification: Identification | None  # with the edges that it holds
    spectrum: PhaseSpectrum
    amounts: Array  # (pixels,)
    deviations: Array | None
    notes: list[str]
    film: int | None = None  # the number of the phase that it lies on

    @property
    def edges(self) -> list[NamedEdge]:
        return self.identification.edges if self.identification else []


def find_phases(sample: Sample, count: int | None) -> tuple[list[FoundPhase], Array]:
    """The phases, with the largest first; and each pixel's main phase, or -1."""
    components = Components.of(sample.cube, sample.kind.channels)
    with collecting():  # SUNSAL need not converge for a trial phase that is a mixture of the others
        search, selected = search_despite_drift(components, sample.kind, sample.plane)
    if search.kind.shifts:
        warn(
            f"The energy axis drifts by up to {max(search.kind.shifts):.1f} eV. That is allowed for, "
            "but it blurs the phases' spectra, and may hide a change of valence.",
            ReconstructionWarning,
        )
    regions = _regions(search, selected, count)
    if not regions:
        return [], np.full(len(components.measured), -1)
    purest = search.members(regions)
    solver = MapSolver(components, search.kind, purest)
    maps = solver.maps(purest)
    spectra = [PhaseSpectrum(sample.cube, _as_weights(region, len(maps.amounts))) for region in regions]

    seen: list[Identification] = []
    supports: dict[int, Support] = {}
    if sample.core is not None:
        weights = np.array([spectrum.region for spectrum in spectra])
        seen = find_edges(sample.core, sample.kind.channels, weights, sample.listed)
        _warn_of_axis(seen)
        supports = find_supports(_film_evidence(sample, components, spectra, maps, seen))
    islands = {number: support for number, support in supports.items() if support.is_island}
    members = purest.copy()
    for number, support in islands.items():
        members[number] -= support.in_maps * purest[support.film]
        onset = seen[support.film].edges[0].onset
        seen[number] = _with_edges_of_film(seen[number], seen[support.film])
        spectra[number] = _without_film(spectra[number], spectra[support.film], onset, support, sample)
    if islands:
        maps = _with_error_of_film(solver.maps(members), islands)

    counts = np.abs([spectrum.fitted[sample.kind.channels].sum() for spectrum in spectra])
    labels = _labels(maps, counts, islands)
    order = np.argsort(-np.bincount(labels[labels >= 0], minlength=len(regions)), kind="stable")
    renumbered = np.append(np.argsort(order), -1)
    phases = [
        FoundPhase(
            name=f"Phase {place}",
            elements=[],
            identification=seen[number] if seen else None,
            spectrum=spectra[number],
            amounts=maps.amounts[:, number],
            deviations=None if maps.deviations is None else maps.deviations[:, number],
            notes=[],
            film=int(renumbered[islands[number].film]) if number in islands else None,
        )
        for place, number in enumerate(order)
    ]
    if seen:
        phases = _named(phases, sample)
    for number, support in supports.items():
        film = phases[renumbered[support.film]]
        phases[renumbered[number]].notes.insert(0, _film_note(support, film.name))
    return phases, renumbered[labels]


def count_and_coverage(sample: Sample) -> tuple[int, bool]:
    """The number of phases, and whether their mixtures explain the whole map. They are not named."""
    components = Components.of(sample.cube, sample.kind.channels)
    with collecting():
        search, phases = search_despite_drift(components, sample.kind, sample.plane)
        return len(phases), _unexplained_area(search, phases) <= _UNEXPLAINED_AREA


def _unexplained_area(search: Search, phases: list[Array]) -> float:
    return float(np.mean(search.clear_misfits(phases) > 1)) if phases else 0.0


def _regions(search: Search, phases: list[Array], count: int | None) -> list[Array]:
    """The purest pixels of each phase, with a warning if their number is not the data's."""
    if count is not None and count > search.components.measured.sum():
        raise ValueError(
            f"{count} phases cannot be found in {search.components.measured.sum()} spectra. Ask for fewer."
        )
    supported = len(phases)
    with collecting():
        if count is not None:
            phases = with_count(search, phases, count)
        unexplained = _unexplained_area(search, phases)
        regions = search.regions(phases) if 0 < len(phases) <= supported else phases
    if count is not None and count > supported:
        warn(
            f"The data support only {supported} of the {count} phases. The others may be noise, thickness, "
            "drift or a mixture.",
            ReconstructionWarning,
        )
    elif count is not None and count < supported:
        warn(
            f"The data show {supported} phases, so some of these {count} are mixtures.", ReconstructionWarning
        )
    elif not phases:
        warn(
            "No spectrum shows an edge or a peak above its noise, so there is no phase.",
            ReconstructionWarning,
        )
    elif len(phases) == MOST_PHASES:
        warn(
            f"The search stopped at {MOST_PHASES} phases. The spectra may change gradually, as by a "
            "large drift.",
            ReconstructionWarning,
        )
    elif unexplained > _UNEXPLAINED_AREA:
        warn(
            f"About {unexplained:.0%} of the map is no mixture of these phases, but forms no phase of "
            "its own.",
            ReconstructionWarning,
            remedy=f"Try `phases({len(phases) + 1})`, or a narrower `signal_range`.",
            option="phases",
        )
    return regions


def _as_weights(region: Array, pixels: int) -> Array:
    return np.bincount(region, minlength=pixels) / len(region)


def _warn_of_axis(seen: list[Identification]) -> None:
    offset = max((each.offset for each in seen if each.edges), key=abs, default=0.0)
    if abs(offset) > FAR_OFF:
        warn(
            f"The names take the energy axis to be {abs(offset):.0f} eV too "
            f"{'high' if offset > 0 else 'low'}. "
            "If it is not, they are wrong.",
            ReconstructionWarning,
        )


def _film_evidence(
    sample: Sample,
    components: Components,
    spectra: list[PhaseSpectrum],
    maps: Maps,
    seen: list[Identification],
) -> FilmEvidence:
    assert sample.core is not None
    assert sample.kind.plasmon is not None
    thicknesses = None
    if sample.core.low_loss:
        thickness = np.nan_to_num(sample.core.low_loss.log_ratio)
        thicknesses = np.array([spectrum.region @ thickness for spectrum in spectra])
    return FilmEvidence(
        amounts=maps.amounts,
        has_edge=maps.has_edge,
        counts=components.scores @ components.counts,
        plane=sample.plane,
        spectra=np.array([spectrum.fitted[sample.kind.channels] for spectrum in spectra]),
        energies=components.energies,
        noise=components.noise,
        plasmon=sample.kind.plasmon,
        edges=[identification.edges for identification in seen],
        thicknesses=thicknesses,
    )


def _with_edges_of_film(particle: Identification, film: Identification) -> Identification:
    """The search may miss the film's edges in a thick particle. They are there, and are judged later."""
    missed = [
        edge
        for edge in film.edges
        if edge.certain and all(abs(edge.onset - other.onset) > SAME_EDGE for other in particle.edges)
    ]
    return particle._replace(edges=sorted(particle.edges + missed, key=lambda edge: edge.onset))


def _without_film(
    mixed: PhaseSpectrum, film: PhaseSpectrum, onset: float, support: Support, sample: Sample
) -> PhaseSpectrum:
    assert sample.kind.plasmon is not None
    counts = film_under(mixed.fitted, film.fitted, onset, sample.cube.energies, sample.kind.plasmon, support)
    return PhaseSpectrum(mixed.cube, mixed.region, film, support, counts)


def _with_error_of_film(maps: Maps, islands: dict[int, Support]) -> Maps:
    if maps.deviations is None:
        return maps
    variances = maps.deviations**2
    for number, support in islands.items():
        variances[:, support.film] += (support.std * maps.amounts[:, number]) ** 2
    return maps._replace(deviations=np.sqrt(variances))


def _labels(maps: Maps, counts: Array, islands: dict[int, Support]) -> Array:
    """The phase that gives each pixel the most counts; but a particle goes before the film under it."""
    contributions = maps.amounts * counts
    for number, support in islands.items():
        contributions[maps.amounts[:, number] > _VISIBLE_PARTICLE, support.film] = 0
    return np.where(maps.has_edge, contributions.argmax(axis=1), -1)


def _named(phases: list[FoundPhase], sample: Sample) -> list[FoundPhase]:
    """The phases with their names, and without the edges of their neighbours and of a film."""
    counts = np.array([phase.spectrum.fitted[sample.kind.channels] for phase in phases])
    jumps = [
        jumps_of(spectrum, sample.energies, phase.edges)
        for spectrum, phase in zip(counts, phases, strict=True)
    ]
    all_jumps = [jump for some in jumps for jump in some]
    result, held = [], []
    for phase, some in zip(phases, jumps, strict=True):
        assert phase.identification is not None
        of_film, undecided = _elements_of_film(phase, some, sample)
        faint = faint_elements(some, all_jumps) - of_film
        if phase.film is not None:  # what is left of the film's elements has been judged already
            faint -= {element_of(edge) for edge in phases[phase.film].edges}
        kept = [jump for jump in some if element_of(jump.edge) not in faint | of_film]
        held.append([_in_doubt(jump) if element_of(jump.edge) in undecided else jump for jump in kept])
        edges = [jump.edge for jump in held[-1]]
        notes = []
        if doubtful := elements_of(edges, certain=False):
            notes.append(f"It may hold {', '.join(doubtful)}. That is not certain, and is not counted.")
        if faint:
            symbols = ", ".join(in_formula_order(faint))
            notes.append(f"Its faint edge of {symbols} may be a neighbour's, and is not counted.")
        identification = phase.identification._replace(edges=edges)
        result.append(phase._replace(elements=elements_of(edges), identification=identification, notes=notes))
    names = names_of(held, counts, sample.energies)
    return [phase._replace(name=name) for phase, name in zip(result, names, strict=True)]


def _in_doubt(jump: Jump) -> Jump:
    return jump._replace(edge=jump.edge._replace(certain=False))


def _elements_of_film(phase: FoundPhase, jumps: list[Jump], sample: Sample) -> tuple[set[str], set[str]]:
    """The elements of which subtracting the film leaves no more than the error of that subtraction.

    The first set leaves nothing, and is the film's alone. The second leaves some fine structure, so the phase
    may hold those elements too, though no amount of them is left to measure.
    """
    support = phase.spectrum.support
    if support is None:
        return set(), set()
    channels = sample.kind.channels
    film = phase.spectrum.film_counts[channels]
    remaining = set()
    with_structure = set()
    for jump, film_jump in zip(jumps, jumps_of(film, sample.energies, phase.edges), strict=True):
        error = min(_BEYOND_FILM * support.std, support.amount) * film_jump.height
        if jump.height > error:
            remaining.add(element_of(jump.edge))
        # An edge of another shape leaves its fine structure, even where its height cancels.
        near = np.abs(sample.energies - jump.edge.onset) < SAME_EDGE
        if near.sum() >= _STRUCTURE_CHANNELS and not support.is_confirmed:
            left = np.ptp(detrend(phase.spectrum.fitted[channels][near]))
            if left > _STRUCTURE_LEFT * support.amount * np.ptp(detrend(film[near])):
                with_structure.add(element_of(jump.edge))
    cancelled = {element_of(jump.edge) for jump in jumps} - remaining
    return cancelled - with_structure, cancelled & with_structure


def _film_note(support: Support, film: str) -> str:
    if not support.is_island:
        return (
            f"It holds all the edges of {film}, and more material. The data cannot decide whether "
            f"{film} goes "
            "on under it, so that was not subtracted."
        )
    note = f"It was taken to lie on a film of {film}, which is subtracted from its spectrum and composition."
    if support.is_confirmed:
        return note
    return f"{note} The data cannot decide how much of the film's elements it holds itself."
