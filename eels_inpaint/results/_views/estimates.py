"""Quantities as calibrated signals, which note how they were made in `metadata.Map`."""

from typing import Any

import numpy as np

from ..._analysis.propagation import Quantity
from ..._fitting.state import FitState
from ..._io.signal_calibration import Axis
from ..._utils.estimate import Estimate
from ..._utils.types import Array
from .regions import band_of


def shown(
    fit_state: FitState,
    quantity: Quantity,
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    along: Any = None,
    importance: Array | float = 1.0,
) -> Estimate:
    """As a map; or as a profile `along` a line, averaged over its width by each pixel's `importance`."""
    if label is not None:  # a quotient, which does not grow with the amount of material
        record = record | {"intensive": True}
    if along is None:
        return as_estimate(fit_state, (quantity.values, quantity.standard_deviations()), title, record, label)
    band = band_of(fit_state.template, along)
    weights = np.where(band.inside, np.broadcast_to(importance, quantity.values.shape)[band.pixels], 0)
    pair = quantity.profile(band.pixels, weights)
    return as_estimate(fit_state, pair, title, record | {"line": band.ends}, label, axes=[band.axis])


def as_estimate(
    fit_state: FitState,
    pair: tuple[Any, Any],
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    axes: list[Axis] | None = None,
) -> Estimate:
    """Flat values and deviations as signals."""
    template = fit_state.template
    made = {name: fit_state.record[name] for name in ("method", "version", "n_components")} | {"name": title}
    made |= {key: value for key, value in record.items() if value is not None}

    def as_signal(values: Any, name: str) -> Any:
        if values is None:
            return None
        data = np.reshape(values, -1 if axes else template.grid).astype(fit_state.dtype)
        signal = template.signal(data, [], axes or template.axes, "", name)
        signal.metadata.add_dictionary({"Map": made, "Signal": {"quantity": label} if label else {}})
        return signal

    values, deviations = pair
    if deviations is None and fit_state.errors_were_dropped:
        deviations = np.full(np.shape(values), np.nan)  # a script that unpacks both still runs
    return Estimate(as_signal(values, title), as_signal(deviations, f"{title} standard deviation"))
