"""Every node's posterior, from one inside and one outside pass."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.pruning import passes
from torchthresh.pruning.densities import Points
from torchthresh.pruning.direct.marginals import groups_of
from torchthresh.pruning.posteriors import Group, Posteriors, moves, refuse_tracing
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.densities import Densities, HostSeries, TensorSeries
from torchthresh.pruning.spectral.jumps import Jumps
from torchthresh.pruning.spectral.levy import LevyRule
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.plan.grids import LEAST_SLOPE
from torchthresh.pruning.spectral.plan.planner import Plan
from torchthresh.pruning.spectral.problem import Problem, Task
from torchthresh.pruning.spectral.report import CHECK_LOCATION, Report
from torchthresh.pruning.spectral.rescue import Row, rescue
from torchthresh.pruning.spectral.tensor import series
from torchthresh.pruning.spectral.tensor.fourier import FourierRule
from torchthresh.remedies import Argument, Message, Remedy

_POINTS_KEPT = 2**26


def spectral_posteriors(task: Task, problem: Problem, jumps: Jumps | None = None) -> Posteriors:
    """Differentiable if the problem is.

    They are kept between questions, unless that would take much memory. A larger batch is then worked through anew for
    each question.
    """
    refuse_tracing("Ancestral posteriors")
    packed = problem.pack()
    free, num_nodes = packed.free.reshape(-1, packed.free.shape[-1]), len(task.topology.slot)
    kept: dict[bool, list[Group]] = {}
    direct: dict[int, list[Group]] = {}

    def attempt(index: int, row: Row) -> None:
        if index not in direct:
            direct[index] = list(groups_of(row.solved(posteriors=True), index * num_nodes, free.device))

    def groups(differentiable: bool) -> Iterator[Group]:
        taped = moves(free) or (jumps is not None and jumps.moving)
        with_tensors = differentiable or taped or jumps is not None or not free.is_cpu
        if with_tensors in kept:
            yield from kept[with_tensors]
            return
        wanted = replace(task, compiled=task.compiled and not with_tensors)
        planner = make_planner(wanted, packed, jumps)
        report, found, plans, points = planner.report, list[Group](), 0, 0

        tried: list[int] = []

        def redo() -> None:
            # Direct pruning's posteriors have no gradient, so where one is wanted a slight error is the lesser harm.
            rows = np.flatnonzero(report.swamped() if taped else report.doubtful())
            if len(rows):
                rescue(planner, packed, jumps, attempt, np.setdiff1d(rows, tried))
                tried.extend(rows)

        for plan in planner:
            new = _PlanPosteriors(plan, free, report).groups(taped, jumps)
            redo()
            new = _without(new, [*direct, *np.flatnonzero(report.swamped())], num_nodes, free.device)
            plans, points = plans + 1, points + int(plan.grids.size.sum())
            found = found + new if points <= _POINTS_KEPT else new
            yield from new
        redo()
        if direct and taped:
            warn(
                Message(
                    "The tips conflict so strongly with the parameters that their posteriors here have no gradient.",
                    Remedy(CHECK_LOCATION, "; or if none is needed, use ", Argument("torch.no_grad()"), "."),
                ),
                AccuracyWarning,
            )
        rescued = [group for each in direct.values() for group in each]
        yield from rescued
        report.announce()
        report.warn_if_impossible()
        if plans <= 1 or points <= _POINTS_KEPT:
            kept[with_tensors] = found + rescued

    return Posteriors(tuple(packed.free.shape[:-1]), num_nodes, groups)


def _without(groups: list[Group], rows: list[int], num_nodes: int, device: torch.device) -> list[Group]:
    """Leave out the posteriors of some problems."""
    if not rows:
        return groups
    left = []
    for targets, distributions in groups:
        keep = np.flatnonzero(~np.isin(targets // num_nodes, rows))
        left.append(Group(targets[keep], distributions.take(torch.from_numpy(keep).to(device))))
    return left


class _PlanPosteriors:
    """The posteriors of one plan's nodes. Arrays here have an entry for each of its problems and nodes."""

    def __init__(self, plan: Plan, free: Tensor, report: Report) -> None:
        self.plan, self.report = plan, report
        self.free = free[torch.from_numpy(plan.rows).to(free.device)]
        grids, slots = plan.grids, plan.layout.position[plan.task.topology.slot]
        self.row = np.arange(len(plan.rows)).repeat(len(slots))
        self.anchor = grids.anchor[:, slots].ravel()
        self.targets = (plan.rows[:, None] * len(slots) + np.arange(len(slots))).ravel()
        self.shift, self.unit = (self._tensor(array[:, slots].reshape(-1, 1)) for array in (grids.shift, grids.unit))

    def groups(self, taped: bool, jumps: Jumps | None) -> list[Group]:
        if self.plan.runs_compiled:
            return list(self.compiled())
        if jumps is None:
            return list(self.with_tensors(FourierRule(self.plan, self.free, taped)))
        return list(self.with_tensors(LevyRule(self.plan, self.free, taped, jumps)))

    def compiled(self) -> Iterator[Group]:
        grids, stored = self.plan.grids, executor.messages(self.plan, self.report, "densities")
        kind = grids.kind[self.row, self.anchor]
        yield self._points(np.flatnonzero(kind == Kind.ORIGIN))
        mine = np.flatnonzero(kind != Kind.ORIGIN)
        row, slot, at_tip = self.row[mine], self.anchor[mine], kind[mine, None] == Kind.TIP
        slope = np.where(at_tip, grids.slope[row, slot, None], LEAST_SLOPE)
        ends = grids.inputs[row, 1:, slot]
        pieces = series.Pieces(*map(self._tensor, (slope, ends[:, ::2], ends[:, 1::2], grids.heights[row, :, slot])))
        yield self._densities(mine, HostSeries(stored.coefficients, stored.places[row, slot]), pieces)

    def with_tensors(self, rule: FourierRule) -> Iterator[Group]:
        # Sort the nodes by when the slot that holds their posterior is scheduled.
        turn = np.empty(self.plan.grids.size.shape, dtype=np.int64)
        turn.put(rule.schedule.order, np.arange(len(rule.schedule.order)))
        by_turn = np.argsort(turn[self.row, self.anchor])
        turns = turn[self.row, self.anchor][by_turn]
        for step, _, _, outside, memo in rule.visits(passes.inside(rule, keep_trail=True), self.report):
            span = slice(*np.searchsorted(turns, [step.slots.start, step.slots.stop]))
            mine, rows = by_turn[span], self._tensor(turns[span] - step.slots.start)
            pieces = series.Pieces(*(part[rows] for part in rule.pieces(step)))
            if step.kind == Kind.ORIGIN:
                yield self._points(mine)
            elif step.kind == Kind.TIP:
                yield self._densities(mine, TensorSeries(outside[rows]), pieces)
            elif step.kind == Kind.FORK:
                density = series.from_grid(outside * memo.values[0] * memo.values[1])[rows]
                flat = pieces._replace(slope=torch.full_like(pieces.slope, LEAST_SLOPE))
                yield self._densities(mine, TensorSeries(density / density[:, :1].real), flat)

    def _points(self, mine: Ints) -> Group:
        return Group(self.targets[mine], Points(self.shift.new_zeros((len(mine), 1))))

    def _densities(self, mine: Ints, smooth: TensorSeries | HostSeries, pieces: series.Pieces) -> Group:
        index = self._tensor(mine)
        return Group(self.targets[mine], Densities(smooth, pieces, self.shift[index], self.unit[index]))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.free.device)
