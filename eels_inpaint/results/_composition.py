"""The result of `ElementMaps.composition`."""

from typing import Any

import numpy as np

from .._chemistry.quantification.percent import DETECTION_LIMIT, Quantification
from .._support.estimate import Percent
from .._support.summaries import Summarised
from .._support.types import Array
from ._tables import Tabular


class Composition(Summarised, Tabular, dict[str, Percent]):
    """A region's `Percent` of each element. It prints as a table."""

    def __init__(self, values: dict[str, Percent], limits: dict[str, float]) -> None:
        super().__init__(values)
        #: The detection limit, in atomic per cent, of each element that was not detected.
        self.not_detected = limits

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return "Composition", [(name, self._text(name)) for name in self]

    def _text(self, name: str) -> str:
        if (limit := self.not_detected.get(name)) is not None:
            return (
                f"not detected; the detection limit is {limit:.2g} at. %"
                if np.isfinite(limit)
                else "not detected"
            )
        if np.isnan(self[name].value):
            return "no composition, since the region holds none of these elements"
        return str(self[name])

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["element", "atomic per cent", "statistical error", "systematic error", "detection limit"]
        return header, [[name, *percent, self.not_detected.get(name, "")] for name, percent in self.items()]


def composition_of(quantification: Quantification, region: Array) -> Composition:
    found, percent = quantification.found, quantification.of_region(region)
    rows = zip(percent.values, np.sqrt(np.diag(percent.covariance).clip(0)), percent.systematic, strict=True)
    values = {name: Percent(*map(float, row)) for name, row in zip(found.detected.rows, rows, strict=True)}
    limits = {}
    if found.absent.rows:
        errors = 100 * np.transpose(found.absent.deviations_if_absent(region)) / percent.total
        for name, (std, systematic) in zip(found.absent.rows, errors, strict=True):
            values[name] = Percent(float(0 * percent.total), float(std), float(systematic))
            limits[name] = DETECTION_LIMIT * float(np.hypot(np.nan_to_num(std), systematic))
    return Composition({name: values[name] for name in found.edges}, limits)
