"""The fits along the profile of a shape, such as lambda, for as far as the data allow it.

The curvature at the optimum says nothing of a parameter on a bound, and little of one near it. With the shapes held,
the log-likelihood is nearly quadratic in the other parameters, so these fits describe the whole surface.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.higher import warn_if_higher
from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.concentrated import peak_within
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.optimise.escape import climb_and_escape
from torchthresh.inference.optimise.objective import Objective
from torchthresh.messages import collected

# Distances are square roots of the likelihood-ratio statistic. Neighbouring fits are at most this far apart, where
# each has a closed form and where each needs a search.
_FINE, _COARSE = 0.1, 0.5
# A search goes no further than this beyond the last distance that matters, in case a second peak lies there.
_BEYOND = 0.5
_MOST_HALVINGS, _GAIN = 16, 1e-4


class Slice(NamedTuple):
    """The best fit with the shapes held."""

    point: Floats
    log_likelihood: float
    covariance: Floats
    """Of the coordinates, with 0 for the shapes and for any on a bound. NaN if it is not known, or not needed."""


def doubtful_names(estimate: Estimate) -> list[str]:
    """The parameters whose uncertainty the curvature does not describe."""
    return [name for name in estimate.spec.parameters.names if name in (*estimate.spec.shapes, *estimate.on_bound)]


def trace_shapes(estimate: Estimate, reach: float) -> tuple[Slice, dict[str, list[Slice]]]:
    """The slice at the estimate; and for each shape, slices in its order that pass every distance up to `reach`."""
    with collected():
        tracer = _Tracer(estimate, reach)
        centre = tracer.slice_at(estimate.point, tracer.shapes)
        names = estimate.spec.parameters.names
        paths = {name: tracer.path(centre, names.index(name)) for name in doubtful_names(estimate)}
    best = max(itertools.chain([centre], *paths.values()), key=lambda each: each.log_likelihood)
    warn_if_higher(estimate, estimate.spec, best.point, best.log_likelihood)
    return centre, paths


def distance(estimate: Estimate, log_likelihood: float) -> float:
    return math.sqrt(2 * max(estimate.log_likelihood - log_likelihood, 0.0))


class _Tracer:
    def __init__(self, estimate: Estimate, reach: float) -> None:
        spec = estimate.spec
        self._estimate, self._reach, self._objective = estimate, reach, Objective.of(spec)
        self.shapes: Flags = np.isin(spec.parameters.names, doubtful_names(estimate))
        likelihood = spec.concentrated()
        solves_the_rest = likelihood is not None and np.array_equal(
            np.flatnonzero(self.shapes), np.arange(likelihood.num_searched)
        )
        self._solved = likelihood if solves_the_rest else None
        self._curvature = estimate.curvature()

    def path(self, centre: Slice, at: int) -> list[Slice]:
        """The other shapes are fitted again at each step."""
        alone = np.arange(len(self.shapes)) == at
        spacing = _FINE if self._solved is not None and self.shapes.sum() == 1 else _COARSE

        def moved(near: Slice, coordinate: float) -> Slice:
            return self.slice_at(np.where(alone, coordinate, near.point), alone)

        def between(first: Slice, last: Slice, halvings: int) -> list[Slice]:
            inner, outer = sorted((first, last), key=self._distance)
            gap = self._distance(outer) - self._distance(inner)
            if self._distance(inner) >= self._reach or gap <= spacing or halvings == _MOST_HALVINGS:
                return []
            middle = moved(inner, (first.point[at] + last.point[at]) / 2)
            return [*between(first, middle, halvings + 1), middle, *between(middle, last, halvings + 1)]

        sides = []
        for direction in -1, 1:
            side = [centre]
            for coordinate in self._stops(at, direction):
                found = moved(side[-1], coordinate)
                side += [*between(side[-1], found, 0), found]
                if self._solved is None and self._distance(found) > self._reach + _BEYOND:
                    break
            sides.append(side)
        return sides[0][::-1] + sides[1][1:]

    def slice_at(self, start: Floats, held: Flags) -> Slice:
        if self._solved is None:
            return self._searched(start, held)
        count, covariance = self._solved.num_searched, np.zeros((len(start),) * 2)
        if not np.array_equal(held, self.shapes):
            bounds = np.where(held[:, None], start[:, None], self._objective.bounds)
            peak = peak_within(self._solved, list(self._estimate.spec.parameters), bounds)
            start = start if peak is None else peak.point
        (solution,) = self._solved.solve(start[None, :count])
        if not math.isfinite(solution.value):
            return Slice(start, -math.inf, covariance * np.nan)
        covariance[count:, count:] = solution.covariance
        return Slice(np.append(start[:count], solution.coordinates), solution.value, covariance)

    def _searched(self, start: Floats, held: Flags) -> Slice:
        objective, bounds = self._objective.holding(held, start), self._objective.bounds
        point, value, _, converged, _ = quasi_newton.climb(
            objective, start, self._curvature, quasi_newton.StepRule(_GAIN, max_step=1.0)
        )
        if not converged:
            point, value = climb_and_escape(objective, point, _GAIN / 100)
        covariance = np.full((len(point),) * 2, np.nan)
        if distance(self._estimate, value) > self._reach + _COARSE:
            return Slice(point, value, covariance)
        free = np.flatnonzero(~self.shapes & (bounds[:, 0] < point) & (point < bounds[:, 1]))
        covariance, block = np.zeros_like(covariance), np.ix_(free, free)
        if len(free):
            step = 1e-2 if self._estimate.spec.hints.noisy_gradient else 1e-3
            steps, gradient = np.where(point + step < bounds[:, 1], step, -step), objective.value_and_gradient(point)[1]
            changes = jacobian(objective.gradients, point, steps, at_point=gradient, along=free)
            curvature = curvature_from(changes[:, free])
            if not (np.isfinite(curvature).all() and (np.linalg.eigvalsh(curvature) > 0).all()):
                return Slice(point, value, covariance * np.nan)
            self._curvature[free], self._curvature[:, free] = 0.0, 0.0
            self._curvature[block], covariance[block] = curvature, np.linalg.inv(curvature)
        return Slice(point, value, covariance)

    def _stops(self, at: int, direction: int) -> list[float]:
        """Coordinates on one side of the estimate, nearest first: the search's starts, and ever longer steps."""
        parameter, here = list(self._estimate.spec.parameters)[at], self._estimate.point[at]
        stops = np.append(parameter.starts, here + direction * 2.0 ** np.arange(7)).clip(*self._objective.bounds[at])
        return [float(each) for each in np.unique(stops)[::direction] if direction * (each - here) > 1e-9]

    def _distance(self, found: Slice) -> float:
        return distance(self._estimate, found.log_likelihood)
