"""From a fit to its elements: which edges to model, which elements are there, and what is in doubt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._chemistry.cross_sections.onsets import shells_of
from .._chemistry.cross_sections.shells import Shell
from .._chemistry.cross_sections.tables import CALCULATED, CrossSections
from .._chemistry.edges.naming import Identification, identify
from .._chemistry.quantification.model import STRUCTURE_WIDTHS, EdgeModel
from .._chemistry.quantification.plan import EdgePlan, ModelledEdge
from .._chemistry.quantification.segment import StructureWidth
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, recording, warn
from ..results._edges import axis_note, doubts, unnamed
from ..results._element_maps import ElementMaps, Origin, maps_of
from . import low_loss
from .amounts import Amounts, thickness_of
from .composition import Quantification
from .composition_doubts import warn_of_doubts
from .contents import Contents
from .core_loss import CoreLoss
from .windows import window_bounds, window_weights

_DETECTED = 4.0  # deviations, in some part of the map, for an edge that was not seen by its shape
_BACKGROUND_BY = 0.4  # of the first onset: the tail of an earlier edge is only background
_OF_HYDROGENIC = 2.0  # times the error of a calculated cross-section


class Choices(NamedTuple):
    """The arguments of `Fit.elements`."""

    elements: str | Sequence[str] | None
    table: CrossSections
    scattering: low_loss.Scattering
    signal_range: Any
    fine_structure_width: float | None


@single_threaded_blas()
def element_maps(contents: Contents, spectra: CoreLoss, choices: Choices) -> ElementMaps:
    usable, table = _channels(contents, spectra, choices.signal_range), choices.table
    with recording() as warnings:
        asked = _asked_for(contents, choices.elements)
        identification = identify(spectra.candidates, asked)
        plan = EdgePlan(spectra.energies, usable, identification, contents.channel_width)
        families = _families(plan, asked, table, strictly=choices.elements is not None)
        listed = {name: plan.modelled(family, table) for name, family in families.items()}
        others = plan.others(list(families.values()), table._replace(name=CALCULATED))
        quantified = _quantified(contents, spectra, plan, listed, others, choices)
        for text in doubts(identification, asked):
            warn(text, ReconstructionWarning)
        warn_of_doubts(quantified, spectra.regions)

    segments = quantified.detected.model.variants[0]
    settings = table.microscope._asdict() | {
        "cross_sections": table.name,
        "plural_scattering": bool(choices.scattering),
        "signal_range": spectra.energies[[segments[0].channels.start, segments[-1].channels.stop - 1]],
        "fine_structure_width": choices.fine_structure_width,
        "energy_axis": axis_note(identification),
    }
    edges = {name: f"{family[0].name} at {family[0].onset:g} eV" for name, family in families.items()}
    beam = low_loss.beam(contents, choices.scattering, quantified.detected.thickness.nodes)
    return maps_of(
        Origin(quantified, edges, settings, beam, _notes(identification, others, listed)), tuple(warnings)
    )


def _quantified(
    contents: Contents,
    spectra: CoreLoss,
    plan: EdgePlan,
    listed: dict[str, ModelledEdge],
    others: list[ModelledEdge],
    choices: Choices,
) -> Quantification:
    thickness, widths = (
        thickness_of(contents, choices.scattering),
        _structure_widths(choices.fine_structure_width),
    )
    regions = [thickness.spectrum(*region) for region in zip(spectra.spectra, spectra.regions, strict=True)]
    noise = contents.record.get("noise_std", np.zeros(len(spectra.energies)))
    first = min(modelled.edge.onset for modelled in listed.values())
    unlisted = [modelled.edge for modelled in others if modelled.edge.onset > _BACKGROUND_BY * first]

    def amounts(names: list[str]) -> Amounts:
        edges, whole_range = (
            [listed[name].edge for name in names] + unlisted,
            choices.signal_range is not None,
        )
        model = EdgeModel.of(
            spectra.energies, plan.usable, edges, plan.gain_steps, regions, noise, widths, whole_range
        )
        return Amounts(
            contents, thickness, model, {name: model.edges.index(listed[name].edge) for name in names}
        )

    everything = amounts(list(listed))
    detected = _detected(everything, listed, spectra.regions)
    absent = everything.of([name for name in listed if name not in detected])
    # An edge that is not there would only take channels from the others.
    found = amounts(detected) if absent.rows and detected else everything.of(detected)
    rough = _OF_HYDROGENIC if choices.table.name == "hydrogenic" else 1.0
    return Quantification(
        tuple(listed), found, absent, np.array([rough * listed[name].uncertainty for name in detected])
    )


def _channels(contents: Contents, spectra: CoreLoss, signal_range: Any) -> Array:
    if signal_range is None:
        return spectra.usable
    usable = spectra.usable & (window_weights(contents.template.energies, window_bounds(signal_range))[0] > 0)
    if not usable.any():
        raise ValueError("`signal_range` holds no core-loss channel. Move it past 40 eV.")
    return usable


def _structure_widths(width: Any) -> Sequence[StructureWidth]:
    if width is None:
        return STRUCTURE_WIDTHS
    if not isinstance(width, int | float | np.number) or not 0 <= width < np.inf:
        raise ValueError(f"`fine_structure_width` is in eV, and 0 or more; not {width!r}.")
    return [StructureWidth(float(width), float(width), 1.0)]


def _asked_for(contents: Contents, elements: str | Sequence[str] | None) -> list[str]:
    names = (
        contents.template.source.metadata.get_item("Sample.elements", ()) if elements is None else elements
    )
    if isinstance(names, str) or not np.iterable(names):
        names = [names]
    if elements is not None and not len(names := list(names)):
        raise ValueError(
            "No element was given. List some, such as ['C', 'N', 'O'], or None to have them found."
        )
    for name in names if elements is not None else ():
        shells_of(name)
    return list(dict.fromkeys(map(str, names)))


def _families(
    plan: EdgePlan, asked: list[str], table: CrossSections, strictly: bool
) -> dict[str, list[Shell]]:
    """The edges to measure each element by. Unless `strictly`, those that have none are left out."""
    families, reasons = {}, []
    for name in asked or plan.seen_elements:
        try:
            families[name] = plan.best_family(name, table)
        except ValueError as error:
            if strictly:
                raise
            reasons.append(str(error))
    if not families:
        raise ValueError(
            " ".join(reasons)
            or "No edge was found in these spectra. List `elements`, such as ['C', 'N', 'O'], to get their "
            "detection limits."
        )
    for reason in reasons:
        warn(f"An element{' of the metadata' * bool(asked)} was left out. {reason}", ReconstructionWarning)
    # exspy keeps the metadata's elements as a set, whose order changes from run to run.
    return families if strictly else dict(sorted(families.items(), key=lambda item: item[1][0].onset))


def _detected(amounts: Amounts, listed: dict[str, ModelledEdge], regions: Array) -> list[str]:
    clear = np.array([modelled.seen for modelled in listed.values()])
    for shares in regions:
        if not clear.all():
            by_chance, by_model = amounts.deviations_if_absent(shares)
            clear |= shares @ amounts.values > _DETECTED * np.hypot(np.nan_to_num(by_chance), by_model)
    return [name for name, own in zip(listed, clear, strict=True) if own]


def _notes(
    identification: Identification, others: list[ModelledEdge], listed: dict[str, ModelledEdge]
) -> tuple[str, ...]:
    unlisted = [own.edge.label for own in others if own.element and own.element not in listed]
    note = (
        f"The spectra also show {', '.join(unlisted)}. That is allowed for, but not counted in the per cent."
    )
    return (*[note] * bool(unlisted), *unnamed(identification))
