"""What every ancestral result has: a table, and a summary."""

from collections.abc import Sequence
from itertools import product
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

from torchthresh.io.ancestors import ancestral_table, root_note
from torchthresh.messages import counted
from torchthresh.shown import Block, Shown
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 6


class AtNodes(Shown):
    _tree: Tree
    _states: Sequence[str] | None = None

    def to_pandas(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each node, as `ancestral_table` gives."""
        return ancestral_table(self._tree, self, states or self._states, level)

    def _on(self, tree: Tree, states: Sequence[str] | None = None) -> Self:
        """This result, with its tree and any names for its states. It may be frozen."""
        self.__dict__.update(_tree=tree, _states=states)
        return self

    def blocks(self) -> list[Block]:
        tree, root = self._tree, root_note(getattr(self, "root", None))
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
        combined = SimpleNamespace(state_probs=result.joint_probs.flatten(1), root=getattr(self, "root", None))
        return ancestral_table(self._tree, combined, names, level)
