"""What the distributions with several liabilities share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchthresh.arguments import Value, ending_in
from torchthresh.distributions.base import PhyloDistribution, held_by
from torchthresh.histories.joint import JointSource
from torchthresh.processes import Brownian, GaussianProcess, Process
from torchthresh.pruning.methods import Spectral
from torchthresh.solvers.base import refinement
from torchthresh.solvers.evolution import Evolution, lengths_of
from torchthresh.solvers.joint import JointSolver
from torchthresh.tree import Tree

DEFAULT_TOLERANCE = 1e-4


class JointDistribution(PhyloDistribution):
    """States that come from several liabilities, which follow one Gaussian process."""

    def __init__(
        self,
        tree: Tree,
        process: Process | None,
        given: dict[str, Any],
        method: Spectral | None,
        validate_args: bool | None,
    ) -> None:
        process = Brownian() if process is None else process
        method = Spectral(DEFAULT_TOLERANCE) if method is None else method
        if not isinstance(process, GaussianProcess):
            raise ValueError(f"process must be a Gaussian process such as Brownian(), not {process!r:.60}.")
        if not isinstance(method, Spectral):
            raise ValueError(
                f"method must be Spectral(tolerance), not {method!r:.60}. The paper's rules take one liability."
            )
        self.process, self.method, self.arguments = process, method, given
        super().__init__(tree, [*held_by(process), *given.values()], validate_args)

    def log_prob(self, value: Value) -> Tensor:
        """The log probability of the states, with NaN for a missing one. Impossible data give minus infinity.

        A problem that is too large raises; or with validation off, it warns and gives minus infinity.
        """
        model = self.placed_with(value)
        states = model.checked_states(value)
        return model.scored(model.solver(states).log_likelihood(), model.batch_with(states))

    def error_estimate(self, value: Value) -> Tensor:
        """How far the log-likelihood moves when the method is refined."""
        return refinement(self, lambda model: model.log_prob(value))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            return self.sample_with_liabilities(sample_shape)[0]

    @abstractmethod
    def sample_with_liabilities(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def checked_states(self, value: Value) -> Tensor: ...

    @abstractmethod
    def solver(self, states: Tensor) -> JointSolver: ...

    @torch.no_grad()
    def map_source(self, y: Value) -> JointSource:
        """What draws maps. It has copies of the parameters, which an optimiser may change."""
        model = self.placed_with(y, copying=True)
        states = model.checked_states(y)
        return JointSource(model.solver(states), model.batch_with(states))

    def batch_with(self, states: Tensor) -> torch.Size:
        return self.shape_with(states.flatten(-len(self.event_shape)))

    def place_liabilities(self, count: int, each: str) -> dict[str, Sequence[int]]:
        """Make `evolution`, whose last batch dimension is the liabilities. Give the other batch shapes."""
        placement, given, tree = self.placement, self.arguments, self.tree
        root_mean = ending_in(
            "root_mean", placement.tensor("root_mean", given["root_mean"]), (count, 1), f"one for each {each}"
        )
        at_tips = {}
        for name in "offset", "tip_variance":
            value = torch.atleast_2d(placement.per_tip(name, given[name], tree))
            if value.shape[-2] not in (1, count):
                raise ValueError(
                    f"{name} must end in [{count}, num_tips], a row for each {each}, but has shape "
                    f"{tuple(value.shape)}. Either may be 1. For a batch of scalars, add [..., None, None]."
                )
            at_tips[name] = value
        self.evolution = evolution = Evolution(
            tree,
            self.process,
            placement,
            root_mean=root_mean.expand(*root_mean.shape[:-1], count),
            root_variance=placement.tensor("root_variance", given["root_variance"])[..., None],
            branch_lengths=lengths_of(tree, given["branch_lengths"], placement)[..., None, :],
            **at_tips,
        )
        evolution.parameters = {name: value[..., None, :] for name, value in evolution.parameters.items()}
        return {name: value.shape[:-2] for name, value in evolution.named().items()}

    def independent_draws(self, sample_shape: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
        """`[..., liabilities, num_nodes]` Means and deviations from them; and unit noise at the tips."""
        evolution = self.evolution
        shape = torch.Size([*sample_shape, *self.batch_shape, evolution.root_mean.shape[-2]])
        mean = evolution.drift().mean
        deviations = evolution.rsample(shape)[0] - mean
        return mean, deviations, torch.randn_like(deviations[..., : self.tree.num_tips])
