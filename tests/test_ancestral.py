"""Ancestral posteriors, joint draws and leave-one-out."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import FIVE, NAN, Slow, close, one_hot, tensor, trees, with_probe
from scipy import stats
from torch import nn

import torchthresh as tt

Y = tensor([2, 0, NAN, 1, 1])


def test_moments_and_densities_against_slow_pruning(method):
    slow = Slow.threshold(FIVE, one_hot(Y, 3), (0, 0.5), root_mean=0.3, root_variance=0.4)
    posterior = tt.AncestralPosterior(FIVE, root_mean=0.3, root_variance=0.4, thresholds=(0, 0.5), method=method)(Y)
    close(posterior.log_likelihood, slow.log_likelihood)
    for node in range(5, 9):
        close([posterior.mean[node], posterior.variance[node]], slow.moments(node))
        close(posterior.density(slow.x[::20], node), slow.weights[node][::20] / 0.02)
    close(posterior.mean[2], slow.moments(FIVE.mrca(["a", "c"]))[0])
    close(posterior.variance[2], slow.moments(FIVE.mrca(["a", "c"]))[1] + 0.6)


@pytest.mark.parametrize("root_mean", [0.4, -30.0])
def test_tips_are_truncated_normals_on_a_star(root_mean, method):
    posterior = tt.AncestralPosterior(
        tt.Tree.from_newick("(a:1,b:4,c:1);"), root_mean=root_mean, thresholds=(0, 1e-3), method=method
    )(tensor([2, 0, 1]))
    for tip, (sd, low, high) in enumerate([(1, 1e-3, np.inf), (2, -np.inf, 0), (1, 0, 1e-3)]):
        exact = stats.truncnorm((low - root_mean) / sd, (high - root_mean) / sd, root_mean, sd)
        close(posterior.mean[tip], exact.mean())
        close(posterior.quantile([0.025, 0.5, 0.9], tip), exact.ppf([0.025, 0.5, 0.9]))
        close(posterior.density(exact.median(), tip) / exact.pdf(exact.median()), 1)
        close(posterior.variance[tip].sqrt(), exact.std() if tip < 2 else 1e-3 / math.sqrt(12), 1e-6)
    assert (posterior.mean[3], posterior.variance[3], posterior.quantile(0.1, 3)) == (root_mean, 0, root_mean)


def test_noise_stands_between_a_tip_and_its_liability(method):
    posterior = tt.AncestralPosterior(
        tt.Tree.from_newick("(a:1,b:1);"), offset=tensor([0.0, 0.5]), tip_variance=3.0, method=method
    )(tensor([1, NAN]))
    close([posterior.mean[0], posterior.variance[0]], [math.sqrt(2 / math.pi) / 2, 1 - 0.5 / math.pi])
    close(posterior.state_probs[:2], [[0, 1], [stats.norm.sf(0.25), stats.norm.cdf(0.25)]])


@given(trees(), st.sampled_from([0.0, 0.5, 1e3]), st.sampled_from([0.0, 1.0, 8.0]), st.data())
@pytest.mark.slow
def test_state_probabilities_are_likelihood_ratios(method, tree, root_variance, alpha, data):
    options = {
        "process": tt.OrnsteinUhlenbeck(alpha, 0.2),
        "root_mean": 0.1,
        "root_variance": root_variance,
        "thresholds": (0, 0.5),
        "method": method,
    }
    y = tt.PhyloThreshold(tree, **options).sample()
    y[0], node = NAN, data.draw(st.integers(tree.num_tips, tree.num_nodes - 1))
    posterior = tt.AncestralPosterior(tree, **options)(y)
    probed = torch.cat([tensor([[0], [1], [2]]), y.expand(3, -1)], dim=1)
    close(
        posterior.state_probs[node],
        tt.PhyloThreshold(with_probe(tree, node), **options).log_prob(probed).softmax(0),
        1e-5,
    )
    probed[:, 1] = probed[:, 0]
    close(posterior.state_probs[0], tt.PhyloThreshold(tree, **options).log_prob(probed[:, 1:]).softmax(0), 1e-5)
    spread = posterior.variance > 0
    close(posterior.cdf(posterior.quantile([0.01, 0.6]))[spread] - tensor([0.01, 0.6]), 0)


def test_uncertain_tips(method):
    weights = tensor([[1, 0, 1], [0.7, 0.2, 0.1], [1, 1, 1], [0, 1, 0], [0, 0.5, 0.9]])
    module = tt.AncestralPosterior(FIVE, root_variance=0.4, thresholds=(0, 0.5), method=method)
    posterior = module(weights=weights)
    slow = Slow.threshold(FIVE, weights, (0, 0.5), root_variance=0.4)
    close([posterior.mean[5], posterior.variance[5]], slow.moments(5))
    close(module(weights).log_likelihood, slow.log_likelihood)
    for tip in range(5):
        each = weights.repeat(3, 1, 1)
        each[:, tip] *= torch.eye(3)
        close(posterior.state_probs[tip], module(weights=each).log_likelihood.softmax(0))
    x = torch.linspace(-8, 8, 16_001, dtype=torch.float64) + 5e-4
    density = posterior.density(x, [0, 1]) * 1e-3
    close(density @ x, posterior.mean[:2], 1e-5)
    close(density @ x**2, posterior.variance[:2] + posterior.mean[:2] ** 2, 1e-5)


CASES = {
    "plain": (FIVE, {"thresholds": (0, 0.5)}, Y),
    "noisy": (
        FIVE,
        {"process": tt.OrnsteinUhlenbeck(2.0, 0.3), "thresholds": (0, 0.5), "tip_variance": 0.2, "root_variance": 1.0},
        Y,
    ),
    "far": (FIVE, {"root_mean": 25.0, "thresholds": (0, 0.5)}, Y),
    "sampled ancestors": (
        tt.Tree.from_newick("(((a:0,b:1,e:0):0.5,c:0.3):1,d:0);"),
        {"root_variance": 0.5},
        tensor([1, 0, 1, 0, 1]),
    ),
    "twins": (
        tt.Tree.from_newick("(((a:1e-10,b:1e-10):1,c:0.3):0.2,d:1,e:1);"),
        {"root_variance": 1e6},
        tensor([0, 1, 1, 0, NAN]),
    ),
    "weights": (
        FIVE,
        {"thresholds": (0, 0.5)},
        tensor([[1, 0, 1], [0.7, 0.2, 0.1], [1, 1, 1], [0, 1, 0], [0, 0.5, 0.9]]),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_joint_draws_reproduce_the_marginals(case, method):
    tree, options, y = CASES[case]
    posterior = tt.AncestralPosterior(tree, **options, method=method)(y)
    draws, spread = posterior.sample((6000,)), posterior.variance > 0
    close(draws[:, ~spread] - posterior.mean[~spread], 0, 1e-12)
    ranks = (draws[..., None] <= posterior.quantile([0.05, 0.3, 0.5, 0.7, 0.95])).double().mean(0)
    close(ranks[spread] - tensor([0.05, 0.3, 0.5, 0.7, 0.95]), 0, 0.025)


def test_joint_draws_match_rejection_from_the_prior():
    model = tt.PhyloThreshold(FIVE, root_variance=0.5)
    states, liabilities = model.sample_with_liabilities((600_000,))
    kept = liabilities[(states == tensor([1, 1, 0, 1, 1])).all(-1)]
    close(model.ancestral(tensor([1, 1, 0, 1, 1])).sample((30_000,)).T.cov(), kept.T.cov(), 0.025)


@pytest.mark.parametrize("case", [*CASES, "wrong slope"])
def test_leave_one_out_equals_refitting(case, method):
    big = (
        tt.simulate_tree(80, seed=1),
        {"offset": torch.randn(80, dtype=torch.float64) * 0.3},
        torch.randint(2, (80,)).double(),
    )
    tree, options, y = CASES.get(case, big)
    module = tt.AncestralPosterior(tree, **options, method=tt.Spectral(1e-7, method.executor))
    without = y.repeat(tree.num_tips, *[1] * y.dim())
    without[torch.arange(tree.num_tips), torch.arange(tree.num_tips)] = NAN
    close(module(y).loo_log_probs, module(y).log_likelihood - module(without).log_likelihood)


def test_batches_equal_loops(method):
    means, y = tensor([[-1.0], [0.5]]), tensor([[1, 0, 1, 1, 0], [0, 0, NAN, 1, 1], [1, 1, 1, 1, 1]])
    batched = tt.AncestralPosterior(FIVE, root_mean=means, method=method)(y)
    single = tt.AncestralPosterior(FIVE, root_mean=0.5)(y[1])
    for name in "log_likelihood", "mean", "variance", "state_probs", "loo_log_probs":
        close(getattr(batched, name)[1, 1], getattr(single, name), 1e-9)
    close(batched.quantile([0.1, 0.9], [6, 0, 6])[1, 1], single.quantile([0.1, 0.9])[[6, 0, 6]], 1e-8)
    assert batched.sample((7,)).shape == (7, 2, 3, 9)


def test_posteriors_are_differentiable():
    def summary(alpha, mean, thresholds, noise):
        posterior = tt.AncestralPosterior(
            FIVE,
            tt.OrnsteinUhlenbeck(alpha),
            root_mean=mean,
            root_variance=0.3,
            thresholds=thresholds,
            tip_variance=noise,
        )(Y)
        return torch.cat(
            [
                posterior.mean,
                posterior.variance,
                posterior.state_probs[:, 1],
                posterior.quantile(0.3),
                posterior.density(0.2),
            ]
        )

    inputs = [tensor(value, requires_grad=True) for value in (0.7, 0.2, [0.0, 0.6], 0.1)]
    assert torch.autograd.gradcheck(summary, inputs, eps=1e-5, fast_mode=True)


def test_training_finds_the_optimum():
    tree = tt.Tree([10] * 10 + [-1], [1.0] * 10 + [0.0], list("abcdefghij"))
    module = tt.AncestralPosterior(tree, root_mean=nn.Parameter(tensor(0.0)))
    y = tensor([1] * 8 + [0] * 2)
    optimiser, before = torch.optim.SGD(module.parameters(), lr=0.15), module(y)
    for _ in range(30):
        optimiser.zero_grad()
        (-module(y).log_likelihood).backward()
        optimiser.step()
    close(module.root_mean, stats.norm.ppf(0.8))
    close(before.log_likelihood, 10 * math.log(0.5))


def test_it_is_a_module():
    process = tt.OrnsteinUhlenbeck(nn.Parameter(torch.tensor(0.5)), optimum=torch.tensor(0.1))
    module = tt.AncestralPosterior(FIVE, process, thresholds=(0.0, nn.Parameter(torch.tensor(0.5))))
    assert set(dict(module.named_parameters())) == {"alpha", "thresholds_1"}
    assert module(Y.float()).mean.dtype == torch.float32
    assert module.double()(Y.float()).mean.dtype == torch.float64
    copy = pickle.loads(pickle.dumps(module))
    copy.load_state_dict(module.state_dict() | {"optimum": tensor(1.0)})
    close(copy(Y).mean, tt.AncestralPosterior(FIVE, tt.OrnsteinUhlenbeck(0.5, 1.0), thresholds=(0, 0.5))(Y).mean)
    assert module.to("meta").alpha.is_meta


def test_impossible_data_have_no_posterior():
    with pytest.warns(tt.DataWarning, match="'a', 'b'"):
        probs = tt.AncestralPosterior(tt.Tree.from_newick("((a:0,b:0):1,c:1);"))(
            tensor([[0, 1, 1], [1, 1, 0]])
        ).state_probs
    assert probs[0].isnan().all()
    close(probs[1, 3], [0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile(1.0), "probs"),
        (lambda p: p.density(0.0, 9), "nodes"),
        (lambda p: p.cdf(torch.zeros(4, 2)), "points"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(ValueError, match=message):
        call(tt.AncestralPosterior(FIVE, thresholds=(0, 1))(Y))
