"""Check that `fit` finds the highest peak, against a dense search.

For each kind of model, 200 traits are simulated on trees of 20 to 100 tips: pure-birth ones, some with very short
tip branches, and some with fossils. Their parameters are drawn from the whole of each range, and often lie at or near
a bound. The dense search profiles the likelihood on a fine grid of the shape; for a Markov model it climbs from 60 to
150 random points. Exits 1 if over 1% of any kind's fits are more than 0.01 below it, or if any such fit says that it
converged and gives no warning.

Jumps are slow beside a very short branch, so their trees have none below 0.001 of the height, and only the best three
points of their grid are profiled.
"""

import argparse
import itertools
import sys
import time
import warnings

import numpy as np
import torch
from scipy.optimize import minimize

import torchthresh as tt
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.optimise.quasi_newton import State, StepRule, climb_rows

KINDS = {
    "lambda": ("lambda", {}),
    "bm, residual": ("bm", {"residual": True}),
    "ou": ("ou", {}),
    "ou, residual": ("ou", {"residual": True}),
    "ou, known noise": ("ou", {"tip_variance": 0.01}),
    "eb": ("eb", {}),
    "threshold": ("threshold", {}),
    "threshold-lambda": ("threshold-lambda", {}),
    "threshold, residual": ("threshold", {"residual": True}),
    "threshold-ou": ("threshold-ou", {}),
    "threshold-eb": ("threshold-eb", {}),
    "mk-er": ("mk-er", {}),
    "mk-ard, 2 states": ("mk-ard", {}),
    "precursor-2": ("precursor-2", {}),
    "mk-sym": ("mk-sym", {}),
    "mk-ordered": ("mk-ordered", {}),
    "mk-ard, 3 states": ("mk-ard", {}),
    "mk-hidden": ("mk-hidden", {}),
    "jump": ("jump", {}),
    "threshold-jump": ("threshold-jump", {}),
}
THREE_STATES = "mk-sym", "mk-ordered", "mk-ard, 3 states"
GRIDS = {
    "lambda": np.append(np.linspace(0, 0.9, 19), 1 - np.append(np.geomspace(0.07, 1e-8, 28), 0)),
    "alpha": np.linspace(0, np.log1p(1e3), 40),
    "beta": np.linspace(np.log(1e-5), 0, 30),
    "jump_share": np.array([0.1, 0.3, 0.5, 0.7, 0.85, 0.95]),
    "jump_rate": np.linspace(np.log(0.05), np.log(200), 7),
}
GRIDS["heritability"] = GRIDS["lambda"].clip(min=1e-6)
TOLERANCE, MOST_MISSED = 0.01, 0.01


def new_tree(rng):
    tree = tt.simulate_tree(int(rng.integers(20, 101)), seed=int(rng.integers(2**31)))
    shape, lengths = rng.integers(3), tree.branch_lengths.copy()
    if shape == 1:  # Most splits are recent, and some are very recent.
        ages = (1 - tree.depths).clip(min=0) ** 3
        lengths[:-1] = (ages[tree.parents[:-1]] - ages[:-1]).clip(min=1e-7)
    elif shape == 2:
        lengths *= rng.lognormal(0, 0.7, len(lengths))
    return tt.Tree(tree.parents, lengths, tree.tip_names).rescale(10 ** rng.uniform(-2, 2))


def new_trait(kind, model, tree, rng):
    """Mostly from the model's own family, and sometimes with noise that it lacks."""
    height, count = tree.height, 3 if kind in THREE_STATES else 2
    if model.startswith(("mk", "precursor")) and rng.random() < 0.6:
        rates = torch.tensor(10 ** (rng.uniform(-1, 1.5) + rng.normal(0, 0.6, (count, count))) / height)
        return tt.PhyloMarkov(tree, rates * torch.tensor(rng.random((count, count)) > 0.15)).sample()
    process = tt.Brownian(1 / height)
    if model.endswith("ou") and rng.random() < 0.8:
        alpha = 10 ** rng.uniform(-1, 3)
        process = tt.OrnsteinUhlenbeck(alpha / height, 0.0, max(1, 2 * alpha) / height)
    elif model.endswith("eb") and rng.random() < 0.8:
        process = tt.EarlyBurst(rng.uniform(-12, 1) / height, 1 / height)
    elif model.endswith("jump") and rng.random() < 0.8:
        rate, share = 10 ** rng.uniform(-1, 2), rng.uniform(0.2, 0.97)
        process = tt.GaussianJumps(rate / height, (share / rate) ** 0.5, (1 - share) / height)
    noisy = "lambda" in kind or "residual" in kind or model.startswith("mk") or rng.random() < 0.3
    noise = 10 ** rng.uniform(-6, 1) if noisy and rng.random() < 0.85 else 0.0
    x = tt.PhyloTrait(tree, process).sample() + noise**0.5 * torch.randn(tree.num_tips, dtype=torch.float64)
    if model in ("lambda", "bm", "ou", "eb", "jump"):
        return x
    cuts = np.quantile(x, np.sort(rng.uniform(0.1, 0.9, count - 1)))
    return torch.tensor(np.searchsorted(cuts, x)).double()


def dense_over_shapes(spec, fitted):
    """At each point of the grid, the other coordinates are climbed from the fit's own."""
    space = spec.parameters
    shapes = [name for name in space.names if name in GRIDS]
    axes = [GRIDS[name][:: len(shapes) if len(GRIDS[name]) > 10 else 1] for name in shapes]
    grid = np.array(list(itertools.product(*axes)))
    if (solver := spec.concentrated()) is not None and solver.num_searched == len(shapes) > 0:
        return max(each.value for each in solver.solve(grid))

    if "jump_share" in shapes:
        points = np.column_stack([grid, np.tile(fitted[len(shapes) :], (len(grid), 1))])
        grid = grid[spec.log_likelihood(space.values(points)).argsort(descending=True)[:3].numpy()]
    if shapes != ["beta"]:
        return profiled(spec, grid, fitted[len(shapes) :])
    best = -np.inf
    for piece in np.array_split(grid[::-1], 10):  # Far below the peak, the likelihood can take seconds.
        if (value := profiled(spec, piece, fitted[1:])) < best - 5:
            break
        best = max(best, value)
    return best


def profiled(spec, grid, start):
    def function(rows, others):
        free = torch.tensor(others, requires_grad=True)
        values = spec.log_likelihood(spec.parameters.values(torch.cat([torch.tensor(grid[rows]), free], dim=1)))
        gradients = torch.autograd.grad(values.sum(), free)[0]
        return values.detach().nan_to_num(-np.inf, neginf=-np.inf).numpy(), gradients.numpy()

    others, curvatures = np.tile(start.clip(-3, 3), (len(grid), 1)), np.tile(10 * np.eye(len(start)), (len(grid), 1, 1))
    state = State(others, *function(np.arange(len(grid)), others), curvatures)
    climb_rows(function, state, spec.parameters.bounds[grid.shape[1] :], StepRule(1e-3, 1.0, stop_if_refused=False))
    return state.values.max()


def dense_over_rates(spec, rng):
    objective, size = Objective.of(spec), len(spec.parameters)

    def cost(point):
        value, gradient = objective.value_and_gradient(point)
        return (-value, -gradient) if np.isfinite(value) else (1e6, 0 * point)

    starts = rng.uniform(-4, 6, (min(30 + 30 * size, 150), size))
    options = {"jac": True, "method": "L-BFGS-B", "bounds": objective.bounds, "options": {"ftol": 1e-7}}
    return max(-minimize(cost, start, **options).fun for start in starts)


def run(kind, count, seed, verbose):
    """The fits that fall short, and those among them that say nothing of it."""
    (model, options), missed, silent, done = KINDS[kind], 0, 0, 0
    for number in itertools.count():
        rng = np.random.default_rng([seed, list(KINDS).index(kind), number])
        torch.manual_seed(int(rng.integers(2**31)))
        tree = new_tree(rng)
        if model.endswith("jump"):
            tree = tree.with_min_length(1e-3 * tree.height)
        y, takes_covariates = new_trait(kind, model, tree, rng), not model.startswith(("mk", "precursor", "jump"))
        covariates = {"x": tt.PhyloNormal(tree).sample()} if takes_covariates and rng.random() < 0.5 else None
        if kind in THREE_STATES and len(y.unique()) < 3:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = tt.fit(tree, y, model, covariates, **options)
            except ValueError:  # One state, or separation.
                continue
            doubts = [each for each in caught if "on a bound" not in str(each.message)]
            many_peaks = fit.spec.hints.many_peaks
            best = dense_over_rates(fit.spec, rng) if many_peaks else dense_over_shapes(fit.spec, fit.mle.point)
        if best > fit.log_likelihood + TOLERANCE:
            missed += 1
            silent += fit.converged and not doubts
            if verbose:
                print(
                    f"  trait {number}: {best - fit.log_likelihood:.3f} below, at {fit.mle.point.round(5)}", len(doubts)
                )
        if (done := done + 1) == count:
            return missed, silent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="run only these")
    parser.add_argument("--traits", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="describe each fit that falls short")
    arguments, failed = parser.parse_args(), False
    torch.set_num_threads(1)
    print(f"{'':22}{'traits':>7}{'below':>7}{'silent':>7}{'seconds':>9}")
    for kind in arguments.kinds or KINDS:
        start = time.perf_counter()
        missed, silent = run(kind, arguments.traits, arguments.seed, arguments.verbose)
        print(f"{kind:22}{arguments.traits:7}{missed:7}{silent:7}{time.perf_counter() - start:9.0f}", flush=True)
        failed |= missed > MOST_MISSED * arguments.traits or silent > 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
