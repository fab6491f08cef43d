"""What the blend asks of each of its members.

A new kind of predictor is a module with a class like this, which `Search.run` auditions.
"""

from typing import Any, NamedTuple, Protocol

from ...._utils.types import Array
from .neighbourhoods import Neighbourhoods


class Prediction(NamedTuple):
    values: Array  # (sites, components)
    #: (sites, groups) the share of the noise variance that comes through; None if it is not known.
    gain: Array | None = None
    #: (sites, components, k) measures that rise with its squared error, for the error bars to be fitted to.
    error_signs: Array | None = None
    #: (sites, groups) the interpolation error that a kernel expects, from the geometry alone.
    variance: Array | None = None


class Predictor(Protocol):
    """It must be hashable, since the search keeps its predictions."""

    @property
    def leaves_out(self) -> bool:
        """Whether it predicts each measurement from the others alone."""

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        """Predict at these sites from those measurements. It may skip the `groups` that are False."""

    def describe(self, reach: float) -> dict[str, Any]:
        """Its settings in plain types, with a `kind`. Lengths are in pixels."""
