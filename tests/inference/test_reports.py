"""Rival Markov models, checks, tests for signal, predictions, samples of trees and known nodes."""

import itertools
import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import FIVE, NAN, ancestry, close, covariance, markov_log_likelihood, one_hot, star, tensor, trees
from scipy import optimize, special, stats

import torchthresh as tt
from torchthresh.inference.statistics import Splits, parsimony

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
TREE = tt.simulate_tree(60, seed=1)


def three_states():
    return tt.PhyloMarkov(TREE, [[0, 1.5, 0.2], [1.0, 0, 1.0], [0.3, 1.2, 0]]).sample()


@pytest.mark.parametrize(
    ("model", "pattern"),
    [
        ("mk-sym", [[0, 1, 2], [1, 0, 3], [2, 3, 0]]),
        ("mk-ordered", [[0, 1, 0], [2, 0, 3], [0, 4, 0]]),
        ("mk-ordered-sym", [[0, 1, 0], [1, 0, 2], [0, 2, 0]]),
        ("mk-custom", [[0, 1, 0], [0, 0, 1], [2, 0, 0]]),
    ],
)
def test_a_pattern_of_rates_is_fitted_to_its_optimum(model, pattern):
    y, pattern = three_states(), np.array(pattern)
    found = tt.fit(TREE, y, model, rates=pattern if model == "mk-custom" else None)
    rates = found.rate_matrix(list("abc"))
    assert (found.num_params, list(rates.index)) == (pattern.max(), list("abc"))
    free = np.array([rates.to_numpy()[pattern == number][0] for number in range(1, pattern.max() + 1)])

    def score(values):
        return markov_log_likelihood(TREE, np.append(0, values)[pattern], one_hot(y, 3))

    close(np.append(0, free)[pattern] - np.diag(np.append(0, free)[pattern].sum(1)), rates)
    close(score(free), found.log_likelihood)
    steps = 0.05 * np.vstack([np.eye(len(free)), -np.eye(len(free))])
    highest = 1e5 / TREE.height
    assert max(score((free * np.exp(step)).clip(max=highest)) for step in steps) < found.log_likelihood + 1e-6


def test_hidden_rates_reach_the_table_and_never_fit_worse():
    y = tt.PhyloThreshold(TREE).sample()
    found = tt.fit(TREE, y, "mk-hidden")
    rates = found.rate_matrix(["no", "yes"])
    assert list(rates.index) == ["no (slow)", "yes (slow)", "no (fast)", "yes (fast)"]
    close(markov_log_likelihood(TREE, rates.to_numpy(), one_hot(y).repeat(1, 2)), found.log_likelihood, 1e-5)
    assert found.log_likelihood >= tt.fit(TREE, y, "mk-ard").log_likelihood - 1e-6
    assert found.num_params == 6
    assert 1 < found.num_agreeing <= found.num_starts
    table = found.ancestral().to_pandas(["no", "yes"])
    close(table["hidden_yes (slow)"] + table["hidden_yes (fast)"], table["prob_yes"])


def test_compare_says_what_it_left_out_and_fits_all_to_the_same_tips():
    y, x = three_states(), torch.randn(60, dtype=torch.float64)
    x[0] = NAN
    with pytest.warns(tt.DataWarning, match="missing at 1 tip"):
        table = tt.compare(TREE, y, covariates={"x": x})
    assert "two states" in table.attrs["left_out"]["precursor-1"]
    assert "default" in table.attrs["left_out"]["mk-sym"]
    table = table.set_index("model")
    assert table["covariates"].to_dict() == {"threshold": True, "mk-er": False, "mk-ard": False}
    close(table.loc["mk-er", "log_likelihood"], tt.fit(TREE, y.where(~x.isnan(), NAN), "mk-er").log_likelihood)


@given(trees(max_tips=4).filter(lambda tree: tree.num_nodes < 10), st.data())
def test_parsimony_is_the_fewest_changes_of_any_history(tree, data):
    y = np.array([data.draw(st.sampled_from([0, 1, 2, NAN])) for _ in range(tree.num_tips)])
    choices = [range(3) if math.isnan(state) else [state] for state in y]
    inner = [range(3)] * (tree.num_nodes - tree.num_tips)
    histories = np.array(list(itertools.product(*choices, *inner)))
    fewest = (histories[:, :-1] != histories[:, tree.parents[:-1]]).sum(1).min()
    assert parsimony(tree, one_hot(y, 3).numpy() > 0) == fewest


@given(trees(awkward=False))
def test_disagreement_is_a_mean_over_the_pairs_that_meet_at_a_node(tree):
    count, marks = tree.num_tips, ancestry(tree)
    values, by_node = np.random.default_rng(0).normal(size=count), {}
    for i, j in itertools.combinations(range(count), 2):
        node = np.flatnonzero(marks[i] * marks[j])[0]
        distance = tree.depths[i] + tree.depths[j] - 2 * tree.depths[node]
        by_node.setdefault(node, []).append([distance, (values[i] - values[j]) ** 2])
    splits = Splits(tree, np.ones(count, dtype=bool))
    close(
        np.c_[splits.distance, splits.differences(values[:, None])], [np.mean(by_node[at], 0) for at in sorted(by_node)]
    )


def test_a_check_on_a_star_is_binomial():
    table = tt.fit(star(40), tensor([1] * 12 + [0] * 28)).check(4000, states=["no", "yes"])
    row = table.loc["prevalence[yes]"]
    close(row[["observed", "expected"]], [0.3, 0.3], 0.005)
    close(row[["lower", "upper"]], stats.binom.ppf([0.025, 0.975], 40, 0.3) / 40, 0.026)
    assert table.loc["parsimony", "observed"] == 12
    assert table.loc["overall", "p_value"] > 0.5


@pytest.mark.parametrize("model", ["threshold", "bm"])
def test_a_check_exposes_a_trait_with_no_signal(model):
    tree, noise = tt.simulate_tree(200, seed=2), torch.randn(200, dtype=torch.float64)
    table = tt.fit(tree, noise if model == "bm" else (noise > 0).double(), model).check(199)
    assert table.loc["overall", "p_value"] < 0.02
    assert table.loc["close_share", "observed"] > table.loc["close_share", "upper"]


def test_tests_of_lambda_are_half_chi_squared():
    y = tt.PhyloThreshold(TREE, tt.PagelLambda(0.6)).sample()
    found, share = tt.fit(TREE, y, "threshold-lambda"), float(y.mean())
    nulls = [stats.bernoulli.logpmf(y, share).sum(), tt.fit(TREE, y).log_likelihood]
    statistics, table = 2 * (found.log_likelihood - np.array(nulls)), found.signal_tests()
    assert table["null"].tolist() == [0, 1]
    close(table[["statistic", "p_value"]].T, [statistics, stats.norm.sf(np.sqrt(statistics))], 1e-4)
    close(tt.fit(TREE, y, residual=True).signal_tests()["statistic"], statistics, 1e-3)


def test_the_bound_for_alpha_is_above_its_simulated_p_value():
    tree = tt.simulate_tree(30, seed=3)
    y = tt.PhyloNormal(tree, tt.OrnsteinUhlenbeck(2.5)).sample()
    found = tt.fit(tree, y, "ou")
    bound, simulated = found.signal_tests().iloc[0], found.signal_tests(39).iloc[0]
    close(bound["statistic"], 2 * (found.log_likelihood - tt.fit(tree, y, "bm").log_likelihood), 1e-4)
    assert (bound["method"], simulated["method"]) == ("upper bound", "simulation")
    assert stats.norm.sf(math.sqrt(bound["statistic"])) < simulated["p_value"] < bound["p_value"]


@pytest.mark.parametrize(
    ("name", "column", "d"), [("benchmark839", "state", -0.11), ("lizard_spines", "tail_spines", -0.41)]
)
def test_d_is_capers(shared, name, column, d):
    tree = tt.read_tree(shared / "data" / name / "tree.nwk")
    found = tt.phylo_d(tree, tt.read_traits(shared / "data" / name / "traits.csv", tree).discrete(column))
    close(found.d, d, 0.03)
    assert found.p_random < 0.002 < 0.5 < found.p_brownian


def test_d_is_1_for_a_shuffled_trait_and_0_for_a_threshold_one():
    tree = tt.simulate_tree(300, seed=4)
    traits = [(each > each.median()).double() for each in tt.PhyloNormal(tree).sample((12,))]
    close(np.mean([tt.phylo_d(tree, y, 99).d for y in traits]), 0, 0.08)
    close(np.mean([tt.phylo_d(tree, y[torch.randperm(300)], 99).d for y in traits]), 1, 0.05)


def test_predictions_on_a_star_are_probit_regressions():
    tree, x = star(80, 4.0), torch.randn(80, dtype=torch.float64) + 5
    y, new = tt.PhyloThreshold(tree, offset=2 * x - 10).sample(), np.array([3.5, 5.0, 6.0])
    design, signs = np.c_[np.ones(80), x], 2 * y.numpy() - 1
    beta = optimize.minimize(lambda beta: -special.log_ndtr(signs * (design @ beta)).sum(), [0, 0], tol=1e-9).x
    z = signs * (design @ beta)
    mills = stats.norm.pdf(z) / stats.norm.cdf(z)
    rows, information = np.c_[np.ones(3), new], design.T * mills * (mills + z) @ design
    error = np.sqrt(np.diag(rows @ np.linalg.solve(information, rows.T)))
    expected = special.ndtr(rows @ beta + np.array([[0], [-1.959964], [1.959964]]) * error)
    found = tt.fit(tree, y, covariates={"x": x}).predict({"x": new}, states=["no", "yes"])
    close(found[["prob_yes", "lower_yes", "upper_yes"]].T, expected, 1e-4)
    posterior = tt.regress(tree, y, {"x": x}, method="importance")
    draws = special.ndtr((posterior.samples["root_mean"].T + posterior.samples["x"].T * new) / 2)
    close(posterior.predict({"x": new})[["prob_1", "upper_1"]].T, [draws.mean(0), np.quantile(draws, 0.975, axis=0)])


def test_predictions_are_the_frequencies_at_an_unrelated_tip():
    group = np.array(list("abc") * 20)
    y = tt.PhyloThreshold(TREE, thresholds=(0.0, 0.7), offset=(group == "b") * 1.0, tip_variance=0.3).sample()
    found = tt.fit(TREE, y, "threshold-ou", {"group": group})
    probs = found.predict({"group": ["a", "b"]}).filter(like="prob_")
    close(probs, one_hot(found.distribution.sample((20_000,))[:, :2], 3).mean(0), 0.015)
    with pytest.raises(ValueError, match=r"no level 'B'.*Did you mean 'b'"):
        found.predict({"group": "B"})
    with pytest.raises(ValueError, match="must give 'group'"):
        found.predict({"grop": "a"})


def test_results_over_trees_are_the_mean_of_each_tree_s():
    other = tt.Tree.from_newick("(((a:0.3,c:0.5):0.4,b:0.6):0.2,(d:0.7,e:0.25):0.35);")
    other = tt.Tree(other.parents[[0, 2, 1, *range(3, 9)]], other.branch_lengths, FIVE.tip_names)
    sample, y = [FIVE, other, FIVE], tensor([1, 1, 0, 0, 1])
    posteriors = [tt.PhyloThreshold(tree, root_variance=1.0).ancestral(y) for tree in sample]
    average, node = tt.average_over_trees(sample, posteriors), FIVE.mrca(["a", "b"])
    own = [(each, tree.mrca(["a", "b"])) for each, tree in zip(posteriors, sample, strict=True)]
    means = np.array([each.mean[at] for each, at in own])
    close(average.state_probs[node], np.mean([each.state_probs[at] for each, at in own], axis=0))
    close(average.variance[node], np.mean([each.variance[at] for each, at in own]) + means.var())
    close(average.to_pandas()["support"][[node, 8]], [2 / 3, 1])


def test_the_summary_of_a_comparison_over_trees():
    sample = [TREE, tt.simulate_tree(60, seed=2), TREE]
    table = tt.compare(sample, tt.PhyloThreshold(TREE).sample(), ["threshold", "mk-er"])
    summary = tt.compare_summary(table).set_index("model")
    for model, rows in table.groupby("model"):
        close(summary.loc[model, ["weight", "share_best"]], [rows["weight"].mean(), rows["best"].mean()])


def test_a_regression_over_trees_pools_them_equally():
    y = tensor([1] * 22 + [0] * 8)
    posterior = tt.regress([star(30, 1.0), star(30, 9.0)], y, method="importance", num_samples=1000, seed=1)
    grid = np.linspace(-2, 3, 501)
    weights = special.softmax(22 * special.log_ndtr(grid) + 8 * special.log_ndtr(-grid) - grid**2 / 12.5)
    close(posterior.samples["root_mean"].mean(1) / tensor([1, 3]), weights @ grid, 0.03)
    close(posterior.summary().loc["root_mean", "mean"], 2 * weights @ grid, 0.06)
    close(posterior.ancestral().state_probs[-1, 1], weights[grid > 0].sum(), 0.02)
    close(posterior.predict()["prob_1"], [weights @ special.ndtr(grid)], 0.01)


def test_maps_over_the_posterior_of_a_rate():
    y = tensor([1, 1, 0, 0, 1])
    prior, rates = dist.Exponential(FIVE.branch_lengths.sum() / 20), np.linspace(0.005, 60, 6000)
    found = tt.posterior(FIVE, y, "mk-er", priors={"rate": prior}, seed=1)
    posteriors = tt.PhyloMarkov(FIVE, tensor(rates)[:, None, None].expand(-1, 2, 2)).ancestral(y)
    weights = special.softmax(posteriors.log_likelihood.numpy() - rates * FIVE.branch_lengths.sum() / 20)
    close(
        found.ancestral(1000).state_probs[:, 1],
        weights @ posteriors.state_probs[..., 1].numpy(),
        0.02,
    )


@pytest.mark.parametrize("state", [0, 1])
def test_a_known_node_is_a_condition_on_it(state):
    y, node = tensor([1, 1, 0, NAN, 1]), FIVE.mrca(["a", "c"])
    tree, both = tt.with_known_nodes(FIVE, y, {("a", "c"): state})
    for model in tt.PhyloThreshold, lambda each: tt.PhyloMarkov(each, [[0, 1.0], [2.0, 0]]):
        plain, known = model(FIVE).ancestral(y), model(tree).ancestral(both)
        close(known.log_likelihood, plain.log_likelihood + plain.state_probs[node, state].log())
        close(known.state_probs[tree.mrca(["a", "c"]), state], 1)
    with pytest.raises(ValueError, match="not an inner node"):
        tt.with_known_nodes(FIVE, y, {("a",): 1})


@pytest.mark.filterwarnings("ignore:These ancestors take the parameters")
@pytest.mark.parametrize(("model", "state"), [("threshold", 0), ("threshold", 1), ("mk-ard", 0)])
def test_a_known_root_holds_against_the_tips(model, state):
    y = (tt.PhyloThreshold(TREE, root_mean=0.7).sample() - state).abs()
    tree, both = tt.with_known_nodes(TREE, y, {TREE.num_nodes - 1: state})
    found = tt.fit(tree, both, model)
    close(found.ancestral("integrated").state_probs[-1, state], 1)
    assert found.converged


def test_a_known_value_conditions_a_continuous_trait():
    y, node = tensor([0.3, 1.0, -0.4, 0.2, 0.8]), FIVE.mrca(["d", "e"])
    tree, both = tt.with_known_nodes(FIVE, pd.Series(y, FIVE.tip_names)[::-1], {node: 2.0})
    rows = [0, 1, 2, 3, 4, node]
    close(
        tt.PhyloNormal(tree).log_prob(both), stats.multivariate_normal(cov=covariance(FIVE)[rows][:, rows]).logpdf(both)
    )


def test_a_model_with_noise_says_that_it_does_not_hold_a_known_node():
    y = tt.PhyloThreshold(TREE, tip_variance=0.5).sample()
    with pytest.warns(tt.FitWarning, match="so is a known ancestor"):
        tt.fit(*tt.with_known_nodes(TREE, y, {70: 1}), "threshold-lambda")
    with pytest.raises(ValueError, match="root cannot be given"):
        tt.fit(*tt.with_known_nodes(TREE, y + 0.5, {TREE.num_nodes - 1: 1}), "bm")


def test_changes_that_are_only_noise_are_counted_apart():
    """With a root far above the threshold and hardly any drift, each tip in state 0 is noise."""
    y = tensor([1, 0, 1, 0, 0])
    history = tt.PhyloThreshold(FIVE, tt.Brownian(1e-3), root_mean=1.0, tip_variance=4.0).ancestral(y).history(50)
    assert history.summary().set_index("quantity").loc["from_noise", "mean"] == 3
    assert "noise" in history.note
    assert "noise" not in tt.PhyloThreshold(FIVE).ancestral(y).history(200).note


def test_a_species_interval_adds_the_trait_s_own_spread():
    x = torch.randn(200, dtype=torch.float64)
    y = 2 * x + 3 * torch.randn(200, dtype=torch.float64)
    row = tt.fit(star(200), y, "bm", {"x": x}).predict({"x": x})
    close(((row["species_lower"] < y.numpy()) & (y.numpy() < row["species_upper"])).mean(), 0.95, 0.04)
