"""The models that `fit` knows: which parameters each frees, and how the search moves them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.distributions import PhyloMarkov, PhyloNormal, PhyloThreshold, PhyloTrait
from torchthresh.inference.data import Data
from torchthresh.observations import GaussianError
from torchthresh.processes import Brownian, EarlyBurst, GaussianJumps, OrnsteinUhlenbeck, PagelLambda, Process
from torchthresh.processes.gaussian import mean_growth

Values = dict[str, Tensor]


class Parameter(NamedTuple):
    name: str
    value: Callable[[Tensor, Values], Tensor]
    """From its coordinate in the search, and the values of the parameters before it."""
    starts: tuple[float, ...] = (0.0,)
    """If there are several, the likelihood is first profiled at each. The last is a moderate value."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    limits: tuple[float, float] = (-math.inf, math.inf)
    """The range of its value."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A model and its data."""

    data: Data
    fixed: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    """Parameters that are held at a value."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def distribution(self, values: Values, validate: bool | None) -> Any: ...

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self._parameters()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "parameters"}

    def values(self, point: Tensor) -> Values:
        values: Values = {}
        for parameter, coordinate in zip(self.parameters, point.unbind(-1), strict=True):
            held = self.fixed.get(parameter.name)
            values[parameter.name] = parameter.value(coordinate, values) if held is None else held + 0 * coordinate
        return values

    def log_likelihood(self, point: Tensor) -> Tensor:
        return self.data.score(self.distribution(self.values(point), False))

    def starts(self) -> list[np.ndarray]:
        return [np.array(start) for start in itertools.product(*(parameter.starts for parameter in self.parameters))]


@dataclass(frozen=True, eq=False)
class Diffusion(Family):
    """A liability or a continuous trait, with covariates.

    A liability has no scale or origin of its own. So its rate is 1 on the tree as given, and its first threshold is 0.
    """

    kind: str
    """One of bm, ou, eb, lambda and jump."""
    discrete: bool
    residual: bool = False
    tip_variance: Tensor | float = 0.0
    method: Any = None

    def _parameters(self) -> list[Parameter]:
        data, found = self.data, self._shape_parameters()
        if self.residual:
            found.append(Parameter("heritability", lambda u, _: u, (1.0, 0.3, 0.8), (1e-6, 1.0), (1e-6, 1.0)))
        seen = data.y[data.observed]
        middle, spread = (0.0, math.nan) if self.discrete else (float(seen.mean()), float(seen.std()))
        if not self.discrete:
            share = (lambda v: 1 - v["jump_share"]) if self.kind == "jump" else (lambda v: 1.0)
            found.append(
                Parameter(
                    "rate",
                    lambda u, v: spread**2 * u.exp() * share(v) / self._growth(v),
                    (0.0,),
                    (-30, 30),
                    (0, math.inf),
                )
            )

        def unit(values: Values) -> Tensor | float:
            """About the standard deviation at the tips, in which the other coordinates are of order 1."""
            return self._growth(values) ** 0.5 if self.discrete else spread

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
        cuts = self._marginal_cuts() if self.discrete else [0.0]
        found.append(Parameter("root_mean", root_mean, (self._root_start(cuts),)))
        for k in range(1, len(cuts)):
            start = math.log(cuts[k] - cuts[k - 1])
            found.append(Parameter(f"thresholds[{k}]", partial(threshold, k), (start,), (-20, 8), (0, math.inf)))
        return found

    def distribution(self, values: Values, validate: bool | None) -> Any:
        data, rate = self.data, values.get("rate", 1.0)
        offset = sum(
            (values[name][..., None] * column for name, column in zip(data.slopes, data.design.T, strict=True)),
            start=0.0,
        )
        noise = self.tip_variance
        if self.residual:
            noise = noise + ((1 - values["heritability"]) * rate * self._growth(values))[..., None]
            rate = rate * values["heritability"]
        process = self._process(values, rate)
        options: dict[str, Any] = {
            "root_mean": values["root_mean"],
            "offset": offset,
            "tip_variance": noise,
            "validate_args": validate,
        }
        if self.discrete:
            thresholds = (0.0, *(values[f"thresholds[{k}]"] for k in range(1, data.num_states - 1)))
            return PhyloThreshold(data.tree, process, thresholds=thresholds, method=self.method, **options)
        if self.kind != "jump":
            return PhyloNormal(data.tree, process, **options)
        return PhyloTrait(
            data.tree, process, GaussianError(noise), values["root_mean"], method=self.method, validate_args=validate
        )

    def _shape_parameters(self) -> list[Parameter]:
        height = self.data.tree.height
        return {
            "bm": [],
            "ou": [
                Parameter(
                    "alpha",
                    lambda u, _: u.expm1() / height,
                    (0.0, 0.7, 4.0, 2.5, 1.5),
                    (0, math.log1p(1e3)),
                    (0, 1e3 / height),
                )
            ],
            "eb": [
                Parameter(
                    "beta",
                    lambda u, _: u / height,
                    (0.0, -6.0, -3.5, -1.5),
                    (math.log(1e-5), 0),
                    (math.log(1e-5) / height, 0),
                )
            ],
            "lambda": [Parameter("lambda", lambda u, _: u, (1.0, 0.0, 0.3, 0.9, 0.6), (0, 1), (0, 1))],
            "jump": [
                Parameter("jump_share", lambda u, _: u, (1e-6, 0.8, 0.4), (1e-6, 0.95), (1e-6, 0.95)),
                Parameter(
                    "jump_rate",
                    lambda u, _: u.exp() / height,
                    (0.0, 2.5),
                    (math.log(0.05), math.log(200)),
                    (0.05 / height, 200 / height),
                ),
            ],
        }[self.kind]

    def _growth(self, values: Values) -> Tensor | float:
        """The variance at the highest tip, at rate 1."""
        height = self.data.tree.height
        if self.kind in ("ou", "eb"):
            return height * mean_growth(height * (-2 * values["alpha"] if self.kind == "ou" else values["beta"]))
        return height

    def _process(self, values: Values, rate: Tensor | float) -> Process:
        if self.kind == "ou":
            return OrnsteinUhlenbeck(values["alpha"], values["root_mean"], rate)
        if self.kind == "eb":
            return EarlyBurst(values["beta"], rate)
        if self.kind == "lambda":
            return PagelLambda(values["lambda"], rate)
        if self.kind == "jump":
            share = values["jump_share"]
            brownian = rate * (1 - share) if self.discrete else rate
            return GaussianJumps(
                values["jump_rate"], (brownian * share / (1 - share) / values["jump_rate"]).sqrt(), brownian
            )
        return Brownian(rate)

    def _marginal_cuts(self) -> list[float]:
        """The thresholds that would give the states' frequencies, if tips were independent."""
        allowed = self.data.allowed.double()
        counts = (allowed / allowed.sum(1, keepdim=True)).sum(0) + 0.5
        return torch.special.ndtri(counts.cumsum(0)[:-1] / counts.sum()).tolist()

    def _root_start(self, cuts: list[float]) -> float:
        """A tip at distance 0 from the root holds the root in its own state."""
        data = self.data
        pinned = data.observed.cpu().numpy() & (data.tree.depths[: data.tree.num_tips] == 0)
        if not (self.discrete and pinned.any()):
            return -cuts[0] / 2
        state = data.y[int(pinned.argmax())]
        edges = [cuts[0] - 1, *cuts, cuts[-1] + 1]
        k = int(state.argmax() if data.weighted else state)
        return (edges[k] + edges[k + 1]) / 2 - cuts[0]


@dataclass(frozen=True, eq=False)
class Markov(Family):
    name: str
    root: Any = "flat"

    def _parameters(self) -> list[Parameter]:
        height, bounds = self.data.tree.height, (math.log(1e-9), math.log(1e5))
        limits = math.exp(bounds[0]) / height, math.exp(bounds[1]) / height
        return [
            Parameter(name, lambda u, _: u.exp() / height, (0.0,), bounds, limits)
            for name in dict.fromkeys(self._cells().values())
        ]

    def distribution(self, values: Values, validate: bool | None) -> PhyloMarkov:
        cells, hidden = self._cells(), self.name.startswith("precursor")
        size = 3 if hidden else self.data.num_states
        rates = [[values[cells[i, j]] if (i, j) in cells else 0.0 for j in range(size)] for i in range(size)]
        return PhyloMarkov(
            self.data.tree, rates, self.root, observed_as=(0, 0, 1) if hidden else None, validate_args=validate
        )

    def starts(self) -> list[np.ndarray]:
        """These likelihoods have several peaks: start from each that a scan shows, and scatter starts if rates are
        many.
        """
        count = len(self.parameters)
        axis = np.linspace(-4, 7, 12 if count == 2 else 23)
        grid = (
            np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
            if count == 2
            else axis[:, None, None].repeat(count, axis=2)
        )
        stride = max(1, 2**18 // self.data.tree.num_nodes)
        with torch.no_grad():
            points = self.data.y.new_tensor(grid.reshape(-1, count)).split(stride)
            heights = (
                torch.cat([self.log_likelihood(some) for some in points])
                .nan_to_num(-1e300, neginf=-1e300)
                .cpu()
                .view(1, *grid.shape[:2])
            )
        # Neighbours along a diagonal are left out, since a narrow ridge between grid points may hold a peak of its own.
        around = torch.maximum(
            *(
                torch.nn.functional.max_pool2d(heights, shape, 1, (shape[0] // 2, shape[1] // 2))
                for shape in ((3, 1), (1, 3))
            )
        )
        # Between grid points a peak can rise by a share of the whole, but not from the level of a far plateau.
        peaks = ((heights == around) & (heights > 1.15 * heights.max() - 5))[0].numpy()
        found = list(grid[peaks][np.argsort(-heights[0].numpy()[peaks], kind="stable")][:4])
        scatter = np.random.default_rng(0).normal(0, 1.5, (6 if count > 2 else 0, count))
        return found + list(found[0] + scatter)

    def _cells(self) -> dict[tuple[int, int], str]:
        """The parameter in each cell of the rate matrix."""
        if self.name.startswith("precursor"):
            first, second = ("rate", "rate") if self.name == "precursor-1" else ("precursor_rate", "trait_rate")
            return {(0, 1): first, (1, 0): first, (1, 2): second, (2, 1): second}
        pairs = itertools.permutations(range(self.data.num_states), 2)
        return {(i, j): "rate" if self.name == "mk-er" else f"rate[{i},{j}]" for i, j in pairs}
