"""One problem on the host: simplified, with the size of each slot's grid."""

import math
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.pruning.spectral.joint.problem import JointTask
from torchthresh.pruning.spectral.joint.tilt import Tilt, find_tilt
from torchthresh.pruning.spectral.plan.analysis import log_widths, prior_spreads
from torchthresh.pruning.spectral.plan.merge import merge
from torchthresh.pruning.spectral.plan.resistance import resistances

# Sizes with small factors, about a quarter apart.
SIZES = np.array([2, 12, 16, *(factor << power for power in range(2, 30) for factor in (5, 6, 8))])
# A tip that is observed along any axis has finite bounds along all, so that the same tip holds every merged interval.
_FAR = 1e100


class Boxes(NamedTuple):
    """A problem by slot. The last dimension of `lower` and `upper` runs over the rows of the slot's map."""

    covariance: Floats
    log_scale: Floats
    lower: Floats
    upper: Floats
    choices: Ints
    unit: float
    """Liabilities here are in this unit, which keeps squares from overflowing."""

    @classmethod
    def of(cls, task: JointTask, free: Floats, log_scale: Floats | None, choices: Floats | None) -> "Boxes | None":
        """None if the row is invalid."""
        tree, size = task.topology, task.dimensions
        given, bounds = np.split(free, [len(tree.slot) * size * size])
        given, bounds = given.reshape(-1, size, size), bounds.reshape(2, -1, size)
        scales = np.zeros(len(tree.parent)) if log_scale is None else log_scale[tree.node]
        if not np.isfinite(given).all() or np.isnan(bounds).any() or not np.isfinite(scales).all():
            return None
        unit = math.sqrt(np.abs(given).max()) or 1.0
        covariance = np.zeros((len(tree.parent), size, size))
        covariance[tree.slot] = (given + given.swapaxes(1, 2)) / 2 / unit / unit
        values = np.linalg.eigvalsh(covariance)
        if (values[:, 0] < -1e-12 * values[:, -1]).any():
            return None
        lower, upper = np.full(covariance.shape[:2], -np.inf), np.full(covariance.shape[:2], np.inf)
        lower[tree.tips], upper[tree.tips] = bounds / unit
        chosen = np.zeros(len(tree.parent), dtype=np.int64)
        chosen[tree.tips] = 0 if choices is None else choices
        return cls(covariance, scales, lower, upper, chosen, unit)


class Analysis:
    """Tips that are joined by length 0 are merged, as for one liability. Arrays are `[slots, D]` unless they say not.

    Attributes:
        anchor: `[slots]` The observed tip, or the origin, that a slot is joined to by length 0; else -1.
        lower_from, upper_from: The slots whose bounds `lower` and `upper` were.
        conflict: Slots that cannot all be satisfied, if there are any.
        unsupported: Whether tips with different maps share a liability, and are not plainly in conflict.
    """

    def __init__(self, task: JointTask, boxes: Boxes) -> None:
        tree, size = task.topology, task.dimensions
        self.task, self.boxes = task, boxes
        self.variance = np.diagonal(boxes.covariance, axis1=1, axis2=2)
        maps = np.eye(size)[None] if task.maps is None else task.maps
        self.maps = maps.astype(np.float64)[boxes.choices]
        self._scales = np.tile(boxes.log_scale, (size, 1))
        self.gain = np.exp(boxes.log_scale[tree.parent] - boxes.log_scale)
        observed = np.asarray((np.isfinite(boxes.lower) | np.isfinite(boxes.upper)).any(axis=1))
        far = np.where(observed, _FAR, np.inf)[:, None]
        moves = np.tile(self.variance.max(axis=1), (size, 1))
        bounds = np.maximum(boxes.lower, -far).T.copy(), np.minimum(boxes.upper, far).T.copy()
        merged = merge(tree.parent, moves, self._scales, *bounds)
        self.lower = np.where(merged.lower.T > -1e-30 * _FAR, merged.lower.T, -np.inf)
        self.upper = np.where(merged.upper.T < 1e-30 * _FAR, merged.upper.T, np.inf)
        self.lower_from, self.upper_from, self.anchor = merged.lower_from.T, merged.upper_from.T, merged.anchor[0]
        self.is_tip: Flags = merged.ground[0] == 0
        self.conflict, self.unsupported = merged.conflict[merged.conflict[:, 0] >= 0].ravel(), False
        if task.maps is not None:
            self._compare_maps(observed)
        self.tilt: Tilt | None = None

    def find_tilt(self) -> Tilt | None:
        if self.tilt is None:
            bounds = self.lower.copy(), self.upper.copy()
            self.tilt = find_tilt(self.task.topology, self.boxes.covariance, self.gain, self.maps, *bounds)
        return self.tilt

    def resistance(self, posterior: bool) -> Floats:
        """Along an axis, a branch smooths at least as much as its variance there given the other axes would."""
        tree = self.task.topology
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        ground = np.where(np.einsum("vij,vi->vj", np.abs(self.maps), bounded) > 0, 0.0, np.inf)
        variance, gain = (
            conditional_variances(self.boxes.covariance).T.copy(),
            np.tile(self.gain, (len(self._scales), 1)),
        )
        return resistances(tree.parent, tree.left, tree.right, variance, gain, ground.T.copy(), posterior).T

    def grids(self) -> tuple[Floats, Floats]:
        """Each slot's half-width, in its own scale, and the points that it needs: 0 if it needs no message."""
        task, variance = self.task, self.variance.T.copy()
        resistance = self.resistance(task.posterior)
        live = resistance.min(axis=1) < np.inf
        if task.posterior and (stem := self._stem_for_window()) is not None:
            variance[:, -2] = stem.clip(max=variance[:, -2])
        spread = prior_spreads(task.topology.parent, variance, self._scales)[1]
        log_width = log_widths(
            spread, self._scales, np.tile(np.where(live, 0.0, np.inf), (len(spread), 1)), task.reach
        ).T
        half_width = np.exp(log_width if task.maps is None else log_width.max(axis=1, keepdims=True) + 0 * log_width)
        points = np.sqrt(8 * task.cutoff / resistance) * half_width / math.pi
        if task.posterior:
            # A node's posterior adds no error to the others', so it can stop at the tolerance itself.
            points *= math.sqrt(-math.log(task.tolerance) / task.cutoff)
            points = np.maximum(points, np.sqrt(8 * task.cutoff / self.resistance(False)) * half_width / math.pi)
        return half_width, np.where(live[:, None], np.maximum(points, 1.0), 0.0)

    def _stem_for_window(self) -> Floats | None:
        """Under a root whose prior is level, as for one liability."""
        stem, below = self.variance[-2], self.variance[:-2].max()
        if stem.min() < 1e3 * below or self.boxes.log_scale.any() or (tilt := self.find_tilt()) is None:
            return None
        if (tilt.spread[-2] ** 2 > self.task.tolerance / 10 * stem).any():
            return None
        pull = np.abs(tilt.slope[self.task.topology.tips]).sum(axis=0)
        return np.maximum(4 * tilt.spread[-2] ** 2, (2 * self.task.cutoff / pull / self.task.reach) ** 2)

    def _compare_maps(self, observed: Flags) -> None:
        """Two wedges do not meet if a row of one is minus a row of the other, with bounds that leave no room."""
        boxes, origin = self.boxes, len(self.anchor) - 1
        shared = np.flatnonzero(observed & (self.anchor != origin) & (boxes.choices != boxes.choices[self.anchor]))
        for v, holder in zip(shared, self.anchor[shared], strict=True):
            opposite = np.asarray(np.all(self.maps[v][:, None] == -self.maps[holder], axis=2))
            apart = opposite & (boxes.lower[v][:, None] + boxes.lower[holder] >= 0)
            if apart.any():
                self.conflict = np.array([v, holder])
                return
        if len(shared):
            self.conflict, self.unsupported = shared[:0], True


def conditional_variances(covariance: Floats) -> Floats:
    """`[slots, D]` Along each axis, given the others. An axis with no variance has 0, and says nothing of the rest."""
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    safe, identity = np.where(sd > 0, sd, 1.0), np.eye(sd.shape[1])
    correlation = np.where(identity > 0, 1 + 1e-14, covariance / safe[:, :, None] / safe[:, None, :])
    values, vectors = np.linalg.eigh(correlation)
    return sd**2 / (vectors**2 / values.clip(min=1e-14)[:, None, :]).sum(axis=2)
