"""What the families with a value at the root share: their ancestors, and where their likelihood levels off."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.inference.data import Data
from torchthresh.inference.ml.family import Family
from torchthresh.inference.models.record import Values
from torchthresh.io.ancestors import state_names
from torchthresh.messages import FitWarning, warn
from torchthresh.solvers.base import Solver
from torchthresh.solvers.predictor import Predictor, PredictorSolver
from torchthresh.solvers.roots import RootAverage

# A normal prior with this many times the tips' variance differs from a flat one by less than the tolerance.
_FLAT = 1e8
_WEAKLY_INFORMATIVE = 2.5**2


@dataclass(frozen=True, eq=False)
class LiabilityFamily(Family):
    """Its `distribution` must also take a `root_variance` among the values."""

    @abstractmethod
    def spread(self, values: Values) -> float:
        """About the variance at the tips, less the linear predictor's."""

    @abstractmethod
    def predictor(self, values: Values, root: str) -> Predictor | None: ...

    @property
    def predictors(self) -> Data:
        """Its covariates are those that `predict` takes."""
        return self.data

    @abstractmethod
    def predict(self, values: Values, design: Floats) -> Floats:
        """`[rows, num_states]` probabilities, or `[rows, 1]` means, for a species that is related to no other."""

    def labels(self, states: Sequence[str] | None) -> dict[str, str]:
        names = state_names(states, self.data.num_states) if self.discrete else []
        return {f"thresholds[{k}]": f"{names[k]} | {names[k + 1]}" for k in range(1, len(names) - 1)}

    @property
    def root_is_optimum(self) -> bool:
        return False

    def exact(self) -> "LiabilityFamily":
        """The same, by the default method if it was fitted by one of the paper's rules."""
        return self

    @torch.no_grad()
    def ancestral(self, values: Values, root: str) -> Any:
        posterior, predictor = super().ancestral(values, root), self.predictor(values, root)
        posterior.root, solver = root, partial(self.exact()._solver, values, predictor)
        if root == "fitted":
            return posterior if predictor is None else posterior._by(solver(values["root_mean"]))
        variance = self._prior_variance(values, posterior)
        if self.root_is_optimum:
            return posterior._by(RootAverage(solver, values["root_mean"], variance, math.sqrt(self.spread(values))))
        return posterior._by(solver(values["root_mean"], variance))

    def limits(self, values: Values) -> list[tuple[float, tuple[str, ...]]]:
        """Far enough out, the liability's own variance is nothing, and each tip's state is certain."""
        data = self.data
        if not data.weighted:
            return []
        found: list[tuple[float, tuple[str, ...]]] = [(level, ("root_mean",)) for level in self._levels()]
        if data.slopes:
            liability = values["root_mean"] + data.linear_predictor(values).nan_to_num(0.0)
            states = sum((liability > threshold).long() for threshold in self.thresholds(values))
            found.append((float(data.y.gather(1, torch.as_tensor(states)[:, None]).log().sum()), data.slopes))
        return found

    def thresholds(self, values: Values) -> tuple[Tensor | float, ...]:
        return 0.0, *(values[f"thresholds[{k}]"] for k in range(1, self.data.num_states - 1))

    def _levels(self) -> list[float]:
        """The log-likelihood of weights, as the root falls and as it rises."""
        return [float(self.data.y[:, state].log().sum()) for state in (0, -1)]

    def _solver(self, values: Values, predictor: Predictor | None, mean: Tensor, variance: float = 0.0) -> Solver:
        root = {"root_mean": mean, "root_variance": mean.new_tensor(variance)}
        plain = self.data.ancestral(self.distribution(values | root, False))._solver
        return plain if predictor is None else PredictorSolver(plain, predictor)

    def _prior_variance(self, values: Values, fitted: Any) -> float:
        """If every tip may have the same state, the likelihood levels off, and a flat prior has no posterior.

        A normal prior of `variance` times the tips' then misleads in two ways: by `1 / variance` near the peak, and by
        the level's height times `variance^1.5` far from it. This balances the two.
        """
        log_height = max(self._levels()) - float(fitted.log_likelihood) if self.data.weighted else -math.inf
        variance = max(math.exp(min(-0.4 * log_height, math.log(_FLAT))), _WEAKLY_INFORMATIVE) * self.spread(values)
        if log_height > math.log(1e-6):
            warn(
                "With these weights the data hardly bound the root, so a flat prior has no posterior. The root has a "
                f"normal prior about its estimate instead, of standard deviation {math.sqrt(variance):.3g}, and the "
                "ancestors depend on that. regress lets you choose the prior.",
                FitWarning,
            )
        return variance
