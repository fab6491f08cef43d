"""`metadata.Reconstruction`: how a result was made, in full and as a summary."""

import copy
from typing import Any

import numpy as np

from .. import __version__
from .._io import sampling
from .._reconstruction import reliability
from .._reconstruction.inputs import Settings
from .._reconstruction.instrument.calibration import Calibration
from .._reconstruction.instrument.fixed_pattern import FixedPattern
from .._reconstruction.instrument.scan_path import Rejected, ScanPath, spelled_out
from .._reconstruction.model import Model
from .._utils.types import Array
from .._utils.warnings import Caution
from .bad_channels import spelled
from .cautions import notes_on
from .state import FitState

Record = dict[str, Any]


def settings_record(settings: Settings, details: Record, warnings: list[str]) -> Record:
    options = {name: value for name, value in settings.options.items() if value is not None}
    cautions = [Caution.of(text) for text in warnings]
    record: Record = {
        "format_version": sampling.FORMAT_VERSION,
        "method": settings.method.name,
        "version": __version__,
        "options": options | {"random_state": settings.random_state},
        "guided": False,
        "warnings": "\n".join(warnings) or None,
        "warning_options": "\n".join(f"{len(text.cause)} {text.option}" for text in cautions) or None,
    }
    # HDF5 cannot store an empty array in chunks.
    return {
        name: value
        for name, value in (record | details).items()
        if isinstance(value, dict) or (value is not None and np.size(value))
    }


def baseline_record(channels: int) -> Record:
    return {"n_components": channels, "noise": "none", "weights": {}, "n_iter": 0, "converged": True}


def subspace_record(settings: Settings, mask: Array, model: Model, residual: Array) -> Record:
    subspace = model.subspace
    rows, channels = subspace.spikes.T
    return {
        "n_components": subspace.rank,
        "noise": settings.options["noise"],
        "noise_std": subspace.noise_std,
        "eigenvalues": subspace.eigenvalues,
        "noise_edge": subspace.threshold,
        "n_spikes": len(rows),
        "spikes": np.column_stack([*np.unravel_index(model.scan_path.pixels[rows], mask.shape), channels]),
        "residual": residual.reshape(mask.shape),
        "n_unexplained": int(np.sum(residual > reliability.UNEXPLAINED)),
    }


def solution_record(model: Model) -> Record:
    solution = model.solution
    return {
        "weights": solution.weights,
        "n_iter": solution.n_iter,
        "converged": bool(solution.converged),
        "history": solution.history,
        "held_out_error": reliability.held_out_error(model),
        "guided": reliability.guide_was_used(model),
        "guide_shift": model.guide_shift,
        "sharpened_by": None if model.sharpened_by is None else f"signal {model.sharpened_by} of the list",
    }


def instrument_record(calibration: Calibration | None, has_damage: bool = False) -> Record:
    if calibration is None:
        return {"instrument_notes": "No flaw was sought. Pass `correct=True` to have them corrected."}
    return {
        "corrected": ", ".join(calibration.corrections.applied + ("damage",) * has_damage) or None,
        "dose": 0.0 if has_damage else None,
        "instrument_notes": "\n".join(calibration.notes) or None,
        "energy_checked": calibration.energy_checked,
    }


def rejection_record(scan_path: ScanPath) -> Record:
    return {"rejected": "\n".join(entry.as_line() for entry in scan_path.stack.rejected) or None}


def rejected_in(record: Record) -> tuple[Rejected, ...]:
    return tuple(map(Rejected.from_line, record.get("rejected", "").splitlines()))


def attach(signal: Any, record: Record, mask: Array, order: Array | None, timed: bool) -> Any:
    signal.metadata.add_dictionary({"Reconstruction": copy.deepcopy(record)})
    sampling.write(signal, mask, order, timed=timed)
    return signal


def summary(fit_state: FitState, instrument: str, damage: str | None) -> list[tuple[str, str]]:
    """What was done and whether to trust it, as pairs of a label and its text."""
    record, mask = fit_state.record, fit_state.mask
    rows = [("measured", f"{mask.sum():,} pixels, {mask.mean():.1%} of the map")]
    if "noise_std" in record:
        count = record["n_spikes"]
        spikes = f"; {count} X-ray {'spike' if count == 1 else 'spikes'} left out" if count else ""
        rows.append(("components", f"{record['n_components']}{spikes}"))
    else:
        rows.append(("components", "none: the measured spectra are kept, with their noise"))
    if "held_out_error" in record:
        rows.append(
            ("held-out error", f"{100 * record['held_out_error']:.2g} % of the variation between pixels")
        )
    else:
        rows.append(("held-out error", "not measured; see `cross_validate`"))
    rows.append(("instrument", instrument))
    if rejected := rejected_in(record):
        rows.append(("left out", spelled_out(rejected)))
    if damage is not None:
        rows.append(("beam damage", damage))
    if "bad_channels" in record:
        rows.append(("bad channels", f"bridged at {spelled(fit_state.template, record['bad_channels'])}"))
    if fit_state.pattern is not None:
        rows.append(("fixed pattern", _pattern_size(fit_state.pattern)))
    if "zero_loss_energy" in record:
        rows.append(("energy axis", _energy_axis(record)))
    rows += [("sharpened by", record["sharpened_by"])] if "sharpened_by" in record else []
    rows.append(("guide", _guide_use(record)))
    rows += [("note", text) for text in notes_on(fit_state)]
    return (
        rows
        + [("warning", text) for text in warnings_in(record)]
        + [("warnings", "none")] * ("warnings" not in record)
    )


def _pattern_size(pattern: FixedPattern) -> str:
    sizes = []
    if pattern.dark_std:
        sizes.append(f"{pattern.dark_std:.3g} counts")
    if pattern.gain_std:
        sizes.append(f"{100 * pattern.gain_std:.2g} % of the signal")
    return f"{' and '.join(sizes)} in each channel; it is in the errors of a region's numbers"


def _energy_axis(record: Record) -> str:
    offset = round(record["zero_loss_energy"], 2) + 0.0
    if record["energy_calibrated"]:
        return f"moved by {0.0 - offset:+.2f} eV, which puts the zero-loss peak at 0"
    way_out = " `calibrate_energy=True` puts it at 0." if offset else ""
    return f"as recorded, with the zero-loss peak at {offset:+.2f} eV.{way_out}"


def warnings_in(record: Record) -> tuple[str, ...]:
    """Each line of `warning_options` has the length of a warning's cause, and its option."""
    texts, options = (record.get(name, "").splitlines() for name in ("warnings", "warning_options"))
    if len(texts) != len(options):  # an earlier release
        return tuple(texts)
    ends = [(int(end), option) for end, _, option in (line.partition(" ") for line in options)]
    return tuple(
        Caution(text[:end], text[end + 1 :], option) for text, (end, option) in zip(texts, ends, strict=True)
    )


def _guide_use(record: Record) -> str:
    weights, shift = record["weights"].get("guide"), record.get("guide_shift", ())
    if weights is None:
        return "none given"
    if not record["guided"]:
        return "not used"
    moved = f", once moved by {-shift[1]:.1f} pixels in x and {-shift[0]:.1f} in y" if np.any(shift) else ""
    return f"used for {np.count_nonzero(weights)} of {len(weights)} components{moved}"
