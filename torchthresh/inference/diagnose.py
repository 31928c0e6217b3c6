"""From an optimum to estimates: coordinates turned into parameters, the value checked, and whatever is amiss said."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.local import Peak, climb
from torchthresh.inference.optimise.maximise import Optimum
from torchthresh.inference.optimise.objective import Objective
from torchthresh.messages import AccuracyWarning, FitWarning, collected, warn
from torchthresh.models.parameters import Values
from torchthresh.models.shortcuts import EXACT
from torchthresh.models.spec import ModelSpec
from torchthresh.remedies import Message, joined

# A log-likelihood that falls by less than this has not fallen.
_LEVEL = 1e-3
# Coordinates are of order 1, so a larger standard error says that the data hardly bound one.
_VAGUE = 2.0
_MOST_NAMED = 5


class _Everything(Container[str]):
    def __contains__(self, name: object) -> bool:
        return True


ALL = _Everything()
"""As `errors_unwanted`: every parameter."""


class Estimate(NamedTuple):
    """A model at its greatest likelihood."""

    spec: ModelSpec
    point: Floats
    log_likelihood: float
    covariance: Floats
    """Of the parameters' values. It is 0 for one on a bound, and NaN throughout if there are no standard errors."""
    on_bound: tuple[str, ...]
    converged: bool
    submodels: Mapping[str, float]
    """The greatest log-likelihoods of those that have been fitted."""

    def values(self) -> Values:
        return self.spec.parameters.values(self.point)

    def std_errors(self) -> dict[str, float]:
        errors = np.sqrt(self.covariance.diagonal()).tolist()
        names = self.spec.parameters.names
        return {name: math.nan if name in self.on_bound else error for name, error in zip(names, errors, strict=True)}

    def curvature(self) -> Floats:
        """Minus the Hessian in the coordinates, with 1 where that is not known."""
        curvature = np.eye(len(self.point))
        if np.isfinite(self.covariance).all():
            free = np.ix_(*[self.covariance.diagonal() > 0] * 2)
            jacobian = self.spec.parameters.jacobian(self.point)[free]
            curvature[free] = jacobian.T @ np.linalg.solve(self.covariance[free], jacobian)
        return curvature


def estimate_from(optimum: Optimum, errors_unwanted: Container[str] = ()) -> Estimate:
    """Gives a warning for each doubt.

    Args:
        errors_unwanted: Parameters whose standard errors will not be used, so that they may be on a bound.
    """
    spec, peak = optimum.spec, optimum.peak
    if peak.value == -math.inf:
        raise ValueError(spec.why_impossible())
    values, jacobian = spec.parameters.values(peak.point), spec.parameters.jacobian(peak.point)
    log_likelihood = peak.value if peak.checked else float(spec.log_likelihood(values))
    covariance = jacobian @ peak.covariance @ jacobian.T
    on_bound = tuple(name for name, bound in zip(values, peak.on_bound, strict=True) if bound)
    if spec.hints.expensive and spec.hints.tolerance != EXACT:
        tolerance = spec.hints.tolerance
        warn(f"To fit in memory, the likelihood was computed to a tolerance of only {tolerance}.", AccuracyWarning)
    if unbounded := unbounded_parameters(spec, peak._replace(value=log_likelihood)):
        covariance = np.full_like(covariance, np.nan)
        message = Message(
            f"The likelihood of {spec.name} has no finite optimum: it is as high, or higher, as ",
            in_words(spec, unbounded),
            " grows or falls without end. The estimates are only where the search stopped. Check that each state is "
            "seen more often than the weights' rate of error explains, or use regress, whose priors keep them finite.",
        )
        warn(message, FitWarning)
    elif not peak.converged:
        warn(
            f"The search for the optimum of {spec.name} did not converge. The data may say little about a parameter.",
            FitWarning,
        )
    for model, tried, agreeing in optimum.agreements:
        if agreeing == 1:
            warn(
                f"Only one of {tried} starts led to the optimum of {model}, so there may be a higher peak. The model "
                "may have too many rates for these data.",
                FitWarning,
            )
    converged = peak.converged and not unbounded
    estimate = Estimate(spec, peak.point, log_likelihood, covariance, on_bound, converged, optimum.submodels)
    _warn_of_missing_errors(estimate, values, errors_unwanted)
    return estimate


def in_words(spec: ModelSpec, names: list[str]) -> Message:
    """Some parameters, for a message."""
    phrases = joined(", ", [spec.parameters[name].in_words for name in names[:_MOST_NAMED]])
    return Message(phrases, f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else "")


def unbounded_parameters(spec: ModelSpec, peak: Peak) -> list[str]:
    """Those that can go to infinity, one way or the other, and leave the likelihood no lower."""
    asymptotes = spec.asymptotes(spec.parameters.values(peak.point))
    found = [name for level, names in asymptotes if level > peak.value - _LEVEL for name in names]
    with collected():
        for at, parameter in enumerate(spec.parameters):
            if parameter.name not in found and not peak.covariance[at, at] < _VAGUE**2:
                directions = [math.copysign(1, bound) for bound in parameter.bounds if math.isinf(bound)]
                if any(_stays_level(spec, peak, at, direction) for direction in directions):
                    found.append(parameter.name)
    return list(dict.fromkeys(found))


def _stays_level(spec: ModelSpec, peak: Peak, at: int, direction: float) -> bool:
    """Follow the profile outwards, for as long as it does."""
    point, objective, held = peak.point, Objective.of(spec), np.arange(len(peak.point)) == at
    least_gain = _LEVEL / 10 if spec.hints.expensive else 1e-10
    for step in 0.5, 2.0, 6.0:
        start = point + held * direction * step
        point, value = climb(objective.holding(held, start), start, least_gain)
        if value < peak.value - _LEVEL:
            return False
    return True


def _warn_of_missing_errors(estimate: Estimate, values: Values, unwanted: Container[str]) -> None:
    spec, unexplained = estimate.spec, []
    for name in estimate.on_bound:
        if (explain := spec.parameters[name].on_bound) is not None:
            warn(explain(float(values[name])), FitWarning)
        elif name not in unwanted:
            unexplained.append(name)
    if unexplained:
        message = Message(
            f"The optimum of {spec.name} is on a bound for ",
            in_words(spec, unexplained),
            ", so no standard error applies there.",
        )
        warn(message, FitWarning)
        return
    lacking = any(math.isnan(error) for name, error in estimate.std_errors().items() if name not in unwanted)
    if lacking and estimate.converged and not estimate.on_bound:
        warn(
            f"These data cannot tell the parameters of {spec.name} apart, so they have no standard errors.", FitWarning
        )
