"""Maximising a smooth function of a few coordinates, each of order 1, within bounds."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.inference.optimisers.blas import one_blas_thread
from torchthresh.progress import step_done

_LONG_STEP, _STEP, _SHORT_STEP, _STEEP = 3e-2, 1e-3, 1e-4, 0.5
# A point is the optimum if Newton's method expects to gain less than this from it.
_GAIN = 1e-6
_FAR, _CLEAR_FALL = 20.0, 1e-2


class Optimum(NamedTuple):
    point: np.ndarray
    value: float
    covariance: np.ndarray
    """The inverse of minus the Hessian, with zeros for coordinates that are on a bound."""
    on_bound: np.ndarray
    converged: bool
    checked: bool = False
    """Whether `value` is known to need no warning. A search holds back all that it hears."""


class Search:
    """
    Args:
        function: From a `[coordinates]` tensor to a differentiable value, which may be minus infinity or NaN.
        bounds: `[coordinates, 2]` Equal bounds hold a coordinate still.
        rough: Whether its gradient has more than the usual rounding, and any bound may be slow to compute.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        bounds: np.ndarray,
        device: torch.device,
        rough: bool = False,
    ) -> None:
        self.rough = rough
        self.function = function
        self.bounds = bounds
        self.device = device
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}

    def holding(self, which: np.ndarray, point: np.ndarray) -> Self:
        held = copy.copy(self)
        held.bounds = np.where(which[:, None], point[:, None], self.bounds)
        return held

    def value(self, point: np.ndarray) -> float:
        with torch.no_grad():
            return float(self.function(torch.tensor(point, device=self.device)).nan_to_num(-np.inf, -np.inf, -np.inf))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self._with_gradient(point)
        return self._known[key]

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        step_done()
        with torch.inference_mode(False), torch.enable_grad():
            free = torch.tensor(point, device=self.device, requires_grad=True)
            value = self.function(free)
            if not value.isfinite():
                return -np.inf, np.zeros_like(point)
            return value.item(), torch.autograd.grad(value, free)[0].cpu().numpy()

    def climb(self, start: np.ndarray, least_gain: float = 1e-10) -> tuple[np.ndarray, float]:
        from scipy.optimize import minimize

        start = start.clip(*self.bounds.T)
        first, gradient = self.value_and_gradient(start)
        if first == -np.inf or (self.bounds[:, 0] == self.bounds[:, 1]).all():
            return start, first
        # L-BFGS-B's first step is the gradient itself, so scale that to about 1.
        scale = max(1.0, float(np.abs(gradient).max()))

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = (first, gradient) if np.array_equal(point, start) else self.value_and_gradient(point)
            # The line search cannot back away from an infinity.
            return (
                ((first - value) / scale, -slope / scale)
                if np.isfinite(value + slope.sum())
                else (1.0, np.zeros_like(point))
            )

        options = {"ftol": least_gain / scale, "gtol": least_gain**0.5 / scale, "maxiter": 500, "maxcor": 20}
        with one_blas_thread():
            found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=self.bounds, options=options)
        return found.x, first - found.fun * scale

    def finish(self, point: np.ndarray, value: float) -> Optimum:
        """Settle which coordinates are on a bound, then polish the others by Newton's method."""
        point = point.copy()
        for at, ends in enumerate(self.bounds):
            # Where the function levels off towards a bound, a climb stops short of it.
            for end in ends[np.isfinite(ends)] if point[at] not in ends else ():
                if self._falls_towards(point, value, at, end):
                    continue
                if (there := self.value(np.where(np.arange(len(point)) == at, end, point))) >= value - _GAIN / 10:
                    point[at], value = end, there
                    break
        covariance, converged = np.full((len(point),) * 2, np.nan), False
        for _ in range(6):
            free = (self.bounds[:, 0] < point) & (point < self.bounds[:, 1])
            value, gradient = self.value_and_gradient(point)
            curvature = self._curvature(point, np.flatnonzero(free))
            if not (np.isfinite(curvature).all() and (np.linalg.eigvalsh(curvature) > 1e-7).all()):
                # On a ridge there is an optimum, but no standard error.
                covariance[:] = np.nan
                converged = bool(np.isfinite(value) and np.abs(gradient[free]).max(initial=0) < 1e-4)
                break
            covariance[:] = 0.0
            covariance[np.ix_(free, free)] = np.linalg.inv(curvature)
            step = covariance @ gradient
            if converged := bool(np.isfinite(value) and step @ gradient / 2 < _GAIN):
                break
            if not self.value(moved := (point + step).clip(*self.bounds.T)) > value:
                break
            point = moved
        return Optimum(point, self.value_and_gradient(point)[0], covariance, ~free, converged)

    def _falls_towards(self, point: np.ndarray, value: float, at: int, end: float) -> bool:
        """Whether a short step rules out a bound at which the function may be slow to compute."""
        axis, distance = np.arange(len(point)) == at, end - point[at]
        if abs(distance) >= _FAR:
            return self.value(point + axis * np.sign(distance)) < value - 1
        return self.rough and self.value(point + axis * distance / 8) < value - _CLEAR_FALL

    def _curvature(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Minus the Hessian. Short steps to one side serve where it dwarfs the gradient's error."""
        if self.rough:
            return -self._hessian(point, free)
        gradient, rows = self.value_and_gradient(point)[1], []
        for at in free:
            step = _SHORT_STEP if point[at] + _SHORT_STEP < self.bounds[at, 1] else -_SHORT_STEP
            value, there = self.value_and_gradient(point + step * (np.arange(len(point)) == at))
            rows.append((gradient - there)[free] / step * (1 if np.isfinite(value) else np.nan))
        found = np.array(rows).reshape(len(free), len(free))
        if np.isfinite(found).all() and (np.linalg.eigvalsh(symmetric := (found + found.T) / 2) > _STEEP).all():
            scales = np.sqrt(symmetric.diagonal())
            if (np.abs(found - symmetric) <= 1e-3 * scales * scales[:, None]).all():
                return symmetric
        return -self._hessian(point, free)

    def _hessian(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """From differences of the gradient, which cost less time and memory on a large tree than second derivatives."""
        rows = []
        for at in free:
            step = _LONG_STEP if self.rough and np.ptp(self.bounds[at]) > 1 else _STEP
            ends = [
                np.where(np.arange(len(point)) == at, point + side, point).clip(*self.bounds.T)
                for side in (-step, step)
            ]
            (first, low), (second, high) = map(self.value_and_gradient, ends)
            rows.append((high - low)[free] / (ends[1] - ends[0])[at] * (1 if np.isfinite(first + second) else np.nan))
        hessian = np.array(rows).reshape(len(free), len(free))
        return (hessian + hessian.T) / 2
