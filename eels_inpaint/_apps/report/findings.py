"""What was made of a fit, as maps, figures, numbers and words. The command and the report both show it.

`find` works for any entry of the table of quantities, through the protocol of results. Elements, references
and phases have more to show than that gives, and each has a function that adds it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._analysis.edge_detection.core_loss import NoCoreLossError
from ..._utils.estimate import Estimate, Value
from ..._utils.warnings import ReconstructionWarning, collecting, warn
from ...results import Edges, ElementMaps, Phases, ReferenceMaps
from ...results._fit import Fit
from ..messages import text_of
from ..quantities import LOW_LOSS, QUANTITIES, Quantity, Values
from ..results import Rows, parts_of, rows_of, tables_of


class Figure(NamedTuple):
    name: str  # for its file
    caption: str
    draw: Callable[[], Any]


class Number(NamedTuple):
    """A number of the whole field. What is not known, or does not apply, is NaN."""

    value: float
    statistical_error: float
    systematic_error: float = np.nan
    detection_limit: float = np.nan


@dataclass
class Findings:
    result: Any  # what the quantity's call returned
    figures: list[Figure]  # the first is the main one
    maps: dict[str, Estimate] = field(default_factory=dict)  # by the name for their files
    tables: dict[str, Any] = field(default_factory=dict)  # likewise
    numbers: dict[str, Number] = field(default_factory=dict)  # by label
    rows: Rows = field(default_factory=list)  # what to print
    methods: str = ""


def find(quantity: Quantity, fit: Fit, values: Values) -> Findings:
    """Compute a quantity, and gather all that is shown of it."""
    return present(quantity, quantity.call(fit, values), fit, values)


def present(quantity: Quantity, result: Any, fit: Fit, values: Values) -> Findings:
    """Gather all that is shown of a quantity's result.

    A result that a user hands to `eels_inpaint.report` comes without its `values`. The call cannot then be
    repeated on a region, so its numbers are only those that it prints.
    """
    if isinstance(result, ElementMaps) and not result.amounts:
        raise ValueError(" ".join(["There are no maps.", *result.warnings[-1:]]))
    has_values = all(each.name in values for each in quantity.needs)
    stem = quantity.file_stem(values) if has_values else quantity.name
    findings = Findings(result, [Figure(f"{stem}-figure", quantity.label, result.plot)])
    findings.methods = quantity.describe(result)
    findings.maps = {_join_names(stem, name): part for name, part in parts_of(result).items()}
    findings.tables = {_join_names(stem, name): table for name, table in tables_of(result).items()}
    findings.rows = rows_of(result)
    if isinstance(result, Estimate):  # the number of the whole field says more than the range of the map
        findings.rows = [row for row in findings.rows if row[0] == "note"]
    if isinstance(result, ElementMaps | ReferenceMaps):  # the others' figures show any model themselves
        findings.figures.append(
            Figure(f"{stem}-model-figure", "The mean spectrum and its model", result.plot_model)
        )

    if quantity.region_method and has_values:
        _add_whole_field(findings, quantity, fit, values)
    if isinstance(result, ElementMaps):
        _add_elements(findings, result)
        _add_thickness(findings, _find_any_thickness(fit, values.get("low_loss")))
    elif isinstance(result, ReferenceMaps):
        _add_references(findings, result, values.get("average"), stem)
    elif isinstance(result, Phases):
        _add_phases(findings, result)
    if is_one_spectrum(fit):
        _replace_maps(findings, fit)
    _add_any_damage(findings, fit, stem)
    return findings


def is_one_spectrum(fit: Fit) -> bool:
    return bool(fit.metadata.Sampling.mask.size == 1)


def _replace_maps(findings: Findings, fit: Fit) -> None:
    """Show the model of one spectrum, or else the spectrum, in place of maps that would have one pixel."""
    name = findings.figures[0].name
    if hasattr(findings.result, "plot_model"):
        findings.figures = [Figure(name, "The spectrum and its model", findings.result.plot_model)]
    else:
        findings.figures = [Figure(name, "The spectrum", lambda: fit.spectrum().plot())]
    findings.maps = {}


def _join_names(stem: str, name: str) -> str:
    """The name for a part's file. It has no underscore, since the last one ends the name of the input."""
    return "-".join(filter(None, [stem, name])).replace("_", "-").replace(" ", "-")


def _add_whole_field(findings: Findings, quantity: Quantity, fit: Fit, values: Values) -> None:
    """Add the numbers that a `Region` of all pixels gives."""
    with collecting():  # the maps have given the same warnings
        whole = quantity.call_on_region(fit.region(), values)
    maps = parts_of(findings.result)
    for name, number in parts_of(whole).items():
        label = f"{quantity.name_numbers(values)} {name.replace('-', ' ')}".strip()
        if unit := quantity.unit or (name and _unit_of(maps[name])):
            label += f" ({unit})"
        findings.numbers[label] = Number(*number)
        if isinstance(findings.result, Estimate) and np.isfinite(number.value):
            text = str(type(number)(*number))  # without the number's note, which the map has too
            is_statistical = isinstance(number, Value) and np.isfinite(number.std)
            findings.rows.insert(0, (label, f"{text} statistical" if is_statistical else text))


def _unit_of(estimate: Estimate) -> str:
    """HyperSpy keeps a signal's unit in brackets after its quantity, as in "Position (eV)"."""
    return estimate.value.metadata.get_item("Signal.quantity", "").partition("(")[2].removesuffix(")")


def _add_elements(findings: Findings, maps: ElementMaps) -> None:
    # The symbols say what the maps are, so their files do without the stem.
    findings.maps = {_join_names("", name): part for name, part in parts_of(maps).items()}
    findings.figures[0] = findings.figures[0]._replace(name="elements")
    composition = maps.composition()
    n_detected = len(composition) - len(composition.not_detected)
    for symbol, percent in composition.items():
        if symbol in composition.not_detected:
            number = Number(*percent, detection_limit=composition.not_detected[symbol])
        elif n_detected == 1:  # it is 100 % whatever the spectra say, so an error would mislead
            number = Number(100.0, np.nan)
        else:
            number = Number(*percent)
        findings.numbers[f"{symbol} (at. %)"] = number


def _add_references(
    findings: Findings, found: ReferenceMaps, to_average: dict[str, float] | None, stem: str
) -> None:
    # The names are the user's, and may not suit a file, so the maps are numbered.
    findings.maps = {f"{stem}-share{number}": share for number, share in enumerate(found.shares.values(), 1)}
    shares = found.composition()
    findings.numbers = {f"share of {name}": Number(*share) for name, share in shares.items()}
    rows = [(str(name), str(share)) for name, share in shares.items()]
    if to_average:
        average_map = found.average(to_average)
        average = shares.average(to_average)
        findings.maps[f"{stem}-average"] = average_map
        findings.figures.append(Figure(f"{stem}-average-figure", "The average", average_map.plot))
        findings.numbers["average"] = Number(*average)
        rows.append(("average", str(average)))
    findings.rows = rows + findings.rows[len(shares) :]


def _add_phases(findings: Findings, phases: Phases) -> None:
    findings.numbers["phases"] = Number(len(phases), np.nan)
    for phase, fraction in zip(phases, phases.fractions, strict=True):
        findings.numbers[f"area of {phase.name} (%)"] = Number(100 * float(fraction), np.nan)


def _find_any_thickness(fit: Fit, low_loss: Any) -> Findings | None:
    """The thickness, or None if the fit has neither a zero-loss peak nor a low loss."""
    try:
        return find(QUANTITIES["thickness"], fit, {"low_loss": low_loss})
    except ValueError:
        if low_loss is not None:
            raise
        return None


def _add_thickness(findings: Findings, thickness: Findings | None) -> None:
    """Add the map, the figure and the number of the thickness to those of the elements."""
    if thickness is None:
        return
    if thickness.maps:
        findings.maps["elements-thickness"] = thickness.result
        findings.figures.append(thickness.figures[0]._replace(name="elements-thickness-figure"))
    findings.numbers |= thickness.numbers
    findings.rows += [row for row in thickness.rows if row not in findings.rows]
    findings.methods = f"{findings.methods} {thickness.methods}".strip()


def _add_any_damage(findings: Findings, fit: Fit, stem: str) -> None:
    if fit.damage is not None:
        findings.figures.append(Figure(f"{stem}-damage-figure", "What the beam did", fit.damage.plot))


def find_what_there_is(fit: Fit, values: Values) -> Findings:
    """Find the elements, or else show what can be shown without them.

    A low loss without a certain edge gives its thickness. Other data give their counts and their mean
    spectrum, with a warning that says why. An error is raised only if it may lie in the user's `values`.
    """
    quantity = QUANTITIES["elements"]
    edges = _find_any_edges(fit)
    has_certain_edge = edges is not None and any(edge.certain for edge in edges)
    has_choices = any(values.get(each.name) is not None for each in quantity.takes if each is not LOW_LOSS)
    is_listed = values.get("elements") or fit.metadata.get_item("Sample.elements")
    if not has_certain_edge and not is_listed and _has_zero_loss_peak(fit):
        return find(QUANTITIES["thickness"], fit, {})

    try:
        maps = quantity.call(fit, values)
    except ValueError as error:
        if edges is not None and has_choices and not isinstance(error, NoCoreLossError):
            raise
        outcome = "No composition was calculated" if is_one_spectrum(fit) else "No element was mapped"
        warn(f"{outcome}. {text_of(error)}", ReconstructionWarning)
    else:
        if maps.amounts:  # or else its warnings have said why not
            return present(quantity, maps, fit, values)

    findings = Findings(None, _plain_figures(fit, edges), rows=rows_of(edges) if edges else [])
    _add_thickness(findings, _find_any_thickness(fit, values.get("low_loss")))
    _add_any_damage(findings, fit, "elements")
    return findings


def _has_zero_loss_peak(fit: Fit) -> bool:
    try:
        with collecting():
            fit.thickness(low_loss=False)
    except ValueError:
        return False
    return True


def _find_any_edges(fit: Fit) -> Edges | None:
    try:
        return fit.edges()
    except ValueError:  # these are no calibrated energy losses
        return None


def _plain_figures(fit: Fit, edges: Edges | None) -> list[Figure]:
    """The map of all counts and the mean spectrum, which need no knowledge of the microscope."""
    if fit.signal(lazy=True).axes_manager.signal_dimension != 1:
        return [Figure("image-figure", "The image", Estimate(fit.signal(), None).plot)]
    spectrum = fit.spectrum()
    draw_spectrum = edges.plot if edges else spectrum.plot
    if is_one_spectrum(fit):
        return [Figure("spectrum-figure", "The spectrum", draw_spectrum)]
    energies = np.sort(spectrum.value.axes_manager.signal_axes[0].axis)
    channel_width = (energies[-1] - energies[0]) / max(len(energies) - 1, 1)
    counts = fit.map((energies[0], energies[-1] + channel_width))
    return [
        Figure("counts-figure", "All counts", counts.plot),
        Figure("spectrum-figure", "The mean spectrum", draw_spectrum),
    ]
