"""Simulated trees, for demonstrations, tests and benchmarks."""

from numbers import Integral

import numpy as np

from torchthresh.remedies import Argument, Message
from torchthresh.tree.arrays import Tree


def simulate_tree(num_tips: int, seed: int | None = None) -> Tree:
    """A pure-birth tree of height 1, with tips named t1, t2 and so on."""
    if not (isinstance(num_tips, Integral) and num_tips >= 2):
        raise ValueError(Message(Argument("num_tips"), f" must be a whole number of at least 2, not {num_tips!r}."))
    generator = np.random.default_rng(seed)
    # Back in time, k lineages wait an exponential time of rate k, and then a random pair joins.
    ages = np.append(np.zeros(num_tips), np.cumsum(generator.exponential(1 / np.arange(num_tips, 1, -1))))
    parents, lineages = np.full(2 * num_tips - 1, -1), list(range(num_tips))
    for node, chances in enumerate(generator.random((num_tips - 1, 2)).tolist(), start=num_tips):
        for chance in chances:
            at = int(chance * len(lineages))
            parents[lineages[at]], lineages[at] = node, lineages[-1]
            lineages.pop()
        lineages.append(node)
    return Tree(parents, (ages[parents] - ages) / ages[-1], [f"t{tip + 1}" for tip in range(num_tips)])
