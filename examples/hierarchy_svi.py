"""Many binary traits whose root liabilities come from one distribution: SVI, on a few traits at each step."""

import pyro
import pyro.distributions as dist
import torch
from _options import load, parse
from matplotlib import pyplot
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 100)
process = tt.Brownian(rate=1 / tree.height)
if traits:
    binary = [name for name in traits.columns if traits.to_pandas(name)[name].nunique() == 2]
    print(f"Using the {len(binary)} of {len(traits.columns)} columns that hold two values.")
    y = torch.stack([traits.discrete(name) for name in binary])
else:
    print("200 simulated traits, with roots of mean -0.5 and standard deviation 0.8.")
    y = tt.PhyloThreshold(tree, process, root_mean=-0.5 + 0.8 * torch.randn(200)).sample()


def plate(y):
    return pyro.plate("traits", len(y), subsample_size=min(20, len(y)))


def model(y):
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with plate(y) as chosen:
        root = pyro.sample("root", dist.Normal(centre, spread))
        pyro.sample("y", tt.PhyloThreshold(tree, process, root_mean=root), obs=y[chosen])


steps = 20 if options.quick else 2000
guide = AutoNormal(model, create_plates=plate)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / steps), "clip_norm": 100}), Trace_ELBO())
history = []
for _ in range(steps):
    svi.step(y)
    found = guide.median()
    history.append([found["centre"].item(), found["spread"].item()])
print(f"centre {found['centre']:.2f}, spread {found['spread']:.2f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(history, label=["centre", "spread"])
left.set(xlabel="step", ylabel="posterior median")
left.legend()
right.errorbar(y.nanmean(1), guide.locs.root.detach(), guide.scales.root.detach(), fmt=".", elinewidth=0.5)
right.set(xlabel="share of tips with the trait", ylabel="root liability (mean and sd)")
tt.plot.save_figure(figure, options.figure)
