"""GP's error bars: the variance of each component map, calibrated on held-out pixels.

Kriging's own variance depends only on where the measurements are. Real errors depend on the sample too: they
are large at interfaces and small inside a phase. So the residual r of a held-out pixel is modelled as

    r ~ N(0, noise + σ²),      σ²(p) = Σⱼ βⱼ zⱼ(p),      βⱼ ≥ 0.

The noise is known: it is the pixel's own, plus what kriging lets through from its neighbours. The zⱼ are
local *indicators* of interpolation error (`ErrorIndicators`). The β maximise the likelihood of the held-out
residuals, for each component by itself. This is a regression of the variance: a generalised linear model of
r², with a gamma distribution and the identity link.

The fitted σ² is then evaluated at every pixel, and amended where held-out pixels cannot speak: far inside
large gaps, on a lattice that may be aliased, and at the measured pixels themselves.

Distances are in length scales of the gaps (`Neighbourhoods.gap_scale`), which is about one pixel in a random
scan of 20 %. benchmarks/error_bars.py measures the coverage that results.
"""

import numpy as np
from scipy import optimize

from ...._utils.threads import slices
from ...._utils.types import TINY, Array
from ..errors import ErrorMaps, edge_directions
from ..grid import blur, slopes
from .estimate import MapEstimate
from .neighbourhoods import Neighbourhoods
from .search import Choice

#: In length scales. A wider blur keeps more noise out of the gradients, and flattens sharp interfaces.
_GRADIENT_BLUR = 0.7
#: In length scales: the width over which interpolation errors are correlated. The means of regions in
#: benchmarks/error_bars.py check it.
_CORRELATION_WIDTH = 0.8
#: A drift too slight to be found may have misplaced the measurements. Measured pixels then keep at least this
#: fraction of a gap's error, which is about what they keep in simulated scans with such a drift.
_KEPT_IF_MISPLACED = 0.7
#: In pixels. This far from a measurement, an aliased lattice is taken to say nothing of the true one.
_ALIASING_DISTANCE = 2
# Each iteration goes half of the way, since whole steps can oscillate. Fifteen such steps leave 3e-5.
_DAMPING = 0.5
_ITERATIONS = 15
_VALUES_AT_ONCE = 4_000_000  # it bounds the temporary arrays


class ErrorIndicators:
    """The indicators zⱼ at some `sites`, as one set of measurements gives them: a fold, or the whole scan.

    Three local quantities, each in units of a variance, tell how hard a place is to interpolate:

    - the squared gradient of a first estimate of the map;
    - the squared leave-one-out residuals of the measurements nearby;
    - the mean of those squares over the whole map, which is the regression's intercept.

    Each enters by itself, and times the size of the gap. On a scan along lines, each is multiplied by the
    kriging variance and by its square root instead.
    """

    def __init__(self, neighbourhoods: Neighbourhoods, sites: Array, choice: Choice) -> None:
        self._neighbourhoods = neighbourhoods
        self._sites = sites
        self._gaps = neighbourhoods.gap_size(sites)
        # A gap within a line is easier than one as wide between two lines. Its size does not tell them
        # apart, so on scans along lines the kriging variance stands in for it.
        self._along_lines = choice.along_lines
        stationary = choice.pilots["first"]
        steered = choice.pilots["second"]
        all_sites = neighbourhoods.all_sites
        component_count = len(neighbourhoods.group_of)
        # In blocks and in single precision, since this would be the largest array of a fit.
        self._first_estimate = np.empty((len(all_sites), component_count), np.float32)
        self._kriging_variance = np.empty(
            (len(all_sites) if self._along_lines else 0, len(stationary.nuggets))
        )
        for block in slices(len(all_sites), _VALUES_AT_ONCE // component_count):
            self._first_estimate[block] = steered.predict(neighbourhoods, all_sites[block]).values
            if self._along_lines:
                self._kriging_variance[block] = stationary.predict(neighbourhoods, all_sites[block]).variance

    def evaluate(self, component: int) -> Array:
        """The indicators of one component, of shape (sites, indicators)."""
        neighbourhoods = self._neighbourhoods
        problem = neighbourhoods.problem
        sites = self._sites
        first_estimate = self._first_estimate[:, component].astype(float)

        first_map = neighbourhoods.as_maps(first_estimate[:, None])[0]
        smoothed = blur(first_map, _GRADIENT_BLUR * neighbourhoods.gap_scale, problem.spacing)
        squared_gradient = np.sum(slopes(smoothed, problem.spacing) ** 2, axis=0)
        squared_gradient = blur(squared_gradient, neighbourhoods.gap_scale, problem.spacing)
        squared_residuals = (
            problem.values[:, component] - first_estimate[neighbourhoods.measured_sites]
        ) ** 2
        difficulties = [
            neighbourhoods.read_nearest(squared_gradient.ravel(), sites),
            neighbourhoods.local_mean(squared_residuals, sites),
            np.full(len(sites), squared_residuals.mean()),
        ]

        if self._along_lines:
            kriging_variance = self._kriging_variance[sites, neighbourhoods.group_of[component]]
            gap_factors = [np.sqrt(kriging_variance), kriging_variance]
        else:
            gap_factors = [self._gaps, np.ones(len(sites))]
        return np.column_stack([difficulty * factor for difficulty in difficulties for factor in gap_factors])


def error_maps(
    choice: Choice,
    neighbourhoods: Neighbourhoods,
    estimate: MapEstimate,
    maps: Array,
    prediction_weight: Array,
    periodic: bool,
) -> ErrorMaps:
    """The errors of the finished `maps`, which have the shape (components, ny, nx).

    A measured pixel is a weighted mean of its measurement and of what its neighbours predict for it.
    `prediction_weight`, of shape (measured, components), is the weight of the prediction. `periodic` says
    whether the measured pixels form a regular grid.
    """
    problem = neighbourhoods.problem
    interpolation_std, correlation = _regress_interpolation_error(choice, neighbourhoods, estimate, periodic)
    pixel_count = problem.mask.size
    noise = estimate.gain[:pixel_count].astype(np.float32)[:, choice.group_of]
    noise *= problem.noise.astype(np.float32)

    measured = neighbourhoods.measured_pixels
    measurement_noise = np.outer(problem.level, problem.noise)
    noise[measured] *= prediction_weight**2
    noise[measured] += (1 - prediction_weight) ** 2 * measurement_noise
    least_kept = _KEPT_IF_MISPLACED if problem.may_be_misplaced else 0.0
    interpolation_std[measured] *= np.maximum(prediction_weight, least_kept)

    directions = [edge_directions(slopes(image[None], problem.spacing)) for image in maps]
    return ErrorMaps(
        noise=noise,
        spatial=interpolation_std,
        correlation=correlation,
        direction=np.concatenate(directions, axis=-1),
        noise_density=problem.noise * problem.level.mean() / problem.mask.mean(),
        width=_CORRELATION_WIDTH * choice.gap_scale / np.array(problem.spacing),
    )


def _regress_interpolation_error(
    choice: Choice, neighbourhoods: Neighbourhoods, estimate: MapEstimate, periodic: bool
) -> tuple[Array, Array]:
    """The (pixels, components) σ, as if each pixel were a gap; and its correlation matrix."""
    problem = neighbourhoods.problem
    component_count = problem.values.shape[1]
    pixels = np.arange(problem.mask.size)
    held_residuals = problem.values[choice.held_rows] - estimate.held_values
    held_noise = problem.noise * (problem.level[choice.held_rows, None] + choice.held_gain)

    # Each fold has its own indicators, which have not seen the pixels that it holds out.
    of_folds = [ErrorIndicators(fold, fold.held_sites, choice) for fold in choice.folds]
    of_pixels = ErrorIndicators(neighbourhoods, pixels, choice)
    # The lattice models bring further indicators, each as a pair: at the held-out pixels, and at all.
    of_lattices = estimate.lattice.error_signs

    interpolation_std = np.empty((len(pixels), component_count), np.float32)
    standardised = np.empty_like(held_residuals)
    for component in range(component_count):
        at_held = np.vstack([indicators.evaluate(component) for indicators in of_folds])
        at_held = np.hstack([at_held, *(pair[0][:, component] for pair in of_lattices)])
        weights = _fit_variance(at_held, held_residuals[:, component] ** 2, held_noise[:, component])
        held_variance = at_held @ weights + held_noise[:, component]
        standardised[:, component] = held_residuals[:, component] / np.sqrt(held_variance + TINY)

        at_pixels = np.hstack(
            [of_pixels.evaluate(component), *(pair[1][:, component] for pair in of_lattices)]
        )
        variance = at_pixels @ weights
        variance = _add_untested_variance(variance, component, estimate, problem.signal[component], periodic)
        interpolation_std[:, component] = np.sqrt(variance)

    products = standardised.T @ standardised + 1e-9 * np.eye(component_count)
    return interpolation_std, products / np.sqrt(np.outer(np.diag(products), np.diag(products)))


def _add_untested_variance(
    variance: Array, component: int, estimate: MapEstimate, signal_variance: float, periodic: bool
) -> Array:
    """Blend each pixel's variance into that of the signal itself, where the estimate may say nothing.

    That is so far inside large gaps (see `Untested`). It is also so between the points of a regular scan of
    a lattice, where an aliased lattice predicts held-out pixels as well as the true one.
    """
    pixel_count = len(variance)
    correlation = estimate.untested.correlation(component)[:pixel_count]
    unknown_fraction = 1 - correlation**2
    if periodic:
        remoteness = np.minimum(estimate.untested.distance[:pixel_count] / _ALIASING_DISTANCE, 1)
        unknown_fraction += estimate.lattice.weight[component] * remoteness**2
    return correlation**2 * variance + np.minimum(unknown_fraction, 1) * signal_variance


def _fit_variance(indicators: Array, squared_residuals: Array, noise: Array) -> Array:
    """The β ≥ 0 under which the residuals are likeliest, if their variance is `indicators @ β + noise`.

    `indicators` has the shape (pixels, indicators). The standard deviation of a squared Gaussian residual is
    proportional to its variance. So non-negative least squares, with each row divided by its present
    variance, is one step of Fisher scoring (iteratively reweighted least squares).
    """
    mean_square = squared_residuals.mean()
    if mean_square <= 0:
        return np.zeros(indicators.shape[1])
    column_means = indicators.mean(axis=0) + TINY
    design = indicators / column_means
    noise = noise / mean_square + 1e-6  # the floor keeps the rows' weights finite
    excess = squared_residuals / mean_square - noise
    # An indicator that is 0 at every held-out pixel must start at 0. Its column mean is 0, so whatever was
    # left of its starting weight would become an infinite error wherever it does show.
    weights = np.where(indicators.any(axis=0), 1 / indicators.shape[1], 0)
    for _ in range(_ITERATIONS):
        variance = design @ weights + noise
        fitted = optimize.nnls(design / variance[:, None], excess / variance, maxiter=500)[0]
        weights += _DAMPING * (fitted - weights)
    return weights * mean_square / column_means
