"""The problem that pruning solves, and how a batch of them is passed.

A liability starts at 0 at the origin. Down the branch above node `v`, whose parent is `u`,

    X[v] = exp(log_scale[u] - log_scale[v]) * X[u] + Normal(0, variance[v])

and the problem is the probability that `lower[i] < X[i] <= upper[i]` at every tip. This is Brownian motion in
`X * exp(log_scale)`; the scale is kept apart, as a constant, because that product can overflow. The root's variance is
that of its stem. A missing tip has the interval from minus to plus infinity.

Everything that has a gradient is *packed* into one row: `[variance (num_nodes), lower (num_tips), upper (num_tips)]`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.compiled import Flags, Floats, Ints
from torchthresh.pruning.draft import Boxes
from torchthresh.pruning.topology import Topology


class Problem(NamedTuple):
    """float64 tensors whose leading dimensions broadcast. `log_scale` must not require a gradient."""

    variance: Tensor
    lower: Tensor
    upper: Tensor
    log_scale: Tensor | None = None

    def pack(self) -> tuple[Tensor, Tensor | None]:
        """The packed rows and the log scales, with the same batch shape."""
        batch = torch.broadcast_tensors(*(part[..., 0] for part in self if part is not None))[0].shape
        packed = torch.cat([part.expand(*batch, -1) for part in (self.variance, self.lower, self.upper)], dim=-1)
        return packed, None if self.log_scale is None else self.log_scale.expand(*batch, -1)


def on_host(tensor: Tensor) -> Floats:
    """The values as a `[batch, columns]` array."""
    return tensor.detach().reshape(-1, tensor.shape[-1]).cpu().numpy()


def to_boxes(topology: Topology, packed: Floats, log_scale: Floats | None, rows: Ints) -> tuple[Boxes, Flags, Flags]:
    """Some rows by slot; whether each is valid; and whether it is valid and has no empty interval."""
    num_nodes, num_tips = len(topology.slot), len(topology.tip_names)
    given, low, high = np.split(packed[rows], [num_nodes, num_nodes + num_tips], axis=1)
    shape = len(rows), len(topology.parent)
    scales = np.zeros(shape) if log_scale is None else np.ascontiguousarray(log_scale[rows][:, topology.site])
    largest = given.max(axis=1, keepdims=True)
    unit = np.where(largest > 0, np.sqrt(largest), 1.0)
    variance, lower, upper = np.zeros(shape), np.full(shape, -np.inf), np.full(shape, np.inf)
    variance[:, topology.slot] = given / unit**2
    lower[:, topology.tips], upper[:, topology.tips] = low / unit, high / unit
    valid = (given.min(axis=1) >= 0) & np.isfinite(largest[:, 0]) & np.isfinite(scales).all(axis=1)
    valid &= ~(np.isnan(low) | np.isnan(high)).any(axis=1)
    return Boxes(variance, scales, lower, upper, unit), valid, valid & (lower < upper).all(axis=1)
