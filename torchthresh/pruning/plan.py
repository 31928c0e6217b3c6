"""Plans: everything about a computation that has no gradient, worked out on the host."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchthresh.messages import AccuracyWarning, listed
from torchthresh.pruning.compiled import Floats, Ints
from torchthresh.pruning.draft import Boxes, Draft, Task, make_draft, select
from torchthresh.pruning.grids import Grids, choose_tiers, make_grids
from torchthresh.pruning.problem import to_boxes
from torchthresh.pruning.windows import Layout, single_window

_SLOTS_AT_ONCE = 2**16
_POINTS_AT_ONCE = 2**21
MAX_SIZE = 2**22
"""The most points in one grid."""


class Plan(NamedTuple):
    """How to compute some problems of a batch."""

    rows: Ints
    layout: Layout
    grids: Grids


class Planner:
    """Iterates over the plans for a batch, each of bounded size.

    `fallback` is the log-likelihood of a problem that gets no plan: NaN if its inputs are invalid, and otherwise minus
    infinity. Call `warn` after the last plan.
    """

    def __init__(self, task: Task, packed: Floats, log_scale: Floats | None) -> None:
        self.task, self.packed, self.log_scale = task, packed, log_scale
        self.fallback = np.full(len(packed), -np.inf)
        self.conflicts: list[str] = []
        """For the first impossible problem, the tips that make it so."""
        self._failed = False
        self._error = 0.0
        self._blurred: list[str] = []

    def __iter__(self) -> Iterator[Plan]:
        rows_at_once = max(1, _SLOTS_AT_ONCE // len(self.task.topology.parent))
        for start in range(0, len(self.packed), rows_at_once):
            # Infinite and undefined intermediate values are expected, and are masked where they arise.
            with np.errstate(all="ignore"):
                plans = self._plan(np.arange(start, min(start + rows_at_once, len(self.packed))))
            yield from plans

    def give_up(self) -> None:
        """Record that a possible problem was beyond reach."""
        self._failed = True

    def warn(self) -> None:
        """The wording holds no exact figure, so that Python shows it once however often a sampler comes back."""
        if self._failed:
            warnings.warn(
                "The likelihood is beyond the reach of float64 at these parameters, and is taken as 0. "
                "Check the scale of rate, root_mean, root_variance, offset and thresholds.",
                AccuracyWarning,
                stacklevel=2,
            )
        if self._error > self.task.tolerance:
            warnings.warn(
                f"Some branches are too short to resolve, near {listed(self._blurred) or 'the root'}, and are taken as 0. "
                f"The result may be off by up to 1e{math.ceil(math.log10(self._error))}. Give a small tip_variance or "
                "a smaller root_variance, or keep one of each set of nearly identical tips.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _plan(self, rows: Ints) -> list[Plan]:
        task = self.task
        boxes, valid, possible = to_boxes(task.topology, self.packed, self.log_scale, rows)
        self.fallback[rows[~valid]] = np.nan
        if not possible.all():
            rows, boxes = rows[possible], select(boxes, possible)
        draft = make_draft(task, boxes)
        impossible = draft.merged.conflict[:, 0] >= 0
        if impossible.any() and not self.conflicts:
            self.conflicts = task.topology.names(draft.merged.conflict[impossible.argmax()])
        if not draft.tilt.found.all():
            self._failed |= bool((~draft.tilt.found & ~impossible).any())
            rows, draft = rows[draft.tilt.found], select(draft, draft.tilt.found)

        layout = single_window(task.topology)
        grids = make_grids(task, draft, layout)
        points = grids.size.sum(axis=1, dtype=np.float64)
        costly = (points > 2**15 + 512 * len(layout.site)) | (grids.size.max(axis=1) > MAX_SIZE)
        chunk = np.where(costly, -1, np.cumsum(np.where(costly, 0, points)) // _POINTS_AT_ONCE)
        plans = []
        for which in (chunk == number for number in np.unique(chunk[~costly])):
            plans.append(Plan(rows[which], layout, grids if which.all() else select(grids, which)))
        for row in np.flatnonzero(costly)[:, None]:
            plans += self._economise(rows[row], select(draft, row))
        return plans

    def _economise(self, rows: Ints, exact: Draft) -> list[Plan]:
        """Plan one costly problem: try smaller windows, then close the gaps between tips that are all but identical.

        Closing a gap moves the log-likelihood by about its standard deviation over the posterior's. Gaps far below the
        tolerance always go; larger ones only while the grids do not fit.
        """
        task, tree = self.task, self.task.topology
        variance, spread = exact.boxes.variance[0], exact.tilt.spread[0]
        spread = np.minimum(spread, spread[tree.parent])
        sharpest = np.minimum(exact.resistance[0], exact.resistance[0, tree.parent])
        gap = np.where(variance > 0, np.sqrt(np.maximum(variance, sharpest)) / spread, np.inf)
        limit = task.tolerance / 16
        while limit < 0.5:
            closed = gap < limit
            draft = make_draft(task, _closing(exact.boxes, closed)) if closed.any() else exact
            if not draft.tilt.found[0]:
                break
            layouts = single_window(tree), choose_tiers(task, draft)
            plan = min((Plan(rows, layout, make_grids(task, draft, layout)) for layout in layouts), key=_cost)
            if plan.grids.size.max() <= MAX_SIZE and _cost(plan) <= 2**24 + 1024 * len(gap):
                self._record(exact, draft, np.flatnonzero(closed), spread)
                return [plan]
            limit = max(2 * limit, 1.01 * gap[~closed].min())
        self.give_up()
        return []

    def _record(self, exact: Draft, draft: Draft, closed: Ints, spread: Floats) -> None:
        if not len(closed):
            return
        squares = exact.boxes.variance[0, closed] / spread[closed] ** 2
        clusters = np.where(draft.merged.anchor[0, closed] < 0, closed, draft.merged.anchor[0, closed])
        errors = np.sqrt(np.bincount(clusters, squares))
        error = float(errors.max() if self.task.posterior else errors.sum())
        if error > self._error:
            self._error, self._blurred = error, self.task.topology.names(closed)


def _closing(boxes: Boxes, closed: np.ndarray) -> Boxes:
    return boxes._replace(variance=np.where(closed, 0.0, boxes.variance))


def _cost(plan: Plan) -> float:
    return float(plan.grids.size.sum(dtype=np.float64))
