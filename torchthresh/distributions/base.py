"""What the distributions share: shapes, devices, and the checking of values."""

import copy
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import NONNEGATIVE, Placement, Value, broadcast, ending_in
from torchthresh.distributions.masks import TipMasked, warn_if_repeated
from torchthresh.messages import collected
from torchthresh.observations.states import Evidence, StateOrMissing
from torchthresh.tree import Tree, check_tree
from torchthresh.tree.matching import in_tip_order


class FiniteOrMissing(constraints.Constraint):
    """A finite number, or NaN for a missing tip."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


def held_by(process: Any) -> list[Any]:
    """All of a process that may be a tensor: its parameters, and settings such as `regimes`."""
    return list((vars(process) | process.given_parameters()).values())


class PhyloDistribution(TorchDistribution):
    """A distribution with event shape `[num_tips]`. It keeps its arguments as given, and as float64 tensors."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, tree: Tree, sources: Iterable[Any], validate_args: bool | None) -> None:
        """`sources` are all the arguments that may be tensors."""
        check_tree(tree)
        self.tree, self.sources = tree, list(sources)
        self.placement = Placement.of(self.sources)
        super().__init__(broadcast(self._place()), torch.Size([tree.num_tips]), validate_args=validate_args)
        self.unexpanded_shape = self._batch_shape
        if self._validate_args:
            self._validate()

    @abstractmethod
    def _place(self) -> dict[str, Sequence[int]]:
        """Make the tensors where `placement` says, and return each argument's batch shape."""

    @abstractmethod
    def _validate(self) -> None: ...

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape. Parameters stay unexpanded, so no work is repeated."""
        if broadcast({"the distribution": self.batch_shape, "batch_shape": batch_shape}) != tuple(batch_shape):
            raise ValueError(f"batch_shape {tuple(batch_shape)} is smaller than the present {tuple(self.batch_shape)}.")
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def mask(self, mask: Any) -> MaskedDistribution:
        """Leave out whole traits; or, if `mask` ends in a dimension of tips, treat those where it is False as missing.

        With as many traits as tips, a vector masks traits, as elsewhere in Pyro, and a square matrix masks tips. A
        pandas object always masks tips, and is matched to them by name.
        """
        if isinstance(mask, bool):
            return MaskedDistribution(self, mask)
        if not isinstance(mask, Tensor):
            named, mask = hasattr(mask, "iloc"), self.placement.tips("mask", mask, self.tree)
            if not ((mask == 0) | (mask == 1)).all():
                raise ValueError("mask must be True or False everywhere.")
            if named:
                return TipMasked(self, ending_in("mask", mask, (self.tree.num_tips,), "one for each tip"), self, True)
        if mask.shape[-1:] == (self.tree.num_tips,) != (1,):
            return TipMasked(self, mask, self)
        return MaskedDistribution(self, mask)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.tree!r}, batch_shape={tuple(self.batch_shape)})"

    def placed_with(self, value: Value, copying: bool = False) -> Self:
        """This distribution on the same device as a value, and with results in the wider type of the two."""
        placement = Placement.of([*self.sources, value])._replace(copying=copying)
        if placement == self.placement:
            return self
        model = copy.copy(self)
        model.placement = placement
        if copying or placement.device != self.placement.device:
            with collected():  # Any warning about the arguments was given when they were first placed.
                model._place()
        return model

    def scored(self, log_likelihood: Tensor, shape: torch.Size) -> Tensor:
        """A log-likelihood as it is handed out. Call this on the model that `placed_with` gave."""
        if am_i_wrapped():
            warn_if_repeated(shape, self.tree.num_tips)
        return self.placement.result(log_likelihood).expand(shape)

    def tip_values(self, value: Value) -> Tensor:
        tips = self.placement.tips("value", value, self.tree)
        return ending_in("value", tips, (self.tree.num_tips,), "one for each tip")

    def shape_with(self, tips: Tensor) -> torch.Size:
        return broadcast({"value": tips.shape[:-1], "the parameters": self.batch_shape})

    def require(self, valid: Tensor, value: Tensor, described: str, remedy: str = "") -> None:
        if not torch._is_all_true(valid):
            where = tuple((~valid).nonzero()[0].tolist())
            raise ValueError(
                f"value must hold {described}, or NaN for missing, but tip {self.tree.tip_names[where[-1]]!r} has "
                f"{value.expand(valid.shape)[where].item():g}.{remedy}"
            )


class DiscreteDistribution(PhyloDistribution):
    """A distribution over states."""

    num_states: int

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(StateOrMissing(self.num_states), 1)

    def log_prob(self, value: Value) -> Tensor:
        """The log probability of `[..., num_tips]` states, with NaN for a missing tip.

        Impossible data give minus infinity.
        """
        return self.score(value, weighted=False)

    def log_prob_weights(self, weights: Value) -> Tensor:
        """The log-likelihood of uncertain or polymorphic tips. In a Pyro model, pass it to `pyro.factor`.

        This is the logarithm of the sum, over all patterns of states, of the pattern's probability times each tip's
        weight for its state. So 1 and 0 say which states a tip may have, and all 1 is a missing tip.

        Args:
            weights: `[..., num_tips, num_states]` At least 0. They may depend on parameters, such as a rate of error.
        """
        return self.score(weights, weighted=True)

    @abstractmethod
    def _log_likelihood(self, evidence: Evidence) -> Tensor:
        """With each tip's weights scaled as `evidence` has them."""

    def score(self, value: Value, weighted: bool) -> Tensor:
        model = self.placed_with(value)
        evidence = model.evidence(value, weighted)
        shape, result = self.shape_with(evidence.lowest), model._log_likelihood(evidence)
        return model.scored(result + evidence.log_factors().sum(-1) if weighted else result, shape)

    def data_and_kind(self, y: Value | None, weights: Value | None) -> tuple[Value, bool]:
        """The data, and whether they are weights. Those are also known by their shape, unless that is ambiguous."""
        if y is None and weights is not None:
            return weights, True
        if y is None or weights is not None:
            raise ValueError("Give either y or weights.")
        shape = self.tree.num_tips, self.num_states
        if hasattr(y, "columns") and len(y.columns) == self.num_states != self.tree.num_tips:
            # Only once a table is matched does its shape tell: it may have rows that are no tips.
            y = in_tip_order("y", y, self.tree)
        return y, tuple(getattr(y, "shape", ())[-2:]) == shape and shape[0] != shape[1]

    def evidence(self, value: Value, weighted: bool) -> Evidence:
        if not weighted:
            states = self.tip_values(value)
            if self._validate_args:
                valid = StateOrMissing(self.num_states).check(states)
                self.require(
                    valid, states, f"states from 0 to {self.num_states - 1}", " Does the model have enough states?"
                )
            return Evidence(states, states)
        weights, shape = (
            self.placement.tips("weights", value, self.tree, rows=True),
            (self.tree.num_tips, self.num_states),
        )
        if weights.shape[-2:] != shape:
            raise ValueError(
                f"weights must end in {shape}, a row for each tip and a column for each state, "
                f"not {tuple(weights.shape)}."
            )
        if self._validate_args:
            NONNEGATIVE.check("weights", torch.where(weights.isnan().all(-1, keepdim=True), 1.0, weights))
        return Evidence.of_weights(weights)
