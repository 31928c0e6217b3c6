"""The distributions inside Pyro."""

import copy
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from oracles import FIVE, MEAN, NAN, SD, STAR, THREE, Y, close, one_hot, patterns, tensor
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal
from scipy import special, stats

import torchthresh as tt

MAKERS = {
    "alleles": lambda p: tt.PhyloTrait(
        FIVE, tt.BetaDrift(), tt.BinomialCounts(4), dist.Beta(p, 1.0), method=tt.Spectral(1e-3)
    ),
    "cir": lambda p: tt.PhyloTrait(FIVE, tt.CoxIngersollRoss(p, 1.0), method=tt.Spectral(1e-3)),
}


def model(y=None):
    return pyro.sample("y", tt.PhyloThreshold(STAR, root_mean=pyro.sample("root", dist.Normal(0.0, 1.0))), obs=y)


@pytest.mark.parametrize("name", MAKERS)
def test_bounded_processes_broadcast_and_survive_pickling(name):
    parameter = tensor([[0.5], [1.5]])
    expanded = pickle.loads(pickle.dumps(copy.deepcopy(MAKERS[name](parameter).expand((2, 3)))))
    y = expanded.sample((2,))
    assert (type(expanded), expanded.event_shape, y.shape) == (type(MAKERS[name](parameter)), (5,), (2, 2, 3, 5))
    y[..., 0] = NAN
    close(expanded.log_prob(y)[1, 1, 2], MAKERS[name](parameter[1, 0]).log_prob(y[1, 1, 2]), 1e-4)
    assert expanded.log_prob(y[0, 0, 0]).shape == (2, 3)


def test_types():
    y = tensor([1, 0, 1])
    exact = tt.PhyloThreshold(THREE, root_mean=0.1).log_prob(y)
    single = tt.PhyloThreshold(THREE, root_mean=torch.tensor(0.1))
    assert [single.log_prob(value).dtype for value in (y.float(), y.long(), y)] == [
        torch.float32,
        torch.float32,
        torch.float64,
    ]
    assert torch.equal(tt.PhyloThreshold(THREE, root_mean=0.1).log_prob([1, 0, 1]), exact)
    assert tt.PhyloThreshold(THREE).log_prob(torch.zeros(0, 3)).shape == (0,)
    assert single.support.check(tensor([[0, 1, NAN], [0, 2, 1], [0.5, 0, 0]])).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tt.PhyloThreshold(THREE, tt.Brownian(-1.0)), "rate must be finite and above 0, not -1"),
        (lambda: tt.PhyloThreshold(THREE, tt.OrnsteinUhlenbeck(NAN)), "alpha"),
        (lambda: tt.PhyloThreshold(THREE, root_mean=math.inf), "root_mean"),
        (lambda: tt.PhyloThreshold(THREE, root_variance=-1.0), "root_variance"),
        (lambda: tt.PhyloThreshold(THREE, thresholds=(1.0, 0.0)), "thresholds must be finite and increasing"),
        (lambda: tt.PhyloThreshold(THREE, tip_variance=[0, -1, 0]), "tip_variance"),
        (lambda: tt.PhyloThreshold(THREE, offset=torch.zeros(2)), r"offset\[..., None\]"),
        (lambda: tt.PhyloThreshold(THREE, branch_lengths=torch.ones(4)), "branch_lengths must end"),
        (
            lambda: tt.PhyloThreshold(THREE, root_mean=torch.zeros(2), root_variance=torch.ones(3)),
            "root_mean .2,., root_variance",
        ),
        (lambda: tt.PhyloThreshold(THREE).log_prob([0, 2, 1]), "tip 'b' has 2"),
        (lambda: tt.PhyloThreshold(THREE).log_prob([0, 1]), "value must end"),
        (lambda: tt.PhyloThreshold(THREE).log_prob_weights(-torch.ones(3, 2)), "weights must be"),
        (lambda: tt.PhyloThreshold("tree.nwk"), "read_tree"),
        (lambda: tt.PhyloThreshold(THREE, tt.Brownian), "process must be"),
        (lambda: tt.Spectral(0), "tolerance"),
        (lambda: tt.Simpson(7), "even"),
        (lambda: tt.PhyloNormal(THREE, tt.BranchRates([1.0, 2.0])), "rates must end"),
        (lambda: tt.PhyloMarkov(THREE, [[0, -1], [1, 0]]), "rates must be"),
        (lambda: tt.PhyloTrait(THREE, tt.BetaDrift(), tt.BinomialCounts(4)).log_prob([0, 5, 1]), "total_count.*'b'"),
        (lambda: tt.PhyloTrait(THREE, tt.CoxIngersollRoss(1.0, 1.0), root=-1.0), "root must lie"),
        (lambda: tt.PhyloMixture([tt.PhyloThreshold(THREE), tt.PhyloThreshold(FIVE)]), "differ in their tips"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_nuts(jit):
    chain = MCMC(NUTS(pyro.condition(model, {"y": Y}), jit_compile=jit), 400, 100, disable_progbar=True)
    chain.run()
    draws = chain.get_samples()["root"]
    close([draws.mean(), draws.std()], [MEAN, SD], 0.06)


@pytest.mark.slow
def test_vectorised_svi_under_a_plate():
    def traits(y):
        with pyro.plate("traits", 3, subsample_size=2) as chosen:
            model(y[chosen])

    guide = AutoNormal(traits, create_plates=lambda y: pyro.plate("traits", 3, subsample_size=2))
    svi = SVI(
        traits,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.985}),
        Trace_ELBO(num_particles=8, vectorize_particles=True),
    )
    for _ in range(200):
        svi.step(torch.stack([Y, 1 - Y, Y]))
    close(guide.locs.root, [MEAN, -MEAN, MEAN], 0.05)


def test_laplace_uses_the_right_curvature():
    guide = AutoLaplaceApproximation(model)
    guide(Y)
    guide.loc.data.fill_(0.6)
    mills = stats.norm.pdf(0.6) / stats.norm.cdf([0.6, -0.6])
    close(
        guide.laplace_approximation(Y).get_posterior().variance ** -1,
        1 + [22, 7] @ (mills * (mills + np.array([0.6, -0.6]))),
        1e-4,
    )


def test_predictive_and_enumeration():
    draws = Predictive(model, {"root": torch.full((2000,), 0.5)}, parallel=True)()["y"]
    close(draws.mean(), stats.norm.cdf(0.5), 0.01)

    @config_enumerate
    def either():
        pyro.sample("y", tt.PhyloThreshold(STAR, root_mean=pyro.sample("root", dist.Bernoulli(tensor(0.5)))), obs=Y)

    exact = special.logsumexp(
        [22 * special.log_ndtr(root) + 7 * special.log_ndtr(-root) for root in (0, 1)]
    ) - math.log(2)
    close(-TraceEnum_ELBO(max_plate_nesting=0).loss(either, lambda: None), exact, 1e-5)


def test_a_sample_of_trees():
    other = tt.Tree([3, 4, 3, 4, -1], [0.1, 1, 0.1, 0.9, 0], THREE.tip_names)
    parts = [tt.PhyloThreshold(tree, root_mean=0.3) for tree in (THREE, other, THREE)]
    y = tensor([1, 0, 1])
    mixture, each = tt.PhyloMixture(parts), torch.stack([part.log_prob(y).exp() for part in parts])
    close(mixture.log_prob(y).exp(), each.mean())
    close(mixture.log_prob_weights(one_hot(y)), mixture.log_prob(y))
    close(
        torch.bincount((mixture.sample((40_000,)) @ tensor([4, 2, 1])).long()) / 40_000,
        mixture.log_prob(patterns(3)).exp(),
        0.01,
    )
    clades = mixture.ancestral_by_clade(y).set_index("tips")
    close(clades["support"][[("a", "c"), ("a", "b", "c")]], [each[1] / each.sum(), 1])
    close(clades["prob_1"][[("a", "c")]], parts[1].ancestral(y).state_probs[3, 1])
    close(clades["mean"][[("b",)]], each @ torch.stack([part.ancestral(y).mean[1] for part in parts]) / each.sum())
