"""All that a report says of one fit, as plain data that can be kept and sent."""

import base64
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._utils.estimate import Value
from ..._utils.figures import offscreen, png
from ...plotting._draw import DPI
from ...results._fit import Fit
from . import methods
from .findings import Findings, Number

Rows = Sequence[tuple[str, str]]  # each a label and its text


class Chapter(NamedTuple):
    name: str
    warnings: Sequence[str] = ()
    overview: Rows = ()  # its cells in the table of all
    findings: Rows = ()
    figures: Rows = ()  # each a caption, and a PNG in base 64
    fit: Rows = ()
    methods: str = ""


@offscreen()
def chapter_of(name: str, fit: Fit, findings: Findings, warnings: Sequence[str]) -> Chapter:
    figures = dict(findings.figures)
    if fit.damage is not None:
        figures["What the beam did"] = fit.damage.plot
    overview = [("measured", f"{100 * fit._visited[0].mean():.3g} %")]
    overview += [(label, _cell(number)) for label, number in findings.numbers.items()]
    return Chapter(
        name,
        list(dict.fromkeys(warnings)),
        overview,
        findings.rows,
        [(caption, encoded(png(draw(), DPI, compression=6))) for caption, draw in figures.items()],
        [row for row in fit._summary()[1] if not row[0].startswith("warning") and row not in findings.rows],
        f"{methods.of_fit(fit)} {findings.methods}".strip(),
    )


def encoded(picture: Any) -> str:
    return base64.b64encode(picture).decode("ascii")


def _cell(number: Number) -> str:
    if np.isfinite(number.detection_limit):
        return f"below {number.detection_limit:.2g}"
    if not np.isfinite(number.value):
        return ""
    error = np.linalg.norm(np.nan_to_num([number.statistical_error, number.systematic_error]))
    return str(Value(number.value, float(error) if error > 1e-9 * abs(number.value) else np.nan))
