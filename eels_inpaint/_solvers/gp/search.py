"""Choose covariances, and how to blend them, by their errors on held-out pixels.

Each fold makes its own pilot estimates, so a steered kernel has never seen the pixel that scores it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.threads import thread_map
from ..._support.types import Array, Progress
from ..base import Problem
from ..holdout import enough_folds, is_periodic, make_folds
from . import lattice
from .neighbourhoods import MOST_NEIGHBOURS, Kernel, Neighbourhoods, Prediction, run_all, usual_reach

LATTICE = "lattice"
Member = Kernel | str

_FOLDS = 10
_HELD_OUT = 2400
_MOST_GROUPS = 4

_STATIONARY_STEPS: dict[str, tuple[Any, ...]] = {
    "length": (0.75, 1.5, 3.0, 6.0, 12.0, 24.0),
    "aspect": (0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0),
    "smoothness": (0, 1, 2),
}
_STEERED_STEPS: dict[str, tuple[Any, ...]] = {
    "likeness": (0.0, 0.15, 0.3, 0.6, 1.2),
    "stretch": (0.0, 0.2, 0.4, 0.6),
    "length": (3.0, 6.0, 12.0, 24.0, 48.0),
    "blur": (1.5, 2.5, 4.0, 12.0),
    "quiet": (0.001, 0.01, 0.1),
    "adapt": (0.0, 0.5, 1.0),
    "likeness_blur": (0.5, 1.0, 1.5, 2.5),
    "smoothness": (0, 1, 2),
}


@dataclass
class Blend:
    """The chosen model: the kernels of the pilots, in order, and each member's weight for each group."""

    pilots: dict[str, Kernel]
    weights: dict[Member, Array]


class Search:
    """Held-out predictions of every covariance tried so far."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.reach = usual_reach(problem.mask, problem.spacing)
        self.group_of, self.base_nuggets = _group_by_clarity(problem)
        folds = make_folds(problem.mask, problem.spacing, _FOLDS, problem.random_state)
        held = enough_folds(folds, _HELD_OUT)
        pixels = np.flatnonzero(problem.mask)
        rng = np.random.default_rng(problem.random_state)
        rows = [np.sort(rng.permutation(np.flatnonzero(fold))[: 2 * _HELD_OUT]) for fold in held]
        self.folds = [
            Neighbourhoods(problem.keeping(~fold), self.group_of, self.reach, pixels[scored])
            for fold, scored in zip(held, rows, strict=True)
        ]
        self.rows = np.concatenate(rows)
        self.truth = problem.values[self.rows]
        self.tried: dict[Member, Prediction] = {}
        self.pilots: dict[str, Kernel] = {}
        self._membership = self.group_of[:, None] == np.arange(len(self.base_nuggets))
        # Weak groups count too, since the chemistry is in them.
        self.group_weights = (problem.values.var(axis=0) @ self._membership) ** 0.25 + 1e-100
        self.group_weights /= self.group_weights.sum()

    def held_out(self, kernel: Kernel, values: Array | None = None) -> Prediction:
        """Predictions at the held pixels; of `values`, given on the whole grid, if not of the problem's."""
        work = [
            scene.jobs(kernel, values=None if values is None else values[scene.pixels])
            for scene in self.folds
        ]
        run_all([job for jobs, _ in work for job in jobs])
        return Prediction(*(np.concatenate(parts) for parts in zip(*(out for _, out in work), strict=True)))

    def misses(self, kernel: Kernel) -> Array:
        """Squared errors, of shape (held pixels, groups)."""
        if kernel not in self.tried:
            self.tried[kernel] = self.held_out(kernel)
        return (self.tried[kernel].values - self.truth) ** 2 @ self._membership

    def losses(self, kernel: Kernel, reference: Kernel) -> Array:
        """Each held pixel's error over all groups, in units of the mean error of `reference`."""
        return self.misses(kernel) @ (self.group_weights / (self.misses(reference).mean(axis=0) + 1e-300))

    def _score(self, kernel: Kernel) -> float:
        return float(self.group_weights @ np.log(self.misses(kernel).mean(axis=0) + 1e-300))

    def _beats(self, trial: Kernel, kernel: Kernel) -> bool:
        """Whether it is better by a standard error: lesser gains are mostly luck."""
        gain = self.losses(kernel, kernel) - self.losses(trial, kernel)
        return bool(gain.mean() > max(0.002, gain.std() / np.sqrt(len(gain))))

    def fit_nuggets(self, kernel: Kernel, factor: float = 4.0) -> Kernel:
        """Move each group's nugget up or down for as long as its error falls."""
        best, lowest = np.array(kernel.nuggets), self.misses(kernel).mean(axis=0)
        for step in (factor, 1 / factor):
            for _ in range(4):
                trial = np.clip(best * step, 1e-9, 1e3)
                error = self.misses(kernel._replace(nuggets=tuple(trial))).mean(axis=0)
                better = error < 0.998 * lowest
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
            1, 6.0, tuple(self.base_nuggets), neighbours=24 if min(self.problem.mask.shape) > 1 else 14
        )
        return self.fit_nuggets(self.descend(self.fit_nuggets(start), _STATIONARY_STEPS), 2.5)

    def add_pilot(self, name: str, kernel: Kernel) -> None:
        self.pilots[name] = kernel
        for scene in self.folds:
            scene.add_pilot(name, kernel)

    def steered(self, plain: Kernel, pilot: str) -> Kernel:
        """The usual starting point for a kernel steered by `pilot`."""
        start = _with_setting(plain, "length", 12.0)._replace(
            smoothness=1, pilot=pilot, stretch=0.4, adapt=1.0
        )
        return self.fit_nuggets(start._replace(likeness=0.3, likeness_blur=2.5))

    def run(self, plain: Kernel, guided: Kernel | None, progress: Progress) -> Blend:
        self.add_pilot("first", plain)
        progress(0.2)
        starts = [self.steered(plain, "first"), *([guided] if guided else [])]
        # The rival for samples without sharp edges: steered gently, and by direction alone.
        self.fit_nuggets(plain._replace(pilot="first", stretch=0.4, quiet=0.1, adapt=0.5), 2.5)
        first = min((self.descend(start, _STEERED_STEPS) for start in starts), key=self._score)
        progress(0.5)
        self.add_pilot("second", first)
        second = self.fit_nuggets(self.descend(first._replace(pilot="second"), _STEERED_STEPS), 2.5)
        # Many neighbours are costly, so they are tried last.
        second = self.descend(second, {"neighbours": (14, 24, MOST_NEIGHBOURS)})
        for smoothness in range(3):
            self.misses(second._replace(smoothness=smoothness))
        progress(0.8)
        self._try_lattice(min(plain, first, second, key=self._score))
        progress(1.0)
        return Blend(dict(self.pilots), self._blend())

    def _try_lattice(self, rival: Kernel) -> None:
        def predict(scene: Neighbourhoods) -> Array:
            return lattice.fill(scene.problem).reshape(self.truth.shape[1], -1)[:, scene.held].T

        # Most samples are no lattice, which two folds are enough to show.
        values = np.concatenate(list(thread_map(predict, self.folds[:2])))
        errors = np.sum((values - self.truth[: len(values)]) ** 2 @ self._membership, axis=0)
        behind = self.group_weights @ np.log(
            (errors + 1e-300) / (self.misses(rival)[: len(values)].sum(axis=0) + 1e-300)
        )
        # On a regular mask the held-out pixels flatter it, so there it must win clearly.
        if behind > (-0.5 if is_periodic(self.problem.mask) else 0.15):
            return
        values = np.concatenate([values, *(thread_map(predict, self.folds[2:]) if self.folds[2:] else [])])
        self.tried[LATTICE] = Prediction(values, self.tried[rival].gain)

    def _blend(self) -> dict[Member, Array]:
        """Greedy ensemble selection (Caruana et al., 2004), averaged over resamples of the held pixels.

        A few hundred held pixels cannot name one best covariance, but they can name several good ones.
        """
        members = list(self.tried)
        most = 10 if self.problem.mask.size <= 20_000 else 4
        rng = np.random.default_rng(self.problem.random_state)
        weights = np.zeros((len(members), len(self.base_nuggets)))
        for group in range(weights.shape[1]):
            columns = np.flatnonzero(self.group_of == group)[:4]
            errors = np.array([self.tried[m].values[:, columns] - self.truth[:, columns] for m in members])
            grams = []
            for _ in range(16):
                drawn = (errors * np.sqrt(rng.exponential(size=len(self.truth)))[:, None]).reshape(
                    len(members), -1
                )
                grams.append(drawn @ drawn.T)
            allowed = np.arange(len(members))
            for keep in (2 * most, most, most):
                votes = sum(_greedy(gram[np.ix_(allowed, allowed)]) for gram in grams) / len(grams)
                weights[:, group] = 0
                weights[allowed, group] = votes
                allowed = allowed[np.argsort(-weights[allowed, group], kind="stable")[:keep]]
        weights[weights < 0.03] = 0
        weights /= weights.sum(axis=0)
        return {member: row for member, row in zip(members, weights, strict=True) if row.any()}

    def blended(self, blend: Blend) -> Prediction:
        """The blend's predictions at the held pixels."""
        values = sum(self.tried[m].values * w[self.group_of] for m, w in blend.weights.items())
        gain = sum(self.tried[m].gain * w for m, w in blend.weights.items())
        return Prediction(np.asarray(values), np.asarray(gain))


def _greedy(gram: Array, picks: int = 10) -> Array:
    # A little error of each member's own makes near ties share the weight.
    gram = gram + 0.1 * np.diag(np.diag(gram))
    counts = np.zeros(len(gram))
    for _ in range(picks):
        counts[np.argmin(2 * gram @ counts + np.diag(gram))] += 1
    return counts / picks


def _with_setting(kernel: Kernel, name: str, value: Any) -> Kernel:
    changed = kernel._replace(**{name: value})
    if name != "length" or kernel.likeness:
        return changed
    # A longer kernel is flatter near zero, so the same smoothing takes a smaller nugget.
    factor = (kernel.length / value) ** min(2 * kernel.smoothness + 1, 2.5)
    return changed._replace(nuggets=tuple(float(np.clip(n * factor, 1e-9, 1e3)) for n in kernel.nuggets))


def _group_by_clarity(problem: Problem) -> tuple[Array, Array]:
    """Components of like signal-to-noise ratio share their solves. Returns their groups and first nuggets."""
    ratio = np.where(problem.noise > 0, problem.noise / np.maximum(problem.signal, 1e-300), 1e-2)
    logs = np.log10(np.clip(ratio, 1e-5, 10))
    width = max(0.7, np.ptp(logs) / _MOST_GROUPS + 1e-9)
    group_of = np.unique((logs - logs.min()) // width, return_inverse=True)[1]
    return group_of, 10 ** (np.bincount(group_of, logs) / np.bincount(group_of))
