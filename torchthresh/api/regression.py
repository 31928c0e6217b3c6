"""Bayesian phylogenetic probit regression, ready to run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from torchthresh.arguments import check_count
from torchthresh.inference.origins import fewest_changes
from torchthresh.inference.sampling import draws
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.messages import FitWarning, collected, listed, warn
from torchthresh.models.latent.probit import ProbitRegression
from torchthresh.models.pyro_model import PyroModel
from torchthresh.progress import progress_bar
from torchthresh.remedies import Argument, Message
from torchthresh.results.averages import AveragedAncestors
from torchthresh.results.fit import Fit
from torchthresh.results.posterior import RegressionPosterior
from torchthresh.results.trees import TreeAverage, check_sample
from torchthresh.tree import Tree

_WORST_R_HAT, _FEWEST_FOR_A_TREE = 1.05, 100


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
        raise ValueError(Message(Argument("method"), f" must be 'nuts' or 'importance', not {method!r}."))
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
    plan, device = draws.Plan(method, num_samples, warmup, num_chains), models[0].spec.data.y.device
    with (
        torch.random.fork_rng([] if device.type == "cpu" else [device], enabled=seed is not None),
        progress_bar("Sampling", len(trees), progress) as tick,
    ):
        if seed is not None:
            torch.manual_seed(seed)
        parts = [sample_posterior(model, plan, init, tick) for model in models]
    posterior = RegressionPosterior.pooled(parts) if several else parts[0]
    review(posterior)
    return posterior


def sample_posterior(
    model: PyroModel, plan: draws.Plan, init: Mapping[str, float] | None, tick: draws.Tick
) -> RegressionPosterior:
    density, parameters = PosteriorDensity(model), model.spec.parameters
    with collected():
        laplace = draws.Laplace.of(density, density.point_near(parameters.values(parameters.starts()[-1])))
    if laplace is None:
        raise ValueError(model.spec.why_impossible())
    if unknown := (init or {}).keys() - set(density.names):
        raise ValueError(f"init names {listed(unknown)}, but the sites are {listed(density.names, 20)}.")
    drawn = draws.draw(density, laplace, plan, None if init is None else density.point_of(init, laplace.mode), tick)
    sites = density.at(drawn.points).sites
    return RegressionPosterior(
        model, model.parameters(sites), drawn.method, drawn.divergences, drawn.pareto_k, sites, drawn.effective_size
    )


def review(posterior: RegressionPosterior) -> None:
    if posterior.method != "nuts":
        return
    if posterior.pareto_k is not None:
        where = " on some trees" if posterior.by_tree else ""
        warn(
            f"The importance weights were too uneven{where} (Pareto k {posterior.pareto_k:.2f}), so NUTS was used "
            "instead.",
            FitWarning,
        )
    draws.warn_of_divergences(posterior.divergences)
    if unmixed := [name for name in posterior.samples if not posterior.mixing_of(name)[1] < _WORST_R_HAT]:
        trouble = f"R-hat is above {_WORST_R_HAT} for {listed(unmixed)}."
        warn(Message(trouble, " Raise ", Argument("num_samples"), "."), FitWarning)


def over_rates(fit: Fit, count: int) -> AveragedAncestors | TreeAverage:
    """A Markov model's ancestors, averaged over about this many draws of its rates."""
    data = fit.spec.data
    mean = 10.0 * max(1, fewest_changes(data)) / data.tree.branch_lengths.sum()
    priors = dict.fromkeys(fit.spec.parameters.names, dist.Exponential(data.y.new_tensor(1 / mean)))
    posterior = sample_posterior(
        PyroModel(fit.spec, priors), draws.Plan("importance", 500, 150, 2), None, lambda _: None
    )
    return posterior.ancestral(count)
