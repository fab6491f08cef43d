"""Maps and spectra with their errors."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._io import cubes
from .._io.signal_calibration import Axis, SignalCalibration, axis_dicts
from .._utils.types import Array
from . import _draw
from ._one_map import AUTOMATIC, Colours, draw_map, limits, room_for, telling

_TITLE_WIDTH = 36  # letters, which fit in a journal's column


def estimate_figure(estimate: Any, ax: Any, colours: Colours) -> Figure:
    value, std = estimate
    pairs = [estimate]
    if value.axes_manager.navigation_dimension:
        pairs = [(value.inav[k], None if std is None else std.inav[k]) for k in range(len(value.data))]
    titles = [_title(value, number) for number in range(len(pairs))]
    if value.axes_manager.signal_dimension == 1:
        figure, ax = _draw.place(ax, 7.0, 3.8)
        if len(pairs) > 1:
            draw_profiles(ax, dict(zip(titles, pairs, strict=True)), "")
        elif "Map" in value.metadata:
            draw_profiles(ax, {"": pairs[0]}, titles[0])
        else:
            draw_spectrum(ax, pairs[0])
        ax.set_ylim(colours.within(*ax.get_ylim()))
        return figure
    if ax is not None:
        if len(pairs) > 1:
            raise ValueError(f"`ax` holds one map, and these are {len(pairs)}. Map one window at a time.")
        figure, ax = _draw.place(ax, 0, 0)
        draw_estimate([ax], pairs[0], titles[0], colours)
        return figure
    width, height = room_for(axes_of(value))
    columns = 2 if shows_errors(estimate) else 1
    figure = _draw.new_figure(max(1.2 * width, 3.6) * columns, 1.2 * height * len(pairs))
    rows = figure.subplots(len(pairs), columns, squeeze=False)
    for row, pair, title in zip(rows, pairs, titles, strict=True):
        draw_estimate(row, pair, title, colours)
    return figure


def axes_of(signal: Any) -> list[Axis]:
    return axis_dicts(signal.axes_manager.signal_axes or signal.axes_manager.navigation_axes)


def shows_errors(estimate: Any) -> bool:
    """False for a method without error bars, and for denoised data, whose errors are all NaN."""
    return estimate[1] is not None and bool(np.isfinite(cubes.computed(estimate[1].data)).any())


def arrays_of(estimate: Any) -> tuple[Array, Array | None]:
    value, std = estimate
    errors = cubes.computed(std.data) if shows_errors(estimate) else None
    return cubes.computed(value.data).astype(float), errors


def scales_of(estimate: Any) -> tuple[tuple[float, float], tuple[float, float]]:
    """The colour ranges of a map and of its error."""
    values, std = arrays_of(estimate)
    shown = telling(values, std if estimate[0].metadata.get_item("Map.intensive") else None)
    return limits(values[shown]), limits(std[shown]) if std is not None else (0, 1)


def draw_estimate(
    axes: Any, estimate: Any, title: str, colours: Colours = AUTOMATIC, cmap: str = "viridis"
) -> None:
    """A map, and its error if there is one and a place for it."""
    value, std = estimate
    scale, error_scale = scales_of(estimate)
    std = std if shows_errors(estimate) else None
    draw_signal(axes[0], value, title, cmap, scale, colours, std)
    if std is not None and len(axes) > 1:
        draw_signal(axes[1], std, "Its standard deviation", "magma", error_scale)


def draw_signal(
    ax: Any,
    signal: Any,
    title: str,
    cmap: str,
    scale: tuple[float, float] | None = None,
    colours: Colours = AUTOMATIC,
    std: Any = None,
) -> None:
    label = _draw.plain(signal.metadata.get_item("Signal.quantity", "Intensity"))
    values, errors = arrays_of((signal, std))
    draw_map(
        ax, values, axes_of(signal), title, label=label, cmap=cmap, scale=scale, colours=colours, std=errors
    )


def draw_spectrum(ax: Any, estimate: Any) -> None:
    value, std = estimate
    template = SignalCalibration(value, [], axis_dicts(value.axes_manager.signal_axes)[0])
    middle = cubes.computed(value.data)
    if std is not None:
        spread = _draw.INTERVAL * std.data
        ax.fill_between(
            template.energies,
            middle - spread,
            middle + spread,
            color=_draw.RESULT,
            alpha=0.25,
            linewidth=0,
            label="95 % interval",
        )
    _draw.draw_spectra(ax, template, [(middle, "", _draw.RESULT)], _draw.plain(value.metadata.General.title))


def region_figure(
    template: SignalCalibration, title: str, measured: Array, fitted: Array, noise: Array, ax: Any
) -> Figure:
    figure, top, bottom = _draw.with_residual(ax, 7.0, 5.0)
    curves = [(measured, "measured", _draw.MEASURED), (fitted, "fit", _draw.RESULT)]
    _draw.draw_spectra(top, template, curves, title.replace(", ", ",\n"))
    energies = template.energies
    band = _draw.INTERVAL * noise
    style = {"color": _draw.RESULT, "alpha": 0.25, "linewidth": 0}
    top.fill_between([], [], **style, label="95 % of the noise, below")
    bottom.fill_between(energies, -band, band, **style)
    bottom.margins(x=0)
    bottom.plot(energies, measured - fitted, color="k", linewidth=0.6)
    _draw.tidy(bottom, "", top.get_xlabel(), "Difference")
    top.legend(frameon=False, fontsize=8)
    top.set_xlabel("")
    return figure


def draw_profiles(ax: Any, profiles: Mapping[str, Any], title: str) -> None:
    for number, (name, estimate) in enumerate(profiles.items()):
        (axis,) = axes_of(estimate[0])
        # A name that starts with an underscore would be left out of the legend.
        label = f" {_draw.plain(name)}" if str(name).startswith("_") else _draw.plain(name)
        _draw.draw_curve(ax, _draw.axis_values(axis), *arrays_of(estimate), _draw.colour(number), label)
    quantity = _draw.plain(estimate[0].metadata.get_item("Signal.quantity", "Intensity"))
    _draw.tidy(ax, title, _draw.axis_label(axis, "Distance", "px"), quantity)


def _title(signal: Any, number: int = 0) -> str:
    made = signal.metadata.get_item("Map")
    if made is None:
        return _draw.plain(signal.metadata.General.title)
    if "window" not in made:
        return _draw.plain(made.name[:1].upper() + made.name[1:])
    start, stop = np.reshape(made.window, (-1, 2))[number]
    above = "" if made.background_model == "none" else f", above a {made.background_model}"
    over = " over {:.4g} to {:.4g}".format(*made.denominator) if "denominator" in made else ""
    what = "" if made.name in ("map", "ratio") else f"{made.name[:1].upper()}{made.name[1:]}, "
    windows = f"{what}{start:.4g} to {stop:.4g}{over} {made.units}".strip()
    return _draw.plain(textwrap.fill(windows + above, _TITLE_WIDTH))


def measured_and_mapped(measured: Any, estimate: Any, title: str) -> Figure:
    acquisition = _draw.view(measured)
    columns = 3 if shows_errors(estimate) else 2
    figure = _draw.new_figure(4.2 * columns, 3.5)
    first, *others = figure.subplots(1, columns)
    total = _draw.window_sum(acquisition, None)
    heading = f"Measured: {acquisition.mask.mean():.0%} of the pixels"
    draw_map(first, total, acquisition.axes, heading, label=_draw.quantity(acquisition))
    draw_estimate(others, estimate, title)
    return figure
