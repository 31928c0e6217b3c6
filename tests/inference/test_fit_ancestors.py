"""A fit's ancestors: with the root integrated out, and with covariates."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import NAN, Slow, close, covariance, misread, one_hot, ou_moments, tensor
from scipy import special, stats

import torchthresh as tt
from torchthresh.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound", "ignore:.*cannot tell")
TIPS = 24


def stout(seed, unit=1.0):
    """A simulated tree, with fossils, and no branch too short for an oracle's grid."""
    tree = tt.simulate_tree(TIPS, seed)
    lengths = tree.branch_lengths[:-1].clip(min=0.06) * np.random.default_rng(seed).uniform(0.7, 1.3, 2 * TIPS - 2)
    return tt.Tree(tree.parents, np.append(lengths * unit, 0.0), tree.tip_names)


def held(fit, **values):
    """The fit, as if these were its estimates."""
    return replace(fit, mle=fit.mle._replace(spec=fit.spec.holding(values)))


def over_roots(make, data, roots):
    """The trapezoid rule over fixed roots: weights, and the posterior at each."""
    posterior = make(roots).ancestral(data)
    return posterior.log_likelihood.softmax(0), posterior


MOTIONS = {
    "threshold": ({}, lambda root: tt.Brownian()),
    "threshold-ou": ({"alpha": 2.0}, lambda root: tt.OrnsteinUhlenbeck(2.0, root)),
    "threshold-eb": ({"beta": -1.5}, lambda root: tt.EarlyBurst(-1.5)),
    "threshold-jump": ({"jump_share": 0.5, "jump_rate": 2.0}, lambda root: tt.GaussianJumps(2.0, 0.5, 0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MOTIONS)
def test_an_integrated_root_is_the_average_over_fixed_ones(model):
    tree, (shape, process) = stout(1), MOTIONS[model]
    y = tt.PhyloThreshold(tree, thresholds=(0.0, 0.8), root_mean=0.3).sample()
    y[3] = NAN
    fit = held(tt.fit(tree, y, model), **shape, **{"thresholds[1]": 0.8})
    roots = torch.arange(-7.0, 7.0, 0.1, dtype=torch.float64) + 0.05
    with torch.no_grad():
        weights, each = over_roots(
            lambda root: tt.PhyloThreshold(
                tree,
                process(root),
                root_mean=root,
                thresholds=(0.0, 0.8),
                method=tt.Spectral(1e-3 if "jump" in model else 1e-6),
            ),
            y,
            roots,
        )
    found, mean = fit.ancestral("integrated"), weights @ each.mean
    close(found.mean, mean, 2e-5)
    close(found.variance, weights @ (each.variance + (each.mean - mean) ** 2), 1e-4)
    close(found.state_probs[:-1], torch.tensordot(weights, each.state_probs, 1)[:-1], 2e-5)
    close(found.density(roots, -1), weights / 0.1, 2e-5)
    close(found.density([-0.4, 0.9])[:-1], torch.tensordot(weights, each.density([-0.4, 0.9]), 1)[:-1], 1e-4)
    close(found.cdf(found.quantile([0.1, 0.8])), torch.tensor([0.1, 0.8]).expand(tree.num_nodes, 2), 1e-5)
    assert (found.root, float(found.log_likelihood)) == (
        "integrated",
        pytest.approx(float(fit.ancestral().log_likelihood)),
    )

    draws = pickle.loads(pickle.dumps(found)).sample((1000,))
    assert ((draws.mean(0) - mean).abs() < 4.5 * (found.variance / 1000).sqrt()).all()
    assert ((draws[:, :TIPS] > 0) == (y > 0))[:, ~y.isnan()].all()
    together = weights @ ((roots - mean[-1]) * (each.mean[:, -2] - mean[-2]))
    close(np.cov(draws[:, -2:].T)[0, 1], together, 0.15 * found.variance[-2:].max())


@pytest.mark.slow
def test_an_integrated_root_with_noise_is_the_average_over_fixed_ones():
    """The oracle has a species with no data below each inner node, on a branch of the noise's variance."""
    tree = stout(1)
    y = tt.PhyloThreshold(tree, thresholds=(0.0, 0.8), root_mean=0.3).sample()
    y[3] = NAN
    fit = held(tt.fit(tree, y, "threshold-lambda"), **{"lambda": 0.7, "thresholds[1]": 0.8})
    nodes, inner = tree.num_nodes, np.arange(TIPS, tree.num_nodes)
    parents = np.append(np.insert(tree.parents[:-1], TIPS, inner) + len(inner), -1)
    lengths = np.insert(0.7 * tree.branch_lengths, TIPS, np.full(len(inner), 0.3 * tree.height))
    lengths[:TIPS] += 0.3 * tree.depths[:TIPS]
    larger = tt.Tree(parents, lengths, [*tree.tip_names, *inner])
    weights, each = over_roots(
        lambda root: tt.PhyloThreshold(larger, root_mean=root, thresholds=(0.0, 0.8), method=tt.Spectral(1e-6)),
        torch.cat([y, tensor([NAN] * len(inner))]),
        torch.arange(-7.0, 7.0, 0.1, dtype=torch.float64) + 0.05,
    )
    found, mean = fit.ancestral("integrated"), weights @ each.mean
    close(found.mean, mean[:nodes], 2e-5)
    close(found.variance, (weights @ (each.variance + (each.mean - mean) ** 2))[:nodes], 1e-4)
    close(found.state_probs, torch.tensordot(weights, each.state_probs, 1)[:nodes], 2e-5)
    close(found.density([-0.4, 0.9]), torch.tensordot(weights, each.density([-0.4, 0.9]), 1)[:nodes], 1e-4)
    close(found.cdf(found.quantile([0.1, 0.8])), torch.tensor([0.1, 0.8]).expand(nodes, 2), 1e-5)
    assert float(found.log_likelihood) == pytest.approx(float(fit.ancestral().log_likelihood))

    draws = pickle.loads(pickle.dumps(found)).sample((1000,))
    assert ((draws.mean(0) - mean[:nodes]).abs() < 4.5 * (found.variance / 1000).sqrt()).all()
    assert ((draws[:, :TIPS] > 0) == (y > 0))[:, ~y.isnan()].all()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_a_flat_root_against_slow_pruning(unit):
    tree = stout(2)
    y = tt.PhyloThreshold(tree).sample()
    slow = Slow.threshold(tree, one_hot(y), root_variance=1e12, half_width=9.0, points=901)
    found = tt.fit(stout(2, unit), y).ancestral("integrated")
    for node in range(TIPS, tree.num_nodes):
        close([found.mean[node] / math.sqrt(unit), found.variance[node] / unit], slow.moments(node), 1e-5)


@pytest.mark.parametrize("lengths", ["a:1,b:1", "a:0,b:1", "a:1e-9,b:3,c:3"])
def test_a_flat_root_with_the_least_of_data(lengths):
    tree = tt.Tree.from_newick(f"({lengths});")
    y, sd = tensor([1, 0, 0][: tree.num_tips]), np.sqrt(tree.branch_lengths[:-1]).clip(min=1e-12)
    roots = np.arange(-12, 12, 1e-3) + 5e-4
    weights = special.softmax(special.log_ndtr(roots[:, None] / sd * (2 * y.numpy() - 1)).sum(1))
    found = tt.AncestralPosterior(tree, root_variance=1e9)(y)
    close([found.mean[-1], found.variance[-1]], [weights @ roots, weights @ roots**2 - (weights @ roots) ** 2], 1e-5)


def with_flat_mean(cov, seen, values):
    """Kriging: means and variances at all nodes, with a flat prior on a mean that all share."""
    precision, across = np.linalg.inv(cov[np.ix_(seen, seen)]), cov[:, seen]
    level = precision.sum(0) @ values / precision.sum()
    unexplained = 1 - across @ precision.sum(0)
    variance = np.diag(cov - across @ precision @ across.T) + unexplained**2 / precision.sum()
    return level + across @ precision @ (values - level), variance, (values - level) @ precision @ (values - level)


@pytest.mark.parametrize("model", ["bm", "ou"])
@pytest.mark.parametrize("first", [0.2, 1e-5, 0.0])
@pytest.mark.filterwarnings("ignore:.*the tips have forgotten the root")
def test_a_continuous_trait_with_a_covariate(model, first):
    tree = stout(3)
    tree = tt.Tree(tree.parents, np.append(tree.branch_lengths[:-2], [first, 0.0]), tree.tip_names)
    x = 50 + 4 * tt.PhyloNormal(tree).sample().numpy()
    y = tt.PhyloNormal(tree, tt.OrnsteinUhlenbeck(3.0, 1e3, 9.0), root_mean=1e3, offset=0.5 * x).sample().numpy()
    x[0], y[:2] = NAN, NAN
    fit = tt.fit(tree, y, model, {"x": x})
    slope, rate, seen = fit.params["x"], fit.params["rate"], np.arange(2, TIPS)
    cov = rate * covariance(tree) if model == "bm" else ou_moments(tree, fit.params["alpha"], 0, rate, 0, 0)[1]
    own, own_variance, _ = with_flat_mean(cov, seen, (y - slope * x)[seen])
    carried, carried_variance, squares = with_flat_mean(covariance(tree), np.arange(1, TIPS), slope * x[1:])
    variance = own_variance + carried_variance * squares / (TIPS - 2)
    found = fit.ancestral("integrated")
    close(found.mean, own + carried, 1e-5)
    close(found.variance, variance, 1e-5)
    close(found.quantile(0.9), own + carried + stats.norm.ppf(0.9) * np.sqrt(variance.clip(min=0)), 1e-4)
    close(found.sample((4000,)).std(0), np.sqrt(variance.clip(min=0)), 0.06 * variance.max() ** 0.5)


def test_a_liability_with_a_covariate_against_slow_pruning():
    tree = stout(4)
    x = 7 + tt.PhyloNormal(tree).sample().numpy()
    y = tt.PhyloThreshold(tree, offset=0.7 * (x - 7)).sample()
    fit = tt.fit(tree, y, covariates={"x": x})
    offset = fit.params["x"] * x + fit.params["root_mean"]
    slow = Slow.threshold(tree, one_hot(y), offset=offset, root_variance=1e12, half_width=9.0, points=901)
    mean, variance, squares = with_flat_mean(covariance(tree), np.arange(TIPS), offset)
    sd = np.sqrt(variance.clip(min=0) * squares / (TIPS - 1))
    expected = [slow.weights[node] @ stats.norm.cdf((slow.x + mean[node]) / sd[node]) for node in sorted(slow.weights)]
    close(fit.ancestral("integrated").state_probs[TIPS:, 1], expected, 1e-5)


def ancestors_by(route, tree, y, x):
    covariates = {"x": x, "group": ["a", "b", "b"] * (TIPS // 3 - 1) + ["a", None, "only here"]}
    if route == "regress":
        return tt.regress(tree, y, covariates, method="importance", num_samples=100, seed=1).ancestral(20)
    name, root = route.split()
    if name == "correlate":
        return tt.correlate(tree, y, x).ancestral(root)
    return tt.fit(tree, y, name, covariates, residual=name == "threshold").ancestral(root)


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        "threshold fitted",
        "threshold integrated",
        "threshold-ou integrated",
        "correlate fitted",
        "correlate integrated",
        "regress",
    ],
)
@pytest.mark.filterwarnings("ignore:.*the tips have forgotten the root")
def test_ancestors_do_not_depend_on_a_covariates_zero_or_unit(route):
    tree = stout(5)
    x = tt.PhyloNormal(tree).sample()
    y = tt.PhyloThreshold(tree, offset=0.5 * x, tip_variance=0.5).sample()
    y[[0, 1, -2, -1]], x[0] = NAN, NAN
    first, second = (ancestors_by(route, tree, y, each) for each in (x, 300 + 40 * x))
    for name in "mean", "variance", "state_probs":
        close(getattr(first, name), getattr(second, name), 1e-4)


def test_correlated_traits_against_rejection():
    tree = tt.Tree.from_newick("((a:1,b:1):1,(c:0.5,d:1.5):0.5);")
    y, x = tensor([1, 0, 1, 0]), tensor([0.4, 0.6, 2.0, -1.0])
    fit = held(tt.correlate(tree, y, x), correlation=0.7, root_mean=0.2, x_root_mean=0.5, x_rate=1.5)
    cov = covariance(tree)
    given = cov[:, :4] @ np.linalg.inv(cov[:4, :4])
    mean = 0.2 + 0.7 / math.sqrt(1.5) * given @ (x.numpy() - 0.5)
    draws = np.random.default_rng(0).multivariate_normal(mean, cov - 0.49 * given @ cov[:4], 1_000_000)
    draws = draws[((draws[:, :4] > 0) == y.numpy()).all(1)]
    found = fit.ancestral()
    close(found.mean, draws.mean(0), 0.01)
    close(found.state_probs[:, 1], (draws > 0).mean(0), 0.005)


def test_identical_tips_with_different_covariates():
    tree = tt.Tree.from_newick("(((a:0,b:0):1,c:1):1,(d:1,e:1):1,f:2);")
    found = tt.fit(
        tree, [1.0, 2.2, 0.3, 3.1, 0.9, 2.0], "bm", [1.0, 2.0, 0.0, 2.0, 1.5, 1.0], tip_variance=0.1
    ).ancestral()
    assert found.variance.max() < 3
    close(found.mean[tree.mrca(["a", "b"])], found.mean[:2].mean())


@pytest.mark.slow
def test_a_flat_root_with_uncertain_tips():
    tree = stout(6)
    weights = misread(tt.PhyloThreshold(tree, tip_variance=0.1).sample(), 1e-3)
    slow = Slow.threshold(tree, weights, root_variance=1e12, half_width=9.0, points=901)
    found = tt.fit(tree, weights).ancestral("integrated")
    close([found.mean[-1], found.variance[-1]], slow.moments(tree.num_nodes - 1), 1e-4)
    with pytest.warns(tt.FitWarning, match="flat prior has no posterior"):
        assert tt.fit(tree, 0.3 + 0.4 * weights).ancestral("integrated").variance.isfinite().all()


def test_markov_models_take_either_root_and_others_are_refused():
    fit = tt.fit(stout(1), torch.arange(TIPS) // 12, "mk-er")
    close(fit.ancestral("integrated").state_probs, fit.ancestral().state_probs, 0)
    with pytest.raises(ValueError, match="'fitted' or 'integrated'"):
        fit.ancestral("flat")


@pytest.mark.parametrize(
    "make",
    [
        lambda tree: tt.PhyloThreshold(tree, tip_variance=0.1),
        lambda tree: tt.PhyloThreshold(tree, method=tt.GaussianKernel(100)),
        lambda tree: tt.PhyloThreshold(tree, tt.GaussianJumps(1.0, 1.0)),
        lambda tree: tt.PhyloThreshold(tree, tt.GaussianJumps(1.0, 1.0, 0.0), root_mean=0.1),
        lambda tree: tt.PhyloNormal(tree),
        lambda tree: tt.PhyloTrait(tree, tt.BetaDrift(), tt.BinomialCounts(1), method=tt.Spectral(1e-3)),
    ],
)
def test_used_results_can_be_pickled(make):
    posterior = make(tt.Tree.from_newick("((a:1,b:1):1,c:2);")).ancestral([1, 0, 1])
    mean, median = posterior.mean, posterior.quantile(0.5)
    back = pickle.loads(pickle.dumps(posterior))
    close(torch.stack([back.mean, back.quantile(0.5)]), torch.stack([mean, median]), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "root", "chance"), [([], "integrated", 0.544), (["--fixed-root"], "fitted", 1.0)])
def test_the_palms_root(shared, tmp_path, flag, root, chance):
    folder = shared / "data/palms"
    files = {name: tmp_path / name for name in ("out.json", "out.svg", "out.nex")}
    words = [folder / "tree.nwk", folder / "traits.csv", "--trait", "armature_leaf", *flag]
    words += ["-o", files["out.json"], "--figure", files["out.svg"], "--nexus", files["out.nex"]]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["ancestral", *map(str, words)])
    result = json.loads(files["out.json"].read_text())
    close(result["nodes"][-1]["prob_0"], chance, 1e-3)
    assert result["root"] == result["nodes"][0]["root"] == root
    note = "root integrated out" if root == "integrated" else "root fixed at its estimate"
    assert all(note in files[name].read_text() for name in ("out.svg", "out.nex"))
