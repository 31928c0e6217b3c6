"""Traits and trees together: checked for having a posterior, and laid out for the compiled code."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincc

from torchthresh.compiled import Flags, Floats, Ints
from torchthresh.inference.multitrait.state import CONTINUOUS, ORDERED, UNORDERED, Branches, Model
from torchthresh.inference.multitrait.traits import Trait
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.remedies import Argument, Message, Option, Remedy
from torchthresh.tree import Tree, check_tree

_KINDS = {"binary": ORDERED, "ordered": ORDERED, "continuous": CONTINUOUS, "unordered": UNORDERED}
_COLLINEAR = 1e-5
"""The share of a standard deviation below which a trait counts as determined by others."""
_LEAP, _CHANCE = 0.3, 1e-4
"""One contrast is reported if it has this share of a trait's change, and Brownian motion gives that so seldom."""
_WITH_NOISE = Argument("residual", True)


def as_trees(given: Any) -> list[Tree]:
    trees = list(given) if isinstance(given, list | tuple) else [given]
    if not trees:
        raise ValueError(
            Message("tree is an empty list.", Remedy(" Give a ", Argument("Tree"), ", or a list of them."))
        )
    for number, tree in enumerate(trees):
        check_tree(tree)
        if differing := set(tree.tip_names) ^ set(trees[0].tip_names):
            raise ValueError(
                f"The trees must have the same tips, but only one of trees 0 and {number} has "
                f"{listed(sorted(differing))}."
            )
        if tree.height == 0:
            raise ValueError("Every branch of the tree has length 0. Give a tree with branch lengths.")
    return trees


class Problem:
    """Tips are in the first tree's order. Trees have height 1, and continuous traits are standardised."""

    def __init__(
        self, trees: Sequence[Tree], traits: Sequence[Trait], residual: bool, concentration: float, weigh_trees: bool
    ) -> None:
        self.trees, self.traits, self.weigh_trees = trees, traits, weigh_trees
        self.tip_names = np.array(trees[0].tip_names, dtype=object)
        self.branches = [_branches(tree, trees[0].tip_names) for tree in trees]
        self.names = tuple(name for trait in traits for name in trait.rows)
        self.owners = [trait for trait in traits for _ in trait.rows]
        self.rows = {trait.name: np.flatnonzero([each is trait for each in self.owners]) for trait in traits}
        self.continuous = np.array([trait.kind == "continuous" for trait in self.owners])
        self.centres, self.spreads = np.zeros(len(self.names)), np.ones(len(self.names))
        self.measured = np.full((len(self.names), len(self.tip_names)), np.nan)
        allowed = np.zeros((*self.measured.shape, max(1, *(len(trait.states) for trait in traits))), dtype=bool)
        for row, trait in enumerate(self.owners):
            if self.continuous[row]:
                self.centres[row], self.spreads[row] = np.nanmean(trait.data), np.nanstd(trait.data)
                self.measured[row] = (trait.data - self.centres[row]) / self.spreads[row]
                allowed[row, :, 0] = trait.seen
            else:
                allowed[row, :, : len(trait.states)] = trait.data
        self.model = Model(
            np.array([_KINDS[trait.kind] for trait in self.owners], dtype=np.int64),
            np.array([self.rows[trait.name][0] for trait in self.owners], dtype=np.int64),
            np.array([len(trait.states) for trait in self.owners], dtype=np.int64),
            allowed,
            bool(residual),
            float(concentration),
        )
        self._check_places()
        self._check_collinear()
        self._check_overlap()
        self.leaping: set[str] = set()
        """The traits that have been reported for one vast change."""
        self._check_leaps()

    def units(self, tree: int) -> Floats:
        """`[rows]` What takes the sampler's values to the user's. A liability has rate 1 on the tree as given."""
        return np.where(self.continuous, self.spreads, np.sqrt(self.trees[tree].height))

    def places(self, tree: int) -> Ints:
        """`[num_tips]` Tips with the same number must have the same values."""
        count = len(self.tip_names)
        return np.arange(count) if self.model.residual else self.branches[tree].place[:count]

    def _check_places(self) -> None:
        """Tips at distance 0 from one another."""
        patterns = set()
        for number, branches in enumerate(self.branches):
            place, root = branches.place[: len(self.tip_names)], len(branches.place) - 1
            groups = [np.flatnonzero(place == node) for node in np.flatnonzero(np.bincount(place) > 1)]
            where = "" if len(self.trees) == 1 else f" in tree {number}"
            for trait in self.traits:
                self._check_groups(trait, [group[trait.seen[group]] for group in groups], where)
            measured = ~np.isnan(self.measured).all(0)
            tied = [tuple(group[measured[group]]) for group in groups if measured[group].sum() > 1]
            patterns.add((frozenset(tied), tuple(np.flatnonzero(measured & (place == root)))))
        if len(patterns) > 1 and self.weigh_trees and not self.model.residual:
            raise ValueError(
                Message(
                    "Some tips with continuous values are at distance 0 from one another, or from the root, in only "
                    "some of the trees. Those trees cannot be weighed against the rest.",
                    Remedy(
                        " Give ",
                        _WITH_NOISE,
                        " or ",
                        Argument("weigh_trees", False),
                        ".",
                        otherwise=Remedy(" Give ", _WITH_NOISE, " or ", Option("--equal-trees"), "."),
                    ),
                )
            )

    def _check_groups(self, trait: Trait, groups: list[Ints], where: str) -> None:
        groups = [group for group in groups if len(group) > 1]
        if trait.kind == "continuous":
            differing = [group for group in groups if np.ptp(trait.data[group]) > 0]
        else:
            differing = [group for group in groups if not trait.data[group].all(0).any()]
        if differing and not self.model.residual:
            raise ValueError(
                Message(
                    f"Tips {listed(self.tip_names[differing[0]])} are at distance 0{where}, but differ in "
                    f"{trait.name!r}. In all, {counted(sum(map(len, differing)), 'tip')} in "
                    f"{counted(len(differing), 'set')} disagree so. Change along the tree cannot explain that.",
                    Remedy(
                        " Give ",
                        _WITH_NOISE,
                        ", which adds noise at the tips; or give every branch a least length, with ",
                        Argument("Tree.with_min_length"),
                        ".",
                    ),
                )
            )
        if self.model.residual and trait.kind == "continuous" and groups and not differing:
            raise ValueError(
                Message(
                    f"Tips at distance 0{where}, such as {listed(self.tip_names[groups[0]])}, always have exactly the "
                    f"same {trait.name!r}, which says that it has no noise at all. If the values are copies, keep one "
                    "of each and make the rest missing.",
                    Remedy(
                        " Or give ",
                        Argument("residual", False),
                        ".",
                        otherwise=Remedy(" Or leave out ", Option("--residual"), "."),
                    ),
                )
            )

    def _check_collinear(self) -> None:
        """A continuous trait that others determine would put all of the posterior on a singular matrix."""
        rows = np.flatnonzero(self.continuous)
        present = ~np.isnan(self.measured)
        pairs = [np.array(pair) for pair in itertools.combinations(rows, 2)]
        # Each pattern of gaps suggests a set: the traits that are there wherever one trait is.
        covering = {tuple(rows[present[rows][:, present[row]].all(1)]) for row in rows} | {tuple(rows)}
        for some in pairs + [np.array(each) for each in sorted(covering) if len(each) > 2]:
            complete = np.flatnonzero(present[some].all(0))
            complete = complete[np.unique(self.places(0)[complete], return_index=True)[1]]
            if len(complete) < 3:
                continue
            table = self.measured[np.ix_(some, complete)].T
            _, sizes, directions = np.linalg.svd(table - table.mean(0), full_matrices=False)
            rank = int((sizes > _COLLINEAR * np.sqrt(len(complete))).sum())
            if rank >= min(len(some), len(complete) - 2):
                continue
            involved = some[(directions[:rank] ** 2).sum(0) < 1 - 1e-6]
            if present[involved].all(0).sum() == present[some].all(0).sum():
                raise ValueError(
                    f"The continuous traits {listed(self.names[row] for row in involved)} are exact linear functions "
                    "of one another, at the tips that have them all. Leave out one that is derived from the others, "
                    "or tips that repeat another's values."
                )

    def _check_overlap(self) -> None:
        seen: list[Flags] = [trait.seen for trait in self.traits]
        apart = [
            f"{self.traits[a].name!r} and {self.traits[b].name!r}"
            for a, b in itertools.combinations(range(len(seen)), 2)
            if not (seen[a] & seen[b]).any()
        ]
        if apart:
            more = f", nor both of {counted(len(apart) - 1, 'other pair')}" if len(apart) > 1 else ""
            warn(
                f"No tip has both {apart[0]}{more}. Such a correlation rests on relatives and on the prior.",
                DataWarning,
            )

    def _check_leaps(self) -> None:
        """Without noise, a small difference between very close relatives can outweigh the rest of the tree."""
        if self.model.residual:
            return
        for row in np.flatnonzero(self.continuous):
            squares, pairs = _squared_contrasts(self.branches[0], self.measured[row])
            count, share = len(squares), squares.max() / squares.sum()
            if count > 2 and share > _LEAP and count * betaincc(0.5, (count - 1) / 2, share) < _CHANCE:
                self.leaping.add(self.names[row])
                one, other = self.tip_names[list(pairs[squares.argmax()])]
                warn(
                    Message(
                        f"{share:.0%} of the change in {self.names[row]!r} is at one split, between the lineages of "
                        f"{one!r} and {other!r}, so its correlations rest largely on that. Check those values and "
                        "branch lengths.",
                        Remedy(" If close relatives differ by measurement error, give ", _WITH_NOISE, "."),
                    ),
                    DataWarning,
                )


def _squared_contrasts(tree: Branches, values: Floats) -> tuple[Floats, list[tuple[int, int]]]:
    """Felsenstein's contrasts, and for each a tip on either side."""
    clades = {tip: (value, 0.0, tip) for tip, value in enumerate(values.tolist()) if not math.isnan(value)}
    squares, pairs = [], []
    for node, (parent, length) in enumerate(zip(tree.parents[:-1].tolist(), tree.lengths.tolist(), strict=False)):
        if node not in clades:
            continue
        mean, variance, tip = clades[node]
        variance += length
        if parent in clades and (total := variance + clades[parent][1]) > 0:
            other_mean, other_variance, other_tip = clades[parent]
            squares.append((mean - other_mean) ** 2 / total)
            pairs.append((other_tip, tip))
            mean, variance = mean + variance / total * (other_mean - mean), variance * other_variance / total
        clades[parent] = mean, variance, tip
    return np.array(squares), pairs


def _branches(tree: Tree, tip_names: Sequence[str]) -> Branches:
    index = {name: tip for tip, name in enumerate(tree.tip_names)}
    order = np.array([*(index[name] for name in tip_names), *range(tree.num_tips, tree.num_nodes)])
    parents, lengths = tree.parents[order], tree.branch_lengths[order] / tree.height
    place = np.arange(tree.num_nodes, dtype=np.int64)
    for node in np.flatnonzero(lengths[:-1] == 0)[::-1]:
        place[node] = place[parents[node]]
    return Branches(parents, lengths, place)
