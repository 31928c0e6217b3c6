"""Fitting a model of a liability or a continuous trait."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal, PhyloThreshold, PhyloTrait
from torchthresh.inference.ml.liability import LiabilityFamily
from torchthresh.inference.models import DiffusionModel
from torchthresh.inference.models.diffusions import Motion
from torchthresh.inference.models.record import End, Parameter, Values
from torchthresh.inference.optimisers.bounded import Search
from torchthresh.inference.reports.predictions import state_probabilities
from torchthresh.observations import GaussianError
from torchthresh.pruning.methods import Spectral
from torchthresh.solvers.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Diffusion(LiabilityFamily):
    """A liability or a continuous trait, with covariates.

    A liability has no scale or origin of its own. So its rate is 1 on the tree as given, and its first threshold is 0.
    """

    model: DiffusionModel
    residual: bool = False
    tip_variance: Tensor | float = 0.0
    method: Any = None
    without_jumps: bool = False

    def _parameters(self) -> list[Parameter]:
        data, motion = self.data, self.model.motion
        found = motion.parameters(data.tree.height)
        if self.residual:
            shares, ends = (1e-6, 1.0), (End(0.0, "no signal", 1e-6), End(1.0, "no noise", 1.0))
            found.append(Parameter("heritability", lambda u, _: u, (1.0, 0.3, 0.8), shares, shares, ends=ends))
        seen = data.y[data.observed]
        middle, spread = (0.0, math.nan) if self.model.discrete else (float(seen.mean()), float(seen.std()))

        def rate(u: Tensor, values: Values) -> Tensor:
            return spread**2 * u.exp() * motion.brownian_share(values) / self._growth(values)

        if not self.model.discrete:
            found.append(Parameter("rate", rate, (0.0,), (-30, 30), (0, math.inf)))

        def unit(values: Values) -> Tensor | float:
            """About the standard deviation at the tips, in which the other coordinates are of order 1."""
            return self._growth(values) ** 0.5 if self.model.discrete else spread

        centres, scales = (part.tolist() for part in data.centre_and_scale())

        def slope(scale: float, u: Tensor, values: Values) -> Tensor:
            return u * unit(values) / scale

        def threshold(k: int, u: Tensor, values: Values) -> Tensor:
            below = values.get(f"thresholds[{k - 1}]", 0.0)
            # While a higher threshold is held, this one must move within the room that it leaves.
            for higher in range(k + 1, len(cuts)):
                if (ceiling := self.fixed.get(f"thresholds[{higher}]")) is not None:
                    return below + (ceiling - below) * u.sigmoid()
            return below + u.exp() * unit(values)

        def root_mean(u: Tensor, values: Values) -> Tensor:
            return (
                middle
                + u * unit(values)
                - sum(values[name] * centre for name, centre in zip(data.slopes, centres, strict=True))
            )

        found += [Parameter(name, partial(slope, scale)) for name, scale in zip(data.slopes, scales, strict=True)]
        cuts = self._marginal_cuts() if self.model.discrete else [0.0]
        found.append(Parameter("root_mean", root_mean, (self._root_start(cuts),), *self._root_range()))
        for k in range(1, len(cuts)):
            start = math.log(cuts[k] - cuts[k - 1])
            found.append(Parameter(f"thresholds[{k}]", partial(threshold, k), (start,), (-20, 8), (0, math.inf)))
        return found

    def distribution(self, values: Values, validate: bool | None) -> Any:
        data, motion = self.data, self.model.motion
        rate = motion.brownian_share(values) if self.model.discrete else values["rate"]
        offset = sum(
            (values[name][..., None] * column for name, column in zip(data.slopes, data.design.T, strict=True)),
            start=0.0,
        )
        noise = self.tip_variance
        if self.residual:
            noise = noise + ((1 - values["heritability"]) * rate * self._growth(values))[..., None]
            rate = rate * values["heritability"]
        motion = Motion() if self.without_jumps else motion
        process = motion.process(values, rate)
        options: dict[str, Any] = {
            "root_mean": values["root_mean"],
            "root_variance": values.get("root_variance", 0.0),
            "offset": offset,
            "tip_variance": noise,
            "validate_args": validate,
        }
        if self.model.discrete:
            return PhyloThreshold(data.tree, process, thresholds=self.thresholds(values), method=self.method, **options)
        if motion.gaussian:
            return PhyloNormal(data.tree, process, **options)
        root: Tensor | Normal = values["root_mean"]
        if "root_variance" in values:
            root = Normal(values["root_mean"], values["root_variance"].sqrt(), validate_args=False)
        return PhyloTrait(data.tree, process, GaussianError(noise), root, method=self.method, validate_args=validate)

    def spread(self, values: Values) -> float:
        total_rate = 1.0 if self.model.discrete else values["rate"] / self.model.motion.brownian_share(values)
        return float(total_rate * self._growth(values) + torch.as_tensor(self.tip_variance).mean())

    def search(self) -> Search:
        """Under jumps, outliers magnify rounding; and with very few jumps, or small ones, they need direct pruning."""
        return Search(self.log_likelihood, self.bounds, self.data.y.device, not self.model.motion.gaussian)

    def predictor(self, values: Values, root: str) -> Predictor | None:
        return Predictor.of(self.data.tree, self.data.linear_predictor(values)) if self.data.slopes else None

    def predict(self, values: Values, design: Floats) -> Floats:
        centre = float(values["root_mean"]) + design @ np.array([float(values[name]) for name in self.data.slopes])
        if not self.discrete:
            return centre[:, None]
        noise = float(
            torch.as_tensor(self.tip_variance).to(self.data.y).expand(len(self.data.y))[self.data.observed].mean()
        )
        cuts, growth = np.array([float(each) for each in self.thresholds(values)]), float(self._growth(values))
        parts = self.model.motion.mixture(values, self.data.tree.height)
        each = [
            weight * state_probabilities(centre, cuts, math.sqrt(share * growth + noise)) for weight, share in parts
        ]
        return np.sum(each, axis=0)

    @property
    def discrete(self) -> bool:
        return self.model.discrete

    def recipe(self) -> dict[str, Any]:
        return {"data": self.data, "residual": self.residual, "tip_variance": self.tip_variance, "method": self.method}

    def holding(self, held: dict[str, float]) -> "Diffusion":
        """With no jumps, the likelihood is Brownian motion's."""
        return replace(self, fixed=held, without_jumps=held.get("jump_share") == 0)

    @property
    def has_gentle_peaks(self) -> bool:
        return not self.data.weighted and self._weights_at_root() is None and isinstance(self.method, Spectral | None)

    @property
    def root_is_optimum(self) -> bool:
        return self.model.motion.root_is_optimum

    def exact(self) -> "Diffusion":
        return self if isinstance(self.method, Spectral) else replace(self, method=None)

    def same_at(self, start: np.ndarray) -> "Diffusion":
        """With the least share of jumps, the likelihood is Brownian motion's, or more if a jump explains an outlier."""
        at_first_start = start[0] == self.parameters[0].starts[0]
        return replace(self, without_jumps=True) if at_first_start and not self.model.motion.gaussian else self

    def error_estimate(self, distribution: Any) -> float:
        """The spectral method measures its own error, and warns of it."""
        if self.model.motion.gaussian or isinstance(self.method, Spectral | None):
            return 0.0
        y = self.data.y
        return float(distribution.error_estimate(weights=y) if self.data.weighted else distribution.error_estimate(y))

    def _growth(self, values: Values) -> Tensor | float:
        return self.model.motion.growth(values, self.data.tree.height)

    def _marginal_cuts(self) -> list[float]:
        """The thresholds that would give the states' frequencies, if tips were independent."""
        allowed = self.data.allowed.double()
        counts = (allowed / allowed.sum(1, keepdim=True)).sum(0) + 0.5
        return torch.special.ndtri(counts.cumsum(0)[:-1] / counts.sum()).tolist()

    def _weights_at_root(self) -> Tensor | None:
        """Those of a tip at distance 0 from the root, which holds the root in its own state."""
        data = self.data
        pinned = data.observed.cpu().numpy() & (data.tree.depths[: data.tree.num_tips] == 0)
        return data.weights[int(pinned.argmax())] if self.model.discrete and pinned.any() else None

    def _root_start(self, cuts: list[float]) -> float:
        if (weights := self._weights_at_root()) is None:
            return -cuts[0] / 2
        edges, k = [cuts[0] - 1, *cuts, cuts[-1] + 1], int(weights.argmax())
        return (edges[k] + edges[k + 1]) / 2 - cuts[0]

    def _root_range(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Its bounds and limits. Such a tip makes the likelihood fall to 0 at the first threshold."""
        weights, whole = self._weights_at_root(), (-math.inf, math.inf)
        if weights is None or self.data.slopes or self.residual or torch.as_tensor(self.tip_variance).any():
            return whole, whole
        if not weights[1:].any():
            return (-math.inf, 0.0), (-math.inf, 0.0)
        return (whole, whole) if weights[0] else ((1e-9, math.inf), (1e-300, math.inf))
