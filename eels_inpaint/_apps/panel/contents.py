"""What each tab shows and exports: its views, its tables of numbers, and its files.

The screen and the buttons for export both read this, so a button is offered only for what can be exported.
Listing the views and the files computes nothing. Each is a function, which is called when it is needed.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import eels_inpaint as ei

from ..._reconstruction.instrument.scan_path import spelled_out
from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS
from ..._utils.estimate import Estimate
from ...plotting import _draw
from ...plotting._estimates import axes_of
from ...plotting._one_map import room_for
from ...plotting._overlay import MOST_MAPS
from ...results import Profiles
from ...results._fit import Fit
from ...results._tables import Tabular
from ..quantities import QUANTITIES
from ..results import Rows, factors_of, heading_of, parts_of, rows_of, tables_of
from . import steps, windows
from .windows import Span

if TYPE_CHECKING:
    from .panel import Panel

#: The width and the height that a figure has on the screen, in inches.
Room = tuple[float, float]
#: Results by the ending of their file's name.
Files = dict[str, Any]

#: A material must account for this fraction of the variance between pixels. It trades small particles
#: against the slight components that thickness and energy drift give to every real cube.
_MAIN_VARIANCE = 0.003
_MOST_MATERIALS = 6
#: The inches that a map's labels and colour bar take, beside it and above and below it.
_MAP_MARGINS = (1.5, 0.8)
#: A figure is enlarged or shrunk by no more than this factor, at which its labels still fit.
_MOST_SCALING = 1.5


class View(NamedTuple):
    """One figure that a tab can show."""

    label: str
    plot: Callable[[Room], Figure] | None  # None stands for the linked maps and spectrum of `viewer`
    is_markable: bool = False  # whether its axes are maps on which a region can be dragged
    follows: Any = None  # the fields on which it depends, beside the tab's result


class Section(NamedTuple):
    """A table of numbers beside the figure."""

    heading: str
    rows: Rows


class Content:
    """A tab without a figure. The tabs that have one override what they offer."""

    #: The steps whose warnings the tab shows. The first gives its main result.
    steps: tuple[str, ...] = ("result",)

    def __init__(self, panel: "Panel") -> None:
        self.panel = panel

    def views(self) -> dict[str, View]:
        return {}

    def chosen_view(self) -> str | None:
        """Name the view that the user chose, if it can be shown, and else the first."""
        views = self.views()
        chosen = getattr(self.panel, f"{self.panel.tab}_view", None)
        return chosen if chosen in views else next(iter(views), None)

    def sections(self) -> Iterable[Section]:
        return ()

    def cautions(self) -> list[str]:
        """Return the panel's own warnings about the tab's fields."""
        return []

    def exports(self) -> dict[str, Callable[[], Files]]:
        """Return what the buttons "tiff", "spectrum", "profile" and "table" write."""
        return {}

    def figures(self) -> dict[str, View]:
        """Return the views that "png" and "pdf" write, by the ending of their files' names."""
        chosen = self.chosen_view()
        return {} if chosen is None else {"": self.views()[chosen]}

    def file_stem(self) -> str:
        return self.panel.tab

    def _where(self) -> str:
        """Say which pixels the numbers are those of."""
        if self.panel.source.is_one_spectrum:
            return "the spectrum"
        if self.panel.is_marked:
            return f"the {self.panel.region.sum():,} pixels that are marked"
        return "the whole field (drag on a map for a region)"

    def _model_view(self, result: Callable[[], Any]) -> View:
        region = self.panel.region if self.panel.is_marked else None
        return View("Model", _scaled(lambda: result().plot_model(region)), follows=self.panel.rectangle)

    def _caution_on_background(self) -> list[str]:
        panel = self.panel
        if not panel.has_data or panel.background_model != "power law":
            return []
        onset = windows.edge_between(panel.window, panel.background, panel.onsets)
        if onset is None:
            return []
        return [
            f"The edge at {onset:.4g} lies in the background, or between that and the window, so this "
            "map is not that of one edge. Move the background to just before the window."
        ]


class _Maps(Content):
    steps = ("map", "number")

    def views(self) -> dict[str, View]:
        panel = self.panel
        views = {"maps": View("Spectrum" if panel.source.is_one_spectrum else "Maps", None)}
        if hasattr(panel.ledger.value("map", "mapped"), "plot_model"):
            model = self._model_view(lambda: panel.view("map"))
            views["model"] = model._replace(follows=(panel.rectangle, panel.quantity, panel.quantity_fields))
        return views

    def sections(self) -> Iterable[Section]:
        panel = self.panel
        if panel.fit is not None and panel.has_numbers:
            rows = [(name, str(number)) for name, number in self._numbers().items()]
            yield Section(f"In {self._where()}", rows)

    def _numbers(self) -> dict[str, Any]:
        quantity = QUANTITIES[self.panel.quantity]
        label = quantity.number_label or quantity.label
        return {name or label: number for name, number in parts_of(self.panel.view("number")).items()}

    def cautions(self) -> list[str]:
        return self._caution_on_background() if "window" in self.panel.quantity_fields else []

    def exports(self) -> dict[str, Callable[[], Files]]:
        panel = self.panel
        exports = {"spectrum": lambda: {"_spectrum": panel.view("spectrum")}}
        if not panel.source.is_one_spectrum:
            exports["tiff"] = lambda: _by_ending(parts_of(panel.view("map")))
        if panel.source.is_line:
            exports["profile"] = lambda: {"_profile": _curves_of(panel.view("map"))}
        elif panel.line and QUANTITIES[panel.quantity].has_profile:
            exports["profile"] = lambda: {"_profile": _curves_of(panel.view("profile"))}
        if panel.has_numbers:
            exports["table"] = lambda: {"_table": _NumberTable(self._numbers())}
        return exports

    def file_stem(self) -> str:
        try:
            values = steps.quantity_values(self.panel.quantity, self.panel.quantity_fields)
        except ValueError:
            return self.panel.quantity
        return QUANTITIES[self.panel.quantity].file_stem(values)


class _Elements(Content):
    steps = ("elements", "composition")

    def views(self) -> dict[str, View]:
        panel = self.panel
        maps = panel.elements
        if maps is None or not maps.amounts:
            return {}
        views = {}
        if panel.source.is_line:
            views["maps"] = View("Profiles", _scaled(maps.plot), is_markable=True)
        elif panel.source.is_image:
            # One kind of map at a time, so that those of many elements stay large enough to read.
            views["maps"] = self._gallery_view("Amounts", maps.amounts, "viridis")
            if len(maps.amounts) > 1:
                views["percent"] = self._gallery_view("Per cent", maps.percent, "cividis")
            if panel.fit is not None and panel.fit.has_errors:
                shown = maps.percent if len(maps.amounts) > 1 else maps.amounts
                views["errors"] = self._gallery_view("Errors", _errors_of(shown), "magma", ": statistical σ")
        if len(maps.amounts) - len(maps.not_detected) > 1 and not panel.source.is_one_spectrum:
            views["overlay"] = View("Overlay", _scaled(self._plot_overlay), is_markable=True)
        views["model"] = self._model_view(lambda: maps)
        if panel.line:
            profile = _scaled(lambda: panel.view("profiles").plot())
            views["profile"] = View("Profile", profile, follows=panel.line_ends)
        return views

    def _gallery_view(self, label: str, maps: Mapping[str, Estimate], cmap: str, suffix: str = "") -> View:
        absent = self.panel.elements.not_detected
        titled = {
            name + (": not detected" if name in absent else suffix): each for name, each in maps.items()
        }
        return View(label, partial(_plot_gallery, titled, cmap=cmap), is_markable=True)

    def _plot_overlay(self) -> Figure:
        maps = self.panel.elements
        whole = maps.composition()
        detected = [name for name in whole if name not in whole.not_detected]
        return _plot_overlay(maps.amounts, sorted(detected, key=lambda name: -whole[name].value))

    def sections(self) -> Iterable[Section]:
        maps = self.panel.elements
        if maps is not None and maps.amounts:
            composition = rows_of(self.panel.view("composition"))
            yield Section(f"Composition of {self._where()}", composition)
            yield Section(
                "", [row for row in rows_of(maps) if row[0] not in maps.amounts and row not in composition]
            )

    def exports(self) -> dict[str, Callable[[], Files]]:
        panel = self.panel
        maps = panel.elements
        if maps is None or not maps.amounts:
            return {}
        exports = {"table": lambda: {"_composition": panel.view("composition")}}
        if not panel.source.is_one_spectrum:
            exports["tiff"] = lambda: _by_ending(parts_of(maps))
        if panel.source.is_line:
            exports["profile"] = lambda: {"_profile": Profiles(maps.percent)}
        elif panel.line:
            exports["profile"] = lambda: {"_profile": panel.view("profiles")}
        return exports


class _Bonding(Content):
    steps = ("bonding", "shares")

    @property
    def _has_average(self) -> bool:
        """Whether the references that were fitted each have a number, such as a valence."""
        numbers = self.panel.reference_numbers
        return set(numbers) == set(self.panel.bonding.shares) and all(
            text.strip() for text in numbers.values()
        )

    def views(self) -> dict[str, View]:
        panel = self.panel
        found = panel.bonding
        spectrum = {"spectrum": View("Spectrum", None)}  # for the window, and for regions as references
        if found is None:
            return spectrum
        views = {}
        if not panel.source.is_one_spectrum:
            views["maps"] = View("Shares", self._plot_shares, is_markable=True)
            views["overlay"] = View(
                "Overlay", _scaled(lambda: _plot_overlay(found.shares, list(found.shares))), is_markable=True
            )
            if self._has_average:
                average = _scaled(lambda: panel.view("average").plot())
                views["average"] = View("Average", average, is_markable=True, follows=panel.reference_numbers)
            if self._has_average and panel.line:
                profile = _scaled(lambda: panel.view("average_profile").plot())
                views["profile"] = View(
                    "Profile", profile, follows=(panel.reference_numbers, panel.line_ends)
                )
        return views | {"model": self._model_view(lambda: found)} | spectrum

    def _plot_shares(self, room: Room) -> Figure:
        found = self.panel.bonding
        if self.panel.source.is_line:
            return _scaled(found.plot)(room)
        return _plot_gallery(found.shares, room, vmin=0, vmax=1)

    def sections(self) -> Iterable[Section]:
        found = self.panel.bonding
        if found is None:
            return
        yield Section(f"Shares in {self._where()}", rows_of(self.panel.view("shares")))
        if self._has_average:
            yield Section("The mean of their numbers", [("Average", str(self.panel.view("average_number")))])
        yield Section("", rows_of(found)[len(found.shares) :])

    def cautions(self) -> list[str]:
        return self._caution_on_background()

    def exports(self) -> dict[str, Callable[[], Files]]:
        panel = self.panel
        found = panel.bonding
        if found is None:
            return {}
        shows_average = self.chosen_view() in ("average", "profile")
        exports = {"table": self._tables}
        if not panel.source.is_one_spectrum:
            exports["tiff"] = lambda: _by_ending(
                {"average": panel.view("average")} if shows_average else parts_of(found)
            )
        if panel.source.is_line:
            exports["profile"] = lambda: {
                "_profile": panel.view("average") if shows_average else dict(found.shares)
            }
        elif panel.line and self._has_average:
            exports["profile"] = lambda: {"_profile": panel.view("average_profile")}
        return exports

    def _tables(self) -> Files:
        numbers = dict(self.panel.view("shares"))
        if self._has_average:
            numbers["average of their numbers"] = self.panel.view("average_number")
        return {"_table": _NumberTable(numbers)}


class _Materials(Content):
    def __init__(self, panel: "Panel") -> None:
        super().__init__(panel)
        self.steps = (self.chosen_view() or panel.materials_view,)

    def views(self) -> dict[str, View]:
        results = {"phases": self.panel.phases, "unmixing": self.panel.unmixing}
        return {
            name: View(name.title(), _scaled(each.plot)) for name, each in results.items() if each is not None
        }

    def sections(self) -> Iterable[Section]:
        result = getattr(self.panel, self.steps[0])
        if result is not None:
            yield Section(heading_of(result), rows_of(result))

    def exports(self) -> dict[str, Callable[[], Files]]:
        if self.chosen_view() == "phases" and len(self.panel.phases):
            return self._phase_exports(self.panel.phases)
        if self.chosen_view() == "unmixing":
            return self._unmixing_exports(self.panel.unmixing)
        return {}

    def _phase_exports(self, phases: Any) -> dict[str, Callable[[], Files]]:
        exports = {
            "tiff": lambda: _by_ending(parts_of(phases)),
            "spectrum": lambda: {"_spectrum": tables_of(phases)["spectra"]},
            "table": lambda: {"_table": tables_of(phases)["table"]},
        }
        if self.panel.source.is_line:
            exports["profile"] = lambda: {"_profile": {phase.name: phase.map for phase in phases}}
        return exports

    def _unmixing_exports(self, unmixing: Any) -> dict[str, Callable[[], Files]]:
        abundances = unmixing.abundances
        exports = {"spectrum": lambda: {"_spectrum": unmixing.endmembers}, "tiff": lambda: {"": abundances}}
        if self.panel.source.is_line:
            # A stack of lines would pass for one image, so each line has a TIFF file of its own.
            numbers = range(len(abundances.data))
            exports["tiff"] = lambda: {f"_{number}": abundances.inav[number] for number in numbers}
            exports["profile"] = lambda: {"_profile": abundances}
        return exports

    def file_stem(self) -> str:
        return "phases" if self.chosen_view() == "phases" else "materials"


class _Instrument(Content):
    steps = ("instrument",)

    def _results(self) -> Files:
        """Return the instrument, and the damage if there is any."""
        if self.panel.fit is None:
            return {}
        variables = self.panel.ledger.get("instrument").variables
        damage = {"_damage": variables["damage"]} if "damage" in variables else {}
        return damage | {"": variables["instrument"]}

    def views(self) -> dict[str, View]:
        results = self._results()
        views = {}
        if "_damage" in results:
            views["damage"] = View("Damage", _scaled(results["_damage"].plot))
        if results and results[""].corrected:
            views["flaws"] = View("Artefacts", _scaled(results[""].plot))
        if not self.panel.source.is_one_spectrum:
            scan = self.panel.source.saved or self.panel.source.acquisition
            views["scan"] = View("Scan", _scaled(lambda: ei.plotting.sampling(scan)))
        return views

    def sections(self) -> Iterable[Section]:
        return [Section(heading_of(result), rows_of(result)) for result in self._results().values()]

    def exports(self) -> dict[str, Callable[[], Files]]:
        return {"table": self._results} if self.views() else {}

    def figures(self) -> dict[str, View]:
        """All views are written, so that the damage is never left behind."""
        return {"" if name == "flaws" else f"_{name}": view for name, view in self.views().items()}


class _Comparison(Content):
    steps = ("comparison",)

    def exports(self) -> dict[str, Callable[[], Files]]:
        comparison = self.panel.comparison
        return {} if comparison is None else {"table": lambda: {"": comparison}}


_CONTENTS = {
    "map": _Maps,
    "elements": _Elements,
    "bonding": _Bonding,
    "materials": _Materials,
    "instrument": _Instrument,
    "compare": _Comparison,
}


def content_of(panel: "Panel") -> Content:
    """Return what the open tab offers at present."""
    return _CONTENTS.get(panel.tab, Content)(panel) if panel.has_data else Content(panel)


def chosen_part(panel: "Panel", result: Any) -> tuple[str, Any]:
    """Return the name and the map that the user chose among those of a result, or else its first."""
    parts = parts_of(result)
    name = panel.part if panel.part in parts else next(iter(parts))
    return name, parts[name]


# ---- Figures and files ----


def _scaled(plot: Callable[[], Figure]) -> Callable[[Room], Figure]:
    """Fit a result's figure to the room. Its text keeps its size, so a very tall one overflows instead."""

    def plot_in(room: Room) -> Figure:
        figure = plot()
        width, height = figure.get_size_inches()
        figure.set_size_inches(
            min(room[0], _MOST_SCALING * width),
            np.clip(room[1], height / _MOST_SCALING, height * _MOST_SCALING),
        )
        return figure

    return plot_in


def _plot_gallery(maps: Mapping[str, Estimate], room: Room, **colours: Any) -> Figure:
    """Plot maps by their titles, in the number of columns that makes them largest."""
    natural_size = np.subtract(room_for(axes_of(next(iter(maps.values())).value)), _MAP_MARGINS)

    def magnification(columns: int) -> float:
        cell = np.divide(room, (columns, math.ceil(len(maps) / columns)))
        return float(np.min((cell - _MAP_MARGINS) / natural_size))

    columns = max(range(1, len(maps) + 1), key=magnification)
    figure = _draw.new_figure(*room)
    for number, (title, estimate) in enumerate(maps.items(), 1):
        ax = figure.add_subplot(math.ceil(len(maps) / columns), columns, number)
        estimate.plot(ax=ax, **colours)
        ax.set_title(_draw.plain(title), fontsize=11, y=1)
        if not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")  # it would touch the label of the colour bar before it
    return figure


def _errors_of(maps: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Make a map of each standard deviation. As its own error, it keeps vacuum out of the colour range."""
    return {name: Estimate(estimate.std, estimate.std) for name, estimate in maps.items()}


def _plot_overlay(maps: Mapping[str, Estimate], by_importance: list[str]) -> Figure:
    layers = {name: layer for name, layer in maps.items() if name in by_importance[:MOST_MAPS]}
    figure = ei.plotting.overlay(layers)
    left_out = [name for name in maps if name not in layers]
    if left_out:
        figure.supxlabel(_draw.plain(f"Left out: {', '.join(left_out)}"), fontsize=9)
    return figure


def _by_ending(parts: Mapping[str, Any]) -> Files:
    return {f"_{name}" if name else "": part for name, part in parts.items()}


def _curves_of(result: Any) -> Any:
    """Return what the CSV writer takes: one curve, or a dictionary of several."""
    parts = parts_of(result)
    return parts.get("", parts)


@dataclass
class _NumberTable(Tabular):
    """Named numbers with their errors, for a CSV file. Each is a `Value` or a `Measurement`."""

    numbers: Mapping[str, Any]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["name", "value", "statistical error", "systematic error"]
        return header, [[name, *number, ""][: len(header)] for name, number in self.numbers.items()]


# ---- What the panel says of the data and the fit ----


def describe_opening(panel: "Panel") -> str:
    source = panel.source
    if source.saved is not None:
        return f"Opened a fit by {source.saved.method}."
    sentences = ["Press Reconstruct."]
    if panel.method == DEFAULT_METHOD and panel.correct and not panel.method_options:
        sentences.append("Every setting is automatic.")
    if source.mask.all() and not source.is_one_spectrum:
        sentences.append("This is a full scan, which will be denoised.")
        sentences.append("To try a sparse one, open it with a share to keep.")
    return " ".join(sentences)


def describe_fit(fit: Fit, has_guide: bool) -> str:
    record = fit.metadata.Reconstruction.as_dictionary()
    outcome = f"Reconstructed by {fit.method}"
    if record.get("few_spectra"):
        outcome = "Analysed as measured, with errors from the spectrum's own noise"
    elif "n_spikes" in record:  # only the methods that have components look for spikes
        outcome += f": {fit.n_components} component{'' if fit.n_components == 1 else 's'}"
    if record.get("n_spikes"):
        outcome += f", {record['n_spikes']} X-ray spikes left out"
    sentences = [f"{outcome}."]
    if has_guide and "guided" in record and METHODS[fit.method].takes_guide:
        sentences.append(f"The guide was {'used' if record['guided'] else 'not used'}.")
    if fit.instrument.corrected:
        sentences.append(f"Corrected: {', '.join(fit.instrument.corrected).replace('_', ' ')}.")
    if fit.instrument.rejected:
        sentences.append(f"Left out: {spelled_out(fit.instrument.rejected)}.")
    if fit.damage is not None:
        dose = describe_dose(fit)
        outcome = f"which is shown {dose}" if dose else "and that change was left in the spectra"
        sentences.append(f"The beam changed the sample, {outcome}. See Instrument.")
    return " ".join(sentences)


def describe_dose(fit: Fit | None) -> str:
    """Say at which dose the fit shows the sample. It is empty unless beam damage was undone."""
    if fit is None or fit.damage is None:
        return ""
    dose = fit.metadata.get_item("Reconstruction.dose")
    if dose is None:  # the spectra of one spot keep their change with time
        return ""
    return f"after {dose:.3g} {fit.damage.units}" if dose else "at zero dose"


def count_main_materials(fit: Fit, span: Span | None) -> int | None:
    """Count the materials to unmix: one more than the strong principal components of the fit in `span`."""
    factors = factors_of(fit)
    if factors is None or len(factors.spectra) < 2:
        return None
    energies = fit.signal(lazy=True).axes_manager.signal_axes[0].axis
    channels = energies >= (-np.inf if span is None else span[0])
    # The first factor is the mean spectrum. With maps = Q R, the cube has the singular values of R @ spectra.
    maps = factors.coefficients[:, 1:]
    triangle = np.linalg.qr(maps - maps.mean(axis=0), "r")
    variances = np.linalg.svd(triangle @ factors.spectra[1:, channels], compute_uv=False) ** 2
    n_strong = np.sum(variances > _MAIN_VARIANCE * variances.sum())
    return int(np.clip(n_strong + 1, 2, _MOST_MATERIALS))
