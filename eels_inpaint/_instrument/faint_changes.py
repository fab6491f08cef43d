"""Changes with the dose that only all visits together can show. One pass seeks them in every channel."""

from functools import partial

import numpy as np
from scipy import linalg

from .._subspace.smoothing import smooth_spectra
from .._subspace.spectra import Spectra, Totals
from .._subspace.subspace import Subspace
from .._support.types import TINY, Array
from .corrections import slope_along_energy
from .damage import laws
from .dose import doses
from .local_mean import LocalMean
from .visits import Visits

_BINS = (12, 3, 1)  # channels, in which a change is sought
_SURE = 1.8  # deviations past the largest singular value that noise gives
_APART = 1e-8  # of the greatest variance; weaker sums are lost in single precision
_CLEAR, _NOTABLE = 6.0, 0.01  # a trend, in deviations; and its variance, over that between the places


def faint_changes(
    spectra: Spectra, raw: Subspace, basis: Array, visits: Visits, positions: Array, has_current: bool
) -> tuple[Array, bool]:
    """Whitened spectra outside the `basis` that change with the dose, and whether those within it do."""
    is_repeated = visits.passes is not None or visits.has_many_repeats
    dose, around = doses(visits, positions, 1.0 if is_repeated else 3.0), LocalMean(visits, positions, 2.0)
    shapes = around.contrast(laws(dose, dose.max() / 2, 2))
    weights = _weights(shapes, raw.coefficients[:, : min(raw.rank, 3)], around)
    mean = raw.mean / raw.scale
    known = linalg.orth(np.vstack([basis, mean]).T)
    (sums,), (values,) = spectra.stream(
        partial(_read, weights=weights, onto=(known / raw.scale[:, None]).astype(np.float32))
    )
    left = (sums / raw.scale - sums / raw.scale @ known @ known.T) / np.sqrt(
        [column**2 @ raw.level for column in weights.T]
    )[:, None]
    # A small shift of the energy is no damage, and nor is a current that was found to change.
    slope = slope_along_energy(raw.mean[None])[0] / raw.scale
    others = [
        each @ known
        for each in [slope] + [mean] * has_current
        if np.sum((each @ known) ** 2) > each @ each / 4
    ]
    values = values @ linalg.null_space(others) if others else values
    return _beyond_noise(left, raw), _has_trend(values, shapes[:, :1], around)


def _weights(shapes: Array, strong: Array, around: LocalMean) -> Array:
    """Orthonormal sums over the visits, for each law in each material. A series of frames has millions."""
    weights = np.empty((len(shapes), 1 + strong.shape[1], shapes.shape[1]), np.float32)
    for number in range(weights.shape[1]):
        make_up = around(strong[:, [number - 1]] - strong[:, number - 1].mean()) if number else 1.0
        for law in range(shapes.shape[1]):
            column = around.transposed_contrast(shapes[:, [law]] * make_up)[:, 0]
            weights[:, number, law] = column / (np.linalg.norm(column) + TINY)
    weights = weights.reshape(len(shapes), -1)
    sizes, directions = np.linalg.eigh(np.einsum("ni,nj->ij", weights, weights, dtype=float))
    told = sizes > _APART * sizes[-1]
    return weights @ (directions[:, told] / np.sqrt(sizes[told])).astype(np.float32)


def _beyond_noise(sums: Array, raw: Subspace) -> Array:
    """The mixtures of these rows, each with the noise of one spectrum, that hold more than that."""
    deviation = np.sqrt(np.maximum(raw.channel_noise, np.median(raw.channel_noise)))
    of_bins, found = deviation * np.sqrt(max(2 * raw.correlation.sum() - 1, 1)), []
    for size in _BINS:
        binned = np.add.reduceat(sums / of_bins, np.arange(0, sums.shape[1], size), axis=1) / np.sqrt(size)
        mixtures, sizes, _ = np.linalg.svd(binned, full_matrices=False)
        sure = mixtures[:, sizes > np.sqrt(binned.shape).sum() + _SURE].T @ sums
        found.append(smooth_spectra(sure / deviation, raw.correlation)[0] * deviation if len(sure) else sure)
        sums = sums - mixtures[:, : len(sure)] @ sure
    return np.vstack(found)


def _has_trend(values: Array, shape: Array, around: LocalMean) -> bool:
    change, variance = 0.0, 0.0
    for column in values.T[..., None]:
        pulls = shape * around.contrast(column)
        if abs(pulls.sum()) > _CLEAR * np.linalg.norm(pulls):
            change += pulls.mean() ** 2 / (np.mean(shape**2) + TINY)
        variance += around(column).var()
    return bool(change > _NOTABLE * variance)


def _read(block: Array, rows: Array, *, weights: Array, onto: Array) -> Totals:
    return [(weights[rows].T @ block).astype(float)], [block @ onto]
