"""Sentences for a paper's methods. Each is made from the record of what was really done."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .results import record_of, rows_of

if TYPE_CHECKING:
    from .._utils.estimate import Estimate
    from ..results import ElementMaps, Peaks, Phases, ReferenceMaps, WhiteLines
    from ..results._fit import Fit

Record = dict[str, Any]

#: How a paper would name each method. One that is not listed goes by its name in the package.
_METHOD_PHRASES = {
    "GP": "Gaussian-process regression, tuned on held-out pixels",
    "3S": "the method 3S of Monier et al. (2018)",
    "S2N": "the method S2N of Monier et al. (2018)",
    "CLS": "the method CLS of Monier et al. (2020)",
    "linear": "linear interpolation",
    "nearest": "the nearest measured spectrum",
}


def describe_fit(fit: "Fit") -> str:
    """The data, what was corrected in them, the model and its errors."""
    metadata = fit.metadata
    record = metadata.Reconstruction.as_dictionary()
    mask = metadata.Sampling.mask
    if "few_spectra" in record:
        return " ".join([_describe_few_spectra(fit, mask.size, record), *_describe_corrections(fit, record)])
    sentences = [
        _describe_data(fit, mask, record),
        *_describe_corrections(fit, record),
        _describe_model(fit, bool(mask.all()), record),
        _describe_errors(fit, record),
    ]
    return " ".join(sentences)


def _describe_few_spectra(fit: "Fit", count: int, record: Record) -> str:
    spectra = "The spectrum was" if count == 1 else f"The {count} spectra were"
    analysis = f"{spectra} analysed as measured, with eels_inpaint {record['version']} in HyperSpy."
    if not fit.has_errors:
        return f"{analysis} No statistical errors were estimated."
    return (
        f"{analysis} Errors are one standard deviation. The noise, and its correlation between neighbouring "
        "channels, were estimated from the roughness of the data."
    )


def _describe_data(fit: "Fit", mask: np.ndarray, record: Record) -> str:
    n_measurements = fit.instrument.current.data.size
    measurements = f"{n_measurements:,} measurements" if n_measurements > mask.sum() else "Measurements"
    fraction = "all" if mask.all() else f"{100 * mask.mean():.3g} %"
    size = " × ".join(map(str, mask.shape[::-1]))
    program = f"eels_inpaint {record['version']} in HyperSpy"
    return f"{measurements} at {fraction} of {size} pixels were analysed with {program}."


def _describe_corrections(fit: "Fit", record: Record) -> list[str]:
    sentences = []
    if fit.bad_channels:
        units = _energy_units(fit)
        spans = join_words([_span(window, units) for window in fit.bad_channels])
        sentences.append(f"Faulty detector channels from {spans} were interpolated from their neighbours.")
    if fit.instrument.rejected:
        places = join_words([str(entry) for entry in fit.instrument.rejected])
        sentences.append(f"With the frames counted from 0, these were left out: {places}.")
    if count := record.get("n_spikes"):
        sentences.append(f"{count} X-ray {'spike was' if count == 1 else 'spikes were'} left out.")
    if corrected := fit.instrument.corrected:
        # The instrument's printout starts with the size of each artefact that was corrected.
        sizes = [f"{name} ({size})" for name, size in rows_of(fit.instrument)[: len(corrected)]]
        sentences.append(f"The data were corrected for {join_words(sizes)}, as estimated from the spectra.")
    if record.get("energy_calibrated"):
        sentences.append("The energy axis was shifted to put the zero-loss peak at 0 eV.")
    if fit.damage is not None and "dose" not in record:  # the spectra of one spot along a time axis
        sentences.append("A critical dose was fitted to the change with time, which was left in the spectra.")
    elif fit.damage is not None:
        dose = f"a dose of {record['dose']:.3g} {fit.damage.units}" if record["dose"] else "zero dose"
        sentences.append(f"The change of the spectra with dose was fitted, and the results stand at {dose}.")
    return sentences


def _energy_units(fit: "Fit") -> str:
    units = fit.signal(lazy=True).axes_manager.signal_axes[0].units
    return units if isinstance(units, str) else ""


def _describe_model(fit: "Fit", is_full_scan: bool, record: Record) -> str:
    method = _METHOD_PHRASES.get(fit.method, f"the method {fit.method}")
    if "noise_std" not in record:  # the method has no model of the spectra, and keeps them as measured
        filled = "" if is_full_scan else f", and the gaps were filled by {method}"
        return f"The spectra were not denoised{filled}."
    if not fit.n_components:
        return "The spectra did not differ beyond their noise, so the model is their mean."
    components = f"{fit.n_components} principal component{'' if fit.n_components == 1 else 's'}"
    how_chosen = "" if "n_components" in record["options"] else " above the noise"
    done = "denoised" if is_full_scan else "denoised and completed"
    guided = ", with a guide image" if record["guided"] else ""
    return f"The spectra were reduced to {components}{how_chosen}, and {done} by {method}{guided}."


def _describe_errors(fit: "Fit", record: Record) -> str:
    if fit.has_errors:
        return "Errors are one standard deviation. Those of the maps were calibrated on held-out pixels."
    if "denoised" in record:
        return "The spectra had been denoised beforehand, so no statistical errors could be estimated."
    return "This method gives its maps no statistical errors."


def describe_elements(maps: "ElementMaps") -> str:
    from .._analysis.cross_sections.tables import CALCULATED

    record = record_of(maps)
    edges = [
        f"{symbol} {amount.value.metadata.Map.edge.partition(' at ')[0]}"
        for symbol, amount in maps.amounts.items()
    ]
    table = record["cross_sections"]
    cross_sections = "calculated Hartree-Slater" if table == CALCULATED else f"exspy's {table}"
    with_or_without = "with" if record["plural_scattering"] else "without"
    sentences = [
        f"The composition was found by fitting {cross_sections} cross-sections to {join_words(edges)}, "
        f"{with_or_without} plural scattering from a low-loss spectrum, for {record['beam_energy']:.4g} keV "
        f"and convergence and collection semi-angles of {record['convergence_angle']:.3g} and "
        f"{record['collection_angle']:.3g} mrad.",
        "Systematic errors cover the cross-sections, the fine structure, the background and the thickness.",
    ]
    if thickness := record.get("assumed_thickness"):
        sentences.append(
            f"Since edges overlap, the plural scattering of a sample with t/λ = {thickness} was assumed."
        )
    if standard := record.get("calibrated_by"):
        sentences.append(f"The amounts were scaled to give a standard its known composition, {standard}.")
    return " ".join(sentences)


def describe_phases(phases: "Phases") -> str:
    record = phases.labels.metadata.Map
    allowance = ""
    if record.plural_scattering:
        allowance = ", allowing for energy drift and plural scattering"
    sentences = [
        f"Phases were selected stepwise from the denoised spectra{allowance}.",
        "Each phase's spectrum is the mean of its purest pixels, and the maps were found by non-negative "
        "least squares with SUNSAL.",
    ]
    if record.film_subtracted:
        sentences.append("The spectrum of the supporting film was subtracted from those of the particles.")
    if any(phase.composition for phase in phases):
        sentences.append(
            "Compositions come from calculated Hartree-Slater cross-sections of each phase's edges."
        )
    return " ".join(sentences)


def describe_counts(counts: "Estimate") -> str:
    record = record_of(counts)
    return f"The counts were summed from {_window(record)}{_background(record)}.{_deconvolution(record)}"


def describe_peak(position: "Estimate") -> str:
    record = record_of(position)
    return (
        f"The position of the highest peak was found from {_window(record)}"
        f"{_background(record)}.{_deconvolution(record)}"
    )


def describe_ratio(ratio: "Estimate") -> str:
    record = record_of(ratio)
    return (
        f"The counts from {_window(record)} were divided by those from "
        f"{_window(record, 'denominator')}{_background(record)}.{_deconvolution(record)}"
    )


def describe_references(found: "ReferenceMaps") -> str:
    record = record_of(found)
    names = join_words([str(name) for name in found.shares])
    scaled = "scaled to one area" if record["normalise"] else "as they were scaled"
    plural = ", with plural scattering from a low-loss spectrum" if record["plural_scattering"] else ""
    changed = "broadened" if found.broadening >= 0 else "sharpened"
    return (
        f"The reference spectra {names}, {scaled}, were fitted from {_window(record)}{_background(record)}"
        f"{plural}. They were shifted by {found.shift:+.2f} eV and {changed} by "
        f"{abs(found.broadening):.2f} eV."
    )


def describe_white_lines(lines: "WhiteLines") -> str:
    record = record_of(lines)
    units = record["units"]
    per_cent = 100 * record["step_fraction"]
    windows = join_words([_span(window, units) for window in record["windows"]])
    return (
        f"The {record['lines']} ratio of {record['element']} was measured{_background(record)}. "
        f"A double step was subtracted, which rose at the two lines, by {per_cent:.0f} % of its height at "
        f"the first, to the continuum from {_window(record, 'continuum')}. The lines were "
        f"summed from {windows}, in windows that moved with the first line. Systematic errors cover the "
        f"choice of the windows and of the step.{_deconvolution(record)}"
    )


def describe_peaks(peaks: "Peaks") -> str:
    record = record_of(peaks)
    shape = record["shape"].title()
    fitted = f"One {shape} peak was" if len(peaks) == 1 else f"{len(peaks)} {shape} peaks were"
    return (
        f"{fitted} fitted by least squares from {_window(record)}{_background(record)}. Widths are full "
        f"widths at half maximum.{_deconvolution(record)}"
    )


def describe_thickness(thickness: "Estimate") -> str:
    record = record_of(thickness)
    sentences = ["The thickness, in inelastic mean free paths, was found by the log-ratio method."]
    if "mean_free_path" in record:
        origin = f", as exspy estimates it for {record['density']:g} g/cm³" if "density" in record else ""
        sentences.append(
            f"It was converted with a mean free path of {record['mean_free_path']:.4g} nm{origin}, whose "
            f"error was taken as {100 * record['systematic']:.0f} %."
        )
    return " ".join(sentences)


def _deconvolution(record: Record) -> str:
    """A sentence to add, with its leading space, or nothing."""
    if not record.get("deconvolved"):
        return ""
    return " Plural scattering was removed by deconvolution with the low-loss spectrum."


def _window(record: Record, key: str = "window") -> str:
    return _span(record[key], record["units"])


def _background(record: Record) -> str:
    """A clause to follow the window, which is empty if no background was removed."""
    if record["background_model"] == "none":
        return ""
    spans = [_span(span, record["units"]) for span in np.reshape(record["background"], (-1, 2))]
    return f", above a {record['background_model']} fitted from {join_words(spans)}"


def _span(ends: Sequence[float], units: str) -> str:
    return f"{ends[0]:g} to {ends[1]:g} {units}".rstrip()


def join_words(words: Sequence[str]) -> str:
    """Join words as in "A, B and C"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"
