"""The choice of covariances by k-fold cross-validation, with coordinate descent over their settings.

A predictor's *score* is the weighted logarithm of its held-out error,

    score = Σ_g u_g ln(mean squared residual of group g),

so a difference of 0.1 in the score is about 10 % of the error. A group is the components of like
signal-to-noise ratio, which share a nugget and so their kriging weights.

The search fits a stationary kernel, then a kernel that is steered by its estimate, and then one that is
steered by that kernel's estimate. If the map repeats, it also tries the lattice models. Everything that was
tried on the way is a candidate for the blend.

Each fold makes its own pilots, so a steered kernel has never seen the measurement that scores it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._utils.threads import thread_map
from ...._utils.types import TINY, Array, Progress
from ..base import Problem
from ..holdout import enough_folds, is_periodic, two_scale_folds
from .blend import Prediction, Predictor, fit_blend_weights, join_predictions
from .kernel import Kernel, KrigingSites, add_pilot
from .lattice import LearnedSpectrum, may_be_lattice
from .neighbourhoods import NEIGHBOURS, Neighbourhoods, measure_gap_scale
from .patches import tune_patches

# With ten folds, the held-out gaps are only about 5 % wider than the real ones.
_FOLDS = 10
# Folds are used until they hold so many pixels, which tell apart kernels that differ by a few per cent.
_HELD_OUT = 2400

# Every group costs a factorisation at every site. One nugget serves this many decades of signal-to-noise
# ratio, or more if there would otherwise be too many groups.
_GROUP_WIDTH = 0.7
_MOST_GROUPS = 4
# From exact interpolation, as far as rounding allows, to a plain mean of the neighbours.
_NUGGET_RANGE = (1e-9, 1e3)
# A nugget moves by this factor, at most so many times each way. Finer steps gained under 3 % of the error.
_NUGGET_STEP = 4.0
_MOST_NUGGET_STEPS = 4
# A step must lower the error by this fraction, or it is not worth the time of the next.
_LEAST_GAIN = 0.002
# In a line scan, so many neighbours already reach seven measurements to each side.
_NEIGHBOURS_ON_A_LINE = 14

# The values that each setting of a `Kernel` may take, in the order in which they are searched. The error
# changes little between neighbouring values, and the blend interpolates between them.
_STATIONARY_STEPS: dict[str, tuple[float, ...]] = {
    "length": (0.75, 1.5, 3.0, 6.0, 12.0, 24.0),
    "aspect": (0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0),
    "smoothness": (0, 1, 2),
}
_STEERED_STEPS: dict[str, tuple[float, ...]] = {
    "likeness": (0.0, 0.15, 0.3, 0.6, 1.2),
    "stretch": (0.0, 0.2, 0.4, 0.6),
    "length": (3.0, 6.0, 12.0, 24.0, 48.0),
    "likeness_blur": (0.5, 1.0, 1.5, 2.5),
    "smoothness": (0, 1, 2),
}

# The lattice models are costly, and of no use on most samples. So they are first tried on a few folds. The
# limits that follow are differences in the score on those, and trade time against a gain that may be lost.
_TRIAL_FOLDS = 2
# A model that is this far behind the best kernel may still help the blend.
_MAY_TRAIL_BY = 0.15
# If the learned spectrum is farther behind than this, the patches that start from it will not catch up.
_PATCHES_MAY_TRAIL_BY = 0.8
# On a regular mask the held-out pixels flatter a periodic model, so there it must win clearly.
_MUST_LEAD_BY = 0.5
# With this lead over the best kernel, fewer held-out pixels are enough to weigh a model.
_CLEAR_LEAD = 0.5
_HELD_OUT_IF_CLEAR = 1000
# With this lead over the stationary kernel, steering will not catch up, and its settings are not searched.
_DECISIVE_LEAD = 1.0


class Choice(NamedTuple):
    """The blend that a search has settled on, and its predictions of the held-out measurements."""

    pilots: dict[str, Kernel]  # the kernel that makes each pilot, in the order in which they are made
    weights: dict[Predictor, Array]  # each member's (groups,) weights
    group_of: Array  # (components,)
    gap_scale: float
    along_lines: bool  # whether lines or patches were held out, and not single pixels
    folds: list[Neighbourhoods]  # they are large, and so are kept only for error bars
    largest_gap: float  # the largest `gap_size` among the held-out measurements
    held_rows: Array  # (held,) which measurements were held out
    held_values: Array  # (held, components) the blend's predictions of them
    held_gain: Array  # (held, components) the `Prediction.gain` of those predictions
    held_signs: dict[Predictor, Any]  # each member's `Prediction.error_signs` there

    def describe(self) -> dict[str, Any]:
        """The members in plain types, the heaviest first, for the result's metadata."""
        description: dict[str, Any] = {"group_of_component": self.group_of}
        members = sorted(self.weights, key=lambda member: -self.weights[member].sum())
        for number, member in enumerate(members):
            settings = member.describe(self.gap_scale)
            description[f"kernel_{number}"] = settings | {"weight": self.weights[member]}
        return description


class Search:
    """The folds of one problem, and the held-out predictions of every predictor that was tried on them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.gap_scale = measure_gap_scale(problem.mask, problem.spacing)
        self.group_of, self._first_nuggets = _group_by_snr(problem)
        self._is_in_group = self.group_of[:, None] == np.arange(len(self._first_nuggets))
        # u_g is the fourth root of the group's variance, so that weak groups, with the chemistry, count too.
        group_variances = problem.values.var(axis=0) @ self._is_in_group
        self._group_weights = group_variances**0.25 + 1e-100
        self._group_weights /= self._group_weights.sum()

        self._make_folds()
        #: Each candidate for the blend, with its predictions for all folds.
        self.tried: dict[Predictor, Prediction] = {}
        self._trial_predictions: dict[Predictor, Prediction] = {}
        self._pilots: dict[str, Kernel] = {}

    def _make_folds(self) -> None:
        problem = self.problem
        fold_of, self.along_lines = two_scale_folds(
            problem.mask, problem.spacing, _FOLDS, problem.random_state
        )
        pixels = np.flatnonzero(problem.mask)
        rng = np.random.default_rng(problem.random_state)
        self.folds: list[Neighbourhoods] = []
        rows_by_fold = []
        # Along lines there are two sizes of gap, and each needs a fold.
        for is_held in enough_folds(fold_of, _HELD_OUT, least=2 if self.along_lines else 1):
            # Of a large fold, a sample is enough to score.
            rows = np.sort(rng.permutation(np.flatnonzero(is_held))[: 2 * _HELD_OUT])
            offsets = None if problem.offsets is None else problem.offsets[rows]
            training = problem.keeping(~is_held)
            self.folds.append(Neighbourhoods(training, self.group_of, self.gap_scale, pixels[rows], offsets))
            rows_by_fold.append(rows)
        self._hold_out(np.concatenate(rows_by_fold))

    def _hold_out(self, rows: Array) -> None:
        """Set the measurements that are scored, which are those that the present folds hold out."""
        self.held_rows = rows
        self.held_measurements = self.problem.values[rows]
        # Each fold finds its neighbours on first use. This lets them do so in parallel.
        list(thread_map(lambda fold: fold.neighbours, self.folds))
        self.held_sites = KrigingSites([(fold, fold.held_sites) for fold in self.folds])
        # The values and the noise gain of a group, by the group and the kernel with its nugget alone.
        self._kriged_groups: dict[tuple[int, Kernel], tuple[Array, Array]] = {}

    # Scores.

    def residuals(self, kernel: Kernel) -> Array:
        """The kernel's held-out residuals, (held, components). This makes it a candidate for the blend."""
        if kernel not in self.tried:
            self.tried[kernel] = self._krige_held(kernel)
        return self.held_measurements - self.tried[kernel].values

    def _krige_held(self, kernel: Kernel) -> Prediction:
        """Krige the held-out sites. A group that was already kriged with the same settings is copied."""
        keys = [(group, kernel._replace(nuggets=(nugget,))) for group, nugget in enumerate(kernel.nuggets)]
        is_new = np.array([key not in self._kriged_groups for key in keys])
        prediction = kernel.predict_at(self.held_sites, is_new)
        assert prediction.gain is not None
        for group, key in enumerate(keys):
            components = self.group_of == group
            if is_new[group]:
                self._kriged_groups[key] = prediction.values[:, components], prediction.gain[:, group]
            else:
                prediction.values[:, components], prediction.gain[:, group] = self._kriged_groups[key]
        return Prediction(prediction.values, prediction.gain)

    def _squared_residuals(self, kernel: Kernel) -> Array:
        """The squared held-out residuals, summed in each group, with the shape (held, groups)."""
        return self.residuals(kernel) ** 2 @ self._is_in_group

    def _score(self, kernel: Kernel) -> float:
        return float(self._group_weights @ np.log(self._squared_residuals(kernel).mean(axis=0) + TINY))

    def relative_gains(self, trial: Kernel, reference: Kernel) -> Array:
        """How much `trial` lowers each held-out pixel's error, relative to the mean for `reference`."""
        before = self._squared_residuals(reference)
        weights = self._group_weights / (before.mean(axis=0) + TINY)
        return before @ weights - self._squared_residuals(trial) @ weights

    def _is_better(self, trial: Kernel, reference: Kernel) -> bool:
        """Whether `trial` gains more than one standard error. Smaller gains are mostly luck."""
        gains = self.relative_gains(trial, reference)
        standard_error = gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > max(_LEAST_GAIN, standard_error))

    # Kernels.

    def fit_nuggets(self, kernel: Kernel) -> Kernel:
        """Move each group's nugget up, and then down, for as long as its error falls."""
        best = np.array(kernel.nuggets)
        lowest = self._squared_residuals(kernel).mean(axis=0)
        for step in (_NUGGET_STEP, 1 / _NUGGET_STEP):
            for _ in range(_MOST_NUGGET_STEPS):
                trial = np.clip(best * step, *_NUGGET_RANGE)
                errors = self._squared_residuals(kernel._replace(nuggets=tuple(trial))).mean(axis=0)
                improved = errors < (1 - _LEAST_GAIN) * lowest
                if not improved.any():
                    break
                best = np.where(improved, trial, best)
                lowest = np.where(improved, errors, lowest)
        return kernel._replace(nuggets=tuple(best))

    def descend(self, kernel: Kernel, steps: dict[str, tuple[float, ...]]) -> Kernel:
        """Make one sweep of coordinate descent: step each setting for as long as that clearly helps."""
        for name, values in steps.items():
            start = int(np.argmin(np.abs(np.array(values) - getattr(kernel, name))))
            before = kernel
            for ladder in (values[start + 1 :], values[:start][::-1]):
                for value in ladder:
                    trial = _change_setting(kernel, name, value)
                    if name == "smoothness":  # it changes the best nugget by decades
                        trial = self.fit_nuggets(trial)
                    if not self._is_better(trial, kernel):
                        break
                    kernel = trial
                if kernel != before:
                    break
        return kernel

    def fit_stationary(self) -> Kernel:
        """Find the best stationary kernel, starting from the middle of each setting's steps."""
        neighbours = NEIGHBOURS if min(self.problem.mask.shape) > 1 else _NEIGHBOURS_ON_A_LINE
        start = Kernel(smoothness=1, length=6.0, nuggets=tuple(self._first_nuggets), neighbours=neighbours)
        return self.descend(self.fit_nuggets(start), _STATIONARY_STEPS)

    def start_steered(self, stationary: Kernel, pilot: str) -> Kernel:
        """The kernel from which the descent for a steered one starts, with its nuggets fitted."""
        start = _change_setting(stationary, "length", 12.0)
        start = start._replace(smoothness=1, pilot=pilot, stretch=0.4, likeness=0.3, likeness_blur=2.5)
        return self.fit_nuggets(start)

    def _add_pilot(self, name: str, kernel: Kernel) -> None:
        self._pilots[name] = kernel
        list(thread_map(lambda fold: add_pilot(fold, name, kernel), self.folds))

    def run(self, stationary: Kernel, guided: Kernel | None, progress: Progress) -> Choice:
        """Search the steered kernels and the lattice models, and blend all that were tried.

        `guided` is a kernel that is steered by a guide, as a further start for the descent.
        """
        self._add_pilot("first", stationary)
        progress(0.2)

        steps = _STEERED_STEPS
        try_lattice = may_be_lattice(self.problem, self.folds[0], stationary)
        if try_lattice and self._lead(LearnedSpectrum(), stationary) > _DECISIVE_LEAD:
            self._keep_few_folds()
            steps = {}

        starts = [self.start_steered(stationary, "first")]
        if guided is not None:
            starts.append(guided)
        steered_once = min((self.descend(start, steps) for start in starts), key=self._score)
        progress(0.5)

        self._add_pilot("second", steered_once)
        steered_twice = self.descend(steered_once._replace(pilot="second"), steps)
        progress(0.8)

        best_kernel = min(stationary, steered_once, steered_twice, key=self._score)
        if try_lattice:
            self._try_lattice_models(best_kernel)
        progress(1.0)
        return self._blend()

    # Lattice models.

    def _try_lattice_models(self, best_kernel: Kernel) -> None:
        self._admit_if_useful(LearnedSpectrum(), best_kernel)
        if self._lead(LearnedSpectrum(), best_kernel) >= -_PATCHES_MAY_TRAIL_BY:
            for patch_model in tune_patches(self.folds[0], self._trial_score):
                self._admit_if_useful(patch_model, best_kernel)

    def _trial_score(self, predictor: Predictor) -> float:
        """The score on the first folds alone, up to a constant."""
        if predictor not in self._trial_predictions:
            self._trial_predictions[predictor] = _predict_held(predictor, self.folds[:_TRIAL_FOLDS])
        values = self._trial_predictions[predictor].values
        squares = (values - self.held_measurements[: len(values)]) ** 2 @ self._is_in_group
        return float(self._group_weights @ np.log(squares.sum(axis=0) + TINY))

    def _lead(self, model: Predictor, kernel: Kernel) -> float:
        """By how much the model's score on the first folds is better than the kernel's."""
        return self._trial_score(kernel) - self._trial_score(model)

    def _admit_if_useful(self, model: Predictor, best_kernel: Kernel) -> None:
        """Make a lattice model a candidate for the blend, unless the first folds show it to be far behind."""
        lead = self._lead(model, best_kernel)
        least_lead = _MUST_LEAD_BY if is_periodic(self.problem.mask) else -_MAY_TRAIL_BY
        if lead < least_lead:
            return
        if lead > _CLEAR_LEAD:
            self._keep_few_folds()
        prediction = self._trial_predictions[model]
        if len(self.folds) > _TRIAL_FOLDS:
            prediction = join_predictions([prediction, _predict_held(model, self.folds[_TRIAL_FOLDS:])])
        # A lattice model does not know how much noise it lets through. The kernel's gain stands in for that.
        self.tried[model] = prediction._replace(gain=self.tried[best_kernel].gain)

    def _keep_few_folds(self) -> None:
        """Drop the later folds, each of which would cost a lattice model a solve of the whole map."""
        totals = np.cumsum([len(fold.held_sites) for fold in self.folds])
        n_folds = max(int(np.searchsorted(totals, _HELD_OUT_IF_CLEAR)) + 1, _TRIAL_FOLDS)
        if n_folds >= len(self.folds):
            return
        n_held = totals[n_folds - 1]
        self.folds = self.folds[:n_folds]
        self._hold_out(self.held_rows[:n_held])
        self.tried = {member: prediction.head(n_held) for member, prediction in self.tried.items()}

    def _blend(self) -> Choice:
        tried = self.tried
        residuals = {member: tried[member].values - self.held_measurements for member in tried}
        weights = fit_blend_weights(residuals, self.group_of, self.problem)
        values = sum(tried[member].values * weight[self.group_of] for member, weight in weights.items())
        gain = sum(tried[member].gain * weight for member, weight in weights.items())
        return Choice(
            pilots=dict(self._pilots),
            weights=weights,
            group_of=self.group_of,
            gap_scale=self.gap_scale,
            along_lines=self.along_lines,
            folds=self.folds if self.problem.want_errors else [],
            largest_gap=max(float(fold.gap_size(fold.held_sites).max()) for fold in self.folds),
            held_rows=self.held_rows,
            held_values=np.asarray(values),
            held_gain=np.asarray(gain)[:, self.group_of],
            held_signs={member: tried[member].error_signs for member in weights},
        )


def _predict_held(predictor: Predictor, folds: list[Neighbourhoods]) -> Prediction:
    """Predict the held-out measurements of each fold, in parallel."""
    return join_predictions(list(thread_map(lambda fold: predictor.predict(fold, fold.held_sites), folds)))


def _change_setting(kernel: Kernel, name: str, value: Any) -> Kernel:
    """Change one setting. The nuggets follow a new length scale, so that the smoothing stays the same."""
    changed = kernel._replace(**{name: value})
    if name != "length" or kernel.likeness:  # with a likeness, ℓ sets only a part of the distance
        return changed
    # At short distances the part of the kernel that sets the smoothing goes as r / ℓ to the power 1, 3 or
    # 5. The exponent is capped, since a neighbourhood is not small beside ℓ.
    exponent = min(2 * kernel.smoothness + 1, 2.5)
    factor = (kernel.length / value) ** exponent
    nuggets = tuple(float(np.clip(nugget * factor, *_NUGGET_RANGE)) for nugget in kernel.nuggets)
    return changed._replace(nuggets=nuggets)


def _group_by_snr(problem: Problem) -> tuple[Array, Array]:
    """Group the components by their signal-to-noise ratio.

    Returns each component's group, and for each group the geometric mean of noise over signal variance, at
    which the search for its nugget starts. Where the noise is unknown, that ratio is taken as 1 %.
    """
    noise_ratio = np.where(problem.noise > 0, problem.noise / np.maximum(problem.signal, TINY), 1e-2)
    decades = np.log10(np.clip(noise_ratio, 1e-5, 10))
    width = max(_GROUP_WIDTH, np.ptp(decades) / _MOST_GROUPS + 1e-9)
    group_of = np.unique((decades - decades.min()) // width, return_inverse=True)[1]
    return group_of, 10 ** (np.bincount(group_of, decades) / np.bincount(group_of))
