"""The profile likelihood: the greatest with some parameters held, and the intervals that follow from it."""

import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.higher import is_of_higher, warn_if_higher
from torchthresh.inference.intervals.reference import Reference
from torchthresh.inference.optimise import expensive, quasi_newton
from torchthresh.inference.optimise.concentrated import peak_within
from torchthresh.inference.optimise.edges import climb_back_to_the_edge, coordinate_on_an_edge
from torchthresh.inference.optimise.escape import climb_and_escape
from torchthresh.inference.optimise.local import climb
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import StepRule
from torchthresh.messages import AccuracyWarning, FitWarning, collected, warn
from torchthresh.models.pairs.liabilities import SAMPLER, STAGES
from torchthresh.models.parameters import TANH, Parameter
from torchthresh.models.shortcuts import CLOSE
from torchthresh.models.spec import ModelSpec
from torchthresh.remedies import Message

_MOST_STEPS, _MOST_RETREATS = 40, 4
_GAIN, _FURTHEST_GUESS = 1e-8, 5.0
# A strong correlation whose likelihood is still quick to compute.
_INSIDE = 0.9


def profile(estimate: Estimate, held: Mapping[str, float], only_near: float = math.inf) -> float:
    """Gives any warning about the value, unless it is more than `only_near` below the fit."""
    spec, tolerance = estimate.spec.holding(held), estimate.spec.hints.tolerance
    if tolerance is not None:
        spec = spec.with_tolerance(max(CLOSE, tolerance))
    objective = Objective.of(spec)

    def climbed(start: Floats) -> tuple[Floats, float]:
        if tolerance is not None:
            return expensive.climb(spec, start, estimate.curvature())[:2]
        if (at := coordinate_on_an_edge(spec, start)) is not None:
            return climb_back_to_the_edge(objective, start, at)
        return climb_and_escape(objective, start)

    with collected() as notes:
        point, value = _solved(estimate, spec) or _stepped(estimate, spec, objective) or climbed(estimate.point)
        if value == -math.inf:
            point, value = climbed(spec.parameters.starts()[0])
    # The search's warnings are about places that it passed through. Those about where it ended must be heard.
    matters = value == -math.inf or estimate.log_likelihood - value <= only_near
    if matters and any(isinstance(note, AccuracyWarning) for note in notes):
        objective.value(point)
    warn_if_higher(estimate, spec, point, value)
    return value


def _solved(estimate: Estimate, spec: ModelSpec) -> tuple[Floats, float] | None:
    """By a closed form, with a search from every start of any shape. The best shape may be far from the fit's."""
    likelihood, bounds = spec.concentrated(), spec.parameters.bounds
    if likelihood is None:
        return None
    if (peak := peak_within(likelihood, list(spec.parameters), bounds)) is None or math.isnan(peak.value):
        return None
    if count := likelihood.num_searched:
        shape = estimate.point.clip(*bounds.T)[:count]
        (near,) = likelihood.solve(shape[None])
        if near.value > peak.value + _GAIN:
            return climb(Objective.of(spec), np.append(shape, near.coordinates))
    return peak.point, peak.value


def _stepped(estimate: Estimate, spec: ModelSpec, objective: Objective) -> tuple[Floats, float] | None:
    """By a few quasi-Newton steps, from where the fit's covariance puts the peak."""
    if not (spec.hints.use_quasi_newton and estimate.converged) or spec.hints.expensive:
        return None
    if not np.isfinite(covariance := estimate.covariance).all() or set(spec.fixed) & set(estimate.on_bound):
        return None
    names, best = spec.parameters.names, np.array([float(each) for each in estimate.values().values()])
    held = [names.index(name) for name in spec.fixed]
    moves = np.linalg.solve(covariance[np.ix_(held, held)], list(spec.fixed.values()) - best[held])
    start = spec.parameters.point_of(dict(zip(names, best + covariance[:, held] @ moves, strict=True)))
    # Far from the fit, the covariance is no guide. It may even put thresholds out of order.
    if not np.abs(np.delete(start - estimate.point, held)).max(initial=0.0) < _FURTHEST_GUESS:
        return None
    found = quasi_newton.climb(objective, start, estimate._replace(spec=spec).curvature(), StepRule(_GAIN, 1.5))
    return (found.point, found.value) if found.converged else None


def interval(estimate: Estimate, name: str, level: float) -> tuple[float, float]:
    """An end is the parameter's own limit if the data do not rule that out."""
    parameter, z = estimate.spec.parameters[name], Reference.of(estimate.spec, [name]).quantile(level)
    find = _expensive_end if estimate.spec.hints.expensive else _end
    extremes = parameter.domain if parameter.interval_reaches_domain else parameter.limits
    lower, upper = (find(estimate, parameter, z, side) for side in (0, 1))
    return extremes[0] if lower is None else lower, extremes[1] if upper is None else upper


def _end(estimate: Estimate, parameter: Parameter, z: float, side: int) -> float | None:
    from scipy.optimize import brentq

    name, limits, direction = parameter.name, parameter.limits, 2 * side - 1
    best, error, span = float(estimate.values()[name]), estimate.std_errors()[name], limits[1] - limits[0]
    reference = Reference.of(estimate.spec, [name])
    if 0 < error < math.inf:
        step = z * error * reference.inflation
    elif span < math.inf:
        step = span / 256
    else:
        # An estimate on a bound may be nearly 0, and is then no guide to the parameter's scale.
        typical = parameter.bijection(estimate.values())(estimate.spec.data.y.new_tensor([0.0, 1.0]))
        step = max(abs(best), float(typical[1] - typical[0])) / 20

    @cache
    def excess(value: float) -> float:
        if value == best:
            return -z
        drop = estimate.log_likelihood - profile(estimate, {name: value}, only_near=z * z)
        return min(reference.as_t(2 * max(drop, 0.0)), 1e3 * z) - z

    inner = best
    for doubling in range(14):
        outer = float(np.clip(best + direction * step * 1.1 * 2**doubling, *limits))
        if outer != inner and excess(outer) > 0:
            return float(brentq(excess, inner, outer, xtol=1e-4 * min(step, abs(outer - inner))))
        inner = outer
    return None


def _expensive_end(estimate: Estimate, parameter: Parameter, z: float, side: int) -> float | None:
    """A correlation is walked in its inverse tanh, where its profile is nearly normal."""
    name, values, direction = parameter.name, estimate.values(), 2 * side - 1
    best, error = float(values[name]), estimate.std_errors()[name]
    is_correlation = parameter.bijection(values).link is TANH
    there, back = (math.atanh, math.tanh) if is_correlation else (float, float)

    def rise_at(value: float) -> float:
        with collected() as notes:
            height = profile(estimate, {name: value})
        for note in filter(is_of_higher, notes):
            warn(note.args[0], FitWarning)
        return math.sqrt(2 * max(estimate.log_likelihood - height, 0.0))

    if is_correlation and (best == direction or rise_at(direction) <= z):
        return None
    if is_correlation and abs(best) == 1:
        return best * _end_below_one(lambda value: rise_at(best * value), z)
    limit = direction * STAGES[-1] if is_correlation else parameter.limits[side]
    if (furthest := abs(there(limit) - there(best))) < 1e-9:
        return (limit + direction) / 2 if is_correlation else None
    guess = z * error if 0 < error < math.inf else abs(best) / 2 or 1.0
    if is_correlation:
        guess = min(guess / (1 - best**2), 0.7)

    def at(distance: float) -> float:
        return back(there(best) + direction * distance)

    if (distance := _crossing(lambda distance: rise_at(at(distance)), z, guess, furthest)) is None:
        message = Message(
            "The likelihood could not be computed as far as the interval of ",
            parameter.in_words,
            f" reaches, so that end is given as {parameter.domain[side]:g}, which may be too far. For a posterior "
            "interval, use ",
            SAMPLER,
            ".",
        )
        warn(message, AccuracyWarning)
    if is_correlation and distance == math.inf:  # The end is between the last stage and the edge, which is outside.
        return (limit + direction) / 2
    return None if distance is None or distance == math.inf else at(distance)


def _end_below_one(rise: Callable[[float], float], z: float) -> float:
    """The lower end for a correlation of 1, which is infinitely far in the walk's coordinate. So it starts inside."""
    origin, last = math.atanh(_INSIDE), math.atanh(STAGES[-1])
    if not math.isfinite(first := rise(_INSIDE)):
        origin, first = 0.0, rise(0.0)
    direction, known = 1 if first > z else -1, [math.tanh(origin) if first > z else -1.0]

    def progress(distance: float) -> float:
        found = rise(value := math.tanh(origin + direction * distance))
        if z < found < math.inf:
            known.append(value)
        return direction * (first - found)

    distance = _crossing(progress, abs(first - z), 0.4, last - direction * origin)
    if distance is None:
        message = Message(
            "The likelihood could not be computed at the end of the correlation's interval, so the interval is wider "
            "than it need be. For a posterior interval, use ",
            SAMPLER,
            ".",
        )
        warn(message, AccuracyWarning)
        return max(known)
    return direction * STAGES[-1] if distance == math.inf else math.tanh(origin + direction * distance)


def _crossing(rise: Callable[[float], float], height: float, guess: float, furthest: float) -> float | None:
    """The distance at which a nearly straight line from the origin reaches `height`, in few calls and no long leap.

    Gives infinity if it has not by `furthest`, and None if `rise` is not finite where it would be needed.
    """
    low, high, at = (0.0, 0.0), None, min(guess, furthest)
    previous, failures = low, 0
    for _ in range(_MOST_STEPS):
        if not math.isfinite(found := rise(at)):
            if (failures := failures + 1) == _MOST_RETREATS:
                return None
            at = (low[0] + at) / 2
            continue
        if found < height and at == furthest:
            return math.inf
        low, high = ((at, found), high) if found < height else (low, (at, found))
        slope = (found - previous[1]) / (at - previous[0])
        ahead = at + (height - found) / slope if slope > 0 else math.inf
        if abs(found - height) < 0.03 and slope > 0:
            return min(ahead, furthest)
        if high is None:
            ahead = min(ahead, 3 * at, furthest)
        elif not low[0] < ahead < high[0]:
            ahead = (low[0] + high[0]) / 2
        previous, at = (at, found), ahead
    return None
