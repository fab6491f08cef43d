"""The data that the panel shows, and how a call in Python spells them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._chemistry.background import above_background
from .._fit.fit import Fit, load_fit
from .._fit.fit_file import holds_fit
from .._reading import cubes
from .._reading.acquisition import Acquisition
from .._reading.files import close, open_signal, read_signals, source_file
from .._reading.ingest import acquire
from .._reading.low_loss_files import is_coarser, open_low_loss
from .._reading.runs import unfinished
from .._reading.template import EELS_TYPES, Template, axis_dicts
from .._reading.together import alongside, require_same_pixels
from .._reading.where import Where
from .._support.array_files import existing
from .._support.types import Array
from .._views.windows import background_weights, window_channels, window_weights
from ..signals import PartialEELSSpectrum

_HELD_BYTES = 700e6  # of a lazy cube's measured spectra; with more, each view reads the file


@dataclass(frozen=True)
class Source:
    """A partial EELS signal; or another signal, with `where` it was measured; or only a saved fit."""

    signal: Any = None
    where: dict[str, Any] = field(default_factory=dict)
    saved: Fit | None = None
    call: str = ""  # that opens it
    files: tuple[str, ...] = ()  # which are never overwritten
    channels: slice = field(default_factory=lambda: slice(None))
    own_low_loss: tuple[str, int] | None = None  # a data set of the same file, as in dual EELS

    @classmethod
    def of(cls, given: Any) -> "Source":
        if isinstance(given, Fit):
            return cls(saved=given)
        if not isinstance(given, PartialEELSSpectrum):
            raise TypeError(
                f"The panel opens a `PartialEELSSpectrum`, a `Fit` or a file; not {type(given).__name__}. "
                "Use `PartialEELSSpectrum.from_signal`."
            )
        return cls(given, files=(source_file(given),))

    @classmethod
    def opened(cls, path: str, where: dict[str, Any], select: int | None) -> "Source":
        files = (path, *(value for value in where.values() if isinstance(value, str)))
        if holds_fit(existing(path)):
            return cls(saved=load_fit(path), call=f"fit = ei.load_fit({path!r})", files=files)
        select, low = _dual(path) if select is None else (select, None)
        signal = open_signal(path, lazy=None, select=select)
        acquisition = acquire(signal, Where(**where), expect_full=True)
        where = where or ({"ratio": 1} if acquisition.mask.all() and np.any(acquisition.blank) else {})
        lazy = {"lazy": True} if acquisition.lazy else {}
        if acquisition.full_type not in EELS_TYPES:
            call = f"s = hs.load({_spelled(path, **lazy)})" + f"[{select}]" * (select is not None)
            return cls(signal, where, call=call, files=files)
        keywords = where | lazy | ({} if select is None else {"select": select})
        call = f"s = ei.load({_spelled(path, **keywords)})"
        source = cls(acquisition.as_partial(), where, call=call, files=files)
        return source if low is None else replace(source, own_low_loss=(path, low))

    def with_low_loss(self, path: str) -> tuple[list[Acquisition], list[str]]:
        """This acquisition, and any low loss at the same pixels; and the line of Python that opens that."""
        assert self.acquisition is not None
        path, select = (path, None) if path else self.own_low_loss or ("", None)
        if not path:
            return [self.acquisition], []
        signal = open_low_loss(path) if select is None else open_signal(path, lazy=None, select=select)
        if is_coarser(signal.data.shape[:-1], self.acquisition.grid):  # the views take it
            return [self.acquisition], []
        told = {} if "ratio" in self.where and not self.acquisition.timed else self.where
        if told:
            low = acquire(signal, Where(**told))
            call = f"ei.load({_spelled(path, **told, **({} if select is None else {'select': select}))})"
        else:
            low, call = (
                alongside(signal, self.acquisition),
                f"hs.load({path!r})" + f"[{select}]" * (select is not None),
            )
        require_same_pixels(self.acquisition, low, "The low loss and the spectrum-image")
        return [self.acquisition, low], [f"low_loss = {call}"]

    @property
    def is_partial(self) -> bool:
        return isinstance(self.signal, PartialEELSSpectrum)

    @cached_property
    def acquisition(self) -> Acquisition | None:
        if self.signal is None:
            return None
        signal = self.signal if self.channels == slice(None) else self.signal.isig[self.channels]
        return signal._verified() if self.is_partial else acquire(signal, Where(**self.where))

    @property
    def template(self) -> Template:
        return self.acquisition or self.saved._template  # type: ignore[union-attr]

    @property
    def mask(self) -> Array:
        return self.acquisition.mask if self.acquisition else self.saved._visited[0]  # type: ignore[union-attr]

    @property
    def order(self) -> Array | None:
        """None unless it is that of the beam."""
        if self.acquisition is None:
            return self.saved._visited[1]  # type: ignore[union-attr]
        return self.acquisition.order if self.acquisition.timed else None

    @property
    def name(self) -> str:
        return Path(self.files[0]).stem if self.files and self.files[0] else "map"

    @property
    def all_energies(self) -> Array:
        return self.template.energies if self.signal is None else self.signal.axes_manager.signal_axes[0].axis

    def state(self) -> str:
        """It changes when the user crops or calibrates the signal in place."""
        if self.signal is None:
            return ""
        return repr((self.signal.data.shape, axis_dicts(self.signal.axes_manager._axes)))

    def cropped(self, energies: tuple[float, float] | None) -> "Source":
        if energies is None:
            return replace(self, channels=slice(None))
        inside = window_channels(self.all_energies, energies)
        stop = None if inside.stop >= len(self.all_energies) - 1 else inside.stop
        return replace(self, channels=slice(inside.start or None, stop))

    def spelled(self) -> str:
        ends = (self.channels.start, self.channels.stop)
        bounds = ["" if end is None else repr(float(f"{self.all_energies[end]:.8g}")) for end in ends]
        return "s" + f".isig[{':'.join(bounds)}]" * any(bounds)

    def fit_call(self, arguments: list[str], with_low_loss: bool) -> str:
        if with_low_loss:
            return f"ei.fit({', '.join([f'[{self.spelled()}, low_loss]', *arguments])})[0]"
        if self.is_partial:
            return f"{self.spelled()}.fit({', '.join(arguments)})"
        return f"ei.fit({', '.join([self.spelled(), *arguments, *filter(None, [_spelled(**self.where)])])})"

    @cached_property
    def _spectra(self) -> Any:
        assert self.acquisition is not None
        listed = self.acquisition.listed()
        return cubes.computed(listed) if listed.nbytes < _HELD_BYTES else listed

    @cached_property
    def mean_spectrum(self) -> Array:
        if self.saved is not None:
            return self.saved._cube.mean_spectrum
        return self.measured_spectrum(self.mask)

    def measured_spectrum(self, region: Array) -> Array:
        """The mean over a region that holds measured pixels."""
        return cubes.computed(self._spectra[np.flatnonzero(region[self.mask])].mean(axis=0, dtype=float))

    def measured_map(self, window: Any, background: Any) -> Array:
        """NaN in the gaps."""

        def sums(weights: Array) -> Array:
            used = np.flatnonzero(weights.any(axis=0))
            span = slice(used[0], used[-1] + 1)
            return cubes.computed(self._spectra[:, span] @ weights[:, span].T)

        energies, result = self.template.energies, np.full(self.mask.shape, np.nan)
        inside = window_weights(energies, window)[0]
        fitted = background_weights(self.template, inside, background)
        weights, mixing = above_background(energies, sums, inside, fitted)
        result[self.mask] = np.sum(sums(weights) * mixing, axis=1)
        return result


def _dual(path: str) -> tuple[int | None, int | None]:
    """The numbers of the core loss and the low loss, if the file holds one of each and no other EELS."""
    if unfinished(Path(path).expanduser()) is not None:
        return None, None
    signals = read_signals(existing(path), True, None, None)
    starts = {
        number: own.axes_manager.signal_axes[0].axis.min()
        for number, own in enumerate(signals)
        if own.axes_manager.navigation_dimension and own.metadata.get_item("Signal.signal_type") == "EELS"
    }
    close(signals)
    low, core = ([number for number, start in starts.items() if (start < 0) == own] for own in (True, False))
    return (core[0], low[0]) if len(low) == len(core) == 1 else (None, None)


def _spelled(*arguments: Any, **keywords: Any) -> str:
    return ", ".join([*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())])
