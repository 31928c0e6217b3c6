"""Maps for several liabilities: those of correlated traits, or of unordered states.

Their values at the nodes come from a Markov chain at fixed parameters. Each step moves along one direction in the
space of liabilities, where the problem is that of one liability. It draws the inner nodes given the tips, and then
shifts each clade as far as its tips' states allow. A tip's noise is one more branch, below it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.random import Generator

from torchthresh.compiled import Floats, Ints, compiled
from torchthresh.histories.bridges import Rule, bridged
from torchthresh.histories.liability import Courses
from torchthresh.histories.maps import Maps, seeded
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source, by_draw, shares_of
from torchthresh.processes.paths import gains
from torchthresh.solvers.joint import CorrelatedSolver, JointSolver

_WARMUP, _THIN = 300, 20


class _Problem(NamedTuple):
    """The nodes are one below each tip, and then the tree's own."""

    parents: Ints
    gain: Floats
    directions: Floats
    """`[directions, liabilities]`"""
    duals: Floats
    """`[directions, nodes, liabilities]` What reads a branch's change along the direction."""
    variance: Floats
    """`[directions, nodes]` Of that reading, which is independent of the rest of the change."""
    faces: Floats
    """`[tips, faces, liabilities]` A tip's state bounds each of these sums of its deviations."""
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class JointSource(Source):
    solver: JointSolver
    batch: torch.Size
    seen_as: Ints | None = None

    def lumped(self, seen_as: Ints) -> Self:
        return replace(self, seen_as=seen_as)

    @torch.no_grad()
    def maps(self, count: int) -> list[Maps]:
        solver, batch, rng = self.solver, self.batch, seeded()
        self.check(solver.states.shape[: -2 if isinstance(solver, CorrelatedSolver) else -1])
        courses, tips, found = Courses(solver.evolution, batch, joint=True), solver.tree.num_tips, []
        skeleton = Skeleton(solver.tree, self._allowed(), self.seen_as)
        for draw, share in shares_of(count, np.ones(batch.numel()), rng):
            problem, rule, centres, start = self._at(draw)
            drawn = _run(problem, start, share, _WARMUP, _THIN, rng)
            sums = np.einsum("tfd,mdt->mtf", problem.faces, drawn[..., :tips])
            if not ((problem.lower - 1e-9 <= sums) & (sums <= problem.upper + 1e-9)).all():
                raise ValueError("No liabilities were found that give these states, so there is no history.")
            rule = rule if self.seen_as is None else rule._replace(seen_as=self.seen_as)
            seen = rule.states(drawn[..., :tips] + centres)
            tree, course = courses.at(draw)
            found.append(bridged(tree, skeleton, course, rule, drawn[..., tips:], seen, rng))
        return found

    def _allowed(self) -> Floats:
        """`[num_tips, num_states]` 1 for each joint state that a tip may have."""
        solver, tips = self.solver, self.solver.tree.num_tips
        sizes = [solver.dimensions + 1]
        if isinstance(solver, CorrelatedSolver):
            sizes = [each.shape[-1] + 1 for each in solver.thresholds]
        states = solver.states.cpu().numpy().reshape(len(sizes), tips, 1)
        allowed = np.isnan(states) | (states == np.indices(sizes).reshape(len(sizes), 1, -1))
        return allowed.all(0).astype(np.float64)

    def _at(self, draw: int) -> tuple[_Problem, Rule, Floats, Floats]:
        """With `[liabilities, tips]` for the tips' means, and `[nodes, liabilities]` changes to start from."""
        solver, tips = self.solver, self.solver.tree.num_tips

        def own(values: torch.Tensor, dimensions: int = 2) -> Floats:
            return by_draw(torch.atleast_2d(values) if dimensions == 2 else values, self.batch, dimensions)[draw]

        mean, variance, log_scale = solver.evolution.drift()
        centres = own((mean + solver.offset)[..., :tips])
        size, sd = len(centres), np.broadcast_to(np.sqrt(own(solver.evolution.tip_variance)), centres.shape).T
        gain = np.ones(solver.tree.num_nodes) if log_scale is None else own(gains(solver.tree, log_scale))[0]
        unit = math.sqrt(np.median(own(variance)[0, :tips]) + sd.mean() ** 2) or 1.0
        if isinstance(solver, CorrelatedSolver):
            along, across = own(solver.correlation), own(solver.tip_correlation)
            thresholds = [own(each, 1) for each in solver.thresholds]
            rule = Rule.of_thresholds(thresholds, np.linalg.cholesky(along))
            faces, lower, upper, targets = _boxes(own(solver.states), thresholds, unit)
            directions = np.vstack([np.eye(size), along])
        else:
            along = across = np.eye(size) / 2
            rule, directions = Rule.of_largest(np.sqrt(along)), np.eye(size)
            faces, lower, upper, targets = _wedges(own(solver.states, 1), size, unit)
        covariance = np.concatenate([sd[:, :, None] * across * sd[:, None], own(variance)[0][:, None, None] * along])
        parents = np.concatenate([np.arange(tips), solver.tree.parents[:-1], [-1 - tips]]) + tips
        gain, shift = np.append(np.ones(tips), gain), np.einsum("tfd,dt->tf", faces, centres)
        problem = _Problem(
            parents, gain, directions, *_readings(covariance, directions), faces, lower - shift, upper - shift
        )
        return problem, rule, centres, _start(parents, gain, covariance, targets - centres.T)


def _boxes(states: Floats, thresholds: list[Floats], unit: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Faces, their bounds, and a point within them that is NaN where any will do."""
    lower, upper, targets = np.empty((3, *states.T.shape))
    for row, (own, cuts) in enumerate(zip(states, thresholds, strict=True)):
        edges, index, missing = np.array([-np.inf, *cuts, np.inf]), np.nan_to_num(own).astype(int), np.isnan(own)
        lower[:, row], upper[:, row] = (
            np.where(missing, -np.inf, edges[index]),
            np.where(missing, np.inf, edges[index + 1]),
        )
        edges = edges.clip(cuts[0] - unit, cuts[-1] + unit)
        targets[:, row] = np.where(missing, np.nan, (edges[index] + edges[index + 1]) / 2)
    return np.tile(np.eye(len(states)), (states.shape[1], 1, 1)), lower, upper, targets


def _wedges(states: Floats, size: int, unit: float) -> tuple[Floats, Floats, Floats, Floats]:
    winners, missing = np.eye(size)[np.nan_to_num(states).astype(int)], np.isnan(states)[:, None]
    lower = np.where(missing | (winners == 1), -np.inf, 0.0)
    return (
        winners[:, None] - np.eye(size),
        lower,
        np.full_like(lower, np.inf),
        np.where(missing, np.nan, winners * unit),
    )


def _readings(covariance: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """A branch that cannot move in a direction has a dual and a variance of 0."""
    duals = np.einsum("vab,ub->uva", np.linalg.pinv(covariance, hermitian=True), directions)
    can_move = np.abs(np.einsum("vab,uvb->uva", covariance, duals) - directions[:, None]).max(-1) < 1e-6
    precision = np.einsum("uva,ua->uv", duals, directions)
    variance = np.divide(1, precision, out=np.zeros_like(precision), where=can_move)
    return np.ascontiguousarray(duals * variance[..., None]), np.ascontiguousarray(variance)


def _start(parents: Ints, gain: Floats, covariance: Floats, targets: Floats) -> Floats:
    """Changes that take each tip to its target, and every node that is not tied to a tip to 0."""
    free, wanted = covariance.diagonal(axis1=1, axis2=2) > 0, np.full(covariance.shape[:2], np.nan)
    wanted[: len(targets)] = targets
    for node, parent in enumerate(parents[:-1].tolist()):
        wanted[parent] = np.where(free[node] | np.isnan(wanted[node]), wanted[parent], wanted[node])
    wanted, values, changes = np.nan_to_num(wanted), np.zeros((len(parents) + 1, len(free[0]))), np.zeros_like(wanted)
    for node in reversed(range(len(parents))):
        inherited = gain[node] * values[parents[node]]
        changes[node] = np.where(free[node], wanted[node] - inherited, 0.0)
        values[node] = inherited + changes[node]
    return changes


@compiled
def _run(problem: _Problem, changes: Floats, count: int, warmup: int, thin: int, rng: Generator) -> Floats:
    """`[count, liabilities, nodes]` Deviations."""
    nodes, size = changes.shape
    drawn, values, work = np.empty((count, size, nodes)), np.zeros((nodes + 1, size)), np.zeros((6, nodes + 1))
    for draw in range(count):
        for _ in range(thin if draw else warmup):
            for direction in range(len(problem.directions)):
                _add_up(problem, changes, values)
                _move(problem, direction, changes, values, work, rng)
        _add_up(problem, changes, values)
        for node in range(nodes):
            for row in range(size):
                drawn[draw, row, node] = values[node, row]
    return drawn


@compiled
def _add_up(problem: _Problem, changes: Floats, values: Floats) -> None:
    """The last of `values` is above the root, and stays 0."""
    for node in range(len(changes) - 1, -1, -1):
        for row in range(changes.shape[1]):
            values[node, row] = problem.gain[node] * values[problem.parents[node], row] + changes[node, row]


@compiled
def _move(problem: _Problem, direction: int, changes: Floats, values: Floats, work: Floats, rng: Generator) -> None:
    parents, gain, step = problem.parents, problem.gain, problem.directions[direction]
    variance, (nodes, size), tips = problem.variance[direction], changes.shape, len(problem.faces)
    reading, walk, estimate, doubt, low, high = work[0], work[1], work[2], work[3], work[4], work[5]
    for node in range(nodes - 1, -1, -1):
        reading[node] = 0.0
        for row in range(size):
            reading[node] += problem.duals[direction, node, row] * changes[node, row]
        walk[node] = gain[node] * walk[parents[node]] + reading[node]
        estimate[node], doubt[node] = (walk[node], 0.0) if node < tips else (0.0, np.inf)
        low[node], high[node] = -np.inf, np.inf
    for node in range(nodes - 1):
        parent, own = parents[node], (doubt[node] + variance[node]) / gain[node] ** 2
        if doubt[parent] == np.inf:
            estimate[parent], doubt[parent] = estimate[node] / gain[node], own
        elif doubt[parent] > 0:
            share = doubt[parent] / (doubt[parent] + own)
            estimate[parent] = (1 - share) * estimate[parent] + share * estimate[node] / gain[node]
            doubt[parent] = share * own
    for node in range(nodes - 1, -1, -1):
        inherited, change = gain[node] * walk[parents[node]], 0.0
        if variance[node] > 0:
            share = variance[node] / (variance[node] + doubt[node])
            change = share * (estimate[node] - inherited) + math.sqrt(share * doubt[node]) * rng.standard_normal()
        walk[node] = inherited + change
        for row in range(size):
            changes[node, row] += (change - reading[node]) * step[row]
        reading[node] = change
    for node in range(nodes):
        for face in range(problem.faces.shape[1] if node < tips else 0):
            now = rate = 0.0
            for row in range(size):
                now += problem.faces[node, face, row] * values[node, row]
                rate += problem.faces[node, face, row] * step[row]
            if rate != 0:
                one, other = (problem.lower[node, face] - now) / rate, (problem.upper[node, face] - now) / rate
                low[node], high[node] = max(low[node], min(one, other)), min(high[node], max(one, other))
        # A slice step: the new change is uniform among those allowed that are likely enough.
        reach = math.sqrt(reading[node] ** 2 + 2 * variance[node] * rng.standard_exponential())
        least, most = max(min(low[node], 0.0), -reach - reading[node]), min(max(high[node], 0.0), reach - reading[node])
        shift, parent = least + (most - least) * rng.random(), parents[node]
        for row in range(size):
            changes[node, row] += shift * step[row]
        low[parent] = max(low[parent], (low[node] - shift) / gain[node])
        high[parent] = min(high[parent], (high[node] - shift) / gain[node])
