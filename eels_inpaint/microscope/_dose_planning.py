"""Plan a dose on a reference scan, or on the built-in sample.

How sparse can a scan be? Simulate the choices at equal dose.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import constants

from .._fitting.damage import beam_of
from .._fitting.settings import checked_settings, measured, progress_bar
from .._fitting.windows import window_weights
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import acquire
from .._io.sampling_spec import SamplingSpec
from .._reconstruction.instrument.dose import DoseResponse
from .._reconstruction.instrument.simulation import Flaws
from .._reconstruction.model import require_enough
from .._reconstruction.pipeline import fit_models
from .._reconstruction.solvers.methods import DEFAULT_METHOD
from .._utils.limits import require_memory
from .._utils.types import Array, part_of
from .._utils.warnings import collecting
from ..data._sample import Sample, sample
from ..results._damage import Damage
from ..results._dose_plan import DosePlan
from ..scans import Scan
from ..scans._patterns import PATTERNS
from ._dose_simulator import DoseSimulator, KnownDamage

_TOTALS = (0.25, 0.75, 2.0, 4.0)  # the total doses that are tried, in critical doses
_A_PASS, _MOST_PASSES = 0.25, 16  # the first in critical doses
_ENOUGH = 1.25  # times the least error: a lower dose that comes this near is preferred


def simulate_doses(
    reference: Any,
    truth: Any,
    *,
    ratios: Sequence[float],
    patterns: Sequence[str],
    dose: float,
    readout: float,
    flaws: Flaws | None,
    window: Any,
    background: Any,
    damage: Damage | None,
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
    if damage is not None and not isinstance(damage, Damage):
        raise TypeError(f"`damage` is the `damage` of an earlier fit; not {damage!r}.")
    if window is None and background is not None:
        raise ValueError("A `background` needs the `window` of the map that is wanted.")
    with collecting():
        acquisition = acquire(reference, SamplingSpec(), expect_full=True)
    if not acquisition.mask.all():
        raise ValueError(
            f"The reference must be a full scan, but only {acquisition.mask.mean():.0%} of its pixels are "
            "measured."
        )
    require_memory(
        24.0 * acquisition.cube.size * (_MOST_PASSES if damage else 1),
        "Planning on this reference",
        "Crop it with `inav`, or rebin it.",
    )
    ratios = tuple(sorted({float(ratio) for ratio in ratios}))
    require_enough(PATTERNS[patterns[0]](acquisition.grid, ratios[0], random_state=random_state).mask)
    settings = checked_settings(DEFAULT_METHOD, {}, False, random_state)._replace(errors=False)
    acquisition, seed = replace(acquisition, visit_list=None), settings.random_state
    if window is not None:
        window_weights(acquisition.energies, window)
    checked_settings(method, {})
    raster, steps = Scan(acquisition.grid, np.arange(acquisition.mask.size)), len(ratios) * len(patterns)
    steps += 1 + (len(_TOTALS) if damage else 1)

    with progress_bar(show_progressbar, "Dose plan") as progress:
        parts = (part_of(progress, step / steps, (step + 1) / steps) for step in range(steps))
        (model,) = fit_models([measured(acquisition, settings)], settings, next(parts))
        if not model.subspace.is_noisy:
            raise ValueError(
                "The reference shows no noise, so it does not tell what a dose buys. Give a measured scan."
            )
        truth = model.factors.values(np.float32) if truth is None else np.asarray(truth.data)
        truth = truth.reshape(acquisition.mask.size, -1)
        known, electrons = _known(damage, acquisition, truth) if damage else (None, np.nan)
        bench = DoseSimulator(
            acquisition, truth, model.subspace, readout, flaws, known, (window, background), seed
        )
        count, exposure = 1, dict[str, Any]()
        if damage is None:
            of_full = bench.error([raster], dose, DEFAULT_METHOD, next(parts))
        else:
            critical = min(damage.critical_dose.value, damage.total_dose) / electrons
            by_total = {
                total: bench.error(
                    [raster] * _passes_for(total), total * critical, DEFAULT_METHOD, next(parts)
                )
                for total in _TOTALS
            }
            total = next(total for total in _TOTALS if by_total[total] <= _ENOUGH * min(by_total.values()))
            dose, count, of_full = total * critical, _passes_for(total), by_total[total]
            current, time, _ = beam_of(acquisition)
            exposure = {
                "total_dose": dose * electrons,
                "passes": count,
                "dwell_time": 1e3 * time * dose / count,
                "current": 1e12 * current,
                "by_dose": {total * critical * electrons: error for total, error in by_total.items()},
            }

        def error(pattern: str, ratio: float) -> float:
            scans = [
                PATTERNS[pattern](acquisition.grid, ratio, random_state=seed + each) for each in range(count)
            ]
            return bench.error(scans, dose, method, next(parts))

        errors = {name: tuple(error(name, ratio) for ratio in ratios) for name in patterns}
    return DosePlan(ratios, errors, of_full, **exposure)


def _known(damage: Damage, reference: Acquisition, truth: Array) -> tuple[KnownDamage, float]:
    """With the reference's dose, in electrons per Å²."""
    current, time, area = beam_of(reference)
    if damage.units == "passes" or not np.isfinite(electrons := current * time / constants.e / area):
        raise ValueError(
            "To plan with `damage`, its data and the reference both need their dose. Set the metadata "
            "`Acquisition_instrument.TEM.beam_current` in nA and `Acquisition_instrument.TEM.Detector.EELS."
            "dwell_time` in s, and give the map's axes a unit of length."
        )
    energies, pristine, _ = damage._spectra()
    if len(energies) != truth.shape[1] or not np.allclose(
        energies, reference.energies, atol=np.ptp(energies) / 100
    ):
        raise ValueError(
            "The `damage` was found on another energy axis than the reference's. Crop both alike."
        )
    arrays = damage._fitted.damage
    scale, power = arrays["course"]
    course = DoseResponse(scale * damage._per_visit / electrons, power)
    return KnownDamage(arrays, course, pristine.sum() / truth.mean(axis=0).sum()), electrons


def _passes_for(critical_doses: float) -> int:
    return int(np.clip(np.ceil(critical_doses / _A_PASS), 1, _MOST_PASSES))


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
    """Simulate partial scans and a full one, all with the same total dose, and compare their errors.

    Parameters
    ----------
    reference : spectrum-image or `data.Sample`, optional
        A full scan of a sample like yours. Denoised, it stands for the truth, and it gives the noise.
        By default, the built-in sample.
    ratios : list of float
        The shares of the pixels to try.
    patterns : names from "uniform", "blue_noise" and "line_hop"
        The patterns to compare.
    dose : float
        The total dose, as a share of the reference's. A scan of that ratio has the reference's dwell time.
    readout : float
        The share of the reference's noise variance that is added at each read-out, whatever the dwell
        time. It counts against full scans.
    flaws : `data.Flaws`, optional
        What the instrument does during a full scan, which is a raster. A partial scan takes its ratio of
        that time, and so of the slow changes, and is corrected as far as its order allows.
    window : (start, stop) or SpanROI, optional
        Score the map of this window, as `Fit.map` makes it. By default the whole cube is scored.
    background : (start, stop), two of those, or SpanROI, optional
        That map's.
    damage : Damage, optional
        That of an earlier fit of such a sample. The plan then chooses the total dose, in place of `dose`,
        and the passes.
    method : str
        "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
    random_state : int, optional
        The seed of every random choice.
    show_progressbar : bool, optional
        By default, as HyperSpy's preferences say.

    Returns
    -------
    DosePlan
        It prints as a table, with advice.
    """
    reference = sample() if reference is None else reference
    signal, truth = (reference.noisy, reference.truth) if isinstance(reference, Sample) else (reference, None)
    return simulate_doses(
        signal,
        truth,
        ratios=ratios,
        patterns=patterns,
        dose=dose,
        readout=readout,
        flaws=flaws,
        window=window,
        background=background,
        damage=damage,
        method=method,
        random_state=random_state,
        show_progressbar=show_progressbar,
    )
