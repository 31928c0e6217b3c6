"""The three experiments of Hiscott et al. (2016), and their Figure 3, on any tree and binary traits.

The paper's data (Marazzi et al. 2012) are at zenodo.org/record/4933141. To use them, save the tree and the six
nectary traits as files that `torchthresh fit` reads, and run

    python examples/paper.py TREE TRAITS --trait FIRST,SECOND,...
"""

import time
import warnings

import numpy as np
import torch
from _options import load, parse
from matplotlib import pyplot

import torchthresh as tt

options = parse(__file__, __doc__, ("--most-intervals", 400))
tree, traits = load(options, 100, 30)
if traits:
    data = {name: traits.discrete(name) for name in options.trait.split(",")}
else:
    print("These data are simulated, and are not the paper's.")
    data = {f"simulated {number}": tt.PhyloThreshold(tree).sample() for number in (1, 2)}
y = next(iter(data.values()))
sizes = np.array(
    [50, 100] if options.quick else [size for size in 50 * 2 ** np.arange(7) if size <= int(options.most_intervals)]
)
count = 2 if options.quick else 20
warnings.filterwarnings("ignore", ".*too coarse")


def errors(characters, method):
    exact = tt.PhyloThreshold(tree, method=tt.Spectral(1e-10)).log_prob(characters)
    start = time.perf_counter()
    found = tt.PhyloThreshold(tree, method=method).log_prob(characters)
    seconds, missed = time.perf_counter() - start, (found - exact).abs()
    print(f"{method}: {seconds:.3f} s for {len(characters)}, and off by at most {missed.max():.1e}")
    return missed.clamp(min=1e-13).numpy()


def convergence(ax, title, characters):
    print(f"\n{title}")
    for rule, color in (tt.Simpson, "#D55E00"), (tt.GaussianKernel, "#0072B2"):
        found = np.stack([errors(characters, rule(int(size))) for size in sizes])
        ax.loglog(sizes, found, "o-", color=color, alpha=max(0.3, 1 / len(characters)), markersize=3)[0].set_label(
            rule.__name__
        )
    ax.loglog(sizes, np.nanmedian(found[-1]) / 10 * (sizes / sizes[-1]) ** -4.0, "k--", label="slope -4")
    ax.axhline(errors(characters, tt.Spectral()).max(), color="#009E73", label="Spectral(), at worst")
    ax.set(title=title, xlabel="intervals, N", ylabel="error in the log-likelihood")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)


figure = pyplot.figure(figsize=(13, 13), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1, 2.4])
axes = top.subplots(1, 3, sharey=True)
convergence(axes[0], "The first trait", y[None])
convergence(axes[1], f"{count} evolved characters", tt.PhyloThreshold(tree).sample((count,)))
convergence(axes[2], f"{count} coin-flip characters", torch.randint(2, (count, tree.num_tips)).double())
axes[0].legend(fontsize=8)

table = tt.compare(tree, data)
print(
    "\n"
    + table[["trait", "model", "num_params", "log_likelihood", "aic", "weight", "best"]].round(2).to_string(index=False)
)
tt.plot.plot_tree(tree, tt.fit(tree, y).ancestral(), y, layout="fan", ax=bottom.subplots())
tt.plot.save_figure(figure, options.figure)
