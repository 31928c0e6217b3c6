"""Each compiled path against its tensor twin: values, gradients and second derivatives."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import NAN, close, markov_log_likelihood, one_hot, tensor, trees

import torchthresh as tt
from torchthresh.models.latent.spec import LatentSpec
from torchthresh.models.shortcuts import SearchHints
from torchthresh.processes.noncentral import NoncentralGamma

TWINNED = (
    "solvers.gaussian",
    "solvers.markov",
    "pruning.spectral.levy",
    "processes.noncentral",
    "pruning.mesh.quadrature",
)


def both_ways(score, point, tolerance=1e-8):
    found = []
    for compiled in True, False:
        with contextlib.ExitStack() as stack:
            for module in () if compiled else TWINNED:
                stack.enter_context(mock.patch(f"torchthresh.{module}.are_plain", return_value=False))
            free = tensor(point, requires_grad=True)
            value = score(free)
            (first,) = torch.autograd.grad(value.sum(), free, retain_graph=True)
            (again,) = torch.autograd.grad(value.sum(), free, create_graph=True)
            found.append([value, first, torch.autograd.grad(again @ free.detach().cos(), free)[0]])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, tolerance * (1 + float(theirs.detach().abs().max())))


@given(trees(), st.sampled_from([0.0, 0.7, 30.0, 3000.0]))
def test_gaussian(tree, alpha):
    y = torch.randn(2, tree.num_tips, dtype=torch.float64)
    y[0, 0] = NAN

    def score(p):
        process, lengths = tt.OrnsteinUhlenbeck(alpha * p[0], p[1], p[2]), tensor(tree.branch_lengths) * p[3]
        options = {"root_mean": p[4], "root_variance": p[5], "tip_variance": p[6], "branch_lengths": lengths}
        return tt.PhyloNormal(tree, process, offset=p[7] * y[1].abs(), **options).log_prob(y + p[8])

    both_ways(score, [1.0, 0.3, 0.8, 1.2, -0.4, 0.2, 0.05, 0.6, 1.1])


@given(
    trees(),
    st.integers(2, 5),
    st.sampled_from([1e-3, 1.0, 40.0]),
    st.sampled_from(["flat", "stationary", "fitzjohn", None]),
)
def test_markov(tree, size, speed, root):
    rates, weights = torch.rand(2, size, size).double() + 0.1, torch.rand(tree.num_tips, size).double() + 0.01

    def score(p):
        lengths = (tensor(tree.branch_lengths) + 0.01) * p[0]
        model = tt.PhyloMarkov(
            tree, speed * rates ** p[1], root or (weights[0] * p[2]).softmax(0), branch_lengths=lengths
        )
        return model.log_prob_weights(weights ** p[3])

    both_ways(score, [1.1, 0.9, 0.5, 1.3], 1e-7)


@pytest.mark.parametrize("speed", [1e-12, 1e-4, 1.0, 1e7])
def test_far_states_keep_their_digits(speed):
    """Five steps up, with none back: a Poisson probability."""
    from scipy import stats

    tree, rates = tt.Tree.from_newick("(a:1,b:0);"), np.eye(7, k=1) * min(speed, 600.0)
    close(tt.PhyloMarkov(tree, rates, np.eye(7)[0]).log_prob([5, 0]), stats.poisson.logpmf(5, min(speed, 600.0)), 1e-9)
    full, y = np.array([[0, 2, 1], [1, 0, 3], [1e-3, 1, 0]]) * speed, [2, 0]
    close(tt.PhyloMarkov(tree, full).log_prob(y), markov_log_likelihood(tree, full, one_hot(y, 3)), 1e-7)


def test_a_rate_of_0_has_its_gradient():
    tree = tt.Tree.from_newick("((a:1,b:0.5):1,c:2);")
    both_ways(
        lambda p: tt.PhyloMarkov(tree, [[0, p[0], p[1]], [p[2], 0, p[0]], [p[1], p[1], 0]]).log_prob([0, 2, 1]),
        [0.5, 0.0, 0.0],
    )


@settings(max_examples=6)
@given(trees(awkward=False), st.sampled_from([tt.GaussianJumps, tt.VarianceGamma, None]))
def test_jumps(tree, kind):
    y = torch.arange(tree.num_tips) % 2

    def score(p):
        process = kind(p[0], p[1], p[2]) if kind else tt.ExponentialJumps(p[0], p[1], 0.3, p[1] / 2, p[2])
        options = {"root_mean": p[3] * tensor([1, -1]), "branch_lengths": tensor(tree.branch_lengths) * p[4]}
        return tt.PhyloThreshold(tree, process, **options).log_prob(y)

    both_ways(score, [0.8, 0.5, 0.7, 0.3, 1.2], 1e-7)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize("options", [{}, {"residual": True}, {"tip_variance": 0.02}])
@pytest.mark.parametrize("model", ["bm", "ou", "eb", "threshold", "threshold-ou"])
def test_the_short_ways_to_an_optimum_find_the_long_one_s(model, options, monkeypatch):
    tree, x = tt.simulate_tree(70, seed=2), torch.randn(70, dtype=torch.float64)
    process = tt.EarlyBurst(-2.0) if model == "eb" else tt.OrnsteinUhlenbeck(2.0)
    y = tt.PhyloNormal(tree, process, offset=0.2 * x, tip_variance=0.03).sample()
    y = (y > y.median()).double() if "threshold" in model else 50 + y
    quick = tt.fit(tree, y, model, x, **options)
    monkeypatch.setattr(LatentSpec, "concentrated", lambda _: None)
    monkeypatch.setattr(LatentSpec, "hints", SearchHints())
    thorough = tt.fit(tree, y, model, x, **options)
    close(quick.log_likelihood, thorough.log_likelihood, 1e-5)
    assert quick.on_bound == thorough.on_bound
    for name, (estimate, error) in thorough.estimates().items():
        if name not in thorough.on_bound:
            close((np.array(quick.estimates()[name]) - [estimate, error]) / error, 0, 0.01)


@pytest.mark.parametrize("shape", [1e-3, 0.7, 1.0, 4.0, 30.0, 5e3])
def test_the_noncentral_gamma(shape):
    intensity, points = tensor([0.0, 1e-3, 2.0, 11.0, 12.0, 400.0])[:, None], tensor([1e-6, 0.3, 9.0, 11.0, 380.0])
    weights = 1 / (1 + shape + intensity + points)
    both_ways(
        lambda p: weights * NoncentralGamma(shape * p[0], intensity * p[1], p[2]).log_prob(points * p[3]),
        [1.0, 0.9, 1.1, 1.0],
    )


@pytest.mark.slow
def test_meshes():
    tree = tt.Tree.from_newick("((a:0.4,b:0.6):0.5,c:0.8);")
    both_ways(lambda p: tt.PhyloTrait(tree, tt.CoxIngersollRoss(*p)).log_prob([0.7, 1.2, 1.0]), [1.0, 1.1, 0.5])


@pytest.mark.parametrize(("count", "r"), [(2, 0.0), (2, -0.95), (3, 0.4)])
def test_several_liabilities(count, r):
    tree, found = tt.Tree.from_newick("((a:0.4,b:0.6):0.5,c:0.8,(d:0.05,e:0.1):1);"), []
    y = torch.arange(5 * count).view(count, 5) % 3 % 2
    for executor in "auto", "torch":
        p = tensor([r, 0.3, 1.2], requires_grad=True)
        options = {"root_mean": p[1] * torch.ones(count), "method": tt.Spectral(1e-3, executor)}
        matrix = torch.eye(count) + p[0] * (1 - torch.eye(count))
        value = tt.PhyloMultiThreshold(tree, tt.Brownian(p[2]), correlation=matrix, **options).log_prob(y)
        found.append(torch.cat([value[None], torch.autograd.grad(value, p)[0]]))
    close(*found, 1e-8)
