"""What every distribution owes to Pyro. A new one joins by a line in `CASES`.

Nothing here assumes more of an event than that its last dimension is the tips.
"""

import copy
import inspect
import math
import pickle
from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import pytest
import torch
from oracles import FIVE, NAN, close, tensor
from pyro import poutine
from pyro.infer import Predictive, TraceEnum_ELBO, TraceGraph_ELBO, config_enumerate, infer_discrete
from pyro.infer.autoguide import AutoGaussian, AutoStructured
from pyro.infer.inspect import get_dependencies, get_model_relations
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.provenance import ProvenanceTensor, get_provenance

import torchthresh as tt

ROUGH = tt.Spectral(1e-3)
LENGTHS = torch.tensor(FIVE.branch_lengths, dtype=torch.float32)
KEPT = torch.tensor([True, False, True, True, False])
STATES, VALUES = [1, 1, 0, 1, 0], [0.9, 1.2, 0.3, 0.7, 0.2]


class Case(NamedTuple):
    make: Callable
    """Each argument is a batch of numbers from 0.2 to 1, and goes to a parameter of its own."""
    data: list
    weights: bool = False
    """Whether it has `log_prob_weights`."""

    @property
    def names(self):
        return list(inspect.signature(self.make).parameters)

    def at(self, value):
        """With all parameters alike."""
        return self.make(*[value] * len(self.names))


def normal_step(x, t, scale):
    return dist.Normal(x, scale * t.sqrt())


# fmt: off
CASES = {
    "threshold": Case(lambda alpha, optimum, rate, mean, variance, cut, offset, noise, stretch: tt.PhyloThreshold(
        FIVE, tt.OrnsteinUhlenbeck(alpha, optimum, rate), root_mean=mean, root_variance=variance, thresholds=(0.0, cut),
        offset=offset[..., None], tip_variance=noise[..., None], branch_lengths=stretch[..., None] * LENGTHS,
    ), STATES, True),
    "tensor passes": Case(lambda rate, mean: tt.PhyloThreshold(
        FIVE, tt.Brownian(rate), root_mean=mean, method=tt.Spectral(executor="torch")), STATES, True),
    "paper": Case(lambda rate, mean: tt.PhyloThreshold(
        FIVE, tt.Brownian(rate), root_mean=mean, method=tt.GaussianKernel(100)), STATES, True),
    "levy": Case(lambda often, size, rate, mean: tt.PhyloThreshold(
        FIVE, tt.GaussianJumps(often, size, rate), root_mean=mean, method=ROUGH), STATES, True),
    "jumps alone": Case(lambda often, size, mean: tt.PhyloThreshold(
        FIVE, tt.GaussianJumps(often, size, 0.0), root_mean=mean, method=ROUGH), STATES, True),
    "normal": Case(lambda beta, rate, mean, variance, offset, noise, stretch: tt.PhyloNormal(
        FIVE, tt.EarlyBurst(beta, rate), root_mean=mean, root_variance=variance, offset=offset[..., None],
        tip_variance=noise[..., None], branch_lengths=stretch[..., None] * LENGTHS,
    ), VALUES),
    "markov": Case(lambda gain, root, stretch: tt.PhyloMarkov(
        FIVE, [[0.0, gain], [1.0, 0.0]], (root, 1 - root), branch_lengths=stretch[..., None] * LENGTHS), STATES, True),
    "censored": Case(lambda rate, root, limit, noise: tt.PhyloTrait(
        FIVE, tt.Brownian(rate), tt.Censored(-limit[..., None], variance=noise[..., None]), root), VALUES),
    "counts": Case(lambda scale, loc, spread: tt.PhyloTrait(
        FIVE, tt.Transition(normal_step, scale=scale), tt.BinomialCounts(2), dist.Normal(loc, spread), method=ROUGH,
    ), STATES),
    "correlated": Case(lambda rate, r, mean, variance, cut, offset, noise, shared, stretch: tt.PhyloMultiThreshold(
        FIVE, tt.OrnsteinUhlenbeck(0.5, rate=rate), correlation=[[1.0, r], [r, 1.0]], root_mean=(mean, 0.0),
        root_variance=variance, thresholds=[(0.0,), (0.0, cut)], offset=offset[..., None, None],
        tip_variance=noise[..., None, None], tip_correlation=[[1.0, shared], [shared, 1.0]],
        branch_lengths=stretch[..., None] * LENGTHS,
    ), [STATES, [2, 1, 0, 0, 2]]),
    "unordered": Case(lambda rate, mean, variance, offset, noise: tt.PhyloUnordered(
        FIVE, tt.Brownian(rate), root_mean=(0.0, mean, 0.2), root_variance=variance,
        offset=offset[..., None, None] * torch.eye(3, 5), tip_variance=noise[..., None, None],
    ), [2, 1, 0, 0, 2]),
    "mixture": Case(lambda first, second: tt.PhyloMixture(
        [tt.PhyloThreshold(FIVE, root_mean=first), tt.PhyloThreshold(FIVE, tt.Brownian(second))]), STATES, True),
}
# fmt: on
LOW, HIGH = 0.4, 0.8


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def log_joint(model):
    return poutine.trace(model).get_trace().log_prob_sum()


def with_priors(case):
    def model():
        values = [pyro.sample(name, dist.Uniform(LOW, HIGH)) for name in case.names]
        pyro.sample("y", case.make(*values), obs=tensor(case.data))

    return model


def either(case):
    """A model whose float32 prior picks one of two values, and each value's exact log joint probability."""
    y, values = tensor(case.data), torch.tensor([LOW, HIGH])

    def model():
        choice = pyro.sample("choice", dist.Categorical(torch.tensor([0.5, 0.5])))
        pyro.sample("y", case.at(values[choice]), obs=y)
        return choice

    return model, case.at(values).log_prob(y) + torch.tensor(0.5).log()


def test_shapes_broadcast_and_survive_pickling(case):
    parameter, event = tensor([[LOW], [HIGH]]), tensor(case.data).shape
    expanded = pickle.loads(pickle.dumps(copy.deepcopy(case.at(parameter).expand((2, 2)))))
    assert (type(expanded), expanded.batch_shape, expanded.event_shape) == (type(case.at(parameter)), (2, 2), event)
    assert expanded.support.event_dim == len(event)
    y = expanded.sample((1,))
    assert y.shape == (1, 2, 2, *event)
    assert expanded.support.check(y).all()
    y[..., 0] = NAN
    close(expanded.log_prob(y)[0, 1, 1], case.at(parameter[1, 0]).log_prob(y[0, 1, 1]), 2e-3)
    assert expanded.log_prob(y[0, 0, 0]).shape == (2, 2)


def test_a_result_has_the_widest_type_given(case):
    y, single = tensor(case.data), case.at(torch.tensor(0.5))
    assert [single.log_prob(y).dtype, single.log_prob(y.float()).dtype] == [torch.float64, torch.float32]
    assert single.sample().dtype == torch.float32
    close(single.log_prob(y), case.at(tensor(0.5)).log_prob(y), 1e-6)


def test_provenance_passes_from_every_tensor_and_changes_no_number(case):
    def traced(value, name):
        return ProvenanceTensor(value, frozenset({name}))

    leaves = [tensor(0.5, requires_grad=True) for _ in case.names]
    plain, y = case.make(*leaves), tensor(case.data)
    model = case.make(*map(traced, leaves, case.names))
    found, expected = model.log_prob(traced(y, "y")), plain.log_prob(y)
    assert get_provenance(found) == {*case.names, "y"}
    assert get_provenance(model.expand((2,)).sample()) == get_provenance(model()) == set(case.names)
    assert get_provenance(plain.log_prob(traced(y, "y"))) == {"y"}
    assert get_provenance(model.mask(traced(KEPT, "mask")).log_prob(y)) == {*case.names, "mask"}
    assert type(expected) is torch.Tensor
    close(found, expected, 1e-12)
    close(*(torch.stack(torch.autograd.grad(each, leaves)) for each in (found, expected)), 1e-12)
    if case.weights:
        weights = torch.nn.functional.one_hot(y.long(), int(getattr(model, "num_states", 2))).double()
        assert get_provenance(model.log_prob_weights(traced(weights, "w"))) == {*case.names, "w"}


def test_the_graph_has_an_edge_from_every_parameter(case):
    assert set(get_dependencies(with_priors(case))["prior_dependencies"]["y"]) == {*case.names, "y"}
    assert get_model_relations(with_priors(case))["sample_sample"]["y"] == case.names


@pytest.mark.parametrize("kind", [AutoGaussian, AutoStructured])
def test_structured_guides_couple_the_parameters(case, kind):
    guide = kind(with_priors(case))
    guide()
    if kind is AutoGaussian:
        assert set(guide.dependencies["y"]) >= set(case.names)
    else:
        assert sum(map(len, guide.dependencies.values())) == math.comb(len(case.names), 2)


def test_the_score_function_gradient_sees_the_data(case):
    model, joint = either(case)

    def guide():
        pyro.sample("choice", dist.Categorical(logits=pyro.param("logits", torch.zeros(2))))

    pyro.set_rng_seed(1)
    drawn = poutine.trace(guide).get_trace().nodes["choice"]["value"]
    pyro.set_rng_seed(1)
    TraceGraph_ELBO().loss_and_grads(model, guide)
    # The score of the value drawn, 1/2, times log p - log q.
    close(-pyro.param("logits").unconstrained().grad[drawn], (joint[drawn] - math.log(0.5)) / 2, 2e-3)


def test_enumeration_keeps_float64_data_exact_under_a_float32_prior(case):
    model, joint = either(case)
    elbo = TraceEnum_ELBO(max_plate_nesting=0)
    close(-elbo.loss(config_enumerate(model), lambda: None), joint.logsumexp(0), 1e-10)
    assert infer_discrete(config_enumerate(model), first_available_dim=-1, temperature=0)() == joint.argmax()

    def guide():
        pyro.sample("choice", dist.Categorical(torch.tensor([0.5, 0.5])), infer={"enumerate": "parallel"})

    close(-elbo.loss(model, guide), joint.mean() - math.log(0.5), 1e-6)


def test_nuts_sums_a_discrete_site_out(case):
    model, joint = either(case)

    def with_continuous():
        pyro.sample("free", dist.Normal(0.0, 1.0))
        model()

    start = {"free": torch.tensor(0.0)}
    _, potential, *_ = initialize_model(with_continuous, max_plate_nesting=0, initial_params=start)
    close(-potential(start), joint.logsumexp(0) - math.log(2 * math.pi) / 2, 1e-6)


@pytest.mark.parametrize("count", [2, FIVE.num_tips])
def test_a_plate_of_traits_however_many(case, count):
    trait, kept = case.at(tensor(0.5)), KEPT[:count]
    y = tensor(case.data).expand(count, *trait.event_shape).clone()
    y[0, ..., 0] = NAN
    each = trait.log_prob(y)

    def model(masked=trait, subsample=None):
        with pyro.plate("traits", count, subsample=subsample) as chosen:
            return pyro.sample("y", masked, obs=y[chosen])

    close(log_joint(model), each.sum(), 1e-9)
    close(log_joint(lambda: model(subsample=torch.tensor([1]))), count * each[1], 2e-3)
    close(log_joint(poutine.mask(model, mask=kept)), each[kept].sum(), 1e-9)
    close(log_joint(lambda: model(trait.mask(kept))), each[kept].sum(), 1e-9)
    close(log_joint(poutine.scale(model, scale=1.0 + kept)), each.sum() + each[kept].sum(), 1e-9)
    assert Predictive(poutine.uncondition(model), num_samples=3, parallel=True)()["y"].shape == (3, *y.shape)


def test_a_masked_tip_is_missing(case):
    trait, y = case.at(tensor(0.5)), tensor(case.data)
    expected, filled = trait.log_prob(y.where(KEPT, NAN)), y.where(KEPT, -99.0)
    masked = pickle.loads(pickle.dumps(trait.mask(KEPT)))
    assert (masked.batch_shape, masked.sample().shape) == ((), y.shape)
    close(masked.log_prob(filled), expected, 1e-12)
    close(log_joint(poutine.mask(lambda: pyro.sample("y", trait, obs=filled), mask=KEPT)), expected, 1e-12)


def test_what_would_repeat_the_likelihood_is_refused(case):
    trait, y = case.at(tensor(0.5)), tensor(case.data)

    def in_plate(subsample_size):
        with pyro.plate("tips", FIVE.num_tips, subsample_size) as chosen:
            pyro.sample("y", trait, obs=y[..., chosen])

    for model, message in [
        (lambda: in_plate(None), "move the site out of a plate over tips"),
        (lambda: in_plate(2), "cannot be subsampled"),
        (lambda: pyro.sample("y", trait, obs=y, obs_mask=KEPT), "'y' has an obs_mask over tips"),
        (poutine.scale(lambda: pyro.sample("y", trait, obs=y), scale=1.0 + KEPT), "a scale for each tip"),
    ]:
        with pytest.raises(ValueError, match=message):
            poutine.trace(model).get_trace()
