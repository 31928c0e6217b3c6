"""The log-likelihood in several dimensions, with derivatives of every order."""

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.spectral.autograd import Engine, along_directions, settled
from torchthresh.pruning.spectral.joint.planner import Planner
from torchthresh.pruning.spectral.joint.problem import JointProblem, JointTask
from torchthresh.pruning.spectral.joint.rule import JointRule
from torchthresh.pruning.spectral.problem import Packed


def joint_log_likelihood(task: JointTask, problem: JointProblem) -> Tensor:
    """`[*batch]` Minus infinity if a box is empty, and NaN for invalid inputs."""
    return _Joint(task).log_likelihood(problem.pack())


class _Joint(Engine):
    def __init__(self, task: JointTask) -> None:
        self.task = task

    def evaluate(self, packed: Packed, with_gradient: bool) -> tuple[Tensor, Tensor]:
        planner, flat = Planner(self.task, packed), packed.rows()
        value, report = np.full(len(flat), np.nan), planner.report
        gradient = flat.new_zeros((len(flat), flat.shape[1] if with_gradient else 0))
        for plan in planner:
            rows = torch.from_numpy(plan.rows).to(flat.device)
            rule = JointRule(plan, flat[rows], taped=False)
            inside = rule.inside(keep_trail=with_gradient)
            result = rule.log_likelihood(inside)
            if with_gradient:
                gradient[rows] = rule.gradient(inside, report)
            value[plan.rows] = result.cpu().numpy()
            report.amplification[plan.rows[~np.isfinite(value[plan.rows])]] = np.inf
        return settled(value, gradient, planner.fallback, report, packed)

    def differentiate(self, packed: Packed, directions: list[Tensor]) -> Tensor:
        planner, flat = Planner(self.task, packed), packed.rows()
        result = torch.zeros_like(flat)
        for plan in planner:
            rows = torch.from_numpy(plan.rows).to(flat.device)
            with torch.enable_grad():
                free = flat[rows].requires_grad_()
                rule = JointRule(plan, free, taped=True)
                total = rule.log_likelihood(rule.inside(keep_trail=False)).sum()
                result[rows] = along_directions(total, free, [each.reshape(flat.shape)[rows] for each in directions])
        planner.report.announce()
        result[torch.from_numpy(np.isnan(planner.fallback)).to(flat.device)] = torch.nan
        return result.view(packed.free.shape)
