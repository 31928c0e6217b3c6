"""`posterior` and `reconstruct`, against sums over a grid of the parameters."""

import math
import pickle
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import NAN, STAR, Y, close, covariance, star, tensor
from scipy import special, stats

import torchthresh as tt
from torchthresh.models.table import MODELS

TREE = tt.simulate_tree(24, seed=3).rescale(7.0)
VALUES = tensor(np.linalg.cholesky(covariance(TREE)[:24, :24]) @ np.random.default_rng(1).normal(size=24))
STATES = (VALUES.median() < VALUES).double()
THREE_STATES = tensor(np.searchsorted(np.quantile(VALUES, [0.3, 0.7]), VALUES))
ROOT = TREE.num_nodes - 1


def two_state_grid(tree, y, same_rate=False):
    """The default prior's mass times the likelihood, on a grid of the two rates; and the root's chance of state 1."""
    z = np.linspace(-5, 5, 161)
    rates, mass = np.exp(2 * z) / tree.height, stats.norm.pdf(z) * (z[1] - z[0])
    gain, loss, mass = (rates, rates, mass) if same_rate else (rates[:, None], rates, mass[:, None] * mass)
    share = gain / (gain + loss)
    messages = np.ones((tree.num_nodes, 2, *share.shape))
    messages[: tree.num_tips] = np.eye(2)[y.long()].reshape(-1, 2, *[1] * share.ndim)
    for node, parent in enumerate(tree.parents[:-1]):
        kept = np.exp(-(gain + loss) * tree.branch_lengths[node])
        forgotten = (1 - share) * messages[node, 0] + share * messages[node, 1]
        messages[parent] *= kept * messages[node] + (1 - kept) * forgotten
    return mass * messages[-1].mean(0), messages[-1, 1] / messages[-1].sum(0), np.log(gain + 0 * loss)


@pytest.mark.parametrize("method", [None, "nuts"])
def test_a_markov_posterior_is_the_sum_over_its_rates(method):
    mass, root, log_gain = two_state_grid(TREE, STATES)
    found, weights = tt.posterior(TREE, STATES, "mk-ard", seed=1, method=method), mass / mass.sum()
    assert (found.method, found.doubts) == (method or "importance", ())
    close(found.log_evidence, math.log(mass.sum()), 0.1)
    close(found.samples["rate[0,1]"].log().mean(), (weights * log_gain).sum(), 0.15)
    close(found.ancestral().state_probs[ROOT, 1], (weights * root).sum(), 0.03)


def test_models_count_by_their_evidence():
    grids = {"mk-er": two_state_grid(TREE, STATES, same_rate=True), "mk-ard": two_state_grid(TREE, STATES)}
    total = sum(mass.sum() for mass, _, _ in grids.values())
    found = tt.reconstruct(TREE, STATES, list(grids), seed=1)
    close([found.weights[name] for name in grids], [mass.sum() / total for mass, _, _ in grids.values()], 0.03)
    close(found.state_probs[ROOT, 1], sum((mass * root).sum() for mass, root, _ in grids.values()) / total, 0.03)
    assert found.models()["weight"].is_monotonic_decreasing
    close(found.history(2000).node_states.double().mean(0)[ROOT], found.state_probs[ROOT, 1], 0.05)


def test_a_threshold_posterior_on_a_star():
    grid = np.linspace(-6, 6, 2401)
    likelihood = np.exp(22 * special.log_ndtr(grid) + 7 * special.log_ndtr(-grid))
    mass = likelihood * stats.norm.pdf(grid, scale=2.5) * (grid[1] - grid[0])
    found, weights = tt.posterior(STAR, Y, seed=1), mass / mass.sum()
    close(found.log_evidence, math.log(mass.sum()), 0.03)
    close(found.summary().loc["root_mean", "mean"], weights @ grid, 0.02)
    ancestors = found.ancestral()
    close(ancestors.mean[-1], weights @ grid, 1e-4)
    close(ancestors.state_probs[29, 1], weights @ special.ndtr(grid), 1e-4)


def test_a_continuous_posterior_has_students_root():
    """With a flat root and an inverse gamma rate, the root has a t distribution."""
    precision, one = np.linalg.inv(covariance(TREE)[:24, :24]), np.ones(24)
    information = one @ precision @ one
    centre = one @ precision @ VALUES.numpy() / information
    squares = (VALUES.numpy() - centre) @ precision @ (VALUES.numpy() - centre)
    root = stats.t(23 + 2 * 3, centre, math.sqrt((squares + 2 * 2) / (23 + 2 * 3) / information))
    priors = {"root_mean": dist.Normal(tensor(centre), 1e4), "rate": dist.InverseGamma(tensor(3.0), 2.0)}
    found = tt.posterior(TREE, VALUES, "bm", priors=priors, seed=1, num_samples=4000)
    probs, ancestors = [0.025, 0.5, 0.975], found.ancestral()
    close(ancestors.quantile(probs, [ROOT]).flatten(), root.ppf(probs), 0.03 * root.std())
    close(ancestors.cdf(root.ppf(probs), [ROOT]).flatten(), probs, 0.003)
    close(ancestors.density([centre], [ROOT]).flatten(), [root.pdf(centre)], 0.01)
    close(found.summary().loc["root_mean", ["lower", "upper"]], root.interval(0.95), 0.15 * root.std())


@pytest.mark.parametrize("model", [name for name in MODELS if name != "mk-custom"])
def test_every_model_has_a_posterior_that_is_the_same_in_any_unit(model):
    y = STATES if MODELS[model].response.has_states else VALUES
    first, second = (tt.posterior(TREE.rescale(height), y, model, seed=1, num_samples=100) for height in (0.01, 300))
    assert first.doubts == ()
    assert all(prior != "flat" and prior in str(first) for prior in first.priors.values())
    close(first.log_evidence, second.log_evidence, 4 * math.hypot(first.evidence_error, second.evidence_error))
    one, other = first.ancestral(10), second.ancestral(10)
    if one.state_probs is None:
        close(one.mean, other.mean, 0.3)
    else:
        close(one.state_probs.sum(-1), np.ones(TREE.num_nodes), 1e-4)
        close(one.state_probs, other.state_probs, 0.1)


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.sampled_from(["bm", "ou", "eb", "lambda"]))
def test_a_continuous_traits_unit_and_zero_do_not_matter(power, shift, model):
    scale = 10**power
    plain, moved = (tt.posterior(TREE, y, model, seed=1, num_samples=200) for y in (VALUES, (VALUES + shift) * scale))
    close(moved.log_evidence + 24 * math.log(scale), plain.log_evidence, 0.2)
    close(moved.samples["root_mean"].mean() / scale - shift, plain.samples["root_mean"].mean(), 0.3)


def test_the_evidence_sums_to_one_over_all_traits():
    tree, patterns = star(3), tensor([[0, 0, 0], [0, 0, 1], [0, 1, 1], [1, 1, 1]])
    for model in "threshold-ou", "threshold-lambda", "mk-ard":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tt.DataWarning)
            found = [tt.posterior(tree, y, model, seed=1).log_evidence for y in patterns]
        close(np.exp(found) @ [1, 3, 3, 1], 1, 0.05)


def test_a_prior_is_cut_to_the_parameters_range():
    """On a star lambda changes nothing, so its posterior is its prior."""
    with pytest.warns(tt.DataWarning, match="50% of its weight outside"):
        found = tt.posterior(STAR, Y, "threshold-lambda", priors={"lambda": dist.Normal(tensor(1.0), 0.3)}, seed=1)
    close(found.samples["lambda"].mean(), stats.truncnorm(-1 / 0.3, 0, 1, 0.3).mean(), 0.02)
    close(found.log_evidence, tt.posterior(STAR, Y, seed=1).log_evidence, 0.1)


def test_a_flat_prior_has_no_evidence():
    found = tt.posterior(STAR, Y, priors={"root_mean": "flat"}, seed=1)
    assert math.isnan(found.log_evidence)
    assert "evidence" not in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"alfa": dist.Exponential(1.0)}}, "alfa"),
        ({"priors": {"alpha": 3.0}}, "alpha"),
        ({"num_samples": 3}, "num_samples"),
        ({"method": "gibbs"}, "method"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tt.posterior(TREE, STATES, "threshold-ou", **options)


def test_chains_that_cannot_be_trusted_say_so():
    with pytest.warns(tt.FitWarning) as heard:
        found = tt.posterior(TREE, THREE_STATES, "mk-ard", method="nuts", warmup=0, num_samples=50, seed=1)
    assert [str(each.message) for each in heard] == list(found.doubts)
    assert found.summary()["r_hat"].max() > 1.05
    assert any("R-hat is above" in doubt for doubt in found.doubts)
    assert f"Warning: {found.doubts[0]}" in " ".join(str(found).split())


def test_a_default_prior_that_the_data_contradict_is_named():
    tree = tt.simulate_tree(600, seed=1)
    with pytest.warns(tt.FitWarning, match="'alpha' far out in the tail"):
        tt.posterior(tree, tt.PhyloNormal(tree, tt.OrnsteinUhlenbeck(3000.0, 0.0)).sample(), "ou", seed=1)


def test_a_seed_fixes_the_draws_and_leaves_torchs_own():
    before = torch.get_rng_state()
    first, again, other = (tt.posterior(TREE, STATES, "mk-er", seed=seed).samples["rate"] for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_trees_count_equally():
    trees = [TREE, TREE.with_lengths("grafen")]
    grids = [two_state_grid(tree, STATES) for tree in trees]
    roots = [(mass * root).sum() / mass.sum() for mass, root, _ in grids]
    found = tt.posterior(trees, STATES, "mk-ard", seed=1)
    close(found.log_evidence, math.log(np.mean([mass.sum() for mass, _, _ in grids])), 0.1)
    for ancestors in found.ancestral(), tt.reconstruct(trees, STATES, ["mk-ard"], seed=1):
        close(ancestors.state_probs[ROOT, 1], np.mean(roots), 0.03)
        close(ancestors.support, np.ones(TREE.num_nodes))


def test_the_pyro_model_has_the_same_density():
    found = tt.posterior(TREE, STATES, "mk-er", seed=1)
    trace = pyro.poutine.trace(pyro.condition(found.pyro_model, {"rate": tensor(0.3)})).get_trace()
    likelihood = tt.PhyloMarkov(TREE, [[0, 0.3], [0.3, 0]]).log_prob(STATES)
    close(trace.log_prob_sum(), likelihood + stats.lognorm(2, scale=1 / 7).logpdf(0.3))


def test_uncertain_tips_and_covariates_reach_the_posterior():
    x, hidden = {"x": VALUES.flip(0)}, STATES.clone().index_fill(0, torch.tensor([2]), NAN)
    weights = torch.stack([1 - hidden, hidden], dim=1).nan_to_num(1.0)
    plain, weighted = (tt.posterior(TREE, y, covariates=x, seed=1) for y in (hidden, weights))
    close(plain.log_evidence, weighted.log_evidence, 0.01)
    close(plain.predict({"x": [0.0]})["prob_1"], weighted.predict({"x": [0.0]})["prob_1"], 0.01)


def test_the_default_models_suit_the_trait():
    def models(y, **options):
        return list(tt.reconstruct(TREE, y, num_samples=100, seed=1, **options).weights)

    assert models(STATES) == ["threshold", "threshold-lambda", "threshold-ou", "mk-ard"]
    assert models(VALUES) == ["bm", "ou", "eb", "lambda"]
    assert models(THREE_STATES, ordered=False) == ["mk-er", "mk-sym", "mk-ard"]
    with pytest.raises(ValueError, match="must all be for states, or all for values"):
        tt.reconstruct(TREE, STATES, ["bm", "mk-er"])
    with pytest.raises(ValueError, match=r"None of the models .* takes root"):
        tt.reconstruct(TREE, STATES, ["threshold"], root="flat")


def test_results_can_be_pickled_and_tabled():
    found = tt.reconstruct(TREE, STATES, ["threshold", "mk-er"], seed=1, num_samples=100)
    back = pickle.loads(pickle.dumps(found))
    assert (str(back), back.weights) == (str(found), found.weights)
    close(tt.ancestral_table(TREE, back)["prob_1"], found.state_probs[:, 1])


def test_ancestors_at_the_estimates_warn_only_if_they_are_too_sure():
    y = tensor([int(state) for state in "000110000110011110110011"])
    with pytest.warns(tt.FitWarning, match="on a bound"):
        fit = tt.fit(TREE, y, "mk-ard")
    mass, root, _ = two_state_grid(TREE, y)
    assert (mass * root).sum() / mass.sum() > 0.2
    with pytest.warns(tt.FitWarning, match="far surer than the data allow.*Use posterior or reconstruct"):
        assert fit.ancestral().state_probs[ROOT, 1] < 1e-6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tt.fit(TREE, STATES, "mk-er").ancestral()


@pytest.mark.parametrize(
    ("y", "model", "priors"), [(VALUES, "ou", None), (STATES, "threshold", {"root_mean": "flat"})], ids=["ou", "flat"]
)
def test_a_root_that_is_drawn_has_a_density(y, model, priors):
    ancestors = tt.posterior(TREE, y, model, priors=priors, seed=1).ancestral()
    mean, sd = float(ancestors.mean[ROOT]), float(ancestors.variance[ROOT].sqrt())
    points = mean + sd * np.linspace(-8, 8, 801)
    masses = ancestors.density(points, ROOT).numpy() * (points[1] - points[0])
    close([masses.sum(), masses @ (points - mean) / sd, masses @ (points - mean) ** 2 / sd**2], [1, 0, 1], 0.01)
    close(masses[:400].sum(), ancestors.cdf(mean, ROOT), 0.05)
    close(ancestors.density(mean)[ROOT], ancestors.density([mean], [ROOT])[0, 0])


def test_a_root_that_only_the_optimum_pins_down_has_a_warning():
    noise = np.random.default_rng(1).normal(size=24)
    with pytest.warns(tt.FitWarning, match="the tips have forgotten the root"):
        tt.posterior(TREE, noise, "ou", seed=1).ancestral()


def test_draws_whose_ancestors_are_out_of_reach_are_left_out_aloud():
    tree = tt.Tree.from_newick("((a:1,b:1):1,(c:1,d:1,e:1):1,(f:0.3,g:0.5):1);")
    ones = tensor([0.1, 0, 0.8, 1, 0.5, 0, 1])
    priors = {"alpha": dist.Uniform(tensor(1.0), 100.0)}
    found = tt.posterior(tree, torch.stack([1 - ones, ones], 1), "threshold-ou", priors=priors, seed=1, num_samples=100)
    with pytest.warns((tt.AccuracyWarning, tt.FitWarning)) as heard:
        ancestors = found.ancestral(20)
    assert any("The average leaves those out" in str(each.message) for each in heard)
    close(ancestors.state_probs.sum(1), np.ones(tree.num_nodes), 1e-4)


def test_no_model_passes_over_an_option_without_a_word():
    with pytest.warns(tt.DataWarning, match="root does not apply to .*threshold.* leaves out"):
        found = tt.reconstruct(TREE, STATES, "default", root=[1, 0], seed=1, num_samples=100)
    close(found.state_probs[ROOT], [1, 0])
    with pytest.warns(tt.DataWarning, match="tip_variance does not apply to 'mk-er', which the average still holds"):
        assert len(tt.reconstruct(TREE, STATES, ["threshold", "mk-er"], tip_variance=0.5, seed=1).weights) == 2


@pytest.mark.parametrize(("model", "name"), [("mk-er", "rate"), ("threshold-ou", "alpha")])
def test_a_flat_prior_with_no_posterior_is_refused(model, name):
    with pytest.raises(ValueError, match=f"flat prior for '{name}' has no posterior"):
        tt.posterior(TREE, STATES, model, priors={name: "flat"})
