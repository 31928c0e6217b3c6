"""Maximising many concave functions side by side. Their costs are in the evaluations, so each is made to count."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints

Function = Callable[[Ints, Floats, bool], tuple[Floats, Floats]]
"""From some rows, their points, and whether gradients are wanted, to the values and gradients."""

# A search ends when it expects to gain less than this. What it expects is added, so the error is far less.
_GAIN = 1e-4
_MOST_STEPS, _LONGEST_STEP, _FLATTEST = 60, 1.5, 1e-6


class State(NamedTuple):
    """A row for each function. Coordinates are of order 1."""

    points: Floats
    values: Floats
    gradients: Floats
    curvatures: Floats
    """`[rows, coordinates, coordinates]` An estimate of minus the Hessian."""


def maximise(function: Function, state: State) -> tuple[Ints, Flags]:
    """By BFGS, in place. Gives each row's number of steps, and whether it converged."""
    points, values, gradients, curvatures = state
    steps, shrink = np.zeros(len(points), dtype=np.int64), np.ones(len(points))
    rows = np.flatnonzero(np.isfinite(values))
    for _ in range(_MOST_STEPS):
        moves = newton_steps(curvatures[rows], gradients[rows])
        going = ((moves * gradients[rows]).sum(1) / 2 > _GAIN) | (steps[rows] == 0)
        rows, moves = rows[going], moves[going]
        if not len(rows):
            break
        longest = np.abs(moves).max(1).clip(min=1e-300)
        moves *= (shrink[rows] * np.minimum(1.0, _LONGEST_STEP * 1.3 ** steps[rows] / longest))[:, None]
        new_values, new_gradients = function(rows, points[rows] + moves, True)
        steps[rows] += 1
        usable = np.isfinite(new_values + new_gradients.sum(1))
        _update(curvatures, rows[usable], moves[usable], (gradients[rows] - new_gradients)[usable])
        better = usable & (new_values > values[rows] - _GAIN / 100)
        shrink[rows] = np.where(better, 1.0, shrink[rows] / 2)
        moved = rows[better]
        points[moved] += moves[better]
        values[moved], gradients[moved] = new_values[better], new_gradients[better]
    converged = np.isfinite(values)
    converged[rows] = False
    return steps, converged


def newton_steps(curvatures: Floats, gradients: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(curvatures)
    along = np.einsum("rij,ri->rj", axes, gradients) / np.abs(sizes).clip(min=_FLATTEST)
    return np.einsum("rij,rj->ri", axes, along)


def curvature_along(function: Function, state: State, rows: Ints, moves: Floats) -> Floats:
    """`move' C move` for minus the true Hessian, from one value each. The moves must be short."""
    there, _ = function(rows, state.points[rows] + moves, False)
    return 2 * (state.values[rows] + (state.gradients[rows] * moves).sum(1) - there)


def measure_curvatures(function: Function, state: State, rows: Ints) -> None:
    """In place of the estimates, differences of the gradient."""
    scales = 2e-3 / np.sqrt(np.abs(state.curvatures[rows].diagonal(0, 1, 2)).clip(min=1e-2))
    found = np.empty_like(state.curvatures[rows])
    for at, axis in enumerate(np.eye(state.points.shape[1])):
        _, gradients = function(rows, state.points[rows] + scales * axis, True)
        found[:, at] = (state.gradients[rows] - gradients) / scales[:, at, None]
    state.curvatures[rows] = np.nan_to_num(found + found.transpose(0, 2, 1)) / 2


def _update(curvatures: Floats, rows: Ints, moves: Floats, falls: Floats) -> None:
    expected = np.einsum("rij,rj->ri", curvatures[rows], moves)
    found, before = (falls * moves).sum(1), (expected * moves).sum(1)
    sound = (found > 1e-12) & (before > 1e-12)
    for vectors, size, sign in (falls, found, 1), (expected, before, -1):
        curvatures[rows[sound]] += sign * np.einsum("ri,rj,r->rij", vectors[sound], vectors[sound], 1 / size[sound])
