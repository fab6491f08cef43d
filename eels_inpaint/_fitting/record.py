"""`metadata.Reconstruction`: how a result was made, and the summary of that which a fit prints.

The record is a dictionary of numbers, arrays and texts, which HyperSpy can save. docs/formats.md lists its
keys. Lists of texts are kept as one text, with a line for each.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from hyperspy.signal import BaseSignal

from .. import __version__
from .._io import sampling
from .._reconstruction import reliability
from .._reconstruction.inputs import Settings
from .._reconstruction.instrument.fixed_pattern import FixedPattern
from .._reconstruction.instrument.scan_path import Rejected, spelled_out
from .._reconstruction.model import Model
from .._reconstruction.pipeline import Reconstruction
from .._utils.types import Array
from .._utils.warnings import Caution
from .bad_channels import describe_runs
from .cautions import notes_on
from .state import FitState

Record = dict[str, Any]


# Writing


def make_record(settings: Settings, details: Record, warnings: Sequence[str]) -> Record:
    """The whole record: the settings and the warnings, with the `details` of the result."""
    options = {name: value for name, value in settings.options.items() if value is not None}
    cautions = [Caution.of(text) for text in dict.fromkeys(warnings)]
    record: Record = {
        "format_version": sampling.FORMAT_VERSION,
        "method": settings.method.name,
        "version": __version__,
        "options": options | {"random_state": settings.random_state},
        "guided": False,
        "warnings": "\n".join(cautions) or None,
        "warning_options": "\n".join(f"{len(text.cause)} {text.option}" for text in cautions) or None,
    }
    # HDF5 cannot store an empty array in chunks.
    return {
        name: value
        for name, value in (record | details).items()
        if isinstance(value, dict) or (value is not None and np.size(value))
    }


def describe_reconstruction(result: Reconstruction, settings: Settings, grid: tuple[int, ...]) -> Record:
    """The details of a result on a map or a line of shape `grid`."""
    if not result.models:
        details = _describe_kept_spectra(result.signal.spectra.shape[1])
    elif len(result.models) == 1:
        details = _describe_subspace(result, settings, grid) | _describe_solution(result.models[0])
    else:
        details = _describe_subspace(result, settings, grid) | _describe_frames(result.models)
    if result.sharpened_by is not None:
        details["sharpened_by"] = f"signal {result.sharpened_by} of the list"
    details["rejected"] = (
        "\n".join(entry.as_line() for entry in result.signal.scan_path.stack.rejected) or None
    )
    return details | _describe_instrument(result)


def describe_few_spectra(channels: int) -> Record:
    """The details of one spectrum, or of a map so small that no method is run."""
    return _describe_kept_spectra(channels) | {"few_spectra": True, "noise": "roughness"}


def _describe_kept_spectra(channels: int) -> Record:
    return {"n_components": channels, "noise": "none", "weights": {}, "n_iter": 0, "converged": True}


def _describe_subspace(result: Reconstruction, settings: Settings, grid: tuple[int, ...]) -> Record:
    models = result.models
    subspace = models[0].subspace
    # The frames of a time series share one subspace, whose rows are those of the whole scan.
    scan_path = models[0].scan_path if len(models) == 1 else result.signal.scan_path
    rows, channels = subspace.spikes.T
    residual = np.fmax.reduce([model.residual_map for model in models])
    return {
        "n_components": subspace.rank,
        "noise": settings.options["noise"],
        "noise_std": subspace.noise_std,
        "eigenvalues": subspace.eigenvalues,
        "noise_edge": subspace.threshold,
        "n_spikes": len(rows),
        "spikes": np.column_stack([*np.unravel_index(scan_path.pixels[rows], grid), channels]),
        "residual": residual.reshape(grid),
        "n_unexplained": int(np.sum(residual > reliability.UNEXPLAINED)),
    }


def _describe_solution(model: Model) -> Record:
    solution = model.solution
    return {
        "weights": solution.weights,
        "n_iter": solution.n_iter,
        "converged": bool(solution.converged),
        "history": solution.history,
        "held_out_error": reliability.held_out_error(model),
        "guided": reliability.guide_was_used(model),
        "guide_shift": model.guide_shift,
    }


def _describe_frames(models: Sequence[Model]) -> Record:
    return {
        "weights": {f"frame_{index}": model.solution.weights for index, model in enumerate(models)},
        "n_iter": max(model.solution.n_iter for model in models),
        "converged": all(model.solution.converged for model in models),
    }


def _describe_instrument(result: Reconstruction) -> Record:
    calibration = result.calibration
    if calibration is None:
        return {"instrument_notes": "No artefact was searched for. Pass `correct=True` to correct them."}
    corrected = list(calibration.corrections.applied)
    if result.damage is not None:
        corrected.append("damage")
    return {
        "corrected": ", ".join(corrected) or None,
        "dose": None if result.damage is None else 0.0,
        "instrument_notes": "\n".join(calibration.notes) or None,
        "energy_checked": calibration.energy_checked,
    }


def attach(signal: BaseSignal, record: Record, mask: Array, order: Array | None, timed: bool) -> BaseSignal:
    """Put a copy of the record, and the mask and the visiting order, into a signal's metadata."""
    signal.metadata.add_dictionary({"Reconstruction": copy.deepcopy(record)})
    sampling.write(signal, mask, order, timed=timed)
    return signal


# Reading


def rejected_in(record: Record) -> tuple[Rejected, ...]:
    """The frames, and parts of frames, that were left out."""
    return tuple(map(Rejected.from_line, record.get("rejected", "").splitlines()))


def warnings_in(record: Record) -> tuple[str, ...]:
    """The warnings, as `Caution`s. Each line of `warning_options` has a cause's length and an option."""
    texts = record.get("warnings", "").splitlines()
    lines = record.get("warning_options", "").splitlines()
    if len(texts) != len(lines):  # an earlier release kept only the texts
        return tuple(texts)
    cautions = []
    for text, line in zip(texts, lines, strict=True):
        length, _, option = line.partition(" ")
        cautions.append(Caution(text[: int(length)], text[int(length) + 1 :], option))
    return tuple(cautions)


def heading(state: FitState) -> str:
    """The first line of a fit's printout."""
    template = state.template
    title = template.source.metadata.General.title
    text = f"Fit of {title!r}" if title else "Fit"
    if not state.has_few_spectra:
        text += f" by {state.record['method']}"
    size = "one spectrum" if state.mask.size == 1 else f"{' × '.join(map(str, template.grid[::-1]))} pixels"
    if template.energy is not None:
        size += f", {len(template.energies)} channels"
    return f"{text}: {size}"


def summary(state: FitState, instrument: str, damage: str | None) -> list[tuple[str, str]]:
    """What was done and whether to trust it, as pairs of a label and its text.

    `instrument` and `damage` are the lines that those results give of themselves.
    """
    record = state.record
    if state.has_few_spectra:
        rows = [("noise", _roughness_text(state)), ("note", record.get("instrument_notes"))]
    else:
        rows = [
            ("measured", _measured_text(state.mask)),
            ("components", _components_text(record)),
            ("held-out error", _held_out_text(record, state.mask)),
            ("instrument", instrument),
        ]
    rows += [
        ("left out", spelled_out(rejected_in(record))),
        ("beam damage", damage),
        ("bad channels", _bad_channels_text(state)),
        ("fixed pattern", _pattern_text(state.pattern)),
        ("zero loss", _zero_loss_text(record)),
        ("sharpened by", record.get("sharpened_by")),
        ("guide", _guide_text(record)),
        *(("note", text) for text in notes_on(state)),
        *(("warning", text) for text in warnings_in(record)),
        ("warnings", None if "warnings" in record else "none"),
    ]
    return [(label, text) for label, text in dict.fromkeys(rows) if text]


def _measured_text(mask: Array) -> str:
    if mask.all():
        return f"all {mask.size:,} pixels"
    return f"{mask.sum():,} pixels, {mask.mean():.1%} of the map"


def _roughness_text(state: FitState) -> str | None:
    errors = state.stored.errors
    if errors is None:
        return None
    what = "the spectrum, which is" if state.mask.size == 1 else "the spectra, which are"
    text = f"σ = {np.median(errors.noise_std):.3g} counts in a typical channel"
    if errors.correlation[1:2].sum() >= 0.005:
        text += f", with a correlation of {errors.correlation[1]:.2f} between neighbours"
    return f"{text}; from the roughness of {what} not denoised"


def _components_text(record: Record) -> str:
    if "noise_std" not in record:
        return "none: the measured spectra are kept, with their noise"
    spikes = record["n_spikes"]
    if not spikes:
        return str(record["n_components"])
    return f"{record['n_components']}; {spikes} X-ray {'spike' if spikes == 1 else 'spikes'} left out"


def _held_out_text(record: Record, mask: Array) -> str | None:
    if "held_out_error" not in record:
        return None if mask.all() else "not measured; see `cross_validate`"
    percent = float(f"{100 * record['held_out_error']:.2g}")
    return f"{percent:g} % of the variation between pixels"


def _bad_channels_text(state: FitState) -> str | None:
    runs = state.record.get("bad_channels")
    return None if runs is None else f"interpolated at {describe_runs(state.template, runs)}"


def _pattern_text(pattern: FixedPattern | None) -> str | None:
    if pattern is None:
        return None
    sizes = []
    if pattern.dark_std:
        sizes.append(f"{pattern.dark_std:.3g} counts")
    if pattern.gain_std:
        sizes.append(f"{100 * pattern.gain_std:.2g} % of the signal")
    return f"σ = {' and '.join(sizes)} in each channel; it is in the errors of a region's numbers"


def _zero_loss_text(record: Record) -> str | None:
    if "zero_loss_energy" not in record:
        return None
    offset = round(record["zero_loss_energy"], 2) + 0.0  # adding zero turns -0.0 into 0.0
    if record["energy_calibrated"]:
        return f"the axis was moved by {0.0 - offset:+.2f} eV, which puts the zero-loss peak at 0"
    remedy = " `calibrate_energy=True` puts it at 0." if offset else ""
    return f"the axis has the zero-loss peak at {offset:+.2f} eV.{remedy}"


def _guide_text(record: Record) -> str | None:
    weights = record["weights"].get("guide")
    if weights is None:
        return None
    if not record["guided"]:
        return "not used"
    text = f"used for {np.count_nonzero(weights)} of {len(weights)} components"
    shift = record.get("guide_shift", ())
    if np.any(shift):
        text += f", once moved by {-shift[1]:.1f} pixels in x and {-shift[0]:.1f} in y"
    return text
