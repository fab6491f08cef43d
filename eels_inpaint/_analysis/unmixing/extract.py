"""Endmember spectra from a set of spectra, and their abundances."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._reconstruction.factors import Factors
from ..._reconstruction.subspace.pca import fit_subspace
from ..._reconstruction.subspace.spectra import Spectra, Totals, require_finite
from ..._reconstruction.subspace.subspace import Subspace
from ..._utils.types import TINY, Array
from ..._utils.warnings import ConvergenceWarning, ReconstructionWarning, warn
from .simplex import sisal, vca
from .sunsal import require_independent, sunsal

MAX_ENDMEMBERS = 20
_MOST_POINTS = 20_000
_NEGATIVE_BY_NOISE, _MOSTLY_NEGATIVE = 0.05, 0.25  # shares of a spectrum's area
_VACUUM = 0.2  # of the mean intensity
# The shares of the points that a facet leaves outside: at first (for each dimension), at least and at most.
_FIRST_OUTSIDE, _LEAST_OUTSIDE, _MOST_OUTSIDE = 0.01, 0.002, 0.1


def check_count(n: object) -> int:
    if not isinstance(n, int | np.integer) or isinstance(n, bool) or not 2 <= n <= MAX_ENDMEMBERS:
        raise ValueError(f"The number of endmembers is a whole number from 2 to {MAX_ENDMEMBERS}, not {n!r}.")
    return int(n)


def find_endmembers(
    spectra: Spectra | Factors,
    positions: Array,
    n: int | None,
    *,
    algorithm: str,
    tau: float | None,
    normalize: bool,
    random_state: int | np.random.Generator | None,
) -> Array:
    """Spectra of shape (n, channels). With `normalize`, only the shapes of the spectra count."""
    if n is not None and n > min(spectra.shape):
        raise ValueError(
            f"{n} endmembers cannot be found in {spectra.shape[0]} spectra of {spectra.shape[1]} channels. "
            "Ask for fewer."
        )
    rng = np.random.default_rng(random_state)
    reduced = (
        _without_noise(spectra)
        if isinstance(spectra, Factors)
        else _reduced(fit_subspace(spectra, positions, extra=MAX_ENDMEMBERS))
    )
    cloud = _Cloud(reduced, n, normalize, rng)
    vertices = vca(cloud.points, rng)
    if algorithm == "SISAL":
        vertices = _fit_simplex(cloud, vertices, tau)
    endmembers = cloud.centre + vertices @ cloud.axes
    _warn_if_negative(endmembers, reduced.mean, normalize)
    shares = np.linalg.solve(np.column_stack([vertices, np.ones(len(vertices))]).T, np.eye(len(vertices))[-1])
    return endmembers[np.argsort(-shares, kind="stable")]


def _warn_if_negative(endmembers: Array, mean: Array, normalize: bool) -> None:
    """A simplex that must hold thick and thin spectra of one material has a corner beyond the vacuum."""
    spectra = np.vstack([mean, endmembers])
    negative = np.maximum(-spectra, 0).sum(axis=1) / (np.abs(spectra).sum(axis=1) + TINY)
    if negative[0] < _NEGATIVE_BY_NOISE and (count := int(np.sum(negative[1:] > _MOSTLY_NEGATIVE))):
        warn(
            f"{count} of the endmembers are largely negative, though the data are not, so they are no real "
            "materials. "
            + ("Ask for fewer." if normalize else "Uneven thickness or vacuum is the usual cause.")
            + " A fit's `phases` are always real spectra.",
            ReconstructionWarning,
            remedy="Or try algorithm='VCA'." if normalize else "Pass `normalize=True`.",
            option="algorithm" if normalize else "normalize",
        )


class _Reduced(NamedTuple):
    """Spectra as `mean + coefficients @ spectra`, of which the first `rank` are signal."""

    mean: Array
    spectra: Array
    coefficients: Array
    rank: int
    noise: Array  # each coefficient's variance
    #: Each channel's noise. Without any, as in a reconstruction, intensity itself counts.
    unit: Array | None


def _reduced(subspace: Subspace) -> _Reduced:
    unit = subspace.scale if subspace.is_noisy else None
    return _Reduced(
        subspace.mean,
        subspace.basis * subspace.scale,
        subspace.coefficients,
        subspace.rank,
        subspace.noise,
        unit,
    )


def _without_noise(factors: Factors) -> _Reduced:
    rank = len(factors.spectra) - 1
    return _Reduced(
        factors.spectra[0], factors.spectra[1:], factors.coefficients[:, 1:], rank, np.zeros(rank), None
    )


class _Cloud:
    """The spectra as `centre + points @ axes`, in n − 1 dimensions of unit variance."""

    def __init__(self, reduced: _Reduced, n: int | None, normalize: bool, rng: np.random.Generator) -> None:
        rows = np.sort(rng.permutation(len(reduced.coefficients))[:_MOST_POINTS])
        noisy = reduced.unit is not None
        available = reduced.coefficients.shape[1] if noisy else reduced.rank
        kept = min(available, max(reduced.rank, 0 if n is None else n - 1 + normalize))
        unit = np.ones(len(reduced.mean)) if reduced.unit is None else reduced.unit
        directions, triangle = np.linalg.qr((np.vstack([reduced.spectra[:kept], reduced.mean]) / unit).T)
        points = reduced.coefficients[rows, :kept] @ triangle[:, :-1].T + triangle[:, -1]
        noise = triangle[:, :-1] * reduced.noise[:kept] @ triangle[:, :-1].T * noisy
        if normalize:
            points, noise = _normalized(points, noise, directions.T @ unit)
        centre = points.mean(axis=0)
        _, singular, turn = np.linalg.svd(points - centre, full_matrices=False)
        spread, noise = singular / np.sqrt(len(points)), turn @ noise @ turn.T
        available = int(np.sum(spread > 1e-7 * np.linalg.norm(centre) + 1e-9 * spread.max()))
        significant = min(reduced.rank, available)
        if normalize:
            # Scaling turns the error of the mean spectrum into a spread of its own.
            floor = noisy * (1 + 4 * len(unit) / len(reduced.coefficients))
            significant = min(significant, int(np.sum(spread**2 > 2 * np.diag(noise) + floor)))
        keep = slice(_dimension(n, significant, available))
        self.points = (points - centre) @ turn[keep].T / spread[keep]
        self.noise = noise[keep, keep] / np.outer(spread[keep], spread[keep])
        self.centre = directions @ centre * unit
        self.axes = spread[keep, None] * (turn[keep] @ directions.T) * unit


def _dimension(n: int | None, significant: int, available: int) -> int:
    if available == 0 or (n is None and significant == 0):
        raise ValueError("The spectra do not differ beyond their noise, so there is nothing to unmix.")
    if n is None:
        if significant >= MAX_ENDMEMBERS:
            raise ValueError(
                f"The spectra have {significant} components, too many to unmix. Crop or align them, or give "
                "`n`."
            )
        warn(
            f"No `n` was given. The spectra have {significant} components above the noise, which suggests "
            f"{significant + 1} endmembers. Drift and thickness add components too, so check the maps.",
            ReconstructionWarning,
        )
        return significant
    if n - 1 > available or n - 1 > significant + 2:
        most = min(available, significant) + 1
        raise ValueError(
            f"Too many endmembers: {n} were asked for, but the spectra support at most {most}. "
            "Ask for fewer. A reconstruction supports one more than its `n_components`."
        )
    if n - 1 > significant:
        warn(
            f"The spectra support only {significant + 1} endmembers above the noise, so some of the {n} may "
            "be noise.",
            ReconstructionWarning,
        )
    return n - 1


def _normalized(points: Array, noise: Array, summing: Array) -> tuple[Array, Array]:
    """The cloud and its noise with every spectrum scaled to the mean intensity, `points @ summing`."""
    intensity = points @ summing
    if intensity.mean() <= 0:
        raise ValueError(
            "The spectra sum to zero or less, so they cannot be normalised. Leave `normalize` off."
        )
    # Vacuum has no shape of its own, and scaling it up would only magnify noise.
    solid = intensity > _VACUUM * intensity.mean()
    factor = intensity.mean() / intensity[solid]
    return points[solid] * factor[:, None], noise * np.mean(factor**2)


def _fit_simplex(cloud: _Cloud, vertices: Array, tau: float | None) -> Array:
    """SISAL. Unless `tau` is given, each facet leaves outside it the points that noise would put there."""
    points, (count, dimension) = cloud.points, cloud.points.shape
    if tau is not None:
        vertices, converged = sisal(points, vertices, tau)
    else:
        # At the optimum, dimension / weight points lie outside each facet.
        outside = np.full(dimension + 1, max(1.0, _FIRST_OUTSIDE * dimension * count))
        for _ in range(3):
            vertices, converged = sisal(points, vertices, dimension / outside)
            inverse = np.linalg.inv(np.column_stack([vertices, np.ones(dimension + 1)]))
            deviation = np.sqrt(np.sum(inverse[:-1] * (cloud.noise @ inverse[:-1]), axis=0)) + 1e-12
            depth = (points @ inverse[:-1] + inverse[-1]) / deviation
            expected = special.ndtr(-np.maximum(depth, 0) / np.sqrt(2)).sum(axis=0) / np.sqrt(2)
            outside = np.clip(expected, max(1.0, _LEAST_OUTSIDE * count), _MOST_OUTSIDE * count)
    if not np.isfinite(vertices).all() or abs(np.linalg.det(vertices[1:] - vertices[0])) < 1e-6:
        raise ValueError("SISAL's simplex collapsed. Raise `tau`, or leave it out.")
    if not converged:
        warn("SISAL did not converge. Try fewer endmembers, or algorithm='VCA'.", ConvergenceWarning)
    return vertices


def find_abundances(
    spectra: Spectra | Factors, endmembers: Array, *, positive: bool, sum_to_one: bool, sparsity: float
) -> tuple[Array, Array]:
    """Abundances (spectra, k) in one pass, and the root mean square of what they leave of each spectrum."""
    require_independent(endmembers, sum_to_one)
    directions, triangle = np.linalg.qr(endmembers.T)
    if isinstance(spectra, Factors):
        within = spectra.spectra @ directions
        rest = spectra.coefficients @ np.linalg.qr((spectra.spectra - within @ directions.T).T)[1].T
        inside, outside = spectra.coefficients @ within, np.sum(rest**2, axis=1)
    else:
        inside, outside = spectra.stream(partial(_split, directions=directions))[1]
    abundances = sunsal(
        triangle.T @ triangle, inside @ triangle, positive=positive, sum_to_one=sum_to_one, sparsity=sparsity
    )
    misfit = outside + np.sum((inside - abundances @ triangle.T) ** 2, axis=1)
    return abundances, np.sqrt(misfit / spectra.shape[1])


def _split(block: Array, rows: Array, *, directions: Array) -> Totals:
    require_finite(block)
    inside = block @ directions
    rest = block - inside @ directions.T
    return [], [inside, np.einsum("ij,ij->i", rest, rest)]
