"""Putting a user's values in the order of a tree's tips."""

from typing import Any

from torchthresh.messages import listed
from torchthresh.tree.arrays import Tree


def in_tip_order(name: str, values: Any, tree: Tree, rows: bool = True) -> Any:
    """A pandas object whose index holds names, in the order of the tips. Anything else is in that order already.

    Args:
        rows: Whether a table has the tips in its rows. If not, they are in its columns.
    """
    if not rows and hasattr(values, "columns"):
        return in_tip_order(name, values.T, tree).T
    if not hasattr(values, "iloc") or tuple(values.index) == tree.tip_names:
        return values
    if values.index.dtype.kind in "iu" and not set(map(str, values.index)) >= set(tree.tip_names):
        if list(values.index) != list(range(tree.num_tips)):
            raise ValueError(f"{name} is indexed by row numbers that are not the tips'. Index it by tip name.")
        return values
    values = values.set_axis(values.index.map(str))
    if values.index.has_duplicates or (absent := [tip for tip in tree.tip_names if tip not in values.index]):
        problem = "repeats a name" if values.index.has_duplicates else f"has no row for {listed(absent)}"
        raise ValueError(f"{name} {problem}. read_traits matches a table to a tree, and reports what is left over.")
    return values.loc[list(tree.tip_names)]
