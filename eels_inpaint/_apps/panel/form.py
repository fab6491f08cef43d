"""Widgets that show the panel's state, and change it.

A widget keeps no state of its own. It has an update, which reads the panel, and all updates run after every
change. ipywidgets sends only what differs, so that is cheap, and no widget can be left showing an old value.
"""

import html
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets as w
import numpy as np

from ..._io.signal_calibration import axis_units
from ..._utils.types import Array
from .panel import Panel
from .words import parse_path

#: A longer list of files would be slow to send, and of no use to scroll through.
_MOST_FILES = 2000


class Form:
    """Builds widgets, and keeps them in step with the panel. `parts` has them by name."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.parts: dict[str, Any] = {"model": panel}
        self._updates: list[Callable[[], None]] = []
        self._is_updating = False

        def follow_panel(event: Any) -> None:
            if event.name != "progress":  # the bar follows that by itself, a hundred times in a fit
                self.update()

        panel.observe(follow_panel, "*")  # Traits would hold a bound method only weakly

    def update(self) -> None:
        """Bring every widget into line with the panel."""
        with self.panel.lock:
            if self._is_updating:
                return
            self._is_updating = True
            try:
                for update in self._updates:
                    update()
            finally:
                self._is_updating = False

    def on_update(self, update: Callable[[], None]) -> None:
        self._updates.append(update)

    def on_change(self, read: Callable[[], Any], update: Callable[[], None]) -> None:
        """Run an update only when `read` gives something new, as for one that builds widgets."""
        last: list[Any] = []

        def update_if_new() -> None:
            present = read()
            if last != [present]:
                last[:] = [present]
                update()

        self.on_update(update_if_new)

    def on_input(self, widget: Any, take: Callable[[Any], None]) -> Any:
        """Pass on the values that the user gives to a widget, but not those that an update does."""

        def pass_on(change: Any) -> None:
            with self.panel.lock:
                if not self._is_updating:
                    take(change["new"])

        widget.observe(pass_on, "value")
        return widget

    def bind(self, name: str, widget: Any, take: Callable[[Any], None] | None = None) -> Any:
        """Make a widget the field of one of the panel's traits. `take` replaces a plain assignment."""
        self.parts[name] = widget
        self.on_update(lambda: setattr(widget, "value", getattr(self.panel, name)))
        return self.on_input(widget, take or partial(setattr, self.panel, name))

    def bind_choice(self, name: str, widget: Any, read: Callable[[], tuple[dict[str, str], Any]]) -> Any:
        """Bind a widget whose options change. `read` gives their labels by value, and the one to show."""

        def update() -> None:
            labels, chosen = read()
            options = tuple((label, value) for value, label in labels.items())
            if tuple(widget.options) != options:
                widget.options = options
            widget.value = chosen
            show(widget, len(options) > 1)

        self.parts[name] = widget
        self.on_update(update)
        return self.on_input(widget, partial(setattr, self.panel, name))

    def show_if(self, widget: Any, condition: Callable[[], Any]) -> Any:
        self.on_update(lambda: show(widget, condition()))
        return widget

    def text(self, name: str, read: Callable[[], str]) -> w.HTML:
        """Make a piece of HTML that follows the panel."""
        widget = self.parts[name] = w.HTML()
        self.on_update(lambda: setattr(widget, "value", read()))
        return widget

    def button(
        self,
        name: str,
        label: str,
        action: Callable[[], None],
        obstacle: Callable[[], str] = str,
        **style: Any,
    ) -> w.Button:
        """Make a button for an action. While `obstacle` gives a reason, it is off, with that as its tip."""
        widget = self.parts[name] = w.Button(description=label, layout={"width": "auto"}, **style)
        tip = widget.tooltip
        widget.on_click(lambda _: self.panel.start(action))

        def update() -> None:
            reason = obstacle()
            widget.disabled = self.panel.busy or bool(reason)
            widget.tooltip = reason or tip

        self.on_update(update)
        return widget

    def energy_slider(
        self,
        name: str,
        label: str,
        take: Callable[[Any], None] | None = None,
        energies: Callable[[], Array] | None = None,
    ) -> w.FloatRangeSlider:
        """Make the field of a window. It spans `energies`, which are by default those that are shown."""
        panel = self.panel
        slider = labelled(w.FloatRangeSlider, label, "390px", continuous_update=False)

        def set_bounds() -> None:
            if not panel.has_data:
                return
            values = panel.energies if energies is None else energies()
            # The range only widens at first, since the slider refuses a minimum above its maximum.
            slider.max = max(slider.max, values.max())
            slider.min = values.min()
            slider.max = values.max()
            slider.step = np.abs(np.diff(values)).min(initial=np.ptp(values) or 1)
            slider.readout_format = ".1f" if slider.step >= 0.1 else ".3f"
            unit = axis_units(panel.source.calibration.energy or {})
            slider.description = f"{label} ({unit})" if unit else label

        self.on_change(lambda: panel.ledger.held("crop"), set_bounds)
        return self.bind(name, slider, take)


class FileList:
    """A list in which to find a file by mouse. `button` shows or hides `box`.

    It opens at the path that `start` gives. A click on a file hands its path to `take`.
    """

    def __init__(self, label: str, start: Callable[[], str], take: Callable[[str], None]) -> None:
        self._start = start
        self._take = take
        self._folder = w.Label()
        self.button = w.ToggleButton(description=label, layout={"width": "auto", "flex": "0 0 auto"})
        self.files = w.Select(options=[], rows=9, layout={"width": "min(560px, 98%)"})
        self.box = w.VBox([self._folder, self.files], layout={"display": "none"})
        self.button.observe(lambda change: self._toggle(change["new"]), "value")
        self.files.observe(lambda change: self._pick(change["new"]), "value")

    def _toggle(self, is_shown: bool) -> None:
        if is_shown:
            typed = Path(parse_path(self._start()))
            self._enter(next(filter(_is_folder, (typed, typed.parent)), Path()).resolve())
        show(self.box, is_shown)

    def _enter(self, folder: Path) -> None:
        self._folder.value = str(folder)
        self.files.index = None
        self.files.options = _list_folder(folder)

    def _pick(self, path: Path | None) -> None:
        if path is None:
            return
        if _is_folder(path):
            self._enter(path)
            return
        self.button.value = False
        self._take(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


def _list_folder(folder: Path) -> list[tuple[str, Path]]:
    """List the folder above, then the folders, then the files, each with its label."""
    entries = [] if folder.parent == folder else [("../ (the folder above)", folder.parent)]
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
        paths.sort(key=lambda path: (not _is_folder(path), path.name.casefold()))
        entries += [
            (f"{path.name}/" if _is_folder(path) else path.name, path) for path in paths[:_MOST_FILES]
        ]
    except OSError:  # it may not be read
        pass
    return entries


def _is_folder(path: Path) -> bool:
    return path.is_dir() and path.suffix != ".zspy"


def show(widget: Any, is_visible: Any) -> None:
    widget.layout.display = None if is_visible else "none"


def set_class(widget: Any, css_class: str, has_it: Any) -> None:
    if has_it:
        widget.add_class(css_class)
    else:
        widget.remove_class(css_class)


def labelled(kind: type, label: str, width: str, **settings: Any) -> Any:
    """Make a widget whose label takes just the room that it needs."""
    return kind(
        description=label, style={"description_width": "initial"}, layout={"width": width}, **settings
    )


def checkbox(label: str, **settings: Any) -> w.Checkbox:
    return w.Checkbox(description=label, indent=False, layout={"width": "auto"}, **settings)


def row(*children: Any) -> w.HBox:
    return w.HBox(list(children), layout={"flex_flow": "row wrap", "align_items": "center"})


def muted(text: str) -> str:
    """Return plain text as grey HTML."""
    return f"<span class='ei-muted'>{html.escape(text)}</span>" if text else ""


def boxed(kind: str, texts: Iterable[str]) -> str:
    """Return plain texts as boxes of HTML, of the kind "error", "note" or "stale"."""
    return "".join(f"<div class='ei-box ei-{kind}'>{html.escape(text)}</div>" for text in texts if text)
