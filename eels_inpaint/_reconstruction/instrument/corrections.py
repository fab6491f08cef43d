"""What the instrument did to each measurement, and how that is undone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse

from ..._utils.sinc import sinc_weights
from ..._utils.types import Array
from ..subspace.spectra import Spectra, Totals, Visitor
from ..subspace.spikes import Peaks
from .scan_path import ScanPath

OF_INSTRUMENT = ("drift", "lag", "current", "energy_shift", "afterglow")
FLAWS = (*OF_INSTRUMENT, "damage")

_LOBES = 6  # of the windowed sinc. Shorter ones smooth the noise by an amount that varies with the shift
_END_CHANNELS = 12  # from which the line is fitted that continues a spectrum past its end
_AFTERGLOW_TERMS = 4


def check_flaws(correct: Any, default: bool) -> tuple[str, ...]:
    """The names that `correct` asks for."""
    if correct is None or isinstance(correct, bool | np.bool_):
        return FLAWS if (default if correct is None else correct) else ()
    given = [correct] if isinstance(correct, str) or not np.iterable(correct) else list(correct)
    names = [
        "energy_shift"
        if str(name).lower() in ("energy", "energy shift", "energy-shift")
        else str(name).lower()
        for name in given
    ]
    if not set(names) <= set(FLAWS):
        raise ValueError(f"`correct` is True, False, or some of {', '.join(FLAWS)}; not {correct!r}.")
    return tuple(name for name in FLAWS if name in names)


@dataclass(frozen=True)
class Corrections:
    """Traces have a row for each visit, and average to no change."""

    drift: Array  # (n, 2) how far the sample had moved, as y and x in pixels
    current: Array  # (n,) over its mean
    energy_shift: Array  # (n,) in channels; positive where features appeared at higher channels
    lag: Array = field(
        default_factory=lambda: np.zeros(2)
    )  # the share of a jump that was missing, in y and x
    afterglow: float = 0.0  # the share of a spectrum that was left from the one before

    @classmethod
    def none(cls, count: int) -> "Corrections":
        """No correction. Its traces take no memory, which matters for the millions of spectra of a series."""
        return cls(np.broadcast_to(0.0, (count, 2)), np.broadcast_to(1.0, count), np.broadcast_to(0.0, count))

    def compact(self) -> "Corrections":
        """The same, with every flat trace as that of `none`."""
        nothing = self.none(len(self.current))
        flat = [name for name in ("drift", "current", "energy_shift") if name not in self.applied]
        return replace(self, **{name: getattr(nothing, name) for name in flat})

    def select(self, rows: Array) -> "Corrections":
        """Those of some visits, which stay relative to the mean of all."""
        return replace(
            self, drift=self.drift[rows], current=self.current[rows], energy_shift=self.energy_shift[rows]
        )

    def centred(self) -> "Corrections":
        """With traces that average to no change."""
        return replace(
            self,
            drift=self.drift - self.drift.mean(axis=0),
            current=self.current / self.current.mean(),
            energy_shift=self.energy_shift - self.energy_shift.mean(),
        )

    @property
    def applied(self) -> tuple[str, ...]:
        return tuple(name for name in OF_INSTRUMENT if np.any(getattr(self, name) != (name == "current")))

    @property
    def changes_spectra(self) -> bool:
        return bool({"current", "energy_shift"} & set(self.applied))

    def positions(self, scan_path: ScanPath) -> Array:
        """Where on the sample each spectrum was measured."""
        reached = scan_path.positions - self.lag * scan_path.jumps if self.lag.any() else scan_path.positions
        return reached - self.drift

    def afterglow_removal(self, scan_path: ScanPath) -> sparse.csr_array:
        """The matrix that inverts `seen = (1 − a) true + a true before`. Its rows sum to one."""
        count = len(scan_path)
        if not self.afterglow:
            return sparse.eye_array(count, format="csr")
        shares = (-self.afterglow / (1 - self.afterglow)) ** np.arange(_AFTERGLOW_TERMS)
        rows = [np.arange(count)]
        for _ in shares[1:]:
            rows.append(scan_path.previous[rows[-1]])
        return sparse.csr_array(
            (np.repeat(shares / shares.sum(), count), (np.tile(rows[0], len(shares)), np.concatenate(rows))),
            shape=(count, count),
        )


def shifted(spectra: Array, shifts: Array) -> Array:
    """Each spectrum read `shifts` channels further up, by Lanczos interpolation."""
    channels, whole = spectra.shape[1], np.floor(shifts).astype(int)
    margin = int(np.abs(whole).max(initial=0)) + _LOBES
    weights = sinc_weights(shifts - whole, _LOBES)
    counts = bool((shifts == whole).all())  # whole shifts keep single counts whole, at the ends too
    padded = np.hstack(
        [_continued(spectra, margin, counts)[:, ::-1], spectra, _continued(spectra[:, ::-1], margin, counts)]
    )
    windows = sliding_window_view(padded, channels + 2 * _LOBES - 1, axis=1)
    aligned = windows[np.arange(len(spectra)), margin + whole + 1 - _LOBES]
    return np.einsum("ntc,nt->nc", sliding_window_view(aligned, channels, axis=1), weights)


def _continued(spectra: Array, count: int, mirrored: bool) -> Array:
    """The channels before the first, nearest first: the line through the first few, or their mirror image."""
    if mirrored:
        return spectra[:, np.minimum(np.arange(1, count + 1), spectra.shape[1] - 1)]
    length = min(_END_CHANNELS, spectra.shape[1])
    line = spectra[:, :length] @ np.linalg.pinv(np.vander(np.arange(length), 2)).T
    return np.maximum(
        line @ np.vander(-np.arange(1, count + 1), 2).T, np.minimum(spectra.min(axis=1, keepdims=True), 0)
    )


def smeared(spectra: Array, shifts: Array) -> Array:
    """The mean of what is fixed on the detector, once these shifts are undone."""
    steps, counts = np.unique(np.round(shifts).astype(int), return_counts=True)
    moved = [ndimage.shift(spectra, (0, -step), order=0) for step in steps]
    return np.average(moved, axis=0, weights=counts)


def resampling_variance(spectrum: Array) -> Array:
    """Of the detail that shifts by part of a channel lose: once on the detector, and once when undone."""
    half = np.array([0.5])
    return 2 * ndimage.convolve1d(
        (spectrum - shifted(shifted(spectrum[None], half), -half)[0]) ** 2, np.ones(5) / 5
    )


def slope_along_energy(spectra: Array) -> Array:
    step = np.full(len(spectra), 0.1)
    return (shifted(spectra, step) - shifted(spectra, -step)) / (2 * step[:, None])


@dataclass(frozen=True)
class SpectrumCorrector:
    """What brings blocks of spectra to the mean current and energy."""

    current: Array
    energy_shift: Array
    spikes: Peaks  # in the data's units. They go first, since a shift would smear them

    def __call__(self, block: Array, rows: Array) -> Array:
        result = np.array(block, np.float64)
        self.spikes.subtract_from(result, rows)
        if self.energy_shift.any():
            result = shifted(result, self.energy_shift[rows])
        result /= self.current[rows, None]
        return result


class CorrectedSpectra:
    """`Spectra` that are corrected as they are read, by a function of a block and its rows."""

    def __init__(self, spectra: Spectra, correct: Callable[[Array, Array], Array]) -> None:
        self._spectra, self._correct, self.shape = spectra, correct, spectra.shape

    def take(self, rows: Array) -> Array:
        return self._correct(self._spectra.take(rows), rows)

    def stream(self, visit: Visitor) -> Totals:
        return self._spectra.stream(partial(_visit_corrected, visit, self._correct))


def _visit_corrected(
    visit: Visitor, correct: Callable[[Array, Array], Array], block: Array, rows: Array
) -> Totals:
    return visit(correct(block, rows), rows)
