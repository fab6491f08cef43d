"""The partially sampled spectrum-image. Each method validates, delegates and wraps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from exspy.signals import LazyEELSSpectrum

from .._fitting.settings import checked_settings
from .._fitting.windows import window_weights
from .._io import sampling
from .._io.layouts.combining import merge_scans
from .._io.layouts.ingest import acquire, require_eels
from .._io.sampling_spec import SamplingSpec
from .._io.signal_calibration import PARTIAL
from .._reconstruction.solvers.methods import DEFAULT_METHOD
from .._utils.types import Array
from ..results._fit import Fit
from . import _fit as calls
from ._studies import WithStudies


class PartialEELSSpectrum(WithStudies):
    """An EELS spectrum image that may have been measured at only some of its pixels.

    Make one with ``eels_inpaint.load`` or ``from_signal``. It is exspy's ``EELSSpectrum`` with NaN in the
    gaps, and with the mask and the order of measurement in ``metadata.Sampling``. HyperSpy's slicing and
    cropping keep those up to date. Its analyses use only the measured spectra, or raise an error if they
    would take the gaps for data.
    """

    _signal_type = PARTIAL
    _alias_signal_types: list[str] = []  # noqa: RUF012

    @classmethod
    def from_signal(
        cls,
        signal: Any,
        *,
        mask: Any = None,
        scan: Any = None,
        ratio: float | None = None,
        invert_mask: bool = False,
        origin: int | Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        in_scan_order: bool | None = None,
        energy_axis: int | None = None,
        random_state: int | None = 0,
    ) -> "PartialEELSSpectrum":
        """Make a ``PartialEELSSpectrum`` from a signal in memory, which is not changed.

        Without ``mask`` or ``scan``, the empty pixels are taken as the gaps, with a warning.

        Parameters
        ----------
        signal : signal
            A spectrum image, a line scan, a list of spectra in the order of measurement, or a stack of
            energy-filtered images. It may also be a stack of passes (n, y, x, channels), for which ``mask``
            or ``scan`` is a list with one entry for each pass.
        mask : array, signal or path, optional
            A map in (y, x) order that is 0 or False in the gaps, and has one other value elsewhere.
        scan : Scan, array or path, optional
            The probe positions in the order of measurement, as (x, y) pairs or flat indices. Prefer it to
            ``mask``, since drift and most other artefacts can be corrected only if the order is known.
        ratio : float, optional
            The fraction of the whole grid to keep. It is the first part of the scan if the order is known,
            and otherwise a random choice. Pass 1 for a full scan whose vacuum is all zero.
        invert_mask : bool, default False
            Pass True if 0 marks the measured pixels in ``mask``.
        origin : int or (x, y), optional
            The coordinates that ``scan`` gives to the first pixel of the data. Pass 1 if it counts from 1,
            or the corner of a map that covers only a part of the scan's grid.
        shape : (ny, nx), optional
            The size of the grid, if the spectra are stored as a list.
        in_scan_order : bool, optional
            Whether the spectra are stored in the order of measurement, and not at their positions. By
            default, a list of spectra is taken to be in that order, and a map is not.
        energy_axis : int, optional
            The index of the array's energy axis, if the units of the axes do not show it.
        random_state : int, default 0
            The seed for the random choice of ``ratio``.

        Returns
        -------
        PartialEELSSpectrum
            The spectrum image, with NaN in the gaps.
        """
        where = SamplingSpec(
            mask, scan, ratio, invert_mask, origin, shape, in_scan_order, energy_axis, random_state
        )
        acquisition = acquire(signal, where)
        require_eels(acquisition.source)
        return acquisition.as_partial()

    @property
    def sampling_mask(self) -> Array:
        """A boolean map in (y, x) order that is True at the measured pixels."""
        return self._checked_sampling()[0]

    @property
    def sampling_order(self) -> Array | None:
        """A map of each pixel's place in the scan, with -1 in the gaps. It is None if that is unknown."""
        return self._checked_sampling()[1]

    @property
    def sampling_ratio(self) -> float:
        """The fraction of the pixels that are measured."""
        return float(self.sampling_mask.mean())

    def fit(
        self,
        method: str = DEFAULT_METHOD,
        *,
        guide: Any = None,
        correct: bool | str | Sequence[str] | None = None,
        calibrate_energy: bool = False,
        bad_channels: Any = None,
        random_state: int | None = 0,
        show_progressbar: bool | None = None,
        **options: Any,
    ) -> Fit:
        """Fit the scan, and return the ``Fit`` from which spectra, maps and their uncertainties come.

        Parameters
        ----------
        method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
            The reconstruction method, in any letter case. None of them needs tuning.
        guide : signal, array or path, optional
            A full image of the same field, such as HAADF, on the same grid or a finer one. It shows GP
            where the interfaces are.
        correct : bool, str or list of str, optional
            The artefacts to search for and correct: all, none, or some of ``"drift"``, ``"lag"``,
            ``"current"``, ``"energy_shift"``, ``"afterglow"`` and ``"damage"``. By default, GP corrects all
            and the other methods none.
        calibrate_energy : bool, default False
            Whether to shift the energy axis so that the zero-loss peak is at 0 eV.
        bad_channels : list of (start, stop), or False, optional
            Energy ranges to interpolate, in the units of the energy axis, beside the bad channels that are
            found automatically. False turns that search off.
        random_state : int, default 0
            The seed of every random choice.
        show_progressbar : bool, optional
            Whether to show the progress. By default, HyperSpy's preference decides.
        **options
            The options of the method, such as ``n_components``. ``eels_inpaint.fit`` lists them.

        Returns
        -------
        Fit
            The fitted model. Keep it, since its maps and spectra need no further fitting.
        """
        settings = checked_settings(method, options, correct, random_state, calibrate_energy, bad_channels)
        return calls.fit_source(lambda: [self._verified()], settings, guide, show_progressbar)[0]

    def reconstruct(
        self,
        method: str = DEFAULT_METHOD,
        *,
        guide: Any = None,
        correct: bool | str | Sequence[str] | None = None,
        calibrate_energy: bool = False,
        bad_channels: Any = None,
        return_std: bool = False,
        lazy_output: bool | None = None,
        random_state: int | None = 0,
        show_progressbar: bool | None = None,
        **options: Any,
    ) -> Any:
        """Reconstruct the full spectrum image, as ``fit().signal()`` does.

        Parameters
        ----------
        method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}, default "GP"
            The reconstruction method, in any letter case. None of them needs tuning.
        guide : signal, array or path, optional
            A full image of the same field, such as HAADF, on the same grid or a finer one. It shows GP
            where the interfaces are.
        correct : bool, str or list of str, optional
            The artefacts to search for and correct: all, none, or some of ``"drift"``, ``"lag"``,
            ``"current"``, ``"energy_shift"``, ``"afterglow"`` and ``"damage"``. By default, GP corrects all
            and the other methods none.
        calibrate_energy : bool, default False
            Whether to shift the energy axis so that the zero-loss peak is at 0 eV.
        bad_channels : list of (start, stop), or False, optional
            Energy ranges to interpolate, in the units of the energy axis, beside the bad channels that are
            found automatically. False turns that search off.
        return_std : bool, default False
            Whether to return the standard deviation of every value too. Only GP can.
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
        EELSSpectrum, or a pair of them
            The spectrum image and, with ``return_std``, its standard deviation.
            ``metadata.Reconstruction`` records how it was made.
        """
        settings = checked_settings(method, options, correct, random_state, calibrate_energy, bad_channels)
        return calls.reconstruct_source(
            lambda: [self._verified()], settings, guide, show_progressbar, return_std, lazy_output
        )[0]

    def reconstruct_map(
        self,
        window: Any,
        *,
        guide: Any = None,
        random_state: int | None = 0,
        show_progressbar: bool | None = None,
        **options: Any,
    ) -> tuple[Any, Any]:
        """Map the counts in an energy window, as ``fit().map(window)`` does.

        Each call fits the scan again. For several maps, call ``fit`` once and keep the result.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            The energy window to sum, in the units of the energy axis.
        guide : signal, array or path, optional
            A full image of the same field, such as HAADF, on the same grid or a finer one. It shows GP
            where the interfaces are.
        random_state : int, default 0
            The seed of every random choice.
        show_progressbar : bool, optional
            Whether to show the progress. By default, HyperSpy's preference decides.
        **options
            The options of the method, such as ``n_components``. ``eels_inpaint.fit`` lists them.

        Returns
        -------
        Estimate
            The map and its standard deviation, which unpack as a pair of signals.
        """
        window_weights(self.axes_manager.signal_axes[0].axis, window)  # refuse a bad one before the work
        return self.fit(
            guide=guide, random_state=random_state, show_progressbar=show_progressbar, **options
        ).map(window)

    def merge(self, other: "PartialEELSSpectrum") -> "PartialEELSSpectrum":
        """Join this scan and a later one of the same field.

        A pixel that was measured in both holds the mean of its measurements. The single measurements are
        then kept too, and a fit registers the two scans as passes.

        Parameters
        ----------
        other : PartialEELSSpectrum
            The later scan. It must have the same grid, energy axis and dwell time. The dwell time is not
            checked.

        Returns
        -------
        PartialEELSSpectrum
            The measurements of both scans.
        """
        if not isinstance(other, PartialEELSSpectrum):
            raise TypeError(
                f"Only a PartialEELSSpectrum can be merged, not {type(other).__name__}. Use `from_signal` "
                "first."
            )
        ours = self._verified()
        theirs = other._verified()
        sampling.require_shape(
            theirs.cube.shape,
            ours.cube.shape,
            "The other signal",
            "Both must cover the same pixels and channels.",
        )
        first = ours.energies
        second = theirs.energies
        if np.abs(first - second).max() > 0.01 * np.ptp(first) / len(first):  # a hundredth of a channel
            raise ValueError(
                f"The energy axes differ: {first[0]:g} to {first[-1]:g}, and {second[0]:g} to "
                f"{second[-1]:g}. Align them first."
            )
        return merge_scans(ours, theirs).as_partial()

    def gui(self, *, display: bool = True, toolkit: str | None = None, guide: Any = None) -> Any:
        """Open this scan in the panel, in Jupyter. It needs the extra ``gui``.

        Parameters
        ----------
        display : bool, default True
            Whether to show the panel. With False, its widgets are returned, as by HyperSpy's own panels.
        toolkit : str, optional
            The toolkit of the widgets. Only ``"ipywidgets"`` is offered.
        guide : signal, array or path, optional
            A full image of the same field, such as HAADF, on the same grid or a finer one. It shows GP
            where the interfaces are.

        Returns
        -------
        panel, or its widgets
            The panel's attributes ``fit``, ``result`` (the spectrum image), ``std``, ``elements``,
            ``bonding``, ``phases`` and ``unmixing`` hold its results, and are None until those are made.
        """
        from .._apps.panel import open_panel

        return open_panel(self, display=display, toolkit=toolkit, guide=guide)


class LazyPartialEELSSpectrum(PartialEELSSpectrum, LazyEELSSpectrum):
    """A ``PartialEELSSpectrum`` whose data stay on disk. Its reconstructions are lazy too.

    Make one with ``eels_inpaint.load(path, lazy=True)``.
    """
