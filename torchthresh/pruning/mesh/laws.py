"""A distribution as a mesh sees it: its density in the mesh's coordinate `z`, its bulk, and its tails."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Gamma

from torchthresh.processes.logit import LogitBeta
from torchthresh.processes.noncentral import NoncentralGamma
from torchthresh.pruning.panels import Coordinates

Transitions = Callable[[Tensor, Tensor], Distribution]
"""Takes `z` at the tops of branches, and those branches' nodes. It is not batched."""


def bulk(distribution: Any) -> tuple[Tensor, Tensor]:
    """About where a distribution lies, and how wide it is."""

    def quartiles() -> tuple[Tensor, Tensor]:
        low, middle, high = (distribution.icdf(torch.tensor(p, dtype=torch.float64)) for p in (0.25, 0.5, 0.75))
        return middle, high - low

    ways: list[Callable[[], Any]] = [lambda: (distribution.mean, distribution.stddev), quartiles]
    if not hasattr(distribution, "transforms"):  # A transformed distribution's `loc` is its base's.
        ways.insert(0, lambda: (distribution.loc, distribution.scale))
    elif type(distribution).__name__ == "LogNormal":  # Its moments lie far out in its tail.
        ways.insert(0, lambda: (distribution.loc.exp(), distribution.loc.exp() * distribution.scale))
    found = []
    for way in ways:
        try:
            found = [part.detach().double().expand(distribution.batch_shape) for part in way()]
        except (NotImplementedError, AttributeError):
            continue
        if not (found[0] + found[1]).isinf().all():
            break
    if found:
        return found[0], found[1]
    raise ValueError(
        f"{type(distribution).__name__} needs mean and stddev, or loc and scale, or icdf, to say where it lies."
    )


def bulk_on(coordinates: Coordinates, distribution: Distribution) -> tuple[Tensor, Tensor]:
    if (beta := _in_logits(coordinates, distribution)) is not None:
        z, width = beta.bulk()
    else:
        centre, spread = bulk(distribution)
        z = coordinates.inward(centre).nan_to_num(0.0).clamp(*coordinates.limits)
        width = spread / coordinates.log_slope(z).exp()
    return z.clamp(*coordinates.limits), width.nan_to_num(1.0).clamp(1e-13, 1.0)


def bounds_on(coordinates: Coordinates, distribution: Any, like: Tensor) -> list[Tensor]:
    """The ends of the support. One that is the trait's own is infinite."""
    return [
        coordinates.place(torch.as_tensor(getattr(distribution.support, name), dtype=like.dtype, device=like.device))
        for name in ("lower_bound", "upper_bound")
        if hasattr(distribution.support, name)
    ]


def as_column(root: Distribution) -> Distribution:
    """The same distributions, as a batch of shape `[count, 1]`. A batched root has plain parameters."""
    if not root.batch_shape:
        return root.expand(torch.Size([1, 1]))
    parameters = {name: getattr(root, name).reshape(-1, 1) for name in root.arg_constraints}
    return type(root)(**parameters, validate_args=False)


def log_prob_within(distribution: Any, x: Tensor) -> Tensor:
    """Minus infinity outside the support, where the distribution itself might raise."""
    within = distribution.support.check(x)
    if within.all():
        return distribution.log_prob(x)
    return torch.where(within, distribution.log_prob(torch.where(within, x, bulk(distribution)[0])), -torch.inf)


def log_density_on(coordinates: Coordinates, distribution: Distribution, z: Tensor) -> Tensor:
    if (beta := _in_logits(coordinates, distribution)) is not None:
        return beta.log_prob_of_logit(z)
    return log_prob_within(distribution, coordinates.outward(z)) + coordinates.log_slope(z)


def log_tails(coordinates: Coordinates, distribution: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    """`[rows, 2]` The log of the mass beyond each limit, and its error, for a batch of shape `[rows, 1]`.

    There a density is taken to fall exponentially in `z`. The error is how far it departs from that.
    """
    low, high = coordinates.limits
    z = like.new_tensor([[low, high, low + 1, high - 1, low + 2, high - 2]])
    outer, inner, further = log_density_on(coordinates, distribution, z).clamp(-1e300, 1e300).split(2, dim=1)
    fall = inner - outer
    log_fall = fall.clamp(min=1e-300).log()
    errors = ((further - inner - fall).abs() / fall.clamp(min=1e-300)).detach()
    for side, known in enumerate(_log_falls(coordinates, distribution)):
        here = torch.arange(2, device=z.device) == side
        log_fall = torch.where(here, known, log_fall)
        errors = torch.where(here, ((fall - known.exp()).abs() / (1 + known.exp())).detach(), errors)
    # Where the density still rises at a limit, most of it is beyond.
    tails = torch.where((fall < 0) & (errors > 1e-3), 0.0, (outer - log_fall).clamp(max=0.0))
    return tails, errors.nan_to_num(1.0).clamp(max=1.0)


def _log_falls(coordinates: Coordinates, distribution: Distribution) -> list[Tensor]:
    """The log of the rate at which the lower tail falls, and the upper, as far as they are known exactly."""
    if (beta := _in_logits(coordinates, distribution)) is not None:
        return list(beta.log_shapes)
    if coordinates.kind == "positive" and coordinates.origin == 0:
        if isinstance(distribution, Gamma):
            return [distribution.concentration.log()]
        if isinstance(distribution, NoncentralGamma):
            return [distribution.shape.log()]
    return []


def _in_logits(coordinates: Coordinates, distribution: Distribution) -> LogitBeta | None:
    if coordinates[:3] != ("interval", 0.0, 1.0):
        return None
    if isinstance(distribution, Beta):
        first, second = distribution.concentration1, distribution.concentration0
        return LogitBeta(first.log() - second.log(), (first + second).log())
    return distribution if isinstance(distribution, LogitBeta) else None
