"""Quasi-Newton steps for functions that are dear to compute, for one function or many side by side.

Unlike SciPy's methods, this starts from a known curvature, makes no line search, and stops as soon as it has little
left to gain. `benchmarks/optimisers.py` counts the gradients that it saves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.optimise.objective import Objective

Function = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""From some rows and their points, to the values and the gradients."""

_FLATTEST = 1e-6


class State(NamedTuple):
    """A row for each function. Coordinates are of order 1."""

    points: Floats
    values: Floats
    gradients: Floats
    curvatures: Floats
    """`[rows, coordinates, coordinates]` An estimate of minus the Hessian."""


class StepRule(NamedTuple):
    gain: float
    """A climb ends where it expects to gain less than this."""
    max_step: Floats | float = np.inf
    """The furthest that each coordinate may move in the first step."""
    growth: float = 1.0
    """What that is multiplied by at each later step."""
    min_steps: int = 0
    max_steps: int = 40
    max_retreats: int = 4
    damping: float = 0.2
    """One step can shrink the curvature along it to no less than this share."""
    stop_if_refused: bool = True
    """Whether to stop at a point where the function cannot be computed. Points near one can be very slow."""


class Outcome(NamedTuple):
    steps: Ints
    converged: Flags
    expected: Floats
    """What one more step would gain, where the climb converged; and otherwise 0."""
    refused: Floats
    """The point that ended each climb because the function could not be computed there; and otherwise NaN."""


def climb_rows(function: Function, state: State, bounds: Floats, rule: StepRule) -> Outcome:
    """By BFGS within `[coordinates, 2]` bounds. `state` is changed in place."""
    points, values, gradients, curvatures = state
    count = len(points)
    outcome = Outcome(np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(count), np.full_like(points, np.nan))
    moves, retreats = np.zeros_like(points), np.zeros(count, np.int64)
    rows = np.flatnonzero(np.isfinite(values))
    while len(rows):
        fresh = rows[retreats[rows] == 0]
        steps = _bounded_steps(curvatures[fresh], gradients[fresh], points[fresh], bounds)
        expected = (steps * gradients[fresh]).sum(1) / 2
        done = (expected < rule.gain) & (outcome.steps[fresh] >= rule.min_steps)
        outcome.converged[fresh[done]], outcome.expected[fresh[done]] = True, expected[done]
        longest = rule.max_step * rule.growth ** outcome.steps[fresh, None]
        moves[fresh] = steps / np.abs(steps / longest).max(1, keepdims=True).clip(min=1.0)
        if not len(rows := rows[~outcome.converged[rows]]):
            break
        tried = (points[rows] + moves[rows]).clip(*bounds.T)
        new_values, new_gradients = function(rows, tried)
        usable = np.isfinite(new_values + new_gradients.sum(1))
        taken, falls = tried - points[rows], gradients[rows] - new_gradients
        curvatures[rows[usable]] = _updated(
            curvatures[rows[usable]], taken[usable], falls[usable], bounds, rule.damping
        )
        # Over a short step the gradients know the rise better than the values do.
        rises = ((gradients[rows] + new_gradients) * taken).sum(1) > 0
        better = usable & ((new_values > values[rows]) | (rises & (new_values > values[rows] - 1e-2)))
        better |= usable & (outcome.steps[rows] < rule.min_steps) & (new_values > values[rows] - rule.gain / 100)
        moved, failed = rows[better], rows[~better]
        points[moved], values[moved], gradients[moved] = tried[better], new_values[better], new_gradients[better]
        outcome.steps[moved] += 1
        retreats[moved] = 0
        retreats[failed] += 1
        moves[failed] /= 3
        going = (retreats[rows] < rule.max_retreats) & (outcome.steps[rows] < rule.max_steps)
        if rule.stop_if_refused:
            outcome.refused[rows[~usable]] = tried[~usable]
            going &= usable
        rows = rows[going]
    return outcome


class Climb(NamedTuple):
    point: Floats
    value: float
    """With what one more step would gain."""
    curvature: Floats
    converged: bool
    refused: Floats | None


def climb(objective: Objective, start: Floats, curvature: Floats, rule: StepRule) -> Climb:
    """`climb_rows` for one function."""

    def function(rows: Ints, points: Floats) -> tuple[Floats, Floats]:
        value, gradient = objective.value_and_gradient(points[0])
        return np.array([value]), gradient[None].copy()

    points = start.clip(*objective.bounds.T)[None]
    state = State(points, *function(np.zeros(1, np.int64), points), curvature[None].copy())
    outcome = climb_rows(function, state, objective.bounds, rule)
    refused = None if np.isnan(outcome.refused).all() else outcome.refused[0]
    value = float(state.values[0] + outcome.expected[0])
    return Climb(state.points[0], value, state.curvatures[0], bool(outcome.converged[0]), refused)


def newton_steps(curvatures: Floats, gradients: Floats) -> Floats:
    """Uphill, even where a curvature is not positive."""
    sizes, axes = np.linalg.eigh(curvatures)
    along = np.einsum("rij,ri->rj", axes, gradients) / np.abs(sizes).clip(min=_FLATTEST)
    return np.einsum("rij,rj->ri", axes, along)


def _bounded_steps(curvatures: Floats, gradients: Floats, points: Floats, bounds: Floats) -> Floats:
    at_low, at_high = points <= bounds[:, 0], points >= bounds[:, 1]
    if not (at_low | at_high).any():
        return newton_steps(curvatures, gradients)

    def pressed(directions: Floats) -> Flags:
        return np.asarray((at_low & (directions <= 0)) | (at_high & (directions >= 0)))

    def steps_in(free: Flags) -> Floats:
        both = free[:, :, None] & free[:, None, :]
        return newton_steps(np.where(both, curvatures, np.eye(len(bounds))), gradients * free) * free

    free = ~pressed(gradients)
    steps = steps_in(free)
    # The others' gradients can push a coordinate out of its range, although its own does not.
    leaving = free & pressed(steps)
    return steps_in(free & ~leaving) if leaving.any() else steps


def _updated(curvatures: Floats, steps: Floats, falls: Floats, bounds: Floats, damping: float) -> Floats:
    """The BFGS update, with Powell's damping to keep the curvature positive. `falls` are those of the gradient."""
    predicted = np.einsum("rij,rj->ri", curvatures, steps)
    falls = np.where(bounds[:, 0] < bounds[:, 1], falls, predicted)
    size, found = (steps * predicted).sum(1), (steps * falls).sum(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(found < damping * size, (1 - damping) * size / (size - found), 1.0)[:, None]
        falls = share * falls + (1 - share) * predicted
        added = falls[:, :, None] * falls[:, None, :] / (steps * falls).sum(1)[:, None, None]
        removed = predicted[:, :, None] * predicted[:, None, :] / size[:, None, None]
        updated = curvatures + added - removed
    sound = (size > 0) & np.isfinite(updated).all((1, 2))
    return np.where(sound[:, None, None], updated, curvatures)
