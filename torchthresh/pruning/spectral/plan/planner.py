"""Plans: everything about a computation that has no gradient, worked out on the host."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchthresh.compiled import Floats, Ints
from torchthresh.pruning.spectral.plan.analysis import Analysis, analyse
from torchthresh.pruning.spectral.plan.boxes import is_weighted, select, to_boxes
from torchthresh.pruning.spectral.plan.grids import Grids, choose_levels, make_grids
from torchthresh.pruning.spectral.plan.windows import Layout, single_window
from torchthresh.pruning.spectral.problem import Columns, Task
from torchthresh.pruning.spectral.report import Report

_SLOTS_AT_ONCE = 2**16
_POINTS_AT_ONCE = 2**21
# Less work than this is not worth a thread.
_SLOTS_A_THREAD = 2**12
MAX_SIZE = 2**22
"""The most points in one grid."""


class Plan(NamedTuple):
    """How to compute some problems of a batch."""

    task: Task
    rows: Ints
    layout: Layout
    grids: Grids

    @property
    def runs_compiled(self) -> bool:
        """Whether compiled loops run it."""
        return self.task.compiled and not self.layout.resamples


class Planner:
    """Makes the plans for a batch, each of bounded size. Its arguments are those of `Packed`, on the host.

    `fallback` is the log-likelihood of a problem that gets no plan: NaN if its inputs are invalid, and otherwise minus
    infinity. Given `half_widths`, problems keep to those windows, and are not tilted.

    Problems that are `untilted`, wholly or in part, may be spoilt by rounding. Those that are, and those that get no
    good plan, are left `doubtful` in the report, for direct pruning.
    """

    def __init__(
        self,
        task: Task,
        free: Floats,
        log_scale: Floats | None,
        weights: Floats | None,
        half_widths: Floats | None = None,
    ) -> None:
        self.weighted = False
        if weights is not None:
            moving = free.shape[1] > Columns.of(task.topology, weights).weights.start
            self.weighted = moving or bool(is_weighted(weights.reshape(len(free), len(task.topology.tips), -1)).any())
            task = replace(task, full_precision=True, weights_move=moving) if self.weighted else task
        self.task = task
        self.untilted = self.weighted or half_widths is not None
        self._arrays = free, log_scale, weights if self.weighted else None, half_widths
        self.fallback = np.full(len(free), -np.inf)
        self.report = Report(self.task, np.zeros(len(free)))
        self.threads = min(torch.get_num_threads(), len(free), len(free) * len(task.topology.parent) // _SLOTS_A_THREAD)

    def blocks(self, at_least: int = 1) -> list[slice]:
        """Ranges of rows that are planned together. Different ones may be planned on different threads."""
        count = len(self.fallback)
        step = max(1, min(_SLOTS_AT_ONCE // len(self.task.topology.parent), -(-count // at_least)))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def __iter__(self) -> Iterator[Plan]:
        """With threads to spare, later plans are made while the caller runs earlier ones."""
        if self.threads <= 1:
            for block in self.blocks():
                yield from self.plan(block)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            ahead: deque[Future[list[Plan]]] = deque()
            for block in self.blocks(at_least=self.threads):
                ahead.append(pool.submit(self.plan, block))
                if len(ahead) > self.threads:
                    yield from ahead.popleft().result()
            while ahead:
                yield from ahead.popleft().result()

    # Infinite and undefined intermediate values are expected, and are masked where they arise.
    @np.errstate(all="ignore")
    def plan(self, block: slice) -> list[Plan]:
        task, rows = self.task, np.arange(block.start, block.stop)
        free, log_scale, weights, half_widths = (
            part if part is None else np.ascontiguousarray(part[block]) for part in self._arrays
        )
        assert free is not None
        boxes, valid, possible = to_boxes(task, free, log_scale, weights, half_widths)
        if not possible.all():
            self.fallback[rows[~valid]] = np.nan
            rows, boxes = rows[possible], select(boxes, possible)
        analysis = analyse(task, boxes)
        if not analysis.tilt.found.all():
            impossible = analysis.merged.conflict[:, 0] >= 0
            if impossible.any():
                self.report.conflicts = task.topology.names(analysis.merged.conflict[impossible.argmax()])
            self._give_up(rows[~analysis.tilt.found & ~impossible])
            rows, analysis = rows[analysis.tilt.found], select(analysis, analysis.tilt.found)
        if not len(rows):
            return []

        layout = single_window(task.topology)
        grids = make_grids(task, analysis, layout)
        points = grids.size.sum(axis=1)
        costly = (points > 2**17 + 1024 * len(layout.base)) | (grids.size.max(axis=1) > MAX_SIZE)
        usual = ~costly & (grids.constant > -np.inf)
        if self.untilted:
            self._give_up(rows[~costly & ~usual])
        if usual.all() and (len(rows) == 1 or points.sum() <= _POINTS_AT_ONCE):
            return [Plan(task, rows, layout, grids)]
        chunk = np.where(usual, np.cumsum(points * usual) // _POINTS_AT_ONCE, -1)
        plans = [
            Plan(task, rows[chunk == each], layout, select(grids, chunk == each)) for each in np.unique(chunk[usual])
        ]
        if self.untilted:
            # Direct pruning costs about as much as this many grid points a slot.
            dearer = costly & (points > 2**22 + 2**15 * len(layout.base))
            self._give_up(rows[dearer])
            costly &= ~dearer
        for row in np.flatnonzero(costly)[:, None]:
            plans += self._economise(rows[row], select(analysis, row))
        return plans

    def _economise(self, rows: Ints, exact: Analysis) -> list[Plan]:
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
            closed, analysis, error = gap < limit, exact, 0.0
            if closed.any():
                boxes = exact.boxes._replace(variance=exact.boxes.variance * ~closed)
                analysis = analyse(task, boxes)
                error = self._error(
                    np.flatnonzero(closed), (variance / spread**2)[closed], analysis.merged.anchor[0, closed]
                )
                if self.untilted and error > task.tolerance:
                    break
                if error > 1e3 * task.tolerance:
                    # Grids far finer than the gaps allow would only force more gaps to close.
                    task = replace(task, tolerance=min(error / 1e3, 1e-2))
                    analysis = analyse(task, boxes)
            if not analysis.tilt.found[0]:
                break
            layouts = [single_window(tree)]
            if not analysis.boxes.half_width[0]:
                layouts.append(choose_levels(task, analysis))
            candidates = [Plan(task, rows, each, make_grids(task, analysis, each)) for each in layouts]
            if plans := list(filter(_fits, candidates)):
                if error > self.report.blur:
                    self.report.blur, self.report.blurred = error, tree.names(np.flatnonzero(closed))
                return [min(plans, key=_cost)]
            limit = max(2 * limit, 1.01 * gap[~closed].min())
        self._give_up(rows)
        return []

    def _give_up(self, rows: Ints) -> None:
        self.report.amplification[rows] = np.inf

    def _error(self, closed: Ints, squares: Floats, anchors: Ints) -> float:
        errors = np.sqrt(np.bincount(np.where(anchors < 0, closed, anchors), squares))
        return float(errors.max() if self.task.posterior else errors.sum())


def _fits(plan: Plan) -> bool:
    """Compiled loops hold one number for each grid point, and tensor steps five or more."""
    budget = (2**26 if plan.runs_compiled else 2**24) + 1024 * len(plan.task.topology.parent)
    return bool(plan.grids.size.max() <= MAX_SIZE and plan.grids.size.sum() <= budget)


def _cost(plan: Plan) -> float:
    """In grid points run by compiled loops. Tensor steps are slower, and each has an overhead."""
    points = float(plan.grids.size.sum())
    return 8 * points + 200 * len(plan.layout.base) + 2**19 if plan.task.compiled and not plan.runs_compiled else points
