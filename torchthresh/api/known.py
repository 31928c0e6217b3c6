"""What is known of an ancestor, as from a fossil."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.models.data import as_trait, looks_discrete
from torchthresh.tree import Tree
from torchthresh.tree.known import PREFIX

Node = int | str | Iterable[str]


def with_known_nodes(tree: Tree, y: Any, known: Mapping[Any, float]) -> tuple[Tree, Tensor]:
    """A tree and a trait that also hold the states, or values, of some inner nodes.

        tree, y = with_known_nodes(tree, y, {("Homo", "Pan"): 1})

    Each becomes a new tip, after the others, on a branch of length 0 below its node. So every model, fit and figure
    takes it, and the likelihood is that of the tips and these nodes together. Inner nodes keep their order, but not
    their indices; `mrca` finds them.

    Args:
        known: By node: a tuple of tips, for their common ancestor; an inner node's label; or its index.
    """
    return with_tips_below(tree, list(known)), with_values(as_trait(tree, y), list(known.values()))


def with_tips_below(tree: Tree, nodes: list[Node]) -> Tree:
    found = [int(node) if isinstance(node, Integral) else tree.mrca(node) for node in nodes]  # type: ignore[arg-type]
    names = [PREFIX + _name(node) for node in nodes]
    for node, given in zip(found, nodes, strict=True):
        if not tree.num_tips <= node < tree.num_nodes:
            raise ValueError(
                f"{_name(given)!r} is not an inner node. Name two tips, or more, for their common ancestor. A tip's "
                "own state belongs in the trait."
            )
    if len(set(names)) < len(names):
        raise ValueError("The same node is given twice. Give it one state.")
    tips, added = tree.num_tips, len(found)
    parents = np.insert(tree.parents, tips, found) + added
    parents[-1] = -1
    return Tree(
        parents, np.insert(tree.branch_lengths, [tips] * added, 0.0), [*tree.tip_names, *names], tree.inner_labels
    )


def with_values(y: Tensor, values: list[float]) -> Tensor:
    if bad := [value for value in values if not (isinstance(value, Real | Tensor) and np.isfinite(float(value)))]:
        raise ValueError(f"known must give a number for each node, not {bad[0]!r}. States are numbered from 0.")
    added = y.new_tensor([float(value) for value in values])
    if y.dim() == 1:
        return torch.cat([y, added])
    if not looks_discrete(added) or (added >= y.shape[1]).any():
        raise ValueError(f"known must give states from 0 to {y.shape[1] - 1}.")
    return torch.cat([y, torch.nn.functional.one_hot(added.long(), y.shape[1]).to(y)])


def _name(node: Node) -> str:
    if isinstance(node, Integral):
        return f"node {node}"
    return node if isinstance(node, str) else " and ".join(node)  # type: ignore[arg-type]
