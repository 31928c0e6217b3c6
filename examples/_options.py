"""The options that the examples share.

In a script of your own, `tt.read_tree` and `tt.read_traits` are all you need.
"""

import argparse
import sys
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
    parser.add_argument("--steps", type=int, help="how many draws, or steps of an optimiser, in place of the default")
    parser.add_argument("--seed", type=int, default=1)
    for flag, default in extra:
        parser.add_argument(flag, default=default)
    options = parser.parse_args()
    pyro.set_rng_seed(options.seed)
    torch.set_default_dtype(torch.float64)
    return options


def load(options, num_tips, quick_tips):
    """The tree, and the table or None."""
    if options.tree is None:
        return tt.simulate_tree(quick_tips if options.quick else num_tips, options.seed), None
    tree = tt.read_tree(options.tree)
    return tree, options.traits and tt.read_traits(options.traits, tree)


def num_steps(options, full, quick):
    return options.steps or (quick if options.quick else full)


def distrust(problems):
    """Stop with a failure if the diagnostics found any."""
    if problems:
        sys.exit(f"Do not trust this run: {'; '.join(problems)}. Try more --steps.")


def nuts(model, options, *arguments, quick_draws=160):
    """Draws from one chain, which has passed its diagnostics."""
    draws = max(num_steps(options, 600, quick_draws), 4)
    chain = run_chain(model, options, arguments, draws)
    if not options.steps and (problems := poor_mixing(chain, options)):
        print(f"Running once more, with three times the draws, because {'; '.join(problems)}.")
        chain = run_chain(model, options, arguments, 3 * draws)
    chain.summary()
    divergent = len(chain.diagnostics()["divergences"]["chain 0"])
    problems = [f"{divergent} of {chain.num_samples} draws diverged"] if divergent else []
    distrust(problems + poor_mixing(chain, options))
    return chain


def run_chain(model, options, arguments, draws):
    kernel = pyro.infer.NUTS(
        model,
        full_mass=True,
        target_accept_prob=0.9,
        max_tree_depth=3 if options.quick else 7,
        init_strategy=pyro.infer.autoguide.init_to_median,
    )
    chain = pyro.infer.MCMC(kernel, draws, max(draws // 2, min(draws, 80)), disable_progbar=options.quick)
    chain.run(*arguments)
    return chain


def poor_mixing(chain, options):
    # A sound chain with few effective draws has a noisy R-hat, so the two limits go together.
    fewest, highest = (20, 1.2) if options.quick else (100, 1.05)
    diagnostics, problems = chain.diagnostics(), []
    for name in chain.get_samples():
        r_hat, effective = diagnostics[name]["r_hat"].max(), diagnostics[name]["n_eff"].min()
        if not r_hat < highest:
            problems.append(f"the two halves of the chain disagree on {name} (R-hat {r_hat:.2f})")
        if not effective > fewest:
            problems.append(f"{name} has only {effective:.0f} effective draws")
    return problems


def check_settled(losses):
    """Stop with a failure unless the loss has levelled off, to within its noise and a twentieth of its whole fall."""
    losses = torch.tensor(losses)
    if len(losses) < 20 or not losses.isfinite().all():
        distrust(["the loss is not finite" if len(losses) >= 20 else "there are too few steps to judge"])
    first, _, before, last = losses.tensor_split(4)
    noise = (before.diff().var() / len(before) / 2 + last.diff().var() / len(last) / 2).sqrt()
    if (before.mean() - last.mean()).abs() > 3 * noise + (first.max() - last.mean()) / 20:
        distrust([f"the loss was still moving, from {before.mean():.1f} to {last.mean():.1f}"])
