"""How often a trait has changed, which is the real sample size of a correlation."""

import numpy as np

from torchthresh.inference.data import Data
from torchthresh.messages import FitWarning, counted, warn

_FEW = 2


def fewest_changes(data: Data) -> int:
    """The parsimony score, where any change of state counts as one."""
    tree = data.tree
    costs = np.zeros((tree.num_nodes, data.num_states))
    costs[: tree.num_tips] = np.where(data.weights.cpu().numpy() > 0, 0.0, np.inf)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        costs[parent] += np.minimum(costs[node], costs[node].min() + 1)
    return int(costs[-1].min())


def warn_of_few_changes(traits: dict[str, Data]) -> None:
    counts = {name: fewest_changes(data) for name, data in traits.items()}
    if few := [f"{counted(count, 'change')} in {name}" for name, count in counts.items() if count <= _FEW]:
        warn(
            f"Parsimony needs only {', and '.join(few)}. So few events are weak evidence of correlated evolution, "
            "whatever the number of tips, the interval or the p-value: anything else that changed on the same branch "
            "would do as well.",
            FitWarning,
        )
