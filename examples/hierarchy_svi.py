"""Many binary traits whose root liabilities come from one distribution: SVI, on some of the traits at each step."""

import pyro
import pyro.distributions as dist
import torch
from _options import check_settled, load, num_steps, parse
from matplotlib import pyplot
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torchthresh as tt

options = parse(__file__, __doc__)
tree, traits = load(options, 100, 30)
process = tt.Brownian(rate=1 / tree.height)
if traits:
    binary = [name for name in traits.columns if traits.to_pandas(name)[name].nunique() == 2]
    print(f"Using the {len(binary)} of {len(traits.columns)} columns that hold two values.")
    y = torch.stack([traits.discrete(name) for name in binary])
else:
    count = 80 if options.quick else 200
    print(f"{count} simulated traits, with roots of mean -0.5 and standard deviation 0.8.")
    y = tt.PhyloThreshold(tree, process, root_mean=-0.5 + 0.8 * torch.randn(count)).sample()


def plate(y):
    return pyro.plate("traits", len(y), subsample_size=min(40, len(y)))


def model(y):
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with plate(y) as chosen:
        # If the roots themselves were sampled, they would start alike, and the spread would collapse before they moved.
        root = centre + spread * pyro.sample("deviation", dist.Normal(0.0, 1.0))
        pyro.sample("y", tt.PhyloThreshold(tree, process, root_mean=root), obs=y[chosen])


steps = num_steps(options, 1500, 250)
guide = AutoNormal(model, init_scale=0.5, create_plates=plate)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.1 ** (1 / steps), "clip_norm": 100}), Trace_ELBO())
history, losses = [], []
for _ in range(steps):
    losses.append(svi.step(y))
    found = guide.median()
    history.append([found["centre"].item(), found["spread"].item()])
check_settled(losses)
print(f"centre {found['centre']:.2f}, spread {found['spread']:.2f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(history, label=["centre", "spread"])
left.set(xlabel="step", ylabel="posterior median")
left.legend()
roots, sds = found["centre"] + found["spread"] * guide.locs.deviation, found["spread"] * guide.scales.deviation
right.errorbar(y.nanmean(1), roots.detach(), sds.detach(), fmt=".", elinewidth=0.5)
right.set(xlabel="share of tips with the trait", ylabel="root liability (mean and sd)")
tt.plot.save_figure(figure, options.figure)
