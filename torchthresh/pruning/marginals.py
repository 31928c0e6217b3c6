"""Every node's posterior, from one inside and one outside pass."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import fused, passes, series
from torchthresh.pruning.compiled import Ints
from torchthresh.pruning.densities import Densities, Distributions, HostSeries, Points, TensorSeries
from torchthresh.pruning.fourier import FourierRule
from torchthresh.pruning.grids import LEAST_SLOPE
from torchthresh.pruning.likelihood import make_planner
from torchthresh.pruning.plan import Plan
from torchthresh.pruning.problem import Problem, Task
from torchthresh.pruning.report import Report
from torchthresh.pruning.windows import Kind

_TERMS_AT_ONCE = 2**18


class Group(NamedTuple):
    """Posteriors of one form and size."""

    targets: Ints
    """Indices into the flattened `[batch, num_nodes]`."""
    distributions: Distributions


class Marginals:
    """The posteriors of a batch of problems.

    They are kept between questions if the batch fits one plan. A larger batch is worked through anew for each question,
    so that memory stays bounded. Results are differentiable if the problem is.
    """

    def __init__(self, task: Task, problem: Problem) -> None:
        if torch.jit.is_tracing():
            raise RuntimeError("Ancestral posteriors cannot be traced, since their grids depend on the parameters.")
        self.source = task, problem
        self._task, self._packed = task, problem.pack()
        self._batch, self._free = self._packed.free.shape[:-1], self._packed.free.reshape(-1, self._packed.free.shape[-1])
        self._kept: dict[bool, list[Group]] = {}

    def ask(self, question: Callable[[Distributions, Tensor], Tensor], nodes: Ints, arguments: Tensor) -> Tensor:
        """Put a question to the posteriors of some nodes. The answer is NaN for a problem that has no posterior.

        Args:
            question: Maps `count` distributions and `[count, columns]` arguments to `[count, columns]` answers.
            nodes: `[chosen]` Node indices, which may repeat.
            arguments: Broadcasts to `[*batch, chosen, columns]`, the shape of the result.
        """
        shape = (*self._batch, len(nodes), arguments.shape[-1])
        flat, device = arguments.expand(shape).flatten(0, -2), self._free.device
        by_node = np.argsort(nodes, kind="stable")
        counts = np.bincount(nodes, minlength=len(self._task.topology.slot))
        starts = np.cumsum(counts) - counts
        places, answers = [], []
        for targets, distributions in self._groups(_moves(self._free) or _moves(arguments)):
            row, node = np.divmod(targets, len(counts))
            members = np.repeat(np.arange(len(node)), counts[node])
            rank = np.arange(len(members)) - np.searchsorted(members, members)
            place = row[members] * len(nodes) + by_node[starts[node[members]] + rank]
            stride = max(1, _TERMS_AT_ONCE // (distributions.terms * max(1, shape[-1])))
            for first in range(0, len(members), stride):
                places.append(torch.from_numpy(place[first : first + stride]).to(device))
                some = distributions.take(torch.from_numpy(members[first : first + stride]).to(device))
                columns = flat[places[-1]].split(max(1, _TERMS_AT_ONCE // distributions.terms), dim=1)
                answers.append(torch.cat([question(some, part) for part in columns], dim=1))
        result = flat.new_full(flat.shape, torch.nan)
        return (result.index_copy(0, torch.cat(places), torch.cat(answers)) if places else result).view(shape)

    def _groups(self, differentiable: bool) -> Iterator[Group]:
        if differentiable in self._kept:
            yield from self._kept[differentiable]
            return
        planner, groups, plans = make_planner(self._task, self._packed), [], 0
        for plan in planner:
            compiled = plan.fused and self._free.is_cpu and not differentiable
            solver = _Solver(plan, self._free[torch.from_numpy(plan.rows).to(self._free.device)], planner.report)
            groups, plans = list(solver.compiled() if compiled else solver.with_tensors()), plans + 1
            yield from groups
        planner.report.warn()
        planner.report.warn_if_impossible()
        if plans <= 1:
            self._kept[differentiable] = groups


def _moves(tensor: Tensor) -> bool:
    """Whether a derivative is being taken through it, in either mode."""
    return tensor.requires_grad or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


class _Solver:
    """The posteriors of one plan's nodes. Arrays here have an entry for each of its problems and nodes."""

    def __init__(self, plan: Plan, free: Tensor, report: Report) -> None:
        self.plan, self.free, self.report = plan, free, report
        grids, slots = plan.grids, plan.layout.position[plan.task.topology.slot]
        self.row, self.anchor = np.arange(len(plan.rows)).repeat(len(slots)), grids.anchor[:, slots].ravel()
        self.targets = (plan.rows[:, None] * len(slots) + np.arange(len(slots))).ravel()
        self.shift, self.unit = (self._tensor(array[:, slots].reshape(-1, 1)) for array in (grids.shift, grids.unit))

    def compiled(self) -> Iterator[Group]:
        grids, held = self.plan.grids, fused.messages(self.plan, self.report, "densities")
        kind = grids.kind[self.row, self.anchor]
        yield self._points(np.flatnonzero(kind == Kind.ORIGIN))
        mine = np.flatnonzero(kind != Kind.ORIGIN)
        row, slot, at_tip = self.row[mine], self.anchor[mine], kind[mine, None] == Kind.TIP
        slope, ends = np.where(at_tip, grids.slope[row, slot, None], LEAST_SLOPE), grids.inputs[row, 1:, slot]
        pieces = series.Pieces(*map(self._tensor, (slope, ends[:, ::2], ends[:, 1::2], grids.heights[row, :, slot])))
        yield self._densities(mine, HostSeries(held.coefficients, held.places[row, slot]), pieces)

    def with_tensors(self) -> Iterator[Group]:
        rule = FourierRule(self.plan, self.free, taped=_moves(self.free))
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
