"""What stochastic maps say, and the method that ancestral results have for drawing them."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchthresh.arguments import check_count, check_level
from torchthresh.compiled import Floats, Ints
from torchthresh.histories.maps import Maps
from torchthresh.histories.notes import fewest_changes, what_counts, why_uncountable
from torchthresh.histories.simmap import simmap_text
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source
from torchthresh.io.ancestors import clade_columns, state_names
from torchthresh.messages import FitWarning, counted, warn
from torchthresh.shown import Block, Shown
from torchthresh.tree import Tree
from torchthresh.tree.clades import common_ancestors, same_clades

if TYPE_CHECKING:
    import pandas as pd


class History(Shown):
    """Stochastic maps: histories of a discrete trait that are drawn from its posterior. Printing shows the summary.

    Ages are times before the highest tip. Intervals are central ones over the maps. Each table takes the `states`'
    names.

    Attributes:
        tree: The tree. Over a sample of trees, the one that the nodes and branches refer to.
        changes: `[num_maps, from, to]` The number of each kind of change. They are counted as if the tree had no tips
            without data, and no nodes with one child.
        time_in_state: `[num_maps, num_states]` Summed over all branches.
        fewest_changes: The least number that the tips need, by parsimony.
        countable: False if the number of changes comes from the model rather than the data. There is then a warning.
        note: What counts as a change, and whether the data can count them, if that needs saying.
    """

    def __init__(self, source: Source, num_maps: int) -> None:
        parts = source.maps(num_maps)
        alike = itertools.groupby(parts, lambda part: (id(part.tree), part.skeleton.likeliest.tobytes()))
        self._parts = [Maps.joined(list(some)) for _, some in alike]
        self.tree: Tree = source.reference or parts[0].tree
        self.num_maps, self.num_states = num_maps, parts[0].num_states
        self.changes = torch.from_numpy(np.concatenate([part.counts() for part in self._parts]))
        self.time_in_state = torch.from_numpy(np.concatenate([part.times() for part in self._parts]))
        self._noise = np.concatenate([part.from_noise for part in self._parts])
        self.fewest_changes = fewest_changes(self._parts)
        doubt = why_uncountable(self._parts, self.fewest_changes)
        self.countable = doubt is None
        self.note = " ".join(filter(None, [doubt, *what_counts(self._parts)])) or None
        if doubt:
            warn(doubt, FitWarning)

    @cached_property
    def node_states(self) -> Tensor:
        """`[num_maps, num_nodes]` On another tree, a node stands for the most recent common ancestor of its tips."""
        states = [part.states[:, common_ancestors(self.tree, part.tree)] for part in self._parts]
        return torch.from_numpy(np.concatenate(states))

    @cached_property
    def state_probs(self) -> Tensor:
        """`[num_nodes, num_states]` The share of maps with each state."""
        counts = torch.stack([(self.node_states == state).sum(0) for state in range(self.num_states)], dim=-1)
        return counts.double() / self.num_maps

    @cached_property
    def change_probs(self) -> Tensor:
        """`[num_nodes, from, to]` The chance of such a change on the branch above a node, in trees that have it."""
        maps, nodes, start, end, _ = self._changes
        size, shape = self.num_states, (self.tree.num_nodes, self.num_states, self.num_states)
        return torch.from_numpy(self._chances(maps, (nodes * size + start) * size + end, shape))

    def lineages(self, ages: ArrayLike) -> Tensor:
        """`[num_maps, num_ages, num_states]` The number of lineages in each state."""
        given = np.atleast_1d(np.asarray(ages, dtype=np.float64))
        if given.ndim != 1 or not (given >= 0).all():
            raise ValueError("ages must be a list of times before the highest tip, each at least 0.")
        increasing, order = np.unique(given, return_inverse=True)
        return torch.from_numpy(np.concatenate([part.lineages(increasing) for part in self._parts])[:, order])

    def summary(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each `quantity`, with `from`, `to`, `mean`, `sd`, `lower` and `upper`.

        The quantities are the number of `changes`; the `time` in each state, and its `share`; and the `first_age` of
        each kind of change, in the maps that have one.
        """
        import pandas as pd

        names, times = state_names(states, self.num_states), self.time_in_state.numpy()
        pairs = list(itertools.permutations(range(self.num_states), 2))
        draws = [("changes", "any", "any", self.changes.sum((1, 2)).numpy())]
        draws += [("changes", names[i], names[j], self.changes[:, i, j].numpy()) for i, j in pairs]
        if self._noise.any():
            draws.append(("from_noise", "any", "any", self._noise))
        draws += [("time", name, "", times[:, state]) for state, name in enumerate(names)]
        draws += [("share", name, "", times[:, state] / times.sum(1)) for state, name in enumerate(names)]
        first = np.concatenate([_first_ages(part) for part in self._parts])
        draws += [("first_age", names[i], names[j], first[first[:, i, j] >= 0, i, j]) for i, j in pairs]
        rows = [[*label, each.mean(), each.std(), *_interval(each, level)] for *label, each in draws if len(each)]
        return pd.DataFrame(rows, columns=["quantity", "from", "to", "mean", "sd", "lower", "upper"])

    def branches(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for the branch above each node but the root, keyed by its clade as in `ancestral_table`.

        `prob_change` is the chance of any change on it, among the `support` share of maps whose tree has the clade.
        `prob_lower` and `prob_upper` give that chance's error from the number of maps. Then come the mean `age` of its
        changes, from `age_lower` to `age_upper`, and the chance of each kind of change.

        `counted` is False for a branch that leads only to tips with no data, or to all of those with data. No change
        is counted there, so its chances are 0.
        """
        import pandas as pd
        from scipy.special import betaincinv

        names, tail = state_names(states, self.num_states), check_level(level)
        maps, nodes, _, _, ages = self._changes
        chance, total = self._chances(maps, nodes, (self.tree.num_nodes,)), self._support
        held = Skeleton(self.tree, self._parts[0].skeleton.likeliest.astype(np.float64)).branch >= 0
        columns = {"support": total / self.num_maps, "counted": held, "prob_change": chance}
        table = pd.DataFrame(clade_columns(self.tree) | columns)
        hits = np.round(chance * total)
        table["prob_lower"] = np.where(hits == 0, 0.0, betaincinv(hits, total - hits + 1, tail))
        table["prob_upper"] = np.where(hits == total, 1.0, betaincinv(hits + 1, total - hits, 1 - tail)) * held
        by_node = pd.Series(ages).groupby(nodes)
        table = table.assign(age=by_node.mean(), age_lower=by_node.quantile(tail), age_upper=by_node.quantile(1 - tail))
        kinds = {
            f"prob_{names[i]}_to_{names[j]}": self.change_probs[:, i, j].numpy()
            for i, j in itertools.permutations(range(self.num_states), 2)
        }
        return pd.concat([table, pd.DataFrame(kinds)], axis=1).iloc[:-1]

    def through_time(
        self, states: Sequence[str] | None = None, level: float = 0.95, ages: ArrayLike | None = None
    ) -> "pd.DataFrame":
        """A row for each `age` and `state`, with the `mean` number of lineages, from `lower` to `upper`.

        By default there are 101 ages, from the root's to 0.
        """
        import pandas as pd

        oldest = max(part.tree.height for part in self._parts)
        ages = np.linspace(oldest, 0, 101) if ages is None else np.atleast_1d(np.asarray(ages, dtype=np.float64))
        counts = self.lineages(ages).flatten(1).numpy()
        index = pd.MultiIndex.from_product([ages, state_names(states, self.num_states)], names=["age", "state"])
        lower, upper = _interval(counts, level)
        return pd.DataFrame({"mean": counts.mean(0), "lower": lower, "upper": upper}, index).reset_index()

    def to_simmap(self, states: Sequence[str] | None = None) -> str:
        """The maps as text that phytools' `read.simmap` reads. Each has the times of `time_in_state`.

        A reader counts more than `changes` wherever time is spent in a state without a change that counts: on the way
        to a tip with no data, or where a liability crosses and comes back. `changes` is the number to report.
        """
        return simmap_text(self._parts, state_names(states, self.num_states))

    def __repr__(self) -> str:
        return f"History({counted(self.num_maps, 'map')} of {self.num_states} states on {self.tree!r})"

    def to_pandas(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """The same as `summary`."""
        return self.summary(states, level)

    def blocks(self) -> list[Block]:
        title = (
            f"{counted(self.num_maps, 'stochastic map')}, with 95% intervals. Ages are times before the highest tip."
        )
        return [title, self.summary(), *([self.note] if self.note else [])]

    def chances_of_reaching(self) -> Floats:
        """`[num_nodes, num_states]` The chance of any change to each state, on the branch above a node."""
        maps, nodes, _, end, _ = self._changes
        return self._chances(maps, nodes * self.num_states + end, (self.tree.num_nodes, self.num_states))

    def probs_along_branches(self, pieces: int) -> Floats:
        """`[num_nodes, pieces, num_states]` Probabilities down each branch, in the trees that have it."""
        counts = np.zeros((self.tree.num_nodes, pieces, self.num_states))
        for part, same in zip(self._parts, self._clades, strict=True):
            np.add.at(counts, same[same >= 0], part.along(pieces)[same >= 0])
        total = counts.sum(-1, keepdims=True)
        return np.where(total > 0, counts / total.clip(min=1), self.state_probs.numpy()[:, None])

    @cached_property
    def _clades(self) -> list[Ints]:
        """For each part's nodes, the node of `tree` with the same clade, or -1."""
        return [same_clades(part.tree, self.tree) for part in self._parts]

    @cached_property
    def _support(self) -> Floats:
        """`[num_nodes]` The number of maps whose tree has the node's clade."""
        nodes = np.arange(self.tree.num_nodes)
        pairs = zip(self._parts, self._clades, strict=True)
        return np.sum([len(part.states) * np.isin(nodes, same) for part, same in pairs], axis=0, dtype=np.float64)

    @cached_property
    def _changes(self) -> tuple[Any, ...]:
        """The map, the node of `tree`, the two states and the age of each change on a branch that `tree` has."""
        columns, before = [], 0
        for part, same in zip(self._parts, self._clades, strict=True):
            kept = part.changes[same[part.changes["node"]] >= 0]
            maps = kept["map"].astype(np.int64) + before
            columns.append((maps, same[kept["node"]], kept["start"], kept["end"], part.ages_of(kept)))
            before += len(part.states)
        return tuple(map(np.concatenate, zip(*columns, strict=True)))

    def _chances(self, maps: Ints, cells: Ints, shape: tuple[int, ...]) -> Floats:
        """The share of maps that have any change in each cell. NaN for a clade that no map's tree has."""
        distinct = np.unique(cells * self.num_maps + maps) // self.num_maps
        counts = np.bincount(distinct, minlength=int(np.prod(shape))).reshape(shape)
        return (counts.T / np.where(self._support > 0, self._support, np.nan)).T


class Mapped:
    """An ancestral result from which maps can be drawn."""

    map_source: Source | None = None

    def history(self, num_maps: int = 1000, *, hidden: bool = False) -> History:
        """Draw stochastic maps. They follow `torch.manual_seed`.

        Batched parameters are taken as posterior draws, and share the maps equally.

        Args:
            hidden: For a Markov model, map the chain's own states, such as a precursor, in place of those seen.
        """
        return draw_history(self.map_source, num_maps, hidden)


def draw_history(source: Source | None, num_maps: int, hidden: bool = False) -> History:
    check_count("num_maps", num_maps, 1)
    if source is None:
        raise ValueError("history is for the ancestors of a discrete trait, as ancestral gives them.")
    return History(source.hidden() if hidden else source, int(num_maps))


def _first_ages(part: Maps) -> Floats:
    """`[maps, from, to]` Or -1."""
    ages, changes = np.full((len(part.states), part.num_states, part.num_states), -1.0), part.changes
    np.maximum.at(ages, (changes["map"], changes["start"], changes["end"]), part.ages_of(changes))
    return ages


def _interval(draws: Floats, level: float) -> Floats:
    """Its ends are values that were drawn, so that those of a count are whole."""
    tail = check_level(level)
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
