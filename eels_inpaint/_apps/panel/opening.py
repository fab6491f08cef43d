"""The panel's files: which is open, and the fields that belong to it."""

from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np
import traits.api as t

import eels_inpaint as ei

from ..._fitting.fit_file import holds_fit
from ..._io.readers.files import source_file
from ..._io.signal_calibration import axis_dicts
from ..._utils.array_files import existing
from ..._utils.warnings import Caution, collecting
from ...results._fit import Fit
from ...signals import PartialEELSSpectrum
from . import steps
from .data_sets import DataSet, chosen, data_sets
from .ledger import CachedResult, Ledger
from .source import Source
from .typed import typed_path
from .worker import Worker

#: They were chosen for one sample, and are wrong for the next. By the name that the user is told.
_OF_ONE_FILE = {
    "where": "the scan path, mask or share",
    "select": "the data set",
    "low_loss_path": "the low loss",
    "guide_path": "the guide",
    "method": "the method",
    "options": "the settings",
    "correct": "the correction",
    "contrast": "the contrast",
}


class Opening(Worker):
    path = t.Str()
    where_kind = t.Enum("scan", "mask", "ratio")
    where = t.Str()
    select = t.Str()
    listed: Any = t.Dict()  # by the file that was last tried, its data sets
    low_loss_path = t.Str()
    guide_path = t.Str()

    #: Fired with "source", "result", or the name of what else was made. Signals cannot be traits.
    changed = t.Event()

    def __init__(self, guide: Any) -> None:
        super().__init__()
        self.guide, self.source = guide, Source()
        self.ledger = Ledger(steps.STEPS, self, {"ei": ei, "hs": hs, "np": np, "bool": bool})
        self._given: Any = None
        self._inherited: dict[str, Any] = {}  # what the open file had when another was picked
        self.status = "Open a spectrum-image, or a saved fit."

    @property
    def has_data(self) -> bool:
        return self.source.signal is not None or self.source.saved is not None

    @property
    def file(self) -> str:
        return typed_path(self.path)

    @property
    def choices(self) -> list[DataSet]:
        return held if len(held := self.listed.get(self.file, [])) > 1 else []

    @property
    def where_given(self) -> tuple[str, str]:
        text = typed_path(self.where)
        return self.where_kind if text else "", text

    @property
    def signal_state(self) -> str:
        """It changes when the user crops or calibrates their signal in place."""
        if not isinstance(self._given, PartialEELSSpectrum):
            return ""
        return repr((self._given.data.shape, axis_dicts(self._given.axes_manager._axes)))

    @property
    def _open_file(self) -> str | None:
        return None if (made := self.ledger.held("source")) is None else made.inputs["file"]

    def _path_changed(self, old: str, _: str) -> None:
        if typed_path(old) == self._open_file:
            self._inherited = {name: getattr(self, name) for name in _OF_ONE_FILE}

    def take(self, given: Any) -> None:
        if not isinstance(given, Fit | PartialEELSSpectrum):
            raise TypeError(
                f"The panel opens a `PartialEELSSpectrum`, a `Fit` or a file; not {type(given).__name__}. "
                "Use `PartialEELSSpectrum.from_signal`."
            )
        same_sample, self._given, is_fit = given is self._given, given, isinstance(given, Fit)
        made = self.ledger.attempt("source", steps.GIVEN, {"fit" if is_fit else "s": given})
        made.text = f"# {'fit is your fit' if is_fit else 's is your signal'}"
        self._show(
            made, Source(saved=given) if is_fit else Source(given, files=(source_file(given),)), same_sample
        )

    def open(self) -> None:
        if not self.file and self._given is not None:
            return self.take(self._given)
        if not self.file:
            raise ValueError("Give the name of a file to open.")
        self.status = "Opening…"
        if same_sample := self.file == self._open_file:
            return self._show(*self._read(), same_sample)
        before = {name: getattr(self, name) for name in _OF_ONE_FILE}
        inherited = [
            name for name in before if name in self._inherited and before[name] == self._inherited[name]
        ]
        self.reset_traits(inherited)
        self.trait_set(**{name: value for name, value in before.items() if name not in inherited})
        try:
            self._show(*self._read_needing(before["where"]), same_sample)
        except Exception:
            self.trait_set(**before)
            raise
        self.guide = self.guide if self._inherited == {} else None
        self._given, self._inherited = None, {}
        if gone := [_OF_ONE_FILE[name] for name in before if before[name] != getattr(self, name)]:
            self.said = [f"These belonged to the file before, and were reset: {'; '.join(gone)}."]
        return None

    def _read_needing(self, where: str) -> tuple[CachedResult, Source]:
        """A list of spectra cannot be opened without a scan path, so it keeps the one on the screen."""
        try:
            return self._read()
        except ValueError:
            if self.where == where or self.where_kind == "ratio":
                raise
        self.where = where
        return self._read()

    def _read(self) -> tuple[CachedResult, Source]:
        file, where = self.file, steps.where_of(self.where_given)
        files = (file, *(value for value in where.values() if isinstance(value, str)))
        if holds_fit(existing(file)):
            made = self.ledger.attempt("source", chosen=None, is_full=False)
            return made, Source(saved=made.variables["fit"], files=files)
        self.listed = {file: (held := data_sets(file))}
        data_set, low_loss = chosen(held, self.select.strip(), Path(file).name)

        def read(where: dict[str, Any], is_full: bool) -> tuple[CachedResult, Source]:
            made = self.ledger.attempt("source", chosen=data_set, is_full=is_full)
            source = Source(made.variables["s"], where, files=files, own_low_loss=low_loss)
            with collecting() as doubts:
                _ = source.acquisition  # other signals than EELS are checked only now
            made.warnings += doubts
            return made, source

        made, source = read(where, False)
        is_vacuum = not where and any(Caution.of(text).option == "ratio" for text in made.warnings)
        return read({"ratio": 1}, True) if is_vacuum else (made, source)

    def _show(self, made: CachedResult, source: Source, same_sample: bool) -> None:
        raise NotImplementedError
