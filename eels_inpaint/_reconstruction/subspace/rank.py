"""The rank: how many principal components stand above the noise.

The eigenvalues of noise form a *bulk*. The law of Marchenko and Pastur gives its upper edge for white noise,
but a real detector's noise is correlated, and never whitened exactly. So the edge is fitted to the
eigenvalues themselves. Whatever the correlation, the j-th eigenvalue of the bulk lies below the edge by a
multiple of j^(2/3) (Onatski, 2010). Here that law is fitted to the logarithms,

    ln λ_(rank + j) = ln edge − slope × (j − ¼)^(2/3),        j = 1, 2, ...

and the rank counts the eigenvalues above the edge. The two steps are repeated, from a high rank down, until
the count no longer falls. The rule of Monier et al. (2018), by Stein's estimator, is there on request.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._utils.types import Array
from .covariance import Covariance
from .noise import MIN_SIZE

#: The most components that the automatic rule keeps. Time and memory grow in proportion.
MAX_RANK = 48
#: A component's signal variance is at least this fraction of its noise, since it is used as a divisor.
LEAST_SIGNAL = 0.01

# The eigenvalues past the rank to which the law is fitted. More would fix it better, but it holds only near
# the edge.
_BULK = 32
# The threshold lies this many slopes above the edge. Noise passes 1.2 slopes once in a thousand times.
_MARGIN = 1.5
# Whitened noise has its largest eigenvalues above 1. An eigenvalue below 0.1 is a rounding error.
_LEAST_EIGENVALUE = 0.1
# Neighbouring eigenvalues of noise never differ by the first factor. Nor does the top of a bulk stand above
# its mean by the second, with any correlation that a detector gives.
_CLIFF = 2
_TOP_OVER_MEAN = 30


class Components(NamedTuple):
    """The principal components that are kept, in whitened units."""

    basis: Array  # (kept, channels) with orthonormal rows
    searched: Array  # (kept,) the dimension of the space in which each was found, which sets its upward bias
    rank: int  # how many of them count as signal
    #: (found, channels) all that stands above the noise. They define the noise, even if fewer are kept.
    explained: Array
    eigenvalues: Array  # the largest ones, in decreasing order
    threshold: float  # the eigenvalue that parts signal from noise
    stein: Array | None  # Stein's estimate of the true eigenvalues, if that rule was asked for
    noise_known: bool  # whether there are enough spectra and channels to tell noise from signal
    noisy: bool  # whether the components leave more than rounding errors


def find_components(
    covariance: Covariance, n_components: int | str | None, extra: int, single_counts: bool
) -> Components:
    """Find the leading components, and keep `extra` more past the rank.

    `n_components` is a fixed rank, "stein" for the paper's rule, or None for the fit of the bulk's edge.
    """
    n_live = int(covariance.live.sum())
    # Channels that saw almost no count would end the bulk in a cliff, as if all above it were signal.
    n_filled = int(np.sum(covariance.variances > _LEAST_EIGENVALUE))
    n_channels = n_filled if single_counts and n_filled >= MIN_SIZE else n_live
    size = min(covariance.n_spectra - 1, n_channels)  # the number of eigenvalues that are not zero
    fixed_rank = n_components if isinstance(n_components, int) else 0
    noise_known = min(covariance.n_spectra, n_live) >= MIN_SIZE

    # Most samples have few components, and few eigenvalues are cheaper to find.
    for most in (MAX_RANK // 4, MAX_RANK):
        wanted = size if n_components == "stein" else max(fixed_rank, most) + max(_BULK, extra)
        eigenvalues, vectors = covariance.find_leading(min(size, wanted))
        floor = max(1e-12 * eigenvalues.max(initial=0), _LEAST_EIGENVALUE if noise_known else 1e-20)
        n_above_rounding = int(np.sum(eigenvalues > floor))
        if not noise_known:
            rank = n_above_rounding
            threshold = floor
            break
        rank, threshold = _choose_rank(eigenvalues, size, floor, most, covariance.trace)
        if rank < most - 2:
            break
    noisy = noise_known and n_above_rounding > rank

    stein = None
    if n_components == "stein" and noisy:
        positive = eigenvalues[eigenvalues > 1e-12 * eigenvalues[0]]
        stein = stein_correction(positive)
        rank = int(np.sum(stein > stein[-1]))
        threshold = float(eigenvalues[rank])
        # With fewer spectra than channels, the noise of all channels crowds into fewer eigenvalues.
        stein[rank:] *= len(positive) / n_live

    explained = vectors[:rank]
    if fixed_rank:
        rank = min(fixed_rank, len(vectors))
    basis = vectors[: rank + extra]
    searched = np.full(len(basis), n_live)
    return Components(basis, searched, rank, explained, eigenvalues, threshold, stein, noise_known, noisy)


def _choose_rank(eigenvalues: Array, size: int, floor: float, most: int, trace: float) -> tuple[int, float]:
    """The rank, up to `most`, and a threshold that gives it.

    `eigenvalues` are the largest of `size`, which add up to `trace`. Those below `floor` are rounding errors.
    """
    clipped = np.maximum(eigenvalues, floor)
    edge_rank, threshold = _fit_bulk_edge(eigenvalues, np.log(clipped), size, most)
    # Many strong components can pass for a bulk themselves. So the rank rises until the rest can be noise.
    rank = edge_rank
    highest = min(int(np.sum(eigenvalues > floor)), most)
    while rank < highest and not _may_be_noise(clipped, rank, size, trace):
        rank += 1
    if rank > edge_rank:
        threshold = float(np.sqrt(clipped[rank - 1] * clipped[rank]))
    return rank, threshold


def _fit_bulk_edge(eigenvalues: Array, logarithms: Array, size: int, most: int) -> tuple[int, float]:
    """Fit the edge and count the eigenvalues above it, in turn. Return the rank and the threshold."""
    # The law holds only near the top of the bulk, so at most a fifth of it is fitted.
    rank = min(most, size // 2)
    n_fitted = max(3, min(_BULK, size // 5))
    while True:
        bulk = logarithms[rank : rank + n_fitted]
        gradient, log_edge = np.polyfit((np.arange(len(bulk)) + 0.75) ** (2 / 3), bulk, 1)
        # The addend keeps the threshold above a bulk that is exactly flat.
        threshold = float(np.exp(log_edge - _MARGIN * gradient + 1e-6))
        n_above = int(np.sum(eigenvalues > threshold))
        if n_above >= rank:
            return rank, threshold
        rank = n_above


def _may_be_noise(eigenvalues: Array, rank: int, size: int, trace: float) -> bool:
    """Whether the eigenvalues past `rank` look like a bulk: with no cliff, and not far above their mean."""
    rest = eigenvalues[rank : size // 2 + 1]
    if len(rest) < 2:
        return True
    mean = (trace - eigenvalues[:rank].sum()) / (size - rank)
    has_cliff = (rest[:-1] > _CLIFF * rest[1:]).any()
    return not (has_cliff or rest[0] > _TOP_OVER_MEAN * mean)


def stein_correction(eigenvalues: Array) -> Array:
    """Stein's estimate of the true eigenvalues, made positive and decreasing by isotonic regression.

    For the p non-zero sample eigenvalues, in decreasing order, it is

        λᵢ / (1 + (1 / p) Σ_(j ≠ i) (λᵢ + λⱼ) / (λᵢ − λⱼ)).

    Monier et al. print the number of spectra in place of p. The noise then does not pool into one block, and
    the rank comes out in the hundreds.
    """
    differences = eigenvalues[:, None] - eigenvalues
    differences[differences == 0] = np.inf
    divisors = 1 + np.sum((eigenvalues[:, None] + eigenvalues) / differences, axis=1) / len(eigenvalues)

    # Pool from the smallest eigenvalue upwards, until every divisor is positive (Lin and Perlman, 1985).
    starts = []
    pooled = 0.0
    for index in reversed(range(len(divisors))):
        pooled += divisors[index]
        if pooled > 0:
            starts.append(index)
            pooled = 0.0
    pool_starts = np.array(starts[::-1])
    pool_divisors = np.add.reduceat(divisors, pool_starts)
    estimates = np.add.reduceat(eigenvalues, pool_starts) / pool_divisors
    decreasing = optimize.isotonic_regression(estimates, weights=pool_divisors, increasing=False).x
    return np.repeat(decreasing, np.diff(pool_starts, append=len(eigenvalues)))


def signal_variances(eigenvalues: Array, noise: Array, aspect: Array) -> Array:
    """The true signal variances θ behind sample eigenvalues λ, which noise has raised.

    In the spiked covariance model, λ = (θ + σ²)(1 + c σ² / θ) (Baik and Silverstein, 2006). σ² is the `noise`
    variance, and the `aspect` c is the searched dimensions over the spectra. This is the larger root for θ.
    Below the limit of detection there is no real root, and the real part of the complex one is taken.
    """
    excess = eigenvalues - noise * (1 + aspect)
    root = np.sqrt(np.maximum(excess**2 - 4 * aspect * noise**2, 0))
    return np.maximum((excess + root) / 2, LEAST_SIGNAL * noise)
