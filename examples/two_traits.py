"""The correlation between two binary traits, with an LKJ prior, by stochastic variational inference.

Both liabilities are integrated out, so the model has only three parameters. NUTS takes it as it is, in some minutes.
"""

import pyro
import pyro.distributions as dist
import torch
from _options import check_settled, load, num_steps, parse
from pyro.infer.autoguide import AutoNormal, init_to_value

import torchthresh as tt

options = parse(__file__, __doc__, ("--second", None))
tree, traits = load(options, 100, 60)


def model(y=None):
    # Cost grows towards a correlation of 1 or -1, and a concentration of 2 keeps clear of those.
    lower = pyro.sample("lower", dist.LKJCholesky(2, 2.0))
    root = pyro.sample("root", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pair = tt.PhyloMultiThreshold(
        tree, tt.Brownian(1 / tree.height), correlation=lower @ lower.mT, root_mean=root, method=tt.Spectral(1e-2)
    )
    return pyro.sample("y", pair, obs=y)


if traits:
    y = torch.stack([traits.discrete(options.trait), traits.discrete(options.second)])
else:
    print("Simulated with correlation 0.7.")
    truth = {"lower": torch.linalg.cholesky(torch.tensor([[1.0, 0.7], [0.7, 1.0]])), "root": torch.zeros(2)}
    y = pyro.condition(model, truth)()

steps = num_steps(options, 400, 60)
start = init_to_value(values={"lower": torch.eye(2), "root": torch.zeros(2)})
guide = AutoNormal(model, init_loc_fn=start, init_scale=0.25)
optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.1 ** (1 / steps)})
svi = pyro.infer.SVI(model, guide, optimiser, pyro.infer.Trace_ELBO())
check_settled([svi.step(y) for _ in range(steps)])

with torch.no_grad(), pyro.plate("draws", 2000):
    correlation = guide(y)["lower"][:, 1, 0]
low, high = correlation.quantile(torch.tensor([0.025, 0.975]))
print(f"Correlation {correlation.mean():.2f}, with a 95% interval from {low:.2f} to {high:.2f}.")
tt.plot.save_figure(tt.plot.plot_posterior({"correlation": correlation}, "correlation"), options.figure)
