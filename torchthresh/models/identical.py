"""Tips at distance 0 from each other, whose data no change along the tree can explain."""

from collections.abc import Sequence

import numpy as np

from torchthresh.distributions import PhyloThreshold
from torchthresh.messages import collected, counted, listed
from torchthresh.models.data import Data
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.report import impossible
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.spectral import SpectralSolver

_SETS_SHOWN = 10


def identical_tips(data: Data, has_states: bool, ways: Sequence[Remedy] = ()) -> Message | None:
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
    if has_states:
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
    if has_states:
        trouble = f"The data are impossible at {shown}: {count} are at distance 0 from each other, but disagree."
    else:
        trouble = f"Exact values have no density at {shown}: {count} at distance 0 from each other or from the root."
    return Message(
        f"{trouble} To go on, ",
        *ways,
        "give every branch a least length, with ",
        Argument("Tree.with_min_length"),
        "; or keep one tip of each set, with ",
        Argument("Tree.drop_tips"),
        ".",
    )


def conflicting_tips(data: Data) -> str | None:
    """A message that names tips whose states disagree, and which are too close for any liability to tell apart."""
    with collected():
        model = PhyloThreshold(data.tree, thresholds=tuple(range(data.num_states - 1)), validate_args=False)
        solver = model.conditioned(data.y, data.weighted).solver
        assert isinstance(solver, SpectralSolver)
        task, problem = solver.source()
        planner = make_planner(task, problem.pack())
        list(planner)
    return impossible(planner.report.conflicts) if planner.report.conflicts else None


def check_identical_tips(data: Data, has_states: bool) -> None:
    """For a model that has no noise at the tips."""
    if message := identical_tips(data, has_states):
        raise ValueError(message)


def ways_with_noise(residual: bool, model: str | None = None) -> list[Remedy]:
    """`residual` is whether that argument applies, and with it `tip_variance`. `model` has noise of its own."""
    ways = []
    if residual:
        ways.append(Remedy("allow noise at the tips, with ", Argument("residual", True), "; "))
        ways.append(Remedy("give known noise, as ", Argument("tip_variance"), "; "))
    if model is not None:
        ways.append(Remedy("fit ", Argument("model", model), ", which has noise at the tips; "))
    return ways
