"""From spectra to the amounts of elements: name the edges, model them, and keep those that are there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._reconstruction.cube import FittedCube, ResidualCorrection
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..cross_sections.shells import Shell
from ..cross_sections.tables import CALCULATED, CrossSections
from ..edge_detection.core_loss import CoreLoss
from ..edge_detection.naming import Identification
from ..plural_scattering import PluralScattering, Spectrum
from ..propagation import Quantity, corrections_of, propagate
from .model import STRUCTURE_WIDTHS, EdgeModel
from .plan import EdgePlan, ModelledEdge
from .segment import LINES_REACH, EdgeShape, StructureWidth, Unmeasurable
from .systematic import ModelErrors, model_errors

_DETECTED = 4.0  # deviations, in some part of the map, for an edge that was not seen by its shape
_BACKGROUND_BY = 0.4  # of the first onset: the tail of an earlier edge is only background
_PLASMON = 30.0  # eV, within which most plural scattering lands
_SHORT = 45.0  # eV past an onset, within which there is no smooth tail
_OF_HYDROGENIC = 2.0  # times the error of a calculated cross-section


@dataclass(frozen=True)
class Amounts:
    """Those of some elements at each pixel, with what their errors follow from."""

    cube: FittedCube
    plural: PluralScattering
    model: EdgeModel
    rows: dict[str, int]  # each element's place among the model's edges

    def of(self, names: list[str]) -> "Amounts":
        if names == list(self.rows):
            return self
        return replace(self, rows={name: self.rows[name] for name in names})

    @property
    def _rows(self) -> list[int]:
        return list(self.rows.values())

    @cached_property
    def _in_the_fit(self) -> Array:
        return self.model.amounts(self.cube.sums, self.plural.nodes, self.plural.mixing)[:, self._rows]

    @cached_property
    def _checks(self) -> ResidualCorrection:
        return corrections_of(self.cube, self.plural, self.weights)

    @cached_property
    def values(self) -> Array:
        """(pixels, elements)"""
        return self._in_the_fit + self._checks.change

    @cached_property
    def weights(self) -> Array:
        """(thicknesses, elements, channels) that give the values, near enough for their errors."""
        return np.array([self.model.weights(node)[self._rows] for node in self.plural.nodes])

    def function(self, values: Array, slopes: Array) -> Quantity:
        """One of the amounts, by its slopes: one for each element, or a row of them for each pixel."""
        return Quantity(
            self.cube, values, self.plural.mixture(self.weights, slopes), propagate(self._checks, slopes)
        )

    def spectrum(self, region: Array) -> Spectrum:
        return self.plural.spectrum(self.cube.means(region[None])[0], region)

    def mean(self, region: Array) -> Array:
        return region @ self._in_the_fit + self._weights_in(region) @ self.cube.mean_residual(region)

    def _weights_in(self, region: Array) -> Array:
        return np.tensordot(region @ self.plural.mixing, self.weights, 1)

    def covariance(self, region: Array) -> Array:
        """The statistical one, of a region's mean; NaN for a method without error bars."""
        return self.cube.covariance(region, self._weights_in(region))

    def model_errors(self, region: Array, if_absent: bool = False) -> ModelErrors:
        """Of a region's mean."""
        errors = model_errors(self.model, self.spectrum(region), self._rows if if_absent else [])
        return ModelErrors(*(kind[self._rows] for kind in errors))

    def deviations_if_absent(self, region: Array) -> tuple[Array, Array]:
        """How far from zero a region's amounts may come by chance, and by the model's errors."""
        errors = self.model_errors(region, if_absent=True)
        return np.sqrt(np.diag(self.covariance(region))), np.linalg.norm(np.hstack(errors), axis=1)


class Request(NamedTuple):
    """What `Fit.elements` was asked."""

    elements: list[str]  # none, to have them found
    is_strict: bool  # whether an element without an edge in the range is an error
    cross_sections: CrossSections
    channels: Array | None  # those of a `signal_range`
    widths: Sequence[StructureWidth] = STRUCTURE_WIDTHS
    channel_width: float = 1.0


class ElementAmounts(NamedTuple):
    edges: dict[str, Shell]  # by which each element is measured, in the order in which they are shown
    detected: Amounts
    absent: Amounts
    uncertainties: Array  # (detected,) the relative errors of their cross-sections
    identification: Identification
    unlisted: list[str]  # the edges of further elements, which are modelled too


def fit_amounts(spectra: CoreLoss, request: Request) -> ElementAmounts:
    cube, table = spectra.cube, request.cross_sections
    identification = spectra.identified(request.elements)
    usable = spectra.usable if request.channels is None else spectra.usable & request.channels
    if not usable.any():
        raise ValueError("`signal_range` holds no core-loss channel. Move it past 40 eV.")
    plan = EdgePlan(cube.energies, usable, identification, request.channel_width)
    families = _families(plan, request)
    listed = {name: plan.modelled(family, table) for name, family in families.items()}
    others = plan.others(list(families.values()), table._replace(name=CALCULATED))
    first = min(modelled.edge.onset for modelled in listed.values())
    further = [other.edge for other in others if other.edge.onset > _BACKGROUND_BY * first]

    def amounts(names: list[str]) -> Amounts:
        edges, whole_range = [listed[name].edge for name in names] + further, request.channels is not None
        plural = spectra.plural
        if not spectra.low_loss and _overlap(edges):
            plural = PluralScattering.assumed(len(plural.mixing))
        model = EdgeModel.of(
            cube.energies,
            plan.usable,
            edges,
            plan.gain_steps,
            [plural.spectrum(*region) for region in zip(spectra.spectra, spectra.regions, strict=True)],
            cube.noise,
            request.widths,
            whole_range,
        )
        return Amounts(cube, plural, model, {name: model.edges.index(listed[name].edge) for name in names})

    everything = amounts(list(listed))
    detected = _detected(everything, listed, spectra.regions)
    _warn_if_short({name: cube.energies[plan.usable][-1] - listed[name].edge.onset for name in detected})
    absent = everything.of([name for name in listed if name not in detected])
    roughness = _OF_HYDROGENIC if table.name == "hydrogenic" else 1.0
    return ElementAmounts(
        {name: family[0] for name, family in families.items()},
        # An edge that is not there would only take channels from the others.
        amounts(detected) if absent.rows and detected else everything.of(detected),
        absent,
        np.array([roughness * listed[name].uncertainty for name in detected]),
        identification,
        [other.edge.label for other in others if other.element and other.element not in listed],
    )


def _overlap(edges: list[EdgeShape]) -> bool:
    """Whether plural scattering moves one edge's peaks onto the next, where they pass for that element."""
    starts = sorted(edge.structures[0] for edge in edges)
    return any(later.onset < first.last_onset + _PLASMON for first, later in pairwise(starts))


def _warn_if_short(reaches: dict[str, float]) -> None:
    """`reaches` has the eV that are recorded past each element's edge."""
    for name, reach in reaches.items():
        if reach < _SHORT and len(reaches) > 1:
            warn(
                f"The range ends {reach:.0f} eV past the edge of {name}, so its amount rests on fine "
                "structure, which bonds and thickness change. Record 100 eV or more past each edge.",
                ReconstructionWarning,
            )


def _families(plan: EdgePlan, request: Request) -> dict[str, list[Shell]]:
    """The edges to measure each element by."""
    families, reasons = {}, []
    for name in request.elements or plan.seen_elements:
        try:
            families[name] = plan.best_family(name, request.cross_sections)
        except ValueError as error:
            if request.is_strict:
                raise
            reasons.append(str(error))
    if not families and (reasons or plan.has_named_edges):
        raise Unmeasurable(" ".join(reasons) or "No element is certain.")
    if not families:
        raise ValueError(
            "No edge was found in these spectra. List `elements`, such as ['C', 'N', 'O'], to get their "
            "detection limits."
        )
    which = "An element of the metadata" if request.elements else "An element that is seen"
    for reason in reasons:
        warn(f"{which} was left out. {reason}", ReconstructionWarning)
    if request.is_strict:
        return families
    # exspy keeps the metadata's elements as a set, whose order changes from run to run.
    return dict(sorted(families.items(), key=lambda item: item[1][0].onset))


def _detected(amounts: Amounts, listed: dict[str, ModelledEdge], regions: Array) -> list[str]:
    clear = np.array([modelled.seen for modelled in listed.values()])
    seen = [modelled.edge.structures[0] for modelled in listed.values() if modelled.seen]
    # Under another's white lines an edge cannot show itself. Left out, it would swell that other's share.
    hidden = [
        any(other.onset < modelled.edge.onset < other.last_onset + LINES_REACH for other in seen)
        for modelled in listed.values()
    ]
    needed = np.where(hidden, 0, _DETECTED)
    for region in regions:
        if not clear.all():
            by_chance, by_model = amounts.deviations_if_absent(region)
            clear |= amounts.mean(region) > needed * np.hypot(np.nan_to_num(by_chance), by_model)
    return [name for name, is_clear in zip(listed, clear, strict=True) if is_clear]
