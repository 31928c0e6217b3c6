"""Windows of different widths, for problems whose parts live on very different scales.

Normally one periodic window, sized from the prior, serves the whole tree. That is wasteful where a posterior is both
sharp and narrow: two nearly identical tips in different states, a vague root, an early tip under strong
Ornstein-Uhlenbeck. Such slots move to a *level* whose window is smaller by a power of `LEVEL_RATIO`. Where levels meet,
a slot is inserted that tapers the message on the smaller window and resamples it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.topology import Topology, parents_of

LEVEL_RATIO = 4.0
TAPER_MIDPOINT = 0.72
"""Where the taper has fallen to a half, as a share of the half-width."""
TAPER_PLATEAU = 0.6
"""The share of the half-width within which a posterior must lie to be unharmed."""


class Layout(NamedTuple):
    """The slots of a topology, and any that are inserted where levels meet. One entry a slot, but for `position`."""

    parent: Ints
    left: Ints
    right: Ints
    role: Ints
    """`FORK` for the topology's own slots, even tips, but `ORIGIN` for the origin."""
    base: Ints
    """The topology's slot at which this one stands."""
    carries: Flags
    """Whether the branch above `base` comes directly above this slot."""
    level: Ints
    """The level of the message that leaves."""
    fine_level: Ints
    """The finer of the levels that arrive and leave."""
    position: Ints
    """Where each of the topology's slots is now."""

    @property
    def nested(self) -> bool:
        return bool(self.level.any())

    @property
    def resamples(self) -> bool:
        return len(self.base) > len(self.position)

    @property
    def ratio(self) -> Floats:
        """At a slot that resamples, the smaller window over the larger."""
        return LEVEL_RATIO ** -np.abs(self.level - self.level[self.left]).astype(np.float64)


@lru_cache(maxsize=8)
def single_window(topology: Topology) -> Layout:
    own = np.arange(len(topology.parent))
    role, level = np.where(topology.parent < 0, Kind.ORIGIN, Kind.FORK), np.zeros_like(own)
    return Layout(topology.parent, topology.left, topology.right, role, own, own >= 0, level, level, own)


def levels_within(log_ratio: Floats) -> Floats:
    """How many levels a window can go down while it shrinks by no more than `exp(log_ratio)`."""
    return np.floor(log_ratio.clip(min=0.0) / math.log(LEVEL_RATIO))


def nested_windows(topology: Topology, wanted: Floats, branch_limit: Floats, observed: Flags, live: Flags) -> Layout:
    """Give each slot its `wanted` level, and each branch the finest that both its ends and `branch_limit` allow.

    An observed tip has a closed form on any window, so it simply takes its branch's.
    """
    parent = topology.parent
    wanted = np.where(live, wanted, 0).astype(np.int64)
    wanted[-1] = wanted[-2]
    branch = np.minimum(np.minimum(wanted, wanted[parent]), branch_limit).astype(np.int64)
    widen = live & ~observed & (wanted > branch)
    narrow = live & (wanted[parent] > branch) & (parent != len(parent) - 1)
    own_level = np.where(observed, branch, wanted)

    copies = 1 + widen.astype(np.int64) + narrow
    last = np.cumsum(copies) - 1
    position = last - copies + 1
    base = np.repeat(np.arange(len(parent)), copies)
    left, right = np.arange(len(base)) - 1, np.full(len(base), -1)
    left[position], right[position] = np.append(last, -1)[[topology.left, topology.right]]

    role, level, fine_level = np.full(len(base), int(Kind.FORK)), own_level[base], own_level[base]
    carries = np.zeros(len(base), dtype=bool)
    carries[position + widen] = True
    widening, narrowing = position[widen] + 1, last[narrow]
    role[widening], role[narrowing], role[-1] = Kind.WIDEN, Kind.NARROW, Kind.ORIGIN
    level[widening] = branch[widen]
    base[narrowing] = parent[narrow]
    level[narrowing] = fine_level[narrowing] = wanted[parent[narrow]]
    return Layout(parents_of(left, right), left, right, role, base, carries, level, fine_level, position)
