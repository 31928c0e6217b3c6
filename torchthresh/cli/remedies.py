"""The package's messages name Python's arguments. A command's must name its own options, or none.

They are reworded as they are shown, since they may have come from another process or from a journal.
"""

import re
from functools import cache

from torchthresh.cli.wording import worded

# Each phrase, with what may stand in its place. The first whose options the command has is used, or else nothing.
PHRASES = {
    # Trees
    " To model it, give root_variance.": [],
    "use Tree.root_on or Tree.root_at_midpoint": ["use --outgroup or --midpoint"],
    "Tree.with_min_length": ["--min-length"],
    "Tree.drop_tips": ["--drop"],
    "Prune all trees to the same tips.": ["Prune all trees to the same tips, as --keep does."],
    "with strip, in read_tree or read_traits": ["with --strip"],
    # Tables
    "Give species": ["Give --species"],
    "Leave out species": ["Leave out --species"],
    "Give sheet": ["Give --sheet"],
    "Give decimal=',' or decimal='.'": ["Give --decimal , or --decimal ."],
    "Give states,": ["Give --states,"],
    "Give states to": ["Give --states to"],
    "Add it to states": ["Add it to --states"],
    "give states=['-', '+']": ["give --not-missing -"],
    "states=[...] or --states A,B,C": ["--states A,B,C"],
    "states=[...]": ["--states"],
    " If they have none, use a model such as threshold-unordered or mk-ard, and in Python ordered=False.": [
        " If they have none, use a --model such as threshold-unordered or mk-ard.",
        " If they have none, give the column to --unordered.",
    ],
    " Use a continuous model such as bm.": [" Use a continuous --model such as bm.", " Give it to --continuous."],
    "Leave it out of states, and number the others from 0.": ["Leave it out of --states."],
    "number the states from 0 without gaps": ["leave it out of --states"],
    "give it in discrete": ["leave it out of --continuous"],
    "If x is the discrete trait, swap y and x. If both are discrete, use fit_pair.": [
        "If it is discrete, leave it out of --continuous."
    ],
    # Fits
    "allow noise at the tips, with residual=True; ": ["allow noise at the tips, with --residual; "],
    "give known noise, as tip_variance; ": ["give known noise, as --tip-variance; "],
    "needs rates, which says what changes are allowed.": ["needs --rates, such as 0:1 for gains alone."],
    "Give states, with NaN for those tips, as Traits.discrete does.": ["Give --trait in place of --probabilities."],
    "Use num_simulations=0.": ["Leave out --bootstrap."],
    "Give a tip_variance for measurement error, or keep one of each such set.": [
        "Give --min-length, or --drop all but one of each such set."
    ],
    "Give a small tip_variance or a smaller root_variance, or keep one of each set of nearly identical tips.": [
        "Give --min-length, or --drop all but one of each set of nearly identical tips."
    ],
    "Use correlations, which samples the posterior for any number of traits; or give a small tip_variance, or a larger"
    " tolerance.": ["Give --min-length."],
    "Give them a tip_variance.": ["Give --min-length."],
    "NaN. Give a tip_variance.": ["NaN. Give --min-length."],
    "Then give a tip_variance.": ["Then give --residual or --min-length."],
    " Check the scale of rate, root_mean, root_variance, offset and thresholds.": [],
    " Check root_mean and offset, and set very small weights to 0.": [],
    "; or give exact observations some error, with GaussianError": [],
    " regress lets you choose the prior.": [],
    "root='fitzjohn'": ["--root fitzjohn"],
    "root='flat' or 'stationary'": ["--root flat or --root stationary"],
    ", 'fitzjohn' or probabilities": [", 'fitzjohn' or, for a Markov --model, probabilities", " or 'fitzjohn'"],
    "Use fit_pair, or the command correlate.": ["Use the command correlate."],
    "correlations (--bayes)": ["--bayes", "A sampler"],
    "Use fewer --jobs, or a smaller tree.": ["Use fewer --jobs, or a smaller tree.", "Use a smaller tree."],
    # Samplers
    "Try more warmup or tighter priors.": ["Raise --warmup."],
    "Draw more samples.": ["Raise --samples."],
    "Raise num_samples and warmup.": ["Raise --samples and --warmup."],
    "Raise num_samples,": ["Raise --samples,"],
    "weigh_trees=False": ["--equal-trees"],
    "give residual=False": ["leave out --residual"],
    "residual=True": ["--residual"],
}
_READER_ARGUMENT = re.compile(r"read_(?:tree|traits)\((\w+)=(?:\.\.\.|'(\w+)')\)")
_OTHER_MODEL = re.compile(r"fit the model ([\w-]+, which has noise at the tips; )")
_SUBJECT = re.compile(r"(?:^|(?<=: ))(\w+)(?= must )")
_NOT_TAKEN = re.compile(r"(?<=does not take )([\w ]+)\. It takes ([\w, ]+)\.")


def reworded(message: str | BaseException, command: str) -> str:
    message = worded(message, command)
    if not message or not (options := _options(command)):
        return message

    def flags(names: list[str]) -> list[str]:
        return [flag for name in names if (flag := _flag(name)) in options]

    def not_taken(found: re.Match[str]) -> str:
        takes = ", ".join(flags(found[2].split(", ")))
        refused = " or ".join(flags(found[1].split(" or "))) or found[1]
        return f"{refused}. It takes {takes}." if takes else f"{refused}."

    for phrase, choices in PHRASES.items():
        if phrase in message:
            possible = (choice for choice in choices if options.issuperset(re.findall(r"--[a-z-]+", choice)))
            message = message.replace(phrase, next(possible, ""))
    message = _OTHER_MODEL.sub(r"fit --model \1" if "--model" in options else "", message)
    message = _READER_ARGUMENT.sub(lambda found: f"{_flag(found[1])} {found[2] or ''}".strip(), message)
    message = _SUBJECT.sub(lambda found: "".join(flags([found[1]])) or found[1], message)
    return _NOT_TAKEN.sub(not_taken, message)


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


@cache
def _options(command: str) -> frozenset[str]:
    """None for a command that does not exist."""
    from typer.main import get_command

    from torchthresh.cli.app import app

    found = getattr(get_command(app), "commands", {}).get(command)
    return frozenset(flag for parameter in (found.params if found else ()) for flag in parameter.opts)
