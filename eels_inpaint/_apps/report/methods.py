"""Sentences for a paper's methods. Each is made from the record of what was really done."""

from typing import Any

import numpy as np

from ..._analysis.cross_sections.tables import CALCULATED
from ..._fitting.bad_channels import spelled
from ...results import ElementMaps, Phases, ReferenceMaps
from ...results._fit import Fit

THICKNESS = "The thickness, in inelastic mean free paths, was found by the log-ratio method."
_MAPS_BY = {
    "GP": "Gaussian-process regression, tuned on held-out pixels",
    "3S": "the method 3S of Monier et al. (2018)",
    "S2N": "the method S2N of Monier et al. (2018)",
    "CLS": "the method CLS of Monier et al. (2020)",
}
_WITHOUT_A_MODEL = {"linear": "linear interpolation", "nearest": "the nearest measured spectrum"}


def of_fit(fit: Fit) -> str:
    record = fit.metadata.Reconstruction.as_dictionary()
    return " ".join([_data(fit, record), *_corrections(fit, record), _model(fit, record), _errors(fit)])


def _data(fit: Fit, record: dict[str, Any]) -> str:
    mask, visits = fit._visited[0], len(fit.instrument._traces["time"])
    size = " × ".join(map(str, mask.shape[::-1]))
    share = "all" if mask.all() else f"{100 * mask.mean():.3g} %"
    count = f"{visits:,} measurements" if visits > mask.sum() else "Measurements"
    program = f"eels_inpaint {record['version']} in HyperSpy"
    return f"{count} at {share} of {size} pixels were analysed with {program}."


def _corrections(fit: Fit, record: dict[str, Any]) -> list[str]:
    sentences = []
    if "bad_channels" in record:
        channels = spelled(fit._template, record["bad_channels"])
        sentences.append(f"Faulty detector channels at {channels} were bridged from their neighbours.")
    if rejected := fit.instrument.rejected:
        places = _listed([str(entry) for entry in rejected])
        sentences.append(f"With the frames counted from 0, these were left out: {places}.")
    if count := record.get("n_spikes"):
        sentences.append(f"{count} X-ray {'spike was' if count == 1 else 'spikes were'} left out.")
    if flaws := [f"{name} ({size})" for name, size in fit.instrument._findings()]:
        sentences.append(f"The data were corrected for {_listed(flaws)}, as estimated from the spectra.")
    if record.get("energy_calibrated"):
        sentences.append("The energy axis was shifted to put the zero-loss peak at 0 eV.")
    if (damage := fit.damage) is not None:
        dose = f"a dose of {damage._shown_at:.3g} {damage.units}" if damage._shown_at else "zero dose"
        sentences.append(f"The change of the spectra with dose was fitted, and the results stand at {dose}.")
    return sentences


def _model(fit: Fit, record: dict[str, Any]) -> str:
    is_full = fit._visited[0].all()
    if fit.method in _WITHOUT_A_MODEL:
        filled = "" if is_full else f", and the gaps were filled by {_WITHOUT_A_MODEL[fit.method]}"
        return f"The spectra were not denoised{filled}."
    if not fit.n_components:
        return "The spectra did not differ beyond their noise, so the model is their mean."
    components = f"{fit.n_components} principal component{'' if fit.n_components == 1 else 's'}"
    chosen = "" if "n_components" in record["options"] else " above the noise"
    done = "denoised" if is_full else "denoised and completed"
    guided = ", with a guide image" if record["guided"] else ""
    return f"The spectra were reduced to {components}{chosen}, and {done} by {_MAPS_BY[fit.method]}{guided}."


def _errors(fit: Fit) -> str:
    if fit._errors_were_dropped:
        return "The spectra had been denoised beforehand, so no statistical errors could be estimated."
    if not fit.has_errors:
        return "This method gives its maps no statistical errors."
    return "Uncertainties are one standard deviation. Those of the maps were calibrated on held-out pixels."


def of_elements(maps: ElementMaps) -> str:
    source = maps._made_from
    settings = source.settings
    edges = [f"{name} {shell.name}" for name, shell in source.quantification.found.edges.items()]
    table = settings["cross_sections"]
    table = "calculated Hartree-Slater" if table == CALCULATED else f"exspy's {table}"
    plural = "with" if settings["plural_scattering"] else "without"
    text = (
        f"The composition was found by fitting {table} cross-sections to {_listed(edges)}, {plural} plural "
        f"scattering from a low-loss spectrum, for {settings['beam_energy']:.4g} keV and convergence and "
        f"collection semi-angles of {settings['convergence_angle']:.3g} and "
        f"{settings['collection_angle']:.3g} mrad. Systematic errors cover the cross-sections, the fine "
        "structure, the background and the thickness."
    )
    if thickness := settings["assumed_thickness"]:
        text += f" Since edges overlap, the plural scattering of a sample with t/λ = {thickness} was assumed."
    if standard := settings.get("calibrated_by"):
        text += f" The amounts were scaled to give a known region the composition {standard}."
    return text


def of_phases(phases: Phases) -> str:
    allowed = ""
    if phases._sample.kind.plasmon is not None:
        allowed = ", allowing for energy drift and plural scattering"
    text = (
        f"Phases were selected stepwise from the denoised spectra{allowed}. Each phase's spectrum is "
        "the mean "
        "of its purest pixels, and the maps were found by non-negative least squares with SUNSAL."
    )
    if any(phase._found.film is not None for phase in phases):
        text += " The spectrum of the supporting film was subtracted from those of the particles."
    if any(phase.composition for phase in phases):
        text += " Compositions come from calculated Hartree-Slater cross-sections of each phase's edges."
    return text


def of_window(made: dict[str, Any]) -> str:
    """From a map's `metadata.Map`."""
    counts = f"the counts from {_span(made['window'], made)}"
    what = {"map": counts, "peak": f"the position of the peak in {counts}"}.get(made["name"])
    what = what or f"the ratio of {counts} to those from {_span(made['denominator'], made)}"
    return f"The map shows {what}{_background(made)}."


def of_references(found: ReferenceMaps) -> str:
    made = found._record
    scaled = "scaled to one area" if made["normalise"] else "as they were scaled"
    plural = ", with plural scattering from a low-loss spectrum" if made["plural_scattering"] else ""
    changed = "broadened" if found.broadening >= 0 else "sharpened"
    return (
        f"The reference spectra {_listed([str(name) for name in found.shares])}, {scaled}, were fitted from "
        f"{_span(made['window'], made)}{_background(made)}{plural}. They were shifted by {found.shift:+.2f} "
        f"eV and {changed} by {abs(found.broadening):.2f} eV."
    )


def _background(made: dict[str, Any]) -> str:
    if made["background_model"] == "none":
        return ""
    spans = [_span(span, made) for span in np.reshape(made["background"], (-1, 2))]
    return f", above a {made['background_model']} fitted from {_listed(spans)}"


def _span(ends: Any, made: dict[str, Any]) -> str:
    return f"{ends[0]:g} to {ends[1]:g} {made['units']}".rstrip()


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
