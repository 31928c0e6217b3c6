"""The problem in several dimensions.

A vector starts at 0 at the origin. Down the branch above node `v`, it is multiplied by a gain, as for one liability,
and a normal vector of `covariance[v]` is added. The problem is the probability that `lower[i] < A @ X[i] <= upper[i]`
at every tip. `A` is the identity, or one of the task's `maps`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.arguments import batch_of
from torchthresh.compiled import Ints
from torchthresh.pruning.spectral.problem import Packed, Task


@dataclass(frozen=True, eq=False, kw_only=True)
class JointTask(Task):
    dimensions: int
    maps: Ints | None = None
    """`[maps, D, D]` Whole numbers, with determinant 1 or -1, so that a periodic window is mapped onto itself."""
    strict: bool = False
    """Whether a problem that is too large raises, rather than warns."""

    @property
    def cutoff(self) -> float:
        """Cost goes as a power of it, so it has less to spare than for one liability."""
        return super().cutoff - 1.5

    @property
    def reach(self) -> float:
        """The margin is smaller than for one liability, since the tilt is found more closely, and costs more."""
        return math.sqrt(2 * self.cutoff) + 0.4


class JointProblem(NamedTuple):
    """float64 tensors whose leading dimensions broadcast."""

    covariance: Tensor
    """`[..., num_nodes, D, D]`"""
    lower: Tensor
    """`[..., num_tips, D]`"""
    upper: Tensor
    log_scale: Tensor | None = None
    """`[..., num_nodes]` With no gradient."""
    choices: Tensor | None = None
    """`[..., num_tips]` Each tip's index into the task's `maps`."""

    def pack(self) -> Packed:
        """The rows are `[covariance, lower, upper]`, and the choices take the place of weights."""
        free = [self.covariance.flatten(-3), self.lower.flatten(-2), self.upper.flatten(-2)]
        batch = batch_of(*free, self.log_scale, self.choices)
        log_scale, choices = (
            part if part is None else part.expand(*batch, -1) for part in (self.log_scale, self.choices)
        )
        return Packed(torch.cat([part.expand(*batch, -1) for part in free], dim=-1), log_scale, choices)
