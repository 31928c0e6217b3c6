"""The log-likelihood for one liability, with derivatives of every order."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning import passes
from torchthresh.pruning.spectral.autograd import Engine, along_directions, settled
from torchthresh.pruning.spectral.cpu import executor
from torchthresh.pruning.spectral.differences import derivative
from torchthresh.pruning.spectral.jumps import Jumps
from torchthresh.pruning.spectral.plan.planner import Plan, Planner
from torchthresh.pruning.spectral.problem import Packed, Problem, Task
from torchthresh.pruning.spectral.rescue import Row, rescue
from torchthresh.pruning.spectral.tensor.fourier import FourierRule
from torchthresh.pruning.transfers import upload


def log_likelihood(task: Task, problem: Problem) -> Tensor:
    """`[*batch]` The log probability of the box: minus infinity if that is empty, and NaN for invalid inputs."""
    return _OneLiability(task).log_likelihood(problem.pack())


class _OneLiability(Engine):
    def __init__(self, task: Task) -> None:
        self.task = task

    def evaluate(self, packed: Packed, with_gradient: bool) -> tuple[Tensor, Tensor]:
        return _evaluate(self.task, packed, with_gradient)

    def differentiate(self, packed: Packed, directions: list[Tensor]) -> Tensor:
        return _differentiate(self.task, packed, directions)


def make_planner(task: Task, packed: Packed, jumps: Jumps | None = None) -> Planner:
    if jumps is not None:
        return jumps.planner(task, packed)
    free, log_scale, weights = packed.on_host()
    assert free is not None
    return Planner(task if packed.free.is_cpu else replace(task, compiled=False), free, log_scale, weights)


def _evaluate(task: Task, packed: Packed, with_gradient: bool) -> tuple[Tensor, Tensor]:
    planner, flat = make_planner(task, packed), packed.rows()
    report, value, planned = planner.report, np.full(len(flat), np.nan), np.zeros(len(flat), dtype=bool)
    gradient = flat.new_zeros((len(flat), flat.shape[1] if with_gradient else 0))
    on_host = gradient.numpy() if planner.task.compiled and with_gradient else None
    inference = torch.is_inference_mode_enabled()

    def run(plan: Plan) -> None:
        planned[plan.rows] = plan.grids.constant != -np.inf
        if plan.runs_compiled:
            value[plan.rows] = executor.log_likelihood(plan, report, on_host)
            return
        with torch.inference_mode(inference):
            rule = FourierRule(plan, flat[: len(plan.rows)], taped=False)  # Off the tape, it reads only the shape.
            inside = passes.inside(rule, keep_trail=with_gradient or planner.weighted)
            result = rule.log_likelihood(inside)
            if not inside.trail:
                value[plan.rows] = result.cpu().numpy()
                return
            slopes, amplification = rule.gradient(inside)
            gradient[upload(plan.rows, flat.device)] = slopes[:, : gradient.shape[1]]
            value[plan.rows], report.amplification[plan.rows] = torch.stack([result, amplification]).cpu().numpy()

    def plan_and_run(block: slice) -> None:
        for plan in planner.plan(block):
            run(plan)

    if planner.task.compiled and planner.threads > 1:
        with ThreadPoolExecutor(planner.threads) as pool:
            list(pool.map(plan_and_run, planner.blocks(at_least=2 * planner.threads)))
    else:
        for plan in planner:
            run(plan)

    report.amplification[planned & ~np.isfinite(value)] = np.inf

    def attempt(index: int, row: Row) -> None:
        if with_gradient:
            value[index], slopes = row.value_and_gradient()
            gradient[index] = torch.from_numpy(slopes)
        else:
            value[index] = row.solved().passes.log_likelihood

    rescue(planner, packed, None, attempt)
    return settled(value, gradient, planner.fallback, report, packed)


def _differentiate(task: Task, packed: Packed, directions: list[Tensor]) -> Tensor:
    """By autograd through the inside pass."""
    planner = make_planner(replace(task, compiled=False), packed)
    flat = packed.rows()
    result = torch.zeros_like(flat)
    for plan in planner:
        rows = torch.from_numpy(plan.rows).to(flat.device)
        with torch.enable_grad():
            free = flat[rows].requires_grad_()
            rule = FourierRule(plan, free, taped=True)
            inside = passes.inside(rule, keep_trail=planner.untilted)
            total = rule.log_likelihood(inside).sum()
            if planner.untilted:
                rule.measure_rounding(inside, planner.report)
            result[rows] = along_directions(total, free, [each.reshape(flat.shape)[rows] for each in directions])

    def attempt(index: int, row: Row) -> None:
        along = [direction.detach().reshape(flat.shape)[index].cpu().numpy() for direction in directions]
        result[index] = torch.from_numpy(derivative(row, along))

    rescue(planner, packed, None, attempt)
    planner.report.announce()
    result[torch.from_numpy(np.isnan(planner.fallback)).to(flat.device)] = torch.nan
    return result.view(packed.free.shape)
