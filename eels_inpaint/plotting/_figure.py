"""Our figures. They save with real text, and a notebook shows them once, though pyplot knows them too."""

import sys
from contextlib import nullcontext
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.figures import VECTOR_SUFFIXES, is_offscreen

# Matplotlib would draw letters as outlines, or in fonts that journals refuse.
_REAL_TEXT: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}


class _Figure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        kind = options.get("format") or str(fname).rpartition(".")[2]
        with mpl.rc_context(_REAL_TEXT) if f".{kind.lower()}" in VECTOR_SUFFIXES else nullcontext():
            super().savefig(fname, **options)


class _ShownOnce(_Figure):
    def _ipython_display_(self) -> None:
        import matplotlib.pyplot as plt
        from IPython.display import display

        if hasattr(self.canvas, "model_id"):
            waiting = getattr(sys.modules["ipympl.backend_nbagg"]._Backend_ipympl, "_to_show", [])
            waiting[:] = [figure for figure in waiting if figure is not self]
            display(self.canvas)
            return
        if "inline" in mpl.get_backend():
            plt.close(self)
        raise NotImplementedError  # IPython then shows it as it does any figure


def new_figure(width: float, height: float) -> Any:
    if is_offscreen():
        return _Figure((width, height), layout="constrained")
    import matplotlib.pyplot as plt

    # IPython's own rule for figures would go before the method.
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()) is not None:
        shell.display_formatter.ipython_display_formatter.for_type(_ShownOnce, _ShownOnce._ipython_display_)
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def place(ax: Any, width: float, height: float) -> tuple[Any, Any]:
    """The user's axes and their figure, or else new ones."""
    if ax is None:
        figure = new_figure(width, height)
        return figure, figure.add_subplot()
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}. Pick one, as `axes[0]`.")
    return ax.figure.figure, ax  # the second step leads out of a subfigure
