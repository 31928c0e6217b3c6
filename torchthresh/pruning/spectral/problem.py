"""The problem that pruning solves, and how a batch of them is passed.

A liability starts at 0 at the origin. Down the branch above node `v`, whose parent is `u`,

    X[v] = exp(log_scale[u] - log_scale[v]) * X[u] + Normal(0, variance[v])

and the problem is the probability that `lower[i] < X[i] <= upper[i]` at every tip. This is Brownian motion in
`X * exp(log_scale)`; the scale is kept apart, as a constant, because that product can overflow. The root's variance is
that of its stem. A missing tip has the interval from minus to plus infinity.

A tip may also be *weighted*: its `cuts` divide the line into states, and each state counts by its weight.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.arguments import batch_of
from torchthresh.compiled import Floats
from torchthresh.pruning.topology import Topology

LEAST_WEIGHT = 1e-200
"""Stands for a weight of 0 that needs a gradient."""
# exp(-36) is float64's rounding.
FULL_CUTOFF = 36.0


@dataclass(frozen=True, eq=False)
class Task:
    """What is the same for every problem in a batch."""

    topology: Topology
    tolerance: float
    compiled: bool
    """Whether compiled loops may stand in for tensor operations."""
    posterior: bool = False
    """Whether every node's posterior is wanted, rather than the likelihood."""
    full_precision: bool = False
    """Whether messages must be right far into their tails, and not only where the posterior is."""
    weights_move: bool = False
    """Whether the rows end in `free_weights`."""

    @property
    def cutoff(self) -> float:
        """Frequencies and tails are dropped where they fall below `exp(-cutoff)`. Each tip may add to the error."""
        if self.full_precision:
            return FULL_CUTOFF
        return -math.log(self.tolerance * min(1e-2, 20 / len(self.topology.tip_names)))

    @property
    def reach(self) -> float:
        """A window's half-width, in standard deviations. The margin is for a tilt that is slightly off centre."""
        return math.sqrt(2 * self.cutoff) + 1.0


class Packed(NamedTuple):
    """A batch of problems as rows, all with the same batch shape."""

    free: Tensor
    """All that has a gradient: `[variance, lower, upper, cuts, free_weights]`."""
    log_scale: Tensor | None
    weights: Tensor | None

    def rows(self) -> Tensor:
        """`[batch, columns]` `free`, off the tape."""
        return self.free.detach().reshape(-1, self.free.shape[-1])

    def on_host(self) -> tuple[Floats | None, ...]:
        """Each as a `[batch, columns]` array."""
        return tuple(part if part is None else part.detach().reshape(-1, part.shape[-1]).cpu().numpy() for part in self)


class Problem(NamedTuple):
    """float64 tensors whose leading dimensions broadcast. `log_scale` and `weights` have no gradient."""

    variance: Tensor
    lower: Tensor
    upper: Tensor
    log_scale: Tensor | None = None
    cuts: Tensor | None = None
    """`[..., num_tips * (num_states - 1)]`"""
    weights: Tensor | None = None
    """`[..., num_tips * num_states]` A tip's largest is 1, and those outside its interval are 0."""
    free_weights: Tensor | None = None
    """The same again, if a gradient in them is wanted. All must then be above 0."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "Problem":
        return Problem._make(part if part is None else function(part) for part in self)

    def pack(self) -> Packed:
        shapes = [part.shape[:-1] for part in self if part is not None]
        batch = shapes[0]
        if any(shape != batch for shape in shapes):
            batch = batch_of(*self)
        whole = self.map(lambda part: part.expand(*batch, -1))
        free = [whole.variance, whole.lower, whole.upper, whole.cuts, whole.free_weights]
        return Packed(torch.cat([part for part in free if part is not None], dim=-1), whole.log_scale, whole.weights)


class Columns(NamedTuple):
    """Where each part is in a packed row."""

    variance: slice
    lower: slice
    upper: slice
    cuts: slice
    weights: slice

    @classmethod
    def of(cls, topology: Topology, weights: Floats | None) -> "Columns":
        """`weights` ends in a dimension of the weights of all tips."""
        num_tips, num_weights = len(topology.tip_names), 0 if weights is None else weights.shape[-1]
        sizes = len(topology.slot), num_tips, num_tips, max(num_weights - num_tips, 0), num_weights
        return cls(*itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))
