"""The Jupyter panel: a model that needs no screen, and widgets linked to it."""

import importlib.util
from typing import Any


def gui(source: Any = None, *, guide: Any = None, display: bool = True) -> Any:
    """Open the panel in Jupyter, and return its model. Files can be opened from it.

    Parameters
    ----------
    source : PartialEELSSpectrum, Fit or path, optional
        What to open first.
    guide : signal, array or path, optional
        A full HAADF image of the same field.
    display : bool
        With False it returns the widgets instead, as HyperSpy's own panels do.

    Returns
    -------
    panel, or its widgets
        As `display` says.
    """
    return open_panel(source, display=display, toolkit=None, guide=guide)


def open_panel(source: Any, *, display: bool, toolkit: str | None, guide: Any) -> Any:
    require_extra()
    from .panel import Panel

    panel: Any = Panel(source, guide)
    widgets = panel.gui(display=display, toolkit=toolkit or "ipywidgets")
    return panel if display else widgets


def require_extra(*further: str) -> None:
    needed = ("ipywidgets", "link_traits", "hyperspy_gui_ipywidgets", *further)
    if missing := [name for name in needed if not installed(name)]:
        raise ImportError(
            f"The panel needs the `gui` extra, and {missing[0]} is missing. Run `pip install "
            'hyperspy_gui_ipywidgets ipympl voila`, or `pip install ".[gui]"` in the eels_inpaint folder, '
            "and start again."
        )


def installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False
