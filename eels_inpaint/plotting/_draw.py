"""The pieces that every figure is made of."""

import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from .._fit.fit import Fit
from .._reading import cubes, sampling
from .._reading.acquisition import Acquisition
from .._reading.ingest import as_map
from .._reading.template import Axis, Template, axis_units, needs_log_axis
from .._reading.template import axis_values as axis_values
from .._support.atomic import atomic_path
from .._support.types import Array
from .._views.orientation import other_ways, was_turned
from .._views.windows import window_channels
from ..signals import PartialEELSSpectrum
from ._figure import new_figure as new_figure

DPI = 110
_MOST_ASPECT = 25  # a narrower map could not be seen, and is stretched
GAP_COLOUR = "#dfe3e8"
MEASURED, RESULT, TRUTH = "#9aa5b1", "#1565c0", "#e65100"


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: int = DPI) -> None:
    with atomic_path(path, overwrite=True) as draft:
        figure.savefig(draft, format="png", dpi=dpi)


def colour(number: int) -> str:
    """Okabe and Ito's, which the colour-blind can tell apart."""
    return ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")[number % 6]


def add_notes(figure: Figure, notes: Sequence[str]) -> None:
    width = int(17 * figure.get_figwidth())
    if notes:
        figure.supxlabel(
            "\n".join(textwrap.fill(plain(note).replace("`", ""), width) for note in notes), fontsize=8
        )


def plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


@dataclass(frozen=True)
class FitView(Template):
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
    """A partial signal's mask follows a flip or a transposition, so it shows one that its result lacks."""
    sampling.require_shape(result.shape, measured.shape, "A signal to compare")
    stored = cubes.computed(result.source.metadata.get_item("Sampling.mask", 0))
    if np.shape(stored) != measured.mask.shape or measured.mask.all():
        return
    probe = result.source.metadata.get_item("Reconstruction.probe")
    turned = isinstance(result, Acquisition) and probe is not None and was_turned(result, probe)
    measured_turned = any(np.array_equal(way, stored) for way in other_ways(measured.mask))
    if turned != measured_turned and not (measured_turned and np.array_equal(stored, measured.mask)):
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


def quantity(acquisition: Template) -> str:
    return plain(acquisition.source.metadata.get_item("Signal.quantity", "Intensity"))


def window_sum(acquisition: View, window: Any) -> Array:
    """The map of an energy window, or of all channels; NaN in the gaps."""
    if window is None:
        return acquisition.channel_sum(slice(None))
    return acquisition.channel_sum(window_channels(acquisition.energies, window))


def limits(*maps: Array) -> tuple[float, float]:
    values = np.concatenate([values[np.isfinite(values)] for values in maps])
    return (
        (float(np.quantile(values, 0.001)), float(np.quantile(values, 0.999))) if len(values) else (0.0, 1.0)
    )


def draw_map(
    ax: Any,
    values: Array,
    axes: list[Axis],
    title: str,
    *,
    label: str | None = None,
    cmap: str = "viridis",
    scale: tuple[float, float] | None = None,
) -> Any:
    """An image with a scale bar, and a colour bar if it has a `label`. A line scan is drawn as a strip."""
    places = [axis_values(axis) for axis in axes]
    halves = [(line[1] - line[0]) / 2 if len(line) > 1 else 0.5 for line in places]
    edges = [(line[0] - half, line[-1] + half) for line, half in zip(places, halves, strict=True)]
    extent = (*edges[-1], *(edges[0][::-1] if len(axes) == 2 else (1, 0)))
    width, height = abs(extent[1] - extent[0]), abs(extent[3] - extent[2])
    square = (
        len(axes) == 2
        and units_of(axes[0]) == units_of(axes[1])
        and 1 / _MOST_ASPECT < width / height < _MOST_ASPECT
    )
    low, high = scale or limits(values)
    image = ax.imshow(
        values if len(axes) == 2 else values[None],
        extent=extent,
        aspect="equal" if square else "auto",
        cmap=mpl.colormaps[cmap].with_extremes(bad=GAP_COLOUR),
        vmin=low,
        vmax=high,
        interpolation="nearest" if values.shape[0] <= 256 else "antialiased",
    )
    # Most of the time to draw goes into measuring ticks, also to place a title that has no `y`.
    ax.set_title(title, fontsize=10, y=1)
    ax.locator_params(nbins=4)
    ax.set_xlabel(axis_label(axes[-1], "x", "px"), fontsize=8)
    ax.tick_params(labelsize=8, length=2)
    if square and max(width / height, height / width) > 3:
        ax.locator_params(axis="x" if width < height else "y", nbins=1)
    if len(axes) == 2:
        ax.set_ylabel(axis_label(axes[0], "y", "px"), fontsize=8)
    else:
        ax.set_yticks([])
    if not square or height < 3 * width:  # in a narrow strip it would hide the map
        _keep_scale_bar(ax, units_of(axes[-1]) or "px")
    if label is not None:
        colour_bar(ax, image, label)
    return image


def bar_axes(ax: Any, height: float = 1.0) -> Any:
    """Axes of a fixed width beside an image, and as tall as it, whatever its aspect."""
    inches = ax.get_figure().dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)
    return ax.inset_axes(
        [0.07, (1 - height) / 2, 0.12, height], transform=blended_transform_factory(inches, ax.transAxes)
    )


def colour_bar(ax: Any, image: Any, label: str) -> None:
    bar = ax.figure.colorbar(image, cax=bar_axes(ax), ticks=MaxNLocator(4, steps=[1, 2, 5, 10]))
    bar.ax.set_title("", y=1)
    bar.set_label(label, fontsize=8)
    bar.formatter.set_powerlimits((-3, 5))
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.yaxis.get_offset_text().set_fontsize(8)


def _keep_scale_bar(ax: Any, units: str) -> None:
    """It follows the zoom."""
    bars = [_scale_bar(ax, units)]

    def redraw(_: Any) -> None:
        bars.pop().remove()
        bars.append(_scale_bar(ax, units))

    for name in ("xlim_changed", "ylim_changed"):
        ax.callbacks.connect(name, redraw)


def _scale_bar(ax: Any, units: str) -> Any:
    width, height = np.abs(ax.viewLim.size)
    decade = 10 ** np.floor(np.log10(width / 3.5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 3.49)
    bar = AnchoredSizeBar(
        ax.transData,
        length,
        f"{length:g} {units}",
        "lower left",
        pad=0.25,
        borderpad=0.3,
        sep=2,
        color="white",
        size_vertical=height / 70,
        fontproperties={"size": 7},
    )
    bar.patch.set(facecolor="black", alpha=0.8, linewidth=0)
    return ax.add_artist(bar)


def draw_spectra(ax: Any, acquisition: Template, curves: list[tuple[Array, str, str]], title: str) -> None:
    """Curves as (values, label, colour)."""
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
    """Noise about zero would add decades in which there is nothing to see."""
    return float(np.quantile(spectra[spectra > 0], 0.03)) / 5, 2 * float(spectra.max())


def tidy(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    ax.set_title(title, fontsize=10)
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(which="both", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8, ncols=-(-len(ax.get_legend_handles_labels()[0]) // 7))


def draw_note(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", color="#52606d", fontsize=9, transform=ax.transAxes)
    ax.set_axis_off()


def pixel_name(pixel: tuple[Any, ...]) -> str:
    return "pixel " + ", ".join(f"{name}={index}" for name, index in zip("xy", pixel[::-1], strict=False))
