"""Whether a reconstructed signal still lies as it was made, and so matches the maps in its metadata.

It is a plain HyperSpy signal, so its mask does not follow a flip or a transposition. Its record therefore
keeps a *probe*: the cube's values in a few channels at a few pixels. If those correlate better with the
signal once that is flipped or transposed, it has been turned.
"""

from collections.abc import Iterator

import numpy as np

from .._io.acquisition import Acquisition
from .._io.signal_calibration import SignalCalibration
from .._reconstruction.factors import Factors
from .._utils.types import Array
from .state import Interpolation

# The probe's size. Saved files hold it, so it cannot change.
_PIXELS = 48
_CHANNELS = 12
_CLEARLY_BETTER = 2  # the factor on 1 − correlation, so that a nearly symmetric sample is not called turned


def probe_of(cube: Factors | Interpolation, template: SignalCalibration) -> Array:
    """(1 + pixels, channels) the energies of the probe's channels, and under them its values."""
    channels = np.unique(np.linspace(0, len(template.energies) - 1, _CHANNELS).astype(int))
    values = cube.part(_probe_pixels(int(np.prod(template.grid)))).values(np.float64)[:, channels]
    return np.vstack([template.energies[channels], values])


def was_turned(result: Acquisition, probe: Array | None) -> bool:
    """Whether the result was flipped or transposed since the probe was taken."""
    # The result may have been cropped in energy. Of the channels that are left, the most varied is compared.
    candidates = []
    for energy, *values in [] if probe is None else np.asarray(probe).T:
        channels = np.flatnonzero(np.isclose(result.energies, energy))
        if len(channels) and np.ptp(values) > 0:
            candidates.append((np.array(values), int(channels[0])))
    if not candidates:  # results of release 0.1.0 have no probe, and only their axes can tell
        names = [axis.get("name") for axis in result.axes]
        return names == ["x", "y"] or any(axis.get("scale", 1) < 0 for axis in result.axes)
    expected, channel = max(candidates, key=lambda candidate: candidate[0].std())
    image = result.channel_sum(slice(channel, channel + 1))

    def mismatch(candidate: Array) -> float:
        found = candidate.ravel()[_probe_pixels(image.size)]
        return 1 - float(np.corrcoef(found, expected)[0, 1]) if np.ptp(found) else 1.0

    return mismatch(image) > 1e-9 + _CLEARLY_BETTER * min(map(mismatch, other_ways(image)))


def other_ways(image: Array) -> Iterator[Array]:
    """Every flip of an image or a line; and if the image is square, its transpose and every flip of that."""
    flips = [(0,)] if image.ndim == 1 else [(0,), (1,), (0, 1)]
    for axes in flips:
        yield np.flip(image, axes)
    if image.ndim == 2 and image.shape[0] == image.shape[1]:
        for axes in [(), *flips]:
            yield np.flip(image.T, axes)


def _probe_pixels(size: int) -> Array:
    """Flat pixels that are spread by the golden ratio, which no symmetry of a grid maps onto themselves."""
    return (np.arange(1, _PIXELS + 1) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(int)
