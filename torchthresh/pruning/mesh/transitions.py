"""Pruning for any transition density, on a mesh for each node."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.compiled import Floats, Ints
from torchthresh.observations.emission import Emission
from torchthresh.pruning.mesh import laws, quadrature
from torchthresh.pruning.mesh.profiles import Profile, profiles
from torchthresh.pruning.mesh.rule import MAX_PANELS, MeshRule
from torchthresh.pruning.panels import Coordinates, gauss
from torchthresh.pruning.posteriors import moves as has_gradient
from torchthresh.pruning.topology import Topology


class TransitionRule(MeshRule):
    """
    Args:
        moves: `[num_nodes]` Whether a branch has a transition; every tip's must.
        posterior: Whether meshes must resolve posteriors too.
    """

    def __init__(
        self,
        topology: Topology,
        batch: tuple[int, ...],
        emission: Emission,
        root: Tensor | Distribution,
        tolerance: float,
        coordinates: Coordinates,
        transition: laws.Transitions,
        moves: np.ndarray,
        posterior: bool,
    ) -> None:
        super().__init__(topology, batch, emission, root, tolerance)
        self.coordinates, self._transition, self._device = coordinates, transition, emission.edges.device
        self._moves = np.append(moves, False)[topology.branch]
        centres, widths = self.landmarks()
        sharp = self.emission.edges.isfinite() & (self.emission.noise == 0)[..., None]
        bounds = torch.where(sharp, coordinates.place(self.emission.edges.detach()), torch.nan).flatten(1).cpu().numpy()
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
        emission = self.emission_of(slots)
        exact = ~emission.point.isnan() & (emission.noise == 0)
        message = self._integrate(slots, own, (~exact).reshape(len(slots), -1).any(1).cpu().numpy())
        if exact.any():
            message = torch.where(exact[..., None], self._density(slots, emission.point, exact), message)
        return message + self._moving_bounds(slots, emission) if emission.edges.requires_grad else message

    def carry_back(self, slots: Ints, outside: Tensor, own: Tensor) -> Tensor:
        """Integrate the parent's density forwards.

        The transpose of `carry` treats that density as spikes at its points, which a short branch does not smooth out.
        It is right, though, for the mass beyond the mesh.
        """
        transposed = super().carry_back(slots, outside, own)
        which = self._moves[slots]
        order = self.resolution.order
        if not which.any():
            return transposed
        slots, chosen, coordinates = slots[which], self.index(np.flatnonzero(which)), self.coordinates
        above = self.edges[self.index(self.topology.parent[slots])]
        ends = self.z[self.index(slots), :-2]
        nodes = self.index(self.topology.branch[slots])[:, None].expand_as(ends)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            transition = self._transition(z, nodes.reshape(-1, 1)[row])
            return laws.log_density_on(coordinates, transition, ends.reshape(-1, 1)[row].expand_as(z))

        with torch.no_grad():
            width = laws.bulk_on(coordinates, self._transition(ends, nodes))[1]
            cuts = quadrature.following(ends, width, self.resolution.fineness)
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

    def unresolved(self, masses: Tensor) -> Tensor:
        """A tip's posterior should move with its sharp bounds, which it cannot do on a mesh that stays."""
        emission, found = self.emission, super().unresolved(masses)
        sharp = emission.edges.isfinite().any(-1) & (emission.noise == 0)
        stuck = sharp.reshape(len(sharp), -1).any(0) & has_gradient(emission.edges)
        return found.masked_fill(stuck, torch.inf)

    def _integrate(self, slots: Ints, own: Tensor, which: np.ndarray) -> Tensor:
        if not which.any():
            return own
        slots, coordinates = slots[which], self.coordinates
        starts = self.z[self.index(self.topology.parent[slots])]
        nodes = self.index(self.topology.branch[slots])[:, None].expand_as(starts)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            transition = self._transition(starts.reshape(-1, 1)[row], nodes.reshape(-1, 1)[row])
            return laws.log_density_on(coordinates, transition, z)

        with torch.no_grad():
            cuts = quadrature.following(
                *laws.bulk_on(coordinates, self._transition(starts, nodes)), self.resolution.fineness
            )
        weights = quadrature.product_weights(
            self.edges[self.index(slots)], self.resolution.order, cuts, log_density, screen=True
        )
        tails = laws.log_tails(coordinates, self._transition(starts.reshape(-1, 1), nodes.reshape(-1, 1)), starts)[0]
        weights = quadrature.with_tails(weights, tails.exp())
        chosen = self.index(np.flatnonzero(which))
        below = own[chosen].reshape(len(slots), -1, own.shape[-1])
        # Add about the most that the screened tails could. If that matters, two orders will disagree.
        unseen = below.detach().abs().amax(-1, keepdim=True) * math.exp(-quadrature.screened(self.resolution.order))
        carried = below @ weights.mT + unseen
        return own.index_copy(0, chosen, carried.view(len(slots), *own.shape[1:]))

    def _density(self, slots: Ints, x: Tensor, wanted: Tensor) -> Tensor:
        """The transition density from each of the parent's points to `x`, where `wanted`."""
        starts = self.z_of(self.topology.parent[slots])
        nodes = self.index(self.topology.branch[slots]).view(-1, *[1] * (starts.dim() - 1))
        x = torch.where(wanted, x, self.coordinates.outward(x.new_zeros(())))[..., None]
        return laws.log_prob_within(self._transition(starts, nodes), x).exp() * wanted[..., None]

    def _moving_bounds(self, slots: Ints, emission: Emission) -> Tensor:
        """Meshes are constants, so add the integral from each sharp bound to itself: 0, with the right derivatives."""
        total = self.reserved[0]
        jumps = -torch.nn.functional.pad(emission.weights, (1, 1)).diff()
        for bound, jump in zip(emission.edges.unbind(-1), jumps.unbind(-1), strict=True):
            z = self.coordinates.inward(bound.detach())
            sharp = (
                (z > self.coordinates.limits[0])
                & (z < self.coordinates.limits[1])
                & (emission.noise == 0)
                & emission.point.isnan()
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
            starts = torch.from_numpy(knots).to(self._device)
            nodes = torch.from_numpy(topology.branch[moving, None]).to(self._device)
            table = (
                laws.bulk_on(self.coordinates, self._transition(*torch.broadcast_tensors(starts, nodes)))[1]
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
