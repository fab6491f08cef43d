"""From a cube and reference spectra to each pixel's share of each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize

from ..._reconstruction.cube import FittedCube, LinearFunctional, ResidualCorrection
from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..background import EXPONENT_OFFSETS, Removal, between_nodes, own_exponents, power_law_at, removal_for
from ..plural_scattering import PluralScattering, convolved
from ..propagation import Quantity, corrections_of, propagate, say_blank
from ..regions import distinct_regions
from .references import FARTHEST_SHIFT, INDEPENDENT, Alignment, Reference, ReferenceModel, non_negative

_UNCOVERED = 0.15  # of the window, where a reference may be missing
_ALIKE = 0.03  # of a reference, that the others cannot make up
_UNEXPLAINED, _OVER_NOISE = 0.15, 3.0  # of the edge, and times the noise
_LOOSE_SHIFT = 0.3  # eV
_UNEVEN = 1.5  # between the areas of references. Valence alone changes white lines by less
_BEYOND_MISFIT = 3.0  # times what the references would explain of their misfit by chance


@dataclass(frozen=True)
class FittedRange:
    cube: FittedCube
    inside: Array  # (channels,) ones in the window
    background: Array  # no row, one for a power law, or two for a line

    def removal(self, spectrum: Array) -> Removal:
        return removal_for(self.cube.energies, spectrum, self.inside, self.background)

    def backgrounds(self, spectrum: Array) -> Array:
        """(terms, channels) for spectra like this one; or like the mean, if it has too little to tell."""
        if not len(self.background):
            return self.background
        usual = self.removal(self.cube.mean_spectrum)
        level, change = usual.fitting @ spectrum
        if len(self.background) == 1 and abs(change) < level:
            return usual.shapes * self.cube.energies.clip(1e-9) ** (-change / level)
        return usual.shapes

    @property
    def trust(self) -> Array:
        """One over the noise in the windows, and 0 elsewhere."""
        used, noise = np.vstack([self.inside, self.background]).any(axis=0), self.cube.noise
        variance = noise**2 if noise[used].any() else np.abs(self.cube.mean_spectrum)
        variance = ndimage.convolve1d(variance, np.full(5, 0.2))
        return used / np.sqrt(np.maximum(variance, 0.05 * variance[used].mean() or 1.0))


class Choices(NamedTuple):
    shift: float | None = None  # None to have it found
    broadening: float | None = None
    normalise: bool = False  # whether each reference counts by its area in the window


@dataclass(frozen=True)
class ReferenceFit:
    names: tuple[str, ...]
    model: ReferenceModel
    alignment: Alignment
    shift_std: float
    windows: FittedRange
    plural: PluralScattering
    coefficients: Array  # (pixels, references)
    totals: Array  # (pixels,) NaN where there is no edge
    weights: Array  # (thicknesses, references, channels)
    checks: ResidualCorrection  # of the coefficients
    choices: Choices

    def average(self, values: Array) -> Quantity:
        """Of a number for each reference, weighted by the shares."""
        means = self.coefficients @ values / self.totals
        slopes = (values - means[:, None]) / self.totals[:, None]
        return Quantity(
            self.windows.cube,
            means,
            self.plural.mixture(self.weights, slopes),
            propagate(self.checks, slopes),
        )

    def parts(self, region: Array) -> tuple[Array, Array, Array]:
        """A region's spectrum, its background, and each reference's part of it."""
        spectrum, scattering = self.plural.spectrum(self.windows.cube.means(region[None])[0], region)
        shapes, backgrounds = (
            self.model.shapes(self.alignment, scattering),
            self.windows.backgrounds(spectrum),
        )
        *columns, target = self.model.apart(np.vstack([shapes, spectrum]), backgrounds)
        parts = optimize.nnls(np.transpose(columns), target)[0][:, None] * shapes
        levels = self.model.weights(shapes[:0], backgrounds) @ (spectrum - parts.sum(axis=0))
        return spectrum, levels @ np.vstack([backgrounds, self.model.step]), parts


@single_threaded_blas()
def fit_references(
    references: dict[str, Reference],
    windows: FittedRange,
    plural: PluralScattering,
    choices: Choices,
) -> ReferenceFit:
    cube, inside = windows.cube, windows.inside > 0
    for name, reference in references.items():
        _require_covered(name, reference, cube.energies[inside], FARTHEST_SHIFT)
    model = ReferenceModel(cube.energies, list(references.values()), windows.trust)
    regions = distinct_regions(cube, inside)
    alignment, shift_std = aligned(model, windows, plural, regions, choices)
    for name, reference in references.items():
        _require_covered(name, reference, cube.energies[inside] - alignment.shift)
    mean, scattering = plural.spectrum(cube.mean_spectrum, regions[0])
    apart = model.apart(model.shapes(alignment, scattering), windows.backgrounds(mean))
    areas = model.shapes(alignment, None) @ windows.inside
    _check_references(list(references), areas, apart, choices.normalise)

    coefficients, weights = _coefficients(model, alignment, windows, plural)
    checks = corrections_of(cube, plural, weights)
    coefficients = non_negative(coefficients + checks.change, apart @ apart.T)
    beyond_misfit = _beyond_misfit(coefficients, apart, model, windows, regions)
    if choices.normalise:
        coefficients, weights = coefficients * areas, weights * areas[:, None]
        checks = ResidualCorrection(checks.change * areas, checks.correction_std * areas)
    total = Quantity(cube, coefficients.sum(axis=1), LinearFunctional(weights.sum(axis=1), plural.mixing))
    totals = np.where(total.stands_out() & beyond_misfit, total.values, np.nan)
    say_blank(totals, "none of these edges")
    found = ReferenceFit(
        tuple(references),
        model,
        alignment,
        shift_std,
        windows,
        plural,
        coefficients,
        totals,
        weights,
        checks,
        choices,
    )
    _warn_of_misfit(found, regions, choices.shift is None)
    return found


def aligned(
    model: ReferenceModel,
    windows: FittedRange,
    plural: PluralScattering,
    regions: Array,
    choices: Choices,
    near: Alignment | None = None,
) -> tuple[Alignment, float]:
    """The shift and the broadening that suit all these regions, and the shift's error."""
    spectra = windows.cube.means(regions)
    noise = windows.cube.noise_of_means(regions)[:, windows.inside > 0].mean(axis=1)
    scaled = spectra / noise[:, None] if noise.all() else spectra
    backgrounds = [windows.backgrounds(spectrum) for spectrum in spectra]
    scattering = plural.spectrum(spectra[0], regions[0]).scattering
    return model.aligned(scaled, backgrounds, scattering, choices.shift, choices.broadening, near)


def _beyond_misfit(
    coefficients: Array, apart: Array, model: ReferenceModel, windows: FittedRange, regions: Array
) -> Array:
    """Where the references explain more than they would of any ripple, such as the detector's pattern."""
    cube, used = windows.cube, model.trust > 0
    left = model.apart(cube.means(regions), windows.backgrounds(cube.mean_spectrum))
    left -= left @ np.linalg.pinv(apart) @ apart
    directions = linalg.orth(left.T, 1e-6).T
    weights = np.zeros((len(directions), len(used)))
    weights[:, used] = directions
    misfit = np.sum(cube.sums(weights * model.trust) ** 2, axis=1)
    explained = np.sum(coefficients @ (apart @ apart.T) * coefficients, axis=1)
    return explained > _BEYOND_MISFIT**2 * misfit / INDEPENDENT


def region_reference(region: Array, windows: FittedRange, plural: PluralScattering) -> Reference:
    """A region's mean spectrum, without its background and its plural scattering."""
    energies = windows.cube.energies
    counts, scattering = plural.spectrum(windows.cube.means(region[None])[0], region)
    if len(windows.background):
        counts = windows.removal(counts).of(counts[None])[0]
    counts = counts * (np.arange(len(counts)) >= windows.inside.argmax())
    undoing = scattering and scattering.kernel(float(np.diff(energies).mean()), len(counts), -1)
    return Reference(energies, convolved(counts[None], undoing)[0], is_own=True)


def _require_covered(name: str, reference: Reference, wanted: Array, slack: float = 0.0) -> None:
    low, high = reference.energies[[0, -1]]
    if not reference.is_own and np.mean((wanted < low - slack) | (wanted > high + slack)) > _UNCOVERED:
        raise ValueError(
            f"The reference {name!r} spans {low:g} to {high:g} eV, but the window "
            f"needs {wanted[0]:g} to {wanted[-1]:g}. Check its axis, or narrow the window."
        )


def _check_references(names: list[str], areas: Array, apart: Array, normalise: bool) -> None:
    lengths = np.linalg.norm(apart, axis=1)
    if not areas.min() > 0:
        raise ValueError(
            f"The reference {names[int(areas.argmin())]!r} has no counts in the window. Check its axis."
        )
    directions, sizes, _ = np.linalg.svd(apart / lengths[:, None].clip(1e-200), full_matrices=False)
    alike = ", ".join(
        repr(name) for name, part in zip(names, directions[:, -1], strict=True) if abs(part) > 0.2
    )
    if sizes[-1] < 1e-4:
        raise ValueError(f"The references {alike} cannot be told apart in this window. Leave one out.")
    if sizes[-1] < _ALIKE:
        warn(
            f"The references {alike} can hardly be told apart in this window, so their shares depend on "
            "small errors. Leave one out, or widen the window.",
            ReconstructionWarning,
        )
    if not normalise and areas.max() > _UNEVEN * areas.min():
        warn(
            f"The reference {names[int(areas.argmax())]!r} is {areas.max() / areas.min():.2g} times as "
            f"large as {names[int(areas.argmin())]!r}. Shares count references as they are scaled.",
            ReconstructionWarning,
            remedy="Pass `normalise=True`, unless they are scaled to the same number of atoms.",
            option="normalise",
        )


def _coefficients(
    model: ReferenceModel, alignment: Alignment, windows: FittedRange, plural: PluralScattering
) -> tuple[Array, Array]:
    """Each pixel's; and the weights, (thicknesses, references, channels), that give them nearly enough."""
    cube, count, is_power_law = windows.cube, len(model.references), len(windows.background) == 1
    backgrounds, exponents = [windows.backgrounds(cube.mean_spectrum)], np.zeros(1)
    if is_power_law:
        exponents = windows.removal(cube.mean_spectrum).exponent + EXPONENT_OFFSETS
        backgrounds = [power_law_at(cube.energies, windows.background[0], at).shapes for at in exponents]
    at_nodes = [model.shapes(alignment, node) for node in plural.nodes]
    weights = np.array([[model.weights(shapes, terms) for terms in backgrounds] for shapes in at_nodes])
    found = sum(
        shares[:, None] * cube.sums(at_node.reshape(-1, at_node.shape[-1]))
        for shares, at_node in zip(plural.mixing.T, weights, strict=True)
    )
    found, mixing = np.reshape(found, (-1, *weights.shape[1:3])), np.ones((1, 1))
    if is_power_law:
        mixing = between_nodes(own_exponents(found[..., count], found[..., count + 1], exponents), exponents)
    return np.sum(mixing[..., None] * found[..., :count], axis=1), weights[:, len(exponents) // 2, :count]


def _warn_of_misfit(found: ReferenceFit, regions: Array, shift_was_sought: bool) -> None:
    worst, inside = 0.0, found.windows.inside > 0
    for shares, noise in zip(regions, found.windows.cube.noise_of_means(regions), strict=True):
        spectrum, background, parts = found.parts(shares)
        left, edge = (spectrum - background - parts.sum(axis=0))[inside], (spectrum - background)[inside]
        # Where the fit has no model of the noise, the roughness of what is left tells it.
        chance = np.linalg.norm(noise[inside]) or np.linalg.norm(np.diff(left, 2)) / np.sqrt(6)
        if np.linalg.norm(left) > _OVER_NOISE * chance and shares @ np.isfinite(found.totals) > 0.5:
            worst = max(worst, float(np.linalg.norm(left) / np.linalg.norm(edge)))
    if worst > _UNEXPLAINED:
        warn(
            f"The references do not explain the data: they leave up to {worst:.0%} of the edge. One may be "
            "missing, or the sample may be thick.",
            ReconstructionWarning,
            remedy="Look at `plot_model`.",
            option="plot_model",
        )
    if (error := found.shift_std) > _LOOSE_SHIFT:
        warn(
            f"The references' shift is uncertain by {error:.1f} eV. Another shift would give other shares, "
            "and the error bars leave that out.",
            ReconstructionWarning,
            remedy="Give `shift`, from an edge of known energy.",
            option="shift",
        )
    if shift_was_sought and abs(found.alignment.shift) > FARTHEST_SHIFT - 0.5:
        warn(
            f"The references' shift is {FARTHEST_SHIFT:g} eV or more, which is as far as it is sought.",
            ReconstructionWarning,
            remedy="Check their axes, or give `shift`.",
            option="shift",
        )
