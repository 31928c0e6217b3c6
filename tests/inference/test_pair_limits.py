"""Correlations at and near 1 and -1. On a star tips are independent, so a pair's fit gives the table's frequencies."""

import math

import numpy as np
import pytest
import torch
from oracles import NAN, close, covariance, star, tensor
from scipy import optimize, special, stats

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore:Parsimony needs only")


def tips_of(counts):
    counts = np.array(counts)
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    return [tensor(each.tolist()) for each in np.divmod(cells, counts.shape[1])]


def saturated(counts):
    return special.xlogy(counts, np.divide(counts, np.sum(counts))).sum()


def at_the_limit(tree, first, second):
    with pytest.warns(tt.FitWarning, match="share one liability"):
        return tt.fit_pair(tree, first, second)


@pytest.mark.parametrize(
    ("counts", "sign"),
    [([[5, 0], [4, 7]], 1), ([[0, 6], [9, 0]], -1), ([[0, 3, 4], [0, 5, 0], [6, 0, 0]], -1)],
    ids=["nested", "tied", "ordered"],
)
def test_a_staircase_of_counts_has_its_own_frequencies(counts, sign):
    total = np.sum(counts)
    found = at_the_limit(star(total, 4.0), *tips_of(counts))
    assert (found.params["correlation"], found.on_bound, found.converged) == (sign, ("correlation",), True)
    close(found.log_likelihood, saturated(counts))
    lowest = np.array([np.sum(counts, axis)[0] for axis in (1, 0)]) / total
    z = special.ndtri(lowest)
    close(found.params["root_mean"], -2 * z, 1e-4)
    close(found.std_errors["root_mean"], 2 * np.sqrt(lowest * (1 - lowest) / total) / stats.norm.pdf(z), 1e-3)
    close(found.profile("correlation", [sign]), [saturated(counts)])
    assert found.profile("correlation", [-sign]) == -math.inf


@pytest.mark.parametrize("state", [0, 1])
def test_tips_with_one_trait_decide_the_order_of_the_thresholds(state):
    """The tips that have both allow either order."""
    first, second = tensor([0, 0, 1, 1] + [state] * 8 + [NAN] * 8), tensor([0, 0, 1, 1] + [NAN] * 8 + [1 - state] * 8)
    found = at_the_limit(star(20), first, second)
    close(found.log_likelihood, 2 * (8 * math.log(0.8) + 2 * math.log(0.2)))
    close(found.ancestral().second.state_probs[4, state], 0.25, 1e-4)


@pytest.mark.slow
def test_a_fit_at_the_limit_answers_as_the_ordered_trait_does(tmp_path):
    tree = tt.simulate_tree(20, seed=2)
    liability = np.linalg.cholesky(covariance(tree)[:20, :20]) @ np.random.default_rng(1).normal(size=20)
    y = tensor(np.searchsorted(np.quantile(liability, [0.3, 0.7]), liability).tolist())
    both, ordered = torch.stack([y > 0, y < 2]).double(), tt.fit(tree, y)
    at_the_limit(tree, *both).save(tmp_path / "fit.json")
    with pytest.warns(tt.FitWarning, match="share one liability"):
        found = tt.load_fit(tmp_path / "fit.json")
    close([found.log_likelihood, found.distribution.log_prob(both)], [ordered.log_likelihood] * 2)
    ancestors, cells = found.ancestral("integrated"), [1, 3, 2]
    close(ancestors.joint_probs.flatten(1)[:, cells], ordered.ancestral("integrated").state_probs, 1e-4)
    close(found.distribution.ancestral(both).mean[0], ordered.ancestral().mean, 1e-4)
    assert found.distribution.sample((50,)).sum(-2).min() == 1
    times = ancestors.history(20).summary().query("quantity == 'time'")["mean"]
    assert (times > 0).tolist() == [False, True, True, True]
    assert len(ancestors.second.history(20).summary().query("quantity == 'time'")) == 2
    assert found.check(19).loc["prevalence[0]", "expected"] == 0
    assert found.profile("root_mean[0]", [1.5]) >= ordered.profile("root_mean", [1.5]) - 1e-6


@pytest.mark.slow
def test_the_interval_below_a_limit_can_end_beyond_the_first_bound():
    """With even margins, the two traits differ with probability arccos(r) / pi."""
    lower, upper = at_the_limit(star(40), *tips_of([[20, 0], [0, 20]])).interval("correlation")
    close([lower, upper], [math.cos(math.pi * -math.expm1(-stats.chi2.ppf(0.95, 1) / 80)), 1], 3e-4)


@pytest.mark.slow
def test_a_peak_between_the_first_bound_and_an_impossible_limit_is_found():
    counts = [[21, 1], [1, 21]]
    found = tt.fit_pair(star(44), *tips_of(counts))
    assert found.converged
    close([found.params["correlation"], found.log_likelihood], [math.cos(math.pi / 22), saturated(counts)], 3e-4)


@pytest.mark.slow
def test_a_peak_that_is_out_of_reach_has_not_converged(monkeypatch):
    monkeypatch.setattr("torchthresh.models.pairs.liabilities.STAGES", (0.98,))
    with pytest.warns(tt.FitWarning) as caught:
        assert not tt.fit_pair(star(44), *tips_of([[21, 1], [1, 21]])).converged
    assert any("peak lies between there and 1" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_bonyfish_prefers_one_liability_to_pagel_s_model(shared):
    tree = tt.read_tree(shared / "data/bonyfish/tree.nwk")
    table = tt.read_traits(shared / "data/bonyfish/traits.csv", tree)
    first, second = map(table.discrete, table.columns)
    ranked = tt.compare_pair(tree, first, second, ["pagel-dependent", "threshold-correlated"])
    assert ranked["model"][0] == "threshold-correlated"
    close(ranked["log_likelihood"][0], tt.fit(tree, first + second).log_likelihood, 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_continuous_trait_that_separates_the_states_leaves_only_its_own_density(sign):
    x = stats.norm.ppf((np.arange(20) + 0.5) / 20) + 3
    with pytest.warns(tt.FitWarning, match="separates the states"):
        found = tt.correlate(star(20), (sign * (x - 3) > 0) * 1.0, x)
    assert found.params["correlation"] == sign
    close(found.log_likelihood, stats.norm.logpdf(x, 3, x.std()).sum())

    def cost(sd):
        """With the root held at 0.5, the threshold is at the end of the gap that suits the data best."""
        return -stats.norm.logpdf(x, x[9] + 0.5 * sd, sd).sum()

    close(found.profile("root_mean", [0.5]), [-optimize.minimize_scalar(cost, bounds=(0.5, 2)).fun], 2e-3)
