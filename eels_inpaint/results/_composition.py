"""The result of `ElementMaps.composition`."""

from typing import Any

import numpy as np

from .._analysis.cross_sections.bethe import Microscope
from .._analysis.propagation import Parts
from .._analysis.quantification.percent import DETECTION_LIMIT, Quantification
from .._utils.estimate import Measurement, Percent
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._tables import Tabular


class Composition(Summarised, Tabular, dict[str, Percent]):
    """The composition of a region: a dictionary with a `Percent` for each element's symbol.

    `ElementMaps.composition` returns it, and a `Phase` has one. It prints as a table, and saves as .csv.

    Attributes
    ----------
    not_detected : dict
        The detection limit in this region, in atomic per cent, of each listed element that was not detected
        anywhere in the map. The per cent of such an element is 0.
    """

    def __init__(
        self, values: dict[str, Percent], limits: dict[str, float], detected: Parts, microscope: Microscope
    ) -> None:
        super().__init__(values)
        self.not_detected = limits
        self._detected = detected
        self._microscope = microscope

    def ratio(self, numerator: str, denominator: str) -> Measurement:
        """Give the atomic ratio of two elements, with errors that allow for the correlation between them.

        Parameters
        ----------
        numerator, denominator : str
            The symbols of two detected elements.

        Returns
        -------
        Measurement
            The ratio, its statistical error and its systematic error.

        Raises
        ------
        ValueError
            If an element was not detected, or the denominator is within three statistical errors of zero.
        """
        detected = [name for name in self if name not in self.not_detected]
        for name in (numerator, denominator):
            if name not in detected:
                raise ValueError(
                    f"A ratio needs two of the detected elements, {', '.join(detected)}; not {name}."
                )
        divisor = self[denominator]
        if divisor.value <= DETECTION_LIMIT * np.nan_to_num(divisor.std):
            raise ValueError(f"The region holds too little {denominator} to divide by. Turn the ratio over.")
        ratio = self[numerator].value / divisor.value
        gradient = np.zeros(len(detected))
        gradient[detected.index(numerator)] += 1 / divisor.value
        gradient[detected.index(denominator)] -= ratio / divisor.value
        return Measurement(ratio, *self._detected.errors(gradient))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [(name, self._describe(name)) for name in self]
        return "Composition", [*rows, ("microscope", self._microscope.describe())]

    def _describe(self, name: str) -> str:
        if name in self.not_detected:
            limit = self.not_detected[name]
            if np.isfinite(limit):
                return f"not detected; the detection limit is {limit:.2g} at. %"
            return "not detected"
        if np.isnan(self[name].value):
            return "no composition, since the region holds none of these elements"
        return str(self[name])

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["element", "atomic per cent", "statistical error", "systematic error", "detection limit"]
        return header, [[name, *percent, self.not_detected.get(name, "")] for name, percent in self.items()]


def composition_of(
    quantification: Quantification, region: Array, further_changes: dict[str, Array] | None = None
) -> Composition:
    """The composition of the region that has these weights on the pixels.

    `further_changes` are systematic errors that the model of the edges does not know of. For each cause
    they have the shape (detected elements, changes), and each column is one σ of the per cent.
    """
    parts = quantification.of_region(region)
    parts = parts._replace(changes=parts.changes | (further_changes or {}))
    values = {name: Percent(*row) for name, row in zip(quantification.elements, parts.each(), strict=True)}

    limits = {}
    absent = quantification.found.absent
    if absent.rows:
        zero = np.nan if np.isnan(parts.total) else 0.0
        errors = 100 * np.transpose(absent.errors_if_absent(region)) / parts.total
        for name, (std, systematic) in zip(absent.rows, errors, strict=True):
            values[name] = Percent(zero, float(std), float(systematic))
            limits[name] = DETECTION_LIMIT * float(np.hypot(np.nan_to_num(std), systematic))
    in_order = {name: values[name] for name in quantification.found.edges}
    return Composition(in_order, limits, parts, quantification.found.cross_sections.microscope)
