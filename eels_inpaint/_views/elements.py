"""Each element's map and atomic per cent."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from .._chemistry.background import between_nodes
from .._chemistry.quantification import EdgeModel, resampled_spread
from .._model.factors import Factors
from .._reading.template import axis_units
from .._subspace.noise import noise_variance
from .._support.estimate import Estimate
from .._support.summaries import as_html, as_text
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, recording, warn
from .._writing.export import save_named
from . import cross_sections
from .contents import Contents
from .cross_sections import Edge, Table
from .maps import as_estimate
from .windows import require_calibration, window_bounds, window_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYSTEMATIC = (
    "The error bars are statistical. Cross-sections add a systematic error that they leave out, often a "
    "tenth of each amount, and more for hydrogenic L edges."
)
_BEFORE_ONSET = 6.0  # eV that a chemical shift, a pre-peak or the resolution may take an edge down
_LEAST_CHANNELS = 4  # before the first edge, and after the last
# The range of the fit: from this share of the first onset, to this far past the last. One smooth
# background holds no further.
_RANGE_START, _RANGE_PAST, _RANGE_SHARE_PAST = 0.7, 200.0, 0.4
_NEGATIVE, _NEGATIVE_SHARE = 5.0, 0.02  # deviations below zero, in this share of the map, are no chance
_PRESENT = 2.0  # deviations of the total amount; below that there is vacuum, which has no composition
_PRESENT_SHARE = 0.02  # the same without error bars, as a share of the largest total


@dataclass(frozen=True, repr=False)
class ElementMaps:
    """The result of `Fit.elements`. The settings are in each map's ``metadata.Map``.

    Attributes
    ----------
    amounts : dict of Estimate
        By symbol: counts over cross-section, which is proportional to the atoms for each area.
    percent : dict of Estimate
        Atomic per cent among these elements; NaN in vacuum.
    warnings : tuple of str
    """

    amounts: dict[str, Estimate]
    percent: dict[str, Estimate]
    warnings: tuple[str, ...]

    def plot(self) -> "Figure":
        """Show each element's amount and atomic per cent, and the error of that."""
        from ..plotting._estimates import elements_figure

        return elements_figure(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write NAME_C, NAME_C_percent and their _std for each element, and return the paths.

        The suffix of `path` gives the format: .hspy (the default), .zspy or .tif. A .png is one picture.
        """
        return save_named(self, self._parts(), path, overwrite)

    def _parts(self) -> dict[str, Estimate]:
        return self.amounts | {f"{name}_percent": maps for name, maps in self.percent.items()}

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        total = sum(float(maps.value.data.sum()) for maps in self.amounts.values()) or np.nan
        rows = []
        for name, (value, std) in self.percent.items():
            overall = f"{100 * self.amounts[name].value.data.sum() / total:.1f} at. % overall"
            usual = (
                ""
                if std is None or np.isnan(value.data).all()
                else f"; a pixel is usually ± {np.nanmedian(std.data):.2g}"
            )
            rows.append((name, f"{value.metadata.Map.edge}: {overall}{usual}"))
        made = next(iter(self.amounts.values())).value.metadata.Map
        heading = f"Elements, by {made.cross_sections} cross-sections"
        heading += ", with plural scattering" * made.plural_scattering
        return heading, [*rows, ("note", SYSTEMATIC), *(("warning", text) for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def element_maps(
    contents: Contents,
    elements: str | Sequence[str] | None,
    given: dict[str, float | None],
    table: Table,
    scattering: dict[str, Array],
    signal_range: Any,
    width: float,
) -> ElementMaps:
    energies = _energy_losses(contents)
    if not isinstance(width, int | float | np.number) or not 0 <= width < np.inf:
        raise ValueError(f"`fine_structure_width` is in eV, and 0 or more; not {width!r}.")
    allowed = (
        np.ones(len(energies), bool)
        if signal_range is None
        else window_weights(contents.template.energies, window_bounds(signal_range))[0] > 0
    )
    with recording() as notes:
        edges = _edges(contents, elements, energies[allowed], table)
        parameters = cross_sections.microscope(contents.template.source.metadata, given)
        model = _model(
            contents, edges, energies, None if signal_range is None else allowed, width, table, parameters
        )
        spreads, mixing = _spreads(scattering, energies)
        weights = np.array([model.weights(spread) for spread in spreads])
        _warn_of_misfit(model, _misfit(contents, model, spreads, mixing))
        amounts, amount_errors, percent, percent_errors = _amounts(contents, weights, mixing)
        for name, amount, error in zip(edges, amounts, amount_errors, strict=True):
            _warn_if_negative(name, amount, error)

    made = parameters | {
        "cross_sections": table.name,
        "plural_scattering": bool(scattering),
        "signal_range": energies[model.fitted][[0, -1]],
        "fine_structure_width": float(width),
        "note": SYSTEMATIC,
    }
    by_element: list[dict[str, Estimate]] = [{}, {}]
    for number, (name, own) in enumerate(edges.items()):
        about = made | {"element": name, "edge": f"{own[0].shell} at {own[0].onset:g} eV"}
        by_element[0][name] = as_estimate(
            contents, (amounts[number], amount_errors[number]), name, about, "Counts per barn"
        )
        by_element[1][name] = as_estimate(
            contents, (percent[number], percent_errors[number]), name, about, "Atomic per cent"
        )
    return ElementMaps(by_element[0], by_element[1], tuple(notes))


def _energy_losses(contents: Contents) -> Array:
    template = contents.template
    require_calibration(template, "`elements`")
    assert template.energy is not None
    energies, units = template.energy_losses, axis_units(template.energy)
    if energies is None or units not in ("", "eV", "keV", "meV"):
        raise ValueError(
            "`elements` fits EELS edges on an axis in eV, but these data are "
            f"{template.full_type or 'spectra'} in {units or 'no unit'}. Use `map` with a window on each "
            "side of a line as the `background`."
        )
    if len(energies) < 4 * _LEAST_CHANNELS or not np.allclose(
        np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3
    ):
        raise ValueError(
            f"`elements` needs {4 * _LEAST_CHANNELS} or more evenly spaced channels, in rising energy."
        )
    return energies


def _edges(
    contents: Contents, elements: str | Sequence[str] | None, energies: Array, table: Table
) -> dict[str, list[Edge]]:
    names = (
        contents.template.source.metadata.get_item("Sample.elements", ()) if elements is None else elements
    )
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if not names:
        raise ValueError(
            "No element was given, and the metadata list none. Give `elements`, such as ['C', 'N', 'O']."
        )
    low, high = (
        energies[min(_LEAST_CHANNELS, len(energies) - 1)] + _BEFORE_ONSET,
        energies[max(len(energies) - 2 * _LEAST_CHANNELS, 0)],
    )
    edges, reasons = {}, []
    for name in names:
        try:
            edges[name] = cross_sections.edges_within(name, low, high, table)
        except ValueError as error:
            if elements is not None:
                raise
            reasons.append(str(error))
    if not edges:
        raise ValueError(" ".join(reasons))
    for reason in reasons:
        warn(f"An element of the metadata was left out. {reason}", ReconstructionWarning)
    # exspy keeps the metadata's elements as a set, whose order changes from run to run.
    return edges if elements is not None else dict(sorted(edges.items(), key=lambda item: item[1][0].onset))


def _model(
    contents: Contents,
    edges: dict[str, list[Edge]],
    energies: Array,
    fitted: Array | None,
    width: float,
    table: Table,
    parameters: dict[str, float],
) -> EdgeModel:
    onsets = np.array([edge.onset for own in edges.values() for edge in own if edge.major])
    if fitted is None:
        start = min(
            _RANGE_START * onsets.min(), energies[energies < onsets.min() - _BEFORE_ONSET][-_LEAST_CHANNELS]
        )
        fitted = (energies >= start) & (
            energies <= onsets.max() + max(_RANGE_PAST, _RANGE_SHARE_PAST * onsets.max())
        )
    fitted = fitted & (energies > 0)
    step, end = energies[1] - energies[0], energies[fitted][-1]
    structured = np.zeros(len(energies), bool)
    for onset in onsets:
        structured |= (energies > onset - _BEFORE_ONSET - step / 2) & (
            energies < onset + min(width, (end - onset) / 2)
        )
    mean, before = contents.mean_spectrum, fitted & (energies < onsets.min() - _BEFORE_ONSET)
    positive = before & (mean > 0)
    exponent = (
        -np.polyfit(np.log(energies[positive]), np.log(mean[positive]), 1)[0] if positive.sum() > 2 else 3.0
    )
    noise = contents.record.get("noise_std", np.zeros(1))
    variance = ndimage.uniform_filter1d(noise**2 if noise.any() else np.abs(mean), 9)
    deviation = np.sqrt(np.maximum(variance, 1e-3 * variance[fitted].mean())) + 1e-300
    # As in exspy, so that the amounts are the intensities of its edges.
    channel = step if (contents.template.energy or {}).get("is_binned", True) else 1.0
    sections = [
        channel * cross_sections.cross_section(own, energies, table, parameters) for own in edges.values()
    ]
    return EdgeModel(
        energies, np.array(sections), fitted, structured & fitted, deviation, float(np.clip(exponent, 0, 8))
    )


def _spreads(scattering: dict[str, Array], energies: Array) -> tuple[list[Array | None], Array]:
    """The low-loss spectra to fit with, and each pixel's share of each."""
    if not scattering:
        return [None], np.ones((1, 1))
    step = energies[1] - energies[0]
    spreads: list[Array | None] = [
        resampled_spread(scattering["losses"], spectrum, step, len(energies))
        for spectrum in scattering["spectra"]
    ]
    return spreads, between_nodes(np.nan_to_num(scattering["thickness"]), scattering["nodes"])


def _misfit(contents: Contents, model: EdgeModel, spreads: list[Array | None], mixing: Array) -> float | None:
    cube, count = contents.cube, contents.mask.sum()
    correlation = np.ones(1) if cube.errors is None else cube.errors.correlation
    noise = np.sqrt(noise_variance(np.ones(50), correlation) / 50)
    if spreads[0] is None:
        spectra = contents.mean_spectrum[None]
        if isinstance(cube, Factors):
            spectra = np.vstack([spectra, cube.spectra[1:] * cube.coefficients[:, 1:].std(axis=0)[:, None]])
        return model.misfit(spectra, np.full(len(spectra), noise / np.sqrt(count)), None)
    # Each thickness has its own model, so only the mean spectrum of each can be tested.
    for shares, spread in zip(mixing.T, spreads, strict=True):
        if shares.any():
            error = np.full(1, noise / np.sqrt(count * shares.mean()))
            if (energy := model.misfit(cube.means(shares[None] / shares.sum()), error, spread)) is not None:
                return energy
    return None


def _warn_of_misfit(model: EdgeModel, energy: float | None) -> None:
    if energy is not None:
        near = cross_sections.edges_near(energy, max(8.0, 2 * (model.energies[1] - model.energies[0])))[:3]
        structured = model.energies[model.structured]
        wider = np.any((structured <= energy) & (structured > energy - _BEFORE_ONSET))
        warn(
            f"The model fits badly at {energy:.0f} eV, so the amounts are biased. "
            + "The fine structure may reach past `fine_structure_width`. " * bool(wider)
            + "An element may be left out"
            + f" ({', '.join(near)})" * bool(near)
            + "; or the sample is thick, or the energy axis is off. Add the element, or narrow "
            "`signal_range`.",
            ReconstructionWarning,
        )


def _warn_if_negative(name: str, amount: Array, error: Array | None) -> None:
    if error is not None and (share := np.mean(amount < -_NEGATIVE * error)) > _NEGATIVE_SHARE:
        warn(
            f"{name} is negative beyond its error bar in {share:.0%} of the map, so the model does not hold "
            "there: the tail of an earlier edge or the background has another shape. For this element, "
            "prefer `map` with a background just before its edge.",
            ReconstructionWarning,
        )


def _amounts(contents: Contents, weights: Array, mixing: Array) -> tuple[Any, Any, Any, Any]:
    """Amounts, per cent and their errors, as (elements, pixels), from (spreads, elements, channels)."""
    cube, count, flat = contents.cube, weights.shape[1], weights.reshape(-1, weights.shape[2])
    pixels = int(np.prod(contents.template.grid))
    mixing = np.broadcast_to(mixing, (pixels, len(weights)))
    amounts = sum(share[:, None] * cube.sums(own) for share, own in zip(mixing.T, weights, strict=True))
    amounts = np.asarray(amounts)
    total = amounts.sum(axis=1)

    def deviation(slopes: Array) -> Array | None:
        """Of a function of the amounts with these slopes."""
        if not isinstance(cube, Factors) or cube.errors is None:
            return None
        slopes = np.broadcast_to(slopes, (pixels, count))
        return cube.mixed_deviations(
            flat, lambda block: (mixing[block, :, None] * slopes[block, None]).reshape(-1, len(flat))
        )

    total_error = deviation(np.ones(count))
    least = _PRESENT_SHARE * np.abs(total).max() if total_error is None else _PRESENT * total_error
    total = np.where(total > least, total, np.nan)[:, None]
    shares = amounts / total
    return (
        amounts.T,
        [deviation(own) for own in np.eye(count)],
        100 * shares.T,
        [deviation(100 * (own - shares[:, [number]]) / total) for number, own in enumerate(np.eye(count))],
    )
