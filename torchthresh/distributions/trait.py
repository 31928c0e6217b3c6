"""Any process, seen through any observation model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from torchthresh.arguments import NONNEGATIVE, REAL, Value, broadcast
from torchthresh.distributions.ancestors import AncestralStates, AncestralValues
from torchthresh.distributions.base import FiniteOrMissing, PhyloDistribution
from torchthresh.distributions.box_solvers import Bounds, LevySolver, SpectralSolver
from torchthresh.distributions.liability import Liability, lengths_of
from torchthresh.distributions.mesh_solvers import JumpSolver, Root, TransitionSolver, only_jumps, rebuilt
from torchthresh.distributions.normal import SINGULAR, NormalSolver
from torchthresh.distributions.solver import Solver, centred, refinement
from torchthresh.messages import DataWarning, warn
from torchthresh.observations import Exact, GaussianError, Observation, Thresholded
from torchthresh.observations.sight import Sight
from torchthresh.processes import GaussianProcess, LevyProcess, Process, TransitionProcess
from torchthresh.processes.paths import levels
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.vectors.panels import Coordinates
from torchthresh.tree import Tree

# To the spectral method an exact value is an interval this narrow, in standard deviations of its branch.
_NARROW = 1e-4


class PhyloTrait(PhyloDistribution):
    """Data at a tree's tips, from a trait that evolves by `process` and is seen through `observation`::

        PhyloTrait(tree, BetaDrift(0.1), BinomialCounts(20), root=Beta(0.5, 0.5)).log_prob(allele_counts)

    Args:
        tree: The tree.
        process: Any process.
        observation: `Exact()` by default.
        root: The trait at the root: a value, or a `torch.distributions` distribution, which for a Lévy process must be
            normal. By default the process's own, or else 0.
        branch_lengths: `[num_nodes]` Replaces the tree's.
        method: `Spectral()` by default. Its tolerance also sets how fine a mesh is.
        validate_args: Whether to check values. If so, a likelihood on a mesh is also checked on a finer one.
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
        self.method, self._given = Spectral() if method is None else method, (root, branch_lengths)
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
        sources = [*process._parameters().values(), *self.observation._parameters().values(), branch_lengths]
        sources += (
            [getattr(root, name, None) for name in root.arg_constraints] if isinstance(root, Distribution) else [root]
        )
        super().__init__(tree, sources, validate_args)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        allowed = FiniteOrMissing()
        allowed.is_discrete = self.observation._discrete
        return constraints.independent(allowed, 1)

    def log_prob(self, value: Value) -> Tensor:
        """The log probability, or density, of `[..., num_tips]` data, with NaN for a missing tip."""
        model = self._meeting(value)
        values = model._tips(value)
        solver, log_factors = model._solver(values)
        return model._placement.result(solver.log_likelihood() + log_factors.sum(-1)).expand(self._shape_with(values))

    def error_estimate(self, value: Value) -> Tensor:
        """How far the log-likelihood moves when the method is refined."""
        return refinement(self, lambda model: model.log_prob(value))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.sample_with_traits(sample_shape)[0]

    @torch.no_grad()
    def sample_with_traits(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draw `[..., num_tips]` data, and the `[..., num_nodes]` trait values behind them."""
        shape = torch.Size(sample_shape) + self.batch_shape
        root = self._root
        coordinates = Coordinates()
        start = root.expand(shape) if isinstance(root, Tensor) else root.expand(shape).sample().to(self._lengths)
        if isinstance(self.process, TransitionProcess):
            nodes = start[..., None].repeat_interleave(self.tree.num_nodes, dim=-1)
            for level in levels(self.tree):
                here, above = (torch.from_numpy(index).to(nodes.device) for index in (level, self.tree.parents[level]))
                x, t = torch.broadcast_tensors(nodes[..., above], self._lengths[..., here])
                transition = self.process._transition(x, torch.where(t > 0, t, 1.0), **self._parameters)
                nodes[..., here] = torch.where(t > 0, transition.sample(), x)
            coordinates = Coordinates.for_support(transition.support, 0.0, 1.0)
        else:
            nodes = self._liability(start, 0.0, 0.0).rsample(shape)[0]
        tips = nodes[..., : self.tree.num_tips]
        return self._placement.result(
            self.observation._draw(tips, coordinates.logit(tips), **self._seen)
        ), self._placement.result(nodes)

    def ancestral(self, y: Value) -> AncestralValues:
        """The posterior at every node. Under `Thresholded` this is an `AncestralStates`."""
        model = self._meeting(y, copying=True)
        values = model._tips(y)
        solver, log_factors = model._solver(values)
        if not isinstance(self.observation, Thresholded):
            return AncestralValues(model, solver, values, log_factors)
        return AncestralStates(model, solver, values, log_factors)._with_states(
            model._seen["thresholds"], model._seen["offset"], values
        )

    def _place(self) -> dict[str, Sequence[int]]:
        placement, (root, lengths) = self._placement, self._given
        self._parameters = self.process._tensors(placement)
        self._seen = self.observation._tensors(placement, self.tree.num_tips)
        self.process._check_shapes(self.tree, **self._parameters)
        self._lengths = lengths_of(self.tree, lengths, placement)
        if root is None and isinstance(self.process, TransitionProcess):
            root = self.process._root(**{name: value[..., 0] for name, value in self._parameters.items()})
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
                owner._domains.get(name, REAL).check(name, value)
        NONNEGATIVE.check("branch_lengths", self._lengths)
        if isinstance(self._root, Tensor):
            REAL.check("root", self._root)
            if isinstance(self.process, TransitionProcess):
                x = self._root[..., None].expand(*self.batch_shape, 1)
                support: Any = self.process._transition(x, torch.ones_like(x), **self._parameters).support
                if not support.check(x).all():
                    raise ValueError(f"root must lie where the process does, in {support}. Give a root.")

    def _liability(self, mean: Any, variance: Any, noise: Any) -> Liability:
        assert isinstance(self.process, GaussianProcess | LevyProcess)
        given = {
            "root_mean": mean,
            "root_variance": variance,
            "offset": 0.0,
            "tip_variance": noise,
            "branch_lengths": self._lengths,
        }
        return Liability(self.tree, self.process, self._placement, **given)

    def _solver(self, values: Tensor) -> tuple[Solver, Tensor]:
        """The solver that suits, and what each tip adds to its log-likelihood."""
        admitted = self.observation._admits(values, **self._seen)
        if self._validate_args:
            self._require(admitted, values, self.observation._described)
        sight = self.observation._sight(torch.where(admitted, values, torch.nan), **self._seen)
        root = self._root
        log_factors = torch.where(admitted, 0.0, -torch.inf).to(values.dtype)
        gaussian = isinstance(self.process, GaussianProcess)
        if (
            isinstance(self.process, TransitionProcess)
            or not isinstance(root, Tensor | Normal)
            or (gaussian and sight.counts is not None)
        ):
            return self._mesh_solver(sight), log_factors
        mean, root_variance = (root, 0.0) if isinstance(root, Tensor) else (root.loc, root.scale**2)
        liability = self._liability(mean, root_variance, sight.noise)
        if gaussian and isinstance(self.observation, Exact | GaussianError):
            return NormalSolver(liability, sight.point), log_factors

        reduced, tips = liability.reduce(), slice(self.tree.num_tips)
        centre = reduced.mean[..., tips]
        stretch = torch.ones_like(centre) if reduced.stretch is None else reduced.stretch[..., tips]
        if sight.counts is None:
            edges = centred(sight.edges, centre[..., None], stretch[..., None])
            sight = sight._replace(edges=edges, point=centred(sight.point, centre, stretch))
        if not gaussian and only_jumps(liability):
            return JumpSolver(liability, sight, self.method.tolerance, self._validate_args), log_factors
        if sight.counts is not None:
            lower = torch.where(sight.counts.successes + sight.counts.failures > 0, 0.0, -torch.inf).to(values.dtype)
            bounds = Bounds(lower, torch.full_like(lower, torch.inf))
            return LevySolver(liability, reduced, bounds, self.method, sight.counts), log_factors

        exact = ~sight.point.isnan()
        variance = (reduced.variance[..., tips] + liability.noise(reduced)).detach()
        half = _NARROW * torch.maximum(variance, 1e-6 * reduced.variance.detach().amax(-1, keepdim=True)).sqrt()
        lower, upper = (
            torch.where(exact, sight.point.nan_to_num(0.0) + side * half, edge)
            for side, edge in zip((-1, 1), sight.edges.unbind(-1), strict=True)
        )
        # The stretch is 1, but it has a gradient, and a density must be scaled back by it.
        log_factors = log_factors + torch.where(exact, (stretch / (2 * half)).log(), 0.0)
        if (exact & (variance == 0)).any():
            singular = NormalSolver(liability, sight.point).log_likelihood().detach().isnan()
            log_factors = torch.where(singular[..., None], torch.nan, log_factors)
            if singular.any():
                warn(SINGULAR, DataWarning)
        solver = SpectralSolver if gaussian else LevySolver
        return solver(liability, reduced, Bounds(lower, upper), self.method), log_factors

    def _mesh_solver(self, sight: Sight) -> Solver:
        lengths, kernel, tree = self._lengths, self._parameters, self.tree
        checks = [
            self.process._domains.get(name, REAL).holds(value)
            for name, value in kernel.items()
            if name not in self.process._vectors
        ]
        batch = broadcast({name: value.shape[:-1] for name, value in (kernel | {"branch_lengths": lengths}).items()})
        valid = torch.stack([check.all(-1).expand(batch) for check in (*checks, NONNEGATIVE.holds(lengths))]).all(0)
        if isinstance(self.process, TransitionProcess):
            transition: Any = self.process._transition
        else:
            drift = self._liability(0.0, 0.0, 0.0).drift()
            above = torch.from_numpy(np.append(tree.parents[:-1], tree.num_nodes - 1)).to(lengths.device)
            mean, scale = (
                torch.zeros_like(drift.variance) + (0 if part is None else part)
                for part in (drift.mean, drift.log_scale)
            )
            gain = torch.exp(scale[..., above] - scale)
            transition = _normal_step
            lengths = drift.variance
            kernel = {"gain": gain, "trend": mean - gain * mean[..., above]}
        return TransitionSolver(
            tree, sight, self._root, lengths, transition, kernel, valid, self.method.tolerance, self._validate_args
        )


def _normal_step(x: Tensor, variance: Tensor, gain: Tensor, trend: Tensor) -> Distribution:
    return Normal(gain * x + trend, variance.sqrt(), validate_args=False)
