"""What each model makes of two traits that arose once, on the same branch of a simulated tree."""

import argparse
import warnings

import numpy as np
import torch

import torchthresh as tt
from torchthresh.tree.clades import tip_ranges

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tips", type=int, default=100)
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
warnings.simplefilter("ignore", tt.FitWarning)

tree = tt.simulate_tree(options.tips, options.seed)
first_row, size = tip_ranges(tree)
clade = np.abs(size[:-1] - 0.4 * tree.num_tips).argmin()
rows = first_row[: tree.num_tips] - first_row[clade]
y = torch.tensor((rows >= 0) & (rows < size[clade])).double()
print(f"Both traits are in one clade of {size[clade]} tips, and in none of the other {tree.num_tips - size[clade]}.")

threshold, pagel = tt.fit_pair(tree, y, y), tt.fit_pair(tree, y, y, "pagel-dependent")
low, high = threshold.interval("correlation")
print(f"Threshold model: interval from {low:.2f} to {high:.2f}, p = {threshold.lr_tests()['p_value'].item():.1g}")
print(f"Pagel's test: p = {pagel.lr_tests()['p_value'].item():.1g}")
posterior = tt.correlations(tree, {"first": y, "second": y}, seed=options.seed).summary().iloc[0]
print(f"Posterior: mean {posterior['mean']:.2f}, from {posterior['lower']:.2f} to {posterior['upper']:.2f}")
print(tt.compare_pair(tree, y, y).round(2).to_string())
