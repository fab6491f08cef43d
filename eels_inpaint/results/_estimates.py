"""Values and errors as calibrated signals, which note in ``metadata.Map`` how they were made."""

from typing import Any

import numpy as np
from hyperspy.roi import Line2DROI
from hyperspy.signal import BaseSignal

from .._analysis.propagation import Quantity
from .._fitting.state import FitState
from .._io.signal_calibration import Axis
from .._utils.estimate import Estimate
from .._utils.types import Array
from ._pixel_weights import band_of


def shown(
    fit_state: FitState,
    quantity: Quantity,
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    along: Line2DROI | None = None,
    importance: Array | float = 1.0,
) -> Estimate:
    """Present a quantity as a map, or as a profile `along` a line.

    A `label` names the quantity and its unit, and marks it as intensive: unlike counts, it does not grow with
    the amount of material. A profile is averaged over the line's width, with the (pixels,) `importance` as
    weights.
    """
    if label is not None:
        record = {"intensive": True} | record
    if along is None:
        return as_estimate(fit_state, (quantity.values, quantity.standard_deviations()), title, record, label)
    band = band_of(fit_state.template, along)
    weights = np.where(band.inside, np.broadcast_to(importance, quantity.values.shape)[band.pixels], 0)
    profile = quantity.profile(band.pixels, weights)
    return as_estimate(fit_state, profile, title, record | {"line": band.ends}, label, axes=[band.axis])


def as_estimate(
    fit_state: FitState,
    pair: tuple[Array | None, Array | None],
    title: str,
    record: dict[str, Any],
    label: str | None = None,
    axes: list[Axis] | None = None,
) -> Estimate:
    """Wrap flat values and their standard deviations as signals, on the fit's grid or on other `axes`.

    Entries of `record` that are None are left out of the metadata.
    """
    template = fit_state.template
    provenance = {name: fit_state.record[name] for name in ("method", "version", "n_components")}
    provenance["name"] = title
    provenance |= {key: value for key, value in record.items() if value is not None}

    def as_signal(values: Array | None, signal_title: str) -> BaseSignal | None:
        if values is None:
            return None
        data = np.reshape(values, -1 if axes else template.grid).astype(fit_state.dtype)
        signal = template.signal(data, [], axes or template.axes, "", signal_title)
        signal.metadata.add_dictionary({"Map": provenance, "Signal": {"quantity": label} if label else {}})
        return signal

    values, std = pair
    if values is not None and std is None and fit_state.errors_were_dropped:
        std = np.full(np.shape(values), np.nan)  # so that a script that uses both still runs
    return Estimate(as_signal(values, title), as_signal(std, f"{title} standard deviation"))
