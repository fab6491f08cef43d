"""The Jupyter panel: a model that needs no screen, and widgets linked to it."""

import importlib.util
from typing import Any


def open_panel(signal: Any, *, display: bool, toolkit: str | None, guide: Any) -> Any:
    missing = [
        name for name in ("ipywidgets", "link_traits", "hyperspy_gui_ipywidgets") if not _installed(name)
    ]
    if missing:
        raise ImportError(
            f"The panel needs the `gui` extra, and {missing[0]} is missing. Run `pip install "
            "hyperspy_gui_ipywidgets ipympl`, "
            'or `pip install ".[gui]"` in the eels_inpaint folder, and restart the kernel.'
        )
    from .panel import Panel

    panel: Any = Panel(signal, guide)
    widgets = panel.gui(display=display, toolkit=toolkit or "ipywidgets")
    return panel if display else widgets


def _installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False
