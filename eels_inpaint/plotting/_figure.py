"""Figures that a notebook shows once, though they are both returned and known to pyplot."""

import sys
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from .._support.figures import is_offscreen


class _ShownOnce(Figure):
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
        return Figure((width, height), layout="constrained")
    import matplotlib.pyplot as plt

    # IPython's own rule for figures would go before the method.
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()) is not None:
        shell.display_formatter.ipython_display_formatter.for_type(_ShownOnce, _ShownOnce._ipython_display_)
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)
