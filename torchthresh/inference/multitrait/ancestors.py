"""Running sums over draws of the ancestors, which would be too many to keep."""

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats, Ints
from torchthresh.inference.multitrait.problem import Problem
from torchthresh.inference.multitrait.state import State
from torchthresh.inference.multitrait.sweeps.brownian import draw_nodes
from torchthresh.tree.clades import ancestors_in


class Tally:
    """Nodes are the first tree's. On another tree, each stands for the most recent common ancestor of its tips."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._count, nodes = problem, 0, problem.trees[0].num_nodes
        self._sums = np.zeros((2, len(problem.names), nodes))
        self._states = {trait.name: np.zeros((nodes, len(trait.states))) for trait in problem.traits if trait.states}

    def add(self, tree: int, state: State, rng: np.random.Generator) -> None:
        problem, tips = self._problem, state.values.shape[1]
        factor = np.linalg.cholesky(state.correlation[0])
        walks = draw_nodes(problem.branches[tree], factor, state.deviations[0], rng)
        if tree:
            walks = walks[:, ancestors_in(problem.branches[0].parents, problem.branches[tree].parents, tips)]
        values = state.root[:, None] + state.scales[0][:, None] * walks
        scaled = problem.units(tree)[:, None] * values
        self._sums[0] += scaled
        self._sums[1] += scaled**2
        self._count += 1
        values[:, :tips] = state.values  # A tip's state is the one that is seen, with its noise.
        for name, counts in self._states.items():
            rows = problem.rows[name]
            if problem.owners[rows[0]].kind == "unordered":
                states = unordered_states(values[rows])
            else:
                states = np.searchsorted(state.cuts[rows[0], 1:], values[rows[0]])
            counts[np.arange(len(counts)), states] += 1

    def absorb(self, other: "Tally") -> None:
        self._count += other._count
        self._sums += other._sums
        for name, counts in self._states.items():
            counts += other._states[name]

    def averaged(self, name: str) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        """The mean, the variance and the states' probabilities, for a trait or for one row of an unordered trait."""
        problem, mean, variance, probs = self._problem, None, None, None
        if name in problem.names:
            row = problem.names.index(name)
            first, second = torch.from_numpy(self._sums[:, row] / self._count)
            mean, variance = first + problem.centres[row], (second - first**2).clamp(min=0)
        if name in self._states:
            probs = torch.from_numpy(self._states[name] / self._count)
        return mean, variance, probs


def unordered_states(liabilities: Floats) -> Ints:
    """The largest of 0 and the rows."""
    return np.where(liabilities.max(0) > 0, liabilities.argmax(0) + 1, 0)
