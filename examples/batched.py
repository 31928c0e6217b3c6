"""A whole likelihood surface, and its gradient, from one call on any device."""

import time

import torch
from _options import load, parse
from matplotlib import pyplot

import torchthresh as tt

options = parse(__file__, __doc__, ("--device", "cpu"))
tree, traits = load(options, 839, 300)
if not traits:
    print("Simulated with root mean 0 and lambda 0.7.")
y = traits.discrete(options.trait) if traits else tt.PhyloThreshold(tree, tt.PagelLambda(0.7)).sample()

side = 10 if options.quick else 30
roots = torch.linspace(-1.5, 1.5, side, device=options.device, requires_grad=True)
lambdas = torch.linspace(0.05, 1, side, device=options.device)
start = time.perf_counter()
model = tt.PhyloThreshold(tree, tt.PagelLambda(lambdas[:, None], 1 / tree.height), root_mean=roots)
surface = model.log_prob(y.to(options.device))
surface.logsumexp((0, 1)).backward()
print(f"{surface.numel()} log-likelihoods and their gradients on {surface.device}: {time.perf_counter() - start:.2f} s")
row, column = divmod(int(surface.argmax()), side)
print(f"The highest is at root mean {roots[column].item():.2f} and lambda {lambdas[row]:.2f}.")

figure, ax = pyplot.subplots(layout="constrained")
drop = (surface - surface.max()).detach().cpu()
bands = ax.contourf(roots.detach().cpu(), lambdas.cpu(), drop, levels=[-40, -20, -10, -6, -3, -1, 0], extend="min")
figure.colorbar(bands, label="log-likelihood, less its maximum")
ax.set(xlabel="root mean", ylabel="Pagel's lambda")
tt.plot.save_figure(figure, options.figure)
