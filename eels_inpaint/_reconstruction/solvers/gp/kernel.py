"""Matérn kernels, stationary or steered by a first estimate, as predictors for the blend.

The correlation of two points is a Matérn function (see `kriging.py`) of the distance d, where

    d² = Δxᵀ M Δx / ℓ² + α² ‖Δp‖².

Δx is their separation and ℓ the length scale. A stationary kernel has α = 0 and M = diag(aspect, 1 / aspect).

A steered kernel follows a *pilot* p, which is a first estimate of the leading maps, or a guide image:

- **Along edges.** The structure tensor J is the local mean of ∇p ∇pᵀ, with the eigenvalues λ₁ ≥ λ₂. M has
  its axes, and the eigenvalues r across the edge and 1 / r along it: r = ((λ₁ + q) / (λ₂ + q))^stretch.
  This is the metric of steering kernel regression (Takeda et al., 2007). Each target uses the
  M at its own position for all its neighbours, so its covariance matrix is always positive definite.
- **Within a phase.** Δp is the difference of the blurred pilot, scaled to unit variance, and α is the
  `likeness`. As in a bilateral filter, points on different sides of an interface then count as far apart,
  however the interface curves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._utils.threads import slices, thread_count, thread_map
from ...._utils.types import TINY, Array
from ..grid import blur, slopes
from .blend import Prediction
from .kriging import krige
from .neighbourhoods import NEIGHBOURS, Neighbourhoods

# The strongest components make the pilot. Each is a further coordinate in every distance, and so costs time.
_PILOT_COMPONENTS = 4
# A pilot from a stationary kernel only steers, after a blur, so fewer neighbours serve. On fifteen simulated
# and real samples, half the usual number changed the mean error by under 1 %. A steered pilot needs them all.
_FIRST_PILOT_NEIGHBOURS = 12
# q in the metric, as a fraction of the mean squared gradient. A region with less has no direction.
_FLAT_GRADIENT = 0.01
# The targets in one thread's task: enough to outweigh the call, and few enough to share the work evenly.
_FEWEST_TARGETS = 256
_MOST_TARGETS = 8192


class KrigingSites:
    """Sites to be kriged and the measurements about them, as the arrays that `krige` takes.

    Each of `parts` is some measurements, and the sites to predict from them. The parts are laid end to end,
    so that one call serves all folds of a cross-validation. What the pilots give is worked out only once.
    """

    def __init__(self, parts: Sequence[tuple[Neighbourhoods, Array]]) -> None:
        self._parts = parts
        sources = [source for source, _ in parts]
        self.gap_scale = sources[0].gap_scale
        self.group_of = sources[0].group_of
        self.targets = _stack([source.places(sites) for source, sites in parts])
        self.points = _stack([source.points for source in sources])
        self.level = _stack([source.problem.level for source in sources])
        self.values = _stack([source.problem.values for source in sources])

        count = min(source.neighbours.shape[1] for source in sources)
        first_row = 0
        tables = []
        for source, sites in parts:
            table = source.neighbours[sites, :count]
            table += first_row
            tables.append(table)
            first_row += len(source.points)
        self.neighbours = _stack(tables)

        self._metrics: dict[tuple[str, float, float], Array] = {}
        self._pilot_values: dict[tuple[str, float], tuple[Array, Array]] = {}

    def edge_metric(self, pilot: str, width: float, stretch: float) -> Array:
        """The yy, yx and xx entries of M, (targets, 3), with J averaged over `width` gap scales."""
        if (pilot, width, stretch) not in self._metrics:
            tensors = []
            for source, sites in self._parts:
                field = _structure_tensor(
                    source.pilots[pilot], width * self.gap_scale, source.problem.spacing
                )
                tensors.append(source.read_nearest(field, sites))
            self._metrics[pilot, width, stretch] = _edge_metric(_stack(tensors), stretch)
        return self._metrics[pilot, width, stretch]

    def pilot_values(self, pilot: str, width: float) -> tuple[Array, Array]:
        """The pilot at the targets and at the measurements, blurred over `width` gap scales."""
        if (pilot, width) not in self._pilot_values:
            at_targets = []
            at_points = []
            for source, sites in self._parts:
                maps = blur(source.pilots[pilot], width * self.gap_scale, source.problem.spacing)
                flat = maps.reshape(len(maps), -1).T
                flat = flat / (np.sqrt(flat.var(axis=0).sum()) or 1.0)
                at_targets.append(source.read(flat, sites))
                at_points.append(source.read(flat, source.measured_sites))
            self._pilot_values[pilot, width] = _stack(at_targets), _stack(at_points)
        return self._pilot_values[pilot, width]


class Kernel(NamedTuple):
    """The settings of a Matérn kernel. It is a `Predictor`. Lengths and widths are in gap scales."""

    smoothness: int  # 0, 1 or 2, for Matérn 1/2, 3/2 or 5/2
    length: float  # ℓ
    nuggets: tuple[float, ...]  # the noise variance over the prior variance, for each group of components
    neighbours: int = NEIGHBOURS
    aspect: float = 1.0  # the length scale along x over that along y, as for layers or scan lines
    pilot: str = ""  # the name of the estimate that steers it; empty for a stationary kernel
    tensor_blur: float = 2.5  # the width over which the structure tensor is averaged
    stretch: float = 0.0  # the exponent in r, by which the kernel is drawn out along edges
    likeness: float = 0.0  # α
    likeness_blur: float = 2.0  # the width by which the pilot is blurred for Δp

    @property
    def leaves_out(self) -> bool:
        """Kriging predicts each measurement from the others alone."""
        return True

    def predict(
        self, neighbourhoods: Neighbourhoods, sites: Array, groups: Array | None = None
    ) -> Prediction:
        """Krige all components at these sites. The `groups` that are False are skipped, and left at zero."""
        return self.predict_at(KrigingSites([(neighbourhoods, sites)]), groups)

    def predict_at(self, sites: KrigingSites, groups: Array | None = None) -> Prediction:
        """Krige all components at sites that are already laid out."""
        nuggets = np.array(self.nuggets) if groups is None else np.where(groups, self.nuggets, -1.0)
        return self.interpolate(sites, sites.values, sites.group_of, nuggets)

    def interpolate(self, sites: KrigingSites, values: Array, group_of: Array, nuggets: Array) -> Prediction:
        """Krige any (measured, columns) `values`, each column with the nugget of its group.

        A negative nugget skips its group.
        """
        values = np.ascontiguousarray(values)
        targets, points = self._coordinates(sites)
        metric = self._metric(sites)
        estimate = np.zeros((len(targets), values.shape[1]))
        gain = np.zeros((len(targets), len(nuggets)))
        variance = np.zeros_like(gain)

        def krige_block(block: slice) -> None:
            neighbours = np.ascontiguousarray(sites.neighbours[block, : self.neighbours])
            krige(
                targets[block], neighbours, metric[block], points, sites.level, values,
                group_of, nuggets, self.smoothness, estimate[block], gain[block], variance[block],
            )  # fmt: skip

        per_thread = -(-len(targets) // thread_count())
        block_size = min(max(per_thread, _FEWEST_TARGETS), _MOST_TARGETS)
        if np.any(nuggets >= 0):
            list(thread_map(krige_block, slices(len(targets), block_size)))
        return Prediction(estimate, gain, variance=variance)

    def describe(self, gap_scale: float) -> dict[str, Any]:
        """The settings in plain types, with the length scale in pixels."""
        settings = {
            "kind": f"Matern {2 * self.smoothness + 1}/2",
            "length": self.length * gap_scale,
            "aspect": self.aspect,
            "nuggets": np.array(self.nuggets),
            "neighbours": self.neighbours,
        }
        if self.pilot:
            settings |= {"steered_by": self.pilot, "stretch": self.stretch, "likeness": self.likeness}
        return settings

    def _coordinates(self, sites: KrigingSites) -> tuple[Array, Array]:
        """The coordinates of the targets and of the measurements: y, x and then α p."""
        if not (self.pilot and self.likeness):
            return sites.targets, sites.points
        at_targets, at_points = sites.pilot_values(self.pilot, self.likeness_blur)
        targets = np.hstack([sites.targets, self.likeness * at_targets])
        points = np.hstack([sites.points, self.likeness * at_points])
        return targets, points

    def _metric(self, sites: KrigingSites) -> Array:
        """The yy, yx and xx entries of M / ℓ² for each target, with the shape (targets, 3)."""
        factors = np.array([self.aspect, 1.0, 1 / self.aspect]) / (self.length * sites.gap_scale) ** 2
        if self.pilot:
            return factors * sites.edge_metric(self.pilot, self.tensor_blur, self.stretch)
        return np.tile(factors * [1, 0, 1], (len(sites.targets), 1))


def add_pilot(neighbourhoods: Neighbourhoods, name: str, kernel: Kernel) -> None:
    """Estimate the leading maps with `kernel`, and keep them under `name` for later kernels to steer by."""
    problem = neighbourhoods.problem
    leading = np.argsort(-problem.signal)[:_PILOT_COMPONENTS]
    group_of = neighbourhoods.group_of[leading]
    is_needed = np.isin(np.arange(len(kernel.nuggets)), group_of)
    nuggets = np.where(is_needed, kernel.nuggets, -1.0)

    if not kernel.pilot:
        kernel = kernel._replace(neighbours=min(kernel.neighbours, _FIRST_PILOT_NEIGHBOURS))
    everywhere = KrigingSites([(neighbourhoods, neighbourhoods.all_sites)])
    values = kernel.interpolate(everywhere, problem.values[:, leading], group_of, nuggets).values
    values[neighbourhoods.measured_pixels] = neighbourhoods.update_measured_pixels(values, leading)[0]
    neighbourhoods.pilots[name] = neighbourhoods.as_maps(values / balancing_divisor(problem.signal[leading]))


def balancing_divisor(signal_variances: Array) -> Array:
    """The square root of each component's standard deviation.

    Divided by it, the components are halfway to equal weight on a logarithmic scale. Weak ones, which hold
    the chemistry, then have a say, and yet their noise does not drown the strong ones.
    """
    return np.maximum(signal_variances, TINY) ** 0.25


def _structure_tensor(maps: Array, width: float, spacing: tuple[float, float]) -> Array:
    """The yy, yx and xx entries of J for each pixel, (pixels, 3), scaled to a mean trace of 1."""
    dy, dx = slopes(maps, spacing)
    products = np.array([np.sum(a * b, axis=0) for a, b in ((dy, dy), (dy, dx), (dx, dx))])
    tensor = blur(products, width, spacing)
    mean_trace = np.mean(tensor[0] + tensor[2])
    return tensor.reshape(3, -1).T / (mean_trace or 1.0)


def _edge_metric(tensor: Array, stretch: float) -> Array:
    """The metric M of unit determinant for each structure tensor J. Both have the shape (targets, 3)."""
    yy, yx, xx = tensor.T
    # The eigenvalues of J are (trace ± splitting) / 2.
    trace = yy + xx
    splitting = np.hypot(yy - xx, 2 * yx) + 1e-30
    larger = trace + splitting + 2 * _FLAT_GRADIENT
    smaller = np.maximum(trace - splitting, 0) + 2 * _FLAT_GRADIENT
    ratio = (larger / smaller) ** stretch
    # M is a multiple of the identity, plus a multiple of the traceless part of J.
    isotropic = (ratio + 1 / ratio) / 2
    traceless = (ratio - 1 / ratio) / 2 / splitting
    return np.column_stack(
        [isotropic + traceless * (yy - xx), traceless * 2 * yx, isotropic - traceless * (yy - xx)]
    )


def _stack(arrays: list[Array]) -> Array:
    """Concatenate the arrays, but make no copy of a single one, which may be as large as the maps."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
