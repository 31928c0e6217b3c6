"""Simpson's rule and the Gaussian kernel method."""

import math

import numpy as np
import pytest
import torch
from oracles import FIVE, NAN, THREE, close, tensor
from scipy import integrate, stats

import torchthresh as tt

RULES = [tt.Simpson, tt.GaussianKernel]
Y = tensor([2, 0, NAN, 1, 1])
coarse = pytest.mark.filterwarnings("ignore::torchthresh.AccuracyWarning")


@coarse
def test_simpson_is_algorithm_1():
    reach = -stats.norm.ppf(3 * 10.0**-4 / 4)
    root, inner = (0.2 + reach * math.sqrt(variance) * np.linspace(-1, 1, 11) for variance in (0.3, 0.8))
    below = stats.norm.cdf(inner / math.sqrt(0.4)) * stats.norm.sf(inner / math.sqrt(0.6))
    message = integrate.simpson(stats.norm.pdf(inner, root[:, None], math.sqrt(0.5)) * below, x=inner)
    expected = integrate.simpson(
        stats.norm.pdf(root, 0.2, math.sqrt(0.3)) * message * stats.norm.cdf(root / math.sqrt(0.8)), x=root
    )
    close(
        tt.PhyloThreshold(THREE, root_mean=0.2, root_variance=0.3, method=tt.Simpson(10)).log_prob(tensor([1, 0, 1])),
        math.log(expected),
        1e-12,
    )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "options",
    [{}, {"process": tt.OrnsteinUhlenbeck(1.0, 0.5), "root_variance": 0.3, "tip_variance": 0.1, "offset": 0.2}],
)
def test_likelihoods_and_posteriors_agree_with_the_default(rule, options):
    tree = tt.Tree.from_newick("(((a:0.3,b:0.5,c:0.6):0.4):0.2,d:0.7,e:0.25);")
    options = options | {"root_mean": tensor([[0.1], [-0.4]]), "thresholds": (0, 0.5)}
    for data in torch.stack([Y, Y.flip(0)]), torch.rand(5, 3, dtype=torch.float64):
        found = tt.AncestralPosterior(tree, **options, method=rule(200))(data)
        exact = tt.AncestralPosterior(tree, **options)(data)
        for name in "log_likelihood", "mean", "variance", "state_probs":
            close(getattr(found, name), getattr(exact, name), 1e-4)
        close(found.quantile(0.3), exact.quantile(0.3), 1e-3)


@coarse
@pytest.mark.parametrize("rule", RULES)
def test_gradients(rule):
    def score(rate, mean, variance):
        return tt.PhyloThreshold(
            FIVE, tt.Brownian(rate), root_mean=mean, root_variance=variance, thresholds=(0, 0.5), method=rule(16)
        ).log_prob(Y)

    inputs = [tensor(value, requires_grad=True) for value in (1.3, [0.2, -0.1], 0.4)]
    assert torch.autograd.gradcheck(score, inputs)
    assert torch.autograd.gradgradcheck(score, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda rate, mean: score(rate, mean, 0.0), inputs[:2])


@pytest.mark.parametrize("rule", RULES)
def test_a_coarse_grid_is_reported(rule):
    tree = tt.simulate_tree(60, seed=1)
    with pytest.warns(tt.AccuracyWarning, match="too coarse.*Raise intervals"):
        tt.PhyloThreshold(tree, method=rule(20)).log_prob(tt.PhyloThreshold(tree).sample())


def published(shared, name, column, method):
    tree = tt.read_tree(shared / "data" / name / "tree.nwk")
    y = tt.read_traits(shared / "data" / name / "traits.csv", tree).discrete(column)
    return (
        tt.PhyloThreshold(
            tree, tt.Brownian({"sunfish": 5.68446, "liolaemid": 0.0250931}[name]), root_mean=-0.3, method=method
        )
        .log_prob(y)
        .item()
    )


@coarse
@pytest.mark.parametrize("rule", RULES)
def test_fourth_order_convergence(shared, rule):
    errors = [abs(published(shared, "sunfish", "feeding_mode", rule(count)) + 13.144894641) for count in (80, 640)]
    assert errors[1] < 1e-5
    # The grids widen with the square root of log N, which the paper's order leaves out.
    assert errors[1] < errors[0] * 8.0**-4 * (math.log(640) / math.log(80)) ** 2.5


@pytest.mark.slow
def test_gaussian_kernel_on_liolaemid(shared):
    close(published(shared, "liolaemid", "parity_mode", tt.GaussianKernel(400)), -65.740900904, 1e-3)
