"""The level and the power of the model checks and the tests for signal, on simulated trees and traits.

Under each null, a test fails if it rejects at 5% more often than a binomial would in 1 run of 1,000. The script then
exits with 1. A trait that does not vary is drawn again. Replicate k has seed k, for its tree and its trait.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from scipy import stats

import torchthresh as tt

TIPS, LEVEL = 150, 0.05


def binary(tree, process=None, **options):
    return varied(tt.PhyloThreshold(tree, process, root_mean=0.3, **options))


def chain(tree):
    return varied(tt.PhyloMarkov(tree, [[0.0, 1.0], [0.6, 0.0]]))


def normal(tree, process=None, **options):
    return tt.PhyloNormal(tree, process, **options).sample()


def varied(distribution):
    while len((y := distribution.sample()).unique()) < 2:
        pass
    return y


def check(model, trait, tree):
    return tt.fit(tree, trait(tree), model).check(199)["p_value"][["overall", "close_share", "parsimony"]].tolist()


def signal(model, row, trait, tree, simulations=0, **options):
    return [tt.fit(tree, trait(tree), model, **options).signal_tests(simulations)["p_value"].iloc[row]]


def d(which, trait, tree):
    return [getattr(tt.phylo_d(tree, trait(tree), 199), which)]


def correlation(r, tree):
    x = normal(tree)
    y = binary(tree, tt.Brownian(1 - r**2), offset=r * x)
    return [tt.correlate(tree, y, x).lr_tests()["p_value"].iloc[0]]


def under(trait, process, **options):
    return partial(trait, process=process, **options)


none, some, most = (tt.PagelLambda(share) for share in (0.0, 0.5, 0.8))
pull, slowing, jumps = tt.OrnsteinUhlenbeck(2.0, 0.3, 4.0), tt.EarlyBurst(-3.0, 3.0), tt.GaussianJumps(2.0, 0.6, 0.2)
# Each test under its null and under an alternative; and the share of the replicates that it gets, if it is slow.
TESTS = {
    "check of threshold; Markov data": (partial(check, "threshold", binary), partial(check, "threshold", chain), 1),
    "check of mk-ard; threshold data": (partial(check, "mk-ard", chain), partial(check, "mk-ard", binary), 1),
    "lambda = 0; 0.5": (*(partial(signal, "threshold-lambda", 0, under(binary, each)) for each in (none, some)), 1),
    "lambda = 1; 0.8": (*(partial(signal, "threshold-lambda", 1, under(binary, each)) for each in (None, most)), 1),
    "heritability = 0; 0.5": (
        *(partial(signal, "threshold", 0, under(binary, each), residual=True) for each in (none, some)),
        1,
    ),
    "heritability = 1; 0.8": (
        *(partial(signal, "threshold", 1, under(binary, each), residual=True) for each in (None, most)),
        1,
    ),
    "alpha = 0; 2": (*(partial(signal, "threshold-ou", 0, under(binary, each)) for each in (None, pull)), 1),
    "beta = 0; -3": (*(partial(signal, "threshold-eb", 0, under(binary, each)) for each in (None, slowing)), 1),
    "jump_share = 0; 0.8": (
        *(partial(signal, "threshold-jump", 0, under(binary, each)) for each in (None, jumps)),
        0.2,
    ),
    "continuous lambda = 0; 0.5": (*(partial(signal, "lambda", 0, under(normal, each)) for each in (none, some)), 1),
    "continuous lambda = 1; 0.8": (*(partial(signal, "lambda", 1, under(normal, each)) for each in (None, most)), 1),
    "continuous alpha = 0; 2": (*(partial(signal, "ou", 0, under(normal, each)) for each in (None, pull)), 1),
    "the same, by simulation": (
        *(partial(signal, "ou", 0, under(normal, each), simulations=39) for each in (None, pull)),
        1,
    ),
    "continuous beta = 0; -3": (*(partial(signal, "eb", 0, under(normal, each)) for each in (None, slowing)), 1),
    "D = 1; lambda 0.5": (*(partial(d, "p_random", under(binary, each)) for each in (none, some)), 1),
    "D = 0; lambda 0.8": (*(partial(d, "p_brownian", under(binary, each)) for each in (None, most)), 1),
    "correlation = 0; 0.4": (partial(correlation, 0.0), partial(correlation, 0.4), 1),
}


def replicate(name, which, tips, seed):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    return TESTS[name][which](tt.simulate_tree(tips, seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400, help="under each null; an alternative gets a quarter")
    parser.add_argument("--tips", type=int, default=TIPS)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="*", default=[""], help="run the tests whose names start with one of these")
    options, failed = parser.parse_args(), False
    print(f"{'null; alternative':34}{'replicates':>10}{'level':>8}{'power':>8}")
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for name in (name for name in TESTS if name.startswith(tuple(options.only))):
            count = max(1, round(options.replicates * TESTS[name][2]))
            null, other = (
                np.array(list(pool.map(partial(replicate, name, which, options.tips), range(size)))) <= LEVEL
                for which, size in enumerate([count, max(1, count // 4)])
            )
            for column, label in zip(
                range(null.shape[1]), [name, "  close_share alone", "  parsimony alone"], strict=False
            ):
                holds = null[:, column].sum() <= stats.binom.ppf(0.999, count, LEVEL)
                failed |= not holds
                figures = f"{count:10}{null[:, column].mean():8.3f}{other[:, column].mean():8.2f}"
                print(f"{label:34}{figures}{'' if holds else '  too high'}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
