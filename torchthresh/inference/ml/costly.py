"""What the families of several liabilities share. Their likelihood costs a thousand times that of one."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from torchthresh.histories.sources import Source
from torchthresh.inference.data import Data
from torchthresh.inference.ml.family import Family
from torchthresh.inference.models.record import Values
from torchthresh.inference.optimisers.bounded import Optimum
from torchthresh.inference.optimisers.frugal import FrugalSearch
from torchthresh.messages import AccuracyWarning, collected, warn
from torchthresh.pruning.spectral.joint.posteriors import JointPosteriors

EXACT, CLOSE, ROUGH = 1e-4, 1e-3, 1e-2
"""The tolerances of a fit, of its profiles and ancestors, and of all but the last steps of its search."""
_GAINS = {EXACT: 2e-5, CLOSE: 2e-3, ROUGH: 2e-4}
# A normal prior with this many times the tips' variance serves as a flat one.
_FLAT = 1e8


@dataclass(frozen=True, eq=False)
class CostlyFamily(Family):
    """Its `distribution` must follow `tolerance`, and take a `root_variance` among the values."""

    tolerance: float = field(default=EXACT, kw_only=True)
    curvature: np.ndarray | None = field(default=None, kw_only=True)
    """Minus the Hessian, as well as it is known."""

    @property
    @abstractmethod
    def states(self) -> torch.Tensor:
        """What the distribution scores."""

    @property
    def strides(self) -> np.ndarray:
        return np.ones(len(self.parameters))

    def log_likelihood(self, point: torch.Tensor) -> torch.Tensor:
        return self.distribution(self.values(point), False).log_prob(self.states)

    def holding(self, held: dict[str, float]) -> Self:
        return replace(self, fixed=held, tolerance=max(CLOSE, self.tolerance))

    def search(self) -> FrugalSearch:
        assert self.curvature is not None
        device, gain = self.data.y.device, _GAINS[self.tolerance]
        return FrugalSearch(self.log_likelihood, self.bounds, device, self.curvature, self.strides, gain)

    def with_covariance(self, point: np.ndarray, covariance: np.ndarray) -> Self:
        """With the curvature that goes with a covariance of the values, which is 0 for one on a bound."""
        curvature = np.eye(len(point))
        if np.isfinite(covariance).all():
            free = np.ix_(*[covariance.diagonal() > 0] * 2)
            jacobian = self.jacobian(point)[free]
            curvature[free] = jacobian.T @ np.linalg.solve(covariance[free], jacobian)
        return replace(self, curvature=curvature)

    def short_of(self, reached: np.ndarray, refused: np.ndarray) -> Self:
        """The same with narrower bounds, if those would keep a search from a point whose grid is too large."""
        return self

    def maximised(self, start: np.ndarray, curvature: np.ndarray) -> tuple[Self, Optimum]:
        """The optimum, and this family with the curvature there. Raises if the problem is too large."""
        with collected():
            with torch.no_grad():
                self.distribution(self.values(self.data.y.new_tensor(start)), True).log_prob(self.states)
            family = replace(self, tolerance=ROUGH, curvature=curvature)
            search = family.search()
            point, value = search.climb(start)
            if search.refused is not None:
                family = replace(family.short_of(point, search.refused), curvature=search.curvature)
                search = family.search()
                point, value = search.climb(point)
            optimum = search.finish(point, value)
            family, optimum = replace(family, curvature=search.curvature)._refined(optimum)
        if family.tolerance != EXACT and math.isfinite(optimum.value):
            warn(f"To fit in memory, the likelihood was computed to a tolerance of only {ROUGH}.", AccuracyWarning)
        return family, optimum

    def _refined(self, rough: Optimum) -> tuple[Self, Optimum]:
        """On a bound, where each step costs the most, the point is no estimate and is not worth moving."""
        exact = replace(self, tolerance=EXACT)
        search = exact.search()
        if rough.on_bound.any() or not rough.converged:
            point, value = rough.point, search.value(rough.point)
        else:
            point, value = search.climb(rough.point)
        return (exact, rough._replace(point=point, value=value)) if math.isfinite(value) else (self, rough)

    def source(self, values: Values, root: str) -> Source:
        return self.distribution(with_root(self.data, values, root), False).map_source(self.states)

    def posteriors(self, values: Values, root: str) -> JointPosteriors:
        """With the root as `Fit.ancestral` asks. The distribution's own `ancestral` would also find the likelihood,
        whose grid must span the whole of a flat prior.
        """
        values = with_root(self.data, values, root)

        def within(tolerance: float) -> JointPosteriors:
            return replace(self, tolerance=tolerance).distribution(values, True).solver(self.states).posteriors()

        try:
            return within(CLOSE)
        except ValueError:
            found = within(ROUGH)
        warn(f"To fit in memory, the ancestors were computed to a tolerance of only {ROUGH}.", AccuracyWarning)
        return found


def with_root(data: Data, values: Values, root: str) -> Values:
    """With the `root_variance` that `Fit.ancestral`'s `root` stands for."""
    return values | {"root_variance": data.y.new_tensor(_FLAT * data.tree.height if root == "integrated" else 0.0)}
