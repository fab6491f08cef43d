"""How sparse can a scan be? Simulate the choices at equal dose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from .._fit.calls import fit_acquisitions
from .._fit.settings import checked_settings, measured, progress_bar
from .._instrument.corrections import FLAWS
from .._instrument.simulation import Flaws, detected, draw_corrections, reading_matrix
from .._instrument.visits import Visits
from .._model.model import require_enough
from .._model.pipeline import fit_models
from .._reading.acquisition import Acquisition
from .._reading.ingest import acquire
from .._reading.visit_lists import VisitList
from .._reading.where import Where
from .._solvers.table import DEFAULT_METHOD
from .._subspace.subspace import Subspace
from .._support.limits import require_memory
from .._support.types import Array, part_of
from .._support.warnings import collecting
from ..results._dose_plan import DosePlan
from ..scans import Scan
from ..scans._patterns import PATTERNS


def simulate_doses(
    reference: Any,
    truth: Any,
    *,
    ratios: Sequence[float],
    patterns: Sequence[str],
    dose: float,
    readout: float,
    flaws: Flaws | None,
    method: str,
    random_state: int | None,
    show_progressbar: bool | None,
) -> DosePlan:
    """`plan_dose` describes the parameters. Without a `truth`, the denoised reference stands for it."""
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not patterns or not set(patterns) <= set(PATTERNS):
        raise ValueError(f"`patterns` takes names from {', '.join(PATTERNS)}; not {patterns!r}.")
    if not len(ratios) or not all(0 < ratio < 1 for ratio in ratios):
        raise ValueError(
            f"`ratios` are shares between 0 and 1, such as 0.2; not {ratios!r}. The full scan is always "
            "added."
        )
    if not 0 < dose < np.inf or not 0 <= readout <= 1:
        raise ValueError(f"`dose` must be above 0, and `readout` from 0 to 1; not {dose!r} and {readout!r}.")
    if flaws is not None and not isinstance(flaws, Flaws):
        raise TypeError(f"`flaws` is an `eels_inpaint.data.Flaws`, such as `Flaws.typical()`; not {flaws!r}.")
    with collecting():
        acquisition = acquire(reference, Where(), expect_full=True)
    if not acquisition.mask.all():
        raise ValueError(
            f"The reference must be a full scan, but only {acquisition.mask.mean():.0%} of its pixels are "
            "measured."
        )
    require_memory(
        24.0 * acquisition.cube.size, "Planning on this reference", "Crop it with `inav`, or rebin it."
    )
    ratios = tuple(sorted({float(ratio) for ratio in ratios}))
    scans = [Scan(acquisition.grid, np.arange(acquisition.mask.size))] + [
        PATTERNS[name](acquisition.grid, ratio, random_state=random_state)
        for name in patterns
        for ratio in ratios
    ]
    of_full, of_partial = (
        checked_settings(name, {}, False, random_state)._replace(errors=False)
        for name in (DEFAULT_METHOD, method)
    )
    require_enough(min((scan.mask for scan in scans), key=np.sum))
    acquisition = replace(acquisition, visit_list=None)

    with progress_bar(show_progressbar, "Dose plan") as progress:
        step = 1 / (len(scans) + 1)
        (model,) = fit_models([measured(acquisition, of_full)], of_full, part_of(progress, 0, step))
        if not model.subspace.is_noisy:
            raise ValueError(
                "The reference shows no noise, so it does not tell what a dose buys. Give a measured scan."
            )
        truth = (
            model.factors.values(np.float32).reshape(acquisition.shape)
            if truth is None
            else np.asarray(truth.data)
        )
        noise = _noise_like(model.subspace, np.random.default_rng(random_state)).reshape(truth.shape)
        errors = []
        for number, scan in enumerate(scans, 1):
            dwell = dose / scan.ratio
            own_noise = noise * float(np.sqrt((1 - readout) / dwell + readout / dwell**2))
            simulated = _simulated(acquisition, scan, truth, own_noise, flaws, of_full.random_state)
            settings = (of_partial if number > 1 else of_full)._replace(
                correct=() if flaws is None else FLAWS
            )
            # Scans that are too sparse are simulated on purpose.
            with collecting():
                (fit,) = fit_acquisitions(
                    [simulated], settings, None, part_of(progress, number * step, (number + 1) * step)
                )
            estimate = fit.signal(lazy=False).data
            errors.append(float(np.sum((estimate - truth) ** 2, dtype=float) / np.sum(truth**2, dtype=float)))
    rows = np.reshape(errors[1:], (len(patterns), -1)).tolist()
    return DosePlan(ratios, {name: tuple(row) for name, row in zip(patterns, rows, strict=True)}, errors[0])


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


def _simulated(
    full: Acquisition, scan: Scan, truth: Array, noise: Array, flaws: Flaws | None, seed: int
) -> Acquisition:
    """What this scan would record."""
    if flaws is None:
        return replace(full, cube=truth + noise, mask=scan.mask)
    visits = Visits(full.grid_mask.shape, scan.coordinates[:, ::-1].astype(float), np.arange(len(scan)))
    course = draw_corrections(flaws._lasting(scan.ratio), len(scan), np.random.default_rng(seed))
    flat = (scan.mask.size, -1)
    spectra = (
        detected(reading_matrix(course, visits) @ truth.reshape(flat), course, visits)
        + noise.reshape(flat)[scan.path]
    )
    return full.holding(VisitList(spectra.astype(np.float32), visits))
