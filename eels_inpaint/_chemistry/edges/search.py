"""Find the edges in a few spectra, and say which shells each could be.

Edge-like shapes are tried at every energy, and the best is kept if it stands out. Its fine structure is then
allowed for, so that it cannot pass for a further edge, and the search goes on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from ..._support.threads import single_threaded_blas
from ..._support.types import Array
from ..cross_sections.shells import LINE_OFFSET, Shell
from . import log_spectrum
from .log_spectrum import LogSpectrum
from .naming import Candidate, ShellMatch

SIGNIFICANT = 6.0  # deviations

_MOST_EDGES = 16
_LEAST_BINS = 16
_ROOM = 4  # bins that must lie before and after an onset
_EARLY = 10.0  # eV before a shape's onset, where a weak first peak may lie
_NEAR = 100.0  # eV on each side of an edge, in which it is examined
_FARTHEST_SHELL = 90.0  # eV from an onset, for an axis that is far off
_GREATEST_HEIGHT = 5.0  # in the logarithm
_RISEN = 0.1  # of an edge's height
_MISFIT = 0.2  # of a sketch, over the edge's height
_SKETCHES_HOLD = 60.0  # up to this log likelihood
_GAIN_STEP = 0.04  # the most by which the parts of a detector differ


@dataclass(eq=False)
class _Shape:
    energies: Array
    values: Array  # at most 1
    onset: float
    last_onset: float  # that of the second white line

    @property
    def earliest(self) -> float:
        return self.onset - max(_EARLY, 1.5 * _bin_width(self.energies, self.onset))

    @cached_property
    def _covariances(self) -> tuple[Array, Array, Array]:
        return (
            np.outer(self.values, self.values)
            + log_spectrum.near_structure(self.energies, self.earliest, self.last_onset),
            log_spectrum.far_structure(self.energies, self.onset),
            log_spectrum.foot(self.energies, self.onset),
        )

    def structure(self, height: float) -> Array:
        """The covariance of all that an edge of this height may add to a spectrum."""
        if self.values.min() < 0:
            return np.outer(self.values, self.values)
        near, far, foot = self._covariances
        height = min(abs(height), _GREATEST_HEIGHT)
        first = (self.energies >= self.onset) & (self.energies < self.onset + 60)
        return near + np.expm1(-height * self.values[first].mean()) ** 2 * far + np.expm1(height) ** 2 * foot


@single_threaded_blas()
def candidates(energies: Array, counts: Array, noise: Array, shells: Sequence[Shell]) -> list[Candidate]:
    """In rising energy. `counts` and `noise` have a row for each region."""
    regions = [
        LogSpectrum.of(energies, *region) for region in zip(counts, noise, strict=True) if region[0].any()
    ]
    if not regions or len(regions[0].energies) < _LEAST_BINS:
        return []
    found = _shapes_in(regions, _trial_shapes(regions[0].energies, shells))
    clearest: dict[_Shape, tuple[float, LogSpectrum, Array]] = {}
    for region in regions:
        structures = _structures(region, found)
        for shape, structure in zip(found, structures, strict=True):
            bins = slice(*np.searchsorted(region.energies, [shape.onset - _NEAR, shape.last_onset + _NEAR]))
            near = region.part(bins).allowing(
                *(other[bins, bins] for other in structures if other is not structure)
            )
            (significance,), (height,) = near.test(shape.values[None, bins])
            if significance > clearest.get(shape, (SIGNIFICANT,))[0]:
                clearest[shape] = float(significance), near, height * shape.values[bins]
    described = [_described(shape, *seen, shells) for shape, seen in clearest.items()]
    return sorted(described, key=lambda candidate: candidate.onset)


def _shapes_in(regions: list[LogSpectrum], trials: list[_Shape]) -> list[_Shape]:
    found, stacked = list[_Shape](), np.array([shape.values for shape in trials])
    steps = np.isin(stacked, (0, 1)).all(axis=1)
    for region in regions:
        while len(found) < _MOST_EDGES:
            signed = region.allowing(*_structures(region, found)).test(stacked)[0]
            significance = np.where(steps, np.abs(signed), signed)  # the gain may step down
            if significance[best := significance.argmax()] < SIGNIFICANT:
                break
            shape = trials[best]
            found.append(
                _Shape(shape.energies, np.sign(signed[best]) * shape.values, shape.onset, shape.last_onset)
            )
    return found


def _trial_shapes(energies: Array, shells: Sequence[Shell]) -> list[_Shape]:
    shapes, onsets = [], energies[_ROOM:-_ROOM]
    for index, onset in enumerate(onsets):
        above = np.maximum(energies - onset + 1e-9, 0)
        forms = [1.0 * (above > 0)]
        forms += [forms[0] * (0.3 + 0.7 * np.exp(-above / 12))] * (index % 2 == 0)
        for reach in (12, 30, 70):
            if index % max(round(reach / 4 / _bin_width(energies, onset)), 1) == 0:
                forms.append(-np.expm1(-((above / reach) ** 1.5)))
        shapes += [_Shape(energies, form, onset, onset) for form in forms]
    for shell in shells:
        if shell.has_white_lines and len(
            near := onsets[np.abs(onsets - shell.onset) < 8 + 0.02 * shell.onset]
        ):
            for onset, form in zip(near, _sketched(shell, near, energies)[1], strict=True):
                shapes.append(_Shape(energies, form, onset, onset + shell.onsets[-1] - shell.onset))
    return shapes


def _bin_width(energies: Array, energy: float) -> float:
    after = min(max(int(np.searchsorted(energies, energy)), 1), len(energies) - 1)
    return float(energies[after] - energies[after - 1])


def _sketched(shell: Shell, onsets: Array, energies: Array) -> Array:
    """Of shape (sketches, onsets, bins), each at most 1."""
    fine = np.arange(-40, 300, 0.25)
    forms = sketches(shell, fine, _bin_width(energies, onsets.mean()) / 2)
    return np.array([np.interp(energies - onsets[:, None], fine, form / form.max()) for form in forms])


def _structures(region: LogSpectrum, shapes: Sequence[_Shape]) -> list[Array]:
    if not shapes:
        return []
    heights = region.heights(np.array([shape.values for shape in shapes]))
    return [shape.structure(height) for shape, height in zip(shapes, heights, strict=True)]


def _described(
    shape: _Shape, significance: float, region: LogSpectrum, fitted: Array, shells: Sequence[Shell]
) -> Candidate:
    """With the shells that it resembles."""
    if shape.values.min() < 0:
        return Candidate(shape.onset, significance, (), as_gain=0.0)
    energies, width = region.energies, _bin_width(region.energies, shape.onset)
    excess, deviation = region.excess_past(shape.earliest)
    sure = np.clip(excess - 2 * deviation, fitted, _GREATEST_HEIGHT)
    height = float(sure[energies < shape.last_onset + 60].max())
    # No onset lies past the first clear rise, however much more the edge rises later.
    risen = energies[(excess > 4 * deviation) & (np.expm1(excess) > _RISEN * np.expm1(height))]
    onsets = shape.onset + np.r_[-40:-14:2, -14:14.5:0.5, 16:30:2]
    onsets = onsets[
        (onsets > energies[_ROOM - 1] + _EARLY * (shape.onset > energies[0] + 15))
        & (onsets < np.min(risen, initial=np.inf) + 2 * width)
    ]
    misfit = _MISFIT * ndimage.maximum_filter1d(-np.expm1(-sure), 2 * round(_EARLY / 2 / width) + 1)
    region = region.allowing(log_spectrum.rough_error(energies, misfit))

    def likelihoods(forms: Array) -> Array:
        """At each onset, of the best form."""
        scores = region.test(np.log1p(np.expm1(height) * forms.reshape(-1, len(energies))))[0]
        return scores.reshape(-1, len(onsets)).max(axis=0).clip(0) ** 2 / 2

    near = [shell for shell in shells if abs(shell.onset - shape.onset) < _FARTHEST_SHELL]
    kinds = {
        shell: shell if shell.major else next(other for other in near if not other.major) for shell in near
    }
    scores = {kind: likelihoods(_sketched(kind, onsets, energies)) for kind in set(kinds.values())}
    flat = likelihoods(1.0 * (energies >= onsets[:, None])).max()
    # The clearer an edge is, the more of the differences between sketches is their own roughness.
    tempering = 1 + max([flat, *map(np.max, scores.values())]) / _SKETCHES_HOLD
    matches = tuple(ShellMatch(shell, onsets, scores[kind] / tempering) for shell, kind in kinds.items())
    return Candidate(shape.onset, significance, matches, flat / tempering if height < _GAIN_STEP else None)


def sketches(shell: Shell, above: Array, blur: float) -> list[Array]:
    """A few shapes that this edge may have over its background, at `above` eV past its onset."""
    parts = list(zip(np.array(shell.onsets) - shell.onset, shell.shares, strict=True))

    def step(at: float = 0.0, width: float = 1.0) -> Array:
        return special.ndtr((above - at) / np.hypot(width, blur))

    def peak(at: float, width: float) -> Array:
        """Of unit area."""
        width = np.hypot(width, blur)
        return np.exp(-0.5 * np.minimum(((above - at) / width) ** 2, 100)) / (width * np.sqrt(2 * np.pi))

    def rising(reach: float) -> Array:
        return np.sum(
            [share * -np.expm1(-(((above - at).clip(0) / reach) ** 1.5)) for at, share in parts], axis=0
        )

    def lines(area: float, width: float) -> Array:
        # The two lines are alike in a nearly empty shell. As it fills, the second one fades.
        filling = (shell.number - 20) / 10 if shell.subshell == (2, 1) else (shell.number - 57) / 14
        second = 0.55 - 0.4 * np.clip(filling if shell.number < 30 or shell.number > 54 else 0.5, 0, 1)
        pair = (1 - second) * peak(LINE_OFFSET, width) + second * peak(parts[-1][0] + LINE_OFFSET, width)
        return area * pair + sum(share * step(at + 3, 2) for at, share in parts)

    number = shell.number
    if not shell.major:
        return [step(0, 2), step(1, 2) + 12 * peak(5, 4)]
    if shell.has_white_lines:
        return [lines(60, 1.0), lines(30, 1.8), lines(12, 1.8)]
    if shell.subshell == (1, 0):
        thick = step(1) + 6 * peak(5, 3.5) + rising(50)
        double_bonds = step(6) + 1.5 * peak(1.5, 1) + 10 * peak(11, 4.5)
        return [step(0, 0), step(1) + 10 * peak(5, 3.5), double_bonds, thick]
    if shell.subshell == (2, 1) and number <= 18:
        return [0.4 * step() + rising(15), step(4) + 3 * peak(7, 2) + rising(25)]
    if shell.subshell == (2, 1):
        return [0.5 * step() + rising(25), rising(30), *[lines(8, 1.2)] * (number == 29)]
    if shell.subshell == (3, 2):
        return [rising(50), rising(90)] if number < 55 or number > 70 else [rising(60), lines(12, 1.8)]
    return [step(1, 2) + 12 * peak(5, 4), step(10, 6) + 60 * peak(18, 7)]
