"""Does a covariate predict a binary trait? Phylogenetic probit regression under NUTS."""

import pyro
import pyro.distributions as dist
import torch
from _options import load, nuts, parse

import torchthresh as tt

options = parse(__file__, __doc__, ("--covariate", None))
tree, traits = load(options, 300, 100)


def model(x, y=None):
    root = pyro.sample("root", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    trait = tt.PhyloThreshold(tree, tt.Brownian(rate=1 / tree.height), root_mean=root, offset=slope[..., None] * x)
    return pyro.sample("y", trait, obs=y)


if traits:
    y, x = traits.discrete(options.trait), traits.continuous(options.covariate)
    print(f"Tips left out for lack of the covariate: {int(x.isnan().sum())}")
    y = y.where(~x.isnan(), torch.nan)
    x = ((x - x.nanmean()) / x[~x.isnan()].std()).nan_to_num()
else:
    print("Simulated with root -0.3 and slope 0.8.")
    x = torch.randn(tree.num_tips)
    y = pyro.condition(model, {"root": torch.tensor(-0.3), "slope": torch.tensor(0.8)})(x)

chain = nuts(model, options, x, y)
tt.plot.save_figure(tt.plot.plot_posterior(chain.get_samples(), "slope"), options.figure)
