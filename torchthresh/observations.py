"""What is seen at a tip: the state whose interval holds the liability."""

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
        return value.isnan() | ((value % 1 == 0) & (value >= 0) & (value < self.num_states))

    def __repr__(self) -> str:
        return f"StateOrMissing(num_states={self.num_states})"


def states_of(liability: Tensor, thresholds: Tensor) -> Tensor:
    """`[..., num_tips]` The number of thresholds below each liability."""
    states = (thresholds[..., None, :] < liability[..., None]).sum(-1).to(liability.dtype)
    return torch.where(liability.isnan(), torch.nan, states)


def intervals(states: Tensor, thresholds: Tensor, centre: Tensor, stretch: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each tip's bounds, less `centre` and times `stretch`. A value that is no state gets an empty interval."""
    count = thresholds.shape[-1]
    known = StateOrMissing(count + 1).check(states)
    index = torch.where(known, states.nan_to_num(0.0), 0.0).long()
    index, _ = torch.broadcast_tensors(index, thresholds[..., :1])
    table = thresholds.expand(*index.shape[:-1], count)
    # Infinite bounds are put in last: any arithmetic on them would make gradients NaN.
    lower, upper = (table.gather(-1, at.clamp(0, count - 1)) - centre for at in (index - 1, index))
    if stretch is not None:
        lower, upper = lower * stretch, upper * stretch
    lower = torch.where(states >= 1, lower, -torch.inf)
    return lower, torch.where(known, torch.where(states < count, upper, torch.inf), -torch.inf)
