"""Gaussian processes. Parameters are numbers, or tensors whose dimensions are all batch dimensions."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, POSITIVE, REAL, Domain, Value
from torchthresh.processes.base import Drift, GaussianProcess
from torchthresh.processes.paths import path_sums
from torchthresh.tree import Tree

# A branch that shrinks a deviation by exp(-60) has forgotten it. Counting no further keeps the scale in range.
_FORGOTTEN = 60.0


@dataclass(frozen=True, eq=False)
class Brownian(GaussianProcess):
    """Brownian motion.

    Args:
        rate: The variance gained for each unit of branch length.
    """

    rate: Value = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"rate": POSITIVE}

    def _drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        return Drift(root_mean, parameters["rate"] * lengths)


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(GaussianProcess):
    """Brownian motion that is pulled towards an optimum: `dX = alpha (optimum - X) dt + sqrt(rate) dW`.

    The root is not assumed stationary. For that, give `root_mean=optimum` and `root_variance=rate / (2 * alpha)`.

    Args:
        alpha: The strength of the pull, for each unit of branch length. At 0 this is Brownian motion.
        optimum: The value that the trait is pulled towards.
        rate: The variance gained for each unit of branch length, over a short time.
    """

    alpha: Value
    optimum: Value = 0.0
    rate: Value = 1.0
    _domains: ClassVar[dict[str, Domain]] = {"alpha": NONNEGATIVE, "optimum": REAL, "rate": POSITIVE}

    def _drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        pull, optimum = parameters["alpha"] * lengths, parameters["optimum"]
        log_scale = path_sums(tree, pull.clamp(max=_FORGOTTEN))
        mean = root_mean * torch.exp(-log_scale) - optimum * torch.expm1(-log_scale)
        return Drift(mean, parameters["rate"] * lengths * mean_growth(-2 * pull), log_scale)


def mean_growth(x: Tensor) -> Tensor:
    """`(exp(x) - 1) / x`, with the right derivatives at 0."""
    small = x.abs() < 0.02
    near, far = torch.where(small, x, 0.0), torch.where(small, 1.0, x)
    total = torch.ones_like(x)
    for n in range(9, 1, -1):
        total = 1 + total * near / n
    return torch.where(small, total, torch.expm1(far) / far)
