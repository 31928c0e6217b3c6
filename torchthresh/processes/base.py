"""What the rest of the package asks of a process.

Methods are given the parameters as keywords, in float64. Each ends in a dimension of size 1, or in its own if it is a
vector; everything to the left is batch.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.arguments import Domain, Placement
from torchthresh.processes.increments import Increment
from torchthresh.tree import Tree


@dataclass(frozen=True, eq=False)
class Process:
    """A process only holds its parameters as they were given. The distribution that uses it checks them."""

    domains: ClassVar[dict[str, Domain]] = {}
    vectors: ClassVar[tuple[str, ...]] = ()

    def given_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.domains}

    def with_parameters(self, **parameters: Any) -> Self:
        return replace(self, **parameters)

    def as_tensors(self, placement: Placement) -> dict[str, Tensor]:
        tensors = {name: placement.tensor(name, value) for name, value in self.given_parameters().items()}
        return {
            name: torch.atleast_1d(value) if name in self.vectors else value[..., None]
            for name, value in tensors.items()
        }

    def check_shapes(self, tree: Tree, **parameters: Tensor) -> None:
        """Raise if a vector has the wrong length."""


class Drift(NamedTuple):
    """A Gaussian process on a tree, as `[..., num_nodes]` tensors.

    At node `v` with parent `u`, the deviation from `mean` is that at `u` times `exp(log_scale[u] - log_scale[v])`,
    plus a new normal term of variance `variance[v]`.
    """

    mean: Tensor
    """May end in a dimension of size 1."""
    variance: Tensor
    log_scale: Tensor | None = None
    """None stands for 0."""


@dataclass(frozen=True, eq=False)
class GaussianProcess(Process, ABC):
    """A process that is Brownian motion on some clock and scale."""

    @abstractmethod
    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        """`lengths` ends in `num_nodes`."""


@dataclass(frozen=True, eq=False)
class LevyProcess(Process, ABC):
    """Brownian motion of some `rate`, which may be 0, plus independent jumps. The methods describe the jumps."""

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        return Drift(root_mean, parameters["rate"] * lengths)

    @abstractmethod
    def cumulant(self, s: Tensor, **parameters: Tensor) -> Tensor:
        """`log E exp(s J)` for the jumps `J` in unit time. At imaginary `s` this is the characteristic exponent.

        At a real `s` for which it does not exist, it must be infinite or NaN.
        """

    @abstractmethod
    def log_intensity(self, size: Tensor, **parameters: Tensor) -> Tensor:
        """The logarithm of the Lévy density: how often jumps of each size come."""

    @abstractmethod
    def typical_jump(self, **parameters: Tensor) -> Tensor:
        """The scale on which that density changes."""

    @abstractmethod
    def draw(self, lengths: Tensor, **parameters: Tensor) -> Tensor:
        """The sum of the jumps on each branch. `lengths` has the full shape."""

    @abstractmethod
    def increment(self, duration: float, variance: float, **parameters: float) -> Increment:
        """The change along one branch, whose Brownian part has this variance."""

    infinitely_many_jumps: ClassVar[bool] = False
    """Whether every branch has endless small jumps, rather than a chance of none."""


@dataclass(frozen=True, eq=False)
class TransitionProcess(Process, ABC):
    """A process known by its transition density."""

    @abstractmethod
    def transition(self, x: Tensor, t: Tensor, **parameters: Tensor) -> Distribution:
        """The distribution after a time `t` above 0, from `x`. Here the parameters broadcast with `x` as they are."""

    def default_root(self, **parameters: Tensor) -> Distribution | None:
        """The root's distribution, if the process has a natural one."""
        return None
