"""The one table of formats: what each takes, its companion files, and its writer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hyperspy.api as hs

from ..._utils.estimate import Estimate
from ..._utils.figures import PICTURE_SUFFIXES, offscreen, write_picture
from .hyperspy_files import write_hspy, write_zspy
from .msa import write_msa
from .ripple import write_ripple
from .spreadsheet import write_curves, write_table
from .tiff import write_tiff

_DPI = 200


class Format(NamedTuple):
    write: Callable[..., None]  # takes a result, its draft, and those of its companions
    holds: str = "anything"
    #: The numbers of navigation and signal axes that it takes; None for any signal at all.
    dimensions: tuple[tuple[int, int], ...] | None = None
    even_axes: bool = False  # whether it needs them
    holds_errors: bool = False  # or else they have a file of their own
    companions: tuple[str, ...] = ()


def _as_estimate(result: Any) -> Any:
    return Estimate(result, None) if isinstance(result, hs.signals.BaseSignal) else result


def _write_picture(kind: str, result: Any, draft: Path) -> None:
    with offscreen():
        write_picture(_as_estimate(result).plot(), draft, kind, dpi=_DPI)


def _write_csv(result: Any, draft: Path) -> None:
    if hasattr(result, "_columns"):
        header, rows = result._columns()
        return write_table(header, rows, draft)
    if isinstance(result, tuple) and not isinstance(result, Estimate):  # a few named numbers
        return write_table(result._fields, [result], draft)  # type: ignore[attr-defined]
    if not isinstance(result, dict):
        estimate = _as_estimate(result)
        result = {estimate.value.metadata.General.title or "value": estimate}
    return write_curves(result, draft)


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
    manager, suffix, own = signal.axes_manager, path.suffix.lower(), format_of(path)
    if own.dimensions is None:
        return
    if (
        manager.navigation_dimension,
        manager.signal_dimension,
    ) not in own.dimensions or signal.data.dtype.kind not in "biuf":
        raise ValueError(
            f"A {suffix} file holds {own.holds}, and this is {signal!r}. Save it as .hspy, or take a `map` "
            "of it."
        )
    if own.even_axes and not all(
        axis.is_uniform for axis in (*manager.navigation_axes, *manager.signal_axes)
    ):
        raise ValueError(f"A {suffix} file cannot hold an unevenly spaced axis. Save it as .hspy or .csv.")
