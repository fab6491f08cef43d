"""The commands. Each imports its work only when run, so that --help is quick."""

import io
import itertools
import sys
from pathlib import Path
from typing import Any

import click

from ... import __version__
from ..._analysis.phases.search import MOST_PHASES
from ..._analysis.unmixing.extract import MAX_ENDMEMBERS
from ..._reconstruction.solvers.methods import check_options, find_method
from ...scans._patterns import PATTERNS
from ...unmixing._estimators import OPTIONS as UNMIXING_OPTIONS
from ...unmixing._estimators import check_settings
from . import flags


class _Group(click.Group):
    def main(self, *args: Any, **settings: Any) -> Any:
        # Redirected output on Windows is in a code page that lacks most letters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
                stream.reconfigure(errors="backslashreplace")
        # We expand wildcards ourselves, and pass over our own results.
        return super().main(*args, **{"windows_expand_args": False, **settings})

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
            raise  # click ends quietly on the first, as after `| head`
        except Exception as error:
            raise click.ClickException(flags.one_line(error)) from None


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="eels-inpaint")
def main() -> None:
    """Reconstruct, map and unmix partially sampled EELS spectrum-images."""


def _run(command: str, settings: dict[str, Any]) -> None:
    from .batch import run_batch

    batch = {name: settings.pop(name) for name in ("output", "suffix", "overwrite", "workers", "scheduler")}
    if settings["mask"] and settings["scan"]:
        raise click.UsageError("Give --mask or --scan, not both.")
    sys.exit(run_batch(command, settings.pop("files"), settings, **batch))


def _typed(settings: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := settings.pop(name)) is not None}


def _with_method(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with the method's flags checked and gathered as `options`."""
    method = find_method(settings["method"])
    try:
        options = check_options(method, _typed(settings, flags.METHOD_OPTIONS))
    except (TypeError, ValueError) as error:
        raise click.UsageError(flags.one_line(error)) from None
    if (settings["guide"] and not method.takes_guide) or (settings.get("std") and not method.gives_errors):
        raise click.UsageError(f"--guide and --std do not work with {method.name}. Leave --method out.")
    if only := settings.pop("correct_only"):
        if settings["correct"] is False:
            raise click.UsageError("Give --no-correct or --correct-only, not both.")
        settings["correct"] = sorted(only)
    if (unsought := settings.pop("no_bad_channels")) and settings["bad_channels"]:
        raise click.UsageError("Give --bad-channels or --no-bad-channels, not both.")
    return settings | {
        "options": options,
        "bad_channels": False if unsought else settings["bad_channels"] or None,
    }


@main.command()
@flags.batch("hspy", "zspy")
@flags.method
@click.option("--std", is_flag=True, help="Also write the standard deviation of every value.")
@click.option(
    "--fit", is_flag=True, help="Write the fit instead of the cube. It is small, and has error bars."
)
@flags.fitting
@click.option("--image", is_flag=True, help="The inputs are single images, not spectrum-images.")
@flags.sampling
@flags.method_options
def reconstruct(**settings: Any) -> None:
    """Reconstruct FILES, which may be folders or wildcards."""
    if settings["image"] and settings["energy_range"]:
        raise click.UsageError("An --image has no energies. Leave --energy-range out.")
    _run("reconstruct", _with_method(settings))


_MAP_CONFLICTS = (
    *((name, "window") for name in ("elements", "gos", *flags.MICROSCOPE)),
    *(("thickness", name) for name in ("window", "elements", "gos", "along", "overlay", *flags.MICROSCOPE)),
    *(("phases", name) for name in ("window", "thickness", "elements", "gos", "along", "overlay")),
    *itertools.combinations(("peak", "over", "reference"), 2),
)
#: The first flag, when the second is given, needs the third.
_MAP_NEEDS = (
    *((name, name, "window") for name in ("background", "peak", "over", "reference")),
    *((name, "window", "reference") for name in ("low_loss", "overlay")),
    *((name, name, "reference") for name in ("average", "normalise")),
    ("along", "reference", "average"),
    ("n_phases", "n_phases", "phases"),
)


@main.command("map")
@flags.batch("tif", "hspy", "png")
@click.option("--elements", metavar="C,N,O", help="Those to map. [from the metadata, or else found]")
@flags.microscope
@click.option(
    "--low-loss",
    metavar="FILE",
    help="For plural scattering and the thickness. With {stem} in its name, one beside each input.",
)
@click.option(
    "--gos",
    type=click.Choice(["hydrogenic", "dft", "dirac", "Hartree-Slater"], case_sensitive=False),
    help="exspy's cross-sections. [our own]",
)
@click.option(
    "--thickness", is_flag=True, help="Map t/λ, not elements. It needs a zero-loss peak, or --low-loss."
)
@click.option(
    "--phases", is_flag=True, help="Map the phases, not elements: what the sample is made of, and where."
)
@click.option("--n-phases", type=click.IntRange(1, MOST_PHASES), help="Their number. [from the data]")
@click.option("--window", type=flags.SPAN, metavar="START,STOP", help="Map these energies, not elements.")
@click.option(
    "--background",
    type=flags.SPAN,
    multiple=True,
    metavar="START,STOP",
    help="Under the window: once for a power law fitted there, twice for a line.",
)
@click.option("--peak", is_flag=True, help="Map the position of the window's peak.")
@click.option("--over", type=flags.SPAN, metavar="START,STOP", help="Map the window's ratio to this one.")
@click.option(
    "--reference",
    type=flags.NAMED_FILE,
    multiple=True,
    metavar="NAME=FILE",
    help="Map the shares of reference spectra in the window. Give it once for each.",
)
@click.option("--normalise", is_flag=True, help="Scale the references alike, to one area in the window.")
@click.option(
    "--average",
    type=flags.NAMED_NUMBER,
    multiple=True,
    metavar="NAME=NUMBER",
    help="Map the mean of a number for each reference too, such as its valence.",
)
@click.option(
    "--along", type=flags.LINE, metavar="X1,Y1,X2,Y2[,WIDTH]", help="Write this profile too, as CSV."
)
@click.option("--overlay", metavar="Ti,O", help="Show two to four elements or references in one picture too.")
@click.option("--html/--no-html", default=True, help="Write report.html, one page about all files. [on]")
@flags.method
@flags.fitting
@flags.sampling
@flags.method_options
def map_command(**settings: Any) -> None:
    """Map elements, phases, thickness, a window or bonding, with errors. FILES are scans or saved fits."""
    given = {
        name for name, value in settings.items() if value is not None and value is not False and value != ()
    }
    for name, other in _MAP_CONFLICTS:
        if {name, other} <= given:
            raise click.UsageError(f"--{name} does not go with --{other}.".replace("_", "-"))
    for name, beside, needed in _MAP_NEEDS:
        if {name, beside} <= given and needed not in given:
            also = f", with --{beside}," * (beside != name)
            raise click.UsageError(f"--{name}{also} needs --{needed}.".replace("_", "-"))
    for name in ("elements", "overlay"):
        settings[name] = settings[name] and settings[name].replace(",", " ").split()
    for name in ("reference", "average"):
        if len(dict(settings[name])) < len(settings[name]):
            raise click.UsageError(f"Each --{name} needs a name of its own.")
        settings[name] = dict(settings[name])
    _run("map", _with_method(settings))


@main.command()
@flags.batch("hspy", "zspy")
@click.option(
    "-n",
    "--n-endmembers",
    "n",
    type=click.IntRange(2, MAX_ENDMEMBERS),
    help="The number of materials. [from the data]",
)
@click.option("--endmembers", metavar="FILE", help="Known spectra, of shape (k, channels).")
@click.option(
    "--algorithm", type=click.Choice(["SISAL", "VCA"], case_sensitive=False), default="SISAL", help="[SISAL]"
)
@flags.stacked(map(flags.from_option, UNMIXING_OPTIONS))
@flags.method
@flags.sampling
def unmix(**settings: Any) -> None:
    """Find the materials in FILES: fits, cubes, or partial scans, which are fitted on the way."""
    try:
        options = check_settings(**_typed(settings, [option.name for option in UNMIXING_OPTIONS]))
    except ValueError as error:
        raise click.UsageError(flags.one_line(error)) from None
    _run("unmix", settings | {"options": options})


@main.command()
@click.argument("file", nargs=-1, required=True, metavar="FILES...")
@flags.sampling
def info(file: tuple[str, ...], **settings: Any) -> None:
    """Say what FILES hold: shape, sampling, noise and rank. They may be folders or wildcards."""
    from .info import describe_all

    sys.exit(describe_all(file, settings))


@main.command()
@click.option("--shape", type=flags.INTEGERS, required=True, metavar="NY,NX", help="The grid.")
@click.option("--ratio", type=flags.RATIO, required=True, help="The share of the pixels to visit.")
@click.option(
    "--pattern",
    type=click.Choice([name.replace("_", "-") for name in PATTERNS]),
    default="blue-noise",
    help="[blue-noise]",
)
@click.option(
    "--jumps", type=click.Choice(["short", "long"]), help="Reorder the visits for short or long jumps."
)
@click.option(
    "--output",
    "-o",
    required=True,
    type=click.Path(dir_okay=False),
    help="A .csv, .npz, .npy, .png or .tif file.",
)
@click.option("--header/--no-header", default=True, help="Whether a CSV names its grid and columns.")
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
    made = PATTERNS[pattern.replace("-", "_")](shape, ratio, random_state=random_state)
    if not len(made):
        raise click.UsageError(f"A ratio of {ratio} leaves no pixel of this grid.")
    (made.reordered(jumps) if jumps else made).save(output, header=header, overwrite=overwrite)
    click.echo(f"Wrote {output}: {len(made)} pixels of a grid of shape {made.shape}.")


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
    """Map the elements of the built-in sample from 20 % of its pixels, on a flawed microscope."""
    from ... import data, metrics, save
    from ..._utils.figures import offscreen
    from ...plotting._draw import save_figure
    from ...plotting._estimates import measured_and_mapped

    sample = data.sample(calculated=True)
    partial = sample.measure(0.2, flaws=data.Flaws.typical())
    fit = partial.fit(method, correct=True, show_progressbar=sys.stderr.isatty())
    result, maps = fit.signal(), fit.elements()
    click.echo(f"{fit}\n{maps}")
    for name, signal in (("The noisy full scan", sample.noisy), (f"{method} from 20 % of it", result)):
        click.echo(
            f"{name + ':':24} NMSE {metrics.nmse(sample.truth, signal):.2e}, SNR "
            f"{metrics.snr(sample.truth, signal):.1f} dB"
        )
    save(result, output / "demo_reconstructed.hspy", overwrite=True)
    with offscreen():
        save_figure(measured_and_mapped(partial, maps.percent["N"], "Nitrogen"), output / "demo.png")
    click.echo(f"Wrote {output / 'demo_reconstructed.hspy'} and {output / 'demo.png'}.")


@main.command()
@click.argument("file", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--port", type=click.IntRange(1, 65535), default=8866, help="The first port to try.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def gui(file: Path | None, port: int, no_browser: bool) -> None:
    """Open the panel in the browser, for this computer alone. Ctrl-C ends it."""
    from ..panel.launch import serve

    serve(file, port, not no_browser)
