"""Fit each process to data simulated on 500 tips. Exits 1 if an estimate is over three standard errors from the truth.

The data are one continuous trait, with error where there is no Brownian part; or for alleles, 30 loci. Each fit starts
well away from the truth.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import torch
from torch.distributions import Beta

import torchthresh as tt
from torchthresh.inference.optimise.local import climb, polish
from torchthresh.inference.optimise.objective import Objective, by_autograd

QUICK = {"method": tt.Spectral(1e-4), "validate_args": False}
CASES = {
    "gaussian-jumps": (
        {"jump_rate": 2.0, "jump_sd": 0.8, "rate": 0.3},
        lambda tree, **p: tt.PhyloTrait(tree, tt.GaussianJumps(**p)),
    ),
    "exponential-jumps": (
        {"up_rate": 2.0, "up_mean": 0.6, "down_rate": 1.0, "down_mean": 0.9, "rate": 0.3},
        lambda tree, **p: tt.PhyloTrait(tree, tt.ExponentialJumps(**p)),
    ),
    "variance-gamma": (
        {"jump_variance": 1.0, "kappa": 0.3, "rate": 0.2},
        lambda tree, **p: tt.PhyloTrait(tree, tt.VarianceGamma(**p)),
    ),
    "pure-gaussian-jumps": (
        {"jump_rate": 3.0, "jump_sd": 0.6},
        lambda tree, **p: tt.PhyloTrait(tree, tt.GaussianJumps(**p, rate=0.0), tt.GaussianError(0.09), **QUICK),
    ),
    "pure-variance-gamma": (
        {"jump_variance": 2.0, "kappa": 0.3},
        lambda tree, **p: tt.PhyloTrait(tree, tt.VarianceGamma(**p, rate=0.0), tt.GaussianError(0.09), **QUICK),
    ),
    "cox-ingersoll-ross": (
        {"alpha": 3.0, "optimum": 1.0, "rate": 2.0},
        lambda tree, **p: tt.PhyloTrait(tree, tt.CoxIngersollRoss(**p), **QUICK),
    ),
    "alleles": (
        {"rate": 0.3, "a": 2.0, "b": 3.0},
        lambda tree, rate, a, b: tt.PhyloTrait(
            tree, tt.BetaDrift(rate), tt.BinomialCounts(10), Beta(a, b), **QUICK
        ).expand([30]),
    ),
}


def recover(tree, truth, make):
    def model(logs):
        return make(tree, **dict(zip(truth, logs.exp(), strict=True)))

    target = np.log(list(truth.values()))
    y = model(torch.tensor(target)).sample()
    objective = Objective(by_autograd(lambda logs: model(logs).log_prob(y).sum(), y.device), target[:, None] + [-3, 3])
    with warnings.catch_warnings(action="ignore", category=tt.AccuracyWarning):
        found = polish(objective, *climb(objective, target + 0.7 * (-1) ** np.arange(len(target))), noisy=True)
    scores = (found.point - target) / np.sqrt(np.diag(found.covariance))
    for name, estimate, score in zip(truth, np.exp(found.point), scores, strict=True):
        print(f"  {name:15}true {truth[name]:<6g}found {estimate:<8.3g}{score:+.1f} standard errors, in logs")
    return bool((np.abs(scores) < 3).all())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the cases that start with one of these")
    names, passed = tuple(parser.parse_args().names or [""]), []
    torch.set_num_threads(1)
    for name, case in CASES.items():
        if name.startswith(names):
            print(name)
            torch.manual_seed(0)
            start = time.perf_counter()
            passed.append(recover(tt.simulate_tree(500, 1), *case))
            print(f"  {time.perf_counter() - start:.0f} s", flush=True)
    return int(not (passed and all(passed)))


if __name__ == "__main__":
    sys.exit(main())
