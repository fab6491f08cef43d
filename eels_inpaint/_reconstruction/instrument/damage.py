"""Choose the law of a beam damage, and say how far its extrapolation to zero dose can be trusted.

The model is that of `damage_regression`: y = pristine(x) + Σⱼ fⱼ(D) · m(x) Cⱼ. The composition m(x) is read
from the pristine spectra, which depend on the law in turn, so the two are estimated alternately.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.limits import trim_heap
from ..._utils.types import TINY, Array
from .damage_regression import MOST_TERMS, DamageRegression, Law, change_of
from .dose import POWERS, DoseResponse, dose_responses, doses
from .epochs import Epochs
from .local_mean import LocalMean
from .scan_path import ScanPath, nearest_pixels

_SPREADS = (0.3, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)  # the σ in pixels over which a visit may do harm
_CHI2_PER_PIXEL_OF_SPREAD = 1.0  # so that noise does not choose a wide one
_ROUNDS = 3
# A law has a few hundred coefficients, which more measurements would pin no better than the model holds.
_ENOUGH_MEASUREMENTS = 120_000
_IN_A_TILE = 1000
#: A law is extrapolated over no more of the change than it was seen to describe: half of the whole.
MOST_EXTRAPOLATED = 0.5
_START_OF_ONE_SCAN = 0.1  # the fraction of a single scan that stands for a first frame
_FEWEST_AT_THE_START = 30  # spectra, so that they can be fitted by themselves


class Damage(NamedTuple):
    """A fitted law. Spectra are coefficients until `in_channels` is called. Doses are visits to a pixel."""

    spread: float
    response: DoseResponse
    changes: Array  # (terms, 1 + materials, spectrum) the Cⱼ
    to_composition: Array  # (1 + spectrum, materials) takes a 1 and a pristine spectrum to its materials
    errors: Array  # (some, spectrum) independent errors of one σ, which all pristine spectra share
    noise_gain: float  # the variance that the extrapolation adds to the mean spectrum, over that mean's own
    critical_dose: Array  # its value and its standard deviation
    curve: Array  # (3, steps) a dose, the fraction of the last change that was measured there, and its error
    dose: Array  # (measurements,)
    composition: Array  # (measurements, 1 + materials)
    extrapolated: float  # the fraction of the last change that came before the first measurements
    shown_at: float = 0.0  # the dose at which the result stands

    def in_channels(self, centre: Array, spectra: Array, dual: Array) -> "Damage":
        """A spectrum is `centre + coefficients @ spectra`, and `dual` takes it back."""
        to_materials = dual @ self.to_composition[1:]
        return self._replace(
            changes=self.changes @ spectra,
            to_composition=np.vstack([self.to_composition[0] - centre @ to_materials, to_materials]),
            errors=self.errors @ spectra,
        )

    def change_in(self, rows: Array | slice, onto: Array | None = None) -> Array:
        """What the beam did to these measurements; projected `onto` some columns if those are given."""
        changes = self.changes if onto is None else self.changes @ onto
        terms = self.response.terms(self.dose[rows], len(changes))
        # Single precision halves the time of a long series, and is far below its noise.
        return change_of(*(part.astype(np.float32) for part in (terms, self.composition[rows], changes)))


def first_measurements(scan_path: ScanPath) -> Array:
    """The sorted rows of the first frame, or of the start of a single scan."""
    passes = scan_path.rows_by_pass()
    if len(passes) > 1:
        return np.sort(passes[0])
    measured_pixels = len(np.unique(scan_path.pixels))
    count = measured_pixels if scan_path.has_many_repeats else round(_START_OF_ONE_SCAN * len(scan_path))
    return np.sort(passes[0][: max(count, _FEWEST_AT_THE_START)])


def fit_damage(values: Array, scan_path: ScanPath, positions: Array, epochs: Epochs) -> Damage | None:
    """`values` are each measurement's whitened coefficients. None if no law explains how they change."""
    rows = _rows_in_some_tiles(positions, scan_path.shape)
    dose_by_spread = {spread: doses(scan_path, positions, spread)[rows] for spread in _SPREADS}
    if (
        found := _alternate(
            values[rows].astype(float), scan_path.select(rows), positions[rows], dose_by_spread
        )
    ) is None:
        return None
    law = found.law
    regression = found.regression
    restored = found.restored

    covariance = regression.covariance_of_law(law, found.rivals)
    residuals = restored.around.contrast(restored.pristine)
    covariance += _covariance_by_epochs(law, residuals, epochs.numbers()[rows])
    covariance += _covariance_by_unknown_exposure(law, regression.composition, scan_path)
    variances, directions = np.linalg.eigh(covariance)

    is_first = np.isin(rows, first_measurements(scan_path))
    fractions, fraction_errors = restored.measured_fractions(law, regression.composition, 1 - is_first)

    dose = law.dose
    composition = regression.composition
    if len(rows) < len(values):
        trim_heap(len(values))
        dose = doses(scan_path, positions, found.spread).astype(np.float32)
        around = LocalMean(scan_path, positions, regression.around.width)
        composition = _composition_of_all(values, around, regression.to_composition, law._replace(dose=dose))
    return Damage(
        spread=found.spread,
        response=law.response,
        changes=law.changes,
        to_composition=regression.to_composition,
        errors=(directions * np.sqrt(variances.clip(0))).T,
        noise_gain=regression.noise_gain(law),
        critical_dose=regression.critical_dose(found.one_term_fits),
        curve=restored.measured_curve(law, regression.composition),
        dose=dose,
        composition=composition,
        extrapolated=float(max(abs(fractions[0]) - fraction_errors[0], 0)),
    )


def misfit_of_a_usual_law(values: Array, scan_path: ScanPath, positions: Array) -> float:
    """The mean square by which measurements differ from their neighbours, once a usual law is taken out.

    It is a quick way to compare two sets of `positions`.
    """
    rows = _rows_in_some_tiles(positions, scan_path.shape)
    dose = doses(scan_path, positions, 1.0)[rows]
    values, scan_path, positions = values[rows].astype(float), scan_path.select(rows), positions[rows]
    regression = DamageRegression(LocalMean.best_for(scan_path, positions, values), values, values)
    law = regression.fit(dose, DoseResponse(dose.max() / 2), MOST_TERMS)[-1]
    pristine = values - change_of(law.terms, regression.composition, law.changes)
    return float(np.mean(LocalMean.best_for(scan_path, positions, pristine).contrast(pristine) ** 2))


class _Found(NamedTuple):
    spread: float
    law: Law
    regression: DamageRegression  # that which gave the law
    restored: DamageRegression  # with the pristine spectra that the law gives
    rivals: list[list[Law]]
    one_term_fits: list[tuple[Law, float]]


def _alternate(
    values: Array, scan_path: ScanPath, positions: Array, dose_by_spread: dict[float, Array]
) -> _Found | None:
    """Choose the spread, then the response, then read the composition again from the restored spectra."""
    restored = DamageRegression(LocalMean.best_for(scan_path, positions, values), values, values)
    dose = dose_by_spread[_SPREADS[0]]
    response = DoseResponse(dose.max() / 2)
    for rounds_left in reversed(range(_ROUNDS)):
        regression = restored
        by_spread = regression.fit_at_spreads(dose_by_spread, dose, response, 2)
        scores = {
            spread: laws[1].score - _CHI2_PER_PIXEL_OF_SPREAD * spread for spread, laws in by_spread.items()
        }
        spread = max(scores, key=scores.__getitem__)
        dose = dose_by_spread[spread]

        one_term_fits = [] if rounds_left else [regression.fit_one_term(dose, power) for power in POWERS]
        tried = dose_responses(dose) + [law.response for law, _ in one_term_fits]
        # The errors need one term more than is ever chosen.
        most_terms = MOST_TERMS if rounds_left else MOST_TERMS + 1
        rivals = [regression.fit(dose, each, most_terms) for each in tried]
        law = max((law for laws in rivals for law in laws[:MOST_TERMS]), key=lambda law: law.score)
        if law.score <= 0 or not law.changes.any():
            return None
        response = law.response
        pristine = values - change_of(law.terms, regression.composition, law.changes)
        restored = DamageRegression(LocalMean.best_for(scan_path, positions, pristine), values, pristine)
    rivals += regression.fit_at_spreads(dose_by_spread, dose, response, most_terms).values()
    return _Found(spread, law, regression, restored, rivals, one_term_fits)


def _covariance_by_epochs(law: Law, residuals: Array, epoch_of: Array) -> Array:
    """What the frames' own errors, such as a wandering current, do to the spectrum at zero dose.

    That spectrum is the intercept of a regression of the epochs' means on the law's terms. Its covariance is
    the jackknife's sandwich estimator (HC3), in which an epoch's residual counts by its leverage.
    """
    counts = np.bincount(epoch_of)
    present = counts > 0

    def means(columns: Array) -> Array:
        return (
            np.column_stack([np.bincount(epoch_of, column) for column in columns.T])[present]
            / counts[present, None]
        )

    design = np.insert(means(law.terms), 0, 1, axis=1)
    inverse = np.linalg.pinv(design)
    leverage = np.einsum("ij,ji->i", design, inverse)
    # An epoch that alone fixes a term has no residual to tell of its error. The bound keeps that finite.
    influence = means(residuals) * (inverse[0] / np.maximum(1 - leverage, 0.05))[:, None]
    return influence.T @ influence


def _covariance_by_unknown_exposure(law: Law, composition: Array, scan_path: ScanPath) -> Array:
    """Frames that were left out before the first good one count as exposed, but the beam may have been off.

    The change that they are held to have made is taken as an error of two standard deviations.
    """
    skipped = 0 if scan_path.passes is None else int(scan_path.passes.min())
    passes = 1 if scan_path.passes is None else int(scan_path.passes.max()) + 1
    dose = law.dose.max(keepdims=True) * skipped / (passes + TINY)
    terms = law.response.terms(dose, len(law.changes))[0]
    change = composition @ np.tensordot(terms, law.changes, 1) / 2
    return change.T @ change / len(change)


def _rows_in_some_tiles(positions: Array, shape: tuple[int, ...]) -> Array:
    """The rows of all measurements, or of random square tiles of the field that hold enough of them."""
    side = np.ceil(np.sqrt(_IN_A_TILE * np.prod(shape) / len(positions)))
    tiles = nearest_pixels(np.floor(positions / side), shape)
    priority = np.random.default_rng(0).random(np.prod(shape))[tiles]
    return np.flatnonzero(priority <= np.quantile(priority, min(_ENOUGH_MEASUREMENTS / len(priority), 1)))


def _composition_of_all(values: Array, around: LocalMean, to_composition: Array, law: Law) -> Array:
    """m(x) for every measurement, by fixed-point iteration. It goes a column at a time to save memory."""
    measured = values @ to_composition[1:].astype(np.float32)
    parts = np.array_split(law.dose, -(-len(values) // _ENOUGH_MEASUREMENTS))
    terms = np.concatenate([law._replace(dose=part).terms for part in parts], dtype=np.float32)
    changes = (law.changes @ to_composition[1:]).astype(np.float32)
    composition = np.zeros((len(values), 1 + measured.shape[1]), np.float32)
    composition[:, 0] = 1
    for _ in range(_ROUNDS + 1):
        for material in range(measured.shape[1]):
            change = np.sum(terms * (composition @ changes[..., material].T), axis=1)
            pristine = measured[:, material] - change
            composition[:, 1 + material] = to_composition[0, material] + around(pristine[:, None])[:, 0]
    return composition
