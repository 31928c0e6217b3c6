"""A second look at a peak: for a rise inside a bound, and for higher peaks that the first search passed over."""

from collections.abc import Sequence

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.inference.optimise.local import Peak, climb, highest, polish
from torchthresh.inference.optimise.objective import Objective

# A rise of less than this is no reason to move.
_GAIN = 1e-6
_MOST_ESCAPES = 5
# Shares of a coordinate's range. The short steps find a sharp peak, and the long ones cross a plateau.
_INWARD_STEPS = (1e-3, 1e-2, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Nearer than these to a sharp bound, a climb may stall; and the usual differences cannot measure a peak to 1%.
_NEAR, _TOO_NEAR_TO_MEASURE = 0.02, 0.005
_CLOSEST = 1e-10


class Stretched:
    """An objective in which each *sharp* coordinate is minus the logarithm of its distance from its upper bound.

    A tip on a branch of a millionth of the tree's height feels noise of that size. So the likelihood can change as much
    between a lambda of 0.99999 and 1 as between 0 and 0.9.
    """

    def __init__(self, plain: Objective) -> None:
        self._plain, self._upper = plain, plain.bounds[:, 1]
        self._sharp = plain.sharp & (plain.bounds[:, 0] < plain.bounds[:, 1])
        bounds = np.column_stack([self.stretched(end) for end in plain.bounds.T])
        self.objective = Objective(self._evaluate, bounds) if self._sharp.any() else plain

    def stretched(self, point: Floats) -> Floats:
        result = point.clip(*self._plain.bounds.T)
        result[self._sharp] = -np.log(self._upper[self._sharp] - result[self._sharp] + _CLOSEST)
        return result

    def plain(self, point: Floats) -> Floats:
        result, (low, high) = point.copy(), self.objective.bounds.T
        result[self._sharp] = self._upper[self._sharp] + _CLOSEST - np.exp(-point[self._sharp])
        result = np.where(point <= low, self._plain.bounds[:, 0], result)
        return np.where(point >= high, self._upper, result).clip(*self._plain.bounds.T)

    def plain_peak(self, peak: Peak) -> Peak:
        slopes = self._slopes(peak.point)
        return peak._replace(point=self.plain(peak.point), covariance=slopes[:, None] * peak.covariance * slopes)

    def is_near_a_sharp_bound(self, point: Floats, within: float = _NEAR) -> bool:
        distances = (self._upper - point)[self._sharp]
        return bool(((distances > 0) & (distances < within)).any())

    def _slopes(self, point: Floats) -> Floats:
        return np.exp(-np.where(self._sharp, point, 0.0))

    def _evaluate(self, point: Floats, with_gradient: bool) -> tuple[float, Floats]:
        if not with_gradient:
            return self._plain.value(self.plain(point)), np.zeros_like(point)
        value, gradient = self._plain.value_and_gradient(self.plain(point))
        return value, gradient * self._slopes(point)


def second_look(objective: Objective, peak: Peak, others: Sequence[Floats] = (), noisy: bool = False) -> Peak:
    """The same peak, unless a higher one is found. One that still rises inside a bound has not converged.

    Args:
        others: Points that may lead to a higher peak.
    """
    if peak.value == -np.inf:
        return peak
    stretched = Stretched(objective)
    fine = stretched.objective
    starts = [stretched.stretched(point) for point in others]
    too_near = stretched.is_near_a_sharp_bound(peak.point, _TOO_NEAR_TO_MEASURE)
    remeasure = too_near or (not peak.converged and fine is not objective)
    if remeasure:
        starts.append(stretched.stretched(peak.point))
    for _ in range(_MOST_ESCAPES):
        if (inside := _higher_inside(objective, stretched, peak.point, peak.value)) is not None:
            starts.append(inside)
        if not starts:
            return peak
        point, value = highest([climb(fine, start, 1e-8) for start in starts])
        if value > peak.value + _GAIN or (remeasure and not peak.converged and value > peak.value - _GAIN):
            peak = stretched.plain_peak(polish(fine, point, value, noisy))
        elif remeasure and value > peak.value - _GAIN:
            measured = stretched.plain_peak(polish(fine, point, value, noisy))
            return (
                peak._replace(covariance=measured.covariance)
                if (measured.on_bound == peak.on_bound).all()
                else measured
            )
        else:
            return peak._replace(converged=peak.converged and inside is None)
        starts, remeasure = [], False
    return peak._replace(converged=False)


def climb_and_escape(objective: Objective, start: Floats, least_gain: float = 1e-10) -> tuple[Floats, float]:
    """As `climb`, but it can follow the function near a sharp bound, and does not stop on one that it could leave."""
    stretched = Stretched(objective)
    point, value = climb(objective, start, least_gain)
    if stretched.is_near_a_sharp_bound(start) or stretched.is_near_a_sharp_bound(point):
        nearer = start if objective.value(start.clip(*objective.bounds.T)) > value else point
        fine_point, fine_value = climb(stretched.objective, stretched.stretched(nearer), least_gain)
        point, value = highest([(point, value), (stretched.plain(fine_point), fine_value)])
    for _ in range(_MOST_ESCAPES):
        if value == -np.inf or (inside := _higher_inside(objective, stretched, point, value)) is None:
            break
        fine_point, value = climb(stretched.objective, inside, least_gain)
        point = stretched.plain(fine_point)
    return point, value


def _higher_inside(objective: Objective, stretched: Stretched, point: Floats, value: float) -> Floats | None:
    """In the stretched coordinates, the best of some steps from each bound at which the gradient points inwards."""
    low, high = objective.bounds.T
    if not (on_bound := ((point <= low) | (point >= high)) & (low < high)).any():
        return None
    gradient = objective.value_and_gradient(point)[1]
    inwards: Flags = on_bound & (np.where(point <= low, gradient, -gradient) > 0)
    fine, origin, tried = stretched.objective, stretched.stretched(point), []
    for at in np.flatnonzero(inwards):
        span = min(fine.bounds[at, 1] - fine.bounds[at, 0], 40.0) * np.sign(gradient[at])
        for share in _INWARD_STEPS:
            moved = origin + span * share * (np.arange(len(point)) == at)
            tried.append((moved, fine.value(moved)))
    best = highest(tried) if tried else None
    return best[0] if best is not None and best[1] > value + _GAIN else None
