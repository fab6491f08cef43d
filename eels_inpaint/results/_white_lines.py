"""`Fit.white_lines` and `Region.white_lines`: their arguments, and their result."""

from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.cross_sections.shells import Shell, shells_of
from .._analysis.fine_structure.white_lines import (
    SEARCH_RANGE,
    Recipe,
    choose_background,
    choose_recipe,
    find_lines,
    measure_lines,
    systematic_errors,
)
from .._analysis.propagation import Quantity
from .._fitting.windows import (
    Window,
    one_window,
    require_calibration,
    require_even_channels,
    window_bounds,
    window_record,
)
from .._utils.estimate import Estimate, Measurement
from .._utils.summaries import Rows
from .._utils.types import Array
from .._utils.warnings import collecting, recording
from ._pixel_weights import RegionLike
from ._several import SeveralQuantities
from ._subjects import Description, Preparation, RegionMean, Spectra, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class WhiteLines(SeveralQuantities):
    """The white lines of one element, which `Fit.white_lines` and `Region.white_lines` return.

    From a `Fit`, each of the three quantities is an `Estimate`, and printing gives the numbers of the whole
    field. From a `Region`, each is a `Measurement`. Its systematic error is how much it changes with other
    reasonable windows and steps, and does not include the calibration of the energy axis.

    Attributes
    ----------
    ratio : Estimate or Measurement
        The area of the first line divided by that of the second, both above the continuum: L3/L2 or M5/M4.
    position : Estimate or Measurement
        The energy of the first line's maximum, in the units of the energy axis.
    separation : Estimate or Measurement
        The distance from that maximum to the maximum of the second line.
    warnings : tuple of str
        The warnings that were given while this result was made.
    """

    def __init__(self, spectra: Spectra, shell: Shell, recipe: Recipe, record: dict[str, Any]) -> None:
        super().__init__(spectra, record)
        self._shell = shell
        self._recipe = recipe
        subject = spectra.subject
        first, second = shell.names
        electronvolts = subject.template.electronvolts
        units = record["units"] or "eV"
        lines = measure_lines(spectra.net, recipe)

        def describe(title: str, label: str, lack: str = "") -> Description:
            return Description(f"{shell.element} {title}", record, label, lack, spectra.scores)

        results = [
            subject.present(
                lines.ratio,
                describe(f"{first}/{second}", f"{first}/{second}", "no white lines that stand out"),
                importance=lines.second_area,
            ),
            subject.present_position(
                _divide(lines.position, electronvolts),
                describe(f"{first} position", f"Position ({units})"),
                spectra,
            ),
            subject.present(
                _divide(lines.separation, electronvolts),
                describe(f"{first} to {second} separation", f"Separation ({units})"),
            ),
        ]
        if isinstance(subject, RegionMean):
            errors = systematic_errors(spectra.net, recipe) / [1, electronvolts, electronvolts]
            errors[np.isnan([value.value for value in results])] = np.nan
            results = [
                Measurement(value.value, value.std, float(error))
                for value, error in zip(results, errors, strict=True)
            ]
        self.ratio, self.position, self.separation = results

    def plot_model(self, region: RegionLike = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot a region's spectrum above its background, with the double step and the two lines.

        Parameters
        ----------
        region : ROI or boolean array, optional
            A HyperSpy ROI in the units of the map's axes, or an array in (y, x) order that is True inside the
            region. By default it is the `Region` that this result came from, or else the whole field.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._bonding import white_lines_figure

        net = self._spectra_of(region).net
        position = measure_lines(net, self._recipe).position.values[0]
        first = self._recipe.first if np.isnan(position) else position
        start = self._record.get("background", np.inf) * self._fitted.template.electronvolts
        spectrum = net.means(np.ones((1, 1)))[0]
        return white_lines_figure(
            net.cube.energies,
            spectrum,
            self._recipe,
            first,
            float(np.min(start)),
            self._shell,
            self._heading,
            ax,
        )

    def _parts(self) -> dict[str, Estimate | Measurement]:
        return {"ratio": self.ratio, "position": self.position, "separation": self.separation}

    @cached_property
    def _quoted(self) -> "WhiteLines":
        """The numbers that are printed: the region's, or for maps those of the whole field."""
        if self._is_of_region:
            return self
        with collecting():  # the maps have given these warnings
            return WhiteLines(self._spectra_of(None), self._shell, self._recipe, self._record)

    @property
    def _heading(self) -> str:
        return f"White lines of {self._shell.element}"

    def _rows(self) -> Rows:
        first, second = self._shell.names
        record = self._record
        units = record["units"] or "eV"
        numbers = self._quoted
        windows = " and ".join(f"{start:.5g} to {stop:.5g}" for start, stop in record["windows"])
        of_second = 1 - self._recipe.first_fraction
        heights = "2 : 1" if np.isclose(of_second, 1 / 3) else "3 : 2"
        return [
            (f"{first}/{second}", str(numbers.ratio)),
            (f"{first} ({units})", str(numbers.position)),
            (f"apart ({units})", str(numbers.separation)),
            ("windows", f"{windows} {units}, moved with the first line"),
            (
                "step",
                f"{heights}, rising over {record['step_width']:.2g} {units} at the two lines, to the mean "
                f"from {record['continuum'][0]:.5g} to {record['continuum'][1]:.5g} {units}",
            ),
        ]


def measure_white_lines(
    subject: Subject[Any],
    element: str,
    preparation: Preparation,
    continuum: Window | None,
    position: float | None,
) -> WhiteLines:
    """Check the arguments, find the lines and their windows in the whole map, and measure the subject."""
    template = subject.template
    require_calibration(template, "`white_lines`")
    if template.energy_losses is None:
        raise ValueError("White lines are a feature of EELS edges, and these are not EELS spectra.")
    require_even_channels(template, "`white_lines`")
    if position is not None and not (isinstance(position, Real) and np.isfinite(position)):
        raise ValueError(f"`position` is the energy near which the first line lies, not {position!r}.")
    electronvolts = template.electronvolts
    cube = subject.fit_state.cube
    continuum_bounds = None
    if continuum is not None:
        one_window(template.energies, continuum)
        start, stop = window_bounds(continuum) * electronvolts
        continuum_bounds = (float(start), float(stop))

    with recording() as warnings:
        shell = _shell_with_white_lines(element, cube.energies)
        sighting = find_lines(cube, shell, None if position is None else position * electronvolts)
        if preparation.background is None and (chosen := choose_background(cube, sighting)) is not None:
            preparation = preparation._replace(background=np.divide(chosen, electronvolts).tolist())
        both_lines = (cube.energies >= sighting.first - 1) & (cube.energies <= sighting.second + 1)
        spectra = Spectra(subject, both_lines[None].astype(float), preparation, measures_shape=True)
        recipe = choose_recipe(spectra.of_map, sighting, shell, continuum_bounds)
        record = window_record(template, (sighting.first, sighting.second), preparation.background)
        del record["window"]  # there are two, and they follow the first line
        record |= spectra.record | {
            "element": shell.element,
            "lines": "/".join(shell.names),
            "windows": np.round(recipe.line_windows(recipe.first), 1) / electronvolts,
            "step_width": recipe.fwhm / electronvolts,
            "step_fraction": recipe.first_fraction,
            "continuum": np.round(recipe.continuum, 1) / electronvolts,
        }
        result = WhiteLines(spectra, shell, recipe, record)
    result.warnings = tuple(warnings)
    return result


def _shell_with_white_lines(element: str, energies: Array) -> Shell:
    """The element's edge that has white lines. If it has several, it is the first that the axis reaches."""
    # Copper has them only when it is oxidised, so the table of shells does not count on them.
    shells = [
        shell
        for shell in shells_of(element)
        if len(shell.onsets) == 2 and (shell.has_white_lines or (element, shell.name) == ("Cu", "L3"))
    ]
    if not shells:
        raise ValueError(
            f"{element} has no white lines. They belong to the L edges of K to Cu and of Rb to Pd, and to "
            "the M edges of Cs to Tm and of the actinides. Use `peaks` or `ratio` for other fine structure."
        )
    within = [shell for shell in shells if energies[0] - SEARCH_RANGE < shell.onset < energies[-1]]
    return (within or shells)[0]


def _divide(quantity: Quantity, divisor: float) -> Quantity:
    jacobian = quantity.jacobian._replace(mixing=quantity.jacobian.mixing / divisor)
    return quantity._replace(values=quantity.values / divisor, jacobian=jacobian)
