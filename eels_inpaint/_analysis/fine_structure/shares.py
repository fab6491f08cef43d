"""Maps of the shares of some reference spectra, by multiple linear least squares (see `references`).

With c_j the coefficient of reference j in a pixel, its share is c_j / Σ c. Before the constraint c_j ≥ 0,
each coefficient is a weighted sum of the channels. The weights depend on the pixel's thickness and on the
exponent of its background, so they are worked out on a grid of both, and interpolated. The errors are those
of the unconstrained coefficients, carried to the shares by the delta method.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..._reconstruction.cube import FittedCube, LinearFunctional, ResidualCorrection
from ..._utils.threads import single_threaded_blas
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..background import (
    EXPONENT_OFFSETS,
    Removal,
    fit_pixel_exponents,
    interpolation_weights,
    power_law_at,
    removal_for,
)
from ..plural_scattering import PluralScattering, convolve_causally
from ..propagation import Quantity, corrections_of, propagate, say_blank
from ..regions import distinct_regions
from .references import (
    FARTHEST_SHIFT,
    MISFIT_DEGREES_OF_FREEDOM,
    Alignment,
    AlignmentFit,
    AlignmentSearch,
    Reference,
    ReferenceModel,
    non_negative,
)

#: No channel's variance counts as less than this fraction of the mean, so that no channel rules the fit.
_LEAST_VARIANCE = 0.05
#: A reference may end short of this fraction of the window. It is continued flat there.
_MOST_UNCOVERED = 0.15
#: A pixel is blank unless the references explain this many times (in amplitude) what they would explain of
#: its misfit by chance. It is the usual three standard deviations.
_LEAST_OVER_MISFIT = 3.0

# The least singular value of the unit references is the part of one that the others cannot make up.
_IDENTICAL = 1e-4  # under this it is an error
_ALIKE = 0.03  # under this, a misfit of a few per cent changes the shares wholly, so there is a warning

# Past these limits there is a warning. They are judgements of what matters in practice.
_MOST_UNEXPLAINED = 0.15  # of the edge, if that is also `_LEAST_OVER_NOISE` times the noise
_LEAST_OVER_NOISE = 3.0
_MOST_SHIFT_STD = 0.3  # eV. White lines move by 1 to 2 eV for each unit of valence
_MOST_RIVAL_PROBABILITY = 0.05  # of another shift
_MOST_AREA_RATIO = 1.5  # between references. Valence alone changes the area of white lines by less


@dataclass(frozen=True)
class FittedRange:
    """A cube, and the channels of it that are fitted."""

    cube: FittedCube
    window: Array  #: (channels,) ones in the window of the edge
    background_windows: Array  #: no row, one for a power law, or two for a line

    def removal(self, spectrum: Array) -> Removal:
        """The background fit of one spectrum. There must be a background window."""
        return removal_for(self.cube.energies, spectrum, self.window, self.background_windows)

    def background_terms(self, spectrum: Array) -> Array:
        """(terms, channels) the shapes of which the background of a spectrum is a linear combination."""
        if not len(self.background_windows):
            return self.background_windows
        of_mean = self.removal(self.cube.mean_spectrum)
        amplitude, scaled_step = of_mean.fitting @ spectrum
        # A spectrum whose exponent seems to differ from the mean's by over 1 has too few counts to tell.
        if len(self.background_windows) == 1 and abs(scaled_step) < amplitude:
            return of_mean.shapes * self.cube.energies.clip(1e-9) ** (-scaled_step / amplitude)
        return of_mean.shapes

    @property
    def inverse_noise(self) -> Array:
        """(channels,) one over the noise's standard deviation in the fitted channels, and 0 elsewhere."""
        used = np.vstack([self.window, self.background_windows]).max(axis=0) > 0
        return used / np.sqrt(channel_variances(self.cube, used))


def channel_variances(cube: FittedCube, used: Array) -> Array:
    """(channels,) smooth variances by which to weight a fit of the `used` channels, up to a factor.

    Where the fit has no model of the noise, it is taken to be counting noise.
    """
    variance = cube.noise**2 if cube.noise[used].any() else np.abs(cube.mean_spectrum)
    variance = ndimage.convolve1d(variance, np.full(5, 0.2))
    return np.maximum(variance, _LEAST_VARIANCE * variance[used].mean() or 1.0)


class Choices(NamedTuple):
    """The user's options."""

    shift: float | None = None  #: in eV, or None to have it found
    broadening: float | None = None
    normalise: bool = False  #: whether the references are scaled to one area in the window


class SpectrumParts(NamedTuple):
    """A region's mean spectrum, and the terms of its fit."""

    spectrum: Array  #: (channels,)
    background: Array  #: (channels,) with the step
    references: Array  #: (references, channels)


@dataclass(frozen=True)
class ReferenceFit:
    """The coefficients of the references in every pixel."""

    names: tuple[str, ...]
    model: ReferenceModel
    alignment: AlignmentFit
    fitted_range: FittedRange
    plural: PluralScattering
    choices: Choices
    coefficients: Array  #: (pixels, references)
    totals: Array  #: (pixels,) the sum of the coefficients, or NaN where there is no edge
    weights: Array  #: (thicknesses, references, channels) that give the unconstrained coefficients
    corrections: ResidualCorrection  #: of the coefficients, by the measured spectra

    def average(self, values: Array) -> Quantity:
        """The mean of a number for each reference, weighted by the shares."""
        means = self.coefficients @ values / self.totals
        jacobian = (values - means[:, None]) / self.totals[:, None]
        return Quantity(
            self.fitted_range.cube,
            means,
            self.plural.mixture(self.weights, jacobian),
            propagate(self.corrections, jacobian),
        )

    def decompose(self, region: Array) -> SpectrumParts:
        """Fit the mean spectrum of a region with these (pixels,) weights."""
        spectrum = self.fitted_range.cube.means(region[None])[0]
        shapes = self.model.shapes(self.alignment.best, self.plural.mean_scattering(region))
        terms = self.fitted_range.background_terms(spectrum)
        parts = self.model.fit_spectrum(shapes, spectrum, terms)[0][:, None] * shapes
        levels = self.model.least_squares_weights(shapes[:0], terms) @ (spectrum - parts.sum(axis=0))
        return SpectrumParts(spectrum, levels @ np.vstack([terms, self.model.step]), parts)


@single_threaded_blas()
def fit_references(
    references: dict[str, Reference], fitted_range: FittedRange, plural: PluralScattering, choices: Choices
) -> ReferenceFit:
    """Align the references, and fit them in every pixel."""
    cube = fitted_range.cube
    in_window = fitted_range.window > 0
    _require_covered(references, cube.energies[in_window], slack=FARTHEST_SHIFT)
    model = ReferenceModel(cube.energies, list(references.values()), fitted_range.inverse_noise)
    regions = distinct_regions(cube, in_window)
    alignment = alignment_search(model, fitted_range, plural, regions, choices).search()
    _require_covered(references, cube.energies[in_window] - alignment.best.shift)

    shapes = model.shapes(alignment.best, plural.mean_scattering(regions[0]))
    projected = model.project_out_background(shapes, fitted_range.background_terms(cube.mean_spectrum))
    areas = model.shapes(alignment.best, None) @ fitted_range.window
    _check_references(list(references), areas, projected, choices.normalise)

    coefficients, weights = _unconstrained_coefficients(model, alignment.best, fitted_range, plural)
    corrections = corrections_of(cube, plural, weights)
    coefficients = non_negative(coefficients + corrections.change, projected @ projected.T)
    exceeds_misfit = _exceeds_misfit(coefficients, projected, model, fitted_range, regions)
    if choices.normalise:
        coefficients = coefficients * areas
        weights = weights * areas[:, None]
        corrections = ResidualCorrection(corrections.change * areas, corrections.correction_std * areas)
    total = Quantity(cube, coefficients.sum(axis=1), LinearFunctional(weights.sum(axis=1), plural.mixing))
    totals = np.where(total.stands_out() & exceeds_misfit, total.values, np.nan)
    say_blank(totals, "none of these edges")

    found = ReferenceFit(
        names=tuple(references),
        model=model,
        alignment=alignment,
        fitted_range=fitted_range,
        plural=plural,
        choices=choices,
        coefficients=coefficients,
        totals=totals,
        weights=weights,
        corrections=corrections,
    )
    _warn_of_misfit(found, regions)
    _warn_of_doubtful_shift(found)
    return found


def alignment_search(
    model: ReferenceModel,
    fitted_range: FittedRange,
    plural: PluralScattering,
    regions: Array,
    choices: Choices,
) -> AlignmentSearch:
    """Set up the search on the mean spectra of (regions, pixels), of which the first is the whole field."""
    cube = fitted_range.cube
    spectra = cube.means(regions)
    noise = cube.noise_of_means(regions)[:, fitted_range.window > 0].mean(axis=1)
    return AlignmentSearch(
        model,
        spectra / noise[:, None] if noise.all() else spectra,
        [fitted_range.background_terms(spectrum) for spectrum in spectra],
        plural.mean_scattering(regions[0]),
        choices.shift,
        choices.broadening,
    )


def region_reference(region: Array, fitted_range: FittedRange, plural: PluralScattering) -> Reference:
    """Make a reference of a region's mean spectrum, by removing its background and its plural scattering."""
    energies = fitted_range.cube.energies
    spectrum = fitted_range.cube.means(region[None])
    if len(fitted_range.background_windows):
        spectrum = fitted_range.removal(spectrum[0]).subtract_from(spectrum)
    spectrum[:, : fitted_range.window.argmax()] = 0
    scattering = plural.mean_scattering(region)
    if scattering is not None:
        spectrum = convolve_causally(
            spectrum, scattering.kernel(float(np.diff(energies).mean()), len(energies), -1)
        )
    return Reference(energies, spectrum[0], is_region=True)


def _unconstrained_coefficients(
    model: ReferenceModel, alignment: Alignment, fitted_range: FittedRange, plural: PluralScattering
) -> tuple[Array, Array]:
    """(pixels, references) coefficients, and the (thicknesses, references, channels) weights that give them.

    The weights are those at the exponent of the mean spectrum, which is near enough for error bars.
    """
    cube = fitted_range.cube
    count = len(model.references)
    is_power_law = len(fitted_range.background_windows) == 1
    if is_power_law:
        exponents = fitted_range.removal(cube.mean_spectrum).exponent + EXPONENT_OFFSETS
        window = fitted_range.background_windows[0]
        backgrounds = [power_law_at(cube.energies, window, exponent).shapes for exponent in exponents]
    else:
        backgrounds = [fitted_range.background_terms(cube.mean_spectrum)]

    at_thicknesses = [model.shapes(alignment, node) for node in plural.nodes]
    weights = np.array(  # (thicknesses, exponents, terms, channels)
        [[model.least_squares_weights(shapes, terms) for terms in backgrounds] for shapes in at_thicknesses]
    )
    trials = np.zeros((len(cube.measured), *weights.shape[1:3]))  # (pixels, exponents, terms)
    for node_weights, at_node in zip(plural.mixing.T, weights, strict=True):
        sums = cube.sums(at_node.reshape(-1, len(cube.energies)))
        trials += node_weights[:, None, None] * sums.reshape(trials.shape)

    coefficients = trials[:, 0, :count]
    if is_power_law:  # the two terms after the references are those of the power law
        pixel_exponents = fit_pixel_exponents(trials[..., count], trials[..., count + 1], exponents)
        mixing = interpolation_weights(pixel_exponents, exponents)
        coefficients = np.sum(mixing[..., None] * trials[..., :count], axis=1)
    return coefficients, weights[:, len(backgrounds) // 2, :count]


def _exceeds_misfit(
    coefficients: Array, projected: Array, model: ReferenceModel, fitted_range: FittedRange, regions: Array
) -> Array:
    """(pixels,) True where the references explain more than they would of a ripple, such as the detector's.

    A pixel's misfit is measured along the residuals of the `regions`, so that its noise hardly counts.
    """
    cube = fitted_range.cube
    terms = fitted_range.background_terms(cube.mean_spectrum)
    residuals = model.project_out_background(cube.means(regions), terms)
    residuals -= residuals @ np.linalg.pinv(projected) @ projected
    directions = linalg.orth(residuals.T, 1e-6).T
    weights = np.zeros((len(directions), len(cube.energies)))
    weights[:, model.inverse_noise > 0] = directions
    misfit = np.sum(cube.sums(weights * model.inverse_noise) ** 2, axis=1)
    explained = np.sum(coefficients @ (projected @ projected.T) * coefficients, axis=1)
    return explained > _LEAST_OVER_MISFIT**2 * misfit / MISFIT_DEGREES_OF_FREEDOM


def _require_covered(references: dict[str, Reference], needed: Array, slack: float = 0.0) -> None:
    """Refuse a reference that lacks too many of the `needed` energies, even when shifted by `slack`."""
    for name, reference in references.items():
        low, high = reference.energies[[0, -1]]
        uncovered = np.mean((needed < low - slack) | (needed > high + slack))
        if not reference.is_region and uncovered > _MOST_UNCOVERED:
            raise ValueError(
                f"The reference {name!r} spans {low:g} to {high:g} eV, but the window "
                f"needs {needed[0]:g} to {needed[-1]:g}. Check its axis, or narrow the window."
            )


def _check_references(names: list[str], areas: Array, projected: Array, normalise: bool) -> None:
    """Refuse references that are empty or the same, and warn of those that are alike or unevenly scaled."""
    smallest = names[int(areas.argmin())]
    largest = names[int(areas.argmax())]
    if not areas.min() > 0:
        raise ValueError(f"The reference {smallest!r} has no counts in the window. Check its axis.")
    unit_references = projected / np.linalg.norm(projected, axis=1, keepdims=True).clip(1e-200)
    combinations, singular_values, _ = np.linalg.svd(unit_references, full_matrices=False)
    # The last combination is the one that most nearly cancels.
    alike = ", ".join(
        repr(name) for name, weight in zip(names, combinations[:, -1], strict=True) if abs(weight) > 0.2
    )
    if singular_values[-1] < _IDENTICAL:
        raise ValueError(f"The references {alike} cannot be told apart in this window. Leave one out.")
    if singular_values[-1] < _ALIKE:
        warn(
            f"The references {alike} can hardly be told apart in this window, so their shares depend on "
            "small errors. Leave one out, or widen the window.",
            ReconstructionWarning,
        )
    if not normalise and areas.max() > _MOST_AREA_RATIO * areas.min():
        warn(
            f"The reference {largest!r} is {areas.max() / areas.min():.2g} times as large as {smallest!r}. "
            "Shares count references as they are scaled.",
            ReconstructionWarning,
            remedy="Pass `normalise=True`, unless they are scaled to the same number of atoms.",
            option="normalise",
        )


def _warn_of_misfit(found: ReferenceFit, regions: Array) -> None:
    """Warn if the references leave much of the edge unexplained, in any region that has the edge."""
    in_window = found.fitted_range.window > 0
    worst = 0.0
    for region, noise in zip(regions, found.fitted_range.cube.noise_of_means(regions), strict=True):
        parts = found.decompose(region)
        edge = (parts.spectrum - parts.background)[in_window]
        residual = edge - parts.references.sum(axis=0)[in_window]
        # Without a model of the noise, second differences tell it. Theirs is six times its variance.
        noise_norm = np.linalg.norm(noise[in_window]) or np.linalg.norm(np.diff(residual, 2)) / np.sqrt(6)
        has_edge = region @ np.isfinite(found.totals) > 0.5
        if has_edge and np.linalg.norm(residual) > _LEAST_OVER_NOISE * noise_norm:
            worst = max(worst, float(np.linalg.norm(residual) / np.linalg.norm(edge)))
    if worst > _MOST_UNEXPLAINED:
        warn(
            f"The references do not explain the data: they leave up to {worst:.0%} of the edge. One may be "
            "missing, or the sample may be thick.",
            ReconstructionWarning,
            remedy="Look at `plot_model`.",
            option="plot_model",
        )


def _warn_of_doubtful_shift(found: ReferenceFit) -> None:
    alignment = found.alignment
    if alignment.shift_std > _MOST_SHIFT_STD:
        warn(
            f"The references' shift is uncertain by {alignment.shift_std:.1f} eV. Another shift would give "
            "other shares, and the error bars leave that out.",
            ReconstructionWarning,
            remedy="Give `shift`, from an edge of known energy.",
            option="shift",
        )
    rivals = [rival.shift for rival, probability in alignment.rivals if probability > _MOST_RIVAL_PROBABILITY]
    if rivals:
        shifts = " or ".join(f"{shift:+.1f}" for shift in rivals)
        warn(
            f"The references fit about as well with a shift of {shifts} eV as with "
            f"{alignment.best.shift:+.1f} eV, and then give other shares. The systematic error of "
            "`composition` covers that, but the maps' error bars do not.",
            ReconstructionWarning,
            remedy="Give `shift`, from an edge of known energy.",
            option="shift",
        )
    if found.choices.shift is None and abs(alignment.best.shift) > FARTHEST_SHIFT - 0.5:
        warn(
            f"The references' shift is {FARTHEST_SHIFT:g} eV or more, which is as far as it is sought.",
            ReconstructionWarning,
            remedy="Check their axes, or give `shift`.",
            option="shift",
        )
