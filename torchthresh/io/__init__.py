"""Files to trees and trait tables."""

from torchthresh.io.traits import Traits, read_traits
from torchthresh.io.trees import read_tree, read_trees

__all__ = ["Traits", "read_traits", "read_tree", "read_trees"]
