"""Order a batch of trees into steps, each a group of slots that are ready together and are treated alike.

Messages live in equal *blocks*, so that one gather fetches a step's inputs and also truncates or pads them.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from torchthresh.compiled import Ints, compiled

ZEROS, ONE, RESERVED = 0, 1, 2
"""The first blocks of a store are padding, and the start of the message that is constant 1."""


class Kind(IntEnum):
    """What a slot does with its children's messages."""

    TIP = 0
    FORK = 1
    WIDEN = 2
    NARROW = 3
    ORIGIN = 4


_ARITY = np.array([{Kind.TIP: 0, Kind.FORK: 2}.get(kind, 1) for kind in Kind])


class Step(NamedTuple):
    kind: int
    blocks: int
    """In each message that enters or leaves."""
    arity: int
    slots: slice
    """Its range of `Schedule.order`."""
    up: slice
    """The blocks of the messages that it sends to its parents."""
    down: slice
    """The blocks of the messages that it sends to its children, laid out `[arity, slots, blocks]`."""


class Links(NamedTuple):
    sources: Ints
    """The block that each position of a read fetches."""
    capacity: int
    """The number of blocks that are written."""
    routes: dict[int, Any]
    """What a store has worked out about the read at a position, for when the schedule is used again."""


class Schedule(NamedTuple):
    steps: list[Step]
    order: Ints
    """Indices into the flattened `[batch, slots]`."""
    from_children: Links
    """For each `down` block, the `up` block that comes the other way."""
    from_parents: Links
    """For each `up` block, the `down` block that comes the other way."""


def make_schedule(parent: Ints, left: Ints, right: Ints, kind: Ints, blocks: Ints, max_blocks: int) -> Schedule:
    """`kind` and `blocks` are `[batch, slots]`; a slot with no blocks is left out."""
    kind, blocks = kind.ravel(), blocks.ravel()
    classes, label = np.unique(blocks * len(Kind) + kind, return_inverse=True)
    return _linked(left, right, kind, blocks, *_group(parent, blocks, label, len(classes), max_blocks))


def ragged_schedule(
    parent: Ints, left: Ints, right: Ints, kind: Ints, shape: Ints, cost: Ints, max_cost: int
) -> Schedule:
    """For messages that are each one block, of a numbered `shape`. A slot that has no `cost` is left out."""
    kind, cost = kind.ravel(), cost.ravel()
    classes, label = np.unique(shape.ravel() * len(Kind) + kind, return_inverse=True)
    order, ends = _group(parent, cost, label, len(classes), max_cost)
    return _linked(left, right, kind, np.minimum(cost, 1), *_tips_just_in_time(parent, kind, order, ends))


def _tips_just_in_time(parent: Ints, kind: Ints, order: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Move each step of tips to just before the first that reads it, so that few messages wait in either pass."""
    lengths = np.diff(ends, prepend=0)
    step = np.zeros(len(kind), dtype=np.int64)
    step[order] = np.repeat(np.arange(len(ends)), lengths)
    slot = order % len(parent)
    first_reader = np.minimum.reduceat(step[order - slot + parent[slot]], ends - lengths)
    turn = np.where(kind[order[ends - 1]] == Kind.TIP, first_reader - 0.5, np.arange(len(ends)))
    rank = np.argsort(turn, kind="stable")
    return order[np.argsort(np.argsort(rank)[step[order]], kind="stable")], np.cumsum(lengths[rank])


def _linked(left: Ints, right: Ints, kind: Ints, blocks: Ints, order: Ints, ends: Ints) -> Schedule:
    table, from_children, from_parents = _link(left, right, kind, blocks, _ARITY, order, ends)
    steps = [
        Step(k, b, a, slice(s0, s1), slice(u0, u1), slice(d0, d1)) for k, b, a, s0, s1, u0, u1, d0, d1 in table.tolist()
    ]
    return Schedule(
        steps, order, Links(from_children, len(from_parents), {}), Links(from_parents, len(from_children), {})
    )


@compiled
def _group(parent: Ints, blocks: Ints, label: Ints, num_labels: int, max_blocks: int) -> tuple[Ints, Ints]:
    """Always run the class that holds the ready slot furthest from the root, which lets the other classes fill up."""
    count = len(parent)
    depth = np.zeros(count, dtype=np.int64)
    for v in range(count - 2, -1, -1):
        depth[v] = depth[parent[v]] + 1
    above, waiting = np.full(len(blocks), -1), np.zeros(len(blocks), dtype=np.int64)
    # Ready slots form one linked list a class.
    head = np.full(num_labels, -1)
    following = np.full(len(blocks), -1)
    urgency = np.full(num_labels, -1)
    for first in range(0, len(blocks), count):
        for v in range(count):
            i = first + v
            if blocks[i] > 0 and parent[v] >= 0:
                above[i] = first + parent[v]
                waiting[above[i]] += 1
            if blocks[i] > 0 and waiting[i] == 0:
                following[i], head[label[i]] = head[label[i]], i
                urgency[label[i]] = max(urgency[label[i]], count if v < count - 1 else 0)

    order, ends = np.empty(len(blocks), dtype=np.int64), np.empty(len(blocks), dtype=np.int64)
    done = steps = 0
    while num_labels and urgency.max() >= 0:
        chosen, start = urgency.argmax(), done
        while head[chosen] >= 0 and (done == start or (done - start + 1) * blocks[head[chosen]] <= max_blocks):
            order[done] = head[chosen]
            head[chosen] = following[order[done]]
            done += 1
        if head[chosen] < 0:
            urgency[chosen] = -1
        for child in order[start:done]:
            i = above[child]
            if i >= 0:
                waiting[i] -= 1
                if waiting[i] == 0:
                    following[i], head[label[i]] = head[label[i]], i
                    urgency[label[i]] = max(urgency[label[i]], depth[i % count])
        ends[steps] = done
        steps += 1
    return order[:done], ends[:steps]


@compiled
def _link(
    left: Ints, right: Ints, kind: Ints, blocks: Ints, arity: Ints, order: Ints, ends: Ints
) -> tuple[Ints, Ints, Ints]:
    total_up = total_down = RESERVED
    for i in order:
        total_up += blocks[i]
        total_down += blocks[i] * arity[kind[i]]
    from_children, from_parents = np.full(total_down, ZEROS), np.full(total_up, ZEROS)
    table, sent_at = np.empty((len(ends), 9), dtype=np.int64), np.full(len(blocks), -1)
    start, up, down = 0, RESERVED, RESERVED
    for step, end in enumerate(ends):
        what, width = kind[order[start]], blocks[order[start]]
        size = (end - start) * width
        table[step] = what, width, arity[what], start, end, up, up + size, down, down + size * arity[what]
        for side in range(arity[what]):
            for i in order[start:end]:
                v = i % len(left)
                child = right[v] if side else left[v]
                if child < 0 or blocks[i - v + child] == 0:
                    from_children[down] = ONE
                else:
                    child += i - v
                    for block in range(min(width, blocks[child])):
                        from_children[down + block] = sent_at[child] + block
                        from_parents[sent_at[child] + block] = down + block
                down += width
        for i in order[start:end]:
            sent_at[i] = up
            up += width
        start = end
    return table, from_children, from_parents
