"""Messages on the host, from whichever executor runs the plan."""

from typing import Literal

import numpy as np
import torch

from torchthresh.pruning import passes
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.cpu.executor import StoredSeries
from torchthresh.pruning.spectral.plan.planner import Plan
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.spectral.tensor.fourier import FourierRule


def host_messages(plan: Plan, report: Report, wanted: Literal["root", "inside", "outside"]) -> StoredSeries:
    """The message to the parent, of the root at least or of every slot; or each tip's outside message."""
    if plan.runs_compiled:
        return executor.messages(plan, report, wanted)
    rule = FourierRule(plan, torch.empty((len(plan.rows), 1), dtype=torch.float64, device="cpu"), taped=False)
    inside = passes.inside(rule, keep_trail=True)
    if wanted != "outside":
        found = [(step, messages) for step, (messages, _) in zip(rule.schedule.steps, inside.trail, strict=True)]
    else:
        found = [(visit.step, visit.outside) for visit in rule.visits(inside, report) if visit.step.kind == Kind.TIP]
    size = plan.grids.size.ravel()
    starts, coefficients = np.cumsum(size) - size, np.zeros(size.sum())
    for step, series in found:
        rows = torch.cat([series.real, series.imag], dim=1).numpy()
        coefficients[starts[rule.schedule.order[step.slots], None] + np.arange(rows.shape[1])] = rows
    return StoredSeries(
        coefficients, np.stack([starts, size // 2, size // 2], axis=-1).reshape(*plan.grids.size.shape, 3)
    )
