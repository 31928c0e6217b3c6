"""`AdaptivePruning` for jumps with no Brownian part.

A branch is a density, which is tabulated, and a chance of staying put. So what is sharp at a tip is sharp at all its
ancestors.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchthresh.compiled import Ints
from torchthresh.observations.emission import Emission
from torchthresh.pruning.mesh.adaptive import AdaptivePruning
from torchthresh.pruning.mesh.curves import Curve, Logs, fit, points
from torchthresh.pruning.mesh.integrals import Bulks
from torchthresh.pruning.mesh.rule import landmarks
from torchthresh.pruning.panels import Coordinates

# Endless jumps that end this near their start, as a share of its `z`, are lost in rounding, so count as none.
_HOLE, _LEAST_HOLE = 3e-9, 1e-22
_POINT = 1e-12


class LeapPruning(AdaptivePruning):
    """Exact values must have been given some noise.

    Args:
        log_increment: Takes sums of jumps, and the lengths of their branches.
        jump_size: The scale on which that changes.
        activity: Jumps for each unit of length. If they are `endless`, the power of a small distance that gives the
            chance of staying within it.
    """

    def __init__(
        self,
        parents: Ints,
        lengths: Tensor,
        emission: Emission,
        root: Tensor | Distribution,
        coordinates: Coordinates,
        log_increment: Callable[[Tensor, Tensor], Tensor],
        jump_size: float,
        activity: Tensor,
        endless: bool,
        tolerance: float,
        depth: float,
    ) -> None:
        moves = (lengths > 0).cpu().numpy()
        super().__init__(parents, moves, emission, root, coordinates, self._leaps, tolerance, depth)
        self._size, self._activity, self._endless = jump_size, activity * lengths, endless
        self._table_of = self.index((2 * (np.cumsum(moves) - 1)).tolist())
        # Tables are in the logarithm of a sum's size plus this. Only endless jumps have a density that is rough at 0.
        self._offset = _LEAST_HOLE * coordinates.scale / 100 if endless else jump_size
        self._sizes = math.log(self._offset), max(map(abs, coordinates.limits)) + 2 + math.log(coordinates.scale)
        self._tables = self._tabulate(log_increment, lengths[lengths > 0]) if moves.any() else None
        self._marks = landmarks(emission, coordinates)[0]
        self._below: dict[int, list[int]] = {}
        for site, children in self.children.items():
            self._below[site] = self.tips[site] + [tip for child in children for tip in self._below[child]]
        if isinstance(root, Tensor) and not endless:
            self.lasting = coordinates.inward(root) + root.new_tensor([-_POINT, 0.0])

    def log_density(self, sizes: Tensor, nodes: Tensor) -> Tensor:
        assert self._tables is not None
        sizes, nodes = torch.broadcast_tensors(sizes, nodes)
        u = (sizes.abs() + self._offset).log().clamp(max=self._sizes[1])
        which = self._table_of[nodes].flatten() + (sizes > 0).flatten()
        return self._tables.at(which, u.reshape(-1, 1)).values.view(sizes.shape)

    def log_stay(self, node: int) -> Tensor:
        return -self._activity[node]

    def bulks(self, start: Tensor, centre: Tensor, width: Tensor) -> Bulks:
        noise = self.grain(centre) * (1 + 1 / width)
        if not self._endless:
            return Bulks(start, width, torch.zeros_like(width), noise)
        return Bulks(start, width, (_HOLE * start.detach().abs()).clamp(min=_LEAST_HOLE), noise + _HOLE)

    def core(
        self, curves: Curve, which: Tensor, log_density: Callable[[Tensor], Tensor], bulks: Bulks, nodes: Tensor
    ) -> list[Logs]:
        activity, centre, hole = self._activity[nodes, None], bulks.centre[:, None], bulks.hole[:, None]
        if not self._endless:
            return [curves.at(which, centre).plus(Logs.exact(-activity))]
        reach = hole * self.coordinates.log_slope(centre).exp()
        # The mass within a distance goes as a power of it: the activity if that is small, and else what is measured.
        logs = self.log_density(reach * self.like.new_tensor([0.0, -1.0, -2.0]).exp(), nodes[:, None])
        measured, nearer = (1 - logs.diff()).clamp(min=0.1).split(1, dim=1)
        log_mass = logs[:, :1] + reach.log() - torch.where(activity < 0.5, activity, measured).log()
        doubt = torch.where(
            activity < 0.5, 2 * activity * (reach / self._size) ** (1 - activity), 4 * (measured - nearer)
        )
        doubt = doubt.detach().abs().nan_to_num(1.0).clamp(max=1.0)
        found = curves.at(which, centre + hole * self.like.new_tensor([-0.5, 0.5]))
        return [found.plus(Logs(log_mass, doubt, torch.zeros_like(doubt)))]

    def steps(self, site: int) -> Tensor:
        found = self.steps_of(self._below[site])
        if self.lasting is None:
            return found
        return torch.cat([found, self.lasting[1:][(self.lasting[1:, None] != found).all(1)]])

    def seeds(self, site: int) -> Tensor:
        found = self._marks[self._below[site]].ravel()
        edges, marks = super().seeds(site), self.like.new_tensor(np.append(found[np.isfinite(found)], 0.0))
        return torch.cat([edges, marks[((marks[:, None] - edges).abs() > _POINT / 2).all(1)]]).unique()

    def _leaps(self, z: Tensor, nodes: Tensor) -> Distribution:
        return _Leaps(self.coordinates.outward(z), self._size, lambda sizes: self.log_density(sizes, nodes))

    def _tabulate(self, log_increment: Callable[[Tensor, Tensor], Tensor], lengths: Tensor) -> Curve:
        """For each branch a curve for sums below 0, and one for those above."""

        def evaluate(owner: Tensor, u: Tensor) -> Logs:
            parts = [
                log_increment(
                    (some.exp() - self._offset) * (2 * (whose[:, None] % 2) - 1), lengths[whose[:, None] // 2]
                )
                for whose, some in zip(owner.split(200), u.split(200), strict=True)
            ]
            return Logs.exact(torch.cat(parts))

        def allowance(values: Tensor, width: Tensor, peak: Tensor) -> Tensor:
            return self.tolerance + rounding + 1e-12 * values.abs().amin(1)

        rounding = 1e-14 * float(self._activity.detach().max())
        seed = (math.log(self._size) + self.like.new_tensor([-20, -8, -3, 0, 2, 4, 6, 8])).clamp(*self._sizes)
        seed = torch.cat([seed, seed.new_tensor(self._sizes)]).unique()
        curves = fit(evaluate, [seed] * (2 * len(lengths)), allowance)
        self.doubt += len(lengths) * rounding
        if torch.is_grad_enabled():
            curves = [
                Curve.through(
                    each.edges, evaluate(self.index([index] * len(each.alive)), points(each.edges[:-1], each.edges[1:]))
                )
                for index, each in enumerate(curves)
            ]
        return Curve.stack(curves)


class _Leaps(Distribution):
    """Where jumps lead from `loc`, if there are any."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real

    def __init__(self, loc: Tensor, size: float, log_density: Callable[[Tensor], Tensor]) -> None:
        self.loc, self.scale, self._log_density = loc, torch.full_like(loc, size), log_density
        super().__init__(loc.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density(value - self.loc)
