"""Lévy processes and transition densities, under each observation model, against SciPy."""

import itertools
import math

import numpy as np
import pytest
import torch
from oracles import FIVE, NAN, THREE, Slow, close, covariance, orthant, patterns, tensor
from scipy import integrate, special, stats
from torch.distributions import Beta, Gamma, Normal, StudentT

import torchthresh as tt

COUNTS = np.arange(16)


def quad(function, *edges):
    return sum(
        integrate.quad(function, a, b, epsabs=1e-11, epsrel=1e-9, limit=200)[0] for a, b in itertools.pairwise(edges)
    )


class PoissonSum:
    """Gaussian jumps over a time t, as a mixture of normals. With no Brownian part, the first is an atom."""

    def __init__(self, rate, t):
        self.shares, self.sds = stats.poisson.pmf(COUNTS, 1.5 * t), np.sqrt(rate * t + 0.64 * COUNTS)
        self.atom = self.shares[0] * (rate == 0)
        self.shares, self.sds = self.shares[self.sds > 0], self.sds[self.sds > 0]

    def pdf(self, x):
        return self.shares @ (np.exp(-((x / self.sds) ** 2) / 2) / self.sds) / math.sqrt(2 * math.pi)

    def cdf(self, x):
        return self.shares @ special.ndtr(x / self.sds) + self.atom * (x >= 0)


class GammaClock:
    """Variance gamma, as a normal whose variance is a gamma variable."""

    atom = 0

    def __init__(self, rate, t):
        clock = np.exp(np.linspace(-70, 4, 1500))
        self.shares = stats.gamma.pdf(clock, t / 0.6, scale=0.6) * clock * 74 / 1499
        self.sds = np.sqrt(rate * t + 0.9 * clock)

    pdf, cdf = PoissonSum.pdf, PoissonSum.cdf


class UpAndDown:
    """Exponential jumps: i up and j down have a density that is a finite mixture of Erlang densities, by partial
    fractions.
    """

    def __init__(self, rate, t):
        self.sd, self.sides = math.sqrt(rate * t), {}
        both = np.outer(stats.poisson.pmf(COUNTS, 1.2 * t), stats.poisson.pmf(COUNTS, 0.7 * t))
        self.none, self.atom = both[0, 0], both[0, 0] * (rate == 0)
        for mean, other, table in (0.5, 0.8, both), (-0.8, 0.5, both.T):
            shares = np.zeros(len(COUNTS))
            for i, j in itertools.product(COUNTS[1:], COUNTS):
                left = np.arange(1, i + 1)
                shares[left] += table[i, j] * (
                    stats.nbinom.pmf(i - left, j, abs(mean) / (abs(mean) + other)) if j else left == i
                )
            self.sides[mean] = shares[1:]
        nodes, weights = special.roots_legendre(300)
        self.sizes = np.concatenate([(nodes + 1) * 10, (nodes + 1) * -10])
        self.masses = np.array([self.jumps(size) for size in self.sizes]) * np.tile(weights * 10, 2)

    def jumps(self, x):
        mean = 0.5 if x > 0 else -0.8
        return (
            self.sides[mean]
            @ ((x / mean) ** COUNTS[:-1] / special.factorial(COUNTS[:-1]))
            * math.exp(-x / mean)
            / abs(mean)
        )

    def pdf(self, x):
        bell = lambda x: np.exp(-((x / self.sd) ** 2) / 2) / (self.sd * math.sqrt(2 * math.pi))  # noqa: E731
        return self.none * bell(x) + self.masses @ bell(x - self.sizes) if self.sd else self.jumps(x)

    def cdf(self, x):
        if self.sd:
            return self.none * special.ndtr(x / self.sd) + self.masses @ special.ndtr((x - self.sizes) / self.sd)
        return (
            1 - self.sides[0.5] @ special.gammaincc(COUNTS[1:], x / 0.5)
            if x >= 0
            else self.sides[-0.8] @ special.gammaincc(COUNTS[1:], -x / 0.8)
        )


LEVY = {
    PoissonSum: lambda rate: tt.GaussianJumps(1.5, 0.8, rate),
    GammaClock: lambda rate: tt.VarianceGamma(0.9, 0.6, rate),
    UpAndDown: lambda rate: tt.ExponentialJumps(1.2, 0.5, 0.7, 0.8, rate),
}


def on_three(law, rate, root, a, b, c, kinks, moment=0):
    """Each of a, b and c takes its branch's law and its parent's value."""
    inner, to_a, to_b, to_c = (law(rate, t) for t in (0.5, 0.4, 0.6, 0.8))
    below = lambda x: a(to_a, x) * b(to_b, x) * x**moment  # noqa: E731
    return (
        quad(lambda x: inner.pdf(x - root) * below(x), -15, *sorted({root, *kinks}), 15) + inner.atom * below(root)
    ) * c(to_c, root)


@pytest.mark.parametrize("law", LEVY)
@pytest.mark.parametrize("rate", [0.5, 0.0])
@pytest.mark.parametrize("root", [0.0, 0.3])
@pytest.mark.slow
def test_levy_thresholds(law, rate, root):
    tips = lambda p, x: p.cdf(0.6 - x) - p.cdf(-x), lambda p, x: p.cdf(-x), lambda p, x: 1 - p.cdf(0.6 - x)
    expected, first = (on_three(law, rate, root, *tips, [0, 0.6], moment) for moment in (0, 1))
    model = tt.PhyloThreshold(THREE, LEVY[law](rate), root_mean=root, thresholds=(0, 0.6), validate_args=False)
    y = tensor([1, 0, 2])
    close(model.log_prob(y), math.log(expected), 1e-5)
    close(model.ancestral(y).mean[3], first / expected, 1e-5)


@pytest.mark.parametrize("law", LEVY)
def test_levy_exact_and_censored(law):
    expected = on_three(
        law, 0.5, 0.2, lambda p, x: p.pdf(0.7 - x), lambda p, x: p.cdf(-0.5 - x), lambda p, x: p.pdf(2.5 - x), [0.7]
    )
    close(
        tt.PhyloTrait(THREE, LEVY[law](0.5), tt.Censored(lower=-0.5), root=0.2).log_prob(tensor([0.7, -0.5, 2.5])),
        math.log(expected),
        1e-5,
    )


@pytest.mark.parametrize("rate", [0.5, 0.0])
def test_jumps_with_error_are_a_poisson_sum_of_gaussians(rate):
    y, total = np.array([0.7, -0.5, 2.5]), 0.0
    counts = np.array(list(itertools.product(range(12), repeat=4)))
    shares = stats.poisson.pmf(counts, 1.5 * THREE.branch_lengths[:4]).prod(1)
    covs = (
        np.einsum(
            "nb,bij->nij",
            rate * THREE.branch_lengths[:4] + 0.64 * counts,
            [covariance(THREE, row)[:3, :3] for row in np.eye(5)[:4]],
        )
        + 0.05 * np.eye(3)
        + 0.3
    )
    total = shares @ (np.exp(-np.linalg.inv(covs) @ y @ y / 2) / np.sqrt(np.linalg.det(2 * math.pi * covs)))
    model = tt.PhyloTrait(
        THREE, LEVY[PoissonSum](rate), tt.GaussianError(0.05), root=Normal(tensor(0.0), math.sqrt(0.3))
    )
    close(model.log_prob(y), math.log(total), 1e-5)


@pytest.mark.parametrize(
    "process", [tt.Brownian(0.5), tt.GaussianJumps(1.5, 0.8, 0.5), tt.GaussianJumps(1.5, 0.8, 0.0)]
)
def test_counts_through_a_logit(process):
    def seen(successes):
        def tip(law, x):
            chance = lambda step: stats.binom.pmf(successes, 12, special.expit(x + step))  # noqa: E731
            steps = np.linspace(-14, 14, 1401)
            return chance(steps) @ (stats.norm.pdf(steps[:, None], 0, law.sds) @ law.shares) * 0.02 + law.atom * chance(
                0
            )

        return tip

    def brownian(rate, t):
        law = PoissonSum(rate, t)
        law.shares, law.sds = np.ones(1), law.sds[:1]
        return law

    law = brownian if isinstance(process, tt.Brownian) else PoissonSum
    expected, first = (on_three(law, process.rate, 0.4, seen(0), seen(5), seen(12), [], moment) for moment in (0, 1))
    model = tt.PhyloTrait(THREE, process, tt.BinomialCounts(12), root=0.4)
    close(model.log_prob(tensor([0, 5, 12])), math.log(expected), 1e-5)
    close(model.ancestral(tensor([0, 5, 12])).mean[3], first / expected, 1e-5)


def test_exact_values_under_pure_jumps_say_how_good_they_are():
    def tip(value):
        return lambda p, x: p.pdf(value - x)

    inner, to_a, to_b, to_c = (PoissonSum(0, t) for t in (0.5, 0.4, 0.6, 0.8))
    stayed = to_a.atom * inner.pdf(0.7) * to_b.pdf(-1.2) + to_b.atom * inner.pdf(-0.5) * to_a.pdf(1.2)
    expected = on_three(PoissonSum, 0, 0.0, tip(0.7), tip(-0.5), tip(2.5), []) + stayed * to_c.pdf(2.5)
    model = tt.PhyloTrait(THREE, LEVY[PoissonSum](0.0))
    close(model.log_prob(tensor([0.7, -0.5, 2.5])), math.log(expected), 1e-5)
    with pytest.warns(tt.AccuracyWarning, match="not converged"):
        model.log_prob(tensor([0.7, 0.7, 2.5]))


@pytest.mark.parametrize(
    "process",
    [
        tt.GaussianJumps(1e-9, 1.0),
        tt.GaussianJumps(2.0, 1e-6),
        tt.ExponentialJumps(1e-9, 1, 1e-9, 1),
        tt.VarianceGamma(0.5, 1e-9, 0.5),
    ],
)
def test_vanishing_jumps_leave_brownian_motion(process, method):
    tree = tt.simulate_tree(100, seed=1)
    y = tt.PhyloThreshold(tree).sample()
    found = tt.AncestralPosterior(tree, process, root_mean=0.2, method=method)(y)
    exact = tt.AncestralPosterior(tree, root_mean=0.2)(y)
    close(found.log_likelihood, exact.log_likelihood, 1e-5)
    close(found.state_probs, exact.state_probs, 1e-5)


def cir(alpha, optimum, rate, t):
    scale = rate * -math.expm1(-alpha * t) / (4 * alpha)
    return lambda x: stats.ncx2(4 * alpha * optimum / rate, x * math.exp(-alpha * t) / scale, scale=scale)


def log_grid(low, high, points):
    x = np.exp(np.linspace(low, high, points))
    return x, x * (high - low) / (points - 1)


@pytest.mark.parametrize("rate", [0.5, 6.0])
@pytest.mark.parametrize("observation", [tt.Exact(), tt.Thresholded((0.8,))])
def test_cox_ingersoll_ross(rate, observation):
    """At rate 6 every density is infinite at 0."""
    x, weights = log_grid(-45, 5, 900)
    y = [0.4, 1.5, 0.9] if isinstance(observation, tt.Exact) else [0, 1, 1]
    laws = [cir(1.2, 1.0, rate, t)(x) for t in (0.4, 0.6, 0.8)]
    a, b, c = (
        law.pdf(value) if isinstance(observation, tt.Exact) else abs(value - law.cdf(0.8))
        for law, value in zip(laws, y, strict=True)
    )
    posterior = (
        stats.gamma.pdf(x, 2.4 / rate, scale=rate / 2.4)
        * weights
        * c
        * (cir(1.2, 1.0, rate, 0.5)(x[:, None]).pdf(x) @ (a * b * weights))
    )
    model = tt.PhyloTrait(THREE, tt.CoxIngersollRoss(1.2, 1.0, rate), observation)
    close(model.log_prob(y), math.log(posterior.sum()), 1e-5)
    found = model.ancestral(y)
    close(found.mean[4], posterior @ x / posterior.sum(), 1e-5)
    close(found.cdf(found.quantile(0.4, 4), 4), 0.4)


@pytest.mark.parametrize("rate", [0.02, 1.0, 15.0])
def test_allele_frequencies(rate):
    """Beta-binomial tips are polynomials, so Gauss-Jacobi quadrature is exact."""

    def expectation(function, a, b):
        with np.errstate(invalid="ignore"):
            nodes, weights = special.roots_jacobi(20, b - 1, a - 1)
        return weights @ [function(x) for x in (nodes + 1) / 2] / weights.sum()

    def tip(count, t):
        total = 1 / math.expm1(rate * t)
        return lambda x: (
            special.comb(8, count)
            * special.poch(total * x, count)
            * special.poch(total * (1 - x), 8 - count)
            / special.poch(total, 8)
        )

    y, total = [[0, 0, 0], [1, 8, 3], [4, 5, 8]], 1 / math.expm1(rate * 0.5)

    def likelihood(i, j, k):
        def below(x):
            return expectation(lambda inner: tip(i, 0.4)(inner) * tip(j, 0.6)(inner), total * x, total * (1 - x))

        return expectation(lambda x: tip(k, 0.8)(x) * below(x), 0.3, 0.6)

    expected = [likelihood(*counts) for counts in y]
    model = tt.PhyloTrait(THREE, tt.BetaDrift(rate), tt.BinomialCounts(8), root=Beta(tensor(0.3), tensor(0.6)))
    close(model.log_prob(y), np.log(expected), 1e-5)


def normal(x, t, rate):
    return Normal(x, (rate * t).sqrt())


@pytest.mark.parametrize(
    "observation",
    [
        tt.Exact(),
        tt.GaussianError(0.01),
        tt.Thresholded((0, 0.5)),
        tt.Thresholded(offset=0.2, tip_variance=0.1),
        tt.Censored(-0.5, 0.5),
    ],
)
@pytest.mark.slow
def test_a_users_brownian_motion_is_the_built_in_one(observation):
    tree = tt.Tree.from_newick("(((a:1e-4,b:2e-4):0.4,c:0,d:0.3):1e-6,((e:0.7):0.1,f:0.25):0.35);")
    options = {"observation": observation, "root": Normal(tensor(0.1), 0.5)}
    exact = tt.PhyloTrait(tree, tt.Brownian(tensor([1.0, 2.0])), **options)
    own = tt.PhyloTrait(tree, tt.Transition(normal, rate=tensor([1.0, 2.0])), **options, validate_args=False)
    y = exact.sample((2,))
    y[0, :, 4] = NAN
    found, expected = own.ancestral(y), exact.ancestral(y)
    for name in ["log_likelihood", "mean", "variance"] + ["state_probs"] * isinstance(observation, tt.Thresholded):
        close(getattr(found, name), getattr(expected, name), 2e-5)


def test_censoring_against_slow_pruning():
    y = [-0.5, 0.2, NAN, 0.5, 0.1]

    def tip(i, x, sd):
        return {0: stats.norm.cdf(-0.5, x, sd), 2: np.ones_like(x), 3: stats.norm.sf(0.5, x, sd)}.get(
            i, stats.norm.pdf(y[i], x, sd)
        )

    slow = Slow(FIVE, tip, 0.3)
    posterior = tt.PhyloTrait(FIVE, tt.Brownian(), tt.Censored(-0.5, 0.5), root=0.3).ancestral(y)
    close([posterior.log_likelihood, posterior.mean[6], posterior.variance[6]], [slow.log_likelihood, *slow.moments(6)])


@pytest.mark.slow
def test_heavy_tails():
    def cauchy(t):
        return stats.cauchy(scale=t)

    tree = tt.Tree.from_newick("((a:0.004,b:0.6):0.01,c:0.8);")
    process = tt.Transition(lambda x, t: torch.distributions.Cauchy(x, t))
    edges = -np.inf, -30, -1, 0, 0.2, 1, 3, 30, np.inf
    exact = quad(
        lambda x: cauchy(0.01).pdf(x - 0.2) * cauchy(0.004).pdf(3 - x) * cauchy(0.6).pdf(-30 - x), *edges
    ) * cauchy(0.8).pdf(0.8)
    close(tt.PhyloTrait(tree, process, root=0.2).log_prob(tensor([3, -30, 1])), math.log(exact), 1e-5)
    signs = quad(lambda x: cauchy(0.01).pdf(x - 0.2) * cauchy(0.004).cdf(-x) * cauchy(0.6).sf(-x), *edges) * cauchy(
        0.8
    ).sf(-0.2)
    close(tt.PhyloTrait(tree, process, tt.Thresholded(), root=0.2).log_prob(tensor([0, 1, 1])), math.log(signs), 1e-5)


SIMULATED = {
    **{
        f"{law.__name__} {rate}": (make(rate), tt.Thresholded((0.2,)), None)
        for law, make in LEVY.items()
        for rate in (0.5, 0.0)
    },
    "cir": (tt.CoxIngersollRoss(1.2, 1.0, 4.0), tt.Thresholded((0.6,)), None),
    "beta": (tt.BetaDrift(2.0), tt.BinomialCounts(1), Beta(0.5, 0.8)),
    "student": (
        tt.Transition(lambda x, t, scale: StudentT(3.0, x, scale * t.sqrt()), scale=0.5),
        tt.Thresholded(),
        0.1,
    ),
    "gamma root": (tt.OrnsteinUhlenbeck(1.0, -0.5), tt.Thresholded(), Gamma(3.0, 4.0)),
}


@pytest.mark.parametrize("case", SIMULATED)
@pytest.mark.slow
def test_sample_frequencies(case):
    tree = tt.simulate_tree(24, seed=1)
    model = tt.PhyloTrait(tree, *SIMULATED[case], method=tt.Spectral(1e-4), validate_args=False)
    expected = model.log_prob(torch.nn.functional.pad(patterns(5), (0, 19), value=NAN)).double().exp()
    counts = torch.bincount((model.sample((40_000,))[:, :5].double() @ tensor([16, 8, 4, 2, 1])).long(), minlength=32)
    close(expected.sum(), 1, 1e-4)
    assert stats.chisquare(counts, expected / expected.sum() * 40_000).pvalue > 1e-3


GRADIENTS = {
    "jumps": lambda p: tt.PhyloThreshold(
        THREE, tt.ExponentialJumps(p[0], p[1], 1.0, p[2], p[3]), root_mean=p[4], thresholds=(0.0, p[5])
    ).log_prob([1, 0, 2]),
    "exact jumps": lambda p: tt.PhyloTrait(THREE, tt.GaussianJumps(*p[:3]), root=p[3]).log_prob([p[4], p[5], 2.0]),
    "pure jumps": lambda p: tt.PhyloThreshold(
        THREE,
        tt.GaussianJumps(p[0], p[1], 0.0),
        root_mean=p[2],
        root_variance=p[3],
        thresholds=(0.0, p[4]),
        validate_args=False,
    ).log_prob([1, 0, 2]),
    "variance gamma": lambda p: tt.PhyloThreshold(
        THREE, tt.VarianceGamma(p[0], p[1], 0.0), root_mean=p[2], validate_args=False
    ).log_prob([1, 0, 1]),
    "censored": lambda p: tt.PhyloTrait(
        THREE, tt.OrnsteinUhlenbeck(*p[:3]), tt.Censored(upper=2.0, variance=p[3]), root=p[4]
    ).log_prob([p[5], 2.0, -1.0]),
    "cir": lambda p: tt.PhyloTrait(
        THREE, tt.CoxIngersollRoss(*p[:3]), tt.Thresholded((p[3],)), validate_args=False
    ).log_prob([1, 0, 1]),
    "beta": lambda p: tt.PhyloTrait(
        THREE, tt.BetaDrift(p[0]), tt.BinomialCounts(6), root=Beta(p[1], p[2]), validate_args=False
    ).log_prob([0, 2, 6]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", GRADIENTS)
def test_gradients(case):
    theta = tensor([1.1, 0.6, 0.9, 0.7, 0.3, 0.8], requires_grad=True)
    direction = tensor([0.5, -0.3, 0.8, 0.6, -0.7, 0.4])
    (gradient,) = torch.autograd.grad(GRADIENTS[case](theta), theta)
    with torch.no_grad():
        near, far = (
            GRADIENTS[case](theta + step * direction) - GRADIENTS[case](theta - step * direction)
            for step in (0.01, 0.02)
        )
    close(gradient @ direction, (8 * near - far) / 0.12, 1e-4)


def test_error_estimates_track_the_error():
    exact = math.log(orthant(covariance(THREE)[:3, :3], [1, -1, 1]))
    own = tt.PhyloTrait(
        THREE, tt.Transition(normal, rate=1.0), tt.Thresholded(), method=tt.Spectral(0.1), validate_args=False
    )
    with pytest.warns(tt.AccuracyWarning):
        error = abs(tt.PhyloThreshold(THREE, method=tt.GaussianKernel(6)).log_prob([1, 0, 1]) - exact)
    assert 0.5 < tt.PhyloThreshold(THREE, method=tt.GaussianKernel(6)).error_estimate([1, 0, 1]) / error < 2
    assert 0.5 < own.error_estimate([1, 0, 1]) / abs(own.log_prob([1, 0, 1]) - exact) < 2


def test_jumps_that_rounding_would_swamp_get_their_value(method):
    """With jumps too small to matter, the tilted Brownian value is the answer."""
    tree, y = tt.simulate_tree(50, seed=1), torch.zeros(50, dtype=torch.float64)
    value = tt.PhyloThreshold(tree, tt.GaussianJumps(1e-3, 1e-4), root_mean=20.0, method=method).log_prob(y)
    close(value, tt.PhyloThreshold(tree, root_mean=20.0).log_prob(y), 2e-6)


WILD = {
    "jump rate": lambda p: (tt.GaussianJumps(p, 1.0), None),
    "jump size": lambda p: (tt.ExponentialJumps(1.0, p, 1.0, 1.0), tt.Thresholded()),
    "pure jump rate": lambda p: (tt.GaussianJumps(p, 1.0, 0.0), tt.Thresholded()),
    "pure jump size": lambda p: (tt.VarianceGamma(p, 1.0, 0.0), tt.Thresholded()),
    "cir rate": lambda p: (tt.CoxIngersollRoss(1.0, 1.0, p), tt.Thresholded((0.5,))),
    "cir pull": lambda p: (tt.CoxIngersollRoss(p, 1.0), tt.GaussianError(0.1)),
    "drift": lambda p: (tt.BetaDrift(p), tt.BinomialCounts(3)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchthresh.AccuracyWarning")
@pytest.mark.parametrize("case", WILD)
def test_no_value_raises_without_validation(case):
    for value in 0.0, -1.0, 1e-200, 1e-12, 1e12, 1e200, math.inf, NAN:
        parameter = tensor(value, requires_grad=True)
        result = tt.PhyloTrait(THREE, *WILD[case](parameter), method=tt.Spectral(1e-2), validate_args=False).log_prob(
            [1, 0, 1]
        )
        result.backward()
        assert not result > 0
    assert result.isnan()


@pytest.mark.slow
def test_a_faint_brownian_part_is_right():
    tree = tt.simulate_tree(30, seed=1)
    y = tt.PhyloThreshold(tree).sample()
    pure = tt.PhyloThreshold(tree, tt.GaussianJumps(3.0, 1.0, 0.0), root_mean=0.3).log_prob(y)
    faint = tt.PhyloThreshold(tree, tt.GaussianJumps(3.0, 1.0, tensor([1e-6, 4e-6])), root_mean=0.3).log_prob(y)
    # The Brownian part's effect goes as the square root of its rate.
    close(2 * faint[0] - faint[1], pure, 1e-4)
    close(tt.PhyloThreshold(tree, tt.GaussianJumps(3.0, 1.0, 1e-14), root_mean=0.3).log_prob(y), pure, 1e-5)
