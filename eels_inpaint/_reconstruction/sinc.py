"""Interpolation between the samples of a spectrum or a map, by a windowed sinc.

The value at a fraction f past sample 0 is Σₖ wₖ yₖ, with wₖ ∝ sinc(k − f) sinc²((k − f) / a) for k from 1 − a
to a. This is a Lanczos kernel of a lobes, with its window squared. Unlike linear interpolation, it hardly
blurs, so a shifted spectrum keeps its resolution and nearly all of its noise.
"""

import numpy as np

from .._utils.types import Array


def sinc_weights(fractions: Array, lobes: int) -> Array:
    """Return the weights (*fractions.shape, 2 lobes) of the samples 1 − `lobes` to `lobes`.

    They are exact for a straight line: they sum to 1, and their first moment about the point is 0.
    """
    distances = np.arange(1 - lobes, lobes + 1) - fractions[..., None]
    weights = np.sinc(distances) * np.sinc(distances / lobes) ** 2
    weights /= weights.sum(axis=-1, keepdims=True)
    # The window leaves a small first moment, which would shift by a little more or less than was asked.
    # Weight is moved between the two middle samples to cancel it, and that leaves the sum as it is.
    from_middle = distances - distances.mean(axis=-1, keepdims=True)
    transfer = np.where(np.abs(from_middle) < 1, from_middle, 0)
    amount = np.sum(weights * distances, axis=-1) / np.sum(transfer * distances, axis=-1)
    return weights - transfer * amount[..., None]
