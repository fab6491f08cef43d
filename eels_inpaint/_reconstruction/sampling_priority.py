"""Where the next measurements would tell the most: where the maps change quickly.

The maps fₖ are estimated by linear interpolation. Their gradient energy E = Σₖ |∇fₖ|² is blurred over half
the distance between measurements, and the mean energy E₀ that noise alone would give is taken off:

    priority = √( max(E − E₀, 0) / mean(E) + exploration ).
"""

import numpy as np

from .._utils.types import Array
from .solvers.baselines import linear
from .solvers.grid import blur, slopes
from .subspace.subspace import Subspace

# It keeps flat regions in play, so that small particles are found. More would spend less at the interfaces.
_EXPLORATION = 0.1
_MOST_COMPONENTS = 6  # this bounds the time between the batches of a live scan


def interest(
    subspace: Subspace, mask: Array, spacing: tuple[float, float], rows: Array | slice = slice(None)
) -> Array:
    """The (ny, nx) priority of each pixel. `rows` are the subspace's rows at the pixels of the mask."""
    rank = min(subspace.rank, _MOST_COMPONENTS)
    if rank == 0:
        return np.ones(mask.shape)
    interpolation = linear(mask, spacing)
    dimensions = 2 if min(mask.shape) > 1 else 1
    distance = (mask.size / mask.sum()) ** (1 / dimensions)

    def gradient_energy(values: Array) -> Array:
        maps = (interpolation @ values).T.reshape(rank, *mask.shape)
        return blur(np.sum(slopes(maps, spacing) ** 2, axis=(0, 1)), distance / 2, spacing)

    # Halfway to equal variances, so that weak components count too.
    weights = subspace.signal[:rank] ** -0.25
    values = subspace.coefficients[rows, :rank] * weights
    noise = np.random.default_rng(0).standard_normal(values.shape) * np.sqrt(subspace.noise[:rank]) * weights
    energy = gradient_energy(values)
    beyond_noise = np.maximum(energy - gradient_energy(noise).mean(), 0)
    return np.sqrt(beyond_noise / (energy.mean() or 1.0) + _EXPLORATION)
