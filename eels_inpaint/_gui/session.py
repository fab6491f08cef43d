"""The panel's data and their fit, and the calls in Python that repeat what was done."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import traits.api as t

from .._fit.calls import fit_acquisitions
from .._fit.fit import Fit
from .._fit.settings import checked_settings
from .._reading.acquisition import Acquisition
from .._solvers.table import DEFAULT_METHOD, METHODS, options_of
from .._studies.cross_validation import cross_validate
from .._support.types import Array
from . import saving
from .source import Source
from .worker import Worker

CHANGED_SIGNAL = (
    "The signal was cropped or calibrated after this view was made. Press Reconstruct to follow it."
)
_READY = "Press Reconstruct. Every setting is automatic."
_FULL = " This is a full scan, which will be denoised. To try a sparse one, open it with a share to keep."
SpanTrait = t.Tuple(t.CFloat, t.CFloat)


class Session(Worker):
    path = t.Str()
    where_kind = t.Enum("scan", "mask", "ratio")
    where = t.Str()
    select = t.Str()
    low_loss_path = t.Str()
    coarse_low_loss: Any = t.Dict()  # the keyword for the views, if it was not fitted with the spectra
    guide_path = t.Str()
    energy_range = SpanTrait

    method = t.Enum(DEFAULT_METHOD, tuple(METHODS))
    options: Any = t.Dict()  # by method, the options that differ from their defaults
    correct = t.Bool(True)  # it goes back to the default of each method that is chosen

    code = t.Str()
    #: Fired with "source", "result", or the name of what else was made. Signals cannot be traits.
    changed = t.Event()

    def __init__(self, guide: Any) -> None:
        super().__init__()
        self.guide, self.source = guide, Source()
        self.fit: Fit | None = None
        self.comparison: Any = None
        self._cubes: dict[str, Any] = {}
        self._calls: dict[str, str] = {}
        self._state, self.status = "", "Open a spectrum-image, or a saved fit."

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
            given = number(given, "The share of the pixels")
        select = int(number(self.select, "The data set")) if self.select.strip() else None
        self._take(Source.opened(path, {} if given == "" else {self.where_kind: given}, select))

    def crop(self) -> None:
        self._measured()
        self._take(self.source.cropped(self.energy_range), same_sample=True)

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
        self.source = replace(self.source)  # the user may have changed its values too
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
        settings = checked_settings(method.name, options, self.correct)
        self._measured()
        acquisitions, opening = self.source.with_low_loss(low_loss := saving.typed_path(self.low_loss_path))
        self.status = f"Reconstructing by {method.name}…"
        fit = fit_acquisitions(acquisitions, settings, guide, self._advance)[0]
        self._advance(1.0)
        self._hold(fit)
        self.coarse_low_loss = {"low_loss": low_loss} if low_loss and not opening else {}
        self.notes = []
        arguments = [f"method={method.name!r}", *(f"{name}={value!r}" for name, value in options.items())]
        views = "result, std = fit.signal(), fit.std()" if fit.has_errors else "result = fit.signal()"
        call = f"fit = {self.source.fit_call(arguments + spelled, bool(opening))}"
        self._record("result", "\n".join([*opening, call, views]))
        record = fit.metadata.Reconstruction.as_dictionary()
        detail = f": {fit.n_components} components" * ("n_spikes" in record)
        detail += f", {record.get('n_spikes')} X-ray spikes left out" * bool(record.get("n_spikes"))
        used = f" The guide was {'used' if record['guided'] else 'not used'}." * (guide is not None)
        corrected = ", ".join(fit.instrument.corrected + ("damage",) * bool(fit.damage)).replace("_", " ")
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

    def required_fit(self) -> Fit:
        if self.fit is None:
            raise ValueError("There is no result yet. Press Reconstruct first.")
        self.notice_changes()
        return self.fit

    def _path_changed(self) -> None:
        """Another sample has another guide and another low loss."""
        if self.has_data:
            self.guide = None
            self.trait_set(guide_path="", low_loss_path="", coarse_low_loss={})

    def _take(self, source: Source, same_sample: bool = False) -> None:
        """Show other data. What was made from the earlier ones goes."""
        if source.template.energy is None:
            raise ValueError("This is the fit of one image, and the panel shows spectra. Use its `signal()`.")
        self.source, self._state, self.comparison = source, source.state(), None
        self._calls = {"source": source.call}
        # Quietly, since the widgets still have the bounds of the earlier data.
        self.trait_setq(energy_range=tuple(self.energies[[0, -1]]))
        self._show_first(same_sample)
        self._hold(source.saved)
        self.notes = list(source.saved.warnings if source.saved else ())
        self._record("source", source.call)
        ready = _READY + _FULL * bool(source.mask.all())
        self.status = ready if source.saved is None else f"Opened a fit by {source.saved.method}."

    def _show_first(self, same_sample: bool) -> None:
        raise NotImplementedError

    def _hold(self, fit: Fit | None) -> None:
        self.fit, self._cubes = fit, {}
        self._calls = {name: call for name, call in self._calls.items() if name in ("source", "comparison")}

    def _record(self, made: str, call: str) -> None:
        self._calls[made] = call
        self._write_code()
        self.changed = made

    def _write_code(self) -> None:
        self.code = "\n".join(filter(None, self._calls.values()))


def number(text: str, what: str) -> float:
    try:
        return float(text.strip().replace(",", "."))
    except ValueError:
        raise ValueError(f"{what} must be a number, not {text!r}.") from None
