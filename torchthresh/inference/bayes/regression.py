"""Bayesian phylogenetic probit regression, ready to run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.transforms import identity_transform

from torchthresh.distributions import PhyloThreshold
from torchthresh.inference.bayes import samplers
from torchthresh.inference.bayes.probit import ProbitRegression
from torchthresh.inference.bayes.summaries import AveragedAncestors, averaged, to_arviz
from torchthresh.inference.identical import identical_tips, ways_with_noise
from torchthresh.messages import FitWarning, collected, listed, warn
from torchthresh.progress import progress_bar
from torchthresh.solvers.predictor import Predictor, PredictorSolver
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_WORST_K, _LEAST_EFFICIENCY, _WORST_R_HAT = 0.7, 0.1, 1.05


@dataclass(frozen=True, eq=False)
class RegressionPosterior:
    """What `regress` returns. Printing it shows the priors and the summary.

    Attributes:
        samples: `[chains, draws]` for each parameter, named as in `fit`.
        method: "nuts" or "importance": the one that made the samples.
        pareto_k: The diagnostic of the importance weights, if they were tried.
    """

    model: ProbitRegression = field(repr=False)
    samples: dict[str, Tensor] = field(repr=False)
    method: str
    divergences: int
    pareto_k: float | None
    _sites: dict[str, Tensor] = field(repr=False)
    _effective_size: float | None = field(repr=False)

    def __str__(self) -> str:
        priors = "".join(f"  {name} ~ {prior}\n" for name, prior in self.priors.items())
        return (
            f"Priors:\n{priors}Posterior, by {self.method}:\n{self.summary().to_string(float_format='{:.4g}'.format)}"
        )

    @property
    def priors(self) -> dict[str, str]:
        return self.model.describe_priors()

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """By parameter: `mean`, `sd`, the central interval's `lower` and `upper`, `ess`, and `r_hat` under NUTS."""
        import pandas as pd

        rows = {}
        for name, draws in self.samples.items():
            draws = draws.cpu()
            ends = draws.quantile(draws.new_tensor([(1 - level) / 2, (1 + level) / 2])).tolist()
            mixing = (
                (self._effective_size, math.nan)
                if self._effective_size
                else (float(effective_sample_size(draws)), float(split_gelman_rubin(draws)))
            )
            rows[name] = [float(draws.mean()), float(draws.std()), *ends, *mixing]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])

    def distribution(self) -> PhyloThreshold:
        """The trait's distribution at every draw, with batch shape `[chains, draws]`."""
        return self.model.distribution(self._sites)

    @torch.no_grad()
    def ancestral(self, draws: int = 200) -> AveragedAncestors:
        """Ancestral liabilities and states, and predictions for missing tips, averaged over about this many draws.

        They include the covariates' linear predictor, which is carried to the ancestors as a Brownian motion.
        """
        stride, data = max(1, self._sites["intercept"].numel() // draws), self.model._data
        sites = {name: site.flatten()[::stride] for name, site in self._sites.items()}
        posterior = data.ancestral(self.model.distribution(sites))
        if data.slopes:
            posterior._by(PredictorSolver(posterior._solver, Predictor.of(data.tree, data.linear_predictor(sites))))
        return averaged(posterior)

    def to_arviz(self) -> Any:
        """With each tip's leave-one-out log probability as the pointwise log-likelihood."""
        return to_arviz(self.samples, self.distribution(), self.model._data.y)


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
        total = self.model._data.score(self.model.distribution(sites, validate_args=False))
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
    tree: Tree,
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
        method: "nuts"; or "importance", which is many times faster, and falls back to NUTS if its diagnostic fails.
        num_samples: Draws for each chain.
        init: Where NUTS starts, for any of the sites. By default, near the mode.
        progress: Whether to show a progress bar on a terminal.
    """
    if method not in ("nuts", "importance"):
        raise ValueError(f"method must be 'nuts' or 'importance', not {method!r}.")
    for name, value, least in ("num_samples", num_samples, 25), ("warmup", warmup, 0), ("num_chains", num_chains, 1):
        if not (isinstance(value, Integral) and value >= least):
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    model = ProbitRegression(tree, y, covariates, residual=residual, tip_variance=tip_variance, priors=priors)
    density, device = _Unconstrained(model), model._data.y.device
    with torch.random.fork_rng([] if device.type == "cpu" else [device], enabled=seed is not None), collected():
        if seed is not None:
            torch.manual_seed(seed)
        try:
            laplace = samplers.Laplace.of(density, model._data.y.new_zeros(len(model.priors)))
        except ValueError as error:
            raise ValueError(identical_tips(model._data, True, ways_with_noise(not residual)) or str(error)) from None
        weighted, divergences = None, 0
        if method == "importance":
            with progress_bar("Weighting draws", num_chains * num_samples, progress) as tick:
                weighted = samplers.importance(density, laplace, num_chains * num_samples, tick)
        trusted = (
            weighted is not None
            and weighted.pareto_k <= _WORST_K
            and weighted.effective_size >= _LEAST_EFFICIENCY * len(weighted.weights)
        )
        if weighted is not None and trusted:
            points = weighted.resampled()[None]
        else:
            start = None if init is None else density.point(init, laplace.mode)
            with progress_bar("Sampling", num_chains * (warmup + num_samples), progress) as tick:
                chains = [samplers.nuts(density, laplace, start, warmup, num_samples, tick) for _ in range(num_chains)]
            points = torch.stack([draws for draws, _ in chains])
            divergences = sum(count for _, count in chains)
    sites, pareto_k = density.sites(points), None if weighted is None else weighted.pareto_k
    size = weighted.effective_size if weighted is not None and trusted else None
    posterior = RegressionPosterior(
        model, model.parameters(sites), "importance" if trusted else "nuts", divergences, pareto_k, sites, size
    )
    _review(posterior, density, points)
    return posterior


def _review(posterior: RegressionPosterior, density: Callable[[Tensor], Tensor], points: Tensor) -> None:
    """Warnings were held back while the sampler roamed. Those that hold where the draws are must be heard."""
    with torch.no_grad():
        density(points.flatten(0, 1)[:: max(1, points.shape[0] * points.shape[1] // 8)])
    if posterior.method != "nuts":
        return
    if posterior.pareto_k is not None:
        warn(
            f"The importance weights were too uneven (Pareto k {posterior.pareto_k:.2f}), so NUTS was used instead.",
            FitWarning,
        )
    if posterior.divergences:
        warn(
            f"NUTS had {posterior.divergences} divergent steps, so the draws may be biased. "
            "Try more warmup or tighter priors.",
            FitWarning,
        )
    if unmixed := [name for name, draws in posterior.samples.items() if not split_gelman_rubin(draws) < _WORST_R_HAT]:
        warn(f"R-hat is above {_WORST_R_HAT} for {listed(unmixed)}. Draw more samples.", FitWarning)
