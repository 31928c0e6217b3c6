"""Stochastic maps against exact expectations. Every comparison allows 4.5 standard errors."""

import itertools
import math
import pickle
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIVE, NAN, THREE, close, covariance, markov_log_likelihood, one_hot, star, tensor, trees
from scipy import integrate, linalg, special, stats

import torchthresh as tt

pytestmark = pytest.mark.slow  # Whichever runs first compiles.
MAPS = 4000


def agree(draws, expected, slack=0.0):
    draws = np.asarray(draws, dtype=float)
    error = np.sqrt((draws.var(0) + 1 / len(draws)) / len(draws))  # A rare event may not be drawn at all.
    assert (np.abs(draws.mean(0) - expected) <= 4.5 * error + slack).all(), (draws.mean(0), expected)


def markov_expectations(tree, rates, weights, uncounted=()):
    """Counts and times are derivatives of the likelihood, with the diagonal held still and with it alone moved."""
    generator, size = rates - np.diag(rates.sum(1)), len(rates)

    def score(matrix, skipped):
        messages = np.ones((tree.num_nodes, size), dtype=complex)
        messages[: tree.num_tips] = weights
        for node in range(tree.num_nodes - 1):
            own = generator if node in skipped else matrix
            messages[tree.parents[node]] *= linalg.expm(own * tree.branch_lengths[node]) @ messages[node]
        return np.log(messages[-1].sum()).imag

    cells = np.eye(size * size).reshape(-1, size, size)
    some, every = (
        np.array([score(generator + 1e-20j * cell, skipped) / 1e-20 for cell in cells]).reshape(size, size)
        for skipped in (uncounted, ())
    )
    return some * rates, every.diagonal()


@pytest.mark.filterwarnings("ignore:The data cannot count")
@settings(max_examples=12)
@given(trees(), st.integers(0, 10**6), st.sampled_from([0.01, 1.0, 30.0]))
def test_markov_maps_have_the_exact_expectations(tree, seed, speed):
    rng = np.random.default_rng(seed)
    rates = speed * rng.exponential(size=(3, 3)) ** 2 * (1 - np.eye(3))
    weights = rng.random((tree.num_tips, 3)) ** 4
    history = tt.PhyloMarkov(tree, rates).ancestral(weights=weights).history(MAPS)
    changes, times = markov_expectations(tree, rates, weights)
    agree(history.changes, changes)
    agree(history.time_in_state, times, 1e-3)
    close(history.time_in_state.sum(1), np.full(MAPS, tree.branch_lengths.sum()), 1e-9)


@pytest.mark.filterwarnings("ignore:The data cannot count")
def test_hidden_states_are_mapped_or_lumped():
    rates, y = np.array([[0, 0.5, 0], [0.3, 0, 40], [0, 25, 0]]), tensor([1, 0, 1, 0, NAN])
    ancestors = tt.PhyloMarkov(FIVE, rates, observed_as=(0, 0, 1)).ancestral(y)
    changes, times = markov_expectations(FIVE, rates, one_hot(y)[:, [0, 0, 1]].numpy(), uncounted=[4])
    agree(ancestors.history(MAPS, hidden=True).changes, changes)
    seen = ancestors.history(MAPS)
    agree(seen.changes, [[0, changes[1, 2]], [changes[2, 1], 0]])
    agree(seen.time_in_state, [times[0] + times[1], times[2]])
    log_likelihood, _, _ = pickle.loads(pickle.dumps(ancestors))
    close(log_likelihood, markov_log_likelihood(FIVE, rates, one_hot(y)[:, [0, 0, 1]].numpy()))


def test_an_irreversible_gain_has_the_known_time():
    tree, rate = tt.Tree.from_newick("(a:2,b:2);"), 0.7
    history = tt.PhyloMarkov(tree, [[0, rate], [0, 0]]).ancestral([1, 0]).history(MAPS)
    close(history.change_probs[:2, 0, 1], [1, 0])
    wait = stats.truncexpon(2 * rate, scale=1 / rate)
    ages = np.array([0.0, 1.5, 0.4, 2.0])
    agree(history.lineages(ages)[..., 1], wait.cdf(2 - ages))
    close(history.lineages([2.0, 2.1]).sum(-1)[0], [2, 0])
    branch = history.branches(["no", "yes"]).iloc[0]
    close(branch[["age", "age_lower", "age_upper"]], 2 - np.array([wait.mean(), *wait.ppf([0.975, 0.025])]), 0.04)
    close(branch[["prob_no_to_yes", "prob_lower", "prob_upper"]], [1, 0.025 ** (1 / MAPS), 1])


def test_endless_changes_are_refused():
    with pytest.raises(ValueError, match="forgotten their history"):
        tt.PhyloMarkov(FIVE, [[0, 1e5], [1e5, 0]]).ancestral([1, 0, 1, 0, 0]).history(1000)


def cut_into(tree, pieces):
    """The tree with nodes of one child along every branch."""
    parents, lengths, below = [-1] * tree.num_tips, [0.0] * tree.num_tips, {}
    for node, parent in enumerate(tree.parents):
        top = node
        for piece in range(node < tree.num_tips, pieces if parent >= 0 else 1):
            for child in [top] if piece else below[node]:
                parents[child] = len(parents)
                lengths[child] = lengths[child] or tree.branch_lengths[node] / pieces
            top = len(parents)
            parents.append(-1)
            lengths.append(0.0)
        lengths[top] = tree.branch_lengths[node] / pieces
        below.setdefault(parent, []).append(top)
    return tt.Tree(parents, lengths, tree.tip_names)


PROCESSES = {
    "brownian": tt.Brownian(2.0),
    "pulled": tt.OrnsteinUhlenbeck(4.0, 0.5),
    "burst": tt.EarlyBurst(-3.0),
    "curve": tt.RateCurve([0.0, 0.5, 0.6], [0.1, 0.1, 3.0]),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_time_in_state_is_the_integral_of_the_posterior(name):
    y, options = tensor([2, 0, 1, NAN, 1]), {"root_mean": -0.2, "root_variance": 0.1, "thresholds": (0.0, 0.4)}
    history = tt.PhyloThreshold(FIVE, PROCESSES[name], **options).ancestral(y).history(MAPS)
    fine = cut_into(FIVE, 64)
    probs = tt.PhyloThreshold(fine, PROCESSES[name], **options).ancestral(y).state_probs.numpy()
    agree(history.time_in_state, fine.branch_lengths[:-1] @ (probs[:-1] + probs[fine.parents[:-1]]) / 2, 2e-3)
    close(history.lineages([0.0])[0, 0].sum(), 1)


def test_a_change_is_a_difference_between_the_ends():
    """The oracle keeps those simulations that give the data. Noise and an offset come between liability and state."""
    rng, y, offset = np.random.default_rng(0), tensor([1, 0, NAN]), np.array([0.3, 0.0, -0.2])
    values = rng.multivariate_normal(np.full(5, 0.1), covariance(THREE) + 0.3, 200_000)
    values[:, :3] += offset + rng.normal(0, 0.5, (len(values), 3))
    states = (values > 0)[(values[:, 0] > 0) & (values[:, 1] < 0)]
    gains = states[:, :-1] & ~states[:, THREE.parents[:-1]]
    gains[:, 2:] = False  # With no data at the third tip, only the first two branches count.
    model = tt.PhyloThreshold(THREE, root_mean=0.1, root_variance=0.3, offset=offset, tip_variance=0.25)
    history = model.ancestral(y).history(MAPS)
    agree(history.changes[:, 0, 1], gains.sum(1).mean(), 0.01)
    close(history.change_probs[:-1, 0, 1], gains.mean(0), 0.035)
    close(history.node_states[:, :2], y[:2].expand(MAPS, 2))
    assert "two ends differ" in str(history)


def test_a_lone_liability_follows_the_arcsine_law():
    times = tt.PhyloThreshold(star(2)).ancestral([1, NAN]).history(MAPS).lineages([0.5])[:, 0, 1]
    agree(times, 0.5 + 0.75)
    share = tt.PhyloThreshold(star(1)).ancestral([NAN]).history(MAPS).time_in_state[:, 1]
    agree((share[:, None] < tensor([0.1, 0.5, 0.8])).double(), stats.arcsine.cdf([0.1, 0.5, 0.8]), 0.01)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize(("model", "covariate"), [("threshold", True), ("threshold-ou", False), ("threshold-ou", True)])
def test_a_fit_s_maps_agree_with_its_ancestors(model, covariate):
    torch.manual_seed(4)
    tree, x = tt.simulate_tree(25, seed=1), torch.randn(25, dtype=torch.float64)
    y = tt.PhyloThreshold(tree, tt.OrnsteinUhlenbeck(2.0), offset=0.3 * x).sample()
    ancestors = tt.fit(tree, y, model, {"x": x + 30} if covariate else None).ancestral("integrated")
    history = ancestors.history(1000)
    agree(history.node_states, ancestors.state_probs[:, 1].numpy())
    # Just below the root, the bridges are where the root is.
    agree(history.lineages([0.999])[:, 0, 1] / 2, float(ancestors.state_probs[-1, 1]), 0.02)


def test_posterior_draws_and_trees_share_the_maps():
    y, roots = tensor([1, 1, 0]), tensor([-1.0, 0.3, 0.5, 2.0])
    averaged = tt.average_ancestral(tt.PhyloThreshold(THREE, root_mean=roots), y)
    close(averaged.history(1000).state_probs[-1], [0.25, 0.75])
    other = tt.Tree([4, 3, 3, 4, -1], [2.0, 0.5, 0.5, 1.0, 0.0], THREE.tip_names)
    rates, weights = np.array([[0, 0.4], [0.9, 0]]), one_hot(y).numpy()
    each = [THREE, THREE, other]
    shares = special.softmax([markov_log_likelihood(tree, rates, weights) for tree in each])
    history = tt.PhyloMixture(tt.PhyloMarkov(tree, rates) for tree in each).history(y, MAPS)
    agree(history.changes, np.tensordot(shares, [markov_expectations(tree, rates, weights)[0] for tree in each], 1))
    close(history.branches()["support"], [1, 1, 1, 1 - shares[2]], 1e-3)
    with pytest.raises(ValueError, match="one trait"):
        tt.PhyloThreshold(THREE).ancestral(torch.stack([y, 1 - y])).history(5)


def test_unordered_maps_agree_with_the_exact_posterior():
    y, options = tensor([2, 0, 1, NAN, 1]), {"root_mean": [0.0, 0.3, -0.2], "root_variance": 0.5}
    ancestors = tt.PhyloUnordered(FIVE, tt.OrnsteinUhlenbeck(0.5), **options).ancestral(y)
    history = ancestors.history(MAPS)
    agree(one_hot(history.node_states, 3), ancestors.state_probs.numpy())
    fine = cut_into(FIVE, 6)
    probs = tt.PhyloUnordered(fine, tt.OrnsteinUhlenbeck(0.5), **options).ancestral(y).state_probs.numpy()
    agree(history.time_in_state, fine.branch_lengths[:-1] @ (probs[:-1] + probs[fine.parents[:-1]]) / 2, 0.04)


@pytest.mark.parametrize("noise", [0.0, [[0.0, 0.3, 0.3, 0.3, 0.0], [0.0, 0.0, 0.1, 0.0, 0.2]]])
def test_correlated_maps_agree_with_the_exact_posterior(noise):
    tree, y = tt.Tree.from_newick("((a:0,b:0.5):0.5,(c:0.3,d:0.3,e:1):0.4);"), [[1, 2, 0, NAN, 1], [1, 0, 0, 1, NAN]]
    options = {"thresholds": [(0.0, 0.7), (0.0,)], "root_variance": 1.0, "tip_variance": noise}
    ancestors = tt.PhyloMultiThreshold(tree, correlation=[[1, -0.7], [-0.7, 1]], **options).ancestral(y)
    agree(one_hot(ancestors.history(MAPS).node_states, 6), ancestors.joint_probs.flatten(1).numpy(), 1e-3)


def test_the_sampler_s_maps_agree_with_its_ancestors():
    discrete, unordered = {"a": [1, 0, 2, NAN, 1]}, {"b": [2, 0, 1, 1, NAN]}
    posterior = tt.correlations(FIVE, discrete, None, unordered, num_samples=3000, thin=5, seed=1)
    for trait in "ab":
        ancestors = posterior.ancestral(trait)
        history = ancestors.history(600)
        agree(one_hot(history.node_states, 3), ancestors.state_probs.numpy(), 0.03)
        close(history.time_in_state.sum(1), np.full(600, FIVE.branch_lengths.sum()))


@pytest.mark.parametrize("model", [tt.PhyloThreshold(FIVE), tt.PhyloMarkov(FIVE, [[0, 2], [1, 0]])])
def test_maps_follow_the_seed_and_are_written_whole(model):
    def draw():
        torch.manual_seed(1)
        return model.ancestral([1, 0, 1, 0, NAN]).history(20)

    history = draw()
    assert history.to_simmap() == draw().to_simmap()
    with pytest.warns(tt.DataWarning, match="'not_there'"):
        lines = [line for line in history.to_simmap(["not there", "there"]).splitlines() if "TREE *" in line]
    for line, changes, times in zip(lines, history.changes, history.time_in_state, strict=True):
        branches = [re.findall(r"(\w+),([^:]+)", text) for text in re.findall(r"\{(.*?)\}", line)]
        assert math.isclose(sum(float(time) for each in branches for _, time in each), FIVE.branch_lengths.sum())
        close(sum(float(time) for each in branches for state, time in each if state == "there"), times[1], 1e-12)
        # The last tip has no data, so its branch is left out, and its sister's joins the one above.
        counted = [*branches[:5], branches[5] + branches[7]]
        if isinstance(model, tt.PhyloThreshold):
            counted = [[each[0], each[-1]] for each in counted]
        steps = [(upper[0], lower[0]) for each in counted for lower, upper in itertools.pairwise(each)]
        assert steps.count(("not_there", "there")) == changes[0, 1]
        assert [each[0][0] for each in branches[:2]] == ["there", "not_there"]
    table = history.through_time(ages=np.linspace(0, FIVE.height, 2001)).query("state == '1'")
    close(integrate.trapezoid(table["mean"], table["age"]), history.time_in_state[:, 1].mean(), 5e-3)
