"""What the panel shows of a fit: windows, regions and lines; elements, references and materials."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np
import traits.api as t
from hyperspy.ui_registry import add_gui_method

from .._chemistry.cross_sections.shells import shells_of
from .._fit.fit import Fit
from .._reading.template import axis_values
from .._studies.materials import unmix
from .._support.estimate import Estimate
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from . import saving, spans
from .first_view import first_windows, main_materials, past_zero_loss
from .session import Session, SpanTrait, number
from .source import Source

_VIEWS = ("maps", "overlay", "model", "average", "profile")


@dataclass(eq=False)
class ReferenceEntry:
    name: str
    source: Any  # a file, or a region of the map
    spelled: str
    number: str = ""  # such as its valence


@add_gui_method(toolkey="eels_inpaint.Panel")
class Panel(Session):
    """What the panel shows and does. `fit`, `result`, `std`, `elements` and `unmixing` hold the outcome."""

    tab = t.Str("map")
    quantity = t.Enum("counts", "peak", "ratio", "thickness")
    window = SpanTrait
    denominator = SpanTrait  # of a ratio
    background_model = t.Enum("none", "power law", "line")
    background = SpanTrait
    background_after = SpanTrait  # for a line
    contrast = t.Tuple(t.CFloat(0.0), t.CFloat(100.0))

    tool = t.Enum("region", "profile")  # what a drag on a map draws
    x = t.CInt()
    y = t.CInt()
    extent = t.Tuple(t.CInt(1), t.CInt(1))  # of the region from that pixel, in x and y
    line: Any = t.Tuple()  # x and y of its start and its end, in pixels
    line_width = t.CInt(5)

    element_names: Any = t.List(t.Str)
    microscope: Any = t.Dict()  # the parameters that were typed
    elements_view = t.Enum(_VIEWS)
    references: Any = t.List()
    normalise = t.Bool()
    bonding_view = t.Enum(_VIEWS)
    n_materials = t.CInt()  # 0 takes the main ones
    normalize = t.Bool()

    save_path = t.Str()
    export_path = t.Str()
    variable = t.Str("result")
    in_notebook = t.Bool(True)

    def __init__(self, source: Any = None, guide: Any = None) -> None:
        super().__init__(guide)
        self.confirm: Callable[[], None] = lambda: None  # what waits for leave to overwrite
        self._handed: list[int] = []
        self._hold(None)
        if isinstance(source, str | os.PathLike):
            self.path = os.fspath(source)
            self.attempt(self.open)
        elif source is not None:
            self._take(Source.of(source))

    def __repr__(self) -> str:
        return "<Panel: its .fit, .result, .std, .elements and .unmixing hold what it makes>"

    @property
    def inputs(self) -> list[str]:
        """The files that are never overwritten."""
        typed = map(saving.typed_path, (self.guide_path, self.low_loss_path))
        return [
            *self.source.files,
            *typed,
            *(own.source for own in self.references if isinstance(own.source, str)),
        ]

    @property
    def pixel(self) -> tuple[int, ...]:
        return (self.y, self.x)[-self.source.mask.ndim :]

    @property
    def region(self) -> Array:
        inside = np.zeros(self.source.mask.shape, bool)
        np.atleast_2d(inside)[self.y : self.y + self.extent[1], self.x : self.x + self.extent[0]] = True
        return inside

    @property
    def chosen_region(self) -> Array | None:
        """None, for the whole field, unless more than one pixel is marked."""
        return None if self.extent == (1, 1) else self.region

    @property
    def background_windows(self) -> Any:
        choices = {"power law": self.background, "line": [self.background, self.background_after]}
        return choices.get(self.background_model)

    def required_line(self) -> Any:
        if not self.line:
            raise ValueError("Draw a line first: under Maps and spectra, choose Profile and drag on a map.")
        y, x = (axis_values(axis) for axis in self.source.template.axes)
        ends = [float(own[index]) for own, index in zip((x, y, x, y), self.line, strict=True)]
        return hs.roi.Line2DROI(*ends, self.line_width * float(np.abs([x[1] - x[0], y[1] - y[0]]).min()))

    def _show_first(self, same_sample: bool) -> None:
        source, pixels = self.source, np.argwhere(np.atleast_2d(self.source.mask))
        windows = first_windows(source.template, source.mean_spectrum)
        y, x = pixels[np.argmin(np.linalg.norm(pixels - pixels.mean(axis=0), axis=1))]
        self.trait_setq(
            x=x, y=y, extent=(1, 1), line=(), denominator=windows.background_after, **windows._asdict()
        )
        self._first_window = self.window
        if not same_sample:
            self.element_names = sorted(source.template.source.metadata.get_item("Sample.elements", ()))
            self.trait_set(microscope={}, save_path=f"{source.name}_reconstructed.hspy", export_path="")
            self.references = [own for own in self.references if isinstance(own.source, str)]

    def _hold(self, fit: Fit | None) -> None:
        super()._hold(fit)
        self.elements: Any = None
        self.bonding: Any = None
        self.unmixing: Any = None
        self.edges: list[Any] = []  # with their onsets in the units of the axis
        self.edge_notes: tuple[str, ...] = ()
        self.trait_setq(quantity="counts")
        if fit is not None and (losses := self.source.template.energy_losses) is not None:
            with suppress(ValueError):  # too few channels, or no calibration
                found, unit = fit.edges(), np.ptp(losses) / np.ptp(self.energies)
                self.edges = [edge._replace(onset=edge.onset / unit) for edge in found]
                self.edge_notes = found.notes
        if self.edges:
            self.element_names = list(dict.fromkeys(edge.element for edge in self.edges if edge.certain))
        if self.edges and self.window == self._first_window:
            self._move_to(min(self.edges, key=lambda edge: abs(edge.onset - self.window[0])))

    @property
    def _onsets(self) -> list[float]:
        return [edge.onset for edge in self.edges]

    def move_window(self, window: spans.Span) -> None:
        self._take_backgrounds_to(window)
        self.window = window

    def _take_backgrounds_to(self, window: spans.Span) -> None:
        """Quietly, so that no map is made with one of them left behind."""
        limits = tuple(self.energies[[0, -1]])
        self.trait_setq(
            background=spans.background_before(window, self.background, self._onsets, limits),
            background_after=spans.background_after(window, self.background_after, limits),
        )

    def _move_to(self, edge: Any) -> None:
        window = spans.window_at(edge.onset, self._onsets, tuple(self.energies[[0, -1]]))
        self._take_backgrounds_to(window)
        self.trait_setq(window=window, quantity="counts")

    def show_edge(self, edge: Any) -> None:
        self._move_to(edge)
        self._write_code()
        self.changed = "edge"

    def estimate(self, line: Any = None) -> Estimate:
        """The map on the screen, or its profile."""
        fit = self.required_fit()
        if self.quantity == "thickness":
            if line is not None:
                raise ValueError("The thickness has no profile.")
            return fit.thickness()
        if self.background_model == "power law" and (
            onset := spans.edge_between(self.window, self.background, self._onsets)
        ):
            warn(
                f"The edge at {onset:.4g} lies in the background, or between that and the window, so this "
                "map is not that of one edge. Move the background to just before the window.",
                ReconstructionWarning,
            )
        view, windows = self._view()
        return getattr(fit, view)(*windows, background=self.background_windows, along=line)

    def _view(self) -> tuple[str, list[spans.Span]]:
        windows = [self.window, self.denominator] if self.quantity == "ratio" else [self.window]
        return self.quantity.replace("counts", "map"), windows

    def maps(self) -> tuple[Array | None, Array | None, Array | None]:
        """The window's measured counts, the map and its deviation. Nothing is solved again."""
        measured = (
            None if self.signal is None else self.source.measured_map(self.window, self.background_windows)
        )
        if self.fit is None:
            return measured, None, None
        value, std = self.estimate()
        return measured, value.data, None if std is None else std.data

    def add_elements(self, typed: str) -> None:
        names = [name.title() for name in re.findall(r"[^\s,;]+", typed)]
        for name in names:
            shells_of(name)
        self.element_names = list(dict.fromkeys([*self.element_names, *names]))

    def map_elements(self) -> None:
        fit, names = self.required_fit(), [name.strip().title() for name in self.element_names]
        if not names:
            raise ValueError("Tick an element, or type its symbol and press Enter.")
        given = {name: number(text, f"`{name}`") for name, text in self.microscope.items() if text.strip()}
        given |= self.coarse_low_loss
        self.status = "Mapping the elements…"
        self._forget_warnings(self.elements)
        self.elements = fit.elements(names, **given)  # type: ignore[arg-type]
        spelled = "".join(f", {name}={value!r}" for name, value in given.items())
        self._record("elements", f"elements = fit.elements({names!r}{spelled})")
        self.status = f"Mapped {', '.join(names)}."

    def _forget_warnings(self, result: Any) -> None:
        self.notes = [note for note in self.notes if note not in getattr(result, "warnings", ())]

    def add_reference(self, path: str | None = None) -> None:
        """By default, the marked region."""
        if path is not None:
            reference = ReferenceEntry(Path(path).stem, path, repr(path))
        elif self.chosen_region is None:
            raise ValueError("Drag a region on a map first, under Maps and spectra.")
        else:
            padding = [
                (int(own.min()), int(size - 1 - own.max()))
                for own, size in zip(self.region.nonzero(), self.region.shape, strict=True)
            ]
            spelled = f"np.pad(np.ones({self.extent[::-1][-len(padding) :]}, bool), {padding})"
            reference = ReferenceEntry(f"Region {len(self.references) + 1}", self.region, spelled)
        self.references = [*self.references, reference]

    def remove_reference(self, reference: ReferenceEntry) -> None:
        self.references = [own for own in self.references if own is not reference]

    def fit_references(self) -> None:
        fit, named = self.required_fit(), {own.name: own for own in self.references}
        if len(named) < max(len(self.references), 2):
            raise ValueError("Add two references or more, each with a name of its own.")
        self.status = "Fitting the references…"
        self._forget_warnings(self.bonding)
        sources = {name: own.source for name, own in named.items()}
        options = self.coarse_low_loss | ({"normalise": True} if self.normalise else {})
        self.bonding = fit.references(sources, self.window, background=self.background_windows, **options)
        spelled = ", ".join(f"{name!r}: {own.spelled}" for name, own in named.items())
        keywords = "".join(f", {name}={value!r}" for name, value in options.items())
        self._record(
            "bonding", f"found = fit.references({{{spelled}}}, {self._spelled([self.window])}{keywords})"
        )
        self.status = f"Fitted {', '.join(named)}."

    def average(self, line: Any = None) -> Estimate:
        numbers = {own.name: own.number for own in self.references}
        if list(numbers) != list(self.bonding.shares):
            raise ValueError("The references have changed. Press Fit references.")
        if not all(text.strip() for text in numbers.values()):
            raise ValueError("Give each reference its number, such as its valence, to have their average.")
        values = {name: number(text, "A reference's number") for name, text in numbers.items()}
        return self.bonding.average(values, along=line)

    def unmix(self) -> None:
        fit = self.required_fit()
        self.status = "Unmixing…"
        span = past_zero_loss(self.source.template, self.source.mean_spectrum)
        count = self.n_materials or main_materials(fit, span)
        self.unmixing = unmix(fit, count, signal_range=span, normalize=self.normalize)
        count = len(self.unmixing.endmembers.data)
        options = f", signal_range={span}" * bool(span) + ", normalize=True" * self.normalize
        self._record("unmixing", f"unmixing = ei.unmix(fit, {count}{options})")
        self.status = f"Unmixed into {count} materials{', without the zero-loss peak' * bool(span)}."

    def save(self, overwrite: bool = False) -> None:
        """Save the result, with its deviation, its fit, and its materials if there are any."""
        saving.save(self, overwrite)

    def hand_over(self, namespace: dict[str, Any]) -> None:
        """Put the result, and what goes with it, among the notebook's variables."""
        saving.hand_over(self, namespace, self._handed)

    def _spelled(self, windows: list[spans.Span]) -> str:
        texts = [str(np.round(span, 8).tolist()) for span in (*windows, self.background_windows or ())]
        return ", ".join(texts[:-1]) + f", background={texts[-1]}" * bool(self.background_windows)

    @t.observe("quantity, window, denominator, background_model, background, background_after")
    def _write_code(self, _: Any = None) -> None:
        super()._write_code()
        if self.fit is not None:
            view, windows = self._view()
            self.code += f"\nvalue, error = fit.{view}({self._spelled(windows) * (view != 'thickness')})"
