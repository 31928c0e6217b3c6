"""A neural network learns how a covariate moves the liability, while the tree accounts for the rest."""

import torch
from _options import check_settled, load, num_steps, parse
from matplotlib import pyplot
from torch import nn

import torchthresh as tt

options = parse(__file__, __doc__, ("--covariate", None))
tree, traits = load(options, 1000, 300)
process = tt.Brownian(1 / tree.height)
if traits:
    y, x = traits.discrete(options.trait), traits.continuous(options.covariate)
    print(f"Tips left out for lack of the covariate: {int(x.isnan().sum())}")
    y = y.where(~x.isnan(), torch.nan)
    x = ((x - x.nanmean()) / x[~x.isnan()].std()).nan_to_num()
else:
    print("Simulated with an offset of sin(2 x).")
    x = 4 * torch.rand(tree.num_tips) - 2
    y = tt.PhyloThreshold(tree, process, offset=torch.sin(2 * x)).sample()

network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))
optimiser = torch.optim.Adam(network.parameters(), lr=0.03, weight_decay=0.3)
losses = []
for _ in range(num_steps(options, 600, 200)):
    optimiser.zero_grad()
    loss = -tt.PhyloThreshold(tree, process, offset=network(x[:, None])).log_prob(y)
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
check_settled(losses)
print(f"Log-likelihood {-loss.item():.1f}, against {tt.fit(tree, y).log_likelihood:.1f} with no covariate.")

grid = torch.linspace(x.min(), x.max(), 200)
figure, ax = pyplot.subplots(layout="constrained")
ax.plot(grid, network(grid[:, None]).detach(), label="learnt, with the root mean")
if not traits:
    ax.plot(grid, torch.sin(2 * grid), "--", label="simulated")
ax.set(xlabel="covariate", ylabel="offset")
ax.legend()
tt.plot.save_figure(figure, options.figure)
