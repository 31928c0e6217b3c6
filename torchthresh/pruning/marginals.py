"""Every node's posterior, from one inside and one outside pass."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.messages import DataWarning, listed
from torchthresh.pruning import passes, series
from torchthresh.pruning.compiled import Ints
from torchthresh.pruning.densities import Densities, Distributions, Points
from torchthresh.pruning.draft import Task, select
from torchthresh.pruning.fourier import FourierRule
from torchthresh.pruning.likelihood import make_planner
from torchthresh.pruning.plan import Plan
from torchthresh.pruning.problem import Problem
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
        self._task = task
        packed, self._log_scale = problem.pack()
        self._batch, self._packed = packed.shape[:-1], packed.reshape(-1, packed.shape[-1])
        self._kept: list[Group] | None = None

    def ask(self, question: Callable[[Distributions, Tensor], Tensor], nodes: Ints, arguments: Tensor) -> Tensor:
        """Put a question to the posteriors of some nodes. The answer is NaN for a problem that has no posterior.

        Args:
            question: Maps `count` distributions and `[count, columns]` arguments to `[count, columns]` answers.
            nodes: `[chosen]` Node indices, which may repeat.
            arguments: Broadcasts to `[*batch, chosen, columns]`, the shape of the result.
        """
        shape = (*self._batch, len(nodes), arguments.shape[-1])
        flat, device = arguments.expand(shape).flatten(0, -2), self._packed.device
        by_node = np.argsort(nodes, kind="stable")
        counts = np.bincount(nodes, minlength=len(self._task.topology.slot))
        starts = np.cumsum(counts) - counts
        places, answers = [], []
        for targets, distributions in self._groups():
            row, node = np.divmod(targets, len(counts))
            members = np.repeat(np.arange(len(node)), counts[node])
            rank = np.arange(len(members)) - np.searchsorted(members, members)
            place = row[members] * len(nodes) + by_node[starts[node[members]] + rank]
            stride = max(1, _TERMS_AT_ONCE // (distributions.terms * max(1, shape[-1])))
            for first in range(0, len(members), stride):
                places.append(torch.from_numpy(place[first : first + stride]).to(device))
                some = select(distributions, torch.from_numpy(members[first : first + stride]).to(device))
                columns = flat[places[-1]].split(max(1, _TERMS_AT_ONCE // distributions.terms), dim=1)
                answers.append(torch.cat([question(some, part) for part in columns], dim=1))
        result = flat.new_full(flat.shape, torch.nan)
        return (result.index_copy(0, torch.cat(places), torch.cat(answers)) if places else result).view(shape)

    def _groups(self) -> Iterator[Group]:
        if self._kept is not None:
            yield from self._kept
            return
        planner, groups, plans = make_planner(self._task, self._packed, self._log_scale), [], 0
        for plan in planner:
            groups, plans = self._solve(plan), plans + 1
            yield from groups
        planner.warn()
        if planner.conflicts:
            warnings.warn(
                f"The data are impossible at {listed(planner.conflicts)}, so there is no posterior: tips at distance 0 "
                "from each other, or from a fixed root, must agree with it. Give a small tip_variance.",
                DataWarning,
                stacklevel=2,
            )
        if plans <= 1:
            self._kept = groups

    def _solve(self, plan: Plan) -> list[Group]:
        packed, grids = self._packed[torch.from_numpy(plan.rows).to(self._packed.device)], plan.grids
        rule = FourierRule(self._task, plan, packed, taped=packed.requires_grad)
        slots = plan.layout.position[self._task.topology.slot]
        anchors = (grids.anchor[:, slots] + np.arange(len(plan.rows))[:, None] * len(plan.layout.site)).ravel()
        targets = (plan.rows[:, None] * len(slots) + np.arange(len(slots))).ravel()
        shift, unit = (packed.new_tensor(array[:, slots].reshape(-1, 1)) for array in (grids.shift, grids.unit))

        # Sort the nodes by when the slot that holds their posterior is scheduled.
        turn = np.empty(grids.size.size, dtype=np.int64)
        turn[rule.schedule.order] = np.arange(len(rule.schedule.order))
        by_turn = np.argsort(turn[anchors])
        turns = turn[anchors][by_turn]
        groups = []
        for step, _, _, outside, memo in passes.outside(rule, passes.inside(rule, keep_trail=True).trail):
            at = step.slots.start
            span = slice(*np.searchsorted(turns, [at, step.slots.stop]))
            if span.start == span.stop:
                continue
            mine, rows = (torch.from_numpy(index).to(packed.device) for index in (by_turn[span], turns[span] - at))
            distributions: Distributions
            if step.kind == Kind.ORIGIN:
                distributions = Points(torch.zeros_like(shift[mine]))
            elif step.kind == Kind.TIP:
                slope, lower, upper = rule.slope[at][rows], rule.lower[at][rows], rule.upper[at][rows]
                distributions = Densities.normalised(outside[rows], slope, lower, upper, shift[mine], unit[mine])
            else:
                density = series.from_grid(outside * memo.values[0] * memo.values[1])[rows]
                edge = torch.full_like(shift[mine], math.pi)
                slope = torch.full_like(edge, series.LEAST_SLOPE)
                distributions = Densities(density / density[:, :1].real, slope, -edge, edge, shift[mine], unit[mine])
            groups.append(Group(targets[by_turn[span]], distributions))
        return groups
