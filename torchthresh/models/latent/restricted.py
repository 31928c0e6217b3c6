"""Least squares with some of its coefficients held."""

import math
from typing import TYPE_CHECKING

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.models.latent.concentrated import LeastSquares
from torchthresh.models.shortcuts import Concentrated, Solution

if TYPE_CHECKING:
    from torchthresh.models.latent.spec import LatentSpec


class RestrictedLeastSquares(Concentrated):
    """Coefficients are linear in their coordinates, so to hold some is a linear constraint on the free solution."""

    def __init__(self, spec: "LatentSpec") -> None:
        held = {name: value for name, value in spec.fixed.items() if name in spec.coefficient_names}
        free = spec.holding({name: value for name, value in spec.fixed.items() if name not in held})
        self._free, parameters = LeastSquares(free), free.parameters
        self.num_searched = count = self._free.num_searched
        self._count, self._solves_rate = int(spec.data.observed.sum()), spec.scale_is_free
        self._held = np.array([parameters.names.index(name) for name in held]) - count
        origin = np.zeros(len(parameters))
        at_origin, rows = parameters.values(origin), parameters.jacobian(origin)[self._held + count, count:]
        sizes = np.linalg.norm(rows, axis=1)
        self._rows = rows / sizes[:, None]
        self._wanted = np.array([value - float(at_origin[name]) for name, value in held.items()]) / sizes

    def starts(self) -> Floats:
        return self._free.starts()

    def solve(self, points: Floats) -> list[Solution]:
        with np.errstate(all="ignore"):
            return [self._restricted(each) for each in self._free.solve(points)]

    def _restricted(self, free: Solution) -> Solution:
        across, miss = self._rows @ free.covariance, self._wanted - self._rows @ free.coordinates
        try:
            weights = np.linalg.inv(across @ self._rows.T)
        except np.linalg.LinAlgError:
            return free._replace(value=-math.inf)
        wald = float(miss @ weights @ miss)
        if not (math.isfinite(free.value) and 0 <= wald < math.inf):
            return free._replace(value=-math.inf)
        coordinates = free.coordinates + miss @ weights @ across
        covariance, value = free.covariance - across.T @ weights @ across, free.value - wald / 2
        if self._solves_rate:  # It is the first coordinate, and grows with the sum of squares.
            growth = math.log1p(wald / self._count)
            coordinates[0], value = coordinates[0] + growth, free.value - self._count * growth / 2
            covariance[1:, 1:] *= math.exp(growth)
        coordinates[self._held], covariance[self._held], covariance[:, self._held] = 0.0, 0.0, 0.0
        return Solution(value, coordinates, covariance)
