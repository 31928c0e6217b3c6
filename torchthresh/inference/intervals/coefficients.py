"""The table of a regression's intercept and slopes."""

import math
from typing import NamedTuple

from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.profile import interval, profile

_USUAL_LEVEL = 0.95


class Coefficient(NamedTuple):
    coefficient: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    statistic: float
    p_value: float


def coefficients(estimate: Estimate, level: float) -> list[Coefficient]:
    return [_coefficient(estimate, name, level) for name in estimate.spec.linear_model().coefficient_names]


def _coefficient(estimate: Estimate, name: str, level: float) -> Coefficient:
    """The interval and the test are those of the profile likelihood."""
    best, reference = float(estimate.values()[name]), Reference.of(estimate.spec, [name])
    ends, error = interval(estimate, name, level), estimate.std_errors()[name] * reference.inflation
    if estimate.on_bound and name not in estimate.on_bound:
        # The curvature takes a parameter on a bound as known, and the interval does not.
        lower, upper = ends if level == _USUAL_LEVEL else interval(estimate, name, _USUAL_LEVEL)
        error = max(error, (upper - lower) / (2 * reference.quantile(_USUAL_LEVEL)))
    ratio = max(0.0, 2 * (estimate.log_likelihood - profile(estimate, {name: 0.0})))
    if ratio == math.inf:  # The data are impossible at 0, as when a known root is in another state.
        ratio = math.nan
    return Coefficient(name, best, error, *ends, math.copysign(reference.as_t(ratio), best), reference.p_value(ratio))
