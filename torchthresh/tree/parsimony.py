"""The least number of changes that a tree needs."""

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.tree.arrays import Tree


def parsimony(tree: Tree, allowed: Flags) -> Floats:
    """`[...]` The fewest changes that give `[..., num_tips, num_states]`, where any change of state counts as one."""
    costs = np.zeros((tree.num_nodes, allowed.shape[-1], *allowed.shape[:-2]), dtype=np.float32)
    costs[: tree.num_tips] = np.where(np.moveaxis(allowed, (-2, -1), (0, 1)), 0.0, np.inf)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        costs[parent] += np.minimum(costs[node], costs[node].min(0) + 1)
    return costs[-1].min(0).astype(np.float64)
