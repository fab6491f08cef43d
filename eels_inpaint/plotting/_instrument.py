"""What the instrument did during the scan."""

from typing import Any

from matplotlib.figure import Figure

from .._io.signal_calibration import axis_units
from . import _draw

_DENSE = 0.03  # of a trace's spread: where it moves this much from one visit to the next, it is drawn as dots


def instrument_figure(instrument: Any) -> Figure:
    figure = _draw.new_figure(10.5, 3.4)
    draw_instrument(figure, instrument)
    return figure


def draw_instrument(figure: Any, instrument: Any) -> None:
    for ax, name in zip(figure.subplots(1, 3), ("drift", "current", "energy_shift"), strict=True):
        trace = getattr(instrument, name)
        axis = trace.axes_manager.signal_axes[0]
        title = trace.metadata.General.title
        if name not in instrument.corrected:
            _draw.draw_note(ax, f"{title}:\nnot corrected")
            continue
        rows = trace.data.reshape(-1, axis.size)
        for values, label, colour in zip(
            rows, "yx" if name == "drift" else [None], (_draw.RESULT, _draw.TRUTH), strict=False
        ):
            scattered = abs(values[1:] - values[:-1]).mean() > _DENSE * values.std()
            style = (
                {"linestyle": "", "marker": ".", "markersize": 2, "markeredgewidth": 0}
                if scattered
                else {"linewidth": 1.4}
            )
            ax.plot(axis.axis, values, color=colour, label=label, **style)
        ax.margins(x=0)
        label = "Current over its mean" if name == "current" else _draw.plain(trace.metadata.Signal.quantity)
        _draw.tidy(ax, title, _draw.axis_label(axis.get_axis_dictionary(), ""), label)
    corrected = ", ".join(name.replace("_", " ") for name in instrument.corrected)
    figure.supxlabel(f"Corrected: {corrected or 'nothing'}", fontsize=9)


def damage_figure(damage: Any) -> Figure:
    figure = _draw.new_figure(8.0, 3.2)
    draw_damage(figure, damage)
    return figure


def draw_damage(figure: Any, damage: Any) -> None:
    spectra, course = figure.subplots(1, 2)
    energies, first, last = damage._spectra()
    measured, fitted = damage._curves()
    spectra.plot(energies, first, color=_draw.RESULT, linewidth=1.2, label="before the beam")
    spectra.plot(
        energies, last, color="#c2410c", linewidth=1.0, label=f"after {damage.total_dose:.3g} {damage.units}"
    )
    axis = damage._fitted.template.energy or {}
    _draw.tidy(spectra, "Mean spectrum", f"Energy ({axis_units(axis) or 'channels'})", "Intensity")
    course.errorbar(*measured, fmt="o", color="#52606d", markersize=3, linewidth=0.8, label="measured")
    course.plot(*fitted, color=_draw.RESULT, linewidth=1.2, label="fitted")
    _draw.tidy(course, "Course of the change", f"Dose ({damage.units})", "Fraction of the last change")
    for ax in (spectra, course):
        ax.legend(frameon=False, fontsize=8)
