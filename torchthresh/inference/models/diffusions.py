"""Models of a trait, or a liability, that moves on the real line.

Each has a root mean, a slope for each covariate, and either a rate or thresholds. A `Motion` adds the rest.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchthresh.inference.models.record import End, Model, Parameter, Values

if TYPE_CHECKING:
    from torch import Tensor

    from torchthresh.processes import Process

BROWNIAN = "Brownian motion"


class Motion:
    """Brownian motion. Other motions extend it. Each imports its process when asked, since that loads torch."""

    takes_residual = True
    """Whether noise at the tips can be told from it."""
    gaussian = True
    root_is_optimum = False

    def parameters(self, height: float) -> list[Parameter]:
        """Those of its shape. One start must make it Brownian motion, so that it never fits worse than that."""
        return []

    def growth(self, values: Values, height: float) -> "Tensor | float":
        """The variance at the highest tip, at a total rate of 1."""
        return height

    def brownian_share(self, values: Values) -> "Tensor | float":
        """The part of the total rate that `process` is given."""
        return 1.0

    def mixture(self, values: Values, height: float) -> list[tuple[float, float]]:
        """The highest tip is a mixture of normals. Gives the weight of each, and its share of `growth`."""
        return [(1.0, 1.0)]

    def process(self, values: Values, rate: "Tensor | float") -> "Process":
        from torchthresh.processes import Brownian

        return Brownian(rate)


class Pulled(Motion):
    root_is_optimum = True

    def parameters(self, height: float) -> list[Parameter]:
        starts, bounds = (0.0, 0.7, 4.0, 2.5, 1.5), (0, math.log1p(1e3))
        # Fitting the root biases alpha upwards. At worst, on a ladder, the statistic is Dickey and Fuller's.
        ends = (End(0.0, BROWNIAN, 0.0, bounding_df=3),)
        return [Parameter("alpha", lambda u, _: u.expm1() / height, starts, bounds, (0, 1e3 / height), ends=ends)]

    def growth(self, values: Values, height: float) -> "Tensor":
        from torchthresh.processes.gaussian import mean_growth

        return height * mean_growth(height * (-2 * values["alpha"]))

    def process(self, values: Values, rate: "Tensor | float") -> "Process":
        from torchthresh.processes import OrnsteinUhlenbeck

        return OrnsteinUhlenbeck(values["alpha"], values["root_mean"], rate)


class Slowing(Motion):
    def parameters(self, height: float) -> list[Parameter]:
        starts, lowest = (0.0, -6.0, -3.5, -1.5), math.log(1e-5)
        ends = (End(0.0, BROWNIAN, 0.0),)
        return [Parameter("beta", lambda u, _: u / height, starts, (lowest, 0), (lowest / height, 0), ends=ends)]

    def growth(self, values: Values, height: float) -> "Tensor":
        from torchthresh.processes.gaussian import mean_growth

        return height * mean_growth(height * values["beta"])

    def process(self, values: Values, rate: "Tensor | float") -> "Process":
        from torchthresh.processes import EarlyBurst

        return EarlyBurst(values["beta"], rate)


class Pagel(Motion):
    takes_residual = False

    def parameters(self, height: float) -> list[Parameter]:
        ends = End(0.0, "no signal", 0.0), End(1.0, BROWNIAN, 1.0)
        return [Parameter("lambda", lambda u, _: u, (1.0, 0.0, 0.3, 0.9, 0.6), (0, 1), (0, 1), ends=ends)]

    def process(self, values: Values, rate: "Tensor | float") -> "Process":
        from torchthresh.processes import PagelLambda

        return PagelLambda(values["lambda"], rate)


class Jumping(Motion):
    takes_residual = False
    gaussian = False

    def parameters(self, height: float) -> list[Parameter]:
        shares, fewest, most = (1e-6, 0.95), 0.05, 200
        bounds, limits = (math.log(fewest), math.log(most)), (fewest / height, most / height)
        ends = (End(0.0, BROWNIAN, 0.0, bounding_df=2),)  # With no jumps, their rate means nothing.
        return [
            Parameter("jump_share", lambda u, _: u, (1e-6, 0.8, 0.4), shares, shares, ends=ends),
            Parameter("jump_rate", lambda u, _: u.exp() / height, (0.0, 2.5), bounds, limits),
        ]

    def brownian_share(self, values: Values) -> "Tensor":
        return 1 - values["jump_share"]

    def mixture(self, values: Values, height: float) -> list[tuple[float, float]]:
        share, mean = float(values["jump_share"]), float(values["jump_rate"]) * height
        counts = range(int(mean + 10 * math.sqrt(mean)) + 10)
        return [
            (math.exp(n * math.log(mean) - mean - math.lgamma(n + 1)), 1 - share + share * n / mean) for n in counts
        ]

    def process(self, values: Values, rate: "Tensor | float") -> "Process":
        from torchthresh.processes import GaussianJumps

        share, jump_rate = values["jump_share"], values["jump_rate"]
        return GaussianJumps(jump_rate, (rate * share / (1 - share) / jump_rate).sqrt(), rate)


@dataclass(frozen=True)
class DiffusionModel(Model):
    motion: Motion

    @property
    def options(self) -> set[str]:
        options = {"tip_variance"}
        if self.motion.takes_residual:
            options.add("residual")
        if self.discrete or self.motion.gaussian:
            options.add("covariates")
        if self.discrete or not self.motion.gaussian:
            options.add("method")
        return options


@dataclass(frozen=True)
class UnorderedModel(Model):
    @property
    def options(self) -> set[str]:
        return set()


def _threshold(name: str, help: str, motion: Motion, compared: bool = False) -> DiffusionModel:
    return DiffusionModel(name, help, motion, ordered=True, compared=compared)


def _continuous(name: str, help: str, motion: Motion, compared: bool = False) -> DiffusionModel:
    return DiffusionModel(name, help, motion, discrete=False, compared=compared)


THRESHOLD = [
    _threshold("threshold", "A liability in Brownian motion.", Motion(), compared=True),
    _threshold("threshold-ou", "A liability that is pulled towards its root value.", Pulled()),
    _threshold("threshold-eb", "A liability whose rate falls with time.", Slowing()),
    _threshold("threshold-lambda", "A liability with Pagel's lambda.", Pagel()),
    _threshold("threshold-jump", "A liability that also jumps.", Jumping()),
]
UNORDERED = UnorderedModel(
    "threshold-unordered",
    "A liability for each state, of which the largest is seen.",
    takes_weights=False,
    with_two_states="threshold",
    most_states=4,
)
CONTINUOUS = [
    _continuous("bm", "A continuous trait in Brownian motion.", Motion(), compared=True),
    _continuous("ou", "A continuous trait that is pulled towards its root value.", Pulled(), compared=True),
    _continuous("eb", "A continuous trait whose rate falls with time.", Slowing(), compared=True),
    _continuous("lambda", "A continuous trait with Pagel's lambda.", Pagel(), compared=True),
    _continuous("jump", "A continuous trait that also jumps.", Jumping()),
]
