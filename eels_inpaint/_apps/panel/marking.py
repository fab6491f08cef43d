"""What is marked in the panel: windows on the spectrum, and a region or a line on the maps."""

from contextlib import suppress
from typing import Any

import numpy as np
import traits.api as t

from ..._io.signal_calibration import axis_values
from ..._utils.estimate import Estimate
from ..._utils.types import Array
from . import spans, steps
from .first_view import first_windows
from .session import Session, SpanTrait


class Marking(Session):
    quantity = t.Enum("counts", "peak", "ratio", "thickness")
    window = SpanTrait
    denominator = SpanTrait  # of a ratio
    background_model = t.Enum("none", "power law", "line")
    background = SpanTrait
    background_after = SpanTrait  # for a line
    contrast = t.Tuple(t.CFloat(0.0), t.CFloat(100.0))

    tool = t.Enum("region", "profile")  # what a drag on a map draws
    x = t.CInt()
    y = t.CInt()
    extent = t.Tuple(t.CInt(1), t.CInt(1))  # of the region from that pixel, in x and y
    line: Any = t.Tuple()  # x and y of its start and its end, in pixels
    line_width = t.CInt(5)

    def _show_first(self, same_sample: bool) -> None:
        source, pixels = self.source, np.argwhere(np.atleast_2d(self.source.mask))
        windows = first_windows(source.template, source.mean_spectrum)
        y, x = pixels[np.argmin(np.linalg.norm(pixels - pixels.mean(axis=0), axis=1))]
        self.trait_setq(
            x=x, y=y, extent=(1, 1), line=(), denominator=windows.background_after, **windows._asdict()
        )
        self._first_window = self.window

    def _follow_fit(self) -> None:
        super()._follow_fit()
        fit = self.fit
        self.edges: list[Any] = []  # with their onsets in the units of the axis
        self.edge_notes: tuple[str, ...] = ()
        self.trait_setq(quantity="counts")
        if fit is not None and (losses := self.source.template.energy_losses) is not None:
            with suppress(ValueError):  # too few channels, or no calibration
                found, unit = fit.edges(), np.ptp(losses) / np.ptp(self.energies)
                self.edges = [edge._replace(onset=edge.onset / unit) for edge in found]
                self.edge_notes = found.notes
        if self.edges and self.window == self._first_window:
            self._move_to(min(self.edges, key=lambda edge: abs(edge.onset - self.window[0])))

    @property
    def pixel(self) -> tuple[int, ...]:
        return (self.y, self.x)[-self.source.mask.ndim :]

    @property
    def region(self) -> Array:
        inside = np.zeros(self.source.mask.shape, bool)
        np.atleast_2d(inside)[self.y : self.y + self.extent[1], self.x : self.x + self.extent[0]] = True
        return inside

    @property
    def rectangle(self) -> steps.Rectangle:
        rows, columns = np.atleast_2d(self.source.mask).shape
        sides = []
        for start, wanted, whole in zip((self.y, self.x), self.extent[::-1], (rows, columns), strict=True):
            size = min(wanted, whole - start)
            sides.append((start, size, whole - start - size))
        return tuple(sides[-self.source.mask.ndim :])

    @property
    def is_marked(self) -> bool:
        """Otherwise numbers are those of the whole field."""
        return self.extent != (1, 1)

    @property
    def chosen_region(self) -> Array | None:
        return self.region if self.is_marked else None

    @property
    def windows(self) -> list[spans.Span]:
        return [_rounded(span) for span in (self.window, self.denominator)][: 1 + (self.quantity == "ratio")]

    @property
    def background_windows(self) -> Any:
        before, after = _rounded(self.background), _rounded(self.background_after)
        return {"power law": before, "line": [before, after]}.get(self.background_model)

    @property
    def line_ends(self) -> tuple[float, ...]:
        """And its width, in the map's units."""
        if not self.line:
            return ()
        y, x = (axis_values(axis) for axis in self.source.template.axes)
        ends = [places[index] for places, index in zip((x, y, x, y), self.line, strict=True)]
        return _rounded([*ends, self.line_width * np.abs([x[1] - x[0], y[1] - y[0]]).min()])

    def view(self, name: str) -> Any:
        """A quick result, for the fields as they are."""
        was_held = self.ledger.held(name) is not None
        made = self.ledger.get(name)
        if not was_held:
            self.changed = "view"
        return (
            Estimate(made.variables["value"], made.variables["error"])
            if name == "map"
            else made.variables.get(name)
        )

    @property
    def _onsets(self) -> list[float]:
        return [edge.onset for edge in self.edges]

    def move_window(self, window: spans.Span) -> None:
        self._take_backgrounds_to(window)
        self.window = window

    def _take_backgrounds_to(self, window: spans.Span) -> None:
        """Quietly, so that no map is made with one of them left behind."""
        limits = tuple(self.energies[[0, -1]])
        self.trait_setq(
            background=spans.background_before(window, self.background, self._onsets, limits),
            background_after=spans.background_after(window, self.background_after, limits),
        )

    def _move_to(self, edge: Any) -> None:
        window = spans.window_at(edge.onset, self._onsets, tuple(self.energies[[0, -1]]))
        self._take_backgrounds_to(window)
        self.trait_setq(window=window, quantity="counts")

    def show_edge(self, edge: Any) -> None:
        self._move_to(edge)
        self.changed = "edge"

    def maps(self) -> tuple[Array | None, Array | None, Array | None]:
        """The window's measured counts, the map and its deviation. Nothing is solved again."""
        measured = (
            None
            if self.signal is None
            else self.source.measured_map(self.windows[0], self.background_windows)
        )
        if self.fit is None:
            return measured, None, None
        value, std = self.view("map")
        return measured, value.data, None if std is None else std.data


def _rounded(numbers: Any) -> Any:
    """Without the last digits, which would only clutter the Python."""
    return tuple(float(f"{number:.10g}") for number in numbers)
