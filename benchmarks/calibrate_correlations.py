"""Simulation-based calibration of `correlations`: if it is right, each true value has a uniform rank among its draws.

Each replicate draws a tree of 40 tips, the parameters from their priors, and five traits: one binary, one ordered, two
continuous and one unordered, with a tenth of the values missing. A continuous trait's flat priors cannot be drawn
from, but they give uniform ranks at any fixed root and variance. Every other replicate has noise at the tips.

The size and the rule are fixed: 600 replicates, each with its own seed; and for each parameter of each of the two
models, a chi-squared test of its ranks in 10 bins. The check fails, and exits 1, if any p-value is below 0.01 over the
number of tests. So a right sampler fails at most one time in a hundred. Adding replicates after a failure would void
that.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import stats

import torchthresh as tt

TIPS, ROWS, KEPT, THIN, BINS = 40, 6, 39, 150, 10
REPLICATES, FIRST_SEED, LEVEL = 600, 1000, 0.01
ORIGINS, UNITS = np.array([0, 0, 50, -3, 0, 0]), np.array([1, 1, 20, 0.01, 1, 1])
PAIRS = np.triu_indices(ROWS, 1)


def lkj(rng):
    """Under LKJ(1), a matrix holds the products of random unit vectors in one more dimension."""
    vectors = rng.standard_normal((ROWS, ROWS + 1))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors @ vectors.T


def simulate(rng, tree, residual):
    """The true values, and the columns. The tree has height 1."""
    above = np.eye(tree.num_nodes)
    for node in reversed(range(tree.num_nodes - 1)):
        above[node] += above[tree.parents[node]]
    paths = (above[:TIPS] * np.sqrt(tree.branch_lengths)).T
    while True:
        along, across, share = lkj(rng), lkj(rng), rng.random(ROWS) if residual else np.ones(ROWS)
        root, width = rng.normal(0, 2.5, ROWS), abs(rng.normal(0, 2.5))
        root[2:4] = 0
        walk = np.linalg.cholesky(along) @ rng.standard_normal((ROWS, tree.num_nodes)) @ paths
        noise = np.linalg.cholesky(across) @ rng.standard_normal((ROWS, TIPS))
        values = ORIGINS + UNITS * (root + np.sqrt(share) * walk.T + np.sqrt(1 - share) * noise.T)
        winner = np.column_stack([np.zeros(TIPS), values[:, 4:]]).argmax(1)
        columns = np.stack([values[:, 0] > 0, np.searchsorted([0, width], values[:, 1]), *values[:, 2:4].T, winner])
        columns[rng.random(columns.shape) < 0.1] = np.nan
        # Most draws of the prior give a trait one state. A choice that looks only at the data leaves ranks uniform.
        if all(set(range(count)) <= set(columns[trait]) for trait, count in ((0, 2), (1, 3), (4, 3))):
            break
    precision = np.linalg.inv(along)
    truth = {
        "correlation": along,
        "partial_correlation": -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal())),
        "root_mean": ORIGINS + UNITS * root,
        "rate": UNITS**2 * share,
        "thresholds[ordered]": np.array([0, width]),
    }
    return truth | ({"residual_correlation": across, "heritability": share} if residual else {}), columns


def replicate(seed):
    tree, residual = tt.simulate_tree(TIPS, seed), bool(seed % 2)
    truth, columns = simulate(np.random.default_rng([seed, 1]), tree, residual)
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.FitWarning)
        warnings.simplefilter("ignore", tt.DataWarning)
        posterior = tt.correlations(
            tree,
            {"binary": columns[0], "ordered": columns[1]},
            {"large": columns[2], "small": columns[3]},
            {"unordered": columns[4]},
            residual=residual,
            num_samples=KEPT,
            warmup=8,
            num_chains=1,
            thin=THIN,
            seed=seed,
            progress=False,
        )
    free = {"rate": slice(2, 4), "thresholds[ordered]": slice(1, 2)}
    ranks = {}
    for name, value in truth.items():
        rank = (posterior.samples[name][0].numpy() < value).sum(0)
        ranks[name] = rank[PAIRS] if rank.ndim == 2 else rank[free.get(name, slice(None))]
    return residual, ranks, time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=REPLICATES, help="any other number is only a trial run")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    # A trial run has seeds of its own, so that it shows nothing of the real one.
    first = FIRST_SEED if options.replicates == REPLICATES else FIRST_SEED + REPLICATES
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        results = list(pool.map(replicate, range(first, first + options.replicates)))
    p_values = []
    for residual in False, True:
        ranks = [each for noisy, each, _ in results if noisy == residual]
        print(f"{len(ranks)} replicates with{'' if residual else 'out'} noise. Ranks in {BINS} bins, for each kind:")
        for name in ranks[0] if ranks else ():
            bins = np.array([each[name] for each in ranks]) * BINS // (KEPT + 1)
            counts = np.array([np.bincount(column, minlength=BINS) for column in bins.T])
            p_values += (own := stats.chisquare(counts, axis=1).pvalue).tolist()
            print(f"  {name:21}{counts.sum(0)}  least p of {len(own)}: {own.min():.4f}")
    limit, low = LEVEL / len(p_values), sum(p < 0.05 for p in p_values)
    print(f"{len(p_values)} tests, {low} of them below 0.05. {sum(each[2] for each in results):.0f} s of sampling.")
    print(f"The least p-value is {min(p_values):.4f}, and the limit {limit:.5f}.")
    return int(min(p_values) < limit)


if __name__ == "__main__":
    sys.exit(main())
