"""Bayesian phylogenetic probit regression, ready to run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.transforms import identity_transform

from torchthresh.arguments import check_count
from torchthresh.inference.bayes import samplers
from torchthresh.inference.bayes.posterior import RegressionPosterior
from torchthresh.inference.bayes.probit import ProbitRegression
from torchthresh.inference.identical import identical_tips, ways_with_noise
from torchthresh.inference.reports.trees import check_sample
from torchthresh.messages import FitWarning, collected, listed, warn
from torchthresh.progress import progress_bar
from torchthresh.pruning.methods import Spectral
from torchthresh.tree import Tree

_WORST_R_HAT, _FEWEST_FOR_A_TREE = 1.05, 100

# An error of this size in the log density is far below what any number of draws can show.
_METHOD = Spectral(1e-4)


class _Unconstrained:
    """The posterior as a density on real coordinates, each of order 1."""

    def __init__(self, model: ProbitRegression) -> None:
        self.model = model
        self.maps = {name: biject_to(prior.support) for name, prior in model.priors.items()}

    def sites(self, point: Tensor) -> dict[str, Tensor]:
        coordinates = dict(zip(self.maps, point.unbind(-1), strict=True))
        return {name: self.maps[name](coordinates[name] * unit) for name, unit in self._units(coordinates).items()}

    def point(self, sites: Mapping[str, float], otherwise: Tensor) -> Tensor:
        if unknown := sites.keys() - self.maps.keys():
            raise ValueError(f"init names {listed(unknown)}, but the sites are {listed(self.maps, 20)}.")
        coordinates = dict(zip(self.maps, otherwise.unbind(-1), strict=True))
        for name in sorted(sites, key=lambda name: name != "sd"):
            coordinates[name] = self.maps[name].inv(otherwise.new_tensor(sites[name])) / self._units(coordinates)[name]
        return torch.stack(list(coordinates.values()))

    def __call__(self, point: Tensor) -> Tensor:
        if not point.isfinite().all():
            return point.sum(-1) * torch.nan
        coordinates, sites = dict(zip(self.maps, point.unbind(-1), strict=True)), self.sites(point)
        total = self.model._data.score(self.model.distribution(sites, validate_args=False, method=_METHOD))
        for name, unit in self._units(coordinates).items():
            total = total + self.model.priors[name].log_prob(sites[name])
            if self.maps[name] != identity_transform:
                total = total + self.maps[name].log_abs_det_jacobian(coordinates[name] * unit, sites[name])
            total = total + unit.log() if isinstance(unit, Tensor) else total
        return total

    def _units(self, coordinates: dict[str, Tensor]) -> Mapping[str, Tensor | float]:
        """With a free rate, the intercept and slopes grow with the liability's spread.

        Dividing by it straightens that.
        """
        model = self.model
        if "sd" not in coordinates:
            return model._units
        spread = (self.maps["sd"](coordinates["sd"]) ** 2 + model.tip_variance / model.tree.height).sqrt()
        return {
            name: unit * spread if self.maps[name] == identity_transform else unit
            for name, unit in model._units.items()
        }


def regress(
    tree: Tree | Sequence[Tree],
    y: Any,
    covariates: Any = None,
    *,
    residual: bool = False,
    tip_variance: float = 0.0,
    priors: Mapping[str, Distribution | str] | None = None,
    method: str = "nuts",
    num_samples: int = 500,
    warmup: int = 150,
    num_chains: int = 2,
    init: Mapping[str, float] | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> RegressionPosterior:
    """Sample the posterior of `ProbitRegression`, which describes the model and its first arguments.

    Args:
        tree: A tree, or a list of trees with their tips in one order. Every tree then counts equally, and gets one
            chain with its share of all the draws, or at least 100.
        method: "nuts"; or "importance", which is many times faster, and falls back to NUTS if its diagnostic fails.
        num_samples: Draws for each chain.
        init: Where NUTS starts, for any of the sites. By default, near the mode.
        progress: Whether to show a progress bar on a terminal.
    """
    if method not in ("nuts", "importance"):
        raise ValueError(f"method must be 'nuts' or 'importance', not {method!r}.")
    for name, value, least in ("num_samples", num_samples, 25), ("warmup", warmup, 0), ("num_chains", num_chains, 1):
        check_count(name, value, least)
    several = isinstance(tree, list | tuple)
    trees: list[Any] = check_sample(tree) if several else [tree]
    options: dict[str, Any] = {"residual": residual, "tip_variance": tip_variance, "priors": priors}
    models = [ProbitRegression(trees[0], y, covariates, **options)]
    with collected():  # The first has given any warning about the data.
        models += [ProbitRegression(each, y, covariates, **options) for each in trees[1:]]
    if len(trees) > 1:
        num_samples, num_chains = max(_FEWEST_FOR_A_TREE, math.ceil(num_chains * num_samples / len(trees))), 1
    plan, device = samplers.Plan(method, num_samples, warmup, num_chains), models[0]._data.y.device
    with (
        torch.random.fork_rng([] if device.type == "cpu" else [device], enabled=seed is not None),
        progress_bar("Sampling", len(trees), progress) as tick,
    ):
        if seed is not None:
            torch.manual_seed(seed)
        parts = [_sample(model, plan, init, tick) for model in models]
    posterior = RegressionPosterior._pooled(parts) if several else parts[0]
    _review(posterior)
    return posterior


def _sample(
    model: ProbitRegression, plan: samplers.Plan, init: Mapping[str, float] | None, tick: samplers.Tick
) -> RegressionPosterior:
    density = _Unconstrained(model)
    with collected():
        try:
            laplace = samplers.Laplace.of(density, model._data.y.new_zeros(len(model.priors)))
        except ValueError as error:
            ways = ways_with_noise("heritability" not in model.priors)
            raise ValueError(identical_tips(model._data, True, ways) or str(error)) from None
    drawn = samplers.draw(density, laplace, plan, None if init is None else density.point(init, laplace.mode), tick)
    sites = density.sites(drawn.points)
    return RegressionPosterior(
        model, model.parameters(sites), drawn.method, drawn.divergences, drawn.pareto_k, sites, drawn.effective_size
    )


def _review(posterior: RegressionPosterior) -> None:
    if posterior.method != "nuts":
        return
    if posterior.pareto_k is not None:
        where = " on some trees" if posterior.by_tree else ""
        warn(
            f"The importance weights were too uneven{where} (Pareto k {posterior.pareto_k:.2f}), so NUTS was used "
            "instead.",
            FitWarning,
        )
    samplers.warn_of_divergences(posterior.divergences)
    if unmixed := [name for name in posterior.samples if not posterior._mixing(name)[1] < _WORST_R_HAT]:
        warn(f"R-hat is above {_WORST_R_HAT} for {listed(unmixed)}. Draw more samples.", FitWarning)
