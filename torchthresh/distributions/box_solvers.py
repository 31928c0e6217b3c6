"""Solvers for tips that are known to lie in intervals: the spectral method, its Lévy form, and the paper's rules."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import as_rows, batch_of
from torchthresh.distributions.liability import Liability, Reduced
from torchthresh.distributions.solver import Solver
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.observations.sight import Counts, Sight
from torchthresh.processes import LevyProcess
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.draws import joint_draws
from torchthresh.pruning.leave_out import leave_one_out
from torchthresh.pruning.levy import Jumps, levy_log_likelihood
from torchthresh.pruning.likelihood import log_likelihood
from torchthresh.pruning.marginals import spectral_posteriors
from torchthresh.pruning.methods import GaussianKernel, Simpson, Spectral
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.pruning.problem import FULL_CUTOFF, Problem, Task
from torchthresh.pruning.topology import topology_of
from torchthresh.pruning.vectors.paper import PaperRule

_COARSE = 1e-3


class Bounds(NamedTuple):
    """The tips' part of a `Problem`."""

    lower: Tensor
    upper: Tensor
    cuts: Tensor | None = None
    weights: Tensor | None = None

    def sight(self, noise: Tensor) -> Sight:
        whole = Sight.of(self.lower, self.upper, None, noise)
        if self.cuts is None or self.weights is None:
            return whole
        cuts, weights = (part.unflatten(-1, (self.lower.shape[-1], -1)) for part in (self.cuts, self.weights))
        return whole._replace(edges=pad(pad(cuts, (1, 0), value=-torch.inf), (0, 1), value=torch.inf), weights=weights)


class SpectralSolver(Solver):
    def __init__(self, liability: Liability, reduced: Reduced, bounds: Bounds, method: Spectral) -> None:
        self.liability = liability
        self.tree = liability.tree
        self.reduced = reduced
        self.bounds = bounds
        self.method = method
        self.centre, self.stretch, self.noise = reduced.mean, reduced.stretch, liability.noise(reduced)

    def source(self) -> tuple[Task, Problem]:
        return self._task(stalks=False), self._problem(stalks=False)

    def log_likelihood(self) -> Tensor:
        return log_likelihood(*self.source())

    def posteriors(self, noisy: bool) -> Posteriors:
        stalks = self._has_stalks and not noisy
        return self._posteriors(stalks)._replace(first_node=self.tree.num_tips * stalks)

    def draws(self, count: int) -> Tensor:
        stalks = self._has_stalks
        return joint_draws(self._task(stalks), self._problem(stalks), count)[..., self.tree.num_tips * stalks :]

    def leave_one_out(self) -> Tensor | None:
        return leave_one_out(*self.source())

    @cached_property
    def _has_stalks(self) -> bool:
        """With noise, a tip's liability is not what is observed. That becomes a node of its own, on a stalk."""
        return self.noise.requires_grad or bool(self.noise.any())

    def _posteriors(self, stalks: bool) -> Posteriors:
        return spectral_posteriors(replace(self._task(stalks), posterior=True), self._problem(stalks))

    def _task(self, stalks: bool) -> Task:
        return Task(topology_of(self.tree, stalks), self.method.tolerance, self.method.executor == "auto")

    def _problem(self, stalks: bool) -> Problem:
        num_tips = self.tree.num_tips
        variance = self.reduced.variance
        log_scale = self.reduced.log_scale
        if stalks:
            variance = pad(variance, (num_tips, 0))
            log_scale = None if log_scale is None else torch.cat([log_scale[..., :num_tips], log_scale], dim=-1)
        variance = variance + pad(self.noise, (0, variance.shape[-1] - num_tips))
        return Problem(variance, self.bounds.lower, self.bounds.upper, log_scale, self.bounds.cuts, self.bounds.weights)


class LevySolver(SpectralSolver):
    """For jumps with a Brownian part. With `counts`, the bounds only mark the tips that have any."""

    def __init__(
        self, liability: Liability, reduced: Reduced, bounds: Bounds, method: Spectral, counts: Counts | None = None
    ) -> None:
        super().__init__(liability, reduced, bounds, method)
        self.counts = counts
        if counts is not None:
            # The spectrum of a logistic likelihood falls like a Gaussian's at first, and in the end like exp(-pi k).
            self.noise = (4 / (counts.successes + counts.failures)).clamp(max=2 * math.pi**2 / FULL_CUTOFF)

    def log_likelihood(self) -> Tensor:
        stalks = self.counts is not None
        batch, problem, jumps = self._flattened(stalks)
        return levy_log_likelihood(self._task(stalks), problem, jumps).view(batch)

    draws, leave_one_out = Solver.draws, Solver.leave_one_out

    def _posteriors(self, stalks: bool) -> Posteriors:
        batch, problem, jumps = self._flattened(stalks)
        return spectral_posteriors(replace(self._task(stalks), posterior=True), problem, jumps)._replace(batch=batch)

    def _flattened(self, stalks: bool) -> tuple[torch.Size, Problem, Jumps]:
        problem, liability = self._problem(stalks), self.liability
        batch = batch_of(*problem, *liability.parameters.values(), liability.root_mean)
        flat = partial(as_rows, batch=batch)
        with torch.no_grad():
            spread = path_sums(self.tree, self.reduced.variance).amax(-1, keepdim=True) + self.noise.amax(
                -1, keepdim=True
            )
            horizon = torch.cat(
                [flat(path_sums(self.tree, liability.branch_lengths).amax(-1, keepdim=True)), flat(spread)], dim=1
            )
        assert isinstance(liability.process, LevyProcess)
        jumps = Jumps(
            liability.process,
            {name: flat(value) for name, value in liability.parameters.items()},
            flat(pad(liability.branch_lengths, (self.tree.num_tips * stalks, 0))),
            horizon,
            *(() if self.counts is None else (Counts(*map(flat, self.counts)), flat(liability.root_mean))),
        )
        return batch, problem.map(flat), jumps


class PaperSolver(SpectralSolver):
    """The published rules have no error control, so each value is compared with the cheap spectral one."""

    def __init__(self, liability: Liability, reduced: Reduced, bounds: Bounds, rule: Simpson | GaussianKernel) -> None:
        super().__init__(liability, reduced, bounds, Spectral(_COARSE / 100))
        self.rule = rule

    def log_likelihood(self) -> Tensor:
        batch, rules = self._rules(stalks=False)
        value = torch.cat([rule.log_likelihood() for _, rule in rules]).view(batch)
        if not torch.jit.is_tracing():
            self._check(value.detach())
        return value

    draws, leave_one_out = Solver.draws, Solver.leave_one_out

    def _check(self, value: Tensor) -> None:
        with torch.no_grad():
            exact = super().log_likelihood()
        if not torch._is_all_true(((value - exact).abs() <= _COARSE) | (value == exact) | exact.isnan()):
            warn(
                f"{self.rule} is too coarse for this tree's branches, or its grids too narrow for these data: the "
                f"log-likelihood is off by more than {_COARSE:g}. Raise intervals, or use the default method, "
                "Spectral().",
                AccuracyWarning,
            )

    def _posteriors(self, stalks: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            with torch.no_grad():
                self.log_likelihood()
            for first, rule in self._rules(stalks)[1]:
                yield from rule.posteriors(first)

        return Posteriors.once(self._rules(stalks)[0], self.tree.num_nodes + self.tree.num_tips * stalks, solve)

    def _rules(self, stalks: bool) -> tuple[torch.Size, Iterator[tuple[int, PaperRule]]]:
        problem = self._problem(stalks)
        topology = topology_of(self.tree, stalks)
        num_tips = self.tree.num_tips
        batch = batch_of(*problem)
        scale = torch.zeros_like(problem.variance) if problem.log_scale is None else problem.log_scale
        above = torch.from_numpy(topology.site[topology.parent[topology.slot]]).to(scale.device)
        prior = path_sums(self.tree, problem.variance[..., num_tips * stalks :], 2 * scale[..., num_tips * stalks :])
        prior = (
            torch.cat([prior[..., :num_tips] + problem.variance[..., :num_tips], prior], dim=-1) if stalks else prior
        )
        nodes = [as_rows(part, batch) for part in (problem.variance, (scale[..., above] - scale).exp(), prior)]
        sight = self.bounds.sight(scale.new_zeros(()))
        sight = sight.map(
            lambda part, more: part.expand(*batch, *part.shape[-1 - more :]).reshape(-1, *part.shape[-1 - more :])
        )
        stride = max(1, 2**21 // self.rule.intervals**2)

        def rule(rows: slice) -> PaperRule:
            variance, gain, spread = (part[rows] for part in nodes)
            return PaperRule(topology, self.rule, variance, gain, spread, sight.map(lambda part, _: part[rows]))

        return batch, ((first, rule(slice(first, first + stride))) for first in range(0, len(nodes[0]), stride))
