"""How often three tests of a slope reject a true null at the 5% level, on 25 tips with a fitted shape.

The fits are by dense least squares on a grid of shapes, so that 9,000 traits for each row take a second. The last
column is the test that `Fit.lr_tests` makes.
"""

import numpy as np
from scipy import stats

import torchthresh as tt

TIPS, TRAITS = 25, 150
# For each model: its covariance, from the shared path lengths and the shape; a grid of shapes; and the true ones.
MODELS = {
    "lambda": (
        lambda paths, share: share * paths + (1 - share) * np.eye(TIPS),
        np.r_[np.linspace(0, 0.9, 19), 1 - np.geomspace(0.08, 1e-4, 14), 1],
        [0, 0.5, 0.9, 1],
    ),
    "ou": (
        lambda paths, alpha: np.exp(-2 * alpha * (1 - paths)) * -np.expm1(-2 * alpha * paths) / (2 * alpha),
        np.r_[1e-6, np.geomspace(0.05, 1000, 36)],
        [1e-6, 2, 10],
    ),
    "eb": (lambda paths, beta: np.expm1(beta * paths) / beta, np.linspace(-1e-6, -11.5, 30), [-1e-6, -3]),
}


def shared_paths(tree):
    below = np.eye(tree.num_nodes, tree.num_tips)
    for node, parent in enumerate(tree.parents[:-1]):
        below[parent] += below[node]
    return below[:-1].T * tree.branch_lengths[:-1] @ below[:-1] / tree.height


def p_values(factors, design, traits):
    """Of the last slope. `factors` are the Cholesky factors of the covariance at each shape."""
    whiten, df = np.linalg.inv(factors), TIPS - design.shape[1]
    white = whiten @ traits
    along = np.linalg.qr(whiten @ design)[0].transpose(0, 2, 1) @ white
    full = (white**2).sum(1) - (along**2).sum(1)
    null = full + along[:, -1] ** 2
    log_determinants = np.log(np.diagonal(factors, 0, 1, 2)).sum(1)[:, None]
    of_full, of_null = (-TIPS / 2 * np.log(squares) - log_determinants for squares in (full, null))
    ratio = 2 * (of_full.max(0) - of_null.max(0))
    at_best_shape = (null / full - 1)[of_full.argmax(0), np.arange(TRAITS)]
    refitted = np.expm1(ratio / TIPS) * (df - 1)
    return [stats.chi2.sf(ratio, 1), stats.f.sf(at_best_shape * df, 1, df), stats.f.sf(refitted, 1, df - 1)]


rng = np.random.default_rng(0)
print("model   shape  chi-squared  shape known  refitted F")
for name, (covariance, grid, truths) in MODELS.items():
    for truth in truths:
        found = []
        for seed in range(12):
            paths = shared_paths(tt.simulate_tree(TIPS, seed=seed))
            factors = np.linalg.cholesky([covariance(paths, shape) for shape in grid])
            of_covariates = np.linalg.cholesky(paths) if seed % 2 else np.eye(TIPS)
            for num_slopes in 3, 1, 3, 1, 3:
                design = np.c_[np.ones(TIPS), of_covariates @ rng.normal(size=(TIPS, num_slopes))]
                traits = np.linalg.cholesky(covariance(paths, truth)) @ rng.normal(size=(TIPS, TRAITS))
                found.append(p_values(factors, design, traits))
        rejected = (np.concatenate(found, axis=1) < 0.05).mean(1)
        print(f"{name:<7}{truth:6.1f}", *(f"{share:12.3f}" for share in rejected))
