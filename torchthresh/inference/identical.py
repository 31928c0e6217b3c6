"""Tips at distance 0 from each other, whose data no change along the tree can explain."""

from collections.abc import Sequence

import numpy as np

from torchthresh.inference.data import Data
from torchthresh.messages import counted, listed

_SETS_SHOWN = 10


def identical_tips(data: Data, discrete: bool, ways: Sequence[str] = ()) -> str | None:
    """A message that counts all such tips and names the ways on, or None if there is none.

    Args:
        ways: Those that the caller's model has, from `ways_with_noise`. Mending the tree is always one.
    """
    tree, observed = data.tree, data.observed.cpu().numpy()
    places = list(range(tree.num_nodes))
    for node in np.flatnonzero(tree.branch_lengths[:-1] == 0)[::-1].tolist():
        places[node] = places[tree.parents[node]]
    together: dict[int, list[int]] = {}
    for tip in np.flatnonzero(observed).tolist():
        together.setdefault(places[tip], []).append(tip)
    if discrete:
        allowed = (data.weights > 0).cpu().numpy()
        sets = [tips for tips in together.values() if not allowed[tips].all(0).any()]
    else:
        sets = [tips for place, tips in together.items() if len(tips) > 1 or place == tree.num_nodes - 1]
    if not sets:
        return None
    count = f"{counted(sum(map(len, sets)), 'tip')} in {counted(len(sets), 'set')}"
    shown = "; ".join(listed(tree.tip_names[tip] for tip in tips) for tips in sets[:_SETS_SHOWN])
    if len(sets) > _SETS_SHOWN:
        shown += f"; and {counted(len(sets) - _SETS_SHOWN, 'more set')}"
    if discrete:
        trouble = f"The data are impossible at {shown}: {count} are at distance 0 from each other, but disagree."
    else:
        trouble = f"Exact values have no density at {shown}: {count} at distance 0 from each other or from the root."
    return (
        f"{trouble} To go on, {''.join(ways)}give every branch a least length, with Tree.with_min_length; "
        "or keep one tip of each set, with Tree.drop_tips."
    )


def check_identical_tips(data: Data, discrete: bool) -> None:
    """For a model that has no noise at the tips."""
    if message := identical_tips(data, discrete):
        raise ValueError(message)


def ways_with_noise(residual: bool, model: str | None = None) -> list[str]:
    """`residual` is whether that argument applies, and with it `tip_variance`. `model` has noise of its own."""
    ways = ["allow noise at the tips, with residual=True; ", "give known noise, as tip_variance; "] if residual else []
    return ways if model is None else [*ways, f"fit the model {model}, which has noise at the tips; "]
