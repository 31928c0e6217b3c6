"""Everything that is computed on meshes, over wide ranges and with validation off, against independent answers.

An AccuracyWarning is an error here, so each value must be both right and known to be.
"""

import decimal
import math
from decimal import Decimal

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import FIVE, NAN, THREE, close, covariance, tensor, trees
from scipy import optimize, special, stats
from torch.distributions import Beta, Cauchy, Gamma, LogNormal, Normal, StudentT, Uniform

import torchthresh as tt

SEEDS = st.integers(0, 10**6)
CHERRY = tt.Tree.from_newick("(a:0.3,b:0.7);")


def decades(low, high):
    """Spread evenly over the orders of magnitude."""
    return SEEDS.map(lambda seed: 10 ** np.random.default_rng([seed, int(100 * (high - low))]).uniform(low, high))


def trait(tree, process, observation=None, root=None):
    return tt.PhyloTrait(tree, process, observation, root, validate_args=False)


def log_integral(log_function, *marks):
    """Gauss's rule on panels that shrink geometrically towards each mark, and towards the highest point."""
    reach = np.geomspace(1e-9, 1e9, 120)
    edges = np.unique(np.add.outer(marks, np.concatenate([-reach, [0], reach])))
    with np.errstate(all="ignore"):
        best = np.nanargmax(log_function(edges))
        found = optimize.minimize_scalar(
            lambda x: -log_function(np.array([x]))[0], bounds=edges[[best - 1, best + 1]], options={"xatol": 1e-12}
        )
        edges = np.union1d(edges, found.x + np.concatenate([-reach, reach]))
        nodes, weights = special.roots_legendre(24)
        half = np.diff(edges)[:, None] / 2
        logs = log_function((edges[:-1, None] + half * (1 + nodes)).ravel()) + np.log(half * weights).ravel()
    return special.logsumexp(logs[~np.isnan(logs)])


def drift_likelihood(tree, rate, total, counts, root, times_x=None):
    """Messages are polynomials, since a Beta's moments are. They are kept with enough digits to outlast cancellation.

    The root is a value or two shapes. `times_x` is a node whose frequency multiplies the likelihood.
    """
    with decimal.localcontext(prec=int(60 + len(counts) * (total + rate * tree.height / 2))):
        own = [np.array([Decimal(1)]) for _ in range(tree.num_nodes)]
        for tip, count in enumerate(counts):
            if not math.isnan(count):
                k = int(count)
                terms = [math.comb(total, k) * math.comb(total - k, j) * (-1) ** j for j in range(total - k + 1)]
                own[tip] = np.array([Decimal(each) for each in [0] * k + terms])
        if times_x is not None:
            own[times_x] = np.append(Decimal(0), own[times_x])
        for node, parent in enumerate(tree.parents[:-1]):
            sent = own[node]
            if tree.branch_lengths[node] > 0:
                c, sent = 1 / ((Decimal(rate) * Decimal(tree.branch_lengths[node])).exp() - 1), sent[-1:]
                for k in reversed(range(len(own[node]) - 1)):
                    sent = np.convolve(sent, np.array([k / (c + k), c / (c + k)]))
                    sent[0] += own[node][k]
            own[parent] = np.convolve(own[parent], sent)
        result = Decimal(0)
        for k in reversed(range(len(own[-1]))):
            if isinstance(root, tuple):
                result = own[-1][k] + result * (Decimal(root[0]) + k) / (Decimal(root[0]) + Decimal(root[1]) + k)
            else:
                result = own[-1][k] + result * Decimal(root)
        return float(result.ln())


def conflicting_counts(seed, total, size):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(size) < 0.5, rng.integers(0, total + 1, size), total * rng.integers(0, 2, size)) * 1.0


@pytest.mark.slow
@settings(max_examples=20)
@given(
    trees(),
    decades(-9, 2.3),
    decades(0, 2),
    st.one_of(st.tuples(decades(-3, 2), decades(-2, 3)), decades(-8, -0.01)),
    SEEDS,
)
def test_drift_against_polynomials(tree, rate, total, root, seed):
    y = conflicting_counts(seed, int(total), tree.num_tips)
    prior = Beta(*tensor(root)) if isinstance(root, tuple) else root
    model = trait(tree, tt.BetaDrift(rate), tt.BinomialCounts(int(total)), prior)
    close(model.log_prob(y), drift_likelihood(tree, rate, int(total), y, root), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-6, 40.0, 150.0])
def test_drift_gradients_and_ancestors(rate):
    y = [0.0, 30.0, 29.0, 2.0, NAN]

    def exact(factor=1.0, node=None):
        return drift_likelihood(FIVE, rate * factor, 30, y, (0.5, 2.0), node)

    log_factor = tensor(0.0, requires_grad=True)
    model = trait(FIVE, tt.BetaDrift(rate * log_factor.exp()), tt.BinomialCounts(30), Beta(*tensor([0.5, 2.0])))
    slope = (exact(math.exp(1e-5)) - exact(math.exp(-1e-5))) / 2e-5
    close(torch.autograd.grad(model.log_prob(y), log_factor)[0], slope, 1e-5 * (1 + abs(slope)))
    close(model.ancestral(y).mean, [math.exp(exact(node=node) - exact()) for node in range(FIVE.num_nodes)], 1e-5)


@pytest.mark.slow
def test_easy_and_hard_loci_in_one_batch():
    y = tensor([[[9, 11, 10, 9, 12], [0, 40, 0, 40, 0]], [[40, 40, 0, 0, 1], [0, 0, 0, 0, 0]]])
    shapes = tensor([0.5, 3.0])
    model = trait(FIVE, tt.BetaDrift(1e-3), tt.BinomialCounts(40), Beta(shapes, 2.0))
    expected = [
        [drift_likelihood(FIVE, 1e-3, 40, row[j].tolist(), (shapes[j].item(), 2.0)) for j in (0, 1)] for row in y
    ]
    close(model.log_prob(y), expected, 1e-5)
    first = drift_likelihood(FIVE, 1e-3, 40, y[0, 1].tolist(), (3.0, 2.0), times_x=6)
    close(model.ancestral(y).mean[0, 1, 6], math.exp(first - expected[0][1]), 1e-5)


def normal(x, t, rate):
    return Normal(x, (rate * t).sqrt())


def normal_answers(tree, rate, noise, root, y):
    """The log density of the tips, and the posterior mean and variance of every node."""
    cov, n = rate * covariance(tree), tree.num_tips
    seen = cov[:n, :n] + noise * np.eye(n)
    gain = np.linalg.solve(seen, cov[:n]).T
    value = -((y - root) @ np.linalg.solve(seen, y - root) + np.linalg.slogdet(2 * math.pi * seen)[1]) / 2
    return value, root + gain @ (y - root), np.diag(cov - gain @ cov[:n])


@pytest.mark.slow
@settings(max_examples=15)
@given(trees(), decades(-6, 6), decades(-4, 1), decades(0, 2), decades(-1, 1.7), SEEDS)
def test_normal_transitions_with_an_outlier_and_a_far_root(tree, rate, noise, outlier, root, seed):
    y = np.random.default_rng(seed).multivariate_normal(np.zeros(tree.num_nodes), covariance(tree))[: tree.num_tips]
    y = (y + outlier * (np.arange(tree.num_tips) == seed % tree.num_tips)) * math.sqrt(rate)
    model = trait(tree, tt.Transition(normal, rate=rate), tt.GaussianError(noise * rate), root * math.sqrt(rate))
    close(model.log_prob(y), normal_answers(tree, rate, noise * rate, root * math.sqrt(rate), y)[0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [12.0, 300.0])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_an_outliers_gradients_and_ancestors(outlier, noise):
    y, parameters = np.array([0.1, outlier, -0.3, 0.5, 0.2]), tensor([1.0, -2.0], requires_grad=True)
    model = trait(FIVE, tt.Transition(normal, rate=parameters[0]), tt.GaussianError(noise), parameters[1])
    value, mean, variance = normal_answers(FIVE, 1.0, noise, -2.0, y)
    posterior = model.ancestral(y)
    close(posterior.log_likelihood, value, 1e-5)
    close(posterior.mean, mean, 1e-5)
    close(posterior.variance, variance, 1e-5)
    close(posterior.quantile(0.1, 6), stats.norm.ppf(0.1, mean[6], math.sqrt(variance[6])), 1e-5)
    above, below = (normal_answers(FIVE, 1 + step, noise, step - 2, y) for step in (1e-5, -1e-5))
    for found, slope in (posterior.log_likelihood, above[0] - below[0]), (posterior.mean[6], above[1][6] - below[1][6]):
        gradient = torch.autograd.grad(found, parameters, retain_graph=True)[0].sum()
        close(gradient, slope / 2e-5, 1e-5 * (1 + abs(slope / 2e-5)))


@pytest.mark.slow
def test_an_outlier_on_a_large_tree():
    tree = tt.simulate_tree(100, seed=2)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(100), covariance(tree)[:100, :100])
    y[17] += 15 * math.sqrt(tree.height)
    close(trait(tree, tt.Transition(normal, rate=1.0)).log_prob(y), normal_answers(tree, 1.0, 0.0, 0.0, y)[0], 1e-5)


@pytest.mark.slow
@settings(max_examples=8)
@given(decades(-4, 1.5), decades(0, 1.5), SEEDS)
def test_a_positive_trait_with_an_outlier(rate, outlier, seed):
    logs = (np.random.default_rng(seed).normal(size=5) - outlier * (np.arange(5) == seed % 5)) * math.sqrt(rate)
    process = tt.Transition(lambda x, t: LogNormal(x.log(), (rate * t).sqrt()))
    expected = normal_answers(FIVE, rate, 0.0, 0.0, logs)[0] - logs.sum()
    close(trait(FIVE, process, root=1.0).log_prob(np.exp(logs)), expected, 1e-5)


@pytest.mark.slow
@settings(max_examples=10)
@given(trees(max_tips=5), decades(-1, 1.5), st.sampled_from([0.0, 1e-4, 0.3]), SEEDS)
def test_states_far_from_the_root_against_the_spectral_method(tree, root, noise, seed):
    tree = tt.Tree(tree.parents, np.append(tree.branch_lengths[:-1].clip(1e-3), 0.0), tree.tip_names)
    y, seen = conflicting_counts(seed, 2, tree.num_tips), tt.Thresholded((0.0, 0.5), tip_variance=noise)
    expected = tt.PhyloTrait(tree, tt.Brownian(), seen, root, method=tt.Spectral(1e-8)).log_prob(y)
    close(trait(tree, tt.Transition(normal, rate=1.0), seen, root).log_prob(y), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("root", "noise"), [(0.3, 1e-4), (15.0, 0.0)])
def test_state_probabilities_and_the_gradient_in_a_threshold(root, noise):
    y, found = [0, 2, 1, NAN, 0], []
    for process in tt.Brownian(), tt.Transition(normal, rate=1.0):
        threshold = tensor(0.5, requires_grad=True)
        posterior = trait(FIVE, process, tt.Thresholded((0.0, threshold), tip_variance=noise), root).ancestral(y)
        found.append(
            [posterior.state_probs, posterior.mean, torch.autograd.grad(posterior.log_likelihood, threshold)[0]]
        )
    for spectral, mesh in zip(*found, strict=True):
        close(mesh, spectral, 2e-5)


HEAVY = {
    "student": (lambda x, t, s: StudentT(4.0, x, s * t.sqrt()), lambda t, s: stats.t(4.0, scale=s * math.sqrt(t))),
    "thirty": (lambda x, t, s: StudentT(30.0, x, s * t.sqrt()), lambda t, s: stats.t(30.0, scale=s * math.sqrt(t))),
    "cauchy": (lambda x, t, s: Cauchy(x, s * t), lambda t, s: stats.cauchy(scale=s * t)),
}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(HEAVY)), decades(-4, 2), decades(-1, 3), decades(-4, 0))
@example("thirty", 0.02354, 59.18, 3.16e-4)  # A faint second peak, far out in the inner branch's tail.
def test_heavy_tails_with_an_outlier(name, scale, outlier, short):
    tree, (function, law) = tt.Tree.from_newick(f"((a:{short},b:0.6):0.5,c:0.8);"), HEAVY[name]
    inner, a, b, c = (law(t, scale) for t in (0.5, short, 0.6, 0.8))
    below = log_integral(lambda x: inner.logpdf(x - 0.2) + a.logpdf(outlier - x) + b.logcdf(-1 - x), 0.2, outlier, -1)
    model = trait(tree, tt.Transition(function, s=scale), tt.Censored(lower=-1.0), 0.2)
    close(model.log_prob(tensor([outlier, -1.0, 0.3])), below + c.logpdf(0.1), 1e-5)


def cir_log_density(alpha, optimum, rate, t, start, end):
    """As a Poisson mixture of Gammas, summed around its largest term."""
    sharpness, shape = 2 * alpha / (rate * -math.expm1(-alpha * t)), 2 * alpha * optimum / rate
    u, v = sharpness * start * math.exp(-alpha * t), sharpness * end
    peak = (math.hypot(shape, 2 * math.sqrt(u * v)) - shape) / 2
    k = np.arange(max(0, int(peak - 12 * math.sqrt(peak)) - 40), peak + 12 * math.sqrt(peak) + 40)
    return special.logsumexp(stats.poisson.logpmf(k, u) + stats.gamma.logpdf(v, shape + k)) + math.log(sharpness)


@pytest.mark.slow
@settings(max_examples=15)
@given(decades(-3, 2), decades(-2, 1.5), decades(-3, 3), decades(-5, 1), decades(-1, 1.3))
def test_cox_ingersoll_ross_is_reversible(alpha, optimum, rate, a, b):
    """From its stationary root, the path from one tip to the other is one branch, whatever nodes lie on it."""
    tree = tt.Tree.from_newick("(((a:0.2,c:0.4):1e-4,d:0):0.3,b:0.5);")
    expected = stats.gamma.logpdf(a, 2 * alpha * optimum / rate, scale=rate / (2 * alpha))
    expected += cir_log_density(alpha, optimum, rate, 1.0001, a, b)
    close(trait(tree, tt.CoxIngersollRoss(alpha, optimum, rate)).log_prob(tensor([a, NAN, NAN, b])), expected, 1e-5)


@pytest.mark.slow
@settings(max_examples=12)
@given(decades(-2, 2), decades(-2, 1.5), decades(-2, 3), decades(-12, 1), st.booleans())
def test_cox_ingersoll_ross_stays_stationary(alpha, optimum, rate, threshold, above):
    law = stats.gamma(2 * alpha * optimum / rate, scale=rate / (2 * alpha))
    side = 1 if above else -1

    def log_density(z):
        logs = (law.args[0] * (z - math.log(law.kwds["scale"])) - np.exp(z) / law.kwds["scale"]) - math.lgamma(
            law.args[0]
        )
        return np.where((z - math.log(threshold)) * side >= 0, logs, -np.inf)

    model = trait(THREE, tt.CoxIngersollRoss(alpha, optimum, rate), tt.Thresholded((threshold,)))
    expected = log_integral(log_density, math.log(threshold), math.log(optimum))
    close(model.log_prob(tensor([above, NAN, NAN])), expected, 1e-5)


@pytest.mark.slow
@settings(max_examples=10)
@given(decades(-6, 3), decades(0, 5), decades(-1, 1.6), SEEDS)
def test_counts_of_a_brownian_logit(rate, total, root, seed):
    """A tip at distance 0 makes the inner node's integral the only one, but for a missing tip and the last."""
    total, tree = int(total), tt.Tree.from_newick("(((a:0,b:0):0.2,d:0.3):0.3,c:0.8);")
    a, b, c = conflicting_counts(seed, total, 3)

    def branch(t, *counts):
        def log_density(x):
            logs = stats.norm.logpdf(x, root, math.sqrt(rate * t))
            for k in counts:
                logs += stats.binom.logpmf(k, total, 0.5) + total * math.log(2)
                logs += k * special.log_expit(x) + (total - k) * special.log_expit(-x)
            return logs

        return log_integral(log_density, root, 0.0)

    model = trait(tree, tt.Brownian(rate), tt.BinomialCounts(total), root)
    close(model.log_prob(tensor([a, b, NAN, c])), branch(0.5, a, b) + branch(0.8, c), 1e-5)


ROOTS = {
    "gamma": (Gamma(*tensor([3.0, 4.0])), stats.gamma(3.0, scale=0.25)),
    "infinite at 0": (Gamma(*tensor([0.8, 1.0])), stats.gamma(0.8)),
    "uniform": (Uniform(*tensor([0.0, 1.0])), stats.uniform()),
    "student": (StudentT(*tensor([3.0, 0.0, 0.1])), stats.t(3.0, scale=0.1)),
}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(ROOTS)), decades(-3, 3), decades(-1, 1.3), st.sampled_from([-1, 1]))
def test_roots_that_are_not_normal(name, rate, distance, side):
    root, law = ROOTS[name]
    a, b = side * distance, side * distance + 0.3

    def log_density(x):
        return (
            law.logpdf(x) + stats.norm.logpdf(a, x, (0.3 * rate) ** 0.5) + stats.norm.logpdf(b, x, (0.7 * rate) ** 0.5)
        )

    expected = log_integral(lambda x: np.where(x == 0, -np.inf, log_density(x)), 0.0, 1.0, a)
    close(trait(CHERRY, tt.Brownian(rate), root=root).log_prob(tensor([a, b])), expected, 1e-5)


def test_impossible_data_give_minus_infinity():
    twins = tt.Tree.from_newick("((a:0,b:0):1,c:1);")
    process = tt.Transition(normal, rate=1.0)
    assert trait(twins, process, tt.Thresholded()).log_prob([0, 1, 1]) == -math.inf
    assert trait(twins, process).log_prob([0.1, 0.2, 1.0]) == -math.inf
    assert trait(THREE, tt.CoxIngersollRoss(1.0, 1.0)).log_prob([0.5, -1.0, 1.0]) == -math.inf


@pytest.mark.parametrize("validate", [True, False])
def test_what_rounding_hides_is_reported(validate):
    model = tt.PhyloTrait(THREE, tt.Transition(normal, rate=1.0), validate_args=validate)
    with pytest.warns(tt.AccuracyWarning, match="The likelihood has not converged"):
        model.log_prob(tensor([0.0, 1e7, 0.0]))
    with pytest.warns(tt.AccuracyWarning, match="The ancestral values have not converged"):
        model.ancestral(tensor([0.0, 1e7, 0.0])).mean  # noqa: B018


def log_poisson_sum(jump_rate, jump_sd, noise, y, most):
    """The density of two sister tips' values below one branch, summed over the jumps on the three branches."""
    counts = np.meshgrid(*[np.arange(most)] * 3, sparse=True)
    chance = sum(stats.poisson.logpmf(count, jump_rate * t) for count, t in zip(counts, (0.5, 0.01, 0.2), strict=True))
    shared, a, b = (count * jump_sd**2 + extra for count, extra in zip(counts, (0.0, noise, noise), strict=True))
    determinant = shared * (a + b) + a * b
    with np.errstate(all="ignore"):
        distance = (shared * (y[0] - y[1]) ** 2 + b * y[0] ** 2 + a * y[1] ** 2) / determinant
        logs = chance - distance / 2 - np.log(2 * math.pi * np.sqrt(determinant))
    return special.logsumexp(logs[determinant > 0])


SISTERS = tt.Tree.from_newick("((a:0.01,b:0.2):0.5,c:0.8);")


@pytest.mark.slow
@settings(max_examples=8)
@given(decades(-6, 1.7), decades(-3, 3), st.one_of(st.just(0.0), decades(-4, 0)), decades(-0.5, 1.7))
def test_normal_jumps_alone_with_unlike_sisters(jump_rate, jump_sd, noise, outlier):
    y = [outlier * jump_sd, -0.4 * jump_sd]
    model = trait(SISTERS, tt.GaussianJumps(jump_rate, jump_sd, 0.0), tt.GaussianError(noise * jump_sd**2))
    close(model.log_prob(tensor([*y, NAN])), log_poisson_sum(jump_rate, jump_sd, noise * jump_sd**2, y, 90), 1e-5)


def log_exponential_tail(up, up_mean, down, down_mean, x):
    """Jumps up pass `x` if they outnumber a Poisson process's marks within `x` and the jumps down."""
    n = np.arange(400)
    past = stats.poisson.logsf(n[:, None] + n, up)
    over_down = stats.nbinom.logpmf(n, n[1:, None], up_mean / (up_mean + down_mean))
    over_down = special.logsumexp(over_down + stats.poisson.logpmf(n[1:, None], down), axis=0)
    over_down[0] = np.logaddexp(over_down[0], -down)
    return special.logsumexp(past + stats.poisson.logpmf(n[:, None], x / up_mean) + over_down)


def log_gamma_clock_tail(variance, kappa, t, x):
    def log_density(u):
        return (
            t / kappa * u
            - np.exp(u)
            - math.lgamma(t / kappa)
            + special.log_ndtr(-x / np.sqrt(variance * kappa * np.exp(u)))
        )

    return log_integral(log_density, 0.0)


@pytest.mark.slow
@settings(max_examples=6)
@given(decades(-5, 1.5), decades(-2, 2), decades(-3, 1.5), decades(-2, 2), decades(-1, 2))
def test_exponential_jumps_alone_far_from_the_root(up, up_mean, down, down_mean, distance):
    """One tip is reached from the root by the sum of its branches."""
    model = trait(
        SISTERS, tt.ExponentialJumps(up, up_mean, down, down_mean, 0.0), tt.Thresholded(), -distance * up_mean
    )
    expected = log_exponential_tail(0.7 * up, up_mean, 0.7 * down, down_mean, distance * up_mean)
    close(model.log_prob(tensor([NAN, 1, NAN])), expected, 1e-5)


@pytest.mark.slow
@settings(max_examples=4)
@given(decades(-3, 3), decades(-3, 1.5), decades(-0.5, 1.7))
def test_variance_gamma_alone_far_from_the_root(variance, kappa, distance):
    model = trait(SISTERS, tt.VarianceGamma(variance, kappa, 0.0), tt.Thresholded(), -distance * math.sqrt(variance))
    expected = log_gamma_clock_tail(variance, kappa, 0.7, distance * math.sqrt(variance))
    close(model.log_prob(tensor([NAN, 1, NAN])), expected, 1e-5)


@pytest.mark.slow
def test_gradients_and_ancestors_of_jumps_alone_with_an_outlier():
    def exact(rate=0.5, shift=0.0):
        return log_poisson_sum(rate, 1.0, 0.01, [25.0 + shift, 0.3 + shift], 40)

    parameters = tensor([0.5, 0.0], requires_grad=True)
    model = trait(SISTERS, tt.GaussianJumps(parameters[0], 1.0, 0.0), tt.GaussianError(0.01), parameters[1])
    posterior = model.ancestral(tensor([25.0, 0.3, NAN]))
    slopes = [(exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6, (exact(shift=-1e-6) - exact(shift=1e-6)) / 2e-6]
    close(torch.autograd.grad(posterior.log_likelihood, parameters)[0], slopes, 1e-5)
    # Tweedie's formula gives a tip's mean from the slope of the density.
    slope = np.diff([log_poisson_sum(0.5, 1.0, 0.01, [25.0, 0.3 + step], 40) for step in (-1e-6, 1e-6)])[0] / 2e-6
    close(posterior.mean[1], 0.3 + 0.01 * slope, 1e-5)
    close(posterior.variance[2], 0.5 * 0.8, 1e-5)


EASY = {
    "drift": lambda p: (trait(THREE, tt.BetaDrift(p[0]), tt.BinomialCounts(6), Beta(p[1], p[2])), [0, 2, 6]),
    "cir": lambda p: (trait(THREE, tt.CoxIngersollRoss(p[0], p[1], 6.0), tt.Thresholded((p[2],))), [1, 0, NAN]),
    "gamma root": lambda p: (trait(THREE, tt.Brownian(p[0]), tt.Censored(p[1]), Gamma(3.0, p[2])), [2.0, 1.5, 0.9]),
    "normal jumps": lambda p: (trait(THREE, tt.GaussianJumps(p[0], p[1], 0.0), tt.Thresholded((p[2],))), [1, 0, NAN]),
    "exponential jumps": lambda p: (
        trait(THREE, tt.ExponentialJumps(p[0], p[1], 1.0, 0.5, 0.0), tt.BinomialCounts(5), p[2]),
        [1, 4, 5],
    ),
    "variance gamma": lambda p: (
        trait(CHERRY, tt.VarianceGamma(p[0], 0.3, 0.0), tt.GaussianError(p[1]), Normal(p[2], 1.0)),
        [1.0, -0.5],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", EASY)
def test_adaptive_meshes_agree_with_fixed_ones_on_easy_data(case, monkeypatch):
    def answers():
        parameters = tensor([1.1, 0.6, 0.9], requires_grad=True)
        model, y = EASY[case](parameters)
        posterior = model.ancestral(tensor(y))
        (gradient,) = torch.autograd.grad(posterior.log_likelihood, parameters, create_graph=True)
        (curvature,) = torch.autograd.grad(gradient[0], parameters, retain_graph=True)
        (moved,) = torch.autograd.grad(posterior.mean.sum(), parameters)
        return posterior.log_likelihood, gradient, curvature, posterior.mean, posterior.cdf(0.4), moved

    fixed = answers()
    monkeypatch.setattr("torchthresh.solvers.mesh._differences", lambda first, _: np.full(len(first), np.inf))
    for found, expected in zip(answers(), fixed, strict=True):
        close(found, expected.detach(), 3e-5)
