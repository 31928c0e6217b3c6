"""Spectral pruning for Brownian motion with jumps.

Jumps multiply a branch's factor by their characteristic function. They only smooth a message further, so the Brownian
part still sizes the grids. But their tails need a wider window, and do not suit the Gaussian tilt; messages are instead
kept to full precision, and the outside pass measures what rounding has cost. Where that is too much, exact values
get a tilt of their own; and where that is not enough, direct pruning takes over.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.observations.emission import Counts
from torchthresh.pruning import passes
from torchthresh.pruning.posteriors import linked_zero, moves, refuse_tracing
from torchthresh.pruning.schedule import Kind, Step
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.differences import Linked
from torchthresh.pruning.spectral.jumps import Jumps, tilted
from torchthresh.pruning.spectral.plan.boxes import select
from torchthresh.pruning.spectral.plan.planner import Plan, Planner
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Packed, Problem, Task
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.spectral.rescue import Row, rescue
from torchthresh.pruning.spectral.tensor import series
from torchthresh.pruning.spectral.tensor.fourier import BLOCK, FourierRule, Memo
from torchthresh.twins import are_plain, twinned


class LevyRule(FourierRule):
    def __init__(self, plan: Plan, free: Tensor, taped: bool, jumps: Jumps, exponents: Tensor | None = None) -> None:
        super().__init__(plan, free, taped)
        self._jumps, self._exponents = jumps, jumps.exponents(plan) if exponents is None else exponents
        self._table = self.tensor(jumps.table(plan)[self.schedule.order % len(plan.layout.base)])
        self._source = self.tensor(plan.rows)[self.row]
        self._node = self.tensor(plan.task.topology.branch[self.schedule.order % len(plan.layout.base)])
        self._durations = self.by_step(torch.nn.functional.pad(jumps.durations, (0, 1))[self._source, self._node, None])
        self._unit = self.tensor(plan.grids.unit[:, -1:])[self.row]
        sharpest = np.where(plan.grids.kind == Kind.TIP, plan.grids.inputs[:, 0], np.inf).min(initial=1.0)
        self._samples = 2 ** math.ceil(math.log2(max(512.0, 2 * math.sqrt(2 * FULL_CUTOFF / max(sharpest, 1e-10)))))

    def up(self, step: Step, from_children: Tensor | None) -> tuple[Tensor, Tensor, Memo]:
        counts, centre = self._jumps.counts, self._jumps.centre
        if from_children is not None or counts is None or centre is None:
            return super().up(step, from_children)
        size, rows = max(self._samples, 2 * step.blocks * BLOCK), self._source[step.slots]
        angle = torch.fft.fftfreq(size, dtype=torch.float64, device=rows.device) * (2 * math.pi)
        seen = Counts(*(part[rows, self._node[step.slots], None] for part in counts))
        spectrum = series.from_grid(
            seen.log_factor(centre[rows] + angle / self._unit[step.slots]).exp() * self.taper(size // 2)
        )
        total = spectrum[:, :1].real
        return spectrum[:, : step.blocks * BLOCK] / total, total[:, 0] / size, Memo(None, 1 / total)

    def branch_factors(self, step: Step) -> Tensor:
        count = step.blocks * BLOCK
        exponents = self._exponents[self.row[step.slots], self._table[step.slots], :count]
        factors = torch.exp(self._durations[step.slots.start] * exponents)
        if (short := count - factors.shape[1]) > 0:
            factors = torch.cat([factors, factors[:, -1:].expand(-1, short)], dim=1)
        return super().branch_factors(step) * factors


def levy_log_likelihood(task: Task, problem: Problem, jumps: Jumps) -> Tensor:
    """`[rows]` Differentiable by autograd.

    It stays on the tape, rather than behind an `Engine`, which would run the passes again for each row of a Hessian.
    """
    refuse_tracing("A Lévy process's likelihood")
    packed = problem.pack()
    free, taped = packed.free, moves(packed.free) or jumps.moving
    fast = replace(task, compiled=task.compiled and are_plain(free) and jumps.counts is None)
    planner = jumps.planner(fast, packed)
    result, report = _run_plans(planner, packed, jumps), planner.report
    rescued: dict[int, Tensor] = {}
    for index in np.flatnonzero(report.doubtful()).tolist():
        if (value := _with_tilt(fast, packed, jumps, index)) is not None:
            rescued[index], report.amplification[index] = value, 0.0

    def attempt(index: int, row: Row) -> None:
        if taped:
            point = torch.cat([free[index], jumps.packed()[index]])
            rescued[index] = Linked.apply(row, point, *row.value_and_gradient(with_jumps=jumps.moving))
        else:
            rescued[index] = free.new_tensor(row.solved().passes.log_likelihood)

    rescue(planner, packed, jumps, attempt)
    report.announce()
    if not rescued:
        return result
    return result.index_copy(0, torch.tensor(list(rescued), device=free.device), torch.stack(list(rescued.values())))


def _run_plans(planner: Planner, packed: Packed, jumps: Jumps) -> Tensor:
    free, taped = packed.free, moves(packed.free) or jumps.moving
    report, rows, values = planner.report, [], []
    for plan in planner:
        value = _run(plan, free, taped, jumps, report)
        if not (sound := ~report.swamped()[plan.rows]).all():
            # What is left of a swamped problem could make the others' gradient NaN, so they are run again without it.
            plan = plan._replace(rows=plan.rows[sound], grids=select(plan.grids, sound))
            value = _run(plan, free, taped, jumps, report) if sound.any() else value[:0].detach()
        rows.append(plan.rows)
        values.append(value)
    result = torch.from_numpy(planner.fallback).to(free.device) + linked_zero(free, *jumps.parameters.values())
    if rows:
        result = result.index_copy(0, torch.from_numpy(np.concatenate(rows)).to(free.device), torch.cat(values))
    return result


def _with_tilt(task: Task, packed: Packed, jumps: Jumps, index: int) -> Tensor | None:
    """One row's value, if a tilt brings it within the tolerance."""
    row = Packed._make(part if part is None else part[index : index + 1] for part in packed)
    if (found := tilted(task.topology, row, jumps.map(lambda part: part[index : index + 1]))) is None:
        return None
    planner = found.jumps.planner(task, found.packed)
    (value,), report = _run_plans(planner, found.packed, found.jumps), planner.report
    sound = value.isfinite() and not report.doubtful()[0] and report.blur <= task.tolerance
    return value + found.log_factor if sound else None


def _run(plan: Plan, free: Tensor, taped: bool, jumps: Jumps, report: Report) -> Tensor:
    """Both passes: the outside one measures what rounding has cost."""
    if plan.runs_compiled:
        value = _by_loops(plan, free, jumps, report)
    else:
        rule = LevyRule(plan, free[torch.from_numpy(plan.rows).to(free.device)], taped, jumps)
        inside = passes.inside(rule, keep_trail=True)
        value = rule.log_likelihood(inside)
        rule.measure_rounding(inside, report)
    report.amplification[plan.rows[~value.isfinite().cpu().numpy()]] = np.inf
    return value


def _by_loops(plan: Plan, free: Tensor, jumps: Jumps, report: Report) -> Tensor:
    rows, tree, exponents = torch.from_numpy(plan.rows), plan.task.topology, jumps.exponents(plan)

    def fast(given: list[Floats], with_gradient: bool) -> tuple[Floats, list[Floats]]:
        by_slot = np.pad(given[1], [(0, 0), (0, 1)]).take(tree.branch, axis=1)
        tables = executor.JumpTables(by_slot, jumps.table(plan), given[2].reshape(*exponents.shape, 2))
        if not with_gradient:
            return executor.log_likelihood(plan, report, None, tables), []
        by_free, by_jumps = np.zeros(free.shape), (np.zeros_like(by_slot), np.zeros_like(tables.exponents))
        values = executor.log_likelihood(plan, report, by_free, tables, by_jumps)
        return values, [by_free[plan.rows], by_jumps[0][:, tree.slot], by_jumps[1].reshape(len(rows), -1)]

    def slow(own: Tensor, durations: Tensor, table: Tensor) -> Tensor:
        moving = jumps._replace(durations=jumps.durations.detach().index_copy(0, rows, durations))
        rule = LevyRule(plan, own, True, moving, torch.complex(table[:, ::2], table[:, 1::2]).view(exponents.shape))
        return rule.log_likelihood(passes.inside(rule, keep_trail=False))

    table = torch.view_as_real(exponents).flatten(1)
    return twinned(fast, slow, rows.shape, free[rows], jumps.durations[rows], table)
