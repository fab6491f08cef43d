"""Matérn covariances, stationary or steered by a first estimate, and kriging with them."""

from typing import Any, NamedTuple

import numpy as np

from ...._utils.threads import slices, thread_count, thread_map
from ...._utils.types import TINY, Array
from .kriging import krige
from .neighbourhoods import NEIGHBOURS, Neighbourhoods
from .predictor import Prediction
from .steering import blur, edge_metric, structure_tensor

_STEERING_COMPONENTS = 4
_QUIET = 0.01  # of the mean gradient energy: a region with less has no direction


class Kernel(NamedTuple):
    """A `Predictor`. Lengths are in units of `Neighbourhoods.reach`."""

    smoothness: int  # 0, 1, 2 for 1/2, 3/2, 5/2
    length: float
    nuggets: tuple[float, ...]  # one for each group of components
    neighbours: int = NEIGHBOURS
    aspect: float = 1.0  # its length along x over that along y: drift and scan lines are not isotropic
    pilot: str = ""  # the estimate that steers it; none for a stationary kernel
    blur: float = 2.5  # of the pilot's structure tensor
    stretch: float = 0.0  # how far it is drawn out along edges
    likeness: float = 0.0  # how much a difference in the pilot adds to the distance
    likeness_blur: float = 2.0

    @property
    def leaves_out(self) -> bool:
        return True

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        nuggets = np.array(self.nuggets) if groups is None else np.where(groups, self.nuggets, -1.0)
        return self.interpolate(
            neighbourhoods, sites, neighbourhoods.problem.values, neighbourhoods.group_of, nuggets
        )

    def interpolate(
        self, neighbourhoods: Neighbourhoods, sites: Array, values: Array, group_of: Array, nuggets: Array
    ) -> Prediction:
        """Krige any `values` given at the measurements. A negative nugget skips its group."""
        values, points = np.ascontiguousarray(values), neighbourhoods.points
        targets = neighbourhoods.remember("places", sites, lambda: neighbourhoods.places(sites))
        metric = np.tile([1.0, 0.0, 1.0], (len(sites), 1))
        if self.pilot:
            metric = edge_metric(self._tensor(neighbourhoods, sites), self.stretch, _QUIET)
        if self.pilot and self.likeness:
            at_targets, at_points = self._likeness(neighbourhoods, sites)
            targets = np.hstack([targets, self.likeness * at_targets])
            points = np.hstack([points, self.likeness * at_points])
        metric *= [self.aspect, 1.0, 1 / self.aspect]
        metric /= (self.length * neighbourhoods.reach) ** 2
        estimate, gain = np.zeros((len(sites), values.shape[1])), np.zeros((len(sites), len(nuggets)))
        variance = np.zeros_like(gain)
        neighbours, level = neighbourhoods.neighbours, neighbourhoods.problem.level

        def run(block: slice) -> None:
            near = np.ascontiguousarray(neighbours[sites[block], : self.neighbours])
            krige(
                targets[block], near, metric[block], points, level, values,
                group_of, nuggets, self.smoothness, estimate[block], gain[block], variance[block],
            )  # fmt: skip

        step = min(8192, max(256, -(-len(sites) // thread_count())))
        list(thread_map(run, slices(len(sites), step)))
        return Prediction(estimate, gain, variance=variance)

    def describe(self, reach: float) -> dict[str, Any]:
        steering = {"steered_by": self.pilot, "stretch": self.stretch, "likeness": self.likeness}
        return {
            "kind": f"Matern {2 * self.smoothness + 1}/2",
            "length": self.length * reach,
            "aspect": self.aspect,
            "nuggets": np.array(self.nuggets),
            "neighbours": self.neighbours,
        } | (steering if self.pilot else {})

    def _tensor(self, neighbourhoods: Neighbourhoods, sites: Array) -> Array:
        def make() -> Array:
            pilot, spacing = neighbourhoods.pilots[self.pilot], neighbourhoods.problem.spacing
            return neighbourhoods.read_nearest(
                structure_tensor(pilot, self.blur * neighbourhoods.reach, spacing), sites
            )

        return neighbourhoods.remember((self.pilot, "tensor", self.blur), sites, make)

    def _likeness(self, neighbourhoods: Neighbourhoods, sites: Array) -> tuple[Array, Array]:
        """The blurred pilot at the sites, and at the measurements."""

        def make() -> tuple[Array, Array]:
            pilot, spacing = neighbourhoods.pilots[self.pilot], neighbourhoods.problem.spacing
            flat = blur(pilot, self.likeness_blur * neighbourhoods.reach, spacing).reshape(len(pilot), -1).T
            flat = flat / (np.sqrt(flat.var(axis=0).sum()) or 1.0)
            return neighbourhoods.read(flat, sites), neighbourhoods.read(flat, neighbourhoods.own)

        return neighbourhoods.remember((self.pilot, "likeness", self.likeness_blur), sites, make)


def add_pilot(neighbourhoods: Neighbourhoods, name: str, kernel: Kernel) -> None:
    """Estimate the leading maps with `kernel`, for later kernels to steer by."""
    signal = neighbourhoods.problem.signal
    leading = np.argsort(-signal)[:_STEERING_COMPONENTS]
    groups = np.isin(np.arange(len(kernel.nuggets)), neighbourhoods.group_of[leading])
    values = kernel.interpolate(
        neighbourhoods,
        neighbourhoods.everywhere,
        neighbourhoods.problem.values[:, leading],
        neighbourhoods.group_of[leading],
        np.where(groups, kernel.nuggets, -1.0),
    ).values
    values[neighbourhoods.pixels] = neighbourhoods.at_measured_pixels(values, leading)[0]
    # Halfway to equal weight, so that weak components show their edges too.
    neighbourhoods.pilots[name] = neighbourhoods.as_maps(values / np.maximum(signal[leading], TINY) ** 0.25)
