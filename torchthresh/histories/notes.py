"""What a reader must be told of the counts in some maps."""

from collections.abc import Sequence

import numpy as np

from torchthresh.histories.maps import Maps
from torchthresh.messages import counted
from torchthresh.tree.parsimony import parsimony

_ENDS_DIFFER = (
    "A liability crosses its threshold endlessly, so a change is a branch whose two ends differ. A gain and a loss on "
    "one branch are not counted, as they are under a Markov model. Times include them, and so does a SIMMAP file, in "
    "which a reader therefore counts more changes."
)
_NOISE = (
    "Some species differ from their lineage by noise alone, which is not inherited. Those differences count as "
    "changes, and from_noise says how many they are."
)
_SKELETON = (
    "Changes are counted as if the tree had no tips without data, and no nodes with one child. Times, lineages and a "
    "SIMMAP file cover the whole tree. A distant outgroup with no data moves the root, and so the parameters and their "
    "priors. Drop such an outgroup first."
)
# A mean count within this many of the fewest possible says what the data do, whatever its cause.
_FEW = 5
# Tips are close to independent if more than this share of the shuffles among them need as few changes.
_SHUFFLES, _LEVEL = 200, 0.02
_TIMES_THE_FEWEST = 1.25


def fewest_changes(parts: Sequence[Maps]) -> int:
    """By parsimony, on the tree that needs the fewest."""
    distinct = {(part.tree.parents.tobytes(), part.skeleton.likeliest.tobytes()): part for part in parts}
    return min(int(parsimony(part.tree, part.skeleton.likeliest)) for part in distinct.values())


def what_counts(parts: Sequence[Maps]) -> list[str]:
    notes, share = [], np.concatenate([part.of_liability for part in parts]).mean()
    if 0 < share < 1:
        notes.append(
            f"Of these maps, {100 * share:.3g}% are from a threshold model and the rest from a Markov model, which "
            "count changes differently."
        )
    if share > 0:
        notes.append(_ENDS_DIFFER)
    if any(part.from_noise.any() for part in parts):
        notes.append(_NOISE)
    if not all(part.skeleton.is_whole for part in parts):
        notes.append(_SKELETON)
    return notes


def why_uncountable(parts: Sequence[Maps], fewest: int) -> str | None:
    """If the number of changes comes from the model rather than from the data, this says so."""
    total = sum(len(part.changes) for part in parts)
    mean = total / sum(len(part.states) for part in parts)
    if mean <= fewest + _FEW:
        return None
    undone, noise = sum(part.undone.sum() for part in parts), sum(part.from_noise.sum() for part in parts)
    if undone + noise > total / 2:
        causes = {"undone on the same branch": undone, "only noise": noise}
        reason = " and ".join(
            f"{count / total:.0%} are {cause}" for cause, count in causes.items() if count > total / 100
        )
    elif mean > _TIMES_THE_FEWEST * fewest and _tips_seem_independent(max(parts, key=lambda part: len(part.states))):
        reason = "relatives are hardly more alike than tips taken at random"
    else:
        return None
    return (
        f"The data cannot count the changes. The maps have {mean:,.0f} on average, but {reason}, so that number comes "
        f"from the model. What the data show is that there {'was' if fewest == 1 else 'were'} at least "
        f"{counted(fewest, 'change')}, by parsimony."
    )


def _tips_seem_independent(part: Maps) -> bool:
    """The shuffles have a seed of their own, so the same data always get the same answer."""
    likeliest, tips = part.skeleton.likeliest, np.flatnonzero(part.skeleton.has_data)
    rng, shuffled = np.random.default_rng(0), np.repeat(likeliest[None], 1 + _SHUFFLES, axis=0)
    for each in shuffled[1:]:
        each[tips] = likeliest[rng.permutation(tips)]
    scores = parsimony(part.tree, shuffled)
    return bool((scores[1:] <= scores[0]).mean() > _LEVEL)
