"""Ancestral results as a table, and as an annotated tree."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchthresh.tree import Tree, convert
from torchthresh.tree.clades import tip_ranges

if TYPE_CHECKING:
    import pandas as pd

HiddenStates = tuple[tuple[int, str], ...]
"""For each of a chain's own states: the state that is seen, and a word to tell it from others seen alike."""


def node_values(tree: Tree, posterior: Any, name: str) -> np.ndarray | None:
    """A field of one ancestral posterior, if it has it."""
    if (values := getattr(posterior, name, None)) is None:
        return None
    if hasattr(posterior, "joint_probs"):
        raise ValueError(
            "posterior is of several traits. For a fit of two, give its .first or .second; plot_pair draws both."
        )
    if values.dim() != 1 + name.endswith("_probs") or len(values) != tree.num_nodes:
        raise ValueError(
            f"posterior must be for this tree and have no batch, but its {name} has shape {tuple(values.shape)}. "
            "See average_ancestral."
        )
    return values.detach().double().cpu().numpy()


def root_note(root: object) -> str | None:
    """How a posterior's `root` was treated, in words."""
    return {"fitted": "root fixed at its estimate", "integrated": "root integrated out"}.get(str(root))


def state_names(states: Sequence[str] | None, count: int) -> list[str]:
    if states is not None and len(states) != count:
        raise ValueError(f"states must name each of the {count} states, but holds {len(states)}.")
    return [str(state) for state in (range(count) if states is None else states)]


def hidden_states(tree: Tree, posterior: Any, states: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The probability at each node of each of a chain's own states, by name, if any are hidden."""
    context = getattr(posterior, "context", None)
    if context is None or not context.hidden:
        return {}
    names = state_names(states, posterior.state_probs.shape[-1])
    columns = np.transpose(node_values(tree, posterior, "hidden_probs"))  # type: ignore[arg-type]
    return dict(zip(hidden_names(context.hidden, names), columns, strict=True))


def hidden_names(hidden: HiddenStates, states: Sequence[str]) -> list[str]:
    """From the state that each is seen as, and what tells it from the others that are."""
    return [f"{states[seen]} ({kind})" if kind else states[seen] for seen, kind in hidden]


def clade_columns(tree: Tree) -> dict[str, Any]:
    """What names each node in a table."""
    first, last = np.array(tree.tip_names, dtype=object)[np.array(convert.spanning_tips(tree.parents)).T]
    return {
        "node": np.arange(tree.num_nodes),
        "first_tip": first,
        "last_tip": last,
        "num_tips": tip_ranges(tree)[1],
        "depth": tree.depths,
    }


@torch.no_grad()
def ancestral_table(
    tree: Tree, posterior: Any, states: Sequence[str] | None = None, level: float = 0.95
) -> "pd.DataFrame":
    """A row for each node, keyed by its clade: the common ancestor of `first_tip` and `last_tip`, with `num_tips`.

    The other columns are whichever the posterior has of `mean`, `sd`, the central interval's `lower` and `upper`, and
    `prob_` with each state's name. A model with hidden states adds `hidden_` for each of those, and a sample of trees
    each clade's `support`. For a fit with a `root_mean`, `root` follows: "fitted" or "integrated". If the tree's inner
    nodes have labels, so does `label`, with those and the tips' names.
    """
    import pandas as pd

    columns = clade_columns(tree)
    if (support := node_values(tree, posterior, "support")) is not None:
        columns["support"] = support
    if (variance := node_values(tree, posterior, "variance")) is not None:
        columns |= {"mean": node_values(tree, posterior, "mean"), "sd": np.sqrt(variance)}
    if hasattr(posterior, "quantile"):
        columns["lower"], columns["upper"] = (
            posterior.quantile([(1 - level) / 2, (1 + level) / 2]).double().cpu().numpy().T
        )
    if (probs := node_values(tree, posterior, "state_probs")) is not None:
        columns |= {
            f"prob_{name}": column for name, column in zip(state_names(states, probs.shape[1]), probs.T, strict=True)
        }
    columns |= {f"hidden_{name}": column for name, column in hidden_states(tree, posterior, states).items()}
    if (root := getattr(posterior, "root", None)) is not None:
        columns["root"] = root
    if any(tree.inner_labels):
        columns["label"] = tree.tip_names + tree.inner_labels
    return pd.DataFrame(columns)


def to_nexus(tree: Tree, table: "pd.DataFrame") -> str:
    """The tree with an `ancestral_table`'s results at its nodes, in BEAST's style, for FigTree and ggtree."""
    results = table.drop(
        columns=["node", "first_tip", "last_tip", "num_tips", "depth", "label"], errors="ignore"
    ).select_dtypes("number")
    if len(results) != tree.num_nodes:
        raise ValueError(
            f"table must have a row for each of the tree's {tree.num_nodes} nodes, but has {len(results)}."
        )
    keys: list[str] = []
    for name in results:
        key = re.sub(r"[^A-Za-z0-9_]", "_", str(name))
        keys.append(f"{key}_{len(keys)}" if key in keys else key)
    comments = [
        "[&" + ",".join(f"{key}={value:.8g}" for key, value in zip(keys, row, strict=True)) + "]"
        for row in results.to_numpy().tolist()
    ]
    labels = [convert.quoted(name) for name in tree.tip_names]
    numbers = [str(tip + 1) for tip in range(tree.num_tips)]
    newick = convert.to_newick(tree.parents, tree.branch_lengths, [*numbers, *tree.inner_labels], comments)
    note = root_note(table["root"].iloc[0]) if "root" in table else None
    lines = [
        "#NEXUS" if note is None else f"#NEXUS\n[Ancestral states, with the {note}]",
        "\nBegin taxa;",
        f"\tDimensions ntax={tree.num_tips};\n\tTaxlabels",
        *(f"\t\t{label}" for label in labels),
        "\t\t;\nEnd;\n\nBegin trees;\n\tTranslate",
        ",\n".join(f"\t\t{number} {label}" for number, label in zip(numbers, labels, strict=True)),
        f"\t\t;\ntree TREE1 = [&R] {newick}\nEnd;\n",
    ]
    return "\n".join(lines)
