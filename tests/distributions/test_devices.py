"""Tensors stay on the inputs' device. Without CUDA, two weaker checks stand in."""

import pytest
import torch
from oracles import FIVE, NAN, close
from torch._subclasses.fake_tensor import FakeTensorMode

import torchthresh as tt
from torchthresh.pruning import passes
from torchthresh.pruning.spectral.likelihood import make_planner
from torchthresh.pruning.spectral.tensor.fourier import FourierRule

TORCH = tt.Spectral(executor="torch")
TWINS = tt.Tree.from_newick("(((a:1e-10,b:1e-10):1,c:0.3):0.2,d:1,e:1);")
MODELS = {
    "threshold": lambda p: tt.PhyloThreshold(FIVE, tt.OrnsteinUhlenbeck(p), tip_variance=0.1, method=TORCH),
    "windows": lambda p: tt.PhyloThreshold(TWINS, tt.Brownian(p), method=TORCH),
    "kernel": lambda p: tt.PhyloThreshold(FIVE, tt.RateCurve((0.0, 1.0), (1.0, p)), method=tt.GaussianKernel(100)),
    "levy": lambda p: tt.PhyloThreshold(FIVE, tt.GaussianJumps(p, 0.5), method=TORCH),
    "jumps": lambda p: tt.PhyloThreshold(FIVE, tt.GaussianJumps(p, 0.5, 0.0)),
    "normal": lambda p: tt.PhyloNormal(FIVE, tt.OrnsteinUhlenbeck(p)),
    "markov": lambda p: tt.PhyloMarkov(FIVE, [[0.0, p], [1.0, 0.0]], "stationary"),
    "alleles": lambda p: tt.PhyloTrait(FIVE, tt.BetaDrift(p), tt.BinomialCounts(3), method=tt.Spectral(1e-3)),
}


def results(name, device):
    parameter = torch.tensor(0.7, dtype=torch.float64, device=device, requires_grad=True)
    model = MODELS[name](parameter)
    y = torch.tensor([0, 1, NAN, 1, 0], dtype=torch.float64, device=device)
    value, posterior = model.log_prob(y), model.ancestral(y)
    (gradient,) = torch.autograd.grad(value, parameter, create_graph=True)
    found = [value, gradient, *torch.autograd.grad(gradient, parameter)]
    found += [posterior.state_probs] if name == "markov" else [posterior.mean, posterior.quantile(0.3)]
    found += [posterior.loo_log_probs] if name == "threshold" else []
    assert {each.device for each in (*found, model.sample())} == {y.device}
    return torch.cat([each.detach().cpu().flatten() for each in found])


@pytest.mark.parametrize("name", MODELS)
def test_no_tensor_is_made_on_the_default_device(name):
    expected = results(name, "cpu")
    with torch.device("meta"):
        found = results(name, "cpu")
    close(found, expected, 1e-12)


@pytest.mark.parametrize("tree", [FIVE, TWINS])
def test_the_passes_mix_in_no_host_tensor_and_never_read_a_value(tree):
    model, y = tt.PhyloThreshold(tree, method=TORCH), torch.tensor([0, 1, 1, 1, 0])
    task, problem = model.solver(model.evidence(y, False)).source()
    (plan,) = make_planner(task, problem.pack())
    columns = problem.pack().free.shape[-1]
    with FakeTensorMode(allow_non_fake_inputs=True):
        rule = FourierRule(plan, torch.empty((1, columns), dtype=torch.float64, device="meta"), taped=False)
        inside = passes.inside(rule, keep_trail=True)
        assert rule.log_likelihood(inside).device.type == "meta"
        assert {visit.outside.device.type for visit in passes.outside(rule, inside.trail)} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", MODELS)
def test_cuda_agrees_with_the_cpu(name):
    close(results(name, "cuda"), results(name, "cpu"), 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_module_and_a_fit_follow_to_cuda():
    y = torch.tensor([0, 1, 1, 1, 0.0])
    assert tt.AncestralPosterior(FIVE).to("cuda")(y).state_probs.is_cuda
    close(tt.fit(FIVE, y.cuda()).log_likelihood, tt.fit(FIVE, y).log_likelihood)
