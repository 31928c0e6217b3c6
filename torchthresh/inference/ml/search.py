"""Searching a family for its optimum, and finding out whether there is one."""

import math

import numpy as np

from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.optimise import Optimum, Search
from torchthresh.messages import collected

# A log-likelihood that falls by less than this has not fallen.
_LEVEL = 1e-3
# Coordinates are of order 1, so a larger standard error says that the data hardly bound one.
_VAGUE = 2.0


def maximise(family: Family) -> Optimum:
    """The best of the climbs from each start. Warnings about places that the search only passes through are dropped."""
    with collected():
        search = family.search()
        starts = family.starts()
        scanned = np.array([len(each.starts) > 1 for each in family.parameters])
        if scanned.any():
            # One start is Brownian motion, so a model never comes out below the one that it contains.
            profile = [family.same_at(each).search().holding(scanned, each).climb(each) for each in starts]
            starts = [point for point, _ in sorted(profile, key=lambda found: -found[1])[:2]]
        return search.finish(*max(map(search.climb, starts), key=lambda found: found[1]))


def without_end(family: Family, optimum: Optimum) -> list[str]:
    """The parameters that can grow without end, one way or the other, and leave the likelihood no lower."""
    values = family.values(family.data.y.new_tensor(optimum.point))
    found = [name for limit, names in family.limits(values) if limit > optimum.value - _LEVEL for name in names]
    with collected():
        for at, parameter in enumerate(family.parameters):
            if parameter.name not in found and not optimum.covariance[at, at] < _VAGUE**2:
                endless = [math.copysign(1, bound) for bound in parameter.bounds if math.isinf(bound)]
                if any(_stays_level(family.search(), optimum, at, direction) for direction in endless):
                    found.append(parameter.name)
    return list(dict.fromkeys(found))


def _stays_level(search: Search, optimum: Optimum, at: int, direction: float) -> bool:
    """Follow the profile outwards, for as long as it does."""
    point = optimum.point
    for step in 0.5, 2.0, 6.0:
        held = np.arange(len(point)) == at
        start = point + held * direction * step
        point, value = search.holding(held, start).climb(start)
        if value < optimum.value - _LEVEL:
            return False
    return True
