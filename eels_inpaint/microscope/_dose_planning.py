"""How sparse can a scan be? Simulate the choices at equal dose, on a reference scan or the built-in sample.

The denoised reference stands for the truth, and its subspace gives the noise. A planned scan of n visits,
with the fraction `dose` of the reference's total dose, stays at each for d = dose · pixels / n of the
reference's dwell time. Scaled to the reference's counts, its noise variance is that of the reference times

    (1 − readout) / d + readout / d²,

since shot noise grows with the counts, and read-out noise does not. Each simulated scan is fitted as a real
one would be, and scored by its normalised mean squared error (NMSE) about the truth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import constants, fft

from .._fitting.damage import Exposure, is_of_one_spot
from .._fitting.settings import checked_settings, progress_bar
from .._fitting.solving import solve_acquisitions
from .._fitting.windows import window_weights
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import acquire
from .._io.layouts.visit_lists import VisitList
from .._io.sampling_spec import SamplingSpec
from .._reconstruction.instrument.corrections import FLAWS
from .._reconstruction.instrument.damage_regression import change_of
from .._reconstruction.instrument.dose import DoseResponse, doses
from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.instrument.simulation import Flaws, damaged, detected, draw_corrections, reading_matrix
from .._reconstruction.model import require_enough
from .._reconstruction.solvers.methods import DEFAULT_METHOD, find_method
from .._reconstruction.subspace.subspace import Subspace
from .._utils.limits import require_memory
from .._utils.types import Array, Progress, no_progress, part_of
from .._utils.warnings import collecting
from ..data._sample import Sample, sample
from ..results._damage import Damage
from ..results._dose_plan import DosePlan
from ..results._fit import Fit
from ..scans import Scan
from ..scans._patterns import PATTERNS
from ..signals._fit import fit_acquisitions

_TOTALS = (0.25, 0.75, 2.0, 4.0)  # the total doses that are tried with damage, in critical doses
_DOSE_OF_A_PASS = 0.25  # critical doses, so that several passes lie on the slope of the law
_MOST_PASSES = 16  # as many as the largest total takes
_NEARLY_AS_GOOD = 1.25  # times the least error. A lower dose that comes this near is preferred


def plan_dose(
    reference: Any = None,
    *,
    ratios: Sequence[float] = (0.05, 0.1, 0.2, 0.4),
    patterns: Sequence[str] = ("uniform", "blue_noise"),
    dose: float = 0.2,
    readout: float = 0.0,
    flaws: Flaws | None = None,
    window: Any = None,
    background: Any = None,
    damage: Any = None,
    method: str = DEFAULT_METHOD,
    random_state: int | None = 0,
    show_progressbar: bool | None = None,
) -> DosePlan:
    """Simulate sparse scans and a full one, all with the same total dose, and compare their errors.

    Detail that is hidden by the noise of the reference is missing from the simulation, so the plan is
    optimistic about sparse scans.

    Parameters
    ----------
    reference : signal or data.Sample, optional
        A full scan of a sample like yours. Its denoised version stands for the true sample, and its noise
        sets that of the simulation. By default, the built-in sample is used.
    ratios : sequence of float, default (0.05, 0.1, 0.2, 0.4)
        The fractions of the pixels to try.
    patterns : sequence of str, default ("uniform", "blue_noise")
        The patterns to compare, from ``"uniform"``, ``"blue_noise"`` and ``"line_hop"``.
    dose : float, default 0.2
        The total dose of every scan, as a fraction of the reference's. A scan whose ratio equals ``dose``
        has the dwell time of the reference.
    readout : float, default 0
        The fraction of the reference's noise variance that is read-out noise, and so does not depend on the
        dwell time. It favours sparse scans, which have fewer read-outs.
    flaws : data.Flaws, optional
        The artefacts of the instrument during a full raster scan. A sparse scan takes only its ratio of
        that time, so it drifts less. Each scan is corrected as far as its order allows.
    window : (start, stop) or SpanROI, optional
        Score only the map of this energy window, as ``Fit.map`` makes it. By default the whole spectrum
        image is scored.
    background : (start, stop), a list of two of those, or SpanROI, optional
        The background window of that map.
    damage : Damage, optional
        The ``damage`` of an earlier fit of such a sample. The plan then chooses the number of passes and
        the total dose, and ``dose`` is not used.
    method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
        The method that reconstructs the sparse scans. The full scan is always denoised by GP.
    random_state : int, default 0
        The seed of every random choice.
    show_progressbar : bool, optional
        Whether to show the progress. By default, HyperSpy's preference decides.

    Returns
    -------
    DosePlan
        The error of each scan. It prints as a table, with advice.
    """
    patterns = [patterns] if isinstance(patterns, str) else patterns
    _check_choices(ratios, patterns, dose, readout)
    _check_extras(flaws, damage, window, background)
    find_method(method)
    ratios = tuple(sorted({float(ratio) for ratio in ratios}))
    reference = sample() if reference is None else reference
    is_simulated = isinstance(reference, Sample)
    acquisition = _read_reference(
        reference.noisy if is_simulated else reference, _MOST_PASSES if damage else 1
    )
    require_enough(PATTERNS[patterns[0]](acquisition.grid, ratios[0], random_state=random_state).mask)
    if window is not None:
        window_weights(acquisition.energies, window)  # refuses a window off the axis
    settings = checked_settings(DEFAULT_METHOD, {}, False, random_state)._replace(
        errors=False, residuals=False
    )

    fit_count = 1 + (len(_TOTALS) if damage else 1) + len(ratios) * len(patterns)
    with progress_bar(show_progressbar, "Dose plan") as progress:
        steps = (part_of(progress, step / fit_count, (step + 1) / fit_count) for step in range(fit_count))
        (denoised,) = solve_acquisitions([acquisition], settings, None, next(steps))
        subspace = denoised.result.models[0].subspace
        if not subspace.is_noisy:
            raise ValueError(
                "The reference shows no noise, so it does not tell what a dose buys. Give a measured scan."
            )
        truth = np.asarray(reference.truth.data) if is_simulated else denoised.cube.values(np.float32)
        truth = truth.reshape(acquisition.mask.size, -1)
        law = None if damage is None else _KnownDamage.of(damage, acquisition, truth)
        simulator = _Simulator(
            acquisition, truth, subspace, readout, flaws, law, window, background, settings.random_state
        )

        if damage is None:
            plan = DosePlan(
                ratios, {}, simulator.score([simulator.raster], dose, DEFAULT_METHOD, next(steps))
            )
        else:
            plan, dose = _plan_full_passes(simulator, damage, ratios, steps)
        errors = {
            pattern: tuple(
                simulator.score(simulator.draw_scans(pattern, ratio, plan.passes), dose, method, next(steps))
                for ratio in ratios
            )
            for pattern in patterns
        }
    return replace(plan, errors=errors)


def _check_choices(ratios: Sequence[float], patterns: Sequence[str], dose: float, readout: float) -> None:
    if not patterns or not set(patterns) <= set(PATTERNS):
        raise ValueError(f"`patterns` takes names from {', '.join(PATTERNS)}; not {patterns!r}.")
    if not len(ratios) or not all(0 < ratio < 1 for ratio in ratios):
        raise ValueError(
            f"`ratios` are fractions between 0 and 1, such as 0.2; not {ratios!r}. The full scan is always "
            "added."
        )
    if not 0 < dose < np.inf or not 0 <= readout <= 1:
        raise ValueError(f"`dose` must be above 0, and `readout` from 0 to 1; not {dose!r} and {readout!r}.")


def _check_extras(flaws: object, damage: object, window: object, background: object) -> None:
    if flaws is not None and not isinstance(flaws, Flaws):
        raise TypeError(f"`flaws` is an `eels_inpaint.data.Flaws`, such as `Flaws.typical()`; not {flaws!r}.")
    if damage is not None and not isinstance(damage, Damage):
        raise TypeError(f"`damage` is the `damage` of an earlier fit; not {damage!r}.")
    if window is None and background is not None:
        raise ValueError("A `background` needs the `window` of the map that is wanted.")


def _read_reference(signal: Any, passes: int) -> Acquisition:
    """The reference as one full scan, if so many simulated passes of it fit in memory."""
    with collecting():
        acquisition = acquire(signal, SamplingSpec(), expect_full=True)
    if not acquisition.mask.all():
        raise ValueError(
            f"The reference must be a full scan, but only {acquisition.mask.mean():.0%} of its pixels are "
            "measured."
        )
    needed = 24.0 * acquisition.cube.size * passes  # three copies in double precision
    require_memory(needed, "Planning on this reference", "Crop it with `inav`, or rebin it.")
    return replace(acquisition, visit_list=None)


def _plan_full_passes(
    simulator: "_Simulator", damage: Damage, ratios: tuple[float, ...], steps: Iterator[Progress]
) -> tuple[DosePlan, float]:
    """The plan of the best full passes under damage, and their dose as a fraction of the reference's."""
    exposure = Exposure.of(simulator.reference)
    # The law is not known beyond the dose at which it was seen.
    critical = min(damage.critical_dose.value, damage.total_dose) / exposure.dose
    passes = {total: int(np.clip(np.ceil(total / _DOSE_OF_A_PASS), 1, _MOST_PASSES)) for total in _TOTALS}
    errors = {
        total: simulator.score(
            [simulator.raster] * passes[total], total * critical, DEFAULT_METHOD, next(steps)
        )
        for total in _TOTALS
    }
    best = next(total for total in _TOTALS if errors[total] <= _NEARLY_AS_GOOD * min(errors.values()))
    dose = best * critical
    plan = DosePlan(
        ratios=ratios,
        errors={},
        full_scan_error=errors[best],
        total_dose=dose * exposure.dose,
        dwell_time=exposure.time * dose / passes[best] / constants.milli,
        current=exposure.current / constants.pico,
        passes=passes[best],
        by_dose={total * critical * exposure.dose: error for total, error in errors.items()},
    )
    return plan, dose


@dataclass(frozen=True)
class _KnownDamage:
    """The damage law of an earlier fit, with its doses as fractions of the reference's."""

    arrays: dict[str, Array]  # as `FitState.damage`
    response: DoseResponse
    gain: float  # from the reference's counts to that fit's

    @classmethod
    def of(cls, damage: Damage, reference: Acquisition, truth: Array) -> "_KnownDamage":
        if is_of_one_spot(damage._fitted):
            raise ValueError(
                "The `damage` of one spot does not tell how a map's materials change, or how far the harm "
                "spreads. Give that of a series of maps."
            )
        reference_dose = Exposure.of(reference).dose
        if damage.units != "e/Å²" or not np.isfinite(reference_dose):
            raise ValueError(
                "To plan with `damage`, its data and the reference both need their dose. Set the metadata "
                "`Acquisition_instrument.TEM.beam_current` in nA and "
                "`Acquisition_instrument.TEM.Detector.EELS.dwell_time` in s, and give the map's axes a unit "
                "of length."
            )
        energies, pristine, _ = damage._spectra()
        is_same_axis = len(energies) == truth.shape[1] and np.allclose(
            energies, reference.energies, atol=np.ptp(energies) / 100
        )
        if not is_same_axis:
            raise ValueError(
                "The `damage` was found on another energy axis than the reference's. Crop both alike."
            )
        arrays = damage._fitted.damage
        scale, power = arrays["course"]
        response = DoseResponse(scale * damage._unit_size / reference_dose, power)
        return cls(arrays, response, pristine.sum() / truth.mean(axis=0).sum())

    def apply(self, spectra: Array, dose: Array) -> Array:
        """(visits, channels) pristine spectra, after each one's dose."""
        reading = self.arrays["reading"]
        changes = self.arrays["changes"]
        composition = reading[0] + self.gain * spectra @ reading[1:]
        return spectra + change_of(self.response.terms(dose, len(changes)), composition, changes) / self.gain


@dataclass(frozen=True)
class _Simulator:
    """Records planned scans of a known sample, fits them, and scores the fits."""

    reference: Acquisition
    truth: Array  # (pixels, channels)
    subspace: Subspace  # the reference's, for its noise
    readout: float
    flaws: Flaws | None
    damage: _KnownDamage | None
    window: Any  # of the map that is scored. If it is None, the whole cube is
    background: Any
    seed: int

    @property
    def raster(self) -> Scan:
        return Scan(self.reference.grid, np.arange(self.reference.mask.size))

    def draw_scans(self, pattern: str, ratio: float, passes: int) -> list[Scan]:
        """A different scan of this pattern for each pass."""
        grid = self.reference.grid
        return [PATTERNS[pattern](grid, ratio, random_state=self.seed + index) for index in range(passes)]

    def score(self, passes: Sequence[Scan], dose: float, method: str, progress: Progress) -> float:
        """The NMSE of these passes. `dose` is their total, as a fraction of the reference's."""
        correct: Sequence[str] = ()
        if self.flaws:
            correct = FLAWS
        elif self.damage:
            correct = ("damage",)
        fit = self._fit(self._record(passes, dose), method, correct, progress)
        if self.window is None:
            truth = self.truth
            estimate = fit.signal(lazy=False).data
        else:
            exact = replace(self.reference, cube=self.truth.reshape(self.reference.shape))
            truth = self._map(self._fit(exact, "nearest"))
            estimate = self._map(fit)
        squared_error = np.nansum((estimate.ravel() - truth.ravel()) ** 2, dtype=float)
        return float(squared_error / np.nansum(truth**2, dtype=float))

    def _map(self, fit: Fit) -> Array:
        with collecting():
            return fit.map(self.window, background=self.background).value.data

    def _fit(
        self, scanned: Acquisition, method: str, correct: Sequence[str] = (), progress: Progress = no_progress
    ) -> Fit:
        settings = checked_settings(method, {}, list(correct), self.seed)._replace(errors=False)
        with collecting():  # scans that are too sparse are simulated on purpose
            return fit_acquisitions([scanned], settings, None, progress)[0]

    def _record(self, passes: Sequence[Scan], dose: float) -> Acquisition:
        """What the microscope would record, at the reference's scale of counts."""
        rng = np.random.default_rng(self.seed)
        reference = self.reference
        sizes = [len(scan) for scan in passes]
        dwell = dose * len(self.truth) / sum(sizes)
        noise_factor = float(np.sqrt((1 - self.readout) / dwell + self.readout / dwell**2))
        if self.flaws is None and self.damage is None:
            cube = self.truth + noise_factor * _draw_noise(self.subspace, rng)
            return replace(reference, cube=cube.reshape(reference.shape), mask=passes[0].mask)

        positions = np.vstack([scan.coordinates[:, ::-1] for scan in passes]).astype(float)
        pass_of = np.repeat(np.arange(len(passes)), sizes) if len(passes) > 1 else None
        scan_path = ScanPath(reference.grid_mask.shape, positions, np.arange(len(positions)), pass_of)
        flaws = (self.flaws or Flaws())._lasting(passes[0].ratio)
        artefacts = draw_corrections(flaws, len(positions), np.random.default_rng(self.seed))
        spectra = damaged(reading_matrix(artefacts, scan_path) @ self.truth, flaws, artefacts, scan_path)
        if self.damage is not None:
            visits = doses(scan_path, artefacts.positions(scan_path), self.damage.arrays["spread"][0])
            spectra = self.damage.apply(spectra, dwell * visits)
        noise = np.vstack([_draw_noise(self.subspace, rng)[scan.path] for scan in passes])
        recorded = detected(spectra, artefacts, scan_path) + noise_factor * noise
        return reference.holding(VisitList(recorded.astype(np.float32), scan_path))


def _draw_noise(subspace: Subspace, rng: np.random.Generator) -> Array:
    """(pixels, channels) fresh noise with the reference's variances, and its correlation between channels.

    White noise is filtered by the root of the power spectrum, which is the Fourier transform of the
    correlation (Wiener-Khinchin). The measured correlation is cut short, so that transform needs a floor.
    """
    channels = len(subspace.scale)
    lags = np.arange(len(subspace.correlation))
    power = 2 * np.cos(2 * np.pi * np.outer(fft.rfftfreq(channels), lags)) @ subspace.correlation - 1
    white = rng.standard_normal((len(subspace.level), channels), np.float32)
    noise = fft.irfft(fft.rfft(white) * np.sqrt(power.clip(0.01)).astype(np.float32), channels)
    noise *= subspace.noise_std
    noise *= np.sqrt(subspace.level)[:, None]
    return noise
