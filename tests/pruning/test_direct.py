"""Weighted tips and jumps, far from where the data would have the parameters; and the gradient in weights."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import FIVE, NAN, THREE, InLogs, close, covariance, misread, one_hot, orthant, patterns, tensor, trees
from scipy import integrate, optimize, special, stats

import torchthresh as tt
from torchthresh.pruning.spectral import rescue
from torchthresh.pruning.spectral.report import Report

AWKWARD = tt.Tree.from_newick("(((a:1e-7,b:0):0.4,c:0,d:0.3):1e-9,((e:0.7):0.1,f:0.25,(g:0,h:0):0.1):0.35,i:0);")
POLYTOMIES = tt.Tree.from_newick("(((a:0.1,b:0):0.4,c:0,d:0.3):0,((e:0.7):0.1,f:0.25,(g:0,h:0):0.1):0.35,i:0.1);")
SISTERS = tt.Tree.from_newick("((a:0.01,b:0.01):1,c:1);")


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def always_direct(patch):
    """Every problem is doubted until direct pruning has done it."""
    patch.setattr(Report, "doubtful", lambda report: report.amplification != 0)
    patch.setattr("torchthresh.pruning.spectral.draws._WORST_ODDS", 0.0)


def weights_of(p, count):
    return torch.stack([p[0] + 0.1 * torch.arange(count), p[1].expand(count), 1 - p[2] * (torch.arange(count) % 2)], 1)


TWINS = {
    "brownian": lambda p: (
        tt.PhyloThreshold(AWKWARD, tt.Brownian(p[3]), root_mean=p[4], thresholds=(0.0, p[5])),
        weights_of(p, 9),
    ),
    "pulled": lambda p: (
        tt.PhyloThreshold(
            POLYTOMIES,
            tt.OrnsteinUhlenbeck(4 * p[3], p[4]),
            root_variance=p[5],
            thresholds=(0.0, 1.0),
            offset=p[4] * torch.arange(9) / 9,
        ),
        weights_of(p, 9),
    ),
    "noisy jumps": lambda p: (
        tt.PhyloThreshold(FIVE, tt.GaussianJumps(*p[3:]), thresholds=(0.0, 1.0), tip_variance=p[0] / 9),
        weights_of(p, 5),
    ),
    "exponential": lambda p: (
        tt.PhyloTrait(FIVE, tt.ExponentialJumps(*p[:5]), tt.Censored(upper=2.0), root=p[5]),
        torch.stack([p[0], tensor(2.0), tensor(NAN), tensor(-0.4), tensor(0.1)]),
    ),
    "counts": lambda p: (
        tt.PhyloTrait(THREE, tt.VarianceGamma(*p[:3]), tt.BinomialCounts(12), root=p[3]),
        tensor([0, 5, 12]),
    ),
}


def answers(case):
    p = tensor([0.3, 0.6, 0.9, 0.7, 0.4, 0.8], requires_grad=True)
    model, data = TWINS[case](p)
    value = model.log_prob_weights(data) if data.dim() == 2 else model.log_prob(data)
    (gradient,) = torch.autograd.grad(value, p, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient @ tensor([0.5, -0.3, 0.8, 0.6, -0.7, 0.4]), p)
    model, data = TWINS[case](p.detach())
    posterior = model.ancestral(data)
    marginals = [posterior.mean, posterior.variance, posterior.quantile(0.3), posterior.cdf(0.45)]
    if data.dim() == 2:
        marginals += [posterior.state_probs.flatten(), posterior.loo_log_probs]
    return value, gradient, curvature, torch.cat(marginals), posterior


@pytest.mark.slow
@pytest.mark.parametrize("case", TWINS)
def test_it_agrees_with_the_spectral_method_where_both_serve(case, monkeypatch):
    expected = answers(case)
    always_direct(monkeypatch)
    solved, solve = [], rescue.solve
    monkeypatch.setattr(rescue, "solve", lambda *arguments: solved.append(1) or solve(*arguments))
    found = answers(case)
    assert solved
    for ours, theirs, tolerance in zip(found, expected, [1e-6, 1e-5, 1e-3, 1e-5], strict=False):
        close(ours, theirs, tolerance)
    draws, mean, sd = found[-1].sample((2000,)), found[-1].mean, found[-1].variance.sqrt()
    assert ((draws.mean(0) - mean).abs() <= 4.5 * sd / math.sqrt(2000) + 1e-4).all()
    assert ((draws.std(0) - sd).abs() <= 0.15 * sd + 1e-4).all()


def stout(count, seed):
    """A simulated tree with no branch too short for the oracle's grid."""
    tree = tt.simulate_tree(count, seed)
    return tt.Tree(tree.parents, np.append(tree.branch_lengths[:-1].clip(min=0.02), 0.0), tree.tip_names)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 9), decades(-12, -0.5), st.floats(-12, 12), decades(-6, 6), st.sampled_from(["auto", "torch"]))
def test_misread_tips_at_any_root(seed, error, distance, rate, executor):
    torch.manual_seed(seed)
    tree = stout(60, seed)
    weights, unit = misread(tt.PhyloThreshold(tree).sample(), error), math.sqrt(rate)
    exact = InLogs.threshold(tree, weights, distance * unit, rate, 0.06 * unit)
    options = {"root_mean": distance * unit, "method": tt.Spectral(executor=executor), "validate_args": False}
    posterior = tt.PhyloThreshold(tree, tt.Brownian(rate), **options).ancestral(weights=weights)
    close(posterior.log_likelihood, exact.log_likelihood)
    close(posterior.mean[60:] / unit, [exact.moments(node)[0] / unit for node in range(60, 119)], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["penguin_morphology", "squamate_limbs"])
def test_trees_with_the_shortest_branches(shared, name, monkeypatch):
    """One all but certain tip makes this a weighted problem, with the value that the tilt can reach for states."""
    tree = tt.read_tree(shared / "data" / name / "tree.nwk")
    y = tt.PhyloThreshold(tree).sample()
    model, weights = tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), root_mean=3.0), one_hot(y)
    expected, tip = model.log_prob(y), tree.branch_lengths[: tree.num_tips].argmax()
    weights[tip] = misread(y[tip], 1e-100)
    always_direct(monkeypatch)
    close(model.log_prob_weights(weights), expected)


def poisson_sum(tree, y, jump_rate, jump_sd, rate, most):
    """Given the number of jumps on each branch, the tips are normal. The third tip is on its own."""
    counts = np.arange(most)
    chances = stats.poisson.logpmf(counts[:, None], jump_rate * tree.branch_lengths[:4])
    variances = rate * tree.branch_lengths[:4] + jump_sd**2 * counts[:, None]
    a, b, shared = variances[:, None, None, 0], variances[None, :, None, 1], variances[None, None, :, 3]
    pair = stats.norm.logpdf(y[0] - y[1], 0, np.sqrt(a + b))
    pair = pair + stats.norm.logpdf((y[0] * b + y[1] * a) / (a + b), 0, np.sqrt(shared + a * b / (a + b)))
    pair += chances[:, None, None, 0] + chances[None, :, None, 1] + chances[None, None, :, 3]
    alone = stats.norm.logpdf(y[2], 0, np.sqrt(variances[:, 2])) + chances[:, 2]
    return special.logsumexp(pair) + special.logsumexp(alone)


@pytest.mark.slow
@given(decades(-6, 1), decades(-1.3, 1), decades(-5, 1), decades(-7, -1), st.floats(-4, 4))
@example(6.18, 0.1**0.5, 1.0, 1e-6, 0.1)
def test_normal_jumps_between_close_sisters(jump_rate, jump_sd, rate, gap, value):
    tree, y = tt.Tree.from_newick(f"((a:{gap},b:{2 * gap}):1,c:1);"), [0.2, value, -0.3]
    model = tt.PhyloTrait(tree, tt.GaussianJumps(jump_rate, jump_sd, rate), validate_args=False)
    close(model.log_prob(y), poisson_sum(tree, y, jump_rate, jump_sd, rate, 80), 2e-6)


def by_contour(cumulant, limits, variance, change):
    """The log density from the cumulant function, along the line through its saddle point."""

    def exponent(s):
        return cumulant(s) + variance * s * s / 2 - s * change

    saddle = optimize.minimize_scalar(exponent, bounds=limits, method="bounded", options={"xatol": 1e-9}).x
    edges = np.append(0, np.geomspace(1e-5, 1, 60)) * 12 / math.sqrt(variance)

    def ratio(k):
        return np.exp(exponent(saddle + 1j * k) - exponent(saddle)).real

    total = sum(integrate.quad(ratio, a, b, epsabs=1e-13, limit=400)[0] for a, b in itertools.pairwise(edges))
    return exponent(saddle) + math.log(total / math.pi)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@settings(max_examples=16)
@given(st.booleans(), decades(-1.5, 2), decades(-2, 0), decades(-2.5, 0.5), st.floats(-12, 12))
def test_one_way_jumps_far_into_their_tails(gamma, often, size, rate, change):
    """A tip below a node with one child has the density of the whole path."""
    if gamma:
        process, limits = tt.VarianceGamma(2 * size**2 * often, 1 / often, rate), (-1 / size, 1 / size)
        cumulant = lambda s: -often * np.log(1 - (size * s) ** 2)  # noqa: E731
    else:
        process, limits = tt.ExponentialJumps(often, size, often / 3, size / 2, rate), (-2 / size, 1 / size)
        cumulant = lambda s: often * s * size * (1 / (1 - s * size) - 1 / (6 + 3 * s * size))  # noqa: E731
    model = tt.PhyloTrait(tt.Tree.from_newick("((a:0.3):0.7,b:1);"), process, validate_args=False)
    close(model.log_prob([change, NAN]), by_contour(cumulant, limits, rate, change), 2e-6)


def test_jumps_far_from_the_root_have_the_right_gradient():
    def exact(p):
        return poisson_sum(SISTERS, [-p[3], 1.6 - p[3], 0.3 - p[3]], *p[:3], 60)

    point = tensor([2.0, 0.1, 1.0, 0.4], requires_grad=True)
    tt.PhyloTrait(SISTERS, tt.GaussianJumps(*point[:3]), root=point[3]).log_prob([0.0, 1.6, 0.3]).backward()
    p = point.detach().numpy()
    close(point.grad, [(exact(p + step) - exact(p - step)) / 2e-6 for step in 1e-6 * np.eye(4)], 1e-4)


def never_direct(patch):
    def refuse(*_):
        raise AssertionError("Direct pruning was needed.")

    patch.setattr(rescue, "solve", refuse)


@pytest.mark.parametrize("value", [9.0, -30.0])
def test_the_tilt_for_jumps_gives_an_outlier_two_derivatives(value, method, monkeypatch):
    never_direct(monkeypatch)
    tree = tt.Tree.from_newick("((a:0.3,b:0.2):1,c:1);")

    def exact(p):
        return poisson_sum(tree, [-p[3], value - p[3], 0.3 - p[3]], *p[:3], 90)

    def score(p):
        return tt.PhyloTrait(tree, tt.GaussianJumps(*p[:3]), root=p[3], method=method).log_prob([0.0, value, 0.3])

    p, along = np.array([2.0, 0.3, 0.5, 0.4]), np.array([1.0, 0.1, -0.2, 0.5])
    point = tensor(p, requires_grad=True)
    (gradient,) = torch.autograd.grad(found := score(point), point, create_graph=True)
    close(found, exact(p))
    close(gradient, [(exact(p + step) - exact(p - step)) / 2e-6 for step in 1e-6 * np.eye(4)], 1e-4)
    second = torch.autograd.grad(gradient @ tensor(along), point)[0] @ tensor(along)
    close(second, (exact(p + 1e-3 * along) - 2 * exact(p) + exact(p - 1e-3 * along)) / 1e-6, 1e-3)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 1000), decades(-0.5, 1.3), decades(-0.7, 0), st.floats(8, 25), st.booleans())
def test_the_tilt_for_jumps_agrees_with_direct_pruning(seed, often, size, outlier, noisy):
    """With missing tips, polytomies and outliers both ways."""
    rng, tree = np.random.default_rng(seed), POLYTOMIES if noisy else tt.simulate_tree(9, seed)
    y = rng.normal(size=9)
    y[rng.permutation(9)[:4]] = outlier, -outlier / 2, NAN, NAN
    model = tt.PhyloTrait(tree, tt.GaussianJumps(often, size, 0.5), tt.GaussianError(0.02 * noisy), 0.3)
    with pytest.MonkeyPatch.context() as patch:
        never_direct(patch)
        found = model.log_prob(y)
    with pytest.MonkeyPatch.context() as patch:
        always_direct(patch)
        close(found, model.log_prob(y), 2e-6)


def test_a_batch_keeps_the_gradients_of_its_easy_and_its_hard_problems():
    y = tensor([[0.0, 0.1, 0.3], [0.0, 4.0, 0.3]])

    def gradient(data):
        sd = tensor(0.1, requires_grad=True)
        return torch.autograd.grad(tt.PhyloTrait(SISTERS, tt.GaussianJumps(2.0, sd)).log_prob(data).sum(), sd)[0]

    close(gradient(y), gradient(y[0]) + gradient(y[1]))


@settings(max_examples=15)
@given(trees(max_tips=4), st.sampled_from(["auto", "torch"]), st.booleans(), st.data())
def test_the_gradient_in_weights_is_that_of_the_sum_over_patterns(tree, executor, jumps, data):
    rows = st.lists(st.sampled_from([0.0, 1.0, 1.0, 0.3, 2.0, 1e-3]), min_size=3, max_size=3)
    weights = tensor(data.draw(st.lists(rows, min_size=tree.num_tips, max_size=tree.num_tips)), requires_grad=True)
    process = tt.GaussianJumps(1.0, 0.5) if jumps else tt.Brownian()
    model = tt.PhyloThreshold(tree, process, root_mean=0.2, thresholds=(0, 0.7), method=tt.Spectral(1e-8, executor))
    every = patterns(tree.num_tips, 3)
    exact = (model.log_prob(every).exp() @ weights.T.gather(0, every.long()).prod(1)).log()
    value = model.log_prob_weights(weights)
    close(value, exact)
    if exact > -math.inf:
        found, expected = (torch.autograd.grad(each, weights)[0] for each in (value, exact))
        close((found - expected) / (1 + expected.abs()), 0, 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda root: tt.PhyloThreshold(FIVE, root_mean=root),
        lambda root: tt.PhyloThreshold(FIVE, root_mean=root, method=tt.GaussianKernel(300)),
        lambda root: tt.PhyloMarkov(FIVE, [[0.0, root], [1.0, 0.0]]),
    ],
)
def test_second_derivatives_in_a_rate_of_error(make):
    y, every = tensor([1, 0, NAN, 1, 1]), patterns(5)

    def exact(p):
        return (make(p[0]).log_prob(every).exp() @ misread(y, p[1]).T.gather(0, every.long()).prod(1)).log()

    point = tensor([0.4, 0.1])
    hessian = torch.autograd.functional.hessian(lambda p: make(p[0]).log_prob_weights(misread(y, p[1])), point)
    close(hessian, torch.autograd.functional.hessian(exact, point), 1e-4)


def test_weights_under_transforms():
    def score(error):
        return tt.PhyloThreshold(THREE).log_prob_weights(misread([1, 0, 1], error))

    errors, cov = tensor([0.0, 0.2, 0.5]), covariance(THREE)[:3, :3]
    every = patterns(3)
    chances = tensor([orthant(cov, 2 * each.numpy() - 1) for each in every])

    def exact(error):
        return (chances @ misread([1, 0, 1], error).T.gather(0, every.long()).prod(1)).log()

    for transform in torch.func.grad, torch.func.jacfwd, torch.func.hessian:
        close(torch.func.vmap(transform(score))(errors), torch.func.vmap(transform(exact))(errors), 1e-5)


def test_impossible_data_stay_so_when_weights_have_a_gradient():
    weights = one_hot([0, 1, 1]).requires_grad_()
    assert tt.PhyloThreshold(tt.Tree.from_newick("((a:0,b:0):1,c:1);")).log_prob_weights(weights) == -math.inf
