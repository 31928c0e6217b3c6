"""Several liabilities under one Gaussian process: those of correlated traits, or those of unordered states."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.compiled import Ints
from torchthresh.observations.states import Evidence, StateOrMissing, intervals
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.spectral.joint.likelihood import joint_log_likelihood
from torchthresh.pruning.spectral.joint.planner import min_length_or
from torchthresh.pruning.spectral.joint.posteriors import Cells, JointPosteriors, joint_posteriors
from torchthresh.pruning.spectral.joint.problem import JointProblem, JointTask
from torchthresh.pruning.topology import topology_of
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.evolution import Evolution


class JointSolver(ABC):
    """`evolution` has the liabilities as its last batch dimension, and its process must be the same for all."""

    dimensions: int
    states: Tensor
    maps: Ints | None = None

    def __init__(self, evolution: Evolution, method: Spectral, strict: bool) -> None:
        self.evolution, self.tree, self.method, self.strict = evolution, evolution.tree, method, strict
        self.reduced = evolution.reduce()
        stretch = self.reduced.stretch
        self.stretch = torch.ones_like(self.reduced.variance) if stretch is None else stretch
        self.noise = evolution.noise(self.reduced)
        self.offset = pad(evolution.offset.expand(*evolution.offset.shape[:-1], self.tree.num_tips), self._inner)

    @abstractmethod
    def _covariance(self, variance: Tensor, of_noise: bool) -> Tensor:
        """From `[..., liabilities or 1, count]` to `[..., count, D, D]`."""

    @abstractmethod
    def _bounds(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The `lower`, `upper` and `choices` of a `JointProblem`."""

    @abstractmethod
    def _cells(self, centre: Tensor) -> Cells:
        """The joint states, at nodes whose liabilities are `[..., liabilities, count]` above what pruning sees."""

    def log_likelihood(self) -> Tensor:
        return joint_log_likelihood(self._task(pendants=False), self._problem(pendants=False))

    def posteriors(self) -> JointPosteriors:
        """A tip's probabilities are of what is seen, with offset and noise. Its moments are without them."""
        num_tips, pendants = self.tree.num_tips, bool(self.noise.any())
        seen = self.reduced.mean + self.offset
        centre = torch.cat([seen[..., :num_tips], self.reduced.mean.expand_as(seen)], dim=-1) if pendants else seen
        found = joint_posteriors(self._task(pendants), self._problem(pendants), self._cells(centre))
        if not pendants:
            return found
        probabilities = torch.cat(
            [found.probabilities[..., :num_tips, :], found.probabilities[..., 2 * num_tips :, :]], -2
        )
        return JointPosteriors(probabilities, found.mean[..., num_tips:, :], found.variance[..., num_tips:, :])

    @property
    def _inner(self) -> tuple[int, int]:
        return 0, self.tree.num_nodes - self.tree.num_tips

    def _task(self, pendants: bool) -> JointTask:
        topology = topology_of(self.tree, pendants)
        compiled = self.method.executor == "auto"
        return JointTask(
            topology, self.method.tolerance, compiled, dimensions=self.dimensions, maps=self.maps, strict=self.strict
        )

    def _resolvable_noise(self) -> Tensor:
        """A tip with noise in only some liabilities has a step in its posterior, which no grid resolves. Faint noise in
        the others moves its moments by less than the tolerance.
        """
        noise, branches = torch.atleast_2d(self.noise), self.reduced.variance[..., : self.tree.num_tips]
        lacking = (noise == 0) & (noise > 0).any(-2, keepdim=True)
        if (lacking & (branches == 0)).any():
            raise ValueError(
                Message(
                    "A tip on a branch of length 0 has noise in only some liabilities, so the ancestors cannot be "
                    "computed.",
                    min_length_or(Remedy(" Give it a small ", Argument("tip_variance"), " in all of them, or none.")),
                )
            )
        return noise + lacking * branches * self.method.tolerance

    def _problem(self, pendants: bool) -> JointProblem:
        first, log_scale = self.tree.num_tips if pendants else 0, self.reduced.log_scale
        branches = self._covariance(pad(torch.atleast_2d(self.reduced.variance), (first, 0)), of_noise=False)
        noise = pad(self._resolvable_noise() if pendants else torch.atleast_2d(self.noise), (0, first + self._inner[1]))
        if log_scale is not None:
            log_scale = torch.atleast_2d(log_scale)[..., 0, :]
            log_scale = torch.cat([log_scale[..., :first], log_scale], dim=-1)
        lower, upper, choices = self._bounds()
        return JointProblem(branches + self._covariance(noise, of_noise=True), lower, upper, log_scale, choices)


class CorrelatedSolver(JointSolver):
    """
    Args:
        states: `[..., D, num_tips]`
        thresholds: For each trait.
    """

    def __init__(
        self,
        evolution: Evolution,
        states: Tensor,
        thresholds: list[Tensor],
        correlations: tuple[Tensor, Tensor],
        method: Spectral,
        strict: bool,
    ) -> None:
        super().__init__(evolution, method, strict)
        self.states, self.thresholds, self.dimensions = states, thresholds, len(thresholds)
        self.correlation, self.tip_correlation = correlations

    def _covariance(self, variance: Tensor, of_noise: bool) -> Tensor:
        correlation = (self.tip_correlation if of_noise else self.correlation)[..., None, :, :]
        if variance.shape[-2] == 1:
            return variance.mT[..., None] * correlation
        # The diagonal takes no square root, which at a variance of 0 would lose its gradient.
        variance = variance.mT
        sd = torch.where(variance == 0, 0.0, torch.where(variance == 0, 1.0, variance).sqrt())
        on_diagonal = torch.eye(self.dimensions, dtype=torch.bool, device=sd.device)
        return torch.where(on_diagonal, variance[..., None], sd[..., :, None] * sd[..., None, :]) * correlation

    def _bounds(self) -> tuple[Tensor, Tensor, None]:
        tips = slice(self.tree.num_tips)
        centres, stretch = (self.reduced.mean + self.offset)[..., tips], torch.atleast_2d(self.stretch)[..., 0, tips]
        found = [
            intervals(Evidence(states, states), thresholds, centre, stretch)
            for states, thresholds, centre in zip(
                self.states.unbind(-2), self.thresholds, centres.unbind(-2), strict=True
            )
        ]
        lower, upper = (torch.stack(torch.broadcast_tensors(*(each[end] for each in found)), dim=-1) for end in (0, 1))
        return lower, upper, None

    def _cells(self, centre: Tensor) -> Cells:
        counts = [each.shape[-1] + 1 for each in self.thresholds]
        states = torch.from_numpy(np.indices(counts).reshape(len(counts), -1)).to(centre.device)
        lower, upper = [], []
        for own, thresholds, index in zip(centre.unbind(-2), self.thresholds, states, strict=True):
            edges = (
                pad(pad(thresholds, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)[..., None, :] - own[..., None]
            )
            lower.append(edges[..., index])
            upper.append(edges[..., index + 1])
        return Cells(*(torch.stack(torch.broadcast_tensors(*ends), dim=-1) for ends in (lower, upper)))


class UnorderedSolver(JointSolver):
    """The state is the largest of K liabilities, each of half the variance. Pruning sees the others less the first.

    State `s` is then a box in the differences between its own liability and each other's.
    """

    def __init__(self, evolution: Evolution, states: Tensor, num_states: int, method: Spectral, strict: bool) -> None:
        super().__init__(evolution, method, strict)
        self.states, self.dimensions = states, num_states - 1
        identity = np.eye(num_states, dtype=np.int64)
        self._differences = np.array([np.delete(row - identity, state, axis=0) for state, row in enumerate(identity)])
        self.maps = self._differences[..., 1:]

    def _covariance(self, variance: Tensor, of_noise: bool) -> Tensor:
        variance = variance.mT.expand(*variance.shape[:-2], -1, self.dimensions + 1) / 2
        return variance[..., :1, None] + torch.diag_embed(variance[..., 1:])

    def _bounds(self) -> tuple[Tensor, Tensor, Tensor]:
        tips, missing = slice(self.tree.num_tips), self.states.isnan()[..., None]
        known = StateOrMissing(self.dimensions + 1).check(self.states)
        choices = torch.where(known, self.states.nan_to_num(0.0), 0.0)
        rows = torch.from_numpy(self._differences).to(choices)[choices.long()]
        centre = (self.reduced.mean + self.offset)[..., tips].mT
        lower = -(rows * centre[..., None, :]).sum(-1) * torch.atleast_2d(self.stretch)[..., 0, tips, None]
        upper = torch.where(known, torch.inf, -torch.inf).to(lower)[..., None].expand(lower.shape)
        return torch.where(missing, -torch.inf, lower), upper, choices

    def _cells(self, centre: Tensor) -> Cells:
        lower = -torch.einsum("sjk,...kv->...vsj", torch.from_numpy(self._differences).to(centre), centre)
        return Cells(lower, torch.full_like(lower, torch.inf))
