"""Files to trees and trait tables."""

from torchthresh.io.tables.files import read_traits
from torchthresh.io.tables.traits import Traits
from torchthresh.io.trees.files import read_tree, read_trees

__all__ = ["Traits", "read_traits", "read_tree", "read_trees"]
