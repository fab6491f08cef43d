"""The linked maps and the spectrum. Only the figure's data change, so that it can follow a drag."""

import textwrap
import threading
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..._io.signal_calibration import needs_log_axis
from ..._utils.warnings import collecting
from ...plotting import _draw
from ...plotting._chemistry import mark_edges
from ...plotting._estimates import arrays_of, draw_profiles
from ...plotting._one_map import colour_bar, draw_image, draw_map, limits, telling
from .advice import for_the_mouse
from .marks import Marks
from .panel import Panel
from .worker import text_of

SPANS = {
    "window": "#ffb300",
    "background": "#43a047",
    "background_after": "#43a047",
    "denominator": "#1e88e5",
}
_TITLES = {
    "counts": "Reconstructed",
    "peak": "Peak position",
    "ratio": "Yellow over blue",
    "thickness": "Thickness, t/λ",
}
_NUMBERS = {"counts": "Counts", "peak": "Peak at", "ratio": "Ratio", "thickness": "t/λ"}
_ON_AN_EDGE = (-6, 36)  # screen pixels from its line, which its name covers
DPI = 96


class Viewer:
    def __init__(self, panel: Panel) -> None:
        self.panel, self.figure, self.lock = panel, Figure((8.4, 4.6), dpi=DPI), threading.RLock()
        self.marks = Marks(panel, [])
        self.spectrum_axes: Any = None
        #: What must be worked out before the next draw: some of "figure", "maps", "contrast", "spectrum"
        #: and "profile".
        self.stale = {"figure"}
        self._error = ""
        self._panes: dict[int, Any] = {}  # the axes of the measured map, the result and its error

    def refresh(self) -> None:
        with self.lock:
            stale, self.stale = self.stale, set()
            if not stale or not self.panel.has_data:
                return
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
            if stale & {"figure", "maps", "spectrum"}:
                self._show_title()
            self._show_background()
            self.marks.show()

    @property
    def map_axes(self) -> list[Any]:
        return list(self._panes.values())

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
        self._panes = {}
        for number, (ax, (title, shown, note)) in enumerate(zip(axes, places, strict=True)):
            if not shown:
                _draw.draw_note(ax, note)
                continue
            ax.set_title(title)
            if len(template.grid) == 2:
                cmap = "magma" if number == 2 else "viridis"
                colour_bar(
                    ax, draw_image(ax, np.zeros(template.grid), template.axes, title, cmap, (0, 1)), ""
                )
                if self._panes:
                    ax.sharex(self.map_axes[0])
                    ax.sharey(self.map_axes[0])
                    ax.set_ylabel("")
                    ax.tick_params(labelleft=False)
            self._panes[number] = ax
        self.marks = Marks(panel, self.map_axes)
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
        for number, run in enumerate(panel.fit.bad_channels if panel.fit else ()):
            ax.axvspan(*run, color="#d32f2f", alpha=0.3, label="" if number else "Bad channels")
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
            frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, borderpad=0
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
            draw_profiles(ax, {"": self.panel.view("profile")}, "Profile")
        except ValueError as reason:
            text = for_the_mouse(text_of(reason)) if self.panel.line else "Drag a line on a map."
            _draw.draw_note(ax, textwrap.fill(text, 36))

    def _show_maps(self) -> None:
        panel = self.panel
        for name, patch in self._spans.items():
            start, stop = getattr(panel, name)
            patch.set(x=start, width=stop - start, visible=name in self.shown_spans())
        try:
            with collecting():  # the measured map would say the same as the result
                maps, error = panel.maps(), ""
        except ValueError as reason:
            # Blank, so that no map stands under windows that did not make it.
            maps, error = (np.full(panel.source.mask.shape, np.nan),) * 3, text_of(reason)
        if error or panel.error == self._error:
            panel.error = error
        self._error = error
        values = maps[0] if maps[1] is None else maps[1]
        assert values is not None
        shown = telling(values, None if panel.quantity in ("counts", "thickness") else maps[2])
        self._limits = [limits(values if other is None else other[shown]) for other in maps]
        if panel.quantity == "counts" and maps[1] is not None:
            self._limits[0] = self._limits[1]
        for number, ax in self._panes.items():
            if ax.images:
                ax.images[0].set_data(maps[number])
                continue
            title = ax.get_title()
            ax.clear()
            band = maps[2] if number == 1 else None
            draw_map(ax, maps[number], panel.source.template.axes, title, std=band)  # type: ignore[arg-type]
            ax.ticklabel_format(axis="y", style="plain", useOffset=False)  # a factor would push the title out
        if values.ndim == 1:
            self.marks = Marks(panel, self.map_axes)

    def _show_contrast(self) -> None:
        for number, ax in self._panes.items():
            low, high = self._limits[number]
            follows = number == 1 or (number == 0 and self.panel.quantity == "counts")
            shares = np.array(self.panel.contrast if follows else (0, 100)) / 100
            for image in ax.images:
                image.set_clim(*(low + (high - low) * shares))

    def _show_spectrum(self) -> None:
        panel, source, ax = self.panel, self.panel.source, self.spectrum_axes
        region, energies = panel.region, source.template.energies
        count, curves = int(np.sum(region & source.mask)), {}
        if panel.signal is not None:
            curves["Measured"] = source.measured_spectrum(region) if count else np.full(len(energies), np.nan)
        if panel.fit is not None:
            curves["Reconstructed"], std = arrays_of(panel.view("spectrum"))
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

    def _show_title(self) -> None:
        panel = self.panel
        size, count = panel.region.sum(), np.sum(panel.region & panel.source.mask)
        title = f"{_draw.pixel_name(panel.pixel).capitalize()}{'' if count else ' (a gap)'}"
        if panel.is_marked:
            title = f"{size:,} pixels, {count:,} measured"
            with suppress(ValueError):  # there is no fit, or the map has said what is wrong
                title += f". {_NUMBERS[panel.quantity]} {panel.view('number')}"
        self.spectrum_axes.set_title(title, fontsize=9, loc="left")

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
