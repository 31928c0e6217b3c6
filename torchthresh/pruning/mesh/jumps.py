"""Pruning for jumps with no Brownian part, on one mesh for the whole tree.

Such a process may stay exactly where it is, so a tip's step is never smoothed, and no Fourier series resolves it. Here
the steps fall on the mesh's edges. The process's generator becomes a matrix, and a branch applies its exponential.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchthresh.compiled import Ints
from torchthresh.observations.emission import Emission
from torchthresh.pruning.mesh import quadrature
from torchthresh.pruning.mesh.profiles import Profile, usual_range
from torchthresh.pruning.mesh.rule import MAX_PANELS, MeshRule
from torchthresh.pruning.panels import Coordinates
from torchthresh.pruning.topology import Topology
from torchthresh.pruning.vectors import by_slot

_TAYLOR_TERMS = 12
_GRADING, _FINEST = 5.0, 1e-12
# Exact values have no density if the process can stay put, and a spiky one otherwise. They get this much error, as a
# share of the trait's spread, times the tolerance's fourth root: refinement then shows what that costs.
_BLUR = 0.03


class JumpRule(MeshRule):
    """Nothing here is batched.

    Args:
        log_intensity: The logarithm of the Lévy density.
        jump_size: The scale on which it changes.
        spread: About the standard deviation of the trait at the tips.
        endless: Whether there are infinitely many small jumps. Messages then have cusps at the steps.
    """

    def __init__(
        self,
        topology: Topology,
        emission: Emission,
        root: Tensor | Distribution,
        tolerance: float,
        lengths: Tensor,
        log_intensity: Callable[[Tensor], Tensor],
        jump_size: float,
        spread: float,
        endless: bool,
        posterior: bool,
    ) -> None:
        blur = (_BLUR * tolerance**0.25 * spread) ** 2
        emission = emission._replace(
            noise=torch.where(~emission.point.isnan() & (emission.noise == 0), blur, emission.noise)
        )
        super().__init__(topology, (), emission, root, tolerance)
        reach = 12.0 - math.log10(tolerance)
        self._finest = max(1e-5 * tolerance, _FINEST / 50)
        self.coordinates, self._endless = Coordinates("real", 0.0, spread, (-reach, reach)), endless
        self.edges = self._mesh(posterior)[None]
        self.start(entries_a_point=_TAYLOR_TERMS)
        generator = self._generator(log_intensity, jump_size)
        self._lengths = by_slot(topology, lengths, ())
        # A branch is a whole number of ticks, taken in powers of two, and a remainder short enough for a Taylor series.
        self._tick = 0.5 / max(float(generator.detach().abs().sum(1).max()), 1e-300)
        self._ticks = np.rint(self._lengths.detach().cpu().numpy() / self._tick).clip(max=2**50).astype(np.int64)
        self._transposed = generator.T
        self._powers = [torch.linalg.matrix_exp(generator.T * self._tick)]
        while 2 ** len(self._powers) <= self._ticks.max():
            self._powers.append(self._powers[-1] @ self._powers[-1])

    def carry(self, slots: Ints, own: Tensor) -> Tensor:
        ticks = self._ticks[slots]
        remainder = (self._lengths[self.index(slots)] - self.index(ticks * self._tick))[:, None]
        message = own
        for term in range(_TAYLOR_TERMS, 0, -1):
            message = own + message @ self._transposed * (remainder / term)
        for bit, power in enumerate(self._powers):
            if len(rows := self.index(np.flatnonzero(ticks >> bit & 1))):
                message = message.index_copy(0, rows, message[rows] @ power)
        return message

    def root_weights(self, message: Tensor) -> Tensor:
        if not (self._endless and isinstance(self.root, Tensor)):
            return super().root_weights(message)
        # From exactly on a step, endless small jumps leave to either side alike.
        sides = self.coordinates.inward(self.root) + self.root.new_tensor([-0.1, 0.1]) * self._finest
        return quadrature.interpolation_weights(self.edges[0], self.resolution.order, sides).mean(0)

    def unresolved(self, masses: Tensor) -> Tensor:
        """No series resolves the point mass at a fixed root's value. With cusps only a gross misfit counts."""
        if isinstance(self.root, Tensor):
            edges, start = self.edges[0].detach(), self.coordinates.inward(self.root.detach())
            near = (edges[:-1] - edges.diff() <= start) & (start <= edges[1:] + edges.diff())
            near = torch.nn.functional.pad(near.repeat_interleave(self.resolution.order), (0, 2))
            masses = masses.masked_fill(near, 0.0)
        return super().unresolved(masses) / (1e3 if self._endless else 1.0)

    def _mesh(self, posterior: bool) -> Tensor:
        limits, fineness, bounds = self.coordinates.limits, self.resolution.fineness, self.emission.edges
        centres, widths = (part.ravel() for part in self.landmarks())
        # Tips with no jump between them multiply their factors, which makes those narrower.
        profile = Profile.around(
            np.append(centres, [-1, 0, 1]), np.append(np.where(widths > 0, widths / 2.5, 0.1), [0.3] * 3), limits
        )
        profile = (
            profile.meeting(self.root_profile(), False).meeting(usual_range(limits), False) if posterior else profile
        )
        edges = profile.edges(min(MAX_PANELS, math.ceil(fineness * profile.cells()[-1])))

        z = self.coordinates.inward(bounds[bounds.isfinite() & (self.emission.noise == 0)[:, None]])
        z = z[(z > limits[0]) & (z < limits[1])]
        # Bounds that differ only by rounding are one step, which moves with their mean.
        _, group, counts = (z.detach() / _FINEST).round().unique(return_inverse=True, return_counts=True)
        steps = z.new_zeros(len(counts)).index_add(0, group, z - z.detach()) / counts
        steps = steps + z.detach().new_zeros(len(counts)).scatter(0, group, z.detach())
        room = 2 * MAX_PANELS - len(edges)
        steps = steps[:: -(-len(steps) // room) or 1]
        to_finest = int(math.log(self._finest / 0.1) / math.log(1 / _GRADING))
        affordable = (room // max(1, len(steps)) - 1) // 2
        levels = min(to_finest, affordable) if self._endless else 0
        near = 0.1 * _GRADING ** -np.arange(1.0, levels + 1)
        graded = steps[:, None] + z.new_tensor(np.concatenate([-near, [0.0], near]))
        clear = np.abs(edges[:, None] - steps.detach().cpu().numpy()).min(axis=1, initial=1.0) > 1e-3 * profile.at(
            edges
        )
        return torch.cat([z.new_tensor(edges[clear]), graded.flatten()]).sort().values

    def _generator(self, log_intensity: Callable[[Tensor], Tensor], jump_size: float) -> Tensor:
        """Each row integrates `f(x + jump) - f(x)`, in which an infinite intensity at 0 cancels."""
        coordinates, starts = self.coordinates, self.points[0]
        centre = coordinates.inward(starts)

        def log_density(z: Tensor, row: Tensor) -> Tensor:
            start = centre[row, None]
            size = 2 * coordinates.scale * torch.cosh((z + start) / 2) * torch.sinh((z - start) / 2)
            return (
                log_intensity(size)
                + coordinates.slope(coordinates.outward(z)).log()
                + torch.where(size == 0, -torch.inf, 0.0)
            )

        width = (jump_size / coordinates.slope(starts.detach())).clamp(1e-13, 1.0)
        cuts = quadrature.following(centre, width, self.resolution.fineness)
        if self._endless:
            # Under an intensity like 1 / size, each stretch must be short beside its distance from the start.
            near = width[:, None] * width.new_tensor(2.5 ** -np.arange(1.0, 33.0))
            cuts = torch.cat([cuts, centre[:, None] - near, centre[:, None] + near], dim=1)
        weights = quadrature.product_weights(self.edges, self.resolution.order, cuts[None], log_density, screen=True)[0]
        weights = torch.nn.functional.pad(weights, (0, 2))
        # The two ends stand for everything beyond the mesh, and stay put.
        weights = torch.cat([weights[:-2], torch.zeros_like(weights[-2:])])
        return weights - torch.diag(weights.sum(1))
