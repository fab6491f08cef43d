"""The result of `ElementMaps.composition`."""

from typing import Any

import numpy as np

from .._analysis.propagation import Parts
from .._analysis.quantification.percent import DETECTION_LIMIT, Quantification
from .._utils.estimate import Measurement, Percent
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._tables import Tabular


class Composition(Summarised, Tabular, dict[str, Percent]):
    """A region's `Percent` of each element. It prints as a table."""

    def __init__(self, values: dict[str, Percent], limits: dict[str, float], detected: Parts) -> None:
        super().__init__(values)
        self._detected = detected
        #: The detection limit, in atomic per cent, of each element that was not detected.
        self.not_detected = limits

    def ratio(self, numerator: str, denominator: str) -> Measurement:
        """The atoms of one element over those of another. The errors allow for what the two share.

        Parameters
        ----------
        numerator : str
            The symbol of an element.
        denominator : str
            That of another.

        Returns
        -------
        Measurement
            The ratio, its statistical error and its systematic error.
        """
        names = [name for name in self if name not in self.not_detected]
        if unknown := [str(name) for name in (numerator, denominator) if name not in names]:
            raise ValueError(
                f"A ratio needs two of the detected elements, {', '.join(names)}; not {unknown[0]}."
            )
        top, bottom = self[numerator].value, self[denominator].value
        if bottom <= DETECTION_LIMIT * np.nan_to_num(self[denominator].std):
            raise ValueError(f"The region holds too little {denominator} to divide by. Turn the ratio over.")
        slopes = (
            np.array([(name == numerator) - (name == denominator) * top / bottom for name in names]) / bottom
        )
        return Measurement(top / bottom, *self._detected.errors(slopes))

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


def composition_of(
    quantification: Quantification, region: Array, further_changes: dict[str, Array] | None = None
) -> Composition:
    """`further_changes` are systematic errors that the model of the edges does not know, as in `Parts`."""
    found, percent = quantification.found, quantification.of_region(region)
    percent = percent._replace(changes=percent.changes | (further_changes or {}))
    values = {name: Percent(*row) for name, row in zip(found.detected.rows, percent.each(), strict=True)}
    limits = {}
    if found.absent.rows:
        errors = 100 * np.transpose(found.absent.deviations_if_absent(region)) / percent.total
        for name, (std, systematic) in zip(found.absent.rows, errors, strict=True):
            values[name] = Percent(float(0 * percent.total), float(std), float(systematic))
            limits[name] = DETECTION_LIMIT * float(np.hypot(np.nan_to_num(std), systematic))
    return Composition({name: values[name] for name in found.edges}, limits, percent)
