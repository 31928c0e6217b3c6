"""Simulation-based calibration of `posterior`: if it is right, each true value has a uniform rank among its draws.

Each replicate draws a tree of 40 tips and any height, the parameters from their priors, and a trait. The discrete
models have the default priors, which are written out here. The defaults for a continuous trait depend on its values,
so it is given others. The root's value or state is ranked too, by the ancestors that are averaged over the posterior.

The size and the rule are fixed: 300 replicates of each model, each with its own seed; and for each parameter and root,
a chi-squared test of its ranks in 10 bins. The check fails, and exits 1, if any p-value is below 0.01 over the number
of tests. So a right sampler fails one time in a hundred. Adding replicates after a failure would void that.
"""

import argparse
import math
import sys
import warnings

import numpy as np
import pyro.distributions as dist
import torch
from scipy import linalg, stats

import torchthresh as tt

TIPS, KEPT, BINS = 40, 39, 10
REPLICATES, FIRST_SEED, LEVEL = 300, 2000, 0.01


def from_the_root_down(tree, root, step):
    values = np.full(tree.num_nodes, root, dtype=np.float64)
    for node in range(tree.num_nodes - 2, -1, -1):
        values[node] = step(values[tree.parents[node]], tree.branch_lengths[node])
    return values[: tree.num_tips]


def markov(tree, rng):
    gain, loss = rng.lognormal(-math.log(tree.height), 2.0, 2)
    generator, root = np.array([[-gain, gain], [loss, -loss]]), rng.integers(2)
    y = from_the_root_down(tree, root, lambda state, time: rng.random() < linalg.expm(generator * time)[int(state), 1])
    return y, {"rate[0,1]": gain, "rate[1,0]": loss}, root, None


def threshold(tree, rng):
    share, root = rng.random(), rng.normal(0, 2.5 * math.sqrt(tree.height))
    inherited = from_the_root_down(tree, root, lambda value, time: rng.normal(value, math.sqrt(share * time)))
    noise = rng.normal(0, math.sqrt((1 - share) * tree.height), 1 + TIPS)
    return (inherited + noise[1:] > 0).astype(float), {"lambda": share, "root_mean": root}, root + noise[0] > 0, None


def continuous(tree, rng):
    one, per_height = torch.tensor(1.0, dtype=torch.float64), -math.log(tree.height)
    priors = {
        "root_mean": dist.Normal(10 * one, 3),
        "rate": dist.LogNormal(per_height * one, 1),
        "alpha": dist.LogNormal(per_height * one, 1.5),
    }
    root, rate, alpha = (float(prior.sample()) for prior in priors.values())

    def step(value, time):
        variance = -rate * math.expm1(-2 * alpha * time) / (2 * alpha)
        return rng.normal(root + (value - root) * math.exp(-alpha * time), math.sqrt(variance))

    return from_the_root_down(tree, root, step), {"root_mean": root, "rate": rate, "alpha": alpha}, root, priors


MODELS = {"mk-ard": markov, "threshold-lambda": threshold, "ou": continuous}


def replicate(model, seed):
    """Each rank, as a share from 0 to 1."""
    rng = np.random.default_rng([seed, list(MODELS).index(model)])
    torch.manual_seed(seed)
    tree = tt.simulate_tree(TIPS, seed).rescale(10 ** rng.uniform(-2, 2))
    y, truth, root, priors = MODELS[model](tree, rng)
    while np.ptp(y) == 0:  # A choice that looks only at the data leaves the ranks uniform.
        y, truth, root, priors = MODELS[model](tree, rng)
    found = tt.posterior(tree, y, model, priors=priors, progress=False)
    ranks = {}
    for name, value in truth.items():
        draws = found.samples[name].flatten()
        ranks[name] = (int((draws[:: len(draws) // KEPT][:KEPT] < value).sum()) + 0.5) / (KEPT + 1)
    ancestors = found.ancestral()
    if ancestors.state_probs is None:
        ranks["the root"] = float(ancestors.cdf([root], [tree.num_nodes - 1]))
    else:
        edges = 0.0, float(ancestors.state_probs[-1, 0]), 1.0
        ranks["the root"] = rng.uniform(edges[int(root)], edges[int(root) + 1])
    return ranks, found.method, bool(found.doubts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=REPLICATES, help="any other number is only a trial run")
    seeds, p_values = range(FIRST_SEED, FIRST_SEED + parser.parse_args().replicates), []
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tt.FitWarning)
    for model in MODELS:
        ranks, methods, doubted = zip(*(replicate(model, seed) for seed in seeds), strict=True)
        print(f"{model}: {len(ranks)} replicates, {methods.count('nuts')} by NUTS, {sum(doubted)} with doubts")
        for name in ranks[0]:
            counts = np.histogram([each[name] for each in ranks], BINS, (0, 1))[0]
            p_values.append(stats.chisquare(counts).pvalue)
            print(f"  {name:12}{counts}  p = {p_values[-1]:.3f}", flush=True)
    return int(min(p_values) < LEVEL / len(p_values))


if __name__ == "__main__":
    sys.exit(main())
