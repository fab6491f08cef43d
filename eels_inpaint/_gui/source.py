"""The data that the panel shows, and how a call in Python spells them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._fit.fit import Fit, load_fit
from .._fit.fit_file import holds_fit
from .._reading import cubes
from .._reading.acquisition import Acquisition
from .._reading.files import existing, open_signal, source_file
from .._reading.ingest import acquire
from .._reading.template import Template, axis_dicts
from .._reading.where import Where
from .._support.types import Array
from .._views.maps import above_background
from .._views.windows import window_channels, window_weights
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
        signal = open_signal(path, lazy=None, select=select)
        acquisition = acquire(signal, Where(**where))
        lazy = {"lazy": True} if acquisition.lazy else {}
        if acquisition.full_type not in ("", "EELS", "TEM EELS"):
            call = f"s = hs.load({_spelled(path, **lazy)})" + f"[{select}]" * (select is not None)
            return cls(signal, where, call=call, files=files)
        keywords = where | lazy | ({} if select is None else {"select": select})
        return cls(acquisition.as_partial(), call=f"s = ei.load({_spelled(path, **keywords)})", files=files)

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
        return self.acquisition or self.saved._contents.template  # type: ignore[union-attr]

    @property
    def mask(self) -> Array:
        return (self.acquisition or self.saved._contents).mask  # type: ignore[union-attr]

    @property
    def order(self) -> Array | None:
        return (self.acquisition or self.saved._contents).order  # type: ignore[union-attr]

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

    def fit_call(self, arguments: list[str]) -> str:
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
            return self.saved._contents.mean_spectrum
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
        weights, mixing = window_weights(energies, window), np.ones((1, 1))
        if background is not None:
            weights, mixing = above_background(
                self.template, sums, weights[0], window_weights(energies, background)
            )
        result[self.mask] = np.sum(sums(weights) * mixing, axis=1)
        return result


def _spelled(*arguments: Any, **keywords: Any) -> str:
    return ", ".join([*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())])
