"""What a partial signal can tell of its own scan: time series, held-out errors, and where to go next."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.settings import checked_settings, measured, progress_bar
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import acquire
from .._io.sampling_spec import SamplingSpec
from .._reconstruction import model as engine
from .._reconstruction.sampling_priority import interest
from .._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS
from .._reconstruction.subspace.pca import fit_subspace
from ..results._cross_validation import CrossValidation
from ..scans import Scan
from ..scans._patterns import spread_out
from ._cross_validation import cross_validate
from ._measured import MeasuredOnly
from ._time_series import run_frames


class WithStudies(MeasuredOnly):
    def _verified(self) -> Acquisition:
        """The acquisition. Where NaN gaps do not vouch for the mask, the whole cube is checked against it."""
        if self._has_map():
            acquisition = self._acquisition()
            sound = acquisition.mask.ndim <= 2 and not self.metadata._HyperSpy.Folding.unfolded
            if (
                sound
                and "format_version" in self.metadata.Sampling
                and (acquisition.mask | self._nan_pixels()).all()
            ):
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
        """A time series: the scan split by visiting order into `n_frames`, all in one subspace.

        The result has a leading time axis, in seconds if the metadata give the dwell time. Each frame
        sees only its own pixels, so a change between frames is drift, damage or reconstruction error.

        Parameters
        ----------
        n_frames : int
            The number of parts into which the visits are split, in their order.
        method : str
            "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
        correct : bool or list of str, optional
            The instrument's flaws to find and undo. By default, all for GP and none for the others.
        lazy_output : bool, optional
            Whether the result is computed only when needed. By default, as the input is.
        random_state : int, optional
            The seed of every random choice.
        show_progressbar : bool, optional
            By default, as HyperSpy's preferences say.
        **options
            Those of the method, such as `n_components`. The API reference lists them.

        Returns
        -------
        signal
            With a further navigation axis, of the frames.
        """
        settings = checked_settings(method, options, correct, random_state)._replace(errors=False)
        with progress_bar(show_progressbar, settings.method.name) as progress:
            return run_frames(self._verified(), settings, n_frames, lazy_output, progress)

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
        """Each method's error on measured pixels that are hidden from it, as a table.

        Folds are run until 1000 pixels are scored. It warns if the scan is too sparse for its sample.
        `guide` and `options` go to the methods that take them.

        Parameters
        ----------
        methods : list of str
            The methods to compare.
        guide : signal, array or path, optional
            An image of the whole field, such as HAADF, that shows where the interfaces are.
        correct : bool or list of str, optional
            The instrument's flaws to find and undo. By default, all for GP and none for the others.
        n_folds : int
            The number of parts into which the measured pixels are split.
        random_state : int, optional
            The seed of every random choice.
        show_progressbar : bool, optional
            By default, as HyperSpy's preferences say.
        **options
            Those of the method, such as `n_components`. The API reference lists them.

        Returns
        -------
        CrossValidation
            It prints as a table.
        """
        with progress_bar(show_progressbar, "Cross-validation") as progress:
            return cross_validate(
                self._verified(), methods, options, guide, correct, n_folds, random_state, progress
            )

    def residual_map(self, **options: Any) -> Any:
        """How far each measured spectrum is from the subspace, in deviations of the noise; NaN in the gaps.

        Above 8, a spectrum holds something that the others do not, such as a trace element.
        `options` are `n_components`, `noise` and `remove_spikes`.

        Parameters
        ----------
        **options
            Those of the method, such as `n_components`. The API reference lists them.

        Returns
        -------
        signal
            A map of the field.
        """
        settings, acquisition = (
            checked_settings(DEFAULT_METHOD, options),
            replace(self._verified(), visit_list=None),
        )
        signal = measured(acquisition, settings)
        residual = np.full(acquisition.mask.shape, np.nan, np.float32)
        residual[acquisition.mask] = engine.subspace_for(signal.spectra, signal.scan_path, settings).residual
        return acquisition.map_signal(residual, "residual", quantity="Noise deviations")

    def suggest_scan(self, n: int, *, random_state: int | None = 0) -> Scan:
        """The `n` unvisited pixels most worth measuring, best first: far from others, and near changes.

        Parameters
        ----------
        n : int
            How many.
        random_state : int, optional
            The seed of every random choice.

        Returns
        -------
        Scan
            Pixels that have not been measured.
        """
        acquisition = self._verified()
        engine.require_enough(acquisition.mask)
        if not isinstance(n, int | np.integer) or not 0 < n <= np.sum(~acquisition.mask):
            raise ValueError(
                f"`n` is {n!r}, but must be a whole number from 1 to the {np.sum(~acquisition.mask)} "
                "unvisited pixels."
            )
        mask, spacing = acquisition.grid_mask, acquisition.spacing()
        weight = interest(fit_subspace(acquisition.spectra(), np.argwhere(mask)), mask, spacing)
        path = spread_out(mask, int(n), np.random.default_rng(random_state), interest=weight, spacing=spacing)
        return Scan(acquisition.mask.shape, path)
