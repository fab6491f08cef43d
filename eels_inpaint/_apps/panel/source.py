"""The data that the panel shows, as they were measured."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._analysis.background import above_background
from ..._fitting.windows import background_weights, window_weights
from ..._io import cubes
from ..._io.acquisition import Acquisition
from ..._io.layouts.ingest import acquire
from ..._io.sampling_spec import SamplingSpec
from ..._io.signal_calibration import SignalCalibration
from ..._utils.types import Array
from ...results._fit import Fit
from ...signals import PartialEELSSpectrum
from .data_sets import DataSet

_HELD_BYTES = 700e6  # of a lazy cube's measured spectra; with more, each view reads the file


@dataclass(frozen=True)
class Source:
    """A partial EELS signal; or another signal, with `where` it was measured; or only a saved fit."""

    whole: Any = None
    where: dict[str, Any] = field(default_factory=dict)
    saved: Fit | None = None
    files: tuple[str, ...] = ()  # which are never overwritten
    cropped: Any = None
    energies_before_crop: Array | None = None
    own_low_loss: DataSet | None = None  # in the same file, as in dual EELS

    @property
    def signal(self) -> Any:
        return self.whole if self.cropped is None else self.cropped

    @property
    def variable(self) -> str:
        return "s" if self.cropped is None else "cropped"

    @property
    def is_partial(self) -> bool:
        return isinstance(self.whole, PartialEELSSpectrum)

    @property
    def is_timed(self) -> bool:
        return self.acquisition is not None and self.acquisition.timed

    @cached_property
    def acquisition(self) -> Acquisition | None:
        if self.signal is None:
            return None
        return (
            self.signal._verified() if self.is_partial else acquire(self.signal, SamplingSpec(**self.where))
        )

    @property
    def template(self) -> SignalCalibration:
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
        return self.template.energies if self.energies_before_crop is None else self.energies_before_crop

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
