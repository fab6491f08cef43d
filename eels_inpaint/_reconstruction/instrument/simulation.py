"""A microscope with flaws, for learning, testing and planning."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage, sparse

from ..._utils.types import Array
from ..solvers.grid import sampling_matrix
from .corrections import Corrections, shifted
from .dose import doses
from .scan_path import ScanPath

_BENDS = 6  # of a slow trace, in the length of a scan
# Damage spreads over so many pixels. It leaves this share of the mass, and blurs this share of the channels.
_SPREAD, _MASS_LEFT, _BLUR = 2.0, 0.8, 0.015
_STEPS = 2  # in the beam current


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """What a microscope does during one scan. Slow changes are peak to peak, and average to zero.

    Attributes
    ----------
    drift : of the sample, in pixels
    lag : the share of each jump by which the probe falls short
    current : the relative slow change of the beam current, with a few steps
    flicker : its relative deviation from one spectrum to the next
    energy_drift : of the energy axis, in channels
    jitter : its deviation from one spectrum to the next
    afterglow : the share of a spectrum that is left from the one before
    damage : the scan's dose, over that which half changes the sample. It loses mass and fine structure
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
        for name in (field.name for field in fields(self)):
            most = np.inf if name in ("drift", "energy_drift", "jitter", "damage") else 1.0
            if not isinstance(value := getattr(self, name), int | float | np.number) or not 0 <= value < most:
                share = " and a share below 1" * (most == 1)
                raise ValueError(f"`{name}` must be a number of 0 or more{share}, not {value!r}.")

    @classmethod
    def typical(cls) -> "Flaws":
        """Ordinary amounts of each but damage, for a scan of a minute on a map of 100 × 100 pixels.

        Returns
        -------
        Flaws
        """
        return cls(drift=4, lag=0.01, current=0.1, flicker=0.005, energy_drift=4, jitter=0.4, afterglow=0.02)

    def _lasting(self, share: float) -> "Flaws":
        """Those of a scan that takes this share of the time."""
        return replace(
            self,
            drift=self.drift * share,
            current=self.current * share,
            energy_drift=self.energy_drift * share,
        )


def draw_corrections(flaws: Flaws, count: int, rng: np.random.Generator) -> Corrections:
    """The course of one scan, in visiting order."""
    time = np.linspace(0, 1, count)

    def slow(steps: int = 0) -> Array:
        """It moves one way on the whole, at a speed that wanders."""
        speed = rng.choice([-1, 1]) + ndimage.map_coordinates(
            rng.standard_normal(_BENDS), [time * (_BENDS - 1)]
        )
        trace = np.cumsum(speed) / count + (time[:, None] > rng.random(steps)) @ rng.choice(
            [-0.25, 0.25], steps
        )
        return (trace - trace.mean()) / (np.ptp(trace) or 1.0)

    angle = rng.uniform(0, np.pi / 2)
    drift = flaws.drift * np.column_stack([np.sin(angle) * slow(), np.cos(angle) * slow()])
    flicker, jitter = (noise - noise.mean() for noise in rng.standard_normal((2, count)))
    current = np.maximum(1 + flaws.current * slow(_STEPS) + flaws.flicker * flicker, 0.01)
    return Corrections(
        drift,
        current,
        flaws.energy_drift * slow() + flaws.jitter * jitter,
        np.full(2, flaws.lag),
        flaws.afterglow,
    )


def reading_matrix(course: Corrections, scan_path: ScanPath) -> sparse.csr_array:
    """Visits by pixels: what the probe sees of the sample."""
    return sampling_matrix(
        np.clip(course.positions(scan_path), 0, np.array(scan_path.shape) - 1), scan_path.shape
    )


def damaged(spectra: Array, flaws: Flaws, course: Corrections, scan_path: ScanPath) -> Array:
    """The visits' spectra after the dose that their places have had, by a law that no fit is told of."""
    if not flaws.damage:
        return spectra
    dose = doses(scan_path, course.positions(scan_path), _SPREAD) * np.prod(scan_path.shape) / len(scan_path)
    left = (1 + (np.sqrt(2) - 1) * flaws.damage * dose[:, None]) ** -2
    burnt = _MASS_LEFT * ndimage.gaussian_filter1d(spectra, _BLUR * spectra.shape[1], mode="nearest")
    return left * spectra + (1 - left) * burnt


def detected(spectra: Array, course: Corrections, scan_path: ScanPath) -> Array:
    """What the spectrometer makes of the spectra that the probe saw, before any noise."""
    seen = (
        shifted(spectra, -course.energy_shift) if course.energy_shift.any() else spectra
    ) * course.current[:, None]
    return (1 - course.afterglow) * seen + course.afterglow * seen[scan_path.previous]
