"""A simulated microscope with artefacts, for learning, testing and planning.

It applies the model of `corrections.py` forwards, with random traces. Its beam damage follows a law that the
fit does not know: of the pristine spectrum, the fraction

    f = (1 + (√2 − 1) D / D½)⁻²

is left after the dose D. The rest has lost mass and fine structure.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import Array
from ..solvers.grid import sampling_matrix
from .corrections import Corrections, shifted
from .dose import doses
from .scan_path import ScanPath

_SPEED_KNOTS = 6  # a slow trace changes its speed about so often in a scan
_CURRENT_STEPS = 2
_STEP_HEIGHT = 0.25  # of what a trace covers at its mean speed
_DAMAGE_SPREAD = 2.0  # pixels: the σ of the Gaussian over which each measurement's dose acts
_MASS_LEFT = 0.8  # in wholly damaged material
_DAMAGE_BLUR = 0.015  # of the energy range: the σ by which damage blurs the fine structure


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The artefacts of a simulated microscope during one scan, for ``Sample.measure`` and ``plan_dose``.

    Each is 0 by default. Slow changes are given peak to peak, and average to zero over the scan.

    Attributes
    ----------
    drift : float
        The drift of the sample, in pixels.
    lag : float
        The fraction of each jump by which the probe falls short.
    current : float
        The slow relative change of the beam current, which includes a few sudden steps.
    flicker : float
        The relative standard deviation of the beam current from one spectrum to the next.
    energy_drift : float
        The drift of the energy axis, in channels.
    jitter : float
        The standard deviation of the energy axis from one spectrum to the next, in channels.
    afterglow : float
        The fraction of a spectrum that is left over from the one before.
    damage : float
        The dose of the scan, as a multiple of the dose that changes half of the sample. Damaged material
        loses mass and fine structure.
    """

    drift: float = 0.0
    lag: float = 0.0
    current: float = 0.0
    flicker: float = 0.0
    energy_drift: float = 0.0
    jitter: float = 0.0
    afterglow: float = 0.0
    damage: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_fraction = field.name not in ("drift", "energy_drift", "jitter", "damage")
            limit = 1.0 if is_fraction else np.inf
            if not isinstance(value, int | float | np.number) or not 0 <= value < limit:
                below_one = " and a share below 1" if is_fraction else ""
                raise ValueError(f"`{field.name}` must be a number of 0 or more{below_one}, not {value!r}.")

    @classmethod
    def typical(cls) -> "Flaws":
        """Return typical artefacts for a scan of one minute on 100 × 100 pixels, without beam damage.

        Returns
        -------
        Flaws
            With ``drift=4``, ``lag=0.01``, ``current=0.1``, ``flicker=0.005``, ``energy_drift=4``,
            ``jitter=0.4`` and ``afterglow=0.02``.
        """
        return cls(drift=4, lag=0.01, current=0.1, flicker=0.005, energy_drift=4, jitter=0.4, afterglow=0.02)

    def _lasting(self, fraction: float) -> "Flaws":
        """The artefacts of a scan that takes this fraction of the time. Only the slow ones shrink."""
        return replace(
            self,
            drift=self.drift * fraction,
            current=self.current * fraction,
            energy_drift=self.energy_drift * fraction,
        )


def draw_corrections(flaws: Flaws, count: int, rng: np.random.Generator) -> Corrections:
    """Random artefacts of these sizes, for a scan of `count` measurements in visiting order."""
    angle = rng.uniform(0, np.pi / 2)
    along_y = np.sin(angle) * _draw_slow_trace(count, rng)
    along_x = np.cos(angle) * _draw_slow_trace(count, rng)
    flicker, jitter = (noise - noise.mean() for noise in rng.standard_normal((2, count)))
    current = 1 + flaws.current * _draw_slow_trace(count, rng, _CURRENT_STEPS) + flaws.flicker * flicker
    return Corrections(
        drift=flaws.drift * np.column_stack([along_y, along_x]),
        current=np.maximum(current, 0.01),
        energy_shift=flaws.energy_drift * _draw_slow_trace(count, rng) + flaws.jitter * jitter,
        lag=np.full(2, flaws.lag),
        afterglow=flaws.afterglow,
    )


def _draw_slow_trace(count: int, rng: np.random.Generator, steps: int = 0) -> Array:
    """A curve of mean 0 and range 1. It moves one way on the whole, at a speed that wanders."""
    time = np.linspace(0, 1, count)
    direction = rng.choice([-1, 1])
    wandering = ndimage.map_coordinates(rng.standard_normal(_SPEED_KNOTS), [time * (_SPEED_KNOTS - 1)])
    is_after_step = time[:, None] > rng.random(steps)
    heights = rng.choice([-_STEP_HEIGHT, _STEP_HEIGHT], steps)
    trace = np.cumsum(direction + wandering) / count + is_after_step @ heights
    return (trace - trace.mean()) / (np.ptp(trace) or 1.0)


def reading_matrix(artefacts: Corrections, scan_path: ScanPath) -> sparse.csr_array:
    """The (measurements, pixels) matrix that reads the sample where the probe really was."""
    positions = np.clip(artefacts.positions(scan_path), 0, np.array(scan_path.shape) - 1)
    return sampling_matrix(positions, scan_path.shape)


def damaged(spectra: Array, flaws: Flaws, artefacts: Corrections, scan_path: ScanPath) -> Array:
    """The (measurements, channels) spectra after the dose that their places have had."""
    if not flaws.damage:
        return spectra
    visits_per_pixel = doses(scan_path, artefacts.positions(scan_path), _DAMAGE_SPREAD)
    fraction_of_scan = visits_per_pixel * scan_path.grid_size / len(scan_path)
    pristine = (1 + (np.sqrt(2) - 1) * flaws.damage * fraction_of_scan[:, None]) ** -2
    blurred = ndimage.gaussian_filter1d(spectra, _DAMAGE_BLUR * spectra.shape[1], mode="nearest")
    return pristine * spectra + (1 - pristine) * (_MASS_LEFT * blurred)


def detected(spectra: Array, artefacts: Corrections, scan_path: ScanPath) -> Array:
    """What the spectrometer makes of the spectra that the probe saw, before any noise."""
    if artefacts.energy_shift.any():
        spectra = shifted(spectra, -artefacts.energy_shift)
    spectra = spectra * artefacts.current[:, None]
    return (1 - artefacts.afterglow) * spectra + artefacts.afterglow * spectra[scan_path.previous]
