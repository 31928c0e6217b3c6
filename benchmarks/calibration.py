"""Simulation-based calibration of `regress`: if it is right, each true value has a uniform rank among its posterior
draws.

Each replicate draws a tree, the parameters from their priors, and an ordered trait with a continuous and a categorical
covariate.

The size and the rule are fixed: 300 replicates, each with its own seed; and for each parameter, a chi-squared test of
its ranks in 10 bins. The check fails, and exits 1, if any p-value is below 0.01 over the number of parameters. So a
right sampler fails one time in a hundred. Adding replicates after a failure would void that.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import torchthresh as tt

TIPS, KEPT, BINS = 50, 39, 10
REPLICATES, FIRST_SEED, LEVEL = 300, 1000, 0.01


def set_up():
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    for category in tt.FitWarning, tt.DataWarning:
        warnings.simplefilter("ignore", category)


def replicate(seed, method):
    pyro.set_rng_seed(seed)
    tree, x, group = tt.simulate_tree(TIPS, seed), torch.randn(TIPS), torch.arange(TIPS) % 2
    priors = {"intercept": dist.Normal(0.0, 1.0), "x": dist.Normal(0.0, 1.0), "group[b]": dist.Normal(0.0, 1.0)}
    priors |= {"gap[1]": dist.LogNormal(0.0, 0.5), "heritability": dist.Uniform(0.0, 1.0)}
    while True:
        truth = {name: prior.sample() for name, prior in priors.items()}
        root = truth["intercept"] - truth["x"] * x.mean() - truth["group[b]"] / 2
        share, offset = truth["heritability"], truth["x"] * x + truth["group[b]"] * group
        y = tt.PhyloThreshold(
            tree,
            tt.Brownian(share),
            root_mean=root,
            thresholds=(0.0, truth["gap[1]"]),
            offset=offset,
            tip_variance=1 - share,
        ).sample()
        # The model takes its number of states from the data. A choice that looks only at the data leaves ranks uniform.
        if y.max() == 2:
            break
    covariates = {"x": x, "group": np.array(["a", "b"])[group]}
    posterior = tt.regress(
        tree,
        y,
        covariates,
        residual=True,
        priors=priors,
        method=method,
        num_chains=1,
        num_samples=KEPT * (4 if method == "nuts" else 16),
        warmup=60,
        progress=False,
    )
    truth |= {"root_mean": root, "thresholds[1]": truth["gap[1]"]}
    return posterior.method, {
        name: int((draws[0, :: draws.shape[1] // KEPT] < truth[name]).sum())
        for name, draws in posterior.samples.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=REPLICATES, help="any other number is only a trial run")
    parser.add_argument("--method", default="nuts", choices=["nuts", "importance"])
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs, get_context("spawn"), set_up) as pool:
        methods, ranks = zip(
            *pool.map(partial(replicate, method=options.method), range(FIRST_SEED, FIRST_SEED + options.replicates)),
            strict=True,
        )
    print(
        f"{len(ranks)} replicates, {methods.count(options.method)} of them by {options.method}. Ranks in {BINS} bins:"
    )
    p_values = []
    for name in ranks[0]:
        counts = np.bincount([each[name] * BINS // (KEPT + 1) for each in ranks], minlength=BINS)
        p_values.append(stats.chisquare(counts).pvalue)
        print(f"{name:15}{counts}  p = {p_values[-1]:.3f}")
    return int(min(p_values) < LEVEL / len(p_values))


if __name__ == "__main__":
    sys.exit(main())
