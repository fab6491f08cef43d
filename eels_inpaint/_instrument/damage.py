"""What the beam did to the sample, by how each visit differs from its neighbours, which had other doses.

    spectrum = pristine(place) + Σ law_j(dose / τ) × make-up(place) @ change_j

The make-up of a place is a 1, and the few coefficients in which the pristine spectra differ. So each
material has changes of its own. The first law is 1 − exp(−u), and the further ones are uⁿ exp(−u). They let
materials decay at different rates, or late.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .._support.types import TINY, Array
from .dose import doses
from .local_mean import LocalMean
from .visits import Visits

_SPREADS = (0.3, 1.0, 2.0, 4.0, 8.0)  # pixels, over which a visit may do harm
_SCALES = np.geomspace(0.03, 10, 11)  # τ, over the greatest dose
_MOST_LAWS = 3
_MOST_MATERIALS = 6
_SHARED = 1.5  # deviations. A false material costs little, and a missed one keeps its damage
_ROUNDS = 3
_PARSIMONY = 3.0  # the χ² by which each further number must pay its way
_OF_DOSE = 0.02  # the relative error of the doses themselves
_SOME = 1000  # visits, at which laws are compared
_STEPS = 24  # of the dose, in the measured curve


def laws(dose: Array, scale: float, count: int) -> Array:
    """(doses, count), all 0 at no dose."""
    u = np.asarray(dose, float)[:, None] / scale
    return np.hstack([-np.expm1(-u), u ** np.arange(1, count) * np.exp(-u)])


def products(first: Array, second: Array) -> Array:
    """Each row's, of every column of `first` with every one of `second`."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def denoised(evidence: Array) -> Array:
    """The matrix that is left of one with unit noise (Gavish and Donoho, 2017)."""
    left, sizes, right = np.linalg.svd(evidence, full_matrices=False)
    rows, columns = evidence.shape
    kept = np.sqrt(np.maximum((sizes**2 - rows - columns) ** 2 - 4 * rows * columns, 0)) / (sizes + TINY)
    return left * kept * (sizes > np.sqrt(rows) + np.sqrt(columns)) @ right


class Damage(NamedTuple):
    """Spectra are coefficients until `in_channels` is called. Doses are visits to a pixel."""

    spread: float
    scale: float  # τ
    changes: Array  # (laws, 1 + materials, spectrum)
    reading: Array  # (1 + spectrum, materials) takes a 1 and a pristine spectrum to its make-up
    errors: Array  # (some, spectrum) by how much the pristine spectra may all be off
    noise_gain: float  # the variance that the extrapolation adds to the mean spectrum, over that mean's own
    critical_dose: Array  # its value and its deviation
    curve: Array  # (3, steps) a dose, the share of the last change that was measured there, and its deviation
    dose: Array  # (visits,)
    make_up: Array  # (visits, 1 + materials)

    @property
    def design(self) -> Array:
        """(visits, terms) which, times the changes, is what the beam did to each."""
        return products(laws(self.dose, self.scale, len(self.changes)), self.make_up)

    def in_channels(self, centre: Array, spectra: Array, dual: Array) -> "Damage":
        """A spectrum is `centre + coefficients @ spectra`, and `dual` takes it back."""
        reading = dual @ self.reading[1:]
        return self._replace(
            changes=self.changes @ spectra,
            reading=np.vstack([self.reading[0] - centre @ reading, reading]),
            errors=self.errors @ spectra,
        )


class _Law(NamedTuple):
    score: float  # the χ² that it explains, less the price of its numbers
    scale: float
    changes: Array  # (terms, coefficients)
    root: Array  # of the covariance of a column of those, in whitened coefficients


@dataclass
class Comparison:
    """Each visit against its neighbours. `values` are coefficients of about unit noise."""

    around: LocalMean
    values: Array
    pristine: Array  # as far as that is known yet
    dose: Array  # it may be changed, since nothing that is kept hangs on it

    @cached_property
    def reading(self) -> Array:
        smooth = self.around(self.pristine)
        centred = smooth - smooth.mean(axis=0)
        # What a visit shares with the others around it is no noise.
        shared = (self.pristine - self.around.contrast(self.pristine)).T @ (
            self.pristine - smooth.mean(axis=0)
        )
        sizes, directions = np.linalg.eigh((shared + shared.T) / 2 / len(smooth))
        directions = directions[:, sizes > _SHARED / np.sqrt(len(smooth))][:, ::-1][:, :_MOST_MATERIALS]
        directions = directions / (centred @ directions).std(axis=0).clip(TINY)
        return np.vstack([-smooth.mean(axis=0) @ directions, directions])

    @cached_property
    def make_up(self) -> Array:
        return np.insert(self.reading[0] + self.around(self.pristine) @ self.reading[1:], 0, 1, axis=1)

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        """Each visit's weight, low where neighbours differ much; and the root of the misses' covariance."""
        left = self.around.contrast(self.pristine)
        root = np.linalg.cholesky(left.T @ left / len(left) + 1e-9 * np.mean(left**2) * np.eye(left.shape[1]))
        squares = np.mean(linalg.solve_triangular(root, left.T, lower=True) ** 2, axis=0)[:, None]
        others = squares - self.around.contrast(squares)
        weight = self.around.has_others / np.sqrt(others + np.median(others) + TINY)
        left = left * weight
        return weight, np.linalg.cholesky(
            left.T @ left / len(left) + 1e-9 * np.mean(left**2) * np.eye(len(root))
        ).T

    @cached_property
    def _misses(self) -> Array:
        weight, root = self._noise
        return self.around.contrast(self.values) * weight @ np.linalg.inv(root)

    def design(self, shapes: Array) -> Array:
        """For these functions of the dose."""
        return products(self.around.contrast(shapes) * self._noise[0], self.make_up)

    def fitted(self, scale: float, rows: Array | slice = slice(None)) -> list[_Law]:
        """With one law, with two, and so on, as far as the doses can tell them apart."""
        design, width = self.design(laws(self.dose, scale, _MOST_LAWS + 1))[rows], self.make_up.shape[1]
        gram, pulls, fits = design.T @ design, design.T @ self._misses[rows], []
        for terms in range(width, len(gram) + 1, width):
            sizes, directions = np.linalg.eigh(gram[:terms, :terms])
            root = directions / np.sqrt(sizes.clip(1e-10 * sizes.max() + TINY))
            evidence = root.T @ pulls[:terms]
            score = float(np.sum(evidence**2)) - _PARSIMONY * evidence.size
            fits.append(_Law(score, scale, root @ denoised(evidence) @ self._noise[1], root))
        return fits

    def mean_design(self, law: _Law) -> Array:
        """That of some places, over the doses of their visits."""
        count, step = len(law.changes) // self.make_up.shape[1], -(-len(self.dose) // _SOME)
        return products(self.around(laws(self.dose, law.scale, count))[::step], self.make_up[::step])

    def errors(self, chosen: _Law, others: list[list[_Law]]) -> Array:
        """By the noise; by other scales that fit as well; and by one law more."""
        design, rivals = self.mean_design(chosen), [law for fits in others for law in fits[:_MOST_LAWS]]
        shares = special.softmax([law.score / (2 * _PARSIMONY) for law in rivals])
        freer = max(
            (fits[len(chosen.changes) // self.make_up.shape[1]] for fits in others), key=lambda law: law.score
        )
        noise = self._noise[1].T @ self._noise[1]
        covariance = np.sum((design @ chosen.root) ** 2) / len(design) * noise
        for share, law in [*zip(shares, rivals, strict=True), (1.0, freer)]:
            if share > 0.01:
                apart = self.mean_design(law) @ law.changes - design @ chosen.changes
                covariance += share * apart.T @ apart / len(apart)
        sizes, directions = np.linalg.eigh(covariance)
        return (directions * np.sqrt(sizes.clip(0))).T

    def noise_gain(self, law: _Law) -> float:
        design = self.mean_design(law)
        return float(np.sum((design @ law.root) ** 2) / len(design) * np.sum(self._noise[0] ** 2))

    def critical_dose(self) -> Array:
        """τ of a plain exponential. Its error admits that the early visits alone may give another."""

        def best(rows: Array | slice) -> tuple[float, float]:
            def misfit(log: float) -> float:
                return -self.fitted(np.exp(log), rows)[0].score

            bounds = np.log(_SCALES[[0, -1]] * self.dose.max())
            log = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 0.003}).x
            bend = (misfit(log - 0.2) + misfit(log + 0.2) - 2 * misfit(log)) / 0.2**2
            return log, np.sqrt(2 / max(bend, 0.5))

        (log, std), (early, early_std) = best(slice(None)), best(self.dose <= np.median(self.dose))
        by_law = np.sqrt(max((log - early) ** 2 - early_std**2, 0))
        return np.exp(log) * np.array([1, np.linalg.norm([std, by_law, _OF_DOSE])])

    def curve(self, damage: Damage) -> Array:
        changes = damage.changes.reshape(-1, self.values.shape[1])
        last = laws(self.dose.max(keepdims=True), damage.scale, len(damage.changes))
        whole = products(np.repeat(last, len(self.dose), axis=0), damage.make_up) @ changes
        seen = damage.design @ changes + self.pristine - self.around(self.pristine)
        steps = np.unique(
            np.floor(_STEPS * self.dose / self.dose.max()).clip(0, _STEPS - 1), return_inverse=True
        )[1]
        along, size, counts = np.sum(seen * whole, axis=1), np.sum(whole**2, axis=1), np.bincount(steps)
        total = np.bincount(steps, size) + TINY
        share = np.bincount(steps, along) / total
        std = np.sqrt(np.bincount(steps, (along - share[steps] * size) ** 2)) / total
        return np.array([np.bincount(steps, self.dose) / counts, share, std])[:, counts > counts.mean() / 10]


def find_damage(values: Array, visits: Visits, positions: Array) -> Damage | None:
    """`values` has each visit's whitened coefficients. None if no law explains how they change."""
    around = LocalMean.best_for(visits, positions, values)
    at_spreads = {spread: doses(visits, positions, spread) for spread in _SPREADS}
    now, share = Comparison(around, values, values, at_spreads[_SPREADS[0]]), 0.5
    for _ in range(_ROUNDS):
        scores = {}
        for spread, dose in at_spreads.items():
            now.dose = dose
            scores[spread] = now.fitted(share * dose.max())[1].score
        spread = max(scores, key=scores.__getitem__)
        now.dose = at_spreads[spread]
        fits = [now.fitted(scale) for scale in _SCALES * now.dose.max()]
        chosen = max((law for each in fits for law in each[:_MOST_LAWS]), key=lambda law: law.score)
        if chosen.score <= 0 or not chosen.changes.any():
            return None
        changes, nothing = chosen.changes.reshape(-1, now.make_up.shape[1], values.shape[1]), np.empty(0)
        damage = Damage(
            spread, chosen.scale, changes, now.reading, nothing, 0.0, nothing, nothing, now.dose, now.make_up
        )
        last, share, pristine = now, chosen.scale / now.dose.max(), values - damage.design @ chosen.changes
        now = Comparison(LocalMean.best_for(visits, positions, pristine), values, pristine, now.dose)
    return damage._replace(
        errors=last.errors(chosen, fits),
        noise_gain=last.noise_gain(chosen),
        critical_dose=last.critical_dose(),
        curve=now.curve(damage),
    )
