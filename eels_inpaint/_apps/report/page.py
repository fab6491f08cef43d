"""A report as one page of HTML, which needs no other file and runs no script.

Each fit is first made into a `Chapter`, which is plain text, so that the command can keep it in its manifest
and show it again without fitting again. The page is for a colleague who has neither the command nor Python.
"""

import base64
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ... import __version__
from ..._utils.estimate import Value
from ..._utils.warnings import Caution
from ...results._fit import Fit
from ..messages import Wording
from ..methods import describe_fit
from ..results import rows_of
from .findings import Figure, Findings, Number

Pairs = Sequence[tuple[str, str]]

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="generator" content="eels_inpaint">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
"""
_STYLE = """<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 1100px; margin: 2em auto;
  padding: 0 1em; }
h2 { border-top: 1px solid #cbd2d9; margin-top: 2em; padding-top: 1em; overflow-wrap: anywhere; }
h3 { margin-bottom: .3em; }
table { border-collapse: collapse; }
th, td { padding: 3px 14px 3px 0; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e7eb; }
th { font-weight: 600; white-space: nowrap; }
.all { overflow-x: auto; }
.all th { white-space: normal; }
.all thead th { vertical-align: bottom; }
.all tr > * { font-size: 14px; padding-right: 10px; }
.warning { border-left: 4px solid #f9a825; background: #fff8e1; padding: 6px 10px; margin: 6px 0; }
.muted, figcaption { color: #52606d; }
figure { display: inline-block; vertical-align: top; margin: 1em 1em 0 0; max-width: 100%;
  break-inside: avoid; }
img { max-width: 100%; }
@media print { section { break-before: page; } }
</style>"""
_ABOUT_ERRORS = (
    "The numbers are of the whole field. ± is one standard deviation (σ). It joins the statistical and the "
    "systematic error where a number has both, as compositions and shares do."
)
#: An error below this fraction of its value is round-off, and is not shown.
_NEGLIGIBLE_ERROR = 1e-9
#: The only keywords that mean something to a colleague.
_IN_WORDS = {
    "beam_energy": "the beam energy",
    "convergence_angle": "the convergence angle",
    "collection_angle": "the collection angle",
    "low_loss": "the low loss",
}
_WORDING = Wording(lambda keyword, value: _IN_WORDS.get(keyword))


class Chapter(NamedTuple):
    """All that a report says of one fit."""

    name: str
    warnings: Sequence[str] = ()
    overview: Pairs = ()  # its cells in the table of all fits, each with its column
    findings: Pairs = ()  # each a label and its text
    figures: Pairs = ()  # each a caption and a picture: a PNG in base 64, or in the manifest its role
    fit: Pairs = ()
    methods: str = ""


def for_a_colleague(message: str) -> str:
    """A warning or a note without its advice on what to type."""
    return _WORDING.brief(Caution.of(message).cause)


def make_chapter(name: str, fit: Fit, findings: Findings, picture_of: Callable[[Figure], str]) -> Chapter:
    """The chapter on a fit and on what was found in it. The caller adds the warnings."""
    mask = fit.metadata.Sampling.mask
    overview = [] if mask.all() else [("pixels measured", f"{100 * mask.mean():.3g} %")]
    overview += [(label, _format_number(number)) for label, number in findings.numbers.items()]
    about_fit = [row for row in rows_of(fit) if row not in findings.rows]
    return Chapter(
        name,
        overview=overview,
        findings=[(label, for_a_colleague(text)) for label, text in findings.rows],
        figures=[(figure.caption, picture_of(figure)) for figure in findings.figures],
        fit=[(label, for_a_colleague(text)) for label, text in about_fit],
        methods=f"{describe_fit(fit)} {findings.methods}".strip(),
    )


def encode_picture(png: bytes) -> str:
    return base64.b64encode(png).decode("ascii")


def _format_number(number: Number) -> str:
    """A number with its two errors added in quadrature."""
    if np.isfinite(number.detection_limit):
        return f"below {number.detection_limit:.2g}"
    if not np.isfinite(number.value):
        return ""
    error = float(np.hypot(*np.nan_to_num([number.statistical_error, number.systematic_error])))
    is_negligible = error <= _NEGLIGIBLE_ERROR * abs(number.value)
    return str(Value(number.value, np.nan if is_negligible else error))


def write_page(draft: Path, title: str, chapters: Sequence[Chapter]) -> None:
    parts = [
        f"{_HEAD}<title>{escape(title)}</title>{_STYLE}</head><body><h1>{escape(title)}</h1>",
        _render_overview(chapters),
        f"<p class='muted'>{_ABOUT_ERRORS} Made by eels_inpaint {__version__}.</p>",
        *(_render_chapter(number, chapter) for number, chapter in enumerate(chapters)),
        "</body></html>",
    ]
    draft.write_text("\n".join(parts), encoding="utf-8", errors="backslashreplace")


def _render_overview(chapters: Sequence[Chapter]) -> str:
    """One table of all chapters, with a column for each number that any of them has."""
    labels = list(dict.fromkeys(label for chapter in chapters for label, _ in chapter.overview))
    header = "".join(f"<th>{_keep_together(label)}</th>" for label in ("data", "warnings", *labels))
    rows = []
    for number, chapter in enumerate(chapters):
        texts = dict(chapter.overview)
        link = f"<a href='#file{number}'>{escape(chapter.name)}</a>"
        cells = "".join(f"<td>{_keep_together(texts.get(label, ''))}</td>" for label in labels)
        rows.append(f"<tr><th>{link}</th><td>{len(chapter.warnings) or ''}</td>{cells}</tr>")
    return f"<div class='all'><table><thead><tr>{header}</tr></thead>{''.join(rows)}</table></div>"


def _render_chapter(number: int, chapter: Chapter) -> str:
    parts = [f"<section id='file{number}'><h2>{escape(chapter.name)}</h2>"]
    parts += [f"<p class='warning'>{escape(text)}</p>" for text in chapter.warnings]
    # A note that was also given as a warning is said once.
    findings = [row for row in chapter.findings if row[1] not in chapter.warnings]
    about_fit = [row for row in chapter.fit if row[1] not in chapter.warnings]
    parts.append(_render_rows(findings))
    parts += [
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f"<img alt='{escape(caption)}' src='data:image/png;base64,{escape(picture)}'></figure>"
        for caption, picture in chapter.figures
    ]
    if chapter.methods:
        parts.append(f"<h3>The fit</h3>{_render_rows(about_fit)}")
        parts.append(f"<h3>Methods</h3><p>{escape(chapter.methods)}</p>")
    return "\n".join([*parts, "</section>"])


def _render_rows(rows: Pairs) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in rows)
    return f"<table>{cells}</table>"


def _keep_together(text: str) -> str:
    """A narrow column may break a cell before its error or its unit, but not inside them."""
    return escape(text).replace("± ", "±&nbsp;").replace(" %", "&nbsp;%")
