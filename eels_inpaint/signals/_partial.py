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
    """An EELS spectrum-image that was measured at only some of its pixels.

    Make one with `eels_inpaint.load` or `from_signal`. The gaps are NaN, and the mask is at
    ``metadata.Sampling.mask``.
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
        """Make a partial copy of a spectrum-image. With no `mask` or `scan`, its empty pixels are the gaps.

        Parameters
        ----------
        signal : Signal1D
            A map or line scan, a list of spectra in visiting order, a stack of energy-filtered images, or
            a stack of passes (n, y, x, channels), with a list or stack of their masks or scans.
        mask : array (ny, nx), signal or file, optional
            Non-zero where measured.
        scan : Scan, array or file, optional
            The path, in visiting order: flat indices, or (x, y) pairs, which may be fractional.
        ratio : float, optional
            The fraction of the grid to keep: the first part of `scan`, or else a random choice.
        invert_mask : bool
            0 means measured in `mask`.
        origin : int or (x, y), optional
            What `scan` calls the data's first pixel: 1 if it counts from 1, or the corner of a
            scan that sits inside a larger grid.
        shape : (ny, nx), optional
            The grid, for spectra that are stored in visiting order.
        in_scan_order : bool, optional
            Whether the spectra are stored in visiting order. By default, so they are if they form a list.
        energy_axis : int, optional
            The array axis that holds energy, if HyperSpy does not know.
        random_state : int
            Seeds the random choice of `ratio`.

        Returns
        -------
        PartialEELSSpectrum
            Its gaps are NaN.
        """
        where = SamplingSpec(
            mask, scan, ratio, invert_mask, origin, shape, in_scan_order, energy_axis, random_state
        )
        acquisition = acquire(signal, where)
        require_eels(acquisition.source)
        return acquisition.as_partial()

    @property
    def sampling_mask(self) -> Array:
        """True at the measured pixels, in array order (y, x)."""
        return self._checked_sampling()[0]

    @property
    def sampling_order(self) -> Array | None:
        """Each pixel's rank in the scan, and -1 in the gaps; None if the order is unknown."""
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
        """Solve once, and get the object of which the cube, its errors and any map are views.

        Parameters
        ----------
        method : {"GP", "3S", "S2N", "CLS", "linear", "nearest"}
            In any letter case. None of them needs tuning.
        guide : image, array or file, optional
            A full image of the same field, such as HAADF, on the same grid or a finer one. GP only.
        correct : bool, or some of "drift", "lag", "current", "energy_shift" and "afterglow"
            Find the instrument's artefacts from the visiting order, and undo them. By default, GP does.
        calibrate_energy : bool
            Move the energy axis so that the zero-loss peak is at 0 eV.
        bad_channels : list of (start, stop), or False, optional
            Channels to interpolate, in the axis's units, beside those that are found. False seeks none.
        random_state : int
            Seeds the choice of pixels that tuning holds out.
        show_progressbar : bool, optional
            By default, HyperSpy's preference.
        **options
            `n_components`, `noise`, `remove_spikes`, and the method's own, such as `max_iter` and `tol`.

        Returns
        -------
        Fit
            Every result is a view of it.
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
        """Return the full spectrum-image as a plain `EELSSpectrum`. It is the `signal()` of `fit`.

        Parameters
        ----------
        method : str
            "GP", "3S", "S2N", "CLS", "linear" or "nearest". Only GP gives error bars.
        guide : signal, array or path, optional
            An image of the whole field, such as HAADF, that shows where the interfaces are.
        correct : bool or list of str, optional
            The instrument's artefacts to find and undo. By default, all for GP and none for the others.
        calibrate_energy : bool
            Move the energy axis so that the zero-loss peak is at 0 eV.
        bad_channels : list of (start, stop), or False, optional
            Channels to interpolate, in the axis's units, beside those that are found. False seeks none.
        return_std : bool
            Also return the standard deviation of every value, as a second signal. GP only.
        lazy_output : bool, optional
            Return a lazy signal. By default it is as lazy as this one.
        random_state : int, optional
            The seed of every random choice.
        show_progressbar : bool, optional
            By default, as HyperSpy's preferences say.
        **options
            Those of the method, such as `n_components`. The API reference lists them.

        Returns
        -------
        EELSSpectrum, or (EELSSpectrum, EELSSpectrum) with `return_std`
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
        """Return the map of a window's sum, and its standard deviation: the `map(window)` of a GP `fit`.

        For more than one call, keep the fit.

        Parameters
        ----------
        window : (start, stop) or SpanROI
            In the units of the energy axis.
        guide : signal, array or path, optional
            An image of the whole field, such as HAADF, that shows where the interfaces are.
        random_state : int, optional
            The seed of every random choice.
        show_progressbar : bool, optional
            By default, as HyperSpy's preferences say.
        **options
            Those of the method, such as `n_components`. The API reference lists them.

        Returns
        -------
        (signal, signal)
            The map, and its standard deviation.
        """
        window_weights(self.axes_manager.signal_axes[0].axis, window)  # refuse a bad one before the work
        return self.fit(
            guide=guide, random_state=random_state, show_progressbar=show_progressbar, **options
        ).map(window)

    def merge(self, other: "PartialEELSSpectrum") -> "PartialEELSSpectrum":
        """Return this scan followed by `other`, of the same field and dwell time.

        Pixels in both hold the mean of all their visits. A fit then registers the scans, as passes.

        Parameters
        ----------
        other : PartialEELSSpectrum
            A scan of the same field, on the same energy axis.

        Returns
        -------
        PartialEELSSpectrum
            It holds every visit of both.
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
        """Open the reconstruction panel in Jupyter.

        It returns the panel's model, whose `result`, `std` and `unmixing` hold what the panel made.
        With ``display=False`` it returns the widgets instead, as HyperSpy's own panels do.

        Parameters
        ----------
        display : bool
            Whether to show it, or else to return its widgets.
        toolkit : str, optional
            Only "ipywidgets" is offered.
        guide : signal, array or path, optional
            An image of the whole field, such as HAADF, that shows where the interfaces are.

        Returns
        -------
        panel, or its widgets
            As `display` says.
        """
        from .._apps.panel import open_panel

        return open_panel(self, display=display, toolkit=toolkit, guide=guide)


class LazyPartialEELSSpectrum(PartialEELSSpectrum, LazyEELSSpectrum):
    """A `PartialEELSSpectrum` whose cube stays on disk. It streams, and returns lazy signals."""
