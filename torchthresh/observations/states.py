"""What is seen at a tip: the state whose interval holds the liability."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints


class StateOrMissing(constraints.Constraint):
    """A whole number from 0 to `num_states - 1`, or NaN for a missing tip."""

    is_discrete = True

    def __init__(self, num_states: int) -> None:
        self.num_states = num_states

    def check(self, value: Tensor) -> Tensor:
        value = value.double()
        return value.isnan() | (value == value.round().clamp(0, self.num_states - 1))

    def __repr__(self) -> str:
        return f"StateOrMissing(num_states={self.num_states})"


def states_of(liability: Tensor, thresholds: Tensor) -> Tensor:
    """`[..., num_tips]` The number of thresholds below each liability."""
    states = (thresholds[..., None, :] < liability[..., None]).sum(-1).to(liability.dtype)
    return torch.where(liability.isnan(), torch.nan, states)


def weights_of(states: Tensor, num_states: int) -> Tensor:
    """`[..., num_tips, num_states]` 1 for a tip's state, or for every state if it is missing."""
    states = states[..., None]
    return (states.isnan() | (states == torch.arange(num_states, device=states.device))).to(states.dtype)


class Evidence(NamedTuple):
    """What is known of the tips. The first two are `[..., num_tips]`, and NaN where nothing is known."""

    lowest: Tensor
    """The lowest state that a tip may have."""
    highest: Tensor
    weights: Tensor | None = None
    """`[..., num_tips, num_states]` Scaled so that each tip's largest is 1."""
    largest: Tensor | None = None
    """`[..., num_tips]` What they were divided by."""

    @classmethod
    def of_weights(cls, weights: Tensor) -> "Evidence":
        """A tip whose weights are all NaN is missing, and one whose weights are all 0 is impossible."""
        weights = torch.where(weights.isnan().all(-1, keepdim=True), 1.0, weights)
        allowed, largest = (weights > 0).to(torch.int64), weights.detach().amax(-1)
        lowest, highest = allowed.argmax(-1), weights.shape[-1] - 1 - allowed.flip(-1).argmax(-1)
        lowest, highest = (torch.where(largest > 0, state, -1).to(weights.dtype) for state in (lowest, highest))
        largest = torch.where(largest > 0, largest, 1.0)
        return cls(lowest, highest, weights / largest[..., None], largest)

    def log_factors(self) -> Tensor:
        """`[..., num_tips]` What scaling the weights took out of the log-likelihood."""
        return torch.zeros_like(self.lowest) if self.largest is None else self.largest.log()


class States(NamedTuple):
    """Evidence of states that are intervals of a liability."""

    evidence: Evidence
    thresholds: Tensor


def intervals(
    evidence: Evidence, thresholds: Tensor, centre: Tensor, stretch: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Each tip's bounds and, if it has weights, all its cuts: less `centre` and times `stretch`.

    A value that is no state gets an empty interval.
    """
    count, lowest, highest = thresholds.shape[-1], evidence.lowest, evidence.highest
    known = StateOrMissing(count + 1).check(highest)

    def edge(index: Tensor) -> Tensor:
        value = thresholds
        if count > 1:
            index, _ = torch.broadcast_tensors(index.nan_to_num(0.0).clamp(0, count - 1).long(), thresholds[..., :1])
            value = thresholds.expand(*index.shape[:-1], count).gather(-1, index)
        return value - centre if stretch is None else (value - centre) * stretch

    # Infinite bounds are put in last: any arithmetic on them would make gradients NaN.
    lower = torch.where(lowest >= 1, edge(lowest - 1), -torch.inf)
    upper = torch.where(known, torch.where(highest < count, edge(highest), torch.inf), -torch.inf)
    if evidence.weights is None:
        return lower, upper, None
    cuts = thresholds[..., None, :] - centre[..., None]
    return lower, upper, (cuts if stretch is None else cuts * stretch[..., None]).flatten(-2)
