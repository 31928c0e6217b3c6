"""Processes that are known by their transition densities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Gamma

from torchthresh.arguments import POSITIVE, Domain, Value
from torchthresh.processes.base import TransitionProcess
from torchthresh.processes.logit import LogitBeta
from torchthresh.processes.noncentral import NoncentralGamma


@dataclass(frozen=True, eq=False)
class CoxIngersollRoss(TransitionProcess):
    """A positive trait that is pulled towards an optimum: `dX = alpha (optimum - X) dt + sqrt(rate X) dW`.

    By default the root has the stationary distribution, a Gamma of mean `optimum` and shape `2 alpha optimum / rate`.
    """

    alpha: Value
    optimum: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"alpha": POSITIVE, "optimum": POSITIVE, "rate": POSITIVE}

    def transition(self, x: Tensor, t: Tensor, **parameters: Tensor) -> Distribution:
        alpha, inverse_scale = parameters["alpha"], 2 * parameters["alpha"] / parameters["rate"]
        sharpness = inverse_scale / -torch.expm1(-alpha * t)
        return NoncentralGamma(inverse_scale * parameters["optimum"], sharpness * x * torch.exp(-alpha * t), sharpness)

    def default_root(self, **parameters: Tensor) -> Distribution:
        inverse_scale = 2 * parameters["alpha"] / parameters["rate"]
        return Gamma(inverse_scale * parameters["optimum"], inverse_scale, validate_args=False)


@dataclass(frozen=True, eq=False)
class BetaDrift(TransitionProcess):
    """An allele frequency under drift: from `x`, a Beta of mean `x` and variance `x (1 - x) (1 - exp(-rate t))`.

    By default the root is uniform. This is a model of whole branches: two short ones are not exactly one long one.
    """

    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"rate": POSITIVE}

    def transition(self, x: Tensor, t: Tensor, **parameters: Tensor) -> Distribution:
        return self.transition_from_logit(x.logit(), t, **parameters)

    def transition_from_logit(self, logit: Tensor, t: Tensor, **parameters: Tensor) -> Distribution:
        """The same from a logit, which can tell a frequency from 1 long after it has rounded to it."""
        drift = (parameters["rate"] * t).clamp(1e-250, 1e250)
        return LogitBeta(logit, -drift - (-torch.expm1(-drift)).log())

    def default_root(self, **parameters: Tensor) -> Distribution:
        one = parameters["rate"].new_ones(())
        return Beta(one, one, validate_args=False)


class Transition(TransitionProcess):
    """A process of your own.

        def student(x, t, scale):
            return torch.distributions.StudentT(3.0, x, scale * t.sqrt())

        Transition(student, scale=0.5)

    Args:
        function: Takes the trait `x` at the top of a branch, the branch's length `t`, and `parameters`, all as tensors
            that broadcast. It returns the distribution at the bottom. That needs `log_prob`; `sample`, to simulate; a
            `support` that does not depend on `x`; and `mean` and `stddev`, or `loc` and `scale`, or `icdf`.
        parameters: Numbers or tensors, which may be batched.
    """

    function: Callable[..., Distribution]
    parameters: dict[str, Value]

    def __init__(self, function: Callable[..., Distribution], **parameters: Value) -> None:
        if not callable(function):
            raise ValueError(f"function must take x and t, and return a distribution, but it is {function!r:.60}.")
        self.__dict__.update(function=function, parameters=parameters)

    def given_parameters(self) -> dict[str, Any]:
        return dict(self.parameters)

    def with_parameters(self, **parameters: Any) -> Self:
        return type(self)(self.function, **self.parameters | parameters)

    def transition(self, x: Tensor, t: Tensor, **parameters: Tensor) -> Distribution:
        return self.function(x, t, **parameters)

    def __repr__(self) -> str:
        return f"Transition({getattr(self.function, '__name__', self.function)})"
