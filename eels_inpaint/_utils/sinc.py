"""Reading between samples, of a spectrum or of a map."""

import numpy as np

from .types import Array


def sinc_weights(fractions: Array, lobes: int) -> Array:
    """A windowed sinc that reads at `fractions` past sample 0, from the samples 1 − `lobes` to `lobes`."""
    taps = np.arange(1 - lobes, lobes + 1) - fractions[..., None]
    weights = np.sinc(taps) * np.sinc(taps / lobes) ** 2
    weights /= weights.sum(axis=-1, keepdims=True)
    # The window alone would move a slope by a little less or more than was asked.
    centred = taps - taps.mean(axis=-1, keepdims=True)
    tilt = centred * (np.abs(centred) < 1)
    return weights - tilt * (np.sum(weights * taps, axis=-1) / np.sum(tilt * taps, axis=-1))[..., None]
