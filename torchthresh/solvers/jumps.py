"""The solver for jumps with no Brownian part."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchthresh.arguments import broadcast
from torchthresh.observations.emission import Emission
from torchthresh.processes import LevyProcess, jump_sums
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.mesh.adaptive import AdaptivePruning
from torchthresh.pruning.mesh.jumps import JumpRule
from torchthresh.pruning.mesh.leaps import LeapPruning
from torchthresh.pruning.mesh.rule import MeshRule, landmarks
from torchthresh.pruning.panels import Coordinates
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.evolution import Evolution, Root
from torchthresh.solvers.mesh import MeshSolver, Picker

# On adaptive meshes an exact value gets this much error, as a share of a jump.
_BLUR = 1e-5
# Each distinct value or bound takes some panels at every ancestor of its tip.
_MOST_MARKS = 64


class _Part(NamedTuple):
    """One element of the batch."""

    process: LevyProcess
    parameters: dict[str, Tensor]
    lengths: Tensor
    root: Root
    emission: Emission
    size: float
    """The scale of the jumps."""
    spread: float
    """About the standard deviation of the trait at the tips."""


class JumpSolver(MeshSolver):
    """`emission` is about the root's mean, unless it has counts."""

    root: Tensor

    def __init__(self, evolution: Evolution, emission: Emission, tolerance: float) -> None:
        self.evolution = evolution
        zero = torch.zeros_like(evolution.root_mean)
        centre, start = (evolution.root_mean, zero) if emission.counts is None else (zero, evolution.root_mean)
        self.centre = centre + torch.zeros_like(evolution.branch_lengths)
        self.parameters = [*evolution.parameters.values(), evolution.root_mean, evolution.root_variance]
        start = start[..., 0].expand(broadcast(evolution.batch_shapes))
        super().__init__(evolution.tree, emission, start, evolution.branch_lengths, None, tolerance)

    def fixed_rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        if (part := self._part(pick)) is None:
            return None
        return JumpRule(
            topology_of(self.tree),
            part.emission,
            part.root,
            tolerance,
            part.lengths,
            partial(part.process.log_intensity, **part.parameters),
            part.size,
            part.spread,
            part.process.infinitely_many_jumps,
            posterior,
        )

    def adaptive_pruning(self, pick: Picker, attempt: int, depth: float) -> AdaptivePruning | None:
        if (part := self._part(pick)) is None or not jump_sums.has_increments(part.process):
            return None
        emission = part.emission.map(lambda each, _: each.expand(self.tree.num_tips, *each.shape[1:]))
        exact, blur = ~emission.point.isnan() & (emission.noise == 0), _BLUR * part.size
        known = emission.point[exact]
        known = torch.cat([known, part.root[None]]) if isinstance(part.root, Tensor) else known
        if (known.sort().values.diff() < 12 * blur).any():
            return None  # Tied values have no density.
        emission = emission._replace(noise=torch.where(exact, blur**2, emission.noise))

        coordinates = Coordinates("real", 0.0, part.spread)
        marks = landmarks(emission, coordinates)[0]
        marks = np.unique(marks[np.isfinite(marks)])
        if len(marks) > _MOST_MARKS:
            return None
        start = float(coordinates.inward(pick(self.root, 0)).detach().abs())
        reach = min(np.abs(marks).max(initial=start) + 6.0 * (1 + attempt), 100.0)
        endless = part.process.infinitely_many_jumps
        return LeapPruning(
            self.tree.parents,
            part.lengths,
            emission,
            part.root,
            coordinates._replace(limits=(-float(reach), float(reach))),
            partial(jump_sums.log_increment, part.process, **part.parameters),
            part.size,
            2 / part.parameters["kappa"] if endless else jump_sums.total_rate(part.process, **part.parameters),
            endless,
            self.tolerance,
            depth,
        )

    def _part(self, pick: Picker) -> _Part | None:
        """None if the parameters are invalid."""
        process = self.evolution.process
        lengths = pick(self.lengths, 1)
        variance = pick(self.evolution.root_variance, 1)[0]
        assert isinstance(process, LevyProcess)
        parameters = {name: pick(value, 1)[0] for name, value in self.evolution.parameters.items()}
        with torch.no_grad():
            size = process.typical_jump(**parameters).detach()
            # The cumulant must exist here, however unlike the sizes of the jumps up and down are.
            small = 1e-3 / torch.stack([size, parameters.get("up_mean", size), parameters.get("down_mean", size)]).max()
            curvature = sum(process.cumulant(side * small, **parameters) for side in (-1, 1)) / small**2
            spread = (variance + size**2 + curvature * path_sums(self.tree, lengths).max()).sqrt()
        valid = all(process.domains[name].holds(value) for name, value in parameters.items())
        if not (valid and spread.isfinite() and size > 0 and curvature >= 0):
            return None
        start = pick(self.root, 0)
        root = Normal(start, variance.sqrt(), validate_args=False) if variance > 0 else start
        emission = self.emission.map(lambda part, more: pick(part, 1 + more))
        return _Part(process, parameters, lengths, root, emission, float(size), float(spread))


def only_jumps(evolution: Evolution) -> bool:
    """Whether a Lévy process has no Brownian part."""
    none = evolution.parameters["rate"] == 0
    if none.any() and not none.all():
        raise ValueError("rate must be 0 throughout a batch, or nowhere in it: jumps alone take another method.")
    return bool(none.any())
