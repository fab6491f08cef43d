"""Flags that several commands share, and error messages in the command's own terms."""

import json
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from ..._reconstruction.instrument.corrections import FLAWS
from ..._reconstruction.solvers.base import Option
from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS, options_of

Decorator = Callable[[Any], Any]

METHOD_OPTIONS = {option.name: option for method in METHODS.values() for option in options_of(method)}
#: The flags that `SamplingSpec` takes under the same names.
WHERE = ("mask", "scan", "ratio", "invert_mask", "origin", "shape", "in_scan_order", "energy_axis")
MICROSCOPE = {
    "beam_energy": "The beam energy in keV",
    "convergence_angle": "The convergence semi-angle in mrad",
    "collection_angle": "The collection semi-angle in mrad",
}


class _Integers(click.ParamType):
    name = "integers"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not re.fullmatch(r"-?\d{1,9}(\s*[,x]\s*-?\d{1,9})?", str(value).strip()):
            self.fail(f"{value!r} is not one whole number, or two with a comma between them.", param, ctx)
        return tuple(int(number) for number in re.findall(r"-?\d+", value))


class _Span(click.ParamType):
    name = "span"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            start, stop = (float(part) for part in re.split(r"[,:]", value))
        except ValueError:
            start = stop = math.nan
        if not -math.inf < start < stop < math.inf:
            self.fail(f"{value!r} is not two rising energies with a comma between them.", param, ctx)
        return start, stop


class _Named(click.ParamType):
    name = "name=value"

    def __init__(self, kind: click.ParamType) -> None:
        self._kind = kind

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        name, _, own = value.partition("=")
        if not name.strip() or not own:
            self.fail(f"{value!r} is not a name and a value with = between them.", param, ctx)
        return name.strip(), self._kind.convert(own, param, ctx)


class _Line(click.ParamType):
    name = "line"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        numbers = [click.FLOAT.convert(part, param, ctx) for part in value.split(",")]
        if len(numbers) not in (4, 5) or not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is not the x and y of two ends, and then any width.", param, ctx)
        return numbers


NAMED_FILE, NAMED_NUMBER, LINE = _Named(click.STRING), _Named(click.FLOAT), _Line()
SPAN = _Span()
INTEGERS = _Integers()
RATIO = click.FloatRange(0, 1, min_open=True)


def stacked(decorators: Iterable[Decorator]) -> Decorator:
    listed = list(decorators)

    def apply(function: Any) -> Any:
        for decorator in reversed(listed):
            function = decorator(function)
        return function

    return apply


def from_option(option: Option, note: str = "") -> Decorator:
    """Every such flag defaults to None, so that only what the user typed is passed on."""
    flag, help_text = option.name.replace("_", "-"), f"{option.help}{note}"
    if option.kind is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=help_text)
    if option.kind is str:
        return click.option(
            f"--{flag}", type=click.Choice(option.choices, case_sensitive=False), help=help_text
        )
    if option.choices:
        return click.option(
            f"--{flag}",
            metavar="N",
            help=help_text,
            callback=lambda _, __, text: int(text) if text and text.isdecimal() else text,
        )
    return click.option(f"--{flag}", type=option.kind, help=help_text)


def _keywords(context: Any, parameter: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    """Values are numbers, true, false, none, lists in brackets, or else text."""
    keywords = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE.")
        word = {"true": "true", "false": "false", "none": "null"}.get(text.lower(), text)
        try:
            keywords[key] = json.loads(word)
        except ValueError:
            keywords[key] = text
    return keywords


def _methods_with(name: str) -> str:
    return f" [{', '.join(m.name for m in METHODS.values() if any(o.name == name for o in options_of(m)))}]"


seed = click.option("--random-state", "--seed", type=click.IntRange(0), default=0, help="The seed. [0]")
method = click.option(
    "--method",
    "-m",
    type=click.Choice(list(METHODS), case_sensitive=False),
    default=DEFAULT_METHOD,
    help=f"The method. [{DEFAULT_METHOD}]",
)
method_options = stacked(from_option(option, _methods_with(name)) for name, option in METHOD_OPTIONS.items())
sampling = stacked(
    [
        click.option(
            "--scan", metavar="FILE", help="The scan path. With {stem} in its name, one beside each input."
        ),
        click.option(
            "--mask", metavar="FILE", help="The mask. With {stem} in its name, one beside each input."
        ),
        click.option(
            "--ratio", type=RATIO, help="Keep this share of the pixels: the scan's first, or a random choice."
        ),
        click.option("--invert-mask", is_flag=True, help="0 means measured in the mask."),
        click.option(
            "--origin", type=INTEGERS, metavar="N|X,Y", help="What the scan calls the first pixel, such as 1."
        ),
        click.option(
            "--shape", type=INTEGERS, metavar="NY,NX", help="The grid, for spectra stored in visiting order."
        ),
        click.option("--in-scan-order/--on-grid", default=None, help="How the spectra are stored."),
        click.option(
            "--energy-axis", type=int, help="The array axis that holds energy, in a stack of images."
        ),
        click.option("--energy-range", type=SPAN, metavar="START,STOP", help="Use only these energies."),
        click.option("--select", metavar="N|TITLE", help="Which data set of a file that holds several."),
        click.option("--reader", metavar="NAME", help="RosettaSciIO's reader, if the file does not show it."),
        click.option(
            "--reader-option",
            "reader_options",
            metavar="KEY=VALUE",
            multiple=True,
            callback=_keywords,
            help="An option of that reader, such as rebin_energy=4. It may be repeated.",
        ),
        click.option("--lazy/--no-lazy", default=None, help="Stream the cube. [by its size]"),
        seed,
    ]
)
fitting = stacked(
    [
        click.option(
            "--guide",
            metavar="FILE",
            help="A full HAADF image. With {stem} in its name, one beside each input.",
        ),
        click.option(
            "--correct/--no-correct",
            default=None,
            help="Find and undo the instrument's flaws, and beam damage. [on for GP, off for the others]",
        ),
        click.option(
            "--correct-only",
            type=click.Choice([name.replace("_", "-") for name in FLAWS]),
            multiple=True,
            help="Correct only this flaw. It may be repeated.",
        ),
        click.option(
            "--calibrate-energy", is_flag=True, default=None, help="Put the zero-loss peak at 0 eV."
        ),
        click.option(
            "--bad-channels",
            type=SPAN,
            metavar="START,STOP",
            multiple=True,
            help="Bridge these channels, beside those that are found. It may be repeated.",
        ),
        click.option("--no-bad-channels", is_flag=True, help="Seek no bad channels."),
    ]
)
microscope = stacked(
    click.option(f"--{name.replace('_', '-')}", type=float, help=f"{text}. [from the metadata]")
    for name, text in MICROSCOPE.items()
)


def batch(*formats: str) -> Decorator:
    return stacked(
        [
            click.argument("files", nargs=-1, required=True),
            click.option(
                "--output",
                "-o",
                required=True,
                type=click.Path(file_okay=False),
                help="The folder for the results.",
            ),
            click.option(
                "--format", "suffix", type=click.Choice(formats), default=formats[0], help=f"[{formats[0]}]"
            ),
            click.option("--report", is_flag=True, help="Also write a picture for each file."),
            click.option(
                "--overwrite", is_flag=True, help="Redo files that are done with the same settings."
            ),
            click.option(
                "--workers",
                type=click.IntRange(1, 256),
                help="Work on this many files at once, on a local cluster.",
            ),
            click.option(
                "--scheduler", metavar="ADDRESS", help="Work on a Dask cluster that sees the same files."
            ),
        ]
    )


_KEYWORDS = (
    *WHERE,
    *METHOD_OPTIONS,
    *MICROSCOPE,
    "energy_range",
    "low_loss",
    "background",
    "select",
    "reader",
    "lazy",
    "correct",
    "calibrate_energy",
    "bad_channels",
    "guide",
    "n",
    "tau",
    "normalize",
    "normalise",
    "sparsity",
)
_KEYWORD = re.compile(rf"`({'|'.join(_KEYWORDS)})(?:=([^`]*))?`")


def one_line(message: object) -> str:
    """A message on one line, naming flags where the API names keywords."""

    def flag(match: re.Match[str]) -> str:
        name = "-n" if match[1] == "n" else "--" + match[1].replace("_", "-")
        return name if match[2] in (None, "True") else f"{name} {re.sub(r'[() ]', '', match[2])}"

    text = str(message) or type(message).__name__
    explained = (
        isinstance(message, ValueError | TypeError | OSError | MemoryError | ImportError) and " " in text
    )
    if isinstance(message, BaseException) and not explained:
        text = f"It failed with {type(message).__name__}: {message}. That is a fault of eels_inpaint."
    text = text.replace(
        "Look at them with `eels_inpaint.plotting.residuals(result, partial)`", "--report shows them"
    )
    text = (
        text.replace("or False if", "or --on-grid if")
        .replace("`bad_channels=False`", "--no-bad-channels")
        .replace("`correct=False`", "--no-correct")
        .replace("sum_to_one=False", "--no-sum-to-one")
        .replace("pass overwrite=True", "pass --overwrite")
        .replace("`GOS`", "--gos")
        .replace("See `plot_model`", "Look at it with `plot_model` in Python")
        .replace("`elements`, such as ['C', 'N', 'O']", "--elements C,N,O or the like, or a --window")
        .replace("`map` with a", "--window with a")
        .replace("`signal_range`", "--energy-range")
    )
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", _KEYWORD.sub(flag, text)).split())
