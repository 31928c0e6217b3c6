"""Trees as flat arrays."""

from torchthresh.tree.arrays import Tree, check_tree

__all__ = ["Tree", "check_tree"]
