"""Small widgets, and their links to the panel."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w
from link_traits import link

from .panel import Panel
from .saving import typed_path

Parts = dict[str, Any]
WIDE = "calc(100% - 4px)"
_MOST_FILES = 300


def watch(panel: Panel, names: str, update: Callable[[], None]) -> None:
    panel.observe(lambda event: update(), names)
    update()


def when_made(panel: Panel, kinds: tuple[str, ...], update: Callable[[], None]) -> None:
    """Now, and whenever one of these is made or other data are opened."""
    panel.observe(lambda event: update() if event.new in ("source", *kinds) else None, "changed")
    update()


def mirror(
    source: tuple[Panel, str], target: tuple[Any, str], convert: Callable[[Any], Any] = lambda value: value
) -> None:
    """A one-way link. That of link_traits is weakly held, and stops at the next garbage collection."""
    watch(*source, lambda: setattr(*target, convert(getattr(*source))))


def linked(panel: Panel, parts: Parts, name: str, widget: Any) -> Any:
    parts[name] = widget
    link((panel, name), (widget, "value"))
    return widget


def show(widget: Any, visible: Any) -> None:
    widget.layout.display = None if visible else "none"


def button(panel: Panel, label: str, action: Callable[[], None], **style: Any) -> w.Button:
    widget = w.Button(description=label, layout={"width": "auto", "min_width": "90px"}, **style)
    widget.on_click(lambda _: panel.start(action))
    mirror((panel, "busy"), (widget, "disabled"))
    return widget


def field(kind: Any, label: str, width: str = WIDE, label_width: str = "initial", **settings: Any) -> Any:
    return kind(
        description=label, style={"description_width": label_width}, layout={"width": width}, **settings
    )


def file_field(label: str, placeholder: str, **settings: Any) -> Any:
    """It offers the files of the folder that has been typed so far."""
    box = field(w.Combobox, label, placeholder=placeholder, **settings)

    def offer(_: Any = None) -> None:
        typed = typed_path(box.value)
        start = typed[: max(typed.rfind("/"), typed.rfind("\\")) + 1]
        try:
            paths = [
                path for path in Path(start or ".").expanduser().iterdir() if not path.name.startswith(".")
            ]
        except (OSError, ValueError, RuntimeError):
            paths = []
        paths = sorted(
            path for path in paths if len(paths) < _MOST_FILES or path.name.startswith(typed[len(start) :])
        )
        box.options = [
            start + path.name + "/" * (path.is_dir() and path.suffix != ".zspy")
            for path in paths[:_MOST_FILES]
        ]

    box.observe(offer, "value")
    offer()
    return box


def slider(panel: Panel, parts: Parts, name: str, widget: Any, bounds: Callable[[], dict[str, Any]]) -> Any:
    """A linked slider whose `bounds` follow the data that are open."""
    parts[name], following = widget, []

    def follow(settings: dict[str, Any]) -> None:
        following.append(True)
        try:
            if settings:
                widget.min, widget.max = min(widget.min, settings["min"]), max(widget.max, settings["max"])
            for key, value in (settings | {"value": getattr(panel, name)}).items():
                setattr(widget, key, value)
        finally:
            following.pop()

    widget.observe(lambda change: None if following else setattr(panel, name, change["new"]), "value")
    panel.observe(lambda event: follow({}), name)
    when_made(panel, (), lambda: follow(bounds()) if panel.has_data else None)
    return widget


def hint(text: str) -> w.HTML:
    return w.HTML(f"<span class='ei-muted'>{html.escape(text)}</span>")


def picture(panel: Panel, kinds: tuple[str, ...], draw: Callable[[], bytes]) -> w.Image:
    image = w.Image(format="png", layout={"max_width": "100%", "margin": "0", "align_self": "flex-start"})

    def redraw() -> None:
        image.value = draw()
        show(image, len(image.value))

    when_made(panel, kinds, redraw)
    return image
