"""One map: an image with its scale bar and colour bar or, for a line scan, a curve."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from .._io.signal_calibration import Axis, axis_units, axis_values
from .._utils.types import Array
from .._utils.units import NANOMETRES, length_unit
from . import _draw

_MOST_ASPECT = 25  # a narrower map could not be seen, and is stretched
_NOTICEABLE = 0.01  # of the pixels: if more lie beyond the colours, the bar ends in an arrow
_VAGUE = 4.0  # times the error that a quarter of the pixels stay under


@dataclass(frozen=True)
class Colours:
    """What the user asked for. None leaves it to the figure."""

    vmin: float | None = None
    vmax: float | None = None
    cmap: Any = None

    def __post_init__(self) -> None:
        ends = [end for end in (self.vmin, self.vmax) if end is not None]
        if not all(isinstance(end, Real) and np.isfinite(end) for end in ends) or np.any(np.diff(ends) <= 0):
            raise ValueError(
                f"`vmin` and `vmax` must be rising numbers, not {self.vmin!r} and {self.vmax!r}."
            )
        mpl.colormaps.get_cmap(self.cmap)  # refuses an unknown one before a figure is opened

    def within(self, low: float, high: float) -> tuple[float, float]:
        """If the one end that is given passes the other, that gives way."""
        span = high - low or 1.0
        if self.vmin is not None:
            low, high = self.vmin, high if high > self.vmin else self.vmin + span
        if self.vmax is not None:
            low, high = low if low < self.vmax else self.vmax - span, self.vmax
        return low, high


AUTOMATIC = Colours()


def limits(*maps: Array) -> tuple[float, float]:
    values = np.concatenate([values[np.isfinite(values)] for values in maps])
    if not len(values):
        return 0.0, 1.0
    return float(np.quantile(values, 0.001)), float(np.quantile(values, 0.999))


def telling(values: Array, std: Array | None) -> Array:
    """Where a quotient may set the colours: not near vacuum, where its error grows without bound."""
    known = np.isfinite(values)
    if std is None or not known.any():
        return known
    return known & (std <= _VAGUE * np.quantile(std[known], 0.25))


def room_for(axes: list[Axis]) -> tuple[float, float]:
    """The inches of a map with its labels and its colour bar."""
    if len(axes) == 1:
        return 4.2, 2.8
    (left, right, bottom, top), to_scale = _extent(axes)
    aspect = abs((right - left) / (top - bottom)) if to_scale else 1.0
    return 1.5 + float(np.clip(2.2 * aspect, 0.8, 3.3)), 0.8 + float(np.clip(3.3 / aspect, 1.1, 2.2))


def draw_map(
    ax: Any,
    values: Array,
    axes: list[Axis],
    title: str,
    *,
    label: str | None = None,
    cmap: str = "viridis",
    scale: tuple[float, float] | None = None,
    colours: Colours = AUTOMATIC,
    std: Array | None = None,
) -> None:
    """An image, with a colour bar if it has a `label`; or a curve, with a band if it has a `std`."""
    if len(axes) == 1:
        _draw.draw_curve(ax, axis_values(axes[0]), values, std, _draw.RESULT)
        ax.set_ylim(colours.within(*ax.get_ylim()))
        _draw.tidy(ax, title, _draw.axis_label(axes[0], "x", "px"), label or "")
        return
    shown = colours.within(*(scale or limits(values)))
    image = draw_image(ax, values, axes, title, cmap if colours.cmap is None else colours.cmap, shown)
    if label is not None:
        colour_bar(ax, image, label)


def _extent(axes: list[Axis]) -> tuple[tuple[float, ...], bool]:
    """The image's edges, and whether it can be drawn to scale."""
    places = [axis_values(axis) for axis in axes]
    halves = [(line[1] - line[0]) / 2 if len(line) > 1 else 0.5 for line in places]
    edges = [(line[0] - half, line[-1] + half) for line, half in zip(places, halves, strict=True)]
    extent = (*edges[-1], *(edges[0][::-1] if len(axes) == 2 else (1, 0)))
    aspect = abs((extent[1] - extent[0]) / (extent[3] - extent[2]))
    alike = len(axes) == 2 and axis_units(axes[0]) == axis_units(axes[1])
    return extent, alike and 1 / _MOST_ASPECT < aspect < _MOST_ASPECT


def draw_image(
    ax: Any, values: Array, axes: list[Axis], title: str, cmap: Any, scale: tuple[float, float]
) -> Any:
    """With a scale bar. A line scan is a strip."""
    extent, to_scale = _extent(axes)
    width, height = abs(extent[1] - extent[0]), abs(extent[3] - extent[2])
    image = ax.imshow(
        values if len(axes) == 2 else values[None],
        extent=extent,
        aspect="equal" if to_scale else "auto",
        cmap=mpl.colormaps.get_cmap(cmap).with_extremes(bad=_draw.GAP_COLOUR),
        vmin=scale[0],
        vmax=scale[1],
        interpolation="none" if values.shape[0] <= 256 else "antialiased",
    )
    # Most of the time to draw goes into measuring ticks, also to place a title that has no `y`.
    ax.set_title(title, fontsize=10, y=1)
    ax.locator_params(nbins=4)
    ax.set_xlabel(_draw.axis_label(axes[-1], "x", "px"), fontsize=8)
    ax.tick_params(labelsize=8, length=2)
    if to_scale and max(width / height, height / width) > 3:
        ax.locator_params(axis="x" if width < height else "y", nbins=1)
    if len(axes) == 2:
        ax.set_ylabel(_draw.axis_label(axes[0], "y", "px"), fontsize=8)
    else:
        ax.set_yticks([])
    if not to_scale or height < 3 * width:  # in a narrow strip it would hide the map
        _keep_scale_bar(ax, axis_units(axes[-1]) or "px")
    return image


def bar_axes(ax: Any, height: float = 1.0) -> Any:
    """Axes of a fixed width beside an image, and as tall as it, whatever its aspect."""
    inches = ax.get_figure().dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)
    return ax.inset_axes(
        [0.07, (1 - height) / 2, 0.12, height], transform=blended_transform_factory(inches, ax.transAxes)
    )


def colour_bar(ax: Any, image: Any, label: str) -> None:
    values, (low, high) = image.get_array().filled(np.nan), image.get_clim()
    below, above = (bool(beyond.mean() > _NOTICEABLE) for beyond in (values < low, values > high))
    bar = ax.figure.colorbar(
        image,
        cax=bar_axes(ax),
        ticks=MaxNLocator(4, steps=[1, 2, 5, 10]),
        extend=("neither", "min", "max", "both")[below + 2 * above],
    )
    bar.ax.set_title("", y=1)
    bar.formatter.set_powerlimits((-3, 5))
    bar.set_label(label, fontsize=8)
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
        spoken_length(length, units),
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


def spoken_length(length: float, units: str) -> str:
    """As a microscopist would say it: 10 nm, and not 0.01 µm."""
    if (unit := length_unit(units)) is None:
        return f"{length:g} {_draw.plain(units)}"
    if unit == "Å" and 1 <= length < 100:
        return f"{length:g} Å"
    nanometres = length * NANOMETRES[unit]
    starts = (("mm", 1e6), ("µm", 1e3), ("nm", 0.1))
    unit = next((name for name, start in starts if nanometres >= 0.999 * start), "pm")
    return f"{nanometres / NANOMETRES[unit]:g} {unit}"
