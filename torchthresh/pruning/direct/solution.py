"""One problem solved: its log-likelihood, checked by the outside pass, with the gradient and posteriors if wanted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.pruning.direct import integrals
from torchthresh.pruning.direct.functions import Accuracy, LogFunction, OutOfReach, tabulate
from torchthresh.pruning.direct.integrals import Quadrature
from torchthresh.pruning.direct.passes import Passes, Setting, Visit

_MOST_TRIES = 12


class Intensity(NamedTuple):
    """How often jumps of each size come."""

    log_density: Callable[[Floats], Floats]
    size: float
    durations: Floats
    """By slot."""


class Wanted(NamedTuple):
    gradient: Floats | None = None
    """Zeros, for the tips to write their gradients to."""
    intensity: Intensity | None = None
    """If given, the gradient in the jumps is wanted too."""
    posteriors: bool = False
    depth: float = 0.0
    """As for `Passes.visits`."""


class JumpScores(NamedTuple):
    """The log-likelihood changes as `sum(durations[slots] * intensity(sizes) * weights)` does."""

    slots: np.ndarray
    sizes: Floats
    weights: Floats


class Solution(NamedTuple):
    passes: Passes
    by_variance: Floats
    """The gradient in each slot's variance."""
    jumps: JumpScores | None
    posteriors: dict[int, Quadrature]


@np.errstate(all="ignore")
def solve(setting: Setting, reach: float, trend: float, tolerance: float, wanted: Wanted) -> Solution:
    """Raises `OutOfReach` unless the outside pass confirms the value.

    Args:
        reach: How far the process strays from the root, at most.
        trend: How far it moves on average.
    """
    hull = trend + max((tip.furthest() for tip in setting.tips.values()), default=0.0)
    each = max(tolerance / max(100.0, 10 * math.sqrt(len(setting.variance))), 1e-12)
    for _ in range(_MOST_TRIES):
        if not 1e-150 < reach + hull < 1e150 or hull > 1e9 * reach:
            break
        passes = Passes(setting, Accuracy(each, hull, reach))
        solution, beyond, discrepancy = _outside(passes, wanted)
        if beyond:
            hull, reach = hull + reach, 4 * reach
        elif discrepancy <= tolerance + 1e-11 * max(10.0, abs(passes.log_likelihood)):
            return solution
        elif each > 1e-11:
            each /= 100
        else:
            break
    raise OutOfReach


def _outside(passes: Passes, wanted: Wanted) -> tuple[Solution, bool, float]:
    """Also whether any posterior lies further out than was allowed for, and how far any is from summing to 1."""
    solution = Solution(passes, np.zeros(len(passes.own)), None, {})
    if passes.log_likelihood == -np.inf:
        return solution, False, 0.0
    if wanted.gradient is not None:
        wanted.gradient[:] = 0.0
    scorer = None if wanted.intensity is None else _JumpScorer(passes, wanted.intensity)
    discrepancy = 0.0

    def needed(slot: int) -> bool:
        """The value's check needs only the inner nodes that have data below them."""
        if wanted.posteriors:
            return True
        return passes.own[slot] is not None and (wanted.gradient is not None or slot not in passes.setting.tips)

    for visit in passes.visits(needed, wanted.depth):
        slot, posterior = visit.slot, visit.posterior
        if np.logaddexp.reduce(np.log(posterior.masses) + passes.accuracy.slack(posterior.points), axis=None) > 4:
            return solution, True, 0.0
        if visit.from_parent is not None and passes.exact_value(slot) is None:
            discrepancy = max(discrepancy, abs(posterior.log_total))
        if wanted.posteriors:
            solution.posteriors[slot] = posterior
        if wanted.gradient is not None and (own := passes.own[slot]) is not None:
            solution.by_variance[slot] = _by_variance(visit, own, passes.exact_value(slot))
            if (tip := passes.setting.tips.get(slot)) is not None:
                # The tip's message was scaled, and its factor is not.
                log_total = posterior.log_total + passes.log_scale[slot]
                tip.add_gradient(visit.outside, posterior._replace(log_total=log_total), wanted.gradient)
            if scorer is not None:
                scorer.add(visit)
    return solution._replace(jumps=None if scorer is None else scorer.scores()), False, discrepancy


def _by_variance(visit: Visit, own: LogFunction, exact: tuple[float, float] | None) -> float:
    """A message obeys the heat equation along its branch. By parts, that needs only first derivatives."""
    outside, posterior = visit.outside, visit.posterior
    if outside is None or exact is not None:
        smooth, x = (own, np.zeros(1)) if outside is None or exact is None else (outside, np.array([exact[0]]))
        return float(smooth.at(x, 2)[0] + smooth.at(x, 1)[0] ** 2) / 2
    points, edges = posterior.points.ravel(), own.edges[1:-1]
    within = posterior.masses.ravel() @ (outside.at(points, 1) * own.at(points, 1))
    heights = outside.at(edges) - posterior.log_total
    steps = np.exp(heights + own.at(np.nextafter(edges, np.inf))) - np.exp(heights + own.at(edges))
    # Elsewhere the panels meet but for rounding, which a steep outside message would magnify.
    at_steps = np.where(np.abs(own.at(np.nextafter(edges, np.inf)) - own.at(edges)) > 1e-7, steps, 0.0)
    return -float(within + at_steps @ outside.at(edges, 1)) / 2


class _JumpScorer:
    """One more jump of size `z` on a branch multiplies the likelihood by some `ratio(z)`.

    So the gradient is that of the integral of `duration * intensity(z) * (ratio(z) - 1)`.
    """

    def __init__(self, passes: Passes, intensity: Intensity) -> None:
        self.passes, self.durations = passes, intensity.durations
        variances = passes.setting.variance
        least = 1e-9 * min(intensity.size, math.sqrt(variances[variances > 0].min()))
        most = 2 * passes.span
        sizes = np.geomspace(least, most, math.ceil(math.log(most / least) / math.log(8)) + 1)
        self.accuracy = Accuracy(max(100 * passes.accuracy.tolerance, 1e-9))
        self.sides = [tabulate(intensity.log_density, edges, self.accuracy) for edges in (-sizes[::-1], sizes)]
        edges = np.concatenate([side.edges for side in self.sides])
        self.bound = LogFunction.of_steps(edges, np.concatenate([self.sides[0].tops, [-np.inf], self.sides[1].tops]))
        self.log_density = intensity.log_density
        self.without = [self._weights(side, side) for side in self.sides]
        self.found: list[tuple[int, Floats, Floats]] = []

    def add(self, visit: Visit) -> None:
        duration, sent, above = self.durations[visit.slot], self.passes.sent[visit.slot], visit.from_parent
        if duration == 0 or sent is None:
            return
        if above is None:
            ratio = sent.scaled(-float(sent.at(np.zeros(1))[0]))
        else:
            accuracy = self.accuracy._replace(weight=self.bound.scaled(math.log(duration)))
            ratio = integrals.correlate(
                sent.continued(4 * self.passes.span), above, 1.0, 2 * self.passes.span, accuracy
            )
        for side, (sizes, weights) in zip(self.sides, self.without, strict=True):
            self.found.append((visit.slot, *self._weights(side.times(ratio), side)))
            self.found.append((visit.slot, sizes, -weights))

    def scores(self) -> JumpScores:
        slots = np.repeat([slot for slot, _, _ in self.found], [len(sizes) for _, sizes, _ in self.found])
        sizes, weights = (np.concatenate([np.zeros(0), *(each[at] for each in self.found)]) for at in (1, 2))
        return JumpScores(slots.astype(np.int64), sizes, weights)

    def _weights(self, function: LogFunction, side: LogFunction) -> tuple[Floats, Floats]:
        """Points and weights that, times the intensity, integrate the function."""
        found = integrals.quadrature(function, 1e-8)
        sizes = found.points.ravel()
        return sizes, found.masses.ravel() * np.exp(found.log_total - side.at(sizes))
