"""From a fit and reference spectra to each pixel's share of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from hyperspy.roi import BaseROI
from scipy import ndimage

from .._chemistry.background import EXPONENT_OFFSETS, Mixture, between_nodes, own_exponents, power_law_at
from .._chemistry.fine_structure.references import (
    FARTHEST_SHIFT,
    MOST_REFERENCES,
    Alignment,
    Reference,
    ReferenceModel,
    non_negative,
)
from .._chemistry.plural_scattering import convolved
from .._reading.spectrum_files import read_spectrum
from .._reading.template import axis_units
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .._support.units import ELECTRONVOLTS
from .._support.warnings import ReconstructionWarning, recording, warn
from ..results._reference_maps import FittedRange, ReferenceFit, ReferenceMaps
from .amounts import Thickness
from .bonding import energy_doubt, say_blank, stands_out
from .contents import Contents
from .core_loss import region_noise, regions_in
from .maps import removal_for, window_record
from .quantities import Quantity
from .windows import one_window, region_weights, require_calibration, require_spectra, window_weights

_UNCOVERED = 0.15  # of the window, where a reference may be missing
_ALIKE = 0.03  # of a reference, that the others cannot make up
_UNEXPLAINED, _OVER_NOISE = 0.15, 3.0  # of the edge, and times the noise
_LOOSE_SHIFT = 0.3  # eV
_UNEVEN = 5.0  # between the heights of references


@single_threaded_blas()
def reference_maps(
    contents: Contents,
    references: Any,
    window: Any,
    background: Any,
    thickness: Thickness,
    given: tuple[float | None, float | None],
) -> ReferenceMaps:
    template = require_spectra(contents.template)
    require_calibration(template, "`references`")
    if not isinstance(references, Mapping) or not 2 <= len(references) <= MOST_REFERENCES:
        raise ValueError(
            f"Give 2 to {MOST_REFERENCES} references by name, such as "
            f"{{'Mn2+': 'MnO.msa', 'Mn3+': spectrum}}."
        )
    if not all(own is None or (isinstance(own, int | float | np.number) and abs(own) < 1e3) for own in given):
        raise ValueError(
            f"`shift` and `broadening` are numbers of eV, or None to have them found; not {given}."
        )
    unit = ELECTRONVOLTS.get(axis_units(template.energy or {}), 1.0)
    energies, inside = unit * template.energies, one_window(template.energies, window)
    if not np.allclose(np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3):
        raise ValueError("`references` needs evenly spaced channels, in rising energy.")
    if inside.sum() < len(references) + 4:
        raise ValueError(
            f"{len(references)} references need a window of {len(references) + 4} channels or more. Widen it."
        )

    with recording() as warnings:
        windows = FittedRange(contents, inside, background)
        own = {
            name: _reference(windows, thickness, source, name, unit) for name, source in references.items()
        }
        used = (
            inside
            if background is None
            else inside + window_weights(template.energies, background).max(axis=0)
        )
        model = ReferenceModel(energies, list(own.values()), used / _noise(contents, used > 0))
        regions = regions_in(contents, inside > 0)
        spectra, noise = (
            contents.cube.means(regions),
            region_noise(contents, regions)[:, inside > 0].mean(axis=1),
        )
        scattering = thickness.spectrum(spectra[0], regions[0]).scattering
        scaled = spectra / (noise if noise.all() else np.ones(len(noise)))[:, None]
        alignment, shift_std = model.aligned(
            scaled, [windows.backgrounds(own) for own in spectra], scattering, *given
        )
        for name, reference in own.items():
            _require_covered(name, reference, energies[inside > 0] - alignment.shift)
        shapes = model.shapes(alignment, scattering)
        apart = model.apart(shapes, windows.backgrounds(spectra[0]))
        _check_references(list(own), shapes * inside, apart)

        coefficients, slopes = _coefficients(model, alignment, windows, thickness)
        coefficients = non_negative(coefficients, apart @ apart.T)
        total = Quantity(coefficients.sum(axis=1), Mixture(slopes.sum(axis=1), thickness.mixing))
        totals = np.where(stands_out(contents, total), total.values, np.nan)
        record = window_record(template, window, background) | alignment._asdict() | {"shift_std": shift_std}
        record |= {
            "blank": say_blank(totals, "none of these edges"),
            "plural_scattering": scattering is not None,
        }
        found = ReferenceFit(
            tuple(own), model, alignment, windows, thickness, coefficients, totals, slopes, record
        )
        _warn_of_misfit(found, regions, given[0] is None)
    return ReferenceMaps(found, tuple(warnings), energy_doubt(contents))


def _reference(windows: FittedRange, thickness: Thickness, source: Any, name: str, unit: float) -> Reference:
    contents, template = windows.contents, windows.contents.template
    if not (
        isinstance(source, BaseROI)
        or getattr(
            getattr(source, "data", None) if hasattr(source, "axes_manager") else source, "dtype", None
        )
        == np.bool_
    ):
        energies, values, own_unit = read_spectrum(source, f"The reference {name!r}", str(name))
        reference = Reference(energies * ELECTRONVOLTS.get(own_unit, unit), values)
        _require_covered(name, reference, unit * template.energies[windows.inside > 0], FARTHEST_SHIFT)
        return reference
    shares = region_weights(template, source)
    counts, scattering = thickness.spectrum(contents.cube.means(shares[None])[0], shares)
    if windows.background is not None:
        counts = removal_for(template, counts, windows.inside, windows.background).of(counts[None])[0]
    counts = counts * (np.arange(len(counts)) >= windows.inside.argmax())
    undoing = scattering and scattering.kernel(
        unit * float(np.diff(template.energies).mean()), len(counts), -1
    )
    return Reference(unit * template.energies, convolved(counts[None], undoing)[0], is_own=True)


def _require_covered(name: str, reference: Reference, wanted: Array, slack: float = 0.0) -> None:
    low, high = reference.energies[[0, -1]]
    if not reference.is_own and np.mean((wanted < low - slack) | (wanted > high + slack)) > _UNCOVERED:
        raise ValueError(
            f"The reference {name!r} spans {low:g} to {high:g} eV, but the window "
            f"needs {wanted[0]:g} to {wanted[-1]:g}. Check its axis, or narrow the window."
        )


def _noise(contents: Contents, used: Array) -> Array:
    noise = contents.record.get("noise_std", np.zeros(len(used)))
    variance = ndimage.convolve1d(
        noise**2 if noise[used].any() else np.abs(contents.mean_spectrum), np.full(5, 0.2)
    )
    return np.sqrt(np.maximum(variance, 0.05 * variance[used].mean() or 1.0))


def _check_references(names: list[str], shapes: Array, apart: Array) -> None:
    lengths = np.linalg.norm(apart, axis=1)
    if not (heights := shapes.sum(axis=1)).min() > 0:
        raise ValueError(
            f"The reference {names[int(heights.argmin())]!r} has no counts in the window. Check its axis."
        )
    directions, sizes, _ = np.linalg.svd(apart / lengths[:, None].clip(1e-200), full_matrices=False)
    alike = ", ".join(
        repr(name) for name, part in zip(names, directions[:, -1], strict=True) if abs(part) > 0.2
    )
    if sizes[-1] < 1e-4:
        raise ValueError(f"The references {alike} cannot be told apart in this window. Leave one out.")
    if sizes[-1] < _ALIKE:
        warn(
            f"The references {alike} can hardly be told apart in this window, so their shares depend on "
            "small errors. Leave one out, or widen the window.",
            ReconstructionWarning,
        )
    if heights.max() > _UNEVEN * heights.min():
        warn(
            f"The reference {names[int(heights.argmax())]!r} is {heights.max() / heights.min():.2g} times as "
            f"high as {names[int(heights.argmin())]!r}. Shares count references as they are scaled, so scale "
            "them alike.",
            ReconstructionWarning,
        )


def _coefficients(
    model: ReferenceModel, alignment: Alignment, windows: FittedRange, thickness: Thickness
) -> tuple[Array, Array]:
    """Each pixel's; and the weights, (thicknesses, references, channels), that give them nearly enough."""
    contents, count = windows.contents, len(model.references)
    backgrounds, exponents = [windows.backgrounds(contents.mean_spectrum)], np.zeros(1)
    if windows.is_power_law:
        exponents = windows.removal(contents.mean_spectrum).exponent + EXPONENT_OFFSETS
        fitted = window_weights(contents.template.energies, windows.background)[0]
        backgrounds = [power_law_at(contents.template.energies, fitted, own).shapes for own in exponents]
    shapes = [model.shapes(alignment, node) for node in thickness.nodes]
    weights = np.array([[model.weights(own, rows) for rows in backgrounds] for own in shapes])
    found = sum(
        shares[:, None] * contents.cube.sums(own.reshape(-1, own.shape[-1]))
        for shares, own in zip(thickness.mixing.T, weights, strict=True)
    )
    found, mixing = np.reshape(found, (-1, *weights.shape[1:3])), np.ones((1, 1))
    if windows.is_power_law:
        mixing = between_nodes(own_exponents(found[..., count], found[..., count + 1], exponents), exponents)
    return np.sum(mixing[..., None] * found[..., :count], axis=1), weights[:, len(exponents) // 2, :count]


def _warn_of_misfit(found: ReferenceFit, regions: Array, shift_was_sought: bool) -> None:
    worst, inside = 0.0, found.windows.inside > 0
    for shares, noise in zip(regions, region_noise(found.windows.contents, regions), strict=True):
        spectrum, background, parts = found.parts(shares)
        left, edge = (spectrum - background - parts.sum(axis=0))[inside], (spectrum - background)[inside]
        # Where the fit has no model of the noise, the roughness of what is left tells it.
        chance = np.linalg.norm(noise[inside]) or np.linalg.norm(np.diff(left, 2)) / np.sqrt(6)
        if np.linalg.norm(left) > _OVER_NOISE * chance and shares @ np.isfinite(found.totals) > 0.5:
            worst = max(worst, float(np.linalg.norm(left) / np.linalg.norm(edge)))
    if worst > _UNEXPLAINED:
        warn(
            f"The references do not explain the data: they leave up to {worst:.0%} of the edge. One may be "
            "missing, or the sample may be thick. Look at `plot_model`.",
            ReconstructionWarning,
        )
    if (error := found.record["shift_std"]) > _LOOSE_SHIFT:
        warn(
            f"The references' shift is uncertain by {error:.1f} eV. Another shift would give other shares, "
            "and the error bars leave that out. Give `shift`, from an edge of known energy.",
            ReconstructionWarning,
        )
    if shift_was_sought and abs(found.alignment.shift) > FARTHEST_SHIFT - 0.5:
        warn(
            f"The references' shift is {FARTHEST_SHIFT:g} eV or more, which is as far as it is sought. Check "
            "their axes, or give `shift`.",
            ReconstructionWarning,
        )
