"""Windows of different widths, for problems whose parts live on very different scales.

Normally one periodic window, sized from the prior, serves the whole tree. That is wasteful where a posterior is both
sharp and narrow: two nearly identical tips in different states, a vague root, an early tip under strong
Ornstein-Uhlenbeck. Such slots move to a *tier* whose window is smaller by a power of `TIER_RATIO`. Where tiers meet, a
slot is inserted that tapers the message on the smaller window and resamples it.
"""

import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchthresh.pruning.compiled import Flags, Floats, Ints
from torchthresh.pruning.topology import Topology, parents_of

TIER_RATIO = 4.0
TAPER_MIDPOINT = 0.72
"""Where the taper has fallen to a half, as a share of the half-width."""
TAPER_PLATEAU = 0.6
"""The share of the half-width within which a posterior must lie to be unharmed."""


class Kind(IntEnum):
    """What a slot does with its children's messages."""

    TIP = 0
    FORK = 1
    WIDEN = 2
    NARROW = 3
    ORIGIN = 4


ARITY = np.array([{Kind.TIP: 0, Kind.FORK: 2}.get(kind, 1) for kind in Kind])


class Layout(NamedTuple):
    """The slots of a topology, and any that are inserted where tiers meet. One entry a slot, but for `position`."""

    parent: Ints
    left: Ints
    right: Ints
    role: Ints
    """`FORK` for the topology's own slots, even tips, but `ORIGIN` for the origin."""
    site: Ints
    """The topology's slot at which this one stands."""
    carries: Flags
    """Whether the branch above `site` comes directly above this slot."""
    tier: Ints
    """The tier of the message that leaves."""
    fine_tier: Ints
    """The finer of the tiers that arrive and leave."""
    position: Ints
    """Where each of the topology's slots is now."""

    @property
    def tiered(self) -> bool:
        return bool(self.tier.any())

    @property
    def resamples(self) -> bool:
        return len(self.site) > len(self.position)

    @property
    def ratio(self) -> Floats:
        """At a slot that resamples, the smaller window over the larger."""
        return TIER_RATIO ** -np.abs(self.tier - self.tier[self.left]).astype(np.float64)


@lru_cache(maxsize=8)
def single_window(topology: Topology) -> Layout:
    own = np.arange(len(topology.parent))
    role, tier = np.where(topology.parent < 0, Kind.ORIGIN, Kind.FORK), np.zeros_like(own)
    return Layout(topology.parent, topology.left, topology.right, role, own, own >= 0, tier, tier, own)


def tiers_within(log_ratio: Floats) -> Floats:
    """How many tiers a window can go down while it shrinks by no more than `exp(log_ratio)`."""
    return np.floor(log_ratio.clip(min=0.0) / math.log(TIER_RATIO))


def tiered_windows(topology: Topology, wanted: Floats, branch_limit: Floats, observed: Flags, live: Flags) -> Layout:
    """Give each slot its `wanted` tier, and each branch the finest that both its ends and `branch_limit` allow.

    An observed tip has a closed form on any window, so it simply takes its branch's.
    """
    parent = topology.parent
    wanted = np.where(live, wanted, 0).astype(np.int64)
    wanted[-1] = wanted[-2]
    branch = np.minimum(np.minimum(wanted, wanted[parent]), branch_limit).astype(np.int64)
    widen = live & ~observed & (wanted > branch)
    narrow = live & (wanted[parent] > branch) & (parent != len(parent) - 1)
    own_tier = np.where(observed, branch, wanted)

    copies = 1 + widen.astype(np.int64) + narrow
    last = np.cumsum(copies) - 1
    position = last - copies + 1
    site = np.repeat(np.arange(len(parent)), copies)
    left, right = np.arange(len(site)) - 1, np.full(len(site), -1)
    left[position], right[position] = np.append(last, -1)[[topology.left, topology.right]]

    role, tier, fine_tier = np.full(len(site), int(Kind.FORK)), own_tier[site], own_tier[site]
    carries = np.zeros(len(site), dtype=bool)
    carries[position + widen] = True
    widening, narrowing = position[widen] + 1, last[narrow]
    role[widening], role[narrowing], role[-1] = Kind.WIDEN, Kind.NARROW, Kind.ORIGIN
    tier[widening] = branch[widen]
    site[narrowing] = parent[narrow]
    tier[narrowing] = fine_tier[narrowing] = wanted[parent[narrow]]
    return Layout(parents_of(left, right), left, right, role, site, carries, tier, fine_tier, position)
