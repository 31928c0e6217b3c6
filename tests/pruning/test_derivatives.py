"""Gradients of every order, and torch's transforms."""

import pytest
import torch
from oracles import FIVE, NAN, close, tensor
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck
from torch.func import jacfwd, jacrev

import torchthresh as tt

Y = tensor([2, 0, NAN, 1, 1])
WEIGHTS = tensor([[1, 0, 1], [0.7, 0.2, 0.1], [1, 1, 1], [0, 1, 0], [0, 0.5, 0.9]])


def parameters():
    values = (
        0.7,
        0.3,
        1.4,
        0.2,
        0.3,
        [-0.1, 0.6],
        [0.1, -0.3, 0.0, 0.2, 0.4],
        [0.1, 0.2, 0.1, 0.05, 0.3],
        FIVE.branch_lengths,
    )
    return [tensor(value, requires_grad=True) for value in values]


def everything(method, weighted=False):
    def score(alpha, optimum, rate, mean, variance, thresholds, offset, noise, lengths):
        model = tt.PhyloThreshold(
            FIVE,
            tt.OrnsteinUhlenbeck(alpha, optimum, rate),
            root_mean=mean,
            root_variance=variance,
            thresholds=thresholds,
            offset=offset,
            tip_variance=noise,
            branch_lengths=lengths,
            method=method,
        )
        return model.log_prob_weights(WEIGHTS) if weighted else model.log_prob(Y)

    return score


def simple(theta):
    return tt.PhyloThreshold(
        FIVE, tt.Brownian(theta[0].exp()), root_mean=theta[1], thresholds=(0.0, theta[2])
    ).log_prob(Y)


THETA = tensor([0.2, -0.3, 0.6])


def numeric_jacobian(function, x, step=1e-4):
    return torch.stack(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in torch.eye(len(x)).double()], -1
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_gradcheck(method, weighted):
    assert gradcheck(everything(method, weighted), parameters(), check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(everything(method, weighted), parameters(), fast_mode=True)


@pytest.mark.parametrize(("check", "length", "unit"), [(gradcheck, 1e-9, 1e3), (gradgradcheck, 1e-6, 1.0)])
def test_derivatives_across_windows(check, length, unit, method):
    """Values here have rounding of 3e-9, so their differences need a step in the mean that suits its scale."""
    tree = tt.Tree.from_newick(f"(((a:{length},b:{length}):1,c:0.3):0.2,d:1);")

    def score(scales, mean, variance):
        lengths = scales * tensor(tree.branch_lengths)
        return tt.PhyloThreshold(
            tree, root_mean=unit * mean, root_variance=1e6 * variance, branch_lengths=lengths, method=method
        ).log_prob(tensor([0, 1, 1, 0]))

    inputs = [tensor(value, requires_grad=True) for value in ([1.0] * 7, 300 / unit, 1.0)]
    assert check(score, inputs, eps=1e-4)


def test_gradients_at_the_edge_of_a_range(method):
    def score(theta):
        return tt.PhyloThreshold(
            FIVE,
            tt.OrnsteinUhlenbeck(theta[0], 0.5),
            root_variance=theta[1],
            tip_variance=theta[2],
            thresholds=(0, 1),
            method=method,
        ).log_prob(Y)

    zero, steps = torch.zeros(3, dtype=torch.float64), 1e-4 * torch.eye(3).double()
    one_sided = torch.stack([(4 * score(step) - score(2 * step) - 3 * score(zero)) / 2e-4 for step in steps])
    close(torch.func.grad(score)(zero), one_sided, 1e-5)


def test_three_orders_against_a_closed_form():
    mean = tensor(-0.7, requires_grad=True)
    value = (
        tt.PhyloThreshold(FIVE, tt.Brownian(1 / 0.9), root_mean=mean).log_prob(tensor([1, NAN, NAN, NAN, NAN])).exp()
    )
    found = []
    for _ in range(3):
        (value,) = torch.autograd.grad(value, mean, create_graph=True)
        found.append(value.item())
    close(found, stats.norm.pdf(-0.7) * tensor([1, 0.7, 0.49 - 1]), 1e-6)


def test_nested_forward_mode_raises():
    with pytest.raises(RuntimeError, match="cannot be nested"):
        jacfwd(jacfwd(simple))(THETA)


@pytest.mark.parametrize(("outer", "inner"), [(jacrev, jacrev), (jacfwd, jacrev), (jacrev, jacfwd)])
def test_hessians_by_transforms(outer, inner):
    close(inner(simple)(THETA), numeric_jacobian(simple, THETA), 1e-6)
    close(outer(inner(simple))(THETA), numeric_jacobian(torch.func.grad(simple), THETA), 1e-5)


@pytest.mark.parametrize("vectorize", [False, True])
def test_autograd_hessian(vectorize):
    try:
        hessian = torch.autograd.functional.hessian(simple, THETA, vectorize=vectorize)
    except RuntimeError:
        assert vectorize
    else:
        close(hessian, numeric_jacobian(torch.func.grad(simple), THETA), 1e-5)


def test_vmap():
    thetas = THETA + 0.1 * torch.randn(2, 3, 3, dtype=torch.float64)
    looped = torch.stack([simple(theta) for theta in thetas.flatten(0, 1)]).view(2, 3)
    close(torch.vmap(torch.vmap(simple))(thetas), looped, 1e-12)
    gradients = torch.stack([torch.func.grad(simple)(theta) for theta in thetas[0]])
    close(torch.vmap(torch.func.grad(simple))(thetas[0]), gradients, 1e-10)
    close(torch.func.grad(lambda batch: torch.vmap(simple)(batch).sum())(thetas[0]), gradients, 1e-10)
    model = tt.PhyloThreshold(FIVE, thresholds=(0, 1))
    y = model.sample((4,))
    close(torch.vmap(model.log_prob)(y), model.log_prob(y), 1e-12)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_tracing_freezes_nothing():
    traced = torch.jit.trace(simple, THETA, check_trace=False)
    far = tensor([-6.0, 2.0, 0.01], requires_grad=True)
    close(traced(far), simple(far), 1e-9)
    close(torch.autograd.grad(traced(far), far)[0], torch.autograd.grad(simple(far), far)[0], 1e-7)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    "function",
    [
        lambda mean: tt.AncestralPosterior(FIVE, root_mean=mean)(Y.clamp(max=1)).mean,
        lambda mean: tt.PhyloThreshold(FIVE, tt.GaussianJumps(1, 1), root_mean=mean).log_prob(Y.clamp(max=1)),
        lambda mean: tt.PhyloTrait(FIVE, tt.CoxIngersollRoss(1, mean)).log_prob(Y + 1),
    ],
)
def test_what_cannot_be_transformed_raises(function):
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(function, tensor(0.5))
    with pytest.raises(RuntimeError):
        torch.vmap(function)(tensor([0.5, 1.0]))


def test_inference_mode():
    with torch.inference_mode():
        value = simple(THETA)
        mean = tt.AncestralPosterior(FIVE, thresholds=(0, 1))(Y).mean
    close(value, simple(THETA), 0)
    close(mean, tt.AncestralPosterior(FIVE, thresholds=(0, 1))(Y).mean, 0)
