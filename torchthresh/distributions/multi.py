"""Correlated traits under the threshold model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchthresh.arguments import INCREASING, Domain, Value
from torchthresh.distributions.ancestors import TupleAtNodes
from torchthresh.distributions.joint import JointDistribution
from torchthresh.io.nodes import Context, JointAtNodes
from torchthresh.observations.states import StateOrMissing, states_of
from torchthresh.processes import Process
from torchthresh.pruning.methods import Spectral
from torchthresh.solvers.evolution import safe_sqrt
from torchthresh.solvers.joint import CorrelatedSolver
from torchthresh.tree import Tree


def _is_correlation(matrix: Tensor) -> Tensor:
    """Allowing for float32's rounding."""
    symmetric = ((matrix - matrix.mT).abs() < 1e-5).all(-1).all(-1)
    unit_diagonal = ((matrix.diagonal(dim1=-2, dim2=-1) - 1).abs() < 1e-5).all(-1)
    return symmetric & unit_diagonal & (torch.linalg.cholesky_ex(matrix.detach()).info == 0)


_CORRELATION = Domain(
    "a correlation matrix: symmetric, positive definite, with 1 on the diagonal (L @ L.mT, for LKJCholesky's L)",
    _is_correlation,
)


class _JointFields(NamedTuple):
    log_likelihood: Tensor
    joint_probs: Tensor
    """`[..., num_nodes, K1, ..., KD]` The probability of each combination of the traits' states."""
    state_probs: Tensor
    """`[..., D, num_nodes, K]` Each trait's own, with 0 for states that it does not have."""
    mean: Tensor
    """`[..., D, num_nodes]` Of each liability."""
    variance: Tensor


class JointAncestors(JointAtNodes, TupleAtNodes, _JointFields):
    """The posterior at every node, with no gradient. Tips are as in `AncestralStates`.

    The states of its `history` are the combinations, in the order of `joint_probs`.
    """


class _StatesOrMissing(StateOrMissing):
    """For a row of each trait."""

    def __init__(self, counts: tuple[int, ...]) -> None:
        super().__init__(max(counts))
        self.counts = counts

    def check(self, value: Tensor) -> Tensor:
        return super().check(value) & ~(value >= torch.tensor(self.counts, device=value.device)[:, None])


class PhyloMultiThreshold(JointDistribution):
    """Binary or ordered traits whose liabilities evolve with a correlation.

    A value is `[D, num_tips]`, with a row of states for each trait, and NaN where one is missing.

        lower = pyro.sample("lower", LKJCholesky(2))
        pyro.sample("y", PhyloMultiThreshold(tree, correlation=lower @ lower.mT), obs=torch.stack([first, second]))

    Two traits can have thousands of tips, and three some dozens. Cost grows as `1 / (1 - r^2)`. For more, use
    `correlations`. Dimensions to the left of those shown are batch dimensions, and broadcast.

    Args:
        tree: The tree.
        process: One Gaussian process for all the liabilities. `Brownian()` by default.
        correlation: `[D, D]` Of the liabilities' changes, and of the root if that has a variance.
        root_mean: `[D]`, or one for all.
        root_variance: One for all; 0 fixes the root.
        thresholds: For each trait, its thresholds as for `PhyloThreshold`. By default every trait is binary.
        offset, tip_variance: `[D, num_tips]`, where either may be 1; `[num_tips]`; or a scalar.
        tip_correlation: `[D, D]` Of the noise at the tips. By default there is none.
        branch_lengths: `[num_nodes]` Replaces the tree's.
        method: `Spectral(1e-4)` by default.
        validate_args: Whether to check values. If not, no parameter value raises.
    """

    def __init__(
        self,
        tree: Tree,
        process: Process | None = None,
        *,
        correlation: Value,
        root_mean: Value = 0.0,
        root_variance: Value = 0.0,
        thresholds: Sequence[Value] | Tensor | None = None,
        offset: Value = 0.0,
        tip_variance: Value = 0.0,
        tip_correlation: Value | None = None,
        branch_lengths: Value | None = None,
        method: Spectral | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = {
            "correlation": correlation,
            "root_mean": root_mean,
            "root_variance": root_variance,
            "thresholds": thresholds,
            "offset": offset,
            "tip_variance": tip_variance,
            "tip_correlation": tip_correlation,
            "branch_lengths": branch_lengths,
        }
        super().__init__(tree, process, given, method, validate_args)
        self._event_shape = torch.Size([len(self.num_states), tree.num_tips])

    @constraints.dependent_property(is_discrete=True, event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(_StatesOrMissing(self.num_states), 2)

    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., D, num_tips]` states, and `[..., D, num_nodes]` liabilities, without offset and noise."""
        mean, deviations, noise = self.independent_draws(sample_shape)
        of_process, of_noise = (torch.linalg.cholesky_ex(each).L for each in self._correlations)
        nodes = mean + of_process @ deviations
        tips = nodes[..., : self.tree.num_tips] + self.evolution.offset
        tips = tips + safe_sqrt(self.evolution.tip_variance) * (of_noise @ noise)
        states = [states_of(row, thresholds) for row, thresholds in zip(tips.unbind(-2), self._thresholds, strict=True)]
        return self.placement.result(torch.stack(states, dim=-2)), self.placement.result(nodes)

    @torch.no_grad()
    def ancestral(self, y: Value) -> JointAncestors:
        """The posterior at every node, given states as for `log_prob`."""
        model = self.placed_with(y)
        states = model.checked_states(y)
        solver, batch, count = model.solver(states), model.batch_with(states), len(self.num_states)
        found = solver.posteriors()
        joint = found.probabilities.expand(*batch, -1, -1).unflatten(-1, self.num_states)
        each = [
            joint.movedim(axis - count, -count).reshape(*joint.shape[:-count], size, -1).sum(-1)
            for axis, size in enumerate(self.num_states)
        ]
        state_probs = torch.stack([pad(probs, (0, max(self.num_states) - probs.shape[-1])) for probs in each], dim=-3)
        moments = (part.expand(*batch, -1, -1) for part in (solver.reduced.mean + found.mean.mT, found.variance.mT))
        parts = solver.log_likelihood().expand(batch), joint, state_probs, *moments
        return JointAncestors(
            *map(model.placement.result, parts), context=Context(self.tree), map_source=self.map_source(y)
        )

    def _place(self) -> dict[str, Sequence[int]]:
        placement, given = self.placement, self.arguments
        correlation = placement.tensor("correlation", given["correlation"])
        count = correlation.shape[-1] if correlation.dim() else 0
        tip_correlation = torch.eye(count, dtype=torch.float64, device=placement.device)
        if given["tip_correlation"] is not None:
            tip_correlation = placement.tensor("tip_correlation", given["tip_correlation"])
        self._correlations = correlation, tip_correlation
        shapes: dict[str, Sequence[int]] = {}
        for name, matrix in zip(("correlation", "tip_correlation"), self._correlations, strict=True):
            if matrix.shape[-2:] != (count, count) or not count:
                raise ValueError(
                    f"{name} must end in a square matrix with a row for each trait, such as [[1, r], [r, 1]], but has "
                    f"shape {tuple(matrix.shape)}."
                )
            shapes[name] = matrix.shape[:-2]
        self._thresholds = self._placed_thresholds(given["thresholds"], count)
        self.num_states = tuple(int(each.shape[-1]) + 1 for each in self._thresholds)
        shapes |= {f"thresholds[{trait}]": each.shape[:-1] for trait, each in enumerate(self._thresholds)}
        return shapes | self.place_liabilities(count, "trait")

    def _placed_thresholds(self, given: Any, count: int) -> list[Tensor]:
        if given is None:
            given = [(0.0,)] * count
        elif hasattr(given, "ndim") and given.ndim >= 2:
            given = self.placement.tensor("thresholds", given).unbind(-2)
        found = [self.placement.tensor("thresholds", each) for each in given] if isinstance(given, Sequence) else []
        if len(found) != count or not all(each.dim() and each.shape[-1] for each in found):
            raise ValueError(
                f"thresholds must hold a sequence for each of the {count} traits, such as [(0.0,), (0.0, 1.0)]."
            )
        return found

    def _validate(self) -> None:
        self.evolution.validate()
        for name, matrix in zip(("correlation", "tip_correlation"), self._correlations, strict=True):
            _CORRELATION.check(name, matrix)
        for each in self._thresholds:
            INCREASING.check("thresholds", each)

    def checked_states(self, value: Value) -> Tensor:
        states = self.placement.tips("value", value, self.tree)
        if states.shape[-2:] != self.event_shape:
            raise ValueError(
                f"value must end in {tuple(self.event_shape)}, a row for each trait and a column for each tip, but has "
                f"shape {tuple(states.shape)}. Use torch.stack."
            )
        if self._validate_args:
            valid = _StatesOrMissing(self.num_states).check(states)
            self.require(
                valid, states, f"states below each trait's number, {self.num_states}", " Give thresholds for more."
            )
        return states

    def solver(self, states: Tensor) -> CorrelatedSolver:
        method, strict = self.method, self._validate_args
        return CorrelatedSolver(self.evolution, states, self._thresholds, self._correlations, method, strict)
