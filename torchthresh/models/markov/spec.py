"""A Markov chain whose states, or classes of them, are seen at the tips."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import Placement
from torchthresh.compiled import Floats, Ints
from torchthresh.distributions import MarkovAncestors, PhyloMarkov
from torchthresh.distributions.markov import check_root
from torchthresh.io.ancestors import hidden_names, state_names
from torchthresh.io.nodes import Context
from torchthresh.models.data import Data
from torchthresh.models.identical import identical_tips, ways_with_noise
from torchthresh.models.markov.chains import MARKOV, Cell, ChainSpec, CustomChainSpec
from torchthresh.models.markov.compiled import CompiledLikelihood
from torchthresh.models.parameters import Parameter, Values
from torchthresh.models.shortcuts import Evaluate, SearchHints
from torchthresh.models.spec import Ancestors, ModelSpec, Submodel
from torchthresh.remedies import Argument, Message, Option, Remedy


@dataclass(frozen=True, eq=False)
class MarkovSpec(ModelSpec):
    process: ChainSpec
    _: KW_ONLY
    root: str | Tensor = "flat"

    def list_parameters(self) -> list[Parameter]:
        return self.process.parameters(self.data)

    def distribution(self, values: Values, validate: bool | None = None) -> PhyloMarkov:
        tree, rates = self.data.tree, self.rates(values)
        return PhyloMarkov(tree, rates, self.root, observed_as=self.seen_as, validate_args=validate)

    def ancestors(self, values: Values, root: str | None = None, states: Sequence[str] | None = None) -> Ancestors:
        """A chain's root is always averaged over."""
        return self.chain_ancestors(values, states)

    def chain_ancestors(self, values: Values, states: Sequence[str] | None = None) -> MarkovAncestors:
        data = self.data
        context = Context(data.tree, states, None, self.process.ordered, self.process.hidden_states(data.num_states))
        return self.distribution(values).ancestors_of(data.y, data.weighted, context)

    def simulate(self, values: Values, count: int) -> Tensor:
        return with_plain_root(self.distribution(values, False), self.data).sample((count,))

    def rates(self, values: Values) -> Tensor:
        """`[..., size, size]` With 0 on the diagonal."""
        each = torch.broadcast_tensors(*(values[name] for name in self.parameters.names))
        padded = torch.stack([*each, torch.zeros_like(each[0])], dim=-1)
        return padded[..., torch.from_numpy(self._coordinates).to(padded.device)]

    @property
    def seen_as(self) -> tuple[int, ...]:
        return self.process.seen_as(self.data.num_states)

    def submodels(self) -> list[Submodel]:
        """The named chains on the same states that are this one with some rates equal, or 0."""
        found, num_states = [], self.data.num_states
        for model in MARKOV:
            chain = model.process
            assert isinstance(chain, ChainSpec)
            if "rates" in model.options or (model.binary and num_states != 2):
                continue
            if chain.seen_as(num_states) != self.seen_as or (num_states == 2 and model.with_two_states):
                continue
            simpler = MarkovSpec(model.name, self.data, chain, self.response, root=self.root)
            if len(simpler.parameters) < len(self.parameters) and (sources := self._sources_in(simpler)) is not None:
                found.append(Submodel(model.name, factors=(simpler,), starts=partial(self._embedded, sources)))
        return found

    @property
    def hints(self) -> SearchHints:
        return SearchHints(many_peaks=True)

    def compiled_likelihood(self) -> Evaluate | None:
        """A rate that is held may be 0, which has no coordinate."""
        data = self.data
        if self.fixed or not data.y.is_cpu:
            return None
        root = self.root if isinstance(self.root, str) else self.root.numpy()
        return CompiledLikelihood(data.tree, data.weights.numpy()[:, self.seen_as], self._coordinates, root)

    def rate_matrix(self, values: Values, states: Sequence[str] | None) -> tuple[Floats, list[str]]:
        names, rates = state_names(states, self.data.num_states), self.rates(values).cpu().numpy()
        hidden = self.process.hidden_states(self.data.num_states)
        return rates - np.diag(rates.sum(1)), hidden_names(hidden, names) if hidden else names

    def why_impossible(self) -> str:
        return identical_tips(self.data, True, ways_with_noise(False, "threshold-lambda")) or (
            "The data are impossible under these rates and this root. Allow more changes, or more states at the root."
        )

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "root": self.root, "rates": getattr(self.process, "pattern", None)}

    def _sources_in(self, simpler: "MarkovSpec") -> list[int] | None:
        """For each rate, the simpler model's coordinate that gives it, or -1 for 0. None if it is no special case."""
        own, other = self._coordinates, simpler._coordinates
        sources = [np.unique(other[own == at]).tolist() for at in range(len(self.parameters))]
        if (other[own < 0] >= 0).any() or any(len(each) > 1 for each in sources):
            return None
        return [source for (source,) in sources]

    def _embedded(self, sources: list[int], point: Floats) -> list[Floats]:
        return [np.where(np.array(sources) < 0, self.parameters.bounds[:, 0], point[sources])]

    @cached_property
    def cells(self) -> dict[Cell, str]:
        return self.process.cells(self.data.num_states)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """`[size, size]` The coordinate that gives each rate, or -1."""
        places = {name: at for at, name in enumerate(self.parameters.names)}
        coordinates = np.full((len(self.seen_as),) * 2, -1)
        for cell, name in self.cells.items():
            coordinates[cell] = places[name]
        return coordinates


@dataclass(frozen=True, eq=False)
class HiddenMarkovSpec(MarkovSpec):
    """The coordinates are the slow class's rates, the fast one's, and the two rates of switching."""

    def submodels(self) -> list[Submodel]:
        def starts(point: Floats) -> list[Floats]:
            moderate = point.clip(-2, 5)
            return [np.concatenate([point, point, [0, 0]]), np.concatenate([moderate - 2, moderate + 2, [0, 0]])]

        root = self.root if isinstance(self.root, str) else self.root.view(2, -1).sum(0)
        one_class = MarkovSpec("mk-ard", self.data, ChainSpec(self.process.rate), self.response, root=root)
        return [Submodel("one_class", factors=(one_class,), starts=starts)]

    def symmetry(self) -> Ints | None:
        """The two classes change places, unless the root tells them apart."""
        if not isinstance(self.root, str) and not torch.equal(*self.root.view(2, -1)):
            return None
        order = np.arange(len(self.parameters))
        slow, fast = np.split(order[:-2], 2)
        return np.concatenate([fast, slow, order[:-3:-1]])

    def canonical(self, point: Floats) -> Floats:
        """The fast class is that whose rates have the larger sum."""
        slow, fast = np.split(np.exp(point[:-2]), 2)
        return point[order] if slow.sum() > fast.sum() and (order := self.symmetry()) is not None else point


def root_for(chain: ChainSpec, data: Data, root: Any) -> str | Tensor:
    """Probabilities may be for the states that are seen. Hidden states then share theirs equally."""
    if root is None or isinstance(root, str):
        check_root(root)
        return root or "flat"
    given, seen_as = Placement(data.y.device, None).tensor("root", root).detach(), list(chain.seen_as(data.num_states))
    if given.shape not in ((data.num_states,), (len(seen_as),)) or not (
        given.min() >= 0 and abs(given.sum() - 1) < 1e-5
    ):
        raise ValueError(
            Message(
                Argument("root"),
                f" must hold a probability for each of the {data.num_states} states, and they must sum to 1, "
                f"but it is {given.tolist()}.",
            )
        )
    if len(given) == len(seen_as):
        return given
    return given[seen_as] / given.new_tensor([seen_as.count(state) for state in seen_as])


def with_pattern(chain: CustomChainSpec, data: Data, rates: Any) -> CustomChainSpec:
    size = data.num_states
    if rates is None:
        in_python = Remedy("rates, which says what changes are allowed")
        remedy = Remedy(Option("--rates"), ", such as 0:1 for gains alone", otherwise=in_python)
        raise ValueError(Message("Model 'mk-custom' needs ", remedy, "."))
    given = Placement(torch.device("cpu"), None).tensor("rates", rates).detach()
    if given.shape != (size, size):
        raise ValueError(f"rates must be a matrix with a row for each of the {size} states, not {tuple(given.shape)}.")
    given = given.clone().fill_diagonal_(0).nan_to_num(0.0)
    if not ((given >= 0) & (given % 1 == 0)).all() or not given.any():
        raise ValueError(
            "rates must hold 0 for a change that is forbidden, and 1, 2 and so on for the others. Cells with the same "
            "number share a rate. [[0, 1], [0, 0]] allows only a gain."
        )
    return replace(chain, pattern=tuple(map(tuple, given.long().tolist())))


def with_plain_root(distribution: PhyloMarkov, data: Data) -> PhyloMarkov:
    """FitzJohn's weights as probabilities, so that it can be sampled. The root's posterior goes as their square."""
    chain = distribution.chain
    if not (isinstance(chain.root, str) and chain.root == "fitzjohn"):
        return distribution
    weights = distribution.ancestors_of(data.y, data.weighted, Context(data.tree)).hidden_probs[-1].sqrt()
    return PhyloMarkov(data.tree, chain.rates, weights / weights.sum(), observed_as=distribution.seen_as)
