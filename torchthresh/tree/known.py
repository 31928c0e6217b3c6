"""The tips that stand for known ancestors."""

from torchthresh.tree.arrays import Tree

PREFIX = "known at "


def known_tips(tree: Tree) -> list[int]:
    """They come after the others."""
    found = []
    for tip in range(tree.num_tips - 1, -1, -1):
        if not (tree.tip_names[tip].startswith(PREFIX) and tree.branch_lengths[tip] == 0):
            break
        found.append(tip)
    return found
