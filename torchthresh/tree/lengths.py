"""Branch lengths: checking those that a file gives, and making others."""

import numpy as np
from numpy.typing import NDArray

from torchthresh.messages import DataWarning, counted, warn
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.tree.convert import Parsed, describe

# Summary trees take each node's age from a different subset of a sample, so a child can come out slightly older than
# its parent. A branch more negative than this share of the tree's height is not that.
_SMALL_NEGATIVE = 0.05


def checked_lengths(tree: Parsed) -> NDArray[np.float64]:
    lengths, stem = np.append(tree.lengths[:-1], 0.0), tree.lengths[-1]
    if len(absent := np.flatnonzero(np.isnan(lengths))):
        place = "the tree" if len(absent) == len(lengths) - 1 else describe(int(absent[0]), tree.parents, tree.names)
        unit, grafen = (Argument("lengths", rule, of="read_tree") for rule in ("unit", "grafen"))
        raise ValueError(
            Message(
                f"Every branch needs a length, but {place} has none. Export the tree with its branch lengths",
                Remedy(", or use ", unit, " or ", grafen),
                ".",
            )
        )
    if stem and not np.isnan(stem):
        remedy = Remedy(" To model it, give ", Argument("root_variance"), ".")
        warn(Message(f"The root edge, of length {stem:g}, is ignored.", remedy), DataWarning)
    if lengths.min() >= 0:
        return lengths
    lowest = describe(int(lengths.argmin()), tree.parents, tree.names)
    if lengths.min() < -_SMALL_NEGATIVE * node_depths(tree.parents, lengths).max():
        raise ValueError(
            Message(
                f"Branch lengths must be finite and not negative, but {lowest} has {lengths.min():g}.",
                Remedy(" To raise all such lengths, use ", Argument("min_length", of="read_tree"), "."),
            )
        )
    warn(
        f"Negative lengths are set to 0 on {counted(int((lengths < 0).sum()), 'branch')}; the lowest is "
        f"{lengths.min():g}, on {lowest}.",
        DataWarning,
    )
    return lengths.clip(min=0.0)


def node_depths(parents: NDArray[np.int64], lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    depths, above = lengths.tolist(), parents.tolist()
    for node in reversed(range(len(above) - 1)):
        depths[node] += depths[above[node]]
    return np.array(depths)


def sums_below(parents: NDArray[np.int64], at_tips: NDArray[np.bool_]) -> NDArray[np.int64]:
    """`[num_nodes]` How many of the marked tips each node's clade holds."""
    counts = at_tips.astype(int).tolist() + [0] * (len(parents) - len(at_tips))
    for node, parent in enumerate(parents[:-1].tolist()):
        counts[parent] += counts[node]
    return np.array(counts)


def made_lengths(parents: NDArray[np.int64], num_tips: int, rule: str) -> NDArray[np.float64]:
    """By Grafen's rule, a node's age is one less than its number of tips, scaled so that the root's is 1."""
    if rule == "unit":
        return np.append(np.ones(len(parents) - 1), 0.0)
    if rule != "grafen":
        raise ValueError(Message(Argument("lengths"), f" must be 'unit' or 'grafen', not {rule!r}."))
    ages = (sums_below(parents, np.ones(num_tips, dtype=bool)) - 1) / max(num_tips - 1, 1)
    return ages[parents] - ages
