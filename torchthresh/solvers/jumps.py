"""The solver for jumps with no Brownian part."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Normal

from torchthresh.arguments import broadcast
from torchthresh.observations.emission import Emission
from torchthresh.processes import LevyProcess
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.mesh.jumps import JumpRule
from torchthresh.pruning.mesh.rule import MeshRule
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.mesh import MeshSolver, Picker


class JumpSolver(MeshSolver):
    """`emission` is about the root's mean, unless it has counts."""

    def __init__(self, evolution: Evolution, emission: Emission, tolerance: float) -> None:
        self.evolution = evolution
        zero = torch.zeros_like(evolution.root_mean)
        centre, start = (evolution.root_mean, zero) if emission.counts is None else (zero, evolution.root_mean)
        self.centre = centre + torch.zeros_like(evolution.branch_lengths)
        self._parameters = [*evolution.parameters.values(), evolution.root_mean, evolution.root_variance]
        start = start[..., 0].expand(broadcast(evolution.batch_shapes))
        super().__init__(evolution.tree, emission, start, evolution.branch_lengths, None, tolerance)

    def _adaptive(self, pick: Picker, attempt: int, depth: float) -> None:
        return None

    def _rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        process = self.evolution.process
        lengths = pick(self.lengths, 1)
        variance = pick(self.evolution.root_variance, 1)[0]
        assert isinstance(process, LevyProcess)
        assert isinstance(self.root, Tensor)
        parameters = {name: pick(value, 1)[0] for name, value in self.evolution.parameters.items()}
        with torch.no_grad():
            size = process._jump_size(**parameters).detach()
            curvature = (
                sum(process._cumulant(side * 1e-3 / size, **parameters) for side in (-1, 1)) * (size / 1e-3) ** 2
            )
            spread = (variance + size**2 + curvature * path_sums(self.tree, lengths).max()).sqrt()
        if not (spread.isfinite() and size > 0 and curvature >= 0):
            return None
        start = pick(self.root, 0)
        root = Normal(start, variance.sqrt(), validate_args=False) if variance > 0 else start
        emission = self.emission.map(lambda part, more: pick(part, 1 + more))
        intensity = partial(process._log_intensity, **parameters)
        scales = float(size), float(spread)
        return JumpRule(
            topology_of(self.tree),
            emission,
            root,
            tolerance,
            lengths,
            intensity,
            *scales,
            process._infinitely_many,
            posterior,
        )


def only_jumps(evolution: Evolution) -> bool:
    """Whether a Lévy process has no Brownian part."""
    none = evolution.parameters["rate"] == 0
    if none.any() and not none.all():
        raise ValueError("rate must be 0 throughout a batch, or nowhere in it: jumps alone take another method.")
    return bool(none.any())
