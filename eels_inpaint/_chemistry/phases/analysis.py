"""From a fitted cube to its phases: search, map, subtract a film, name."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._model.cube import FittedCube
from ..._support.types import Array
from ..._support.warnings import ReconstructionWarning, collecting, warn
from ..edges.naming import NamedEdge
from .film import FilmEvidence, Support, find_supports, thickened
from .maps import Maps, MapSolver
from .names import Jumps, elements_of, held_edges, jump_weights, jumps_of, names_of
from .search import MOST_PHASES, Search, select_phases, with_count
from .shapes import Components, Spectroscopy

_VISIBLE_PARTICLE = 0.25  # of its amount in its purest pixels. From there on it hides the film in the labels
_UNEXPLAINED_AREA = 0.02  # of the places. Spikes and the rims of holes are fewer


class Sample(NamedTuple):
    """All that the analysis is told."""

    cube: FittedCube
    plane: tuple[int, ...]  # (ny, nx)
    kind: Spectroscopy
    edges: list[NamedEdge]  # of the whole map, within the channels that are compared
    thickness: Array | None  # (pixels,) t/λ, if there is a low loss


@dataclass(frozen=True)
class PhaseSpectrum:
    """The mean of a phase's purest pixels, less the film in them."""

    cube: FittedCube
    region: Array  # (pixels,) weights that sum to one
    film: "PhaseSpectrum | None" = None
    support: Support | None = None
    plasmon: Array | None = None

    def _less_film(self, spectrum: Array) -> Array:
        return spectrum if self.support is None else spectrum - self.support.amount * self.film_counts

    @property
    def film_counts(self) -> Array:
        """The film's spectrum, as it is after passing through the particle too."""
        assert self.film is not None
        assert self.support is not None
        assert self.plasmon is not None
        return thickened(self.film.fitted, self.cube.energies, self.plasmon, self.support.added_thickness)

    @property
    def fitted(self) -> Array:
        return self._less_film(self.cube.means(self.region[None])[0])

    @property
    def checked(self) -> Array:
        """With all that the measured spectra add to the fit."""
        return self._less_film(self.cube.checked_mean(self.region))

    def deviations(self) -> Array | None:
        """Those of each channel of `fitted`."""
        std = self.cube.spectrum_deviations(self.region)
        if std is None or self.film is None or self.support is None:
            return std
        of_film = self.support.amount * np.asarray(self.film.deviations())
        return np.sqrt(std**2 + of_film**2 + (self.support.std * self.film_counts) ** 2)

    def covariance(self, weights: Array) -> Array:
        """The statistical one between weighted sums of `checked`; NaN if it is not known."""
        covariance = self.cube.covariance(self.region, weights)
        if self.film is None or self.support is None:
            return covariance
        return covariance + self.support.amount**2 * self.film.covariance(weights)


class FoundPhase(NamedTuple):
    name: str
    elements: list[str]
    edges: list[NamedEdge]
    spectrum: PhaseSpectrum
    amounts: Array  # (pixels,)
    deviations: Array | None
    notes: list[str]
    film: int | None = None  # the number of the phase that it lies on


def find_phases(sample: Sample, count: int | None) -> tuple[list[FoundPhase], Array]:
    """The phases, with the largest first; and each pixel's main phase, or -1."""
    components = Components.of(sample.cube, sample.kind.channels)
    search = Search(components, sample.kind, sample.plane)
    regions = _regions(search, count)
    if not regions:
        return [], np.full(len(components.measured), -1)
    purest = search.members(regions)
    solver = MapSolver(components, sample.kind, purest)
    maps = solver.maps(purest)
    spectra = [PhaseSpectrum(sample.cube, _as_weights(region, len(maps.amounts))) for region in regions]

    supports = _supports(sample, components, spectra, maps)
    islands = {number: support for number, support in supports.items() if support.is_island}
    members = purest.copy()
    for number, support in islands.items():
        members[number] -= support.amount * purest[support.film]
        region = spectra[number].region
        spectra[number] = PhaseSpectrum(
            sample.cube, region, spectra[support.film], support, sample.kind.plasmon
        )
    if islands:
        maps = _with_error_of_film(solver.maps(members), islands)

    labels = _labels(maps, np.abs(members @ components.counts), islands)
    order = np.argsort(-np.bincount(labels[labels >= 0], minlength=len(regions)), kind="stable")
    renumbered = np.append(np.argsort(order), -1)
    phases = _described(sample, [spectra[number] for number in order], maps, order)
    for number, support in supports.items():
        film = int(renumbered[support.film])
        phase = phases[renumbered[number]]
        notes = [_film_note(support, phases[film].name), *phase.notes]
        phases[renumbered[number]] = phase._replace(notes=notes, film=film if support.is_island else None)
    return phases, renumbered[labels]


def _regions(search: Search, count: int | None) -> list[Array]:
    """The purest pixels of each phase, with a warning if their number is not the data's."""
    if count is not None and count > search.components.measured.sum():
        raise ValueError(
            f"{count} phases cannot be found in {search.components.measured.sum()} spectra. Ask for fewer."
        )
    with collecting():  # SUNSAL need not converge for a trial phase that is a mixture of the others
        phases = select_phases(search)
        supported = len(phases)
        if count is not None:
            phases = with_count(search, phases, count)
        unexplained = np.mean(search.clear_misfits(phases) > 1) if phases else 0.0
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
            f"The search stopped at {MOST_PHASES} phases. The spectra may change gradually, as by a large drift.",
            ReconstructionWarning,
        )
    elif unexplained > _UNEXPLAINED_AREA:
        warn(
            f"About {unexplained:.0%} of the map is no mixture of these phases, but forms no phase of its own.",
            ReconstructionWarning,
            remedy=f"Try `phases({len(phases) + 1})`, or a narrower `signal_range`.",
            option="phases",
        )
    return regions


def _as_weights(region: Array, pixels: int) -> Array:
    return np.bincount(region, minlength=pixels) / len(region)


def _onsets(sample: Sample) -> Array:
    return np.array([edge.onset for edge in sample.edges])


def _jumps(sample: Sample, spectra: list[PhaseSpectrum]) -> tuple[Jumps, Array]:
    """The jumps at the map's edges, and the spectra over the channels that are compared."""
    channels = sample.kind.channels
    energies = sample.cube.energies[channels]
    means, backgrounds = jump_weights(energies, _onsets(sample))
    weights = np.zeros((len(means), len(sample.cube.energies)))
    weights[:, channels] = means - backgrounds
    variances = np.zeros((len(spectra), len(weights)))
    noise = np.diag(sample.cube.noise_between(weights))
    for variance, spectrum in zip(variances, spectra, strict=True):
        variance += noise / np.count_nonzero(spectrum.region[sample.cube.measured])
        if spectrum.support is not None:
            variance += (spectrum.support.std * weights @ spectrum.film_counts) ** 2
    counts = np.array([spectrum.checked[channels] for spectrum in spectra])
    return jumps_of(counts, energies, _onsets(sample), np.sqrt(variances)), counts


def _supports(
    sample: Sample, components: Components, spectra: list[PhaseSpectrum], maps: Maps
) -> dict[int, Support]:
    if not sample.edges or len(spectra) < 2 or sample.kind.plasmon is None:
        return {}
    jumps, counts = _jumps(sample, spectra)
    thicknesses = None
    if sample.thickness is not None:
        thicknesses = np.array([spectrum.region for spectrum in spectra]) @ np.nan_to_num(sample.thickness)
    evidence = FilmEvidence(
        amounts=maps.amounts,
        has_edge=maps.has_edge,
        plane=sample.plane,
        spectra=counts,
        energies=components.energies,
        noise=components.noise,
        plasmon=sample.kind.plasmon,
        onsets=_onsets(sample),
        holds=held_edges(sample.edges, jumps) & [edge.certain for edge in sample.edges],
        thicknesses=thicknesses,
    )
    return find_supports(evidence)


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


def _described(sample: Sample, spectra: list[PhaseSpectrum], maps: Maps, columns: Array) -> list[FoundPhase]:
    """With their names. `columns` has the place of each of `spectra` in the maps."""
    edges = sample.edges
    holds = traces = np.zeros((len(spectra), 0), bool)
    names = [f"Phase {number}" for number in range(len(spectra))]
    if edges:
        jumps, counts = _jumps(sample, spectra)
        holds = held_edges(edges, jumps)
        traces = jumps.traces & ~holds
        names = names_of(edges, holds, jumps, counts, sample.cube.energies[sample.kind.channels])
    phases = []
    for number, column in enumerate(columns):
        notes = []
        if doubtful := elements_of(edges, holds[number], certain=False):
            notes.append(f"It may hold {', '.join(doubtful)}. That is not certain, and is not counted.")
        if faint := elements_of(edges, traces[number]):
            notes.append(
                f"A faint rise at the edge of {', '.join(faint)} may be a neighbour's, and is not counted."
            )
        phases.append(
            FoundPhase(
                name=names[number],
                elements=elements_of(edges, holds[number]),
                edges=[edge for edge, held in zip(edges, holds[number], strict=True) if held],
                spectrum=spectra[number],
                amounts=maps.amounts[:, column],
                deviations=None if maps.deviations is None else maps.deviations[:, column],
                notes=notes,
            )
        )
    return phases


def _film_note(support: Support, film: str) -> str:
    if not support.is_island:
        return (
            f"It holds all the edges of {film}, and more material. The data cannot decide whether {film} goes "
            "on under it, so that was not subtracted."
        )
    if support.is_confirmed:
        return (
            f"It was taken to lie on a film of {film}, which is subtracted from its spectrum and composition."
        )
    return (
        f"It was taken to lie on a film of {film}, which is subtracted from its spectrum and composition. The "
        "data cannot decide how much of the film's elements it holds itself, and the errors allow for that."
    )
