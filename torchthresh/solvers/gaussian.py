"""The solver for a Gaussian process whose values at the tips are seen, exactly or with normal error."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import broadcast
from torchthresh.compiled import Floats
from torchthresh.processes.paths import gains
from torchthresh.pruning.densities import Normals, Points
from torchthresh.pruning.gaussian import NormalRule
from torchthresh.pruning.loops.gaussian import log_likelihoods
from torchthresh.pruning.posteriors import Group, Posteriors
from torchthresh.pruning.topology import topology_of
from torchthresh.remedies import Message, Option, Remedy
from torchthresh.solvers.base import Solver
from torchthresh.solvers.evolution import Evolution
from torchthresh.twins import are_plain, rows_of, twinned

SINGULAR = Message(
    "Some tips are at distance 0 from each other or from a fixed root, so their exact values have no density. ",
    Remedy(
        "Give ",
        Option("--min-length"),
        ", or ",
        Option("--drop"),
        " all but one of each such set.",
        otherwise=Remedy("Give a tip_variance for measurement error, or keep one of each such set."),
    ),
)


class NormalSolver(Solver):
    def __init__(self, evolution: Evolution, values: Tensor) -> None:
        self.evolution = evolution
        self.tree = evolution.tree
        self.values = values
        self.drift = evolution.drift()
        self.centre = self.drift.mean.expand(*self.drift.mean.shape[:-1], self.tree.num_nodes)
        self.observed = ~values.isnan()
        deviations = torch.where(self.observed, values, 0.0) - self.centre[..., : self.tree.num_tips] - evolution.offset
        self.deviations = torch.where(self.observed, deviations, 0.0)
        parts = {"process": self.drift.variance, "value": self.deviations, "tip_variance": evolution.tip_variance}
        self.batch = broadcast({name: part.shape[:-1] for name, part in parts.items()})

    def rule(self, deviations: Tensor | None = None) -> NormalRule:
        """`deviations` may have more batch dimensions in front."""
        return self._rule(
            *self._branches(), self.evolution.tip_variance, self.deviations if deviations is None else deviations
        )

    def log_likelihood(self) -> Tensor:
        noise = self.evolution.tip_variance
        inputs = *self._branches(), noise.expand(*noise.shape[:-1], self.tree.num_tips), self.deviations
        if self.batch.numel() and are_plain(*inputs):
            value = twinned(self._by_loops, self._by_tensors, self.batch, *inputs)
            if np.isfinite(value.detach().numpy()).all():  # The tensors tell the ways of having no density apart.
                return value
        return self._by_tensors(*inputs)

    def posteriors(self, noisy: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            possible = ~self.log_likelihood().detach().isneginf()[..., None]
            mean, variance = (part.reshape(-1, 1) for part in self.rule().posterior())
            for spread in (True, False):
                chosen = ((variance > 0) == spread)[:, 0] & possible.expand(*self.batch, self.tree.num_nodes).flatten()
                yield Group(
                    np.flatnonzero(chosen.cpu().numpy()),
                    Normals(mean[chosen], variance[chosen]) if spread else Points(mean[chosen]),
                )

        return Posteriors.once(self.batch, self.tree.num_nodes, solve)

    def draws(self, count: int) -> Tensor:
        """A draw from the prior, moved by the posterior mean of how far its tips miss the data."""
        nodes, tips = self.evolution.rsample(torch.Size([count, *self.batch]))
        correction, _ = self.rule(torch.where(self.observed, self.values - tips, 0.0)).posterior()
        return (nodes + correction - self.centre).movedim(0, -2)

    def leave_one_out(self) -> Tensor:
        mean, variance = (part[..., : self.tree.num_tips] for part in self.rule().posterior(leave_out=True))
        others = torch.distributions.Normal(mean, (variance + self.evolution.tip_variance).sqrt(), validate_args=False)
        return torch.where(self.observed, others.log_prob(self.deviations), 0.0)

    def _branches(self) -> tuple[Tensor, Tensor]:
        _, variance, log_scale = self.drift
        return variance, torch.ones_like(variance) if log_scale is None else gains(self.tree, log_scale)

    def _rule(self, variance: Tensor, gain: Tensor, noise: Tensor, deviations: Tensor) -> NormalRule:
        batch = broadcast({"the model": self.batch, "the values": deviations.shape[:-1]})
        return NormalRule(topology_of(self.tree), batch, variance, gain, deviations, self.observed, noise)

    def _by_tensors(self, *inputs: Tensor) -> Tensor:
        return self._rule(*inputs).log_likelihood()

    def _by_loops(self, rows: list[Floats], with_gradient: bool) -> tuple[Floats, list[Floats]]:
        variance, gain, noise, deviations = rows
        observed: Any = rows_of(self.observed, self.batch)
        values, slopes = log_likelihoods(
            topology_of(self.tree), variance, gain, noise, deviations, observed, with_gradient
        )
        nodes, tips = self.tree.num_nodes, self.tree.num_tips
        return values, [slopes[:, start:end] for start, end in pairwise([0, nodes, 2 * nodes, 2 * nodes + tips, None])]
