"""Sums from the root down to each node, in a number of tensor steps that is the logarithm of the tree's depth."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchthresh.tree import Tree

_jumps: WeakKeyDictionary[Tree, np.ndarray] = WeakKeyDictionary()


def path_sums(tree: Tree, values: Tensor, log_scale: Tensor | None = None) -> Tensor:
    """`[..., num_nodes]` For each node, the sum of `values` over itself and its ancestors.

    With `log_scale`, an ancestor's term is multiplied by `exp(log_scale[ancestor] - log_scale[node])`.
    """
    # One more node, above the root, holds 0 and is its own ancestor.
    total = torch.nn.functional.pad(values, (0, 1))
    scale = None if log_scale is None else torch.nn.functional.pad(log_scale, (0, 1))
    for ancestors in torch.from_numpy(_ancestors(tree)).to(values.device):
        above = total.index_select(-1, ancestors)
        total = total + (above if scale is None else above * (scale.index_select(-1, ancestors) - scale).exp())
    return total[..., :-1]


def gains(tree: Tree, log_scale: Tensor) -> Tensor:
    """`[..., num_nodes]` What each branch multiplies its parent's deviation by, under a `Drift`. The root's is 1."""
    above = torch.from_numpy(np.append(tree.parents[:-1], tree.num_nodes - 1)).to(log_scale.device)
    return torch.exp(log_scale[..., above] - log_scale)


def levels(tree: Tree) -> list[np.ndarray]:
    """The nodes that are one branch below the root, then two, and so on."""
    depths = path_sums(tree, torch.ones(tree.num_nodes, dtype=torch.int64, device="cpu")).numpy()
    return np.split(np.argsort(depths, kind="stable"), np.cumsum(np.bincount(depths))[:-1])[2:]


def _ancestors(tree: Tree) -> np.ndarray:
    """Row `j` holds each node's ancestor `2^j` branches up."""
    if tree not in _jumps:
        rows = [np.append(tree.parents[:-1], [tree.num_nodes] * 2)]
        while (further := rows[-1][rows[-1]]).min() < tree.num_nodes:
            rows.append(further)
        _jumps[tree] = np.array(rows)
    return _jumps[tree]
