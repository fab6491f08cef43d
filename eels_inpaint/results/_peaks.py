"""`Fit.peaks` and `Region.peaks`: their arguments, and their result."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._analysis.fine_structure.peak_fit import PROFILES, PeakModel, fit_mean_spectrum, fit_pixels
from .._fitting.windows import Window, one_window, window_bounds, window_record
from .._utils.estimate import Estimate, Value
from .._utils.summaries import Rows
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, collecting, recording, warn
from ._pixel_weights import RegionLike
from ._several import SeveralQuantities
from ._subjects import Description, Preparation, Spectra, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More peaks than this in one window are seldom determined by the data, and are slow.
_MOST_PEAKS = 8
#: A peak has three parameters, and one more channel for each shows whether they fit.
_CHANNELS_PER_PEAK = 4


class FittedPeak(NamedTuple):
    """One peak of `Peaks`. Each attribute is an `Estimate`, or for a region a `Value`."""

    position: Estimate | Value  #: in the units of the energy axis
    width: Estimate | Value  #: the full width at half the maximum
    area: Estimate | Value  #: the counts under the whole peak, also outside the window


class Peaks(SeveralQuantities, Sequence[FittedPeak]):
    """The peaks that `Fit.peaks` or `Region.peaks` fitted, as a sequence in the order of ``positions``.

    Each peak has a ``position`` and a ``width`` (FWHM) in the units of the energy axis, and an ``area``,
    which is the counts under the whole peak, including any part outside the window. From a `Fit`, each of the
    three is an `Estimate`, and from a `Region` it is a `Value`. The position and the width are NaN where the
    peak does not stand above the noise.

    Printing the result of a `Fit` gives the numbers of the whole field. Like any sequence, it has a length,
    and the methods ``count`` and ``index``.

    Attributes
    ----------
    warnings : tuple of str
        The warnings that were given while this result was made.
    """

    def __init__(self, spectra: Spectra, model: PeakModel, guesses: Array, record: dict[str, Any]) -> None:
        super().__init__(spectra, record)
        self._model = model
        self._guesses = guesses
        subject = spectra.subject
        units = f" ({record['units']})" if record["units"] else ""
        # A map's pixels count by their signal, so that vacuum and other materials do not shape the start.
        weights = np.ones(1) if self._is_of_region else np.maximum(spectra.signal_map, 0) + 1e-300
        self._start = fit_mean_spectrum(spectra.net, model, guesses, weights / weights.sum())
        self._peaks = []
        for number, peak in enumerate(fit_pixels(spectra.net, model, self._start), 1):
            lack = f"no peak near {guesses[number - 1]:g}"
            position = Description(
                f"position of peak {number}", record, f"Position{units}", lack, spectra.scores
            )
            width = Description(f"width of peak {number}", record, f"FWHM{units}", scores=spectra.scores)
            area = Description(f"area of peak {number}", record, scores=spectra.scores)
            self._peaks.append(
                FittedPeak(
                    subject.present_position(peak.position, position, spectra),
                    subject.present(peak.width, width),
                    subject.present(peak.area, area),
                )
            )

    def __len__(self) -> int:
        return len(self._peaks)

    def __getitem__(self, index: Any) -> Any:
        return self._peaks[index]

    def plot_model(self, region: RegionLike = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot a region's spectrum above its background, with each fitted peak and the residual.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the `Region` that this result came from, or else the whole field.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import model_figure

        model = self._model
        spectrum = model.selection @ self._spectra_of(region).net.means(np.ones((1, 1)))[0]
        peaks = model.peaks(model.fit_spectrum(spectrum, self._guesses)) / model.whitening
        terms = {f"peak {number}": peak for number, peak in enumerate(peaks, 1)}
        xlabel = f"Energy ({self._record['units']})".removesuffix(" ()")
        return model_figure(model.energies, spectrum / model.whitening, terms, self._heading, xlabel, ax)

    def _parts(self) -> dict[str, Estimate | Value]:
        return {
            f"{number}-{name}": quantity
            for number, peak in enumerate(self, 1)
            for name, quantity in peak._asdict().items()
        }

    @cached_property
    def _quoted(self) -> "Peaks":
        if self._is_of_region:
            return self
        with collecting():  # the maps have given these warnings
            return Peaks(self._spectra_of(None), self._model, self._guesses, self._record)

    @property
    def _heading(self) -> str:
        shape = self._record["shape"].title()
        return f"One {shape} peak" if len(self) == 1 else f"{len(self)} {shape} peaks"

    def _rows(self) -> Rows:
        units = self._record["units"]
        rows = []
        for number, peak in enumerate(self._quoted, 1):
            position, width, area = (str(Value(*quantity)) for quantity in peak)
            rows.append((f"peak {number}", f"at {position} {units}, FWHM {width} {units}, area {area}"))
        return [*rows, ("window", "{:.5g} to {:.5g} {}".format(*self._record["window"], units))]


def measure_peaks(
    subject: Subject[Any],
    positions: float | Sequence[float],
    window: Window,
    shape: str,
    preparation: Preparation,
) -> Peaks:
    """Check the arguments, and fit the peaks in the subject."""
    template = subject.template
    if not isinstance(shape, str) or shape.lower() not in PROFILES:
        raise ValueError(f"`shape` is {' or '.join(map(repr, PROFILES))}, not {shape!r}.")
    weights = one_window(template.energies, window)
    guesses = _checked_positions(positions, window, template.energies[weights > 0])
    with recording() as warnings:
        if preparation.background is None:
            _warn_of_background(subject.cube.mean_spectrum[weights > 0])
        spectra = Spectra(subject, weights[None], preparation, measures_shape=True)
        is_binned = bool((template.energy or {}).get("is_binned", True))
        model = PeakModel.in_window(
            subject.fit_state.cube, template.energies, weights, shape.lower(), is_binned
        )
        record = window_record(template, window, preparation.background) | spectra.record
        result = Peaks(spectra, model, guesses, record | {"shape": shape.lower(), "positions": guesses})
    result.warnings = tuple(warnings)
    return result


def _warn_of_background(in_window: Array) -> None:
    """Peaks rise from zero. A window that starts above half of its maximum holds something else as well."""
    if in_window[0] > in_window.max() / 2 > 0:
        warn(
            f"The spectrum starts at {in_window[0] / in_window.max():.0%} of its maximum in this window, and "
            "no background was taken off. The peaks have to stand in for it, so their numbers are wrong.",
            ReconstructionWarning,
            remedy="Give a `background` window before the edge, or start the window earlier.",
            option="background",
        )


def _checked_positions(positions: float | Sequence[float], window: Window, energies: Array) -> Array:
    """The positions as an array. They must differ, and lie in the window, which has these `energies`."""
    try:
        guesses = np.atleast_1d(np.array(positions, float))
    except (TypeError, ValueError):
        guesses = np.empty(0)
    if guesses.ndim != 1 or not 1 <= len(guesses) <= _MOST_PEAKS:
        raise ValueError(
            f"Give the rough positions of 1 to {_MOST_PEAKS} peaks, as a list; not {positions!r}."
        )
    if len(energies) < _CHANNELS_PER_PEAK * len(guesses):
        raise ValueError(
            f"The window has {len(energies)} channels, and needs {_CHANNELS_PER_PEAK} a peak. Widen it."
        )
    start, stop = window_bounds(window)
    if not ((guesses >= min(start, energies.min())) & (guesses <= stop)).all():
        raise ValueError(
            f"The positions {guesses.tolist()} must lie in the window, from {start:g} to {stop:g}."
        )
    # The channel at the stop is not part of a window, so the last energy lies a little before it.
    guesses = guesses.clip(energies.min(), energies.max())
    if len(set(guesses)) < len(guesses):
        raise ValueError(f"The positions {guesses.tolist()} must differ, or the peaks cannot be told apart.")
    return guesses
