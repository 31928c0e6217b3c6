"""The first half of planning: simplify each problem, tilt it, and see how smooth its messages are."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchthresh.pruning.compiled import Floats
from torchthresh.pruning.merge import Merged, merge
from torchthresh.pruning.resistance import resistances
from torchthresh.pruning.tilt import Tilt, find_tilt
from torchthresh.pruning.topology import Topology


@dataclass(frozen=True, eq=False)
class Task:
    """What is the same for every problem in a batch."""

    topology: Topology
    tolerance: float
    posterior: bool = False
    """Whether every node's posterior is wanted, rather than the likelihood."""

    @property
    def cutoff(self) -> float:
        """Frequencies and tails are dropped where they fall below `exp(-cutoff)`. Each tip may add to the error."""
        return -math.log(self.tolerance * min(1e-2, 20 / len(self.topology.tip_names)))

    @property
    def reach(self) -> float:
        """A window's half-width, in standard deviations. The margin is for a tilt that is slightly off centre."""
        return math.sqrt(2 * self.cutoff) + 1.0


class Boxes(NamedTuple):
    """A batch of problems, as `[batch, slots]` arrays. See `torchthresh.pruning.problem`."""

    variance: Floats
    log_scale: Floats
    lower: Floats
    upper: Floats
    unit: Floats
    """`[batch, 1]` The arrays above are in this unit, which keeps squares from overflowing."""


class Draft(NamedTuple):
    """`[batch, slots]` arrays, and groups of them."""

    boxes: Boxes
    gain: Floats
    merged: Merged
    tilt: Tilt
    ground: Floats
    resistance: Floats


def make_draft(task: Task, boxes: Boxes) -> Draft:
    tree = task.topology
    gain = np.exp(boxes.log_scale[:, tree.parent] - boxes.log_scale)
    merged = merge(tree.parent, boxes.variance, boxes.log_scale, boxes.lower, boxes.upper)
    observed = np.isfinite(merged.lower) | np.isfinite(merged.upper)
    # EP has nothing to find in an impossible problem, and would search for long.
    hopeless = merged.conflict[:, :1] >= 0
    tilt = find_tilt(tree, np.where(hopeless, np.nan, boxes.variance), gain, merged.lower, merged.upper)
    ground = np.where(observed, 0.0, np.inf)
    resistance = resistances(tree.parent, tree.left, tree.right, boxes.variance, gain, ground, task.posterior)
    return Draft(boxes, gain, merged, tilt, ground, resistance)


_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])


def select(arrays: _Arrays, rows: Any) -> _Arrays:
    """Some rows of a named tuple of batched arrays, or of such tuples."""
    return type(arrays)(*(select(item, rows) if isinstance(item, tuple) else item[rows] for item in arrays))
