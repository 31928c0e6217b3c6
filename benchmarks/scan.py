"""The speed of `scan`, and its level on traits that are simulated with no effect of any candidate.

At each heritability, each of 300 traits is tested against 50 candidates, drawn at random. The check fails, and exits
with 1, if at any of them more than 6% of the p-values are below 0.05, or more than 1.5% below 0.01.
"""

import argparse
import sys
import warnings

import numpy as np
import torch
from speed import best

import torchthresh as tt

HERITABILITIES, CANDIDATES, MOST = (1.0, 0.9, 0.5), 50, {0.05: 0.06, 0.01: 0.015}


def trait(tree, heritability):
    process, noise = tt.Brownian(heritability / tree.height), 1 - heritability
    while not 0.1 < (y := tt.PhyloThreshold(tree, process, tip_variance=noise).sample()).mean() < 0.9:
        pass
    return y


def genes(tree, count):
    """From those that follow the tree to those that hardly do."""
    return {f"gene{number}": trait(tree, (1.0, 0.9, 0.5, 0.01)[number % 4]) for number in range(count)}


def speed(count):
    tree, rows = tt.simulate_tree(839, seed=1), torch.randn(3 * 838, 128, dtype=torch.float64)
    y, candidates = trait(tree, 1.0), genes(tree, count)
    tt.scan(tree, y, genes(tree, 2))
    each = best(lambda: tt.scan(tree, y, candidates), 1) / count
    unit = best(lambda: torch.fft.rfft(rows), 200)
    print(f"At 839 tips a candidate takes {1000 * each:.1f} ms, or {each / unit:.1f} units.")


def level(tree, table, traits):
    print(f"{'heritability':14}{'tests':>7}{'separate':>10}{'p < 0.05':>10}{'p < 0.01':>10}")
    holds = True
    for heritability in HERITABILITIES:
        found = []
        for _ in range(traits):
            some = table.iloc[:, torch.randperm(table.shape[1])[:CANDIDATES].numpy()]
            found.append(tt.scan(tree, trait(tree, heritability), some)[["p_value", "separates"]].dropna())
        p_values, separate = np.concatenate(found).astype(float).T
        shares = "".join(f"{(p_values < cut).mean():10.4f}" for cut in MOST)
        print(f"{heritability:<14}{len(p_values):7}{separate.mean():10.2f}{shares}", flush=True)
        holds &= all((p_values < cut).mean() <= most for cut, most in MOST.items())
    return holds


def main():
    import pandas as pd

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="TREE MATRIX; by default both are simulated")
    parser.add_argument("--traits", type=int, default=300, help="any other number is only a trial run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    speed(options.traits)
    if options.files:
        tree = tt.read_tree(options.files[0])
        table = tt.read_traits(options.files[1], tree).to_pandas()
    else:
        tree = tt.simulate_tree(200, seed=2)
        table = pd.DataFrame(genes(tree, 400), index=tree.tip_names)
    return int(not level(tree, table, options.traits))


if __name__ == "__main__":
    sys.exit(main())
