"""What Pyro makes of models with no tree. As a script, this never imports torchthresh."""

import json
import sys

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceTMC_ELBO, config_enumerate, infer_discrete


def outcomes_in(dtype):
    def guide():
        return pyro.sample("class", dist.Categorical(torch.tensor([0.3, 0.7])))

    def model():
        means = torch.tensor([-1.0, 1.0], dtype=dtype)
        chosen = guide()
        pyro.sample("y", dist.Normal(means[chosen], 1.0), obs=means[0])
        return chosen

    def packed_sites():
        trace = poutine.trace(model).get_trace()
        trace.compute_log_prob()
        trace.pack_tensors()
        return [(sorted(site), site["log_prob"].dtype) for _, site in trace.iter_stochastic_nodes()]

    enumerating = TraceEnum_ELBO(max_plate_nesting=0)
    runs = {
        "sampled": lambda: Trace_ELBO().loss(model, guide),
        "enumerated in the model": lambda: enumerating.loss(config_enumerate(model), lambda: None),
        "enumerated in the guide": lambda: enumerating.loss(model, config_enumerate(guide)),
        "tensor Monte Carlo": lambda: TraceTMC_ELBO(max_plate_nesting=0).loss(model, config_enumerate(guide)),
        "discrete posterior": infer_discrete(config_enumerate(model), first_available_dim=-1),
        "sites": packed_sites,
    }
    found = {}
    for name, run in runs.items():
        pyro.set_rng_seed(0)
        try:
            found[name] = repr(run())
        except RuntimeError as error:
            found[name] = repr(error)
    return found


def outcomes():
    return {"float32": outcomes_in(torch.float32), "mixed": outcomes_in(torch.float64)}


if __name__ == "__main__":
    print(json.dumps(outcomes()))
    assert "torchthresh" not in sys.modules
