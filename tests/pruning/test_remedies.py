"""The engines' errors and warnings offer each reader only what that reader can give."""

import numpy as np
import pytest
import torch
from oracles import THREE

import torchthresh as tt
from torchthresh.cli.wording import worded
from torchthresh.messages import collected
from torchthresh.pruning.spectral.problem import Task
from torchthresh.pruning.spectral.report import Report
from torchthresh.pruning.topology import topology_of

TWINS = tt.Tree.from_newick("((a:0,b:0):1,(c:0.5,d:0.5):0.5,e:1);")


def reported(amplification=0.0, blur=0.0):
    with collected() as notes:
        Report(Task(topology_of(THREE), 1e-6, True), np.array([amplification]), blur).announce()
    (note,) = notes
    return note


def raised(function, *arguments, **options):
    with pytest.raises(ValueError, match=r"\.$") as caught:
        function(*arguments, **options)
    return caught.value


def too_many_liabilities():
    model = tt.PhyloMultiThreshold(tt.simulate_tree(200, seed=0), correlation=torch.eye(6))
    return raised(model.log_prob, torch.zeros(6, 200))


def twins_that_are(first, second, tree=TWINS, **options):
    values = {"x": [first, second, 3.0, 5.0, 4.0], "y": [np.nan, 1.0, 0.0, 4.0, 2.0]}
    return raised(tt.correlations, tree, continuous=values, **options)


def twins_in_one_tree():
    return twins_that_are(1.0, 1.0, [TWINS, TWINS.with_min_length(0.1)])


CASES = {
    "out of reach": (lambda: reported(np.inf), "root_variance, offset and thresholds.", "fit", "is taken as 0."),
    "rounding": (lambda: reported(1e5), "and set very small weights to 0.", "fit", "may be inexact."),
    "short branches": (
        lambda: reported(blur=0.1),
        "a smaller root_variance, or keep one of each set of nearly identical tips.",
        "fit",
        "Give --min-length, or --drop all but one of each set of nearly identical tips.",
    ),
    "large grid": (too_many_liabilities, "or a larger tolerance.", "fit", "very close. Give --min-length."),
    "twins differ": (lambda: twins_that_are(1.0, 2.0), "with Tree.with_min_length.", "correlate", "with --min-length."),
    "twins agree": (
        lambda: twins_that_are(1.0, 1.0, residual=True),
        "Or give residual=False.",
        "correlate",
        "Or leave out --residual.",
    ),
    "trees differ": (
        twins_in_one_tree,
        "residual=True or weigh_trees=False.",
        "correlate",
        "--residual or --equal-trees.",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_remedy_is_in_the_readers_words(case):
    make, in_python, command, in_command = CASES[case]
    problem = make()
    assert str(problem).endswith(in_python)
    assert worded(problem, command).endswith(in_command)
