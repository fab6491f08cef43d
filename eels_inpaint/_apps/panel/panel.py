"""The panel's state: the user's fields, the results that were made from them, and the actions.

It needs no screen. A field that the user sets notifies the page by itself. When the panel changes fields or
results, it does so quietly, within `_changing`, and the page hears of all of it at once.
"""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np
import traits.api as t
from hyperspy.ui_registry import add_gui_method

import eels_inpaint as ei

from ..._analysis.cross_sections.shells import shells_of
from ..._fitting.fit_file import holds_fit
from ..._fitting.settings import reporting_to
from ..._io.readers import files
from ..._io.signal_calibration import axis_dicts, axis_values
from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS, options_of
from ..._utils.array_files import existing
from ..._utils.types import Array
from ..._utils.warnings import Caution, collecting
from ...results._edges import Edge
from ...results._fit import Fit
from ...signals import PartialEELSSpectrum
from ..quantities import QUANTITIES, Input
from . import contents, saving, steps, windows
from .choices import UserChoices
from .ledger import CachedResult, Ledger, run
from .marks import Rectangle, Selection
from .source import Source
from .windows import Span
from .words import parse_path, parse_symbols
from .worker import Worker

_SpanTrait = t.Tuple(t.CFloat, t.CFloat)
#: The traits in which the panel reports. All others are the user's fields.
_REPORTS = ("busy", "progress", "status", "said", "error", "question", "changed")
_MARKS = ("x", "y", "extent", "line")
_SPANS = ("window", "denominator", "background", "background_after")
#: What the user has changed, by the step that is out of date.
_FIELDS_OF = {"source": "the files", "crop": "the energy range", "result": "the files or the settings"}


@dataclass(eq=False)
class ReferenceEntry:
    """One row of the tab Bonding."""

    name: str
    source: str | Rectangle  # a file, or a region of the map
    number: str = ""  # as typed, such as its valence


@add_gui_method(toolkey="eels_inpaint.Panel")
class Panel(t.HasTraits):
    """What the panel shows and does.

    `fit`, `result`, `std`, `elements`, `bonding`, `phases` and `unmixing` hold the outcome.
    """

    # The files.
    path = t.Str()
    where_kind = t.Enum("scan", "mask", "ratio")  # the keyword that `where` is the value of
    where = t.Str()
    select = t.Str()
    low_loss_path = t.Str()
    guide_path = t.Str()

    # The reconstruction.
    energy_range = _SpanTrait
    method = t.Enum(DEFAULT_METHOD, tuple(METHODS))
    options: Any = t.Dict()  # by method, the options that differ from their defaults
    correct = t.Bool(METHODS[DEFAULT_METHOD].takes_offsets)

    # What is mapped.
    quantity = t.Str("counts")  # an entry of the table of quantities
    part = t.Str()  # which of its maps, if it has several
    arguments: Any = t.Dict()  # by an input's name, what was entered for those that the mouse does not set
    window = _SpanTrait
    denominator = _SpanTrait  # the second window of a ratio
    background_model = t.Enum("none", "power law", "line")
    background = _SpanTrait
    background_after = _SpanTrait  # the second background of a line
    contrast = t.Tuple(t.CFloat(0.0), t.CFloat(100.0))  # in per cent of the automatic colour range

    # What is marked, in pixels.
    tool = t.Enum("region", "profile")  # what a drag on a map draws
    x = t.CInt()
    y = t.CInt()
    extent = t.Tuple(t.CInt(1), t.CInt(1))  # of the region that starts at (x, y)
    line: Any = t.Tuple()  # x and y of its start, then of its end
    line_width = t.CInt(5)

    # The analyses.
    element_names: Any = t.List(t.Str)
    typed_elements = t.Str()  # further symbols, which are ticked when the elements are mapped
    microscope: Any = t.Dict()  # the beam energy and the angles, as typed
    references: Any = t.List()
    normalise = t.Bool()  # the references
    n_materials = t.CInt()  # 0 leaves it to the data
    normalize = t.Bool()  # the spectra that are unmixed

    # What is on the screen. A view that a tab cannot show at present stands for its first one.
    tab = t.Str("map")
    map_view = t.Str()
    elements_view = t.Str()
    bonding_view = t.Str()
    materials_view = t.Enum("unmixing", "phases")
    instrument_view = t.Str()

    # What leaves the panel.
    save_path = t.Str()
    export_path = t.Str()
    variable = t.Str("result")
    in_notebook = t.Bool(True)

    # What the panel reports.
    busy = t.Bool()
    progress = t.CFloat()
    status = t.Str("Open a spectrum-image, a spectrum, or a saved fit.")
    said: Any = t.List()  # the warnings of the last action that belong to no result
    error = t.Str()  # why the last action failed
    question = t.Str()  # set while a save waits for leave to overwrite
    changed = t.Event()  # fired after the panel's own changes

    def __init__(self, source: Any = None, guide: Any = None) -> None:
        super().__init__()
        #: Held while the state changes and while the page reads it, since actions run in another thread.
        self.lock = threading.RLock()
        self.source = Source()
        self.ledger = Ledger(steps.STEPS, self, {"ei": ei, "hs": hs, "np": np, "bool": bool}, self.lock)
        self.user_choices = UserChoices(self)
        self.worker = Worker(self)
        self.outbox = saving.Outbox(self)
        self.guide = guide
        #: Those of the fit, or before there is one, of the mean spectrum. Onsets are in the axis's unit.
        self.edges: list[Edge] = []
        self.edge_notes: tuple[str, ...] = ()
        self._given: Any = None  # the signal or the fit that came from the notebook
        self._data_sets: dict[str, list[files.DataSet]] = {}  # of the file that was last tried
        self._coarse_low_loss: str | None = None
        self._cubes: dict[str, Any] = {}
        if isinstance(source, str | os.PathLike):
            self.path = os.fspath(source)
            self.attempt(self.open)
        elif source is not None:
            self.take(source)

    def __repr__(self) -> str:
        return "<Panel: its .fit, .result, .std, .elements and .unmixing hold what it makes>"

    # ---- The results ----

    @property
    def has_data(self) -> bool:
        return self.source.signal is not None or self.source.saved is not None

    @property
    def signal(self) -> Any:
        return self.source.signal

    @property
    def fit(self) -> Fit | None:
        return self.ledger.value("result", "fit")

    @property
    def result(self) -> Any:
        """The reconstructed cube, which is made when it is first asked for."""
        return self._cube("result")

    @property
    def std(self) -> Any:
        return self._cube("std") if self.fit is not None and self.fit.has_errors else None

    @property
    def comparison(self) -> Any:
        return self.ledger.value("comparison", "comparison")

    @property
    def elements(self) -> Any:
        return self.ledger.value("elements", "elements")

    @property
    def bonding(self) -> Any:
        return self.ledger.value("bonding", "found")

    @property
    def phases(self) -> Any:
        return self.ledger.value("phases", "phases")

    @property
    def unmixing(self) -> Any:
        return self.ledger.value("unmixing", "unmixing")

    def _cube(self, name: str) -> Any:
        if self.fit is not None and name not in self._cubes:
            self._cubes[name] = run(steps.CUBES[name], {"fit": self.fit})
        return self._cubes.get(name)

    def view(self, step: str) -> Any:
        """Return the result of a quick step, for the fields as they are."""
        return self.ledger.get(step).variables.get("mapped" if step == "map" else step)

    def maps(self) -> tuple[Array | None, Array | None, Array | None]:
        """Return the window's measured counts, the map that is shown, and its standard deviation."""
        measured = None
        if self.signal is not None:
            measured = self.source.measured_map(self.exact_window, self.background_windows)
        if self.fit is None:
            return measured, None, None
        value, std = contents.chosen_part(self, self.view("map"))[1]
        return measured, value.data, None if std is None else std.data

    def out_of_date(self, name: str) -> str:
        """Say why a result does not belong to the fields on the screen. It is empty if it does."""
        step = self.ledger.first_out_of_date(name)
        if not step:
            return ""
        made = self.ledger.get(step)
        if made.inputs.get("signal_state", self.signal_state) != self.signal_state:
            return "Out of date: the signal was cropped or calibrated. Press Reconstruct to follow it."
        button = "Reconstruct" if step in _FIELDS_OF and self.signal is not None else made.step.button
        what = _FIELDS_OF.get(step, "what it was made from")
        return f"Out of date: you have changed {what}. Press {button}."

    def current(self, name: str) -> CachedResult:
        """Return a result that is to leave the panel or be built on, which must be up to date."""
        if reason := self.out_of_date(name):
            raise ValueError(reason)
        return self.ledger.get(name)

    def required_fit(self) -> Fit:
        return self.current("result").variables["fit"]

    @property
    def notes(self) -> list[str]:
        """The warnings about what the open tab shows, and no others."""
        tab = contents.content_of(self)
        held = [self.ledger.held(step) for step in ("source", "result", *tab.steps)]
        warnings = [text for made in held if made is not None for text in made.warnings]
        return list(dict.fromkeys([*warnings, *tab.cautions(), *self.said]))

    @property
    def code(self) -> str:
        """The calls that made what the panel shows."""
        texts = []
        for name in steps.STEPS:
            with suppress(ValueError):  # that step has no result
                texts.append(self.ledger.get(name).text)
        if self.fit is not None:
            names = ("result", "std") if self.fit.has_errors else ("result",)
            texts += [f"{name} = {steps.CUBES[name]}" for name in names]
        return "\n".join([steps.IMPORTS, *filter(None, texts)]) if texts else ""

    # ---- The fields, as the steps read them ----

    @property
    def file(self) -> str:
        return parse_path(self.path)

    @property
    def data_sets(self) -> list[files.DataSet]:
        """What the picked file holds to choose from. It is known once Open has been tried."""
        candidates = files.find_candidates(self._data_sets.get(self.file, []), "map")
        return candidates if len(candidates) > 1 else []

    @property
    def where_given(self) -> tuple[str, str]:
        text = parse_path(self.where)
        return (self.where_kind, text) if text else ("", "")

    @property
    def signal_state(self) -> str:
        """A text that changes when the user crops or calibrates their signal in place."""
        if not isinstance(self._given, PartialEELSSpectrum):
            return ""
        manager = self._given.axes_manager
        return repr((self._given.data.shape, axis_dicts([*manager.signal_axes, *manager.navigation_axes])))

    @property
    def method_options(self) -> dict[str, Any]:
        return dict(self.options.get(self.method, {}))

    @property
    def guide_file(self) -> str:
        return parse_path(self.guide_path) if METHODS[self.method].takes_guide else ""

    @property
    def low_loss_file(self) -> str:
        return parse_path(self.low_loss_path)

    @property
    def low_loss_apart(self) -> str | None:
        """The low loss's file, if it was not fitted with the spectra and so goes to each analysis."""
        if self.source.saved is not None:
            return self.low_loss_file or None
        return self._coarse_low_loss

    @property
    def has_damage(self) -> bool:
        return self.fit is not None and self.fit.damage is not None

    @property
    def energies(self) -> Array:
        """The energies of the channels, in rising order."""
        return np.sort(self.source.calibration.energies)

    @property
    def onsets(self) -> list[float]:
        return [edge.onset for edge in self.edges]

    @property
    def exact_window(self) -> Span:
        return windows.round_off(self.window)

    @property
    def background_windows(self) -> Span | list[Span] | None:
        """The argument `background=` of the API."""
        before = windows.round_off(self.background)
        after = windows.round_off(self.background_after)
        return {"none": None, "power law": before, "line": [before, after]}[self.background_model]

    @property
    def _shared_fields(self) -> dict[str, Any]:
        """The inputs of quantities that have a place of their own on the page, by name."""
        return {
            "window": self.exact_window,
            "over": windows.round_off(self.denominator),
            "background": self.background_windows,
            "low_loss": self.low_loss_apart,
        }

    @property
    def typed_inputs(self) -> list[Input]:
        """The inputs of the quantity that need a field beside "Show"."""
        return [each for each in QUANTITIES[self.quantity].inputs if each.name not in self._shared_fields]

    @property
    def quantity_fields(self) -> dict[str, Any]:
        """What is entered for each input of the quantity, not yet parsed."""
        entered = self.arguments | self._shared_fields
        names = [each.name for each in QUANTITIES[self.quantity].inputs]
        if "window" not in names:
            # The background belongs to the window. A quantity that finds its own window may lie elsewhere.
            entered["background"] = None
        return {name: entered.get(name) for name in names}

    @property
    def selection(self) -> Selection:
        return Selection(self.source.mask.shape, (self.x, self.y), self.extent, self.line)

    @property
    def region(self) -> Array:
        """True at the marked pixels."""
        return self.selection.mask

    @property
    def rectangle(self) -> Rectangle:
        return self.selection.rectangle

    @property
    def is_marked(self) -> bool:
        return self.selection.is_region

    @property
    def has_numbers(self) -> bool:
        """Whether the quantity is given as numbers too: those of a region, or of the one spectrum."""
        has_region = self.is_marked or self.source.is_one_spectrum
        return has_region and bool(QUANTITIES[self.quantity].region_method)

    @property
    def line_ends(self) -> tuple[float, ...]:
        """The arguments of `Line2DROI`: the line's two ends and its width, in the map's units."""
        if not self.line:
            return ()
        y, x = (axis_values(axis) for axis in self.source.calibration.axes)
        ends = [places[index] for places, index in zip((x, y, x, y), self.line, strict=True)]
        pixel_size = min(abs(places[1] - places[0]) for places in (x, y) if len(places) > 1)
        return windows.round_off([*ends, self.line_width * pixel_size])

    @property
    def chosen_elements(self) -> list[str]:
        """The elements that are ticked or typed. Those that were found come first, by their edges."""
        chosen = [*self.element_names, *parse_symbols(self.typed_elements)]
        found = [edge.element for edge in self.edges if edge.element in chosen]
        return list(dict.fromkeys(found + chosen))

    @property
    def microscope_given(self) -> dict[str, str]:
        return {name: text.strip() for name, text in self.microscope.items() if text.strip()}

    @property
    def reference_sources(self) -> list[tuple[str, str | Rectangle]]:
        return [(reference.name, reference.source) for reference in self.references]

    @property
    def reference_numbers(self) -> dict[str, str]:
        return {reference.name: reference.number for reference in self.references}

    # ---- Changes of the fields ----

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Make several quiet changes, of which the page never sees only a part."""
        with self.lock:
            yield
            self.changed = True

    @t.observe("*")
    def _note_change(self, event: Any) -> None:
        if event.name in (*_REPORTS, "trait_added"):  # Traits announces each new plain attribute
            return
        self.user_choices.record(event.name)
        if event.name == "path":
            self._follow_path(parse_path(event.old))
        elif event.name == "method":
            self.correct = METHODS[self.method].takes_offsets
        elif event.name == "low_loss_path" and self.source.saved is not None and self.file == self._open_file:
            self.user_choices.forget(event.name)  # a saved fit uses it at once, without a button
        # A message that went away in the middle of a drag would move the map under the mouse.
        if event.name not in _MARKS:
            self._withdraw_messages()

    def _withdraw_messages(self) -> None:
        """An error, or a request for leave to overwrite, was about the fields as they were."""
        self.trait_set(error="", question="")

    @property
    def _open_file(self) -> str | None:
        """The file whose data are shown. It is empty for data from the notebook, and None without data."""
        made = self.ledger.held("source")
        return None if made is None else made.inputs["file"]

    def _follow_path(self, earlier_file: str) -> None:
        if self.file == earlier_file:
            return
        if earlier_file == self._open_file:
            self.user_choices.leave_file()
        elif self.file == self._open_file:
            self.user_choices.return_to_file()

    def set_option(self, name: str, entered: Any) -> None:
        """Set an option of the present method from its field. An empty field means automatic."""
        option = next(option for option in options_of(METHODS[self.method]) if option.name == name)
        value = entered
        if isinstance(entered, str):
            value = None if entered.strip().lower() in ("", "automatic") else entered.strip()
            # What does not parse is kept as typed, for the error that Reconstruct then gives.
            with suppress(TypeError, ValueError):
                value = None if value is None else option.kind(value)
        chosen = self.method_options | {name: value}
        if value in (None, option.default):
            del chosen[name]
        options = {**self.options, self.method: chosen}
        self.options = {method: given for method, given in options.items() if given}

    def mark_region(self, corner: Array, extent: Array) -> None:
        """Mark a rectangle by its first pixel and its size, each as (x, y)."""
        with self._changing():
            self.trait_setq(x=corner[0], y=corner[1], extent=tuple(extent))

    def move_window(self, window: Span) -> None:
        """Set the window, and take its backgrounds along."""
        with self.lock:
            self._move_backgrounds_to(window)
            self.window = window
            self.changed = True

    def show_edge(self, edge: Edge) -> None:
        self.move_window(windows.window_at(edge.onset, self.onsets, self._energy_limits))

    @property
    def _energy_limits(self) -> Span:
        return float(self.energies[0]), float(self.energies[-1])

    def _move_backgrounds_to(self, window: Span) -> None:
        self.trait_setq(
            background=windows.background_before(window, self.background, self.onsets, self._energy_limits),
            background_after=windows.background_after(window, self.background_after, self._energy_limits),
        )

    def add_elements(self, typed: str) -> None:
        symbols = parse_symbols(typed)
        for symbol in symbols:
            shells_of(symbol)  # it refuses an unknown one
        self.element_names = list(dict.fromkeys([*self.element_names, *symbols]))

    def tick_typed_elements(self) -> None:
        self.add_elements(self.typed_elements)
        self.typed_elements = ""

    def add_reference(self, path: str | None = None) -> None:
        """Add the spectrum in a file or, by default, that of the marked region."""
        if path is not None:
            reference = ReferenceEntry(Path(path).stem, path)
        elif self.is_marked:
            names = (f"Region {number}" for number in itertools.count(len(self.references) + 1))
            unused = next(name for name in names if name not in self.reference_numbers)
            reference = ReferenceEntry(unused, self.rectangle)
        else:
            raise ValueError("Drag a region on a map first.")
        self.references = [*self.references, reference]

    def edit_reference(self, reference: ReferenceEntry, attribute: str, text: str) -> None:
        with self._changing():
            setattr(reference, attribute, text)
            self._withdraw_messages()

    def remove_reference(self, reference: ReferenceEntry) -> None:
        self.references = [other for other in self.references if other is not reference]

    # ---- Opening data ----

    def take(self, given: Fit | PartialEELSSpectrum) -> None:
        """Show a signal or a fit from the notebook."""
        if isinstance(given, Fit):
            name, comment, source = "fit", "# fit is your fit", Source(saved=given)
        elif isinstance(given, PartialEELSSpectrum):
            name, comment, source = (
                "s",
                "# s is your signal",
                Source(given, files=(files.source_file(given),)),
            )
        else:
            raise TypeError(
                f"The panel opens a `PartialEELSSpectrum`, a `Fit` or a file; not {type(given).__name__}. "
                "Use `PartialEELSSpectrum.from_signal`."
            )
        is_same_sample = given is self._given
        self._given = given
        made = self.ledger.attempt("source", steps.GIVEN, {name: given})
        made.text = comment
        self._show_source(made, source, is_same_sample)

    def open(self) -> None:
        """Open the picked file. One spectrum is analysed at once, since it needs no reconstruction."""
        self._open_picked()
        if self.signal is not None and self.source.is_one_spectrum:
            self.reconstruct()

    def _open_picked(self) -> None:
        if not self.file and self._given is not None:
            self.take(self._given)
            return
        if not self.file:
            raise ValueError("Give the name of a file to open.")
        self.status = "Opening…"
        is_same_sample = self.file == self._open_file
        had_data = self.has_data
        self._show_source(*self._read_with_any_scan_path(), is_same_sample)
        self._given = None
        if had_data and not is_same_sample:
            self.guide = None

    def _read_with_any_scan_path(self) -> tuple[CachedResult, Source]:
        """A list of spectra cannot be opened without a scan path, so it inherits that of the last file."""
        inherited = self.user_choices.put_aside.get("where")
        try:
            return self._read_file()
        except ValueError:
            if not inherited or self.where or self.where_kind == "ratio":
                raise
        self.trait_setq(where=inherited)
        try:
            return self._read_file()
        except Exception:
            self.trait_setq(where="")
            raise

    def _read_file(self) -> tuple[CachedResult, Source]:
        file = self.file
        sampling = steps.sampling_keywords(self.where_given)
        paths = (file, *(value for value in sampling.values() if isinstance(value, str)))
        is_running = not Path(file).expanduser().exists()  # a live run has only its draft so far
        if not is_running and holds_fit(existing(file)):
            made = self.ledger.attempt("source", data_set=None)
            return made, Source(saved=made.variables["fit"], files=paths)

        data_sets = files.list_data_sets(file)
        self._data_sets = {file: data_sets}
        select = self.select.strip() or None
        if select is None and len(files.find_candidates(data_sets, "core loss")) > 1:
            raise ValueError(f"{Path(file).name} holds several data sets. Pick one under Data set.")
        data_set = files.choose_data_set(data_sets, "core loss", Path(file).name, select)
        pair = files.find_dual_eels(data_sets)
        low_loss = pair[1] if pair is not None and pair[0].number == data_set.number else None

        def read(is_full: bool) -> tuple[CachedResult, Source]:
            made = self.ledger.attempt("source", data_set=data_set, is_full=is_full)
            keywords = {"ratio": 1} if is_full else sampling
            source = Source(made.variables["s"], keywords, files=paths, dual_low_loss=low_loss)
            with collecting() as warnings:
                _ = source.acquisition  # signals other than EELS are checked only now
            made.warnings += warnings
            return made, source

        made, source = read(is_full=False)
        # Such a warning says that the empty pixels of a full scan, in vacuum, were taken for gaps.
        has_vacuum = not sampling and any(Caution.of(text).option == "ratio" for text in made.warnings)
        return read(is_full=True) if has_vacuum else (made, source)

    def _show_source(self, made: CachedResult, source: Source, is_same_sample: bool) -> None:
        """Replace the data, and drop all that was made from the earlier ones."""
        if source.calibration.energy is None:
            raise ValueError("This is the fit of one image, and the panel shows spectra. Use its `signal()`.")
        edges = windows.find_edges(source.saved or source.fit_mean_spectrum(), source.calibration)
        with self._changing():
            self.source = source
            self.ledger.keep("source", made)
            self.trait_setq(energy_range=self._energy_limits)
            self.ledger.make("crop", energies=source.all_energies)
            if source.saved is not None:
                made.warnings += source.saved.warnings
                self.ledger.make("result", step=steps.SAVED_FIT)
            if not is_same_sample:
                self._start_sample()
            self.user_choices.mark_as_used()
            self._start_views(*edges)
        self.status = contents.describe_opening(self)

    def _start_sample(self) -> None:
        """Reset the fields that describe a sample. The folders for saving stay, and so do reference files."""
        dropped = self.user_choices.start_sample()
        self.trait_setq(
            element_names=sorted(self.source.calibration.source.metadata.get_item("Sample.elements", ())),
            typed_elements="",
            microscope={},
            contrast=(0, 100),
            references=[entry for entry in self.references if isinstance(entry.source, str)],
            save_path=f"{saving.folder_of(self.save_path)}{self.source.name}_reconstructed.hspy",
            export_path=saving.folder_of(self.export_path),
        )
        if dropped:
            self.trait_setq(
                said=[f"These belonged to the file before, and were reset: {'; '.join(dropped)}."]
            )

    def _start_views(self, edges: list[Edge], edge_notes: tuple[str, ...]) -> None:
        """Mark the measured pixel nearest to the middle of new data, and map their clearest edge."""
        measured = np.argwhere(np.atleast_2d(self.source.mask))
        y, x = measured[np.argmin(np.linalg.norm(measured - measured.mean(axis=0), axis=1))]
        self.trait_setq(x=x, y=y, extent=(1, 1), line=(), quantity="counts")
        low, high = self._energy_limits
        if not all(low <= energy <= high for name in _SPANS for energy in getattr(self, name)):
            self.user_choices.forget(*_SPANS, "background_model")
        self._follow_edges(edges, edge_notes)

    def _follow_edges(self, edges: list[Edge], edge_notes: tuple[str, ...]) -> None:
        """Take the edges of new data or a new fit, and fill in what the user has left to the panel."""
        self.edges = edges
        self.edge_notes = edge_notes
        self._cubes = {}
        if not any(name in self.user_choices for name in _SPANS):
            first = windows.first_windows(self.source.calibration, self.source.mean_spectrum, edges)
            self.user_choices.suggest(**first)
        if edges and self.fit is not None:
            certain = dict.fromkeys(edge.element for edge in edges if edge.certain)
            self.user_choices.suggest(element_names=list(certain))

    # ---- The slow actions ----

    def start(self, action: Callable[[], None]) -> threading.Thread | None:
        """Run an action in the background."""
        return self.worker.start(action)

    def attempt(self, action: Callable[[], None]) -> None:
        """Run an action, and put its warnings and errors in the panel."""
        self.worker.attempt(action)

    def cancel(self) -> None:
        self.worker.cancel()

    def crop(self) -> None:
        """Bring the measured data up to date with the files and the energy range."""
        if not self.has_data:
            raise ValueError("Nothing is open. Open the measured file.")
        if self.ledger.first_out_of_date("source"):
            wanted_range = self.energy_range
            earlier_energies = self.source.all_energies
            is_same_file = self.file == self._open_file
            self._open_picked()
            if is_same_file and np.array_equal(earlier_energies, self.source.all_energies):
                self.energy_range = wanted_range
        if self.signal is None:
            raise ValueError("A saved fit holds no measured spectra. Open the measured file.")
        self.user_choices.mark_as_used()

        # A new `Source` reads the signal afresh, whose values the user may have changed in the notebook.
        source = replace(self.source)
        made = None
        if self.ledger.first_out_of_date("crop"):
            made = self.ledger.attempt("crop", energies=self.source.all_energies)
            cropped = made.variables.get("cropped")
            source = replace(source, cropped=cropped, energies_before_crop=self.source.all_energies)
        with collecting():  # its warnings were given on opening
            _ = source.acquisition
        if made is None:
            self.source = source
            return
        edges = windows.find_edges(source.fit_mean_spectrum(), source.calibration)
        with self._changing():
            self.source = source
            self.ledger.keep("crop", made)
            self._start_views(*edges)

    def reconstruct(self) -> None:
        self.crop()
        self.status = f"Reconstructing by {self.method}…"
        low_loss = self.source.find_low_loss(self.low_loss_file)
        coarse_low_loss = None
        if low_loss is not None and not self.source.can_be_fitted_with(low_loss[1]):
            coarse_low_loss = low_loss[0]
            low_loss = None
        made = self._attempt_on_measured("result", low_loss=low_loss)
        fit = made.variables["fit"]
        edges = windows.find_edges(fit, self.source.calibration)
        self.worker.advance(1.0)
        with self._changing():
            self._coarse_low_loss = coarse_low_loss
            self.ledger.keep("result", made)
            self._follow_edges(*edges)
        self.status = contents.describe_fit(fit, has_guide=self.guide is not None or bool(self.guide_file))

    def compare(self) -> None:
        self.crop()
        self.status = "Comparing the methods on held-out pixels…"
        self.ledger.keep("comparison", self._attempt_on_measured("comparison"))
        self.status = f"{self.comparison.best} predicts the held-out pixels best."

    def _attempt_on_measured(self, step: str, **extras: Any) -> CachedResult:
        has_guide = self.guide is not None
        with reporting_to(self.worker.advance):
            return self.ledger.attempt(
                step, given={"guide": self.guide}, source=self.source, has_guide=has_guide, **extras
            )

    def _analyse(self, step: str, status: str, view: dict[str, str] | None = None, **extras: Any) -> None:
        """Run a slow step on the fit. `view` names the view that then shows its result."""
        self.required_fit()
        self.status = status
        made = self.ledger.attempt(step, **extras)
        with self._changing():
            self.ledger.keep(step, made)
            self.trait_setq(**(view or {}))

    def map_elements(self) -> None:
        self.tick_typed_elements()
        self._analyse("elements", "Mapping the elements…")
        self.status = (
            f"{'Measured' if self.source.is_one_spectrum else 'Mapped'} {', '.join(self.elements.amounts)}."
        )

    def fit_references(self) -> None:
        view = "" if self.bonding_view == "spectrum" else self.bonding_view
        self._analyse("bonding", "Fitting the references…", {"bonding_view": view})
        self.status = f"Fitted {', '.join(self.bonding.shares)}."

    def find_phases(self) -> None:
        self._analyse("phases", "Finding the phases…", {"materials_view": "phases"})
        self.status = f"Found {', '.join(phase.name for phase in self.phases) or 'no phase'}."

    def unmix(self) -> None:
        span = windows.past_zero_loss(self.source.calibration, self.source.mean_spectrum, self.edges)
        n_main = contents.count_main_materials(self.required_fit(), span)
        self._analyse("unmixing", "Unmixing…", {"materials_view": "unmixing"}, n_main=n_main, span=span)
        count = len(self.unmixing.endmembers.data)
        self.status = f"Unmixed into {count} materials{', without the zero-loss peak' if span else ''}."

    def save(self, overwrite: bool = False) -> None:
        """Save the result, with its standard deviation, its fit, and its materials if there are any."""
        self.outbox.save(overwrite)

    def hand_over(self, namespace: dict[str, Any]) -> None:
        """Put the result, and what goes with it, among the notebook's variables."""
        self.outbox.hand_over(namespace)
