"""Felsenstein's closed form for Gaussian processes, in O(n).

A message towards the root is `(a, b, v)`: the normal density of `b`, with mean `a x` and variance `v`. That covers an
exact tip (`v = 0`), no data (`a = 0`), and a signal that Ornstein-Uhlenbeck shrinks without limit. A message away from
the root is a mean and a variance.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.schedule import Kind, Step
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import by_slot, level_schedule

LOST = 1e-100
"""Below this a signal is lost, and dividing by it would overflow gradients."""


class NormalRule:
    """A `Rule` whose factors are `[slots, *batch, 2]`: a contrast and its variance.

    Args:
        variance, gain: `[..., num_nodes]` A branch multiplies by its gain, and adds a normal term of its variance.
        values: `[..., num_tips]` Deviations from the mean, and 0 where not `observed`.
    """

    taped = True

    def __init__(
        self,
        topology: Topology,
        batch: tuple[int, ...],
        variance: Tensor,
        gain: Tensor,
        values: Tensor,
        observed: Tensor,
        noise: Tensor,
    ) -> None:
        self.topology, self.schedule = topology, level_schedule(topology, 2**30)
        self.reserved = variance.new_tensor([0.0, 0.0, 1.0]).expand(2, *batch, 3)
        order, device = self.schedule.order, variance.device
        branches = torch.broadcast_tensors(by_slot(topology, variance, batch), 1 + by_slot(topology, gain - 1, batch))
        sizes = [step.slots.stop - step.slots.start for step in self.schedule.steps]
        parts = torch.stack(branches, dim=-1)[torch.from_numpy(order).to(device)].split(sizes)
        self._branches = {
            step.slots.start: part.unbind(-1) for step, part in zip(self.schedule.steps, parts, strict=True)
        }
        own = torch.stack(
            torch.broadcast_tensors(observed.to(values.dtype), values, torch.where(observed, noise, 1.0)), dim=-1
        )
        self._tips, self._observed = own.expand(*batch, -1, -1).movedim(-2, 0), observed

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Any]:
        children = None
        if from_children is None:
            tips = self.topology.branch[self.schedule.order[step.slots]]
            a, b, v = self._tips[torch.from_numpy(tips).to(self.reserved.device)].unbind(-1)
            factor = torch.stack([torch.zeros_like(v), torch.ones_like(v)], dim=-1)
        elif step.kind == Kind.ORIGIN:
            return from_children, from_children[..., 1:], None
        else:
            children = from_children.unflatten(0, (2, -1))
            (a1, a2), (b1, b2), (v1, v2) = (part.unbind(0) for part in children.unbind(-1))
            a = torch.maximum(a1, a2).detach()
            some = a > LOST
            divisor = torch.where(some, a, 1.0)
            r1, r2 = torch.where(some, a1 / divisor, 1.0), torch.where(some, a2 / divisor, 0.0)
            spread = r1 * r1 * v2 + r2 * r2 * v1
            factor = torch.stack([r2 * b1 - r1 * b2, spread], dim=-1)
            singular = spread == 0
            spread = torch.where(singular, 1.0, spread)
            a = a * some
            b = torch.where(singular, b1, (r1 * b1 * v2 + r2 * b2 * v1) / spread)
            v = v1 * v2 / spread
        variance, gain = self._branches[step.slots.start]
        return torch.stack([a * gain, b, v + a * a * variance], dim=-1), factor, (children, (a, b, v))

    def descend(self, step: Step, from_parents: Tensor, memo: Any) -> Tensor:
        if step.kind == Kind.ORIGIN:
            return torch.zeros_like(from_parents)
        (variance, gain) = self._branches[step.slots.start]
        (mean, spread, unused) = from_parents.unbind(-1)
        return torch.stack([gain * mean, gain * gain * spread + variance, unused], dim=-1)

    def down(self, step: Step, outside: Tensor, memo: Any) -> Tensor:
        return outside if memo is None else _condition(outside, *memo[0].flip(0).unbind(-1)).flatten(0, 1)

    def contrasts(self) -> tuple[Tensor, ...]:
        """`[slots, *batch]` Independent contrasts and their variances. Slots that have none give 0, and 1 or more."""
        return passes.inside(self, keep_trail=False).factors.unbind(-1)

    def log_likelihood(self) -> Tensor:
        """Tips at distance 0 have no density: the result is minus infinity if they differ, and NaN if they do not."""
        contrast, spread = self.contrasts()
        safe = torch.where(spread == 0, 1.0, spread)
        total = -0.5 * (contrast**2 / safe + safe.log()).sum(0) - 0.5 * math.log(2 * math.pi) * self._observed.sum(
            -1
        ).to(safe.dtype)
        total = torch.where((spread == 0).any(0), torch.nan, total)
        return torch.where(((spread == 0) & (contrast != 0)).any(0), -torch.inf, total)

    def posterior(self, leave_out: bool = False) -> tuple[Tensor, Tensor]:
        """`[*batch, num_nodes]` Means and variances: given all the data, or only those outside each node's clade."""
        slots, found = [], []
        for visit in passes.outside(self, passes.inside(self, keep_trail=True).trail):
            if visit.memo is not None:
                slots.append(self.schedule.order[visit.step.slots])
                found.append(visit.outside if leave_out else _condition(visit.outside, *visit.memo[1]))
        order = np.argsort(np.concatenate(slots))[self.topology.slot]
        mean, variance, _ = torch.cat(found)[torch.from_numpy(order).to(self.reserved.device)].movedim(0, -2).unbind(-1)
        return mean, variance


def _condition(outside: Tensor, a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    mean, spread, _ = outside.unbind(-1)
    total = a * a * spread + v
    total = torch.where(total == 0, 1.0, total)
    return torch.stack(
        [mean + a * spread * (b - a * mean) / total, spread * v / total, torch.zeros_like(total)], dim=-1
    )
