"""What the families of several liabilities share. Their likelihood costs a thousand times that of one."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.frugal import FrugalSearch
from torchthresh.inference.ml.optimise import Optimum
from torchthresh.inference.models.record import Values
from torchthresh.messages import AccuracyWarning, collected, warn
from torchthresh.pruning.spectral.joint.posteriors import JointPosteriors

EXACT, CLOSE, ROUGH = 1e-4, 1e-3, 1e-2
"""The tolerances of a fit, of its profiles, and of the first steps of its search."""
_GAINS = {EXACT: 1e-5, CLOSE: 2e-3, ROUGH: 1e-3}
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
        return replace(self, fixed=held, tolerance=CLOSE)

    def search(self) -> FrugalSearch:
        assert self.curvature is not None
        device, gain = self.data.y.device, _GAINS[self.tolerance]
        return FrugalSearch(self.log_likelihood, self.bounds, device, self.curvature, self.strides, gain)

    def maximised(self, start: np.ndarray, curvature: np.ndarray) -> tuple[Self, Optimum]:
        """The optimum, and this family with the curvature there. Raises if the problem is too large."""
        with collected():
            with torch.no_grad():
                self.distribution(self.values(self.data.y.new_tensor(start)), True).log_prob(self.states)
            rough = replace(self, tolerance=ROUGH, curvature=curvature).search()
            point, _ = rough.climb(start)
            exact = replace(self, curvature=rough.curvature).search()
            optimum = exact.finish(*exact.climb(point))
        return replace(self, curvature=exact.curvature), optimum

    def posteriors(self, values: Values, root: str) -> JointPosteriors:
        """With the root as `Fit.ancestral` asks. The distribution's own `ancestral` would also find the likelihood,
        whose grid must span the whole of a flat prior.
        """
        variance = _FLAT * self.data.tree.height if root == "integrated" else 0.0
        values = values | {"root_variance": self.data.y.new_tensor(variance)}
        try:
            return self.distribution(values, True)._solver(self.states).posteriors()
        except ValueError:
            if self.tolerance == ROUGH:
                raise
        found = replace(self, tolerance=ROUGH).posteriors(values, root)
        warn(f"To fit in memory, the ancestors were computed to a tolerance of only {ROUGH}.", AccuracyWarning)
        return found
