"""Gaussian processes.

A parameter is a number, or a tensor whose dimensions are batch dimensions unless it says otherwise.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import INCREASING, NONNEGATIVE, POSITIVE, REAL, SHARE, Domain, Value, batch_of, ending_in
from torchthresh.processes.base import Drift, GaussianProcess
from torchthresh.processes.paths import path_sums
from torchthresh.tree import Tree

# A branch that shrinks a deviation by exp(-60) has forgotten it. Counting no further keeps the scale in range.
_FORGOTTEN = 60.0


@dataclass(frozen=True, eq=False)
class Brownian(GaussianProcess):
    """Brownian motion.

    Args:
        rate: The variance gained for each unit of branch length.
    """

    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"rate": POSITIVE}

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        return Drift(root_mean, parameters["rate"] * lengths)


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(GaussianProcess):
    """Brownian motion that is pulled towards an optimum: `dX = alpha (optimum - X) dt + sqrt(rate) dW`.

    The root is not assumed stationary. For that, give `root_mean=optimum` and `root_variance=rate / (2 * alpha)`.

    Args:
        alpha: The strength of the pull, for each unit of branch length. At 0 this is Brownian motion.
        optimum: The value that the trait is pulled towards.
        rate: The variance gained for each unit of branch length, over a short time.
    """

    alpha: Value
    optimum: Value = 0.0
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"alpha": NONNEGATIVE, "optimum": REAL, "rate": POSITIVE}

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        pull, optimum = parameters["alpha"] * lengths, parameters["optimum"]
        log_scale = path_sums(tree, pull.clamp(max=_FORGOTTEN))
        mean = root_mean * torch.exp(-log_scale) - optimum * torch.expm1(-log_scale)
        return Drift(mean, parameters["rate"] * lengths * mean_growth(-2 * pull), log_scale)


@dataclass(frozen=True, eq=False)
class EarlyBurst(GaussianProcess):
    """Brownian motion whose rate is `rate * exp(beta * time)`, with time measured from the root.

    Args:
        beta: Below 0 for an early burst, and above 0 for a late one.
        rate: The rate at the root.
    """

    beta: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"beta": REAL, "rate": POSITIVE}

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        beta, start = parameters["beta"], path_sums(tree, lengths) - lengths
        return Drift(root_mean, parameters["rate"] * torch.exp(beta * start) * lengths * mean_growth(beta * lengths))


@dataclass(frozen=True, eq=False)
class PagelLambda(GaussianProcess):
    """Brownian motion with the covariances between tips multiplied by `lam`, and their variances unchanged.

    Args:
        lam: From 0, for independent tips, to 1, for Brownian motion.
        rate: The variance gained for each unit of branch length.
    """

    lam: Value
    rate: Value = 1.0
    domains: ClassVar[dict[str, Domain]] = {"lam": SHARE, "rate": POSITIVE}

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        depths = torch.nn.functional.pad(
            path_sums(tree, lengths)[..., : tree.num_tips], (0, tree.num_nodes - tree.num_tips)
        )
        return Drift(root_mean, parameters["rate"] * (parameters["lam"] * lengths + (1 - parameters["lam"]) * depths))


@dataclass(frozen=True, eq=False)
class BranchRates(GaussianProcess):
    """Brownian motion with a rate for each branch, or for each painted regime.

    Args:
        rates: `[..., num_nodes]` The rate on the branch above each node; or `[..., num_regimes]`.
        regimes: `[num_nodes]` The regime of each branch, as `Tree.paint` gives.
    """

    rates: Value
    regimes: Value | None = None
    domains: ClassVar[dict[str, Domain]] = {"rates": NONNEGATIVE}
    vectors: ClassVar[tuple[str, ...]] = ("rates",)

    def check_shapes(self, tree: Tree, **parameters: Tensor) -> None:
        if self.regimes is None:
            ending_in("rates", parameters["rates"], (tree.num_nodes,), "one a node")
            return
        regimes, count = self.regime_indices(), parameters["rates"].shape[-1]
        if (
            regimes.shape != (tree.num_nodes,)
            or regimes.dtype.kind not in "iu"
            or not 0 <= regimes.min() <= regimes.max() < count
        ):
            raise ValueError(
                f"regimes must hold an index into the {count} rates for each of the {tree.num_nodes} nodes."
            )

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        rates = parameters["rates"]
        if self.regimes is not None:
            rates = rates.index_select(-1, torch.tensor(self.regime_indices(), dtype=torch.int64, device=rates.device))
        return Drift(root_mean, rates * lengths)

    def regime_indices(self) -> np.ndarray:
        return np.asarray(self.regimes.cpu() if isinstance(self.regimes, Tensor) else self.regimes)


@dataclass(frozen=True, eq=False)
class RateCurve(GaussianProcess):
    """Brownian motion whose rate follows a curve in time: straight between the points given, and level beyond them.

    Args:
        times: `[..., num_points]` Increasing, and measured from the root.
        rates: `[..., num_points]` The rate at each.
        ages: Whether `times` are instead measured back from the highest tip, as a climate record is.
    """

    times: Value
    rates: Value
    ages: bool = False
    domains: ClassVar[dict[str, Domain]] = {"times": INCREASING, "rates": NONNEGATIVE}
    vectors: ClassVar[tuple[str, ...]] = ("times", "rates")

    def check_shapes(self, tree: Tree, **parameters: Tensor) -> None:
        if parameters["times"].shape[-1] < 2:
            raise ValueError("times must hold at least two points. For one rate, use Brownian.")
        ending_in("rates", parameters["rates"], (parameters["times"].shape[-1],), "one for each of times")

    def drift(self, tree: Tree, lengths: Tensor, root_mean: Tensor, **parameters: Tensor) -> Drift:
        end = path_sums(tree, lengths)
        start = end.amax(-1, keepdim=True) - end if self.ages else end - lengths
        batch = batch_of(start, parameters["times"], parameters["rates"])
        times, rates, start = (value.expand(*batch, -1) for value in (parameters["times"], parameters["rates"], start))
        areas = torch.nn.functional.pad((times.diff() * (rates[..., 1:] + rates[..., :-1]) / 2).cumsum(-1), (1, 0))

        def at(time: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """The stretch of the curve that a time is in, the rate there, and the area so far."""
            stretch = torch.searchsorted(times.contiguous(), time.contiguous())
            index = (stretch - 1).clamp(0, times.shape[-1] - 2)
            t0 = times.gather(-1, index)
            t1 = times.gather(-1, index + 1)
            r0 = rates.gather(-1, index)
            r1 = rates.gather(-1, index + 1)
            within = torch.where(time < t0, t0, torch.where(time > t1, t1, time))
            rate = r0 + (r1 - r0) * (within - t0) / (t1 - t0)
            return stretch, rate, areas.gather(-1, index) + (within - t0) * (r0 + rate) / 2 + (time - within) * rate

        (first, rate_before, area_before) = at(start)
        (last, rate_after, area_after) = at(start + lengths)
        # Subtracting areas would cost a short branch its digits.
        variance = torch.where(
            first == last, lengths * (rate_before + rate_after) / 2, (area_after - area_before).clamp(min=0)
        )
        return Drift(root_mean, variance)


def mean_growth(x: Tensor) -> Tensor:
    """`(exp(x) - 1) / x`, with the right derivatives at 0."""
    small = x.abs() < 0.02
    near, far = torch.where(small, x, 0.0), torch.where(small, 1.0, x)
    # Near 0 it is exp(x / 2) times sinh(x / 2) / (x / 2), whose series is short.
    square = near * near
    series = 1 + square * (1 / 24 + square * (1 / 1920 + square / 322560))
    return torch.where(small, (near / 2).exp() * series, torch.expm1(far) / far)
