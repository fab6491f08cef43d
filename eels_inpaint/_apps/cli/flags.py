"""The flags that several commands share, and messages that name flags where the API names keywords."""

import json
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import click

from ..._reconstruction.instrument.corrections import FLAWS
from ..._reconstruction.solvers.base import Option
from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS, options_of
from ..messages import Wording
from ..quantities import QUANTITIES, Input

Decorator = Callable[[Any], Any]
#: The values of a command's flags by name. One that was not given is None, or False for a plain switch.
Settings = dict[str, Any]

METHOD_OPTIONS = {option.name: option for method in METHODS.values() for option in options_of(method)}
#: The flags that say where the spectra were measured. `eels_inpaint.fit` takes them under the same names.
SAMPLING_FLAGS = ("mask", "scan", "ratio", "invert_mask", "origin", "shape", "in_scan_order", "energy_axis")
_OTHER_SPELLING = {"normalise": "normalize", "normalize": "normalise"}


# The types of the flags' values


class FileName(str):
    """The name of a further file, as it was typed. With {stem} in it, each input has its own."""


class _File(click.ParamType):
    name = "file"

    def convert(self, value: Any, param: Any, ctx: Any) -> FileName:
        return FileName(value)


class _Integers(click.ParamType):
    name = "integers"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[int, ...]:
        if not re.fullmatch(r"-?\d{1,9}(\s*[,x]\s*-?\d{1,9})?", str(value).strip()):
            self.fail(f"{value!r} is not one whole number, or two with a comma between them.", param, ctx)
        return tuple(int(number) for number in re.findall(r"-?\d+", value))


class _Window(click.ParamType):
    name = "start,stop"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, float]:
        try:
            start, stop = (float(part) for part in re.split(r"[,:]", value))
        except ValueError:
            start = stop = math.nan
        if not -math.inf < start < stop < math.inf:
            self.fail(f"{value!r} is not two rising energies with a comma between them.", param, ctx)
        return start, stop


class _Numbers(click.ParamType):
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        numbers = [click.FLOAT.convert(part, param, ctx) for part in value.split(",")]
        if not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is not some numbers with commas between them.", param, ctx)
        return numbers


class _Line(_Numbers):
    name = "x1,y1,x2,y2[,width]"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        numbers = super().convert(value, param, ctx)
        if len(numbers) not in (4, 5):
            self.fail(f"{value!r} is not the x and y of two ends, and then any width.", param, ctx)
        return numbers


class _Words(click.ParamType):
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[str]:
        return value.replace(",", " ").split()


class _Named(click.ParamType):
    def __init__(self, value_type: click.ParamType) -> None:
        self.name = f"name={value_type.name}"
        self._value_type = value_type

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, Any]:
        name, _, text = value.partition("=")
        if not name.strip() or not text:
            self.fail(f"{value!r} is not a name and a value with = between them.", param, ctx)
        return name.strip(), self._value_type.convert(text, param, ctx)


FILE = _File()
INTEGERS = _Integers()
WINDOW = _Window()
LINE = _Line()
WORDS = _Words()
RATIO = click.FloatRange(0, 1, min_open=True)


def named_values(value_type: click.ParamType) -> dict[str, Any]:
    """The arguments of `click.option` for a flag that is repeated as NAME=VALUE, and gives a dict."""

    def gather(context: Any, parameter: Any, pairs: tuple[tuple[str, Any], ...]) -> dict[str, Any] | None:
        if len(dict(pairs)) < len(pairs):
            raise click.UsageError(f"Each {parameter.opts[0]} needs a name of its own.")
        return dict(pairs) or None

    return {"type": _Named(value_type), "multiple": True, "callback": gather}


def _gather_background(context: Any, parameter: Any, windows: tuple[Any, ...]) -> Any:
    """One window stands for a power law, and a list of them for a line."""
    return windows[0] if len(windows) == 1 else list(windows) or None


def _gather_reader_options(context: Any, parameter: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    """A value is a number, true, false, none, a list in brackets, or else text."""
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE.")
        as_json = {"true": "true", "false": "false", "none": "null"}.get(text.lower(), text)
        try:
            options[key] = json.loads(as_json)
        except ValueError:
            options[key] = text
    return options


def _count_or_word(context: Any, parameter: Any, text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text


# Flags that are made from the package's own tables


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _spellings(name: str) -> list[str]:
    names = [name, _OTHER_SPELLING[name]] if name in _OTHER_SPELLING else [name]
    return [flag_of(each) for each in names]


def stacked(decorators: Iterable[Decorator]) -> Decorator:
    """Several decorators as one. Their flags are listed by --help in this order."""
    listed = list(decorators)

    def apply(function: Any) -> Any:
        for decorator in reversed(listed):
            function = decorator(function)
        return function

    return apply


def from_option(option: Option, note: str = "") -> Decorator:
    """The flag of a method's option. It defaults to None, so that only what the user typed is passed on."""
    spellings = _spellings(option.name)
    how: dict[str, Any] = {"type": option.kind}
    if option.kind is bool:
        spellings = [f"{flag}/--no-{flag[2:]}" for flag in spellings]
        how = {}
    elif option.kind is str:
        how = {"type": click.Choice(option.choices, case_sensitive=False)}
    elif option.choices:
        how = {"metavar": "N", "callback": _count_or_word}
    return click.option(*spellings, option.name, default=None, help=f"{option.help}{note}", **how)


def _from_input(wanted: Input, help_text: str) -> Decorator:
    by_kind: dict[str, dict[str, Any]] = {
        "window": {"type": WINDOW},
        "background": {"type": WINDOW, "multiple": True, "callback": _gather_background},
        "number": {"type": float},
        "numbers": {"type": _Numbers()},
        "count": {"type": click.IntRange(1, wanted.most)},
        "text": {"type": str},
        "texts": {"type": WORDS},
        "choice": {"type": click.Choice(wanted.choices, case_sensitive=False)},
        "switch": {"is_flag": True, "default": None},
        "on or off": {"default": None},
        "file": {"type": FILE},
        "named files": named_values(FILE),
    }
    spellings = _spellings(wanted.name)
    if wanted.kind == "on or off":
        spellings = [f"{flag}/--no-{flag[2:]}" for flag in spellings]
    return click.option(*spellings, wanted.name, help=help_text, **by_kind[wanted.kind])


def quantity_flags() -> Decorator:
    """First the flag that asks for each quantity, and then the flags of their other inputs."""
    inputs = {each.name: each for quantity in QUANTITIES.values() for each in quantity.inputs}
    asking = []
    for quantity in QUANTITIES.values():
        wanted = inputs.pop(quantity.flag, None) or Input(quantity.flag, "switch", quantity.label, "")
        asking.append(_from_input(wanted, f"{quantity.help} {wanted.help}".strip()))
    return stacked([*asking, *(_from_input(wanted, wanted.help) for wanted in inputs.values())])


def _name_methods_with(option_name: str) -> str:
    names = [
        method.name
        for method in METHODS.values()
        if any(option.name == option_name for option in options_of(method))
    ]
    return f" [{', '.join(names)}]"


method_options = stacked(
    from_option(option, _name_methods_with(name)) for name, option in METHOD_OPTIONS.items()
)


# Flags that several commands share

_BESIDE_EACH = "{stem} in its name stands for each input's name, in that input's folder."

seed = click.option(
    "--random-state", "--seed", type=click.IntRange(0), default=0, help="The seed of every random choice. [0]"
)
method = click.option(
    "--method",
    "-m",
    type=click.Choice(list(METHODS), case_sensitive=False),
    default=DEFAULT_METHOD,
    help=f"The reconstruction method. [{DEFAULT_METHOD}]",
)
sampling = stacked(
    [
        click.option("--scan", type=FILE, help=f"The file of probe positions. {_BESIDE_EACH}"),
        click.option("--mask", type=FILE, help=f"The map of the measured pixels. {_BESIDE_EACH}"),
        click.option(
            "--ratio",
            type=RATIO,
            help="Keep this fraction of the grid: the first part of the scan, or else a random choice.",
        ),
        click.option("--invert-mask", is_flag=True, help="In the mask, 0 marks the measured pixels."),
        click.option(
            "--origin",
            type=INTEGERS,
            metavar="N|X,Y",
            help="The coordinates of the first pixel in the scan file, such as 1 if it counts from 1.",
        ),
        click.option(
            "--shape",
            type=INTEGERS,
            metavar="NY,NX",
            help="The size of the grid, if the spectra are stored as a list.",
        ),
        click.option(
            "--in-scan-order/--on-grid",
            default=None,
            help="Whether the spectra are stored in the order of measurement, or at their positions.",
        ),
        click.option(
            "--energy-axis", type=int, help="The array axis that holds energy, in a stack of images."
        ),
        click.option("--energy-range", type=WINDOW, help="Crop the spectra to this range first."),
        click.option("--select", metavar="N|TITLE", help="The data set to use, if a file holds several."),
        click.option(
            "--reader", metavar="NAME", help="RosettaSciIO's reader, if the format is not recognised."
        ),
        click.option(
            "--reader-option",
            "reader_options",
            metavar="KEY=VALUE",
            multiple=True,
            callback=_gather_reader_options,
            help="An option of that reader, such as rebin_energy=4. It may be repeated.",
        ),
        click.option("--lazy/--no-lazy", default=None, help="Leave the data on disk. [on for large files]"),
        seed,
    ]
)
fitting = stacked(
    [
        click.option("--guide", type=FILE, help=f"A full HAADF image. {_BESIDE_EACH}"),
        click.option(
            "--correct/--no-correct",
            default=None,
            help="Correct drift, other artefacts and beam damage. [on for GP, off for the other methods]",
        ),
        click.option(
            "--correct-only",
            type=click.Choice([name.replace("_", "-") for name in FLAWS]),
            multiple=True,
            help="Correct only this artefact. It may be repeated.",
        ),
        click.option(
            "--calibrate-energy", is_flag=True, default=None, help="Put the zero-loss peak at 0 eV."
        ),
        click.option(
            "--bad-channels",
            type=WINDOW,
            multiple=True,
            help="Interpolate this energy range, beside the bad channels that are found. It may be repeated.",
        ),
        click.option("--no-bad-channels", is_flag=True, help="Do not search for bad channels."),
    ]
)


def batch(*formats: str) -> Decorator:
    """The flags of a command that works through many files. The first format is the default."""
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
                "--format",
                "suffix",
                type=click.Choice(formats),
                default=formats[0],
                help=f"The format of the results. [{formats[0]}]",
            ),
            click.option(
                "--report", is_flag=True, help="Also write a picture by which to judge each result."
            ),
            click.option(
                "--overwrite",
                is_flag=True,
                help="Also redo the inputs that were already done with these settings.",
            ),
            click.option(
                "--workers",
                type=click.IntRange(1, 256),
                help="Work on this many files at once, on a local cluster.",
            ),
            click.option(
                "--scheduler",
                metavar="ADDRESS",
                help="Use this Dask cluster, whose workers must see the same files.",
            ),
        ]
    )


# Messages

#: By a warning's option, advice for the command where the package's own is for Python.
_REMEDIES = {
    "residuals": "--report shows them.",
    "plot_model": "Look at the figure of the model.",
    "map": "Prefer a --window, with a --background just before the edge, on the raw spectra.",
}


@dataclass(frozen=True)
class _Flags:
    """Spells a keyword as a flag. It is plain data, so that it can be sent to a worker."""

    by_keyword: dict[str, str]  # a switch that turns something off is listed as "keyword=False"

    def __call__(self, keyword: str, value: str) -> str | None:
        if value == "False":
            return self.by_keyword.get(f"{keyword}=False")
        flag = self.by_keyword.get(keyword)
        if flag is None or value in ("", "True"):
            return flag
        return f"{flag} " + re.sub(r"""[][()'" ]""", "", value)


def wording_of(command: click.Command) -> Wording:
    """The wording that names this command's flags, which it reads from the command itself."""
    flags: dict[str, str] = {}
    for option in command.params:
        if not isinstance(option, click.Option) or option.name is None:
            continue
        flags[option.name] = option.opts[0]
        if option.secondary_opts:
            flags[f"{option.name}=False"] = option.secondary_opts[0]
        if option.name.startswith("no_"):
            flags[f"{option.name.removeprefix('no_')}=False"] = option.opts[0]
    other_names = {"signal_range": "energy_range", **_OTHER_SPELLING}
    for quantity in QUANTITIES.values():
        other_names |= {each.keyword: each.name for each in quantity.inputs if each.keyword}
    aliases = {keyword: flags[name] for keyword, name in other_names.items() if name in flags}
    return Wording(_Flags(aliases | flags), _REMEDIES)


def one_line(text: object) -> str:
    """Text without line breaks or control characters, which a file's name or title may hold."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(text)).split())
