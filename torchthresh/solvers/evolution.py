"""A process on a tree, and its reduction to the problem that pruning solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchthresh.arguments import NONNEGATIVE, REAL, Placement, ending_in
from torchthresh.processes import GaussianProcess, LevyProcess, Process, TransitionProcess
from torchthresh.processes.base import Drift
from torchthresh.processes.paths import levels, path_sums
from torchthresh.pruning.panels import Coordinates
from torchthresh.tree import Tree

Root = Tensor | Distribution


class Reduced(NamedTuple):
    """`[..., num_nodes]` tensors. Pruning sees `(liability - mean) * stretch`.

    Its scale must be a constant, so the gradient of the process's scale moves into `stretch`, whose value is 1.
    """

    mean: Tensor
    variance: Tensor
    log_scale: Tensor | None
    stretch: Tensor | None


class Evolution:
    """A process on a tree, with a root, and an offset and noise at the tips. Every tensor is float64, unexpanded.

    Args:
        root: In place of `root_mean` and `root_variance`: a value or a distribution, already on the device.
    """

    def __init__(
        self,
        tree: Tree,
        process: Process,
        placement: Placement,
        *,
        root: Root | None = None,
        root_mean: Any = 0.0,
        root_variance: Any = 0.0,
        offset: Any = 0.0,
        tip_variance: Any = 0.0,
        branch_lengths: Any = None,
    ) -> None:
        self.tree, self.process, self.root = tree, process, root
        self.parameters = process.as_tensors(placement)
        process.check_shapes(tree, **self.parameters)
        if isinstance(root, Normal):
            root_mean, root_variance = root.loc, root.scale**2
        elif isinstance(root, Tensor):
            root_mean = root
        self.root_mean = placement.tensor("root_mean", root_mean)[..., None]
        self.root_variance = placement.tensor("root_variance", root_variance)[..., None]
        self.offset = placement.per_tip("offset", offset, tree)
        self.tip_variance = placement.per_tip("tip_variance", tip_variance, tree)
        self.branch_lengths = lengths_of(tree, branch_lengths, placement)
        self.batch_shapes = {name: value.shape[:-1] for name, value in self.named().items()}

    @property
    def has_normal_root(self) -> bool:
        """Whether `root_mean` and `root_variance` describe the root. A fixed root is a normal one of variance 0."""
        return self.root is None or isinstance(self.root, Tensor | Normal)

    def validate(self) -> None:
        domains = {"root_mean": REAL, "offset": REAL, **self.process.domains}
        for name, value in self.named().items():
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
        steps = safe_sqrt(variance) * variance.new_empty((*shape, self.tree.num_nodes)).normal_()
        if isinstance(self.process, LevyProcess):
            lengths = self.branch_lengths.detach().expand(steps.shape)
            steps = steps + self.process.draw(
                lengths, **{name: value.detach() for name, value in self.parameters.items()}
            )
        nodes = mean + path_sums(self.tree, steps, log_scale)
        noise = safe_sqrt(self.tip_variance) * variance.new_empty((*shape, num_tips)).normal_()
        return nodes, nodes[..., :num_tips] + self.offset + noise

    def sample_by_transitions(self, start: Tensor) -> tuple[Tensor, Coordinates]:
        """Draw the trait at every node, from its value at the root; and give the scale that it lives on."""
        assert isinstance(self.process, TransitionProcess)
        nodes = start[..., None].repeat_interleave(self.tree.num_nodes, dim=-1)
        for level in levels(self.tree):
            here, above = (torch.from_numpy(index).to(nodes.device) for index in (level, self.tree.parents[level]))
            x, t = torch.broadcast_tensors(nodes[..., above], self.branch_lengths[..., here])
            transition = self.process.transition(x, torch.where(t > 0, t, 1.0), **self.parameters)
            nodes[..., here] = torch.where(t > 0, transition.sample(), x)
        return nodes, Coordinates.for_support(transition.support, 0.0, 1.0)

    def drift(self) -> Drift:
        assert isinstance(self.process, GaussianProcess | LevyProcess)
        drift = self.process.drift(self.tree, self.branch_lengths, self.root_mean, **self.parameters)
        stem = torch.nn.functional.pad(self.root_variance, (self.tree.num_nodes - 1, 0))
        return drift._replace(variance=drift.variance + stem)

    def named(self) -> dict[str, Tensor]:
        own = "root_mean", "root_variance", "offset", "tip_variance", "branch_lengths"
        return self.parameters | {name: getattr(self, name) for name in own}


def rebuilt(root: Root, function: Callable[[Tensor], Tensor]) -> Root:
    """A root with a function applied to it, or to its distribution's parameters. One with no plain parameters stays."""
    if isinstance(root, Tensor):
        return function(root)
    try:
        return type(root)(**{name: function(getattr(root, name)) for name in root.arg_constraints}, validate_args=False)  # type: ignore[arg-type]
    except (TypeError, AttributeError, NotImplementedError):
        if root.batch_shape:
            raise ValueError(
                f"A batched root must be a distribution with plain parameters, unlike {type(root).__name__}."
            ) from None
        return root


def lengths_of(tree: Tree, given: Any, placement: Placement) -> Tensor:
    """The tree's branch lengths, or those given with the root's set to 0."""
    if given is None:
        return torch.from_numpy(tree.branch_lengths.copy()).to(placement.device)
    lengths = ending_in("branch_lengths", placement.tensor("branch_lengths", given), (tree.num_nodes,), "one a node")
    return torch.nn.functional.pad(lengths[..., :-1], (0, 1))


def safe_sqrt(variance: Tensor) -> Tensor:
    """At 0 the gradient is 0, so that a branch of length 0 does not make the rate's gradient NaN."""
    return torch.where(variance == 0, 0.0, torch.where(variance == 0, 1.0, variance).sqrt())
