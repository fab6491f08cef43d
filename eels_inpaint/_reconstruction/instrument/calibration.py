"""Let the scan calibrate itself: find what the instrument did, from the spectra and their order alone.

`corrections.py` has the model. Its parameters are found in these steps:

1. Cross-correlations give a first guess at large drift, of the sample and of the energy (`coarse_drift.py`).
2. A regression on each spectrum's difference from its neighbours gives the slow artefacts
   (`drift_and_gain.py`). Each is kept only if it passes the acceptance test.
3. What is left of each single spectrum's gain and shift is its flicker and jitter (`jitter.py`).
4. Steps 2 and 3 are linear in the energy shift. So the spectra are read again with the corrections applied,
   and both steps are repeated, until the shift has settled.
5. The frames of a series are registered to a fraction of a pixel (`registration.py`).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.limits import trim_heap
from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array, Progress, no_progress, part_of
from ..._utils.warnings import ReconstructionWarning, warn
from ..subspace.noise import MIN_SIZE
from ..subspace.pca import fit_subspace
from ..subspace.spectra import ArraySpectra, SelectedSpectra, Spectra, projected
from ..subspace.subspace import Subspace
from .coarse_drift import (
    MOST_LEFT_BY_SHIFT,
    change_left_by_shift,
    coarse_energy_shifts,
    coarse_shifts_of_passes,
)
from .corrections import TRACES, CorrectedSpectra, Corrections, SpectrumCorrector
from .drift_and_gain import SlowSearch
from .jitter import MOST_FLICKER, SpectraInPlace, find_jitter
from .leave_one_out import Smoother
from .reduced import ReducedSpectra
from .registration import register_frames
from .scan_path import ScanPath

_LEAST_SPECTRA = 60  # a dozen in each of five folds. Fewer cannot pass the acceptance test
_LEAST_CHANNELS = 2 * MIN_SIZE  # for a shift along them
# Of a longer series, only random lines are searched. The search predicts only some thousands anyway.
_MOST_SEARCHED = 500_000

_MOST_READINGS = 8
_SETTLED_SHIFT = 0.15  # channels rms. A change this small is well described by the spectrum's derivative
_SAMPLE_SIZE = 1500  # spectra, from which the components are found again for each reading
# Channels rms. A search that ends so far from the cross-correlation has settled in a false minimum.
_FALSE_MINIMUM = 0.6
_SURE_SPIKE = 20  # standard deviations, which is far more than a shifted sharp line leaves
_REGISTERED_COMPONENTS = 3

# The fraction of spectra that may lack their predecessor unremarked, as the first of each pass does.
_MOST_WITHOUT_PREDECESSOR = 0.05

# For the warning about a scan whose order is unknown:
_SCATTER_TARGETS = 2000
_MOST_SCATTER_OF_GAIN = 3 * MOST_FLICKER  # since slow changes of the current then look like flicker too
_NOTABLE_SCATTER = 0.3  # of the residuals' variance. With less, knowing the order would gain little


@dataclass(frozen=True)
class Calibration:
    """The corrections of one scan, and what the search for them could and could not see."""

    corrections: Corrections
    #: What could not be looked for, and why.
    notes: tuple[str, ...] = ()
    energy_checked: bool = False  # whether a shift of the energy axis would have been found
    movable: tuple[str, ...] = ()  # "lag" and "drift", if they were sought and can be told from the sample
    by_zero_loss: bool = False  # whether the energy shift is that of a zero-loss peak
    alignment_variances: Array | None = None  # then its errors, as `zero_loss.Alignment.variances`
    random_order: bool = False  # whether neighbouring pixels were measured at unrelated times

    def select(self, rows: Array) -> "Calibration":
        """The calibration of some measurements, which are too few to seek the drift in again."""
        variances = None if self.alignment_variances is None else self.alignment_variances[:, rows]
        return replace(
            self, corrections=self.corrections.select(rows), alignment_variances=variances, movable=()
        )

    def with_positions_of(self, other: Corrections) -> "Calibration":
        """A copy with the drift and the lag of other corrections."""
        return replace(self, corrections=replace(self.corrections, drift=other.drift, lag=other.lag))


class _Scan(NamedTuple):
    """What the search is given."""

    spectra: Spectra
    raw: Subspace  # of the spectra as they were recorded
    path: ScanPath
    known_shift: Array  # (n,) the energy shift that a zero-loss peak shows; all 0 without one


class _Found(NamedTuple):
    """What one search ends with."""

    search: SlowSearch
    corrections: Corrections  # the slow artefacts, with flicker and jitter, but without the known shift
    shift_is_false: bool = False  # whether undoing the energy shift fails to align the edges of a series


@single_threaded_blas()
def calibrate(
    spectra: Spectra,
    raw: Subspace,
    scan_path: ScanPath,
    wanted: tuple[str, ...],
    by_zero_loss: Array | None,
    progress: Progress,
) -> Calibration:
    """Find the `wanted` artefacts of a scan.

    `raw` is the subspace of the spectra as they were recorded. `by_zero_loss` has each spectrum's energy
    shift in channels, if a zero-loss peak has shown it.
    """
    nothing = Corrections.none(len(scan_path))
    has_zero_loss = by_zero_loss is not None
    known_shift = nothing.energy_shift if by_zero_loss is None else by_zero_loss
    if scan_path.sequence is None or len(scan_path) < _LEAST_SPECTRA or not raw.rank:
        notes = _explain_no_search(scan_path, has_zero_loss)
        return Calibration(replace(nothing, energy_shift=known_shift), notes, energy_checked=has_zero_loss)
    if has_zero_loss or spectra.shape[1] < _LEAST_CHANNELS:
        wanted = _all_but("energy_shift", wanted)

    scan = _Scan(spectra, raw, scan_path, known_shift)
    found = _search_some_lines(scan, wanted, progress) or _search_with_restarts(scan, wanted, progress)
    calibration = _as_calibration(found, scan, has_zero_loss)
    seeks_drift = "drift" in found.search.wanted
    del found  # it has several arrays as long as the scan
    trim_heap(len(scan_path))

    corrections = calibration.corrections
    if seeks_drift and scan_path.passes is not None and scan_path.has_many_repeats and raw.spatial_rank:
        values = _corrected_coefficients(scan, corrections)
        offsets = register_frames(values, scan_path, corrections.positions(scan_path))
        corrections = replace(corrections, drift=corrections.drift - offsets)
    _warn_if_cropped(scan_path, corrections)
    return replace(calibration, corrections=corrections.compact())


def corrector_for(corrections: Corrections, raw: Subspace) -> SpectrumCorrector:
    """The function that applies these corrections to blocks of spectra."""
    # Single counts are shifted by whole channels. So they stay whole, and keep their Poisson statistics.
    shifts = np.round(corrections.energy_shift) if raw.count else corrections.energy_shift
    # A small spike may be a sharp line that the energy shift has moved. It is judged again after the shift.
    spikes = raw.spike_peaks
    is_sure = spikes.excess.max(axis=1, initial=0) > _SURE_SPIKE * raw.scale[spikes.channels]
    return SpectrumCorrector(corrections.current, shifts, spikes.select(is_sure))


def _corrected_coefficients(scan: _Scan, corrections: Corrections) -> Array:
    """(n, components) the leading coefficients, with the current and the energy shift undone.

    Frames that still differed in those would be moved to wherever the difference is least.
    """
    raw = scan.raw
    basis = raw.basis[: min(raw.spatial_rank, _REGISTERED_COMPONENTS)]
    of_mean = (basis @ (raw.mean / raw.scale)).astype(np.float32)
    if corrections.energy_shift.any():
        corrected = CorrectedSpectra(scan.spectra, corrector_for(corrections, raw))
        (uncentred,) = corrected.stream(partial(projected, onto=(basis / raw.scale).T))[1]
        return uncentred - of_mean
    coefficients = raw.coefficients[:, : len(basis)]
    if "current" not in corrections.applied:
        return coefficients
    # A gain is linear, so the spectra need not be read again.
    return (coefficients + of_mean) / corrections.current[:, None].astype(np.float32) - of_mean


def _as_calibration(found: _Found, scan: _Scan, has_zero_loss: bool) -> Calibration:
    search = found.search
    if search.ambiguous and scan.path.passes is not None:
        warn(
            "The sample repeats, so the passes' shifts are ambiguous by a whole period. The smallest were "
            "taken. If the sample moved further, its defects and interfaces are blurred: include a feature "
            "that does not repeat in the field.",
            ReconstructionWarning,
        )
    can_be_seen = {"lag": search.long_jumps, "drift": search.random_order and scan.path.passes is None}
    return Calibration(
        replace(found.corrections, energy_shift=found.corrections.energy_shift + scan.known_shift),
        _explain_blind_spots(search),
        energy_checked=has_zero_loss or ("energy_shift" in search.wanted and search.random_order),
        movable=tuple(name for name in can_be_seen if can_be_seen[name] and name in search.wanted),
        by_zero_loss=has_zero_loss,
        random_order=search.random_order,
    )


def _search_some_lines(scan: _Scan, wanted: tuple[str, ...], progress: Progress) -> _Found | None:
    """Search a long series in random lines of its frames, which saves most of the memory.

    Returns None if the series is short, or if an artefact changes within a frame. All spectra are then
    needed.
    """
    spectra, raw, path, known_shift = scan
    if len(path) < 2 * _MOST_SEARCHED or path.passes is None or not path.has_many_repeats or len(raw.spikes):
        return None
    rows = path.rows_of_some_lines(_MOST_SEARCHED)
    raw_of_rows = replace(
        raw, coefficients=raw.coefficients[rows], level=raw.level[rows], residual=raw.residual[rows]
    )
    part = _Scan(SelectedSpectra(spectra, rows), raw_of_rows, path.select(rows), known_shift[rows])
    found = _search_with_restarts(part, wanted, progress)

    # Any one of a pass's searched measurements stands for the whole pass, if they all agree.
    representative = np.zeros(int(path.passes.max()) + 1, int)
    representative[path.passes[rows]] = np.arange(len(rows))
    constant = found.corrections.select(representative[path.passes[rows]])
    if not all(np.allclose(getattr(constant, name), getattr(found.corrections, name)) for name in TRACES):
        return None
    return found._replace(corrections=found.corrections.select(representative[path.passes]).centred())


def _search_with_restarts(scan: _Scan, wanted: tuple[str, ...], progress: Progress) -> _Found:
    """Search, and do so again where the Gauss-Newton steps have ended in a false minimum."""
    no_shift = Corrections.none(len(scan.path)).energy_shift
    first_shift = no_shift
    if "energy_shift" in wanted and scan.path.passes is not None:
        first_shift = coarse_shifts_of_passes(scan.raw, scan.path)
    found = _search(scan, wanted, first_shift, progress)

    if found.search.diverged:
        found = _search(scan, _all_but("drift", wanted), first_shift)

    if "energy_shift" in wanted and found.search.random_order and scan.path.time is not None:
        coarse_shift = coarse_energy_shifts(scan.raw, scan.path.time)
        if coarse_shift.any() and np.std(coarse_shift - found.search.estimate.energy_shift) > _FALSE_MINIMUM:
            found = _search(scan, found.search.wanted, coarse_shift)

    if found.shift_is_false:
        found = _search(scan, _all_but("energy_shift", found.search.wanted), no_shift)
    return found


def _search(
    scan: _Scan, wanted: tuple[str, ...], first_shift: Array, progress: Progress = no_progress
) -> _Found:
    """Steps 1 to 4, from a first guess at the energy shift."""
    path = scan.path
    search = SlowSearch(path, wanted)
    trim_heap(len(path))
    reduced = ReducedSpectra.from_coefficients(scan.raw)
    search.guess_large_drift(reduced)
    search.estimate = replace(search.estimate, energy_shift=first_shift)

    corrections = replace(Corrections.none(len(path)), energy_shift=first_shift)
    reader = _CorrectedReader(scan)
    flicker_and_jitter = np.zeros((len(path), 2))
    shift_is_false = False
    for reading in range(_MOST_READINGS):
        # The slow corrections that the reduced spectra have. Their flicker and jitter count as gone.
        read_with = search.estimate
        may_stop = reading > 0 or scan.known_shift.any()
        is_read_again = may_stop or corrections.changes_spectra
        if is_read_again:
            del reduced  # it is as long as the scan
            reduced, applied_shift = reader.read(corrections)
            read_with = replace(read_with, energy_shift=applied_shift - flicker_and_jitter[:, 1])

        search.run(reduced, read_with, part_of(progress, 1 - 0.5**reading, 1 - 0.5 ** (reading + 1)))
        slow = search.estimate
        if search.diverged:
            return _Found(search, slow, shift_is_false)

        shift_is_false = False
        if path.is_series and slow.energy_shift.any():
            if not is_read_again:
                # The raw components of a series lack the spectra's derivative, so a large shift seems to
                # explain any change at no cost. It is sought anew in a reading that has the derivative.
                corrections = search.estimate = replace(slow, energy_shift=np.zeros(len(path)))
                continue
            # The search is linear in the shift. Only the edges show whether a finite shift aligns them.
            fraction_left = change_left_by_shift(scan.raw, path, slow.energy_shift)
            shift_is_false = fraction_left > MOST_LEFT_BY_SHIFT
            if fraction_left > 1:
                return _Found(search, slow, shift_is_false)

        flicker_and_jitter = _find_flicker_and_jitter(search, reduced, read_with, flicker_and_jitter)
        current = slow.current * np.exp(flicker_and_jitter[:, 0])
        shift = slow.energy_shift + flicker_and_jitter[:, 1]
        has_settled = may_stop and np.std(shift - corrections.energy_shift) < _SETTLED_SHIFT
        corrections = replace(slow, current=current / current.mean(), energy_shift=shift)
        if has_settled or not corrections.changes_spectra:
            break
    return _Found(search, corrections, shift_is_false)


class _CorrectedReader:
    """Reads a scan's spectra again, with corrections applied. It keeps a sample of them between readings."""

    def __init__(self, scan: _Scan) -> None:
        self._scan = scan
        self._sample: tuple[Array, Array] | None = None

    def read(self, corrections: Corrections) -> tuple[ReducedSpectra, Array]:
        """The corrected spectra, and the energy shift that was really applied beside the known one."""
        spectra, raw, path, known_shift = self._scan
        if self._sample is None:
            rows = np.sort(np.random.default_rng(0).permutation(len(path))[:_SAMPLE_SIZE])
            self._sample = (rows, spectra.take(rows))
        rows, sample = self._sample

        correct = corrector_for(
            replace(corrections, energy_shift=corrections.energy_shift + known_shift), raw
        )
        corrected_sample = ArraySpectra(correct(sample, rows), np.ones(len(rows), bool))
        subspace = fit_subspace(corrected_sample, path.positions[rows], remove_spikes=False)
        reduced = ReducedSpectra.by_projection(CorrectedSpectra(spectra, correct), subspace)
        return reduced, correct.energy_shift - known_shift


def _find_flicker_and_jitter(
    search: SlowSearch, reduced: ReducedSpectra, read_with: Corrections, already_undone: Array
) -> Array:
    """(n, 2) each spectrum's relative gain and its shift in channels, beyond the slow artefacts."""
    path = search.scan_path
    trim_heap(len(path))
    values = search.correct_values(reduced, read_with, search.estimate)
    places = search.estimate.positions(path) * path.spacing
    wanted = np.array([name in search.wanted for name in ("current", "energy_shift")])

    # Most scans have neither, which the search's targets alone are enough to show.
    every_row = np.arange(len(path))
    for targets in [search.targets, every_row] if len(search.targets) < len(path) else [every_row]:
        in_place = SpectraInPlace(values, reduced, places, targets, path.grid_size, search.smoother)
        jitter = find_jitter(in_place, wanted, already_undone[targets])
        if not jitter.standard_deviations.any():
            return np.zeros(already_undone.shape)
    return jitter.amounts - jitter.amounts.mean(axis=0)


def _all_but(name: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(other for other in names if other != name)


def _explain_no_search(scan_path: ScanPath, has_zero_loss: bool) -> tuple[str, ...]:
    artefact = "other artefact" if has_zero_loss else "artefact"
    if scan_path.sequence is not None:
        too_few = len(scan_path) < _LEAST_SPECTRA
        return (f"Fewer than {_LEAST_SPECTRA} spectra can show no {artefact}.",) if too_few else ()
    if scan_path.is_full_scan:
        return (f"In a raster, no {artefact} that changes with time can be told from the sample.",)
    return (
        f"The order of the scan is unknown, so no {artefact} could be sought. Load the data with `scan`.",
    )


def _explain_blind_spots(search: SlowSearch) -> tuple[str, ...]:
    """Notes on the artefacts that were wanted, but that this scan's order cannot show."""
    if search.scan_path.time is None:
        return ("The order within the passes is unknown, so only changes between them were sought.",)
    notes = []
    if set(TRACES) & set(search.wanted) and not search.random_order:
        within = "" if search.scan_path.passes is None else " within a pass"
        notes.append(
            "In this order time and place go together, as in a raster or a spiral, so drift and slow changes "
            f"of the current and the energy{within} cannot be told from the sample. Scan in random order to "
            "have them corrected."
        )
    if {"lag", "afterglow"} & set(search.wanted) and not search.long_jumps:
        notes.append("The jumps are too short to tell lag and afterglow from the sample.")
    return tuple(notes)


def _warn_if_cropped(scan_path: ScanPath, corrections: Corrections) -> None:
    """Lag and afterglow can be undone only where the measurement before is known."""
    names = [name for name in ("lag", "afterglow") if name in corrections.applied]
    without_predecessor = np.mean(scan_path.previous == np.arange(len(scan_path)))
    if names and without_predecessor > _MOST_WITHOUT_PREDECESSOR:
        warn(
            f"{without_predecessor:.0%} of the spectra follow one that is not in this signal, as after a "
            f"crop, so their {' and '.join(names)} could not be undone. Fit the whole scan, and crop the "
            "result.",
            ReconstructionWarning,
        )


@single_threaded_blas()
def warn_of_scatter(raw: Subspace, scan_path: ScanPath) -> None:
    """For a scan whose order is unknown, say if knowing it would gain much.

    In a random scan, slow changes of the current and the energy look like flicker and jitter.
    """
    if not raw.rank or len(scan_path) < _LEAST_SPECTRA:
        return
    reduced = ReducedSpectra.from_coefficients(raw)
    targets = np.random.default_rng(0).permutation(len(scan_path))[:_SCATTER_TARGETS]
    places = scan_path.positions * scan_path.spacing
    in_place = SpectraInPlace(reduced.values, reduced, places, targets, scan_path.grid_size, Smoother())
    wanted = np.array([True, len(raw.mean) >= _LEAST_CHANNELS])
    jitter = find_jitter(in_place, wanted, np.zeros((len(targets), 2)), _MOST_SCATTER_OF_GAIN)
    if jitter.explained_fraction <= _NOTABLE_SCATTER:
        return

    of_gain, of_shift = jitter.standard_deviations
    sizes = []
    if of_gain:
        sizes.append(f"{of_gain:.1%} in intensity")
    if of_shift:
        sizes.append(f"{of_shift:.2g} channels in energy")
    warn(
        f"Neighbouring spectra scatter by {' and '.join(sizes)}, as they do when the instrument wanders "
        f"during a random scan. That is {min(jitter.explained_fraction, 0.99):.0%} of what the neighbours "
        "fail to predict. With the visiting order it could be corrected, and any drift too.",
        ReconstructionWarning,
        remedy="Load the data with `scan` instead of `mask`.",
        option="scan",
    )
