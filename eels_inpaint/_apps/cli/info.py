"""What `eels-inpaint info` says of a file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..._fitting.bad_channels import bridging_for, checked_windows, spelled
from ..._io.readers.files import NoSuchDataError
from ..._io.readers.formats import UnknownFormatError
from ..._io.signal_calibration import axis_units
from ..._reconstruction.instrument.corrections import CorrectedSpectra
from ..._reconstruction.model import MIN_MEASURED
from ..._reconstruction.reliability import UNEXPLAINED
from ..._reconstruction.subspace.pca import fit_subspace
from ..._reconstruction.subspace.spectra import some_spectra
from ..._utils.warnings import collecting
from .flags import one_line
from .inputs import find_inputs, name_passed_over, side_files
from .tasks import quiet_libraries
from .work import read


def describe_all(patterns: Sequence[str], settings: dict[str, Any]) -> int:
    """Returns the exit status."""
    status = 0
    with quiet_libraries():
        sources, unnamed, passed_over = find_inputs(patterns, "info", settings)
        name_passed_over(passed_over)
        for number, source in enumerate(sources):
            click.echo(nl=number > 0)
            try:
                for name, text in describe(source, settings):
                    click.echo(f"{name + ':':10} {text}")
            except BrokenPipeError:
                raise
            except Exception as error:
                named = f"{one_line(source)}: " * (len(sources) > 1)
                click.echo(f"Error: {named}{one_line(error)}", err=True)
                status |= not (source in unnamed and isinstance(error, NoSuchDataError | UnknownFormatError))
    return status


def describe(path: Path, settings: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if path.is_dir() and path.suffix.lower() != ".zspy":
        raise FileNotFoundError(f"The folder {path} holds no data files.")
    with collecting() as notes:
        acquisition = read(path, settings | side_files(path, settings), expect_full=True)
    mask, metadata = acquisition.mask, acquisition.source.metadata
    yield "file", f"{path.name}, {metadata.General.title!r}, {acquisition.full_type or 'no signal type'}"
    cube = acquisition.cube
    yield "shape", f"{cube.shape} as ({'y, x' if mask.ndim == 2 else 'x'}, channels), {cube.dtype}"
    if acquisition.energy:
        energy = acquisition.energies
        yield "energy", f"{energy[0]:g} to {energy[-1]:g} {axis_units(acquisition.energy)}"
    order = "" if mask.all() else f", visiting order {'unknown' if acquisition.order is None else 'known'}"
    yield "sampling", f"{mask.sum()} of {mask.size} pixels ({mask.mean():.1%}){order}"
    if "Reconstruction" in metadata:
        yield "made by", f"{metadata.Reconstruction.method}, eels_inpaint {metadata.Reconstruction.version}"
    if mask.sum() < MIN_MEASURED:
        yield "noise, rank", f"unknown: too few measured pixels (at least {MIN_MEASURED} are needed)"
    else:
        spectra = acquisition.spectra()
        if (bridging := bridging_for(acquisition, some_spectra(spectra), checked_windows(None))) is not None:
            spectra = CorrectedSpectra(spectra, bridging)
            yield "bad channels", spelled(acquisition, bridging.runs)
        subspace = fit_subspace(spectra, np.argwhere(mask))
        deviation = subspace.noise_std
        if subspace.is_noisy:
            ratio = 10 * np.log10(np.sum(subspace.mean**2) / np.sum(deviation**2))
            low, high = np.quantile(deviation, [0.05, 0.95])
            yield (
                "noise",
                f"{low:.3g} to {high:.3g} a channel, SNR {ratio:.1f} dB, neighbours correlated by "
                f"{subspace.correlation[1]:.2f}",
            )
        else:
            yield "noise", "none found"
        yield "rank", f"{subspace.rank} components above the noise"
        yield (
            "outliers",
            f"{len(subspace.spikes)} X-ray spikes, {np.sum(subspace.residual > UNEXPLAINED)} unexplained "
            "spectra",
        )
    for note in notes:
        yield "note", one_line(note)
