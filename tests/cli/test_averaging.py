"""`ancestral`, `history` and `fit --bayes` average over what the data leave in doubt, and say so."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close

import torchthresh as tt

TREE = tt.simulate_tree(24, seed=3).rescale(7.0)
# Under mk-ard, the estimate of one rate is 0, which leaves the root only one state.
STATES = [int(state) for state in "000110000110011110110011"]
SIZES = np.random.default_rng(1).normal(size=24)


@pytest.fixture
def run(command):
    Path("tree.nwk").write_text(TREE.to_newick())
    pd.DataFrame({"species": TREE.tip_names, "y": STATES, "size": SIZES}).to_csv("traits.csv", index=False)
    return command


def root_of(run, options):
    run(f"ancestral FILES --trait y {options} --output nodes.csv --json")
    return pd.read_csv("nodes.csv").iloc[-1]


def test_ancestral_averages_unless_it_is_told_not_to(run):
    expected = tt.posterior(TREE, STATES, "mk-ard", seed=1).ancestral().state_probs[-1, 1]
    close(root_of(run, "--model mk-ard")["prob_1"], expected, 0.04)
    assert root_of(run, "--model mk-ard --at-estimates")["prob_1"] < 1e-6


@pytest.mark.parametrize("name", ["ancestral", "history --maps 50"])
def test_a_command_says_what_it_did_about_the_parameters(run, name):
    averaged, known = (run(f"{name} FILES --trait y --model mk-ard {extra}") for extra in ("", "--at-estimates"))
    assert "averaged over the posterior" in averaged.out
    assert "LogNormal" in averaged.out
    assert "far surer" not in averaged.err
    assert "as if they were known" in known.out
    assert "Leave out --at-estimates" in known.err


def test_an_averaged_result_keeps_the_keys_of_a_fit(run):
    known, averaged, models = (
        json.loads(run(f"ancestral FILES --trait y --json {options}").out)
        for options in ("--model mk-er --at-estimates", "--model mk-er", "--models mk-er,threshold")
    )
    assert known.keys() <= averaged.keys() & models.keys()
    assert [each["averaged_over"] for each in (known, averaged, models)] == [None, "parameters", "models"]
    close(sum(row["weight"] for row in models["models"]), 1)


def test_ancestral_takes_covariates_and_a_residual(run):
    expected = tt.posterior(TREE, STATES, covariates={"size": SIZES}, residual=True, seed=1).ancestral()
    close(root_of(run, "--covariate size --residual")["prob_1"], expected.state_probs[-1, 1], 0.04)


def test_fit_prints_a_posterior_with_its_priors_and_evidence(run):
    expected = tt.posterior(TREE, STATES, "mk-er", seed=1).log_evidence
    close(json.loads(run("fit FILES --trait y --model mk-er --bayes --json").out)["log_evidence"], expected, 0.1)
    assert "LogNormal(-1.95, 2)" in run("fit FILES --trait y --model mk-er --bayes").out


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("ancestral --at-estimates --models default", "Give --at-estimates or --models, not both."),
        ("ancestral --model mk-er --models default", "Give --model or --models, not both."),
        ("history --models all,mk-er", "only one of those"),
        ("fit --bayes --intervals", "--intervals can be used only for maximum likelihood."),
    ],
)
def test_options_that_contradict_each_other(run, line, error):
    assert error in run(f"{line} FILES --trait y", 1).err


@pytest.mark.parametrize("models", ["", "--models threshold,threshold-lambda"])
def test_a_covariate_that_separates_the_states_needs_no_fit(run, models):
    pd.read_csv("traits.csv").assign(mark=np.add(STATES, SIZES / 10)).to_csv("traits.csv", index=False)
    assert "prior" in run(f"ancestral FILES --trait y --covariate mark {models} --output nodes.csv").err
    close(pd.read_csv("nodes.csv")[:24].set_index("first_tip").loc[list(TREE.tip_names), "prob_1"], STATES)
