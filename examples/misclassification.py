"""How often was a tip scored wrongly? The rate of error is a parameter of the tips' weights, sampled by NUTS.

The tree tells errors from evolution: an error is a tip that disagrees with its closest relatives, anywhere in a clade.
"""

import pyro
import pyro.distributions as dist
import torch
from _options import load, nuts, parse

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 800, 400)


def weights(y, error):
    """For each tip, the probability of what was recorded, in either true state."""
    recorded = y[:, None] == torch.arange(2)
    return torch.where(y[:, None].isnan(), 1.0, torch.where(recorded, 1 - error, error))


def model(y):
    root = pyro.sample("root", dist.Normal(0.0, 1.0))
    # At an error of a half the data say nothing, and beyond it the states only swap names.
    error = pyro.sample("error", dist.Uniform(0.0, 0.4))
    trait = tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), root_mean=root)
    pyro.factor("y", trait.log_prob_weights(weights(y, error)))


if traits:
    y = traits.discrete(options.trait)
else:
    print("Simulated with 10% of the tips scored wrongly.")
    y = (tt.PhyloThreshold(tree).sample() - torch.bernoulli(torch.full((tree.num_tips,), 0.1))).abs()

chain = nuts(model, options, y)
tt.plot.save_figure(tt.plot.plot_posterior(chain.get_samples(), "error"), options.figure)
