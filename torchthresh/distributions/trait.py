"""Any process, seen through any observation model."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.ops.provenance import get_provenance
from torch import Tensor
from torch.distributions import Distribution, Normal, Transform, constraints

from torchthresh.arguments import NONNEGATIVE, REAL, Value
from torchthresh.distributions.ancestors import AncestralValues, Conditioned, Thresholding
from torchthresh.distributions.base import FiniteOrMissing, PhyloDistribution, held_by
from torchthresh.observations import Exact, Observation, Thresholded
from torchthresh.processes import GaussianProcess, LevyProcess, Process, Transition, TransitionProcess
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.panels import Coordinates
from torchthresh.solvers.base import Solver, refinement
from torchthresh.solvers.choice import choose_solver
from torchthresh.solvers.evolution import Evolution, Root, lengths_of, rebuilt
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order


class PhyloTrait(PhyloDistribution):
    """Data at a tree's tips, from a trait that evolves by `process` and is seen through `observation`.

        PhyloTrait(tree, BetaDrift(0.1), BinomialCounts(20), root=Beta(0.5, 0.5)).log_prob(allele_counts)

    Args:
        tree: The tree.
        process: Any process.
        observation: `Exact()` by default.
        root: The trait at the root: a value, or a `torch.distributions` distribution, which for a Lévy process must be
            normal. By default the process's own, or else 0.
        branch_lengths: `[num_nodes]` Replaces the tree's.
        method: `Spectral()` by default. Its tolerance also sets how fine a mesh is.
        validate_args: Whether to check values.
    """

    def __init__(
        self,
        tree: Tree,
        process: Process,
        observation: Observation | None = None,
        root: Value | Distribution | None = None,
        *,
        branch_lengths: Value | None = None,
        method: Spectral | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.process, self.observation = process, Exact() if observation is None else observation
        self.method, self.arguments = Spectral() if method is None else method, (root, branch_lengths)
        if not isinstance(process, GaussianProcess | LevyProcess | TransitionProcess):
            raise ValueError(
                f"process must be a process, not {process!r:.60}. For a function, use Transition(function)."
            )
        if not isinstance(self.observation, Observation):
            raise ValueError(f"observation must be an observation model such as Exact(), not {observation!r:.60}.")
        if not isinstance(self.method, Spectral):
            raise ValueError(
                f"method must be Spectral(tolerance), not {method!r:.60}. The paper's rules serve PhyloThreshold."
            )
        if isinstance(root, Distribution) and isinstance(process, LevyProcess) and not isinstance(root, Normal):
            raise ValueError(f"root must be a value or a Normal for a Lévy process, not {type(root).__name__}.")
        sources = [*held_by(process), *self.observation.given_parameters().values(), branch_lengths]
        sources += (
            [getattr(root, name, None) for name in root.arg_constraints] if isinstance(root, Distribution) else [root]
        )
        super().__init__(tree, sources, validate_args)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        allowed = FiniteOrMissing()
        allowed.is_discrete = self.observation.is_discrete
        return constraints.independent(allowed, 1)

    def log_prob(self, value: Value) -> Tensor:
        """The log probability, or density, of `[..., num_tips]` data, with NaN for a missing tip."""
        model = self.placed_with(value)
        values = model.tip_values(value)
        solver, log_factors = model.solver(values)
        return model.scored(solver.log_likelihood() + log_factors.sum(-1), self.shape_with(values))

    def error_estimate(self, value: Value) -> Tensor:
        """How far the log-likelihood moves when the method is refined."""
        value = in_tip_order("value", value, self.tree, rows=False)
        return refinement(self, lambda model: model.log_prob(value))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.sample_with_traits(sample_shape)[0]

    @torch.no_grad()
    def sample_with_traits(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., num_tips]` data, and the `[..., num_nodes]` trait values behind them."""
        shape = torch.Size(sample_shape) + self.batch_shape
        root = self._root
        start = root.expand(shape) if isinstance(root, Tensor) else root.expand(shape).sample().to(self._lengths)
        if isinstance(self.process, TransitionProcess):
            nodes, coordinates = self.evolution(start).sample_by_transitions(start)
        else:
            nodes, coordinates = self.evolution(start).rsample(shape)[0], Coordinates()
        tips = nodes[..., : self.tree.num_tips]
        data = self.observation.draw(tips, coordinates.logit(tips), **self._seen)
        provenance = self.placement.provenance | get_provenance(start)
        if isinstance(self.process, Transition):
            # A user's function may close over sampled values, which then show only in what it returns.
            x = start[..., None]
            provenance |= _provenance_in(self.process.transition(x, torch.ones_like(x), **self._parameters))
        placement = self.placement._replace(provenance=provenance)
        return placement.result(data), placement.result(nodes)

    def ancestral(self, y: Value) -> AncestralValues:
        """The posterior at every node. Under `Thresholded` this is an `AncestralStates`."""
        return self.conditioned(y).ancestors()

    def conditioned(self, y: Value) -> Conditioned:
        model = self.placed_with(y, copying=True)
        values = model.tip_values(y)
        solver, log_factors = model.solver(values)
        states = None
        if isinstance(self.observation, Thresholded):
            states = Thresholding(model._seen["thresholds"], model._seen["offset"], values)
        return Conditioned(model, solver, values, log_factors, states=states)

    def _place(self) -> dict[str, Sequence[int]]:
        placement, (root, lengths) = self.placement, self.arguments
        self._parameters = self.process.as_tensors(placement)
        self._seen = self.observation.as_tensors(placement, self.tree)
        self.process.check_shapes(self.tree, **self._parameters)
        self._lengths = lengths_of(self.tree, lengths, placement)
        if root is None and isinstance(self.process, TransitionProcess):
            root = self.process.default_root(**{name: value[..., 0] for name, value in self._parameters.items()})
        self._root: Root = (
            rebuilt(root, lambda part: placement.tensor("root", part))
            if isinstance(root, Distribution)
            else placement.tensor("root", 0.0 if root is None else root)
        )
        shapes = {
            name: value.shape[:-1]
            for name, value in (self._parameters | self._seen | {"branch_lengths": self._lengths}).items()
        }
        return {**shapes, "root": self._root.shape if isinstance(self._root, Tensor) else self._root.batch_shape}

    def _validate(self) -> None:
        for owner, values in (self.process, self._parameters), (self.observation, self._seen):
            for name, value in values.items():
                owner.domains.get(name, REAL).check(name, value)
        NONNEGATIVE.check("branch_lengths", self._lengths)
        if isinstance(self._root, Tensor):
            REAL.check("root", self._root)
            if isinstance(self.process, TransitionProcess):
                x = self._root[..., None].expand(*self.batch_shape, 1)
                support: Any = self.process.transition(x, torch.ones_like(x), **self._parameters).support
                if not support.check(x).all():
                    raise ValueError(f"root must lie where the process does, in {support}. Give a root.")

    def evolution(self, root: Root, noise: Tensor | float = 0.0) -> Evolution:
        return Evolution(
            self.tree, self.process, self.placement, root=root, tip_variance=noise, branch_lengths=self._lengths
        )

    def solver(self, values: Tensor) -> tuple[Solver, Tensor]:
        """The solver that suits, and what each tip adds to its log-likelihood."""
        admitted = self.observation.admits(values, **self._seen)
        if self._validate_args:
            self.require(admitted, values, self.observation.described)
        emission = self.observation.emission(torch.where(admitted, values, torch.nan), **self._seen)
        solver = choose_solver(self.evolution(self._root, emission.noise), emission, self.method)
        log_factors = torch.where(admitted, 0.0, -torch.inf).to(values.dtype)
        return solver, log_factors if solver.log_factors is None else log_factors + solver.log_factors


def _provenance_in(held: Any) -> frozenset[Any]:
    """That of every tensor in a distribution, however deep."""
    if isinstance(held, Distribution | Transform):
        # A transform and its inverse refer to each other.
        held = [part for name, part in vars(held).items() if name != "_inv"]
    if isinstance(held, list | tuple):
        return frozenset().union(*map(_provenance_in, held))
    return get_provenance(held)
