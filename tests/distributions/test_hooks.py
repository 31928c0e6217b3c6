"""Enumeration over float32 and float64 sites: widened if the model has a tree, and left to Pyro if it has none."""

import json
import subprocess
import sys
from pathlib import Path

import models_without_trees
import pyro
import pyro.distributions as dist
import pytest
import torch
from oracles import THREE, close, one_hot, tensor
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate, infer_discrete
from pyro.infer.mcmc.util import TraceEinsumEvaluator

import torchthresh as tt

Y = tensor([1, 0, 1])
TRAIT, NORMAL = tt.PhyloThreshold(THREE), tt.PhyloNormal(THREE, root_mean=tensor(0.5))
ZERO = torch.zeros(2, dtype=torch.float64)


class Holder(dist.TorchDistribution):
    """A user's own distribution, which Pyro scores after the model has returned."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self):
        super().__init__(event_shape=TRAIT.event_shape, validate_args=False)

    def log_prob(self, value):
        return TRAIT.log_prob(value)


# Each is given a value of 0 that has the enumerated dimension.
USES = {
    "site": lambda zero: pyro.sample("y", tt.PhyloThreshold(THREE, root_mean=zero), obs=Y),
    "made outside": lambda _: pyro.sample("y", TRAIT, obs=Y),
    "wrapped": lambda _: pyro.sample("y", TRAIT.expand([1]).to_event(1).mask(True), obs=Y[None]),
    "masked out": lambda _: pyro.sample("y", TRAIT.mask(False), obs=Y),
    "mixture": lambda _: pyro.sample("y", tt.PhyloMixture([TRAIT, TRAIT]), obs=Y),
    "held": lambda _: pyro.sample("y", Holder(), obs=Y),
    "factor": lambda zero: pyro.factor("y", TRAIT.log_prob(Y) + zero),
    "factor of weights": lambda zero: pyro.factor("y", 2 * TRAIT.log_prob_weights(one_hot(Y)) + zero),
    "mean": lambda zero: pyro.sample("y", dist.Normal(NORMAL.mean.sum() + zero, 1.0), obs=tensor(0.0)),
    "ancestors": lambda zero: pyro.factor("y", TRAIT.ancestral(Y).mean.sum() + zero),
}


def with_mixed_types(use):
    @config_enumerate
    def model():
        zero = ZERO[pyro.sample("class", dist.Categorical(torch.ones(2)))]
        pyro.factor("wide", zero)
        use(zero)

    return model


@pytest.mark.parametrize("use", USES)
def test_any_use_of_a_tree_widens_the_trace(use):
    expected = poutine.trace(USES[use]).get_trace(ZERO[0]).log_prob_sum()
    model = with_mixed_types(USES[use])
    close(-TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: None), expected)
    trace = poutine.trace(poutine.enum(model, first_available_dim=-1)).get_trace()
    close(TraceEinsumEvaluator(trace, True, 0).log_prob(trace), expected)
    infer_discrete(model, first_available_dim=-1)()


def test_a_tree_in_the_guide_alone_widens_both_traces():
    model = with_mixed_types(lambda zero: pyro.sample("x", dist.Normal(zero[..., None].expand(2, 3), 1.0).to_event(1)))
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: pyro.sample("x", NORMAL))
    assert tensor(loss).isfinite()


def test_a_tree_in_one_run_does_not_affect_the_next():
    elbo = TraceEnum_ELBO(max_plate_nesting=0)
    elbo.loss(with_mixed_types(USES["factor"]), lambda: None)
    with pytest.raises(RuntimeError, match=r"Double|Float|dtype"):
        elbo.loss(with_mixed_types(lambda _: None), lambda: None)


@pytest.mark.slow
def test_models_without_trees_run_as_they_do_without_the_package():
    script = Path(models_without_trees.__file__)
    alone = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    expected = json.loads(alone.stdout)
    assert "RuntimeError" in expected["mixed"]["enumerated in the model"]
    assert "Error" not in str(expected["float32"])
    assert models_without_trees.outcomes() == expected
