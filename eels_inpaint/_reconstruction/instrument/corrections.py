"""The model of the instrument's artefacts, and how they are undone.

Measurement i is sent to the position pᵢ, by a jump jᵢ from the position before. With S(p, E) for the
sample's spectrum at position p, and E in channels, the detector records

    sᵢ(E) = cᵢ S(pᵢ − λ jᵢ − dᵢ, E − δᵢ)
    yᵢ(E) = (1 − a) sᵢ(E) + a sᵢ₋₁(E) + noise.

Here d is the sample's drift, λ the lag of the scan coils, c the relative beam current, δ the energy shift,
and a the afterglow of the scintillator. `Corrections` holds these five. Drift and lag are undone by giving
each spectrum its true position, and the other three by changing the spectra. The public API calls the
artefacts "flaws".
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse

from ..._utils.types import Array
from ..sinc import sinc_weights
from ..subspace.spectra import Spectra, Totals, Visitor
from ..subspace.spikes import Peaks
from .scan_path import ScanPath

OF_INSTRUMENT = ("drift", "lag", "current", "energy_shift", "afterglow")
FLAWS = (*OF_INSTRUMENT, "damage")
#: The artefacts that have a value for each measurement. Such a curve in time is called a trace.
TRACES = ("drift", "current", "energy_shift")
_OTHER_SPELLINGS = dict.fromkeys(("energy", "energy shift", "energy-shift"), "energy_shift")

# Lobes of the windowed sinc. Fewer would smooth the noise by an amount that varies with the shift.
_LOBES = 6
_END_CHANNELS = 12  # from which the line is fitted that continues a spectrum past its end
# Terms of the geometric series that inverts the afterglow. At a = 0.1, the first that is left out is 2e-4.
_AFTERGLOW_TERMS = 4


def check_flaws(correct: Any, default: bool) -> tuple[str, ...]:
    """The names of the artefacts that the option `correct` asks for, in the order of `FLAWS`."""
    if correct is None:
        correct = default
    if isinstance(correct, bool | np.bool_):
        return FLAWS if correct else ()
    is_one_name = isinstance(correct, str) or not np.iterable(correct)
    given = [str(name).lower() for name in ([correct] if is_one_name else correct)]
    names = {_OTHER_SPELLINGS.get(name, name) for name in given}
    if not names <= set(FLAWS):
        raise ValueError(f"`correct` is True, False, or some of {', '.join(FLAWS)}; not {correct!r}.")
    return tuple(name for name in FLAWS if name in names)


@dataclass(frozen=True)
class Corrections:
    """The artefacts of one scan of n measurements. Each trace is relative to its mean over the scan."""

    drift: Array  # (n, 2) how far the sample had moved, as y and x in pixels
    current: Array  # (n,) over its mean
    energy_shift: Array  # (n,) in channels; positive where features appeared at higher channels
    #: (2,) the fraction of a jump by which the probe fell short, in y and x.
    lag: Array = field(default_factory=lambda: np.zeros(2))
    afterglow: float = 0.0  # the fraction of a spectrum that was left from the one before

    @classmethod
    def none(cls, count: int) -> "Corrections":
        """No correction. Its traces take no memory, which matters for the millions of spectra of a series."""
        return cls(np.broadcast_to(0.0, (count, 2)), np.broadcast_to(1.0, count), np.broadcast_to(0.0, count))

    def compact(self) -> "Corrections":
        """A copy in which the traces that change nothing take no memory."""
        nothing = self.none(len(self.current))
        unused = [name for name in TRACES if name not in self.applied]
        return replace(self, **{name: getattr(nothing, name) for name in unused})

    def select(self, rows: Array) -> "Corrections":
        """The corrections of some measurements. They stay relative to the mean of the whole scan."""
        return replace(
            self, drift=self.drift[rows], current=self.current[rows], energy_shift=self.energy_shift[rows]
        )

    def centred(self) -> "Corrections":
        """A copy whose traces average to no change."""
        return replace(
            self,
            drift=self.drift - self.drift.mean(axis=0),
            current=self.current / self.current.mean(),
            energy_shift=self.energy_shift - self.energy_shift.mean(),
        )

    @property
    def applied(self) -> tuple[str, ...]:
        """The names of the corrections that change anything."""
        nothing = self.none(1)
        return tuple(name for name in OF_INSTRUMENT if np.any(getattr(self, name) != getattr(nothing, name)))

    @property
    def changes_spectra(self) -> bool:
        """Whether the spectra have to be read again. Afterglow is undone on their coefficients instead."""
        return bool({"current", "energy_shift"} & set(self.applied))

    def positions(self, scan_path: ScanPath) -> Array:
        """(n, 2) where on the sample each spectrum was measured: p − λj − d."""
        reached = scan_path.positions
        if self.lag.any():
            reached = reached - self.lag * scan_path.jumps
        return reached - self.drift

    def afterglow_removal(self, scan_path: ScanPath) -> sparse.csr_array:
        """The (n, n) matrix that takes the recorded spectra y to the spectra s without afterglow.

        The inverse of yᵢ = (1 − a) sᵢ + a sᵢ₋₁ is the geometric series sᵢ ∝ Σₖ (−a / (1 − a))ᵏ yᵢ₋ₖ. It is
        cut short, and scaled so that each row sums to one.
        """
        count = len(scan_path)
        if not self.afterglow:
            return sparse.eye_array(count, format="csr")
        weights = (-self.afterglow / (1 - self.afterglow)) ** np.arange(_AFTERGLOW_TERMS)
        weights /= weights.sum()
        earlier = [np.arange(count)]  # for each k, the row of the measurement that is k steps back
        for _ in range(1, _AFTERGLOW_TERMS):
            earlier.append(scan_path.previous[earlier[-1]])
        rows = np.tile(np.arange(count), _AFTERGLOW_TERMS)
        columns = np.concatenate(earlier)
        return sparse.csr_array((np.repeat(weights, count), (rows, columns)), shape=(count, count))


def shifted(spectra: Array, shifts: Array) -> Array:
    """Each of (n, channels) spectra y as y(E + shift), by Lanczos interpolation. Shifts are in channels."""
    channels = spectra.shape[1]
    whole_shifts = np.floor(shifts).astype(int)
    margin = int(np.abs(whole_shifts).max(initial=0)) + _LOBES

    # Whole shifts must keep single counts whole, at the ends too. A mirror image does, and a line does not.
    extend = _mirror_start if (shifts == whole_shifts).all() else _extrapolate_start
    before = extend(spectra, margin)[:, ::-1]
    after = extend(spectra[:, ::-1], margin)
    padded = np.hstack([before, spectra, after])

    windows = sliding_window_view(padded, channels + 2 * _LOBES - 1, axis=1)
    moved_by_whole_channels = windows[np.arange(len(spectra)), margin + whole_shifts + 1 - _LOBES]
    taps = sliding_window_view(moved_by_whole_channels, channels, axis=1)
    return np.einsum("ntc,nt->nc", taps, sinc_weights(shifts - whole_shifts, _LOBES))


def _mirror_start(spectra: Array, count: int) -> Array:
    """Values for `count` channels before the first, nearest first: the mirror image of those after it."""
    return spectra[:, np.minimum(np.arange(1, count + 1), spectra.shape[1] - 1)]


def _extrapolate_start(spectra: Array, count: int) -> Array:
    """Values for `count` channels before the first, nearest first, on a line through the first few."""
    length = min(_END_CHANNELS, spectra.shape[1])
    lines = spectra[:, :length] @ np.linalg.pinv(np.vander(np.arange(length), 2)).T
    extrapolated = lines @ np.vander(-np.arange(1, count + 1), 2).T
    # A steep line must not bring negative counts into a spectrum that has none.
    floor = np.minimum(spectra.min(axis=1, keepdims=True), 0)
    return np.maximum(extrapolated, floor)


def smear_by_shifts(patterns: Array, shifts: Array) -> Array:
    """The mean of (n, channels) patterns that are fixed on the detector, once these shifts are undone."""
    steps, counts = np.unique(np.round(shifts).astype(int), return_counts=True)
    moved = [ndimage.shift(patterns, (0, -step), order=0) for step in steps]
    return np.average(moved, axis=0, weights=counts)


def resampling_variance(spectrum: Array) -> Array:
    """The variance in each channel from the detail that shifts by part of a channel lose.

    It is measured by a shift of half a channel, the worst case, and back. Detail is lost twice: once on the
    detector, and once when the shift is undone.
    """
    half = np.array([0.5])
    there_and_back = shifted(shifted(spectrum[None], half), -half)[0]
    running_mean = np.ones(5) / 5  # since the error changes sign from channel to channel
    return 2 * ndimage.convolve1d((spectrum - there_and_back) ** 2, running_mean)


def slope_along_energy(spectra: Array) -> Array:
    """The derivative per channel of (n, channels) spectra, under the interpolation that `shifted` uses."""
    step = np.full(len(spectra), 0.1)
    return (shifted(spectra, step) - shifted(spectra, -step)) / (2 * step[:, None])


@dataclass(frozen=True)
class SpectrumCorrector:
    """Brings a block of spectra, given with their rows, to the scan's mean current and energy."""

    current: Array
    energy_shift: Array
    spikes: Peaks  # in the data's units. They are removed first, since a shift would smear them

    def __call__(self, block: Array, rows: Array) -> Array:
        corrected = np.array(block, np.float64)
        self.spikes.subtract_from(corrected, rows)
        if self.energy_shift.any():
            corrected = shifted(corrected, self.energy_shift[rows])
        corrected /= self.current[rows, None]
        return corrected


class CorrectedSpectra:
    """`Spectra` that are corrected as they are read, by a function of a block and its rows."""

    def __init__(self, spectra: Spectra, correct: Callable[[Array, Array], Array]) -> None:
        self._spectra = spectra
        self._correct = correct
        self.shape = spectra.shape

    def take(self, rows: Array) -> Array:
        return self._correct(self._spectra.take(rows), rows)

    def stream(self, visit: Visitor) -> Totals:
        # A function of the module, and not a closure, so that it can be sent to Dask's workers.
        return self._spectra.stream(partial(_visit_corrected, visit, self._correct))


def _visit_corrected(
    visit: Visitor, correct: Callable[[Array, Array], Array], block: Array, rows: Array
) -> Totals:
    return visit(correct(block, rows), rows)
