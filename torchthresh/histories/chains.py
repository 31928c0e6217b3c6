"""Maps under a Markov chain: states at the nodes, and then a path along each branch given its ends."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchthresh.compiled import Floats, Ints, compiled, inlined
from torchthresh.histories.counting import chain_maps
from torchthresh.histories.maps import NO_EVENT, Maps, as_events, seeded
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source, by_draw, shares_of, with_lengths
from torchthresh.messages import counted
from torchthresh.pruning.markov import transition_matrices
from torchthresh.solvers.markov import Chain
from torchthresh.tree.parsimony import parsimony

_MOST_JUMPS = 2 * 10**7
# Uniformization takes a step for each jump that the fastest state would make. Past this many, rejection goes first.
_MANY_STEPS, _TRIES = 20.0, 200


@dataclass(frozen=True, eq=False)
class ChainSource(Source):
    chain: Chain
    factors: Tensor
    """`[..., num_tips, num_hidden]` The probability of each tip's data."""
    root: Tensor
    """`[..., num_hidden]` Its posterior."""
    seen_as: Ints

    def hidden(self) -> Self:
        return replace(self, seen_as=np.arange(len(self.seen_as)))

    def lumped(self, seen_as: Ints) -> Self:
        return replace(self, seen_as=seen_as[self.seen_as])

    @torch.no_grad()
    def maps(self, count: int) -> list[Maps]:
        chain, batch, rng = self.chain, self.root.shape[:-1], seeded()
        self.check(self.factors.shape[:-2], self.root)
        generators, all_lengths = by_draw(chain.generator, batch, 2), by_draw(chain.lengths, batch, 1)
        factors, roots = by_draw(self.factors, batch, 2), by_draw(self.root, batch, 1)
        skeleton, found = Skeleton(chain.tree, factors[0], self.seen_as), []
        for draw, share in shares_of(count, np.ones(len(roots)), rng):
            tree, generator = with_lengths(chain.tree, all_lengths[draw]), generators[draw]
            matrices = transition_matrices(torch.from_numpy(generator), torch.from_numpy(all_lengths[draw])).numpy()
            parents = tree.parents.copy()
            states = _draw_nodes(parents, matrices, factors[draw], roots[draw], share, rng)
            room = _MOST_JUMPS * share // count
            rows, done = _draw_paths(parents, all_lengths[draw], generator, states, self.seen_as, room, rng)
            if not done:
                raise ValueError(
                    f"At these rates, {count:,} maps would hold over {_MOST_JUMPS:,} changes. A rate this high means "
                    "that the tips have forgotten their history, so the counts would say nothing. The data show at "
                    f"least {counted(int(parsimony(tree, skeleton.likeliest)), 'change')}, by parsimony. Test for "
                    "signal first. If there is some, try a simpler model, or fewer maps."
                )
            found.append(chain_maps(tree, skeleton, self.seen_as[states], as_events(rows)))
        return found


@compiled
def _draw_nodes(parents: Ints, matrices: Floats, factors: Floats, root: Floats, count: int, rng: Generator) -> Ints:
    """`[count, nodes]` Felsenstein's pass up the tree, and then draws on the way down."""
    nodes, size = len(parents), len(root)
    messages, weights = np.ones((nodes, size)), np.empty((size, size))
    for node in range(nodes - 1):
        parent, largest = parents[node], 0.0
        for i in range(size if node < len(factors) else 0):
            messages[node, i] = factors[node, i]
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += matrices[node, i, j] * messages[node, j]
            messages[parent, i] *= total
            largest = max(largest, messages[parent, i])
        for i in range(size):
            messages[parent, i] /= largest
    states = np.zeros((nodes, count), np.int64)
    for draw in range(count):
        states[nodes - 1, draw] = _choose(root, rng)
    for node in range(nodes - 2, -1, -1):
        for i in range(size):
            for j in range(size):
                weights[i, j] = matrices[node, i, j] * messages[node, j]
        for draw in range(count):
            states[node, draw] = _choose(weights[states[parents[node], draw]], rng)
    return states.T


@compiled
def _draw_paths(
    parents: Ints, lengths: Floats, generator: Floats, states: Ints, seen_as: Ints, room: int, rng: Generator
) -> tuple[Floats, bool]:
    """The changes that are seen, as rows; and False if there were more jumps than `room`."""
    size, fastest = len(generator), 0.0
    for i in range(size):
        fastest = max(fastest, -generator[i, i])
    rows, jumps = [NO_EVENT], [(0.0, 0)]
    powers, weights = _powers(generator, fastest, 1), np.empty(size)
    for node in range(len(parents) - 1 if fastest > 0 else 0):
        mean = fastest * lengths[node]
        most = int(mean + 10 * math.sqrt(mean)) + size + 12
        chances = np.empty((0, 0, 0))
        for draw in range(len(states) if mean > 0 else 0):
            start, end = states[draw, parents[node]], states[draw, node]
            if not (mean > _MANY_STEPS and _by_rejection(generator, lengths[node], start, end, jumps, weights, rng)):
                if len(powers) < most:
                    powers = _powers(generator, fastest, 2 * most)
                if not len(chances):
                    chances = _step_chances(powers, mean, most)
                _by_uniformization(powers, _choose(chances[start, end], rng), start, end, jumps, weights, rng)
            room -= len(jumps)
            if room < 0:
                return np.empty((0, 5)), False
            for at, state in jumps:
                if seen_as[state] != seen_as[start]:
                    rows.append((float(draw), float(node), at, float(seen_as[start]), float(seen_as[state])))
                start = state
    return np.array(rows), True


@compiled
def _by_rejection(
    generator: Floats,
    length: float,
    start: int,
    end: int,
    jumps: list[tuple[float, int]],
    weights: Floats,
    rng: Generator,
) -> bool:
    """Run the chain forwards until it happens to finish at `end`. False if it does not soon."""
    for _ in range(_TRIES):
        jumps.clear()
        state, at = start, 0.0
        while generator[state, state] < 0:
            at += rng.standard_exponential() / (-generator[state, state] * length)
            if at >= 1:
                break
            for other in range(len(weights)):
                weights[other] = max(generator[state, other], 0.0)
            state = _choose(weights, rng)
            jumps.append((at, state))
        if state == end:
            return True
    return False


@compiled
def _by_uniformization(
    powers: Floats, steps: int, start: int, end: int, jumps: list[tuple[float, int]], weights: Floats, rng: Generator
) -> None:
    """The steps come at uniform times, and some stay in their state."""
    jumps.clear()
    state, left = start, 1.0
    for remaining in range(steps, 0, -1):
        left *= rng.random() ** (1 / remaining)
        for other in range(len(weights)):
            weights[other] = powers[1, state, other] * powers[remaining - 1, other, end]
        before, state = state, _choose(weights, rng)
        if state != before:
            jumps.append((1 - left, state))


@compiled
def _powers(generator: Floats, fastest: float, count: int) -> Floats:
    """`[count, from, to]` The chain after each number of steps, if steps come at the rate `fastest`."""
    size = len(generator)
    powers = np.zeros((count, size, size))
    for i in range(size):
        powers[0, i, i] = 1.0
    for steps in range(1, count):
        for i in range(size):
            for via in range(size):
                for j in range(size):
                    powers[steps, i, j] += powers[steps - 1, i, via] * ((via == j) + generator[via, j] / fastest)
    return powers


@compiled
def _step_chances(powers: Floats, mean: float, count: int) -> Floats:
    """`[from, to, count]` The chance of each number of steps, and of ending there."""
    size = powers.shape[1]
    chances = np.empty((size, size, count))
    for steps in range(count):
        poisson = math.exp(steps * math.log(mean) - mean - math.lgamma(steps + 1.0))
        for i in range(size):
            for j in range(size):
                chances[i, j, steps] = poisson * powers[steps, i, j]
    return chances


@inlined
def _choose(weights: Floats, rng: Generator) -> int:
    total, chosen = 0.0, 0
    for weight in weights:
        total += weight
    left = rng.random() * total
    for index, weight in enumerate(weights):
        if weight > 0:
            chosen, left = index, left - weight
            if left < 0:
                break
    return chosen
