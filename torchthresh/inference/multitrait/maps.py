"""Maps of one trait, drawn by running the sampler's chains on."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchthresh.histories.bridges import Course, Rule, Slices, bridged
from torchthresh.histories.maps import Maps, seeded
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source, shares_of
from torchthresh.inference.multitrait.chains import Chain
from torchthresh.inference.multitrait.problem import Problem
from torchthresh.inference.multitrait.state import State
from torchthresh.inference.multitrait.sweeps.brownian import draw_nodes
from torchthresh.processes import Brownian
from torchthresh.tree import Tree


@dataclass(frozen=True, eq=False)
class SamplerSource(Source):
    problem: Problem
    chains: Sequence[Chain]
    """As they finished."""
    trait: str
    thin: int

    @property
    def reference(self) -> Tree:
        return self.problem.trees[0]

    def maps(self, count: int) -> list[Maps]:
        rng, found = seeded(), []
        courses: dict[int, tuple[Tree, Skeleton, Course]] = {}
        for index, share in shares_of(count, np.ones(len(self.chains)), rng):
            chain = copy.copy(self.chains[index])
            chain.state, chain.rng = copy.deepcopy(chain.state), rng
            for _ in range(share):
                chain.advance(self.thin)
                if chain.tree not in courses:
                    courses[chain.tree] = self._course(chain.tree)
                found.append(self._map(*courses[chain.tree], chain.tree, chain.state, rng))
        return found

    def _course(self, number: int) -> tuple[Tree, Skeleton, Course]:
        """The sampler's tree has the first tree's tips, and a height of 1."""
        problem, branches = self.problem, self.problem.branches[number]
        height, rows = problem.trees[number].height, len(problem.rows[self.trait])
        tree = Tree(branches.parents, branches.lengths * height, problem.trees[0].tip_names)
        roots = torch.zeros((rows + self._unordered, 1), dtype=torch.float64, device="cpu")
        row = problem.rows[self.trait][0]
        skeleton = Skeleton(tree, problem.model.allowed[row, :, : problem.model.num_states[row]].astype(np.float64))
        return tree, skeleton, Slices(tree).course(Brownian(), roots, rate=roots.new_tensor([1 / height]))

    @property
    def _unordered(self) -> bool:
        return self.problem.owners[self.problem.rows[self.trait][0]].kind == "unordered"

    def _map(
        self, tree: Tree, skeleton: Skeleton, course: Course, number: int, state: State, rng: np.random.Generator
    ) -> Maps:
        rows, scales = self.problem.rows[self.trait], state.scales[0][:, None]
        walks = draw_nodes(
            self.problem.branches[number], np.linalg.cholesky(state.correlation[0]), state.deviations[0], rng
        )
        nodes, tips = (state.root[:, None] + scales * walks)[rows], state.values[rows]
        mixing = scales[rows] * np.linalg.cholesky(state.correlation[0][np.ix_(rows, rows)])
        if self._unordered:  # The first state's liability is 0.
            nodes, tips = (np.pad(each, [(1, 0), (0, 0)]) for each in (nodes, tips))
            rule = Rule.of_largest(np.pad(mixing, (1, 0)))
        else:
            rule = Rule.of_thresholds([state.cuts[rows[0], 1 : self.problem.model.num_states[rows[0]]]], mixing)
        return bridged(tree, skeleton, course, rule, nodes[None], rule.states(tips)[None], rng)
