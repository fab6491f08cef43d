"""The one table of the quantities that can be mapped from a fit.

The command, the panel and the report all read `QUANTITIES`, so a new quantity is one entry here. From it,
the command makes its flags and the names of its files, the panel its fields, and the report its numbers
and its sentence of methods. What the entry's call returns must follow the protocol in `results.py`.

This module imports neither HyperSpy nor any result, because ``eels-inpaint --help`` reads it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from .._analysis.phases.search import MOST_PHASES
from . import methods

#: The kinds of input. A front end has one flag or field for each kind, and none for a particular quantity.
Kind = Literal[
    "window",  # (start, stop), in the units of the energy axis
    "background",  # one window for a power law, or a list of two for a line
    "number",
    "numbers",  # a list of them
    "count",  # a whole number from 1 to `Input.most`
    "text",
    "texts",  # a list of words, such as symbols
    "choice",  # one of `Input.choices`
    "switch",  # True, or not given
    "on or off",  # True or False, where the default depends on the data
    "file",
    "named files",  # a dict of files by name
]
#: The user's values by `Input.name`. One that is absent or None was not given.
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Input:
    """One argument of a call, as a front end asks the user for it."""

    name: str  # the key of its value; with dashes, the command's flag
    kind: Kind
    label: str  # beside its field in the panel
    help: str
    #: Its name in the call, if that is not `name`. A needed input goes by position unless it has one.
    keyword: str = ""
    only_with: str = ""  # a switch without which it is not passed on
    choices: tuple[str, ...] = ()
    most: int | None = None


@dataclass(frozen=True)
class Quantity:
    """Something that one public method of `Fit` gives, as one map or several."""

    name: str
    label: str  # in menus, captions and the headers of tables
    unit: str  # of its numbers; empty if they have none, or if each of its maps has another
    help: str
    #: The command's flag that asks for it. If no input has this name, the flag is a plain switch.
    flag: str
    #: The method of `Fit`, the inputs that it needs, and those that are optional.
    method: str
    needs: tuple[Input, ...]
    takes: tuple[Input, ...]
    #: What its files are called after the name of the input. The braces are filled with its values.
    stem: str
    #: The sentences for a paper's methods, from the result of the call.
    describe: Callable[[Any], str]
    #: The name of the class that the call returns. `eels_inpaint.report` takes any but `Estimate`.
    gives: str = "Estimate"
    #: The method of `Region` that gives it as numbers from the same arguments, if there is one.
    region_method: str = ""
    #: What those numbers are called, if that is not the label. Braces are filled as in `stem`.
    number_label: str = ""
    #: Whether `method` takes ``along=``, and then gives a profile.
    has_profile: bool = False

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.needs + self.takes

    @property
    def takes_low_loss(self) -> bool:
        return any(each.name == LOW_LOSS.name for each in self.takes)

    def call(self, fit: Any, values: Values, **more: Any) -> Any:
        """Compute the quantity. `fit` is a `Fit`, or the panel's stand-in that records the call as code."""
        return self._call(getattr(fit, self.method), values, more)

    def call_on_region(self, region: Any, values: Values) -> Any:
        """Compute the numbers of a `Region`, for a quantity that has a `region_method`."""
        return self._call(getattr(region, self.region_method), values, {})

    def file_stem(self, values: Values) -> str:
        """The part of a file's name that says what it holds, such as "400to430-peak"."""
        return self._fill(self.stem, values)

    def name_numbers(self, values: Values) -> str:
        """What the numbers of a region are called in a table, such as "Mn white lines"."""
        return self._fill(self.number_label, values) or self.label.lower()

    def _fill(self, template: str, values: Values) -> str:
        return template.format_map({each.name: _in_a_name(each, values[each.name]) for each in self.needs})

    def _call(self, method: Callable[..., Any], values: Values, more: dict[str, Any]) -> Any:
        arguments = []
        keywords = {}
        for each in self.inputs:
            if each in self.needs and not each.keyword:
                arguments.append(values[each.name])
            elif values.get(each.name) is not None and (not each.only_with or values.get(each.only_with)):
                keywords[each.keyword or each.name] = values[each.name]
        return method(*arguments, **keywords, **more)


def _in_a_name(wanted: Input, value: Any) -> str:
    """A value as it stands in a file's name."""
    if wanted.kind == "window":
        return "{:g}to{:g}".format(*value)
    return "".join(letter for letter in str(value) if letter.isalnum())


WINDOW = Input("window", "window", "Window", "The window is in the units of the energy axis.")
OVER = Input("over", "window", "Over", "")
BACKGROUND = Input(
    "background",
    "background",
    "Background",
    "The background window. Give one for a power law, or two for a straight line.",
)
LOW_LOSS = Input(
    "low_loss",
    "file",
    "Low loss",
    "The low loss, for plural scattering and the thickness. {stem} in its name stands for each input's name.",
)
DECONVOLVE = Input(
    "deconvolve",
    "on or off",
    "Deconvolve",
    "Remove plural scattering. [on with a low loss, but off for the counts]",
)
MICROSCOPE = (
    Input("beam_energy", "number", "Beam energy (keV)", "The beam energy in keV. [from the metadata]"),
    Input(
        "convergence_angle", "number", "α (mrad)", "The convergence semi-angle in mrad. [from the metadata]"
    ),
    Input("collection_angle", "number", "β (mrad)", "The collection semi-angle in mrad. [from the metadata]"),
)
ELEMENTS = Input(
    "elements", "texts", "Elements", "Give their symbols, such as C,N,O. [from the metadata, or else found]"
)
CROSS_SECTIONS = Input(
    "gos",
    "choice",
    "Cross-sections",
    "Use these cross-sections of exspy in place of this package's own.",
    keyword="GOS",
    choices=("hydrogenic", "dft", "dirac", "Hartree-Slater"),
)
N_PHASES = Input(
    "n_phases", "count", "Phases", "The number of phases. [from the data]", keyword="n", most=MOST_PHASES
)
REFERENCES = Input("reference", "named files", "References", "Give it once for each reference.")
NORMALISE = Input(
    "normalise", "switch", "Scale them alike", "Scale the references to the same area in the window."
)
CONTINUUM = Input(
    "continuum",
    "window",
    "Continuum",
    "The window in which the continuum under the white lines is scaled. [just past the lines]",
)
LINE_POSITION = Input(
    "line_position",
    "number",
    "First line near",
    "The rough energy of the first white line. [found automatically]",
    keyword="position",
)
PEAK_SHAPE = Input(
    "peak_shape",
    "choice",
    "Shape",
    "The shape of the fitted peaks. [gaussian]",
    keyword="shape",
    choices=("gaussian", "lorentzian"),
)

_TABLE = (
    Quantity(
        name="elements",
        label="Elements",
        unit="at. %",
        help="Map the elements, which is the default.",
        flag="elements",
        method="elements",
        needs=(),
        takes=(ELEMENTS, *MICROSCOPE, LOW_LOSS, CROSS_SECTIONS),
        stem="elements",
        describe=methods.describe_elements,
        gives="ElementMaps",
    ),
    Quantity(
        name="phases",
        label="Phases",
        unit="",
        help="Map the phases: what the sample is made of, and where.",
        flag="phases",
        method="phases",
        needs=(),
        takes=(N_PHASES, *MICROSCOPE, LOW_LOSS),
        stem="phases",
        describe=methods.describe_phases,
        gives="Phases",
    ),
    Quantity(
        name="counts",
        label="Counts",
        unit="",
        help="Map the counts in a window.",
        flag="window",
        method="map",
        needs=(WINDOW,),
        takes=(BACKGROUND, replace(LOW_LOSS, only_with="deconvolve"), DECONVOLVE),
        stem="{window}",
        describe=methods.describe_counts,
        region_method="intensity",
        number_label="mean counts",
        has_profile=True,
    ),
    Quantity(
        name="peak",
        label="Peak position",
        unit="",
        help="Map the position of the peak in the window.",
        flag="peak",
        method="peak",
        needs=(WINDOW,),
        takes=(BACKGROUND, LOW_LOSS, DECONVOLVE),
        stem="{window}-peak",
        describe=methods.describe_peak,
        region_method="peak",
        has_profile=True,
    ),
    Quantity(
        name="ratio",
        label="Ratio of the windows",
        unit="",
        help="Map the ratio of the window's counts to those in this second window.",
        flag="over",
        method="ratio",
        needs=(WINDOW, OVER),
        takes=(BACKGROUND, LOW_LOSS, DECONVOLVE),
        stem="{window}-over-{over}",
        describe=methods.describe_ratio,
        region_method="ratio",
        has_profile=True,
    ),
    Quantity(
        name="references",
        label="Shares of the references",
        unit="",
        help="Map the fractions of reference spectra in the window.",
        flag="reference",
        method="references",
        needs=(REFERENCES, WINDOW),
        takes=(BACKGROUND, LOW_LOSS, DECONVOLVE, NORMALISE),
        stem="{window}-references",
        describe=methods.describe_references,
        gives="ReferenceMaps",
    ),
    Quantity(
        name="white_lines",
        label="White lines",
        unit="",
        help="Map this element's L3/L2 or M5/M4 ratio, with the position and the separation of the lines.",
        flag="white_lines",
        method="white_lines",
        needs=(Input("white_lines", "text", "Element", ""),),
        takes=(BACKGROUND, CONTINUUM, LINE_POSITION, LOW_LOSS, DECONVOLVE),
        stem="{white_lines}-white-lines",
        describe=methods.describe_white_lines,
        gives="WhiteLines",
        region_method="white_lines",
        number_label="{white_lines} white lines",
        has_profile=True,
    ),
    Quantity(
        name="peaks",
        label="Fitted peaks",
        unit="",
        help="Fit peaks near these energies in the window, and map their positions, widths and areas.",
        flag="peaks",
        method="peaks",
        needs=(Input("peaks", "numbers", "Near", ""), WINDOW),
        takes=(BACKGROUND, PEAK_SHAPE, LOW_LOSS, DECONVOLVE),
        stem="{window}-peaks",
        describe=methods.describe_peaks,
        gives="Peaks",
        region_method="peaks",
        number_label="peak",
        has_profile=True,
    ),
    Quantity(
        name="thickness",
        label="Thickness",
        unit="t/λ",
        help="Map t/λ. It needs a zero-loss peak, or a low loss.",
        flag="thickness",
        method="thickness",
        needs=(),
        takes=(LOW_LOSS,),
        stem="thickness",
        describe=methods.describe_thickness,
        region_method="thickness",
    ),
    Quantity(
        name="thickness_from_path",
        label="Thickness from a mean free path",
        unit="nm",
        help="Map the thickness in nm, from this inelastic mean free path in nm.",
        flag="mean_free_path",
        method="thickness",
        needs=(Input("mean_free_path", "number", "Mean free path (nm)", "", keyword="mean_free_path"),),
        takes=(LOW_LOSS,),
        stem="thickness-nm",
        describe=methods.describe_thickness,
        region_method="thickness",
        number_label="thickness",
    ),
    Quantity(
        name="thickness_from_density",
        label="Thickness from a density",
        unit="nm",
        help="Map the thickness in nm, from this density in g/cm³.",
        flag="density",
        method="thickness",
        needs=(Input("density", "number", "Density (g/cm³)", "", keyword="density"),),
        takes=(LOW_LOSS, *MICROSCOPE),
        stem="thickness-nm",
        describe=methods.describe_thickness,
        region_method="thickness",
        number_label="thickness",
    ),
)
QUANTITIES = {quantity.name: quantity for quantity in _TABLE}
