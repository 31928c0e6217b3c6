"""What the rest of the package asks of a process."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from torchthresh.arguments import Domain
from torchthresh.tree import Tree


@dataclass(frozen=True, eq=False)
class Process:
    """A process only holds its parameters as they were given. The distribution that uses it checks them."""

    _domains: ClassVar[dict[str, Domain]] = {}

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._domains}

    def _replace(self, **parameters: Any) -> Self:
        return replace(self, **parameters)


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
    def _drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        """`lengths` ends in `num_nodes`. `root_mean` and the parameters are float64, and end in a dimension of size 1."""
