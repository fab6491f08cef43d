"""What a partial signal can tell of its own scan: time series, held-out errors, and where to go next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting import record
from .._fitting.settings import checked_settings, progress_bar
from .._fitting.solving import read_measurements, solve_acquisitions
from .._fitting.state import expand
from .._io import cubes
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import acquire
from .._io.readers.vendors import pixel_time
from .._io.sampling_spec import SamplingSpec
from .._io.signal_calibration import Axis, index_axis
from .._reconstruction import reliability
from .._reconstruction.inputs import Settings
from .._reconstruction.model import MIN_MEASURED, find_subspace, require_enough
from .._reconstruction.sampling_priority import interest
from .._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS
from .._reconstruction.subspace.pca import fit_subspace
from .._utils.types import Array, Progress
from .._utils.warnings import recording
from ..results._cross_validation import CrossValidation
from ..scans import Scan
from ..scans._patterns import spread_out
from ._cross_validation import cross_validate
from ._fit import output_is_lazy
from ._measured import MeasuredOnly


class WithStudies(MeasuredOnly):
    """The methods of `PartialEELSSpectrum` that study its scan, and give no fit."""

    def _verified(self) -> Acquisition:
        """The acquisition. Unless NaN gaps vouch for its mask, the whole cube is checked against it."""
        if self._has_map():
            acquisition = self._acquisition()
            is_plain_map = acquisition.mask.ndim <= 2 and not self.metadata._HyperSpy.Folding.unfolded
            is_our_mask = "format_version" in self.metadata.Sampling
            if is_plain_map and is_our_mask and (acquisition.mask | self._nan_pixels()).all():
                return acquisition.with_stored_visits()
        return acquire(self, SamplingSpec())

    def reconstruct_frames(
        self,
        n_frames: int,
        method: str = DEFAULT_METHOD,
        *,
        correct: bool | str | Sequence[str] | None = None,
        lazy_output: bool | None = None,
        random_state: int | None = 0,
        show_progressbar: bool | None = None,
        **options: Any,
    ) -> Any:
        """Split the scan into consecutive parts, and reconstruct a frame of a time series from each.

        All frames use the component spectra of the whole scan, but each uses only its own pixels. So frames
        differ by their reconstruction errors as well as by real changes. Beam damage is not corrected, and
        a pass is not left out for being unlike the others.

        Parameters
        ----------
        n_frames : int
            The number of frames. It must be at least 2, and leave each frame 10 measurements or more.
        method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
            The reconstruction method, in any letter case. None of them needs tuning.
        correct : bool, str or list of str, optional
            The artefacts of the instrument to correct, as for ``fit``. With False, a drifting sample moves
            from frame to frame.
        lazy_output : bool, optional
            Whether to return a lazy signal. By default, the result is lazy if this signal is.
        random_state : int, default 0
            The seed of every random choice.
        show_progressbar : bool, optional
            Whether to show the progress. By default, HyperSpy's preference decides.
        **options
            The options of the method, such as ``n_components``. ``eels_inpaint.fit`` lists them.

        Returns
        -------
        EELSSpectrum
            The frames, along a further navigation axis of time. That axis is in seconds if the metadata hold
            the dwell time and the order of measurement is known.
        """
        settings = checked_settings(method, options, correct, random_state)
        with progress_bar(show_progressbar, settings.method.name) as progress:
            return _reconstruct_frames(self._verified(), settings, n_frames, lazy_output, progress)

    def cross_validate(
        self,
        methods: Sequence[str] | str = tuple(METHODS),
        *,
        guide: Any = None,
        correct: bool | str | Sequence[str] | None = None,
        n_folds: int = 5,
        random_state: int | None = 0,
        show_progressbar: bool | None = None,
        **options: Any,
    ) -> CrossValidation:
        """Compare the methods by how well they predict measured pixels that are hidden from them.

        The measured pixels are split into folds. Each fold is hidden in turn, and the rest is fitted exactly
        as ``fit`` would, with all its corrections. No further fold is run once 1000 pixels have been scored.
        A warning is given if the scan is too sparse for its sample.

        Parameters
        ----------
        methods : str or sequence of str, optional
            The methods to compare. By default, all are.
        guide : signal, array or path, optional
            A full image of the same field, such as HAADF, for the methods that can use one.
        correct : bool, str or list of str, optional
            The artefacts to correct, as for ``fit``. By default, GP corrects all and the other methods none.
        n_folds : int, default 5
            The number of parts into which the measured pixels are split.
        random_state : int, default 0
            The seed of every random choice.
        show_progressbar : bool, optional
            Whether to show the progress. By default, HyperSpy's preference decides.
        **options
            The options of the methods, such as ``n_components``. Each goes to the methods that take it.

        Returns
        -------
        CrossValidation
            The error of each method. It prints as a table.
        """
        with progress_bar(show_progressbar, "Cross-validation") as progress:
            return cross_validate(
                self._verified(), methods, options, guide, correct, n_folds, random_state, progress
            )

    def residual_map(self, **options: Any) -> Any:
        """Map how far each measured spectrum lies from the principal components of the scan.

        The distance is in standard deviations of the noise. A spectrum above 8 holds something that the
        others lack, such as a trace element.

        Parameters
        ----------
        **options
            ``n_components``, ``noise`` or ``remove_spikes``, as for ``eels_inpaint.fit``.

        Returns
        -------
        signal
            The map, with NaN in the gaps.
        """
        settings = checked_settings(DEFAULT_METHOD, options)
        acquisition = replace(self._verified(), visit_list=None)  # of several visits, their mean
        signal = read_measurements(acquisition, settings)
        residual = np.full(acquisition.mask.shape, np.nan, np.float32)
        residual[acquisition.mask] = find_subspace(signal.spectra, signal.scan_path, settings).residual
        return acquisition.map_signal(residual, "residual", quantity="Residual (σ)")

    def suggest_scan(self, n: int, *, random_state: int | None = 0) -> Scan:
        """Suggest the pixels to measure next: in large gaps, and where the spectra change quickly.

        Parameters
        ----------
        n : int
            The number of pixels.
        random_state : int, default 0
            The seed of every random choice.

        Returns
        -------
        Scan
            Pixels that have not been measured yet, with the most useful first.
        """
        acquisition = self._verified()
        require_enough(acquisition.mask)
        unvisited = int(np.sum(~acquisition.mask))
        if not isinstance(n, int | np.integer) or not 0 < n <= unvisited:
            raise ValueError(
                f"`n` is {n!r}, but must be a whole number from 1 to the {unvisited} unvisited pixels."
            )
        mask = acquisition.grid_mask
        spacing = acquisition.spacing()
        priority = interest(fit_subspace(acquisition.spectra(), np.argwhere(mask)), mask, spacing)
        rng = np.random.default_rng(random_state)
        return Scan(acquisition.mask.shape, spread_out(mask, int(n), rng, interest=priority, spacing=spacing))


def _reconstruct_frames(
    acquisition: Acquisition, settings: Settings, n_frames: int, lazy_output: bool | None, progress: Progress
) -> Any:
    """The signal of a time series. Each frame is a choice of rows in the one pipeline."""
    settings = settings._replace(errors=False, residuals=False, rejects_frames=False, resolves_time=True)
    frame_of, time_axis = _split_in_time(acquisition, n_frames)
    lazy = output_is_lazy(acquisition, lazy_output, n_frames)
    masks = np.zeros((n_frames, *acquisition.mask.shape), bool)
    masks.reshape(n_frames, -1)[frame_of, acquisition.scan_path().pixels] = True
    frames = [np.flatnonzero(frame_of == frame) for frame in range(n_frames)]

    with recording() as warned:
        reliability.warn_of_large_gaps(np.atleast_2d(masks[0]))
        (solved,) = solve_acquisitions([acquisition], settings, None, progress, frames)
        for model in solved.result.models:
            reliability.warn_if_unreliable(model, settings.method)
    details = record.describe_reconstruction(solved.result, settings, acquisition.mask.shape)
    cube = expand(solved.cube, masks.shape, cubes.float_type(acquisition.cube), lazy)
    signal = acquisition.cube_signal(cube, acquisition.full_type, (time_axis,))
    made = record.make_record(settings, details, warned)
    return record.attach(signal, made, masks, acquisition.order, acquisition.timed)


def _split_in_time(acquisition: Acquisition, n_frames: int) -> tuple[Array, Axis]:
    """The frame of each visit, and the frames' time axis. Passes in an unknown order are kept whole."""
    scan_path = acquisition.scan_path()
    by_passes = scan_path.time is None and scan_path.passes is not None
    if scan_path.time is not None:
        times = scan_path.time
    elif scan_path.passes is not None:
        times = np.unique(scan_path.passes, return_inverse=True)[1]  # without the numbers of empty passes
    elif acquisition.order is not None and acquisition.visit_list is None:
        times = acquisition.order[acquisition.mask]  # as `ratio` made it up
    else:
        raise ValueError(
            "The visiting order is unknown, so the scan cannot be split in time. Load it with `scan`, not "
            "`mask`."
        )
    duration = int(np.ptp(times)) + 1
    is_whole = isinstance(n_frames, int | np.integer)
    if by_passes and is_whole and n_frames > duration:
        raise ValueError(f"`n_frames` is {n_frames}, but the order within the {duration} passes is unknown.")
    if not is_whole or not 2 <= n_frames <= len(times) // MIN_MEASURED:
        raise ValueError(
            f"`n_frames` is {n_frames!r}. It must be at least 2, and leave each frame {MIN_MEASURED} of the "
            f"{len(times)} measured pixels."
        )

    if by_passes:
        frame_of = times * n_frames // duration
        tick, units = 1.0, "passes"
    else:
        frame_of = np.argsort(np.argsort(times)) * n_frames // len(times)
        seconds = pixel_time(acquisition.source)
        tick, units = (seconds, "s") if seconds else (1.0, "visits")
    length = tick * duration / n_frames
    return frame_of, index_axis(
        "time", n_frames, scale=length, offset=tick * times.min() + length / 2, units=units
    )
