"""A search for a likelihood that takes seconds to compute, has one peak, and is known only to a tolerance."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchthresh.inference.optimisers.bounded import Optimum, Search

_MOST_STEPS, _MOST_RETREATS = 40, 4
# In standard deviations. A shorter step for the Hessian would magnify the gradient's error.
_STEP = 0.05


class FrugalSearch(Search):
    """Quasi-Newton steps of limited length, which stop as soon as they have little left to gain.

    Args:
        curvature: A guess at minus the Hessian. Each climb improves it.
        strides: The furthest that each coordinate may move in one step.
        gain: A climb ends where it expects to gain less than this, and counts that gain as made.

    Attributes:
        refused: The point, if any, that ended a climb because the function could not be computed there.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        bounds: np.ndarray,
        device: torch.device,
        curvature: np.ndarray,
        strides: np.ndarray,
        gain: float,
    ) -> None:
        super().__init__(function, bounds, device)
        self.curvature, self.strides, self.gain = curvature, strides, gain
        self.refused: np.ndarray | None = None

    def climb(self, start: np.ndarray, least_gain: float | None = None) -> tuple[np.ndarray, float]:
        point = start.clip(*self.bounds.T)
        value, gradient = self.value_and_gradient(point)
        for _ in range(_MOST_STEPS if math.isfinite(value) else 0):
            step = self._newton(point, gradient)
            if (expected := step @ gradient / 2) < (least_gain or self.gain):
                return point, value + expected
            step /= max(1.0, np.abs(step / self.strides).max())
            for _ in range(_MOST_RETREATS):
                moved = (point + step).clip(*self.bounds.T)
                new_value, new_gradient = self.value_and_gradient(moved)
                if not math.isfinite(new_value):
                    # Creeping up to the edge would take the costliest steps that there are.
                    self.refused = moved
                    return point, value
                self._learn(moved - point, gradient - new_gradient)
                # Over a short step the gradients know the rise better than the values do.
                rise = (gradient + new_gradient) @ (moved - point) / 2
                if new_value > value or (rise > 0 and new_value > value - 1e-2):
                    break
                step /= 3
            else:
                break
            point, value, gradient = moved, new_value, new_gradient
        return point, value

    def finish(self, point: np.ndarray, value: float) -> Optimum:
        """Measure the curvature, with one more gradient for each coordinate, and see that the point is the peak."""
        covariance, converged = np.full((len(point),) * 2, np.nan), False
        for _ in range(3):
            value, gradient = self.value_and_gradient(point)
            free = self._free(point, gradient)
            measured = -self._hessian(point, np.flatnonzero(free))
            if not (math.isfinite(value) and np.isfinite(measured).all() and (np.linalg.eigvalsh(measured) > 0).all()):
                covariance[:] = np.nan
                break
            self.curvature = np.diag(self.curvature.diagonal())
            self.curvature[np.ix_(free, free)] = measured
            covariance[:] = 0.0
            covariance[np.ix_(free, free)] = np.linalg.inv(measured)
            before, point = point, self.climb(point)[0]
            value, gradient = self.value_and_gradient(point)
            converged = bool(self._newton(point, gradient) @ gradient / 2 < 10 * self.gain)
            moved = (point - before) @ self.curvature @ (point - before)
            if not converged or (moved < _STEP**2 and (self._free(point, gradient) == free).all()):
                break
        return Optimum(point, value, covariance, ~self._free(point, gradient), converged)

    def _free(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The coordinates that are not pressed against a bound."""
        low, high = self.bounds.T
        return ~(((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0)))

    def _newton(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        free, step = self._free(point, gradient), np.zeros_like(point)
        step[free] = np.linalg.solve(self.curvature[np.ix_(free, free)], gradient[free])
        # The others' gradients can push a coordinate out of its range, although its own does not.
        if (leaving := free & ~self._free(point, step)).any():
            free, step = free & ~leaving, np.zeros_like(point)
            step[free] = np.linalg.solve(self.curvature[np.ix_(free, free)], gradient[free])
        return step

    def _learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """The BFGS update, with Powell's damping to keep the curvature positive."""
        expected = self.curvature @ step
        if not (size := step @ expected) > 0:
            return
        fall = np.where(self.bounds[:, 0] < self.bounds[:, 1], fall, expected)
        if step @ fall < 0.2 * size:
            share = 0.8 * size / (size - step @ fall)
            fall = share * fall + (1 - share) * expected
        self.curvature = self.curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / size

    def _hessian(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Each step is towards 0, where the likelihood is the cheaper."""
        gradient, rows = self.value_and_gradient(point)[1], []
        for at in free:
            length = -math.copysign(_STEP / math.sqrt(max(float(self.curvature[at, at]), 1.0)), point[at])
            value, there = self.value_and_gradient(point + length * (np.arange(len(point)) == at))
            rows.append((there - gradient)[free] / length * (1 if math.isfinite(value) else np.nan))
        hessian = np.array(rows).reshape(len(free), len(free))
        return (hessian + hessian.T) / 2


def crossing(rise: Callable[[float], float], height: float, guess: float, furthest: float) -> float | None:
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
