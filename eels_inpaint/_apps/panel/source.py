"""The data that are open in the panel, as they were measured."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import eels_inpaint as ei

from ..._analysis.background import above_background, removal_for
from ..._fitting.settings import reporting_to
from ..._fitting.windows import background_weights, window_weights
from ..._io import cubes
from ..._io.acquisition import Acquisition
from ..._io.layouts.ingest import acquire
from ..._io.readers.files import DataSet, choose_data_set, list_data_sets
from ..._io.readers.spectrum_files import is_coarser
from ..._io.sampling_spec import SamplingSpec
from ..._io.signal_calibration import SignalCalibration
from ..._utils.types import Array
from ..._utils.warnings import collecting
from ...results._fit import Fit
from ...signals import PartialEELSSpectrum
from ..results import calibration_of
from .windows import Span

#: The measured spectra of a lazy cube are held in memory up to this size, so that a drag is smooth. Beyond
#: it, each view reads the file.
_HELD_BYTES = 700e6


@dataclass(frozen=True, eq=False)
class Source:
    """A partial EELS signal; or another signal, with the keywords of its sampling; or only a saved fit."""

    whole: Any = None  # the signal before any crop
    sampling: dict[str, Any] = field(default_factory=dict)  # `scan`, `mask` or `ratio`
    saved: Fit | None = None
    files: tuple[str, ...] = ()  # what it was read from, with the signal's file first
    cropped: Any = None
    energies_before_crop: Array | None = None
    dual_low_loss: DataSet | None = None  # a low loss in the signal's own file

    @property
    def signal(self) -> Any:
        return self.whole if self.cropped is None else self.cropped

    @property
    def variable(self) -> str:
        """The signal's name in the Python that is shown."""
        return "s" if self.cropped is None else "cropped"

    @property
    def name(self) -> str:
        """What the names of exported files start with."""
        return Path(self.files[0]).stem if self.files and self.files[0] else "map"

    @property
    def is_partial(self) -> bool:
        return isinstance(self.whole, PartialEELSSpectrum)

    @property
    def is_timed(self) -> bool:
        """Whether the order in which the beam visited the pixels is known."""
        return self.acquisition is not None and self.acquisition.timed

    @property
    def is_one_spectrum(self) -> bool:
        return self.mask.size == 1

    @property
    def is_line(self) -> bool:
        return self.mask.ndim == 1 and not self.is_one_spectrum

    @property
    def is_image(self) -> bool:
        return self.mask.ndim == 2 and not self.is_one_spectrum

    @cached_property
    def acquisition(self) -> Acquisition | None:
        if self.signal is None:
            return None
        if self.is_partial:
            return self.signal._verified()
        return acquire(self.signal, SamplingSpec(**self.sampling))

    @property
    def calibration(self) -> SignalCalibration:
        if self.saved is not None:
            return calibration_of(self.saved)
        assert self.acquisition is not None
        return self.acquisition

    @cached_property
    def mask(self) -> Array:
        """True at the measured pixels. Its shape is (ny, nx), or (n,) for a line."""
        if self.saved is not None:
            return np.reshape(self.saved.metadata.Sampling.mask, self.calibration.grid)
        assert self.acquisition is not None
        return self.acquisition.mask

    @property
    def all_energies(self) -> Array:
        return self.calibration.energies if self.energies_before_crop is None else self.energies_before_crop

    def find_low_loss(self, typed_file: str) -> tuple[str, DataSet] | None:
        """Return the file and the data set of the low loss: the user's, or else that of dual EELS."""
        if typed_file:
            return typed_file, choose_data_set(list_data_sets(typed_file), "low loss", Path(typed_file).name)
        return None if self.dual_low_loss is None else (self.files[0], self.dual_low_loss)

    def can_be_fitted_with(self, low_loss: DataSet) -> bool:
        """A low loss with fewer pixels cannot, and is given to each analysis instead."""
        if self.is_one_spectrum:
            return low_loss.is_spectrum
        return not is_coarser(low_loss.grid, self.calibration.grid)

    @cached_property
    def _spectra(self) -> Any:
        """The measured spectra, of shape (measured pixels, channels)."""
        assert self.acquisition is not None
        listed = self.acquisition.listed()
        return cubes.computed(listed) if listed.nbytes < _HELD_BYTES else listed

    @cached_property
    def mean_spectrum(self) -> Array:
        if self.saved is None:
            return self.measured_spectrum(self.mask)
        with collecting():  # this mean only scales a plot, and is no result to warn about
            return self.saved.spectrum().value.data

    def fit_mean_spectrum(self) -> Fit | None:
        """Fit the mean as one spectrum, whose edges can be found before there is a reconstruction."""
        calibration = self.calibration
        mean = calibration.signal(self.mean_spectrum, [], [calibration.energy or {}], calibration.full_type)
        try:
            with collecting(), reporting_to(lambda fraction: None):
                return ei.fit(mean)
        except ValueError:  # there are too few channels to tell their noise
            return None

    def measured_spectrum(self, region: Array) -> Array:
        """Average the measured spectra of a region. It is NaN if the region holds none."""
        rows = np.flatnonzero(region[self.mask])
        if not len(rows):
            return np.full(len(self.calibration.energies), np.nan)
        return cubes.computed(self._spectra[rows].mean(axis=0, dtype=float))

    def measured_map(self, window: Span, background: Any) -> Array:
        """Sum the measured counts above the background, as `Fit.map` does for a fit. Gaps are NaN."""

        def sum_spectra(weights: Array) -> Array:
            used = np.flatnonzero(weights.any(axis=0))
            channels = slice(used[0], used[-1] + 1)
            return cubes.computed(self._spectra[:, channels] @ weights[:, channels].T)

        energies = self.calibration.energies
        weights, mixing = above_background(energies, sum_spectra, *self._weights_of(window, background))
        counts = np.full(self.mask.shape, np.nan)
        counts[self.mask] = np.sum(sum_spectra(weights) * mixing, axis=1)
        return counts

    def background_under(self, spectrum: Array, window: Span, background: Any) -> Array:
        """Return the background that `Fit.spectrum` would take off a spectrum, at each channel."""
        removal = removal_for(self.calibration.energies, spectrum, *self._weights_of(window, background))
        return spectrum - removal.subtract_from(spectrum)

    def _weights_of(self, window: Span, background: Any) -> tuple[Array, Array]:
        inside = window_weights(self.calibration.energies, window)[0]
        return inside, background_weights(self.calibration, inside, background)
