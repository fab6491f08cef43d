"""Weighted PCA of the measured spectra: the strong components, then the weak ones, then the noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array, Progress, no_progress
from . import rank as ranks
from . import weak
from .components import Components, find_components, with_shared
from .flicker import flickering_channels
from .noise import Pilot, fit_pilot, noise_variance
from .projection import Projection, project, standardise
from .scatter import despiked_scatter
from .smoothing import smoothed_basis
from .spectra import Spectra, require_finite, some_spectra
from .spikes import Peaks
from .subspace import Subspace
from .trace_elements import bin_starts, find_traces

_BEYOND_CHANCE = 50  # counts that a component adds to one spectrum
_OWN_COMPONENT = 0.5  # the leverage from which a channel has a component to itself
_TRACE_FREEDOM = 10  # about so many numbers fix the spectrum of a trace


class _Task(NamedTuple):
    spectra: Spectra
    positions: Array
    n_components: int | str | None
    noise: str
    despike: bool
    extra: int
    smooth: bool
    companion: Array | None


class _Found(NamedTuple):
    """The components so far, in whitened units."""

    components: Components
    centre: Array
    live: Array
    non_negative: bool
    spikes: Peaks
    projection: Projection
    slow: Array | None  # the directions among which weak components are to be sought, if they are
    noise_share: Array  # (1 + components, channels)
    shared: Array  # the variance that neighbours share along each weak component; 0 for the others
    unresolved: weak.Unresolved | None = None
    traces: int = 0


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
    """Find the subspace of `spectra`, measured at `positions`, and keep `extra` components past it.

    With `smooth`, the mean and the basis are denoised along energy, and weak components are sought by
    where they lie. `companion` has columns of another signal at the same spectra, which reveal more.
    `count` is one electron, where corrections have hidden that the spectra are single counts.
    """
    channels, sample = spectra.shape[1], some_spectra(spectra)
    require_finite(sample)
    pilot = fit_pilot(sample.astype(np.float64, copy=False), gaussian=noise == "gaussian", count=count)
    del sample
    progress(0.2)

    despike = remove_spikes and len(pilot.basis) > 0 and channels >= 32
    task = _Task(spectra, positions, n_components, noise, despike, extra, smooth, companion)
    subspace = _fit_whitened(task, pilot, progress)
    if despike:
        kept = slice(subspace.rank)
        hot, deviations = flickering_channels(
            subspace.basis[kept], subspace.coefficients[:, kept], pilot.scale, positions
        )
        if len(hot):
            subspace = replace(
                _fit_whitened(task, pilot.ignoring(hot, deviations), no_progress), flickering=hot
            )
    return subspace


def _fit_whitened(task: _Task, pilot: Pilot, progress: Progress) -> Subspace:
    found = _with_weak(_strong(task, pilot, progress), task, pilot)
    channel_noise, correlation = _channel_noise(found, task, pilot)
    signal, noise = _variances(found, channel_noise, correlation)
    components, projection, spikes = found.components, found.projection, found.spikes
    progress(1.0)
    return Subspace(
        mean=pilot.mean + found.centre * pilot.scale,
        scale=pilot.scale,
        basis=components.basis,
        coefficients=projection.coefficients,
        rank=components.rank,
        eigenvalues=components.eigenvalues,
        threshold=components.threshold,
        signal=signal,
        noise=noise,
        level=projection.level,
        channel_noise=channel_noise,
        correlation=correlation,
        basis_noise_share=found.noise_share,
        residual=standardise(projection.scores),
        spikes=np.column_stack([spikes.rows, spikes.channels]),
        spike_peaks=spikes.scaled(pilot.scale),
        count=pilot.count,
        few_counts=pilot.few_counts,
        non_negative=found.non_negative,
        unresolved=found.unresolved,
        traces=found.traces,
    )


def _strong(task: _Task, pilot: Pilot, progress: Progress) -> _Found:
    """Those that rise above the noise, wherever their spectra lie."""
    spectra, automatic = task.spectra, task.n_components is None
    scatter, centre, spikes = despiked_scatter(spectra, pilot, task.positions, task.despike)
    progress(0.6)
    components = find_components(scatter, task.n_components, task.extra, pilot.count > 0)
    if task.companion is not None and automatic and components.noisy:
        components = with_shared(spectra, pilot, spikes, task.companion, scatter, task.extra)
    live, non_negative, rank = scatter.varying, scatter.lowest >= 0, components.rank
    basis, explained = components.basis * live, components.explained * live
    noise_share = np.ones((1 + len(basis), len(live)))
    if task.smooth and components.noisy:
        centre, basis, noise_share = smoothed_basis(pilot, centre, basis, scatter)
        explained = basis if len(basis) >= len(explained) else explained
    del scatter
    progress(0.8)

    slow, enough = None, spectra.shape[0] >= weak.LEAST_SPECTRA
    if (task.smooth or pilot.count > 0) and automatic and components.noisy and enough:
        basis = basis[:rank]  # those that S2N asks for past the rank would only hide weak ones
        slow = weak.slow_directions(basis, live)
    components = components._replace(basis=basis, explained=explained)
    projection = project(spectra, task.positions, pilot, spikes, centre, components, slow)
    shared = np.zeros(len(basis))
    return _Found(components, centre, live, non_negative, spikes, projection, slow, noise_share, shared)


def _with_weak(found: _Found, task: _Task, pilot: Pilot) -> _Found:
    """Those that show only by where they lie: broad ones over a region, then traces in a few spectra."""
    if found.slow is None:
        return found
    components, projection, channels = found.components, found.projection, len(found.live)
    positions = task.positions
    strong, on_strong, kept = components.basis, projection.coefficients, np.ones(components.rank, bool)
    if pilot.count:
        # Single counts that happen to meet in a few spectra rise above the edge of Gaussian noise.
        counts = np.abs(on_strong).max(axis=0) * (np.abs(strong) @ pilot.scale) / pilot.count
        kept = weak.are_coherent(on_strong, positions) | (counts > _BEYOND_CHANCE)

    slow = np.vstack([strong[~kept], found.slow])
    on_slow = np.hstack([on_strong[:, ~kept].astype(np.float32), projection.on_slow])
    turn, shared, unresolved = weak.coherent_directions(
        on_slow, slow, projection.level, positions, ranks.MAX_RANK - len(strong)
    )
    broad, on_broad = turn @ slow, on_slow @ turn.T

    traces, on_traces = np.empty((0, channels)), np.empty((len(positions), 0))
    if task.smooth and projection.binned.size:  # the paper's methods would smooth a trace away
        new = np.add.reduceat(broad - broad @ strong.T @ strong, bin_starts(channels), axis=1)
        left = projection.binned
        left -= on_broad.astype(np.float32) @ new.astype(np.float32)
        known = np.vstack([strong, broad])
        known = linalg.orth(known.T).T if len(known) else known
        traces, on_traces = find_traces(left, known, found.live, projection.level, positions)
    count = min(len(traces), ranks.MAX_RANK - kept.sum() - len(broad))

    basis = np.vstack([strong[kept], broad, traces[:count]])
    coefficients = np.hstack([on_strong[:, kept], on_broad, on_traces[:, :count]])
    searched = np.r_[components.searched[: len(strong)][kept], [len(slow)] * len(broad), [0] * count]
    freedom = np.r_[[len(slow)] * len(broad), [_TRACE_FREEDOM] * count]
    noise_share = found.noise_share[np.flatnonzero(np.r_[True, kept])]
    return found._replace(
        components=components._replace(basis=basis, rank=len(basis), searched=searched),
        projection=projection._replace(coefficients=coefficients),
        noise_share=np.vstack([noise_share, np.outer(freedom / channels, np.ones(channels))]),
        shared=np.r_[np.zeros(kept.sum()), shared, np.zeros(count)],
        unresolved=unresolved,
        traces=int(count),
    )


def _channel_noise(found: _Found, task: _Task, pilot: Pilot) -> tuple[Array, Array]:
    """Each channel's variance, and the correlation between channels."""
    explained, live, products = found.components.explained, found.live, found.projection.products
    leverage, freedom = np.sum(explained**2, axis=0), max(task.spectra.shape[0] - 1 - len(explained), 1)
    variance = found.projection.power / (freedom * np.maximum(1 - leverage, _OWN_COMPONENT))
    if not found.components.noise_known:
        variance = np.zeros_like(variance)
    elif task.noise == "gaussian":
        variance = variance[live].mean() * live
    else:
        # The residual says nothing of a channel that has a component to itself.
        variance = np.maximum(variance, np.median(variance[live]) * (leverage > _OWN_COMPONENT))
    if pilot.count:
        # A rare channel's own few counts say little of its noise.
        variance = np.maximum(variance, ndimage.median_filter(variance, 15, mode="mirror")) * live
    return variance, products / products[0] if products[0] > 0 and task.noise == "auto" else np.ones(1)


def _variances(found: _Found, channel_noise: Array, correlation: Array) -> tuple[Array, Array]:
    """Of each coefficient's signal, and of its noise."""
    components, level = found.components, found.projection.level
    if (stein := components.stein) is not None:
        signal = np.maximum(stein[: len(components.basis)] - stein[-1], ranks.LEAST_SIGNAL * stein[-1])
        return signal, np.full(len(signal), stein[-1])
    noise = noise_variance(components.basis * np.sqrt(channel_noise), correlation)
    variances = (1 / level) @ found.projection.coefficients**2 / (len(level) - 1)
    signal = ranks.signal_variances(variances, noise, components.searched / len(level))
    return np.maximum(signal, found.shared), noise
