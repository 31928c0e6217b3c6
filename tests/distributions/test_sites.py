"""Masks, plates, provenance and types in whole Pyro programs. On a star, tips are independent."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from oracles import FIVE, MEAN, NAN, SD, STAR, THREE, Y, close, one_hot, tensor
from pyro import poutine
from pyro.infer import (
    MCMC,
    NUTS,
    SVI,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceTMC_ELBO,
    config_enumerate,
    infer_discrete,
)
from pyro.infer.autoguide import AutoNormalMessenger
from pyro.infer.inspect import get_dependencies
from pyro.ops.provenance import get_provenance
from scipy import special

import torchthresh as tt

SEEN, FILLED = ~Y.isnan(), Y.nan_to_num(0.0)
TRAIT = tt.PhyloThreshold(STAR, root_mean=0.3)


def exact(y, root=0.3):
    return torch.from_numpy(special.log_ndtr((root * (2 * y - 1)).numpy())).nansum(-1)


def log_joint(model):
    return poutine.trace(model).get_trace().log_prob_sum()


def masked_model():
    trait = tt.PhyloThreshold(STAR, root_mean=pyro.sample("root", dist.Normal(0.0, 1.0)))
    with poutine.mask(mask=SEEN):
        pyro.sample("y", trait, obs=FILLED)


@pytest.mark.slow
def test_the_posterior_under_a_mask_is_that_with_the_tips_missing():
    chain = MCMC(NUTS(masked_model), 300, 100, disable_progbar=True)
    chain.run()
    draws = chain.get_samples()["root"]
    close([draws.mean(), draws.std()], [MEAN, SD], 0.06)


def test_a_mask_holds_under_vectorised_particles_and_a_messenger_guide():
    def guide():
        pyro.sample("root", dist.Delta(torch.tensor(0.25)))

    elbo = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=0)
    close(-elbo.loss(masked_model, guide), exact(Y, 0.25) + dist.Normal(0.0, 1.0).log_prob(tensor(0.25)))
    messenger = AutoNormalMessenger(masked_model)
    root = messenger()["root"].item()
    close(messenger.get_traces()[0].log_prob_sum(lambda name, _: name == "y"), exact(Y, root))


@pytest.mark.parametrize("count", [2, 30])
def test_each_trait_may_have_its_own_missing_tips(count):
    y, seen = TRAIT.sample((count,)), torch.rand(count, 30) < 0.7
    expected = exact(y.where(seen, NAN))

    def model(trait=TRAIT):
        with pyro.plate("traits", count):
            pyro.sample("y", trait, obs=y)

    close(TRAIT.mask(seen).log_prob(y.long()), expected)
    close(TRAIT.mask(seen).log_prob_weights(one_hot(y)), expected)
    close(log_joint(lambda: model(TRAIT.mask(seen))), expected.sum(), 1e-5)
    close(log_joint(poutine.mask(model, mask=seen)), expected.sum(), 1e-5)


def test_masks_combine():
    first, y = torch.arange(30) < 20, torch.stack([FILLED, 1 - FILLED])
    both = exact(y.where(first & SEEN, NAN))
    close(TRAIT.mask(SEEN).mask(first).log_prob(y), both)
    close(TRAIT.mask(SEEN.numpy()).mask(torch.tensor([True, False])).log_prob(y), [exact(Y), 0])
    close(log_joint(poutine.mask(lambda: pyro.sample("y", TRAIT.mask(SEEN), obs=y), mask=first)), both.sum())
    assert TRAIT.mask(False).log_prob(Y) == 0


def test_as_many_particles_or_draws_as_tips_are_no_plate_over_tips():
    def model():
        pyro.sample("y", TRAIT, obs=Y)

    close(-Trace_ELBO(num_particles=30, vectorize_particles=True, max_plate_nesting=0).loss(model, lambda: 0), exact(Y))

    def two_traits():
        with pyro.plate("traits", 2):
            pyro.sample("y", TRAIT.mask(torch.tensor([True, False])), obs=Y.expand(2, 30))

    elbo = Trace_ELBO(num_particles=30, vectorize_particles=True, max_plate_nesting=1)
    close(-elbo.loss(two_traits, lambda: 0), exact(Y))
    assert Predictive(poutine.uncondition(model), num_samples=30, parallel=True)()["y"].shape == (30, 30)


def test_obs_mask_still_imputes_whole_traits():
    y, seen = TRAIT.sample((30,)), torch.arange(30) < 10

    def model():
        with pyro.plate("traits", 30):
            pyro.sample("y", TRAIT, obs=y, obs_mask=seen)

    close(poutine.trace(model).get_trace().log_prob_sum(lambda name, _: name == "y_observed"), exact(y[:10]).sum())


def test_a_mask_that_may_be_over_parameters_keeps_that_meaning_and_warns():
    with pytest.warns(tt.DataWarning, match="It is applied to that batch"):
        found = tt.PhyloThreshold(STAR, root_mean=tensor([0.3] * 30)).mask(SEEN).log_prob(Y)
    close(found, exact(Y) * SEEN)

    @config_enumerate
    def model():
        choice = pyro.sample("choice", dist.Categorical(torch.ones(30)))
        with poutine.mask(mask=choice > 0):
            pyro.sample("y", TRAIT, obs=Y)

    with pytest.warns(tt.DataWarning, match="enumerated values"):
        close(-TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: 0), math.log((1 + 29 * exact(Y).exp()) / 30))


@pytest.mark.parametrize(
    ("around", "inside", "message"),
    [
        (lambda: pyro.plate("tips", 30), lambda: pyro.factor("y", TRAIT.log_prob_weights(one_hot(FILLED))), "'tips'"),
        (lambda: poutine.mask(mask=SEEN), lambda: pyro.factor("y", TRAIT.log_prob(FILLED)), "inside poutine.mask"),
        (lambda: poutine.scale(scale=torch.ones(30)), lambda: pyro.factor("y", TRAIT.log_prob(Y)), "poutine.scale"),
        (lambda: pyro.plate("tips", 30), lambda: pyro.sample("u", tt.PhyloNormal(STAR)), "that many whole traits"),
        (
            lambda: pyro.plate("tips", 30),
            lambda: pyro.sample("y", tt.PhyloThreshold(STAR, root_mean=torch.randn(30)), obs=Y),
            "the same data are counted",
        ),
    ],
)
def test_what_cannot_be_told_for_sure_warns(around, inside, message):
    with pytest.warns(tt.DataWarning, match=message), around():
        inside()


def test_a_factor_in_a_plate_of_as_many_traits_as_tips_is_silent():
    y = TRAIT.sample((30,))

    def model():
        with pyro.plate("characters", 30), poutine.mask(mask=SEEN):
            pyro.factor("y", TRAIT.log_prob_weights(one_hot(y)))

    close(log_joint(model), exact(y)[SEEN].sum(), 1e-5)


def test_wrapped_distributions_are_checked_too():
    logarithmic = dist.TransformedDistribution(tt.PhyloNormal(STAR), [dist.transforms.ExpTransform()])
    mixed = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), tt.PhyloThreshold(STAR, root_mean=tensor([0, 1])))
    for trait, y in (logarithmic, 1 + FILLED), (TRAIT.expand((2,)).to_event(1), FILLED.expand(2, 30)), (mixed, FILLED):
        with pytest.raises(ValueError, match="a mask with an entry for each tip"), poutine.mask(mask=SEEN):
            pyro.sample("y", trait, obs=y)
        with pytest.raises(ValueError, match="a mask with an entry for each tip"), poutine.trace():
            pyro.sample("y", trait.mask(SEEN), obs=y)
        with pytest.raises(ValueError, match="plate over tips"), pyro.plate("tips", 30):
            pyro.sample("y", trait, obs=y)


@pytest.mark.slow
def test_a_discrete_site_is_learnt_from_the_data_by_score_functions():
    def model():
        root = pyro.sample("high", dist.Bernoulli(0.5)) * 1.2 - 0.6
        pyro.sample("y", tt.PhyloThreshold(STAR, root_mean=root), obs=Y)

    def guide():
        pyro.sample("high", dist.Bernoulli(logits=pyro.param("logit", torch.tensor(0.0))))

    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.2}), TraceGraph_ELBO(num_particles=20, vectorize_particles=True))
    for _ in range(100):
        svi.step()
    assert pyro.param("logit").sigmoid() > 0.97


HIDDEN = {
    "regimes": lambda z: tt.PhyloThreshold(THREE, tt.BranchRates([1.0, 2.0], (z > 0).long().expand(5))),
    "closure": lambda z: tt.PhyloTrait(THREE, tt.Transition(lambda x, t: dist.Normal(x, z * t.sqrt()))),
    "root": lambda z: tt.PhyloTrait(
        THREE, tt.Brownian(), root=dist.TransformedDistribution(dist.Normal(0.0, z), [dist.transforms.ExpTransform()])
    ),
    "allele root": lambda z: tt.PhyloTrait(THREE, tt.BetaDrift(), tt.BinomialCounts(2), dist.Beta(z, 1.0)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_provenance_passes_from_tensors_that_are_no_plain_parameter(name):
    def model():
        trait = HIDDEN[name](pyro.sample("z", dist.Uniform(0.5, 1.0)))
        assert get_provenance(trait.sample()) == {"z"}
        pyro.sample("y", trait, obs=tensor([1, 0, 1]))

    assert "z" in get_dependencies(model)["prior_dependencies"]["y"]


@pytest.mark.parametrize("as_factor", [False, True])
def test_enumeration_in_a_plate_of_float64_traits(as_factor):
    y, roots = torch.stack([Y, 1 - Y, Y]), torch.tensor([-0.5, 0.5])
    joint = torch.stack([exact(y, root) for root in (-0.5, 0.5)]) + math.log(0.5)

    def choose():
        return pyro.sample("class", dist.Categorical(torch.ones(2)))

    def model():
        with pyro.plate("traits", 3):
            chosen = choose()
            trait = tt.PhyloThreshold(STAR, root_mean=roots[chosen])
            pyro.factor("y", trait.log_prob(y)) if as_factor else pyro.sample("y", trait, obs=y)
        return chosen

    guide, elbo = pyro.plate("traits", 3)(choose), TraceEnum_ELBO(max_plate_nesting=1)
    close(-elbo.loss(config_enumerate(model), lambda: 0), joint.logsumexp(0).sum())
    close(elbo.compute_marginals(config_enumerate(model), lambda: 0)["class"].probs, joint.softmax(0).T)
    close(-elbo.loss(model, config_enumerate(guide)), (joint.mean(0) - math.log(0.5)).sum(), 1e-5)
    close(-TraceTMC_ELBO(max_plate_nesting=1).loss(model, config_enumerate(guide)), joint.logsumexp(0).sum(), 1e-5)
    assert infer_discrete(config_enumerate(model), first_available_dim=-2)().tolist() == [1, 0, 1]


def test_a_model_in_float32_stays_so():
    @config_enumerate
    def model():
        root = pyro.sample("root", dist.Bernoulli(pyro.param("chance", torch.tensor(0.5))))
        pyro.sample("y", tt.PhyloThreshold(STAR, root_mean=root), obs=Y.float())

    assert TraceEnum_ELBO(max_plate_nesting=0).differentiable_loss(model, lambda: 0).dtype == torch.float32


class OnApple(torch.Tensor):
    device = torch.device("mps")


def test_apple_gpus_are_refused_with_a_remedy():
    y = torch.zeros(5).as_subclass(OnApple)
    for call in (
        lambda: tt.PhyloThreshold(FIVE, offset=y),
        lambda: tt.PhyloNormal(FIVE).log_prob(y),
        lambda: tt.fit(FIVE, y),
    ):
        with pytest.raises(ValueError, match=r"float64.*MPS.*\.cpu\(\)"):
            call()
