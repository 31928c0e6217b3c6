"""A batch of candidates against a discrete trait, each from the null fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.optimise.local import climb
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import Function, Outcome, State, StepRule, climb_rows, newton_steps
from torchthresh.inference.runs.jobs import Job
from torchthresh.inference.scan.null import null_data
from torchthresh.models.building import assemble
from torchthresh.models.covariates.design import Design
from torchthresh.models.covariates.separation import separating
from torchthresh.models.data import Data
from torchthresh.models.named import Options
from torchthresh.models.table import MODELS

_STEP = 1e-3
# After more steps than this, the estimate of the curvature is too rough for a standard error.
_FEW_STEPS = 3
# A search ends when it expects to gain less than this. What it expects is added, so the error is far less.
_RULE = StepRule(1e-4, 1.5, growth=1.3, min_steps=1, max_steps=60, max_retreats=20, damping=1e-3, stop_if_refused=False)


class _Regression:
    """The null model, with its heritability held, and with a candidate's effects added at the tips.

    Its coordinates are the null's, and then the candidate's slope, in standard deviations of the liability.
    """

    def __init__(self, data: Data, heritability: float) -> None:
        weights = data.weights.cpu().numpy()
        self._best, self.observed = weights == weights.max(1, keepdims=True), data.observed.cpu().numpy()
        if data.weighted:  # A tip that is left out then counts as one that has its best state.
            data = replace(data, y=data.y / data.y.amax(1, keepdim=True))
        self.data, self.unit = data, math.sqrt(data.tree.height)
        self._parameters = assemble(MODELS["threshold"], data, Options()).parameters
        self._regression = assemble(MODELS["threshold"], data, Options(residual=heritability < 1)).regression()
        self._held = {"heritability": data.y.new_tensor(heritability)}

    def function(self, patterns: Floats, used: Flags, with_gradient: bool = True) -> Function:
        """For `[rows, num_tips]` candidates, each with the tips that it uses."""

        def evaluate(rows: Ints, points: Floats) -> tuple[Floats, Floats]:
            values, gradients, by_tip = self.evaluate(
                points[:, :-1], points[:, -1:] * patterns[rows], used[rows], with_gradient
            )
            return values, np.column_stack([gradients, (by_tip * patterns[rows]).sum(1)])

        return evaluate

    def evaluate(self, points: Floats, effects: Floats, used: Flags, with_gradient: bool) -> tuple[Floats, ...]:
        """Values, and gradients in the null's coordinates and in the `effects` at the tips."""
        y = self.data.y
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            free = [y.new_tensor(each).requires_grad_(with_gradient) for each in (points, effects)]
            parameters, kept = self._parameters.values(free[0]) | self._held, torch.from_numpy(used).to(y.device)
            values = self._regression.log_likelihood_with(parameters, self.unit * free[1], kept)
            gradients = torch.autograd.grad(values.sum(), free) if with_gradient else free
        return tuple(each.detach().cpu().numpy() for each in (values, *gradients))

    def separation(self, patterns: Floats, used: Flags) -> tuple[Ints, Flags]:
        """The sign of each infinite slope, or 0; and the tips whose state such a slope leaves in doubt."""
        signs, left = np.zeros(len(patterns), dtype=np.int64), used.copy()
        for sign in 1, -1:
            not_top = np.where(used & ~self._best[:, -1], sign * patterns, -np.inf).max(1, keepdims=True)
            not_bottom = np.where(used & ~self._best[:, 0], sign * patterns, np.inf).min(1, keepdims=True)
            rows = (not_top <= not_bottom)[:, 0]
            signs[rows], left[rows] = sign, (used & (sign * patterns == not_top) & (not_top == not_bottom))[rows]
        return signs, left

    def one_state_suits(self, used: Flags) -> Flags:
        return np.asarray((self._best | ~used[..., None]).all(1).any(1))

    def separates_jointly(self, pattern: Floats, used: Flags) -> bool:
        """With the covariates' help, or by moving a threshold."""
        matrix = np.column_stack([self.data.design.matrix.cpu().numpy(), pattern])
        matrix = matrix[:, np.ptp(matrix[used], axis=0) > 0]
        best = torch.from_numpy(np.where(used[:, None], self._best, True) * 1.0)
        names = list(map(str, range(matrix.shape[1])))
        return names[-1] in separating(Data(self.data.tree, best, Design.of_columns(torch.from_numpy(matrix), names)))


def scan_discrete(job: Job) -> dict[str, Any]:
    """The job's options are those of `null_options`, and `[rows, num_tips]` `patterns` from 0 to 1, or NaN."""
    model, patterns = _Regression(null_data(job), job.options["heritability"]), job.options["patterns"]
    start = np.array(job.options["start"])
    num_coefficients = job.options["design"].shape[1]
    start[:num_coefficients] = np.roll(start[:num_coefficients], -1)  # A spec has the root after the slopes.
    used, patterns = model.observed & ~np.isnan(patterns), np.nan_to_num(patterns)
    null = _Null(model, start)
    signs, left = model.separation(patterns, used)
    null_values, null_converged = null.refitted(used)
    values, converged = np.empty(len(patterns)), np.empty(len(patterns), dtype=bool)
    points, errors = np.zeros((len(patterns), len(start) + 1)), np.full(len(patterns), np.nan)
    finite = signs == 0
    values[~finite], converged[~finite] = null.refitted(left[~finite])
    if finite.any():
        values[finite], converged[finite], points[finite], errors[finite] = _fit(null, patterns[finite], used[finite])
    slopes = points[:, -1]
    if len(start) > 1 or model.data.weighted:
        for row in np.flatnonzero(finite & ~(errors < 1)):
            if model.separates_jointly(patterns[row], used[row]):
                values[row] = _supremum(model.function(patterns[[row]], used[[row]]), points[row])
                signs[row], errors[row], converged[row] = np.sign(slopes[row]), np.nan, np.isfinite(values[row])
    unit, informative = model.unit, ~model.one_state_suits(used)
    return {
        "slope": (unit * slopes).tolist(),
        "std_error": (unit * errors).tolist(),
        "statistic": np.where(informative, 2 * (values - null_values).clip(min=0.0), np.nan).tolist(),
        "infinite": signs.tolist(),
        "converged": (converged & null_converged).tolist(),
    }


class _Null:
    """The null's optimum on all the tips, and what follows from it for any candidate."""

    def __init__(self, model: _Regression, point: Floats) -> None:
        self.model, self.point = model, point

        def gradients_at(points: Floats) -> Floats:
            """In the coordinates, and then in the effects at the tips."""
            used = np.tile(model.observed, (len(points), 1))
            return np.column_stack(model.evaluate(points, np.zeros(used.shape), used, True)[1:])

        used = model.observed[None]
        (self.value,), (self.gradient,), (self.by_tip,) = model.evaluate(point[None], np.zeros(used.shape), used, True)
        own, across = np.split(jacobian(gradients_at, point, _STEP), [len(point)], axis=1)
        self.curvature, self.across = curvature_from(own), -across

    def state(self, patterns: Floats, used: Flags) -> tuple[Function, State]:
        """At the null's optimum. The candidate's own curvature is left at 1."""
        function, count = self.model.function(patterns, used), len(patterns)
        curvatures = np.tile(np.pad(self.curvature, (0, 1)), (count, 1, 1))
        curvatures[:, -1, :-1] = curvatures[:, :-1, -1] = patterns @ self.across.T
        curvatures[:, -1, -1] = 1.0
        points = np.tile(np.append(self.point, 0.0), (count, 1))
        gradients = np.column_stack([np.tile(self.gradient, (count, 1)), patterns @ self.by_tip])
        state = State(points, np.full(count, self.value), gradients, curvatures)
        if len(rows := np.flatnonzero((used != self.model.observed).any(1))):
            state.values[rows], gradients[rows] = function(rows, points[rows])
        return function, state

    def refitted(self, used: Flags) -> tuple[Floats, Flags]:
        """The greatest log-likelihood on each set of tips, and whether it was reached."""
        sets, which = np.unique(used, axis=0, return_inverse=True)
        values, converged = np.zeros(len(sets)), np.ones(len(sets), dtype=bool)
        whole = (sets == self.model.observed).all(1)
        values[whole] = self.value + self.gradient @ newton_steps(self.curvature[None], self.gradient[None])[0] / 2
        if (rows := ~whole & ~self.model.one_state_suits(sets)).any():
            function, state = self.state(np.zeros(sets[rows].shape), sets[rows])
            converged[rows] = _climb(function, state).converged
            values[rows] = _finished(state)[0]
        return values[which.ravel()], converged[which.ravel()]


def _fit(null: _Null, patterns: Floats, used: Flags) -> tuple[Any, ...]:
    """Values, convergence, points, and the slopes' standard errors."""
    (function, state), rows = null.state(patterns, used), np.arange(len(patterns))
    values_only, last = null.model.function(patterns, used, with_gradient=False), np.zeros_like(state.points)
    last[:, -1] = 1.0
    # The tips' squared scores overstate the information, so this step is well within a standard error.
    probe = 0.2 / np.sqrt(1 + patterns**2 @ null.by_tip**2)
    own = _curvature_along(values_only, state, rows, probe[:, None] * last) / probe**2
    across = state.curvatures[:, -1, :-1]
    explained = (across * newton_steps(state.curvatures[:, :-1, :-1], across)).sum(1)
    state.curvatures[:, -1, -1] = np.fmax(np.nan_to_num(own, posinf=1.0), 1.02 * explained + 1e-2)
    steps, converged, *_ = _climb(function, state)

    rough = (steps > _FEW_STEPS) | (used != null.model.observed).any(1)
    if rough.any():
        _measure_curvatures(function, state, rows[rough])
    directions = newton_steps(state.curvatures, last)
    variances = directions[:, -1].copy()
    if len(rows := rows[~rough]):
        # Along this direction the others stay at their optimum, so an error in it counts only as its square.
        moves = 0.01 * directions[rows] / np.sqrt(variances[rows, None])
        variances[rows] = moves[:, -1] ** 2 / _curvature_along(values_only, state, rows, moves)
    values, points = _finished(state)
    return values, converged, points, np.sqrt(np.where(variances > 0, variances, np.nan))


def _climb(function: Function, state: State) -> Outcome:
    return climb_rows(function, state, np.tile([-np.inf, np.inf], (state.points.shape[1], 1)), _RULE)


def _supremum(function: Function, point: Floats) -> float:
    """Towards an infinite slope the likelihood is no parabola, so what is left to gain must be climbed for."""

    def evaluate(point: Floats, _: bool) -> tuple[float, Floats]:
        values, gradients = function(np.zeros(1, np.int64), point[None])
        return float(values[0]), gradients[0]

    return climb(Objective(evaluate, np.tile([-np.inf, np.inf], (len(point), 1))), point)[1]


def _curvature_along(function: Function, state: State, rows: Ints, moves: Floats) -> Floats:
    """`move' C move` for minus the true Hessian, from one value each. The moves must be short."""
    there, _ = function(rows, state.points[rows] + moves)
    return 2 * (state.values[rows] + (state.gradients[rows] * moves).sum(1) - there)


def _measure_curvatures(function: Function, state: State, rows: Ints) -> None:
    """In place of the estimates."""

    def gradients_at(moved: Floats) -> Floats:
        return np.array([function(rows, points)[1] for points in moved])

    steps = 2e-3 / np.sqrt(np.abs(state.curvatures[rows].diagonal(0, 1, 2)).clip(min=1e-2))
    found = jacobian(gradients_at, state.points[rows], steps, at_point=state.gradients[rows])
    state.curvatures[rows] = np.nan_to_num(curvature_from(found))


def _finished(state: State) -> tuple[Floats, Floats]:
    """After one more step, which is too small to need checking."""
    moves = newton_steps(state.curvatures, state.gradients)
    gains = (moves * state.gradients).sum(1) / 2
    small = gains < 1e-2
    return state.values + gains * small, state.points + moves * small[:, None]
