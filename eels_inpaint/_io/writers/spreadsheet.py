"""Spectra, profiles and tables as .csv."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.estimate import Estimate
from .. import cubes
from ..signal_calibration import axis_units


def as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def write_table(header: Sequence[str], rows: Iterable[Sequence[Any]], draft: Path) -> None:
    # The mark tells spreadsheets the encoding.
    with open(draft, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        csv.writer(file).writerows(
            [as_text(cell) if isinstance(cell, str) else f"{cell:.9g}" for cell in row]
            for row in (header, *rows)
        )


def write_curves(curves: dict[str, Estimate], draft: Path) -> None:
    """A column for their common axis, one for each curve, and one for each error."""
    axis = next(iter(curves.values())).value.axes_manager.signal_axes[0]
    described = axis.get_axis_dictionary()
    name = described["name"] if isinstance(described.get("name"), str) else "Energy"
    header, columns = [f"{name} ({axis_units(described)})".removesuffix(" ()")], [axis.axis]
    for title, pair in curves.items():
        for signal, suffix in zip(pair, ("", " standard deviation"), strict=True):
            if signal is not None:
                rows = np.atleast_2d(cubes.computed(signal.data))
                header += [
                    f"{title}{f' {number}' * (signal.data.ndim > 1)}{suffix}" for number in range(len(rows))
                ]
                columns += list(rows)
    write_table(header, np.array(columns, float).T, draft)
