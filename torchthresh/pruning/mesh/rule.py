"""What the rules on meshes share: tips, the root, and posteriors."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.compiled import Floats, Ints
from torchthresh.observations.emission import Counts, Emission
from torchthresh.pruning.densities import Points
from torchthresh.pruning.mesh import laws, quadrature
from torchthresh.pruning.mesh.noisy import NoisyTips
from torchthresh.pruning.mesh.profiles import Profile
from torchthresh.pruning.panels import Coordinates, PanelDensities, gauss, to_legendre
from torchthresh.pruning.posteriors import Group
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import VectorRule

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
    """`edges` is `[slots - 1, panels + 1]`, or has one row for all."""

    coordinates: Coordinates
    edges: Tensor
    at_root: np.ndarray
    """Marks the nodes at distance 0 from the root. Only posteriors need it."""

    def __init__(
        self,
        topology: Topology,
        batch: tuple[int, ...],
        emission: Emission,
        root: Tensor | Distribution,
        tolerance: float,
    ) -> None:
        self.topology, self.root, self.resolution = topology, root, Resolution.for_tolerance(tolerance)
        self.batch = tuple(batch)
        self.emission = emission.map(
            lambda part, more: part.expand(*batch, *part.shape[-1 - more :]).movedim(-1 - more, 0)
        )

    def start(self, entries_a_point: int) -> None:
        """Call once `edges` is set."""
        self.z = quadrature.mesh_points(self.edges, self.resolution.order)
        self.points = self.coordinates.outward(self.z)
        size = self.points.shape[1]
        VectorRule.__init__(
            self, self.topology, self.edges, self.batch, size, size * (entries_a_point + math.prod(self.batch))
        )

    def landmarks(self) -> tuple[Floats, Floats]:
        """`[num_tips, marks]` Where each tip's factor changes, over the whole batch, and across what width: 0 if at
        once.
        """
        return landmarks(self.emission, self.coordinates)

    def emission_of(self, slots: Ints) -> Emission:
        tips = self.index(self.topology.branch[slots])
        return self.emission.take(tips)

    def z_of(self, slots: Ints) -> Tensor:
        """`[slots, *ones, points]`"""
        return self.z[self.index(slots % len(self.z))].view(len(slots), *[1] * len(self.batch), -1)

    def tip_factors(self, slots: Ints) -> Tensor:
        emission, z = self.emission_of(slots), self.z_of(slots)
        if emission.counts is None:
            return emission.factor(self.coordinates.outward(z))
        return Counts(*(part[..., None] for part in emission.counts)).log_factor(self.coordinates.logit_at(z)).exp()

    def root_weights(self, message: Tensor) -> Tensor:
        root, coordinates, edges = self.root, self.coordinates, self.edges[-1]
        if isinstance(root, Tensor):
            return quadrature.interpolation_weights(edges, self.resolution.order, coordinates.inward(root))
        count = root.batch_shape.numel()
        each = laws.as_column(root)

        def log_density(z: Tensor, _: Tensor) -> Tensor:
            return laws.log_density_on(coordinates, each, z.view(count, -1)).view(z.shape)

        centre, width = (part.reshape(1, count) for part in laws.bulk_on(coordinates, each))
        bounds = [bound.expand(count, 1)[None] for bound in laws.bounds_on(coordinates, each, edges)]
        cuts = torch.cat([quadrature.following(centre, width, self.resolution.fineness), *bounds], dim=-1)
        weights = quadrature.product_weights(edges[None], self.resolution.order, cuts, log_density, screen=False)
        tails = laws.log_tails(coordinates, each, edges)[0].exp()
        return quadrature.with_tails(weights, tails).view(*root.batch_shape, -1)

    def root_profile(self) -> Profile:
        if isinstance(self.root, Tensor):
            centres = _host(self.coordinates.inward(self.root))
            widths = np.full(len(centres), 1e-3)
        else:
            centres, widths = map(_host, laws.bulk_on(self.coordinates, self.root))
        return Profile.around(centres, widths, self.coordinates.limits)

    def posterior_masses(self) -> tuple[Tensor, Tensor]:
        """`[rows]` The log-likelihoods; and `[num_nodes, rows, points]` the mass that each point stands for."""
        value, masses = self.posterior()
        return value.reshape(-1), masses.reshape(-1, *masses.shape[-2:]).transpose(0, 1)

    def unresolved(self, masses: Tensor) -> Tensor:
        """`[rows]` How much of any node's posterior is in the last terms of its panels' series."""
        order = self.resolution.order
        weights = gauss(masses.new_tensor([-1.0, 1.0]), order)[1]
        series = (masses.detach()[..., :-2].unflatten(-1, (-1, order)) / weights) @ to_legendre(masses, order)[-2:].T
        exact = ~self.emission.point.isnan() & (self.emission.noise == 0)
        exact = torch.nn.functional.pad(exact.reshape(len(exact), -1), (0, 0, 0, len(masses) - len(exact)))
        if isinstance(self.root, Tensor):
            exact = exact | self.index(self.at_root)[:, None]
        return series.abs().sum((-1, -2)).masked_fill(exact, 0.0).amax(0) / order

    def posteriors(self, masses: Tensor, rows: Ints, wanted: Tensor, noisy: bool) -> Iterator[Group]:
        """
        Args:
            masses: From `posterior_masses`.
            rows: The places of this batch in the caller's.
            wanted: Marks the rows to give.
            noisy: Whether a tip stands for its trait plus noise. Such a tip then answers only to `cdf`.
        """
        slots, num_tips = self.topology.slot, len(self.topology.tips)
        emission = self.emission.map(
            lambda part, more: part.reshape(num_tips, rows.size, *part.shape[part.dim() - more :])
        )
        inner = (0, 0, 0, len(slots) - num_tips)
        known = torch.nn.functional.pad(
            torch.where(emission.noise == 0, emission.point, torch.nan), inner, value=torch.nan
        )
        if isinstance(self.root, Tensor):
            known = torch.where(self.index(self.at_root)[:, None], self.root.expand(self.batch).reshape(1, -1), known)
        blurred = torch.nn.functional.pad((emission.noise > 0) & noisy, inner)
        mesh = self.index(slots % len(self.edges))[:, None].expand(known.shape)
        targets = np.arange(len(slots))[:, None] + rows.ravel() * len(slots)
        for fixed, with_noise in itertools.product((False, True), repeat=2):
            chosen = wanted & (known.isnan() != fixed) & (blurred == with_noise)
            panels = masses[chosen][:, :-2].unflatten(1, (-1, self.resolution.order))
            found = (
                Points(known[chosen][:, None])
                if fixed
                else PanelDensities(self.coordinates, self.edges[mesh[chosen]], panels, masses[chosen][:, -2:])
            )
            if with_noise:
                seen = emission.take(chosen[:num_tips])
                yield Group(targets[chosen.cpu().numpy()], NoisyTips.of(found, seen))
            else:
                yield Group(targets[chosen.cpu().numpy()], found)


def landmarks(emission: Emission, coordinates: Coordinates) -> tuple[Floats, Floats]:
    """`[rows, marks]` Where each factor changes, in `z`, and across what width: 0 if at once. NaN is no mark."""
    with torch.no_grad():
        z = coordinates.place(torch.cat([emission.edges, emission.point[..., None]], dim=-1))
        z = torch.where(z.isfinite(), z, torch.nan)
        widths = emission.noise.sqrt()[..., None] / coordinates.log_slope(z.clamp(*coordinates.limits)).exp()
        if emission.counts is not None:
            logit, width = emission.counts.landmark()
            low, z, high = (coordinates.inward_from_logit(logit + side * width)[..., None] for side in (-1, 0, 1))
            widths = (high - low) / 2
        return z.flatten(1).cpu().numpy(), widths.clamp(max=1.0).flatten(1).cpu().numpy()


def _host(tensor: Tensor) -> Floats:
    return tensor.detach().flatten().cpu().numpy()
