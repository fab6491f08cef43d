"""Counts in energy windows, and a region's spectrum, each above a background if that is wanted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._chemistry.background import Mixture, Removal, above_power_law, line_removal, power_law_removal
from .._model.draws import mean_deviations
from .._model.factors import Factors
from .._reading.template import Template, axis_dicts, axis_units, index_axis
from .._support.estimate import Estimate
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from .contents import Contents
from .quantities import Quantity, shown
from .windows import region_weights, require_calibration, require_spectra, window_bounds, window_weights

Sums = Callable[[Array], Array]

_RISING = 1.05  # from one half of the background window to the other
_LEAST_CHANNELS = 3  # to which two parameters are fitted


def window_map(contents: Contents, window: Any, background: Any, along: Any) -> Estimate:
    template = require_spectra(contents.template)
    record = window_record(template, window, background)
    estimates = [
        shown(contents, window_counts(contents, row, background), "map", record, along=along)
        for row in window_weights(template.energies, window)
    ]
    if window_bounds(window).ndim == 1:
        return estimates[0]
    return Estimate(*(_stacked(template, own) for own in zip(*estimates, strict=True)))


def _stacked(template: Template, signals: tuple[Any, ...]) -> Any:
    if (first := signals[0]) is None:
        return None
    data, axes = np.array([own.data for own in signals]), axis_dicts(first.axes_manager.signal_axes)
    stack = template.signal(data, [index_axis("window", len(data))], axes, "")
    stack.metadata.General.title = first.metadata.General.title
    stack.metadata.add_dictionary({"Map": first.metadata.Map.as_dictionary()})
    return stack


def window_record(template: Template, window: Any, background: Any) -> dict[str, Any]:
    record = {
        "window": window_bounds(window),
        "units": axis_units(template.energy or {}),
        "background_model": "none",
    }
    if background is None:
        return record
    bounds = window_bounds(background)
    return record | {"background": bounds, "background_model": "power law" if bounds.size == 2 else "line"}


def window_counts(contents: Contents, window: Array, background: Any) -> Quantity:
    if background is None:
        return Quantity.linear(contents, Mixture(window[None], np.ones((1, 1))))
    fitted = window_weights(contents.template.energies, background)
    return Quantity.linear(contents, above_background(contents.template, contents.cube.sums, window, fitted))


def above_background(template: Template, sums: Sums, window: Array, fitted: Array) -> Mixture:
    check_background(template, sums, window, fitted)
    if len(fitted) == 2:
        return Mixture(
            line_removal(template.energies, fitted.max(axis=0)).after(window[None]), np.ones((1, 1))
        )
    return above_power_law(template.energies, window, fitted[0], sums)


def removal_for(template: Template, spectrum: Array, window: Array, background: Any) -> Removal:
    """For spectra whose exponent is near that of this one."""
    fitted = window_weights(template.energies, background)
    check_background(template, lambda weights: (weights @ spectrum)[None], window, fitted)
    if len(fitted) == 2:
        return line_removal(template.energies, fitted.max(axis=0))
    return power_law_removal(template.energies, fitted[0], spectrum)


def check_background(template: Template, sums: Sums, window: Array, fitted: Array) -> None:
    energies, background = template.energies, fitted.max(axis=0)
    if len(fitted) > 2:
        raise ValueError(f"`background` is one window for a power law, or two for a line; not {len(fitted)}.")
    if (shared := energies[window * background > 0]).size:
        raise ValueError(
            f"The background overlaps the window, from {shared.min():g} to {shared.max():g}. Move one of "
            "them."
        )
    if len(fitted) == 2:
        return
    require_calibration(template, "A power law")
    if background.sum() < _LEAST_CHANNELS:
        raise ValueError(
            f"A power law needs a background window of {_LEAST_CHANNELS} channels or more. Widen it."
        )
    if not 0 < energies[background > 0].min() < energies[window > 0].min(initial=np.inf):
        raise ValueError(
            "A power law is fitted between zero and the window. Move the background there, or give two "
            "background windows for a line."
        )
    halves = np.zeros((2, len(energies)))
    for row, channels in zip(halves, np.array_split(np.flatnonzero(background), 2), strict=True):
        row[channels] = 1 / len(channels)
    far = energies >= np.quantile(energies, 0.9)
    *both, inside, at_the_end = sums(np.vstack([halves, window, far / far.sum()])).mean(axis=0)
    first, second = both[:: 1 if energies[-1] > energies[0] else -1]
    if second > _RISING * first > 0:
        warn(
            "The spectra rise across the background window, so a power law does not describe them. Move it "
            "off the edge; or, if the background is already removed, leave `background` out.",
            ReconstructionWarning,
        )
    if first + second > 0 > min(inside, at_the_end + 0.02 * first):
        warn(
            "The spectra fall below zero after the background window, which no power law does, so the result "
            "is biased. Too much dark current was probably subtracted: add it back, or give two background "
            "windows for a line.",
            ReconstructionWarning,
        )


def region_spectrum(contents: Contents, region: Any, background: Any) -> Estimate:
    template, cube = require_spectra(contents.template), contents.cube
    shares = region_weights(template, region)
    spectrum, std, removal = cube.means(shares[None])[0], None, None
    if background is not None:
        removal = removal_for(template, spectrum, np.zeros(len(spectrum)), background)
        spectrum = removal.of(spectrum[None])[0]
    if isinstance(cube, Factors) and cube.errors is not None:
        own = cube if removal is None else replace(cube, spectra=removal.of(cube.spectra))
        std = mean_deviations(own, template.plane, shares)
        if removal is not None:
            noise = cube.errors.between_sums(removal.fitting)[0] * cube.errors.noise_in(
                shares @ cube.coefficients
            )
            std = np.sqrt(std**2 + np.sum(removal.shapes * (noise @ removal.shapes), axis=0)) * removal.holds

    def as_signal(values: Array | None, title: str) -> Any:
        axes = [template.energy or {}]
        return (
            None
            if values is None
            else template.signal(values.astype(contents.dtype), [], axes, template.full_type, title)
        )

    return Estimate(as_signal(spectrum, "mean spectrum"), as_signal(std, "mean spectrum standard deviation"))
