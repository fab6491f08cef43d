"""What each batch command computes from one file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ... import plotting
from ..._fitting.fit_file import holds_fit
from ..._fitting.settings import checked_settings
from ..._fitting.windows import cropped
from ..._io.acquisition import Acquisition
from ..._io.layouts.combining import acquire_together
from ..._io.layouts.ingest import acquire, as_map
from ..._io.readers.files import open_image, open_signal
from ..._io.readers.spectrum_files import is_coarser, open_low_loss
from ..._io.sampling_spec import SamplingSpec
from ..._utils.types import Array, Progress, no_progress
from ..._utils.warnings import ReconstructionWarning, warn
from ...results._fit import Fit, load_fit
from ...results._unmixing import PARTS
from ...signals._fit import fit_acquisitions
from ...unmixing._unmix import unmix
from ..report.chapter import Chapter, chapter_of
from . import roles
from .flags import WHERE, one_line
from .mapping import extras, mapped
from .summary import Row, number_cells

_CAPTIONS = {"profile": "The profile", "overlay": "The overlay"}
Settings = dict[str, Any]


class Results(NamedTuple):
    row: Row  # of the summary
    #: By role, what gives the signal or the figure. Only those that are wanted are called.
    makers: dict[str, Callable[[], Any]]
    maps: tuple[str, ...] = ()  # further roles to write, which only the file could tell
    chapter: Chapter | None = None  # of the report, without the main picture or the warnings


def _opened(source: Path, settings: Settings) -> tuple[Any, SamplingSpec]:
    where = {name: settings[name] for name in WHERE}
    if where["origin"] is not None and len(where["origin"]) == 1:
        where["origin"] = where["origin"][0]
    opening = {name: settings[name] for name in ("select", "reader", "reader_options")}
    if settings.get("image"):
        signal = open_image(source, **opening)
    else:
        signal = open_signal(source, lazy=settings["lazy"], **opening)
    if settings.get("energy_range"):
        if signal.axes_manager.signal_dimension != 1 or where["energy_axis"] is not None:
            signal = as_map(signal, None, where.pop("energy_axis"), False)
        signal = cropped(signal, settings["energy_range"])
    return signal, SamplingSpec(**where, random_state=settings["random_state"])


def read(source: Path, settings: Settings, expect_full: bool = False) -> Acquisition:
    return acquire(*_opened(source, settings), image=bool(settings.get("image")), expect_full=expect_full)


def _saved_fit(source: Path, settings: Settings) -> Fit:
    for name in (
        "energy_range",
        "mask",
        "scan",
        "ratio",
        "guide",
        "correct",
        "calibrate_energy",
        "bad_channels",
    ):
        if settings.get(name) is not None:
            raise ValueError(f"`{name}` cannot change a saved fit. Leave it out, or give the measured file.")
    return load_fit(source)


def _describe(mask: Array, channels: int) -> Row:
    return {"shape": "x".join(map(str, (*mask.shape, channels))), "ratio": round(float(mask.mean()), 4)}


def _row_of(fit: Fit) -> Row:
    record = fit.metadata.Reconstruction
    return (
        _describe(fit._visited[0], fit._template.shape[-1])
        | {
            "method": fit.method,
            "components": fit.n_components,
            "converged": bool(record["converged"]),
            "damage": "" if fit.damage is None else fit.damage._line(),
        }
        | {
            name: int(record[f"n_{name}"]) if f"n_{name}" in record else ""
            for name in ("spikes", "unexplained")
        }
    )


def _fitted(
    acquisitions: list[Acquisition], settings: Settings, progress: Progress, errors: bool | None = None
) -> list[Fit]:
    chosen = checked_settings(
        *(
            settings[name]
            for name in ("method", "options", "correct", "random_state", "calibrate_energy", "bad_channels")
        )
    )
    chosen = chosen if errors is None else chosen._replace(errors=errors, residuals=False)
    return fit_acquisitions(acquisitions, chosen, settings["guide"], progress)


def _reconstruct(source: Path, settings: Settings, progress: Progress) -> Results:
    acquisition = read(source, settings)
    (fit,) = _fitted(
        [acquisition], settings, progress, None if settings["fit"] or settings["report"] else settings["std"]
    )
    makers = {
        "reconstructed": lambda: fit.signal(lazy=True),
        "std": lambda: fit.std(lazy=True),
        "fit": fit._as_file,
        "report": lambda: plotting.report(acquisition, fit),
    }
    return Results(_row_of(fit), makers)


def _unmix(source: Path, settings: Settings, progress: Progress) -> Results:
    data: Any
    if holds_fit(source):
        data = _saved_fit(source, settings)
        mask = data.metadata.Sampling.mask
    else:
        acquisition = read(source, settings, expect_full=True)
        mask = acquisition.mask
        data = acquisition.cube_signal(acquisition.cube, acquisition.full_type) if mask.all() else acquisition
    result = unmix(
        data,
        settings["n"],
        endmembers=settings["endmembers"] and open_signal(settings["endmembers"], lazy=False),
        algorithm=settings["algorithm"],
        method=settings["method"],
        random_state=settings["random_state"],
        show_progressbar=progress is not no_progress,
        **settings["options"],
    )
    row = _describe(mask, result.endmembers.data.shape[-1]) | {
        "method": result.residual.metadata.Unmixing.algorithm,
        "components": len(result.endmembers.data),
    }
    return Results(row, _given({part: getattr(result, part) for part in PARTS}) | {"materials": result.plot})


def _given(signals: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    return {role: lambda signal=signal: signal for role, signal in signals.items() if signal is not None}  # type: ignore[misc]


def _map(source: Path, settings: Settings, progress: Progress) -> Results:
    fit, low_loss, acquisition = _fits_to_map(source, settings, progress)
    made = mapped(fit, low_loss, settings)
    signals = _given(
        {
            role + part: signal
            for role, pair in made.estimates.items()
            for part, signal in zip(("", "-std"), pair, strict=True)
        }
    )
    (_, main), *others = made.findings.figures.items()
    pictures = {
        roles.expected("map", settings)[0]: main,
        f"{roles.map_name(settings)}-report": lambda: plotting.report(
            acquisition, fit, window=settings["window"]
        ),
    }
    further = extras(made, settings)
    others += [
        (_CAPTIONS[role.split("-")[-2]], draw) for role, draw in further.items() if roles.is_picture(role)
    ]
    row = _row_of(fit) | number_cells(made.findings.numbers)
    row["composition"] = " | ".join(one_line(f"{label}: {text}") for label, text in made.findings.rows)
    chapter = chapter_of(source.name, fit, made.findings._replace(figures=dict(others)), ())
    return Results(row, signals | pictures | further, tuple(signals), chapter)


def _fits_to_map(source: Path, settings: Settings, progress: Progress) -> tuple[Fit, Any, Acquisition | None]:
    """The fit, its `low_loss`, and the measured data."""
    low = settings["low_loss"] or None
    if holds_fit(source):
        if settings["report"]:
            raise ValueError("--report shows the measured spectra, which a saved fit lacks. Leave it out.")
        fit = _saved_fit(source, settings)
        for text in fit.warnings:
            warn(text, ReconstructionWarning)
        return fit, low, None
    signal, where = _opened(source, settings)
    if low and not holds_fit(low):
        low = open_low_loss(low)
        if not is_coarser(low.data.shape[:-1], signal.data.shape[:-1]):
            acquisitions = acquire_together([signal, low], where)
            core, low_fit = _fitted(acquisitions, settings, progress)
            return core, low_fit, acquisitions[0]
    acquisition = acquire(signal, where)
    return _fitted([acquisition], settings, progress)[0], low, acquisition


WORK = {"reconstruct": _reconstruct, "unmix": _unmix, "map": _map}
