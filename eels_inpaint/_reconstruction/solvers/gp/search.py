"""Choose covariances, and how to blend them, by their errors on held-out pixels.

Each fold makes its own pilot estimates, so a steered kernel has never seen the pixel that scores it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._utils.threads import thread_map
from ...._utils.types import TINY, Array, Progress
from ..base import Problem
from ..holdout import enough_folds, is_periodic, two_scale_folds
from . import lattice, patches
from .blend import blend_weights
from .kernel import Kernel, add_pilot
from .neighbourhoods import NEIGHBOURS, Neighbourhoods, usual_reach
from .predictor import Prediction, Predictor

_FOLDS = 10
_HELD_OUT = 2400  # pixels: enough to tell kernels that differ by a few per cent
_FAR_AHEAD, _HELD_OUT_IF_COSTLY = 0.5, 1000  # in the log of the error; and pixels
_OUT_OF_REACH = 1.0  # in the log of the error: a lead over the plain kernel that no steering makes up
_MOST_GROUPS = 4
_GROUP_WIDTH = 0.7  # decades of signal-to-noise ratio over which one nugget serves
_LEAST_GAIN = 0.002  # of the error: smaller gains are not worth another step
_ALONG_A_LINE = 14  # neighbours, in a line scan
_NUGGET_RANGE = (1e-9, 1e3)
_TRIAL_FOLDS = 2  # enough to show that a candidate is of no use, as most are on most samples
# The log of a candidate's error over the best kernel's, up to which it may still help a blend.
_MAY_TRAIL_BY = 0.15
# On a regular mask the held-out pixels flatter a periodic model, so there it must win clearly.
_MUST_LEAD_BY = 0.5

_STATIONARY_STEPS: dict[str, tuple[Any, ...]] = {
    "length": (0.75, 1.5, 3.0, 6.0, 12.0, 24.0),
    "aspect": (0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0),
    "smoothness": (0, 1, 2),
}
_STEERED_STEPS: dict[str, tuple[Any, ...]] = {
    "likeness": (0.0, 0.15, 0.3, 0.6, 1.2),
    "stretch": (0.0, 0.2, 0.4, 0.6),
    "length": (3.0, 6.0, 12.0, 24.0, 48.0),
    "likeness_blur": (0.5, 1.0, 1.5, 2.5),
    "smoothness": (0, 1, 2),
}


class Choice(NamedTuple):
    """What a search settled on, and how that fared on the held pixels."""

    pilots: dict[str, Kernel]  # in the order in which they are made
    weights: dict[Predictor, Array]  # each member's, for each group
    group_of: Array
    reach: float
    along_lines: bool
    folds: list[Neighbourhoods]  # they are large, and so kept only for error bars
    largest_gap: float  # among the held pixels, in reaches
    rows: Array  # of the held measurements
    held_values: Array
    held_gain: Array  # (held pixels, components)
    held_signs: dict[Predictor, Any]

    def describe(self) -> dict[str, Any]:
        """In plain types, for the result's metadata."""
        members = sorted(self.weights.items(), key=lambda item: -item[1].sum())
        return {"group_of_component": self.group_of} | {
            f"kernel_{number}": member.describe(self.reach) | {"weight": weight}
            for number, (member, weight) in enumerate(members)
        }


class Search:
    """Held-out predictions of every covariance tried so far."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.reach = usual_reach(problem.mask, problem.spacing)
        self.group_of, self.base_nuggets = _group_by_clarity(problem)
        folds, self.along_lines = two_scale_folds(problem.mask, problem.spacing, _FOLDS, problem.random_state)
        held = enough_folds(folds, _HELD_OUT, 1 + self.along_lines)
        pixels = np.flatnonzero(problem.mask)
        rng = np.random.default_rng(problem.random_state)
        rows = [np.sort(rng.permutation(np.flatnonzero(fold))[: 2 * _HELD_OUT]) for fold in held]
        self.folds = [
            Neighbourhoods(
                problem.keeping(~fold),
                self.group_of,
                self.reach,
                pixels[scored],
                None if problem.offsets is None else problem.offsets[scored],
            )
            for fold, scored in zip(held, rows, strict=True)
        ]
        self.rows = np.concatenate(rows)
        self.truth = problem.values[self.rows]
        self.tried: dict[Predictor, Prediction] = {}
        #: For each candidate, the log of its error on the first folds over that of the best kernel.
        self.trailing: dict[Predictor, float] = {}
        self._trials: dict[Predictor, Prediction] = {}
        self.pilots: dict[str, Kernel] = {}
        self._membership = self.group_of[:, None] == np.arange(len(self.base_nuggets))
        # Weak groups count too, since the chemistry is in them.
        self.group_weights = (problem.values.var(axis=0) @ self._membership) ** 0.25 + 1e-100
        self.group_weights /= self.group_weights.sum()

    def held_out(
        self, predict: Callable[[Neighbourhoods], Prediction], folds: slice = slice(None)
    ) -> Prediction:
        return _joined(list(thread_map(predict, self.folds[folds])))

    def misses(self, predictor: Predictor) -> Array:
        """Squared errors, of shape (held pixels, groups)."""
        if predictor not in self.tried:
            self.tried[predictor] = self.held_out(lambda fold: predictor.predict(fold, fold.held))
        return (self.tried[predictor].values - self.truth) ** 2 @ self._membership

    def losses(self, kernel: Kernel, reference: Kernel) -> Array:
        """Each held pixel's error over all groups, in units of the mean error of `reference`."""
        return self.misses(kernel) @ (self.group_weights / (self.misses(reference).mean(axis=0) + TINY))

    def _score(self, kernel: Kernel) -> float:
        return float(self.group_weights @ np.log(self.misses(kernel).mean(axis=0) + TINY))

    def _beats(self, trial: Kernel, kernel: Kernel) -> bool:
        """Whether it is better by a standard error: lesser gains are mostly luck."""
        gain = self.losses(kernel, kernel) - self.losses(trial, kernel)
        return bool(gain.mean() > max(_LEAST_GAIN, gain.std() / np.sqrt(len(gain))))

    def fit_nuggets(self, kernel: Kernel, factor: float = 4.0) -> Kernel:
        """Move each group's nugget up or down for as long as its error falls."""
        best, lowest = np.array(kernel.nuggets), self.misses(kernel).mean(axis=0)
        for step in (factor, 1 / factor):
            for _ in range(4):
                trial = np.clip(best * step, *_NUGGET_RANGE)
                error = self.misses(kernel._replace(nuggets=tuple(trial))).mean(axis=0)
                better = error < (1 - _LEAST_GAIN) * lowest
                best, lowest = np.where(better, trial, best), np.where(better, error, lowest)
                if not better.any():
                    break
        return kernel._replace(nuggets=tuple(best))

    def descend(self, kernel: Kernel, steps: dict[str, tuple[Any, ...]]) -> Kernel:
        """One sweep over the settings, each moved along its steps for as long as that clearly helps."""
        for name, values in steps.items():
            start = int(np.argmin(np.abs(np.array(values) - getattr(kernel, name))))
            for direction in (1, -1):
                index = start + direction
                while 0 <= index < len(values):
                    trial = _with_setting(kernel, name, values[index])
                    if name == "smoothness":
                        trial = self.fit_nuggets(trial)
                    if not self._beats(trial, kernel):
                        break
                    kernel, index = trial, index + direction
                if index != start + direction:
                    break
        return kernel

    def stationary(self) -> Kernel:
        start = Kernel(
            1,
            6.0,
            tuple(self.base_nuggets),
            neighbours=NEIGHBOURS if min(self.problem.mask.shape) > 1 else _ALONG_A_LINE,
        )
        return self.fit_nuggets(self.descend(self.fit_nuggets(start), _STATIONARY_STEPS), 2.5)

    def add_pilot(self, name: str, kernel: Kernel) -> None:
        self.pilots[name] = kernel
        list(thread_map(lambda fold: add_pilot(fold, name, kernel), self.folds))

    def steered(self, plain: Kernel, pilot: str) -> Kernel:
        """The usual starting point for a kernel steered by `pilot`."""
        start = _with_setting(plain, "length", 12.0)._replace(smoothness=1, pilot=pilot, stretch=0.4)
        return self.fit_nuggets(start._replace(likeness=0.3, likeness_blur=2.5))

    def run(self, plain: Kernel, guided: Kernel | None, progress: Progress) -> Choice:
        self.add_pilot("first", plain)
        progress(0.2)
        lattices, steps = lattice.propose(self), _STEERED_STEPS
        if any(self.trial_score(own) < self.trial_score(plain) - _OUT_OF_REACH for own in lattices):
            self._keep_few_folds()
            steps = {}
        starts = [self.steered(plain, "first"), *([guided] if guided else [])]
        first = min((self.descend(start, steps) for start in starts), key=self._score)
        progress(0.5)
        self.add_pilot("second", first)
        second = self.fit_nuggets(self.descend(first._replace(pilot="second"), steps), 2.5)
        progress(0.8)
        rival = min(plain, first, second, key=self._score)
        for spectrum in lattices:
            self._audition(spectrum, rival)
        for patch_model in patches.propose(self):
            self._audition(patch_model, rival)
        progress(1.0)
        return self._choice()

    def trial_score(self, predictor: Predictor) -> float:
        """The log of its error on the first folds."""
        if predictor not in self._trials:
            self._trials[predictor] = self.held_out(
                lambda fold: predictor.predict(fold, fold.held), slice(_TRIAL_FOLDS)
            )
        values = self._trials[predictor].values
        return float(
            self.group_weights
            @ np.log(np.sum((values - self.truth[: len(values)]) ** 2 @ self._membership, axis=0) + TINY)
        )

    def _audition(self, candidate: Predictor, rival: Kernel) -> None:
        """Add the candidate to those tried, unless its first folds show it to be far behind the rival."""
        self.trailing[candidate] = self.trial_score(candidate) - self.trial_score(rival)
        if self.trailing[candidate] > (-_MUST_LEAD_BY if is_periodic(self.problem.mask) else _MAY_TRAIL_BY):
            return
        if self.trailing[candidate] < -_FAR_AHEAD:
            self._keep_few_folds()
        parts = [self._trials[candidate]]
        if self.folds[_TRIAL_FOLDS:]:
            parts.append(
                self.held_out(lambda fold: candidate.predict(fold, fold.held), slice(_TRIAL_FOLDS, None))
            )
        prediction = _joined(parts)
        self.tried[candidate] = (
            prediction._replace(gain=self.tried[rival].gain) if prediction.gain is None else prediction
        )

    def _keep_few_folds(self) -> None:
        """Where a costly model is far ahead, fewer held pixels are enough to weigh it."""
        sizes = np.cumsum([len(fold.held) for fold in self.folds])
        self.folds = self.folds[: max(int(np.searchsorted(sizes, _HELD_OUT_IF_COSTLY)) + 1, _TRIAL_FOLDS)]
        kept = slice(sizes[len(self.folds) - 1])
        self.rows, self.truth = self.rows[kept], self.truth[kept]
        for member, prediction in self.tried.items():
            parts: list[Any] = [None if part is None else part[kept] for part in prediction]
            self.tried[member] = Prediction(*parts)

    def _choice(self) -> Choice:
        errors = {member: prediction.values - self.truth for member, prediction in self.tried.items()}
        weights = blend_weights(errors, self.group_of, self.problem)
        values = sum(self.tried[member].values * own[self.group_of] for member, own in weights.items())
        gain = sum(self.tried[member].gain * own for member, own in weights.items())
        return Choice(
            pilots=dict(self.pilots),
            weights=weights,
            group_of=self.group_of,
            reach=self.reach,
            along_lines=self.along_lines,
            folds=self.folds if self.problem.want_errors else [],
            largest_gap=max(float(fold.gap_size(fold.held).max()) for fold in self.folds),
            rows=self.rows,
            held_values=np.asarray(values),
            held_gain=np.asarray(gain)[:, self.group_of],
            held_signs={member: self.tried[member].error_signs for member in weights},
        )


def _joined(parts: list[Prediction]) -> Prediction:
    columns: Any = zip(*parts, strict=True)
    joined: list[Any] = [None if column[0] is None else np.concatenate(column) for column in columns]
    return Prediction(*joined)


def _with_setting(kernel: Kernel, name: str, value: Any) -> Kernel:
    changed = kernel._replace(**{name: value})
    if name != "length" or kernel.likeness:
        return changed
    # A longer kernel is flatter near zero, so the same smoothing takes a smaller nugget.
    factor = (kernel.length / value) ** min(2 * kernel.smoothness + 1, 2.5)
    return changed._replace(nuggets=tuple(float(np.clip(n * factor, *_NUGGET_RANGE)) for n in kernel.nuggets))


def _group_by_clarity(problem: Problem) -> tuple[Array, Array]:
    """Components of like signal-to-noise ratio share their solves. Returns their groups and first nuggets."""
    ratio = np.where(problem.noise > 0, problem.noise / np.maximum(problem.signal, TINY), 1e-2)
    logs = np.log10(np.clip(ratio, 1e-5, 10))
    width = max(_GROUP_WIDTH, np.ptp(logs) / _MOST_GROUPS + 1e-9)
    group_of = np.unique((logs - logs.min()) // width, return_inverse=True)[1]
    return group_of, 10 ** (np.bincount(group_of, logs) / np.bincount(group_of))
