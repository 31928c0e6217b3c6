"""Fitting a Markov model."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchthresh.arguments import Placement
from torchthresh.distributions import PhyloMarkov
from torchthresh.inference.data import Data
from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.scouts import Peaks, QuickChain, find_peaks
from torchthresh.inference.ml.search import maximise
from torchthresh.inference.models import MarkovModel, model_named
from torchthresh.inference.models.record import Parameter, Values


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

    @property
    def by_differences(self) -> bool:
        return len(self.parameters) <= 2

    def distribution(self, values: Values, validate: bool | None) -> PhyloMarkov:
        tree, rates = self.data.tree, self.rates(values)
        return PhyloMarkov(tree, rates, self.root, observed_as=self.seen_as, validate_args=validate)

    def rates(self, values: Values) -> list[list[Any]]:
        cells, size = self._cells(), len(self.seen_as)
        return [[values[cells[i, j]] if (i, j) in cells else 0.0 for j in range(size)] for i in range(size)]

    def starts(self) -> list[np.ndarray]:
        """These likelihoods have several peaks: start from each that a scan shows, and scatter starts if rates are
        many.
        """
        count = len(self.parameters)
        axis = np.linspace(-4, 7, 12 if count == 2 else 23)
        if count == 2:
            grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
        else:
            grid = axis[:, None, None].repeat(count, axis=2)
        stride = max(1, 2**18 // self.data.tree.num_nodes)
        with torch.no_grad():
            points = self.data.y.new_tensor(grid.reshape(-1, count)).split(stride)
            heights = torch.cat([self.log_likelihood(some) for some in points])
        heights = heights.nan_to_num(-1e300, neginf=-1e300).cpu().view(1, *grid.shape[:2])
        # Neighbours along a diagonal are left out, since a narrow ridge between grid points may hold a peak of its own.
        along_rows = torch.nn.functional.max_pool2d(heights, (3, 1), 1, (1, 0))
        along_columns = torch.nn.functional.max_pool2d(heights, (1, 3), 1, (0, 1))
        around = torch.maximum(along_rows, along_columns)
        # Between grid points a peak can rise by a share of the whole, but not from the level of a far plateau.
        peaks = ((heights == around) & (heights > 1.15 * heights.max() - 5))[0].numpy()
        found = list(grid[peaks][np.argsort(-heights[0].numpy()[peaks], kind="stable")][:4])
        scatter = np.random.default_rng(0).normal(0, 1.5, (6 if count > 2 else 0, count))
        return found + list(found[0] + scatter)

    @property
    def seen_as(self) -> tuple[int, ...]:
        return self.model.seen_as(self.data.num_states)

    def _cells(self) -> dict[tuple[int, int], str]:
        return self.model.cells(self.data.num_states)


@dataclass(frozen=True, eq=False)
class Scouted(Markov):
    """A chain with so many peaks that its search needs dozens of starts."""

    @abstractmethod
    def centres(self) -> list[np.ndarray]:
        """Points around which to scatter the starts."""

    def starts(self) -> list[np.ndarray]:
        return self._peaks.points

    def doubts(self) -> list[str]:
        if self._peaks.agreeing > 1:
            return []
        return [
            f"Only one of {self._peaks.tried} starts led to the optimum of {self.model.name}, so there may be a higher "
            "peak. The model may have too many rates for these data."
        ]

    def quick_chain(self) -> QuickChain:
        data, size, names = self.data, len(self.seen_as), [each.name for each in self.parameters]
        cells = np.full((size, size), -1)
        for pair, name in self._cells().items():
            cells[pair] = names.index(name)
        root = self.root if isinstance(self.root, str) else self.root.cpu().numpy()
        return QuickChain(data.tree, data.weights.cpu().numpy()[:, self.seen_as], cells, root)

    @cached_property
    def _peaks(self) -> Peaks:
        return find_peaks(self.quick_chain(), self.centres(), self.parameters[0].bounds)


@dataclass(frozen=True, eq=False)
class HiddenRates(Scouted):
    """The coordinates are the slow class's rates, the fast one's, and the two rates of switching."""

    @classmethod
    def of(cls, data: Data, model: MarkovModel, root: Any) -> "HiddenRates":
        """Probabilities at the root are those of the states that are seen, and the classes share them equally."""
        if not isinstance(root, str):
            given = Placement(data.y.device, None).tensor("root", root).detach()
            if given.shape != (data.num_states,):
                raise ValueError(f"root must hold a probability for each of the {data.num_states} states.")
            root = given.repeat(2) / 2
        return cls(data, model, root)

    def centres(self) -> list[np.ndarray]:
        """The first is the optimum with one class, so that this never fits worse."""
        root = self.root if isinstance(self.root, str) else 2 * self.root[: self.data.num_states]
        model = model_named("mk-ard")
        assert isinstance(model, MarkovModel)
        plain = maximise(Markov(self.data, model, root)).point
        moderate = plain.clip(-2, 5)
        return [np.concatenate([plain, plain, [0, 0]]), np.concatenate([moderate - 2, moderate + 2, [0, 0]])]

    def starts(self) -> list[np.ndarray]:
        """The classes can swap names at no cost. The fast one is that whose rates have the larger sum."""
        found = []
        for point in super().starts():
            slow, fast = np.split(point[:-2], 2)
            swapped = np.concatenate([fast, slow, point[:-3:-1]])
            found.append(swapped if np.exp(slow).sum() > np.exp(fast).sum() else point)
        return found
