"""How a result prints: as a heading over labelled rows, in text and in a notebook."""

import html

#: Pairs of a label and a text. A row that is labelled "warning" is highlighted in a notebook.
Rows = list[tuple[str, str]]

_WARNING_STYLE = "background: #f9a82530"


def as_text(heading: str, rows: Rows) -> str:
    """The heading, and an indented line for each row."""
    return "\n".join([heading, *(f"  {label + ':':15} {text}" for label, text in rows)])


def as_html(heading: str, rows: Rows) -> str:
    """The heading and a table. All text is escaped, since it may come from a user's file."""
    cells = "".join(
        f"<tr style='{_WARNING_STYLE if label == 'warning' else ''}'><th>{html.escape(label)}</th>"
        f"<td style='text-align: left'>{html.escape(text.replace('`', ''))}</td></tr>"
        for label, text in rows
    )
    body = f"<b>{html.escape(heading)}</b><table>{cells}</table>"
    # The classes keep MathJax from reading dollar signs in a user's text.
    return f"<div class='tex2jax_ignore mathjax_ignore'>{body}</div>"


class Summarised:
    """The base of results that print as a table."""

    def _summary(self) -> tuple[str, Rows]:
        """The heading, and the rows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
