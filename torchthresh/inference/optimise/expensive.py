"""The optimum of a likelihood that takes seconds to compute, has one peak, and is known only to a tolerance."""

import math

import numpy as np
import torch

from torchthresh.compiled import Floats
from torchthresh.inference.optimise import quasi_newton
from torchthresh.inference.optimise.local import Peak, polish_coarsely
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import Climb, StepRule
from torchthresh.models.shortcuts import CLOSE, EXACT, ROUGH
from torchthresh.models.spec import ModelSpec

# What a climb may leave to gain, at each tolerance.
_GAINS = {EXACT: 2e-5, CLOSE: 2e-3, ROUGH: 2e-4}


def expensive_peak(spec: ModelSpec, start: Floats, curvature: Floats) -> tuple[ModelSpec, Peak]:
    """With the spec as it ended, whose bounds may be narrower and whose tolerance wider. Raises if it is too large."""
    with torch.no_grad():
        spec.log_likelihood(spec.parameters.values(start), validate=True)
    spec = spec.with_tolerance(ROUGH)
    objective = Objective.of(spec)
    found = quasi_newton.climb(objective, start, curvature, _rule(spec))
    if found.refused is not None:
        spec = spec.with_bounds_excluding(found.refused, found.point)
        objective = Objective.of(spec)
        found = quasi_newton.climb(objective, found.point, found.curvature, _rule(spec))
    rough, exact = polish_coarsely(objective, found.point, found.curvature, _rule(spec)), spec.with_tolerance(EXACT)
    if rough.on_bound.any() or not rough.converged:  # The point is no estimate, and is not worth moving.
        point, value = rough.point, Objective.of(exact).value(rough.point)
    else:
        point, value, *_ = climb(exact, rough.point, np.linalg.inv(rough.covariance).astype(np.float64))
    return (exact, rough._replace(point=point, value=value)) if math.isfinite(value) else (spec, rough)


def climb(spec: ModelSpec, start: Floats, curvature: Floats) -> Climb:
    return quasi_newton.climb(Objective.of(spec), start, curvature, _rule(spec))


def _rule(spec: ModelSpec) -> StepRule:
    assert spec.hints.tolerance is not None
    return StepRule(_GAINS[spec.hints.tolerance], np.array([each.max_step for each in spec.parameters]))
