"""`eels_inpaint.report`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._io.readers.files import source_file
from ..._io.writers.export import writing
from ..._utils.atomic import atomic_path
from ..._utils.warnings import collecting
from ...results import ElementMaps, Phases
from ...results._fit import Fit
from . import findings
from .chapter import Chapter, chapter_of
from .page import write_page


def report(fits: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write one page for a colleague: a table of all fits, then each one's maps, warnings and methods.

    The page holds its pictures and no script, so it can be sent by itself.

    Parameters
    ----------
    fits : Fit, ElementMaps or Phases, or a list of them, or a dict of them by name
        A fit's elements are found as by `Fit.elements`. To choose them, or to give the microscope's
        parameters, pass the result of that call in its place. For its phases, pass those of `Fit.phases`.
    path : str or path
        An .html file.
    overwrite : bool
        Whether to replace a file that exists.

    Returns
    -------
    Path
        The file that was written.
    """
    path, named = Path(path).expanduser(), _named(fits)
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is saved as .html, and not as {path.name}.")
    with atomic_path(path, overwrite=overwrite) as draft:
        chapters = [_chapter(name, item) for name, item in named]
        with writing(path):
            write_page(draft, path.stem, chapters)
    return path


def _named(fits: Any) -> list[tuple[str, Fit | ElementMaps | Phases]]:
    items = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, list | tuple) else [fits]
    )
    if not items:
        raise ValueError("A report needs at least one fit.")
    for item in items:
        if not isinstance(item, Fit | ElementMaps | Phases):
            raise TypeError(
                "A report is made of fits or their `elements()` or `phases()`, not of "
                f"{type(item).__name__}. "
                "Use `eels_inpaint.fit`, or `eels_inpaint.load_fit` for a saved one."
            )
    if isinstance(fits, Mapping):
        return list(zip(map(str, fits), items, strict=True))
    names = [_name_of(_fit_of(item)) for item in items]
    return [
        (name if name and names.count(name) == 1 else f"{name or 'Fit'} ({number})", item)
        for number, (name, item) in enumerate(zip(names, items, strict=True), 1)
    ]


def _fit_of(item: Fit | ElementMaps | Phases) -> Fit:
    if isinstance(item, Phases):
        return Fit(item._fitted)
    return item if isinstance(item, Fit) else Fit(item._made_from.fit_state)


def _name_of(fit: Fit) -> str:
    """Titles are mostly the same for all files of a day."""
    source = fit._template.source
    return Path(source_file(source)).name or str(source.metadata.General.title)


def _chapter(name: str, item: Fit | ElementMaps | Phases) -> Chapter:
    fit = _fit_of(item)
    if isinstance(item, Phases):
        return chapter_of(name, fit, findings.of_phases(item), [*fit.warnings, *item.warnings])
    with collecting() as notes:
        try:
            maps = item if isinstance(item, ElementMaps) else fit.elements()
            notes += maps.warnings
            found = findings.of_elements(maps)
        except ValueError as reason:
            found = findings.of_counts(fit, str(reason))
        found = findings.with_thickness(found, fit, None)
    return chapter_of(name, fit, found, [*fit.warnings, *notes])
