"""What every ancestral result has: a table, and a summary."""

from collections.abc import Sequence
from itertools import product
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from torchthresh.io.ancestors import HiddenStates, ancestral_table, root_note
from torchthresh.messages import counted
from torchthresh.shown import Block, Shown
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 6


class Context(NamedTuple):
    """What a table or a figure must know of an ancestral result, beside its numbers."""

    tree: Tree
    states: Sequence[str] | None = None
    """Their names."""
    root: str | None = None
    """For a fit with a `root_mean`: "fitted" or "integrated"."""
    ordered: bool = True
    hidden: HiddenStates = ()


class AtNodes(Shown):
    context: Context

    @property
    def root(self) -> str | None:
        """From a fit with a `root_mean`, "fitted" or "integrated"; and otherwise None."""
        return self.context.root

    @property
    def ordered(self) -> bool:
        """False if the states have no order, so that a figure does not colour them as if they had."""
        return self.context.ordered

    def to_pandas(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each node, as `ancestral_table` gives."""
        return ancestral_table(self.context.tree, self, states or self.context.states, level)

    def blocks(self) -> list[Block]:
        tree, root = self.context.tree, root_note(self.root)
        title = f"Ancestors at {counted(tree.num_nodes, 'node')} of a tree of {counted(tree.num_tips, 'tip')}"
        title += f", with the {root}." if root else "."
        if batch := tuple(getattr(getattr(self, "log_likelihood", None), "shape", ())):
            return [title, f"They are for a batch of shape {batch}. average_ancestral averages over one of draws."]
        table = self.to_pandas().drop(columns="root", errors="ignore")
        largest = table.iloc[::-1].sort_values("num_tips", ascending=False, kind="stable").head(_SHOWN)
        return [title, largest, "Those are the root and the largest clades. to_pandas() has every node."]


class JointAtNodes(AtNodes):
    """For several traits."""

    def to_pandas(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each node, with the probability of each combination of states. `states` names the combinations."""
        result: Any = self
        if result.log_likelihood.dim():
            raise ValueError("to_pandas is for a posterior with no batch. See average_ancestral.")
        names = states or ["_".join(map(str, each)) for each in product(*map(range, result.joint_probs.shape[1:]))]
        combined = SimpleNamespace(state_probs=result.joint_probs.flatten(1), root=self.root)
        return ancestral_table(self.context.tree, combined, names, level)
