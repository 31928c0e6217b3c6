"""Searching a family for its optimum, and finding out whether there is one."""

import math

import numpy as np

from torchthresh.inference.ml.family import Family
from torchthresh.inference.optimisers.bounded import Optimum, Search
from torchthresh.inference.optimisers.frugal import FrugalSearch
from torchthresh.messages import collected

# A log-likelihood that falls by less than this has not fallen.
_LEVEL = 1e-3
# Coordinates are of order 1, so a larger standard error says that the data hardly bound one.
_VAGUE = 2.0
# What a climb may leave to gain: at each shape of a scan, and at the end.
_SCAN_GAIN, _LAST_GAIN = 0.1, 1e-8


def maximise(family: Family) -> Optimum:
    """The best of the climbs from each start. Warnings about places that the search only passes through are dropped."""
    with collected() as notes:
        search, scanned = family.search(), np.array([len(each.starts) > 1 for each in family.parameters])
        if family.has_gentle_peaks:
            quick = _with_few_steps(family, search, scanned)
            if quick.converged and np.isfinite(quick.covariance).all():
                return quick._replace(checked=not notes)
        starts = family.starts()
        if scanned.any():
            # One start is Brownian motion, so a model never comes out below the one that it contains.
            profile = [family.same_at(each).search().holding(scanned, each).climb(each, 1e-4) for each in starts]
            starts = [point for point, _ in sorted(profile, key=lambda found: -found[1])[:2]]
        peaks = [search.climb(start) for start in starts]
        return search.finish(*max(peaks, key=lambda found: found[1]))


def _with_few_steps(family: Family, search: Search, scanned: np.ndarray) -> Optimum:
    """Each climb starts from what the last one learnt, and stops when it has little left to gain."""
    narrow = search.bounds[:, 1] - search.bounds[:, 0] <= 1
    curvature, strides = np.diag(np.where(scanned & ~narrow, 2.0, 10.0)), np.where(narrow, 0.3, 1.5)

    def climb(own: Family, start: np.ndarray, held: np.ndarray, gain: float) -> tuple[np.ndarray, float]:
        nonlocal curvature
        frugal = FrugalSearch(own.log_likelihood, search.bounds, search.device, curvature, strides, gain)
        frugal._known = search._known if own is family else {}
        frugal = frugal.holding(held, start)
        found = frugal.climb(start)
        curvature = frugal.curvature
        return found

    starts, nothing = family.starts(), np.zeros_like(scanned)
    if scanned.any():
        profile: list[tuple[np.ndarray, float]] = []
        for start in [starts[0], *sorted(starts[1:], key=lambda each: np.abs(each - starts[0]).tolist())]:
            start = np.where(scanned, start, max(profile, key=lambda found: found[1])[0]) if profile else start
            profile.append(climb(family.same_at(start), start, scanned, _SCAN_GAIN))
        best, second = (point for point, _ in sorted(profile, key=lambda found: -found[1])[:2])
        starts = [best] if _leads_to(search, second, best, scanned, [point for point, _ in profile]) else [best, second]
    if len(starts) > 1:
        starts = [max((climb(family, start, nothing, _LEVEL) for start in starts), key=lambda found: found[1])[0]]
    point, _ = climb(family, starts[0], nothing, _LAST_GAIN)
    return search.finish(point, search.value_and_gradient(point)[0])


def _leads_to(
    search: Search, start: np.ndarray, best: np.ndarray, scanned: np.ndarray, others: list[np.ndarray]
) -> bool:
    """Whether a start is the best one's neighbour along one shape, and the likelihood rises towards it."""
    if scanned.sum() > 1:
        return False
    (here,), (there,) = start[scanned], best[scanned]
    between = any(min(here, there) < each[scanned][0] < max(here, there) for each in others)
    return not between and bool(search.value_and_gradient(start)[1][scanned][0] * (there - here) > 0)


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
