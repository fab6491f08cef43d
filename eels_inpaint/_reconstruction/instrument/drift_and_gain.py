"""Find the artefacts that many spectra share: drift, lag, slow changes of current and energy, and afterglow.

The sample is smooth in space, and the artefacts are smooth in time. Where neighbouring pixels were measured
at unrelated times, the artefacts therefore show as residuals r of each spectrum against its prediction ŷ from
its neighbours. Let d be the drift, λ the lag after a jump j, c the beam current, δ the energy shift and a the
afterglow, and let Δ mean "less the neighbours' mean". To first order,

    rᵢ ≈ −Δ(d + λj)ᵢ · ∇ŷᵢ + Δ(ln c)ᵢ ŷᵢ − Δδᵢ ∂ŷᵢ/∂E + a Δ(yᵢ₋₁).

That is the linear regression of `regression.py`. The corrections change the positions and the spectra, and
so the predictions. So it is repeated until it settles, which is the Gauss-Newton method. Residuals are large
at the sample's own edges, so each is weighted as in a Student t regression with a local variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, spatial

from ..._utils.limits import trim_heap
from ..._utils.types import Array, Progress
from .coarse_drift import coarse_offsets
from .corrections import Corrections
from .leave_one_out import LeaveOneOutKriging, Smoother, Weights
from .reduced import ReducedSpectra
from .regression import MEDIAN_SQUARE, Choice, Regression, Term
from .scan_path import ScanPath
from .terms import AFTERGLOW, GAIN, SHIFT, X, Y, has_long_jumps, has_random_order, smooth_terms, step_term

# Only so many measurements, the targets, are predicted. More would pin the traces better than they need be.
_TARGETS = 6000
_TARGETS_PER_PASS = 150
_STEERING_EXPONENT = 0.4  # stretches the kernels along edges, which cuts the error of the drift by a third
_CONTRAST_NEIGHBOURS = 16  # whose mean Δ takes off: those of the kriging

_MOST_ITERATIONS = 24
_CONVERGED = 0.003  # of the residuals' variance: an iteration that explains less is the last
_RETUNE_EVERY = 3  # iterations. Choosing the kernel and the penalties costs more than all else

# A residual's expected square is the mean over so many nearby targets, with the whole map's median counted
# as a few more.
_LOCAL_RESIDUALS = 12
_WEIGHT_OF_MEDIAN = 3
_T_DEGREES_OF_FREEDOM = 4.0  # the customary value for a robust regression

_COARSE_COMPONENTS = 3  # the strongest components, by which large drift is first guessed
_COARSE_GAIN = 0.9  # that guess is used only if it brings the squared residuals down to this fraction
# Bounds far beyond any real instrument, which keep an iteration that overshoots finite.
_MOST_AFTERGLOW = 0.3
_MOST_LOG_GAIN = 3.0


@dataclass(frozen=True)
class _Linearisation:
    """One iteration's regression problem, as `Regression` takes it."""

    contrast: sparse.csr_array  # (targets, measurements) the operator Δ
    information: Array  # (targets, effects, effects)
    score: Array  # (targets, effects) of the residuals under the present corrections


class SlowSearch:
    """The search in one scan. It keeps its `estimate`, and can go on with spectra that are read anew."""

    def __init__(self, scan_path: ScanPath, wanted: tuple[str, ...]) -> None:
        self.scan_path = scan_path
        self.wanted = wanted
        self.estimate = Corrections.none(len(scan_path))
        pass_count = 1 if scan_path.passes is None else int(scan_path.passes.max()) + 1
        target_count = max(_TARGETS, _TARGETS_PER_PASS * pass_count)
        self.targets = np.random.default_rng(0).permutation(len(scan_path))[:target_count]
        self.smoother = Smoother()

        kriging = self._kriging(self.estimate)
        self.random_order = has_random_order(kriging.contrast(8), scan_path)
        self.long_jumps = has_long_jumps(scan_path, kriging.neighbour_distance)
        self._smooth_terms = smooth_terms(scan_path, wanted, self.random_order, self.long_jumps)
        self._step_terms: list[Term] = []
        self._choice: Choice = []
        self._gradients: Array | None = None  # of the last iteration, which steer the next one's kernels

        #: Whether the estimate grew past the field or the spectrum, and was dropped.
        self.diverged = False
        #: Whether the sample may as well have drifted by a further period of its lattice.
        self.ambiguous = False

    def correct_values(
        self, reduced: ReducedSpectra, read_with: Corrections, corrections: Corrections
    ) -> Array:
        """The reduced spectra under `corrections`, from those that were read with other corrections."""
        values = reduced.values * (read_with.current / corrections.current)[:, None]
        further_shift = corrections.energy_shift - read_with.energy_shift
        if further_shift.any():
            change = values @ reduced.derivative
            change *= further_shift[:, None]  # in place, since a series has millions of rows
            values += change
        values[:, reduced.assumed_constant] = reduced.values[:, reduced.assumed_constant]
        if corrections.afterglow:
            values = corrections.afterglow_removal(self.scan_path) @ values
        return values

    def guess_large_drift(self, reduced: ReducedSpectra) -> None:
        """Start from a cross-correlation, since the linearisation holds only within the size of a feature."""
        seeks_drift = any(term.artefact == "drift" for term in self._smooth_terms)
        if not seeks_drift or not reduced.subspace.spatial_rank:
            return
        values = reduced.values[:, : min(_COARSE_COMPONENTS, reduced.subspace.spatial_rank)]
        offsets, self.ambiguous = coarse_offsets(values, self.scan_path)
        if np.abs(offsets).max() < 1:
            return

        def squared_residuals(corrections: Corrections) -> float:
            predicted = self._kriging(corrections).mean(3) @ values
            return float(np.sum((values[self.targets] - predicted) ** 2))

        guess = replace(self.estimate, drift=-offsets)
        if squared_residuals(guess) < _COARSE_GAIN * squared_residuals(self.estimate):
            self.estimate = guess

    def run(self, reduced: ReducedSpectra, read_with: Corrections, progress: Progress) -> None:
        """Iterate from the present estimate. `read_with` are the corrections that `reduced` already has."""
        if not self._smooth_terms:
            return
        for iteration in range(_MOST_ITERATIONS):
            progress(1 - 0.8**iteration)
            trim_heap(len(self.scan_path))
            retune = iteration % _RETUNE_EVERY == 0
            problem = self._linearise(reduced, read_with, retune)

            # The penalties act on the whole artefacts and not on the step, so what is corrected is put back.
            before = self._contrasts_of(self.estimate, problem.contrast)
            score = problem.score + np.einsum("nab,nb->na", problem.information, before)
            regression = Regression(self._smooth_terms, problem.contrast, problem.information, score)
            if retune or iteration == 1:  # the first step changes the residuals the most
                regression = self._select_model(regression)
            else:
                regression = regression.plus(self._step_terms)
            self.estimate = self._as_corrections(regression.terms, regression.solve(self._choice))

            if self._has_diverged(channels=len(reduced.subspace.mean)):
                self.estimate = Corrections.none(len(self.scan_path))
                self.diverged = True
                return
            step = self._contrasts_of(self.estimate, problem.contrast) - before
            explained = np.einsum("na,nab,nb->", step, problem.information, step)
            if explained < _CONVERGED * len(step):
                return

    def _kriging(self, corrections: Corrections) -> LeaveOneOutKriging:
        places = corrections.positions(self.scan_path) * self.scan_path.spacing
        return LeaveOneOutKriging(places, self.targets, self.scan_path.grid_size)

    def _has_diverged(self, channels: int) -> bool:
        """A sample that changes is best predicted by pulling its early and late spectra wholly apart."""
        leaves_the_field = np.any(np.ptp(self.estimate.drift, axis=0) > self.scan_path.shape)
        leaves_the_spectrum = np.ptp(self.estimate.energy_shift) > channels
        return bool(leaves_the_field or leaves_the_spectrum)

    def _linearise(self, reduced: ReducedSpectra, read_with: Corrections, retune: bool) -> _Linearisation:
        values = self.correct_values(reduced, read_with, self.estimate)
        kriging = self._kriging(self.estimate)
        nearby = _nearest_targets(kriging.places[self.targets])
        if self._gradients is not None:
            kriging.steer(self._gradients, nearby, _STEERING_EXPONENT)
        if retune:
            self.smoother = kriging.tuned(self.smoother, values)
        weights = kriging.weights(self.smoother)

        predicted = weights.value @ values
        residuals = values[self.targets] - predicted
        self._gradients = np.stack([slope @ values for slope in weights.slopes], axis=1)
        effects = np.empty((len(residuals), AFTERGLOW + 1, residuals.shape[1]))
        effects[:, [Y, X]] = self._gradients * np.array(self.scan_path.spacing)[:, None]
        effects[:, GAIN] = predicted
        effects[:, SHIFT] = -predicted @ reduced.derivative
        effects[:, AFTERGLOW] = self._afterglow_effect(values, weights)

        # On their principal axes the residuals are uncorrelated, so that each can have a weight of its own.
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        axes = axes[:, variances > 1e-12 * variances.max(initial=0)]
        residuals = residuals @ axes
        effects = effects @ axes
        robust_weights = _student_t_weights(residuals, nearby, reduced.noise_along(axes))
        return _Linearisation(
            # A plain mean, since the kriging weights would carry a spectrum's noise into other folds.
            contrast=kriging.contrast(_CONTRAST_NEIGHBOURS),
            information=np.einsum("nak,nbk->nab", effects * robust_weights[:, None], effects),
            score=np.einsum("nak,nk->na", effects, robust_weights * residuals),
        )

    def _afterglow_effect(self, values: Array, weights: Weights) -> Array:
        """(targets, k) the spectrum before each target, less the kriged mean of those before its neighbours.

        It is not taken against the target's own spectrum, whose noise is in the residual too.
        """
        previous = self.scan_path.previous
        kriged = weights.value
        of_predecessors = sparse.csr_array(
            (kriged.data, previous[kriged.indices], kriged.indptr), kriged.shape
        )
        effect = values[previous[self.targets]] - of_predecessors @ values
        has_predecessor = previous[self.targets] != self.targets
        return np.where(has_predecessor[:, None], effect, 0)

    def _select_model(self, smooth: Regression) -> Regression:
        """Choose the steps, the penalties and the artefacts to keep. Returns `smooth` with the steps."""
        # Steps are sought against splines of middling stiffness, which cannot hide them.
        middling: Choice = [len(term.penalties) // 2 for term in self._smooth_terms]
        self._step_terms = self._find_steps(smooth, middling)

        start = list(middling)
        for number, level in enumerate(self._choice[: len(start)]):
            if level is not None:
                start[number] = level
        regression = smooth.plus(self._step_terms)
        choice = regression.choose_penalties(start + [0] * len(self._step_terms))

        if self._step_terms:
            are_clear = regression.clear_steps(choice)[len(start) :]
            self._step_terms = [
                replace(term, basis=term.basis[:, kept], penalties=(term.penalties[0][kept][:, kept],))
                for term, kept in zip(self._step_terms, are_clear, strict=True)
                if kept.any()
            ]
            regression = smooth.plus(self._step_terms)
            choice = choice[: len(start)] + [0] * len(self._step_terms)
        self._choice = regression.keep_significant(choice)
        return regression

    def _find_steps(self, smooth: Regression, choice: Choice) -> list[Term]:
        """The terms of sudden changes in the current and in the energy. A stage does not jump."""
        time = self.scan_path.time
        if time is None or not self.random_order:
            return []
        terms = []
        for artefact, effect in (("current", GAIN), ("energy_shift", SHIFT)):
            moments = smooth.find_steps(choice, effect, time[self.targets]) if artefact in self.wanted else []
            if moments:
                terms.append(step_term(artefact, effect, time, moments))
        return terms

    def _contrasts_of(self, corrections: Corrections, contrast: sparse.csr_array) -> Array:
        """(targets, effects) how much of each effect these corrections take out of the residuals."""
        displacements = corrections.positions(self.scan_path) - self.scan_path.positions
        traces = np.column_stack([displacements, np.log(corrections.current), corrections.energy_shift])
        contrasts = contrast @ traces
        return np.column_stack([contrasts, np.full(len(contrasts), corrections.afterglow)])

    def _as_corrections(self, terms: list[Term], solutions: list[Array]) -> Corrections:
        traces = np.zeros((len(self.scan_path), len((Y, X, GAIN, SHIFT))))
        lag = np.zeros(2)
        afterglow = 0.0
        for term, solution in zip(terms, solutions, strict=True):
            if term.artefact == "lag":
                lag[term.effect] = solution[0]
            elif term.artefact == "afterglow":
                afterglow = float(np.clip(solution[0], -_MOST_AFTERGLOW, _MOST_AFTERGLOW))
            else:
                traces[:, term.effect] += term.basis @ solution
        traces -= traces.mean(axis=0)
        drift = -traces[:, [Y, X]]  # the probe's place on the sample moves against the sample
        current = np.exp(traces[:, GAIN].clip(-_MOST_LOG_GAIN, _MOST_LOG_GAIN))
        return Corrections(drift, current / current.mean(), traces[:, SHIFT], lag, afterglow)


def _nearest_targets(places: Array) -> Array:
    """(targets, k) the other targets that are nearest to each."""
    ranks = np.arange(2, min(_LOCAL_RESIDUALS + 1, len(places)) + 1)  # the first is the target itself
    return spatial.cKDTree(places).query(places, ranks)[1]


def _student_t_weights(residuals: Array, nearby: Array, noise_variances: Array) -> Array:
    """(targets, k) the weights (n + 1) / (n s² + r²) of a t regression with n degrees of freedom."""
    squares = residuals**2
    # The last two terms keep s² above zero where most residuals vanish, as in vacuum or with single counts.
    overall = np.median(squares, axis=0) / MEDIAN_SQUARE + 1e-3 * squares.mean(axis=0) + 0.5 * noise_variances
    local = (squares[nearby].sum(axis=1) + _WEIGHT_OF_MEDIAN * overall) / (
        nearby.shape[1] + _WEIGHT_OF_MEDIAN
    )
    return (_T_DEGREES_OF_FREEDOM + 1) / (_T_DEGREES_OF_FREEDOM * local + squares)
