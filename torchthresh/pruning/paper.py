"""Simpson's rule and the Gaussian kernel method: Algorithms 1 and 2 of Hiscott et al. (2016), batched and rescaled.

Each node has `intervals + 1` even points between two quantiles of its prior. The grids move with the parameters, so
gradients are exactly those of the approximation.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.observations.emission import Emission, normal_mass
from torchthresh.pruning.densities import Points
from torchthresh.pruning.methods import GaussianKernel, Simpson
from torchthresh.pruning.panels import Coordinates, PanelDensities, gauss
from torchthresh.pruning.posteriors import Group
from torchthresh.pruning.schedule import Step
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import Memo, VectorRule


class PaperRule(VectorRule):
    """
    Args:
        variance, gain, prior: `[rows, num_nodes]` Each branch's variance and gain, and each node's prior variance.
        emission: With one batch dimension, and no noise.
    """

    def __init__(
        self,
        topology: Topology,
        method: Simpson | GaussianKernel,
        variance: Tensor,
        gain: Tensor,
        prior: Tensor,
        emission: Emission,
    ) -> None:
        self._count, self._simpson = method.intervals, isinstance(method, Simpson)
        super().__init__(topology, variance, (len(variance),), self._count + 1, len(variance) * self._count**2)
        own, node = self.index(topology.branch >= 0)[:, None], self.index(topology.node)
        self._variance = torch.where(own, variance.T[node], 0.0)
        self._gain = torch.where(own, gain.T[node], 1.0)
        self._prior, self._emission = prior.T[node], emission.map(lambda part, _: part.transpose(0, 1))
        self.recompute &= prior.requires_grad or emission.edges.requires_grad
        num_tips = len(topology.tips)
        tail = num_tips * self._count**-4.0 / (2 * max(1, num_tips - 1))
        self._reach = -float(torch.special.ndtri(torch.tensor(tail, dtype=torch.float64, device="cpu")))
        self._unit = torch.linspace(-1, 1, self._count + 1, dtype=torch.float64, device=variance.device)
        self._half_width = self._reach * _root(self._prior)

    def tip_factors(self, slots: Ints) -> Tensor:
        return self.reserved[1]

    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        here, above = self.index(slots), self.index(self.topology.parent[slots])
        start = self._gain[here, :, None] * self._grid(above)
        if self.topology.left[slots[0]] < 0:
            return self._emission_of(slots)._replace(noise=self._variance[here]).factor(start)
        if slots[0] == len(self.topology.parent) - 2:
            return own
        return self._integrate(own, here, start, self._variance[here], self._simpson)

    def root_weights(self, message: Tensor) -> Tensor:
        root = self.index(np.array([len(self.topology.parent) - 2]))
        weights = self._weights(root, torch.zeros_like(message[..., :1]), self._variance[root], self._simpson)[
            ..., 0, :
        ]
        return torch.where(self._variance[root, :, None] > 0, weights, 1 / (self._count + 1))

    def descend(self, step: Step, from_parents: Tensor, memo: Memo) -> Tensor:
        """Algorithm 2: the likelihood of the data outside each node's clade, through the transition run backwards."""
        slots = self.schedule.order[step.slots]
        if slots[0] >= len(self.topology.parent) - 2:
            return torch.ones_like(from_parents)
        if self.topology.left[slots[0]] < 0:
            return from_parents
        result = self._outside(slots, from_parents, self._grid(self.index(slots)), self._simpson)
        return result / result.detach().abs().amax(-1, keepdim=True)

    def posteriors(self, first_row: int) -> Iterator[Group]:
        """Densities are quadratic on each pair of intervals.

        A tip, which the paper leaves out, gets edges at its bounds.
        """
        for slots, outside, own in self.visits():
            real = self.topology.branch[slots] >= 0
            slots, outside, own = slots[real], outside[self.index(real)], own[self.index(real)]
            if not len(slots):
                continue
            here = self.index(slots)
            edges, prior = self._grid(here)[..., ::2], self._prior[here, :, None]
            if self.topology.left[slots[0]] < 0:
                emission = self._emission_of(slots)
                edges = torch.cat([edges, emission.edges.clamp(edges[..., :1], edges[..., -1:])], dim=-1).sort().values
                x, weights = (part.flatten(2) for part in gauss(edges, 3))
                values = self._outside(slots, outside, x, simpson=False) * emission.factor(x) * _bell(x, prior)
                masses = (values * weights).unflatten(2, (-1, 3))
            else:
                values = (outside * own * _bell(self._grid(here), prior)).unfold(-1, 3, 2)
                u, weights = (part[0] for part in gauss(self._unit[[0, -1]], 3))
                masses = values @ torch.stack([u * (u - 1) / 2, 1 - u * u, u * (u + 1) / 2]) * weights
            masses = (masses / masses.sum((-2, -1), keepdim=True).where(prior[..., None] > 0, 1.0)).flatten(0, 1)
            targets = (
                self.topology.branch[slots, None] + (first_row + np.arange(self.batch[0])) * len(self.topology.slot)
            ).ravel()
            fixed = (prior == 0).flatten().cpu().numpy()
            densities = PanelDensities(Coordinates(), edges.flatten(0, 1), masses, masses.new_zeros((len(masses), 2)))
            yield Group(targets[~fixed], densities.take(self.index(~fixed)))
            yield Group(targets[fixed], Points(masses.new_zeros((int(fixed.sum()), 1))))

    def _emission_of(self, slots: Ints) -> Emission:
        tips = self.index(self.topology.branch[slots])
        return self._emission.map(lambda part, _: part[tips])

    def _grid(self, slots: Tensor) -> Tensor:
        return self._half_width[slots, :, None] * self._unit

    def _outside(self, slots: Ints, from_parents: Tensor, x: Tensor, simpson: bool) -> Tensor:
        here, above = self.index(slots), self.index(self.topology.parent[slots])
        share = self._prior[above] / self._prior[here].where(self._prior[here] > 0, 1.0)
        start, variance = (self._gain[here] * share)[..., None] * x, self._variance[here] * share
        if x.shape[-1] == self._count + 1:
            return self._integrate(from_parents, above, start, variance, simpson)
        # These points are off the parent's grid, so with no variance the rule must interpolate.
        values = self._weights(above, start, variance + 1e-20 * self._prior[above], simpson) @ from_parents[..., None]
        return torch.where(self._prior[above, :, None] > 0, values[..., 0], from_parents[..., :1])

    def _integrate(self, values: Tensor, slots: Tensor, start: Tensor, variance: Tensor, simpson: bool) -> Tensor:
        """With no variance, the two grids are the same or one is a point, and the message passes as it is."""
        integrals = (self._weights(slots, start, variance, simpson) @ values[..., None])[..., 0]
        return torch.where(variance[..., None] > 0, integrals, values)

    def _weights(self, slots: Tensor, start: Tensor, variance: Tensor, simpson: bool) -> Tensor:
        """`[slots, rows, starts, points]` The rule for a function on the slots' grids, under a Gaussian from each
        start.
        """
        sd = variance.where(variance > 0, 1.0).sqrt()[..., None, None]
        half_width = self._half_width[slots, :, None, None]
        step = 2 * half_width.where(half_width > 0, 1.0) / self._count / sd
        standard = (self._grid(slots)[..., None, :] - start[..., None]) / sd
        if simpson:
            pattern = 2.0 + 2.0 * (torch.arange(self._count + 1, device=sd.device) % 2)
            pattern[:: self._count] = 1.0
            return _bell(standard, 1.0) * (step * pattern.to(sd.dtype) / 3)
        # The first moments of the Gaussian over each pair of intervals, about its middle and in units of one interval.
        ends, offset = standard[..., ::2], -standard[..., 1::2] / step
        heights, mass = _bell(ends, 1.0) / step, normal_mass(ends[..., :-1], ends[..., 1:])
        first = offset * mass + heights[..., :-1] - heights[..., 1:]
        second = offset * first + mass / step**2 - heights[..., :-1] - heights[..., 1:]
        pad = torch.nn.functional.pad
        even = pad(second - first, (0, 1)) / 2 + pad(second + first, (1, 0)) / 2
        return torch.stack([even, pad(mass - second, (0, 1))], dim=-1).flatten(-2)[..., :-1]


def _root(variance: Tensor) -> Tensor:
    return torch.where(variance > 0, variance.where(variance > 0, 1.0).sqrt(), 0.0)


def _bell(x: Tensor, variance: Tensor | float) -> Tensor:
    """The normal density, without its factor of one over the standard deviation."""
    variance = variance.where(variance > 0, 1.0) if isinstance(variance, Tensor) else variance
    return torch.exp((x * x / (-2 * variance)).clamp(min=-700.0)) / math.sqrt(2 * math.pi)
