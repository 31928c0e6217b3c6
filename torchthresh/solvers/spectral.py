"""The solver for a Gaussian process whose tips are known to lie in intervals."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.posteriors import Posteriors, moves
from torchthresh.pruning.spectral.draws import joint_draws
from torchthresh.pruning.spectral.leave_out import leave_one_out
from torchthresh.pruning.spectral.likelihood import log_likelihood
from torchthresh.pruning.spectral.marginals import spectral_posteriors
from torchthresh.pruning.spectral.problem import LEAST_WEIGHT, Problem, Task
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.evolution import Evolution, Reduced


class SpectralSolver(Solver):
    def __init__(self, evolution: Evolution, reduced: Reduced, bounds: Bounds, method: Spectral) -> None:
        self.evolution = evolution
        self.tree = evolution.tree
        self.reduced = reduced
        self.bounds = bounds
        self.method = method
        self.centre, self.stretch, self.noise = reduced.mean, reduced.stretch, evolution.noise(reduced)
        self.log_factors = bounds.log_factors

    def source(self) -> tuple[Task, Problem]:
        return self.task(pendants=False), self.problem(pendants=False)

    def log_likelihood(self) -> Tensor:
        value = self.evaluate(self.weights_move)
        weights = self.bounds.weights
        if not self.weights_move or weights is None or torch._is_all_true(weights != 0):
            return value
        # Weights of 0 were raised a little to give them a gradient, which could make impossible data possible.
        with torch.no_grad():
            exact = self.evaluate(weights_move=False).detach()
        return value - value.detach().nan_to_num(0.0, 0.0, 0.0) + exact

    def posteriors(self, noisy: bool) -> Posteriors:
        pendants = self.has_noise and not noisy
        return self.problem_posteriors(pendants)._replace(
            places=self.first_node(pendants) + np.arange(self.tree.num_nodes)
        )

    def draws(self, count: int) -> Tensor:
        pendants = self.has_noise
        return joint_draws(self.task(pendants), self.problem(pendants), count)[..., self.first_node(pendants) :]

    def leave_one_out(self) -> Tensor | None:
        return leave_one_out(*self.source())

    @cached_property
    def has_noise(self) -> bool:
        """With noise, a tip's liability is not what is observed. That becomes a *pendant*: a new tip below it."""
        return self.noise.requires_grad or bool(self.noise.any())

    @cached_property
    def weights_move(self) -> bool:
        """Under a tracer or a transform there is no telling, so they may."""
        weights = self.bounds.weights
        if weights is None:
            return False
        return moves(weights) or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()

    def evaluate(self, weights_move: bool) -> Tensor:
        """The log-likelihood. If `weights_move`, weights of 0 are raised a little so that they have a gradient."""
        return log_likelihood(self.task(pendants=False), self.problem(False, weights_move))

    def problem_posteriors(self, pendants: bool) -> Posteriors:
        """At all of the problem's nodes, which may include pendants."""
        return spectral_posteriors(
            replace(self.task(pendants), posterior=True), self.problem(pendants, self.weights_move)
        )

    def first_node(self, pendants: bool) -> int:
        """Where the tree's own nodes start among the problem's."""
        return self.tree.num_tips if pendants else 0

    def task(self, pendants: bool) -> Task:
        return Task(topology_of(self.tree, pendants), self.method.tolerance, self.method.executor == "auto")

    def problem(self, pendants: bool, weights_move: bool = False) -> Problem:
        num_tips = self.tree.num_tips
        variance = self.reduced.variance
        log_scale = self.reduced.log_scale
        if pendants:
            variance = pad(variance, (num_tips, 0))
            log_scale = None if log_scale is None else torch.cat([log_scale[..., :num_tips], log_scale], dim=-1)
        variance = variance + pad(self.noise, (0, variance.shape[-1] - num_tips))
        lower, upper, cuts, weights, _ = self.bounds
        if weights is None or not weights_move:
            return Problem(variance, lower, upper, log_scale, cuts, weights if weights is None else weights.detach())
        weights = weights + (weights == 0).to(weights.dtype) * LEAST_WEIGHT
        lower, upper = torch.full_like(lower, -torch.inf), torch.full_like(upper, torch.inf)
        return Problem(variance, lower, upper, log_scale, cuts, weights.detach(), weights)
