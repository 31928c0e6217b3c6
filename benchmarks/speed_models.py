"""Time the models other than the plain threshold likelihood, on simulated data, in the units of speed.py."""

import argparse
import resource
import sys
import time
import warnings

import torch
from speed import TIPS, best

import torchthresh as tt


def gradient(make, y):
    def job():
        theta = (1 + 0.05 * torch.randn(2, dtype=torch.float64)).requires_grad_()
        torch.autograd.grad(make(*theta, validate_args=False).log_prob(y), theta)

    return job


def jobs(tips):
    tree, small = tt.simulate_tree(tips, 1), tt.simulate_tree(max(4, tips // 8), 1)

    def normal(a, b, **options):
        return tt.PhyloNormal(tree, tt.Brownian(a), root_mean=b, **options)

    def markov(a, b, **options):
        return tt.PhyloMarkov(tree, [[0.0, a], [b, 0.0]], **options)

    def jumps(a, b, **options):
        return tt.PhyloThreshold(tree, tt.GaussianJumps(2 * a, 0.5, b / 2), **options)

    def cir(a, b, **options):
        return tt.PhyloTrait(small, tt.CoxIngersollRoss(a, b, 0.5), **options)

    def pair(a, b, **options):
        matrix = torch.eye(2, dtype=torch.float64) + 0.6 * a * (1 - torch.eye(2, dtype=torch.float64))
        return tt.PhyloMultiThreshold(tree, tt.Brownian(b), correlation=matrix, **options)

    x = torch.randn(tips, dtype=torch.float64)
    z, y, both = (make(1.0, 1.0).sample() for make in (normal, jumps, pair))
    response = tt.PhyloThreshold(tree, offset=x).sample()
    fits = {model: tt.fit(tree, y, model) for model in ("mk-ard", "threshold")}
    found = {
        "gradient, PhyloNormal": gradient(normal, z),
        "gradient, PhyloMarkov": gradient(markov, y),
        "gradient, a liability with jumps": gradient(jumps, y),
        "gradient, two correlated traits": gradient(pair, both),
        f"gradient, Cox-Ingersoll-Ross, {small.num_tips} tips": gradient(cir, cir(1.0, 1.0).sample()),
        "fit, threshold with a covariate": lambda: tt.fit(tree, response, covariates={"x": x}),
    }
    for model in "bm", "ou", "jump", "mk-ard", "mk-hidden", "threshold-ou", "threshold-jump":
        found[f"fit, {model}"] = lambda model=model: tt.fit(tree, z if model in ("bm", "ou", "jump") else y, model)
    found["posterior and its ancestors, mk-ard"] = lambda: tt.posterior(tree, y, "mk-ard").ancestral()
    found["reconstruct, four models"] = lambda: tt.reconstruct(tree, y)
    for model in "pagel-dependent", "threshold-correlated":
        found[f"fit_pair, {model}"] = lambda model=model: tt.fit_pair(tree, *both, model)
    return found | {
        f"1,000 maps, {model}": lambda fit=fit: fit.ancestral().history(1000) for model, fit in fits.items()
    }


def largest(tips):
    tree = tt.simulate_tree(tips, 1)
    y, start = tt.PhyloThreshold(tree).sample(), time.perf_counter()
    tt.fit(tree, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"A fit to {tips:,} tips takes {time.perf_counter() - start:.1f} s. The run's peak memory is {peak:.1f} GB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that it runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows = torch.randn(3 * (TIPS - 1), 128, dtype=torch.float64)
    for name, job in jobs(60 if options.quick else TIPS).items():
        seconds = best(job, 1)
        seconds = min(seconds, best(job, 1 if options.quick else max(1, min(30, int(2 / seconds)))))
        unit = best(lambda: torch.fft.rfft(rows), 300)
        print(f"{name:42}{1e3 * seconds:10.1f} ms{seconds / unit:10.1f} units", flush=True)
    largest(1000 if options.quick else 10**6)


if __name__ == "__main__":
    main()
