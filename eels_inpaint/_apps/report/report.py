"""`eels_inpaint.report`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._io.writers.export import writing
from ..._utils.atomic import atomic_path
from ..._utils.figures import offscreen, png
from ..._utils.warnings import collecting
from ...plotting._draw import DPI
from ...results._fit import Fit
from ..quantities import QUANTITIES, Quantity
from ..results import fit_of, source_name_of, warnings_of
from .findings import Figure, find_what_there_is, present
from .page import Chapter, encode_picture, for_a_colleague, make_chapter, write_page


def report(fits: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write an HTML report, with a table of all fits and then the maps, warnings and methods of each.

    The pictures are inside the file, and it runs no script, so it can be sent to a colleague on its own.

    Parameters
    ----------
    fits : Fit or a result of one, or a list or dict of them
        What to report. The keys of a dict become the headings. The elements of a fit are found as by
        ``Fit.elements``. To choose them, or to give the beam energy and the angles, pass the result of that
        call in place of the fit. The results of ``Fit.phases``, ``Fit.references``, ``Fit.white_lines`` and
        ``Fit.peaks`` are accepted too.
    path : str or path
        The ``.html`` file to write.
    overwrite : bool, default False
        Whether to replace an existing file.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    path = Path(path).expanduser()
    items = _name_items(fits)
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is saved as .html, and not as {path.name}.")
    with atomic_path(path, overwrite=overwrite) as draft, offscreen():
        chapters = [_chapter_of(name, item) for name, item in items]
        with writing(path):
            write_page(draft, path.stem, chapters)
    return path


def _name_items(fits: Any) -> list[tuple[str, Any]]:
    """Check what was given, and pair each item with the heading of its chapter."""
    if isinstance(fits, Mapping):
        items = list(fits.values())
    else:
        items = list(fits) if isinstance(fits, list | tuple) else [fits]
    if not items:
        raise ValueError("A report needs at least one fit.")
    for item in items:
        if not isinstance(item, Fit) and _quantity_of(item) is None:
            raise TypeError(
                "A report is made of fits, or of results such as their `elements()` or `phases()`, not of "
                f"{type(item).__name__}. Use `eels_inpaint.fit`, or `eels_inpaint.load_fit` for a saved one."
            )
    if isinstance(fits, Mapping):
        return list(zip(map(str, fits), items, strict=True))

    names = [source_name_of(fit_of(item)) for item in items]
    headings = [
        name if name and names.count(name) == 1 else f"{name or 'Fit'} ({number})"
        for number, name in enumerate(names, 1)
    ]
    return list(zip(headings, items, strict=True))


def _quantity_of(item: Any) -> Quantity | None:
    """The entry of the table whose call gives such a result. An `Estimate` does not know its fit."""
    for quantity in QUANTITIES.values():
        if quantity.gives == type(item).__name__ != "Estimate":
            return quantity
    return None


def _chapter_of(name: str, item: Any) -> Chapter:
    fit = fit_of(item)
    quantity = _quantity_of(item)
    with collecting() as cautions:
        findings = find_what_there_is(fit, {}) if quantity is None else present(quantity, item, fit, {})
        chapter = make_chapter(name, fit, findings, _draw_picture)
    warnings = map(for_a_colleague, [*fit.warnings, *warnings_of(item), *cautions])
    return chapter._replace(warnings=list(dict.fromkeys(warnings)))


def _draw_picture(figure: Figure) -> str:
    return encode_picture(png(figure.draw(), DPI, compression=6))
