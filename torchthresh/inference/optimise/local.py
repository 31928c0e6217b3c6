"""Climbing to the nearest peak, and measuring it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.blas import one_blas_thread
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import StepRule

Measure = Callable[[Floats, Ints], Floats]
"""From a point and its free coordinates, to minus the Hessian in those."""

_LONG_STEP, _STEP, _SHORT_STEP, _STEEP = 3e-2, 1e-3, 1e-4, 0.5
# In standard deviations, for a function that is known only to a tolerance. A shorter step would magnify its error.
_COARSE_STEP = 0.05
# A point is the optimum if Newton's method expects to gain less than this from it.
_GAIN = 1e-6
_FAR, _CLEAR_FALL = 20.0, 1e-2


class Peak(NamedTuple):
    point: Floats
    value: float
    covariance: Floats
    """The inverse of minus the Hessian, with zeros for coordinates that are on a bound. NaN on a ridge."""
    on_bound: Flags
    converged: bool
    checked: bool = False
    """Whether `value` is known to need no warning. Warnings are suppressed during a search."""


def climb(objective: Objective, start: Floats, least_gain: float = 1e-10) -> tuple[Floats, float]:
    """By SciPy's L-BFGS-B."""
    from scipy.optimize import minimize

    bounds = objective.bounds
    start = start.clip(*bounds.T)
    first, gradient = objective.value_and_gradient(start)
    if first == -np.inf or (bounds[:, 0] == bounds[:, 1]).all():
        return start, first
    # L-BFGS-B's first step is the gradient itself, so scale that to about 1.
    scale = max(1.0, float(np.abs(gradient).max()))

    def cost(point: Floats) -> tuple[float, Floats]:
        value, slope = objective.value_and_gradient(point)
        if not np.isfinite(value + slope.sum()):  # The line search cannot back away from an infinity.
            return 1.0, np.zeros_like(point)
        return (first - value) / scale, -slope / scale

    options = {"ftol": least_gain / scale, "gtol": least_gain**0.5 / scale, "maxiter": 500, "maxcor": 20}
    with one_blas_thread():
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, first - found.fun * scale


def highest(climbs: list[tuple[Floats, float]]) -> tuple[Floats, float]:
    return max(climbs, key=lambda found: found[1])


def polish(objective: Objective, point: Floats, value: float, noisy: bool = False) -> Peak:
    """Settle which coordinates are on a bound, and then finish by Newton's method in the others.

    Args:
        noisy: Whether the gradient has more than the usual rounding, and any bound may be slow to compute.
    """
    point = _snapped_to_bounds(objective, point, value, noisy)
    return _by_newton(objective, point, partial(_curvature, objective, noisy), StepRule(_GAIN), 0.0)


def polish_coarsely(objective: Objective, point: Floats, curvature: Floats, rule: StepRule) -> Peak:
    """For a function that is known only to a tolerance. Each step is towards 0, where it is cheaper."""

    def measure(point: Floats, free: Ints) -> Floats:
        steps = -np.copysign(_COARSE_STEP / np.sqrt(curvature.diagonal().clip(min=1.0)), point)
        gradient = objective.value_and_gradient(point)[1]
        return curvature_from(jacobian(objective.gradients, point, steps, at_point=gradient, along=free)[:, free])

    return _by_newton(objective, point, measure, rule, _COARSE_STEP)


def _by_newton(objective: Objective, point: Floats, measure: Measure, rule: StepRule, negligible: float) -> Peak:
    """The curvature is measured again after any move of more than `negligible` standard deviations."""
    covariance, converged = np.full((len(point),) * 2, np.nan), False
    for _ in range(6):
        free = _inside(objective, point)
        value, gradient = objective.value_and_gradient(point)
        curvature, block = np.eye(len(point)), np.ix_(free, free)
        if free.any():
            curvature[block] = measure(point, np.flatnonzero(free))
        if not (np.isfinite(value + curvature.sum()) and (np.linalg.eigvalsh(curvature) > 1e-7).all()):
            # On a ridge there is an optimum, but no standard error.
            covariance[:] = np.nan
            converged = bool(np.isfinite(value) and np.abs(gradient[free]).max(initial=0) < 1e-4)
            break
        covariance[:] = 0.0
        covariance[block] = np.linalg.inv(curvature[block])
        climbed = quasi_newton.climb(objective.holding(~free, point), point, curvature, rule)
        moved = (climbed.point - point) @ curvature @ (climbed.point - point)
        point, converged = climbed.point, climbed.converged
        if moved <= negligible**2 and (_inside(objective, point) == free).all():
            break
    return Peak(point, objective.value_and_gradient(point)[0], covariance, ~_inside(objective, point), converged)


def _inside(objective: Objective, point: Floats) -> Flags:
    return np.asarray((objective.bounds[:, 0] < point) & (point < objective.bounds[:, 1]))


def _snapped_to_bounds(objective: Objective, point: Floats, value: float, noisy: bool) -> Floats:
    """Where the function levels off towards a bound, a climb stops short of it."""
    for axis, ends in zip(np.eye(len(point), dtype=bool), objective.bounds, strict=True):
        if point[axis] in ends:
            continue
        for end in ends[np.isfinite(ends)]:
            there = np.where(axis, end, point)
            if _falls_towards(objective, point, value, there, noisy):
                continue
            if (at_end := objective.value(there)) >= value - _GAIN / 10:
                point, value = there, at_end
                break
    return point


def _falls_towards(objective: Objective, point: Floats, value: float, there: Floats, noisy: bool) -> bool:
    """Whether a short step rules out a bound at which the function may be slow to compute."""
    if np.abs(there - point).max() >= _FAR:
        return objective.value(point + np.sign(there - point)) < value - 1
    return noisy and objective.value(point + (there - point) / 8) < value - _CLEAR_FALL


def _curvature(objective: Objective, noisy: bool, point: Floats, free: Ints) -> Floats:
    """Short steps to one side serve where the curvature dwarfs the gradient's error."""
    bounds = objective.bounds
    if not noisy:
        steps = np.where(point + _SHORT_STEP < bounds[:, 1], _SHORT_STEP, -_SHORT_STEP)
        gradient = objective.value_and_gradient(point)[1]
        found = jacobian(objective.gradients, point, steps, at_point=gradient, along=free)[:, free]
        if np.isfinite(found).all() and (np.linalg.eigvalsh(curvature := curvature_from(found)) > _STEEP).all():
            scales = np.sqrt(curvature.diagonal())
            if (np.abs(found + curvature) <= 1e-3 * scales * scales[:, None]).all():
                return curvature
    steps = np.where(noisy & (bounds[:, 1] - bounds[:, 0] > 1), _LONG_STEP, _STEP)
    return curvature_from(jacobian(objective.gradients, point, steps, along=free, bounds=bounds)[:, free])
