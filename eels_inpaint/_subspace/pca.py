"""Weighted PCA of the measured spectra, in two passes after a pilot sample."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage, spatial

from .._support.threads import single_threaded_blas
from .._support.types import Array, Progress, no_progress
from . import rank as ranks
from . import weak
from .components import find_components, with_shared
from .flicker import flickering_channels
from .noise import Pilot, fit_pilot, lag_products, noise_variance
from .scatter import despiked_scatter, remainder
from .smoothing import smoothed_basis
from .spectra import Spectra, Totals, require_finite
from .spikes import Peaks
from .traces import bin_starts, find_traces

_PILOT_SPECTRA = 1000
_BANDS = (8, 32)  # widths, in channels, of the features sought in the residuals
_LEVEL_NEIGHBOURS = 8
_BEYOND_CHANCE = 50  # counts that a component adds to one spectrum
_LEAST_NOISE = 0.02  # in whitened units; below it, components leave only rounding errors
_OWN_COMPONENT = 0.5  # the leverage from which a channel has a component to itself


@dataclass(frozen=True)
class Subspace:
    """Measured spectra as `mean + (coefficients @ basis) * scale`, plus noise.

    Variances are in whitened units, where the noise of one channel is near 1.
    """

    mean: Array
    scale: Array
    basis: Array  # (kept, channels); orthonormal rows
    coefficients: Array  # (spectra, kept)
    rank: int  # the rows of `basis` that are signal; S2N asks for some more
    eigenvalues: Array  # the leading ones, as sampled
    threshold: float  # the eigenvalue that parts signal from noise
    signal: Array  # (kept,) variance of each coefficient, less its noise
    noise: Array  # (kept,) noise variance of each coefficient; 0 where it cannot be estimated
    level: Array  # (spectra,) each spectrum's factor on the noise variance
    channel_noise: Array  # (channels,) noise variance of each channel
    correlation: Array  # of the noise, between channels 0, 1, 2, ... apart
    basis_noise_share: Array  # (1 + kept, channels) share of the noise of mean and basis that smoothing left
    residual: Array  # (spectra,) what the model leaves, in deviations of the noise
    spikes: Array  # (spikes, 2) spectrum and channel
    spike_peaks: Peaks  # the same, with their heights in the data's units
    is_sparse: bool  # whether the data are single counts, with many zeros
    few_counts: bool  # whether the shot noise of a whole spectrum matters
    non_negative: bool  # whether no measured value is below 0
    unresolved: weak.Unresolved | None  # None where it was not sought
    traces: int = 0  # so many of the last components are edges or lines of a few spectra
    #: Channels whose own variation was taken as noise.
    flickering: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def noise_std(self) -> Array:
        """Each channel's noise deviation, in the data's units."""
        return self.scale * np.sqrt(self.channel_noise)

    @property
    def is_noisy(self) -> bool:
        """False where the components leave only rounding errors, as in a reconstruction."""
        return bool(np.median(self.channel_noise) > _LEAST_NOISE)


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
    least_noise: float = 0.0,
    progress: Progress = no_progress,
) -> Subspace:
    """Find the subspace of `spectra`, measured at `positions`, and keep `extra` components past it.

    With `smooth`, the mean and the basis are denoised along energy, and weak components are sought by
    where they lie. `companion` has columns of another signal at the same spectra, which reveal more.
    """
    n, channels = spectra.shape
    sample = spectra.take(np.sort(np.random.default_rng(0).permutation(n)[:_PILOT_SPECTRA]))
    require_finite(sample)
    pilot = fit_pilot(
        sample.astype(np.float64, copy=False), gaussian=noise == "gaussian", least_noise=least_noise
    )
    del sample
    progress(0.2)

    search = remove_spikes and len(pilot.basis) > 0 and channels >= 32
    fit = partial(_fit_whitened, spectra, positions, n_components, noise, search, extra, smooth, companion)
    subspace = fit(pilot, progress)
    if search:
        kept = slice(subspace.rank)
        hot, deviations = flickering_channels(
            subspace.basis[kept], subspace.coefficients[:, kept], pilot.scale, positions
        )
        if len(hot):
            subspace = replace(fit(pilot.ignoring(hot, deviations), no_progress), flickering=hot)
    return subspace


def _fit_whitened(
    spectra: Spectra,
    positions: Array,
    n_components: int | str | None,
    noise: str,
    search: bool,
    extra: int,
    smooth: bool,
    companion: Array | None,
    pilot: Pilot,
    progress: Progress,
) -> Subspace:
    n, channels = spectra.shape
    scatter, centre, spikes = despiked_scatter(spectra, pilot, positions, search)
    progress(0.6)
    components = find_components(scatter, n_components, extra, pilot.count > 0)
    if companion is not None and n_components is None and components.noisy:
        components = with_shared(spectra, pilot, spikes, companion, scatter, extra)
    live = scatter.varying
    basis, explained = components.basis * live, components.explained * live
    noise_share = np.ones((1 + len(basis), channels))
    if smooth and components.noisy:
        centre, basis, noise_share = smoothed_basis(pilot, centre, basis, scatter)
        explained = basis if len(basis) >= len(explained) else explained
    non_negative = scatter.lowest >= 0
    del scatter
    progress(0.8)

    by_place = (
        (smooth or pilot.count > 0) and n_components is None and components.noisy and n >= weak.LEAST_SPECTRA
    )
    if by_place:
        basis = basis[: components.rank]  # those that S2N asks for past the rank would only hide weak ones
    slow = weak.slow_directions(basis, live) if by_place else np.empty((0, channels))
    visit = partial(
        _project,
        pilot=pilot,
        spikes=spikes,
        centre=centre,
        basis=basis,
        explained=explained,
        rank=components.rank,
        slow=slow,
    )
    (power, products), (coefficients, level, scores, on_slow, binned) = spectra.stream(visit)
    if pilot.few_counts:
        level = _from_neighbours(level, positions)
    rank, searched, coherent, unresolved = components.rank, components.searched, np.zeros(len(basis)), None
    traces = np.empty((0, channels))
    if by_place:
        kept, strong = np.ones(rank, bool), basis
        if pilot.count:
            # Single counts that happen to meet in a few spectra rise above the edge of Gaussian noise.
            kept = weak.are_coherent(coefficients, positions) | (
                np.abs(coefficients).max(axis=0) * (np.abs(basis) @ pilot.scale)
                > _BEYOND_CHANCE * pilot.count
            )
        slow, on_slow = (
            np.vstack([basis[~kept], slow]),
            np.hstack([coefficients[:, ~kept].astype(np.float32), on_slow]),
        )
        turn, strength, unresolved = weak.coherent_directions(
            on_slow, slow, level, positions, ranks.MAX_RANK - rank
        )
        broad, on_broad = turn @ slow, on_slow @ turn.T
        new = broad - broad @ strong.T @ strong
        binned = binned if len(slow) and binned.size else np.zeros((n, len(bin_starts(channels))), np.float32)
        binned -= (on_broad @ np.add.reduceat(new, bin_starts(channels), axis=1)).astype(np.float32)
        traces, on_traces = find_traces(
            binned,
            linalg.orth(np.vstack([strong, broad]).T).T if rank + len(broad) else strong,
            live,
            level,
            positions,
        )
        traces, on_traces = (
            traces[: ranks.MAX_RANK - kept.sum() - len(broad)],
            on_traces[:, : ranks.MAX_RANK - kept.sum() - len(broad)],
        )
        basis, coefficients = (
            np.vstack([basis[kept], broad, traces]),
            np.hstack([coefficients[:, kept], on_broad, on_traces]),
        )
        noise_share = np.vstack(
            [
                noise_share[np.flatnonzero(np.r_[True, kept])],
                np.full((len(turn), channels), len(slow) / channels),
                np.full((len(traces), channels), 10 / channels),
            ]
        )
        searched, coherent = (
            np.r_[searched[:rank][kept], [len(slow)] * len(turn), [0] * len(traces)],
            np.r_[np.zeros(kept.sum()), strength, np.zeros(len(traces))],
        )
        rank = len(basis)

    leverage = np.sum(explained**2, axis=0)
    channel_noise = power / (max(n - 1 - len(explained), 1) * np.maximum(1 - leverage, _OWN_COMPONENT))
    if not components.noise_known:
        channel_noise[:] = 0
    elif noise == "gaussian":
        channel_noise = channel_noise[live].mean() * live
    else:
        # The residual says nothing of a channel that has a component to itself.
        channel_noise = np.maximum(
            channel_noise, np.median(channel_noise[live]) * (leverage > _OWN_COMPONENT)
        )
    if pilot.count:
        # A rare channel's own few counts say little of its noise.
        channel_noise = (
            np.maximum(channel_noise, ndimage.median_filter(channel_noise, 15, mode="mirror")) * live
        )
    correlation = products / products[0] if products[0] > 0 and noise == "auto" else np.ones(1)
    component_noise = noise_variance(basis * np.sqrt(channel_noise), correlation)
    variances = (1 / level) @ coefficients**2 / (n - 1)
    signal = ranks.signal_variances(variances, component_noise, searched / n)
    signal = np.maximum(signal, coherent)
    if components.stein is not None:
        component_noise = np.full(len(basis), components.stein[-1])
        signal = np.maximum(
            components.stein[: len(basis)] - components.stein[-1], ranks.LEAST_SIGNAL * components.stein[-1]
        )
    progress(1.0)
    return Subspace(
        mean=pilot.mean + centre * pilot.scale,
        scale=pilot.scale,
        basis=basis,
        coefficients=coefficients,
        rank=rank,
        eigenvalues=components.eigenvalues,
        threshold=components.threshold,
        signal=signal,
        noise=component_noise,
        level=level,
        channel_noise=channel_noise,
        correlation=correlation,
        basis_noise_share=noise_share,
        residual=standardise(scores),
        spikes=np.column_stack([spikes.rows, spikes.channels]),
        spike_peaks=spikes.scaled(pilot.scale),
        is_sparse=pilot.count > 0,
        few_counts=pilot.few_counts,
        non_negative=non_negative,
        unresolved=unresolved,
        traces=len(traces),
    )


def _from_neighbours(level: Array, positions: Array) -> Array:
    """Each level as that of the spectra about it, which its own shot noise has no part in."""
    near = spatial.cKDTree(positions).query(
        positions, np.arange(2, min(_LEVEL_NEIGHBOURS + 1, len(level)) + 1)
    )[1]
    return level[near].mean(axis=1)


def _project(
    block: Array,
    rows: Array,
    *,
    pilot: Pilot,
    spikes: Peaks,
    centre: Array,
    basis: Array,
    explained: Array,
    rank: int,
    slow: Array,
) -> Totals:
    """A block's coefficients, the statistics of its noise, and how well each spectrum is explained."""
    white = pilot.whiten(block)
    spikes.subtract_from(white, rows)
    level = pilot.level(white)
    white -= centre
    coefficients = white @ basis.T
    root = np.sqrt(1 / level).astype(np.float32)[:, None]
    residual = remainder(white, coefficients[:, :rank], basis[:rank]) * root
    noise = residual if len(explained) == rank else remainder(white, white @ explained.T, explained) * root
    power = np.einsum("ij,ij->j", noise, noise).astype(np.float64)

    scores = [np.sqrt(np.einsum("ij,ij->i", residual, residual))]
    if not pilot.count:
        scores.append(residual.max(axis=1))
    for width in _BANDS:
        starts = np.arange(0, residual.shape[1], width // 2)
        halves = np.add.reduceat(residual, starts, axis=1)
        scores.append(np.abs(halves[:, 1:] + halves[:, :-1]).max(axis=1, initial=0))
    return [power, lag_products(noise)], [
        coefficients,
        level,
        np.column_stack(scores),
        residual @ slow.T.astype(np.float32) / root,
        np.add.reduceat(residual, bin_starts(residual.shape[1]), axis=1) / root if len(slow) else root[:, :0],
    ]


def standardise(scores: Array) -> Array:
    """The largest of each spectrum's scores, in deviations from that score's usual value."""
    middle, high = np.quantile(scores, [0.5, 0.95], axis=0)
    # Below a tenth of the whitened noise there are only rounding errors.
    deviation = np.maximum((high - middle) / 1.645, np.maximum(0.01 * middle, 0.1))
    return np.max((scores - middle) / deviation, axis=1).astype(np.float32)
