"""What a planned scan would record of a known sample, and how well its fit would do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from .._fitting.settings import checked_settings
from .._io.acquisition import Acquisition
from .._io.layouts.visit_lists import VisitList
from .._reconstruction.instrument.corrections import FLAWS
from .._reconstruction.instrument.damage_regression import change_of
from .._reconstruction.instrument.dose import DoseResponse, doses
from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.instrument.simulation import Flaws, damaged, detected, draw_corrections, reading_matrix
from .._reconstruction.subspace.subspace import Subspace
from .._utils.types import Array, Progress, no_progress
from .._utils.warnings import collecting
from ..results._fit import Fit
from ..scans import Scan
from ..signals._fit import fit_acquisitions


@dataclass(frozen=True)
class KnownDamage:
    """That of an earlier fit, with its doses as shares of the reference's."""

    arrays: dict[str, Array]
    course: DoseResponse
    gain: float  # from the reference's counts to that fit's

    def applied(self, spectra: Array, dose: Array) -> Array:
        reading, changes = self.arrays["reading"], self.arrays["changes"]
        make_up = reading[0] + self.gain * spectra @ reading[1:]
        return spectra + change_of(self.course.terms(dose, len(changes)), make_up, changes) / self.gain


@dataclass(frozen=True)
class DoseSimulator:
    reference: Acquisition
    truth: Array  # (pixels, channels)
    subspace: Subspace  # the reference's, for its noise
    readout: float
    flaws: Flaws | None
    damage: KnownDamage | None
    windows: tuple[Any, Any]  # of the map that is scored, and of its background. Without, the cube is
    seed: int

    def error(self, passes: Sequence[Scan], dose: float, method: str, progress: Progress) -> float:
        """The NMSE. `dose` is that of all the passes, as a share of the reference's."""
        correct = FLAWS if self.flaws else ("damage",) * bool(self.damage)
        fit = self._fit(self._recorded(passes, dose), method, correct, progress)
        if self.windows[0] is None:
            truth, estimate = self.truth, fit.signal(lazy=False).data
        else:
            exact = self._fit(
                replace(self.reference, cube=self.truth.reshape(self.reference.shape)), "nearest"
            )
            truth, estimate = self._map(exact), self._map(fit)
        return float(
            np.nansum((estimate.ravel() - truth.ravel()) ** 2, dtype=float) / np.nansum(truth**2, dtype=float)
        )

    def _map(self, fit: Fit) -> Array:
        with collecting():
            return fit.map(self.windows[0], background=self.windows[1]).value.data

    def _fit(
        self, scanned: Acquisition, method: str, correct: Sequence[str] = (), progress: Progress = no_progress
    ) -> Fit:
        settings = checked_settings(method, {}, list(correct), self.seed)._replace(errors=False)
        with collecting():  # scans that are too sparse are simulated on purpose
            return fit_acquisitions([scanned], settings, None, progress)[0]

    def _recorded(self, passes: Sequence[Scan], dose: float) -> Acquisition:
        rng, full, count = np.random.default_rng(self.seed), self.reference, sum(map(len, passes))
        dwell = dose * len(self.truth) / count
        size = float(np.sqrt((1 - self.readout) / dwell + self.readout / dwell**2))
        if self.flaws is None and self.damage is None:
            cube = self.truth + size * _noise_like(self.subspace, rng)
            return replace(full, cube=cube.reshape(full.shape), mask=passes[0].mask)
        positions = np.vstack([scan.coordinates[:, ::-1] for scan in passes]).astype(float)
        numbers = np.repeat(np.arange(len(passes)), list(map(len, passes))) if len(passes) > 1 else None
        scan_path = ScanPath(full.grid_mask.shape, positions, np.arange(count), numbers)
        flaws = (self.flaws or Flaws())._lasting(passes[0].ratio)
        course = draw_corrections(flaws, count, np.random.default_rng(self.seed))
        spectra = damaged(reading_matrix(course, scan_path) @ self.truth, flaws, course, scan_path)
        if self.damage is not None:
            spread = self.damage.arrays["spread"][0]
            spectra = self.damage.applied(
                spectra, dwell * doses(scan_path, course.positions(scan_path), spread)
            )
        noise = np.vstack([_noise_like(self.subspace, rng)[scan.path] for scan in passes])
        return full.holding(
            VisitList((detected(spectra, course, scan_path) + size * noise).astype(np.float32), scan_path)
        )


def _noise_like(subspace: Subspace, rng: np.random.Generator) -> Array:
    """Fresh noise with the reference's variance in each channel and pixel, and its correlation."""
    channels, correlation = len(subspace.scale), subspace.correlation
    power = (
        2 * np.cos(2 * np.pi * np.outer(fft.rfftfreq(channels), np.arange(len(correlation)))) @ correlation
        - 1
    )
    white = rng.standard_normal((len(subspace.level), channels), np.float32)
    noise = fft.irfft(fft.rfft(white) * np.sqrt(power.clip(0.01)).astype(np.float32), channels)
    noise *= subspace.noise_std
    noise *= np.sqrt(subspace.level)[:, None]
    return noise
