"""A batch of candidates against a discrete trait, each from the null fit."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.distributions import PhyloThreshold
from torchthresh.inference.covariates import separating
from torchthresh.inference.data import Data
from torchthresh.inference.optimisers import newton
from torchthresh.processes import Brownian
from torchthresh.tree import Tree

_STEP = 1e-3
# After more steps than this, the estimate of the curvature is too rough for a standard error.
_FEW_STEPS = 3


class Probit:
    """Its coordinates are the slopes of `design`, the logs of the gaps between thresholds, and the candidate's slope.

    Their unit is the liability's standard deviation at the highest tip.

    Args:
        design: `[num_tips, columns]` With a column of 1.
    """

    def __init__(self, tree: Tree, y: Tensor, design: Floats, heritability: float) -> None:
        self.data = Data(tree, y, y.new_tensor(design), (), {})
        self._heritability = heritability
        weights = self.data.weights.cpu().numpy()
        self._best, self.observed = weights == weights.max(1, keepdims=True), self.data.observed.cpu().numpy()
        if self.data.weighted:  # A tip that is left out then counts as one that has its best state.
            self.data = Data(tree, y / y.amax(1, keepdim=True), self.data.design, (), {})

    def function(self, patterns: Floats, used: Flags) -> newton.Function:
        """For `[rows, num_tips]` candidates, each with the tips that it uses."""

        def evaluate(rows: Ints, points: Floats, with_gradient: bool) -> tuple[Floats, Floats]:
            values, gradients, by_tip = self.evaluate(
                points[:, :-1], points[:, -1:] * patterns[rows], used[rows], with_gradient
            )
            return values, np.column_stack([gradients, (by_tip * patterns[rows]).sum(1)])

        return evaluate

    def evaluate(self, points: Floats, effects: Floats, used: Flags, with_gradient: bool) -> tuple[Floats, ...]:
        """Values, and gradients in the null's coordinates and in the `effects` at the tips."""
        data, share = self.data, self._heritability
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            free = [data.y.new_tensor(each).requires_grad_(with_gradient) for each in (points, effects)]
            slopes, gaps = free[0].tensor_split([data.design.shape[1]], dim=1)
            model = PhyloThreshold(
                data.tree,
                Brownian(share / data.tree.height),
                thresholds=torch.nn.functional.pad(gaps.exp().cumsum(1), (1, 0)),
                offset=slopes @ data.design.T + free[1],
                tip_variance=1 - share,
                validate_args=False,
            )
            kept = torch.from_numpy(used).to(data.y.device)
            if data.weighted:
                values = model.log_prob_weights(torch.where(kept[..., None], data.y, 1.0))
            else:
                values = model.log_prob(torch.where(kept, data.y, torch.nan))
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
        design = np.column_stack([self.data.design.cpu().numpy()[:, 1:], pattern])
        design = design[:, np.ptp(design[used], axis=0) > 0]
        best = torch.from_numpy(np.where(used[:, None], self._best, True) * 1.0)
        names = tuple(map(str, range(design.shape[1])))
        return names[-1] in separating(Data(self.data.tree, best, torch.from_numpy(design), names, {}))


def scan_discrete(
    tree: Tree, y: Tensor, design: Floats, heritability: float, start: Floats, patterns: Floats
) -> dict[str, Any]:
    """`patterns` are `[rows, num_tips]`, from 0 to 1 or NaN. `start` is the null's optimum."""
    model = Probit(tree, y, design, heritability)
    used, patterns = model.observed & ~np.isnan(patterns), np.nan_to_num(patterns)
    null = _Null(model, np.asarray(start))
    signs, left = model.separation(patterns, used)
    null_values, null_converged = null.refitted(used)
    values, converged = np.empty(len(patterns)), np.empty(len(patterns), dtype=bool)
    slopes, errors = np.zeros(len(patterns)), np.full(len(patterns), np.nan)
    finite = signs == 0
    values[~finite], converged[~finite] = null.refitted(left[~finite])
    if finite.any():
        values[finite], converged[finite], slopes[finite], errors[finite] = _fit(null, patterns[finite], used[finite])
    if len(start) > 1 or model.data.weighted:
        for row in np.flatnonzero(finite & ~(errors < 1)):
            if model.separates_jointly(patterns[row], used[row]):
                signs[row], errors[row], converged[row] = np.sign(slopes[row]), np.nan, np.isfinite(values[row])
    unit, informative = math.sqrt(tree.height), ~model.one_state_suits(used)
    return {
        "slope": (unit * slopes).tolist(),
        "std_error": (unit * errors).tolist(),
        "statistic": np.where(informative, 2 * (values - null_values).clip(min=0.0), np.nan).tolist(),
        "infinite": signs.tolist(),
        "converged": (converged & null_converged).tolist(),
    }


class _Null:
    """The null's optimum on all the tips, and what follows from it for any candidate."""

    def __init__(self, model: Probit, point: Floats) -> None:
        self.model, self.point = model, point
        steps = _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point)), -np.eye(len(point))])
        used = np.tile(model.observed, (len(steps), 1))
        values, gradients, by_tip = model.evaluate(point + steps, np.zeros(used.shape), used, True)
        self.value, self.gradient, self.by_tip = values[0], gradients[0], by_tip[0]
        curvature, self.across = (-np.subtract(*np.split(each[1:], 2)) / (2 * _STEP) for each in (gradients, by_tip))
        self.curvature = (curvature + curvature.T) / 2

    def state(self, patterns: Floats, used: Flags) -> tuple[newton.Function, newton.State]:
        """At the null's optimum. The candidate's own curvature is left at 1."""
        function, count = self.model.function(patterns, used), len(patterns)
        curvatures = np.tile(np.pad(self.curvature, (0, 1)), (count, 1, 1))
        curvatures[:, -1, :-1] = curvatures[:, :-1, -1] = patterns @ self.across.T
        curvatures[:, -1, -1] = 1.0
        points = np.tile(np.append(self.point, 0.0), (count, 1))
        gradients = np.column_stack([np.tile(self.gradient, (count, 1)), patterns @ self.by_tip])
        state = newton.State(points, np.full(count, self.value), gradients, curvatures)
        if len(rows := np.flatnonzero((used != self.model.observed).any(1))):
            state.values[rows], gradients[rows] = function(rows, points[rows], True)
        return function, state

    def refitted(self, used: Flags) -> tuple[Floats, Flags]:
        """The greatest log-likelihood on each set of tips, and whether it was reached."""
        sets, which = np.unique(used, axis=0, return_inverse=True)
        values, converged = np.zeros(len(sets)), np.ones(len(sets), dtype=bool)
        whole = (sets == self.model.observed).all(1)
        values[whole] = (
            self.value + self.gradient @ newton.newton_steps(self.curvature[None], self.gradient[None])[0] / 2
        )
        if (rows := ~whole & ~self.model.one_state_suits(sets)).any():
            function, state = self.state(np.zeros(sets[rows].shape), sets[rows])
            converged[rows] = newton.maximise(function, state)[1]
            values[rows] = _finished(state)[0]
        return values[which.ravel()], converged[which.ravel()]


def _fit(null: _Null, patterns: Floats, used: Flags) -> tuple[Any, ...]:
    """Values, convergence, slopes and their standard errors."""
    (function, state), rows = null.state(patterns, used), np.arange(len(patterns))
    last = np.zeros_like(state.points)
    last[:, -1] = 1.0
    # The tips' squared scores overstate the information, so this step is well within a standard error.
    probe = 0.2 / np.sqrt(1 + patterns**2 @ null.by_tip**2)
    own = newton.curvature_along(function, state, rows, probe[:, None] * last) / probe**2
    across = state.curvatures[:, -1, :-1]
    explained = (across * newton.newton_steps(state.curvatures[:, :-1, :-1], across)).sum(1)
    state.curvatures[:, -1, -1] = np.fmax(np.nan_to_num(own, posinf=1.0), 1.02 * explained + 1e-2)
    steps, converged = newton.maximise(function, state)

    rough = (steps > _FEW_STEPS) | (used != null.model.observed).any(1)
    if rough.any():
        newton.measure_curvatures(function, state, rows[rough])
    directions = newton.newton_steps(state.curvatures, last)
    variances = directions[:, -1].copy()
    if len(rows := rows[~rough]):
        # Along this direction the others stay at their optimum, so an error in it counts only as its square.
        moves = 0.01 * directions[rows] / np.sqrt(variances[rows, None])
        variances[rows] = moves[:, -1] ** 2 / newton.curvature_along(function, state, rows, moves)
    values, points = _finished(state)
    return values, converged, points[:, -1], np.sqrt(np.where(variances > 0, variances, np.nan))


def _finished(state: newton.State) -> tuple[Floats, Floats]:
    """After one more step, which is too small to need checking."""
    moves = newton.newton_steps(state.curvatures, state.gradients)
    gains = (moves * state.gradients).sum(1) / 2
    small = gains < 1e-2
    return state.values + gains * small, state.points + moves * small[:, None]
