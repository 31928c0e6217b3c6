"""A rate for every branch, shared by several traits, with log rates that drift along the tree.

Traits of three ordered states say most, since the width of the middle state sets a scale. Binary traits say little.
Give --trait several columns, with commas.
"""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch
from _options import check_settled, load, num_steps, parse
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 80, 30)
parents, lengths = torch.tensor(tree.parents), torch.tensor(tree.branch_lengths) / tree.height
if traits:
    y = torch.stack([traits.discrete(name) for name in options.trait.split(",")])
else:
    sizes = [(tree.paint([node]) > 0).sum() for node in range(tree.num_nodes)]
    clade = min(range(tree.num_nodes), key=lambda node: abs(sizes[node] - tree.num_nodes / 3))
    regimes = tree.paint([clade])
    print(f"40 simulated traits. The rate is 1, but 10 in a clade of {regimes[: tree.num_tips].sum()} tips.")
    y = tt.PhyloThreshold(tree, tt.BranchRates([1.0, 10.0], regimes), thresholds=(0.0, 1.0)).sample((40,))
thresholds = (0.0, 1.0) if (y == 2).any() else (0.0,)

# Row v marks the branches from the root to node v.
paths = torch.eye(tree.num_nodes)
for node in reversed(range(tree.num_nodes - 1)):
    paths[node] += paths[parents[node]]


def log_rates(start, steps):
    return start + paths @ (steps * lengths.sqrt())


def model(y):
    start = pyro.sample("start", dist.Normal(0.0, 1.0))
    steps = pyro.sample("steps", dist.Normal(0.0, 1.5).expand([tree.num_nodes]).to_event(1))
    process = tt.BranchRates(log_rates(start, steps).exp() / tree.height)
    with pyro.plate("traits", len(y)):
        root = pyro.sample("root", dist.Normal(0.0, 1.0))
        pyro.sample("y", tt.PhyloThreshold(tree, process, root_mean=root, thresholds=thresholds), obs=y)


guide, count = AutoNormal(model), num_steps(options, 800, 150)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.1 ** (1 / count)}), Trace_ELBO())
check_settled([svi.step(y) for _ in range(count)])
found = log_rates(guide.median()["start"], guide.median()["steps"])
print(f"The rates run from {found.exp().min():.2f} to {found.exp().max():.2f}.")
if not traits:
    inside, outside = (found[:-1][regimes[:-1] == regime].mean().exp() for regime in (1, 0))
    print(f"Their geometric mean is {inside:.2f} in the clade, and {outside:.2f} outside it.")

ax = tt.plot.plot_tree(tree, SimpleNamespace(mean=found), color="mean", title="log rate")
tt.plot.save_figure(ax, options.figure)
