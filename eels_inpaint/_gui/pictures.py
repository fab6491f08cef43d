"""The panel's figures, as PNG."""

import io
from typing import Any

from .._support.figures import offscreen
from ..plotting import _draw
from ..plotting._diagnostics import draw_residual
from ..plotting._scans import draw_sampling
from .panel import Panel


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


@offscreen()
def sampling(panel: Panel) -> bytes:
    figure = _draw.new_figure(3.3, 2.6)
    draw_sampling(
        figure.add_subplot(), panel.acquisition.mask, panel.acquisition.order, panel.acquisition.axes
    )
    return _png(figure)


@offscreen()
def overview(panel: Panel) -> bytes:
    acquisition, pixel, result = panel.acquisition, panel.pixel, panel.fit
    measured, full, deviation = panel.maps()
    figure = _draw.new_figure(9.0, 5.3)
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.1, 1])
    left, middle, right = top.subplots(1, 3)
    scale, label = _draw.limits(measured if full is None else full), _draw.quantity(acquisition)
    _draw.draw_map(
        left, measured, acquisition.axes, "Measured", scale=scale, label=label if full is None else None
    )
    if full is None:
        _draw.draw_note(middle, "The reconstruction\nwill appear here,")
        _draw.draw_note(right, "and its uncertainty here.")
    else:
        _draw.draw_map(middle, full, acquisition.axes, "Reconstructed", scale=scale, label=label)
        if deviation is None and result is not None:
            draw_residual(right, result.metadata.Reconstruction, _draw.view(result))
        elif deviation is not None:
            _draw.draw_map(
                right, deviation, acquisition.axes, "Uncertainty", label="Standard deviation", cmap="magma"
            )
    place = [_draw.axis_values(axis)[index] for axis, index in zip(acquisition.axes, pixel, strict=True)]
    for ax in (left, middle, right):
        if ax.images:
            ax.plot(
                place[-1],
                place[0] if len(place) == 2 else 0.5,
                "+",
                color="#ff1744",
                markersize=11,
                markeredgewidth=1.5,
            )
            ax.set_ylabel(ax.get_ylabel() if ax is left else "")

    ax = bottom.add_subplot()
    curves = [(acquisition.spectrum_at(pixel), "Measured", _draw.MEASURED)] if acquisition.mask[pixel] else []
    if result is not None:
        curves.append((_draw.view(result).spectrum_at(pixel), "Reconstructed", _draw.RESULT))
    if result is not None and result.has_errors and acquisition.energy:
        spread = 1.96 * _draw.view(result.std(lazy=True)).spectrum_at(pixel)
        energy, middle_line = _draw.axis_values(acquisition.energy), curves[-1][0]
        ax.fill_between(
            energy,
            middle_line - spread,
            middle_line + spread,
            color=_draw.RESULT,
            alpha=0.25,
            linewidth=0,
            label="95 % interval",
        )
    if curves:
        _draw.draw_spectra(
            ax,
            acquisition,
            curves,
            f"Spectra at {_draw.pixel_name(pixel)}" + " (a gap)" * (not acquisition.mask[pixel]),
        )
        ax.axvspan(*panel.window, color="#ffd54f", alpha=0.3, linewidth=0)
    else:
        _draw.draw_note(ax, "This pixel was not measured.")
    return _png(figure)


@offscreen()
def materials(panel: Panel) -> bytes:
    return b"" if panel.unmixing is None else _png(panel.unmixing.plot())


@offscreen()
def instrument(panel: Panel) -> bytes:
    return b"" if panel.fit is None else _png(panel.fit.instrument.plot())
