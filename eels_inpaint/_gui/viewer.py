"""The linked maps and the spectrum. Only the figure's data change, so that it can follow a drag."""

import textwrap
import threading
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from .._reading.template import needs_log_axis
from .._support.types import Array
from .._support.warnings import collecting
from ..plotting import _draw
from ..plotting._chemistry import mark_edges
from ..plotting._estimates import draw_profiles
from ..plotting._one_map import colour_bar, draw_image, limits
from .panel import Panel

SPANS = {
    "window": "#ffb300",
    "background": "#43a047",
    "background_after": "#43a047",
    "denominator": "#1e88e5",
}
_MARK = "#ff1744"
_TITLES = {
    "counts": "Reconstructed",
    "peak": "Peak position",
    "ratio": "Yellow over blue",
    "thickness": "Thickness, t/λ",
}
_ON_AN_EDGE = (-6, 36)  # screen pixels from its line, which its name covers
DPI = 96


class Viewer:
    def __init__(self, panel: Panel) -> None:
        self.panel, self.figure, self.lock = panel, Figure((8.4, 4.6), dpi=DPI), threading.RLock()
        self.map_axes: list[Any] = []
        self.spectrum_axes: Any = None
        #: What must be worked out before the next draw: some of "figure", "maps", "contrast", "spectrum"
        #: and "profile".
        self.stale = {"figure"}
        self._error = ""

    def refresh(self) -> None:
        with self.lock:
            stale, self.stale = self.stale, set()
            if not stale or not self.panel.has_data:
                return
            self.panel.notice_changes()
            if "figure" in stale:
                self._build()
            if stale & {"figure", "spectrum"}:
                self._show_spectrum()
            if stale & {"figure", "maps"}:
                self._show_maps()
            if stale & {"figure", "maps", "contrast"}:
                self._show_contrast()
            if stale & {"figure", "maps", "profile"}:
                self._show_profile()
            self._show_background()

    def plot(self) -> "Viewer":
        """With `savefig`, this lets it be saved as any result is."""
        return self

    def savefig(self, target: Any, **settings: Any) -> None:
        with self.lock:
            self.refresh()
            self.figure.savefig(target, **settings)

    def _build(self) -> None:
        panel, template = self.panel, self.panel.source.template
        self.figure.clear()
        # Fixed places, since a layout engine would take most of each draw.
        axes = [self._axes((column / 3, 0.44, 1 / 3, 0.56), 58, 62) for column in range(3)]
        has_errors = panel.fit is not None and panel.fit.has_errors
        places = (
            ("Measured counts", panel.signal is not None, "A saved fit holds\nno measured spectra."),
            (_TITLES[panel.quantity], panel.fit is not None, "The reconstruction\nwill appear here,"),
            (
                "Standard deviation",
                has_errors,
                "Only GP gives\nerror bars." if panel.fit else "and its error here.",
            ),
        )
        self._images: dict[int, Any] = {}
        self._marks, self.map_axes = [], []
        for number, (ax, (title, shown, note)) in enumerate(zip(axes, places, strict=True)):
            if not shown:
                _draw.draw_note(ax, note)
                continue
            cmap = "magma" if number == 2 else "viridis"
            self._images[number] = draw_image(ax, np.zeros(template.grid), template.axes, title, cmap, (0, 1))
            colour_bar(ax, self._images[number], "")
            if self.map_axes:
                ax.sharex(self.map_axes[0])
                ax.sharey(self.map_axes[0])
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
            ax.set_autoscale_on(False)
            outline = [withStroke(linewidth=3, foreground="white")]
            box = ax.add_patch(Rectangle((0, 0), 0, 0, fill=False, color=_MARK, path_effects=outline))
            cross = ax.plot([], [], "+", color=_MARK, ms=11, mew=1.5, path_effects=outline)[0]
            line = ax.plot([], [], "o-", color=_MARK, ms=4, markevery=[0], path_effects=outline)[0]
            self._marks.append((box, cross, line))
            self.map_axes.append(ax)

        self._build_spectrum(has_errors)

    def _axes(self, cell: tuple[float, float, float, float], left: int, right: int) -> Any:
        """In a cell of the figure, with room for labels that is the same in pixels at every size."""
        margins = np.array([left, 40, -left - right, -62]) / np.tile(self.figure.get_size_inches() * DPI, 2)
        return self.figure.add_axes(tuple(cell + margins))

    def _build_spectrum(self, has_errors: bool) -> None:
        panel, template = self.panel, self.panel.source.template
        share = 0.6 if panel.tool == "profile" and panel.source.mask.ndim == 2 else 1
        self._profile_axes = None if share == 1 else self._axes((share, 0, 1 - share, 0.44), 66, 10)
        ax = self.spectrum_axes = self._axes((0, 0, share, 0.44), 70, 10)
        nothing = np.full(len(template.energies), np.nan)
        curves = [("Measured", _draw.MEASURED, 0.8)] * (panel.signal is not None)
        curves += [("Reconstructed", _draw.RESULT, 1.2)] * (panel.fit is not None)
        self._lines = {
            label: ax.plot(template.energies, nothing, color=colour, linewidth=width, label=label)[0]
            for label, colour, width in curves
        }
        self._band = ax.fill(
            [], [], color=_draw.RESULT, alpha=0.25, linewidth=0, label="95 % interval" * has_errors
        )[0]
        self._under = ax.plot([], [], "--", color=SPANS["background"], linewidth=1.2)[0]
        mark_edges(ax, panel.edges)
        self._spans = {
            name: ax.add_patch(
                Rectangle((0, 0), 0, 1, transform=ax.get_xaxis_transform(), color=colour, alpha=0.22)
            )
            for name, colour in SPANS.items()
        }
        if needs_log_axis(template, panel.source.mean_spectrum):
            ax.set_yscale("log")
        ax.set_xlim(*panel.energies[[0, -1]])
        _draw.tidy(ax, "", _draw.axis_label(template.energy or {}, "Channel"), _draw.quantity(template))
        ax.legend(
            frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, borderpad=0
        )
        if self.figure.canvas.toolbar is not None:
            self.figure.canvas.toolbar.update()

    def shown_spans(self) -> list[str]:
        count = ("none", "power law", "line").index(self.panel.background_model) + 1
        return list(SPANS)[:count] + ["denominator"] * (self.panel.quantity == "ratio")

    def edge_at(self, x: float) -> Any:
        """The last edge whose line or name lies at this place on the screen."""
        place = self.spectrum_axes.get_xaxis_transform().transform
        near = [
            edge
            for edge in self.panel.edges
            if _ON_AN_EDGE[0] <= x - place((edge.onset, 0))[0] <= _ON_AN_EDGE[1]
        ]
        return near[-1] if near else None

    def _show_profile(self) -> None:
        if (ax := self._profile_axes) is None:
            return
        ax.clear()
        try:
            with collecting():  # the map has said the same
                draw_profiles(ax, {"": self.panel.estimate(self.panel.required_line())}, "Profile")
        except ValueError as reason:
            _draw.draw_note(
                ax, textwrap.fill(str(reason) if self.panel.line else "Drag a line on a map.", 36)
            )
        self._show_marks()

    def _show_maps(self) -> None:
        panel = self.panel
        for name, patch in self._spans.items():
            start, stop = getattr(panel, name)
            patch.set(x=start, width=stop - start, visible=name in self.shown_spans())
        try:
            with collecting() as doubts:
                maps = panel.maps()
            error = " ".join(doubts)
        except ValueError as reason:
            # Blank, so that no map stands under windows that did not make it.
            maps, error = (np.full(panel.source.mask.shape, np.nan),) * 3, str(reason)
        if error or panel.error == self._error:
            panel.error = error
        self._error = error
        values = maps[0] if maps[1] is None else maps[1]
        assert values is not None
        self._limits = limits(values)
        for number, image in self._images.items():
            image.set_data(np.atleast_2d(maps[number]))  # type: ignore[arg-type]

    def _show_contrast(self) -> None:
        low, high = self._limits
        chosen = low + (high - low) * np.array(self.panel.contrast) / 100
        for number, image in self._images.items():
            follows = number == 1 or (number == 0 and self.panel.quantity == "counts")
            image.set_clim(*(chosen if follows else limits(image.get_array().filled(np.nan))))

    def _show_spectrum(self) -> None:
        panel, source, ax = self.panel, self.panel.source, self.spectrum_axes
        region, energies = panel.region, source.template.energies
        count, curves = int(np.sum(region & source.mask)), {}
        if panel.signal is not None:
            curves["Measured"] = source.measured_spectrum(region) if count else np.full(len(energies), np.nan)
        if panel.fit is not None:
            curves["Reconstructed"], std = _spectrum(panel, region)
            if std is not None:
                middle = curves["Reconstructed"]
                outline = np.r_[middle + 1.96 * std, (middle - 1.96 * std)[::-1]]
                self._band.set_xy(np.column_stack([np.r_[energies, energies[::-1]], outline]))
        for label, values in curves.items():
            self._lines[label].set_ydata(values)
        self._shown = list(curves.values())[-1]
        shown = np.nan_to_num([*curves.values(), source.mean_spectrum])
        if ax.get_yscale() == "log":
            ax.set_ylim(_draw.log_limits(shown))
        else:
            ax.set_ylim(min(shown.min(), 0), 1.05 * shown.max() if shown.max() > 0 else 1)
        title = f"{_draw.pixel_name(panel.pixel).capitalize()}" + " (a gap)" * (not count)
        if region.sum() > 1:
            title = f"Mean of {region.sum():,} pixels, {count:,} of them measured"
        ax.set_title(title, fontsize=9, loc="left")
        self._show_marks()

    def _show_marks(self) -> None:
        panel = self.panel
        left, right, bottom, top = next(iter(self._images.values())).get_extent()
        rows, columns = np.atleast_2d(panel.source.mask).shape
        step = np.array([(right - left) / columns, (bottom - top) / rows])
        corner, size = (left, top) + step * (panel.x, panel.y), step * panel.extent
        ends = (left, top) + step * (np.reshape(panel.line, (-1, 2)) + 0.5)
        for box, cross, line in self._marks:
            line.set(data=ends.T, visible=bool(panel.line) and panel.tool == "profile")
            box.set(bounds=(*corner, *size), visible=panel.extent != (1, 1))
            cross.set(data=(corner + size / 2)[:, None], visible=panel.extent == (1, 1))

    def _show_background(self) -> None:
        """A guide for the eye: a plain fit to the spectrum that is shown."""
        panel, energies = self.panel, self.panel.source.template.energies
        spans = np.array([getattr(panel, name) for name in self.shown_spans()])
        under = np.reshape(panel.background_windows or (), (-1, 2))
        fitted = np.any((energies >= under[:, :1]) & (energies <= under[:, 1:]), axis=0)
        power = panel.background_model == "power law"
        fitted &= np.isfinite(self._shown) & ((self._shown > 0) & (energies > 0) if power else True)
        self._under.set_visible(bool(fitted.sum() > 2))
        if self._under.get_visible():
            there, back = (np.log, np.exp) if power else (np.asarray, np.asarray)
            drawn = energies[(energies >= spans.min()) & (energies <= spans.max())]
            line = np.polyfit(there(energies[fitted]), there(self._shown[fitted]), 1)
            self._under.set_data(drawn, back(np.polyval(line, there(drawn))))

    def pixel_at(self, ax: Any, x: float, y: float) -> Array:
        """The (x, y) pixel of a map that is nearest to this point of the screen."""
        left, right, bottom, top = ax.images[0].get_extent()
        size = np.array(np.atleast_2d(self.panel.source.mask).shape[::-1])
        share = (ax.transData.inverted().transform((x, y)) - (left, top)) / (right - left, bottom - top)
        return np.clip(np.floor(share * size).astype(int), 0, size - 1)


def _spectrum(panel: Panel, region: Array) -> tuple[Array, Array | None]:
    cube, shares = panel.required_fit()._cube, region.ravel() / region.sum()
    return cube.means(shares[None])[0], cube.spectrum_deviations(shares)
