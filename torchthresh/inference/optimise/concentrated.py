"""The optimum of a likelihood whose maximum over some coordinates has a closed form."""

import math

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.inference.optimise.differences import jacobian
from torchthresh.inference.optimise.escape import second_look
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.starts import grid_peaks
from torchthresh.models.parameters import Parameter
from torchthresh.models.shortcuts import Concentrated
from torchthresh.models.spec import ModelSpec

_STEP, _GAIN = 1e-5, 1e-6
# How far a peak may rise between the points of a grid.
_RISE, _MOST_OTHERS = 1.0, 3
# The grid of a coordinate that has no probes, about its value at the peak.
_AROUND = np.array([-6.0, -3.0, -1.5, -0.5, 0.0, 0.5, 1.5, 3.0])


def concentrated_peak(spec: ModelSpec) -> Peak | None:
    """None if the spec has no such closed form, or if that finds no finite optimum within the bounds."""
    likelihood = spec.concentrated()
    return None if likelihood is None else peak_within(likelihood, list(spec.parameters), spec.parameters.bounds)


def peak_within(likelihood: Concentrated, parameters: list[Parameter], bounds: Floats) -> Peak | None:
    count = likelihood.num_searched
    searched = _search(likelihood, bounds[:count], parameters[:count])
    free = np.flatnonzero(~searched.on_bound)
    steps = _steps(searched.point, bounds[:count], np.array([each.sharp for each in parameters[:count]], dtype=bool))
    solved, *moved = likelihood.solve(searched.point + np.vstack([np.zeros(count), np.diag(steps)[free]]))
    point = np.append(searched.point, solved.coordinates)
    if solved.value == -math.inf or not np.array_equal(point, point.clip(*bounds.T)):
        return None
    # The solved coordinates move with the searched ones, which adds to their uncertainty.
    follows = np.eye(len(point))[:, :count]
    for at, there in zip(free, moved, strict=True):
        follows[count:, at] = (there.coordinates - solved.coordinates) / steps[at]
    covariance = follows @ searched.covariance @ follows.T
    covariance[count:, count:] += solved.covariance
    on_bound = np.append(searched.on_bound, np.zeros(len(solved.coordinates), dtype=bool))
    return Peak(point, solved.value, covariance, on_bound, searched.converged, solved.checked)


def _search(likelihood: Concentrated, bounds: Floats, parameters: list[Parameter]) -> Peak:
    if not len(bounds):
        return Peak(np.zeros(0), math.nan, np.zeros((0, 0)), np.zeros(0, dtype=bool), True)
    sharp = np.array([each.sharp for each in parameters])
    objective, starts = _objective(likelihood, bounds, sharp), likelihood.starts()
    order = np.argsort([-each.value for each in likelihood.solve(starts)], kind="stable")
    # The probes of a single smooth shape show any second peak, so one climb is enough.
    climbs = 1 if len(parameters) == 1 and parameters[0].probes and not sharp.any() else 2
    found = polish(objective, *highest([climb(objective, start, 1e-8) for start in starts[order[:climbs]]]))
    looked_at = second_look(objective, found, _other_peaks(likelihood, bounds, parameters, found))
    if looked_at.point is not found.point:
        return looked_at
    found = looked_at
    if not (found.converged and np.isfinite(found.covariance).all()):
        return found
    # The caller solves at the point anyway, so one more Newton step is free.
    step = found.covariance @ objective.value_and_gradient(found.point)[1]
    return found._replace(point=(found.point + step).clip(*bounds.T)) if np.abs(step).max() < 1e-3 else found


def _other_peaks(likelihood: Concentrated, bounds: Floats, parameters: list[Parameter], found: Peak) -> list[Floats]:
    """The peaks on a grid of the parameters' probes that may be higher than the one found, and are not beside it."""
    axes = []
    for parameter, (low, high), here in zip(parameters, bounds, found.point, strict=True):
        axes.append(np.unique(np.clip(parameter.probes or here + _AROUND, low, high)))
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    heights = np.reshape([each.value for each in likelihood.solve(grid.reshape(-1, len(axes)))], grid.shape[:-1])
    others = []
    for place in grid_peaks(heights):
        neighbours = [axis[[max(at - 1, 0), min(at + 1, len(axis) - 1)]] for axis, at in zip(axes, place, strict=True)]
        beside = all(low <= here <= high for (low, high), here in zip(neighbours, found.point, strict=True))
        if heights[place] > found.value + _GAIN or (heights[place] > found.value - _RISE and not beside):
            others.append(grid[place])
    return others[:_MOST_OTHERS]


def _objective(likelihood: Concentrated, bounds: Floats, sharp: Flags) -> Objective:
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
            gradient = jacobian(values_at, point, _steps(point, bounds, sharp), bounds=bounds)[:, 0]
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-math.inf, np.zeros_like(point))

    return Objective(evaluate, bounds, sharp)


def _steps(point: Floats, bounds: Floats, sharp: Flags) -> Floats:
    """Near a sharp bound they shrink with the distance."""
    return np.where(sharp, ((bounds[:, 1] - point) / 1e3).clip(1e-10, _STEP), _STEP)
