"""The options that the examples share.

In a script of your own, `tt.read_tree` and `tt.read_traits` are all you need.
"""

import argparse
from pathlib import Path

import pyro
import torch

import torchthresh as tt


def parse(script, description, *extra):
    """`extra` holds the flag and the default of each further option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tree", nargs="?", help="a tree file; by default the tree and the traits are simulated")
    parser.add_argument("traits", nargs="?", help="a table of traits")
    parser.add_argument("--trait", help="the column of a binary trait")
    parser.add_argument("--figure", default=Path(script).stem + ".png")
    parser.add_argument("--quick", action="store_true", help="a small, rough run")
    parser.add_argument("--seed", type=int, default=1)
    for flag, default in extra:
        parser.add_argument(flag, default=default)
    options = parser.parse_args()
    pyro.set_rng_seed(options.seed)
    torch.set_default_dtype(torch.float64)
    return options


def load(options, num_tips):
    """The tree, and the table or None."""
    if options.tree is None:
        return tt.simulate_tree(30 if options.quick else num_tips, options.seed), None
    tree = tt.read_tree(options.tree)
    return tree, options.traits and tt.read_traits(options.traits, tree)


def nuts(model, options, *arguments):
    """Draws from one chain."""
    draws, warmup = (25, 25) if options.quick else (500, 250)
    kernel = pyro.infer.NUTS(
        model, max_tree_depth=3 if options.quick else 7, init_strategy=pyro.infer.autoguide.init_to_median
    )
    chain = pyro.infer.MCMC(kernel, draws, warmup, disable_progbar=options.quick)
    chain.run(*arguments)
    return chain
