"""A fit reaches the highest peak: beside a bound, and no lower than a model that it contains."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import close, covariance, tensor
from scipy import optimize, stats

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")


def with_recent_splits(num_tips, seed):
    tree = tt.simulate_tree(num_tips, seed)
    ages = (1 - tree.depths).clip(min=0) ** 3
    return tt.Tree(tree.parents, np.append((ages[tree.parents[:-1]] - ages[:-1]).clip(min=1e-7), 0), tree.tip_names)


def dense_lambda(tree, y):
    """The greatest log-likelihood on a grid of lambda, by generalised least squares."""
    shared, one, best = covariance(tree)[: len(y), : len(y)], np.ones(len(y)), -np.inf
    for share in 1 - np.append(np.geomspace(1, 1e-9, 150), 0):
        factor = np.linalg.cholesky(share * shared + (1 - share) * np.diag(np.diag(shared)))
        white, ones = np.linalg.solve(factor, y), np.linalg.solve(factor, one)
        left = white - ones * (ones @ white) / (ones @ ones)
        best = max(best, stats.norm.logpdf(left, scale=np.sqrt(np.mean(left**2))).sum() - np.log(np.diag(factor)).sum())
    return best


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-6, -1))
def test_slight_noise_moves_lambda_off_its_bound(seed, power):
    tree, rng = with_recent_splits(30, seed), np.random.default_rng(seed)
    y = np.linalg.cholesky(covariance(tree)[:30, :30] + 10**power * np.eye(30)) @ rng.normal(size=30)
    best = dense_lambda(tree, y)
    for found in tt.fit(tree, y, "lambda"), tt.fit(tree, y, "bm", residual=True):
        assert found.converged
        close(found.log_likelihood, best + 0.01, 0.02)


def test_close_tips_that_disagree_move_a_liabilitys_lambda_off_its_bound():
    tree = with_recent_splits(80, 1)
    y, closest = tt.PhyloThreshold(tree).sample(), int(tree.branch_lengths[:80].argmin())
    y[closest] = 1 - y[closest]
    found = tt.fit(tree, y, "threshold-lambda")
    shares, roots = 1 - tensor(np.geomspace(0.5, 1e-6, 25))[:, None], tensor(np.linspace(-1.5, 1.5, 13))
    grid = tt.PhyloThreshold(tree, tt.Brownian(shares), root_mean=roots, tip_variance=(1 - shares)[..., None])
    assert found.log_likelihood > grid.log_prob(y).max() - 0.01
    assert found.on_bound == ()


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_heritability_is_no_worse_than_none(seed):
    """With no signal, the fit is a probit regression."""
    tree, rng = tt.simulate_tree(40, seed), np.random.default_rng(seed)
    x = np.linalg.cholesky(covariance(tree)[:40, :40]) @ rng.normal(size=40)
    signs = np.sign(0.5 * (x - x.mean()) + rng.normal(size=40))
    probit = optimize.minimize(lambda line: -stats.norm.logcdf(signs * (line[0] + line[1] * x)).sum(), [0.0, 0.0])
    assert tt.fit(tree, (signs + 1) / 2, covariates={"x": x}, residual=True).log_likelihood > -probit.fun - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_jumps_are_sought_at_every_rate(seed):
    tree, rng = tt.simulate_tree(30, seed).with_min_length(1e-3), np.random.default_rng(seed)
    y = tensor(np.linalg.cholesky(covariance(tree)[:30, :30] + 0.01 * np.eye(30)) @ rng.normal(size=30))
    plain = tt.fit(tree, y, "bm").params
    shares, rates = tensor([0.2, 0.5, 0.7, 0.85])[:, None], tensor(np.geomspace(0.3, 150, 6))
    process = tt.GaussianJumps(rates, (plain["rate"] * shares / rates).sqrt(), plain["rate"] * (1 - shares))
    grid = tt.PhyloTrait(tree, process, root=plain["root_mean"]).log_prob(y)
    assert tt.fit(tree, y, "jump").log_likelihood > grid.max() - 1e-3


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(-0.5, 1.5))
def test_no_markov_model_falls_below_one_that_it_contains(seed, power):
    tree, rng = tt.simulate_tree(40, seed), np.random.default_rng(seed)
    y = tt.PhyloMarkov(tree, tensor(10 ** (power + rng.normal(0, 0.5, (3, 3))))).sample()
    y[:3] = tensor([0, 1, 2])
    names = "mk-er", "mk-sym", "mk-ordered-sym", "mk-ordered", "mk-ard"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        equal, symmetric, steps, ordered, free = (tt.fit(tree, y, name).log_likelihood for name in names)
    assert free > max(symmetric, ordered) - 1e-4
    assert symmetric > max(equal, steps) - 1e-4
    assert ordered > steps - 1e-4
