"""A Gaussian or Lévy process on a tree, and its reduction to the problem that pruning solves."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, REAL, Placement, ending_in
from torchthresh.processes import GaussianProcess, LevyProcess
from torchthresh.processes.base import Drift
from torchthresh.processes.paths import path_sums
from torchthresh.tree import Tree


class Reduced(NamedTuple):
    """`[..., num_nodes]` tensors. Pruning sees `(liability - mean) * stretch`.

    Its scale must be a constant, so the gradient of the process's scale moves into `stretch`, whose value is 1.
    """

    mean: Tensor
    variance: Tensor
    log_scale: Tensor | None
    stretch: Tensor | None


class Liability:
    """A process on a tree, with a root, and an offset and noise at the tips. Every tensor is float64, unexpanded."""

    def __init__(self, tree: Tree, process: GaussianProcess | LevyProcess, placement: Placement, **given: Any) -> None:
        self.tree, self.process = tree, process
        self.parameters = process._tensors(placement)
        process._check_shapes(tree, **self.parameters)
        self.root_mean, self.root_variance = (
            placement.tensor(name, given[name])[..., None] for name in ("root_mean", "root_variance")
        )
        self.offset, self.tip_variance = (
            ending_in(name, placement.tensor(name, given[name]), (1, tree.num_tips), "one for all tips, or one each")
            for name in ("offset", "tip_variance")
        )
        self.branch_lengths = lengths_of(tree, given["branch_lengths"], placement)
        self.batch_shapes = {name: value.shape[:-1] for name, value in self._named().items()}

    def validate(self) -> None:
        domains = {"root_mean": REAL, "offset": REAL, **self.process._domains}
        for name, value in self._named().items():
            domains.get(name, NONNEGATIVE).check(name, value)

    def reduce(self) -> Reduced:
        mean, variance, log_scale = self.drift()
        mean = mean.expand(*mean.shape[:-1], self.tree.num_nodes)
        if log_scale is None:
            return Reduced(mean, variance, None, None)
        stretch = torch.exp(log_scale - log_scale.detach())
        return Reduced(mean, variance * stretch**2, log_scale.detach(), stretch)

    def noise(self, reduced: Reduced) -> Tensor:
        """`[..., num_tips]` The tips' noise variance, as pruning sees it."""
        noise = self.tip_variance.expand(*self.tip_variance.shape[:-1], self.tree.num_tips)
        return noise if reduced.stretch is None else noise * reduced.stretch[..., : self.tree.num_tips] ** 2

    def rsample(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """Draw the liability at every node, and at the tips with offset and noise."""
        mean, variance, log_scale = self.drift()
        num_tips = self.tree.num_tips
        steps = _safe_sqrt(variance) * variance.new_empty((*shape, self.tree.num_nodes)).normal_()
        if isinstance(self.process, LevyProcess):
            lengths = self.branch_lengths.detach().expand(steps.shape)
            steps = steps + self.process._draw(
                lengths, **{name: value.detach() for name, value in self.parameters.items()}
            )
        nodes = mean + path_sums(self.tree, steps, log_scale)
        noise = _safe_sqrt(self.tip_variance) * variance.new_empty((*shape, num_tips)).normal_()
        return nodes, nodes[..., :num_tips] + self.offset + noise

    def drift(self) -> Drift:
        drift = self.process._drift(self.tree, self.branch_lengths, self.root_mean, **self.parameters)
        stem = torch.nn.functional.pad(self.root_variance, (self.tree.num_nodes - 1, 0))
        return drift._replace(variance=drift.variance + stem)

    def _named(self) -> dict[str, Tensor]:
        own = "root_mean", "root_variance", "offset", "tip_variance", "branch_lengths"
        return self.parameters | {name: getattr(self, name) for name in own}


def lengths_of(tree: Tree, given: Any, placement: Placement) -> Tensor:
    """The tree's branch lengths, or those given with the root's set to 0."""
    if given is None:
        return torch.from_numpy(tree.branch_lengths.copy()).to(placement.device)
    lengths = ending_in("branch_lengths", placement.tensor("branch_lengths", given), (tree.num_nodes,), "one a node")
    return torch.nn.functional.pad(lengths[..., :-1], (0, 1))


def _safe_sqrt(variance: Tensor) -> Tensor:
    """At 0 the gradient is 0, so that a branch of length 0 does not make the rate's gradient NaN."""
    return torch.where(variance == 0, 0.0, torch.where(variance == 0, 1.0, variance).sqrt())
