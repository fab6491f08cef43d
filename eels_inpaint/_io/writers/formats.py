"""The one table of formats: what each takes, its companion files, and its writer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hyperspy.api as hs

from ..._utils.estimate import Estimate
from ..._utils.figures import PICTURE_SUFFIXES, offscreen, write_picture
from .exchange_formats import write_msa, write_ripple
from .hyperspy_files import write_hspy, write_zspy
from .spreadsheet import write_curves, write_table
from .tiff import write_tiff

_DPI = 200  # of pictures: sharp on a slide, and still small


class Format(NamedTuple):
    write: Callable[..., None]  # takes a result, the path of its draft, and those of its companions
    holds: str = "anything"  # in words, for a refusal
    #: The pairs of navigation and signal dimensions that it takes; None for any signal at all.
    dimensions: tuple[tuple[int, int], ...] | None = None
    even_axes: bool = False  # whether it needs evenly spaced axes
    holds_errors: bool = False  # or else the standard deviation has a file of its own
    companions: tuple[str, ...] = ()  # the suffixes of further files that belong to it


def _as_estimate(result: Any) -> Any:
    """Wrap a bare signal as an estimate without errors. Other results stay as they are."""
    return Estimate(result, None) if isinstance(result, hs.signals.BaseSignal) else result


def _write_picture(kind: str, result: Any, draft: Path) -> None:
    with offscreen():
        write_picture(_as_estimate(result).plot(), draft, kind, dpi=_DPI)


def _write_csv(result: Any, draft: Path) -> None:
    """Write a result that is a table, a few named numbers, curves by their names, or one curve."""
    if hasattr(result, "_columns"):
        header, rows = result._columns()
        write_table(header, rows, draft)
    elif isinstance(result, tuple) and not isinstance(result, Estimate):
        write_table(result._fields, [result], draft)  # type: ignore[attr-defined]
    elif isinstance(result, dict):
        write_curves(result, draft)
    else:
        estimate = _as_estimate(result)
        write_curves({estimate.value.metadata.General.title or "value": estimate}, draft)


_TIFF = Format(
    write_tiff, "a map, or a stack of them", ((0, 1), (0, 2), (1, 2), (2, 0), (1, 0)), even_axes=True
)
FORMATS = {
    ".hspy": Format(write_hspy),
    ".zspy": Format(write_zspy),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    **{
        suffix: Format(
            partial(_write_picture, suffix[1:]),
            "one map or one spectrum",
            ((0, 1), (0, 2)),
            holds_errors=True,
        )
        for suffix in PICTURE_SUFFIXES
    },
    ".msa": Format(write_msa, "one spectrum", ((0, 1),), even_axes=True),
    ".csv": Format(_write_csv, "one spectrum, or a list of them", ((0, 1), (1, 1)), holds_errors=True),
    ".rpl": Format(write_ripple, "a map of spectra", ((1, 1), (2, 1)), even_axes=True, companions=(".raw",)),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(
            f"Cannot save {path.name}: the name must end in .hspy or .zspy, or for other programs in "
            f"{', '.join(list(FORMATS)[2:])}."
        )
    return FORMATS[path.suffix.lower()]


def require_kind(signal: Any, path: Path) -> None:
    """Refuse a signal that the format of this path cannot hold."""
    file_format = format_of(path)
    if file_format.dimensions is None:
        return
    suffix = path.suffix.lower()
    manager = signal.axes_manager
    dimensions = (manager.navigation_dimension, manager.signal_dimension)
    if dimensions not in file_format.dimensions or signal.data.dtype.kind not in "biuf":
        is_map = dimensions in (_TIFF.dimensions or ()) and file_format is not _TIFF
        remedy = "Save it as .hspy or .tif." if is_map else "Save it as .hspy, or take a `map` of it."
        raise ValueError(f"A {suffix} file holds {file_format.holds}, and this is {signal!r}. {remedy}")
    axes = (*manager.navigation_axes, *manager.signal_axes)
    if file_format.even_axes and not all(axis.is_uniform for axis in axes):
        raise ValueError(f"A {suffix} file cannot hold an unevenly spaced axis. Save it as .hspy or .csv.")
