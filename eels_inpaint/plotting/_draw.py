"""The pieces that every figure is made of."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._fitting.orientation import other_ways, was_turned
from .._fitting.windows import window_channels
from .._io import cubes, sampling
from .._io.acquisition import Acquisition
from .._io.layouts.ingest import as_map
from .._io.signal_calibration import Axis, SignalCalibration, axis_units, needs_log_axis
from .._io.signal_calibration import axis_values as axis_values
from .._utils.atomic import atomic_path
from .._utils.types import Array
from ..results._fit import Fit
from ..signals import PartialEELSSpectrum
from ._figure import new_figure as new_figure
from ._figure import place as place

DPI = 110
_FEW_POINTS = 30  # a curve with fewer has its points marked
_LETTERS_PER_INCH = 16  # at 8 points
_MOST_LEGEND_ROWS = 7
#: The half-width of a 95 % interval, in standard deviations.
INTERVAL = 1.96
GAP_COLOUR = "#dfe3e8"
MEASURED = "#9aa5b1"
RESULT = "#1565c0"
TRUTH = "#e65100"


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: int = DPI) -> None:
    with atomic_path(path, overwrite=True) as draft:
        figure.savefig(draft, format="png", dpi=dpi)


def colour(number: int) -> str:
    """The colour of a curve, from Okabe and Ito's palette, which the colour-blind can tell apart."""
    return ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")[number % 7]


def add_notes(figure: Figure, notes: Sequence[str]) -> None:
    """One line under the figure. If the notes need more, it only points to the result's printout."""
    notes = [plain(note).replace("`", "") for note in notes if note]
    if not notes:
        return
    line = " ".join(notes)
    if len(line) > _LETTERS_PER_INCH * figure.get_figwidth():
        count = "a note" if len(notes) == 1 else f"{len(notes)} notes"
        line = f"This result has {count}. Read its printout."
    figure.supxlabel(line, fontsize=8)


def plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


@dataclass(frozen=True)
class FitView(SignalCalibration):
    """A fit, as the plots read a cube. It is never expanded."""

    cube: Any
    mask: Array
    order: Array | None = None

    def channel_sum(self, channels: slice) -> Array:
        weights = np.zeros((1, len(self.energies)))
        weights[:, channels] = 1
        return self.cube.sums(weights).reshape(self.grid)

    def spectrum_at(self, pixel: tuple[Any, ...]) -> Array:
        return self.cube.spectra_at(np.array([np.ravel_multi_index(pixel, self.grid)]))[0]


View = Acquisition | FitView


def view(signal: Any) -> View:
    """A fit, a partial signal or a full one, in the one form that the plots read."""
    if isinstance(signal, Acquisition):
        return signal
    if isinstance(signal, Fit):
        template = signal._template
        return FitView(signal, template.axes, template.energy, signal._cube, np.ones(template.grid, bool))
    if isinstance(signal, PartialEELSSpectrum):
        return signal._verified()
    signal = as_map(signal, None, None, image=True)
    return Acquisition.of(signal, np.ones(sampling.navigation_shape(signal) or signal.data.shape, bool))


def require_same_scan(measured: View, result: View) -> None:
    """Refuse a result that is flipped or transposed against the measured signal.

    A partial signal's mask follows such a turn, and a result keeps the mask that it was made from.
    """
    sampling.require_shape(result.shape, measured.shape, "A signal to compare")
    stored = cubes.computed(result.source.metadata.get_item("Sampling.mask", 0))
    if np.shape(stored) != measured.mask.shape or measured.mask.all():
        return
    probe = result.source.metadata.get_item("Reconstruction.probe")
    result_turned = isinstance(result, Acquisition) and probe is not None and was_turned(result, probe)
    measured_turned = any(np.array_equal(way, stored) for way in other_ways(measured.mask))
    is_symmetric = measured_turned and np.array_equal(stored, measured.mask)  # then a turn cannot be seen
    if result_turned != measured_turned and not is_symmetric:
        raise ValueError(
            "The result does not lie as the measured signal does: one was flipped or transposed. "
            "Plot a result beside the signal that it was made from."
        )


def units_of(axis: Axis) -> str:
    return plain(axis_units(axis))


def axis_label(axis: Axis, name: str, units: str = "") -> str:
    name = plain(axis["name"]) if isinstance(axis.get("name"), str) and axis["name"] else name
    units = units_of(axis) or units
    return f"{name} ({units})" if units else name


def quantity(acquisition: SignalCalibration) -> str:
    return plain(acquisition.source.metadata.get_item("Signal.quantity", "Intensity"))


def window_sum(acquisition: View, window: Any) -> Array:
    """The map of an energy window, or of all channels; NaN in the gaps."""
    if window is None:
        return acquisition.channel_sum(slice(None))
    return acquisition.channel_sum(window_channels(acquisition.energies, window))


def draw_curve(ax: Any, places: Array, values: Array, std: Array | None, shade: str, label: str = "") -> None:
    """A curve with its 95 % interval. Few points are marked, and so are those that lie between gaps."""
    marked = len(values) < _FEW_POINTS or np.isnan(values).any()
    ax.plot(
        places, values, color=shade, linewidth=1.2, label=label, marker="." if marked else "", markersize=4
    )
    if std is not None:
        half_width = INTERVAL * std
        ax.fill_between(
            places, values - half_width, values + half_width, color=shade, alpha=0.25, linewidth=0
        )
    if len(places) > 1:
        ax.set_xlim(places[0], places[-1])


def draw_spectra(
    ax: Any, acquisition: SignalCalibration, curves: list[tuple[Array, str, str]], title: str
) -> None:
    """Draw spectra, each given as (values, label, colour)."""
    assert acquisition.energy is not None
    for values, label, colour in curves:
        ax.plot(
            axis_values(acquisition.energy),
            values,
            color=colour,
            label=label,
            linewidth=0.7 if colour == MEASURED else 1.2,
            linestyle="--" if colour == TRUTH else "-",
        )
    if any(needs_log_axis(acquisition, values) for values, _, _ in curves):
        ax.set_yscale("log")
        ax.set_ylim(log_limits(np.array([values for values, _, _ in curves])))
    ax.margins(x=0)
    tidy(ax, title, axis_label(acquisition.energy, "Channel"), quantity(acquisition))


def log_limits(spectra: Array) -> tuple[float, float]:
    """The limits of a logarithmic axis. Noise about zero would add decades with nothing to see."""
    return float(np.quantile(spectra[spectra > 0], 0.03)) / 5, 2 * float(spectra.max())


def tidy(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    """Label the axes in the package's style, with a legend if any curve has a name."""
    ax.set_title(title, fontsize=10)
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(which="both", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    named_curves = len(ax.get_legend_handles_labels()[0])
    if named_curves:
        ax.legend(frameon=False, fontsize=8, ncols=math.ceil(named_curves / _MOST_LEGEND_ROWS))


def legend_above(ax: Any, handles: dict[str, Any]) -> None:
    """A legend above the axes, where it covers no curve, in as many columns as there is room for."""
    room = ax.get_position().width * ax.figure.figure.get_figwidth()
    columns = max(int(room / (0.45 + 0.055 * max(map(len, handles)))), 1)
    style = {"frameon": False, "fontsize": 8, "handlelength": 1.4, "columnspacing": 1, "borderpad": 0}
    ax.legend(handles.values(), handles, loc="lower left", bbox_to_anchor=(0, 1.02), ncols=columns, **style)


def with_residual(ax: Any, width: float, height: float) -> tuple[Any, Any, Any]:
    """The figure, and axes for a spectrum over those for what a model leaves. Both take the place of `ax`."""
    if ax is None:
        figure = new_figure(width, height)
        return figure, *figure.subplots(2, sharex=True, height_ratios=(14, 5))
    figure, ax = place(ax, width, height)
    ax.set_axis_off()
    top = ax.inset_axes((0, 0.3, 1, 0.7))
    top.tick_params(labelbottom=False)
    return figure, top, ax.inset_axes((0, 0, 1, 0.25), sharex=top)


def draw_note(ax: Any, text: str) -> None:
    """A few words in the place of a plot that cannot be made."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="#52606d", fontsize=9, transform=ax.transAxes)
    ax.set_axis_off()


def pixel_name(pixel: tuple[Any, ...]) -> str:
    return "pixel " + ", ".join(f"{name}={index}" for name, index in zip("xy", pixel[::-1], strict=False))
