"""Running chains, side by side, and keeping what they draw."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from torchthresh.compiled import Floats, Ints
from torchthresh.inference.multitrait.ancestors import Tally, unordered_states
from torchthresh.inference.multitrait.joint import move_together
from torchthresh.inference.multitrait.problem import Problem
from torchthresh.inference.multitrait.state import State
from torchthresh.inference.multitrait.sweeps.sweep import sweep
from torchthresh.inference.multitrait.transport import Coding, transport

_SETTLING = 20
"""Sweeps of the liabilities alone, before the parameters see them."""
_ROUND = 20
"""Sweeps between the moves of all rows at once, and of the tree."""
_WORK = 2**20
"""About the most values that one compiled call updates, since it cannot be interrupted."""


class Chain:
    """A state, the tree that it is on, and its own random numbers."""

    def __init__(self, problem: Problem, tree: int, rng: np.random.Generator) -> None:
        self.problem, self.tree, self.rng = problem, tree, rng
        self.state = self._start()
        self._sweep(1, learn=False)
        # Chains start apart, or R-hat could not tell whether they had met.
        for matrix in self.state.correlation:
            vectors = rng.standard_normal((len(matrix), 2 * len(matrix) + 2))
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            matrix[:] = np.einsum("ak,bk->ab", vectors, vectors)
            np.fill_diagonal(matrix, 1.0)
        self._sweep(_SETTLING, learn=False)

    def advance(self, sweeps: int, change_tree: bool = True) -> None:
        problem = self.problem
        for done in range(0, sweeps, _ROUND):
            count = min(_ROUND, sweeps - done)
            if change_tree and problem.weigh_trees and len(problem.trees) > 1:
                self.change_tree(1 + count // 5)
            move_together(problem.model, problem.branches[self.tree], self.state, count, self.rng)
            self._sweep(count)

    def change_tree(self, attempts: int) -> None:
        """Metropolis steps among the trees, with the liabilities' ranks held fixed."""
        problem, coding = self.problem, self._coding()
        weight = transport(problem.model, problem.branches[self.tree], self.state, coding, True)
        for tree in self.rng.integers(len(problem.trees), size=attempts).tolist():
            if tree == self.tree:
                continue
            moved = self.state._replace(values=self.state.values.copy(), deviations=self.state.deviations.copy())
            new_weight = transport(problem.model, problem.branches[tree], moved, coding, False)
            if new_weight > weight - self.rng.standard_exponential():
                self.tree, self.state, weight = tree, moved, new_weight

    def parameters(self) -> dict[str, Any]:
        """In the user's units."""
        problem, state = self.problem, self.state
        units = problem.units(self.tree)
        found = {
            "correlation": state.correlation[0].copy(),
            "root_mean": problem.centres + units * state.root,
            "rate": (units * state.scales[0]) ** 2 / problem.trees[self.tree].height,
        }
        for trait in problem.traits:
            if trait.kind == "ordered":
                row = problem.rows[trait.name][0]
                found[f"thresholds[{trait.name}]"] = units[row] * state.cuts[row, 1 : len(trait.states)]
        if problem.model.residual:
            found["residual_correlation"] = state.correlation[1].copy()
            found["heritability"] = state.scales[0] ** 2 / (state.scales**2).sum(0)
        return found | ({"tree": self.tree} if len(problem.trees) > 1 else {})

    def _sweep(self, count: int, learn: bool = True) -> None:
        most = max(1, _WORK // self.state.values.size)
        for done in range(0, count, most):
            branches = self.problem.branches[self.tree]
            sweep(self.problem.model, branches, self.state, min(most, count - done), learn, self.rng)

    def _start(self) -> State:
        """Values that agree with the data, and no correlation."""
        problem, place = self.problem, self.problem.places(self.tree)
        (rows, tips), parts = problem.measured.shape, 1 + problem.model.residual
        values, cuts = np.nan_to_num(problem.measured), np.full((rows, problem.model.allowed.shape[2] + 1), np.inf)
        cuts[:, 0] = -np.inf
        for trait in problem.traits:
            if trait.kind == "continuous":
                continue
            own, count = problem.rows[trait.name], len(trait.states)
            allowed = np.ones((place.max() + 1, count), dtype=bool)
            np.logical_and.at(allowed, place, trait.data)
            states = allowed.argmax(1)[place]
            if trait.kind == "unordered":
                values[own] = np.where(states == np.arange(1, count)[:, None], 0.5, -0.5)
            else:
                width = self.rng.uniform(1, 3) / count
                values[own], cuts[own, 1:count] = (states - 0.5) * width, np.arange(count - 1) * width
        share = self.rng.uniform(0.2, 0.8, rows)
        scales = np.sqrt([share, 1 - share]) if problem.model.residual else np.ones((1, rows))
        correlation = np.tile(np.eye(rows), (parts, 1, 1))
        return State(values, np.zeros(rows), cuts, np.zeros((parts, rows, tips)), scales, correlation)

    def _coding(self) -> Coding:
        """What is known exactly comes first, so that the rest adapts to it."""
        problem, values = self.problem, self.state.values
        rows = np.argsort(~problem.continuous, kind="stable")
        shuffled = self.rng.permutation(values.shape[1])
        tips = np.array([shuffled[np.argsort(~trait.seen[shuffled], kind="stable")] for trait in problem.owners])
        winners = np.full(values.shape, -1)
        for trait in problem.traits:
            if trait.kind == "unordered":
                own = problem.rows[trait.name]
                winners[own] = np.where(trait.seen, unordered_states(values[own]), -1)
        factors = np.ascontiguousarray(np.linalg.cholesky(self.state.correlation[:, rows][:, :, rows]))
        ranks, splits = self.rng.random(values.shape), self.rng.standard_normal(values.shape)
        return Coding(rows, tips, factors, winners, ranks, splits)


def itineraries(problem: Problem, num_chains: int, num_samples: int, rng: np.random.Generator) -> list[Ints]:
    """For each chain, the trees on which it starts afresh. If trees are weighed, it finds the others by itself."""
    count = len(problem.trees)
    order = rng.permutation(count)
    if problem.weigh_trees or count == 1:
        return [order[[chain % count]] for chain in range(num_chains)]
    return [rng.permutation(order[:num_samples]) for _ in range(num_chains)]


def run_chains(
    problem: Problem,
    routes: Sequence[Ints],
    num_samples: int,
    warmup: int,
    thin: int,
    rng: np.random.Generator,
    tick: Callable[[int], None],
) -> tuple[dict[str, Floats], Tally, list[Chain]]:
    """`[chains, draws, ...]` for each parameter, the ancestors, and the chains as they finished on each tree.

    The compiled code lets go of the interpreter, so threads serve.
    """
    stop = threading.Event()

    def run(route: Ints, rng: np.random.Generator) -> tuple[dict[str, Floats], Tally, list[Chain]]:
        draws, tally, chains = [], Tally(problem), []
        for tree, share in zip(route.tolist(), np.array_split(np.arange(num_samples), len(route)), strict=True):
            chain = Chain(problem, tree, rng)
            chains.append(chain)
            for step in range(-warmup, len(share)):
                if stop.is_set():
                    return {}, tally, chains
                chain.advance(thin, change_tree=step >= -0.75 * warmup)
                if step >= 0:
                    draws.append(chain.parameters())
                    tally.add(chain.tree, chain.state, rng)
                tick(1)
        return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}, tally, chains

    with ThreadPoolExecutor(min(len(routes), _cores())) as pool:
        try:
            jobs = [pool.submit(run, *each) for each in zip(routes, rng.spawn(len(routes)), strict=True)]
            wait(jobs, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
    samples, tallies, chains = zip(*(job.result() for job in jobs), strict=True)
    for tally in tallies[1:]:
        tallies[0].absorb(tally)
    stacked = {name: np.stack([each[name] for each in samples]) for name in samples[0]}
    return stacked, tallies[0], [chain for some in chains for chain in some]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
