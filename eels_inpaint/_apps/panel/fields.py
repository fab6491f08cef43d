"""Small widgets, and their links to the panel."""

import html
from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as w
from link_traits import link

from .panel import Panel

Parts = dict[str, Any]
WIDE = "calc(100% - 4px)"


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


def slider(
    panel: Panel,
    parts: Parts,
    name: str,
    widget: Any,
    bounds: Callable[[], dict[str, Any]],
    move: Callable[[Any], None] | None = None,
) -> Any:
    """A linked slider whose `bounds` follow the data that are open. With `move`, that sets the value."""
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

    take = move or partial(setattr, panel, name)
    widget.observe(lambda change: None if following else take(change["new"]), "value")
    panel.observe(lambda event: follow({}), f"{name}, window")  # a window takes its background along quietly
    when_made(panel, ("result", "edge"), lambda: follow(bounds()) if panel.has_data else None)
    return widget


def hint(text: str) -> w.HTML:
    return w.HTML(f"<span class='ei-muted'>{html.escape(text)}</span>")


def row(*children: Any) -> w.HBox:
    return w.HBox(list(children), layout={"flex_flow": "row wrap", "align_items": "center"})


def table(rows: list[tuple[str, str]]) -> str:
    cells = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in rows
    )
    return f"<table class='ei-left'>{cells}</table>"
