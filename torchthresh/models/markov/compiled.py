"""A Markov model's likelihood, straight from the compiled loops, since a search makes thousands of calls."""

import math

import numpy as np

from torchthresh.compiled import Floats, Ints
from torchthresh.pruning.loops.markov import Pruner
from torchthresh.pruning.topology import topology_of
from torchthresh.tree import Tree


class CompiledLikelihood:
    """A coordinate is the logarithm of a rate times the tree's height.

    Args:
        factors: `[num_tips, size]` The probability of each tip's data in each of the chain's states.
        cells: `[size, size]` The coordinate that gives each rate, or -1.
        root: As for `PhyloMarkov`.
    """

    def __init__(self, tree: Tree, factors: Floats, cells: Ints, root: str | Floats) -> None:
        self._size = size = len(cells)
        self._pruner, self._stationary = Pruner(topology_of(tree), size), isinstance(root, str) and root == "stationary"
        self._lengths, self._factors = tree.branch_lengths[None] / tree.height, np.array(factors).reshape(1, -1)
        if isinstance(root, str):
            root = np.full(size, 1 / size if root == "flat" else math.nan)
        self._root = np.array(root, dtype=np.float64).reshape(1, size)
        # The generator is linear in the rates.
        basis = (cells == np.arange(cells.max() + 1)[:, None, None]) * 1.0
        self._basis = (basis - np.eye(size) * basis.sum(2, keepdims=True)).reshape(len(basis), -1)

    def __call__(self, point: Floats, with_gradient: bool) -> tuple[float, Floats]:
        rates, root = np.exp(point), self._root
        generator = rates @ self._basis
        if self._stationary:
            # Adding a constant to every rate turns "pi Q = 0, and pi sums to 1" into one square system.
            inverse = np.linalg.pinv(generator.reshape(self._size, -1) + rates.max())
            root = (inverse.sum(0) * rates.max()).clip(min=0.0)[None]
        (value,), gradients = self._pruner.run(generator[None], self._lengths, self._factors, root, with_gradient)
        if not (math.isfinite(value) and with_gradient):
            return float(value) if math.isfinite(value) else -math.inf, np.zeros_like(point)
        by_generator = gradients[0][0]
        if self._stationary:
            by_generator -= np.outer(root, inverse @ gradients[3][0]).ravel()
        return float(value), rates * (self._basis @ by_generator)
