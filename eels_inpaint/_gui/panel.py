"""The panel's state and actions."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import traits.api as t
from hyperspy.ui_registry import add_gui_method

from .._fit.fit import Fit
from .._fit.fitting import fit_acquisitions
from .._fit.settings import checked_settings
from .._reading.acquisition import Acquisition
from .._solvers.table import DEFAULT_METHOD, METHODS, options_of
from .._studies.cross_validation import cross_validate
from .._studies.materials import unmix
from .._support.estimate import Estimate
from .._support.types import Array
from . import saving
from .first_view import first_windows, main_materials, past_zero_loss
from .source import Source
from .worker import Worker

CHANGED_SIGNAL = (
    "The signal was cropped or calibrated after this view was made. Press Reconstruct to follow it."
)
_READY = "Press Reconstruct. Every setting is automatic."
_Span = t.Tuple(t.CFloat, t.CFloat)


@add_gui_method(toolkey="eels_inpaint.Panel")
class Panel(Worker):
    """What the panel shows and does. `fit`, `result`, `std`, `elements` and `unmixing` hold the outcome."""

    path = t.Str()
    where_kind = t.Enum("scan", "mask", "ratio")
    where = t.Str()
    select = t.Str()
    energy_range = _Span

    method = t.Enum(DEFAULT_METHOD, tuple(METHODS))
    options: Any = t.Dict()  # by method, the options that differ from their defaults
    guide_path = t.Str()
    correct = t.Bool(True)  # it goes back to the default of each method that is chosen

    window = _Span
    background_model = t.Enum("none", "power law", "line")
    background = _Span
    background_after = _Span  # for a line
    x = t.CInt()
    y = t.CInt()
    extent = t.Tuple(t.CInt(1), t.CInt(1))  # of the region from that pixel, in x and y
    contrast = t.Tuple(t.CFloat(0.0), t.CFloat(100.0))

    element_names: Any = t.List(t.Str)
    microscope: Any = t.Dict()  # the parameters that were typed
    n_materials = t.CInt()  # 0 takes the main ones
    normalize = t.Bool()
    save_path = t.Str()
    export_path = t.Str()
    variable = t.Str("result")

    code = t.Str()
    #: Fired with "source", "result", "elements", "unmixing" or "comparison". Signals cannot be traits.
    changed = t.Event()

    def __init__(self, source: Any = None, guide: Any = None) -> None:
        super().__init__()
        self.guide, self.source = guide, Source()
        self.fit: Fit | None = None
        self.elements: Any = None
        self.unmixing: Any = None
        self.comparison: Any = None
        self.confirm: Callable[[], None] = lambda: None  # what waits for leave to overwrite
        self._cubes: dict[str, Any] = {}
        self._calls: dict[str, str] = {}
        self._handed: list[int] = []
        self._state, self.status = "", "Open a spectrum-image, or a saved fit."
        if isinstance(source, str | os.PathLike):
            self.path = os.fspath(source)
            self.attempt(self.open)
        elif source is not None:
            self._take(Source.of(source))

    def __repr__(self) -> str:
        return "<Panel: its .fit, .result, .std, .elements and .unmixing hold what it makes>"

    @property
    def has_data(self) -> bool:
        return self.source.signal is not None or self.source.saved is not None

    @property
    def signal(self) -> Any:
        return self.source.signal

    @property
    def acquisition(self) -> Acquisition | None:
        return self.source.acquisition

    @property
    def energies(self) -> Array:
        return np.sort(self.source.template.energies)

    @property
    def result(self) -> Any:
        """The cube, which is made when it is first asked for."""
        return self._cube("signal")

    @property
    def std(self) -> Any:
        return self._cube("std") if self.fit is not None and self.fit.has_errors else None

    def _cube(self, view: str) -> Any:
        if self.fit is not None and view not in self._cubes:
            self._cubes[view] = getattr(self.fit, view)()
        return self._cubes.get(view)

    @property
    def pixel(self) -> tuple[int, ...]:
        return (self.y, self.x)[-self.source.mask.ndim :]

    @property
    def region(self) -> Array:
        inside = np.zeros(self.source.mask.shape, bool)
        np.atleast_2d(inside)[self.y : self.y + self.extent[1], self.x : self.x + self.extent[0]] = True
        return inside

    @property
    def background_windows(self) -> Any:
        choices = {"power law": self.background, "line": [self.background, self.background_after]}
        return choices.get(self.background_model)

    def _method_changed(self) -> None:
        self.correct = METHODS[self.method].takes_offsets

    def set_option(self, name: str, text: Any) -> None:
        """Set an option of the present method from a field. Empty means automatic."""
        option = next(option for option in options_of(METHODS[self.method]) if option.name == name)
        value = text
        if isinstance(text, str):
            value = None if text.strip().lower() in ("", "automatic") else text.strip()
            # What does not parse is kept as typed, for the error that Reconstruct then gives.
            with suppress(TypeError, ValueError):
                value = value and option.kind(value)
        chosen = {**self.options.get(self.method, {}), name: value}
        self.options[self.method] = {
            key: value for key, value in chosen.items() if key != name or value not in (None, option.default)
        }

    def open(self) -> None:
        if not (path := saving.typed_path(self.path)):
            raise ValueError("Give the name of a file to open.")
        self.status = "Opening…"
        given: Any = saving.typed_path(self.where)
        if given and self.where_kind == "ratio":
            given = _number(given, "The share of the pixels")
        select = int(_number(self.select, "The data set")) if self.select.strip() else None
        self._take(Source.opened(path, {} if given == "" else {self.where_kind: given}, select))
        self.guide = None

    def crop(self) -> None:
        self._measured()
        self._take(self.source.cropped(self.energy_range), same_sample=True)

    def _take(self, source: Source, same_sample: bool = False) -> None:
        """Show other data. What was made from the earlier ones goes."""
        template, pixels = source.template, np.argwhere(np.atleast_2d(source.mask))
        if template.energy is None:
            raise ValueError("This is the fit of one image, and the panel shows spectra. Use its `signal()`.")
        windows = first_windows(template, source.mean_spectrum)
        y, x = pixels[np.argmin(np.linalg.norm(pixels - pixels.mean(axis=0), axis=1))]
        self.source, self._state, self.comparison = source, source.state(), None
        self._calls = {"source": source.call}
        self._hold(source.saved)
        # Quietly, since the widgets still have the bounds of the earlier data.
        self.trait_setq(
            x=x, y=y, extent=(1, 1), energy_range=tuple(self.energies[[0, -1]]), **windows._asdict()
        )
        if not same_sample:
            self.element_names = sorted(template.source.metadata.get_item("Sample.elements", ()))
            self.trait_set(microscope={}, save_path=f"{source.name}_reconstructed.hspy", export_path="")
        self.trait_set(notes=list(source.saved.warnings if source.saved else ()))
        self._record("source", source.call)
        self.status = _READY if source.saved is None else f"Opened a fit by {source.saved.method}."

    def _hold(self, fit: Fit | None) -> None:
        self.fit, self._cubes, self.elements, self.unmixing = fit, {}, None, None
        self._calls = {name: call for name, call in self._calls.items() if name in ("source", "comparison")}

    def notice_changes(self) -> None:
        if self.source.state() != self._state:
            self.add_notes([CHANGED_SIGNAL])

    def _measured(self) -> Acquisition:
        """The measured data as they are now, so that a result is always that of the call shown."""
        if self.signal is None:
            why = "A saved fit holds no measured spectra." if self.has_data else "Nothing is open."
            raise ValueError(f"{why} Open the measured file.")
        if self.source.state() != self._state:
            self._take(self.source.cropped(None), same_sample=True)
        self.source = replace(self.source)
        assert self.acquisition is not None
        return self.acquisition

    def _guide(self) -> tuple[Any, list[str]]:
        """The guide, and how a call spells it."""
        if path := saving.typed_path(self.guide_path):
            return path, [f"guide={path!r}"]
        return self.guide, ["guide=guide"] * (self.guide is not None)

    def reconstruct(self) -> None:
        method, options = METHODS[self.method], self.options.get(self.method, {})
        guide, spelled = self._guide() if method.takes_guide else (None, [])
        spelled += [f"correct={self.correct}"] * (self.correct != method.takes_offsets)
        acquisition, settings = self._measured(), checked_settings(method.name, options, self.correct)
        self.status = f"Reconstructing by {method.name}…"
        (fit,) = fit_acquisitions([acquisition], settings, guide, self._advance)
        self._advance(1.0)
        self._hold(fit)
        self.notes = []
        arguments = [f"method={method.name!r}", *(f"{name}={value!r}" for name, value in options.items())]
        views = "result, std = fit.signal(), fit.std()" if fit.has_errors else "result = fit.signal()"
        self._record("result", f"fit = {self.source.fit_call(arguments + spelled)}\n{views}")
        record = fit._contents.record
        detail = f": {fit.n_components} components" * ("n_spikes" in record)
        detail += f", {record.get('n_spikes')} X-ray spikes left out" * bool(record.get("n_spikes"))
        used = f" The guide was {'used' if record['guided'] else 'not used'}." * (guide is not None)
        corrected = ", ".join(fit.instrument.corrected).replace("_", " ")
        self.status = f"Reconstructed by {method.name}{detail}.{used}" + f" Corrected: {corrected}." * bool(
            corrected
        )

    def compare(self) -> None:
        acquisition, (guide, spelled) = self._measured(), self._guide()
        self.status = "Comparing the methods on held-out pixels…"
        self.comparison = cross_validate(acquisition, tuple(METHODS), {}, guide, None, 5, 0, self._advance)
        call = f"comparison = {self.source.spelled()}.cross_validate({''.join(spelled)})"
        self._record("comparison", call * self.source.is_partial)
        self.status = f"{self.comparison.best} predicts the held-out pixels best."

    def map_elements(self) -> None:
        fit, names = self.required_fit(), [name.strip().title() for name in self.element_names]
        if not names:
            raise ValueError("Type each element's symbol, such as C, and press Enter after it.")
        given = {name: _number(text, f"`{name}`") for name, text in self.microscope.items() if text.strip()}
        self.status = "Mapping the elements…"
        self.notes = [note for note in self.notes if note not in getattr(self.elements, "warnings", ())]
        self.elements = fit.elements(names, **given)  # type: ignore[arg-type]
        spelled = "".join(f", {name}={value!r}" for name, value in given.items())
        self._record("elements", f"elements = fit.elements({names!r}{spelled})")
        self.status = f"Mapped {', '.join(names)}."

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

    def estimate(self) -> Estimate:
        """The map on the screen."""
        return self.required_fit().map(self.window, background=self.background_windows)

    def maps(self) -> tuple[Array | None, Array | None, Array | None]:
        """The window's measured map, reconstruction and deviation. Nothing is solved again."""
        measured = (
            None if self.signal is None else self.source.measured_map(self.window, self.background_windows)
        )
        if self.fit is None:
            return measured, None, None
        value, std = self.estimate()
        return measured, value.data, None if std is None else std.data

    def required_fit(self) -> Fit:
        if self.fit is None:
            raise ValueError("There is no result yet. Press Reconstruct first.")
        self.notice_changes()
        return self.fit

    def _record(self, made: str, call: str) -> None:
        self._calls[made] = call
        self._write_code()
        self.changed = made

    @t.observe("window, background_model, background, background_after")
    def _write_code(self, _: Any = None) -> None:
        lines = list(filter(None, self._calls.values()))
        if self.fit is not None:
            spans = {"window": self.window, "background": self.background_windows}
            spelled = {name: np.array(span).round(8).tolist() for name, span in spans.items() if span}
            above = f", background={spelled.get('background')}" * ("background" in spelled)
            lines.append(f"value, error = fit.map({spelled['window']}{above})")
        self.code = "\n".join(lines)


def _number(text: str, what: str) -> float:
    try:
        return float(text.strip().replace(",", "."))
    except ValueError:
        raise ValueError(f"{what} must be a number, not {text!r}.") from None
