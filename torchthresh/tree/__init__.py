"""Trees as flat arrays."""

from torchthresh.tree.arrays import Tree

__all__ = ["Tree"]
