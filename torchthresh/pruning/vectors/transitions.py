"""Pruning for any transition density, on a mesh for each node."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.observations.sight import Counts, Sight
from torchthresh.pruning.compiled import Floats, Ints
from torchthresh.pruning.densities import Points
from torchthresh.pruning.posteriors import Group
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import quadrature
from torchthresh.pruning.vectors.meshes import Profile, profiles
from torchthresh.pruning.vectors.panels import Coordinates, PanelDensities, gauss
from torchthresh.pruning.vectors.rule import VectorRule

MAX_PANELS = 160


class Resolution(NamedTuple):
    order: int
    """Gauss points in a panel."""
    fineness: float
    """Panels across the width of a feature, about."""

    @classmethod
    def for_tolerance(cls, tolerance: float) -> "Resolution":
        digits = -math.log10(tolerance)
        return cls(max(4, round(2 + digits)), 0.4 + digits / 10)


class MeshRule(VectorRule):
    """What the rules on meshes share. `edges` is `[slots - 1, panels + 1]`, or has one row for all."""

    coordinates: Coordinates
    edges: Tensor

    def __init__(
        self, topology: Topology, batch: tuple[int, ...], sight: Sight, root: Tensor | Distribution, tolerance: float
    ) -> None:
        self.topology, self.root, self.resolution = topology, root, Resolution.for_tolerance(tolerance)
        self.batch = tuple(batch)
        self.sight = sight.map(lambda part, more: part.expand(*batch, *part.shape[-1 - more :]).movedim(-1 - more, 0))

    def start(self, entries_a_point: int) -> None:
        """Call once `edges` is set."""
        self.points = self.coordinates.outward(quadrature.mesh_points(self.edges, self.resolution.order))
        size = self.points.shape[1]
        VectorRule.__init__(
            self, self.topology, self.edges, self.batch, size, size * (entries_a_point + math.prod(self.batch))
        )

    def landmarks(self) -> tuple[Floats, Floats]:
        """`[num_tips, marks]` Where each tip's factor changes, over the whole batch, and across what width: 0 if at
        once.
        """
        sight, coordinates = self.sight, self.coordinates
        with torch.no_grad():
            x = torch.cat([sight.edges, sight.point[..., None]], dim=-1)
            z = torch.where(x.isfinite(), coordinates.inward(x), torch.nan)
            widths = sight.noise.sqrt()[..., None] / coordinates.slope(
                coordinates.outward(z.clamp(*coordinates.limits))
            )
            if sight.counts is not None:
                logit, width = sight.counts.landmark()
                low, z, high = (
                    coordinates.inward(coordinates.from_logit(logit + side * width))[..., None] for side in (-1, 0, 1)
                )
                widths = (high - low) / 2
            return z.flatten(1).cpu().numpy(), widths.clamp(max=1.0).flatten(1).cpu().numpy()

    def sight_of(self, slots: Ints) -> Sight:
        tips = self.index(self.topology.branch[slots])
        return self.sight.map(lambda part, _: part[tips])

    def points_of(self, slots: Ints) -> Tensor:
        """`[slots, *ones, points]`"""
        points = self.points[self.index(slots % len(self.points))]
        return points.view(len(slots), *[1] * len(self.batch), -1)

    def tip_factors(self, slots: Ints) -> Tensor:
        sight, x = self.sight_of(slots), self.points_of(slots)
        if sight.counts is None:
            return sight.factor(x)
        return Counts(*(part[..., None] for part in sight.counts)).log_factor(self.coordinates.logit(x)).exp()

    def root_weights(self, message: Tensor) -> Tensor:
        root, coordinates, edges = self.root, self.coordinates, self.edges[-1]
        if isinstance(root, Tensor):
            return quadrature.interpolation_weights(edges, self.resolution.order, coordinates.inward(root))
        count = root.batch_shape.numel()

        def log_density(z: Tensor, _: Tensor) -> Tensor:
            x = coordinates.outward(z).view(count, -1).T.reshape(-1, *root.batch_shape)
            return (log_prob_within(root, x) + coordinates.slope(x).log()).reshape(-1, count).T.reshape(z.shape)

        centre, width = (part.reshape(1, count) for part in quadrature.bulk_on(coordinates, root))
        cuts = quadrature.following(centre, width, self.resolution.fineness)
        bounds = [
            torch.as_tensor(getattr(root.support, name), dtype=cuts.dtype, device=cuts.device)
            for name in ("lower_bound", "upper_bound")
            if hasattr(root.support, name)
        ]
        cuts = torch.cat(
            [cuts, *(coordinates.inward(bound).expand(root.batch_shape).reshape(1, count, 1) for bound in bounds)],
            dim=-1,
        )
        weights = quadrature.product_weights(edges[None], self.resolution.order, cuts, log_density, screen=False)
        return quadrature.with_tails(weights, coordinates.limits, log_density).view(*root.batch_shape, -1)

    def root_profile(self) -> Profile:
        if isinstance(self.root, Tensor):
            centres = _host(self.coordinates.inward(self.root))
            widths = np.full(len(centres), 1e-3)
        else:
            centres, widths = map(_host, quadrature.bulk_on(self.coordinates, self.root))
        return Profile.around(centres, widths, self.coordinates.limits)

    def posteriors(self, rows: Ints, at_root: np.ndarray, noisy: bool) -> Iterator[Group]:
        """
        Args:
            rows: The places of this batch in the caller's.
            at_root: Marks the nodes at distance 0 from the root.
            noisy: Whether a tip stands for its trait plus noise. Such a tip then answers only to `cdf`.
        """
        slots, num_tips, visits = self.topology.slot, len(self.topology.tips), self.visits()
        order = self.index(np.argsort(np.concatenate([visit[0] for visit in visits]))[slots])
        outside, own = (
            torch.cat(parts)[order].reshape(len(slots), rows.size, -1)
            for parts in ([visit[1] for visit in visits], [visit[2] for visit in visits])
        )
        outside = outside / (outside * own).sum(-1, keepdim=True)
        sight = self.sight.map(lambda part, more: part.reshape(num_tips, rows.size, *part.shape[part.dim() - more :]))
        inner = (0, 0, 0, len(slots) - num_tips)
        known = torch.nn.functional.pad(torch.where(sight.noise == 0, sight.point, torch.nan), inner, value=torch.nan)
        if isinstance(self.root, Tensor):
            known = torch.where(self.index(at_root)[:, None], self.root.expand(self.batch).reshape(1, -1), known)
        blurred = torch.nn.functional.pad((sight.noise > 0) & noisy, inner)
        fixed, mesh = ~known.isnan() & ~blurred, self.index(slots % len(self.edges))[:, None].expand(known.shape)
        targets, smooth = np.arange(len(slots))[:, None] + rows.ravel() * len(slots), ~fixed & ~blurred
        masses = (outside * own)[smooth]
        panels = masses[:, :-2].unflatten(1, (-1, self.resolution.order))
        yield Group(
            targets[smooth.cpu().numpy()],
            PanelDensities(self.coordinates, self.edges[mesh[smooth]], panels, masses[:, -2:]),
        )
        yield Group(targets[fixed.cpu().numpy()], Points(known[fixed][:, None]))
        seen = sight.map(lambda part, _: part[blurred[:num_tips]])
        yield Group(targets[blurred.cpu().numpy()], _NoisyTips(self.points[mesh[blurred]], outside[blurred], seen))


class _NoisyTips(NamedTuple):
    points: Tensor
    outside: Tensor
    sight: Sight

    @property
    def terms(self) -> int:
        return self.points.shape[1] * self.sight.edges.shape[1]

    def take(self, rows: Tensor) -> "_NoisyTips":
        return _NoisyTips(self.points[rows], self.outside[rows], self.sight.map(lambda part, _: part[rows]))

    def cdf(self, x: Tensor) -> Tensor:
        sight = self.sight.map(lambda part, _: part[:, None])
        below = sight._replace(edges=torch.minimum(sight.edges, x[..., None])).factor(self.points[:, None])
        return (below * self.outside[:, None]).sum(-1)


class TransitionRule(MeshRule):
    """
    Args:
        transition: Takes values at the tops of branches, and those branches' nodes. It is not batched.
        moves: `[num_nodes]` Whether a branch has a transition; every tip's must.
        posterior: Whether meshes must resolve posteriors too.
    """

    def __init__(
        self,
        topology: Topology,
        batch: tuple[int, ...],
        sight: Sight,
        root: Tensor | Distribution,
        tolerance: float,
        coordinates: Coordinates,
        transition: Callable[[Tensor, Tensor], Distribution],
        moves: np.ndarray,
        posterior: bool,
    ) -> None:
        super().__init__(topology, batch, sight, root, tolerance)
        self.coordinates, self._transition, self._device = coordinates, transition, sight.edges.device
        self._moves = np.append(moves, False)[topology.branch]
        centres, widths = self.landmarks()
        sharp = self.sight.edges.isfinite() & (self.sight.noise == 0)[..., None]
        bounds = torch.where(sharp, coordinates.inward(self.sight.edges.detach()), torch.nan).flatten(1).cpu().numpy()
        jumps = [np.unique(row[~np.isnan(row)].clip(*coordinates.limits)) for row in bounds]
        found = self._profiles(centres, widths, posterior)
        if max(map(len, jumps)) > MAX_PANELS // 2:
            raise ValueError(
                f"With this process a batch can hold at most {MAX_PANELS // 2} different bounds for a tip. "
                "Split the batch."
            )
        panels = min(
            MAX_PANELS,
            max(map(len, jumps)) + math.ceil(self.resolution.fineness * max(each.cells()[-1] for each in found)),
        )
        # A tip's factor jumps at its bounds, so those are among its edges.
        fixed = [
            jumps[branch] if left < 0 else jumps[0][:0]
            for branch, left in zip(topology.branch[:-1], topology.left, strict=False)
        ]
        edges = [
            np.sort(np.append(each.edges(panels - len(extra)), extra)) for each, extra in zip(found, fixed, strict=True)
        ]
        self.edges = torch.from_numpy(np.array(edges)).to(self._device)
        self.start(entries_a_point=self.resolution.order**2 * 16)

    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        if self.topology.left[slots[0]] >= 0:
            return self._integrate(slots, own, self._moves[slots])
        sight = self.sight_of(slots)
        exact = ~sight.point.isnan() & (sight.noise == 0)
        message = self._integrate(slots, own, (~exact).reshape(len(slots), -1).any(1).cpu().numpy())
        if exact.any():
            message = torch.where(exact[..., None], self._density(slots, sight.point, exact), message)
        return message + self._moving_bounds(slots, sight) if sight.edges.requires_grad else message

    def carry_back(self, slots: Ints, outside: Tensor, own: Tensor) -> Tensor:
        """Integrate the parent's density forwards.

        The transpose of `carry` treats that density as spikes at its points, which a short branch does not smooth out.
        It is right, though, for the mass beyond the mesh.
        """
        transposed, which, order = super().carry_back(slots, outside, own), self._moves[slots], self.resolution.order
        if not which.any():
            return transposed
        slots, chosen, coordinates = slots[which], self.index(np.flatnonzero(which)), self.coordinates
        above, ends = self.edges[self.index(self.topology.parent[slots])], self.points[self.index(slots), :-2]
        nodes = self.index(self.topology.branch[slots])[:, None].expand_as(ends)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            x, transition = (
                ends.reshape(-1, 1)[row],
                self._transition(coordinates.outward(z), nodes.reshape(-1, 1)[row]),
            )
            return log_prob_within(transition, x.expand_as(z)) + coordinates.slope(x).log()

        with torch.no_grad():
            width = quadrature.bulk_on(coordinates, self._transition(ends, nodes))[1]
            cuts = quadrature.following(coordinates.inward(ends), width, self.resolution.fineness)
        weights = (
            quadrature.product_weights(above, order, cuts, log_density, screen=True)
            / gauss(above, order)[1].flatten(1)[:, None]
        )
        rows = torch.arange(ends.numel(), device=ends.device)
        from_beyond = (
            log_density(ends.new_tensor(coordinates.limits).expand(len(rows), -1), rows).exp().view(*ends.shape, 2)
        )
        weights = (
            torch.cat([weights, from_beyond], dim=-1)
            * gauss(self.edges[self.index(slots)], order)[1].flatten(1)[..., None]
        )
        masses = (outside[chosen].reshape(len(slots), -1, own.shape[-1]) @ weights.mT).view(
            len(slots), *own.shape[1:-1], -1
        )
        return transposed.index_copy(0, chosen, torch.cat([masses, transposed[chosen][..., -2:]], dim=-1))

    def _integrate(self, slots: Ints, own: Tensor, which: np.ndarray) -> Tensor:
        if not which.any():
            return own
        slots, coordinates = slots[which], self.coordinates
        starts = self.points[self.index(self.topology.parent[slots])]
        nodes = self.index(self.topology.branch[slots])[:, None].expand_as(starts)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            x = coordinates.outward(z)
            return (
                log_prob_within(self._transition(starts.reshape(-1, 1)[row], nodes.reshape(-1, 1)[row]), x)
                + coordinates.slope(x).log()
            )

        with torch.no_grad():
            cuts = quadrature.following(
                *quadrature.bulk_on(coordinates, self._transition(starts, nodes)), self.resolution.fineness
            )
        weights = quadrature.product_weights(
            self.edges[self.index(slots)], self.resolution.order, cuts, log_density, screen=True
        )
        weights, chosen = (
            quadrature.with_tails(weights, coordinates.limits, log_density),
            self.index(np.flatnonzero(which)),
        )
        carried = own[chosen].reshape(len(slots), -1, own.shape[-1]) @ weights.mT
        return own.index_copy(0, chosen, carried.view(len(slots), *own.shape[1:]))

    def _density(self, slots: Ints, x: Tensor, wanted: Tensor) -> Tensor:
        """The transition density from each of the parent's points to `x`, where `wanted`."""
        starts = self.points_of(self.topology.parent[slots])
        nodes = self.index(self.topology.branch[slots]).view(-1, *[1] * (starts.dim() - 1))
        x = torch.where(wanted, x, self.coordinates.outward(x.new_zeros(())))[..., None]
        return log_prob_within(self._transition(starts, nodes), x).exp() * wanted[..., None]

    def _moving_bounds(self, slots: Ints, sight: Sight) -> Tensor:
        """Meshes are constants, so add the integral from each sharp bound to itself: 0, with the right derivatives."""
        total = self.reserved[0]
        jumps = -torch.nn.functional.pad(sight.weights, (1, 1)).diff()
        for bound, jump in zip(sight.edges.unbind(-1), jumps.unbind(-1), strict=True):
            z = self.coordinates.inward(bound.detach())
            sharp = (
                (z > self.coordinates.limits[0])
                & (z < self.coordinates.limits[1])
                & (sight.noise == 0)
                & sight.point.isnan()
            )
            bound = torch.where(sharp, bound, 0.0)
            points, weights = gauss(torch.stack([bound.detach(), bound], dim=-1), 2)
            for x, weight in zip(points[..., 0, :].unbind(-1), weights[..., 0, :].unbind(-1), strict=True):
                total = total + self._density(slots, x, sharp) * (weight * jump)[..., None]
        return total

    def _profiles(self, centres: Floats, widths: Floats, posterior: bool) -> list[Profile]:
        topology, limits = self.topology, self.coordinates.limits
        knots, moving = np.linspace(*limits, 160), np.flatnonzero(self._moves)
        with torch.no_grad():
            starts = self.coordinates.outward(torch.from_numpy(knots).to(self._device))
            nodes = torch.from_numpy(topology.branch[moving, None]).to(self._device)
            table = (
                quadrature.bulk_on(self.coordinates, self._transition(*torch.broadcast_tensors(starts, nodes)))[1]
                .cpu()
                .numpy()
            )
        spreads: list[Profile | None] = [None] * len(topology.parent)
        for slot, row in zip(moving, table, strict=True):
            spreads[slot] = Profile(knots, row)
        # A sharp factor needs no fine mesh of its own, but its message is as sharp as its branch is short.
        least = [
            Profile(knots, table[np.searchsorted(moving, slot)]).at(row) / 2
            for slot, row in zip(topology.tips, centres, strict=True)
        ]
        tips = [
            Profile.around(row, np.where(width > 0, width, floor), limits)
            for row, width, floor in zip(centres, widths, least, strict=True)
        ]
        return profiles(topology, tips, spreads, self.root_profile() if posterior else None)


def log_prob_within(distribution: Any, x: Tensor) -> Tensor:
    """Minus infinity outside the support, where the distribution itself might raise."""
    within = distribution.support.check(x)
    if within.all():
        return distribution.log_prob(x)
    return torch.where(
        within, distribution.log_prob(torch.where(within, x, quadrature.bulk(distribution)[0])), -torch.inf
    )


def _host(tensor: Tensor) -> Floats:
    return tensor.detach().flatten().cpu().numpy()
