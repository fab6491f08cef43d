"""The panel's fit, its settings, and whether what is on the screen still belongs to them."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import traits.api as t

from ..._fitting.settings import reporting_to
from ..._io.acquisition import Acquisition
from ..._io.readers.spectrum_files import is_coarser, open_low_loss
from ..._reconstruction.instrument.scan_path import spelled_out
from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS, options_of
from ..._utils.types import Array
from ..._utils.warnings import collecting
from ...results._fit import Fit
from . import steps
from .code import run
from .data_sets import DataSet, data_sets
from .ledger import CachedResult
from .opening import Opening
from .source import Source
from .typed import typed_path

OUT_OF_DATE = "Out of date"
_FULL = " This is a full scan, which will be denoised. To try a sparse one, open it with a share to keep."
SpanTrait = t.Tuple(t.CFloat, t.CFloat)


class Session(Opening):
    energy_range = SpanTrait
    method = t.Enum(DEFAULT_METHOD, tuple(METHODS))
    options: Any = t.Dict()  # by method, the options that differ from their defaults
    correct = t.Bool()  # it goes back to the default of each method that is chosen

    def __init__(self, guide: Any) -> None:
        super().__init__(guide)
        self._cubes: dict[str, Any] = {}
        self._coarse_low_loss: str | None = None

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
    def fit(self) -> Fit | None:
        return self.ledger.value("result", "fit")

    @property
    def comparison(self) -> Any:
        return self.ledger.value("comparison", "comparison")

    @property
    def result(self) -> Any:
        """The cube, which is made when it is first asked for."""
        return self._cube("result")

    @property
    def std(self) -> Any:
        return self._cube("std") if self.fit is not None and self.fit.has_errors else None

    def _cube(self, name: str) -> Any:
        if self.fit is not None and name not in self._cubes:
            self._cubes[name] = run(steps.CUBES[name], {"fit": self.fit})
        return self._cubes.get(name)

    @property
    def method_options(self) -> dict[str, Any]:
        return dict(self.options.get(self.method, {}))

    @property
    def guide_file(self) -> str:
        return typed_path(self.guide_path) if METHODS[self.method].takes_guide else ""

    @property
    def low_loss_file(self) -> str:
        return typed_path(self.low_loss_path)

    @property
    def low_loss_apart(self) -> str | None:
        """The file that the views take, since it was not fitted with the spectra."""
        return (self.low_loss_file or None) if self.source.saved is not None else self._coarse_low_loss

    def _correct_default(self) -> bool:
        return METHODS[self.method].takes_offsets

    def _method_changed(self) -> None:
        self.correct = self._correct_default()

    def set_option(self, name: str, text: Any) -> None:
        """Set an option of the present method from a field. Empty means automatic."""
        option = next(option for option in options_of(METHODS[self.method]) if option.name == name)
        value = text
        if isinstance(text, str):
            value = None if text.strip().lower() in ("", "automatic") else text.strip()
            # What does not parse is kept as typed, for the error that Reconstruct then gives.
            with suppress(TypeError, ValueError):
                value = value and option.kind(value)
        chosen = self.method_options | {name: value}
        if value in (None, option.default):
            del chosen[name]
        options = {**self.options, self.method: chosen}
        self.options = {method: given for method, given in options.items() if given}

    def out_of_date(self, name: str) -> str:
        """Why a result does not belong to the fields on the screen; empty if it does."""
        if not (step := self.ledger.out_of_date(name)):
            return ""
        if step == "source" and self.ledger.get(step).inputs.get("signal_state", "") not in (
            "",
            self.signal_state,
        ):
            return f"{OUT_OF_DATE}: the signal was cropped or calibrated. Press Reconstruct to follow it."
        what = {"source": "the files", "crop": "the energy range", "result": "the files or the settings"}
        button = (
            "Reconstruct" if step in what and self.signal is not None else self.ledger.get(step).step.button
        )
        return f"{OUT_OF_DATE}: you have changed {what.get(step, 'what it was made from')}. Press {button}."

    def current(self, name: str) -> CachedResult:
        """For whatever leaves the panel, or is built on."""
        if reason := self.out_of_date(name):
            raise ValueError(reason)
        return self.ledger.get(name)

    def required_fit(self) -> Fit:
        return self.current("result").variables["fit"]

    def crop(self) -> None:
        """Bring the measured data up to date with the fields."""
        if not self.has_data:
            raise ValueError("Nothing is open. Open the measured file.")
        if self.ledger.out_of_date("source"):
            wanted, energies = self.energy_range, self.source.all_energies
            same_file = self.file == self._open_file
            self.open()
            if same_file and np.array_equal(energies, self.source.all_energies):
                self.energy_range = wanted
        if self.signal is None:
            raise ValueError("A saved fit holds no measured spectra. Open the measured file.")
        self.source = replace(self.source)  # the user may have changed its values
        if self.ledger.out_of_date("crop"):
            made = self.ledger.attempt("crop", energies=(energies := self.source.all_energies))
            source = replace(
                self.source, cropped=made.variables.get("cropped"), energies_before_crop=energies
            )
            with collecting():  # it was said on opening
                _ = source.acquisition
            self.source = source
            self.ledger.keep("crop", made)
            self._start_over(same_sample=True)

    def reconstruct(self) -> None:
        self.crop()
        self.status = f"Reconstructing by {self.method}…"
        low_loss = self._low_loss_alongside()
        with reporting_to(self._advance):
            made = self.ledger.attempt("result", **self._with_guide(), low_loss=low_loss)
        self._advance(1.0)
        self._coarse_low_loss = None if low_loss else made.inputs["low_loss_file"] or None
        self.ledger.keep("result", made)
        self._follow_fit()
        self.changed = "result"
        self.status = _outcome(made.variables["fit"], self.guide is not None or bool(self.guide_file))

    def compare(self) -> None:
        self.crop()
        self.status = "Comparing the methods on held-out pixels…"
        with reporting_to(self._advance):
            self.ledger.make("comparison", **self._with_guide())
        self.changed = "comparison"
        self.status = f"{self.comparison.best} predicts the held-out pixels best."

    def _with_guide(self) -> dict[str, Any]:
        return {"source": self.source, "has_guide": self.guide is not None, "given": {"guide": self.guide}}

    def _low_loss_alongside(self) -> tuple[str, DataSet] | None:
        """The file and data set of a low loss at the same pixels, which is fitted with the spectra."""
        grid, own = self.source.template.grid, self.source.own_low_loss
        if not (file := self.low_loss_file):
            return None if own is None or is_coarser(own.grid, grid) else (self.source.files[0], own)
        if is_coarser(open_low_loss(file).data.shape[:-1], grid):
            return None
        return file, max(
            (one for one in data_sets(file) if one.is_low_loss), key=lambda one: math.prod(one.grid)
        )

    def _show(self, made: CachedResult, source: Source, same_sample: bool) -> None:
        """Other data. What was made from the earlier ones goes."""
        if source.template.energy is None:
            raise ValueError("This is the fit of one image, and the panel shows spectra. Use its `signal()`.")
        self.source = source
        self.ledger.keep("source", made)
        # Quietly, since the widgets still have the bounds of the earlier data.
        self.trait_setq(energy_range=tuple(self.energies[[0, -1]]))
        self.ledger.keep("crop", self.ledger.attempt("crop", energies=source.all_energies))
        if source.saved is not None:
            made.warnings += source.saved.warnings
            self.ledger.make("result", step=steps.SAVED_FIT)
        self._start_over(same_sample)
        is_automatic = self.method == DEFAULT_METHOD and self.correct and not self.method_options
        ready = "Press Reconstruct." + (" Every setting is automatic." if is_automatic else "")
        ready += _FULL if source.mask.all() else ""
        self.status = ready if source.saved is None else f"Opened a fit by {source.saved.method}."

    def _start_over(self, same_sample: bool) -> None:
        self._show_first(same_sample)
        self._follow_fit()
        self.changed = "source"

    def _show_first(self, same_sample: bool) -> None:
        raise NotImplementedError

    def _follow_fit(self) -> None:
        self._cubes = {}


def _outcome(fit: Fit, has_guide: bool) -> str:
    record = fit.metadata.Reconstruction.as_dictionary()
    details = [f"{fit.n_components} components"] if "n_spikes" in record else []
    details += [f"{record['n_spikes']} X-ray spikes left out"] if record.get("n_spikes") else []
    sentences = [f"Reconstructed by {fit.method}{': ' if details else ''}{', '.join(details)}."]
    if has_guide and METHODS[fit.method].takes_guide:
        sentences.append(f"The guide was {'used' if record['guided'] else 'not used'}.")
    if fit.instrument.corrected:
        sentences.append(f"Corrected: {', '.join(fit.instrument.corrected).replace('_', ' ')}.")
    if fit.instrument.rejected:
        sentences.append(f"Left out: {spelled_out(fit.instrument.rejected)}.")
    if fit.damage is not None:
        state = "as it was in the first frame" if fit.damage._shown_at else "as it was before"
        sentences.append(f"The beam changed the sample, which is shown {state}. See Instrument.")
    return " ".join(sentences)
