"""Markov models of two traits. Their distribution's state is `first * num_second + second`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchthresh.distributions import PhyloMarkov
from torchthresh.histories.sources import Source
from torchthresh.inference.ml.family import Null
from torchthresh.inference.ml.markov import Markov, with_plain_root
from torchthresh.inference.models import MarkovModel
from torchthresh.inference.models.pairs import dependent_rate
from torchthresh.inference.models.record import Values
from torchthresh.inference.optimisers.bounded import Optimum
from torchthresh.inference.pairs.ancestors import PairAncestors
from torchthresh.inference.pairs.independent import Independent


@dataclass(frozen=True, eq=False)
class IndependentChains(Independent):
    singles: tuple[Markov, Markov]

    def name_of(self, which: int, name: str) -> str:
        return f"{('first', 'second')[which]}_{name}"

    def distribution(self, values: Values, validate: bool | None) -> PhyloMarkov:
        first, second = self.singles
        one, other = (
            self.data.y.new_tensor(single.rates(self.own(which, values))) for which, single in enumerate(self.singles)
        )
        same_first, same_second = (torch.eye(len(each), dtype=each.dtype, device=each.device) for each in (one, other))
        rates = torch.kron(one, same_second) + torch.kron(same_first, other)
        seen = [i * second.data.num_states + j for i in first.seen_as for j in second.seen_as]
        return PhyloMarkov(self.data.tree, rates, first.root, observed_as=seen, validate_args=validate)

    def simulate(self, values: Values, count: int) -> torch.Tensor:
        return with_plain_root(self.distribution(values, False), self.data).sample((count,))

    def recipe(self) -> dict[str, Any]:
        return super().recipe() | {"root": self.singles[0].root}

    def source(self, values: Values, root: str) -> Source:
        return self.data.ancestral(self.distribution(values, False)).map_source


@dataclass(frozen=True, eq=False)
class Pagel(Markov):
    """Each trait's rates depend on the other's state (Pagel 1994)."""

    _: KW_ONLY
    independent: IndependentChains
    at_independence: Optimum

    @classmethod
    def beyond(cls, independent: IndependentChains, optimum: Optimum) -> "Pagel":
        first, second = independent.singles
        model = MarkovModel("pagel-dependent", "", partial(dependent_rate, second.data.num_states))
        return cls(independent.data, model, first.root, independent=independent, at_independence=optimum)

    def centres(self) -> list[np.ndarray]:
        """The first is the independent model's optimum, so that this never fits worse."""
        names = [each.name for each in self.independent.parameters]
        same = [names.index(each.name.partition("|")[0] + "]") for each in self.parameters]
        return [self.at_independence.point[same], np.ones(len(same))]

    def recipe(self) -> dict[str, Any]:
        return self.independent.recipe()

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        return {}

    def nulls(self) -> dict[str, Null]:
        extra = len(self.parameters) - len(self.at_independence.point)
        return {"dependence": Null(extra, log_likelihood=self.at_independence.value)}

    @torch.no_grad()
    def ancestral(self, values: Values, root: str) -> PairAncestors:
        posterior = super().ancestral(values, root)
        shape = [single.data.num_states for single in self.independent.singles]
        return PairAncestors(posterior.log_likelihood, posterior.state_probs.unflatten(1, shape))._from(
            posterior.map_source
        )
