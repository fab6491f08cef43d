"""What the beam did to the sample, by how each visit differs from its neighbours, which had other doses.

    spectrum = pristine(place) + Σ law_j(dose) × make-up(place) @ change_j

The make-up of a place is a 1, and the few coefficients in which the pristine spectra differ. So each
material has changes of its own. The laws are those of one `Course`. The first is a plain decay, and the
further ones let materials decay at different rates.
"""

from typing import NamedTuple

import numpy as np

from .._support.types import Array
from .comparison import MOST_LAWS, Comparison, Law, change_of
from .dose import POWERS, Course, courses, doses
from .local_mean import LocalMean
from .visits import Visits, nearest_pixels

_SPREADS = (0.3, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)  # pixels, over which a visit may do harm
_AGAINST_WIDE = 1.0  # χ² for each pixel of spread, so that noise does not choose a wide one
_ROUNDS = 3
_ENOUGH, _IN_A_TILE = 120_000, 1000  # visits, to which a law is fitted; and which lie together


class Damage(NamedTuple):
    """Spectra are coefficients until `in_channels` is called. Doses are visits to a pixel."""

    spread: float
    course: Course
    changes: Array  # (laws, 1 + materials, spectrum)
    reading: Array  # (1 + spectrum, materials) takes a 1 and a pristine spectrum to its make-up
    errors: Array  # (some, spectrum) by how much the pristine spectra may all be off
    noise_gain: float  # the variance that the extrapolation adds to the mean spectrum, over that mean's own
    critical_dose: Array  # its value and its deviation
    curve: Array  # (3, steps) a dose, the share of the last change that was measured there, and its deviation
    dose: Array  # (visits,)
    make_up: Array  # (visits, 1 + materials)
    misfit: float  # the mean square by which the restored visits differ from their neighbours

    def in_channels(self, centre: Array, spectra: Array, dual: Array) -> "Damage":
        """A spectrum is `centre + coefficients @ spectra`, and `dual` takes it back."""
        reading = dual @ self.reading[1:]
        return self._replace(
            changes=self.changes @ spectra,
            reading=np.vstack([self.reading[0] - centre @ reading, reading]),
            errors=self.errors @ spectra,
        )


def find_damage(all_values: Array, all_visits: Visits, all_positions: Array) -> Damage | None:
    """The values are each visit's whitened coefficients. None if no law explains how they change."""
    rows = _some_tiles(all_positions, all_visits.shape)
    values, visits, positions = all_values[rows].astype(float), all_visits.select(rows), all_positions[rows]
    at_spreads = {spread: doses(all_visits, all_positions, spread)[rows] for spread in _SPREADS}
    now = Comparison(LocalMean.best_for(visits, positions, values), values, values)
    dose = at_spreads[_SPREADS[0]]
    course = Course(dose.max() / 2)
    for rounds_left in reversed(range(_ROUNDS)):
        scores = {spread: fits[1].score for spread, fits in now.at_spreads(at_spreads, dose, course).items()}
        spread = max(scores, key=lambda spread: scores[spread] - _AGAINST_WIDE * spread)
        dose = at_spreads[spread]
        plain = [now.plain_law(dose, power) for power in POWERS if not rounds_left]
        fits = [now.fitted(dose, each) for each in courses(dose) + [law.course for law, _ in plain]]
        chosen = max((law for each in fits for law in each[:MOST_LAWS]), key=lambda law: law.score)
        if chosen.score <= 0 or not chosen.changes.any():
            return None
        course, last = chosen.course, now
        pristine = values - change_of(chosen.shapes, now.make_up, chosen.changes)
        now = Comparison(LocalMean.best_for(visits, positions, pristine), values, pristine)
    fits += last.at_spreads(at_spreads, dose, course).values()
    make_up = last.make_up
    if len(rows) < len(all_values):
        dose, around = (
            doses(all_visits, all_positions, spread),
            LocalMean(all_visits, all_positions, last.around.width),
        )
        make_up = _make_up(all_values, around, last.reading, chosen._replace(dose=dose))
    return Damage(
        spread,
        course,
        chosen.changes,
        last.reading,
        last.errors(chosen, fits),
        last.noise_gain(chosen),
        last.critical_dose(plain),
        now.curve(chosen, last.make_up),
        dose,
        make_up,
        float(np.mean(now.around.contrast(pristine) ** 2)),
    )


def _some_tiles(positions: Array, shape: tuple[int, ...]) -> Array:
    """The rows of all visits, or of as many as the few numbers of a law need."""
    side = np.ceil(np.sqrt(_IN_A_TILE * np.prod(shape) / len(positions)))
    tiles = nearest_pixels(np.floor(positions / side), shape)
    lots = np.random.default_rng(0).random(np.prod(shape))[tiles]
    return np.flatnonzero(lots <= np.quantile(lots, min(_ENOUGH / len(lots), 1)))


def _make_up(values: Array, around: LocalMean, reading: Array, law: Law) -> Array:
    """That of all visits. It is read from pristine spectra, which hang on it in turn."""
    seen, shapes = values @ reading[1:].astype(np.float32), law.shapes.astype(np.float32)
    make_up, changes = np.zeros((len(values), 1 + seen.shape[1]), np.float32), law.changes @ reading[1:]
    make_up[:, 0] = 1
    for _ in range(_ROUNDS + 1):
        for column in range(seen.shape[1]):
            pristine = seen[:, [column]] - change_of(
                shapes, make_up, changes[..., [column]].astype(np.float32)
            )
            make_up[:, 1 + column] = reading[0, column] + around(pristine)[:, 0]
    return make_up
