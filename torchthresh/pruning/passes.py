"""The two traversals: Algorithms 1 and 2 of Hiscott et al. (2016), for any way of representing a message."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchthresh.pruning.schedule import Links, Schedule, Step
from torchthresh.pruning.stores import Buffer, Tape


class Rule(Protocol):
    """The arithmetic of one step. `memo` is whatever `up` wants to see again on the way down."""

    schedule: Schedule

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Any]:
        """The messages to the parents, the `[slots, ...]` factors that they were divided by, and a memo."""

    def descend(self, step: Step, from_parents: Tensor, memo: Any) -> Tensor:
        """Carry the messages from the parents down the branches."""

    def down(self, step: Step, outside: Tensor, memo: Any) -> Tensor:
        """The messages to the children."""


class Store(Protocol):
    """Where messages wait between the step that writes them and the step that reads them."""

    def write(self, where: slice, messages: Tensor) -> Tensor: ...

    def read(self, positions: slice) -> Tensor: ...


def _store_for(rule: Any, links: Links) -> Store:
    """For a rule with messages in equal blocks. It has `reserved`, as `Buffer` takes it, and says if it is `taped`."""
    return (Tape if rule.taped else Buffer)(rule.reserved, links)


class Inside(NamedTuple):
    factors: Tensor
    """One for each scheduled slot. Over one tree their product is its likelihood."""
    trail: list[tuple[Tensor, Any]]
    """Each step's messages and memo."""


class Visit(NamedTuple):
    """One step of the outside pass. Each message from a parent, paired with the one sent to it, integrates to 1."""

    step: Step
    from_parents: Tensor
    to_parents: Tensor
    outside: Tensor
    """`from_parents` at the lower end of the branch."""
    memo: Any


def inside(rule: Rule, keep_trail: bool, store: Store | None = None) -> Inside:
    """From the tips to the root: the probability of the data below each slot."""
    schedule = rule.schedule
    store = store or _store_for(rule, schedule.from_children)
    factors, trail = [], []
    for step in schedule.steps:
        messages, factor, memo = rule.up(step, store.read(step.down) if step.arity else None)
        messages = store.write(step.up, messages)
        factors.append(factor)
        if keep_trail:
            trail.append((messages, memo))
    return Inside(torch.cat(factors), trail)


def outside(rule: Rule, trail: list[tuple[Tensor, Any]], store: Store | None = None) -> Iterator[Visit]:
    """From the root to the tips: the adjoint of `inside`. It empties `trail` as it goes, to free memory."""
    schedule = rule.schedule
    store = store or _store_for(rule, schedule.from_parents)
    for step in reversed(schedule.steps):
        to_parents, memo = trail.pop()
        from_parents = store.read(step.up).view(to_parents.shape)
        arrived = rule.descend(step, from_parents, memo)
        if step.arity:
            store.write(step.down, rule.down(step, arrived, memo))
        yield Visit(step, from_parents, to_parents, arrived, memo)
