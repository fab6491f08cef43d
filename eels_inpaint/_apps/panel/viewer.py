"""The linked maps and the spectrum: the measured counts, the result and its error, over the marked spectrum.

The figure must follow a drag. So its axes are built once, and a refresh changes only the data whose fields
have changed.
"""

import textwrap
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..._io.signal_calibration import needs_log_axis
from ..._utils.types import Array
from ..._utils.warnings import collecting
from ...plotting import _draw
from ...plotting._chemistry import mark_edges
from ...plotting._estimates import arrays_of, draw_profiles, scales_of
from ...plotting._one_map import colour_bar, draw_image, draw_map, limits
from ...results._edges import Edge
from ..messages import text_of
from ..quantities import QUANTITIES
from .contents import chosen_part, describe_dose
from .marks import Marks
from .panel import Panel
from .words import for_the_mouse

#: The pixels of the page in an inch.
DPI = 96
#: The colour of each window on the spectrum, by its field.
_SPAN_COLOURS = {
    "window": "#ffb300",
    "background": "#43a047",
    "background_after": "#43a047",
    "denominator": "#1e88e5",
}
_BACKGROUNDS = {"none": [], "power law": ["background"], "line": ["background", "background_after"]}
#: A click counts as one on an edge from this far before its line to the end of its name, in pixels.
_ON_AN_EDGE = (-6, 36)
#: The fraction of the figure's height that the spectrum takes, and of its width beside a profile.
_SPECTRUM_HEIGHT = 0.46
_SPECTRUM_WIDTH = 0.6
#: The pixels for the labels below any axes, and for the title above them.
_BELOW = 40
_ABOVE = 24
_Z_95 = 1.96  # standard deviations on each side of a 95 % interval


class Viewer:
    """Draws into a figure that it shares with the panel's other views."""

    def __init__(self, panel: Panel, figure: Figure) -> None:
        self._panel = panel
        self._figure = figure
        self.marks = Marks([], [])
        self.spectrum_axes: Any = None
        #: Why the maps are blank, if they are.
        self.problem = ""
        self._panes: dict[str, Axes] = {}  # those of "measured", "result" and "error" that have data
        self._drawn_for: dict[str, Any] = {}  # by part of the figure, the fields that it shows

    @property
    def map_axes(self) -> list[Axes]:
        return list(self._panes.values())

    def forget(self) -> None:
        """Note that another view has taken the figure."""
        self._drawn_for = {}
        self.spectrum_axes = None
        self.problem = ""

    def refresh(self) -> None:
        panel = self._panel
        size = tuple(self._figure.get_size_inches())
        if self._differs("layout", panel.ledger.held("crop"), panel.ledger.held("result"), panel.tool, size):
            self._drawn_for = {"layout": self._drawn_for["layout"]}
            self._build()
        mapped = (panel.quantity, panel.quantity_fields, panel.part, panel.window, panel.background_windows)
        if self._differs("spectrum", panel.rectangle):
            self._show_spectrum()
        if self._differs("maps", mapped):
            self._show_maps()
        if self._profile_axes is not None and self._differs("profile", mapped, panel.line_ends):
            self._show_profile(self._profile_axes)
        self._show_contrast()
        self._show_windows()
        self.marks.show(panel.selection, with_line=panel.tool == "profile")

    def shown_spans(self) -> list[str]:
        """Name the fields whose windows are on the spectrum."""
        names = ["window", *_BACKGROUNDS[self._panel.background_model]]
        return [*names, "denominator"] if "over" in self._panel.quantity_fields else names

    def screen_x(self, energy: float) -> float:
        return self.spectrum_axes.get_xaxis_transform().transform((energy, 0))[0]

    def edge_at(self, x: float) -> Edge | None:
        """Return the last edge whose line or name lies at this place on the screen."""
        before, after = _ON_AN_EDGE
        near = [edge for edge in self._panel.edges if before <= x - self.screen_x(edge.onset) <= after]
        return near[-1] if near else None

    def _differs(self, part: str, *fields: Any) -> bool:
        """Tell whether a part of the figure was drawn for other fields, and note these."""
        differs = self._drawn_for.get(part) != fields
        self._drawn_for[part] = fields
        return differs

    # ---- The axes ----

    def _build(self) -> None:
        panel = self._panel
        self._figure.clear()
        self._panes = {}
        height = 1.0 if panel.source.is_one_spectrum else _SPECTRUM_HEIGHT
        if not panel.source.is_one_spectrum:
            self._build_maps()
        self.marks = Marks(self.map_axes, panel.source.calibration.axes)
        width = 1.0
        self._profile_axes = None
        if panel.tool == "profile" and panel.source.is_image:
            width = _SPECTRUM_WIDTH
            self._profile_axes = self._add_axes((width, 0, 1 - width, height), left=66, right=10)
        self._build_spectrum(self._add_axes((0, 0, width, height), left=70, right=10))
        if self._figure.canvas.toolbar is not None:
            self._figure.canvas.toolbar.update()  # "Home" must not go back to the limits of other data

    def _add_axes(self, cell: tuple[float, float, float, float], left: int, right: int) -> Axes:
        """Put axes in a cell of the figure, with margins in pixels. A layout engine would slow each draw."""
        margins = np.array([left, _BELOW, -left - right, -_BELOW - _ABOVE])
        pixels = np.tile(self._figure.get_size_inches() * DPI, 2)
        return self._figure.add_axes(tuple(cell + margins / pixels))

    def _build_maps(self) -> None:
        panel = self._panel
        calibration = panel.source.calibration
        notes = {}  # in the place of the panes that have no data
        if panel.signal is None:
            notes["measured"] = "A saved fit holds\nno measured spectra."
        if panel.fit is None:
            notes |= {"result": "The reconstruction\nwill appear here,", "error": "and its error here."}
        elif not panel.fit.has_errors:
            notes["error"] = "This fit has\nno error bars."
        for column, name in enumerate(("measured", "result", "error")):
            cell = (column / 3, _SPECTRUM_HEIGHT, 1 / 3, 1 - _SPECTRUM_HEIGHT)
            left, right = (58, 62) if panel.source.is_image else (70, 6)  # an image has a colour bar
            ax = self._add_axes(cell, left, right)
            if name in notes:
                _draw.draw_note(ax, notes[name])
                continue
            if panel.source.is_image:
                cmap = "magma" if name == "error" else "viridis"
                image = draw_image(ax, np.zeros(calibration.grid), calibration.axes, "", cmap, (0, 1))
                colour_bar(ax, image, "")
                if self._panes:
                    ax.sharex(self.map_axes[0])
                    ax.sharey(self.map_axes[0])
                    ax.set_ylabel("")
                    ax.tick_params(labelleft=False)
            self._panes[name] = ax

    def _build_spectrum(self, ax: Axes) -> None:
        panel = self._panel
        calibration = panel.source.calibration
        energies = calibration.energies
        blank = np.full(len(energies), np.nan)
        self.spectrum_axes = ax
        self._curves = {}
        if panel.signal is not None:
            (self._curves["measured"],) = ax.plot(
                energies, blank, color=_draw.MEASURED, lw=0.8, label="Measured"
            )
        if panel.fit is not None:
            label = "Spectrum" if panel.source.is_one_spectrum else "Reconstructed"
            (self._curves["result"],) = ax.plot(energies, blank, color=_draw.RESULT, lw=1.2, label=label)
        band_label = "95 % interval" if panel.fit is not None and panel.fit.has_errors else ""
        (self._band,) = ax.fill([], [], color=_draw.RESULT, alpha=0.25, linewidth=0, label=band_label)
        (self._background,) = ax.plot([], [], "--", color=_SPAN_COLOURS["background"], linewidth=1.2)
        mark_edges(ax, panel.edges)
        for number, span in enumerate(panel.fit.bad_channels if panel.fit is not None else ()):
            ax.axvspan(*span, color="#d32f2f", alpha=0.3, label="" if number else "Bad channels")
        self._spans = {
            name: ax.add_patch(
                Rectangle((0, 0), 0, 1, transform=ax.get_xaxis_transform(), color=colour, alpha=0.22)
            )
            for name, colour in _SPAN_COLOURS.items()
        }
        if needs_log_axis(calibration, panel.source.mean_spectrum):
            ax.set_yscale("log")
        ax.set_xlim(energies.min(), energies.max())
        _draw.tidy(ax, "", _draw.axis_label(calibration.energy or {}, "Channel"), _draw.quantity(calibration))
        ax.legend(frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderpad=0)

    # ---- The data ----

    def _show_maps(self) -> None:
        panel = self._panel
        quantity = QUANTITIES[panel.quantity]
        # What cannot be computed stays blank, so that no map stands under fields that did not make it.
        maps = dict.fromkeys(("measured", "result", "error"), np.full(panel.source.mask.shape, np.nan))
        self._colour_ranges = dict.fromkeys(maps, (0.0, 1.0))
        title = "Reconstructed" if panel.quantity == "counts" else quantity.label
        self.problem = ""
        if panel.signal is not None:
            try:
                with collecting():  # the result gives the same warnings
                    maps["measured"] = panel.source.measured_map(panel.exact_window, panel.background_windows)
                self._colour_ranges["measured"] = limits(maps["measured"])
            except ValueError as reason:
                self.problem = text_of(reason)
        if panel.fit is not None:
            try:
                part, estimate = chosen_part(panel, panel.view("map"))
            except ValueError as reason:
                self.problem = text_of(reason)
            else:
                maps["result"], std = arrays_of(estimate)
                if std is not None:
                    maps["error"] = std
                self._colour_ranges["result"], self._colour_ranges["error"] = scales_of(estimate)
                if panel.quantity == "counts":
                    self._colour_ranges["measured"] = self._colour_ranges["result"]
                else:
                    title = part.replace("_", " ") or title
                    title += self._unit_of(estimate, title)

        title = ", ".join(filter(None, [title[:1].upper() + title[1:], describe_dose(panel.fit)]))
        titles = {"measured": "Measured counts", "result": _draw.plain(title), "error": "Standard deviation"}
        if "window" not in panel.quantity_fields:  # then the two maps are not of the same energies
            titles["measured"] = "Measured in the yellow window"
        for name, ax in self._panes.items():
            if panel.source.is_image:
                ax.images[0].set_data(maps[name])
                ax.set_title(titles[name], fontsize=10, y=1)
                continue
            ax.clear()
            band = maps["error"] if name == "result" else None
            draw_map(ax, maps[name], panel.source.calibration.axes, titles[name], std=band)
            ax.ticklabel_format(axis="y", style="plain", useOffset=False)  # a factor would cover the title
        if panel.source.is_line:
            self.marks = Marks(self.map_axes, panel.source.calibration.axes)

    @staticmethod
    def _unit_of(estimate: Any, title: str) -> str:
        """Return what a title lacks of the map's own label: its unit in brackets, or a symbol such as t/λ."""
        label = estimate.value.metadata.get_item("Signal.quantity", "")
        if "(" in label:
            return f" {label[label.index('(') :]}"
        return f", {label}" if "/" in label and label not in title else ""

    def _show_contrast(self) -> None:
        panel = self._panel
        for name, ax in self._panes.items():
            low, high = self._colour_ranges[name]
            is_adjusted = name == "result" or (name == "measured" and panel.quantity == "counts")
            fractions = np.array(panel.contrast if is_adjusted else (0, 100)) / 100
            for image in ax.images:
                image.set_clim(*(low + (high - low) * fractions))

    def _show_profile(self, ax: Axes) -> None:
        ax.clear()
        try:
            draw_profiles(ax, {"": chosen_part(self._panel, self._panel.view("profile"))[1]}, "Profile")
        except ValueError as reason:
            text = for_the_mouse(reason) if self._panel.line else "Drag a line on a map."
            _draw.draw_note(ax, textwrap.fill(text, 36))

    def _show_spectrum(self) -> None:
        panel = self._panel
        ax = self.spectrum_axes
        energies = panel.source.calibration.energies
        spectra: dict[str, Array] = {}
        if panel.signal is not None:
            spectra["measured"] = panel.source.measured_spectrum(panel.region)
        if panel.fit is not None:
            spectra["result"], std = arrays_of(panel.view("spectrum"))
            if std is not None:
                upper = spectra["result"] + _Z_95 * std
                lower = spectra["result"] - _Z_95 * std
                self._band.set_xy(
                    np.column_stack([np.r_[energies, energies[::-1]], np.r_[upper, lower[::-1]]])
                )
        for name, spectrum in spectra.items():
            self._curves[name].set_ydata(spectrum)
        self._best_spectrum = spectra["result" if panel.fit is not None else "measured"]

        # The mean spectrum keeps the scale from jumping between pixels.
        in_view = np.nan_to_num([*spectra.values(), panel.source.mean_spectrum])
        if ax.get_yscale() == "log":
            ax.set_ylim(_draw.log_limits(in_view))
        else:
            ax.set_ylim(min(in_view.min(), 0), 1.05 * in_view.max() if in_view.max() > 0 else 1)
        ax.set_title(self._describe_region(), fontsize=9, loc="left")

    def _describe_region(self) -> str:
        panel = self._panel
        if panel.source.is_one_spectrum:
            return ""
        n_measured = np.sum(panel.region & panel.source.mask)
        if panel.is_marked:
            return f"{panel.region.sum():,} pixels, {n_measured:,} measured"
        place = f"x={panel.x}, y={panel.y}" if panel.source.is_image else f"x={panel.x}"
        return f"Pixel {place}" if n_measured else f"Pixel {place} (a gap)"

    def _show_windows(self) -> None:
        """Place the coloured windows, and draw the background that is taken off under them."""
        panel = self._panel
        shown = self.shown_spans()
        for name, patch in self._spans.items():
            start, stop = getattr(panel, name)
            patch.set(x=start, width=stop - start, visible=name in shown)

        self._background.set_data([], [])
        if panel.background_windows is None or not np.isfinite(self._best_spectrum).all():
            return
        energies = panel.source.calibration.energies
        ends = np.array([getattr(panel, name) for name in shown])
        start = panel.background[0] if panel.background_model == "power law" else ends.min()
        covered = (energies > start) & (energies <= ends.max())
        with suppress(ValueError), collecting():  # the map reports what is wrong with the background
            under = panel.source.background_under(
                self._best_spectrum, panel.exact_window, panel.background_windows
            )
            self._background.set_data(energies[covered], under[covered])
