"""What a low-loss fit tells: the thickness, and how it spreads the core-loss edges."""

import numpy as np
from scipy import ndimage

from .._chemistry.background import Mixture, between_nodes
from .._instrument.zero_loss import zero_loss_width
from .._support.types import Array
from .contents import Contents
from .maps import deviations

_NODES = 7  # thicknesses, between which the spread is interpolated
_FARTHEST_END = 6  # widths of the zero-loss peak


def mean_spectrum(contents: Contents) -> Array:
    pixels = int(np.prod(contents.template.grid))
    return contents.cube.means(np.full((1, pixels), 1 / pixels))[0]


def zero_loss_channels(contents: Contents) -> Array | None:
    """Ones up to the first minimum after the zero-loss peak; None if there is no such peak."""
    energies, mean = contents.template.energy_losses, mean_spectrum(contents)
    if energies is None or (width := zero_loss_width(mean, energies)) is None:
        return None
    top = int(mean.argmax())
    tail = ndimage.gaussian_filter1d(mean, max(width / 4, 0.5))[top : top + int(_FARTHEST_END * width) + 2]
    return 1.0 * (np.arange(len(mean)) <= top + tail.argmin())


def scattering(contents: Contents) -> dict[str, Array]:
    """The thickness by the log-ratio method, and the low-loss spectra, of unit sum, at a few thicknesses."""
    if (elastic := zero_loss_channels(contents)) is None:
        raise ValueError(
            "The thickness needs a zero-loss peak at 0 eV, and this fit has none. Fit the low-loss signal "
            "with it: `low, core = eels_inpaint.fit([low_loss, core_loss], ...)`."
        )
    weights = np.array([np.ones(len(elastic)), elastic])
    sums = contents.cube.sums(weights)
    sums[~(sums > 0).all(axis=1)] = np.nan  # no beam
    thickness = np.log(sums[:, 0] / sums[:, 1])
    known = np.isfinite(thickness)
    nodes = np.unique(np.linspace(thickness[known].min(), thickness[known].max(), _NODES))
    # Least squares on the hat functions, held a little to a straight line for nodes that no pixel is near.
    hats = between_nodes(np.nan_to_num(thickness), nodes) * known[:, None]
    bending = np.diff(np.eye(len(nodes)), 2, axis=0)
    fitting = np.linalg.pinv(hats.T @ hats + 1e-4 * len(hats) * bending.T @ bending) @ hats.T
    energies = contents.template.energy_losses
    assert energies is not None
    result = {
        "thickness": thickness,
        "nodes": nodes,
        "spectra": contents.cube.means(fitting / np.nan_to_num(sums[:, 0], nan=1.0)),
        "losses": energies - np.average(energies, weights=mean_spectrum(contents).clip(0) ** 2 * elastic),
    }
    std = deviations(contents, Mixture(weights, [1, -1] / sums))
    return result if std is None else result | {"thickness_std": std}
