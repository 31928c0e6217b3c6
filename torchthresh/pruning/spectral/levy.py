"""Spectral pruning for Brownian motion with jumps.

Jumps multiply a branch's factor by their characteristic function. They only smooth a message further, so the Brownian
part still sizes the grids. But their tails need a wider window, and do not suit the Gaussian tilt; messages are instead
kept to full precision, and the outside pass measures what rounding has cost.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.observations.emission import Counts
from torchthresh.processes import LevyProcess
from torchthresh.pruning import passes
from torchthresh.pruning.posteriors import linked_zero, moves, refuse_tracing
from torchthresh.pruning.schedule import Kind, Step
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.plan.planner import Plan, Planner
from torchthresh.pruning.spectral.plan.windows import TAPER_PLATEAU
from torchthresh.pruning.spectral.problem import FULL_CUTOFF, Packed, Problem, Task
from torchthresh.pruning.spectral.tensor import series
from torchthresh.pruning.spectral.tensor.fourier import BLOCK, FourierRule, Memo


class Jumps(NamedTuple):
    """What a Lévy process adds to a `Problem`. Tensors have one batch dimension, like its flattened rows."""

    process: LevyProcess
    parameters: dict[str, Tensor]
    durations: Tensor
    """`[rows, num_nodes]`"""
    horizon: Tensor
    """`[rows, 2]` The greatest duration and Brownian variance from the origin to a tip."""
    counts: Counts | None = None
    """If given, the tips are pendants that stand for these counts. Their variances only say how smooth those are."""
    centre: Tensor | None = None
    """`[rows, 1]` The logit at liability 0."""

    @property
    def moving(self) -> bool:
        return any(moves(part) for part in (*self.parameters.values(), self.durations, self.centre) if part is not None)

    def planner(self, task: Task, packed: Packed) -> Planner:
        free, log_scale, weights = packed.on_host()
        assert free is not None
        bounds = np.abs(free[:, len(task.topology.slot) :])
        furthest = np.where(bounds < np.inf, bounds, 0.0).max(axis=1)
        reach = self._reach()
        half_widths = np.maximum(reach, furthest + reach / 2)
        if self.counts is not None and self.centre is not None:
            logits = (self.counts.landmark()[0] - self.centre).detach().abs().amax(1).cpu().numpy()
            half_widths = (reach + logits) / TAPER_PLATEAU
        return Planner(replace(task, full_precision=True), free, log_scale, weights, half_widths)

    def rule(self, plan: Plan, free: Tensor, taped: bool) -> FourierRule:
        return LevyRule(plan, free, taped, self)

    def exponents(self, plan: Plan) -> Tensor:
        """`[rows, K]` The jumps' characteristic exponent at each of a plan's frequencies."""
        rows = torch.from_numpy(plan.rows).to(self.durations.device)
        k = self.durations.new_tensor(plan.grids.unit[:, -1:] * np.arange(plan.grids.size.max() // 2))
        return self.process._cumulant(1j * k, **{name: value[rows] for name, value in self.parameters.items()})

    def _reach(self) -> np.ndarray:
        """Chernoff's bound on how far the process strays, either way."""
        with torch.no_grad():
            time, variance = self.horizon.split(1, dim=1)
            size = (variance + self.process._jump_size(**self.parameters) ** 2).sqrt()
            s = torch.logspace(-5, 3, 129, dtype=torch.float64, device=time.device) / size
            bounds = [
                (variance * s * s / 2 + time * self.process._cumulant(side * s, **self.parameters) + FULL_CUTOFF) / s
                for side in (-1, 1)
            ]
            return torch.stack(bounds).nan_to_num(torch.inf, torch.inf).amin(-1).amax(0).cpu().numpy()


class LevyRule(FourierRule):
    def __init__(self, plan: Plan, free: Tensor, taped: bool, jumps: Jumps) -> None:
        super().__init__(plan, free, taped)
        self._jumps, self._exponents = jumps, jumps.exponents(plan)
        self._source = self._tensor(plan.rows)[self._row]
        self._node = self._tensor(plan.task.topology.branch[self.schedule.order % len(plan.layout.base)])
        self._durations = self._by_step(
            torch.nn.functional.pad(jumps.durations, (0, 1))[self._source, self._node, None]
        )
        self._unit = self._tensor(plan.grids.unit[:, -1:])[self._row]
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
            seen.log_factor(centre[rows] + angle / self._unit[step.slots]).exp() * self._taper(size // 2)
        )
        total = spectrum[:, :1].real
        return spectrum[:, : step.blocks * BLOCK] / total, total[:, 0] / size, Memo(None, 1 / total)

    def _branch(self, step: Step) -> Tensor:
        exponents = self._exponents[self._row[step.slots], : step.blocks * BLOCK]
        return super()._branch(step) * torch.exp(self._durations[step.slots.start] * exponents)


def levy_log_likelihood(task: Task, problem: Problem, jumps: Jumps) -> Tensor:
    """`[rows]` Differentiable by autograd, to any order."""
    refuse_tracing("A Lévy process's likelihood")
    packed = problem.pack()
    free, taped = packed.free, moves(packed.free) or jumps.moving
    compiled = task.compiled and free.is_cpu and not taped and jumps.counts is None
    planner = jumps.planner(replace(task, compiled=compiled), packed)
    report, rows, values = planner.report, [], []
    for plan in planner:
        rows.append(torch.from_numpy(plan.rows).to(free.device))
        if plan.runs_compiled:
            table = torch.view_as_real(jumps.exponents(plan)).detach().numpy()
            durations = np.pad(jumps.durations.detach().numpy()[plan.rows], [(0, 0), (0, 1)]).take(
                task.topology.branch, axis=1
            )
            value = torch.from_numpy(executor.log_likelihood(plan, report, None, (durations, table)))
        else:
            rule = jumps.rule(plan, free[rows[-1]], taped)
            inside = passes.inside(rule, keep_trail=True)
            value = rule.log_likelihood(inside)
            with torch.no_grad():
                for _ in rule.visits(inside, report):
                    pass
        lost = ~value.isfinite() | torch.from_numpy(report.swamped(plan.rows)).to(free.device)
        report.failed |= bool(lost.any())
        values.append(torch.where(lost, -torch.inf, value))
    report.announce()
    result = torch.from_numpy(planner.fallback).to(free.device) + linked_zero(free, *jumps.parameters.values())
    return result.index_copy(0, torch.cat(rows), torch.cat(values)) if rows else result
