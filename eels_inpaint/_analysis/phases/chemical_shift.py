"""Two signs, in the map, that a small change of an edge is chemistry and not a drift of the energy axis.

In one spectrum a chemical shift looks like drift, which `misfit.py` forgives. So a valence that differs from
its neighbour by little more than a shift would be missed. But drift is smooth in time, and chemistry follows
the grains. Either of these rules drift out:

- **A shift that follows the phase.** Each pixel's shift δ is regressed on

      δ = (a constant for each row) + c₁ x + c₂ x² + c₃ x y + Δ · [the pixel is in the phase].

  In a raster the row is the time, and a scan that is not descanned adds the smooth terms. Δ is chemistry.
  A layer that fills whole rows cannot be told from drift in this way, and gets no Δ.
- **A plateau.** A third valence between two others is nearly their mixture. Its pixels then form a peak in
  the histogram of the mixing fraction, which a gradient does not.
"""

import numpy as np
from scipy import stats

from ..._utils.types import TINY, Array
from .misfit import MisfitTest
from .shapes import lengths, unmixed

#: eV. Valences differ by 0.7 or more. In simulated maps without a chemical shift, Δ reached about 0.3.
_LEAST_SHIFT = 0.35
# The part of the phase's whole shift that Δ must be. In those maps, up to half of a drift leaked into Δ.
_MOSTLY_BEYOND_DRIFT = 0.6

# The fraction of a mixture from which a phase counts as one of its ends. Pure pixels hold a few per cent.
_LEAST_PARENT = 0.15
# How many times denser the pixels must lie on a plateau than halfway to its ends. A diffusion profile gives
# about 1, and a rough gradient up to 2.
_PEAK_OVER_SIDES = 2.2
_FAINTEST = 1 / 3  # of the phase's own edge signal. Fainter pixels have too noisy a fraction


def has_chemical_shift(
    test: MisfitTest, others: Array, pixels: Array, is_inside: Array, plane: tuple[int, ...]
) -> bool:
    """Whether the phase of those flat `pixels` at which `is_inside` is True is shifted beyond any drift.

    `test` compares spectra without their backgrounds, and here must allow for thickness but not for drift.
    `others` (phases, components) has the scores of the other phases.
    """
    scores = test.components.scores[pixels]
    fitted = unmixed(scores, others, test.metric(others)) @ others

    # A pixel's shift is the least-squares multiple of its fitted spectrum's slope in its residual.
    slopes = test.shapes.of(test.components.slopes)
    information = lengths(fitted, slopes @ slopes.T) ** 2 + TINY
    products = np.sum((scores - fitted) @ (test.marginalised(others) @ slopes.T) * fitted, axis=1)
    shifts = -products / information

    rows, columns = np.unravel_index(pixels, plane)
    y = rows / plane[0] - 0.5
    x = columns / plane[1] - 0.5
    row_information = np.bincount(rows, information) + TINY

    def weighted_within_rows(values: Array) -> Array:
        """Taking off each row's mean eliminates the rows' constants (the Frisch-Waugh theorem)."""
        row_means = np.bincount(rows, information * values) / row_information
        return np.sqrt(information) * (values - row_means[rows])

    design = np.column_stack([weighted_within_rows(term) for term in (is_inside, x, x**2, x * y)])
    chemical_shift = np.linalg.lstsq(design, weighted_within_rows(shifts), rcond=1e-6)[0][0]
    whole_shift = np.average(shifts[is_inside], weights=information[is_inside])
    is_mostly_chemical = chemical_shift * whole_shift > _MOSTLY_BEYOND_DRIFT * whole_shift**2
    return bool(abs(chemical_shift) > _LEAST_SHIFT and is_mostly_chemical)


def is_plateau(test: MisfitTest, others: Array, member: Array, scores: Array) -> bool:
    """Whether the spectrum `member` lies between two or more `others`, at a peak of the pixels' histogram.

    `scores` (pixels, components) are those of a sample of the map.
    """
    if len(others) < 2:
        return False
    metric = test.metric(others)
    unit_others = others / (lengths(others, metric)[:, None] + TINY)
    amounts = unmixed(np.vstack([member, scores]), unit_others, metric)
    totals = amounts.sum(axis=1) + TINY
    fractions = amounts / totals[:, None]
    of_member = fractions[0]
    of_pixels = fractions[1:][totals[1:] > _FAINTEST * totals[0]]

    ends = np.eye(len(others))[of_member > _LEAST_PARENT]
    if len(ends) < 2:
        return False

    def density(centre: Array, radius: float) -> float:
        """The pixels per unit length, since mixtures lie mostly along lines between two phases."""
        return float(np.sum(np.linalg.norm(of_pixels - centre, axis=1) < radius)) / radius

    radii = np.linalg.norm(ends - of_member, axis=1) / 4  # so that the neighbourhoods just touch
    halfway = [density((of_member + end) / 2, radius) + TINY for end, radius in zip(ends, radii, strict=True)]
    on_plateau = density(of_member, radii.min())
    # The geometric mean, since the histogram of an exponential profile is steep, but has no peak.
    return bool(on_plateau > max(halfway) and on_plateau > _PEAK_OVER_SIDES * stats.gmean(halfway))
