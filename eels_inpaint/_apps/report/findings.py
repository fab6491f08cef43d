"""What was made of a fit, in figures, numbers and words."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._analysis.low_loss import LowLoss, region_thickness
from ..._utils.estimate import Estimate, Value
from ...results import ElementMaps, Phases, ReferenceMaps
from ...results._fit import Fit
from . import methods

Figures = dict[str, Callable[[], Any]]  # by caption
THICKNESS = "thickness (t/λ)"


class Number(NamedTuple):
    """Of the whole field. What is not known, or does not apply, is NaN."""

    value: float
    statistical_error: float
    systematic_error: float = np.nan
    detection_limit: float = np.nan


class Findings(NamedTuple):
    figures: Figures  # the first is the main one
    numbers: dict[str, Number]
    rows: list[tuple[str, str]]
    methods: str


def of_elements(maps: ElementMaps) -> Findings:
    composition = maps.composition()
    numbers = {
        f"{name} (at. %)": Number(*percent, composition.not_detected.get(name, np.nan))
        for name, percent in composition.items()
    }
    if len(composition) - len(composition.not_detected) == 1:  # 100 %, whatever the spectra say
        numbers = {
            label: Number(100.0, np.nan) if np.isnan(number.detection_limit) else number
            for label, number in numbers.items()
        }
    figures: Figures = {"The maps": maps.plot, "The model of the whole field": maps.plot_model}
    return Findings(figures, numbers, maps._findings(), methods.of_elements(maps))


def of_references(found: ReferenceMaps, values: dict[str, float]) -> Findings:
    shares = found.composition()
    numbers = {f"share of {name}": Number(*share) for name, share in shares.items()}
    rows = [(str(name), str(share)) for name, share in shares.items()]
    figures: Figures = {"The shares": found.plot, "The model of the whole field": found.plot_model}
    if values:
        numbers["average"] = Number(*(average := shares.average(values)))
        rows.append(("average", str(average)))
        figures["The average"] = found.average(values).plot
    rows += [row for row in found._summary()[1][len(shares) :] if row[0] != "warning"]
    return Findings(figures, numbers, rows, methods.of_references(found))


def of_phases(phases: Phases) -> Findings:
    numbers = {"phases": Number(len(phases), np.nan)}
    for phase, fraction in zip(phases, phases.fractions, strict=True):
        numbers[f"area of {phase.name} (%)"] = Number(100 * float(fraction), np.nan)
    return Findings({"The phases": phases.plot}, numbers, phases._findings(), methods.of_phases(phases))


def of_window(estimate: Estimate, label: str, whole: Value) -> Findings:
    sentences = methods.of_window(estimate.value.metadata.Map.as_dictionary())
    rows = [(label, f"{whole} statistical")] if np.isfinite(whole.value + whole.std) else []
    return Findings({"The map": estimate.plot}, {label: Number(*whole)}, rows, sentences)


def of_thickness(estimate: Estimate, low_loss: LowLoss) -> Findings:
    size = estimate.value.data.size
    whole = Value(*region_thickness(low_loss, np.full(size, 1 / size)))
    rows = [(THICKNESS, f"{whole} statistical" if np.isfinite(whole.std) else str(whole))]
    return Findings({"The thickness": estimate.plot}, {THICKNESS: Number(*whole)}, rows, methods.THICKNESS)


def of_counts(fit: Fit, why: str) -> Findings:
    """For a fit that has no maps of elements."""
    figures: Figures = {}
    if fit._template.energy is not None:
        low, high = np.sort(fit._template.energies[[0, -1]])
        step = (high - low) / max(len(fit._template.energies) - 1, 1)
        figures = {"All counts": fit.map((low, high + step)).plot, "The mean spectrum": fit.spectrum().plot}
        with suppress(ValueError):  # they are no energy losses
            figures["The mean spectrum"] = fit.edges().plot
    return Findings(figures, {}, [("no elements", why)], "")


def with_thickness(findings: Findings, fit: Fit, low_loss: Any) -> Findings:
    if not (found := fit._low_loss(low_loss)):
        return findings
    more = of_thickness(fit._thickness(found), found)
    return Findings(
        findings.figures | more.figures,
        findings.numbers | more.numbers,
        findings.rows + more.rows,
        f"{findings.methods} {more.methods}".strip(),
    )
