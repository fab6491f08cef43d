"""The panel's still figures, as PNG."""

import io
from typing import Any

from .._support.figures import offscreen
from ..plotting import _draw
from ..plotting._scans import draw_sampling
from .panel import Panel


def png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


@offscreen()
def sampling(panel: Panel) -> bytes:
    if not panel.has_data:
        return b""
    figure, source = _draw.new_figure(3.3, 2.5), panel.source
    draw_sampling(figure.add_subplot(), source.mask, source.order, source.template.axes)
    return png(figure)


@offscreen()
def of(result: Any) -> bytes:
    return b"" if result is None else png(result.plot())
