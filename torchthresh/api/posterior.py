"""The posterior of a named model, and of a probit regression."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.distributions import Distribution

from torchthresh.api.single import naming_states
from torchthresh.arguments import Value, check_count
from torchthresh.inference.sampling.sample import Plan, sample
from torchthresh.messages import FitWarning, collected, warn
from torchthresh.models.building import build_spec
from torchthresh.models.latent.probit import ProbitRegression
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.table import model_named
from torchthresh.progress import Tick, progress_bar
from torchthresh.pruning.methods import Method
from torchthresh.remedies import Argument, Message
from torchthresh.results.posterior import Posterior, RegressionPosterior
from torchthresh.results.trees import check_sample
from torchthresh.tree import Tree

Priors = Mapping[str, Distribution | str]
_Posterior = TypeVar("_Posterior", bound=Posterior)

_USUAL_SAMPLES, _FEWEST_FOR_A_TREE = 1000, 100


def posterior(
    tree: Tree | Sequence[Tree],
    y: Any,
    model: str = "threshold",
    covariates: Any = None,
    *,
    priors: Priors | None = None,
    num_samples: int = _USUAL_SAMPLES,
    seed: int | None = None,
    root: str | Value | None = None,
    residual: bool = False,
    tip_variance: Any = None,
    rates: Value | None = None,
    method: Method | str | None = None,
    warmup: int = 150,
    num_chains: int = 2,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of any named model, and find its evidence.

        found = posterior(tree, y, "mk-ard", seed=1)
        found.summary(), found.ancestral().state_probs

    It uses importance sampling, and NUTS where the weights are too uneven. The default priors are proper, and do not
    depend on the unit of the branch lengths. Printing the result shows them.

    Args:
        tree: A tree, or a list of trees with their tips in one order. Every tree then counts equally, and gets its
            share of the draws, or at least 100.
        y, model, covariates, root, residual, tip_variance, rates: As for `fit`.
        priors: A Pyro distribution, or "flat", for any parameter, by its name in `Fit.estimates`. It is for the tree
            as given.
        num_samples: The number of draws in all.
        seed: Fixes the result. Without it, the result follows `torch.manual_seed`.
        method: "nuts", to use NUTS from the start; or a numerical method, as for `fit`.
        warmup, num_chains: For NUTS.
        progress: Whether to show a progress bar on a terminal.
    """
    sampler, method = (method, None) if isinstance(method, str) else ("importance", method)
    plan = plan_for(num_samples, num_chains)._replace(method=sampler, warmup=warmup)
    options = Options(covariates, root, residual or False, tip_variance, method, rates)
    with seeded_by(seed), progress_bar("Sampling", 1, progress) as tick:
        return posterior_of(model_named(model), tree, y, options, plan, tick, priors)


def plan_for(num_samples: int | None, num_chains: int = 2) -> Plan:
    """`num_samples` are those of all the chains."""
    num_samples = _USUAL_SAMPLES if num_samples is None else num_samples
    check_count("num_samples", num_samples, 50)
    check_count("num_chains", num_chains, 1)
    return Plan(num_samples=max(25, math.ceil(num_samples / num_chains)), num_chains=num_chains)


def posterior_of(
    model: NamedModel,
    tree: Tree | Sequence[Tree],
    y: Any,
    options: Options,
    plan: Plan,
    tick: Tick,
    priors: Priors | None = None,
    states: Sequence[str] | None = None,
) -> Posterior:
    """`states` are the names that messages, and the result, give the states."""

    def pyro_model(tree: Tree) -> PyroModel:
        return PyroModel(build_spec(model, tree, y, options, needs_optimum=False), priors)

    with naming_states(states):
        return _sampled(Posterior, pyro_model, tree, plan, tick, states)


def regress(
    tree: Tree | Sequence[Tree],
    y: Any,
    covariates: Any = None,
    *,
    residual: bool = False,
    tip_variance: float = 0.0,
    priors: Priors | None = None,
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
    options: dict[str, Any] = {"residual": residual, "tip_variance": tip_variance, "priors": priors}
    plan = Plan(method, num_samples, warmup, num_chains, init, adaptive=False)
    with seeded_by(seed), progress_bar("Sampling", 1, progress) as tick:
        found = _sampled(
            RegressionPosterior, lambda tree: ProbitRegression(tree, y, covariates, **options), tree, plan, tick
        )
    if found.method == "nuts" and found.pareto_k is not None:
        where = " on some trees" if found.by_tree else ""
        warn(
            f"The importance weights were too uneven{where} (Pareto k {found.pareto_k:.2f}), so NUTS was used instead.",
            FitWarning,
        )
    return found


@contextmanager
def seeded_by(seed: int | None) -> Iterator[None]:
    """With a seed, torch's own random numbers are left as they were."""
    if seed is None:
        yield
        return
    check_count("seed", seed, -(2**63))
    with torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []):
        torch.manual_seed(seed)
        yield


def _sampled(
    kind: type[_Posterior],
    pyro_model: Callable[[Tree], PyroModel],
    tree: Tree | Sequence[Tree],
    plan: Plan,
    tick: Tick,
    states: Sequence[str] | None = None,
) -> _Posterior:
    if plan.method not in ("nuts", "importance"):
        raise ValueError(Message(Argument("method"), f" must be 'nuts' or 'importance', not {plan.method!r}."))
    for name, least in ("num_samples", 25), ("warmup", 0), ("num_chains", 1):
        check_count(name, getattr(plan, name), least)
    is_sample = isinstance(tree, list | tuple)
    trees: list[Any] = check_sample(tree) if is_sample else [tree]
    models = [pyro_model(trees[0])]
    with collected():  # The first has given any warning about the data.
        models += map(pyro_model, trees[1:])
    if len(trees) > 1:
        share = math.ceil(plan.num_chains * plan.num_samples / len(trees))
        plan = plan._replace(num_samples=max(_FEWEST_FOR_A_TREE, share), num_chains=1)
    samples = [sample(model, plan, lambda done: tick(done / len(trees))) for model in models]
    found = kind.over_trees(models, samples, states) if is_sample else kind.of(models[0], samples[0], states)
    for doubt in found.doubts:
        warn(doubt, FitWarning)
    return found
