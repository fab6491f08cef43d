"""Shares of references, and line profiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._utils.estimate import Estimate
from .._utils.types import Array
from . import _draw
from ._estimates import axes_of, draw_profiles, draw_signal, scales_of, shows_errors
from ._one_map import Colours, room_for


def profiles_figure(profiles: Mapping[str, Estimate], ax: Any) -> Figure:
    figure, ax = _draw.place(ax, 7.0, 3.8)
    draw_profiles(ax, profiles, "With 95 % statistical intervals")
    return figure


def shares_figure(found: Any, colours: Colours) -> Figure:
    first = next(iter(found.shares.values()))
    if len(axes := axes_of(first.value)) == 1:
        figure, ax = _draw.place(None, 7.0, 3.8)
        draw_profiles(ax, found.shares, "With 95 % statistical intervals")
        ax.set_ylim(colours.within(*ax.get_ylim()))
    else:
        (width, height), rows = room_for(axes), 1 + shows_errors(first)
        figure = _draw.new_figure(width * len(found.shares), height * rows + 0.3)
        columns = figure.subplots(rows, len(found.shares), squeeze=False).T
        for column, (name, share) in zip(columns, found.shares.items(), strict=True):
            draw_signal(column[0], share.value, _draw.plain(name), "viridis", (0, 1), colours)
            if rows > 1:
                draw_signal(column[1], share.std, "Its standard deviation", "magma", scales_of(share)[1])
    _draw.add_notes(figure, found.warnings)
    return figure


def references_figure(found: Any, shares: Array, ax: Any) -> Figure:
    spectrum, background, parts = found.parts(shares)
    figure, top, bottom = _draw.with_residual(ax, 7.0, 5.0)
    used, energies = np.where(found.model.trust > 0, 1, np.nan), found.model.energies
    top.plot(energies, used * (spectrum - background), color=_draw.MEASURED, linewidth=2.5, label="spectrum")
    top.plot(energies, used * parts.sum(axis=0), "k", linewidth=0.9, label="model")
    for number, (name, part) in enumerate(zip(found.names, parts, strict=True)):
        top.plot(
            energies, used * part, color=_draw.colour(number), linewidth=1, label=f" {_draw.plain(name)}"
        )
    bottom.plot(
        energies, used * (spectrum - background - parts.sum(axis=0)), color=_draw.RESULT, linewidth=0.8
    )
    bottom.axhline(0, color="k", linewidth=0.5)
    shift, broadening = found.alignment
    changed = "broadened" if broadening >= 0 else "sharpened"
    title = f"References shifted by {shift:+.2f} eV,\nand {changed} by {abs(broadening):.2f} eV"
    _draw.tidy(top, title, "", "Above the background")
    _draw.tidy(bottom, "", "Energy (eV)", "Residual")
    return figure
