"""How many principal components stand above the noise."""

import numpy as np
from scipy import optimize

from ..._utils.types import Array

#: The most components that the automatic rule keeps.
MAX_RANK = 48
#: How many eigenvalues past the rank describe the top of the noise bulk.
BULK = 32
#: A component's signal variance is never taken as less than this share of its noise.
LEAST_SIGNAL = 0.01

_MARGIN = 1.5  # past the fitted edge of the noise, in its own slope
_CLIFF = 2  # neighbouring eigenvalues of noise never differ by this factor
_TOP_OVER_MEAN = 30  # nor does the top of a bulk, however correlated, stand this far above its mean


def bulk_edge_rank(eigenvalues: Array, size: int, floor: float, most: int) -> tuple[int, float]:
    """The rank, up to `most`, and the threshold that gives it, from the leading eigenvalues of `size`.

    Whatever the noise's correlation, the j-th eigenvalue of its bulk lies below the edge by a
    multiple of j**(2/3) (Onatski, 2010). Fit that law past the rank, and keep what rises above it.
    """
    logs = np.log(np.maximum(eigenvalues, floor))
    rank, threshold = min(most, size // 2), floor
    length = max(3, min(BULK, size // 5))
    while True:
        bulk = logs[rank : rank + length]
        slope, edge = np.polyfit((np.arange(len(bulk)) + 0.75) ** (2 / 3), bulk, 1)
        # The largest noise eigenvalue passes the edge by 1.2 slopes once in a thousand times.
        threshold = float(np.exp(edge - _MARGIN * slope + 1e-6))
        above = int(np.sum(eigenvalues > threshold))
        if above >= rank:
            break
        rank = above
    return rank, threshold


def may_exceed(eigenvalues: Array, rank: int, size: int, total: float) -> bool:
    """Whether signal may still lie past `rank`, where a fit of the bulk would take it for noise.

    A noise bulk has no cliff in it, and its top is not far above its mean. `total` sums all eigenvalues.
    """
    rest = eigenvalues[rank : size // 2 + 1]
    if len(rest) < 2:
        return False
    mean = (total - eigenvalues[:rank].sum()) / (size - rank)
    return bool((rest[:-1] > _CLIFF * rest[1:]).any() or rest[0] > _TOP_OVER_MEAN * mean)


def stein_correction(eigenvalues: Array) -> Array:
    """Stein's estimate of the true eigenvalues, made positive and decreasing by isotonic regression.

    `eigenvalues` are the non-zero sample eigenvalues, in decreasing order. The repulsion term is
    divided by their number. Divided by the number of spectra, as Monier et al. print it, the noise
    does not pool into one block, and the rank comes out in the hundreds.
    """
    gaps = eigenvalues[:, None] - eigenvalues
    gaps[gaps == 0] = np.inf
    divisors = 1 + np.sum((eigenvalues[:, None] + eigenvalues) / gaps, axis=1) / len(eigenvalues)

    # Pool upward until every divisor is positive (Lin and Perlman, 1985).
    starts, pooled = [], 0.0
    for index in reversed(range(len(divisors))):
        pooled += divisors[index]
        if pooled > 0:
            starts.append(index)
            pooled = 0.0
    edges = np.array(starts[::-1])
    weights = np.add.reduceat(divisors, edges)
    ratios = np.add.reduceat(eigenvalues, edges) / weights
    fitted = optimize.isotonic_regression(ratios, weights=weights, increasing=False).x
    return np.repeat(fitted, np.diff(edges, append=len(eigenvalues)))


def signal_variances(eigenvalues: Array, noise: Array, aspect: Array) -> Array:
    """Invert the upward bias of an eigenvalue near the noise; `aspect` is channels over spectra."""
    excess = eigenvalues - noise * (1 + aspect)
    root = np.sqrt(np.maximum(excess**2 - 4 * aspect * noise**2, 0))
    return np.maximum((excess + root) / 2, LEAST_SIGNAL * noise)
