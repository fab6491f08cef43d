"""Where the next measurements would tell the most."""

import numpy as np

from .._utils.types import Array
from .solvers.baselines import linear
from .solvers.gp.steering import blur, slopes
from .subspace.subspace import Subspace

# Of the mean gradient energy. It keeps flat regions in play, so that small particles are found.
_EXPLORATION = 0.1
_COMPONENTS = 6


def interest(
    subspace: Subspace, mask: Array, spacing: tuple[float, float], rows: Array | slice = slice(None)
) -> Array:
    """The root of the local gradient energy of a quick estimate, less the part that noise explains.

    `rows` are those of the subspace that belong to the pixels of the mask.
    """
    rank = min(subspace.rank, _COMPONENTS)
    if rank == 0:
        return np.ones(mask.shape)
    interpolate = linear(mask, spacing)
    width = 0.5 * (mask.size / mask.sum()) ** (1 / 2 if min(mask.shape) > 1 else 1)

    def energy(values: Array) -> Array:
        maps = (interpolate @ values).T.reshape(rank, *mask.shape)
        return blur(np.sum(slopes(maps, spacing) ** 2, axis=(0, 1)), width, spacing)

    # Halfway to equal weight, so that weak components count too.
    weight = subspace.signal[:rank] ** -0.25
    values = subspace.coefficients[rows, :rank] * weight
    noise = np.random.default_rng(0).standard_normal(values.shape) * np.sqrt(subspace.noise[:rank]) * weight
    observed = energy(values)
    structure = np.maximum(observed - energy(noise).mean(), 0)
    return np.sqrt(structure / (observed.mean() or 1.0) + _EXPLORATION)
