"""Sentences for a paper's methods. Each is made from the record of what was really done."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .results import record_of

if TYPE_CHECKING:
    from .._utils.estimate import Estimate
    from ..results import ElementMaps, Phases, ReferenceMaps

Record = dict[str, Any]


def describe_elements(maps: "ElementMaps") -> str:
    from .._analysis.cross_sections.tables import CALCULATED

    record = record_of(maps)
    edges = [
        f"{symbol} {amount.value.metadata.Map.edge.partition(' at ')[0]}"
        for symbol, amount in maps.amounts.items()
    ]
    table = record["cross_sections"]
    cross_sections = "calculated Hartree-Slater" if table == CALCULATED else f"exspy's {table}"
    with_or_without = "with" if record["plural_scattering"] else "without"
    sentences = [
        f"The composition was found by fitting {cross_sections} cross-sections to {join_words(edges)}, "
        f"{with_or_without} plural scattering from a low-loss spectrum, for {record['beam_energy']:.4g} keV "
        f"and convergence and collection semi-angles of {record['convergence_angle']:.3g} and "
        f"{record['collection_angle']:.3g} mrad.",
        "Systematic errors cover the cross-sections, the fine structure, the background and the thickness.",
    ]
    if thickness := record.get("assumed_thickness"):
        sentences.append(
            f"Since edges overlap, the plural scattering of a sample with t/λ = {thickness} was assumed."
        )
    if standard := record.get("calibrated_by"):
        sentences.append(f"The amounts were scaled to give a standard its known composition, {standard}.")
    return " ".join(sentences)


def describe_phases(phases: "Phases") -> str:
    allowance = ""
    if phases._sample.kind.plasmon is not None:
        allowance = ", allowing for energy drift and plural scattering"
    sentences = [
        f"Phases were selected stepwise from the denoised spectra{allowance}.",
        "Each phase's spectrum is the mean of its purest pixels, and the maps were found by non-negative "
        "least squares with SUNSAL.",
    ]
    if any(phase._found.film is not None for phase in phases):
        sentences.append("The spectrum of the supporting film was subtracted from those of the particles.")
    if any(phase.composition for phase in phases):
        sentences.append(
            "Compositions come from calculated Hartree-Slater cross-sections of each phase's edges."
        )
    return " ".join(sentences)


def describe_counts(counts: "Estimate") -> str:
    record = record_of(counts)
    return f"The map shows the counts from {_window(record)}{_background(record)}."


def describe_peak(position: "Estimate") -> str:
    record = record_of(position)
    return (
        f"The map shows the position of the peak in the counts from {_window(record)}{_background(record)}."
    )


def describe_ratio(ratio: "Estimate") -> str:
    record = record_of(ratio)
    return (
        f"The map shows the ratio of the counts from {_window(record)} to those from "
        f"{_window(record, 'denominator')}{_background(record)}."
    )


def describe_references(found: "ReferenceMaps") -> str:
    record = record_of(found)
    names = join_words([str(name) for name in found.shares])
    scaled = "scaled to one area" if record["normalise"] else "as they were scaled"
    plural = ", with plural scattering from a low-loss spectrum" if record["plural_scattering"] else ""
    changed = "broadened" if found.broadening >= 0 else "sharpened"
    return (
        f"The reference spectra {names}, {scaled}, were fitted from {_window(record)}{_background(record)}"
        f"{plural}. They were shifted by {found.shift:+.2f} eV and {changed} by "
        f"{abs(found.broadening):.2f} eV."
    )


def describe_thickness(thickness: "Estimate") -> str:
    return "The thickness, in inelastic mean free paths, was found by the log-ratio method."


def _window(record: Record, key: str = "window") -> str:
    return _span(record[key], record["units"])


def _background(record: Record) -> str:
    """A clause to follow the window, which is empty if no background was removed."""
    if record["background_model"] == "none":
        return ""
    spans = [_span(span, record["units"]) for span in np.reshape(record["background"], (-1, 2))]
    return f", above a {record['background_model']} fitted from {join_words(spans)}"


def _span(ends: Sequence[float], units: str) -> str:
    return f"{ends[0]:g} to {ends[1]:g} {units}".rstrip()


def join_words(words: Sequence[str]) -> str:
    """Join words as in "A, B and C"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"
