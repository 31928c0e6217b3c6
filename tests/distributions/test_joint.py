"""Correlated and unordered traits, against SciPy's multivariate normal, sums over patterns, and single traits."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIVE, NAN, THREE, close, covariance, ou_moments, patterns, tensor, trees, with_probe
from scipy import stats

import torchthresh as tt

FINE = tt.Spectral(1e-6)
TWO = tt.Tree.from_newick("((a:0.4,b:0.6):0.5);")
AWKWARD = tt.Tree.from_newick("(((a:0.01,b:0):0.4,c:0,d:0.3):0,((e:0.7):0.1,f:0.25,(g:0,h:0):0.1):0.35,i:0);")
TRIPLE = [[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]]


def matrix(r):
    return [[1.0, r], [r, 1.0]]


def box(mean, cov, lower, upper):
    seen = np.isfinite(lower) | np.isfinite(upper)
    law = stats.multivariate_normal(
        mean[seen], cov[np.ix_(seen, seen)], abseps=1e-8, releps=1e-6, maxpts=300_000, seed=1
    )
    return law.cdf(upper[seen], lower_limit=lower[seen])


def bounds(y, thresholds):
    edges = [np.array([-np.inf, *each, np.inf]) for each in thresholds]
    ends = [
        (-np.inf, np.inf) if math.isnan(state) else own[int(state) : int(state) + 2]
        for row, own in zip(y, edges, strict=True)
        for state in row
    ]
    return np.array(ends).T


@pytest.mark.parametrize("r", [-0.9, 0.3, 0.97])
@pytest.mark.parametrize("y", [[[1, 0, 1], [0, 2, 1]], [[1, NAN, 0], [NAN, 1, 2]]])
def test_a_pair_with_everything_against_scipy(r, y):
    root, offset = np.array([0.3, -0.2]), np.array([[0.1, -0.3, 0.0], [0.4, 0.2, -0.1]])
    noise, thresholds = np.array([[0.2, 0.0, 0.1], [0.3, 0.1, 0.4]]), [(0.0,), (-0.2, 0.6)]
    moments = [ou_moments(THREE, 0.7, 0.5, 1.3, each, 0.4) for each in root]
    sd = np.sqrt(noise).ravel()
    cov = np.kron(matrix(r), moments[0][1][:3, :3]) + np.kron(matrix(-0.5), np.eye(3)) * sd * sd[:, None]
    mean = np.concatenate([each[0][:3] for each in moments]) + offset.ravel()
    model = tt.PhyloMultiThreshold(
        THREE,
        tt.OrnsteinUhlenbeck(0.7, 0.5, 1.3),
        correlation=matrix(r),
        root_mean=root,
        root_variance=0.4,
        thresholds=thresholds,
        offset=offset,
        tip_variance=noise,
        tip_correlation=matrix(-0.5),
    )
    close(model.log_prob(y), math.log(box(mean, cov, *bounds(y, thresholds))), 2e-4)


def test_three_traits_against_scipy():
    y, root = [[1, 0], [0, 0], [1, NAN]], np.array([0.2, -0.4, 0.1])
    exact = box(root.repeat(2), np.kron(TRIPLE, covariance(TWO)[:2, :2]), *bounds(y, [(0.0,)] * 3))
    close(tt.PhyloMultiThreshold(TWO, correlation=TRIPLE, root_mean=root).log_prob(y), math.log(exact), 1e-4)


@pytest.mark.parametrize(("tree", "y"), [(THREE, [2, 0, 1]), (THREE, [1, NAN, 1]), (TWO, [3, 1])])
def test_unordered_states_against_scipy(tree, y):
    count, size = len(y), 3 if tree is THREE else 4
    generator = np.random.default_rng(1)
    root, offset, noise = (
        generator.normal(size=size),
        generator.normal(0, 0.3, (size, count)),
        generator.random((size, count)),
    )
    cov = (np.kron(np.eye(size), covariance(tree)[:count, :count] + 0.3) + np.diag(noise.ravel())) / 2
    unit = np.eye(size * count).reshape(size, count, -1)
    rows = np.array([unit[int(s), i] - unit[k, i] for i, s in enumerate(y) if s == s for k in range(size) if k != s])
    exact = box(
        rows @ (root[:, None] + offset).ravel(), rows @ cov @ rows.T, np.zeros(len(rows)), np.full(len(rows), np.inf)
    )
    model = tt.PhyloUnordered(tree, root_mean=root, root_variance=0.3, offset=offset, tip_variance=noise)
    close(model.log_prob(y), math.log(exact), 1e-4)


@pytest.mark.slow
@settings(max_examples=12)
@given(trees(max_tips=3), st.floats(-0.9, 0.9), st.floats(-1, 1), st.sampled_from([0.0, 0.3]), st.floats(-8, 8))
def test_patterns_sum_to_one(tree, r, root, noise, log_rate):
    lengths = np.where((tree.branch_lengths > 0) & (tree.branch_lengths < 0.01), 0.02, tree.branch_lengths)
    unit = math.exp(log_rate)
    options = {"branch_lengths": lengths * unit**2, "tip_variance": noise * unit**2}
    pair = tt.PhyloMultiThreshold(tree, correlation=matrix(r), root_mean=(root * unit, 0.1 * unit), **options)
    close(pair.log_prob(patterns(2 * tree.num_tips).view(-1, 2, tree.num_tips)).exp().sum(), 1, 1e-5)
    unordered = tt.PhyloUnordered(tree, root_mean=(0.013 * unit, root * unit, r * unit + 0.001 * unit), **options)
    close(unordered.log_prob(patterns(tree.num_tips, 3)).exp().sum(), 1, 1e-5)


@pytest.mark.parametrize("process", [tt.Brownian(2.0), tt.OrnsteinUhlenbeck(1.0, 0.3), tt.PagelLambda(0.6)])
@pytest.mark.parametrize("tree", [AWKWARD, tt.simulate_tree(40, 2)])
def test_with_no_correlation_it_is_the_single_traits(process, tree):
    options = {"root_mean": tensor([0.4, -3.0]), "thresholds": tensor([[0.0, 0.5], [-3.2, -1.0]])}
    singles = tt.PhyloThreshold(tree, process, **options, method=tt.Spectral(1e-8))
    y = singles.sample()
    y[0, 1], y[1, 6], y[:, 4] = NAN, NAN, NAN
    pair = tt.PhyloMultiThreshold(tree, process, correlation=torch.eye(2), **options)
    close(pair.log_prob(y), singles.to_event(1).log_prob(y), 1e-5)
    found, expected = pair.ancestral(y), singles.ancestral(y)
    for name in "state_probs", "mean", "variance":
        close(getattr(found, name), getattr(expected, name), 1e-4)
    close(found.joint_probs, expected.state_probs[0, :, :, None] * expected.state_probs[1, :, None, :], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tip_variance": 0.2}, {"root_variance": 1e8}])
def test_two_unordered_states_are_the_threshold_model(options):
    tree = tt.simulate_tree(30, 3)
    offset, y = torch.randn(2, 30, dtype=torch.float64), tt.PhyloThreshold(tree, tip_variance=0.3).sample()
    y[5] = NAN
    found = tt.PhyloUnordered(tree, root_mean=(1.0, 1.4), offset=offset, **options).ancestral(y)
    expected = tt.PhyloThreshold(tree, root_mean=0.4, offset=offset[1] - offset[0], **options).ancestral(y)
    close(found.state_probs, expected.state_probs, 1e-4)
    if "tip_variance" in options:
        close(found.log_likelihood, expected.log_likelihood, 1e-5)


def test_relabelling_changes_nothing():
    tree, root = tt.simulate_tree(30, 4), tensor([0.0, 0.7, -0.4])
    y = tt.PhyloUnordered(tree, root_mean=root).sample()
    expected = tt.PhyloUnordered(tree, root_mean=root).ancestral(y)
    for order in map(torch.tensor, itertools.permutations(range(3))):
        found = tt.PhyloUnordered(tree, root_mean=root[order] + 5).ancestral(order.argsort()[y.long()])
        close(found.log_likelihood, expected.log_likelihood, 1e-5)
        close(found.state_probs, expected.state_probs[:, order], 1e-4)
    pair = tt.PhyloMultiThreshold(tree, correlation=matrix(0.6), root_mean=(0.3, -0.2))
    first, second = y = pair.sample()
    flipped = tt.PhyloMultiThreshold(tree, correlation=matrix(-0.6), root_mean=(0.2, 0.3))
    close(flipped.log_prob(torch.stack([1 - second, first])), pair.log_prob(y), 1e-5)


@pytest.mark.parametrize("node", [5, 6, 7, 8])
def test_ancestral_probabilities_are_likelihood_ratios(node):
    probed, y = with_probe(FIVE, node), tensor([[1, 0, NAN, 1, 0], [2, 1, 0, NAN, 0]])
    options = {"correlation": matrix(0.7), "thresholds": [(0.0,), (0.0, 0.5)], "root_variance": 0.5, "method": FINE}
    states = tensor(list(itertools.product(range(2), range(3))))[:, :, None]
    each = tt.PhyloMultiThreshold(probed, **options).log_prob(torch.cat([states, y.expand(6, 2, 5)], dim=-1))
    close(tt.PhyloMultiThreshold(FIVE, **options).ancestral(y).joint_probs[node].flatten(), each.softmax(0), 1e-5)
    options = {"root_mean": (0.0, 0.3, -0.2), "root_variance": 0.5, "method": FINE}
    each = tt.PhyloUnordered(probed, **options).log_prob(torch.cat([states[:3, 1], y[1].expand(3, 5)], dim=-1))
    close(tt.PhyloUnordered(FIVE, **options).ancestral(y[1]).state_probs[node], each.softmax(0), 1e-5)


@pytest.mark.slow
def test_samples_have_the_patterns_probabilities_and_the_posteriors_moments():
    options = {
        "offset": [[0.2, 0.0, -0.3], [0.0, 0.1, 0.4]],
        "tip_variance": [[0.3], [0.1]],
        "tip_correlation": matrix(-0.6),
    }
    pair = tt.PhyloMultiThreshold(
        THREE, tt.OrnsteinUhlenbeck(0.5), correlation=matrix(0.7), root_variance=0.4, **options
    )
    states, liabilities = pair.sample_with_liabilities((200_000,))
    counts = torch.bincount((states.flatten(1) @ tensor([32, 16, 8, 4, 2, 1])).long(), minlength=64)
    expected = pair.log_prob(patterns(6).view(-1, 2, 3)).exp()
    assert stats.chisquare(counts, expected / expected.sum() * 200_000).pvalue > 1e-3
    y = tensor([[1, 1, NAN], [1, NAN, 0]])
    kept = (y.isnan() | (states == y)).all(-1).all(-1)
    found = pair.ancestral(y)
    close(found.mean, liabilities[kept].mean(0), 0.02)
    close(found.variance, liabilities[kept].var(0), 0.02)
    close(found.state_probs[:, :3, 1], states[kept].mean(0), 0.01)

    unordered = tt.PhyloUnordered(THREE, root_mean=(0.0, 0.4, -0.3), tip_variance=[[0.5], [0.0], [0.2]])
    counts = torch.bincount((unordered.sample((100_000,)) @ tensor([9, 3, 1])).long(), minlength=27)
    expected = unordered.log_prob(patterns(3, 3)).exp()
    assert stats.chisquare(counts, expected / expected.sum() * 100_000).pvalue > 1e-3


SCORES = {
    "pair": lambda p: tt.PhyloMultiThreshold(
        AWKWARD,
        tt.OrnsteinUhlenbeck(p[0], p[1], p[2]),
        correlation=matrix(p[3]),
        root_mean=(p[4], 0.2),
        thresholds=[(0.0,), (0.0, p[5])],
        offset=p[1] * torch.arange(9) / 20,
        method=FINE,
    ).log_prob([[1, 1, 1, 0, NAN, 1, 0, NAN, 1], [1, 1, NAN, 2, 0, 0, NAN, 1, 1]]),
    "noise": lambda p: tt.PhyloMultiThreshold(
        THREE,
        correlation=matrix(-p[0] / 2),
        root_variance=p[1],
        tip_variance=[[p[2]], [p[3]]],
        tip_correlation=matrix(p[4]),
        branch_lengths=p[1:],
        method=FINE,
    ).log_prob([[1, 0, 1], [0, 0, 1]]),
    "unordered": lambda p: tt.PhyloUnordered(
        FIVE, tt.EarlyBurst(-p[0], p[1]), root_mean=p[2:5], tip_variance=[[p[5]], [0.0], [p[0]]], method=FINE
    ).log_prob([0, 2, 1, NAN, 1]),
    "three": lambda p: tt.PhyloMultiThreshold(
        TWO, correlation=torch.eye(3) + p[0] / 2 * (tensor(TRIPLE) - torch.eye(3)), root_mean=p[1:4], method=FINE
    ).log_prob([[1, 0], [0, 0], [1, 1]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SCORES)
def test_first_and_second_derivatives(case):
    point, direction = (
        tensor([1.1, 0.6, 0.9, 0.7, 0.3, 0.8], requires_grad=True),
        tensor([0.5, -0.3, 0.8, 0.6, -0.7, 0.4]),
    )
    (gradient,) = torch.autograd.grad(SCORES[case](point), point, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient @ direction, point)
    with torch.no_grad():
        far_below, below, at, above, far_above = (SCORES[case](point + 0.02 * k * direction) for k in range(-2, 3))
    close(gradient @ direction, (8 * (above - below) - far_above + far_below) / 0.24, 1e-4)
    close(curvature @ direction, (16 * (above + below) - 30 * at - far_above - far_below) / 0.0048, 5e-3)


def test_the_gradient_is_the_same_when_messages_are_made_again(monkeypatch):
    def gradient():
        point = tensor([1.1, 0.6, 0.9, 0.7, 0.3, 0.8], requires_grad=True)
        return torch.autograd.grad(SCORES["unordered"](point), point)[0]

    expected = gradient()
    monkeypatch.setattr("torchthresh.pruning.spectral.joint.rule._KEPT_POINTS", 0)
    monkeypatch.setattr("torchthresh.pruning.spectral.joint.rule.LARGE_TIP", 0)
    close(gradient(), expected, 1e-12)


def test_no_tensor_is_made_on_the_default_device():
    def results():
        r = torch.tensor(0.4, dtype=torch.float64, device="cpu", requires_grad=True)
        y = torch.tensor([[1, 0, 1], [0, 2, NAN]], dtype=torch.float64, device="cpu")
        pair = tt.PhyloMultiThreshold(THREE, correlation=matrix(r), thresholds=[(0.0,), (0.0, 1.0)], tip_variance=0.1)
        unordered = tt.PhyloUnordered(THREE, root_mean=(0.0, r, 0.1))
        (gradient,) = torch.autograd.grad(pair.log_prob(y) + unordered.log_prob(y[1]), r, create_graph=True)
        assert pair.sample().is_cpu
        assert unordered.sample().is_cpu
        found = (
            gradient,
            *torch.autograd.grad(gradient, r),
            pair.ancestral(y).mean,
            unordered.ancestral(y[1]).state_probs,
        )
        return torch.cat([each.flatten() for each in found])

    with torch.device("meta"):
        found = results()
    close(found, results(), 1e-12)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("case", ["noise", "unordered"])
def test_cuda_agrees_with_the_cpu(case):
    points = [tensor([1.1, 0.6, 0.9, 0.7, 0.3, 0.8], device=device, requires_grad=True) for device in ("cuda", "cpu")]
    close(*(torch.autograd.grad(SCORES[case](point), point)[0].cpu() for point in points))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_transforms_and_tracing():
    def score(r):
        return tt.PhyloMultiThreshold(THREE, correlation=matrix(r), validate_args=False).log_prob(
            [[1, 0, 1], [1, 1, 0]]
        )

    points = tensor([0.2, 0.8], requires_grad=True)
    close(torch.func.vmap(torch.func.grad(score))(points), torch.autograd.grad(score(points).sum(), points)[0], 1e-9)
    close(torch.func.hessian(score)(points[0]), torch.autograd.functional.hessian(score, points[0]), 1e-9)
    traced = torch.jit.trace(score, points[0], check_trace=False)(points[1])
    close(traced, score(points[1]), 1e-9)
    close(*(torch.autograd.grad(value, points)[0] for value in (traced, score(points[1]))), 1e-9)


def test_averages_over_draws_and_over_trees_keep_the_traits_apart():
    y, models = (
        tensor([[1, 1, 1], [0, 0, 1]]),
        [tt.PhyloMultiThreshold(THREE, correlation=matrix(r)) for r in (0.1, 0.7)],
    )
    found = tt.average_ancestral(tt.PhyloMultiThreshold(THREE, correlation=matrix(tensor([0.1, 0.7]))), y)
    close(found.state_probs, sum(each.ancestral(y).state_probs for each in models) / 2)
    mixture = tt.PhyloMixture(models)
    close(mixture.log_prob(y).exp(), sum(each.log_prob(y).exp() for each in models) / 2)
    assert mixture.sample((4,)).shape == (4, *mixture.event_shape) == (4, 2, 3)


def test_noise_in_only_one_trait():
    y, options = tensor([[1, 0, 1], [1, 1, 0]]), {"root_variance": 1.0, "tip_variance": [[0.3], [0.0]]}
    found = tt.PhyloMultiThreshold(THREE, correlation=matrix(0.0), **options).ancestral(y)
    expected = tt.PhyloThreshold(THREE, **options).ancestral(y)
    for name in "mean", "variance", "state_probs":
        close(getattr(found, name), getattr(expected, name), 1e-4)
    tied = tt.Tree.from_newick("((a:0,b:1):1,c:1);")
    with pytest.raises(ValueError, match="noise in only some"):
        tt.PhyloMultiThreshold(tied, correlation=matrix(0.0), **options).ancestral(y)


def test_tips_at_distance_zero():
    tree = tt.Tree.from_newick("((a:0,b:0):1,c:1);")
    assert tt.PhyloMultiThreshold(tree, correlation=matrix(0.5)).log_prob([[1, 1, 0], [1, 0, 0]]) == -math.inf
    unordered = tt.PhyloUnordered(tree, root_mean=(0.0, 0.0, 0.0))
    assert unordered.log_prob([1, 2, 0]) == -math.inf
    close(unordered.log_prob([2, 2, 0]), math.log(1 / 9), 1e-5)
    close(unordered.ancestral([2, NAN, 0]).state_probs[[1, 3]], [[0, 0, 1]] * 2, 1e-5)
    close(
        tt.PhyloUnordered(tt.Tree.from_newick("((a:1e-14,b:1e-14):1,c:1);"), root_mean=(0.0,) * 3).log_prob([2, 2, 0]),
        math.log(1 / 9),
        1e-5,
    )


def test_what_is_too_large_is_refused():
    tree = tt.simulate_tree(200, 1)
    options = {"correlation": torch.eye(6)}
    with pytest.raises(ValueError, match=r"6 liabilities on 200 tips.*Use correlations"):
        tt.PhyloMultiThreshold(tree, **options).log_prob(torch.zeros(6, 200))
    with pytest.warns(tt.AccuracyWarning, match="Use correlations"):
        assert tt.PhyloMultiThreshold(tree, **options, validate_args=False).log_prob(torch.zeros(6, 200)) == -math.inf


WILD = {
    "correlation": lambda p: {"correlation": matrix(p)},
    "near one": lambda p: {"correlation": matrix(1 - p)},
    "rate": lambda p: {"process": tt.Brownian(p), "root_mean": 0.3},
    "pull": lambda p: {"process": tt.OrnsteinUhlenbeck(p)},
    "root": lambda p: {"root_mean": (p, -p)},
    "root variance": lambda p: {"root_variance": p},
    "noise": lambda p: {"tip_variance": [[p], [0.1]]},
    "threshold": lambda p: {"thresholds": [(0.0,), (0.0, p)]},
}


@pytest.mark.filterwarnings("ignore::torchthresh.AccuracyWarning")
@pytest.mark.parametrize("case", WILD)
def test_no_value_raises_without_validation(case):
    for value in 0.0, -1.0, 1e-200, 1e-12, 50.0, 1e12, 1e200, math.inf, NAN:
        parameter = tensor(value, requires_grad=True)
        model = tt.PhyloMultiThreshold(
            THREE, **{"correlation": matrix(0.3)} | WILD[case](parameter), validate_args=False
        )
        result = model.log_prob([[1, 0, 1], [1, 1, 0]])
        result.backward()
        assert not result > 0
    assert result.isnan()


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"correlation": 0.5}, None, r"correlation must end in a square matrix"),
        ({"correlation": [[1, 0], [0.6, 0.8]]}, None, r"L @ L\.mT"),
        ({"correlation": matrix(1.0)}, None, "positive definite"),
        ({"tip_correlation": torch.eye(3)}, None, "tip_correlation must end"),
        ({"root_mean": (0.0, 0.0, 0.0)}, None, "one for each trait"),
        ({"thresholds": (0.0, 1.0)}, None, "a sequence for each of the 2 traits"),
        ({"offset": torch.zeros(3, 3)}, None, "a row for each trait"),
        ({"process": tt.GaussianJumps(1.0, 1.0)}, None, "Gaussian process"),
        ({}, [1, 0, 1], "torch.stack"),
        ({}, [[1, 0, 1], [0, 2, 0]], "tip 'b' has 2"),
    ],
)
def test_bad_arguments_are_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        tt.PhyloMultiThreshold(THREE, **{"correlation": matrix(0.2)} | options).log_prob(y)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too large a grid")
def test_nuts_with_an_lkj_prior_matches_quadrature():
    tree = tt.simulate_tree(8, 1)
    y, rough = tensor([[1, 1, 0, 0, 1, 0, 1, 0], [1, 1, 0, 0, 1, 0, 0, 0]]), tt.Spectral(1e-2)

    def model():
        lower = pyro.sample("lower", dist.LKJCholesky(2, 4.0))
        pyro.sample("y", tt.PhyloMultiThreshold(tree, correlation=lower @ lower.mT, method=rough), obs=y)

    chain = pyro.infer.MCMC(pyro.infer.NUTS(model, max_tree_depth=3), 150, 40, disable_progbar=True)
    chain.run()
    grid = torch.linspace(-0.95, 0.95, 20, dtype=torch.float64)
    weights = (tt.PhyloMultiThreshold(tree, correlation=matrix(grid)).log_prob(y) + 3 * (1 - grid**2).log()).softmax(0)
    close(chain.get_samples()["lower"][:, 1, 0].mean(), weights @ grid, 0.12)
