"""Fitting a Markov model."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchthresh.distributions import PhyloMarkov
from torchthresh.inference.ml.family import Family
from torchthresh.inference.models import MarkovModel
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
        cells, size = self._cells(), self._size
        rates = [[values[cells[i, j]] if (i, j) in cells else 0.0 for j in range(size)] for i in range(size)]
        return PhyloMarkov(self.data.tree, rates, self.root, observed_as=self.model.observed_as, validate_args=validate)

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
    def _size(self) -> int:
        """The number of the chain's states."""
        return self.data.num_states if self.model.observed_as is None else len(self.model.observed_as)

    def _cells(self) -> dict[tuple[int, int], str]:
        """The parameter in each cell of the rate matrix."""
        names = {pair: self.model.rate(*pair) for pair in itertools.permutations(range(self._size), 2)}
        return {pair: name for pair, name in names.items() if name is not None}
