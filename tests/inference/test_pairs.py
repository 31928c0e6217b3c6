"""Fits of two traits, and of unordered states. On a star, tips are independent, and the answers are a textbook's."""

import math
import pickle

import numpy as np
import pytest
import torch
from oracles import NAN, close, covariance, markov_log_likelihood, star, tensor
from scipy import optimize, special, stats

import torchthresh as tt
from torchthresh.api.single import fit_spec
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.models.pairs.building import continuous_pair

COUNTS = np.array([[9, 3], [4, 8]])


def tips_of(counts):
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    return [tensor(each.tolist()) for each in np.divmod(cells, counts.shape[1])]


def both_below(h, k, r):
    """The bivariate normal distribution function, by Plackett's integral over the correlation."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    h, k, t = np.clip(h, -12, 12)[..., None], np.clip(k, -12, 12)[..., None], r * (nodes + 1) / 2
    density = np.exp(-(h * h - 2 * t * h * k + k * k) / (2 * (1 - t * t))) / (2 * math.pi * np.sqrt(1 - t * t))
    return (special.ndtr(h) * special.ndtr(k))[..., 0] + r / 2 * density @ weights


def table_log_likelihood(counts, r, rows, columns):
    """`rows` and `columns` are the cuts, less the root."""
    edges = [np.array([-np.inf, *cuts, np.inf]) for cuts in (rows, columns)]
    cells = np.diff(np.diff(both_below(edges[0][:, None], edges[1], r), axis=0), axis=1)
    return (counts * np.log(cells.clip(min=1e-300))).sum()


def profile(r):
    return -optimize.minimize(lambda m: -table_log_likelihood(COUNTS, r, [-m[0]], [-m[1]]), [0, 0]).fun


@pytest.fixture(scope="module")
def tetrachoric():
    return tt.fit_pair(star(24, 4.0), *tips_of(COUNTS))


@pytest.mark.slow
def test_a_star_gives_the_tetrachoric_correlation(tetrachoric):
    shares, roots = COUNTS / 24, special.ndtri([12 / 24, 11 / 24])
    r = optimize.brentq(lambda r: both_below(-roots[:1], -roots[1:], r)[0] - shares[0, 0], 0, 0.95)
    close(tetrachoric.log_likelihood, (COUNTS * np.log(shares)).sum(), 2e-4)
    close([tetrachoric.params["correlation"], *tetrachoric.params["root_mean"]], [r, *2 * roots], 5e-3)
    curvature = (2 * profile(r) - profile(r - 0.01) - profile(r + 0.01)) / 0.01**2
    assert tetrachoric.std_errors["correlation"] == pytest.approx(curvature**-0.5, rel=0.03)
    g_test = stats.chi2_contingency(COUNTS, correction=False, lambda_="log-likelihood")
    close(tetrachoric.lr_tests().loc["correlation"], [g_test.statistic, 1, g_test.pvalue], 1e-3)
    drops = [tetrachoric.log_likelihood - profile(end) for end in tetrachoric.interval("correlation")]
    close(drops, [stats.chi2.ppf(0.95, 1) / 2] * 2, 0.02)
    assert pickle.loads(pickle.dumps(tetrachoric)).params == tetrachoric.params


@pytest.mark.slow
def test_a_pair_s_root_is_integrated_out(tetrachoric):
    grid, r = np.linspace(-1.5, 1.5, 60), tetrachoric.params["correlation"]
    weights = special.softmax([[table_log_likelihood(COUNTS, r, [-a], [-b]) for b in grid] for a in grid])
    ancestors = tetrachoric.ancestral("integrated")
    close(ancestors.joint_probs[-1], weights.reshape(2, 30, 2, 30).sum((1, 3)), 2e-3)
    close(ancestors.mean[:, -1], [2 * weights.sum(1) @ grid, 2 * weights.sum(0) @ grid], 2e-3)
    close(ancestors.first.state_probs[:24, 1], tips_of(COUNTS)[0])


@pytest.mark.slow
def test_an_ordered_trait_gives_the_polychoric_correlation():
    counts = np.array([[2, 6], [4, 4], [7, 2]])
    found = tt.fit_pair(star(25), *tips_of(counts))
    best = optimize.minimize(
        lambda p: -table_log_likelihood(counts, p[0], [-p[1], p[3] - p[1]], [-p[2]]),
        [-0.3, 0, 0, 1],
        bounds=[(-0.9, 0.9), (-2, 2), (-2, 2), (0.1, 3)],
    )
    close(found.log_likelihood, -best.fun, 2e-4)
    close([found.params["correlation"], *found.params["root_mean"], found.params["thresholds"][0][1]], best.x, 1e-2)


@pytest.fixture(scope="module")
def simulated():
    torch.manual_seed(3)
    tree = tt.simulate_tree(30, seed=2)
    y = tt.PhyloMultiThreshold(tree, correlation=[[1, 0.5], [0.5, 1]], tip_variance=0.1).sample()
    y[0, 3] = y[1, 7] = NAN
    return tree, *y


@pytest.mark.slow
def test_the_order_of_traits_and_states_changes_only_signs(simulated):
    tree, first, second = simulated
    found, turned = tt.fit_pair(tree, first, second), tt.fit_pair(tree, 1 - second, first)
    close(turned.log_likelihood, found.log_likelihood, 3e-4)
    close(turned.params["correlation"], -found.params["correlation"], 5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_the_rivals_are_scored_on_the_same_data(simulated):
    tree, first, second = simulated
    table = tt.compare_pair(tree, first, second).set_index("model")
    for pair, each in [("threshold", "threshold"), ("pagel", "mk-ard"), ("hidden", "mk-hidden")]:
        alone = sum(tt.fit(tree, y, each).log_likelihood for y in (first, second))
        close(table.loc[f"{pair}-independent", "log_likelihood"], alone, 1e-4)
    assert dict(table["num_params"]) == {
        "threshold-correlated": 3,
        "threshold-independent": 2,
        "pagel-dependent": 8,
        "pagel-independent": 4,
        "hidden-independent": 12,
    }
    close(table["weight"], special.softmax(-table["aic"].to_numpy() / 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_pagel_s_rates_mean_what_their_names_say(simulated):
    tree, first, second = simulated
    found, rates = tt.fit_pair(tree, first, second, "pagel-dependent"), np.zeros((2, 2, 2, 2))
    for start, other in np.ndindex(2, 2):
        rates[start, other, 1 - start, other] = found.params[f"first_rate[{start},{1 - start}|second={other}]"]
        rates[other, start, other, 1 - start] = found.params[f"second_rate[{start},{1 - start}|first={other}]"]
    one, other = ((y[:, None] == torch.arange(2)) | y.isnan()[:, None] for y in (first, second))
    weights = (one[:, :, None] & other[:, None, :]).flatten(1).double().numpy()
    close(found.log_likelihood, markov_log_likelihood(tree, rates.reshape(4, 4), weights))
    independent = tt.fit_pair(tree, first, second, "pagel-independent")
    close(found.lr_tests().iloc[0, :2], [2 * (found.log_likelihood - independent.log_likelihood), 4], 1e-4)


@pytest.mark.slow
def test_one_shared_origin_is_called_weak_evidence():
    tree = tt.Tree.from_newick("(((a:1,b:1):1,c:2):1,((d:1,e:1):1,f:2):1);")
    y = tensor([1, 1, 1, 0, 0, 0])
    with pytest.warns(tt.FitWarning) as caught:
        found = tt.fit_pair(tree, y, y)
    said = " ".join(str(each.message) for each in caught)
    assert "weak evidence" in said
    assert "still rising" in said
    assert found.on_bound == ("correlation",)
    assert math.isnan(found.std_errors["correlation"])
    assert found.interval("correlation")[1] == 1


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ([0.5, 1.2, 3.1, 0.1], {}, "use correlate"),
        ([1, 1, 1, 1], {}, "In the second trait: .*one observed state"),
        ([0, 1, 1], {}, "second must hold"),
        ([0, 1, 1, 0], {"model": "pagel"}, "pagel-dependent"),
        ([0, 1, 1, 0], {"root": "flat"}, "does not take root"),
    ],
)
def test_a_bad_pair_is_explained(second, options, message):
    with pytest.raises(ValueError, match=message):
        tt.fit_pair(star(4), [0, 0, 1, 1], second, **options)


def test_two_continuous_traits_have_the_least_squares_correlation():
    tree = tt.simulate_tree(20, seed=1)
    shared = covariance(tree)[:20, :20]
    table = np.linalg.cholesky(shared) @ np.random.default_rng(0).normal(size=(20, 2)) @ [[1, 300], [0, 400]] + 1e3
    precision = np.linalg.inv(shared)
    deviations = table - precision.sum(0) @ table / precision.sum()
    rates = deviations.T @ precision @ deviations / 20
    found = fit_spec(continuous_pair(tree, *torch.from_numpy(table).T))
    close(found.params["correlation"], rates[0, 1] / math.sqrt(rates[0, 0] * rates[1, 1]))
    close(found.log_likelihood, stats.multivariate_normal(cov=np.kron(shared, rates)).logpdf(deviations.ravel()))


@pytest.mark.slow
def test_unordered_states_on_a_star_get_their_frequencies():
    counts = np.array([4, 11, 6])
    y = tensor([*np.repeat(np.arange(3), counts), NAN])
    found = tt.fit(star(22, 9.0), y, "threshold-unordered")
    close(found.log_likelihood, counts @ np.log(counts / 21), 2e-4)
    close(found.ancestral().state_probs[21], counts / 21, 3e-3)
    assert found.params["root_mean"][0] == 0
    assert found.num_params == 2


def test_two_unordered_states_are_the_threshold_model(simulated):
    tree, y, _ = simulated
    found, plain = tt.fit(tree, y, "threshold-unordered"), tt.fit(tree, y)
    close([found.log_likelihood, found.params["root_mean"][1]], [plain.log_likelihood, plain.params["root_mean"]], 5e-3)
    close(found.ancestral("integrated").state_probs, plain.ancestral("integrated").state_probs, 2e-3)


@pytest.mark.slow
def test_the_sampler_s_posterior_is_the_exact_likelihood_s():
    """LKJ(1) is uniform for a pair. The roots are summed on a grid, and the correlation by Gauss's rule."""
    tree = tt.Tree.from_newick("(((a:.4,b:.4):.3,(c:.5,d:.5):.2):.3,((e:.3,f:.3):.4,(g:.6,h:.6):.1):.3);")
    y = tensor([[1, 1, 1, 0, 0, 0, 1, NAN], [1, 1, 0, 0, 0, 0, 1, 1]])
    r, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(6))
    roots = torch.cartesian_prod(*[torch.linspace(-2.1, 2.1, 7, dtype=torch.float64)] * 2)
    matrices = (torch.eye(2) + r[:, None, None] * (1 - torch.eye(2)))[:, None]
    scores = tt.PhyloMultiThreshold(tree, correlation=matrices, root_mean=roots, method=tt.Spectral(1e-2)).log_prob(y)
    exact = weights * (scores - roots.square().sum(1) / (2 * 2.5**2)).exp().sum(1)
    posterior = tt.correlations(tree, {"a": y[0], "b": y[1]}, num_samples=5000, thin=4, seed=1)
    for power in 1, 2, 3:
        draws = posterior.samples["correlation"][..., 0, 1].numpy() ** power
        close(draws.mean(), exact @ r**power / exact.sum(), 4 * draws.std() / math.sqrt(mixing(draws)[0]))
