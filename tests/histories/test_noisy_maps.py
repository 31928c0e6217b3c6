"""Fitted noise is a part of every species, ancestors included. Known error is a part of none."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import FIVE, NAN, close, covariance, ou_moments, tensor
from scipy import stats

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
STATES, VALUES = tensor([1, 0, 1, NAN, 0]), tensor([0.9, -0.3, 1.4, NAN, 0.2])
ERROR = np.array([0.2, 0.0, 0.1, 0.0, 0.3])


def spec_of(tree, y, model, **options):
    return tt.fit(tree, y, model, **options).spec


def as_values(values):
    return {name: tensor(value) for name, value in values.items()}


def species_covariance(model, values, root_variance=0.0):
    """Of every node of `FIVE`, with its noise."""
    rate, own = values.get("rate", 1.0), np.full(FIVE.num_nodes, FIVE.height)
    share = values.get("lambda", values.get("heritability"))
    inherited, from_root = covariance(FIVE), np.ones(FIVE.num_nodes)
    if "lambda" in model:
        own[:5] = FIVE.depths[:5]
    if "alpha" in values:
        alpha = values["alpha"]
        inherited, own = ou_moments(FIVE, alpha, 0, 1.0, 0, 0)[1], -np.expm1(-2 * alpha * own) / (2 * alpha)
        from_root = np.exp(-alpha * FIVE.depths)
    return rate * (share * inherited + (1 - share) * np.diag(own)) + root_variance * np.outer(from_root, from_root)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "shape"),
    [("lambda", "lambda", {}), ("bm", "heritability", {}), ("ou", "heritability", {"alpha": 1.5})],
)
def test_a_batch_of_continuous_ancestors_against_the_multivariate_normal(model, name, shape):
    shares, root_variances = [0.0, 0.4, 1.0], [0.5, 0.0, 2.0]
    spec = spec_of(FIVE, VALUES, model, residual=name == "heritability", tip_variance=ERROR)
    values = {"rate": 1.7, "root_mean": 0.3, **shape}
    batch = {key: [value] * 3 for key, value in values.items()} | {name: shares}
    found = replace(spec, root_variance=tensor(root_variances)).ancestors(as_values(batch))
    draws, seen = found.sample((20_000,)), [0, 1, 2, 4]
    for row, (share, root_variance) in enumerate(zip(shares, root_variances, strict=True)):
        cov = species_covariance(model, values | {name: share}, root_variance)
        slopes = cov[:, seen] @ np.linalg.inv((cov[:5, :5] + np.diag(ERROR))[np.ix_(seen, seen)])
        mean, cov = 0.3 + slopes @ (VALUES[seen].numpy() - 0.3), cov - slopes @ cov[seen]
        close(found.mean[row], mean, 1e-9)
        close(found.variance[row], cov.diagonal(), 1e-9)
        close(found.quantile(0.9)[row], mean + stats.norm.ppf(0.9) * cov.diagonal().clip(min=0) ** 0.5, 1e-6)
        close(np.cov(draws[:, row].T), cov, 0.045 * cov.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "values", "error"),
    [
        ("threshold-lambda", {"lambda": [0.0, 0.5, 1.0]}, 0.0),
        ("threshold", {"heritability": [0.0, 0.5, 1.0], "rate": [1.0] * 3}, ERROR),
        ("threshold-ou", {"heritability": [0.0, 0.5, 1.0], "alpha": [2.0] * 3}, 0.0),
    ],
)
def test_a_batch_of_states_and_maps_against_rejection(model, values, error):
    rng, values = np.random.default_rng(0), values | {"root_mean": [0.2] * 3}
    spec = spec_of(FIVE, STATES, model, residual="heritability" in values)
    found = replace(spec, root_variance=0.4, tip_variance=tensor(error)).ancestors(as_values(values))
    draws, changes = found.sample((4000,)), []
    for row in range(3):
        cov = species_covariance(model, {name: each[row] for name, each in values.items()}, 0.4)
        traits = rng.multivariate_normal(np.full(9, 0.2), cov, 600_000)
        states = traits > 0
        states[:, :5] = traits[:, :5] + rng.normal(size=(len(traits), 5)) * np.sqrt(error) > 0
        kept = (states[:, :5] == STATES.numpy())[:, [0, 1, 2, 4]].all(1)
        traits, states, slack = traits[kept], states[kept], 4.5 / kept.sum() ** 0.5
        close(found.state_probs[row, :, 1], states.mean(0), slack / 2)
        close(found.mean[row], traits.mean(0), slack)
        close(found.variance[row], traits.var(0), 1.5 * slack)
        close(np.cov(draws[:, row].T), np.cov(traits.T), 0.1)
        changes.append((states != states[:, FIVE.parents])[:, :3].mean(0))
    history = found.history(6000)
    close(history.state_probs, found.state_probs.mean(0), 0.03)
    close(history.change_probs[:3].sum((1, 2)), np.mean(changes, 0), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("root", ["fitted", "integrated"])
def test_lambda_is_heritability_on_an_ultrametric_tree(root):
    tree, x = tt.simulate_tree(20, seed=1), torch.randn(20, dtype=torch.float64)
    y = tt.PhyloThreshold(tree, offset=0.5 * x, tip_variance=1.0).sample()
    y[0], values = NAN, {"root_mean": 0.1, "x": 0.5}
    weights = 0.001 + 0.998 * torch.stack([1 - y, y], dim=1)
    first = spec_of(tree, weights, "threshold-lambda", covariates={"x": x})
    second = spec_of(tree, weights, "threshold", covariates={"x": x}, residual=True)
    first = first.ancestors(as_values(values | {"lambda": 0.6}), root)
    second = second.ancestors(as_values(values | {"heritability": 0.6}), root)
    for name in "mean", "variance", "state_probs":
        close(getattr(first, name), getattr(second, name), 1e-5)
    close(first.cdf(0.0), first.state_probs[:, 0], 1e-5)


@pytest.mark.slow
def test_with_no_signal_an_ancestor_is_like_any_species():
    tree, y = tt.simulate_tree(60, seed=2), (torch.arange(60) % 3 == 0).double()
    found = spec_of(tree, y, "threshold-lambda").ancestors(as_values({"lambda": 0.0, "root_mean": -0.4}), "integrated")
    roots = np.linspace(-3, 3, 2001)
    weights = stats.norm.cdf(roots) ** 20 * stats.norm.sf(roots) ** 40
    chance = weights @ stats.norm.cdf(roots) / weights.sum()
    close(found.state_probs[60:, 1], np.full(59, chance), 1e-5)
    history = found.history(500)
    probs = np.append(y, np.full(59, chance))
    expected = np.average((probs + probs[tree.parents]) / 2, weights=tree.branch_lengths)
    close(history.time_in_state[:, 1].mean() / tree.branch_lengths.sum(), expected, 0.01)
    close(history.changes[:, 0, 1].mean() / history.changes[:, 1, 0].mean(), 1.0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), [("threshold-lambda", "lambda"), ("threshold", "heritability")])
def test_a_known_ancestor_has_its_state_with_its_noise(model, name):
    tree, y = tt.with_known_nodes(FIVE, STATES, {("a", "c"): 0})
    spec = spec_of(tree, y, model, residual=name == "heritability")
    found, node = spec.ancestors(as_values({name: 0.3, "root_mean": 0.5}), "integrated"), tree.mrca(["a", "c"])
    close(found.state_probs[node], [1, 0], 1e-9)
    assert (found.sample((200,))[:, node] <= 0).all()
    assert not found.history(200).node_states[:, node].any()
