"""Statistics of traits on a tree, for many simulated traits at once."""

import numpy as np

from torchthresh.compiled import Flags, Floats
from torchthresh.tree import Tree
from torchthresh.tree.clades import tip_ranges
from torchthresh.tree.parsimony import parsimony as parsimony


class Splits:
    """The inner nodes that have observed tips below two or more children. Each sets those tips against one another.

    Attributes:
        distance: The mean distance between such tips, through the node.
        weight: The number of those children, less one. So a polytomy counts as the forks that would resolve it.
    """

    def __init__(self, tree: Tree, observed: Flags) -> None:
        from scipy.sparse import csr_array

        self._first, self._size = tip_ranges(tree)
        self._drawn, self._observed = np.argsort(self._first[: tree.num_tips]), observed
        children = np.arange(tree.num_nodes - 1)
        family = csr_array((np.ones(len(children)), (tree.parents[:-1], children)), (tree.num_nodes,) * 2)
        self._count = self._sums(np.ones((tree.num_tips, 1)))
        forks = (family @ (self._count > 0))[:, 0]
        self._nodes = np.flatnonzero(forks > 1)
        self._family, self.weight = family[self._nodes], forks[self._nodes] - 1
        self._pairs = self._across(self._count**2 / 2)
        depths = self._across(self._count * self._sums(tree.depths[: tree.num_tips, None])) / self._pairs
        self.distance = (depths[:, 0] - 2 * tree.depths[self._nodes]).clip(min=0.0)

    def differences(self, values: Floats) -> Floats:
        """`[splits, count]` The mean squared difference across each, from `[num_tips, count]`."""
        within = self._count * self._sums(values**2) - self._sums(values) ** 2
        return self._across(within).clip(min=0.0) / self._pairs

    def _sums(self, values: Floats) -> Floats:
        """`[num_nodes, count]` Over the observed tips of each clade."""
        ordered = np.where(self._observed[:, None], values, 0.0)[self._drawn]
        running = np.pad(ordered.cumsum(0), [(1, 0), (0, 0)])
        return running[self._first + self._size] - running[self._first]

    def _across(self, within: Floats) -> Floats:
        """From a sum over the pairs within each clade, that over the pairs which meet at its node."""
        return within[self._nodes] - self._family @ within
