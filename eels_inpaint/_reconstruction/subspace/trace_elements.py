"""Trace elements: edges and lines that only a few spectra hold, in what the components leave.

PCA looks in every direction, and so needs far more evidence than a search among the few shapes that an edge
or a line can have. The whitened residual of spectrum i is modelled as

    rᵢ = aᵢ t + noise,

where t is a *template* of such a shape, and the amount aᵢ is positive in a few small places and 0 elsewhere.
The matched filter t·rᵢ is scanned over the map for every template (`scan_statistic`). If the best score is
significant, its template is refined into a sum of a few, by orthogonal matching pursuit, and becomes a
component. The search then goes on in what that component leaves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from ..._utils.threads import slices
from ..._utils.types import Array
from .scan_statistic import correct_for_skew, critical_score, window_matrix

#: Channels are binned to at most so many. It trades the narrowest line against time and memory.
_MOST_BINS = 340
#: In bins, as the σ of Gaussian lines. Each is about 2.2 times the last, so a line loses under 4 % of its
#: score for lying between two of them.
_LINE_WIDTHS = (1.0, 2.2, 5.0, 11.0)
_LINE_PITCH = 1.4  # in widths. A line half-way between two templates loses 12 % of its score
_EDGE_DECAY = 0.08  # of the energy range: the decay length of a sharp edge. A broad one has four times that

_MOST_TRACES = 6  # it bounds the time
_MOST_TEMPLATES_IN_A_TRACE = 4  # enough for an edge with two white lines and a tail
#: A template is tried only if this fraction of its length lies outside the components. The remainder of
#: one that they nearly span is mostly their own error.
_LEAST_NEW_FRACTION = 0.1
#: A misfit of the components goes both ways, and a trace only up. So the best score must also exceed the
#: most negative one by this factor.
_OVER_MOST_NEGATIVE = 1.1
#: A few single counts may meet by chance, which no skewness describes. So for such data the nominal
#: false-alarm rate is lowered by this factor.
_CAUTION_WITH_SINGLE_COUNTS = 10
#: Windows above this score, which noise passes once in 740, have a say in the spectrum of a trace.
_HOLDS_THE_TRACE = 3.0
#: A further template joins that spectrum above this score, which noise passes once in 2000.
_SCORE_TO_JOIN = 3.5
#: In standard deviations. One spectrum counts for no more, since one odd spectrum is not a trace.
_LARGEST_SINGLE_SCORE = 5.0

_SPECTRA_FOR_NOISE = 4000  # they give a standard deviation to 1 %
_SPECTRA_FOR_REFINING = 1000  # and these to 2 %
_NEIGHBOURS = 3  # of a spectrum, whose mean tells what it shares with its surroundings
_SCORES_AT_ONCE = 2_000_000  # it bounds the temporary arrays


class _Templates(NamedTuple):
    """The shapes that are still to be tried."""

    filters: Array  # (templates, bins) the weights on the binned residuals that measure each
    spectra: Array  # (templates, channels) the part of each that is orthogonal to all components so far

    def project_out(self, trace_spectrum: Array, trace_filter: Array) -> "_Templates":
        """The templates without their part along a new component, whose spectrum has a length of 1."""
        overlaps = self.spectra @ trace_spectrum
        filters = (self.filters - np.outer(overlaps, trace_filter)).astype(np.float32)
        spectra = self.spectra - np.outer(overlaps, trace_spectrum)
        is_new = np.linalg.norm(spectra, axis=1) > _LEAST_NEW_FRACTION * np.abs(overlaps)
        return _Templates(filters[is_new], spectra[is_new])


def bin_starts(channels: int) -> Array:
    """The first channel of each bin in which the residuals are kept for the search."""
    return np.arange(0, channels, _bin_width(channels))


def _bin_width(channels: int) -> int:
    return int(np.ceil(channels / _MOST_BINS))


def find_traces(
    binned: Array, known: Array, live: Array, level: Array, positions: Array, is_sparse: bool
) -> tuple[Array, Array]:
    """The whitened spectra of the traces, (traces, channels), and their coefficients, (spectra, traces).

    The spectra are orthonormal, and orthogonal to the orthonormal rows of `known`. `binned`, of shape
    (spectra, bins), is what those rows leave of the whitened spectra, summed from each of `bin_starts`. It is
    overwritten, being the largest array of a lazy fit. `live` marks the channels that vary, `level` is each
    spectrum's factor on the noise variance, and `positions` has its (y, x). `is_sparse` says that the
    spectra are single counts among many zeros.
    """
    templates = _make_templates(known, live)
    noise_std = np.sqrt(level).astype(np.float32)
    binned -= (1 / level / np.sum(1 / level)).astype(np.float32) @ binned
    residuals = np.divide(binned, noise_std[:, None], out=binned)

    windows = window_matrix(positions, level)
    neighbours = spatial.cKDTree(positions).query(_thin(positions, _SPECTRA_FOR_NOISE), 1 + _NEIGHBOURS)[1]
    trials = windows.shape[0] * max(len(templates.filters), 1)
    threshold = critical_score(trials * _CAUTION_WITH_SINGLE_COUNTS if is_sparse else trials)

    spectra = np.empty((0, len(live)))
    coefficients = np.empty((len(residuals), 0))
    while len(spectra) < _MOST_TRACES and len(templates.filters):
        blocks = slices(len(templates.filters), max(_SCORES_AT_ONCE // len(residuals), 16))
        extremes = [_scan(windows, neighbours, residuals @ templates.filters[block].T) for block in blocks]
        lowest, highest = np.hstack(extremes)
        if highest.max() < max(threshold, -_OVER_MOST_NEGATIVE * lowest.min()):
            break
        heights = _refine_template(int(highest.argmax()), templates, windows, residuals)
        heights /= np.linalg.norm(heights @ templates.spectra)
        trace_spectrum = heights @ templates.spectra
        trace_filter = heights @ templates.filters
        spectra = np.vstack([spectra, trace_spectrum])
        coefficients = np.column_stack([coefficients, residuals @ trace_filter * noise_std])
        templates = templates.project_out(trace_spectrum, trace_filter)
    return spectra, coefficients


def _make_templates(known: Array, live: Array) -> _Templates:
    """The shapes that the `known` components do not span already."""
    channels = len(live)
    shapes = _edge_and_line_shapes(channels) * live
    starts = bin_starts(channels)
    filters = np.add.reduceat(shapes, starts, axis=1) / np.diff(starts, append=channels).astype(np.float32)
    basis = known.astype(np.float32)
    spectra = shapes - shapes @ basis.T @ basis
    is_new = np.linalg.norm(spectra, axis=1) > _LEAST_NEW_FRACTION * np.linalg.norm(shapes, axis=1)
    return _Templates(filters[is_new], spectra[is_new].astype(float))


def _edge_and_line_shapes(channels: int) -> Array:
    """Lines of four widths and three kinds of edge, at every energy, of shape (shapes, channels)."""
    energy = np.arange(channels, dtype=np.float32) / _bin_width(channels)  # in bins

    def offsets_from_onsets(pitch: float) -> Array:
        return energy - np.arange(0, energy[-1] - 1, pitch, dtype=np.float32)[:, None]

    # The exponents are bounded, since single precision underflows slowly.
    def line(offset: Array, width: float) -> Array:
        return np.exp(-0.5 * np.minimum((offset / width) ** 2, 50))

    def edge(offset: Array, decay_length: float) -> Array:
        return np.clip(offset + 0.5, 0, 1) * np.exp(-np.clip(offset / decay_length, 0, 25))

    lines = [line(offsets_from_onsets(_LINE_PITCH * width), width) for width in _LINE_WIDTHS]
    # The smoother an edge is, the farther apart its onsets may be.
    decay_length = _EDGE_DECAY * energy[-1]
    offsets = offsets_from_onsets(2)
    edges_with_a_white_line = edge(offsets, decay_length) + 2 * line(offsets - 2, 1.3)
    sharp_edges = edge(offsets_from_onsets(4), decay_length)
    broad_edges = edge(offsets_from_onsets(8), 4 * decay_length)
    return np.vstack([*lines, edges_with_a_white_line, sharp_edges, broad_edges])


def _scan(windows: sparse.csr_array, neighbours: Array, filtered: Array) -> Array:
    """The lowest and the highest score of each column of (spectra, templates) values, as (2, templates)."""
    standardised = _standardise(filtered)
    scores = windows @ standardised
    # The skewness of a sum with weights w of unit length is Σ w³ times that of its terms.
    best_windows = windows[scores.argmax(axis=0)]
    skewness = best_windows.power(3).sum(axis=1) * _measure_skewness(standardised, neighbours)
    return np.array([scores.min(axis=0), correct_for_skew(scores.max(axis=0), skewness)])


def _standardise(filtered: Array) -> Array:
    """Divide each column by its standard deviation, and cap it. The array is changed in place."""
    filtered /= np.sqrt(np.mean(_thin(filtered, _SPECTRA_FOR_NOISE) ** 2, axis=0)) + np.float32(1e-20)
    return np.clip(filtered, -_LARGEST_SINGLE_SCORE, _LARGEST_SINGLE_SCORE, out=filtered)


def _measure_skewness(standardised: Array, neighbours: Array) -> Array:
    """The skewness of the noise in each column. Each row of `neighbours` is a spectrum and its nearest ones.

    A trace skews its own column, which must not count against it. So the skewness is taken from what
    neighbours do not share.
    """
    mean_nearby = sum(standardised[rows] for rows in neighbours.T[1:]) / np.float32(_NEIGHBOURS)
    differences = standardised[neighbours[:, 0]] - mean_nearby
    cubes = differences * differences * differences
    # Heavy tails on both sides cancel in the skewness, and still reach high by chance. So the upper tail is
    # also compared with that of a Gaussian, for which the mean of max(x, 0)³ is √(2/π) σ³.
    gaussian_upper_tail = np.sqrt(2 / np.pi) * (1 + 1 / _NEIGHBOURS) ** 1.5
    excess_of_upper_tail = np.maximum(cubes, 0).mean(axis=0) - gaussian_upper_tail
    return np.maximum(np.maximum(cubes.mean(axis=0), excess_of_upper_tail), 0)


def _refine_template(first: int, templates: _Templates, windows: sparse.csr_array, residuals: Array) -> Array:
    """The height of each template in the spectrum of the places that hold the `first`. Most are 0."""
    filters, spectra = templates
    scores = windows @ _standardise(residuals @ filters[first])
    weights = np.maximum(scores - _HOLDS_THE_TRACE, 0) @ windows  # of each measured spectrum
    projections = filters @ (weights @ residuals) / np.linalg.norm(weights)
    squared_lengths = np.sum(spectra**2, axis=1)
    noise_std = np.std(_thin(residuals, _SPECTRA_FOR_REFINING) @ filters.T, axis=0) / np.sqrt(squared_lengths)

    chosen = [first]
    while True:
        inverse_gram = np.linalg.pinv(spectra[chosen] @ spectra[chosen].T, hermitian=True)
        heights = inverse_gram @ projections[chosen]
        overlaps = spectra @ spectra[chosen].T
        new_squared_lengths = squared_lengths - np.sum(overlaps @ inverse_gram * overlaps, axis=1)
        new_lengths = np.sqrt(np.maximum(new_squared_lengths, _LEAST_NEW_FRACTION**2 * squared_lengths))
        further_scores = np.abs(projections - overlaps @ heights) / new_lengths / np.maximum(noise_std, 1e-9)
        if len(chosen) == _MOST_TEMPLATES_IN_A_TRACE or further_scores.max() < _SCORE_TO_JOIN:
            return np.bincount(chosen, heights, len(spectra))
        chosen.append(int(further_scores.argmax()))


def _thin(rows: Array, most: int) -> Array:
    """At most so many of the rows, evenly spaced."""
    return rows[:: int(np.ceil(len(rows) / most))]
