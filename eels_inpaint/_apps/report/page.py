"""Chapters as one page of HTML, which needs no other file and runs no script."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

from ... import __version__
from .chapter import Chapter, Rows

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="generator" content="{generator}">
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
_ERRORS = (
    "The numbers are of the whole field. ± is one standard deviation: for compositions and shares the "
    "statistical and the systematic one together, and otherwise the statistical one alone."
)


def start_of(generator: str) -> str:
    return _HEAD.format(generator=generator)


def write_page(draft: Path, title: str, chapters: Sequence[Chapter], generator: str = "eels_inpaint") -> None:
    parts = [
        f"{start_of(generator)}<title>{escape(title)}</title>{_STYLE}</head><body><h1>{escape(title)}</h1>",
        _overview(chapters),
        f"<p class='muted'>{_ERRORS} Made by eels_inpaint {__version__}.</p>",
        *(_section(number, chapter) for number, chapter in enumerate(chapters)),
        "</body></html>",
    ]
    draft.write_text("\n".join(parts), encoding="utf-8", errors="backslashreplace")


def _overview(chapters: Sequence[Chapter]) -> str:
    cells = [dict(chapter.overview) for chapter in chapters]
    labels = list(dict.fromkeys(label for row in cells for label in row))
    header = "".join(f"<th>{_unbroken(label)}</th>" for label in ("file", "warnings", *labels))
    rows = [
        f"<tr><th><a href='#file{number}'>{escape(chapter.name)}</a></th>"
        f"<td>{len(chapter.warnings) or ''}</td>"
        + "".join(f"<td>{_unbroken(row.get(label, ''))}</td>" for label in labels)
        + "</tr>"
        for number, (chapter, row) in enumerate(zip(chapters, cells, strict=True))
    ]
    return f"<div class='all'><table><thead><tr>{header}</tr></thead>{''.join(rows)}</table></div>"


def _section(number: int, chapter: Chapter) -> str:
    parts = [f"<section id='file{number}'><h2>{escape(chapter.name)}</h2>"]
    parts += [f"<p class='warning'>{_words(text)}</p>" for text in chapter.warnings]
    parts.append(_table(chapter.findings))
    parts += [
        f"<figure><figcaption>{escape(caption)}</figcaption>"
        f"<img alt='{escape(caption)}' src='data:image/png;base64,{escape(picture)}'></figure>"
        for caption, picture in chapter.figures
    ]
    if chapter.methods:
        parts.append(f"<h3>The fit</h3>{_table(chapter.fit)}<h3>Methods</h3><p>{_words(chapter.methods)}</p>")
    return "\n".join([*parts, "</section>"])


def _table(rows: Rows) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{_words(text)}</td></tr>" for label, text in rows)
    return f"<table>{cells}</table>"


def _words(text: str) -> str:
    return escape(text.replace("`", ""))


def _unbroken(text: str) -> str:
    """A narrow column may break a cell before its error or its unit, and not inside them."""
    return escape(text).replace("± ", "±&nbsp;").replace(" %", "&nbsp;%")
