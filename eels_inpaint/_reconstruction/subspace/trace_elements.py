"""Edges and lines that only a few spectra hold, in what the components leave.

PCA looks in every direction, and so needs far more evidence than a search among the few shapes that an edge
or a line can have. Each shape's scores are averaged over patches of every size, at every place.
"""

import numpy as np
from scipy import sparse, spatial

from ..._utils.threads import slices
from ..._utils.types import Array
from .local_sums import patch_weights, without_skew

_MOST_BINS = 340
_MOST_TRACES, _MOST_PARTS = 6, 4
_MARGIN = 0.55  # deviations, past the greatest that noise is expected to reach
_MARGIN_OF_COUNTS = 1.2  # a few single counts may meet by chance, which no skew describes
_OVER_NEGATIVE = 1.1  # a misfit goes both ways, and a trace only up
_PART_STANDS_OUT = 3.5  # deviations, for a further shape in a trace's spectrum
_HOLDS_IT = 3.0  # deviations, from which a patch has a say in that spectrum
_LEAST_NEW = 0.1  # of a shape's length, that must lie outside the components
_CAP = 5.0  # deviations
_SAMPLE, _NEAR = 4000, 3  # spectra, and their neighbours, that tell the noise
_SCORES_AT_ONCE = 2_000_000


def bin_starts(channels: int) -> Array:
    return np.arange(0, channels, -(-channels // _MOST_BINS))


def _shapes(channels: int) -> Array:
    """Lines of four widths, and edges with and without a white line, at every energy."""
    width = -(-channels // _MOST_BINS)
    bins = np.arange(channels, dtype=np.float32) / width

    def above(pitch: float) -> Array:
        return bins - np.arange(0, bins[-1] - 1, pitch, dtype=np.float32)[:, None]

    def line(distance: Array, spread: float) -> Array:
        return np.exp(-0.5 * np.minimum((distance / spread) ** 2, 50))

    def edge(distance: Array, decay: float) -> Array:
        return np.clip(distance + 0.5, 0, 1) * np.exp(-np.clip(distance / decay, 0, 25))

    reach = 0.08 * bins[-1]
    return np.vstack(
        [
            *(line(above(1.4 * spread), spread) for spread in (1.0, 2.2, 5.0, 11.0)),
            edge(above(2), reach) + 2 * line(above(2) - 2, 1.3),
            edge(above(4), reach),
            edge(above(8), 4 * reach),
        ]
    )


def find_traces(
    binned: Array, known: Array, live: Array, level: Array, positions: Array, is_sparse: bool
) -> tuple[Array, Array]:
    """Their whitened spectra, which are orthonormal and orthogonal to `known`; and their coefficients.

    `binned` is what the `known` rows leave of the whitened spectra, summed from each of `bin_starts`. It is
    overwritten, being the largest array of a lazy fit.
    """
    channels, starts = len(live), bin_starts(len(live))
    shapes = _shapes(channels) * live
    in_bins = np.add.reduceat(shapes, starts, axis=1) / np.diff(starts, append=channels).astype(np.float32)
    outside = shapes - shapes @ known.T.astype(np.float32) @ known.astype(np.float32)
    new = np.linalg.norm(outside, axis=1) > _LEAST_NEW * np.linalg.norm(shapes, axis=1)
    in_bins, outside = in_bins[new], outside[new].astype(float)
    root = np.sqrt(level).astype(np.float32)[:, None]
    binned -= (1 / level / np.sum(1 / level)).astype(np.float32) @ binned
    white = np.divide(binned, root, out=binned)
    patches = sparse.vstack(patch_weights(positions, level), format="csr").astype(np.float32)
    contrasts = _contrasts(positions)
    threshold = np.sqrt(2 * np.log(patches.shape[0] * max(len(in_bins), 1) / 10))
    threshold += _MARGIN_OF_COUNTS if is_sparse else _MARGIN

    spectra, coefficients = np.empty((0, channels)), np.empty((len(white), 0))
    while len(spectra) < _MOST_TRACES and len(in_bins):
        lowest, highest = np.hstack(
            [
                _extremes(patches, contrasts, white @ in_bins[block].T)
                for block in slices(len(in_bins), max(_SCORES_AT_ONCE // len(white), 16))
            ]
        )
        if highest[best := int(highest.argmax())] < max(threshold, -_OVER_NEGATIVE * lowest.min()):
            break
        parts = _refined(best, patches, white, in_bins, outside)
        parts /= np.linalg.norm(parts @ outside)
        spectra = np.vstack([spectra, spectrum := parts @ outside])
        coefficients = np.column_stack([coefficients, white @ (parts @ in_bins) * root[:, 0]])
        overlaps = outside @ spectrum
        in_bins = (in_bins - np.outer(overlaps, parts @ in_bins)).astype(np.float32)
        outside = outside - np.outer(overlaps, spectrum)
        kept = np.linalg.norm(outside, axis=1) > _LEAST_NEW * np.abs(overlaps)
        in_bins, outside = in_bins[kept], outside[kept]
    return spectra, coefficients


def _standardised(scores: Array) -> Array:
    """In deviations, and capped, since one odd spectrum is no trace."""
    scores /= np.sqrt(np.mean(scores[:: -(-len(scores) // _SAMPLE)] ** 2, axis=0)) + np.float32(1e-20)
    return np.clip(scores, -_CAP, _CAP, out=scores)


def _contrasts(positions: Array) -> Array:
    """Rows of a sample of the spectra, each followed by its nearest neighbours."""
    return spatial.cKDTree(positions).query(positions[:: -(-len(positions) // _SAMPLE)], 1 + _NEAR)[1]


def _noise_skew(scores: Array, contrasts: Array) -> Array:
    """Counts have one. A trace's own does not count, so it is that of what neighbours do not share."""
    apart = scores[contrasts[:, 0]] - sum(scores[rows] for rows in contrasts.T[1:]) / np.float32(_NEAR)
    cubes = apart * apart * apart
    # Heavy tails on both sides cancel in the skew, and still reach high by chance.
    upper = np.maximum(cubes, 0).mean(axis=0) - np.sqrt(2 / np.pi) * (1 + 1 / _NEAR) ** 1.5
    return np.maximum(np.maximum(cubes.mean(axis=0), upper), 0)


def _extremes(patches: sparse.csr_array, contrasts: Array, scores: Array) -> Array:
    """Each shape's least and greatest significance."""
    scores = _standardised(scores)
    skew = _noise_skew(scores, contrasts)
    sums = patches @ scores
    in_best = patches[sums.argmax(axis=0)].power(3).sum(axis=1)
    return np.array([sums.min(axis=0), without_skew(sums.max(axis=0), in_best * skew)])


def _refined(first: int, patches: sparse.csr_array, white: Array, in_bins: Array, outside: Array) -> Array:
    """The few shapes, and their heights, that make up the spectrum of the places that hold the `first`."""
    significance = patches @ _standardised(white @ in_bins[first])
    weights = np.maximum(significance - _HOLDS_IT, 0) @ patches
    spread = np.std(white[:: -(-len(white) // 1000)] @ in_bins.T, axis=0) / np.linalg.norm(outside, axis=1)
    pulls, chosen = in_bins @ (weights @ white) / np.linalg.norm(weights), [first]
    while True:
        inverse = np.linalg.pinv(outside[chosen] @ outside[chosen].T, hermitian=True)
        heights, overlaps = inverse @ pulls[chosen], outside @ outside[chosen].T
        lengths = np.sum(outside**2, axis=1)
        lengths = np.maximum(lengths - np.sum(overlaps @ inverse * overlaps, axis=1), _LEAST_NEW**2 * lengths)
        gains = np.abs(pulls - overlaps @ heights) / np.sqrt(lengths) / np.maximum(spread, 1e-9)
        if len(chosen) == _MOST_PARTS or gains.max() < _PART_STANDS_OUT:
            return np.bincount(chosen, heights, len(outside))
        chosen.append(int(gains.argmax()))
