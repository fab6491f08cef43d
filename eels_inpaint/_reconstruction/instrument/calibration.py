"""Let the scan calibrate itself: find what the instrument did, from the spectra and their order alone."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.heap import trim_heap
from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array, Progress, no_progress, part_of
from ..._utils.warnings import ReconstructionWarning, warn
from ..subspace.noise import MIN_SIZE
from ..subspace.pca import fit_subspace
from ..subspace.spectra import ArraySpectra, SelectedSpectra, Spectra
from ..subspace.spikes import Peaks
from ..subspace.subspace import Subspace
from . import reduced as reduce
from .coarse_drift import (
    MOST_LEFT_BY_SHIFT,
    change_left_by_shift,
    coarse_energy_shifts,
    coarse_shifts_of_passes,
)
from .corrections import CorrectedSpectra, Corrections, SpectrumCorrector
from .drift_and_gain import SlowSearch
from .jitter import find_jitter
from .leave_one_out import Smoother
from .registration import registered
from .scan_path import ScanPath

_LEAST_VISITS = 60  # fewer cannot bear out a correction
_LEAST_CHANNELS = 2 * MIN_SIZE  # for a shift along them
_MOST_READINGS = 8
_MOST_SEARCHED = 500_000  # spectra. The search predicts only some thousands, each from its neighbours
_LINEAR_SHIFT = 0.15  # channels: a change this small is described by the spectrum's derivative
_ASTRAY = 0.6  # channels from the coarse estimate, at which the search has settled on a false shift
_SURE_SPIKE = 20  # deviations
_SAMPLE = 1500  # spectra, for the components between two readings
_SCATTER_TARGETS = 2000
_WANDERING = 0.15  # without the order, slow changes of the current are scatter too
_MANY_ORPHANS = 0.05  # of the visits; the first of each pass has no predecessor either
_NOTABLE_SHARE = 0.3  # of the misses; the order would gain little with less


@dataclass(frozen=True)
class Calibration:
    corrections: Corrections
    #: What could not be looked for, and why.
    notes: tuple[str, ...] = ()
    energy_checked: bool = False  # whether a shift of the energy axis would have been found
    movable: tuple[str, ...] = ()  # those of lag and drift that were sought, and can be told from the sample
    by_zero_loss: bool = False  # whether the energy shift is that of a zero-loss peak
    alignment_variances: Array | None = None  # then its errors, as `zero_loss.Alignment.variances`
    random_order: bool = False  # whether neighbouring pixels were measured at unrelated times

    def select(self, rows: Array) -> "Calibration":
        """That of some visits, which are too few to seek the drift in again."""
        variances = None if self.alignment_variances is None else self.alignment_variances[:, rows]
        return replace(
            self, corrections=self.corrections.select(rows), alignment_variances=variances, movable=()
        )

    def with_positions_of(self, other: Corrections) -> "Calibration":
        return replace(self, corrections=replace(self.corrections, drift=other.drift, lag=other.lag))


def sure_spikes(raw: Subspace) -> Peaks:
    """A smaller one may be a line that the drift has moved. It is judged again once that is undone."""
    peaks = raw.spike_peaks
    return peaks.select(peaks.excess.max(axis=1, initial=0) > _SURE_SPIKE * raw.scale[peaks.channels])


def undoing(corrections: Corrections, raw: Subspace) -> SpectrumCorrector:
    # Single counts stay whole, and so keep their statistics.
    shifts = np.round(corrections.energy_shift) if raw.count else corrections.energy_shift
    return SpectrumCorrector(corrections.current, shifts, sure_spikes(raw))


@single_threaded_blas()
def calibrate(
    spectra: Spectra,
    raw: Subspace,
    scan_path: ScanPath,
    wanted: tuple[str, ...],
    by_zero_loss: Array | None,
    progress: Progress,
) -> Calibration:
    """`raw` is the subspace of the spectra as they are. `by_zero_loss` has the shifts that a peak shows."""
    nothing = Corrections.none(len(scan_path))
    fixed = nothing.energy_shift if by_zero_loss is None else by_zero_loss
    if scan_path.sequence is None or len(scan_path) < _LEAST_VISITS or not raw.rank:
        known = by_zero_loss is not None
        return Calibration(replace(nothing, energy_shift=fixed), _why_not_sought(scan_path, known), known)
    if spectra.shape[1] < _LEAST_CHANNELS or by_zero_loss is not None:
        wanted = tuple(name for name in wanted if name != "energy_shift")

    by_some_lines = _search_some_lines(spectra, raw, scan_path, wanted, fixed, progress)
    search, corrections = by_some_lines or _best_search(spectra, raw, scan_path, wanted, fixed, progress)
    del by_some_lines
    wanted = search.wanted
    if search.ambiguous and scan_path.passes is not None:
        warn(
            "The sample repeats, so the passes' shifts are ambiguous by a whole period. The smallest were "
            "taken. If the sample moved further, its defects and interfaces are blurred: include a feature "
            "that does not repeat in the field.",
            ReconstructionWarning,
        )
    checked = by_zero_loss is not None or (
        "energy_shift" in wanted and scan_path.time is not None and search.separable
    )
    corrections = replace(corrections, energy_shift=corrections.energy_shift + fixed)
    told = {"lag": search.long_jumps, "drift": search.separable and scan_path.passes is None}
    notes, random_order = _notes(search), search.separable
    del search  # it has several arrays as long as the visits
    trim_heap(len(scan_path))
    if "drift" in wanted and scan_path.passes is not None and scan_path.has_many_repeats and raw.spatial_rank:
        values = raw.coefficients[:, : min(raw.spatial_rank, 3)]
        corrections = replace(
            corrections,
            drift=corrections.drift - registered(values, scan_path, corrections.positions(scan_path)),
        )
    corrections = corrections.compact()
    _warn_if_cropped(scan_path, corrections)
    movable = tuple(name for name in told if told[name] and name in wanted)
    return Calibration(
        corrections, notes, bool(checked), movable, by_zero_loss is not None, random_order=random_order
    )


def _search_some_lines(
    spectra: Spectra,
    raw: Subspace,
    scan_path: ScanPath,
    wanted: tuple[str, ...],
    fixed: Array,
    progress: Progress,
) -> tuple[SlowSearch, Corrections] | None:
    """The search of a long series, in random lines of its frames. That saves most of its memory.

    None if the series is short, or if an artefact changes within a frame, which takes all its spectra.
    """
    if (
        len(scan_path) < 2 * _MOST_SEARCHED
        or scan_path.passes is None
        or not scan_path.has_many_repeats
        or len(raw.spikes)
    ):
        return None
    rows = scan_path.rows_of_some_lines(_MOST_SEARCHED)
    of_rows = replace(
        raw, coefficients=raw.coefficients[rows], level=raw.level[rows], residual=raw.residual[rows]
    )
    search, found = _best_search(
        SelectedSpectra(spectra, rows), of_rows, scan_path.select(rows), wanted, fixed[rows], progress
    )

    row_in_pass = np.zeros(int(scan_path.passes.max()) + 1, int)
    row_in_pass[scan_path.passes[rows]] = np.arange(len(rows))
    by_pass = found.select(row_in_pass[scan_path.passes[rows]])
    traces = ("drift", "current", "energy_shift")
    if not all(np.allclose(getattr(by_pass, name), getattr(found, name)) for name in traces):
        return None
    return search, found.select(row_in_pass[scan_path.passes]).centred()


def _best_search(
    spectra: Spectra,
    raw: Subspace,
    scan_path: ScanPath,
    wanted: tuple[str, ...],
    fixed: Array,
    progress: Progress,
) -> tuple[SlowSearch, Corrections]:
    """The search, repeated where its linear steps have led it astray. `fixed` is a known energy shift."""
    nothing = Corrections.none(len(scan_path))

    def search_for(
        names: tuple[str, ...], start: Corrections = nothing, progress: Progress = no_progress
    ) -> tuple[SlowSearch, Corrections]:
        return _searched(spectra, raw, SlowSearch(scan_path, names), fixed, start, progress)

    start = nothing
    if "energy_shift" in wanted and scan_path.passes is not None:
        start = replace(nothing, energy_shift=coarse_shifts_of_passes(raw, scan_path))
    search, corrections = search_for(wanted, start, progress)
    if search.ran_away:
        search, corrections = search_for(_all_but("drift", wanted), start)
    if "energy_shift" in wanted and search.separable and scan_path.time is not None:
        coarse = replace(nothing, energy_shift=coarse_energy_shifts(raw, scan_path.time))
        if coarse.applied and np.std(coarse.energy_shift - search.estimate.energy_shift) > _ASTRAY:
            search, corrections = search_for(search.wanted, coarse)
    if search.shift_is_false:
        search, corrections = search_for(_all_but("energy_shift", search.wanted))
    return search, corrections


def _all_but(name: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(other for other in names if other != name)


def _why_not_sought(scan_path: ScanPath, has_zero_loss: bool) -> tuple[str, ...]:
    flaw = "other flaw" if has_zero_loss else "flaw"
    if scan_path.sequence is not None:
        too_few = len(scan_path) < _LEAST_VISITS
        return (f"Fewer than {_LEAST_VISITS} spectra can show no {flaw}.",) if too_few else ()
    if scan_path.is_full_scan:
        return (f"In a raster, no {flaw} that changes with time can be told from the sample.",)
    return (f"The visiting order is unknown, so no {flaw} could be sought. Load the data with `scan`.",)


def _searched(
    spectra: Spectra,
    raw: Subspace,
    search: SlowSearch,
    fixed: Array,
    corrections: Corrections,
    progress: Progress,
) -> tuple[SlowSearch, Corrections]:
    """From these first `corrections`, reading the spectra again until the energy shift has settled."""
    scan_path, sample = search.scan_path, None
    trim_heap(len(scan_path))
    reduced, jitter = reduce.from_coefficients(raw), np.zeros((len(scan_path), 2))
    search.start_coarsely(reduced)
    search.estimate = replace(search.estimate, energy_shift=corrections.energy_shift)
    for reading in range(_MOST_READINGS):
        # The slow traces that the spectra were read with. Their jitter is taken as gone.
        read_with = search.estimate
        is_read = bool(reading or fixed.any() or corrections.changes_spectra)
        if is_read:
            rows = np.sort(np.random.default_rng(0).permutation(len(scan_path))[:_SAMPLE])
            sample = spectra.take(rows) if sample is None else sample
            undo = undoing(replace(corrections, energy_shift=corrections.energy_shift + fixed), raw)
            some = ArraySpectra(undo(sample, rows), np.ones(len(rows), bool))
            subspace = fit_subspace(some, scan_path.positions[rows], remove_spikes=False)
            del reduced  # it is as long as the visits
            reduced = reduce.by_projection(CorrectedSpectra(spectra, undo), subspace)
            read_with = replace(read_with, energy_shift=undo.energy_shift - fixed - jitter[:, 1])
        search.run(reduced, read_with, part_of(progress, 1 - 0.5**reading, 1 - 0.5 ** (reading + 1)))
        if search.ran_away:
            return search, search.estimate
        slow_shift = search.estimate.energy_shift
        if scan_path.is_series and slow_shift.any() and not is_read:
            # The components of a series lack the spectra's derivative, so that a large shift seems to explain
            # any change at no cost. Its size is sought anew in a reading that has the derivative.
            corrections = search.estimate = replace(search.estimate, energy_shift=np.zeros(len(scan_path)))
            continue
        # The search is linear in the shift. Only the edges themselves show whether a finite one aligns them.
        left = (
            change_left_by_shift(raw, scan_path, slow_shift)
            if scan_path.is_series and slow_shift.any()
            else 0.0
        )
        search.shift_is_false = left > MOST_LEFT_BY_SHIFT
        if left > 1:
            return search, search.estimate
        jitter = _jitter(search, reduced, read_with, jitter)
        current, shift = (
            search.estimate.current * np.exp(jitter[:, 0]),
            search.estimate.energy_shift + jitter[:, 1],
        )
        settled = (reading or fixed.any()) and np.std(shift - corrections.energy_shift) < _LINEAR_SHIFT
        corrections = replace(search.estimate, current=current / current.mean(), energy_shift=shift)
        if settled or not corrections.changes_spectra:
            break
    return search, corrections


def _warn_if_cropped(scan_path: ScanPath, corrections: Corrections) -> None:
    orphans = np.mean(scan_path.previous == np.arange(len(scan_path)))
    if orphans > _MANY_ORPHANS and (names := [n for n in ("lag", "afterglow") if n in corrections.applied]):
        warn(
            f"{orphans:.0%} of the spectra follow one that is not in this signal, as after a crop, so their "
            f"{' and '.join(names)} could not be undone. Fit the whole scan, and crop the result.",
            ReconstructionWarning,
        )


def _jitter(search: SlowSearch, reduced: reduce.Reduced, read_with: Corrections, undone: Array) -> Array:
    """Each spectrum's own gain and shift, given those that were `undone` when it was read."""
    slow, scan_path = search.estimate, search.scan_path
    trim_heap(len(scan_path))
    places, pixels = slow.positions(scan_path) * scan_path.spacing, int(np.prod(scan_path.shape))
    wanted = np.array([name in search.wanted for name in ("current", "energy_shift")])
    values = search.corrected(reduced, read_with, slow)
    # Most scans have none, which some of their spectra are enough to show.
    for targets in (search.targets, np.arange(len(scan_path)))[len(search.targets) == len(scan_path) :]:
        jitter = find_jitter(
            values, reduced, places, targets, pixels, search.smoother, wanted, undone[targets]
        )
        if not jitter.deviations.any():
            return np.zeros(undone.shape)
    return jitter.amounts - jitter.amounts.mean(axis=0)


def _notes(search: SlowSearch) -> tuple[str, ...]:
    scan_path, notes = search.scan_path, []
    slow = {"drift", "current", "energy_shift"} & set(search.wanted)
    if scan_path.time is None:
        return ("The order within the passes is unknown, so only changes between them were sought.",)
    if slow and not search.separable:
        notes.append(
            "In this order time and place go together, as in a raster or a spiral, so drift and slow changes "
            f"of the current and the energy{'' if scan_path.passes is None else ' within a pass'} "
            "cannot be told "
            "from the sample. Scan in random order to have them corrected."
        )
    if {"lag", "afterglow"} & set(search.wanted) and not search.long_jumps:
        notes.append("The jumps are too short to tell lag and afterglow from the sample.")
    return tuple(notes)


@single_threaded_blas()
def warn_of_scatter(raw: Subspace, scan_path: ScanPath) -> None:
    """For a scan whose order is unknown: say what knowing it would gain."""
    if not raw.rank or len(scan_path) < _LEAST_VISITS:
        return
    reduced, targets = (
        reduce.from_coefficients(raw),
        np.random.default_rng(0).permutation(len(scan_path))[:_SCATTER_TARGETS],
    )
    wanted = np.array([True, len(raw.mean) >= _LEAST_CHANNELS])
    jitter = find_jitter(
        reduced.values,
        reduced,
        scan_path.positions * scan_path.spacing,
        targets,
        int(np.prod(scan_path.shape)),
        Smoother(),
        wanted,
        np.zeros((len(targets), 2)),
        _WANDERING,
    )
    if jitter.share > _NOTABLE_SHARE:
        gain, shift = jitter.deviations
        sizes = [f"{gain:.1%} in intensity"] * bool(gain) + [f"{shift:.2g} channels in energy"] * bool(shift)
        warn(
            f"Neighbouring spectra scatter by {' and '.join(sizes)}, as they do when the instrument wanders "
            f"during a random scan. That is {min(jitter.share, 0.99):.0%} of what the neighbours fail to "
            "predict. With the visiting order it could be corrected, and any drift too.",
            ReconstructionWarning,
            remedy="Load the data with `scan` instead of `mask`.",
            option="scan",
        )
