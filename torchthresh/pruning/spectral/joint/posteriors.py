"""Every node's posterior in several dimensions: the probabilities of some boxes, and the moments along each axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Ints
from torchthresh.pruning.passes import Visit
from torchthresh.pruning.schedule import Kind
from torchthresh.pruning.spectral.densities import Densities, TensorSeries
from torchthresh.pruning.spectral.joint import series
from torchthresh.pruning.spectral.joint.planner import Planner
from torchthresh.pruning.spectral.joint.problem import JointProblem, JointTask
from torchthresh.pruning.spectral.joint.rule import JointRule
from torchthresh.pruning.spectral.plan.grids import LEAST_SLOPE
from torchthresh.pruning.spectral.tensor.series import Pieces


class Cells(NamedTuple):
    """Boxes to ask about at each node. If the task has maps, there is one for each, in its terms."""

    lower: Tensor
    """`[..., num_nodes, cells, D]`"""
    upper: Tensor


class JointPosteriors(NamedTuple):
    """NaN where a problem has no posterior."""

    probabilities: Tensor
    """`[*batch, num_nodes, cells]`"""
    mean: Tensor
    """`[*batch, num_nodes, D]` NaN if the task has maps."""
    variance: Tensor


@torch.no_grad()
def joint_posteriors(task: JointTask, problem: JointProblem, cells: Cells) -> JointPosteriors:
    packed = problem.pack()
    batch, flat = packed.free.shape[:-1], packed.rows()
    planner = Planner(replace(task, posterior=True), packed)
    cells = Cells(*(part.expand(*batch, -1, -1, -1).flatten(0, -3) for part in cells))
    found = JointPosteriors(
        *(flat.new_full((len(cells.lower), size), torch.nan) for size in (*cells.lower.shape[1:], task.dimensions))
    )
    for plan in planner:
        rule = JointRule(plan, flat[torch.from_numpy(plan.rows).to(flat.device)], taped=False)
        nodes = _Nodes(rule, cells, found)
        for visit in rule.visits(rule.inside(keep_trail=True), planner.report):
            nodes.add(visit)
    planner.report.announce()
    planner.report.warn_if_impossible()
    return JointPosteriors(*(part.view(*batch, len(task.topology.slot), -1) for part in found))


class _Nodes:
    """Writes the posteriors of one plan's nodes, as the slots that hold them are visited."""

    def __init__(self, rule: JointRule, cells: Cells, found: JointPosteriors) -> None:
        self.rule, self.cells, self.found = rule, cells, found
        grids, slots = rule.plan.grids, rule.plan.task.topology.slot
        turn = np.empty(grids.kind.shape, dtype=np.int64)
        turn.put(rule.schedule.order, np.arange(len(rule.schedule.order)))
        turns = np.take_along_axis(turn, grids.anchor[:, slots], axis=1).ravel()
        self.by_turn = np.argsort(turns, kind="stable")
        self.turns = turns[self.by_turn]
        self.targets = (rule.plan.rows[:, None] * len(slots) + np.arange(len(slots))).ravel()
        self.shift, self.unit = (rule.tensor(part[:, slots]).flatten(0, 1) for part in (grids.shift, grids.unit))

    def add(self, visit: Visit) -> None:
        step, rule = visit.step, self.rule
        span = slice(*np.searchsorted(self.turns, [step.slots.start, step.slots.stop]))
        if span.start == span.stop:
            return
        mine, rows = self.by_turn[span], self.turns[span] - step.slots.start
        if step.kind == Kind.ORIGIN:
            return self._add_points(mine)
        if step.kind == Kind.TIP:
            smooth = visit.outside
        else:
            assert rule.children is not None
            smooth = series.from_grid(visit.outside * rule.children[0] * rule.children[1])
        own = rule.boxes(step, series.size_of(smooth))
        choices = rule.plan.grids.choices[rule.row[step.slots], rule.slot[step.slots]]
        # Many nodes can share one tip's posterior, so they are taken no more at a time than the step has slots.
        for first in range(0, len(mine), len(smooth)):
            some = slice(first, first + len(smooth))
            index = rule.tensor(rows[some])
            slope = own.slope[index] if step.kind == Kind.TIP else torch.full_like(own.slope[index], LEAST_SLOPE)
            tips = choices[rows[some]] if step.kind == Kind.TIP else None
            self._add_densities(
                mine[some], smooth[index], Pieces(slope, own.lower[index], own.upper[index], slope), tips
            )

    def _add_points(self, mine: Ints) -> None:
        targets = self.rule.tensor(self.targets[mine])
        holds = ((self.cells.lower[targets] < 0) & (self.cells.upper[targets] >= 0)).all(-1).to(self.shift.dtype)
        # At a tie between unordered states, each is as likely.
        ties = ((self.cells.lower[targets] <= 0) & (self.cells.upper[targets] >= 0)).all(-1).to(self.shift.dtype)
        self.found.probabilities[targets] = (
            holds if self.rule.plan.task.maps is None else ties / ties.sum(1, keepdim=True)
        )
        self.found.mean[targets], self.found.variance[targets] = 0.0, 0.0

    def _add_densities(self, mine: Ints, smooth: Tensor, own: Pieces, choices: Ints | None) -> None:
        """The posterior is `smooth` times a tilted box, `own`, which at a fork is level and fills the window."""
        maps, size, index = self.rule.plan.task.maps, series.size_of(smooth), self.rule.tensor(mine)
        targets, shift, unit = self.rule.tensor(self.targets[mine]), self.shift[index], self.unit[index]
        masses = []
        for cell, (lower, upper) in enumerate(zip(*(part[targets].unbind(1) for part in self.cells), strict=True)):
            centre = shift if maps is None else shift @ self.rule.tensor(maps[cell].T * 1.0)
            lower = torch.maximum((lower - centre) * unit, own.lower)
            upper = torch.minimum((upper - centre) * unit, own.upper)
            some = (upper - lower > 1e-12).all(1, keepdim=True)
            lower, upper = torch.where(some, lower, own.lower), torch.where(some, upper, own.upper)
            boxes = series.Boxes(own.slope, lower, upper, None if maps is None else maps[[cell] * len(mine)], size)
            mass = series.total(boxes.times(smooth, range(len(size)), conjugate=True))
            fall = torch.exp(own.slope * torch.where(own.slope > 0, own.lower - lower, own.upper - upper))
            masses.append(mass * (boxes.masses * fall * some).prod(1))
        probabilities = torch.stack(masses, dim=1).clamp(min=0.0)
        if maps is not None and choices is not None:
            # Only the tip's own wedge is a box in its terms. If that is all of the posterior, the others have none.
            whole = series.Boxes(own.slope, own.lower, own.upper, maps[choices], size)
            total = series.total(whole.times(smooth, range(len(size)), conjugate=True)) * whole.masses.prod(1)
            is_own = self.rule.tensor(choices[:, None] == np.arange(len(maps)))
            certain = (probabilities * is_own).sum(1) > (1 - 1e-6) * total
            probabilities = torch.where(certain[:, None], is_own.to(total.dtype), torch.nan)
        self.found.probabilities[targets] = probabilities / probabilities.sum(1, keepdim=True)
        if maps is None:
            boxes = series.Boxes(own.slope, own.lower, own.upper, None, size)
            for axis in range(len(size)):
                part = slice(axis, axis + 1)
                piece = Pieces(
                    own.slope[:, part], own.lower[:, part], own.upper[:, part], torch.ones_like(shift[:, part])
                )
                density = Densities(TensorSeries(boxes.marginal(smooth, axis)), piece, shift[:, part], unit[:, part])
                moments = density.cumulant(shift.new_tensor([[1, 2]]))
                self.found.mean[targets, axis], self.found.variance[targets, axis] = moments.unbind(1)
