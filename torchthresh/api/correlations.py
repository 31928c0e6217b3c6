"""`correlations`, and the warnings that it ends with."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchthresh.arguments import check_count
from torchthresh.inference.multitrait.chains import itineraries, run_chains
from torchthresh.inference.multitrait.problem import Problem, as_trees
from torchthresh.inference.multitrait.traits import Trait, read_columns
from torchthresh.inference.noise import noise_test, warn_of_noise
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.messages import FitWarning, counted, listed, warn
from torchthresh.models.data import Data
from torchthresh.progress import progress_bar
from torchthresh.remedies import Argument, Message, Option, Remedy
from torchthresh.results.correlations import CorrelationPosterior
from torchthresh.tree import Tree

_WORST_R_HAT, _LEAST_SIZE = 1.05, 100
_EQUAL_TREES = Message(
    Remedy(Option("--equal-trees"), otherwise=Remedy(Argument("weigh_trees", False))),
    " to let every tree count equally.",
)


def correlations(
    tree: Tree | Sequence[Tree],
    discrete: Any = None,
    continuous: Any = None,
    unordered: Any = None,
    *,
    states: Mapping[str, Sequence[object]] | None = None,
    residual: bool = False,
    concentration: float = 1.0,
    weigh_trees: bool = True,
    num_samples: int = 500,
    warmup: int = 100,
    num_chains: int = 2,
    thin: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> CorrelationPosterior:
    """Sample the posterior of the correlations among any number of traits, which evolve by Brownian motion.

        posterior = correlations(tree, {"spines": spines, "toes": toes}, {"size": size}, {"diet": diet})
        posterior.summary()

    A binary or ordered trait has one liability, cut by thresholds. An unordered trait with K states has K - 1: the
    state is that whose liability is largest, and the first state's is 0. Every liability has rate 1.

    Args:
        tree: A tree, or a list of trees with the same tips. Columns without names follow the first tree's tips.
        discrete: Binary and ordered traits, as a dict of columns or a DataFrame. A column holds states numbered from 0,
            with NaN where a tip is missing; or their names; or `[num_tips, num_states]`, with 1 for each state that a
            tip may have. Pandas objects are matched to the tips by name.
        continuous: Measurements, with NaN where a tip is missing.
        unordered: Traits whose states have no order, in the same forms as `discrete`.
        states: For any discrete or unordered trait, the names of its states, from state 0 up. This puts a column of
            names in order, and labels a column of numbers from 0, such as `Traits.discrete` gives.
        residual: Whether each tip has noise too, with a correlation matrix of its own. Tips at distance 0 that differ
            need it. So do traits that differ much between close relatives, as by measurement error. Without it,
            a warning says if a continuous trait shows such noise.
        concentration: Of the LKJ prior. At 1 every correlation matrix is as likely; more pulls towards no correlation.
        weigh_trees: Whether the tree is a parameter, so that trees count by how well they explain the traits, as in
            `PhyloMixture`. If not, every tree has its own warm-up and an equal share of the draws.
        num_samples: Draws for each chain.
        warmup: Draws that each chain first throws away.
        num_chains: They run side by side, on as many cores as there are.
        thin: Sweeps over all the traits between draws. By default from 40 to 100, and more on larger trees.
        seed: Fixes the result, whatever the number of cores. Without it, the result follows `torch.manual_seed`.
        progress: Whether to show a progress bar on a terminal.
    """
    counts = [("num_samples", num_samples, 10), ("warmup", warmup, 0), ("num_chains", num_chains, 1)]
    optional = [("thin", thin, 1), ("seed", seed, 0)]
    for name, value, least in counts + [each for each in optional if each[1] is not None]:
        check_count(name, value, least)
    if not (isinstance(concentration, Real) and 1 <= concentration < math.inf):
        raise ValueError(f"concentration must be a finite number of at least 1, not {concentration!r}.")
    trees = as_trees(tree)
    traits = read_columns(trees[0], discrete, continuous, unordered, states)
    problem = Problem(trees, traits, residual, concentration, weigh_trees)
    thin = min(max(round(2 * math.sqrt(trees[0].num_tips)), 40), 100) if thin is None else int(thin)
    rng = np.random.default_rng(torch.randint(2**62, (2,), device="cpu").tolist() if seed is None else int(seed))
    routes = itineraries(problem, num_chains, num_samples, rng)
    try:
        with progress_bar("Sampling", sum(len(route) * warmup + num_samples for route in routes), progress) as tick:
            samples, tally, chains = run_chains(problem, routes, num_samples, warmup, thin, rng, tick)
    except np.linalg.LinAlgError:
        message = Message(
            "The correlation matrix became singular, so some traits are all but exact functions of others. Leave out "
            "any that are derived from others. If close relatives differ greatly, give ",
            Argument("residual", True),
            ".",
        )
        raise ValueError(message) from None
    posterior = CorrelationPosterior(problem, samples, tally, chains, thin)
    _review_mixing(posterior)
    if not residual:
        # The warning of a leap has the same remedy, and names the tips.
        _review_noise(trees[0], [each for each in traits if each.name not in problem.leaping])
    if len(trees) > 1 and weigh_trees:
        _review_trees(samples["tree"], len(trees))
    return posterior


def _review_mixing(posterior: CorrelationPosterior) -> None:
    import pandas as pd

    tables = {name: posterior.summary(of=name) for name in posterior.samples if name != "tree"}
    for name, table in tables.items():
        table.index = [f"{name} of {' with '.join(np.atleast_1d(key))}" for key in table.index]
    table = pd.concat(tables.values()).dropna().sort_values("ess")
    poor = table[(table["r_hat"] > _WORST_R_HAT) | (table["ess"] < _LEAST_SIZE)]
    if len(poor):
        message = Message(
            f"The chains have not mixed well for {counted(len(poor), 'parameter')} of {len(table)}, such as the "
            f"{poor.index[0]}. Effective sample sizes go down to {poor['ess'].min():.0f} ({_LEAST_SIZE} are wanted), "
            f"and R-hat up to {poor['r_hat'].max():.2f} (at most {_WORST_R_HAT}). Raise ",
            Argument("num_samples"),
            " and ",
            Argument("warmup"),
            ".",
        )
        warn(message, FitWarning)


def _review_noise(tree: Tree, traits: Sequence[Trait]) -> None:
    measured = {each.name: Data.of(tree, torch.from_numpy(each.data)) for each in traits if each.kind == "continuous"}
    tests = [noise_test(name, data, has_states=False) for name, data in measured.items()]
    warn_of_noise(tests, Remedy(Argument("residual", True)))


def _review_trees(visits: np.ndarray, count: int) -> None:
    shares = np.bincount(visits.ravel()) / visits.size
    common = np.argsort(-shares)[:3]
    stuck = any(mixing((visits == tree).astype(float))[1] > _WORST_R_HAT for tree in common)
    if stuck:
        trouble = "The chains disagree about which trees explain the traits best."
        warn(Message(trouble, " Raise ", Argument("num_samples"), ", or give ", _EQUAL_TREES), FitWarning)
    elif 1 / (shares**2).sum() < min(count / 4, 5):
        trouble = (
            f"Of the {count} trees, those at {listed(common[shares[common] > 0.05].tolist())} explain the traits so "
            "much better that they have most of the posterior, so the intervals allow for little doubt about the tree."
        )
        warn(Message(trouble, " Give ", _EQUAL_TREES), FitWarning)
