"""What `reconstruct`, `unmix` and `map` compute from one file, and what each result is called."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

import eels_inpaint as ei

from ..._fitting.fit_file import holds_fit
from ..._io.readers.files import find_dual_eels, list_data_sets, open_signal
from ..._io.readers.spectrum_files import is_coarser, open_low_loss
from ..._io.signal_calibration import PARAMETERS
from ..._utils.estimate import Value
from ..._utils.warnings import ReconstructionWarning, warn
from ...results._fit import Fit
from ..methods import join_words
from ..quantities import MICROSCOPE, QUANTITIES, Quantity
from ..report.findings import Figure, Findings, find, find_what_there_is
from ..report.page import Chapter, make_chapter
from ..results import Rows, as_saved_signal, parts_of, rows_of
from .flags import Settings
from .inputs import Measured, fit_keywords, open_measured, open_saved_fit, release_later
from .summary import Row, number_cells

#: Gives a signal, a table or a figure. It is called only if its file is to be written.
Maker = Callable[[], Any]


class Request(NamedTuple):
    source: Path
    settings: Settings  # with the further files as paths
    show_progressbar: bool
    cleanup: ExitStack  # is closed once the results are written

    def open(self) -> Measured:
        return open_measured(self.source, self.settings, self.cleanup)

    def keywords(self, measured: Measured) -> dict[str, Any]:
        return fit_keywords(measured, self.settings, self.show_progressbar)


@dataclass(frozen=True)
class Products:
    row: Row  # of the summary
    #: By role, with the main result first. The file is NAME_ROLE, and a picture or a table has its suffix.
    makers: dict[str, Maker]
    draw_report: Maker  # the picture of ``--report``
    findings: Rows = field(default_factory=list)  # to print
    chapter: Chapter | None = None


def name_series(command: str, settings: Settings) -> str:
    """What a run's results replace: those of the same command, and for `map` of the same quantity."""
    return f"map {_map_stem(settings)}" if command == "map" else command


def name_report(command: str, settings: Settings) -> str:
    """The role of the picture that ``--report`` asks for."""
    if command == "map":
        return f"{_map_stem(settings)}-report.png"
    return "materials.png" if command == "unmix" else "report.png"


def _map_stem(settings: Settings) -> str:
    return QUANTITIES[settings["quantity"]].file_stem(settings)


def _ready(result: Any) -> Maker:
    return lambda: result


def _describe_sampling(mask: np.ndarray, n_channels: int) -> Row:
    return {"shape": "x".join(map(str, (*mask.shape, n_channels))), "ratio": round(float(mask.mean()), 4)}


def _describe_cube(cube: Any) -> Row:
    """The cells of the summary that a reconstruction's metadata give."""
    mask = cube.metadata.Sampling.mask
    record = cube.metadata.Reconstruction.as_dictionary()
    return _describe_sampling(mask, cube.data.size // mask.size) | {
        "method": "none" if "few_spectra" in record else record["method"],
        "components": "" if "few_spectra" in record else int(record["n_components"]),
        "converged": bool(record["converged"]),
        "spikes": int(record["n_spikes"]) if "n_spikes" in record else "",
        "unexplained": int(record["n_unexplained"]) if "n_unexplained" in record else "",
        "damage": _describe_damage(record),
    }


def _describe_damage(record: dict[str, Any]) -> str:
    """The cell on beam damage where there is no `Fit` to print it."""
    if "critical_dose" not in record:
        return ""
    state = "this is the sample at zero dose" if "dose" in record else "it was left in the spectra"
    return f"found; {state}. The critical dose is {Value(*record['critical_dose'])} {record['dose_units']}."


def _describe_fit(fit: Fit) -> Row:
    return _describe_cube(fit.signal(lazy=True)) | {"damage": dict(rows_of(fit)).get("beam damage", "")}


def reconstruct_file(request: Request) -> Products:
    settings = request.settings
    measured = request.open()
    if settings["fit"] or settings["report"] or settings["std"]:
        fit = ei.fit(measured.signal, **request.keywords(measured))
        makers: dict[str, Maker]
        if settings["fit"]:
            makers = {"fit": lambda: as_saved_signal(fit)}
        else:
            makers = {"reconstructed": lambda: fit.signal(lazy=True)}
        if settings["std"]:
            makers["std"] = lambda: fit.std(lazy=True)
        return Products(_describe_fit(fit), makers, lambda: ei.plotting.report(measured.acquisition(), fit))

    # Nothing needs the error bars, and `reconstruct` spares the work of them.
    cube = ei.reconstruct(measured.signal, lazy_output=True, **request.keywords(measured))
    return Products(
        _describe_cube(cube),
        {"reconstructed": _ready(cube)},
        lambda: ei.plotting.report(measured.acquisition(), cube),
    )


def unmix_file(request: Request) -> Products:
    settings = request.settings
    data: Any
    if holds_fit(request.source):
        data = open_saved_fit(request.source, settings)
        mask = data.metadata.Sampling.mask
    else:
        data = request.open().acquisition(expect_full=True)
        mask = data.mask
        if mask.all():  # a full cube is unmixed as it is, without a fit
            data = data.cube_signal(data.cube, data.full_type)

    known = settings["endmembers"]
    result = ei.unmix(
        data,
        settings["n"],
        endmembers=None if known is None else open_signal(known, lazy=False),
        algorithm=settings["algorithm"],
        method=settings["method"],
        random_state=settings["random_state"],
        show_progressbar=request.show_progressbar,
        **settings["options"],
    )
    n_endmembers, n_channels = result.endmembers.data.shape
    row = _describe_sampling(mask, n_channels)
    row |= {"method": result.residual.metadata.Unmixing.algorithm, "components": n_endmembers}
    makers = {role: _ready(getattr(result, role)) for role in ("abundances", "endmembers", "residual")}
    return Products(row, makers, result.plot)


def map_file(request: Request) -> Products:
    settings = request.settings
    quantity = QUANTITIES[settings["quantity"]]
    fit, low_loss, measured = _fit_for_maps(request)
    values = settings | {"low_loss": low_loss}
    _warn_of_replaced_settings(fit, values)
    is_default = quantity.name == "elements"
    findings = find_what_there_is(fit, values) if is_default else find(quantity, fit, values)
    _add_further_views(findings, quantity, fit, values)

    chapter = make_chapter(request.source.name, fit, findings, _picture_role)
    makers = {_picture_role(figure): figure.draw for figure in findings.figures}
    for role, (value, std) in findings.maps.items():
        makers[role] = _ready(value)
        if std is not None:
            makers[f"{role}-std"] = _ready(std)
    makers |= {f"{role}.csv": _ready(table) for role, table in findings.tables.items()}

    def draw_report() -> Any:
        assert measured is not None  # a saved fit was refused
        return ei.plotting.report(measured.acquisition(), fit, window=settings["window"])

    row = _describe_fit(fit) | number_cells(findings.numbers)
    printed = list(findings.rows)
    if settings["low_loss"] is not None:
        printed.insert(0, ("low loss", settings["low_loss"].name))
    return Products(row, makers, draw_report, printed, chapter)


def _warn_of_replaced_settings(fit: Fit, values: Settings) -> None:
    """An angle that is given for the one file that lacks it also applies to all those that record theirs."""
    metadata = fit.metadata
    replaced = []
    for setting in MICROSCOPE:
        given = values[setting.name]
        recorded = metadata.get_item(PARAMETERS[setting.name])
        if given is None or not isinstance(recorded, Real) or math.isclose(given, recorded, rel_tol=1e-3):
            continue
        unit = "keV" if setting.name == "beam_energy" else "mrad"
        words = setting.name.replace("_", " ")
        replaced.append(f"a {words} of {given:g} {unit} in place of {float(recorded):.4g}")
    if replaced:
        warn(
            f"Given settings replace those that the file records: {join_words(replaced)}.",
            ReconstructionWarning,
        )


def _picture_role(figure: Figure) -> str:
    return f"{figure.name}.png"


def _fit_for_maps(request: Request) -> tuple[Fit, Any, Measured | None]:
    """The fit, what to pass as its ``low_loss``, and the measured data unless the input is a saved fit."""
    low_loss = request.settings["low_loss"]
    if holds_fit(request.source):
        if request.settings["report"]:
            raise ValueError("--report shows the measured spectra, which a saved fit lacks. Leave it out.")
        fit = open_saved_fit(request.source, request.settings)
        for caution in fit.warnings:
            warn(caution, ReconstructionWarning)
        return fit, low_loss, None

    measured, low_loss = _open_with_low_loss(request)
    keywords = request.keywords(measured)
    is_measured = isinstance(low_loss, hs.signals.BaseSignal)
    if is_measured and not is_coarser(low_loss.data.shape[:-1], measured.signal.data.shape[:-1]):
        # On one grid the two are fitted together, so that the zero-loss peak gives the drift in energy.
        # The fit of the core loss then holds its low loss.
        return ei.fit([measured.signal, low_loss], **keywords)[0], None, measured
    return ei.fit(measured.signal, **keywords), low_loss, measured


def _open_with_low_loss(request: Request) -> tuple[Measured, Any]:
    """The spectra, and their low loss: a signal, the path of a saved fit, or None."""
    source = request.source
    settings = request.settings
    if (low_loss := settings["low_loss"]) is not None:
        if not holds_fit(low_loss):
            low_loss = open_low_loss(low_loss)
            release_later(low_loss, request.cleanup)
        return request.open(), low_loss

    reading = {name: settings[name] for name in ("reader", "reader_options")}
    may_be_dual = settings["select"] is None and QUANTITIES[settings["quantity"]].takes_low_loss
    pair = find_dual_eels(list_data_sets(source, **reading)) if may_be_dual else None
    if pair is None:
        return request.open(), None
    core, low = pair
    low_loss = open_signal(source, lazy=settings["lazy"], select=low.number, **reading)
    release_later(low_loss, request.cleanup)
    return open_measured(source, settings | {"select": core.number}, request.cleanup), low_loss


def _add_further_views(findings: Findings, quantity: Quantity, fit: Fit, values: Settings) -> None:
    """Add the profile of ``--along`` and the picture of ``--overlay``, if they are asked for."""
    stem = quantity.file_stem(values)
    result = findings.result
    has_elements = isinstance(result, ei.ElementMaps)
    if quantity.name == "elements" and not has_elements:
        return  # the findings say why
    if values["along"]:
        line = hs.roi.Line2DROI(*values["along"])
        if quantity.has_profile:
            profile = quantity.call(fit, values, along=line)
        elif quantity.name == "references":
            profile = result.average(values["average"], along=line)
        else:
            profile = result.profile(line)
        # Several profiles share one table, with a column for each.
        is_table = isinstance(profile, ei.Estimate | dict)
        findings.tables[f"{stem}-profile"] = profile if is_table else parts_of(profile)
        findings.figures.append(Figure(f"{stem}-profile-figure", "The profile", profile.plot))

    if names := values["overlay"]:
        maps = result.shares if quantity.name == "references" else result.amounts
        if unknown := [name for name in names if name not in maps]:
            raise ValueError(f"--overlay names {', '.join(unknown)}, but the maps are {', '.join(maps)}.")
        layers = {name: maps[name] for name in names}
        findings.figures.append(
            Figure(f"{stem}-overlay-figure", "The overlay", lambda: ei.plotting.overlay(layers))
        )


COMMANDS = {"reconstruct": reconstruct_file, "unmix": unmix_file, "map": map_file}
