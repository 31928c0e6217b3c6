"""The threshold likelihood against independent answers, under both executors."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    FIVE,
    NAN,
    THREE,
    Slow,
    box_probability,
    close,
    covariance,
    one_hot,
    orthant,
    ou_moments,
    patterns,
    tensor,
    trees,
)
from scipy import integrate, special, stats

import torchthresh as tt
from torchthresh.io.trees.files import with_tip_order


def twins(length):
    return tt.Tree.from_newick(f"((a:{length},b:{length}):1,c:1);")


def test_orthants(method):
    for y in patterns(3):
        expected = orthant(covariance(THREE)[:3, :3] + 0.3, 2 * y.numpy() - 1)
        close(tt.PhyloThreshold(THREE, root_variance=0.3, method=method).log_prob(y), math.log(expected), 1e-7)


@pytest.mark.parametrize("length", [1e-3, 1e-7, 1e-12, 1e-18])
def test_conflicting_twins(length, method):
    expected = math.atan2(math.sqrt(length * (2 + length)), 1) / (4 * math.pi)
    close(tt.PhyloThreshold(twins(length), method=method).log_prob(tensor([0, 1, 1])), math.log(expected))


@pytest.mark.parametrize("length", [1e-3, 1e-8, 1e-16, 0])
def test_agreeing_twins(length, method):
    expected = 1 / 4 - math.atan2(math.sqrt(length * (2 + length)), 1) / (4 * math.pi)
    close(tt.PhyloThreshold(twins(length), method=method).log_prob(tensor([1, 1, 0])), math.log(expected))


def test_unresolvable_tips_are_named_and_the_value_is_close():
    with pytest.warns(tt.AccuracyWarning, match="'a', 'b'") as caught:
        value = tt.PhyloThreshold(twins(1e-12)).log_prob(tensor([[1, 1, 0]] * 2))
    assert len(caught) == 1
    close(value, math.log(1 / 4), 1e-5)


@pytest.mark.parametrize("root_mean", [-3.0, -40.0, -1e3, -1e6])
def test_far_tails(root_mean, method):
    star = tt.Tree.from_newick("(a:1,b:4,c:0.01);")
    expected = special.log_ndtr(root_mean / np.array([1, 2, -0.1])).sum()
    value = tt.PhyloThreshold(star, root_mean=root_mean, method=method).log_prob(tensor([1, 1, 0]))
    close(value, expected, max(1e-6, 1e-13 * abs(expected)))


@pytest.mark.parametrize("root_variance", [0.5, 1e4, 1e12])
def test_star_with_a_vague_root(root_variance, method):
    star = tt.Tree([60] * 60 + [-1], [1.0] * 60 + [0.0], [str(tip) for tip in range(60)])
    integrand = lambda x: math.exp(20 * special.log_ndtr(x) + 40 * special.log_ndtr(-x) - x * x / (2 * root_variance))  # noqa: E731
    expected = integrate.quad(integrand, -3, 3, epsabs=0)[0] / math.sqrt(2 * math.pi * root_variance)
    close(
        tt.PhyloThreshold(star, root_variance=root_variance, method=method).log_prob(tensor([1] * 20 + [0] * 40)),
        math.log(expected),
    )


def test_ornstein_uhlenbeck_against_scipy(method):
    mean, cov = ou_moments(FIVE, 1.3, 0.4, 2.0, -0.5, 0.2)
    offset, kept = np.array([0.1, -0.2, 0.3, 0.0, 0.5]), [0, 1, 3, 4]
    cov = cov[np.ix_(kept, kept)] + 0.1 * np.eye(4)
    expected = box_probability((mean[:5] + offset)[kept], cov, [0, -np.inf, 0.7, 0], [0.7, 0, np.inf, 0.7])
    model = tt.PhyloThreshold(
        FIVE,
        tt.OrnsteinUhlenbeck(1.3, 0.4, 2.0),
        root_mean=-0.5,
        root_variance=0.2,
        thresholds=(0, 0.7),
        offset=offset,
        tip_variance=0.1,
        method=method,
    )
    close(model.log_prob(tensor([1, 0, NAN, 2, 1])).exp(), expected, 3e-7)


@pytest.mark.parametrize("alpha", [0.0, 8.0, 60.0, 1e4, 1e9])
def test_strong_pull_on_a_tree_with_a_fossil(alpha):
    tree = tt.Tree.from_newick("((a:0.02,b:0.03):2,c:0.05);")
    cov = ou_moments(tree, alpha, 0, 1, 0, 0.1)[1] if alpha else covariance(tree) + 0.1
    close(
        tt.PhyloThreshold(tree, tt.OrnsteinUhlenbeck(alpha), root_variance=0.1).log_prob(tensor([1, 0, 1])).exp(),
        orthant(cov[:3, :3], [1, -1, 1]),
        1e-7,
    )


def test_a_pull_that_compounds_over_many_branches(method):
    tree = tt.Tree.from_newick("(" * 12 + "a:1,b:1" + "".join(f"):1,m{tip}:1" for tip in range(11)) + ");")
    model = tt.PhyloThreshold(tree, tt.OrnsteinUhlenbeck(70.0, 0.1, 140.0), method=method)
    y = tensor([0, 1] + [NAN] * 11)
    close(model.log_prob(y), stats.norm.logcdf([0.1, -0.1]).sum())
    close(model.ancestral(y).state_probs[2:-1, 1], stats.norm.cdf(0.1))


@pytest.mark.parametrize(("root_mean", "slope"), [(0.0, 0.0), (4.0, 0.0), (0.0, -2.0)])
def test_against_slow_pruning(root_mean, slope, method):
    tree = tt.simulate_tree(25, seed=1)
    tree = tt.Tree(tree.parents, tree.branch_lengths + 0.01 * (tree.parents >= 0), tree.tip_names)
    x = torch.randn(25, dtype=torch.float64)
    y = tt.PhyloThreshold(tree, thresholds=(0, 0.5), offset=x).sample()
    expected = Slow.threshold(tree, one_hot(y, 3), (0, 0.5), slope * x.numpy(), root_mean=root_mean).log_likelihood
    close(
        tt.PhyloThreshold(tree, root_mean=root_mean, thresholds=(0, 0.5), offset=slope * x, method=method).log_prob(y),
        expected,
    )


@given(
    trees(max_tips=5),
    st.floats(-2, 2),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([0.0, 0.7, 6.0]),
    st.sampled_from([(0.0,), (-0.2, 0.3)]),
)
def test_all_patterns_sum_to_one(method, tree, root_mean, root_variance, alpha, thresholds):
    offset = torch.linspace(-0.3, 0.3, tree.num_tips, dtype=torch.float64)
    model = tt.PhyloThreshold(
        tree,
        tt.OrnsteinUhlenbeck(alpha),
        root_mean=root_mean,
        root_variance=root_variance,
        thresholds=thresholds,
        offset=offset,
        method=method,
    )
    close(model.log_prob(patterns(tree.num_tips, len(thresholds) + 1)).logsumexp(0), 0)


@given(trees(max_tips=12), st.randoms(use_true_random=False), st.sampled_from([1e-100, 1e-9, 7.0, 1e100]))
def test_tip_order_and_scale_do_not_matter(tree, random, scale):
    y = tt.PhyloThreshold(tree, root_mean=0.3).sample()
    order = random.sample(range(tree.num_tips), tree.num_tips)
    shuffled = with_tip_order(tree, tuple(tree.tip_names[tip] for tip in order))
    rescaled = tt.PhyloThreshold(shuffled, tt.Brownian(scale**2), root_mean=0.3 * scale)
    close(rescaled.log_prob(y[order]), tt.PhyloThreshold(tree, root_mean=0.3).log_prob(y))


def test_polytomies_resolve_any_way(method):
    texts = [
        "(a:1,b:2,c:0.01,d:1,e:3)",
        "((((a:1,b:2):0,c:0.01):0,d:1):0,e:3)",
        "((a:1,(b:2):0):0,((c:0.01,d:1):0,e:3):0)",
    ]
    values = [
        tt.PhyloThreshold(tt.Tree.from_newick(f"({text}:1,f:1);"), method=method).log_prob(tensor([1, 0, 1, 1, 0, 1]))
        for text in texts
    ]
    close(torch.stack(values), values[0].item(), 1e-7)


@pytest.mark.slow
def test_sample_frequencies():
    process = tt.OrnsteinUhlenbeck(0.8, 0.2, 1.5)
    model = tt.PhyloThreshold(
        THREE,
        process,
        root_mean=-0.3,
        root_variance=0.4,
        thresholds=(0, 0.6),
        offset=tensor([0.2, 0, -0.1]),
        tip_variance=0.2,
    )
    draws = model.sample((100_000,))
    counts = torch.bincount((draws @ tensor([9, 3, 1])).long(), minlength=27).numpy()
    expected = model.log_prob(patterns(3, 3)).softmax(0).numpy() * 100_000
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_liabilities_behind_a_sample():
    model = tt.PhyloThreshold(FIVE, tt.OrnsteinUhlenbeck(1.3, 0.4, 2.0), root_mean=-0.5, root_variance=0.2, offset=0.1)
    states, liabilities = model.sample_with_liabilities((200_000,))
    mean, cov = ou_moments(FIVE, 1.3, 0.4, 2.0, -0.5, 0.2)
    assert torch.equal(states, (liabilities[:, :5] + 0.1 > 0).double())
    close(liabilities.mean(0), mean, 0.01)
    close(liabilities.T.cov(), cov, 0.01)


def test_impossible_and_certain_data(method):
    rate = tensor(1.0, requires_grad=True)
    values = tt.PhyloThreshold(twins(0), tt.Brownian(rate), method=method).log_prob(tensor([[0, 1, 1], [NAN] * 3]))
    assert values.tolist() == [-math.inf, 0]
    assert torch.autograd.grad(values.logsumexp(0), rate)[0] == 0
    at_root = tt.PhyloThreshold(tt.Tree.from_newick("(a:0,b:1);"), root_mean=0.5, method=method)
    close(at_root.log_prob(tensor([[1, 1], [0, 1]])).exp(), [stats.norm.cdf(0.5), 0])


def test_tips_at_distance_zero_intersect_their_intervals(method):
    model = tt.PhyloThreshold(twins(0), offset=tensor([0.5, -0.25, 0]), method=method)
    close(model.log_prob(tensor([1, 0, NAN])).exp(), stats.norm.cdf(0.25) - stats.norm.cdf(-0.5), 1e-7)


def test_a_ladder_20000_deep():
    depth = 20_000
    tree = tt.Tree.from_newick(
        "(" * depth + "t0:1" + "".join(f",t{tip + 1}:1):0.0001" for tip in range(depth))[:-7] + ";"
    )
    y = torch.full((depth + 1,), NAN, dtype=torch.float64)
    y[[0, 1, depth // 2]] = tensor([1, 0, 1])
    near, far = (depth - 1) * 1e-4, depth // 2 * 1e-4
    cov = np.array([[near + 1, near, far], [near, near + 1, far], [far, far, far + 1]])
    model = tt.PhyloThreshold(tree)
    close(model.log_prob(y), math.log(orthant(cov, [1, -1, 1])))
    y = model.sample()
    close(model.log_prob(y), tt.PhyloThreshold(tree, method=tt.Spectral(1e-9)).log_prob(y))


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-10])
def test_the_tolerance_is_met(tolerance, method):
    tree = tt.simulate_tree(25, seed=2)
    tree = tt.Tree(tree.parents, tree.branch_lengths + 0.01 * (tree.parents >= 0), tree.tip_names)
    y = torch.randint(2, (25,)).double()
    model = tt.PhyloThreshold(tree, method=tt.Spectral(tolerance, method.executor))
    close(model.log_prob(y), Slow.threshold(tree, one_hot(y)).log_likelihood, tolerance)


WILD = [0.0, -1.0, 1e-300, 1e-24, 1e24, 1e300, math.inf, -math.inf, NAN]


@pytest.mark.parametrize(
    "name", ["rate", "alpha", "optimum", "root_mean", "root_variance", "thresholds", "offset", "tip_variance"]
)
def test_no_value_raises_without_validation(name):
    tree = tt.simulate_tree(12, seed=3)
    y, value = tensor([0, 1, 2] * 4), tensor(WILD, requires_grad=True)
    process = {"alpha": 0.5, "optimum": 0.0, "rate": 1.0}
    others = {"thresholds": (0.0, 0.5)}
    shaped = {"thresholds": (0.0, value), "offset": value[:, None] * torch.arange(12), "tip_variance": value[:, None]}
    (process if name in process else others)[name] = shaped.get(name, value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.AccuracyWarning)
        result = tt.PhyloThreshold(tree, tt.OrnsteinUhlenbeck(**process), **others, validate_args=False).log_prob(y)
        result.sum().backward()
    assert result[-1].isnan()
    # With three states, these data are never likely.
    assert not (result > -5).any()


def test_weights_sum_over_patterns(method):
    weights = torch.rand(4, 5, 3, dtype=torch.float64) * 2
    weights[1, :3] = tensor([[1, 0, 1], [0, 1, 1], [0, 0.2, 0.8]])
    weights[2, 0] = NAN
    weights[3] = one_hot([0, 1, NAN, 2, 1], 3)
    model = tt.PhyloThreshold(
        FIVE,
        tt.OrnsteinUhlenbeck(0.5),
        root_mean=0.4,
        thresholds=(0, 0.5),
        offset=torch.randn(5).double(),
        method=method,
    )
    every = patterns(5, 3)
    factors = weights.nan_to_num(1.0)[:, torch.arange(5), every.long()].prod(-1)
    close(model.log_prob_weights(weights), (factors @ model.log_prob(every).exp()).log())


def test_weights_at_distance_zero(method):
    tree = tt.Tree.from_newick("((a:0,b:0,c:0):1,d:0,e:1);")
    model = tt.PhyloThreshold(tree, root_mean=0.3, thresholds=(0, 0.5), offset=tensor([0, 0.2, 0, 0, 0]), method=method)
    weights, every = torch.rand(5, 3, dtype=torch.float64), patterns(5, 3)
    close(
        model.log_prob_weights(weights),
        (weights[torch.arange(5), every.long()].prod(-1) @ model.log_prob(every).exp()).log(),
    )
    weights[0], weights[2] = tensor([1, 0, 1]), tensor([0, 1, 0])
    assert model.log_prob_weights(weights) == -math.inf


@pytest.mark.parametrize(("doubt", "root_mean", "slope"), [(0.2, 0, 0), (0.05, 2, 1), (1e-3, 0, 0), (1e-6, -2, 0)])
def test_many_uncertain_tips(doubt, root_mean, slope, method):
    tree = tt.simulate_tree(60, seed=4)
    tree = tt.Tree(tree.parents, tree.branch_lengths + 0.005 * (tree.parents >= 0), tree.tip_names)
    x = torch.randn(60, dtype=torch.float64)
    weights = one_hot(tt.PhyloThreshold(tree, offset=x).sample()).clamp(doubt, 1 - doubt)
    expected = Slow.threshold(tree, weights, offset=slope * x.numpy(), root_mean=root_mean).log_likelihood
    close(
        tt.PhyloThreshold(tree, root_mean=root_mean, offset=slope * x, method=method).log_prob_weights(weights),
        expected,
    )


def test_threads_give_the_same_values(method):
    tree = tt.simulate_tree(300, seed=5)
    root = torch.randn(40, dtype=torch.float64, requires_grad=True)
    model = tt.PhyloThreshold(tree, root_mean=root, method=method)
    y, results = model.sample(), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        value = model.log_prob(y)
        results.append(torch.stack([value, torch.autograd.grad(value.sum(), root, retain_graph=True)[0]]))
    close(*results, 0.0 if method.executor == "auto" else 1e-11)  # Tensor steps group the rows differently.
