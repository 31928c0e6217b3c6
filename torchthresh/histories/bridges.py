"""Maps of liabilities that have been drawn at the nodes.

A liability crosses a threshold endlessly, so a change is a difference between a branch's two ends. For the times, each
branch is cut into equal slices, and a bridge between its ends is drawn at their middles. Where species have noise,
a branch has that of its upper end down to a uniformly drawn point, and that of its lower end from there on.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchthresh.compiled import Floats, Ints, compiled, inlined
from torchthresh.histories.counting import liability_maps
from torchthresh.histories.maps import NO_EVENT, Maps, as_events
from torchthresh.histories.skeleton import Skeleton
from torchthresh.processes import BranchRates, GaussianProcess, LevyProcess
from torchthresh.tree import Tree

_FEWEST_SLICES, _SLICES_A_HEIGHT = 8, 128
# A bridge is not drawn if its chance of crossing is below exp(-_SAFE).
_SAFE = 12.0


class Course(NamedTuple):
    """A Gaussian process at the middle of every slice, and at every node. The last four are for those points."""

    parents: Ints
    slices: Ints
    """`[nodes]` On the branch above."""
    lowest: Ints
    """`[nodes]` The lowest point on that branch. The others follow, upwards."""
    place: Ints
    """`[nodes]` The node's own point."""
    mean: Floats
    """`[liabilities, points]`"""
    gain: Floats
    """What the deviation at the point above is multiplied by."""
    variance: Floats
    length: Floats


class Rule(NamedTuple):
    """How liabilities give a state."""

    cuts: Floats
    """`[liabilities, thresholds]` Padded with infinity. With no thresholds, the state is the largest liability."""
    strides: Ints
    """What each liability's own state is multiplied by, in the joint one."""
    seen_as: Ints
    mixing: Floats
    """`[liabilities, liabilities]` A factor of the covariance of their changes, at a variance of 1."""

    @classmethod
    def of_thresholds(cls, thresholds: list[Floats], mixing: np.ndarray) -> "Rule":
        counts = [len(each) + 1 for each in thresholds]
        cuts = np.array([np.pad(each, (0, max(counts) - 1 - len(each)), constant_values=np.inf) for each in thresholds])
        strides = np.array([math.prod(counts[row + 1 :]) for row in range(len(counts))])
        return cls(cuts, strides, np.arange(math.prod(counts)), np.ascontiguousarray(mixing))

    @classmethod
    def of_largest(cls, mixing: np.ndarray) -> "Rule":
        size = len(mixing)
        return cls(np.empty((size, 0)), np.ones(size, dtype=np.int64), np.arange(size), np.ascontiguousarray(mixing))

    def states(self, values: Floats) -> Ints:
        """From `[..., liabilities, nodes]`."""
        if not self.cuts.shape[1]:
            return self.seen_as[values.argmax(-2)]
        own = (values[..., None] > self.cuts[:, None]).sum(-1)
        return self.seen_as[(own * self.strides[:, None]).sum(-2)]


class Slices:
    """A tree with a node of one child at the middle of every slice."""

    def __init__(self, tree: Tree) -> None:
        lengths, tips = tree.branch_lengths, tree.num_tips
        wanted = np.ceil(lengths / (tree.height or 1.0) * _SLICES_A_HEIGHT).astype(np.int64)
        self._slices = slices = np.where(lengths > 0, np.maximum(wanted, _FEWEST_SLICES), 0)
        # After the tips comes each node in turn, unless it is a tip, and then the points above it.
        inner = np.arange(tree.num_nodes) >= tips
        self._lowest = tips + np.cumsum(slices + inner) - slices
        self._place = np.where(inner, self._lowest - 1, np.arange(tree.num_nodes))
        self._branch = np.concatenate([np.arange(tips), np.repeat(np.arange(tree.num_nodes), slices + inner)])
        parents, pieces = np.arange(len(self._branch)) + 1, (lengths / slices.clip(min=1))[self._branch]
        highest = np.where(slices > 0, self._lowest + slices - 1, self._place)
        parents[self._place] = self._lowest
        parents[highest] = self._place[tree.parents]
        parents[-1] = -1
        pieces[np.union1d(self._place, highest)] /= 2
        self.tree, self._fine = tree, Tree(parents, pieces, tree.tip_names)

    def course(self, process: GaussianProcess | LevyProcess, root_mean: Tensor, **parameters: Tensor) -> Course:
        """`root_mean` is `[liabilities, 1]`, and the parameters have no batch. All are on the host."""
        fine = self._fine
        if isinstance(process, BranchRates):
            regimes = np.arange(self.tree.num_nodes) if process.regimes is None else process.regime_indices()
            process = replace(process, regimes=regimes[self._branch])
        lengths = fine.branch_lengths.copy()
        mean, variance, log_scale = process.drift(fine, torch.from_numpy(lengths), root_mean, **parameters)
        gain = (
            np.ones_like(lengths) if log_scale is None else (log_scale[fine.parents.copy()] - log_scale).exp().numpy()
        )
        means = mean.expand(len(root_mean), len(lengths)).numpy().copy()
        parents = self.tree.parents.copy()
        return Course(parents, self._slices, self._lowest, self._place, means, gain, variance.numpy(), lengths)


def bridged(
    tree: Tree,
    skeleton: Skeleton,
    course: Course,
    rule: Rule,
    walks: Floats,
    tips: Ints,
    rng: Generator,
    added: Floats | None = None,
    added_rate: float = 0.0,
    noise: Floats | None = None,
) -> Maps:
    """
    Args:
        walks: `[maps, liabilities, nodes]` Deviations from the course's mean.
        tips: `[maps, num_tips]` The states that are seen, with any offset and noise.
        added: `[maps, nodes]` A Brownian motion of `added_rate` that is added to the first liability.
        noise: `[maps, nodes]` What each species adds to it too, and does not pass on.
    """
    added = np.zeros((len(walks), tree.num_nodes)) if added is None else added
    values = walks + course.mean[:, course.place]
    noise = np.zeros_like(added) if noise is None else noise
    values[:, 0] += added + noise
    states = rule.states(values)
    states[:, : tree.num_tips] = tips
    # The compiled loop takes one branch at a time.
    by_node = walks.transpose(2, 0, 1).copy()
    path, true = _bridge(course, rule, by_node, added.T.copy(), float(added_rate), noise.T.copy(), states.T.copy(), rng)
    inherited = true.T
    if noise.any():
        values[:, 0] -= noise
        inherited = rule.states(values)
    return liability_maps(tree, skeleton, states, as_events(path), true.T, inherited)


@compiled
def _bridge(
    course: Course,
    rule: Rule,
    walks: Floats,
    added: Floats,
    added_rate: float,
    noise: Floats,
    states: Ints,
    rng: Generator,
) -> tuple[Floats, Ints]:
    """The path, and `[nodes, maps]` states without what is added at the very end of a tip's branch."""
    path, true = [NO_EVENT], states.copy()
    size = len(rule.mixing)
    walk, value, normals, widest = np.empty(size), np.empty(size), np.empty(size), 0.0
    for row in range(size):
        widest = max(widest, (rule.mixing[row] ** 2).sum() * (1 if rule.cuts.shape[1] else 4))
    for node in range(len(course.parents) - 1):
        parent, slices, lowest = course.parents[node], course.slices[node], course.lowest[node]
        steps, gain, variance, length = _steps(course, node)
        top, bottom = course.place[parent], course.place[node]
        spread = widest * variance / max(gain * gain, 1e-200) + added_rate * length
        # Pagel's lambda puts its noise in the last piece of a tip's branch.
        ends_in_noise = bottom == node and course.variance[bottom] * length > 2 * variance * course.length[bottom]
        for draw in range(walks.shape[1]):
            start, end = states[parent, draw], states[node, draw]
            upper, lower = noise[parent, draw], noise[node, draw]
            slack = abs(lower - upper)
            for row in range(size):
                walk[row] = walks[parent, draw, row]
                value[row] = (
                    walks[node, draw, row] + course.mean[row, bottom] + (row == 0) * (added[node, draw] + lower)
                )
                bend = abs(course.mean[row, bottom] - course.mean[row, top])
                slack += bend + (1 - gain) * (abs(walk[row]) + abs(walks[node, draw, row]))
            last, below = _state_and_margin(rule, value)
            for row in range(size):
                value[row] = walk[row] + course.mean[row, top] + (row == 0) * (added[parent, draw] + upper)
            above = _state_and_margin(rule, value)[1]
            state, stayed, extra = start, slices, added[parent, draw]
            if last != start or 2 * max(above - slack, 0.0) * max(below - slack, 0.0) < _SAFE * spread:
                stayed, switch = 0, slices * rng.random() if upper != lower else 0.0
                for step in range(slices):
                    keep, pull, sd = steps[step, 0], steps[step, 1], steps[step, 2]
                    extra += steps[step, 3] * (added[node, draw] - extra)
                    if added_rate > 0:
                        extra += math.sqrt(added_rate * steps[step, 4]) * rng.standard_normal()
                    shift = extra + (upper if step + 0.5 < switch else lower)
                    for row in range(size):
                        normals[row] = rng.standard_normal()
                    for row in range(size):
                        walk[row] = keep * walk[row] + pull * walks[node, draw, row]
                        for other in range(size):
                            walk[row] += sd * rule.mixing[row, other] * normals[other]
                        value[row] = walk[row] + course.mean[row, lowest + slices - 1 - step] + (row == 0) * shift
                    before, state = state, _state_and_margin(rule, value)[0]
                    stayed += state == start
                    if state != before:
                        path.append((float(draw), float(node), step / slices, float(before), float(state)))
            if state != end:
                path.append((float(draw), float(node), 1.0, float(state), float(end)))
            true[node, draw] = start if ends_in_noise and stayed == slices and slices > 0 else last
    return np.array(path), true


@compiled
def _steps(course: Course, node: int) -> tuple[Floats, float, float, float]:
    """A row for each point down a branch; and the branch's own gain, variance and length.

    A row has the weights of the point before and of the end, and the standard deviation. Then it has the end's weight
    and the variance, for a Brownian motion of rate 1.
    """
    slices, bottom = course.slices[node], course.place[node]
    steps = np.zeros((slices, 5))
    gain, variance, length = course.gain[bottom], course.variance[bottom], course.length[bottom]
    for up in range(slices):
        point, step = course.lowest[node] + up, steps[slices - 1 - up]
        own = course.variance[point]
        total = variance + gain * gain * own
        left = variance / total if total > 0 else 1.0
        step[0], step[2] = course.gain[point] * left, math.sqrt(own * left)
        step[1] = gain * own / total if total > 0 else 0.0
        step[3] = course.length[point] / (course.length[point] + length)
        step[4] = step[3] * length
        gain, variance, length = gain * course.gain[point], total, length + course.length[point]
    return steps, gain, variance, length


@inlined
def _state_and_margin(rule: Rule, value: Floats) -> tuple[int, float]:
    """With the distance to the nearest other state."""
    state, margin = 0, np.inf
    if rule.cuts.shape[1]:
        for row in range(len(value)):
            for k in range(rule.cuts.shape[1]):
                state += rule.strides[row] * (value[row] > rule.cuts[row, k])
                margin = min(margin, abs(value[row] - rule.cuts[row, k]))
    else:
        for row in range(1, len(value)):
            lead = value[row] - value[state]
            state, margin = (row, lead) if lead > 0 else (state, min(margin, -lead))
    return rule.seen_as[state], margin
