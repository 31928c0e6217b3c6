"""The posterior of the liability at every node, given the states at the tips."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchthresh.arguments import Domain, Placement, Value, broadcast
from torchthresh.distributions import PhyloThreshold
from torchthresh.processes import Process
from torchthresh.pruning.compiled import Ints
from torchthresh.pruning.draws import joint_draws
from torchthresh.pruning.leave_out import leave_one_out
from torchthresh.pruning.likelihood import log_likelihood
from torchthresh.pruning.marginals import Marginals
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.topology import topology_of
from torchthresh.tree import Tree

Nodes = int | Sequence[int] | np.ndarray | Tensor | None
_Method = TypeVar("_Method", bound=Callable[..., Any])
_PROBABILITY = Domain("between 0 and 1, exclusive", lambda p: (p > 0) & (p < 1))
_NUMBER = Domain("numbers", lambda x: ~x.isnan())


def _as_when_called(method: _Method) -> _Method:
    """Results are computed when first asked for, but under the gradient mode of the call that made them."""

    @wraps(method)
    def wrapped(self: "AncestralStates", *args: Any, **kwargs: Any) -> Any:
        with torch.inference_mode(False), torch.set_grad_enabled(self._grad_enabled):
            return method(self, *args, **kwargs)

    return cast(_Method, wrapped)


class AncestralStates:
    """What `AncestralPosterior` returns: the marginal posterior of the liability at each node, tips included.

    Liabilities are without offset and noise. Everything is computed on demand, and is differentiable in the parameters.
    Impossible data give NaN, with a warning.
    """

    def __init__(self, distribution: PhyloThreshold, y: Value, weighted: bool = False) -> None:
        model, evidence, self._batch = distribution._meeting(y, weighted)
        tree, liability, reduced = model.tree, model._liability, model._liability.reduce()
        self._tree, self._placement, self._grad_enabled = tree, model._placement, torch.is_grad_enabled()
        # Copies, since an optimiser may change the parameters in place before anything is asked for.
        self._centre, self._offset, self._thresholds = (
            value.clone() for value in (reduced.mean, liability.offset, model._thresholds)
        )
        self._certain = torch.where(evidence.lowest == evidence.highest, evidence.lowest, torch.nan)
        self._log_factors = evidence.log_factors()
        self._stretch = torch.ones_like(self._centre) if reduced.stretch is None else reduced.stretch
        self._task, self._problem = model._task(), model._problem(evidence, reduced)
        self._seen = self._marginals = Marginals(model._task(posterior=True), self._problem)

        # With noise, a tip's liability is not what is thresholded: that becomes a node of its own, on a stalk.
        noise, self._first_node = liability.noise(reduced), 0
        if noise.requires_grad or noise.any():
            batch = broadcast({"tip_variance": noise.shape[:-1], "process": reduced.variance.shape[:-1]})
            variance = torch.cat([noise.expand(*batch, -1), reduced.variance.expand(*batch, -1)], dim=-1)
            scale = reduced.log_scale
            scale = None if scale is None else torch.cat([scale[..., : tree.num_tips], scale], dim=-1)
            task = replace(model._task(posterior=True), topology=topology_of(tree, stalks=True))
            self._marginals = Marginals(task, self._problem._replace(variance=variance, log_scale=scale))
            self._first_node = tree.num_tips

    @cached_property
    @_as_when_called
    def log_likelihood(self) -> Tensor:
        """`[...]` The log probability of the data."""
        return self._placement.result(log_likelihood(self._task, self._problem) + self._log_factors.sum(-1))

    @cached_property
    @_as_when_called
    def mean(self) -> Tensor:
        """`[..., num_nodes]`"""
        return self._placement.result(self._centre + self._moments[..., 0] / self._stretch)

    @cached_property
    @_as_when_called
    def variance(self) -> Tensor:
        """`[..., num_nodes]`"""
        return self._placement.result(self._moments[..., 1] / self._stretch**2)

    @cached_property
    @_as_when_called
    def state_probs(self) -> Tensor:
        """`[..., num_nodes, num_states]` The probability of each state.

        At an inner node, that is the state of the liability itself. At a tip it is the state seen, with offset and
        noise: certain if the tip was observed, and a prediction if it is missing.
        """
        num_tips, nodes = self._tree.num_tips, np.arange(self._tree.num_nodes)
        offset = nn.functional.pad(self._offset.expand(*self._offset.shape[:-1], num_tips), (0, len(nodes) - num_tips))
        cuts = (self._thresholds[..., None, :] - (self._centre + offset)[..., None]) * self._stretch[..., None]
        below = self._seen.ask(lambda d, x: d.cdf(x), nodes, cuts)
        probs = torch.diff(below, prepend=torch.zeros_like(below[..., :1]), append=torch.ones_like(below[..., :1]))
        probs = probs.clamp(min=0.0)
        probs = probs / probs.sum(-1, keepdim=True)
        states = nn.functional.pad(self._certain, (0, len(nodes) - num_tips), value=torch.nan)[..., None]
        seen = (states == torch.arange(probs.shape[-1], device=probs.device)).to(probs.dtype)
        return self._placement.result(torch.where(states.isnan() | probs.isnan(), probs, seen))

    @_as_when_called
    def density(self, points: Value, nodes: Nodes = None) -> Tensor:
        """`[..., num_nodes, num_points]` The posterior density. Where the liability is fixed, it is infinite or 0.

        Args:
            points: `[num_points]` for all nodes alike, or `[..., num_nodes, num_points]`. A scalar drops the last
                dimension of the result.
            nodes: Indices of the nodes wanted, in place of all. A single index drops that dimension of the result.
        """
        x, index, centre, stretch, shaped = self._prepare("points", points, _NUMBER, nodes)
        return shaped(self._marginals.ask(lambda d, x: d.density(x), index, _standardise(x, centre, stretch)) * stretch)

    @_as_when_called
    def cdf(self, points: Value, nodes: Nodes = None) -> Tensor:
        """The posterior probability that the liability is at most each point. Shapes are those of `density`."""
        x, index, centre, stretch, shaped = self._prepare("points", points, _NUMBER, nodes)
        return shaped(self._marginals.ask(lambda d, x: d.cdf(x), index, _standardise(x, centre, stretch)))

    @_as_when_called
    def quantile(self, probs: Value, nodes: Nodes = None) -> Tensor:
        """The liability below which the posterior has each probability. Shapes are those of `density`."""
        p, index, centre, stretch, shaped = self._prepare("probs", probs, _PROBABILITY, nodes)
        return shaped(centre + self._marginals.ask(lambda d, p: d.quantile(p), index, p) / stretch)

    @cached_property
    def loo_log_probs(self) -> Tensor:
        """`[..., num_tips]` The log probability of each tip's data given all the others, at these parameters.

        It is 0 at a missing tip, and has no gradient.
        """
        with torch.no_grad():
            return self._placement.result(leave_one_out(self._task, self._problem) + self._log_factors)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`[*sample_shape, ..., num_nodes]` Independent joint draws of all liabilities. They follow `torch.manual_seed`."""
        with torch.no_grad():
            draws = joint_draws(*self._marginals.source, math.prod(sample_shape))[..., self._first_node :]
            draws = (draws.movedim(-2, 0) + self._centre).reshape(*sample_shape, *self._batch, self._tree.num_nodes)
            return self._placement.result(draws)

    @cached_property
    def _moments(self) -> Tensor:
        nodes = np.arange(self._tree.num_nodes) + self._first_node
        return self._marginals.ask(lambda d, order: d.cumulant(order), nodes, self._centre.new_tensor([1, 2]))

    def _prepare(
        self, name: str, given: Value, domain: Domain, nodes: Nodes
    ) -> tuple[Tensor, Ints, Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """A question's arguments and nodes, those nodes' centres and stretches, and how to shape its answer."""
        count, values = self._tree.num_nodes, self._placement.tensor(name, given)
        domain.check(name, values)
        chosen = np.arange(count) if nodes is None else np.asarray(nodes.cpu() if isinstance(nodes, Tensor) else nodes)
        if chosen.ndim > 1 or chosen.dtype.kind not in "iu" or ((chosen < -count) | (chosen >= count)).any():
            raise ValueError(f"nodes must be an index, or a list of them, from 0 to {count - 1}. tree.mrca gives one.")
        index, shape = chosen.reshape(-1).astype(np.int64) % count, (*self._batch, chosen.size)
        if broadcast({name: values.shape[:-1], "the batch and the nodes": shape}) != shape:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but must broadcast to {shape} before its last.")
        on_device = torch.from_numpy(index).to(self._placement.device)
        centre, stretch = (value.index_select(-1, on_device)[..., None] for value in (self._centre, self._stretch))

        def shaped(answer: Tensor) -> Tensor:
            answer = answer if chosen.ndim else answer[..., 0, :]
            return self._placement.result(answer if values.dim() else answer[..., 0])

        return torch.atleast_1d(values), index + self._first_node, centre, stretch, shaped


def _standardise(x: Tensor, centre: Tensor, stretch: Tensor) -> Tensor:
    """Infinite points pass by the arithmetic, which would make gradients NaN."""
    return torch.where(x.isinf(), x, (torch.where(x.isinf(), 0.0, x) - centre) * stretch)


class AncestralPosterior(nn.Module):
    """Ancestral liabilities and states under the threshold model, as a module::

        posterior = AncestralPosterior(tree, root_mean=nn.Parameter(torch.tensor(0.0)))
        posterior(y).state_probs[tree.mrca(["a", "b"])]

    The arguments are those of `PhyloThreshold`. Each, and each parameter of the process, becomes an attribute of its
    own name: a parameter if it is an `nn.Parameter`, and a buffer if it is another tensor.
    """

    _anchor: Tensor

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
        super().__init__()
        model = PhyloThreshold(
            tree,
            process,
            root_mean=root_mean,
            root_variance=root_variance,
            thresholds=thresholds,
            offset=offset,
            tip_variance=tip_variance,
            branch_lengths=branch_lengths,
            method=method,
            validate_args=validate_args,
        )
        self.tree, self.method, self._process, self._validate_args = tree, model.method, model.process, validate_args
        self._names, self._pieces = tuple(model._given), dict[str, int]()
        for name, value in (model.process._parameters() | model._given).items():
            self._hold(name, value)
        # Numbers have no device, so this remembers where `.to()` has sent the module.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.int64, device=model._placement.device), persistent=False)

    def forward(self, y: Value | None = None, *, weights: Value | None = None) -> AncestralStates:
        """The posterior given the tips.

        Args:
            y: `[..., num_tips]` States, with NaN where a tip is missing.
            weights: `[..., num_tips, num_states]` In place of `y`, as for `PhyloThreshold.log_prob_weights`.
        """
        if (y is None) == (weights is None):
            raise ValueError("Give either y or weights.")
        process = self._process._replace(**{name: self._held(name) for name in self._process._parameters()})
        arguments = {name: self._held(name) for name in self._names}
        model = PhyloThreshold(self.tree, process, **arguments, method=self.method, validate_args=self._validate_args)
        data = weights if y is None else y
        if not isinstance(data, Tensor):
            data = Placement(self._anchor.device, None).tensor("y", data)
        shape = self.tree.num_tips, model.num_states
        weighted = y is None or (data.shape[-2:] == shape and shape[0] != shape[1])
        return AncestralStates(model, data if self._anchor.is_cpu else data.to(self._anchor.device), weighted)

    def extra_repr(self) -> str:
        return f"{self.tree!r}, {type(self._process).__name__}"

    def _hold(self, name: str, value: Any) -> None:
        if isinstance(value, list | tuple) and any(isinstance(piece, Tensor) for piece in value):
            self._pieces[name] = len(value)
            for index, piece in enumerate(value):
                self._hold(f"{name}_{index}", piece)
        elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _held(self, name: str) -> Any:
        if name in self._pieces:
            return tuple(self._held(f"{name}_{index}") for index in range(self._pieces[name]))
        return getattr(self, name)
