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
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    looks_like_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if looks_like_formula else value


def write_table(header: Sequence[str], rows: Iterable[Sequence[Any]], draft: Path) -> None:
    """Write cells of text and numbers. Nine digits keep a float32 exactly."""
    # The byte-order mark tells spreadsheets the encoding.
    with open(draft, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        writer = csv.writer(file)
        for row in (header, *rows):
            writer.writerow([as_text(cell) if isinstance(cell, str) else f"{cell:.9g}" for cell in row])


def write_curves(curves: dict[str, Estimate], draft: Path) -> None:
    """Write a column for the curves' common axis, one for each curve, and one for each standard deviation."""
    axis = next(iter(curves.values())).value.axes_manager.signal_axes[0]
    axis_name = axis.name if isinstance(axis.name, str) else "Energy"
    units = axis_units(axis.get_axis_dictionary())
    header = [f"{axis_name} ({units})" if units else axis_name]
    columns = [axis.axis]
    for title, estimate in curves.items():
        for signal, suffix in ((estimate.value, ""), (estimate.std, " standard deviation")):
            if signal is None:
                continue
            is_list = signal.data.ndim > 1
            for number, curve in enumerate(np.atleast_2d(cubes.computed(signal.data))):
                header.append(f"{title} {number}{suffix}" if is_list else f"{title}{suffix}")
                columns.append(curve)
    write_table(header, np.array(columns, float).T, draft)
