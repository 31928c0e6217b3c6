"""Results over a sample of trees."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import check_level
from torchthresh.histories.history import Mapped
from torchthresh.histories.sources import Source, pooled
from torchthresh.io.ancestors import node_values
from torchthresh.io.nodes import AtNodes, Context
from torchthresh.tree import Tree
from torchthresh.tree.clades import common_ancestors, most_credible, same_clades

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TreeAverage(Mapped, AtNodes):
    """Ancestors averaged over trees. A field is None if the model has no such thing. `history` draws on all the trees.

    Attributes:
        tree: The most credible of them, whose nodes these are. On another tree, a node stands for the most recent
            common ancestor of its tips, which may have other descendants too.
        support: `[num_nodes]` The share of the trees that have exactly that clade.
    """

    tree: Tree
    support: Tensor
    mean: Tensor | None
    variance: Tensor | None
    state_probs: Tensor | None
    hidden_probs: Tensor | None
    context: Context = field(repr=False)
    map_source: Source | None = field(default=None, repr=False)


def check_sample(trees: Any) -> list[Tree]:
    found = list(trees) if isinstance(trees, list | tuple) else [trees]
    if not found or not all(isinstance(each, Tree) and each.tip_names == found[0].tip_names for each in found):
        raise ValueError(
            "tree must be a Tree, or a list of trees with the same tips in the same order, as read_trees gives."
        )
    return found


@torch.no_grad()
def average_over_trees(trees: Sequence[Tree], posteriors: Iterable[Any]) -> TreeAverage:
    """Average an ancestral result for each tree, with every tree counting equally.

    ```
    average_over_trees(trees, (fit(tree, y).ancestral("integrated") for tree in trees))
    ```
    """
    trees = check_sample(trees)
    reference, sums, kept = trees[most_credible(trees)], dict[str, Any](), []
    for number, posterior in enumerate(posteriors):
        if number == len(trees):
            raise ValueError(f"posteriors holds more than one result for each of the {len(trees)} trees.")
        tree = trees[number]
        found = {
            name: node_values(tree, posterior, name) for name in ("mean", "variance", "state_probs", "hidden_probs")
        }
        if (mean := found["mean"]) is not None:
            # About the first tree's means, so that a large mean costs the variance no digits.
            origin = sums.setdefault("origin", mean.mean())
            found["variance"] = found["variance"] + (mean - origin) ** 2
        nodes = common_ancestors(reference, tree)
        sums |= {name: sums.get(name, 0) + values[nodes] for name, values in found.items() if values is not None}
        sums["support"] = sums.get("support", 0) + (same_clades(reference, tree) >= 0) * 1.0
        kept.append(getattr(posterior, "map_source", None))
    if len(kept) != len(trees):
        raise ValueError(f"posteriors must hold a result for each of the {len(trees)} trees, not {len(kept)}.")
    origin = sums.pop("origin", None)
    means = {name: torch.from_numpy(total / len(trees)) for name, total in sums.items()}
    if origin is not None:
        means["variance"] = (means["variance"] - (means["mean"] - origin) ** 2).clamp(min=0.0)
    context = getattr(posterior, "context", Context(reference))
    return TreeAverage(
        tree=reference,
        support=means["support"],
        mean=means.get("mean"),
        variance=means.get("variance"),
        state_probs=means.get("state_probs"),
        hidden_probs=means.get("hidden_probs"),
        context=context._replace(tree=reference),
        map_source=pooled(kept, np.ones(len(trees)), reference),
    )


def compare_summary(table: "pd.DataFrame", level: float = 0.95) -> "pd.DataFrame":
    """From `compare` on a sample of trees, a row for each trait and model, best first.

    `trees` counts those on which it was ranked, and `share_best` is how often it came first. Then come its mean
    `weight` and its median `delta_aic`, each with its central spread among the trees, which is no confidence
    interval.
    """
    if not {"trait", "tree", "model", "weight", "delta_aic", "best"} <= set(getattr(table, "columns", ())):
        raise ValueError("table must be what compare gives for a list of trees.")
    tail, groups = check_level(level), table.groupby(["trait", "model"], sort=False)
    summary = groups.agg(trees=("weight", "count"), share_best=("best", "sum"))
    summary["share_best"] /= summary["trees"]
    for name, middle in ("weight", "mean"), ("delta_aic", "median"):
        summary[name] = groups[name].agg(middle)
        summary[f"{name}_lower"], summary[f"{name}_upper"] = (groups[name].quantile(end) for end in (tail, 1 - tail))
    summary = summary.reset_index()
    order = np.lexsort((-summary["weight"].fillna(-1), summary.groupby("trait", sort=False).ngroup()))
    return summary.iloc[order].reset_index(drop=True)
