"""The probability of each tip given all the others.

A tip's outside message is, up to the tilt, the distribution of its liability given the other tips. So one outside pass
gives every tip's answer, as one over that message's integral. Undoing the tilt magnifies rounding on the far side of a
tip that the others predict badly; such tips are found, and done again as missing.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import as_rows
from torchthresh.compiled import Flags, Floats
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.likelihood import log_likelihood, make_planner
from torchthresh.pruning.spectral.messages import host_messages
from torchthresh.pruning.spectral.plan.planner import Plan
from torchthresh.pruning.spectral.problem import LEAST_WEIGHT, Problem, Task
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.spectral.rescue import Row, rescue

_ROUNDING = 1e-15
_REFIT_VALUES = 2**22


def leave_one_out(task: Task, problem: Problem) -> Tensor:
    """`[*batch, num_tips]` Log probabilities: 0 at a missing tip, and NaN if the problem has no posterior."""
    problem = problem._replace(free_weights=None)
    packed = problem.pack()
    planner, batch = make_planner(replace(task, full_precision=True), packed), packed.free.shape[:-1]
    flat = problem.map(lambda part: as_rows(part, batch))
    result, doubtful = np.full(flat.lower.shape, np.nan), np.zeros(flat.lower.shape, dtype=bool)
    seen = flat.lower.isfinite() | flat.upper.isfinite()
    if flat.weights is not None:
        seen |= (flat.weights.unflatten(1, (seen.shape[1], -1)) < 1).any(-1)
    observed = seen.cpu().numpy()
    for plan in planner:
        result[plan.rows], doubtful[plan.rows] = _from_outside(plan, planner.report, observed[plan.rows])

    def attempt(index: int, row: Row) -> None:
        """The gradient in a tip's weights adds up to the likelihood without the tip, over that with it."""
        assert row.weights is not None
        weights = np.maximum(row.weights, LEAST_WEIGHT)
        slopes = row._replace(free=np.append(row.free, weights), weights=weights).value_and_gradient()[1]
        result[index] = -np.log(slopes[len(row.free) :].reshape(result.shape[1], -1).sum(axis=1)) * observed[index]
        doubtful[index] = False

    rescue(planner, packed, None, attempt)
    planner.report.announce()
    planner.report.warn_if_impossible()

    answer = torch.from_numpy(result).to(packed.free.device)
    pairs = torch.from_numpy(np.argwhere(doubtful)).to(answer.device)
    for some in pairs.split(max(1, _REFIT_VALUES // packed.free.shape[-1])) if len(pairs) else ():
        rows, tips = some.unbind(1)
        answer[rows, tips] = _by_refitting(replace(task, tolerance=task.tolerance / 2), flat, rows, tips)
    return answer.view(*batch, -1)


def _from_outside(plan: Plan, report: Report, observed: Flags) -> tuple[Floats, Flags]:
    layout, grids, stored = plan.layout, plan.grids, host_messages(plan, report, "outside")
    slots = layout.position[plan.task.topology.tips]
    # A tip that shares its interval with another, or lies on a window that was fitted to its own data, is refitted.
    shared = np.zeros(grids.size.shape, dtype=np.int64)
    np.add.at(shared, (np.arange(len(shared))[:, None], grids.anchor[:, slots]), observed)
    alone = observed & (grids.kind[:, slots] == Kind.TIP) & (shared[:, slots] == 1)
    alone &= layout.fine_level[layout.parent[slots]] == 0
    result, doubtful, counts = np.zeros(observed.shape), observed & ~alone, stored.places[:, slots, 1]
    for count in np.unique(counts[alone]):
        row, tip = np.nonzero(alone & (counts == count))
        slot, k = slots[tip], np.arange(count)
        start, _, given = stored.places[row, slot].T[..., None]
        real, imaginary = (np.where(k < given, stored.coefficients[first + k], 0.0) for first in (start, start + count))
        series = real + 1j * imaginary
        slope = grids.slope[row, slot, None]
        log_integral, error = _untilted(np.fft.fftshift(np.fft.irfft(series, 2 * count, norm="forward"), axes=1), slope)
        result[row, tip] = grids.log_peaks[row, slot] - log_integral
        doubtful[row, tip] = ~(error < plan.task.tolerance / 2)
    return result, doubtful


@np.errstate(all="ignore")
def _untilted(values: Floats, slope: Floats) -> tuple[Floats, Floats]:
    """The log mean of `values * exp(-slope * angle)`, out to where `values` sink into rounding; and its error."""
    size = values.shape[1]
    index, peak = np.arange(size), values.argmax(axis=1)[:, None]
    floor = np.maximum(_ROUNDING * values.max(axis=1), -4 * values.min(axis=1))[:, None]
    sunk = values <= floor
    first = np.where(sunk & (index < peak), index, 0).max(axis=1)[:, None]
    last = np.where(sunk & (index > peak), index, size - 1).min(axis=1)[:, None]
    logs = np.log(np.maximum(values, floor)) - slope * (index / size - 0.5) * 2 * math.pi
    logs = np.where((first <= index) & (index <= last), logs, -np.inf)
    top = logs.max(axis=1, keepdims=True)
    terms = np.exp(logs - top)
    edge = np.maximum(np.take_along_axis(terms, first, axis=1), np.take_along_axis(terms, last, axis=1))[:, 0]
    return top[:, 0] + np.log(terms.mean(axis=1)), 4 * edge


def _by_refitting(task: Task, flat: Problem, rows: Tensor, tips: Tensor) -> Tensor:
    distinct, inverse = rows.unique(return_inverse=True)
    without, each = flat.map(lambda part: part[rows]), torch.arange(len(rows), device=rows.device)
    without.lower[each, tips], without.upper[each, tips] = -torch.inf, torch.inf
    if without.weights is not None:
        without.weights.view(*without.lower.shape, -1)[each, tips] = 1.0
    return log_likelihood(task, flat.map(lambda part: part[distinct]))[inverse] - log_likelihood(task, without)
