"""A function to maximise, of a few coordinates that are each of order 1, within bounds."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Flags, Floats
from torchthresh.models.shortcuts import Evaluate
from torchthresh.models.spec import ModelSpec
from torchthresh.progress import step_done


class Objective:
    """
    Args:
        evaluate: Its value is minus infinity wherever it cannot be computed.
        bounds: `[coordinates, 2]` Equal bounds hold a coordinate still.
        sharp: The coordinates in which it may change ever more sharply towards the upper bound.
    """

    def __init__(self, evaluate: Evaluate, bounds: Floats, sharp: Flags | None = None) -> None:
        self._evaluate, self.bounds = evaluate, bounds
        self.sharp = np.zeros(len(bounds), dtype=bool) if sharp is None else sharp
        self._known: dict[bytes, tuple[float, Floats]] = {}

    @classmethod
    def of(cls, spec: ModelSpec) -> "Objective":
        """The log-likelihood."""
        parameters = spec.parameters
        evaluate = spec.compiled_likelihood() or by_autograd(
            lambda point: spec.log_likelihood(parameters.values(point)), parameters.device
        )
        return cls(evaluate, parameters.bounds, np.array([each.sharp for each in parameters]))

    def holding(self, which: Flags, point: Floats) -> Self:
        """With some coordinates held. The two share what they have computed."""
        held = copy.copy(self)
        held.bounds = np.where(which[:, None], point[:, None], self.bounds)
        return held

    def value(self, point: Floats) -> float:
        return self._evaluate(point, False)[0]

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        if (key := point.tobytes()) not in self._known:
            step_done()
            self._known[key] = self._evaluate(point, True)
        return self._known[key]

    def gradients(self, points: Floats) -> Floats:
        """`[rows, coordinates]` NaN where there is no value."""
        found = [self.value_and_gradient(point) for point in points]
        return np.array([gradient if np.isfinite(value) else gradient * np.nan for value, gradient in found])


def by_autograd(function: Callable[[Tensor], Tensor], device: torch.device) -> Evaluate:
    def evaluate(point: Floats, with_gradient: bool) -> tuple[float, Floats]:
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            free = torch.tensor(point, device=device, requires_grad=with_gradient)
            value = function(free)
            if not value.isfinite():
                return -np.inf, np.zeros_like(point)
            gradient = torch.autograd.grad(value, free)[0].cpu().numpy() if with_gradient else np.zeros_like(point)
            return value.item(), gradient

    return evaluate
