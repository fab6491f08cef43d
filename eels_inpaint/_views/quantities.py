"""A quantity at each pixel, as a function of the fit's few spectra and maps. Its error follows."""

from typing import Any, NamedTuple

import numpy as np

from .._chemistry.background import Mixture
from .._model.factors import Factors
from .._model.profiles import band_deviations
from .._reading.template import Axis
from .._support.estimate import Estimate
from .._support.types import Array
from .contents import Contents
from .lines import band_of


class Quantity(NamedTuple):
    values: Array  # (pixels,) NaN where there is none
    slopes: Mixture  # how each changes with its pixel's spectrum

    @classmethod
    def linear(cls, contents: Contents, mixture: Mixture) -> "Quantity":
        return cls(np.sum(contents.cube.sums(mixture.weights) * mixture.mixing, axis=1), mixture)


def deviations(contents: Contents, mixture: Mixture) -> Array | None:
    cube = contents.cube
    if not isinstance(cube, Factors) or cube.errors is None:
        return None
    mixing = np.broadcast_to(mixture.mixing, (len(cube.coefficients), len(mixture.weights)))
    return cube.mixed_deviations(mixture.weights, mixing.__getitem__)


def shown(
    contents: Contents,
    quantity: Quantity,
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    along: Any = None,
    importance: Array | float = 1.0,
) -> Estimate:
    """As a map; or as a profile `along` a line, averaged over its width by each pixel's `importance`."""
    if along is None:
        errors = deviations(contents, quantity.slopes)
        errors = None if errors is None else np.where(np.isnan(quantity.values), np.nan, errors)
        return as_estimate(contents, (quantity.values, errors), title, record, label)
    band, cube, (weights, mixing) = band_of(contents.template, along), contents.cube, quantity.slopes
    shares = np.nan_to_num(importance * np.isfinite(quantity.values))[band.pixels] * band.inside
    shares = shares / np.where(shares.any(axis=1), shares.sum(axis=1), np.nan)[:, None]
    values, errors = np.sum(shares * np.nan_to_num(quantity.values)[band.pixels], axis=1), None
    if isinstance(cube, Factors) and cube.errors is not None:
        mixing = np.broadcast_to(mixing, (len(quantity.values), len(weights)))[band.pixels]
        mixing = np.nan_to_num(mixing) * shares[..., None]
        errors = band_deviations(cube, contents.template.plane, band.pixels, weights, mixing)
    return as_estimate(
        contents, (values, errors), title, record | {"line": band.ends}, label, axes=[band.axis]
    )


def as_estimate(
    contents: Contents,
    pair: tuple[Any, Any],
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    axes: list[Axis] | None = None,
) -> Estimate:
    """Flat values and deviations as signals, which note how they were made in `metadata.Map`."""
    template = contents.template
    made = {name: contents.record[name] for name in ("method", "version", "n_components")} | {"name": title}
    made |= {key: value for key, value in record.items() if value is not None}

    def as_signal(values: Any, name: str) -> Any:
        if values is None:
            return None
        data = np.reshape(values, -1 if axes else template.grid).astype(contents.dtype)
        signal = template.signal(data, [], axes or template.axes, "", name)
        signal.metadata.add_dictionary({"Map": made, "Signal": {"quantity": label} if label else {}})
        return signal

    return Estimate(as_signal(pair[0], title), as_signal(pair[1], f"{title} standard deviation"))
