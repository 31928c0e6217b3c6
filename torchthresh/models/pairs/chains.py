"""Markov models of two traits. Their distribution's state is `first * num_second + second`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloMarkov
from torchthresh.histories.sources import Source
from torchthresh.io.nodes import Context
from torchthresh.models.markov.chains import Cell, ChainSpec
from torchthresh.models.markov.spec import MarkovSpec, with_plain_root
from torchthresh.models.pairs.ancestors import PairAncestors
from torchthresh.models.pairs.independent import ORDINALS, PairSpec
from torchthresh.models.parameters import Values
from torchthresh.models.spec import Submodel
from torchthresh.remedies import Message, State


@dataclass(frozen=True, eq=False)
class IndependentChains(PairSpec):
    singles: tuple[MarkovSpec, ...] = field(kw_only=True)

    def name_of(self, which: int, name: str) -> str:
        return f"{ORDINALS[which]}_{name}"

    def distribution(self, values: Values, validate: bool | None = None) -> PhyloMarkov:
        first, second = self.singles
        one, other = first.rates(self.own(0, values)), second.rates(self.own(1, values))
        same_first, same_second = (torch.eye(len(each), dtype=each.dtype, device=each.device) for each in (one, other))
        rates = torch.kron(one, same_second) + torch.kron(same_first, other)
        seen = [i * second.data.num_states + j for i in first.seen_as for j in second.seen_as]
        return PhyloMarkov(self.data.tree, rates, first.root, observed_as=seen, validate_args=validate)

    def simulate(self, values: Values, count: int) -> torch.Tensor:
        return with_plain_root(self.distribution(values, False), self.data).sample((count,))

    def map_source(self, values: Values, root: str | None) -> Source | None:
        return self.distribution(values, False).ancestral(weights=self.data.y).map_source

    def recipe(self) -> dict[str, Any]:
        return super().recipe() | {"root": self.singles[0].root}


@dataclass(frozen=True)
class _DependentChainSpec(ChainSpec):
    num_second: int = 2

    def wording(self, cells: list[Cell], num_states: int, only_rate: bool) -> tuple[None, Message]:
        ((start, end),) = cells
        before, after = divmod(start, self.num_second), divmod(end, self.num_second)
        which = int(before[0] == after[0])
        return None, Message(
            f"the {ORDINALS[which]} trait's rate from ",
            State(before[which], which),
            " to ",
            State(after[which], which),
            " while the other has ",
            State(before[1 - which], 1 - which),
        )


def _dependent_rate(num_second: int, start: int, end: int) -> str | None:
    """One trait changes at a time."""
    (first, second), (new_first, new_second) = divmod(start, num_second), divmod(end, num_second)
    if second == new_second:
        return f"first_rate[{first},{new_first}|second={second}]"
    if first == new_first:
        return f"second_rate[{second},{new_second}|first={first}]"
    return None


@dataclass(frozen=True, eq=False)
class DependentChains(MarkovSpec):
    """Each trait's rates depend on the other's state (Pagel 1994)."""

    independent: IndependentChains = field(kw_only=True)

    @classmethod
    def beyond(cls, name: str, independent: IndependentChains) -> "DependentChains":
        first, second = independent.singles
        chain = _DependentChainSpec(partial(_dependent_rate, second.data.num_states), num_second=second.data.num_states)
        return cls(name, independent.data, chain, first.response, root=first.root, independent=independent)

    def submodels(self) -> list[Submodel]:
        names = self.independent.parameters.names
        same = [names.index(name.partition("|")[0] + "]") for name in self.parameters.names]

        def starts(point: Floats) -> list[Floats]:
            return [point[same], np.ones(len(same))]

        return [Submodel("independence", factors=self.independent.singles, starts=starts, test="dependence")]

    @torch.no_grad()
    def ancestors(self, values: Values, root: str | None = None, states: Sequence[str] | None = None) -> PairAncestors:
        posterior = self.chain_ancestors(values)
        joint = posterior.state_probs.unflatten(1, [single.data.num_states for single in self.independent.singles])
        context = Context(self.data.tree, states)
        return PairAncestors(posterior.log_likelihood, joint, None, None, context, posterior.map_source)

    def recipe(self) -> dict[str, Any]:
        return self.independent.recipe()
