"""The optimum of a likelihood whose maximum over some coordinates has a closed form."""

import math

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.differences import jacobian
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective
from torchthresh.models.shortcuts import Concentrated

_STEP = 1e-5


def concentrated_peak(likelihood: Concentrated, bounds: Floats) -> Peak | None:
    """None if that finds no finite optimum within the bounds."""
    count = likelihood.num_searched
    searched = _search(likelihood, bounds[:count])
    free = np.flatnonzero(~searched.on_bound)
    solved, *moved = likelihood.solve(searched.point + np.vstack([np.zeros(count), _STEP * np.eye(count)[free]]))
    point = np.append(searched.point, solved.coordinates)
    if solved.value == -math.inf or not np.array_equal(point, point.clip(*bounds.T)):
        return None
    # The solved coordinates move with the searched ones, which adds to their uncertainty.
    follows = np.eye(len(point))[:, :count]
    for at, there in zip(free, moved, strict=True):
        follows[count:, at] = (there.coordinates - solved.coordinates) / _STEP
    covariance = follows @ searched.covariance @ follows.T
    covariance[count:, count:] += solved.covariance
    on_bound = np.append(searched.on_bound, np.zeros(len(solved.coordinates), dtype=bool))
    return Peak(point, solved.value, covariance, on_bound, searched.converged, solved.checked)


def _search(likelihood: Concentrated, bounds: Floats) -> Peak:
    if not len(bounds):
        return Peak(np.zeros(0), math.nan, np.zeros((0, 0)), np.zeros(0, dtype=bool), True)
    objective, starts = _objective(likelihood, bounds), likelihood.starts()
    order = np.argsort([-each.value for each in likelihood.solve(starts)], kind="stable")
    found = polish(objective, *highest([climb(objective, start, 1e-8) for start in starts[order[:2]]]))
    if not (found.converged and np.isfinite(found.covariance).all()):
        return found
    # The caller solves at the point anyway, so one more Newton step is free.
    step = found.covariance @ objective.value_and_gradient(found.point)[1]
    return found._replace(point=(found.point + step).clip(*bounds.T)) if np.abs(step).max() < 1e-3 else found


def _objective(likelihood: Concentrated, bounds: Floats) -> Objective:
    """The gradient is by differences, since the values are exact to rounding and a batch of them is cheap."""

    def evaluate(point: Floats, with_gradient: bool) -> tuple[float, Floats]:
        if not with_gradient:
            return likelihood.solve(point[None])[0].value, np.zeros_like(point)
        value = -math.inf

        def values_at(points: Floats) -> Floats:
            nonlocal value
            value, *others = (each.value for each in likelihood.solve(np.vstack([point, points])))
            return np.array(others)[:, None]

        with np.errstate(invalid="ignore"):
            gradient = jacobian(values_at, point, _STEP, bounds=bounds)[:, 0]
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-math.inf, np.zeros_like(point))

    return Objective(evaluate, bounds)
