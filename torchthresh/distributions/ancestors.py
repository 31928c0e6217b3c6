"""Posteriors at every node, given the data at the tips."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchthresh.arguments import Domain, Value, broadcast
from torchthresh.distributions.base import PhyloDistribution
from torchthresh.histories.history import Mapped
from torchthresh.histories.liability import LiabilitySource
from torchthresh.histories.sources import Source
from torchthresh.io.nodes import AtNodes, Context
from torchthresh.observations.states import weights_of
from torchthresh.pruning.posteriors import Posteriors
from torchthresh.solvers.base import Solver, centred
from torchthresh.twins import are_plain

Nodes = int | Sequence[int] | np.ndarray | Tensor | None
_Method = TypeVar("_Method", bound=Callable[..., Any])
_PROBABILITY = Domain("between 0 and 1, exclusive", lambda p: (p > 0) & (p < 1))
_NUMBER = Domain("numbers", lambda x: ~x.isnan())
_REFITS_AT_ONCE = 64


def _as_when_called(method: _Method) -> _Method:
    """Results are computed when first asked for, but under the gradient mode of the call that made them."""

    @wraps(method)
    def wrapped(self: "AncestralValues", *args: Any, **kwargs: Any) -> Any:
        with torch.inference_mode(False), torch.set_grad_enabled(self._grad_enabled):
            return method(self, *args, **kwargs)

    return cast(_Method, wrapped)


class TupleAtNodes(Mapped, AtNodes):
    """The base of a result that is also a named tuple, whose fields are its numbers alone."""

    def __new__(
        cls, *fields: Any, context: Context | None = None, map_source: Source | None = None, **named: Any
    ) -> Self:
        result = super().__new__(cls, *fields, **named)
        result.map_source = map_source
        if context is not None:  # A pickle or a copy gives it later.
            result.context = context
        return result

    @property
    def root(self) -> str | None:
        return self.context.root if hasattr(self, "context") else None

    @property
    def ordered(self) -> bool:
        return self.context.ordered if hasattr(self, "context") else True


class Thresholding(NamedTuple):
    """How a tip's trait gives its state."""

    thresholds: Tensor
    offset: Tensor
    certain: Tensor
    """The state of each tip that has only one, and NaN elsewhere."""


class Conditioned(NamedTuple):
    """A distribution of a trait on the real line, together with its data."""

    model: PhyloDistribution
    solver: Solver
    data: Tensor
    log_factors: Tensor
    """What each tip adds to the solver's log-likelihood."""
    weighted: bool = False
    states: Thresholding | None = None

    def ancestors(self, context: Context | None = None, solver: Solver | None = None) -> "AncestralValues":
        """
        Args:
            solver: Another to take the posteriors from, with no gradient. Its centre must hold any offset.
        """
        kind = AncestralValues if self.states is None else AncestralStates
        return kind(self, context or Context(self.model.tree), solver)


class AncestralValues(AtNodes):
    """The marginal posterior of the trait, or liability, at each node. Tips are included, without offset and noise.

    Everything is computed when first asked for, and is differentiable in the parameters unless it says otherwise.
    Impossible data give NaN.
    """

    def __init__(self, given: Conditioned, context: Context, solver: Solver | None = None) -> None:
        self.context = context
        self._model, self._scorer, self._data, self._log_factors, self._weighted, _ = given
        self._solver = given.solver if solver is None else solver
        self._tree = given.model.tree
        self._result = given.model.placement.result
        self._grad_enabled = torch.is_grad_enabled()
        self._batch, self._centre = given.model.shape_with(given.log_factors), self._solver.centre
        self._stretch = torch.ones_like(self._centre) if self._solver.stretch is None else self._solver.stretch

    @cached_property
    @_as_when_called
    def log_likelihood(self) -> Tensor:
        """`[...]` The log probability of the data."""
        return self._result(self._scorer.log_likelihood() + self._log_factors.sum(-1)).expand(self._batch)

    @cached_property
    @_as_when_called
    def mean(self) -> Tensor:
        """`[..., num_nodes]`"""
        return self._result(self._centre + self._moments[..., 0] / self._stretch)

    @cached_property
    @_as_when_called
    def variance(self) -> Tensor:
        """`[..., num_nodes]`"""
        return self._result(self._moments[..., 1] / self._stretch**2)

    @_as_when_called
    def density(self, points: Value, nodes: Nodes = None) -> Tensor:
        """`[..., num_nodes, num_points]` The posterior density. Where the trait is known exactly, it is infinite or 0.

        Args:
            points: `[num_points]` for all nodes alike, or `[..., num_nodes, num_points]`. A scalar drops the last
                dimension of the result.
            nodes: Indices of the nodes wanted, in place of all. A single index drops that dimension of the result.
        """
        return self._answer("density", "points", points, nodes)

    @_as_when_called
    def cdf(self, points: Value, nodes: Nodes = None) -> Tensor:
        """The posterior probability that the trait is at most each point. Shapes are those of `density`."""
        return self._answer("cdf", "points", points, nodes)

    @_as_when_called
    def quantile(self, probs: Value, nodes: Nodes = None) -> Tensor:
        """The value below which the posterior has each probability. Shapes are those of `density`."""
        return self._answer("quantile", "probs", probs, nodes)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`[*sample_shape, ..., num_nodes]` Independent joint draws, with no gradient.

        They follow `torch.manual_seed`.
        """
        with torch.no_grad():
            count = math.prod(sample_shape)
            if self._batch != self._posteriors.batch:
                raise ValueError("An expanded distribution gives no joint draws. Use sample_shape instead.")
            draws = self._solver.draws(count).movedim(-2, 0) + self._centre
            return self._result(draws.reshape(*sample_shape, *self._batch, self._tree.num_nodes))

    @cached_property
    def loo_log_probs(self) -> Tensor:
        """`[..., num_tips]` The log probability of each tip's data given all the others, at these parameters.

        It is 0 at a missing tip, and has no gradient.
        """
        with torch.no_grad():
            if (quick := self._scorer.leave_one_out()) is not None:
                return self._result(quick + self._log_factors).expand(*self._batch, -1)
            num_tips, model, found = self._tree.num_tips, cast(Any, self._model), []
            for tips in torch.arange(num_tips, device=self._data.device).split(_REFITS_AT_ONCE):
                hidden = tips[:, None] == torch.arange(num_tips, device=tips.device)
                hidden = hidden.view(len(tips), *[1] * len(self._batch), num_tips)
                if self._weighted:
                    without = model.log_prob_weights(torch.where(hidden[..., None], torch.nan, self._data))
                else:
                    without = model.log_prob(torch.where(hidden, torch.nan, self._data))
                found.append(self.log_likelihood - without)
            return self._result(torch.cat(found).movedim(0, -1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._tree!r}, batch_shape={tuple(self._batch)})"

    def __getstate__(self) -> dict[str, Any]:
        """Messages are large, and are worked out again if they are needed."""
        return {name: value for name, value in self.__dict__.items() if not isinstance(value, Posteriors)}

    @cached_property
    @_as_when_called
    def _posteriors(self) -> Posteriors:
        return self._solver.posteriors(noisy=False)

    @cached_property
    def _moments(self) -> Tensor:
        moments = self._posteriors.ask("cumulant", np.arange(self._tree.num_nodes), self._centre.new_tensor([1, 2]))
        return moments.expand(*self._batch, -1, -1)

    def _answer(self, question: str, name: str, given: Value, nodes: Nodes) -> Tensor:
        count, values = self._tree.num_nodes, self._model.placement.tensor(name, given)
        (_PROBABILITY if question == "quantile" else _NUMBER).check(name, values)
        chosen = np.arange(count) if nodes is None else np.asarray(nodes.cpu() if isinstance(nodes, Tensor) else nodes)
        if chosen.ndim > 1 or chosen.dtype.kind not in "iu" or ((chosen < -count) | (chosen >= count)).any():
            raise ValueError(f"nodes must be an index, or a list of them, from 0 to {count - 1}. tree.mrca gives one.")
        index = chosen.reshape(-1).astype(np.int64) % count
        shape = (*self._posteriors.batch, chosen.size)
        if broadcast({name: values.shape[:-1], "the batch and the nodes": shape}) != shape:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but must broadcast to {shape} before its last.")
        on_device, x = torch.from_numpy(index).to(values.device), torch.atleast_1d(values)
        centre, stretch = (value.index_select(-1, on_device)[..., None] for value in (self._centre, self._stretch))
        if question == "quantile":
            answer = centre + self._posteriors.ask(question, index, x) / stretch
        else:
            answer = self._posteriors.ask(question, index, centred(x, centre, stretch))
            answer = answer * stretch if question == "density" else answer
        answer = answer.expand(*self._batch, -1, -1)
        answer = answer if chosen.ndim else answer[..., 0, :]
        return self._result(answer if values.dim() else answer[..., 0])


class AncestralStates(AncestralValues, Mapped):
    """`AncestralValues` for a thresholded trait, with the probability of each state, and a `history`."""

    def __init__(self, given: Conditioned, context: Context, solver: Solver | None = None) -> None:
        super().__init__(given, context, solver)
        assert given.states is not None
        self.thresholds, offset, self._certain = given.states
        self._offset = offset if solver is None else offset.new_zeros(1)

    @cached_property
    def map_source(self) -> LiabilitySource:  # type: ignore[override]
        data, num_states = self._data.detach(), self.thresholds.shape[-1] + 1
        weights = data.nan_to_num(1.0) if self._weighted else weights_of(data, num_states)
        batch = broadcast({"y": weights.shape[:-2], "the parameters": self._model.unexpanded_shape})
        return LiabilitySource(self._solver, self.thresholds, self._offset, weights, batch)

    @cached_property
    @_as_when_called
    def state_probs(self) -> Tensor:
        """`[..., num_nodes, num_states]` The probability of each state.

        At an inner node, that is the state of the liability itself. At a tip it is the state seen, with offset and
        noise: certain if the tip was observed, and a prediction if it is missing or uncertain.
        """
        num_tips, inner = self._tree.num_tips, (0, self._tree.num_nodes - self._tree.num_tips)
        centre = self._centre + pad(self._offset.expand(*self._offset.shape[:-1], num_tips), inner)
        cuts = (self.thresholds[..., None, :] - centre[..., None]) * self._stretch[..., None]
        posteriors = self._solver.posteriors(noisy=True) if self._solver.has_noise else self._posteriors
        nodes = np.arange(self._tree.num_nodes)
        if are_plain(cuts) and not self._certain.isnan().any():  # No tip needs an answer, but for its being NaN.
            below = posteriors.ask("cdf", nodes[num_tips:], cuts[..., num_tips:, :])
            below = torch.cat([below[..., -1:, :].expand(*below.shape[:-2], num_tips, -1), below], dim=-2)
        else:
            below = posteriors.ask("cdf", nodes, cuts)
        probs = pad(pad(below, (1, 0)), (0, 1), value=1.0).diff().clamp(min=0.0)
        states = pad(self._certain, inner, value=torch.nan)[..., None]
        seen = (states == torch.arange(probs.shape[-1], device=probs.device)).to(probs.dtype)
        probs = torch.where(states.isnan() | probs.isnan(), probs / probs.sum(-1, keepdim=True), seen)
        return self._result(probs).expand(*self._batch, -1, -1)
