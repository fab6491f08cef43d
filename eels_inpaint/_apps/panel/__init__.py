"""The panel: one state object that needs no screen, and a page that shows it.

The state is `panel.Panel`. It holds the user's fields, and has these parts.

- `source`: the data that are open.
- `ledger` and `steps`: each result, with the fields and the Python that made it.
- `choices`: which fields the user has set.
- `marks` and `windows`: the marked pixels, and where energy windows belong.
- `worker`: runs an action in the background.

`contents` says what each tab shows and exports, and `saving` writes that.

The page is `widgets` and `tabs`, which are built with `form`, and the one figure of `screen`, which `viewer`
draws and `mouse` reads. After each change, all of the page is brought into line with the state, so that no
widget has to know which change concerns it. `launch` serves the page.
"""

import importlib.util
from typing import Any


def gui(source: Any = None, *, guide: Any = None, display: bool = True) -> Any:
    """Open the panel in Jupyter, to reconstruct, map and export with the mouse.

    It needs the extra ``gui``. Outside Jupyter, run the command ``eels-inpaint gui``.

    Parameters
    ----------
    source : PartialEELSSpectrum, Fit or path, optional
        What to open first. Without it, pick a file in the panel.
    guide : signal, array or path, optional
        A full image of the same field, such as HAADF, on the same grid or a finer one. It shows GP
        where the interfaces are.
    display : bool, default True
        Whether to show the panel. With False, its widgets are returned, as by HyperSpy's own panels.

    Returns
    -------
    panel, or its widgets
        The panel's attributes ``fit``, ``result`` (the spectrum image), ``std``, ``elements``,
        ``bonding``, ``phases`` and ``unmixing`` hold its results, and are None until those are made.
    """
    return open_panel(source, display=display, toolkit=None, guide=guide)


def open_panel(source: Any, *, display: bool, toolkit: str | None, guide: Any) -> Any:
    """Do the work of `gui`, and of the signal's method of that name."""
    require_extra()
    from .panel import Panel

    panel: Any = Panel(source, guide)
    widgets = panel.gui(display=display, toolkit=toolkit or "ipywidgets")
    return panel if display else widgets


def require_extra(*further_modules: str) -> None:
    """Say what to install, if a package that the panel needs is missing."""
    for name in ("ipywidgets", "hyperspy_gui_ipywidgets", *further_modules):
        if not is_installed(name):
            raise ImportError(
                f"The panel needs the `gui` extra, and {name} is missing. Run `pip install "
                'hyperspy_gui_ipywidgets ipympl voila`, or `pip install ".[gui]"` in the eels_inpaint '
                "folder, and start again."
            )


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        return False
