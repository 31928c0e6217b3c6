"""The options that say how to read and mend a command's inputs, and the remedies that its messages name."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close

import torchthresh as tt
from torchthresh.cli.wording import worded
from torchthresh.remedies import Argument, Message, Option, Remedy

TREE = "(((a:1,b:1)AB:1,(c:1.5,d:1.5):0.5)left:1,((e:0.7,f:0.7):1.3,(g:1,h:1):1):1);"
TWINS = TREE.replace("1.5", "0").replace("g:1,h:1", "g:0,h:0")
COLUMNS = {"y": [0, 0, 1, 0, 1, 1, 1, 0], "z": [0, 1, 1, 1, 0, 0, 1, 1], "mass": np.arange(8) ** 1.5}
TRAITS = pd.DataFrame(COLUMNS | {"diet": list("abcabcab")}, index=pd.Index(list("abcdefgh"), name="strain"))


@pytest.fixture(autouse=True)
def _files(command):
    Path("tree.nwk").write_text(TREE)
    Path("twins.nwk").write_text(TWINS)
    TRAITS.to_csv("traits.csv")


def fitted(command, line):
    return json.loads(command(f"{line} --json").out)


@pytest.mark.parametrize(
    ("options", "mended"),
    [
        ("--subtree left", "((a:1,b:1):1,(c:1.5,d:1.5):0.5);"),
        ("--keep a,c --keep names.txt", "((a:2,c:2):1,(e:2,h:2):1);"),
        ("--subtree a,d --drop b --height 4", "(a:4,(c:3,d:3):1);"),
        ("--keep a,b,c,h --outgroup c", "(c:0.75,((a:1,b:1):1,h:4):1.25);"),
        ("--keep a,b,c --lengths grafen --min-length 0.75", "((a:0.75,b:0.75):0.75,c:1);"),
    ],
)
def test_mending(command, options, mended):
    Path("names.txt").write_text("e\r\nH\n\n")
    tree = tt.Tree.from_newick(mended)
    expected = tt.fit(tree, TRAITS["mass"], "bm")
    found = fitted(command, f"fit FILES --trait mass --model bm {options}")
    close([found["log_likelihood"], found["params"]["rate"]], [expected.log_likelihood, expected.params["rate"]])


def test_a_tree_that_needs_every_option(command):
    Path("tree.nwk").write_text("[&U] (a_ott1,b_ott2,(c_ott3,(d_ott4,e_ott5)));")
    assert "use --lengths unit or --lengths grafen" in command("simulate tree.nwk", 1).err
    printed = command(r"simulate tree.nwk --lengths unit --midpoint --strip '_ott\d+' --drop e_ott5")
    assert [line[:2] for line in printed.out.splitlines()[1:]] == ["a,", "b,", "c,", "d,"]
    assert "Warning" not in printed.err


def test_labels_and_the_column_of_names_are_shown(command):
    printed = command("ancestral FILES --trait mass --model bm --clade left -o nodes.json --nexus nodes.nex --json")
    result = json.loads(printed.out)
    assert [node["label"] for node in result["nodes"] if node["num_tips"] > 1][:3] == ["AB", "", "left"]
    assert result["names_from"] == "column 'strain'"
    assert ")left[&" in Path("nodes.nex").read_text()
    for line in "fit FILES --trait y", "fit FILES --trait y --trait z":
        assert "named by column 'strain'" in command(line).out


def test_codes_for_missing(command):
    TRAITS.replace({"y": {0: -9}, "z": {0: -999}}).to_csv("traits.csv")
    assert "give it to --missing; if not, to --not-missing" in command("fit FILES --trait y").err
    assert "looks like a code" not in command("fit FILES --trait y --not-missing -9").err
    assert fitted(command, "fit FILES --trait mass --model bm --missing -999,0")["num_observed"] == 7


def test_probabilities_at_the_root(command):
    expected = tt.fit(tt.Tree.from_newick(TREE), TRAITS["y"], "mk-er", root=[0.9, 0.1]).log_likelihood
    close(fitted(command, "fit FILES --trait y --model mk-er --root 0.9,0.1")["log_likelihood"], expected)


def test_the_errors_of_means_reach_the_fit(command):
    """On a star, with two rows for each tip, the rate is the variance of the means less that of their errors."""
    means, spread = np.array([0.0, 3, 4, 9]), 0.5
    Path("tree.nwk").write_text("(a:1,b:1,c:1,d:1);")
    pd.DataFrame({"species": list("abcd") * 2, "x": [*means - spread, *means + spread]}).to_csv(
        "traits.csv", index=False
    )
    one = fitted(command, "fit FILES --model bm")
    close(one["params"]["rate"], means.var() - spread**2, 1e-4)
    close(fitted(command, "fit FILES --model bm --all-traits")["results"][0]["rate"], one["params"]["rate"])
    expected = -2 * (math.log(2 * math.pi * means.var()) + 1)
    close(fitted(command, "compare FILES --models bm")["models"][0]["log_likelihood"], expected)


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("fit --trait y", "--residual --tip-variance --model --min-length --drop"),
        ("fit --trait y --all-trees", "--residual --tip-variance --model --min-length --drop"),
        ("fit --trait y --model mk-er", "--model --min-length --drop"),
        ("fit --trait mass --model bm", "--residual --tip-variance --model --min-length --drop"),
        ("ancestral --trait y", "--residual --tip-variance --model --min-length --drop"),
        ("regress --trait y", "--residual --min-length --drop"),
        ("correlate --trait y --trait z", "--min-length --drop --bayes --residual"),
        ("correlate --trait z --trait y", "--min-length --drop --bayes --residual"),
        ("correlate --trait z --trait mass", "--min-length --drop --bayes --residual"),
        ("correlate --trait y --trait z --bayes", "--residual --min-length"),
    ],
)
def test_identical_tips_that_disagree(command, line, flags):
    name, _, options = line.partition(" ")
    error = command(f"{name} twins.nwk traits.csv {options}", 1).err.splitlines()[-1]
    assert "4 tips in 2 sets" in error
    assert re.findall(r"--[a-z-]+", error) == flags.split()


@pytest.mark.parametrize(
    "way", ["--residual", "--tip-variance 0.5", "--model threshold-lambda", "--min-length 0.1", "--drop d,h"]
)
def test_each_way_on_leads_to_a_fit(command, way):
    assert fitted(command, f"fit twins.nwk traits.csv --trait y {way}")["log_likelihood"] > 8 * math.log(0.3)


@pytest.mark.parametrize(
    ("line", "ending"),
    [
        ("fit FILES --trait diet", "with --states A,B,C. If they have none, use a --model such as .*mk-ard."),
        ("regress FILES --trait diet", "with --states A,B,C."),
        ("fit FILES --trait y --root flat", "does not take --root. It takes --covariates, --residual, --tip-variance."),
        ("fit FILES --trait y --height -1", "--height must be a finite number above 0, not -1.0."),
        ("fit FILES --trait y --drop a,x", "tree.nwk: --drop: The tree has no tip named 'x'."),
        ("fit FILES --trait y --midpoint --outgroup a", "not both."),
        ("fit FILES --trait y --model mk-er --root 1,1,1", "--root must hold a probability for each of the 2 states.*"),
        ("fit FILES --trait y --model mk-er --root 1,1", "sum to 1.*"),
        ("correlate FILES --trait y --trait z --root 1,0", "'stationary' or 'fitzjohn'.*"),
    ],
)
def test_a_remedy_is_the_commands_own(command, line, ending):
    assert re.search(f"{ending}$", command(line, 1).err.strip())


@pytest.mark.parametrize(
    "name", ["fit", "compare", "ancestral", "history", "signal", "scan", "regress", "correlate", "simulate"]
)
def test_no_remedy_offers_an_option_that_a_command_lacks(command, name):
    settings = [Argument("Tree.with_min_length"), Argument("residual", True), Argument("num_samples"), Option("--jobs")]
    offered = set(worded(Message(*(Remedy(" ", each) for each in settings)), name).split())
    listed = set(re.findall(r"--[a-z-]+", command(f"{name} --help").out))
    assert offered == {"--min-length", "--residual", "--samples", "--jobs"} & listed


@pytest.mark.parametrize("options", ["", "--jobs 1", "--journal run.journal"])
def test_a_message_names_states_and_not_their_numbers(command, options):
    for _ in range(2):  # The second run takes its warnings from any journal.
        warnings = command(f"fit FILES --trait diet --model mk-ard {options}").err
        assert re.search("on a bound for the rate from '[abc]' to '[abc]'", warnings)
        assert "rate[" not in warnings
