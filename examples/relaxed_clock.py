"""A rate for every branch, shared by several binary traits, with log rates that drift along the tree."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch
from _options import load, parse
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 80)
parents, lengths = torch.tensor(tree.parents), torch.tensor(tree.branch_lengths) / tree.height
if traits:
    y = torch.stack([traits.discrete(name) for name in options.trait.split(",")])
else:
    print("40 simulated traits, on a tree with one clade that is ten times as fast.")
    sizes = [(tree.paint([node]) > 0).sum() for node in range(tree.num_nodes)]
    clade = min(range(tree.num_nodes), key=lambda node: abs(sizes[node] - tree.num_nodes / 3))
    y = tt.PhyloThreshold(tree, tt.BranchRates([1.0, 10.0], tree.paint([clade]))).sample((40,))

# Row v marks the branches from the root to node v.
paths = torch.eye(tree.num_nodes)
for node in reversed(range(tree.num_nodes - 1)):
    paths[node] += paths[parents[node]]


def log_rates(steps):
    """Only ratios of rates matter to a threshold trait, so the rate at the root is 1."""
    return paths @ (steps * lengths.sqrt())


def model(y):
    steps = pyro.sample("steps", dist.Normal(0.0, 2.0).expand([tree.num_nodes]).to_event(1))
    with pyro.plate("traits", len(y)):
        root = pyro.sample("root", dist.Normal(0.0, 1.0))
        pyro.sample(
            "y", tt.PhyloThreshold(tree, tt.BranchRates(log_rates(steps).exp() / tree.height), root_mean=root), obs=y
        )


guide = AutoNormal(model)
svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
for _ in range(10 if options.quick else 600):
    svi.step(y)
found = log_rates(guide.median()["steps"])
print(f"Rates relative to the root's run from {found.exp().min():.2f} to {found.exp().max():.2f}.")

ax = tt.plot.plot_tree(tree, SimpleNamespace(mean=found), color="mean", title="log rate, relative to the root")
tt.plot.save_figure(ax, options.figure)
