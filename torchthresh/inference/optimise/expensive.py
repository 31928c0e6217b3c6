"""The optimum of a likelihood that takes seconds to compute, has one peak, and is known only to a tolerance.

A correlation costs more the nearer it is to 1 or -1, but those *edges* themselves are cheap. So its bounds are widened
in stages, and only while the peak seems to lie between the bound and the edge.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchthresh.compiled import Floats
from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.edges import coordinate_on_an_edge, peak_on_an_edge
from torchthresh.inference.optimise.local import Peak, polish_coarsely
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import Climb, StepRule
from torchthresh.models.shortcuts import CLOSE, EXACT, ROUGH
from torchthresh.models.spec import ModelSpec

# What a climb may leave to gain, at each tolerance.
_GAINS = {EXACT: 2e-5, CLOSE: 2e-3, ROUGH: 2e-4}
# A climb that leaves an edge starts at this correlation, and with no more than this curvature in any direction.
_INSIDE, _STEEPEST = 0.9, 20.0
# What a peak short of an edge must promise to gain, for it to be sought.
_WORTH_SEEKING = 5e-4


class _Reached(NamedTuple):
    spec: ModelSpec
    objective: Objective
    found: Climb
    falls_short: bool
    """Whether the peak seems to lie between the bound of the correlation, where the climb ended, and the edge."""


def expensive_peak(spec: ModelSpec, start: Floats, curvature: Floats) -> tuple[ModelSpec, Peak]:
    """With the spec as it ended, which may have other bounds or a wider tolerance. Raises if it is too large."""
    start, curvature = _off_the_edge(spec, start, curvature)
    with torch.no_grad():
        spec.log_likelihood(spec.parameters.values(start), validate=True)
    edge = peak_on_an_edge(spec)
    spec, objective, found, falls_short = _climb_in_stages(spec.with_tolerance(ROUGH), start, curvature, edge)
    exact = spec.with_tolerance(EXACT)
    if edge is not None and edge.value > found.value - _GAINS[ROUGH]:
        return exact.with_edges(), edge._replace(converged=edge.converged and not falls_short)
    rough = polish_coarsely(objective, found.point, found.curvature, _rule(spec))
    if rough.on_bound.any() or not rough.converged:  # The point is no estimate, and is not worth moving.
        point, value = rough.point, Objective.of(exact).value(rough.point)
    else:
        curvature = np.linalg.inv(rough.covariance).astype(np.float64)
        point, value, *_ = quasi_newton.climb(Objective.of(exact), rough.point, curvature, _rule(exact))
    rough = rough._replace(converged=rough.converged and not falls_short)
    return (exact, rough._replace(point=point, value=value)) if math.isfinite(value) else (spec, rough)


def climb(spec: ModelSpec, start: Floats, curvature: Floats) -> Climb:
    """For a spec that may hold some parameters. The point may be on an edge, beyond the spec's own bounds."""
    start, curvature = _off_the_edge(spec, start, curvature)
    edge = peak_on_an_edge(spec)
    if abs(spec.fixed.get("correlation", 0.0)) == 1:
        found = Climb(start, -math.inf, curvature, True, None)
    else:
        found = _climb_in_stages(spec, start, curvature, edge).found
    if edge is not None and edge.value > found.value:
        return Climb(edge.point, edge.value, curvature, edge.converged, None)
    return found


def _climb_in_stages(spec: ModelSpec, start: Floats, curvature: Floats, edge: Peak | None) -> _Reached:
    def climbed(stage: ModelSpec, start: Floats, curvature: Floats) -> _Reached:
        objective = Objective.of(stage)
        found = quasi_newton.climb(objective, start, curvature, _rule(stage))
        return _Reached(stage, objective, found, _falls_short(stage, objective, found.point, edge))

    for stage in spec.stages():
        reached = climbed(stage, start, curvature)
        start, curvature, refused = reached.found.point, reached.found.curvature, reached.found.refused
        if refused is not None:
            return climbed(stage.with_bounds_excluding(refused, start), start, curvature)
        if not reached.falls_short:
            break
    return reached


def _falls_short(spec: ModelSpec, objective: Objective, point: Floats, edge: Peak | None) -> bool:
    if (at := _free_correlation(spec)) is None or not 0 < objective.bounds[at, 1] - 1e-12 <= abs(point[at]):
        return False
    if edge is None or edge.point[at] * point[at] < 0:
        return True
    # A parabola in the correlation has the value and the slope at the bound, and the value at the edge.
    value, gradient = objective.value_and_gradient(point)
    rise, slope = edge.value - value, abs(gradient[at]) / (1 + abs(math.tanh(point[at])))
    if rise < -_GAINS[ROUGH]:
        return True
    return bool(slope > 2 * max(rise, 0.0) and slope**2 / (4 * (slope - rise)) - rise > _WORTH_SEEKING)


def _off_the_edge(spec: ModelSpec, start: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """On an edge thresholds may be tied, and its curvature would keep them so."""
    if (at := coordinate_on_an_edge(spec, start)) is None:
        return start, curvature
    start, (sizes, axes) = start.copy(), np.linalg.eigh(curvature)
    start[at] = math.copysign(math.atanh(_INSIDE), start[at])
    return start, (axes * sizes.clip(max=_STEEPEST)) @ axes.T


def _free_correlation(spec: ModelSpec) -> int | None:
    names = spec.parameters.names
    return names.index("correlation") if "correlation" in names and "correlation" not in spec.fixed else None


def _rule(spec: ModelSpec) -> StepRule:
    assert spec.hints.tolerance is not None
    return StepRule(_GAINS[spec.hints.tolerance], np.array([each.max_step for each in spec.parameters]))
