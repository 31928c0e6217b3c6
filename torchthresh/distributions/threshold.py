"""The threshold model as a Pyro distribution."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchthresh.arguments import INCREASING, Value
from torchthresh.distributions.ancestors import AncestralStates, Conditioned, Thresholding
from torchthresh.distributions.base import DiscreteDistribution, held_by
from torchthresh.observations.states import Evidence, States, states_of
from torchthresh.processes import Brownian, GaussianProcess, LevyProcess, Process
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.solvers.base import Solver, refinement
from torchthresh.solvers.choice import choose_solver
from torchthresh.solvers.evolution import Evolution
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order


class PhyloThreshold(DiscreteDistribution):
    """The states of a tree's tips under Wright's threshold model.

    A hidden liability evolves along the tree. A tip is in state `k` when
    `thresholds[k - 1] < liability + offset + noise <= thresholds[k]`. A value holds one state for each tip, in the
    order of `tree.tip_names`, with NaN where a tip is missing.

        pyro.sample("y", PhyloThreshold(tree, Brownian(1 / tree.height), root_mean=root), obs=y)

    Dimensions to the left of those shown are batch dimensions, and broadcast.

    Args:
        tree: The tree.
        process: How the liability evolves: a Gaussian or a Lévy process. `Brownian()` by default.
        root_mean: The mean of the liability at the root.
        root_variance: Its variance; 0 fixes the root.
        thresholds: `[num_states - 1]` Increasing. May be a tuple of numbers and batched tensors.
        offset: A scalar, `[1]` or `[num_tips]`. Added at the tips; a regression's linear predictor goes here.
        tip_variance: A scalar, `[1]` or `[num_tips]`. The variance of independent noise at the tips.
        branch_lengths: `[num_nodes]` Replaces the tree's. The last entry is the root's, and is not used.
        method: `Spectral()` by default.
        validate_args: Whether to check values. If not, invalid parameters give NaN or minus infinity, and never raise.
    """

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
        method: Method | None = None,
        validate_args: bool | None = None,
    ) -> None:
        process = Brownian() if process is None else process
        method = Spectral() if method is None else method
        if not isinstance(process, GaussianProcess | LevyProcess):
            raise ValueError(
                f"process must be a Gaussian or Lévy process such as Brownian(), not {process!r:.60}. "
                "PhyloTrait takes others."
            )
        if not isinstance(method, Method):
            raise ValueError(
                f"method must be Spectral(), Simpson(intervals) or GaussianKernel(intervals), not {method!r:.60}."
            )
        if isinstance(process, LevyProcess) and not isinstance(method, Spectral):
            raise ValueError(f"method {method} is for Gaussian processes. Use the default, Spectral().")
        self.process, self.method = process, method
        self.arguments: dict[str, Any] = {
            "root_mean": root_mean,
            "root_variance": root_variance,
            "thresholds": thresholds,
            "offset": offset,
            "tip_variance": tip_variance,
            "branch_lengths": branch_lengths,
        }
        super().__init__(tree, [*held_by(process), *self.arguments.values()], validate_args)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            return self.sample_with_liabilities(sample_shape)[0]

    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., num_tips]` states, and the `[..., num_nodes]` liabilities behind them, without offset and noise.

        The liabilities are differentiable in all parameters but those of jumps.
        """
        nodes, tips = self.evolution.rsample(torch.Size(sample_shape) + self.batch_shape)
        return self.placement.result(states_of(tips, self._thresholds)), self.placement.result(nodes)

    def ancestral(self, y: Value | None = None, *, weights: Value | None = None) -> AncestralStates:
        """The posterior at every node, given states as for `log_prob`, or weights as for `log_prob_weights`."""
        return cast(AncestralStates, self.conditioned(*self.data_and_kind(y, weights)).ancestors())

    def conditioned(self, data: Value, weighted: bool = False) -> Conditioned:
        model = self.placed_with(data, copying=True)
        data = model.placement.tips("y", data, self.tree, rows=weighted)
        evidence = model.evidence(data, weighted)
        certain = torch.where(evidence.lowest == evidence.highest, evidence.lowest, torch.nan)
        states = Thresholding(model._thresholds, model.evolution.offset, certain)
        return Conditioned(model, model.solver(evidence), data, evidence.log_factors(), weighted, states)

    def error_estimate(self, y: Value | None = None, *, weights: Value | None = None) -> Tensor:
        """How far the log-likelihood moves when the method is refined."""
        data, weighted = self.data_and_kind(y, weights)
        data = in_tip_order("y", data, self.tree, rows=weighted)
        return refinement(self, lambda model: model.score(data, weighted))

    def _place(self) -> dict[str, Sequence[int]]:
        given = dict(self.arguments)
        thresholds = given.pop("thresholds")
        self.evolution = Evolution(self.tree, self.process, self.placement, **given)
        self._thresholds = torch.atleast_1d(self.placement.tensor("thresholds", thresholds))
        self.num_states = int(self._thresholds.shape[-1]) + 1
        if self.num_states == 1:
            raise ValueError("thresholds is empty. A trait with two states has one threshold: (0.0,).")
        return {**self.evolution.batch_shapes, "thresholds": self._thresholds.shape[:-1]}

    def _validate(self) -> None:
        self.evolution.validate()
        INCREASING.check("thresholds", self._thresholds)

    def _log_likelihood(self, evidence: Evidence) -> Tensor:
        return self.solver(evidence).log_likelihood()

    def solver(self, evidence: Evidence) -> Solver:
        return choose_solver(self.evolution, States(evidence, self._thresholds), self.method)
