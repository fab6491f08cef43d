"""Whether a result still lies as it was made, and so fits the maps in its metadata.

It is a plain signal, so nothing follows a flip or a transposition. A few of its values, kept in the
record, show one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._io.acquisition import Acquisition
from .._io.signal_calibration import SignalCalibration
from .._utils.types import Array

_PIXELS, _CHANNELS = 48, 12


def _pixels(size: int) -> Array:
    """Spread by the golden ratio, which no symmetry of a grid maps onto itself."""
    return (np.arange(1, _PIXELS + 1) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(int)


def probe_of(cube: Any, template: SignalCalibration) -> Array:
    """The energies of a few channels, and under them their values at a few pixels."""
    channels = np.unique(np.linspace(0, len(template.energies) - 1, _CHANNELS).astype(int))
    values = cube.part(_pixels(int(np.prod(template.grid)))).values(np.float64)[:, channels]
    return np.vstack([template.energies[channels], values])


def other_ways(image: Array) -> Iterator[Array]:
    for turned in (image, image.T)[: 1 + (image.ndim == 2 and image.shape[0] == image.shape[1])]:
        for axes in ((), (0,), (-1,), (0, -1))[turned is image : 2 * image.ndim]:
            yield np.flip(turned, axes)


def was_turned(result: Acquisition, probe: Any) -> bool:
    """Results of release 0.1.0 have no probe, and only their axes can tell."""
    energies = result.energies
    kept = (
        [] if probe is None else [(column, np.isclose(energies, column[0])) for column in np.asarray(probe).T]
    )
    kept = [(column, int(match.argmax())) for column, match in kept if match.any() and np.ptp(column[1:]) > 0]
    if not kept:
        names = [axis.get("name") for axis in result.axes]
        return names == ["x", "y"] or any(axis.get("scale", 1) < 0 for axis in result.axes)
    column, channel = max(kept, key=lambda item: item[0][1:].std())
    image = result.channel_sum(slice(channel, channel + 1))

    def mismatch(candidate: Array) -> float:
        values = candidate.ravel()[_pixels(image.size)]
        return 1 - float(np.corrcoef(values, column[1:])[0, 1]) if np.ptp(values) else 1.0

    return mismatch(image) > 1e-9 + 2 * min(map(mismatch, other_ways(image)))
