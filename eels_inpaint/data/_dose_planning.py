"""Plan a dose on a reference scan, or on the built-in sample."""

from collections.abc import Sequence
from typing import Any

from .._instrument.simulation import Flaws
from .._solvers.table import DEFAULT_METHOD
from .._studies.dose import simulate_doses
from ..results._dose_plan import DosePlan
from ._sample import Sample, sample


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
