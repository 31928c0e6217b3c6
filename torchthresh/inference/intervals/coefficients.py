"""The table of a regression's intercept and slopes."""

import math
from typing import NamedTuple

from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.intervals.envelope import Envelope
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.profile import interval, profile

_USUAL_LEVEL = 0.95
_INTERCEPT = "root_mean"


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


def parameter_interval(estimate: Estimate, name: str, level: float) -> tuple[float, float]:
    """That of the profile likelihood. The intercept is a prediction, so with a fitted shape it is widened as one is."""
    return _widened(estimate, name, level, _envelope(estimate, name, level))


def _coefficient(estimate: Estimate, name: str, level: float) -> Coefficient:
    best, reference = float(estimate.values()[name]), Reference.of(estimate.spec, [name])
    envelope = _envelope(estimate, name, level)
    ends, error = _widened(estimate, name, level, envelope), estimate.std_errors()[name] * reference.inflation
    if estimate.on_bound and name not in estimate.on_bound:
        # The curvature takes a parameter on a bound as known, and the interval does not.
        lower, upper = ends if level == _USUAL_LEVEL else parameter_interval(estimate, name, _USUAL_LEVEL)
        error = max(error, (upper - lower) / (2 * reference.quantile(_USUAL_LEVEL)))
    ratio = max(0.0, 2 * (estimate.log_likelihood - profile(estimate, {name: 0.0})))
    if ratio == math.inf:  # The data are impossible at 0, as when a known root is in another state.
        ratio = math.nan
    elif envelope is not None:
        ratio = _where_zero_is_reached(envelope, ratio)
    return Coefficient(name, best, error, *ends, math.copysign(reference.as_t(ratio), best), reference.p_value(ratio))


def _envelope(estimate: Estimate, name: str, level: float) -> Envelope | None:
    spec = estimate.spec
    has_shape = any(spec.parameters[each].null_values for each in spec.shapes)
    if name != _INTERCEPT or name in estimate.on_bound or not has_shape:
        return None
    found = Envelope(estimate, lambda values: values[name][..., None, None].cpu().numpy(), level)
    return found if found.is_known else None


def _widened(estimate: Estimate, name: str, level: float, envelope: Envelope | None) -> tuple[float, float]:
    lower, upper = interval(estimate, name, level)
    if envelope is None:
        return lower, upper
    (least, most), (low, high) = estimate.spec.parameters[name].limits, envelope.ends(envelope.critical)
    return max(least, min(lower, low.item())), min(most, max(upper, high.item()))


def _where_zero_is_reached(envelope: Envelope, most: float) -> float:
    """The least statistic at which the interval holds 0, if that is below `most`."""
    from scipy.optimize import brentq

    def beyond_zero(root: float) -> float:
        lower, upper = envelope.ends(root**2)
        return min(-lower.item(), upper.item())

    if not beyond_zero(math.sqrt(most)) > 0:
        return most
    return 0.0 if beyond_zero(0.0) >= 0 else float(brentq(beyond_zero, 0.0, math.sqrt(most), xtol=1e-6)) ** 2
