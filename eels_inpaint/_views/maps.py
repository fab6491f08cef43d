"""Maps of a fit: of an energy window, above a background, and of the thickness."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._chemistry.background import Mixture, above_line, above_power_law
from .._model.factors import Factors
from .._reading.template import Axis, Template, axis_units, index_axis
from .._support.estimate import Estimate
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from .contents import Contents
from .windows import require_calibration, window_bounds, window_weights

_RISING = 1.05  # from one half of the background window to the other
_LEAST_CHANNELS = 3  # to which two parameters are fitted


def mixed(contents: Contents, mixture: Mixture) -> tuple[Array, Array | None]:
    """Each pixel's value, and its deviation if the fit has errors."""
    values = np.sum(contents.cube.sums(mixture.weights) * mixture.mixing, axis=1)
    return values, deviations(contents, mixture)


def deviations(contents: Contents, mixture: Mixture) -> Array | None:
    cube = contents.cube
    if not isinstance(cube, Factors) or cube.errors is None:
        return None
    mixing = np.broadcast_to(mixture.mixing, (len(cube.coefficients), len(mixture.weights)))
    return cube.mixed_deviations(mixture.weights, mixing.__getitem__)


def as_estimate(
    contents: Contents,
    pair: tuple[Any, Any],
    title: str,
    record: dict[str, Any],
    quantity: str | None = None,
    leading: tuple[Axis, ...] = (),
) -> Estimate:
    """Flat values and deviations as maps, which note how they were made in `metadata.Map`."""
    template, made = (
        contents.template,
        {name: contents.record[name] for name in ("method", "version", "n_components")},
    )

    def as_map(values: Any, name: str) -> Any:
        if values is None:
            return None
        maps = np.reshape(values, (*(axis["size"] for axis in leading), *template.grid)).astype(
            contents.dtype
        )
        signal = template.map_signal(maps, name, leading, quantity)
        signal.metadata.add_dictionary(
            {
                "Map": made
                | {"name": title}
                | {key: value for key, value in record.items() if value is not None}
            }
        )
        return signal

    return Estimate(as_map(pair[0], title), as_map(pair[1], f"{title} standard deviation"))


def window_map(contents: Contents, window: Any, background: Any) -> Estimate:
    template = contents.template
    if template.energy is None:
        raise ValueError("This is the fit of one image, which has no energy axis. Use `signal()`.")
    bounds, windows = window_bounds(window), window_weights(template.energies, window)
    record: dict[str, Any] = {
        "window": bounds,
        "units": axis_units(template.energy),
        "background_model": "none",
    }
    if background is None:
        mixtures = [Mixture(row[None], np.ones((1, 1))) for row in windows]
    else:
        record["background"], fitted = (
            window_bounds(background),
            window_weights(template.energies, background),
        )
        record["background_model"] = "power law" if len(fitted) == 1 else "line"
        mixtures = [above_background(template, contents.cube.sums, row, fitted) for row in windows]
    values, errors = zip(*(mixed(contents, mixture) for mixture in mixtures), strict=True)
    leading = (index_axis("window", len(windows)),) * (bounds.ndim > 1)
    return as_estimate(
        contents, (values, None if errors[0] is None else errors), "map", record, leading=leading
    )


def above_background(
    template: Template, sums: Callable[[Array], Array], window: Array, fitted: Array
) -> Mixture:
    energies, background = template.energies, fitted.max(axis=0)
    if len(fitted) > 2:
        raise ValueError(f"`background` is one window for a power law, or two for a line; not {len(fitted)}.")
    if (shared := energies[window * background > 0]).size:
        raise ValueError(
            f"The background overlaps the window, from {shared.min():g} to {shared.max():g}. Move one of "
            "them."
        )
    if len(fitted) == 2:
        return Mixture(above_line(energies, window, background)[None], np.ones((1, 1)))
    require_calibration(template, "A power law")
    if background.sum() < _LEAST_CHANNELS:
        raise ValueError(
            f"A power law needs a background window of {_LEAST_CHANNELS} channels or more. Widen it."
        )
    if not 0 < energies[background > 0].min() < energies[window > 0].min():
        raise ValueError(
            "A power law is fitted between zero and the window. Move the background there, or give two "
            "background windows for a line."
        )
    halves = np.zeros((2, len(energies)))
    for row, channels in zip(halves, np.array_split(np.flatnonzero(background), 2), strict=True):
        row[channels] = 1 / len(channels)
    first, second = sums(halves).mean(axis=0)[:: 1 if energies[-1] > energies[0] else -1]
    if second > _RISING * first > 0:
        warn(
            "The spectra rise across the background window, so a power law does not describe them. Move it "
            "off the edge; or, if the background is already removed, leave `background` out.",
            ReconstructionWarning,
        )
    far = np.abs(energies) >= np.quantile(np.abs(energies), 0.9)
    if first + second > 0 > min(sums(np.array([window, far + 0.02 * far.sum() * halves[1]])).mean(axis=0)):
        warn(
            "The spectra fall below zero after the background window, which no power law does, so the map is "
            "biased. Too much dark current was probably subtracted: add it back, or give two background "
            "windows for a line.",
            ReconstructionWarning,
        )
    return above_power_law(energies, window, background, sums)
