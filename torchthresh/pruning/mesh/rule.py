"""What the rules on meshes share: tips, the root, and posteriors."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.compiled import Floats, Ints
from torchthresh.observations.emission import Counts, Emission
from torchthresh.pruning.densities import Points
from torchthresh.pruning.mesh import quadrature
from torchthresh.pruning.mesh.profiles import Profile
from torchthresh.pruning.panels import Coordinates, PanelDensities
from torchthresh.pruning.posteriors import Distributions, Group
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
        self.points = self.coordinates.outward(quadrature.mesh_points(self.edges, self.resolution.order))
        size = self.points.shape[1]
        VectorRule.__init__(
            self, self.topology, self.edges, self.batch, size, size * (entries_a_point + math.prod(self.batch))
        )

    def landmarks(self) -> tuple[Floats, Floats]:
        """`[num_tips, marks]` Where each tip's factor changes, over the whole batch, and across what width: 0 if at
        once.
        """
        emission, coordinates = self.emission, self.coordinates
        with torch.no_grad():
            x = torch.cat([emission.edges, emission.point[..., None]], dim=-1)
            z = torch.where(x.isfinite(), coordinates.inward(x), torch.nan)
            widths = emission.noise.sqrt()[..., None] / coordinates.slope(
                coordinates.outward(z.clamp(*coordinates.limits))
            )
            if emission.counts is not None:
                logit, width = emission.counts.landmark()
                low, z, high = (
                    coordinates.inward(coordinates.from_logit(logit + side * width))[..., None] for side in (-1, 0, 1)
                )
                widths = (high - low) / 2
            return z.flatten(1).cpu().numpy(), widths.clamp(max=1.0).flatten(1).cpu().numpy()

    def emission_of(self, slots: Ints) -> Emission:
        tips = self.index(self.topology.branch[slots])
        return self.emission.map(lambda part, _: part[tips])

    def points_of(self, slots: Ints) -> Tensor:
        """`[slots, *ones, points]`"""
        points = self.points[self.index(slots % len(self.points))]
        return points.view(len(slots), *[1] * len(self.batch), -1)

    def tip_factors(self, slots: Ints) -> Tensor:
        emission, x = self.emission_of(slots), self.points_of(slots)
        if emission.counts is None:
            return emission.factor(x)
        return Counts(*(part[..., None] for part in emission.counts)).log_factor(self.coordinates.logit(x)).exp()

    def root_weights(self, message: Tensor) -> Tensor:
        root, coordinates, edges = self.root, self.coordinates, self.edges[-1]
        if isinstance(root, Tensor):
            return quadrature.interpolation_weights(edges, self.resolution.order, coordinates.inward(root))
        count = root.batch_shape.numel()

        def log_density(z: Tensor, _: Tensor) -> Tensor:
            x = coordinates.outward(z).view(count, -1).T.reshape(-1, *root.batch_shape)
            return (
                (quadrature.log_prob_within(root, x) + coordinates.slope(x).log()).reshape(-1, count).T.reshape(z.shape)
            )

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
        slots, num_tips = self.topology.slot, len(self.topology.tips)
        outside, own = (part.reshape(len(slots), rows.size, -1) for part in self.by_node(self.visits()))
        outside = outside / (outside * own).sum(-1, keepdim=True)
        emission = self.emission.map(
            lambda part, more: part.reshape(num_tips, rows.size, *part.shape[part.dim() - more :])
        )
        inner = (0, 0, 0, len(slots) - num_tips)
        known = torch.nn.functional.pad(
            torch.where(emission.noise == 0, emission.point, torch.nan), inner, value=torch.nan
        )
        if isinstance(self.root, Tensor):
            known = torch.where(self.index(at_root)[:, None], self.root.expand(self.batch).reshape(1, -1), known)
        blurred = torch.nn.functional.pad((emission.noise > 0) & noisy, inner)
        fixed = ~known.isnan() & ~blurred
        mesh = self.index(slots % len(self.edges))[:, None].expand(known.shape)
        targets, smooth = np.arange(len(slots))[:, None] + rows.ravel() * len(slots), ~fixed & ~blurred
        masses = (outside * own)[smooth]
        panels = masses[:, :-2].unflatten(1, (-1, self.resolution.order))
        yield Group(
            targets[smooth.cpu().numpy()],
            PanelDensities(self.coordinates, self.edges[mesh[smooth]], panels, masses[:, -2:]),
        )
        yield Group(targets[fixed.cpu().numpy()], Points(known[fixed][:, None]))
        seen = emission.map(lambda part, _: part[blurred[:num_tips]])
        yield Group(
            targets[blurred.cpu().numpy()],
            cast(Distributions, _NoisyTips(self.points[mesh[blurred]], outside[blurred], seen)),
        )


class _NoisyTips(NamedTuple):
    points: Tensor
    outside: Tensor
    emission: Emission

    @property
    def terms(self) -> int:
        return self.points.shape[1] * self.emission.edges.shape[1]

    def take(self, rows: Tensor) -> "_NoisyTips":
        return _NoisyTips(self.points[rows], self.outside[rows], self.emission.map(lambda part, _: part[rows]))

    def cdf(self, x: Tensor) -> Tensor:
        emission = self.emission.map(lambda part, _: part[:, None])
        below = emission._replace(edges=torch.minimum(emission.edges, x[..., None])).factor(self.points[:, None])
        return (below * self.outside[:, None]).sum(-1)


def _host(tensor: Tensor) -> Floats:
    return tensor.detach().flatten().cpu().numpy()
