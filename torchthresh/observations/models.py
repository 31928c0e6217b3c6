"""Observation models for `PhyloTrait`. NaN is a missing tip in all of them.

A parameter is a scalar, or ends in a dimension of size 1 or `num_tips`, unless it says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchthresh.arguments import INCREASING, NONNEGATIVE, REAL, Domain, Placement, Value
from torchthresh.observations.emission import Counts, Emission
from torchthresh.observations.states import Evidence, StateOrMissing, intervals, states_of
from torchthresh.tree import Tree

_NUMBER = Domain("a number", lambda value: ~value.isnan())
_WHOLE = Domain("whole and at least 0", lambda value: (value >= 0) & (value % 1 == 0))


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    """An observation model only holds its parameters. Its methods are given them as float64 tensors."""

    domains: ClassVar[dict[str, Domain]] = {}
    is_discrete: ClassVar[bool] = False
    described: ClassVar[str] = "finite numbers"

    def given_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.domains}

    def as_tensors(self, placement: Placement, tree: Tree) -> dict[str, Tensor]:
        tensors = {}
        for name, value in self.given_parameters().items():
            if name == "thresholds":
                tensors[name] = torch.atleast_1d(placement.tensor(name, value))
            else:
                tensors[name] = placement.per_tip(name, value, tree)
        return tensors

    def admits(self, value: Tensor, **parameters: Tensor) -> Tensor:
        return ~value.isinf()

    @abstractmethod
    def emission(self, value: Tensor, **parameters: Tensor) -> Emission: ...

    @abstractmethod
    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        """Data, given the trait at the tips, and the trait on the scale of a logit."""


def _everywhere(value: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(value, -torch.inf), torch.full_like(value, torch.inf)


@dataclass(frozen=True, eq=False)
class GaussianError(Observation):
    """The trait plus normal error of the given `variance`."""

    variance: Value
    domains: ClassVar[dict[str, Domain]] = {"variance": NONNEGATIVE}

    def emission(self, value: Tensor, **parameters: Tensor) -> Emission:
        return Emission.of(*_everywhere(value), value, parameters["variance"])._replace(only_points=True)

    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        return x + parameters["variance"].sqrt() * torch.randn_like(x)


@dataclass(frozen=True, eq=False)
class Exact(Observation):
    """The trait itself."""

    def emission(self, value: Tensor, **parameters: Tensor) -> Emission:
        return Emission.of(*_everywhere(value), value, value.new_zeros(()))._replace(only_points=True)

    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        return x


@dataclass(frozen=True, eq=False)
class Thresholded(Observation):
    """State `k` when `thresholds[k - 1] < trait + offset + noise <= thresholds[k]`, as in `PhyloThreshold`."""

    thresholds: Value = (0.0,)
    offset: Value = 0.0
    tip_variance: Value = 0.0
    domains: ClassVar[dict[str, Domain]] = {"thresholds": INCREASING, "offset": REAL, "tip_variance": NONNEGATIVE}
    is_discrete: ClassVar[bool] = True
    described: ClassVar[str] = "states from 0 to the number of thresholds"

    def admits(self, value: Tensor, **parameters: Tensor) -> Tensor:
        return StateOrMissing(parameters["thresholds"].shape[-1] + 1).check(value)

    def emission(self, value: Tensor, **parameters: Tensor) -> Emission:
        lower, upper, _ = intervals(Evidence(value, value), parameters["thresholds"], parameters["offset"], None)
        return Emission.of(lower, upper, None, parameters["tip_variance"])

    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        return states_of(
            x + parameters["offset"] + parameters["tip_variance"].sqrt() * torch.randn_like(x), parameters["thresholds"]
        )


@dataclass(frozen=True, eq=False)
class Censored(Observation):
    """The trait plus normal error of the given `variance`, recorded as `lower` or `upper` if it lies beyond either."""

    lower: Value = -torch.inf
    upper: Value = torch.inf
    variance: Value = 0.0
    domains: ClassVar[dict[str, Domain]] = {"lower": _NUMBER, "upper": _NUMBER, "variance": NONNEGATIVE}
    described: ClassVar[str] = "finite numbers from lower to upper"

    def admits(self, value: Tensor, **parameters: Tensor) -> Tensor:
        return ~(
            value.isinf() | self._at(value, parameters["lower"], 1)[1] | self._at(value, parameters["upper"], -1)[1]
        )

    def emission(self, value: Tensor, **parameters: Tensor) -> Emission:
        low = self._at(value, parameters["lower"], 1)[0]
        high = self._at(value, parameters["upper"], -1)[0]
        lower = torch.where(high, parameters["upper"], -torch.inf)
        upper = torch.where(low, parameters["lower"], torch.inf)
        return Emission.of(lower, upper, torch.where(low | high, torch.nan, value), parameters["variance"])

    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        return (x + parameters["variance"].sqrt() * torch.randn_like(x)).clamp(parameters["lower"], parameters["upper"])

    @staticmethod
    def _at(value: Tensor, limit: Tensor, inward: int) -> tuple[Tensor, Tensor]:
        """Whether each value is censored, and whether it is past the limit. Either may have been through float32."""
        same, past = value.float() == limit.float(), (value - limit) * inward < 0
        return same | past, past & ~same


@dataclass(frozen=True, eq=False)
class BinomialCounts(Observation):
    """The successes among `total_count` trials.

    A trait between 0 and 1 is itself the chance of success. A trait on the real line is its logit, and a positive trait
    its odds.
    """

    total_count: Value
    domains: ClassVar[dict[str, Domain]] = {"total_count": _WHOLE}
    is_discrete: ClassVar[bool] = True
    described: ClassVar[str] = "whole numbers from 0 to total_count"

    def admits(self, value: Tensor, **parameters: Tensor) -> Tensor:
        return value.isnan() | ((value >= 0) & (value <= parameters["total_count"]) & (value % 1 == 0))

    def emission(self, value: Tensor, **parameters: Tensor) -> Emission:
        successes, failures = torch.broadcast_tensors(value, parameters["total_count"] - value)
        counts = Counts(successes.nan_to_num(0.0).clamp(min=0), failures.nan_to_num(0.0).clamp(min=0))
        return Emission.of(*_everywhere(successes), None, value.new_zeros(()), counts)

    def draw(self, x: Tensor, logit: Tensor, **parameters: Tensor) -> Tensor:
        return torch.binomial(parameters["total_count"].expand_as(x).contiguous(), torch.sigmoid(logit))
