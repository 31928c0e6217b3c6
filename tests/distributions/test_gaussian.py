"""Gaussian processes and `PhyloNormal`, against dense multivariate normals."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from oracles import FIVE, NAN, THREE, ancestry, close, covariance, orthant, ou_moments, tensor, trees
from scipy import integrate, stats

import torchthresh as tt

X = tensor([0.3, -1.2, NAN, 0.8, 2.0])


def under_curve(tree, rate):
    return covariance(
        tree,
        [
            integrate.quad(rate, end - length, end, points=[0.3, 0.6])[0]
            for end, length in zip(tree.depths, tree.branch_lengths, strict=True)
        ],
    )


def gaussian_cases(tree):
    plain, rates = covariance(tree), np.linspace(0.5, 2, tree.num_nodes)
    lam = 0.6 * plain + 0.4 * np.diag(np.diag(plain) * (np.arange(tree.num_nodes) < tree.num_tips))
    in_clade = ancestry(tree)[:, tree.mrca(["a", "b"])]
    return [
        (tt.Brownian(2.0), 2 * plain),
        (tt.OrnsteinUhlenbeck(1.5, 0.0, 2.0), ou_moments(tree, 1.5, 0, 2, 0, 0)[1]),
        (tt.EarlyBurst(-2.0, 3.0), 3 * np.expm1(-2 * plain) / -2),
        (tt.EarlyBurst(0.0), plain),
        (tt.PagelLambda(0.6, 2.0), 2 * lam),
        (tt.BranchRates(rates), covariance(tree, rates * tree.branch_lengths)),
        (
            tt.BranchRates([1.0, 5.0], tree.paint([["a", "b"]])),
            covariance(tree, (1 + 4 * in_clade) * tree.branch_lengths),
        ),
        (
            tt.RateCurve([0.3, 0.6, 1.0], [1, 4, 0.5]),
            under_curve(tree, lambda t: np.interp(t, [0.3, 0.6, 1.0], [1, 4, 0.5])),
        ),
        (
            tt.RateCurve([0.2, 0.7], [3, 1], ages=True),
            under_curve(tree, lambda t: np.interp(tree.height - t, [0.2, 0.7], [3, 1])),
        ),
    ]


@pytest.mark.parametrize("case", range(9))
def test_each_process(case):
    process, cov = gaussian_cases(FIVE)[case]
    kept = [0, 1, 3, 4]
    close(
        tt.PhyloNormal(FIVE, process).log_prob(X),
        stats.multivariate_normal(cov=cov[np.ix_(kept, kept)]).logpdf(X[kept]),
        1e-7,
    )
    process, cov = gaussian_cases(THREE)[case]
    close(tt.PhyloThreshold(THREE, process).log_prob(tensor([1, 0, 1])), math.log(orthant(cov[:3, :3], [1, -1, 1])))


@given(trees(max_tips=9))
def test_likelihood_and_posteriors_on_any_tree(tree):
    count, noise = tree.num_tips, np.linspace(0.01, 0.2, tree.num_tips)
    model = tt.PhyloNormal(
        tree, tt.OrnsteinUhlenbeck(0.8, 1.0, 2.0), root_mean=-1.0, root_variance=0.3, tip_variance=noise, offset=0.5
    )
    y = model.sample()
    y[0] = NAN
    mean, cov = ou_moments(tree, 0.8, 1.0, 2.0, -1.0, 0.3)
    seen, residual = cov[1:count, 1:count] + np.diag(noise[1:]), y[1:].numpy() - 0.5 - mean[1:count]
    gain, precision = np.linalg.solve(seen, cov[1:count]).T, np.linalg.inv(seen)
    posterior = model.ancestral(y)
    close(model.log_prob(y), stats.multivariate_normal(cov=seen).logpdf(residual), 1e-9)
    close(posterior.mean, mean + gain @ residual, 1e-9)
    close(posterior.variance, np.diag(cov - gain @ cov[1:count]), 1e-9)
    close(
        posterior.loo_log_probs[1:],
        stats.norm.logpdf(precision @ residual / np.diag(precision), scale=np.diag(precision) ** -0.5),
        1e-9,
    )


def test_draws_and_quantiles():
    posterior = tt.PhyloNormal(FIVE, root_mean=0.2).ancestral(X)
    cov, kept = covariance(FIVE), [0, 1, 3, 4]
    draws = posterior.sample((100_000,))
    close(draws.T.cov(), cov - cov[:, kept] @ np.linalg.solve(cov[np.ix_(kept, kept)], cov[kept]), 0.01)
    close(posterior.quantile(0.9), draws.quantile(0.9, dim=0), 0.02)


def test_a_pull_that_would_overflow_the_clock():
    tree = tt.simulate_tree(50, seed=1)
    y = torch.randn(50, dtype=torch.float64)
    alpha = tensor(1e6, requires_grad=True)
    value = tt.PhyloNormal(tree, tt.OrnsteinUhlenbeck(alpha, rate=2 * alpha)).log_prob(y)
    close(value, stats.norm.logpdf(y).sum(), 1e-9)
    close(torch.autograd.grad(value, alpha)[0], 0, 1e-9)


def test_derivatives_and_vmap():
    def score(theta):
        process = tt.RateCurve(theta[:2], theta[2:4])
        return tt.PhyloNormal(FIVE, process, root_mean=theta[4]).log_prob(X) + tt.PhyloNormal(
            FIVE, tt.OrnsteinUhlenbeck(*theta[:3])
        ).log_prob(X)

    theta = tensor([0.25, 0.7, 1.0, 2.0, 0.1], requires_grad=True)
    assert torch.autograd.gradcheck(score, theta)
    assert torch.autograd.gradgradcheck(score, theta)
    close(torch.vmap(score)(torch.stack([theta, 1.1 * theta]))[1], score(1.1 * theta), 1e-12)


def test_exact_tips_at_distance_zero():
    model = tt.PhyloNormal(tt.Tree.from_newick("((a:0,b:0):1,c:1);"))
    assert model.log_prob(tensor([0, 1, 1])) == -math.inf
    close(model.log_prob(tensor([1, NAN, 1])), 2 * stats.norm.logpdf(1))
    with pytest.warns(tt.DataWarning, match="tip_variance"):
        assert model.log_prob(tensor([1, 1, 0])).isnan()
