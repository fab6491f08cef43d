"""The panel's still figures, as PNG."""

from collections.abc import Callable

import ipywidgets as w

from ..._utils.figures import offscreen, png
from ...plotting import _draw
from ...plotting._draw import DPI as DPI
from ...plotting._scans import draw_sampling
from .fields import show, when_made
from .panel import Panel
from .results import result_of


@offscreen()
def sampling(panel: Panel) -> bytes:
    if not panel.has_data:
        return b""
    figure, source = _draw.new_figure(4.2, 3.0), panel.source
    draw_sampling(figure.add_subplot(), source.mask, source.order, source.template.axes)
    return png(figure, DPI)


@offscreen()
def of(panel: Panel, tab: str) -> bytes:
    return png(result_of(panel, tab).plot(), DPI)


@offscreen()
def damage(panel: Panel) -> bytes:
    return png(panel.fit.damage.plot(), DPI) if panel.fit and panel.fit.damage else b""


def image() -> w.Image:
    return w.Image(format="png", layout={"max_width": "100%", "margin": "0", "align_self": "flex-start"})


def following(panel: Panel, kinds: tuple[str, ...], draw: Callable[[], bytes]) -> w.Image:
    """Drawn again whenever one of these is made."""
    picture = image()

    def redraw() -> None:
        picture.value = draw()
        show(picture, len(picture.value))

    when_made(panel, kinds, redraw)
    return picture
