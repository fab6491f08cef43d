"""The panel: its tabs, and the elements, references and materials that it makes of a fit."""

import itertools
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import traits.api as t
from hyperspy.ui_registry import add_gui_method

from ..._analysis.cross_sections.shells import shells_of
from . import saving, spans, steps
from .first_view import main_materials, past_zero_loss
from .marking import Marking
from .session import OUT_OF_DATE
from .typed import typed_path
from .worker import Worker

#: The results that each tab shows. The first is its main one.
SHOWN_IN = {
    "map": ("map", "number"),
    "elements": ("elements", "composition"),
    "bonding": ("bonding", "shares"),
    "materials": ("unmixing", "phases"),
    "instrument": ("result",),
    "compare": ("comparison",),
    "save": ("result",),
    "code": ("result",),
}
_VIEWS = ("maps", "overlay", "model", "average", "profile")


@dataclass(eq=False)
class ReferenceEntry:
    name: str
    source: str | steps.Rectangle  # a file, or a region of the map
    number: str = ""  # such as its valence


@add_gui_method(toolkey="eels_inpaint.Panel")
class Panel(Marking):
    """What the panel shows and does. `fit`, `result`, `std`, `elements` and `unmixing` hold the outcome."""

    tab = t.Str("map")
    element_names: Any = t.List(t.Str)
    typed_elements = t.Str()  # further symbols, which need no Enter
    microscope: Any = t.Dict()  # the parameters that were typed
    elements_view = t.Enum(_VIEWS)
    references: Any = t.List()
    normalise = t.Bool()
    bonding_view = t.Enum(_VIEWS)
    n_materials = t.CInt()  # 0 takes the main ones
    normalize = t.Bool()
    materials_view = t.Enum("unmixing", "phases")  # whichever was asked for last

    save_path = t.Str()
    export_path = t.Str()
    variable = t.Str("result")
    in_notebook = t.Bool(True)

    def __init__(self, source: Any = None, guide: Any = None) -> None:
        super().__init__(guide)
        self.confirm: Callable[[], None] = lambda: None  # what waits for leave to overwrite
        self._handed: list[int] = []
        self.written: dict[str, list[Path]] = {}  # by the name that was given, the last files of that name
        self._follow_fit()
        if isinstance(source, str | os.PathLike):
            self.path = os.fspath(source)
            self.attempt(self.open)
        elif source is not None:
            self.take(source)

    def __repr__(self) -> str:
        return "<Panel: its .fit, .result, .std, .elements and .unmixing hold what it makes>"

    @property
    def inputs(self) -> list[str]:
        """The files that are never overwritten."""
        typed = map(typed_path, (self.guide_path, self.low_loss_path))
        return [
            *self.source.files,
            *typed,
            *(own.source for own in self.references if isinstance(own.source, str)),
        ]

    @property
    def chosen_elements(self) -> list[str]:
        chosen = [*self.element_names, *_symbols(self.typed_elements)]
        seen = [edge.element for edge in self.edges if edge.element in chosen]
        return list(dict.fromkeys(seen + chosen))

    @property
    def microscope_given(self) -> dict[str, str]:
        return {name: text.strip() for name, text in self.microscope.items() if text.strip()}

    @property
    def reference_sources(self) -> list[tuple[str, Any]]:
        return [(reference.name, reference.source) for reference in self.references]

    @property
    def reference_numbers(self) -> dict[str, str]:
        return {reference.name: reference.number for reference in self.references}

    @property
    def elements(self) -> Any:
        return self.ledger.value("elements", "elements")

    @property
    def bonding(self) -> Any:
        return self.ledger.value("bonding", "found")

    @property
    def unmixing(self) -> Any:
        return self.ledger.value("unmixing", "unmixing")

    @property
    def phases(self) -> Any:
        return self.ledger.value("phases", "phases")

    @property
    def _shown(self) -> tuple[str, ...]:
        return (self.materials_view,) if self.tab == "materials" else SHOWN_IN[self.tab]

    @property
    def main_result(self) -> str:
        return self._shown[0]

    @property
    def notes(self) -> list[str]:
        """The warnings about what this tab shows, and no others."""
        held = map(self.ledger.held, ("source", "result", *self._shown))
        notes = [text for made in held if made is not None for text in made.warnings]
        onset = self.background_model == "power law" and spans.edge_between(
            self.window, self.background, self._onsets
        )
        if onset and self.tab in ("map", "bonding") and self.quantity != "thickness":
            notes.append(
                f"The edge at {onset:.4g} lies in the background, or between that and the window, so this "
                "map is not that of one edge. Move the background to just before the window."
            )
        return list(dict.fromkeys([*notes, *self.said]))

    @property
    def code(self) -> str:
        """The calls that made what is on the screen."""
        texts = []
        for name in steps.STEPS:
            with suppress(ValueError):  # it is not on the screen
                texts.append(self.ledger.get(name).text)
        if self.fit is not None:
            texts += [f"{name} = {code}" for name, code in steps.CUBES.items()][: 1 + self.fit.has_errors]
        return "\n".join([steps.IMPORTS, *filter(None, texts)]) if texts else ""

    def _show_first(self, same_sample: bool) -> None:
        super()._show_first(same_sample)
        source = self.source
        if not same_sample:
            self.element_names = sorted(source.template.source.metadata.get_item("Sample.elements", ()))
            self.trait_set(
                typed_elements="",
                microscope={},
                save_path=f"{source.name}_reconstructed.hspy",
                export_path="",
            )
            self.references = [own for own in self.references if isinstance(own.source, str)]

    def _follow_fit(self) -> None:
        super()._follow_fit()
        if self.edges:
            self.element_names = list(dict.fromkeys(edge.element for edge in self.edges if edge.certain))

    def add_elements(self, typed: str) -> None:
        names = _symbols(typed)
        for name in names:
            shells_of(name)
        self.element_names = list(dict.fromkeys([*self.element_names, *names]))

    def tick_typed_elements(self) -> None:
        self.add_elements(self.typed_elements)
        self.typed_elements = ""

    def _make(self, name: str, doing: str, **more: Any) -> None:
        self.required_fit()
        self.status = doing
        self.ledger.make(name, **more)
        self.changed = name

    def map_elements(self) -> None:
        self.tick_typed_elements()
        self._make("elements", "Mapping the elements…")
        self.status = f"Mapped {', '.join(self.elements.amounts)}."

    def add_reference(self, path: str | None = None) -> None:
        """By default, the marked region."""
        if path is not None:
            reference = ReferenceEntry(Path(path).stem, path)
        elif not self.is_marked:
            raise ValueError("Drag a region on a map first, under Maps and spectra.")
        else:
            names = (f"Region {number}" for number in itertools.count(len(self.references) + 1))
            reference = ReferenceEntry(
                next(name for name in names if name not in self.reference_numbers), self.rectangle
            )
        self.references = [*self.references, reference]

    def remove_reference(self, reference: ReferenceEntry) -> None:
        self.references = [own for own in self.references if own is not reference]

    def fit_references(self) -> None:
        self._make("bonding", "Fitting the references…")
        self.status = f"Fitted {', '.join(self.bonding.shares)}."

    def find_phases(self) -> None:
        self.materials_view = "phases"
        self._make("phases", "Finding the phases…")
        self.status = f"Found {', '.join(phase.name for phase in self.phases) or 'no phase'}."

    def unmix(self) -> None:
        self.materials_view = "unmixing"
        span = past_zero_loss(self.source.template, self.source.mean_spectrum)
        self._make("unmixing", "Unmixing…", main_ones=main_materials(self.required_fit(), span), span=span)
        count = len(self.unmixing.endmembers.data)
        self.status = f"Unmixed into {count} materials{', without the zero-loss peak' if span else ''}."

    @t.observe("*")
    def _withdraw_question(self, event: Any) -> None:
        """Leave to overwrite is for what was on the screen when it was asked."""
        if event.name not in Worker.class_trait_names() and event.new != "view":
            self.question, self.confirm = "", lambda: None
            if self.error.startswith(OUT_OF_DATE):  # the panel says so by itself, for as long as it holds
                self.error = ""

    def save(self, overwrite: bool = False) -> None:
        """Save the result, with its deviation, its fit, and its materials if there are any."""
        saving.save(self, overwrite)

    def hand_over(self, namespace: dict[str, Any]) -> None:
        """Put the result, and what goes with it, among the notebook's variables."""
        saving.hand_over(self, namespace, self._handed)


def _symbols(typed: str) -> list[str]:
    return [name.title() for name in re.findall(r"[^\s,;]+", typed)]
