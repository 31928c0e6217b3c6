"""The branches on which changes are counted."""

import numpy as np

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.tree import Tree


class Skeleton:
    """A tree without the tips that have no data, and then without the nodes that have one child.

    Each of its branches is a run of the whole tree's, which are its *pieces*. Its root is the most recent common
    ancestor of the tips that have data.

    Args:
        weights: `[num_tips, num_states]` The probability of each tip's data. If they are all equal, it has none.
        seen_as: The state that is mapped, for each of those states.

    Attributes:
        likeliest: `[num_tips, num_mapped]` The states that suit each tip's data best.
        branch: `[num_nodes]` The branch here that holds the whole tree's branch above a node, or -1.
        top, bottom: `[branches]` The nodes of the whole tree at the ends of each.
        pieces: The nodes of the whole tree whose branches are held: one branch here after another, each from its top.
        starts: `[branches + 1]` Where those of each begin.
    """

    def __init__(self, tree: Tree, weights: Floats, seen_as: Ints | None = None) -> None:
        if seen_as is not None:
            weights = np.stack([weights[:, seen_as == state].max(1) for state in range(seen_as.max() + 1)], axis=1)
        self.likeliest: Flags = weights >= (1 - 1e-9) * weights.max(1, keepdims=True)
        self.has_data: Flags = ~self.likeliest.all(1)
        lowest = _nearest_kept_below(tree, self.has_data)
        held = np.flatnonzero((lowest >= 0) & (lowest != lowest[-1]))[::-1]
        self.pieces = held[np.argsort(lowest[held], kind="stable")]
        self.bottom, first, branches = np.unique(lowest[self.pieces], return_index=True, return_inverse=True)
        self.top, self.starts = tree.parents[self.pieces[first]], np.append(first, len(held))
        self.branch = np.full(tree.num_nodes, -1)
        self.branch[self.pieces] = branches

    @property
    def is_whole(self) -> bool:
        """Whether it is the tree as given."""
        return len(self.bottom) == len(self.branch) - 1


def _nearest_kept_below(tree: Tree, has_data: Flags) -> Ints:
    """`[num_nodes]` The most recent common ancestor of a node's tips that have data, or -1."""
    lowest = np.where(has_data, np.arange(tree.num_tips), -1).tolist() + [-1] * (tree.num_nodes - tree.num_tips)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        if lowest[node] >= 0:
            lowest[parent] = lowest[node] if lowest[parent] < 0 else parent
    return np.array(lowest)
