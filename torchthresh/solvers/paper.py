"""The solver for the rules that Hiscott et al. (2016) published."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import as_rows, batch_of
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.processes.paths import gains, path_sums
from torchthresh.pruning.methods import GaussianKernel, Simpson, Spectral
from torchthresh.pruning.paper import PaperRule
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.pruning.topology import topology_of
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import Bounds
from torchthresh.solvers.evolution import Evolution, Reduced
from torchthresh.solvers.spectral import SpectralSolver

_COARSE = 1e-3


class PaperSolver(SpectralSolver):
    """The published rules have no error control, so each value is compared with the cheap spectral one."""

    def __init__(self, evolution: Evolution, reduced: Reduced, bounds: Bounds, rule: Simpson | GaussianKernel) -> None:
        super().__init__(evolution, reduced, bounds, Spectral(_COARSE / 100))
        self.rule = rule

    def log_likelihood(self) -> Tensor:
        batch, rules = self._rules(pendants=False)
        value = torch.cat([rule.log_likelihood() for _, rule in rules]).view(batch)
        if not torch.jit.is_tracing():
            self._check(value.detach())
        return value

    draws, leave_one_out = Solver.draws, Solver.leave_one_out

    def _check(self, value: Tensor) -> None:
        with torch.no_grad():
            exact = self.evaluate(weights_move=False)
        if not torch._is_all_true(((value - exact).abs() <= _COARSE) | (value == exact) | exact.isnan()):
            warn(
                Message(
                    f"{self.rule} is too coarse for this tree's branches, or its grids too narrow for these data: the "
                    f"log-likelihood is off by more than {_COARSE:g}.",
                    Remedy(
                        " Raise ", Argument("intervals"), ", or use the default method, ", Argument("Spectral()"), "."
                    ),
                ),
                AccuracyWarning,
            )

    def problem_posteriors(self, pendants: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            with torch.no_grad():
                self.log_likelihood()
            for first, rule in self._rules(pendants)[1]:
                yield from rule.posteriors(first)

        return Posteriors.once(self._rules(pendants)[0], self.tree.num_nodes + self.first_node(pendants), solve)

    def _rules(self, pendants: bool) -> tuple[torch.Size, Iterator[tuple[int, PaperRule]]]:
        problem = self.problem(pendants)
        topology = topology_of(self.tree, pendants)
        num_tips = self.tree.num_tips
        batch = batch_of(*problem)
        scale = torch.zeros_like(problem.variance) if problem.log_scale is None else problem.log_scale
        own = slice(self.first_node(pendants), None)
        prior = path_sums(self.tree, problem.variance[..., own], 2 * scale[..., own])
        gain = gains(self.tree, scale[..., own])
        if pendants:
            prior = torch.cat([prior[..., :num_tips] + problem.variance[..., :num_tips], prior], dim=-1)
            gain = pad(gain, (num_tips, 0), value=1.0)
        nodes = [as_rows(part, batch) for part in (problem.variance, gain, prior)]
        emission = self.bounds.emission(scale.new_zeros(()))
        emission = emission.map(
            lambda part, more: part.expand(*batch, *part.shape[-1 - more :]).reshape(-1, *part.shape[-1 - more :])
        )
        stride = max(1, 2**21 // self.rule.intervals**2)

        def rule(rows: slice) -> PaperRule:
            variance, gain, spread = (part[rows] for part in nodes)
            return PaperRule(topology, self.rule, variance, gain, spread, emission.map(lambda part, _: part[rows]))

        return batch, ((first, rule(slice(first, first + stride))) for first in range(0, len(nodes[0]), stride))
