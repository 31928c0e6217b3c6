"""Set the package's quasi-Newton search against SciPy's L-BFGS-B, wherever it takes that one's place.

Both are run on the same simulated data, from the same starts, and count their gradients. Exits 1 if SciPy's takes fewer
for any job, or ends higher by more than 0.001.
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np
import torch

import torchthresh as tt
from torchthresh.inference.optimise import local, quasi_newton
from torchthresh.inference.optimise.objective import Objective
from torchthresh.inference.scan import probit

TIPS = 400


def by_scipy(function, state, bounds, rule):
    """`climb_rows`, with L-BFGS-B for each row, asked for the same least gain."""
    count = len(state.points)
    for row in range(count):

        def evaluate(point, _, row=row):
            values, gradients = function(np.array([row]), point[None])
            return values[0], gradients[0]

        objective = Objective(evaluate, bounds)
        state.points[row], _ = local.climb(objective, state.points[row].copy(), rule.gain)
        state.values[row], state.gradients[row] = objective.value_and_gradient(state.points[row])
    return quasi_newton.Outcome(np.full(count, 9), np.ones(count, bool), np.zeros(count), state.points * np.nan)


def measured(job, climb_rows):
    """The log-likelihood reached, the gradients that the climbs took, and the seconds for the whole job."""
    points = set()

    def counting(function, *rest):
        def counted(rows, at):
            points.update((row, point.tobytes()) for row, point in zip(rows.tolist(), at, strict=True))
            return function(rows, at)

        return climb_rows(counted, *rest)

    with mock.patch.object(quasi_newton, "climb_rows", counting), mock.patch.object(probit, "climb_rows", counting):
        start = time.perf_counter()
        return job(), len(points), time.perf_counter() - start


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tree = tt.simulate_tree(TIPS, 1)
    x, own, other = tt.PhyloNormal(tree).sample((3,))
    y = tt.PhyloThreshold(tree, offset=x, tip_variance=0.1).sample()
    pair = [(each > each.median()).double() for each in (own, 0.6 * own + 0.8 * other)]
    genes = (torch.rand(TIPS, 50) < 0.3).double()
    jobs = {
        "regression": lambda: tt.fit(tree, y, covariates=x).log_likelihood,
        "threshold-ou": lambda: tt.fit(tree, y, "threshold-ou").log_likelihood,
        "threshold-lambda": lambda: tt.fit(tree, y, "threshold-lambda").log_likelihood,
        "fit_pair": lambda: tt.fit_pair(tree, *pair).log_likelihood,
        "scan of 50": lambda: tt.scan(tree, y, genes)["statistic"].mean() / 2,
    }
    print(f"{'':18}{'gradients':>10}{'SciPy':>8}{'time, over SciPy':>18}{'SciPy higher by':>17}")
    beaten = False
    for name, job in jobs.items():
        measured(job, by_scipy)  # Imports and compilation are not timed.
        ours, theirs = measured(job, quasi_newton.climb_rows), measured(job, by_scipy)
        print(f"{name:18}{ours[1]:10}{theirs[1]:8}{ours[2] / theirs[2]:18.2f}{theirs[0] - ours[0]:17.1e}", flush=True)
        beaten |= theirs[1] < ours[1] or theirs[0] > ours[0] + 1e-3
    return int(beaten)


if __name__ == "__main__":
    sys.exit(main())
