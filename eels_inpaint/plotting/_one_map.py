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
_VAGUE = 4.0  # a pixel with so many times the lower quartile of the errors does not set the colours
_STRIP = 3  # the ratio of its sides from which a map is a strip
_BAR_DROP = 16  # points from the image down to its scale bar, past the labels of the ticks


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
        """The limits, given the automatic ones. If only one is set and passes the other, that gives way."""
        span = high - low or 1.0
        if self.vmin is not None:
            low = self.vmin
            if high <= low:
                high = low + span
        if self.vmax is not None:
            high = self.vmax
            if low >= high:
                low = high - span
        return low, high


AUTOMATIC = Colours()


def limits(*maps: Array) -> tuple[float, float]:
    """A colour range for these maps, which a few outliers do not decide."""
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
    left, right = edges[-1]
    top, bottom = edges[0] if len(axes) == 2 else (0, 1)
    aspect = abs((right - left) / (top - bottom))
    same_units = len(axes) == 2 and axis_units(axes[0]) == axis_units(axes[1])
    return (left, right, bottom, top), same_units and 1 / _MOST_ASPECT < aspect < _MOST_ASPECT


def draw_image(
    ax: Any, values: Array, axes: list[Axis], title: str, cmap: Any, scale: tuple[float, float]
) -> Any:
    """An image with its axes and a scale bar. A line scan is drawn as a strip."""
    extent, to_scale = _extent(axes)
    width = abs(extent[1] - extent[0])
    height = abs(extent[3] - extent[2])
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
    if to_scale and max(width / height, height / width) > _STRIP:
        ax.locator_params(axis="x" if width < height else "y", nbins=1)
    if len(axes) == 2:
        ax.set_ylabel(_draw.axis_label(axes[0], "y", "px"), fontsize=8)
    else:
        ax.set_yticks([])
    if not to_scale or height < _STRIP * width:  # a narrow strip has no room for one
        ax.set_xlabel(ax.get_xlabel(), fontsize=8, loc="left")
        _keep_scale_bar(ax, axis_units(axes[-1]) or "px")
    return image


def bar_axes(ax: Any, height: float = 1.0) -> Any:
    """Axes of a fixed width beside an image, and as tall as it, whatever its aspect."""
    inches = ax.get_figure().dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)
    return ax.inset_axes(
        [0.07, (1 - height) / 2, 0.12, height], transform=blended_transform_factory(inches, ax.transAxes)
    )


def colour_bar(ax: Any, image: Any, label: str) -> None:
    values = image.get_array().filled(np.nan)
    low, high = image.get_clim()
    if np.mean(values < low) > _NOTICEABLE:
        arrows = "both" if np.mean(values > high) > _NOTICEABLE else "min"
    else:
        arrows = "max" if np.mean(values > high) > _NOTICEABLE else "neither"
    bar = ax.figure.colorbar(
        image,
        cax=bar_axes(ax),
        ticks=MaxNLocator(4, steps=[1, 2, 5, 10]),
        extend=arrows,
    )
    bar.ax.set_title("", y=1)
    bar.formatter.set_powerlimits((-3, 5))
    bar.set_label(label, fontsize=8)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.yaxis.get_offset_text().set_fontsize(8)


def _keep_scale_bar(ax: Any, units: str) -> None:
    """Draw a scale bar, and draw it anew after each zoom."""
    bars = [_scale_bar(ax, units)]

    def redraw(_: Any) -> None:
        bars.pop().remove()
        bars.append(_scale_bar(ax, units))

    for name in ("xlim_changed", "ylim_changed"):
        ax.callbacks.connect(name, redraw)


def _scale_bar(ax: Any, units: str) -> Any:
    """A bar of a round length, up to 2/7 of the width. It lies under the image, where it hides no data."""
    longest = abs(ax.viewLim.width) / 3.49
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    figure = ax.get_figure()
    drop = ScaledTranslation(0, -(_BAR_DROP if ax.axison else 3) / 72, figure.dpi_scale_trans)
    bar = AnchoredSizeBar(
        blended_transform_factory(ax.transData, figure.dpi_scale_trans),  # its thickness is in inches
        length,
        spoken_length(length, units),
        "upper right",
        bbox_to_anchor=(1, 0),
        bbox_transform=ax.transAxes + drop,
        pad=0,
        borderpad=0,
        sep=2,
        frameon=False,
        size_vertical=0.025,
        fontproperties={"size": 8},
    )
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
