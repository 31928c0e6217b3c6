"""Is a liability pulled towards an optimum? Two Bayesian models, compared by leaving out one tip at a time."""

import arviz
import pyro
import pyro.distributions as dist
import torch
from _options import distrust, load, nuts, parse

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 300, 100)


def trait(root, pull=0.0):
    """`pull` is alpha times the tree's height."""
    return tt.PhyloThreshold(tree, tt.OrnsteinUhlenbeck(pull / tree.height, root, 1 / tree.height), root_mean=root)


def brownian(y):
    pyro.sample("y", trait(pyro.sample("root", dist.Normal(0.0, 1.0))), obs=y)


def pulled(y):
    pyro.sample(
        "y", trait(pyro.sample("root", dist.Normal(0.0, 1.0)), pyro.sample("pull", dist.HalfNormal(10.0))), obs=y
    )


if not traits:
    print("Simulated with a pull of 8.")
y = traits.discrete(options.trait) if traits else trait(torch.tensor(0.0), 8.0).sample()
draws = {model.__name__: nuts(model, options, y).get_samples(group_by_chain=True) for model in (brownian, pulled)}
data = {name: tt.to_arviz(samples, trait(**samples), y) for name, samples in draws.items()}
scores = {name: arviz.loo(each, pointwise=True) for name, each in data.items()}
table = arviz.compare(scores)
print(table.to_string())
unreliable = {name: float((score.pareto_k > 0.7).mean()) for name, score in scores.items()}
distrust([f"{name} has Pareto k over 0.7 at {share:.0%} of tips" for name, share in unreliable.items() if share > 0.05])
tt.plot.save_figure(tt.plot.plot_posterior(draws["pulled"], "pull"), options.figure)
