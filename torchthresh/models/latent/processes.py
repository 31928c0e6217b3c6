"""How a trait, or a liability, moves on the real line. To add a model, write a `DiffusionSpec` here and list it below.

This does not import torch when it loads, so that --help can list the models.
"""

import math
from typing import TYPE_CHECKING, ClassVar

from torchthresh.models.named import NamedModel, ProcessSpec
from torchthresh.models.parameters import (
    EXP,
    EXPM1,
    IDENTITY,
    POSITIVE,
    SHARE,
    Bijection,
    NullValue,
    Number,
    Parameter,
    Prior,
    Values,
    share,
)

if TYPE_CHECKING:
    from torch import Tensor

    from torchthresh.models.data import Data
    from torchthresh.models.responses import ResponseSpec
    from torchthresh.processes import Process

BROWNIAN = "Brownian motion"


class DiffusionSpec(ProcessSpec):
    """Brownian motion, which the others extend.

    Their `parameters` are those of the shape. The first start must give Brownian motion, so that no fit is worse.
    """

    has_root_mean = has_node_values = True
    is_gaussian: ClassVar[bool] = True
    has_noise: ClassVar[bool] = False
    """Whether a part of each tip's variance is not inherited."""
    root_is_optimum: ClassVar[bool] = False

    def process(self, values: Values, rate: Number) -> "Process":
        from torchthresh.processes import Brownian

        return Brownian(rate)

    def inherited_share(self, values: Values) -> Number:
        """If it `has_noise`, it is Brownian motion with this share of the rate. The rest of the variance is noise."""
        return 1.0

    def unit_variance(self, values: Values, height: float) -> Number:
        """The variance at the highest tip, at a total rate of 1."""
        return height

    def memory_of_root(self, values: Values, height: float) -> Number:
        """The share of a change at the root that is left at the highest tip."""
        return 1.0

    def brownian_share(self, values: Values) -> Number:
        """The part of the total rate that `process` is given."""
        return 1.0

    def mixture(self, values: Values, height: float) -> "tuple[Tensor, Tensor]":
        """The highest tip is a mixture of normals. Gives their `[..., parts]` weights and shares of the variance."""
        one = values["root_mean"].new_ones(1)
        return one, one

    def options(self, response: "ResponseSpec") -> set[str]:
        options = {"tip_variance"}
        if self.is_gaussian and not self.has_noise:
            options.add("residual")
        if response.has_states or self.is_gaussian:
            options.add("covariates")
        if response.has_states or not self.is_gaussian:
            options.add("method")
        return options


class OrnsteinUhlenbeckSpec(DiffusionSpec):
    root_is_optimum = True

    def parameters(self, data: "Data") -> list[Parameter]:
        height, most = data.tree.height, 1e3
        alpha = Parameter(
            "alpha",
            lambda _: Bijection(EXPM1, 1 / height),
            lambda _: Prior("LogNormal", (math.log(2 / height), 1.5)),
            starts=(0.0, 0.7, 4.0, 2.5, 1.5),
            probes=tuple(math.log1p(most) * step / 14 for step in range(15)),
            bounds=(0, math.log1p(most)),
            limits=(0, most / height),
            domain=POSITIVE,
            # Fitting the root biases alpha upwards. At worst, on a ladder, the statistic is Dickey and Fuller's.
            null_values=(NullValue(0.0, BROWNIAN, 0.0, bounding_df=3),),
        )
        return [alpha]

    def process(self, values: Values, rate: Number) -> "Process":
        from torchthresh.processes import OrnsteinUhlenbeck

        return OrnsteinUhlenbeck(values["alpha"], values["root_mean"], rate)

    def unit_variance(self, values: Values, height: float) -> "Tensor":
        from torchthresh.processes.gaussian import mean_growth

        return height * mean_growth(height * (-2 * values["alpha"]))

    def memory_of_root(self, values: Values, height: float) -> "Tensor":
        return (-height * values["alpha"]).exp()


class EarlyBurstSpec(DiffusionSpec):
    def parameters(self, data: "Data") -> list[Parameter]:
        height, lowest = data.tree.height, math.log(1e-5)
        beta = Parameter(
            "beta",
            lambda _: Bijection(IDENTITY, 1 / height),
            lambda _: Prior("Uniform", (lowest / height, 0.0)),
            starts=(0.0, -6.0, -3.5, -1.5),
            probes=tuple(lowest * step / 8 for step in range(8, -1, -1)),
            bounds=(lowest, 0),
            limits=(lowest / height, 0),
            null_values=(NullValue(0.0, BROWNIAN, 0.0),),
        )
        return [beta]

    def process(self, values: Values, rate: Number) -> "Process":
        from torchthresh.processes import EarlyBurst

        return EarlyBurst(values["beta"], rate)

    def unit_variance(self, values: Values, height: float) -> "Tensor":
        from torchthresh.processes.gaussian import mean_growth

        return height * mean_growth(height * values["beta"])


class PagelLambdaSpec(DiffusionSpec):
    has_noise = True

    def parameters(self, data: "Data") -> list[Parameter]:
        null_values = NullValue(0.0, "no signal", 0.0), NullValue(1.0, BROWNIAN, 1.0)
        return [share("lambda", (1.0, 0.0, 0.3, 0.9, 0.6), SHARE, null_values)]

    def process(self, values: Values, rate: Number) -> "Process":
        from torchthresh.processes import PagelLambda

        return PagelLambda(values["lambda"], rate)

    def inherited_share(self, values: Values) -> "Tensor":
        return values["lambda"]


class JumpSpec(DiffusionSpec):
    is_gaussian = False

    def parameters(self, data: "Data") -> list[Parameter]:
        height, fewest, most = data.tree.height, 0.05, 200
        no_jumps = NullValue(0.0, BROWNIAN, 0.0, bounding_df=2)  # Their rate then means nothing.
        jump_rate = Parameter(
            "jump_rate",
            lambda _: Bijection(EXP, 1 / height),
            lambda _: Prior("LogNormal", (math.log(3 / height), 1.2)),
            starts=(0.0, 2.5),
            probes=tuple(math.log(fewest) + math.log(most / fewest) * step / 7 for step in range(8)),
            bounds=(math.log(fewest), math.log(most)),
            limits=(fewest / height, most / height),
            domain=POSITIVE,
        )
        return [share("jump_share", (1e-6, 0.8, 0.4), (1e-6, 0.95), (no_jumps,)), jump_rate]

    def process(self, values: Values, rate: Number) -> "Process":
        from torchthresh.processes import GaussianJumps

        jump_share, jump_rate = values["jump_share"], values["jump_rate"]
        return GaussianJumps(jump_rate, (rate * jump_share / (1 - jump_share) / jump_rate).sqrt(), rate)

    def brownian_share(self, values: Values) -> "Tensor":
        return 1 - values["jump_share"]

    def mixture(self, values: Values, height: float) -> "tuple[Tensor, Tensor]":
        """There is a part for each number of jumps."""
        jump_share, mean = values["jump_share"][..., None], values["jump_rate"][..., None] * height
        counts = mean.new_tensor(range(int(mean.max() + 10 * mean.max().sqrt()) + 10))
        weights = (counts * mean.log() - mean - (counts + 1).lgamma()).exp()
        return weights, 1 - jump_share + jump_share * counts / mean


class CompetingLiabilitiesSpec(ProcessSpec):
    """A Brownian liability for each state."""

    has_root_mean = True


def _threshold(name: str, help: str, process: DiffusionSpec, compared: bool = False) -> NamedModel:
    return NamedModel(name, help, process, "thresholded", ordered=True, compared=compared)


def _continuous(name: str, help: str, process: DiffusionSpec, compared: bool = False) -> NamedModel:
    return NamedModel(name, help, process, "measured", compared=compared)


THRESHOLD = [
    _threshold("threshold", "A liability in Brownian motion.", DiffusionSpec(), compared=True),
    _threshold("threshold-ou", "A liability that is pulled towards its root value.", OrnsteinUhlenbeckSpec()),
    _threshold("threshold-eb", "A liability whose rate falls with time.", EarlyBurstSpec()),
    _threshold("threshold-lambda", "A liability with Pagel's lambda.", PagelLambdaSpec()),
    _threshold("threshold-jump", "A liability that also jumps.", JumpSpec()),
    NamedModel(
        "threshold-unordered",
        "A liability for each state, of which the largest is seen.",
        CompetingLiabilitiesSpec(),
        "states",
        can_rank_states=False,
        takes_weights=False,
        with_two_states="threshold",
        most_states=4,
    ),
]
CONTINUOUS = [
    _continuous("bm", "A continuous trait in Brownian motion.", DiffusionSpec(), compared=True),
    _continuous(
        "ou", "A continuous trait that is pulled towards its root value.", OrnsteinUhlenbeckSpec(), compared=True
    ),
    _continuous("eb", "A continuous trait whose rate falls with time.", EarlyBurstSpec(), compared=True),
    _continuous("lambda", "A continuous trait with Pagel's lambda.", PagelLambdaSpec(), compared=True),
    _continuous("jump", "A continuous trait that also jumps.", JumpSpec()),
]
