"""Which directions of the scatter are signal."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from . import rank as ranks
from .noise import MIN_SIZE, Pilot
from .scatter import Scatter
from .spectra import Spectra, Totals
from .spikes import Peaks

_LEAST_EIGENVALUE = 0.1  # whitened noise has eigenvalues above 1; those far below are rounding errors
_EDGE_DEVIATIONS = 2.0


class Components(NamedTuple):
    basis: Array
    searched: Array  # the dimension of the space in which each was found
    rank: int
    explained: Array  # all that is signal: the noise is what these leave, even if the user keeps fewer
    eigenvalues: Array
    threshold: float
    stein: Array | None
    noise_known: bool
    noisy: bool


def find_components(
    scatter: Scatter, n_components: int | str | None, extra: int, is_sparse: bool
) -> Components:
    live = int(scatter.varying.sum())
    # Channels that saw almost no count would end the noise bulk in a cliff, as if all above it were signal.
    filled = int(np.sum(scatter.variances > _LEAST_EIGENVALUE))
    size = min(scatter.count - 1, filled if is_sparse and filled >= MIN_SIZE else live)
    fixed = n_components if isinstance(n_components, int) else 0
    noise_known = min(scatter.count, live) >= MIN_SIZE
    total = scatter.total
    # Most samples have few components, and few eigenvalues are cheaper to find.
    for most in (ranks.MAX_RANK // 4, ranks.MAX_RANK):
        wanted = size if n_components == "stein" else max(fixed, most) + max(ranks.BULK, extra)
        eigenvalues, vectors = scatter.leading(min(size, wanted))
        floor = max(1e-12 * eigenvalues.max(initial=0), _LEAST_EIGENVALUE if noise_known else 1e-20)
        above = int(np.sum(eigenvalues > floor))
        rank, threshold = (
            ranks.bulk_edge_rank(eigenvalues, size, floor, most) if noise_known else (above, floor)
        )
        if not noise_known:
            break
        # No component is lost that the noise cannot account for.
        clipped, least = np.maximum(eigenvalues, floor), rank
        while least < min(above, most) and ranks.may_exceed(clipped, least, size, total):
            least += 1
        if least > rank:
            rank, threshold = least, float(np.sqrt(clipped[least - 1] * clipped[least]))
        if rank < most - 2:
            break
    noisy = noise_known and above > rank

    stein = None
    if n_components == "stein" and noisy:
        positive = eigenvalues[eigenvalues > 1e-12 * eigenvalues[0]]
        stein = ranks.stein_correction(positive)
        rank = int(np.sum(stein > stein[-1]))
        threshold = float(eigenvalues[rank])
        # With fewer spectra than channels, the noise of all channels crowds into fewer eigenvalues.
        stein[rank:] *= len(positive) / live

    explained = vectors[:rank]
    rank = min(fixed, len(vectors)) if fixed else rank
    basis = vectors[: rank + extra]
    searched = np.full(len(basis), live)
    return Components(basis, searched, rank, explained, eigenvalues, threshold, stein, noise_known, noisy)


def with_shared(
    spectra: Spectra, pilot: Pilot, spikes: Peaks, companion: Array, scatter: Scatter, extra: int
) -> Components:
    """The spectra that vary as the companion does, then the components of what they leave. It takes a pass.

    A regression on a strong signal finds a spectrum far better than PCA does at few counts.
    """
    columns = np.column_stack([np.ones(len(companion)), companion - companion.mean(axis=0)])
    columns = np.linalg.qr(columns)[0]
    (cross,), (weighing, level) = spectra.stream(partial(_cross, pilot=pilot, spikes=spikes, columns=columns))
    weighted, triangle = np.linalg.qr(columns / np.sqrt(weighing)[:, None])
    weighted, effects = weighted[:, 1:], np.linalg.solve(triangle.T, cross)[1:]
    rest = scatter.without(weighted, effects)
    own = find_components(rest, None, extra, pilot.count > 0)
    known = own.basis[: own.rank]

    effects /= np.sqrt((level / weighing) @ weighted**2)[:, None]
    _, sizes, directions = np.linalg.svd(effects, full_matrices=False)
    # The largest singular value of noise, which correlation between channels raises.
    live = int(scatter.varying.sum())
    power = rest.noise_power(known) * max(2 * pilot.correlation.sum() - 1, 1)
    edge = np.sqrt(power) * (np.sqrt(live) + np.sqrt(len(effects)) + _EDGE_DEVIATIONS)
    shared = directions[sizes > edge][: ranks.MAX_RANK - len(known)]
    basis = np.linalg.qr(np.vstack([shared, known]).T)[0].T
    return own._replace(
        basis=basis,
        explained=basis,
        rank=len(basis),
        searched=np.r_[[1] * len(shared), own.searched[: len(known)]],
        eigenvalues=scatter.leading(len(own.eigenvalues))[0],
    )


def _cross(block: Array, rows: Array, *, pilot: Pilot, spikes: Peaks, columns: Array) -> Totals:
    white = pilot.whiten(block)
    spikes.subtract_from(white, rows)
    weighing = pilot.weighing_level(white)
    return [(columns[rows].T / weighing) @ white], [weighing, pilot.level(white)]
