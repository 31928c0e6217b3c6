"""A liability and a continuous trait that evolve as correlated Brownian motions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.distributions import AncestralValues, PhyloNormal
from torchthresh.models.building import assemble
from torchthresh.models.covariates.design import Design
from torchthresh.models.data import Data
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.named import Options
from torchthresh.models.pairs.continuous import root_and_rate
from torchthresh.models.parameters import Parameter, Values, correlation
from torchthresh.models.responses import LatentTrait, NewSpecies
from torchthresh.models.shortcuts import SearchHints, Solution
from torchthresh.models.spec import Asymptote, Submodel
from torchthresh.models.table import MODELS
from torchthresh.processes import Brownian
from torchthresh.remedies import Message
from torchthresh.solvers.predictor import Predictor

_STAGES = 0.9999, 1 - 1e-8
_FOR_ANCESTORS, _STEP = 1 - 1e-6, 1e-6


@dataclass(frozen=True, eq=False)
class MixedPair(LatentSpec):
    """`data` is the discrete trait. The likelihood is that of both."""

    x: Tensor = field(kw_only=True)
    most: float = field(default=_STAGES[0], kw_only=True)
    """How far from 0 the correlation may go. It is 1 for a fit that ended there."""

    def list_parameters(self) -> list[Parameter]:
        seen, height = self.x[~self.x.isnan()], self.data.tree.height
        of_x = root_and_rate("x_root_mean", "x_rate", float(seen.mean()), float(seen.var()) / height, height)
        first = replace(correlation(self.most, reaches_one=False), on_bound=_on_bound)
        return [first, *super().list_parameters(), *of_x]

    def stages(self) -> list[Self]:
        return [replace(self, most=most) for most in _STAGES]

    def with_edges(self) -> Self:
        return replace(self, most=1.0)

    def where_x_separates(self) -> Solution | None:
        """The optimum, in the coordinates of `with_edges`, if cuts in `x` give every tip its best state.

        At a correlation of 1 or -1 the states then follow from `x`, which no other correlation can better.
        """
        sign = -1.0 if self._gaps(1.0) is None else 1.0
        if (gaps := self._gaps(sign)) is None:
            return None
        alone = assemble(MODELS["bm"], Data.of(self.data.tree, self.x.cpu()), Options())
        likelihood, spec = alone.concentrated(), self.with_edges()
        assert likelihood is not None
        (best,), size = likelihood.solve(np.zeros((1, 0))), len(alone.parameters)

        def point_at(sources: Floats) -> Floats:
            """From the coordinates of `x` alone, and where each cut is in its gap, from 0 to 1."""
            own = {f"x_{name}": float(value) for name, value in alone.parameters.values(sources[:size]).items()}
            cuts = (gaps[0] + sources[size:] * (gaps[1] - gaps[0]) - sign * own["x_root_mean"]) / own["x_rate"] ** 0.5
            thresholds = {f"thresholds[{k}]": float(cuts[k] - cuts[0]) for k in range(1, len(cuts))}
            return spec.parameters.point_of(own | thresholds | {"correlation": sign, "root_mean": -float(cuts[0])})

        point = point_at(sources := np.append(best.coordinates, np.full(gaps.shape[1], 0.5)))
        value, highest = (
            float(spec.log_likelihood(spec.parameters.values(point))),
            self.data.weights.amax(1).log().sum(),
        )
        if not value > best.value + float(highest) - 1e-6:
            return None
        # A cut is as likely anywhere in its gap.
        covariance = np.eye(len(sources)) / 12
        covariance[:size, :size] = best.covariance
        slopes = np.array([point_at(sources + _STEP * axis) - point for axis in np.eye(len(sources))]) / _STEP
        return Solution(value, point, slopes.T @ covariance @ slopes)

    def trait(self, values: Values) -> LatentTrait:
        """Given the continuous trait, the liability is the part that it explains plus a Brownian motion of its own."""
        process = Brownian(_own_share(values))
        return LatentTrait(process, values["root_mean"], offset=self._explained(values))

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        return super().log_likelihood(values, validate) + self._log_density_of_x(values)

    def ancestors(
        self, values: Values, root: str | None = None, states: Sequence[str] | None = None
    ) -> AncestralValues:
        """A flat prior for the root is scaled by the liability's own variance, so that must not vanish."""
        inside = values["correlation"].clamp(-_FOR_ANCESTORS, _FOR_ANCESTORS)
        return super().ancestors(values | {"correlation": inside}, root, states)

    def linear_predictor(self, values: Values, root: str | None) -> Predictor:
        """Here the model itself says that the explained part is a Brownian motion, and at what rate."""
        explained = self._explained(values).masked_fill(self.x.isnan(), math.nan)
        return Predictor.of(self.data.tree, explained, values["correlation"] ** 2, from_zero=root != "integrated")

    def submodels(self) -> list[Submodel]:
        return [Submodel("independence", {"correlation": 0.0}, test="correlation")]

    @property
    def hints(self) -> SearchHints:
        return SearchHints()

    @property
    def predictors(self) -> Data:
        return replace(self.data, design=Design.of_columns(self.x.nan_to_num(0.0)[:, None], ["x"]))

    def predict(self, values: Values, rows: Floats) -> Floats:
        mean = values["root_mean"][..., None] + self._explained_at(values, self.x.new_tensor(rows[:, 0]))
        variance = self.tip_spread(values)[..., None]
        parts = (part.cpu().numpy() for part in (mean, variance.new_ones(1), variance))
        return self.response.predict(self.data, NewSpecies(*parts), values)

    def tip_spread(self, values: Values) -> Tensor:
        return _own_share(values) * self.data.tree.height

    def asymptotes(self, values: Values) -> list[Asymptote]:
        found = super().asymptotes(values)
        density = float(self._log_density_of_x(values)) if found else 0.0
        return [Asymptote(value + density, names) for value, names in found]

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "x": self.x, "most": self.most}

    def _gaps(self, sign: float) -> Floats | None:
        """`[2, thresholds]` The ends of the range of `sign * x` in which each may lie, or None if one has no room."""
        weights, x = self.data.weights.cpu().numpy(), sign * self.x.cpu().numpy()[:, None]
        best = weights == weights.max(1, keepdims=True)
        count_below = best.cumsum(1)
        low = np.where(count_below[:, :-1] == count_below[:, -1:], x, -np.inf).max(0)
        high = np.where(count_below[:, :-1] == 0, x, np.inf).min(0)
        usable = np.isfinite([low, high]).all() and (low < high).all() and (np.diff(low + high) > 0).all()
        return np.stack([low, high]) if usable else None

    def _explained(self, values: Values) -> Tensor:
        """0 where the continuous trait is missing."""
        return self._explained_at(values, self.x.nan_to_num(0.0)) * ~self.x.isnan()

    def _explained_at(self, values: Values, x: Tensor) -> Tensor:
        slope = values["correlation"] / values["x_rate"].sqrt()
        return (x - values["x_root_mean"][..., None]) * slope[..., None]

    def _log_density_of_x(self, values: Values) -> Tensor:
        process = Brownian(values["x_rate"])
        return PhyloNormal(self.data.tree, process, root_mean=values["x_root_mean"], validate_args=False).log_prob(
            self.x
        )


def _own_share(values: Values) -> Tensor:
    """Of the liability's variance. A rate must be above 0, so at a correlation of 1 or -1 it is that of rounding."""
    return (1 - values["correlation"] ** 2).clamp(min=1e-16)


def _on_bound(value: float) -> Message:
    if abs(value) == 1:
        return Message(
            f"The continuous trait separates the states exactly, so the likelihood is highest at a correlation of "
            f"{value:.0f}, which has no standard error. Report the interval. If the states were scored from that "
            "trait, the correlation means nothing."
        )
    return Message(
        f"The likelihood is still rising at a correlation of {value:.8g}, where the search ends, so that is no "
        "estimate and has no standard error. The continuous trait all but separates the states."
    )
