"""From spectra to the amounts of elements: choose the edges, fit them, and keep those that are there.

An element's *amount* is its edge's counts over its cross-section in barns. That is its areal density, in
atoms per barn, times the number of electrons that passed.

An element is *listed* if the user asked for it, and its edge is *seen* if the search for edges found it. A
seen edge is modelled even if its element is not listed, since it would otherwise pass for another. Only one
that lies far below the listed edges is left to the background.

An element is *detected* if its amount stands out from its errors in some region of the map. If its edge was
seen, or lies under the white lines of a seen one, the amount need only be positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..._reconstruction.cube import FittedCube, ResidualCorrection
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..cross_sections.bethe import Microscope
from ..cross_sections.shells import LEAST_ONSET, Shell, shells_of
from ..cross_sections.tables import CALCULATED, CrossSections
from ..edge_detection.core_loss import CoreLoss
from ..edge_detection.naming import Identification
from ..plural_scattering import PluralScattering, Spectrum
from ..propagation import Quantity, corrections_of, propagate
from .model import LEAST_BACKGROUND_CHANNELS, STRUCTURE_WIDTHS, EdgeModel, ModelAtThickness, amounts_at_pixels
from .segment import BEFORE_ONSET, WHITE_LINE_WIDTH, EdgeShape, FineStructure, StructureWidth, Unmeasurable
from .systematic import ModelErrors, model_errors

# Noise passes 4 σ with a probability of 3e-5, so in about one map of 2,500, with its 13 regions at most.
_DETECTION_Z = 4.0
_LEAST_AFTER_ONSET = 10.0  # eV, which hold the first white line
_SHORT_RANGE = 45.0  # eV past an onset. That is the narrowest fine structure, so less has no smooth tail
_PLASMON_ENERGY = 30.0  # eV, within which most plural scattering lands
_SEPARATE_PARTS = 30.0  # eV between two spin-orbit parts, from which each has its own fine structure
_MERE_BACKGROUND = 0.4  # of the first listed onset. The tail of an edge below that is a power law by then
_UNKNOWN_EXPONENT = 2.5  # of the tail of an edge that matches no element, which is typical of any edge
_HYDROGENIC_ERROR = 2.0  # times the error of a calculated cross-section, by judgement
# The convergence and collection semi-angles, in mrad, that real files hold where nobody has set them.
_UNSET_ANGLES = (0.0, 100.0)

#: The subshells of one element that share a principal quantum number, such as L2,3 and L1, in rising energy.
_Family = list[Shell]


class Request(NamedTuple):
    """What `Fit.elements` was asked for."""

    elements: list[str]  # empty, to have them found
    is_strict: bool  # whether an element without an edge in the range is an error
    cross_sections: CrossSections
    channels: Array | None  # True in the `signal_range`, if one was given
    widths: Sequence[StructureWidth] = STRUCTURE_WIDTHS
    channel_width: float = 1.0  # the eV that one count stands for


@dataclass(frozen=True)
class Amounts:
    """The amounts of some elements, at each pixel and in any region, with their errors.

    A region is given by its pixels' weights, which sum to one.
    """

    cube: FittedCube
    plural: PluralScattering
    model: EdgeModel
    rows: dict[str, int]  # each element's index among the model's edges

    def select(self, elements: list[str]) -> "Amounts":
        if elements == list(self.rows):
            return self  # with all that it has cached
        return replace(self, rows={element: self.rows[element] for element in elements})

    @property
    def _indices(self) -> list[int]:
        return list(self.rows.values())

    @cached_property
    def _models(self) -> list[ModelAtThickness]:
        return [self.model.at_thickness(scattering) for scattering in self.plural.nodes]

    @cached_property
    def weights(self) -> Array:
        """(thicknesses, elements, channels) at the mean exponents, which is near enough for the errors."""
        return np.array([model.weights[self._indices] for model in self._models])

    @cached_property
    def _of_fitted_spectra(self) -> Array:
        return amounts_at_pixels(self.cube.sums, self._models, self.plural.mixing)[:, self._indices]

    @cached_property
    def _residual_correction(self) -> ResidualCorrection:
        return corrections_of(self.cube, self.plural, self.weights)

    @cached_property
    def values(self) -> Array:
        """(pixels, elements) with what the measured spectra show beyond the fitted ones."""
        return self._of_fitted_spectra + self._residual_correction.change

    def as_quantity(self, values: Array, jacobian: Array) -> Quantity:
        """A map that is a function of the amounts. `jacobian` is (elements,) or (pixels, elements)."""
        functional = self.plural.mixture(self.weights, jacobian)
        return Quantity(self.cube, values, functional, propagate(self._residual_correction, jacobian))

    def spectrum(self, region: Array) -> Spectrum:
        return self.plural.spectrum(self.cube.means(region[None])[0], region)

    def weights_in(self, region: Array) -> Array:
        """(elements, channels) the weights at a region's thickness."""
        return np.tensordot(region @ self.plural.mixing, self.weights, 1)

    def mean(self, region: Array) -> Array:
        """(elements,) a region's mean amounts, which rest on its measured spectra."""
        return region @ self._of_fitted_spectra + self.weights_in(region) @ self.cube.mean_residual(region)

    def covariance(self, region: Array) -> Array:
        """The statistical covariance of `mean`. It is NaN for a method without error bars."""
        return self.cube.covariance(region, self.weights_in(region))

    def model_errors(self, region: Array, if_absent: bool = False) -> ModelErrors:
        """The systematic errors of `mean`; or those that it would have if the elements were absent."""
        errors = model_errors(self.model, self.spectrum(region), self._indices if if_absent else [])
        return ModelErrors(*(changes[self._indices] for changes in errors))

    def errors_if_absent(self, region: Array) -> tuple[Array, Array]:
        """The statistical and the systematic standard deviation of `mean`, were the elements absent."""
        changes = np.hstack(self.model_errors(region, if_absent=True))
        return np.sqrt(np.diag(self.covariance(region))), np.linalg.norm(changes, axis=1)


class ElementAmounts(NamedTuple):
    """The result of `fit_amounts`."""

    edges: dict[str, Shell]  # by which each element is measured, in the order in which they are shown
    detected: Amounts
    absent: Amounts
    cross_sections: CrossSections
    uncertainties: Array  # (detected,) the relative errors of their cross-sections
    identification: Identification
    unlisted: list[Shell]  # the edges of further elements, which are modelled too


def fit_amounts(spectra: CoreLoss, request: Request) -> ElementAmounts:
    """Measure the requested elements, or the certain ones if none is requested."""
    table = request.cross_sections
    identification = spectra.identified(request.elements)
    usable = spectra.usable if request.channels is None else spectra.usable & request.channels
    if not usable.any():
        raise ValueError("`signal_range` holds no core-loss channel. Move it past 40 eV.")
    plan = _EdgePlan(spectra.cube.energies, usable, identification, request.channel_width)
    families = _choose_families(plan, request)
    listed = {element: plan.edge_shape(family, table) for element, family in families.items()}

    other_families = [family for family in plan.seen_families() if family not in families.values()]
    calculated = table._replace(name=CALCULATED)  # which covers every edge
    others = [plan.edge_shape(family, calculated) for family in other_families] + plan.unknown_edges()
    first_onset = min(edge.onset for edge in listed.values())
    others = [edge for edge in others if edge.onset > _MERE_BACKGROUND * first_onset]

    def fit_elements(elements: list[str]) -> Amounts:
        edges = [listed[element] for element in elements] + others
        plural = spectra.plural
        if spectra.low_loss is None and _any_overlap(edges):
            plural = PluralScattering.assumed(len(plural.mixing))
        cube = spectra.cube
        model = EdgeModel.of(
            cube.energies,
            plan.usable,
            edges,
            identification.gain_steps,
            spectra.region_spectra(plural),
            cube.noise,
            request.widths,
            use_whole_range=request.channels is not None,
        )
        rows = {element: model.edges.index(listed[element]) for element in elements}
        return Amounts(cube, plural, model, rows)

    _warn_if_angles_unset(table.microscope)
    everything = fit_elements(list(listed))
    seen = [element for element, family in families.items() if plan.is_seen(family[0])]
    detected = _detect(everything, listed, seen, spectra.regions)
    absent = [element for element in listed if element not in detected]
    if len(detected) > 1:  # a lone element has no per cent that a short range could spoil
        last_energy = spectra.cube.energies[plan.usable][-1]
        for element in detected:
            _warn_if_short(element, last_energy - listed[element].onset)

    uncertainties = np.array([families[element][0].uncertainty for element in detected])
    if table.name == "hydrogenic":
        uncertainties *= _HYDROGENIC_ERROR
    return ElementAmounts(
        edges={element: family[0] for element, family in families.items()},
        # An edge that is not there would only take channels from the others, so they are fitted again.
        detected=fit_elements(detected) if absent and detected else everything.select(detected),
        absent=everything.select(absent),
        cross_sections=table,
        uncertainties=uncertainties,
        identification=identification,
        unlisted=[family[0] for family in other_families if family[0].element not in listed],
    )


class _EdgePlan:
    """Which edges can be fitted in the usable range, and where they lie on the data's axis."""

    def __init__(
        self, energies: Array, usable: Array, identification: Identification, channel_width: float
    ) -> None:
        self.identification = identification
        self._energies = energies
        self._channel_width = channel_width
        self._seen_onsets = {edge.shell: edge.onset for edge in identification.edges if edge.shell}

        inside = energies[usable]
        step = energies[1] - energies[0]
        background_end = inside[min(LEAST_BACKGROUND_CHANNELS, len(inside)) - 1]
        self._last_energy = inside[-1]
        self._lowest_onset = background_end + max(BEFORE_ONSET, step)
        self._highest_onset = inside[-1] - max(_LEAST_AFTER_ONSET, LEAST_BACKGROUND_CHANNELS * step)
        # An edge that is too near the end to be fitted is cut off.
        late = [edge.onset for edge in identification.edges if self._highest_onset < edge.onset <= inside[-1]]
        self.usable = usable & (energies < min(late, default=np.inf) - BEFORE_ONSET / 2)

    def is_seen(self, shell: Shell) -> bool:
        return shell in self._seen_onsets

    def _onset(self, shell: Shell) -> float:
        """In eV on the data's axis: where it was seen, or else where the axis's error puts it."""
        predicted = self.identification.offset + self.identification.scale * shell.onset
        return self._seen_onsets.get(shell, predicted)

    def _families_in_range(self, element: str) -> list[_Family]:
        """An element's families that can be fitted. Major, seen and well-known edges come first."""
        shells = [
            shell
            for shell in shells_of(element)
            if shell.onset >= LEAST_ONSET and self._lowest_onset <= self._onset(shell) <= self._last_energy
        ]
        shells.sort(key=lambda shell: (shell.subshell[0], shell.onset))
        families = []
        for _, group in groupby(shells, key=lambda shell: shell.subshell[0]):
            family = list(group)
            while family and not (family[0].major or self.is_seen(family[0])):
                del family[0]
            if family and self._onset(family[0]) <= self._highest_onset:
                families.append(family)
        families.sort(
            key=lambda family: (not family[0].major, not self.is_seen(family[0]), family[0].uncertainty)
        )
        return families

    def best_family(self, element: str, table: CrossSections) -> _Family:
        """The edges to measure an element by. If it has none, a ValueError says why."""
        families = [family for family in self._families_in_range(element) if family[0].major]
        for family in families:
            if table.covers(family[0]):
                return family
        if families:
            raise ValueError(
                f"{element} has only its {families[0][0].name} edge in this range, and exspy's hydrogenic "
                "cross-sections cover K and L edges, but not this one. Leave `GOS` out, to have it "
                "calculated."
            )
        major = (shell for shell in reversed(shells_of(element)) if shell.major)
        listing = ", ".join(f"{shell.name} at {shell.onset:g} eV" for shell in major) or "not tabulated"
        raise ValueError(
            f"{element} has no edge that can be fitted from {max(self._lowest_onset, LEAST_ONSET):.0f} to "
            f"{self._highest_onset:.0f} eV. Its edges are {listing}."
        )

    def seen_families(self) -> list[_Family]:
        """The families that can be fitted, and of which the search has seen an edge."""
        elements = dict.fromkeys(shell.element for shell in self._seen_onsets)
        families = (family for element in elements for family in self._families_in_range(element))
        return [family for family in families if any(map(self.is_seen, family))]

    def edge_shape(self, family: _Family, table: CrossSections) -> EdgeShape:
        """A family's cross-section on the data's axis, and where its fine structure lies."""
        first = family[0]
        scale = self.identification.scale
        shift = self._onset(first) - scale * first.onset
        continuum, lines = table.evaluate(family, (self._energies - shift) / scale)
        structures = []
        for shell in family:
            if not (shell.major or self.is_seen(shell)):
                continue
            onsets = [shift + scale * onset for onset in shell.onsets]
            spans = [(onsets[0], onsets[-1])]
            if onsets[-1] - onsets[0] > _SEPARATE_PARTS:
                spans = [(onset, onset) for onset in onsets]
            is_minor = shell != first and not shell.major
            structures += [FineStructure(*span, shell.name == "K", is_minor) for span in spans]
        width = self._channel_width / scale
        return EdgeShape(
            first.label, tuple(structures), width * continuum, width * lines, table.has_white_lines
        )

    def unknown_edges(self) -> list[EdgeShape]:
        """A step with a falling tail for each edge that matches no element."""
        shapes = []
        for edge in self.identification.edges:
            if edge.shell is None and self._lowest_onset <= edge.onset <= self._highest_onset:
                tail = np.maximum(self._energies / edge.onset, 1) ** -_UNKNOWN_EXPONENT
                tail[self._energies < edge.onset] = 0
                structure = FineStructure(edge.onset, edge.onset, is_k=False)
                label = f"unknown at {edge.onset:.0f} eV"
                shapes.append(EdgeShape(label, (structure,), tail, np.zeros(len(tail))))
        return shapes


def _choose_families(plan: _EdgePlan, request: Request) -> dict[str, _Family]:
    """The edges to measure each element by, in the order in which the elements are shown."""
    named = [(edge.shell, edge.certain) for edge in plan.identification.edges if edge.shell]
    certain = dict.fromkeys(shell.element for shell, is_certain in named if is_certain and shell.major)
    families = {}
    reasons = []
    for element in request.elements or certain:
        try:
            families[element] = plan.best_family(element, request.cross_sections)
        except ValueError as error:
            if request.is_strict:
                raise
            reasons.append(str(error))
    if not families and (reasons or named):
        raise Unmeasurable(" ".join(reasons) or "No element is certain.")
    if not families:
        raise ValueError(
            "No edge was found in these spectra. List the elements, as in `elements=['C', 'N', 'O']`, to get "
            "their detection limits."
        )
    which = "An element of the metadata" if request.elements else "An element that is seen"
    for reason in reasons:
        warn(f"{which} was left out. {reason}", ReconstructionWarning)
    if request.is_strict:
        return families
    # exspy keeps the metadata's elements as a set, whose order changes from run to run.
    return dict(sorted(families.items(), key=lambda item: item[1][0].onset))


def _any_overlap(edges: list[EdgeShape]) -> bool:
    """Whether plural scattering moves one edge's peaks onto the next, where they pass for that element."""
    starts = sorted(edge.structures[0] for edge in edges)
    return any(later.onset < earlier.last_onset + _PLASMON_ENERGY for earlier, later in pairwise(starts))


def _detect(amounts: Amounts, listed: dict[str, EdgeShape], seen: list[str], regions: Array) -> list[str]:
    """The listed elements that are detected in one of the regions. The search has `seen` some of them."""
    lines = [listed[element].structures[0] for element in seen]
    # Under another's white lines an edge cannot stand out. Left out, it would swell that other's amount.
    is_hidden = [
        any(line.onset < edge.onset < line.last_onset + WHITE_LINE_WIDTH for line in lines)
        for edge in listed.values()
    ]
    needs_no_proof = np.array([element in seen for element in listed]) | is_hidden
    is_detected = np.zeros(len(listed), bool)
    for region in regions:
        mean = amounts.mean(region)
        is_detected |= needs_no_proof & (mean > 0)
        if is_detected.all():
            break
        if not np.all(is_detected | (mean <= 0)):  # the errors are slow to work out
            statistical, systematic = amounts.errors_if_absent(region)
            is_detected |= mean > _DETECTION_Z * np.hypot(np.nan_to_num(statistical), systematic)
    return [element for element, is_there in zip(listed, is_detected, strict=True) if is_there]


def _warn_if_angles_unset(microscope: Microscope) -> None:
    if (microscope.convergence_angle, microscope.collection_angle) == _UNSET_ANGLES:
        warn(
            "The semi-angles are exactly 0 and 100 mrad, which files hold where nobody has set them. Wrong "
            "angles move a composition by several at. %, and its errors do not include that.",
            ReconstructionWarning,
            remedy="Give the true `convergence_angle` and `collection_angle`.",
            option="collection_angle",
        )


def _warn_if_short(element: str, recorded_past_onset: float) -> None:
    if recorded_past_onset < _SHORT_RANGE:
        warn(
            f"The range ends {recorded_past_onset:.0f} eV past the edge of {element}, so its amount rests on "
            "fine structure, which bonds and thickness change. Record 100 eV or more past each edge.",
            ReconstructionWarning,
        )
