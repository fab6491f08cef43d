"""Each phase's map, by SUNSAL, and its error.

A pixel's amounts a minimise (y − a S)ᵀ C⁻¹ (y − a S) with a ≥ 0. The rows of S are the phases' spectra, and C
is the covariance of the noise, the background, drift and thickness (`shapes.py`). So an amount of 1 is as
much of a phase as its spectrum holds.

The error is that of the solution without the constraint, a = W y, which is never less. It has two parts: the
fit's error in y, and what drift and thickness of their usual sizes leak through W.
"""

from typing import NamedTuple

import numpy as np

from ..._reconstruction.cube import LinearFunctional
from ..._utils.types import TINY, Array
from .shapes import RIDGE, Components, Shapes, Spectroscopy, b_splines, lengths, unmixed

_KNOT_SPACING = 0.4  # in ln E. So stiff a background leaves the edges' tails, which hold most of their counts
_MODEL_ERROR = 0.01  # of the edge signal. It stands in for the noise where that is smaller
_BEND, _BEND_SPACING = 0.02, 0.12  # of the counts, and in ln E: how far a real background leaves that spline
_LEAST_AMOUNT = 0.05  # of the phases' regions. Below it, a fit's own errors pass for an edge
_CLEAR_AMOUNT = 0.5  # which is an edge even between measurements, where the error is large
_DETECTED = 3.0  # standard deviations: the usual limit of detection


class Maps(NamedTuple):
    amounts: Array  # (pixels, phases)
    deviations: Array | None  # (pixels, phases)
    has_edge: Array  # (pixels,)


class MapSolver:
    """For the phases whose purest pixels have the scores `purest` (phases, components)."""

    def __init__(self, components: Components, kind: Spectroscopy, purest: Array) -> None:
        self._components = components
        self._shapes = Shapes(components, kind, _KNOT_SPACING, conserving=True)
        noise = float(components.noise_covariance.any())
        error = np.hypot(noise, _MODEL_ERROR * self._shapes.size(purest).mean()) + TINY
        bends = None
        if kind.has_background:
            counts = np.abs(purest @ components.basis).max(axis=0)
            bends = _BEND * counts * b_splines(components.energies, _BEND_SPACING)
        self._marginalised = self._shapes.marginalised(purest, error, bends)
        self._metric = self._shapes.metric(self._marginalised)

    def amounts(self, members: Array) -> Array:
        """(pixels, phases) of the spectra whose scores are `members`."""
        return unmixed(self._components.scores, members, self._metric)

    def maps(self, members: Array) -> Maps:
        amounts = self.amounts(members)
        sizes = lengths(members, self._metric)[:, None] + TINY
        unit = members / sizes
        inverse = np.linalg.inv(unit @ self._metric @ unit.T + RIDGE * np.eye(len(unit)))
        on_shapes = inverse @ unit @ self._marginalised / sizes  # W
        on_channels = on_shapes @ self._shapes.basis.T @ self._components.weights
        total = amounts.sum(axis=1)
        by_fit = [self._deviations(weights) for weights in (*on_channels, on_channels.sum(axis=0))]
        if by_fit[0] is None:
            return Maps(amounts, None, total > 2 * _LEAST_AMOUNT)
        *of_phases, of_total = np.array(by_fit)
        leaks = members @ self._shapes.nuisances @ on_shapes.T  # (nuisances, from phase, to phase)
        variances = np.transpose(of_phases) ** 2 + amounts**2 @ np.sum(leaks**2, axis=0)
        has_edge = total > np.clip(_DETECTED * of_total, _LEAST_AMOUNT, _CLEAR_AMOUNT)
        return Maps(amounts, np.sqrt(variances), has_edge)

    def _deviations(self, weights: Array) -> Array | None:
        return self._components.cube.standard_deviations(LinearFunctional(weights[None], np.ones((1, 1))))
