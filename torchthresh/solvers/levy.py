"""The solver for jumps with a Brownian part."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import as_rows, batch_of
from torchthresh.observations.emission import Counts
from torchthresh.processes import LevyProcess
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.posteriors import Posteriors
from torchthresh.pruning.spectral.draws import joint_draws
from torchthresh.pruning.spectral.jumps import Jumps
from torchthresh.pruning.spectral.levy import levy_log_likelihood
from torchthresh.pruning.spectral.marginals import spectral_posteriors
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Problem
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.evolution import Evolution, Reduced
from torchthresh.solvers.spectral import SpectralSolver


class LevySolver(SpectralSolver):
    """With `counts`, the bounds only mark the tips that have any."""

    def __init__(
        self, evolution: Evolution, reduced: Reduced, bounds: Bounds, method: Spectral, counts: Counts | None = None
    ) -> None:
        super().__init__(evolution, reduced, bounds, method)
        self.counts = counts
        if counts is not None:
            # The spectrum of a logistic likelihood falls like a Gaussian's at first, and in the end like exp(-pi k).
            self.noise = (4 / (counts.successes + counts.failures)).clamp(max=2 * math.pi**2 / FULL_CUTOFF)

    def draws(self, count: int) -> Tensor:
        pendants = self.has_noise
        batch, problem, jumps = self._flattened(pendants)
        draws = joint_draws(self.task(pendants), problem, count, jumps)
        return draws.view(*batch, count, -1)[..., self.first_node(pendants) :]

    leave_one_out = Solver.leave_one_out

    def evaluate(self, weights_move: bool) -> Tensor:
        pendants = self.counts is not None
        batch, problem, jumps = self._flattened(pendants, weights_move)
        return levy_log_likelihood(self.task(pendants), problem, jumps).view(batch)

    def problem_posteriors(self, pendants: bool) -> Posteriors:
        batch, problem, jumps = self._flattened(pendants, self.weights_move)
        return spectral_posteriors(replace(self.task(pendants), posterior=True), problem, jumps)._replace(batch=batch)

    def _flattened(self, pendants: bool, weights_move: bool = False) -> tuple[torch.Size, Problem, Jumps]:
        problem, evolution = self.problem(pendants, weights_move), self.evolution
        batch = batch_of(*problem, *evolution.parameters.values(), evolution.root_mean)
        flat = partial(as_rows, batch=batch)
        with torch.no_grad():
            variance = path_sums(self.tree, self.reduced.variance).amax(-1, keepdim=True)
            duration = path_sums(self.tree, evolution.branch_lengths).amax(-1, keepdim=True)
            horizon = torch.cat([flat(duration), flat(variance + self.noise.amax(-1, keepdim=True))], dim=1)
        assert isinstance(evolution.process, LevyProcess)
        jumps = Jumps(
            evolution.process,
            {name: flat(value) for name, value in evolution.parameters.items()},
            flat(pad(evolution.branch_lengths, (self.first_node(pendants), 0))),
            horizon,
        )
        if self.counts is not None:
            jumps = jumps._replace(counts=Counts(*map(flat, self.counts)), centre=flat(evolution.root_mean))
        return batch, problem.map(flat), jumps
