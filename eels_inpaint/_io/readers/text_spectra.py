"""One spectrum in a text file: a column of energies and a column of intensities."""

import re
from pathlib import Path
from typing import Any

import hyperspy.api as hs
import numpy as np

from ..._utils import text_tables
from ..._utils.array_files import reading
from ..._utils.types import Array
from ..._utils.units import energy_unit

SPECTRUM_SUFFIXES = (*text_tables.SUFFIXES, ".xy", ".asc")

_ENERGY_WORDS = {"energy", "energies", "loss", "e", "x"}
_INTENSITY_WORDS = {"intensity", "counts", "count", "signal", "spectrum", "value", "y"}
_ERROR_WORDS = {"error", "err", "std", "sd", "sigma", "deviation", "variance", "uncertainty", "dy"}

# Text rounds the energies. A step that is off by half a channel is no rounding: a row is missing or repeated.
_ROUNDING_IN_CHANNELS = 0.5


def read_text_signal(path: Path) -> Any:
    """Read a measured spectrum as a signal. Its channels must be evenly spaced, in eV unless it says else."""
    energies, counts, unit = read_text_spectrum(path)
    if len(energies) < 2:
        raise ValueError(f"{path.name} has only one row. Give a row for each channel.")
    if energies[0] > energies[-1]:
        energies = energies[::-1]
        counts = counts[::-1]
    steps = np.diff(energies)
    if (steps < 0).any() or not steps.any():
        raise ValueError(
            f"{path.name} holds no spectrum: its energies, which must come first, neither rise nor fall. If "
            "it is a path or a mask, give it as `scan` or `mask`."
        )
    channels = np.arange(len(energies))
    dispersion = steps.mean()
    off_axis = np.abs(energies - energies[0] - dispersion * channels).max()
    off_step = np.abs(steps - dispersion).max()
    if max(off_axis, off_step) > _ROUNDING_IN_CHANNELS * dispersion:
        worst = np.argmax(np.abs(steps - np.median(steps)))
        raise ValueError(
            f"The energies in {path.name} are not evenly spaced: {energies[worst + 1]:g} follows "
            f"{energies[worst]:g}. Save every channel once, with enough decimals."
        )
    axis = {
        "name": "Energy loss",
        "size": len(counts),
        "offset": energies[0],
        "scale": dispersion,
        "units": unit or "eV",
    }
    signal = hs.signals.Signal1D(np.array(counts), axes=[axis], metadata={"General": {"title": path.stem}})
    # HyperSpy records the same of each file that it loads. It keeps results from overwriting their input.
    signal.tmp_parameters.original_folder = str(path.resolve().parent)
    signal.tmp_parameters.original_filename = path.stem
    signal.tmp_parameters.original_extension = path.suffix
    return signal


def read_text_spectrum(path: Path, column_name: str = "") -> tuple[Array, Array, str]:
    """Return the energies and the intensities in the file's order, and the unit if its header has one.

    Without a header, they are the first two columns that do not just number the rows. Of several columns of
    intensities, the one that is headed `column_name` is taken.
    """
    with reading(path):
        table = text_tables.read_table(path, numbered_header_from=2)
    if table.width < 2:
        raise ValueError(f"{path.name} has one column. Give two: the energy, and then the intensity.")
    last_line = table.preamble[-1] if table.preamble else []
    is_header = bool(last_line) and _names_energy(last_line[0])
    if is_header and column_name and column_name.casefold() in map(str.casefold, last_line[table.width :]):
        raise ValueError(f"{path.name} has no values in its column {column_name}. Save it again.")
    first = 1 if table.width > 2 and table.numbers_its_rows else 0
    header = table.find_header(lambda cells: any(map(_names_energy, cells)) and all(cells[first:]))
    if not any(header):
        energies, counts = _take_finite_columns(table, [first, first + 1])
        return energies, counts, _find_unit(" ".join(last_line))

    energy = next((column for column, cell in enumerate(header) if _names_energy(cell)), first)
    intensity = _choose_intensity(header, [c for c in range(first, table.width) if c != energy], column_name)
    if intensity is None:
        raise ValueError(
            f"{path.name} has the columns {', '.join(header)}, and does not say which is the spectrum. Name "
            "the reference as its column is headed, or keep only the energy and the intensity."
        )
    energies, counts = _take_finite_columns(table, [energy, intensity])
    return energies, counts, _find_unit(header[energy])


def _take_finite_columns(table: text_tables.Table, chosen: list[int]) -> Array:
    """Return the chosen columns as (columns, rows)."""
    values = table.columns(chosen)
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        line = table.lines[is_finite.argmin()]
        raise ValueError(
            f"{table.name}, line {line}: a value is not finite. Mend that row, or crop the spectrum."
        )
    return values.T


def _choose_intensity(header: list[str], columns: list[int], column_name: str) -> int | None:
    """Return the column that has the wanted name, or is called an intensity, or is the only one left."""
    columns = [column for column in columns if not _split_words(header[column]) & _ERROR_WORDS]
    named = [column for column in columns if header[column].casefold() == column_name.casefold() != ""]
    intensities = [column for column in columns if _split_words(header[column]) & _INTENSITY_WORDS]
    headed = [column for column in columns if header[column]]
    return next((found[0] for found in (named, intensities, headed, columns) if len(found) == 1), None)


def _names_energy(cell: str) -> bool:
    """Whether a header names the energy. 'Counts per eV' does not."""
    words = _split_words(cell)
    return bool(words & _ENERGY_WORDS or _find_unit(cell)) and not words & _INTENSITY_WORDS


def _find_unit(text: str) -> str:
    units = map(energy_unit, re.findall(r"[^\W_]+", text.lower()))
    return next(filter(None, units), "")


def _split_words(cell: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", cell.lower()))
