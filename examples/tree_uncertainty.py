"""A likelihood averaged over a sample of trees, with ancestral states by clade."""

import numpy as np
import pyro
import pyro.distributions as dist
from _options import nuts, parse
from matplotlib import pyplot

import torchthresh as tt

options = parse(__file__, __doc__, ("--burnin", 0.0))
if options.tree:
    trees = tt.read_trees(options.tree, float(options.burnin))[: 3 if options.quick else None]
    y = tt.read_traits(options.traits, trees[0]).discrete(options.trait)
else:
    print("A simulated tree, and copies of it with other branch lengths and two tips swapped.")
    tree, random, trees = tt.simulate_tree(60, options.seed), np.random.default_rng(options.seed), []
    for _ in range(3 if options.quick else 10):
        parents, pair = tree.parents.copy(), random.choice(60, 2, replace=False)
        parents[pair] = parents[pair[::-1]]
        trees.append(tt.Tree(parents, tree.branch_lengths * random.lognormal(0, 0.2, tree.num_nodes), tree.tip_names))
    y = tt.PhyloThreshold(tree).sample()


def trait(root):
    return tt.PhyloMixture(tt.PhyloThreshold(tree, tt.Brownian(1 / tree.height), root_mean=root) for tree in trees)


def model(y):
    pyro.sample("y", trait(pyro.sample("root", dist.Normal(0.0, 1.0))), obs=y)


draws = nuts(model, options, y).get_samples()["root"]
clades = trait(draws[::10]).ancestral_by_clade(y).query("num_tips > 1")
print(clades.sort_values("num_tips", ascending=False).drop(columns="tips").head(10).to_string(index=False))

figure, ax = pyplot.subplots(layout="constrained")
figure.colorbar(ax.scatter(clades["num_tips"], clades["prob_1"], c=clades["support"], vmin=0, vmax=1), label="support")
ax.set(xlabel="tips in the clade", ylabel="probability that its ancestor had the trait")
tt.plot.save_figure(figure, options.figure)
