"""From spectra to their endmembers, and from endmembers to abundances.

To find k endmembers, the spectra are denoised by PCA, and reduced to their k − 1 leading principal axes, each
scaled to unit variance. There they fill a simplex (`simplex.py`), whose vertices are turned back into
spectra.

Thickness multiplies a whole spectrum, and so moves it out of that simplex. With `normalize`, each spectrum is
therefore first divided by its total.
"""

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
_MOST_POINTS = 20_000  # a random sample of so many spectra fixes the simplex as well as all would
_VACUUM = 0.2  # of the mean intensity. Normalising a fainter spectrum would magnify its noise fivefold

# The negative fraction of a spectrum's area that noise may give the data, and that makes an endmember unreal.
_NEGATIVE_BY_NOISE = 0.05
_LARGELY_NEGATIVE = 0.25

# The fraction of the points that SISAL leaves outside each facet: at first (for each dimension), and the
# bounds within which it then follows the noise.
_FIRST_OUTSIDE = 0.01
_LEAST_OUTSIDE = 0.002
_MOST_OUTSIDE = 0.1
_SISAL_ROUNDS = 3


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
    """(n, channels) the endmembers, the most abundant first. Without `n`, PCA says how many there are."""
    if n is not None and n > min(spectra.shape):
        raise ValueError(
            f"{n} endmembers cannot be found in {spectra.shape[0]} spectra of {spectra.shape[1]} channels. "
            "Ask for fewer."
        )
    if isinstance(spectra, Factors):
        components = _Components.of_fit(spectra)
    else:
        components = _Components.of_subspace(fit_subspace(spectra, positions, extra=MAX_ENDMEMBERS))

    rng = np.random.default_rng(random_state)
    cloud = _as_cloud(components, n, normalize, rng)
    vertices = vca(cloud.points, rng)
    if algorithm == "SISAL":
        vertices = _fit_simplex(cloud, vertices, tau)
    endmembers = cloud.centre + vertices @ cloud.axes
    _warn_if_negative(endmembers, components.mean, normalize)

    # The cloud's centre is the origin, so its barycentric coordinates are the mean abundances.
    mean_abundances = _to_abundances(vertices)[-1]
    return endmembers[np.argsort(-mean_abundances, kind="stable")]


def find_abundances(
    spectra: Spectra | Factors, endmembers: Array, *, positive: bool, sum_to_one: bool, sparsity: float
) -> tuple[Array, Array]:
    """The abundances (spectra, k), and the root mean square of what they leave of each spectrum.

    The spectra are read once. Each is split into its part in the span of the endmembers, which has only k
    coordinates, and the rest, of which only the sum of squares matters.
    """
    require_independent(endmembers, sum_to_one)
    directions, triangle = np.linalg.qr(endmembers.T)
    if isinstance(spectra, Factors):
        basis_inside = spectra.spectra @ directions
        basis_outside = spectra.spectra - basis_inside @ directions.T
        inside = spectra.coefficients @ basis_inside
        root_of_gram = np.linalg.qr(basis_outside.T)[1]  # keeps the lengths, without expanding the cube
        squares_outside = np.sum((spectra.coefficients @ root_of_gram.T) ** 2, axis=1)
    else:
        inside, squares_outside = spectra.stream(partial(_split_block, directions=directions))[1]

    abundances = sunsal(
        triangle.T @ triangle, inside @ triangle, positive=positive, sum_to_one=sum_to_one, sparsity=sparsity
    )
    squares_inside = np.sum((inside - abundances @ triangle.T) ** 2, axis=1)
    return abundances, np.sqrt((squares_outside + squares_inside) / spectra.shape[1])


def _split_block(block: Array, rows: Array, *, directions: Array) -> Totals:
    require_finite(block)
    inside = block @ directions
    outside = block - inside @ directions.T
    return [], [inside, np.einsum("ij,ij->i", outside, outside)]


class _Components(NamedTuple):
    """Spectra as `mean + coefficients @ basis`, of whose components the first `rank` are signal."""

    mean: Array
    basis: Array
    coefficients: Array
    rank: int
    noise_variances: Array  # of each coefficient
    channel_std: Array | None  # of the noise; None for spectra that have none, such as a reconstruction

    @classmethod
    def of_subspace(cls, subspace: Subspace) -> "_Components":
        basis = subspace.basis * subspace.scale
        channel_std = subspace.scale if subspace.is_noisy else None
        return cls(subspace.mean, basis, subspace.coefficients, subspace.rank, subspace.noise, channel_std)

    @classmethod
    def of_fit(cls, factors: Factors) -> "_Components":
        """A fit's first factor is its mean spectrum."""
        basis = factors.spectra[1:]
        return cls(
            factors.spectra[0], basis, factors.coefficients[:, 1:], len(basis), np.zeros(len(basis)), None
        )


class _Cloud(NamedTuple):
    """The spectra as `centre + points @ axes`, in n − 1 uncorrelated dimensions of unit variance."""

    points: Array  # (spectra, n − 1)
    noise_covariance: Array  # (n − 1, n − 1) of one point
    centre: Array  # (channels,)
    axes: Array  # (n − 1, channels)


def _as_cloud(components: _Components, n: int | None, normalize: bool, rng: np.random.Generator) -> _Cloud:
    is_noisy = components.channel_std is not None
    unit = np.ones(len(components.mean)) if components.channel_std is None else components.channel_std
    # n endmembers span n − 1 dimensions, and thickness one more. Components under the noise may serve.
    needed = 0 if n is None else n if normalize else n - 1
    usable = components.coefficients.shape[1] if is_noisy else components.rank
    kept = min(usable, max(components.rank, needed))

    # Coordinates on orthonormal directions that span the mean too, so that a spectrum can be scaled.
    directions, triangle = np.linalg.qr((np.vstack([components.basis[:kept], components.mean]) / unit).T)
    of_basis = triangle[:, :-1]
    of_mean = triangle[:, -1]
    rows = np.sort(rng.permutation(len(components.coefficients))[:_MOST_POINTS])
    points = components.coefficients[rows, :kept] @ of_basis.T + of_mean
    noise = of_basis * components.noise_variances[:kept] @ of_basis.T
    if not is_noisy:
        noise = np.zeros_like(noise)
    if normalize:
        points, noise = _normalise_points(points, noise, to_total=directions.T @ unit)

    centre = points.mean(axis=0)
    _, singular_values, principal_axes = np.linalg.svd(points - centre, full_matrices=False)
    # An axis has an arbitrary sign, on which VCA's random start would depend. Its longer tail is made
    # positive.
    skewness = np.sum(((points - centre) @ principal_axes.T) ** 3, axis=0)
    principal_axes[skewness < 0] *= -1
    spreads = singular_values / np.sqrt(len(points))
    noise = principal_axes @ noise @ principal_axes.T
    above_rounding = int(np.sum(spreads > 1e-7 * np.linalg.norm(centre) + 1e-9 * spreads.max()))
    significant = min(components.rank, above_rounding)
    if normalize:
        # Scaling turns the error of the mean spectrum into a spread of its own.
        by_scaling = 1 + 4 * len(unit) / len(components.coefficients) if is_noisy else 0
        significant = min(significant, int(np.sum(spreads**2 > 2 * np.diag(noise) + by_scaling)))

    used = slice(_choose_dimension(n, significant, above_rounding))
    return _Cloud(
        points=(points - centre) @ principal_axes[used].T / spreads[used],
        noise_covariance=noise[used, used] / np.outer(spreads[used], spreads[used]),
        centre=directions @ centre * unit,
        axes=spreads[used, None] * (principal_axes[used] @ directions.T) * unit,
    )


def _normalise_points(points: Array, noise: Array, to_total: Array) -> tuple[Array, Array]:
    """The points and their noise, with each spectrum scaled to the mean total. Vacuum is left out."""
    totals = points @ to_total
    if totals.mean() <= 0:
        raise ValueError(
            "The spectra sum to zero or less, so they cannot be normalised. Leave `normalize` off."
        )
    is_material = totals > _VACUUM * totals.mean()
    factors = totals.mean() / totals[is_material]
    return points[is_material] * factors[:, None], noise * np.mean(factors**2)


def _choose_dimension(n: int | None, significant: int, available: int) -> int:
    """n − 1, if the spectra support it. Of `available` dimensions, `significant` are above the noise."""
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
    dimension = n - 1
    # A faint material may lie just under the noise, so two more than are significant get only a warning.
    if dimension > min(available, significant + 2):
        most = min(available, significant) + 1
        raise ValueError(
            f"Too many endmembers: {n} were asked for, but the spectra support at most {most}. "
            "Ask for fewer. A reconstruction supports one more than its `n_components`."
        )
    if dimension > significant:
        warn(
            f"The spectra support only {significant + 1} endmembers above the noise, so some of the {n} may "
            "be noise.",
            ReconstructionWarning,
        )
    return dimension


def _to_abundances(vertices: Array) -> Array:
    """The matrix Q for which a point p has the abundances `p @ Q[:-1] + Q[-1]`."""
    return np.linalg.inv(np.column_stack([vertices, np.ones(len(vertices))]))


def _fit_simplex(cloud: _Cloud, vertices: Array, tau: float | None) -> Array:
    """SISAL's vertices, from these first ones.

    At SISAL's optimum, (dimension / τ) points lie outside each facet. So unless `tau` is given, each facet
    gets the τ that leaves outside it as many points as noise would put there.
    """
    count, dimension = cloud.points.shape
    if tau is not None:
        vertices, converged = sisal(cloud.points, vertices, tau)
    else:
        outside = np.full(dimension + 1, max(1.0, _FIRST_OUTSIDE * dimension * count))
        for _ in range(_SISAL_ROUNDS):
            vertices, converged = sisal(cloud.points, vertices, dimension / outside)
            expected = _outside_by_noise(cloud, vertices)
            outside = np.clip(expected, max(1.0, _LEAST_OUTSIDE * count), _MOST_OUTSIDE * count)

    if not np.isfinite(vertices).all() or abs(np.linalg.det(vertices[1:] - vertices[0])) < 1e-6:
        raise ValueError("SISAL's simplex collapsed. Raise `tau`, or leave it out.")
    if not converged:
        warn("SISAL did not converge. Try fewer endmembers, or algorithm='VCA'.", ConvergenceWarning)
    return vertices


def _outside_by_noise(cloud: _Cloud, vertices: Array) -> Array:
    """For each facet, about how many points noise has carried across it.

    A point's depth inside a facet is its abundance of the opposite vertex. That depth is noisy itself, so the
    normal distribution is widened by √2, and its area is kept.
    """
    unmixing = _to_abundances(vertices)
    slopes = unmixing[:-1]
    noise_std = np.sqrt(np.sum(slopes * (cloud.noise_covariance @ slopes), axis=0)) + 1e-12
    depths = np.maximum((cloud.points @ slopes + unmixing[-1]) / noise_std, 0)
    return special.ndtr(-depths / np.sqrt(2)).sum(axis=0) / np.sqrt(2)


def _warn_if_negative(endmembers: Array, mean: Array, normalize: bool) -> None:
    """A simplex that must hold thick and thin spectra of one material has a corner beyond the vacuum."""

    def negative_fraction(spectra: Array) -> Array:
        return np.maximum(-spectra, 0).sum(axis=-1) / (np.abs(spectra).sum(axis=-1) + TINY)

    count = int(np.sum(negative_fraction(endmembers) > _LARGELY_NEGATIVE))
    if not count or negative_fraction(mean) >= _NEGATIVE_BY_NOISE:
        return
    advice = "Ask for fewer." if normalize else "Uneven thickness or vacuum is the usual cause."
    warn(
        f"{count} of the endmembers are largely negative, though the data are not, so they are no real "
        f"materials. {advice} A fit's `phases` are always real spectra.",
        ReconstructionWarning,
        remedy="Or try algorithm='VCA'." if normalize else "Pass `normalize=True`.",
        option="algorithm" if normalize else "normalize",
    )
