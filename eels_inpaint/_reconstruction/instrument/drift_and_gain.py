"""The traces that many spectra share: Gauss-Newton steps on what their neighbours fail to predict."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, spatial

from ..._utils.heap import trim_heap
from ..._utils.types import Array, Progress
from . import terms as shapes
from .coarse_drift import coarse_offsets
from .corrections import Corrections
from .leave_one_out import LeaveOneOutKriging, Smoother
from .reduced import Reduced
from .regression import MEDIAN_SQUARE, Regression, Term
from .scan_path import ScanPath
from .terms import AFTERGLOW, GAIN, SHIFT, X, Y

_TARGETS, _TARGETS_PER_PASS = 6000, 150  # more misses would pin the traces no better than they need be
_STRETCH = 0.4  # of the kernels along edges. It cuts the error of the drift by a third
_MOST_ROUNDS = 24
_SETTLED = 0.003  # of the misses' variance: a step that explains less is the last
_CONTRAST_NEIGHBOURS = 16
_LOCAL_MISSES = 12  # neighbours whose misses tell how large a miss is to be expected
_USUAL_WEIGHT = 3  # and how many of them the map's median miss counts for
_TAILS = 4.0  # degrees of freedom of the misses' t distribution
_COARSE_GAIN = 0.9  # a coarse guess must bring the misses down to this share
_MOST_AFTERGLOW = 0.3


@dataclass(frozen=True)
class Misses:
    """One round's comparison of each target with its prediction, on the misses' principal axes."""

    contrast: sparse.csr_array  # I − W
    miss: Array  # (targets, k)
    weight: Array  # (targets, k) one over each miss's expected square
    effects: Array  # (targets, effects, k)


class SlowSearch:
    """Its state is what was found so far, so that it can go on with spectra that were read again."""

    def __init__(self, scan_path: ScanPath, wanted: tuple[str, ...]) -> None:
        self.scan_path, self.wanted = scan_path, wanted
        self.estimate = Corrections.none(len(scan_path))
        most = max(
            _TARGETS, _TARGETS_PER_PASS * (1 if scan_path.passes is None else int(scan_path.passes.max()) + 1)
        )
        self.targets = np.random.default_rng(0).permutation(len(scan_path))[:most]
        self.smoother = Smoother()
        surroundings = self.surroundings(self.estimate)
        self.separable = shapes.separable(self._own() - surroundings.mean(8), scan_path)
        self.long_jumps = shapes.has_long_jumps(scan_path, surroundings.reach)
        self._terms = shapes.smooth_terms(scan_path, wanted, self.separable, self.long_jumps)
        self._slopes: Array | None = None
        self._steps: list[Term] = []
        self._choice: list[int | None] = []
        self.ran_away = False
        self.shift_is_false = False  # whether undoing the energy shift fails to align the edges
        self.ambiguous = False  # whether the sample may as well have drifted by a further period

    def surroundings(self, corrections: Corrections) -> LeaveOneOutKriging:
        places = corrections.positions(self.scan_path) * self.scan_path.spacing
        return LeaveOneOutKriging(places, self.targets, int(np.prod(self.scan_path.shape)))

    def corrected(self, reduced: Reduced, read_with: Corrections, corrections: Corrections) -> Array:
        """The values under `corrections`, from those of spectra that were read with others."""
        values = reduced.values * (read_with.current / corrections.current)[:, None]
        if (shift := corrections.energy_shift - read_with.energy_shift).any():
            change = values @ reduced.slope
            change *= shift[:, None]
            values += change
        values[:, reduced.unseen] = reduced.values[:, reduced.unseen]
        return corrections.afterglow_removal(self.scan_path) @ values if corrections.afterglow else values

    def start_coarsely(self, reduced: Reduced) -> None:
        if not any(term.flaw == "drift" for term in self._terms) or not reduced.subspace.spatial_rank:
            return
        values = reduced.values[:, : min(3, reduced.subspace.spatial_rank)]
        offsets, self.ambiguous = coarse_offsets(values, self.scan_path)
        if np.abs(offsets).max() < 1:
            return
        guess, errors = replace(self.estimate, drift=-offsets), []
        for corrections in (self.estimate, guess):
            mean = self.surroundings(corrections).mean(3)
            errors.append(np.sum((values[self.targets] - mean @ values) ** 2))
        if errors[1] < _COARSE_GAIN * errors[0]:
            self.estimate = guess

    def run(self, reduced: Reduced, read_with: Corrections, progress: Progress) -> None:
        if not self._terms:
            return
        for number in range(_MOST_ROUNDS):
            progress(1 - 0.8**number)
            trim_heap(len(self.scan_path))
            misses = self._misses(reduced, read_with, retune=number % 3 == 0)
            information = np.einsum("nak,nbk->nab", misses.effects * misses.weight[:, None], misses.effects)
            present = self._shown(self.estimate, misses.contrast)
            score = np.einsum("nak,nk->na", misses.effects, misses.weight * misses.miss)
            score += np.einsum("nab,nb->na", information, present)
            smooth = Regression(self._terms, misses.contrast, information, score)
            regression = self._choose(smooth) if number < 2 or number % 3 == 0 else smooth.plus(self._steps)
            choice = self._choice
            self.estimate = self._as_corrections(regression.terms, regression.solve(choice))
            if self._is_absurd(len(reduced.subspace.mean)):
                self.estimate, self.ran_away = Corrections.none(len(self.scan_path)), True
                return
            step = self._shown(self.estimate, misses.contrast) - present
            if np.einsum("na,nab,nb->", step, information, step) < _SETTLED * len(step):
                break

    def _is_absurd(self, channels: int) -> bool:
        """A sample that changes is best predicted by pulling its early and late visits apart altogether."""
        drift, shift = np.ptp(self.estimate.drift, axis=0), np.ptp(self.estimate.energy_shift)
        return bool(np.any(drift > self.scan_path.shape) or shift > channels)

    def _own(self) -> sparse.csr_array:
        return sparse.eye_array(len(self.scan_path), format="csr")[self.targets]

    def _misses(self, reduced: Reduced, read_with: Corrections, retune: bool) -> Misses:
        values, surroundings = (
            self.corrected(reduced, read_with, self.estimate),
            self.surroundings(self.estimate),
        )
        places = surroundings.places[self.targets]
        near = spatial.cKDTree(places).query(places, np.arange(2, min(_LOCAL_MISSES + 1, len(places)) + 1))[1]
        if self._slopes is not None:
            surroundings.steer(self._slopes, near, _STRETCH)
        if retune:
            self.smoother = surroundings.tuned(self.smoother, values)
        weights = surroundings.weights(self.smoother)
        self._slopes = np.stack([slope @ values for slope in weights.slopes], axis=1)
        # The kriging weights themselves would carry each spectrum's noise into its neighbours' folds.
        contrast, predicted = self._own() - surroundings.mean(_CONTRAST_NEIGHBOURS), weights.value @ values
        miss = values[self.targets] - predicted
        previous, mixing = self.scan_path.previous, weights.value
        of_previous = sparse.csr_array((mixing.data, previous[mixing.indices], mixing.indptr), mixing.shape)
        effects = np.stack(
            [
                *(
                    slope @ values * step
                    for slope, step in zip(weights.slopes, self.scan_path.spacing, strict=True)
                ),
                predicted,
                -predicted @ reduced.slope,
                # Without the target's own value, whose noise is in the miss too.
                (values[previous[self.targets]] - of_previous @ values)
                * (previous[self.targets] != self.targets)[:, None],
            ],
            axis=1,
        )
        variance, turn = np.linalg.eigh(miss.T @ miss / len(miss))
        turn = turn[:, variance > 1e-12 * variance.max(initial=0)]
        miss, squares = miss @ turn, (miss @ turn) ** 2
        usual = (
            np.median(squares, axis=0) / MEDIAN_SQUARE
            + 1e-3 * squares.mean(axis=0)
            + 0.5 * reduced.noise(turn)
        )
        expected = (squares[near].sum(axis=1) + _USUAL_WEIGHT * usual) / (near.shape[1] + _USUAL_WEIGHT)
        return Misses(contrast, miss, (_TAILS + 1) / (_TAILS * expected + squares), effects @ turn)

    def _choose(self, smooth: Regression) -> Regression:
        """Which terms are in, and how stiff. Steps are sought against splines too stiff to hide them."""
        time = self.scan_path.time
        stiff: list[int | None] = [len(term.penalties) // 2 for term in self._terms]
        levels = [
            usual if level is None else level for usual, level in zip(stiff, self._choice, strict=False)
        ] or stiff
        self._steps = []
        for flaw, effect in (("current", GAIN), ("energy_shift", SHIFT)):
            if time is None or not self.separable or flaw not in self.wanted:
                continue
            if moments := smooth.find_steps(stiff, effect, time[self.targets]):
                self._steps.append(shapes.step_term(flaw, effect, time, moments))
        regression = smooth.plus(self._steps)
        choice = regression.choose(levels + [0] * len(self._steps))
        if self._steps:
            clear = regression.clear_steps(choice)[len(self._terms) :]
            self._steps = [
                replace(term, basis=term.basis[:, kept], penalties=(term.penalties[0][kept][:, kept],))
                for term, kept in zip(self._steps, clear, strict=True)
                if kept.any()
            ]
            regression, choice = smooth.plus(self._steps), choice[: len(self._terms)] + [0] * len(self._steps)
        self._choice = regression.significant(choice)
        return regression

    def _shown(self, corrections: Corrections, contrast: sparse.csr_array) -> Array:
        """(targets, effects) how much of each effect the corrections take out of the misses."""
        moved = corrections.positions(self.scan_path) - self.scan_path.positions
        traces = contrast @ np.column_stack([moved, np.log(corrections.current), corrections.energy_shift])
        return np.column_stack([traces, np.full(len(traces), corrections.afterglow)])

    def _as_corrections(self, terms: list[Term], solutions: list[Array]) -> Corrections:
        traces, lag, afterglow = np.zeros((len(self.scan_path), AFTERGLOW)), np.zeros(2), 0.0
        for term, solution in zip(terms, solutions, strict=True):
            if term.flaw == "lag":
                lag[term.effect] = solution[0]
            elif term.flaw == "afterglow":
                afterglow = float(np.clip(solution[0], -_MOST_AFTERGLOW, _MOST_AFTERGLOW))
            else:
                traces[:, term.effect] += term.basis @ solution
        traces -= traces.mean(axis=0)
        current = np.exp(traces[:, GAIN].clip(-3, 3))
        return Corrections(-traces[:, [Y, X]], current / current.mean(), traces[:, SHIFT], lag, afterglow)
