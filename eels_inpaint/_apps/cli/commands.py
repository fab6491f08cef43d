"""The commands, and the checks of their flags. Each imports its work only when run, so --help is quick."""

import io
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from ... import __version__
from ..._analysis.unmixing.extract import MAX_ENDMEMBERS
from ..._reconstruction.solvers.methods import check_options, find_method
from ...scans._patterns import PATTERNS
from ...unmixing._estimators import OPTIONS as UNMIXING_OPTIONS
from ...unmixing._estimators import check_settings
from ..messages import Wording
from ..quantities import QUANTITIES, Quantity
from . import flags
from .flags import Settings, flag_of


class _Group(click.Group):
    """A group whose commands end with one line, and never with a traceback."""

    def main(self, *args: Any, **settings: Any) -> Any:
        # Redirected output on Windows is in a code page that lacks most letters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
                stream.reconfigure(errors="backslashreplace")
        # We expand wildcards ourselves, so as to pass over our own results.
        return super().main(*args, **{"windows_expand_args": False, **settings})

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
            raise  # click ends quietly on the first, as after `| head`
        except Exception as error:
            wording = flags.wording_of(self.commands.get(ctx.invoked_subcommand or "", self))
            raise click.ClickException(flags.one_line(wording(error))) from None


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="eels-inpaint")
def main() -> None:
    """Reconstruct sparse EELS spectrum images, denoise full ones, and map elements and bonding."""


def _current_wording() -> Wording:
    return flags.wording_of(click.get_current_context().command)


def _run_batch(command: str, settings: Settings) -> None:
    from .batch import BatchOptions, run_batch

    if settings["mask"] and settings["scan"]:
        raise click.UsageError("Give --mask or --scan, not both.")
    if settings["workers"] and settings["scheduler"]:
        raise click.UsageError(
            "Give --workers for a local cluster or --scheduler for an existing one, not both."
        )
    options = BatchOptions(*(settings.pop(name, None) for name in BatchOptions._fields))
    sys.exit(run_batch(command, settings, options, _current_wording()))


def _pop_given(settings: Settings, names: Iterable[str]) -> dict[str, Any]:
    """Take these flags out of the settings, and return those that the user gave."""
    values = {name: settings.pop(name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _gather_method_flags(settings: Settings) -> Settings:
    """Check the flags of the fit, and turn them into the keywords of `eels_inpaint.fit`."""
    method = find_method(settings["method"])
    settings["options"] = _pop_given(settings, flags.METHOD_OPTIONS)
    try:
        check_options(method, settings["options"])
    except (TypeError, ValueError) as error:
        raise click.UsageError(_current_wording()(error)) from None
    if (settings["guide"] and not method.takes_guide) or (settings.get("std") and not method.gives_errors):
        raise click.UsageError(f"--guide and --std do not work with {method.name}. Leave --method out.")

    if artefacts := settings.pop("correct_only"):
        if settings["correct"] is False:
            raise click.UsageError("Give --no-correct or --correct-only, not both.")
        settings["correct"] = sorted(artefacts)

    settings["bad_channels"] = settings["bad_channels"] or None
    if settings.pop("no_bad_channels"):
        if settings["bad_channels"]:
            raise click.UsageError("Give --bad-channels or --no-bad-channels, not both.")
        settings["bad_channels"] = False
    return settings


@main.command()
@flags.batch("hspy", "zspy")
@flags.method
@click.option("--std", is_flag=True, help="Also write the standard deviation of every value.")
@click.option(
    "--fit",
    is_flag=True,
    help="Write the fit in place of the spectrum image. It is small, and map and unmix can read it.",
)
@flags.fitting
@click.option("--image", is_flag=True, help="The inputs are single images, not spectrum images.")
@flags.sampling
@flags.method_options
def reconstruct(**settings: Any) -> None:
    """Reconstruct or denoise FILES, which may be folders or wildcards."""
    if settings["image"] and settings["energy_range"]:
        raise click.UsageError("An --image has no energies. Leave --energy-range out.")
    if settings["fit"] and settings["suffix"] == "zspy":
        raise click.UsageError("A fit is always an .hspy file. Leave --format out.")
    _run_batch("reconstruct", _gather_method_flags(settings))


def make_map_command() -> click.Command:
    """Build `map`, whose flags come from the table of quantities."""

    @click.command("map")
    @flags.batch("tif", "hspy", "png")
    @flags.quantity_flags()
    @click.option(
        "--average",
        metavar="NAME=NUMBER",
        help="A number for one reference, such as its valence. Give one for each, to map their mean.",
        **flags.named_values(click.FLOAT),
    )
    @click.option(
        "--along",
        type=flags.LINE,
        help="Also write a line profile as CSV. Its ends and its width are in the units of the map's axes.",
    )
    @click.option(
        "--overlay",
        type=flags.WORDS,
        help="Also show two to four elements or references in one picture, such as N,Ca.",
    )
    @click.option("--html/--no-html", default=True, help="Write report.html, one page about all files. [on]")
    @flags.method
    @flags.fitting
    @flags.sampling
    @flags.method_options
    def map_files(**settings: Any) -> None:
        """Map elements, phases, thickness or bonding, with their uncertainties.

        FILES are measured files or saved fits, and may be folders or wildcards. Open report.html in the
        output folder first.
        """
        settings["quantity"] = _choose_quantity(settings).name
        _run_batch("map", _gather_method_flags(settings))

    return map_files


main.add_command(make_map_command())


def _choose_quantity(settings: Settings) -> Quantity:
    """The one quantity that the flags ask for. Flags that it would ignore are refused."""
    takers: dict[str, list[Quantity]] = {}  # by flag
    for quantity in QUANTITIES.values():
        for name in _flags_taken_by(quantity):
            takers.setdefault(name, []).append(quantity)
    given = [name for name in takers if settings[name] is not None]

    # --window asks for the counts only if it is not the input of something else, such as --peak.
    asked = [quantity for quantity in QUANTITIES.values() if quantity.flag in given]
    asked = [
        quantity
        for quantity in asked
        if not any(other is not quantity and other in takers[quantity.flag] for other in asked)
    ]
    chosen = asked[-1] if asked else QUANTITIES["elements"]

    for name in given:
        if chosen in takers[name]:
            continue
        if asked:
            raise click.UsageError(f"{flag_of(name)} does not go with {flag_of(chosen.flag)}.")
        raise click.UsageError(f"{flag_of(name)} needs {flag_of(takers[name][0].flag)}.")
    for needed in chosen.needs:
        if needed.name not in given:
            raise click.UsageError(f"{flag_of(chosen.flag)} needs {flag_of(needed.name)}.")
    if chosen.name == "references" and settings["along"] and not settings["average"]:
        raise click.UsageError("--along, with --reference, needs --average.")
    return chosen


def _flags_taken_by(quantity: Quantity) -> list[str]:
    """Its own flag, those of its inputs, and those that ask for further views of its result."""
    further = {"elements": ["along", "overlay"], "references": ["along", "overlay", "average"]}
    views = ["along"] if quantity.has_profile else further.get(quantity.name, [])
    # A flag such as --thickness, which names the method, does no harm beside --density.
    method = [quantity.method] if any(other.flag == quantity.method for other in QUANTITIES.values()) else []
    return list(dict.fromkeys([quantity.flag, *(each.name for each in quantity.inputs), *views, *method]))


@main.command()
@flags.batch("hspy", "zspy")
@click.option(
    "-n",
    "--n-endmembers",
    "n",
    type=click.IntRange(2, MAX_ENDMEMBERS),
    help="The number of endmembers. [from the data]",
)
@click.option("--endmembers", type=flags.FILE, help="A file of known spectra, of shape (k, channels).")
@click.option(
    "--algorithm",
    type=click.Choice(["SISAL", "VCA"], case_sensitive=False),
    default="SISAL",
    help="How the endmembers are found. [SISAL]",
)
@flags.stacked(map(flags.from_option, UNMIXING_OPTIONS))
@flags.method
@flags.sampling
def unmix(**settings: Any) -> None:
    """Unmix FILES into endmember spectra and maps of their abundances.

    FILES are saved fits, full spectrum images or sparse scans. Sparse scans are fitted first.
    """
    given = _pop_given(settings, [option.name for option in UNMIXING_OPTIONS])
    try:
        settings["options"] = check_settings(**given)
    except ValueError as error:
        raise click.UsageError(_current_wording()(error)) from None
    _run_batch("unmix", settings)


@main.command()
@click.argument("file", nargs=-1, required=True, metavar="FILES...")
@flags.sampling
def info(file: tuple[str, ...], **settings: Any) -> None:
    """Print the shape, sampling, noise and number of components of FILES.

    FILES may be folders or wildcards. Nothing is reconstructed or written.
    """
    from .info import describe_files

    sys.exit(describe_files(file, settings, _current_wording()))


@main.command()
@click.option(
    "--shape", type=flags.INTEGERS, required=True, metavar="NY,NX", help="The size of the grid, in pixels."
)
@click.option("--ratio", type=flags.RATIO, required=True, help="The fraction of the pixels to measure.")
@click.option(
    "--pattern",
    type=click.Choice([name.replace("_", "-") for name in PATTERNS]),
    default="blue-noise",
    help="How the pixels are chosen. [blue-noise]",
)
@click.option(
    "--jumps", type=click.Choice(["short", "long"]), help="Reorder the pixels for short or long jumps."
)
@click.option(
    "--output",
    "-o",
    required=True,
    type=click.Path(dir_okay=False),
    help="A .csv, .xy, .npz or .npy file for the positions, or a .png or .tif file for the mask.",
)
@click.option(
    "--header/--no-header",
    default=True,
    help="Start a .csv file with the size of the grid and the names of the columns. [on]",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@flags.seed
def scan(
    shape: tuple[int, ...],
    ratio: float,
    pattern: str,
    jumps: str | None,
    output: str,
    header: bool,
    overwrite: bool,
    random_state: int,
) -> None:
    """Write a scan pattern for the microscope."""
    planned = PATTERNS[pattern.replace("-", "_")](shape, ratio, random_state=random_state)
    if not len(planned):
        raise click.UsageError(f"A ratio of {ratio} leaves no pixel of this grid.")
    if jumps:
        planned = planned.reordered(jumps)
    planned.save(output, header=header, overwrite=overwrite)
    click.echo(f"Wrote {output}: {len(planned)} pixels of a grid of shape {planned.shape}.")


@main.command()
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo",
    help="The folder for the results. [demo]",
)
@flags.method
def demo(output: Path, method: str) -> None:
    """Map the built-in sample from 20 % of its pixels, with simulated drift and other artefacts."""
    from ... import data, metrics, save
    from ..._utils.figures import offscreen
    from ...plotting._draw import save_figure
    from ...plotting._estimates import measured_and_mapped

    sample = data.sample(calculated=True)
    partial = sample.measure(0.2, flaws=data.Flaws.typical())
    fit = partial.fit(method, correct=True, show_progressbar=sys.stderr.isatty())
    reconstructed = fit.signal()
    maps = fit.elements()
    click.echo(f"{fit}\n{maps}")
    for name, signal in (("The noisy full scan", sample.noisy), (f"{method} from 20 % of it", reconstructed)):
        nmse = metrics.nmse(sample.truth, signal)
        click.echo(f"{name + ':':24} NMSE {nmse:.2e}, SNR {metrics.snr(sample.truth, signal):.1f} dB")

    cube_path = output / "demo_reconstructed.hspy"
    figure_path = output / "demo.png"
    save(reconstructed, cube_path, overwrite=True)
    with offscreen():
        save_figure(measured_and_mapped(partial, maps.percent["N"], "Nitrogen"), figure_path)
    click.echo(f"Wrote {cube_path} and {figure_path}.")


@main.command()
@click.argument("file", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--port", type=click.IntRange(1, 65535), default=8866, help="The first port to try. [8866]")
@click.option("--no-browser", is_flag=True, help="Print the address, but do not open a browser.")
def gui(file: Path | None, port: int, no_browser: bool) -> None:
    """Open the panel in the browser. Only this computer can reach it, and Ctrl-C ends it."""
    from ..panel.launch import serve

    serve(file, port, not no_browser)
