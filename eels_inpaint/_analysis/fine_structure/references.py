"""Reference spectra in each pixel, by non-negative least squares.

spectrum = background + low loss ⊗ Σ coefficient × reference, shifted and broadened
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from ..._utils.types import Array
from ..plural_scattering import SingleScattering, convolved

MOST_REFERENCES = 8
FARTHEST_SHIFT = 12.0  # eV
_WIDEST = 6.0  # eV of broadening, at half the height
_MOST_SHARPENING = 4.0  # on any wave of a reference, whose noise grows with it
_FINE = 4  # steps in a channel, on which references are shifted
INDEPENDENT = 20  # features of an edge, by which its misfit is counted
_FWHM = 2.3548


class Reference(NamedTuple):
    energies: Array  # rising
    values: Array
    is_own: bool = False  # a region of these data, which needs no shift or broadening


class Alignment(NamedTuple):
    shift: float
    broadening: float  # at half the height; negative where the references had to be sharpened


@dataclass(frozen=True)
class ReferenceModel:
    energies: Array  # of the channels, evenly spaced and rising
    references: Sequence[Reference]
    trust: Array  # (channels,) one over the noise in the windows, and 0 elsewhere

    def shapes(self, alignment: Alignment, scattering: SingleScattering | None) -> Array:
        """(references, channels) as they would be recorded."""
        step, (first, last) = self.energies[1] - self.energies[0], np.flatnonzero(self.trust)[[0, -1]]
        margin = int(4 * _WIDEST / step) + 4
        fine = (
            self.energies[first]
            + step * (np.arange(-margin * _FINE, (last - first + margin) * _FINE) + 0.5) / _FINE
            - step / 2
        )
        waves = np.pi * np.arange(len(fine)) / len(fine) / (step / _FINE)
        variance = np.sign(alignment.broadening) * (alignment.broadening / _FWHM) ** 2
        blur = np.exp(np.minimum(-variance * waves**2 / 2, np.log(_MOST_SHARPENING)))
        shapes = np.zeros((len(self.references), len(self.energies)))
        for shape, (energies, values, is_own) in zip(shapes, self.references, strict=True):
            if is_own:
                shape[first : last + 1] = values[first : last + 1]
            else:
                moved = fft.idct(fft.dct(_binned(fine - alignment.shift, energies, values)) * blur)
                shape[first : last + 1] = moved.reshape(-1, _FINE).mean(axis=1)[margin:][: last + 1 - first]
        return convolved(shapes, scattering and scattering.kernel(step, len(self.energies), 1))

    @cached_property
    def step(self) -> Array:
        """(1, channels) a continuum that rises under the references' peaks. Many lack their own."""
        foreign = [not reference.is_own for reference in self.references]
        running = np.cumsum(self.shapes(Alignment(0.0, _WIDEST), None)[foreign].sum(axis=0).clip(0))
        return (running / (running[-1] or 1))[None][: any(foreign)]

    def weights(self, shapes: Array, backgrounds: Array) -> Array:
        """(references + backgrounds + step, channels) that turn a spectrum into their coefficients."""
        used, columns = self.trust > 0, np.vstack([shapes, backgrounds, self.step]) * self.trust
        lengths = np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-200)
        weights = np.zeros(columns.shape)
        weights[:, used] = np.linalg.pinv((columns / lengths)[:, used].T) / lengths
        return weights * self.trust

    def apart(self, rows: Array, backgrounds: Array) -> Array:
        """Weighted rows, less what the backgrounds could explain."""
        used = self.trust > 0
        basis = np.linalg.qr((np.vstack([backgrounds, self.step]) * self.trust)[:, used].T)[0]
        rows = (rows * self.trust)[:, used]
        return rows - rows @ basis @ basis.T

    def aligned(
        self,
        spectra: Array,
        backgrounds: Sequence[Array],
        scattering: SingleScattering | None,
        shift: float | None,
        broadening: float | None,
        near: Alignment | None = None,
    ) -> tuple[Alignment, float]:
        """Whichever of the two is not given, and the shift's error, from spectra that have the same noise."""
        if all(reference.is_own for reference in self.references):
            return Alignment(0.0, 0.0), 0.0

        def alignment(free: Array) -> Alignment:
            return Alignment(
                float(free[0] if shift is None else shift),
                float(free[1] if broadening is None else broadening),
            )

        def misfit(free: Array) -> float:
            shapes, total = self.shapes(alignment(free), scattering), 0.0
            for spectrum, terms in zip(spectra, backgrounds, strict=True):
                *columns, target = self.apart(np.vstack([shapes, spectrum]), terms)
                total += optimize.nnls(np.transpose(columns), target)[1] ** 2
            return total

        start = np.array([0.0, 1.0] if near is None else near)
        if near is None:
            tried = [
                np.array([offset, 1.0]) for offset in np.arange(-FARTHEST_SHIFT, FARTHEST_SHIFT + 0.1, 0.5)
            ]
            start = min(tried, key=misfit) if shift is None else start
            start = min(
                (np.array([start[0], width]) for width in (-1, -0.5, 0.3, 0.7, 1.2, 2, 3.5)), key=misfit
            )
        options = {"initial_simplex": start + 0.3 * np.tri(3, 2, -1), "xatol": 0.005, "fatol": np.inf}
        bounds = [(-FARTHEST_SHIFT - 1, FARTHEST_SHIFT + 1), (-_WIDEST / 2, _WIDEST)]
        best = optimize.minimize(misfit, start, method="Nelder-Mead", bounds=bounds, options=options)
        rise = min(misfit(best.x + np.array([step, 0])) for step in (-0.5, 0.5)) / (best.fun or 1e-200) - 1
        return alignment(best.x), 0.5 / max(INDEPENDENT * rise, 0.01) ** 0.5 * (shift is None)


def _binned(centres: Array, energies: Array, values: Array) -> Array:
    """The means over even bins, so that a finer reference loses none of its points. Its ends go on flat."""
    half = (centres[1] - centres[0]) / 2
    sides = np.append(centres - half, centres[-1] + half)
    knots = np.union1d(sides, energies[(energies > sides[0]) & (energies < sides[-1])])
    heights = np.interp(knots, energies, values)
    running = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))
    return np.diff(np.interp(sides, knots, running)) / (2 * half)


def non_negative(coefficients: Array, gram: Array) -> Array:
    """For each row, the nearest that has nothing negative, in the metric `gram`."""
    result, count = np.maximum(coefficients, 0), len(gram)
    rows = np.flatnonzero((coefficients < 0).any(axis=1))
    for size in range(count - 1, -1, -1):
        for kept in map(list, itertools.combinations(range(count), size)):
            pulls, tried = coefficients[rows] @ gram, np.zeros((len(rows), count))
            tried[:, kept] = pulls[:, kept] @ np.linalg.inv(gram[np.ix_(kept, kept)])
            slack = 1e-9 * np.abs(pulls).max(axis=1, keepdims=True)
            best = ((tried >= 0) & (pulls - tried @ gram <= slack)).all(axis=1)
            result[rows[best]], rows = tried[best], rows[~best]
    return result
