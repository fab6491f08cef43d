"""Weighted principal component analysis (PCA) of the measured spectra.

Spectrum i is modelled in channel b as

    y_ib = mean_b + s_b Σ_r a_ir B_rb + noise,        var noise = vᵢ s_b².

The rows of B are the orthonormal component spectra, and a holds their coefficients. Dividing by s whitens the
noise, and weighting by 1 / vᵢ evens it out between the spectra. Under this noise model PCA is then the
maximum-likelihood fit, and nothing depends on the unit of intensity. The steps are:

1. A sample of the spectra gives s and v (`noise.py`).
2. One pass sums the covariance (`covariance.py`), with X-ray spikes left out (`spikes.py`).
3. Its eigenvectors that stand above the noise are the *strong* components (`rank.py`). They may then be
   denoised along energy (`smoothing.py`).
4. A second pass gives the coefficients and the residuals (`projection.py`).
5. PCA ignores where a spectrum was measured. So *weak* components are sought in the residuals by their place:
   broad changes that neighbours share (`weak_components.py`), and then the edges of traces
   (`trace_elements.py`).
6. If a detector channel proves to flicker (`flicker.py`), its s is raised, and steps 2 to 5 are repeated.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array, Progress, no_progress
from . import weak_components
from .covariance import Covariance, sum_covariance
from .flicker import find_flickering_channels
from .noise import NoiseModel, fit_noise_model, noise_variance, orthonormalise
from .projection import Projection, project_spectra, standardise
from .rank import LEAST_SIGNAL, MAX_RANK, Components, find_components, signal_variances
from .smoothing import smooth_basis
from .spectra import Spectra, Totals, require_finite, some_spectra
from .spikes import Peaks
from .subspace import Subspace
from .trace_elements import bin_starts, find_traces

# With fewer channels, a spike's window and flanks would be a third of the spectrum, and none is sought.
_LEAST_CHANNELS_FOR_SPIKES = 32
# A component that adds so many counts to one spectrum is no chance meeting of single counts.
_COUNTS_BEYOND_CHANCE = 50
# A channel with a higher leverage has a component mostly to itself, so its residual does not show its noise.
_HIGH_LEVERAGE = 0.5
# About so many numbers fix the spectrum of a trace, which is a sum of a few edges and lines.
_TRACE_PARAMETERS = 10
# Among single counts, a channel's noise is at least the median over this many channels.
_POOLED_CHANNELS = 15
# The largest singular value of an m × n matrix of unit noise passes √m + √n + t with a probability below
# exp(−t² / 2). This is t.
_SINGULAR_VALUE_MARGIN = 2.0


class _Request(NamedTuple):
    """The arguments of `fit_subspace`."""

    spectra: Spectra
    positions: Array
    n_components: int | str | None
    gaussian: bool
    remove_spikes: bool
    extra: int
    smooth: bool
    companion: Array | None


class _Decomposition(NamedTuple):
    """The components that have been found so far, in whitened units."""

    components: Components
    centre: Array  # (channels,) the weighted mean
    live: Array  # (channels,) False for a channel that never varies
    non_negative: bool
    spikes: Peaks
    projection: Projection
    slow: Array | None  # (directions, channels) among which weak components are to be sought, if they are
    noise_left: Array  # (1 + components, channels) as `Subspace.basis_noise_share`
    shared_variance: Array  # (components,) what neighbours share along a weak component; 0 for the others
    unresolved: weak_components.Unresolved | None = None
    n_traces: int = 0


@single_threaded_blas()
def fit_subspace(
    spectra: Spectra,
    positions: Array,
    *,
    n_components: int | str | None = None,
    noise: str = "auto",
    remove_spikes: bool = True,
    extra: int = 0,
    smooth: bool = False,
    companion: Array | None = None,
    count: float = 0.0,
    progress: Progress = no_progress,
) -> Subspace:
    """Find the components of `spectra`, their coefficients and the noise.

    Parameters
    ----------
    spectra
        The measured spectra, (spectra, channels).
    positions
        Where they were measured, (spectra, 2).
    n_components
        A fixed rank, "stein" for the rule of Monier et al., or None to find it.
    noise
        "auto" to estimate the noise model, or "gaussian" for white noise of one variance.
    remove_spikes
        Whether to leave out X-ray spikes and flickering channels.
    extra
        How many components to keep past the rank.
    smooth
        Whether to denoise the mean and the basis along energy, and to seek weak components.
    companion
        The coefficients (spectra, k) of a stronger signal that was recorded with these spectra.
    count
        The value of one electron, where corrections have hidden that the spectra are single counts.
    progress
        It is called with the fraction of the work that is done.
    """
    gaussian = noise == "gaussian"
    sample = some_spectra(spectra)
    require_finite(sample)
    noise_model = fit_noise_model(sample.astype(np.float64, copy=False), gaussian=gaussian, count=count)
    del sample
    progress(0.2)

    can_see_spikes = len(noise_model.basis) > 0 and spectra.shape[1] >= _LEAST_CHANNELS_FOR_SPIKES
    remove_spikes = remove_spikes and can_see_spikes
    request = _Request(spectra, positions, n_components, gaussian, remove_spikes, extra, smooth, companion)
    subspace = _decompose(request, noise_model, progress)
    if not remove_spikes:
        return subspace

    rank = subspace.rank
    channels, stds = find_flickering_channels(
        subspace.basis[:rank], subspace.coefficients[:, :rank], noise_model.scale, positions
    )
    if not len(channels):
        return subspace
    subspace = _decompose(request, noise_model.widen_channels(channels, stds), no_progress)
    return replace(subspace, flickering=channels)


def _decompose(request: _Request, noise: NoiseModel, progress: Progress) -> Subspace:
    """Do steps 2 to 5 under one noise model."""
    found = _find_strong_components(request, noise, progress)
    found = _add_weak_components(found, request, noise)
    channel_noise, correlation = _estimate_channel_noise(found, request, noise)
    signal_variance, noise_of_coefficients = _split_variances(found, channel_noise, correlation)
    progress(1.0)
    return Subspace(
        mean=noise.mean + found.centre * noise.scale,
        scale=noise.scale,
        basis=found.components.basis,
        coefficients=found.projection.coefficients,
        rank=found.components.rank,
        eigenvalues=found.components.eigenvalues,
        threshold=found.components.threshold,
        signal=signal_variance,
        noise=noise_of_coefficients,
        level=found.projection.level,
        channel_noise=channel_noise,
        correlation=correlation,
        basis_noise_share=found.noise_left,
        residual=standardise(found.projection.scores),
        spikes=np.column_stack([found.spikes.rows, found.spikes.channels]),
        spike_peaks=found.spikes.scaled(noise.scale),
        count=noise.count,
        few_counts=noise.few_counts,
        non_negative=found.non_negative,
        unresolved=found.unresolved,
        traces=found.n_traces,
    )


def _find_strong_components(request: _Request, noise: NoiseModel, progress: Progress) -> _Decomposition:
    """Do steps 2 to 4: find the components that stand above the noise, wherever their spectra lie."""
    spectra = request.spectra
    single_counts = noise.count > 0
    covariance, centre, spikes = sum_covariance(spectra, noise, request.positions, request.remove_spikes)
    progress(0.6)

    components = find_components(covariance, request.n_components, request.extra, single_counts)
    rank_is_automatic = request.n_components is None
    if request.companion is not None and rank_is_automatic and components.noisy:
        components = _find_with_companion(
            spectra, noise, spikes, request.companion, covariance, request.extra
        )

    live = covariance.live
    non_negative = covariance.lowest_value >= 0
    basis = np.where(live, components.basis, 0)
    explained = np.where(live, components.explained, 0)
    noise_left = np.ones((1 + len(basis), len(live)))
    if request.smooth and components.noisy:
        centre, basis, noise_left = smooth_basis(noise, centre, basis, covariance)
        if len(basis) >= len(explained):
            explained = basis
    del covariance
    progress(0.8)

    slow = None
    may_have_weak = (
        rank_is_automatic and components.noisy and spectra.shape[0] >= weak_components.LEAST_SPECTRA
    )
    if may_have_weak and (request.smooth or single_counts):
        basis = basis[: components.rank]  # those that S2N asks for past the rank would only hide weak ones
        slow = weak_components.slow_directions(basis, live)
    components = components._replace(basis=basis, explained=explained)
    projection = project_spectra(spectra, request.positions, noise, spikes, centre, components, slow)
    return _Decomposition(
        components, centre, live, non_negative, spikes, projection, slow, noise_left, np.zeros(len(basis))
    )


def _find_with_companion(
    spectra: Spectra, noise: NoiseModel, spikes: Peaks, companion: Array, covariance: Covariance, extra: int
) -> Components:
    """Find the spectra that vary as the companion does, and then the components of what they leave.

    This is reduced-rank regression. At few counts, a regression on a strong signal finds a spectrum far
    better than PCA does. It takes one more pass over the spectra.
    """
    design = np.column_stack([np.ones(len(companion)), companion - companion.mean(axis=0)])
    design = np.linalg.qr(design)[0]
    (products,), (weighting_level, level) = spectra.stream(
        partial(_multiply_block, noise=noise, spikes=spikes, design=design)
    )
    # Weighted least squares by QR. The first column is the constant, which the covariance already lacks.
    regressors, triangle = np.linalg.qr(design / np.sqrt(weighting_level)[:, None])
    regressors = regressors[:, 1:]
    effects = np.linalg.solve(triangle.T, products)[1:]

    residual_covariance = covariance.regress_out(regressors, effects)
    of_residuals = find_components(residual_covariance, None, extra, noise.count > 0)
    unshared = of_residuals.basis[: of_residuals.rank]

    # With each row scaled to unit noise, the singular values of the effects are compared with those of noise.
    effects /= np.sqrt((level / weighting_level) @ regressors**2)[:, None]
    _, singular_values, directions = np.linalg.svd(effects, full_matrices=False)
    # A correlation ρ between channels raises the noise of a slow spectrum by 1 + 2 (ρ₁ + ρ₂ + ...).
    variance = residual_covariance.residual_variance(unshared) * max(2 * noise.correlation.sum() - 1, 1)
    unit_edge = np.sqrt(covariance.live.sum()) + np.sqrt(len(effects)) + _SINGULAR_VALUE_MARGIN
    shared = directions[singular_values > np.sqrt(variance) * unit_edge][: MAX_RANK - len(unshared)]

    basis = orthonormalise(np.vstack([shared, unshared]))
    return of_residuals._replace(
        basis=basis,
        explained=basis,
        rank=len(basis),
        searched=np.r_[[1] * len(shared), of_residuals.searched[: len(unshared)]],
        eigenvalues=covariance.find_leading(len(of_residuals.eigenvalues))[0],
    )


def _multiply_block(block: Array, rows: Array, *, noise: NoiseModel, spikes: Peaks, design: Array) -> Totals:
    """A visitor that sums the weighted products of the `design` with the whitened spectra."""
    white = noise.whiten(block)
    spikes.subtract_from(white, rows)
    weighting_level = noise.level_for_weights(white)
    return [(design[rows].T / weighting_level) @ white], [weighting_level, noise.level(white)]


def _add_weak_components(found: _Decomposition, request: _Request, noise: NoiseModel) -> _Decomposition:
    """Do step 5: add the broad changes that neighbours share, and then the traces in a few spectra."""
    if found.slow is None:
        return found
    projection = found.projection
    positions = request.positions
    n_channels = len(found.live)
    strong = found.components.basis
    on_strong = projection.coefficients
    is_real = _are_beyond_chance(strong, on_strong, positions, noise)

    # The directions of components that were put down to chance are searched again, with the slow ones.
    candidates = np.vstack([strong[~is_real], found.slow])
    on_candidates = np.hstack([on_strong[:, ~is_real].astype(np.float32), projection.on_slow])
    combinations, shared_variance, unresolved = weak_components.coherent_directions(
        on_candidates, candidates, projection.level, positions, MAX_RANK - len(strong)
    )
    broad = combinations @ candidates
    on_broad = on_candidates @ combinations.T

    traces = np.empty((0, n_channels))
    on_traces = np.empty((len(positions), 0))
    if request.smooth and projection.binned.size:  # the paper's methods would smooth a trace away
        # The binned residuals are large, so the broad components are taken out of them in place.
        broad_in_bins = np.add.reduceat(broad - broad @ strong.T @ strong, bin_starts(n_channels), axis=1)
        residuals = projection.binned
        residuals -= on_broad.astype(np.float32) @ broad_in_bins.astype(np.float32)
        known = np.vstack([strong, broad])
        known = linalg.orth(known.T).T if len(known) else known
        is_sparse = noise.count > 0
        traces, on_traces = find_traces(residuals, known, found.live, projection.level, positions, is_sparse)
    n_traces = int(min(len(traces), MAX_RANK - is_real.sum() - len(broad)))

    basis = np.vstack([strong[is_real], broad, traces[:n_traces]])
    coefficients = np.hstack([on_strong[:, is_real], on_broad, on_traces[:, :n_traces]])
    searched_for_strong = found.components.searched[: len(strong)][is_real]
    searched = np.r_[searched_for_strong, [len(candidates)] * len(broad), [0] * n_traces]
    # A spectrum that is fixed by p numbers keeps p / channels of the noise.
    n_parameters = np.r_[[len(candidates)] * len(broad), [_TRACE_PARAMETERS] * n_traces]
    noise_left_in_weak = np.outer(n_parameters / n_channels, np.ones(n_channels))
    noise_left_in_strong = found.noise_left[np.flatnonzero(np.r_[True, is_real])]
    return found._replace(
        components=found.components._replace(basis=basis, rank=len(basis), searched=searched),
        projection=projection._replace(coefficients=coefficients),
        noise_left=np.vstack([noise_left_in_strong, noise_left_in_weak]),
        shared_variance=np.r_[np.zeros(is_real.sum()), shared_variance, np.zeros(n_traces)],
        unresolved=unresolved,
        n_traces=n_traces,
    )


def _are_beyond_chance(basis: Array, coefficients: Array, positions: Array, noise: NoiseModel) -> Array:
    """Whether each strong component is real.

    Single counts that happen to meet in a few spectra can rise above the edge of Gaussian noise. So among
    single counts a component must be alike in neighbouring pixels, or hold many counts.
    """
    if not noise.count:
        return np.ones(len(basis), bool)
    most_counts = np.abs(coefficients).max(axis=0) * (np.abs(basis) @ noise.scale) / noise.count
    return weak_components.are_coherent(coefficients, positions) | (most_counts > _COUNTS_BEYOND_CHANCE)


def _estimate_channel_noise(
    found: _Decomposition, request: _Request, noise: NoiseModel
) -> tuple[Array, Array]:
    """Each channel's whitened noise variance, and the correlation between channels, from the residuals."""
    explained = found.components.explained
    live = found.live
    # The components absorb the noise of one spectrum each, and in each channel its leverage.
    leverage = np.sum(explained**2, axis=0)
    freedom = max(request.spectra.shape[0] - 1 - len(explained), 1)
    variance = found.projection.noise_power / (freedom * np.maximum(1 - leverage, _HIGH_LEVERAGE))
    if not found.components.noise_known:
        variance = np.zeros_like(variance)
    elif request.gaussian:
        variance = np.where(live, variance[live].mean(), 0)
    else:
        usual = np.median(variance[live])
        variance = np.where(leverage > _HIGH_LEVERAGE, np.maximum(variance, usual), variance)
    if noise.count:
        # The few counts of a nearly empty channel say little of its noise.
        pooled = ndimage.median_filter(variance, _POOLED_CHANNELS, mode="mirror")
        variance = np.where(live, np.maximum(variance, pooled), 0)

    products = found.projection.lag_products
    correlation = products / products[0] if products[0] > 0 and not request.gaussian else np.ones(1)
    return variance, correlation


def _split_variances(found: _Decomposition, channel_noise: Array, correlation: Array) -> tuple[Array, Array]:
    """Split the variance of each component's coefficients into that of its signal and that of its noise."""
    components = found.components
    if components.stein is not None:
        noise = components.stein[-1]
        signal = np.maximum(components.stein[: len(components.basis)] - noise, LEAST_SIGNAL * noise)
        return signal, np.full(len(signal), noise)

    level = found.projection.level
    noise = noise_variance(components.basis * np.sqrt(channel_noise), correlation)
    sample_variances = (1 / level) @ found.projection.coefficients**2 / (len(level) - 1)
    signal = signal_variances(sample_variances, noise, components.searched / len(level))
    return np.maximum(signal, found.shared_variance), noise
