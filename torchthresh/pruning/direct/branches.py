"""What a branch does to a message."""

import math

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.processes.increments import Increment, OneWay
from torchthresh.pruning.direct.functions import Accuracy, LogFunction, tabulate
from torchthresh.pruning.direct.integrals import correlate_at, starting_edges

# Jumps that add up to less than this share of the Brownian part's standard deviation count as none.
_UNSEEN = 1e-10


def increment_density(variance: float, increment: Increment | None, span: float, tolerance: float) -> LogFunction:
    """The density of the change along a branch, from `-span` to `span`."""
    if increment is None or (increment.smooth is None and not increment.others):
        return LogFunction.of_normal(variance, span)
    accuracy = Accuracy(tolerance)
    # The jumps one way may go far, for those the other way to come back.
    room = span + sum(part.mean + 10 * part.sd for part in increment.others)
    normal = LogFunction.of_normal(variance, 4 * room)
    if increment.smooth is None:
        density = normal
    else:
        # It is the same either way.
        edges = np.append(normal.edges[(normal.edges >= 0) & (normal.edges < 2 * room)], 2 * room)
        half = tabulate(increment.smooth, edges, accuracy)
        mirror = half.moved(-1.0)
        density = LogFunction(
            np.append(mirror.edges[:-1], half.edges),
            np.concatenate([mirror.powers, half.powers]),
            np.append(mirror.tops, half.tops),
        )
    for at, part in enumerate(increment.others, start=1):
        half_width = span if at == len(increment.others) else 2 * room
        density = _with_jumps(density, part, _UNSEEN * math.sqrt(variance), 4 * room, half_width, accuracy)
    return density


def _with_jumps(
    density: LogFunction, jumps: OneWay, least: float, most: float, span: float, accuracy: Accuracy
) -> LogFunction:
    least = min(least, _UNSEEN * jumps.sd)
    edges = np.geomspace(least, most, math.ceil(math.log(most / least) / math.log(3)) + 1)
    backwards = tabulate(jumps.log_density, edges, accuracy).moved(-jumps.sign)
    log_none = jumps.log_below(least)

    def convolved(x: Floats) -> Floats:
        return np.logaddexp(correlate_at(density, backwards, x, accuracy.tolerance), log_none + density.at(x))

    return tabulate(convolved, starting_edges(density, backwards, 1.0, span), accuracy)
