"""The evolutionary correlation between a binary and a continuous trait.

Given the continuous trait, the liability is the part that it explains plus a Brownian motion of its own. So the joint
likelihood is exactly the product of two distributions.
"""

import pyro
import pyro.distributions as dist
import torch
from _options import load, nuts, parse

import torchthresh as tt

options = parse(__file__, __doc__, ("--continuous", None))
tree, traits = load(options, 200, 80)


def model(x=None, y=None):
    r = pyro.sample("correlation", dist.Uniform(-1.0, 1.0))
    root = pyro.sample("root", dist.Normal(0.0, 1.0))
    x_root = pyro.sample("x_root", dist.Normal(0.0, 2.0))
    x_sd = pyro.sample("x_sd", dist.LogNormal(0.0, 1.0))
    x = pyro.sample("x", tt.PhyloNormal(tree, tt.Brownian(x_sd**2 / tree.height), root_mean=x_root), obs=x)
    explained = r * (x.nan_to_num() - x_root) / x_sd
    return x, pyro.sample(
        "y", tt.PhyloThreshold(tree, tt.Brownian((1 - r**2) / tree.height), root_mean=root, offset=explained), obs=y
    )


if traits:
    x = traits.continuous(options.continuous)
    print(f"Tips left out for lack of the continuous trait: {int(x.isnan().sum())}")
    x, y = (x - x.nanmean()) / x[~x.isnan()].std(), traits.discrete(options.trait).where(~x.isnan(), torch.nan)
else:
    print("Simulated with correlation 0.6.")
    truth = {"correlation": 0.6, "root": 0.0, "x_root": 0.0, "x_sd": 1.0}
    x, y = pyro.condition(model, {name: torch.tensor(value) for name, value in truth.items()})()

found = tt.correlate(tree, y, x)
low, high = found.interval("correlation")
print(f"Maximum likelihood: {found.params['correlation']:.2f}, with a 95% interval from {low:.2f} to {high:.2f}.")
chain = nuts(model, options, x, y, quick_draws=100)
tt.plot.save_figure(tt.plot.plot_posterior(chain.get_samples(), "correlation"), options.figure)
