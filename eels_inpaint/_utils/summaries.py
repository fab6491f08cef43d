"""A heading and labelled rows, as a result prints them."""

import html


def as_text(heading: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([heading, *(f"  {label + ':':15} {text}" for label, text in rows)])


def as_html(heading: str, rows: list[tuple[str, str]]) -> str:
    cells = "".join(
        f"<tr style='{'background: #f9a82530' * (label == 'warning')}'><th>{html.escape(label)}</th>"
        f"<td style='text-align: left'>{html.escape(text.replace('`', ''))}</td></tr>"
        for label, text in rows
    )
    # The class keeps MathJax from reading dollar signs in a user's text.
    body = f"<b>{html.escape(heading)}</b><table>{cells}</table>"
    return f"<div class='tex2jax_ignore mathjax_ignore'>{body}</div>"


class Summarised:
    """A result that prints as a table, in a notebook too."""

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
