"""Maps and spectra with their errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._reading import cubes
from .._reading.template import Template, axis_dicts
from .._support.types import Array
from . import _draw


def estimate_figure(estimate: Any) -> Figure:
    value, std = estimate
    if value.metadata.has_item("Map.line"):
        count, figure = len(np.atleast_2d(value.data)), _draw.new_figure(7.0, 3.8)
        curves = {"": estimate}
        if value.axes_manager.navigation_dimension:
            curves = {
                _title(value, k): (value.inav[k], None if std is None else std.inav[k]) for k in range(count)
            }
        draw_profiles(figure.add_subplot(), curves, _title(value) * (count == 1))
        return figure
    if (
        value.axes_manager.signal_dimension == 1
        and "Map" not in value.metadata
        and not value.axes_manager.navigation_dimension
    ):
        figure = _draw.new_figure(7.0, 3.8)
        draw_spectrum(figure.add_subplot(), estimate)
        return figure
    pairs = [estimate]
    if value.axes_manager.navigation_dimension:
        pairs = [(value.inav[k], None if std is None else std.inav[k]) for k in range(len(value.data))]
    columns = 1 + (std is not None)
    figure = _draw.new_figure(4.7 * columns, 3.9 * len(pairs))
    for number, (row, pair) in enumerate(
        zip(figure.subplots(len(pairs), columns, squeeze=False), pairs, strict=True)
    ):
        draw_estimate(row, pair, _title(value, number))
    return figure


def draw_estimate(axes: Any, estimate: Any, title: str) -> None:
    """A map, and its error if there is one and a place for it."""
    for ax, signal, name, cmap in zip(
        axes, estimate, (title, "Its standard deviation"), ("viridis", "magma"), strict=False
    ):
        if signal is not None:
            draw_signal(ax, signal, name, cmap)


def draw_signal(
    ax: Any, signal: Any, title: str, cmap: str, scale: tuple[float, float] | None = None
) -> None:
    label = _draw.plain(signal.metadata.get_item("Signal.quantity", "Intensity"))
    _draw.draw_map(
        ax,
        cubes.computed(signal.data).astype(float),
        axis_dicts(signal.axes_manager.signal_axes),
        title,
        label=label,
        cmap=cmap,
        scale=scale,
    )


def draw_spectrum(ax: Any, estimate: Any) -> None:
    value, std = estimate
    template, middle = (
        Template(value, [], axis_dicts(value.axes_manager.signal_axes)[0]),
        cubes.computed(value.data),
    )
    if std is not None:
        spread = 1.96 * std.data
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


def region_figure(template: Template, title: str, measured: Array, fitted: Array, noise: Array) -> Figure:
    figure = _draw.new_figure(7.0, 5.0)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    curves = [(measured, "measured", _draw.MEASURED), (fitted, "fit", _draw.RESULT)]
    _draw.draw_spectra(top, template, curves, title)
    energies, band = template.energies, 1.96 * noise
    bottom.fill_between(
        energies, -band, band, color=_draw.RESULT, alpha=0.25, linewidth=0, label="95 % of the noise"
    )
    bottom.plot(energies, measured - fitted, color="k", linewidth=0.6)
    _draw.tidy(bottom, "Measured less fit", top.get_xlabel(), "Difference")
    bottom.legend(frameon=False, fontsize=8, loc="upper right")
    top.set_xlabel("")
    return figure


def draw_profiles(ax: Any, profiles: Mapping[str, Any], title: str) -> None:
    for number, (name, (value, std)) in enumerate(profiles.items()):
        axis = value.axes_manager.signal_axes[0]
        ax.plot(axis.axis, value.data, color=_draw.colour(number), linewidth=1.2, label=_draw.plain(name))
        if std is not None:
            band = value.data - 1.96 * std.data, value.data + 1.96 * std.data
            ax.fill_between(axis.axis, *band, color=_draw.colour(number), alpha=0.25, linewidth=0)
    ax.margins(x=0)
    label = _draw.plain(value.metadata.get_item("Signal.quantity", "Intensity"))
    _draw.tidy(ax, title, _draw.axis_label(axis.get_axis_dictionary(), "Distance", "px"), label)


def _title(signal: Any, number: int = 0) -> str:
    made = signal.metadata.get_item("Map")
    if made is None:
        return _draw.plain(signal.metadata.General.title)
    if "window" not in made:
        return _draw.plain(made.name[:1].upper() + made.name[1:])
    start, stop = np.reshape(made.window, (-1, 2))[number]
    above = "" if made.background_model == "none" else f", above a {made.background_model}"
    over = " over {:g} to {:g}".format(*made.denominator) if "denominator" in made else ""
    what = "" if made.name in ("map", "ratio") else f"{made.name[:1].upper()}{made.name[1:]}, "
    return _draw.plain(f"{what}{start:g} to {stop:g}{over} {made.units}".strip() + above)


def measured_and_mapped(measured: Any, estimate: Any, title: str) -> Figure:
    acquisition, columns = _draw.view(measured), 2 + (estimate.std is not None)
    figure = _draw.new_figure(4.2 * columns, 3.5)
    first, *others = figure.subplots(1, columns)
    total, share = _draw.window_sum(acquisition, None), acquisition.mask.mean()
    heading = f"Measured: {share:.0%} of the pixels"
    _draw.draw_map(first, total, acquisition.axes, heading, label=_draw.quantity(acquisition))
    draw_estimate(others, estimate, title)
    return figure
