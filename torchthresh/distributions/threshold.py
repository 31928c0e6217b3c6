"""The threshold model as a Pyro distribution."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import INCREASING, NONNEGATIVE, Placement, Value, broadcast, ending_in
from torchthresh.distributions.liability import Liability, Reduced
from torchthresh.observations import Evidence, StateOrMissing, intervals, states_of
from torchthresh.processes import Brownian, GaussianProcess, Process
from torchthresh.pruning.likelihood import log_likelihood
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.problem import Problem, Task
from torchthresh.pruning.topology import topology_of
from torchthresh.tree import Tree


class PhyloThreshold(TorchDistribution):
    """The states of a tree's tips under Wright's threshold model.

    A hidden liability evolves along the tree. A tip is in state `k` when
    `thresholds[k - 1] < liability + offset + noise <= thresholds[k]`. A value holds one state for each tip, in the
    order of `tree.tip_names`, with NaN where a tip is missing::

        pyro.sample("y", PhyloThreshold(tree, Brownian(1 / tree.height), root_mean=root), obs=y)

    Dimensions to the left of those shown are batch dimensions, and broadcast.

    Args:
        tree: The tree.
        process: How the liability evolves; `Brownian()` by default.
        root_mean: The mean of the liability at the root.
        root_variance: Its variance; 0 fixes the root.
        thresholds: `[num_states - 1]` Increasing. May be a tuple of numbers and batched tensors.
        offset: A scalar, `[1]` or `[num_tips]`. Added at the tips; a regression's linear predictor goes here.
        tip_variance: A scalar, `[1]` or `[num_tips]`. The variance of independent noise at the tips.
        branch_lengths: `[num_nodes]` Replaces the tree's. The last entry is the root's, and is not used.
        method: `Spectral()` by default.
        validate_args: Whether to check values. If not, invalid parameters give NaN or minus infinity, and never raise.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(
        self,
        tree: Tree,
        process: Process | None = None,
        *,
        root_mean: Value = 0.0,
        root_variance: Value = 0.0,
        thresholds: Value = (0.0,),
        offset: Value = 0.0,
        tip_variance: Value = 0.0,
        branch_lengths: Value | None = None,
        method: Spectral | None = None,
        validate_args: bool | None = None,
    ) -> None:
        process = Brownian() if process is None else process
        self.tree, self.process, self.method = tree, process, Spectral() if method is None else method
        if not isinstance(tree, Tree):
            raise ValueError(f"tree must be a Tree, not {type(tree).__name__}. Use read_tree or Tree.from_newick.")
        if not isinstance(process, GaussianProcess):
            raise ValueError(f"process must be a process such as Brownian(rate=1.0), not {process!r:.60}.")
        if not isinstance(self.method, Spectral):
            raise ValueError(f"method must be a method such as Spectral(tolerance=1e-6), not {method!r:.60}.")
        self._given: dict[str, Any] = {
            "root_mean": root_mean,
            "root_variance": root_variance,
            "thresholds": thresholds,
            "offset": offset,
            "tip_variance": tip_variance,
            "branch_lengths": branch_lengths,
        }
        self._place(self._placement_with())
        batch_shape = broadcast(self._liability.batch_shapes | {"thresholds": self._thresholds.shape[:-1]})
        super().__init__(batch_shape, torch.Size([tree.num_tips]), validate_args=validate_args)
        if self._validate_args:
            self._liability.validate()
            INCREASING.check("thresholds", self._thresholds)

    @property
    def num_states(self) -> int:
        return int(self._thresholds.shape[-1]) + 1

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(StateOrMissing(self.num_states), 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PhyloThreshold":
        """The same distribution with a larger batch shape. Parameters stay unexpanded, so no work is repeated."""
        if broadcast({"the distribution": self.batch_shape, "batch_shape": batch_shape}) != tuple(batch_shape):
            raise ValueError(f"batch_shape {tuple(batch_shape)} is smaller than the present {tuple(self.batch_shape)}.")
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def log_prob(self, value: Value) -> Tensor:
        """The log probability of `[..., num_tips]` states, within the method's tolerance; minus infinity if impossible."""
        return self._log_prob(value, weighted=False)

    def log_prob_weights(self, weights: Value) -> Tensor:
        """The log-likelihood of uncertain or polymorphic tips. In a Pyro model, pass it to `pyro.factor`.

        This is the logarithm of the sum, over all patterns of states, of the pattern's probability times each tip's
        weight for its state. So 1 and 0 say which states a tip may have, and all 1 is a missing tip.

        Args:
            weights: `[..., num_tips, num_states]` At least 0. They are data, and have no gradient.
        """
        return self._log_prob(weights, weighted=True)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:  # type: ignore[override]
        with torch.no_grad():
            return self.sample_with_liabilities(sample_shape)[0]

    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., num_tips]` states, and the `[..., num_nodes]` liabilities behind them.

        The liabilities are without offset and noise, and are differentiable in the parameters.
        """
        nodes, tips = self._liability.rsample(torch.Size(sample_shape) + self.batch_shape)
        return self._placement.result(states_of(tips, self._thresholds)), self._placement.result(nodes)

    def __repr__(self) -> str:
        shapes = f"num_states={self.num_states}, batch_shape={tuple(self.batch_shape)}"
        return f"{type(self).__name__}({self.tree!r}, {self.process!r}, {shapes})"

    def _placement_with(self, *values: Any) -> Placement:
        return Placement.of([*self.process._parameters().values(), *self._given.values(), *values])

    def _place(self, placement: Placement) -> None:
        self._placement = placement
        self._liability = Liability(self.tree, self.process, placement, **self._given)
        self._thresholds = torch.atleast_1d(placement.tensor("thresholds", self._given["thresholds"]))
        if self._thresholds.shape[-1] == 0:
            raise ValueError("thresholds is empty. A trait with two states has one threshold: (0.0,).")

    def _log_prob(self, value: Value, weighted: bool) -> Tensor:
        model, evidence, shape = self._meeting(value, weighted)
        result = log_likelihood(model._task(), model._problem(evidence, model._liability.reduce()))
        return model._placement.result(result + evidence.log_factors().sum(-1) if weighted else result).expand(shape)

    def _meeting(self, value: Value, weighted: bool) -> tuple["PhyloThreshold", Evidence, torch.Size]:
        """This distribution and some states or weights, on one device, and their joint batch shape."""
        model, placement = self, self._placement_with(value)
        if placement != self._placement:
            model = copy.copy(self)
            model._placement = placement
            if placement.device != self._placement.device:
                model._place(placement)
        if weighted:
            evidence = Evidence.of_weights(self._checked_weights(placement.tensor("weights", value)))
        else:
            states = ending_in("value", placement.tensor("value", value), (self.tree.num_tips,), "a state for each tip")
            if self._validate_args:
                self._check_states(states)
            evidence = Evidence(states, states)
        return model, evidence, broadcast({"value": evidence.lowest.shape[:-1], "the parameters": self.batch_shape})

    def _checked_weights(self, weights: Tensor) -> Tensor:
        shape = self.tree.num_tips, self.num_states
        if weights.shape[-2:] != shape:
            raise ValueError(f"weights must end in {shape}, a row for each tip and a column for each state, not {tuple(weights.shape)}.")
        if weights.requires_grad:
            raise ValueError("weights are data, and have no gradient. Detach them, or model errors with tip_variance.")
        if self._validate_args:
            NONNEGATIVE.check("weights", torch.where(weights.isnan().all(-1, keepdim=True), 1.0, weights))
        return weights

    def _check_states(self, states: Tensor) -> None:
        valid = StateOrMissing(self.num_states).check(states)
        if not torch._is_all_true(valid):
            where = (~valid).nonzero()[0].tolist()
            raise ValueError(
                f"value must hold states from 0 to {self.num_states - 1}, or NaN for missing, but tip "
                f"{self.tree.tip_names[where[-1]]!r} has {states[tuple(where)].item():g}. "
                "A trait with more states needs more thresholds."
            )

    def _task(self, posterior: bool = False) -> Task:
        return Task(topology_of(self.tree), self.method.tolerance, self.method.executor == "auto", posterior)

    def _problem(self, evidence: Evidence, reduced: Reduced) -> Problem:
        """The tips' noise lengthens their branches."""
        tree, tips = self.tree, slice(self.tree.num_tips)
        noise = torch.nn.functional.pad(self._liability.noise(reduced), (0, tree.num_nodes - tree.num_tips))
        stretch = None if reduced.stretch is None else reduced.stretch[..., tips]
        lower, upper, cuts = intervals(evidence, self._thresholds, reduced.mean[..., tips] + self._liability.offset, stretch)
        weights = None if evidence.weights is None else evidence.weights.flatten(-2)
        return Problem(reduced.variance + noise, lower, upper, reduced.log_scale, cuts, weights)
