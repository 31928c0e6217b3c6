"""Fitting a Markov model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchthresh.arguments import Placement
from torchthresh.distributions import PhyloMarkov
from torchthresh.distributions.markov import check_root
from torchthresh.inference.data import Data
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.rates import RateSearch
from torchthresh.inference.ml.search import maximise
from torchthresh.inference.models import MarkovModel, model_named
from torchthresh.inference.models.chains import CustomModel
from torchthresh.inference.models.record import Parameter, Values
from torchthresh.inference.optimisers.bounded import Search
from torchthresh.inference.optimisers.scouts import Peaks, find_peaks
from torchthresh.io.ancestors import hidden_names, state_names

_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Markov(Family):
    model: MarkovModel
    root: Any = "flat"

    def _parameters(self) -> list[Parameter]:
        height, bounds = self.data.tree.height, (math.log(1e-9), math.log(1e5))
        limits = math.exp(bounds[0]) / height, math.exp(bounds[1]) / height
        return [
            Parameter(name, lambda u, _: u.exp() / height, (0.0,), bounds, limits)
            for name in dict.fromkeys(self._cells().values())
        ]

    def search(self) -> Search:
        """One that holds a rate at any value, which may be 0, goes by the distribution."""
        if self.fixed or not self.data.y.is_cpu:
            return super().search()
        data, size, names = self.data, len(self.seen_as), [each.name for each in self.parameters]
        cells = np.full((size, size), -1)
        for pair, name in self._cells().items():
            cells[pair] = names.index(name)
        root = self.root if isinstance(self.root, str) else self.root.numpy()
        return RateSearch(data.tree, data.weights.numpy()[:, self.seen_as], cells, root, self.bounds)

    def distribution(self, values: Values, validate: bool | None) -> PhyloMarkov:
        tree, rates = self.data.tree, self.rates(values)
        return PhyloMarkov(tree, rates, self.root, observed_as=self.seen_as, validate_args=validate)

    def rates(self, values: Values) -> list[list[Any]]:
        cells, size = self._cells(), len(self.seen_as)
        return [[values[cells[i, j]] if (i, j) in cells else 0.0 for j in range(size)] for i in range(size)]

    def starts(self) -> list[np.ndarray]:
        """These likelihoods have several peaks. A scan shows those of one or two rates, and more need many climbs."""
        return self._scanned() if len(self.parameters) <= 2 else self._peaks.points

    def centres(self) -> list[np.ndarray]:
        """Points around which to scatter those climbs."""
        return self._scanned()

    def agreement(self) -> tuple[int, int] | None:
        return None if len(self.parameters) <= 2 else (self._peaks.tried, self._peaks.agreeing)

    def doubts(self) -> list[str]:
        if len(self.parameters) <= 2 or self._peaks.agreeing > 1:
            return []
        return [
            f"Only one of {self._peaks.tried} starts led to the optimum of {self.model.name}, so there may be a higher "
            "peak. The model may have too many rates for these data."
        ]

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        names, changes = self.own_names(states), dict[str, list[str]]()
        for (start, end), parameter in (cells := self._cells()).items():
            both = cells.get((end, start)) == parameter
            if start < end or not both:
                changes.setdefault(parameter, []).append(f"{names[start]} {'<->' if both else '->'} {names[end]}")
        return {
            name: "any change" if len(each) > _MOST_NAMED and len(changes) == 1 else ", ".join(each)
            for name, each in changes.items()
        }

    def own_names(self, states: Sequence[str] | None) -> list[str]:
        count = self.data.num_states
        return hidden_names(self.model.own_states(count), state_names(states, count))

    def ancestral(self, values: Values, root: str) -> Any:
        posterior = super().ancestral(values, root)
        posterior.ordered = self.model.ordered
        if len(self.seen_as) > self.data.num_states:
            posterior._hidden = self.model.own_states(self.data.num_states)
        return posterior

    def simulate(self, values: Values, count: int) -> torch.Tensor:
        return with_plain_root(self.distribution(values, False), self.data).sample((count,))

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "root": self.root, "rates": getattr(self.model, "pattern", None)}

    def _scanned(self) -> list[np.ndarray]:
        """The peaks on a grid, along which more than two rates are all equal."""
        count = len(self.parameters)
        axis = np.linspace(-4, 7, 12 if count == 2 else 23)
        if count == 2:
            grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
        else:
            grid = axis[:, None, None].repeat(count, axis=2)
        search = self.search()
        heights = torch.tensor(
            [search.value(point) for point in grid.reshape(-1, count)], dtype=torch.float64, device="cpu"
        )
        heights = heights.clamp(min=-1e300).view(1, *grid.shape[:2])
        # Neighbours along a diagonal are left out, since a narrow ridge between grid points may hold a peak of its own.
        along_rows = torch.nn.functional.max_pool2d(heights, (3, 1), 1, (1, 0))
        along_columns = torch.nn.functional.max_pool2d(heights, (1, 3), 1, (0, 1))
        around = torch.maximum(along_rows, along_columns)
        # Between grid points a peak can rise by a share of the whole, but not from the level of a far plateau.
        peaks = ((heights == around) & (heights > 1.15 * heights.max() - 5))[0].numpy()
        return list(grid[peaks][np.argsort(-heights[0].numpy()[peaks], kind="stable")][:4])

    @property
    def seen_as(self) -> tuple[int, ...]:
        return self.model.seen_as(self.data.num_states)

    def _cells(self) -> dict[tuple[int, int], str]:
        return self.model.cells(self.data.num_states)

    @cached_property
    def _peaks(self) -> Peaks:
        return find_peaks(self.search(), self.centres())


@dataclass(frozen=True, eq=False)
class HiddenRates(Markov):
    """The coordinates are the slow class's rates, the fast one's, and the two rates of switching."""

    def centres(self) -> list[np.ndarray]:
        """The first is the optimum with one class, so that this never fits worse."""
        root = self.root if isinstance(self.root, str) else self.root.view(2, -1).sum(0)
        model = model_named("mk-ard")
        assert isinstance(model, MarkovModel)
        plain = maximise(Markov(self.data, model, root)).point
        moderate = plain.clip(-2, 5)
        return [np.concatenate([plain, plain, [0, 0]]), np.concatenate([moderate - 2, moderate + 2, [0, 0]])]

    def starts(self) -> list[np.ndarray]:
        """The fast class is that whose rates have the larger sum, unless the root tells the two apart."""
        if not isinstance(self.root, str) and not torch.equal(*self.root.view(2, -1)):
            return super().starts()
        found = []
        for point in super().starts():
            slow, fast = np.split(point[:-2], 2)
            swapped = np.concatenate([fast, slow, point[:-3:-1]])
            found.append(swapped if np.exp(slow).sum() > np.exp(fast).sum() else point)
        return found


def root_for(model: MarkovModel, data: Data, root: Any) -> str | torch.Tensor:
    """Probabilities may be for the states that are seen. Hidden states then share theirs equally."""
    if root is None or isinstance(root, str):
        check_root(root)
        return root or "flat"
    given, seen_as = Placement(data.y.device, None).tensor("root", root).detach(), list(model.seen_as(data.num_states))
    if given.shape not in ((data.num_states,), (len(seen_as),)) or not (
        given.min() >= 0 and abs(given.sum() - 1) < 1e-5
    ):
        raise ValueError(
            f"root must hold a probability for each of the {data.num_states} states, and they must sum to 1, "
            f"but it is {given.tolist()}."
        )
    if len(given) == len(seen_as):
        return given
    return given[seen_as] / given.new_tensor([seen_as.count(state) for state in seen_as])


def with_pattern(model: CustomModel, data: Data, rates: Any) -> CustomModel:
    size = data.num_states
    if rates is None:
        raise ValueError(f"Model {model.name!r} needs rates, which says what changes are allowed.")
    given = Placement(torch.device("cpu"), None).tensor("rates", rates).detach()
    if given.shape != (size, size):
        raise ValueError(f"rates must be a matrix with a row for each of the {size} states, not {tuple(given.shape)}.")
    given = given.clone().fill_diagonal_(0).nan_to_num(0.0)
    if not ((given >= 0) & (given % 1 == 0)).all() or not given.any():
        raise ValueError(
            "rates must hold 0 for a change that is forbidden, and 1, 2 and so on for the others. Cells with the same "
            "number share a rate. [[0, 1], [0, 0]] allows only a gain."
        )
    return replace(model, pattern=tuple(map(tuple, given.long().tolist())))


def with_plain_root(distribution: PhyloMarkov, data: Data) -> PhyloMarkov:
    """FitzJohn's weights as probabilities, so that it can be sampled. The root's posterior goes as their square."""
    chain = distribution.chain
    if not (isinstance(chain.root, str) and chain.root == "fitzjohn"):
        return distribution
    weights = data.ancestral(distribution).hidden_probs[-1].sqrt()
    return PhyloMarkov(data.tree, chain.rates, weights / weights.sum(), observed_as=distribution.seen_as)
