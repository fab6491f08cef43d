"""What `eels-inpaint info` says of a file. It runs only the first step of a fit, the PCA."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from ..._fitting.bad_channels import checked_windows, describe_runs, interpolator_for
from ..._io.acquisition import Acquisition
from ..._io.signal_calibration import axis_units
from ..._reconstruction.instrument.corrections import CorrectedSpectra
from ..._reconstruction.model import MIN_MEASURED
from ..._reconstruction.reliability import UNEXPLAINED
from ..._reconstruction.subspace.pca import fit_subspace
from ..._reconstruction.subspace.spectra import some_spectra
from ..._utils.warnings import collecting
from ..messages import Wording
from .flags import Settings, one_line
from .inputs import NO_DATA_ERRORS, find_inputs, name_passed_over, open_measured, settings_for
from .tasks import quiet_libraries

Lines = Iterator[tuple[str, str]]  # each a label and its text


def describe_files(patterns: Sequence[str], settings: Settings, wording: Wording) -> int:
    """Print some lines on each file, and return the exit status."""
    status = 0
    with quiet_libraries():
        sources, unnamed, passed_over = find_inputs(patterns, "info", settings)
        name_passed_over(passed_over)
        for number, source in enumerate(sources):
            if number:
                click.echo()
            try:
                for label, text in _describe_file(source, settings, wording):
                    click.echo(f"{label + ':':10} {one_line(text)}")
            except BrokenPipeError:
                raise
            except Exception as error:
                which = f"{source}: " if len(sources) > 1 else ""
                click.echo(one_line(f"Error: {which}{wording(error)}"), err=True)
                if not (source in unnamed and isinstance(error, NO_DATA_ERRORS)):
                    status = 1
    return status


def _describe_file(path: Path, settings: Settings, wording: Wording) -> Lines:
    with ExitStack() as cleanup:
        with collecting() as cautions:
            measured = open_measured(path, settings_for(path, settings), cleanup)
            acquisition = measured.acquisition(expect_full=True)
        title = acquisition.source.metadata.General.title
        yield "file", f"{path.name}, {title!r}, {acquisition.full_type or 'no signal type'}"
        yield from _describe_layout(acquisition)
        if acquisition.mask.sum() < MIN_MEASURED:
            yield "noise, rank", f"unknown: too few measured pixels (at least {MIN_MEASURED} are needed)"
        else:
            yield from _describe_spectra(acquisition)
    for caution in cautions:
        yield "note", wording(caution)


def _describe_layout(acquisition: Acquisition) -> Lines:
    mask = acquisition.mask
    cube = acquisition.cube
    yield "shape", f"{cube.shape} as ({'y, x' if mask.ndim == 2 else 'x'}, channels), {cube.dtype}"
    if acquisition.energy:
        first, last = acquisition.energies[[0, -1]]
        yield "energy", f"{first:g} to {last:g} {axis_units(acquisition.energy)}"
    sampling = f"{mask.sum()} of {mask.size} pixels ({mask.mean():.1%})"
    if not mask.all():
        sampling += f", scan order {'unknown' if acquisition.order is None else 'known'}"
    yield "sampling", sampling
    if record := acquisition.source.metadata.get_item("Reconstruction"):
        yield "made by", f"{record.method}, eels_inpaint {record.version}"


def _describe_spectra(acquisition: Acquisition) -> Lines:
    spectra = acquisition.spectra()
    interpolation = interpolator_for(acquisition, some_spectra(spectra), checked_windows(None))
    if interpolation is not None:
        spectra = CorrectedSpectra(spectra, interpolation)
        yield "bad channels", describe_runs(acquisition, interpolation.runs)

    subspace = fit_subspace(spectra, np.argwhere(acquisition.mask))
    if subspace.is_noisy:
        low, high = np.quantile(subspace.noise_std, [0.05, 0.95])  # a few odd channels should not set it
        snr_db = 10 * np.log10(np.sum(subspace.mean**2) / np.sum(subspace.noise_std**2))
        correlation = f"neighbours correlated by {subspace.correlation[1]:.2f}"
        yield "noise", f"σ from {low:.3g} to {high:.3g} a channel, SNR {snr_db:.1f} dB, {correlation}"
    else:
        yield "noise", "none found"
    yield "rank", f"{subspace.rank} components above the noise"
    n_unexplained = np.sum(subspace.residual > UNEXPLAINED)
    yield "outliers", f"{len(subspace.spikes)} X-ray spikes, {n_unexplained} unexplained spectra"
