"""The command correlate."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracles import close, star
from scipy import stats

import torchthresh as tt

pytestmark = pytest.mark.slow


@pytest.fixture
def table(command):
    tree, rng = star(24), np.random.default_rng(1)
    cells = np.repeat(np.arange(4), [9, 3, 4, 8])
    columns = {
        "wings": np.array(["no", "yes"])[cells // 2],
        "horns": cells % 2,
        "diet": np.array(["seeds", "fruit", "meat"])[rng.permutation(24) % 3],
        "size": cells + rng.normal(size=24),
        "mass": cells + rng.normal(size=24),
    }
    Path("tree.nwk").write_text(tree.to_newick())
    frame = pd.DataFrame(columns, index=pd.Index(tree.tip_names, name="species"))
    frame[::-1].to_csv("traits.csv")
    return frame


def test_two_binary_traits_are_fitted_beside_their_rivals(command, table):
    printed = command("correlate FILES --trait wings --trait horns -o pair.json").out
    assert "no < yes" in printed
    assert "wings = yes goes with horns = 1" in printed
    result = json.loads(Path("pair.json").read_text())
    g_test = stats.chi2_contingency([[9, 3], [4, 8]], correction=False, lambda_="log-likelihood")
    close(result["lr_tests"][0]["p_value"], g_test.pvalue, 1e-4)
    assert len(result["models"]) == 5
    assert pyplot.imread("wings_horns_correlation.png").std() > 0.05


def test_pairs_with_a_continuous_trait(command, table):
    def correlation(options):
        return json.loads(command(f"correlate FILES --json {options}").out)["params"]["correlation"]

    close(correlation("--trait size --trait mass"), np.corrcoef(table["size"], table["mass"])[0, 1])
    expected = tt.correlate(star(24), table["horns"], table["size"]).params["correlation"]
    close([correlation("--trait size --trait horns"), correlation("--trait horns --trait size")], [expected] * 2)
    close(correlation("--trait horns --trait size --states horns=1,0"), -expected, 1e-4)


def test_more_traits_are_sampled(command, table):
    printed = command("correlate FILES --trait wings --trait diet --trait size --samples 100 --seed 1 -o all.csv").out
    kinds = {line.split()[0]: line.split()[1] for line in printed.splitlines()[3:6]}
    assert kinds == {"wings": "binary", "diet": "unordered", "size": "continuous"}
    found = pd.read_csv("all.csv").set_index(["parameter", "first", "second"])
    assert len(found) == 12
    assert found.loc[("correlation", "wings", "size"), "lower"] > 0
    assert pyplot.imread("traits_correlation.png").std() > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trait wings", "two or more columns"),
        ("--trait wings --trait horns --states no,yes", "--states COLUMN=no,yes"),
        ("--trait wings --trait horns --samples 100", "Add --bayes"),
        ("--trait wings --trait horns --unordered diet", "Add --trait diet"),
        ("--trait wings --trait size --root flat", "--root is for the Markov models"),
    ],
)
def test_bad_options_are_explained(command, table, options, message):
    assert message in command(f"correlate FILES {options}", 1).err


def test_two_continuous_traits_have_the_exact_test_and_tests_of_noise(command, table):
    result = json.loads(command("correlate FILES --json --trait size --trait mass").out)
    close(result["lr_tests"][0]["p_value"], stats.pearsonr(table["size"], table["mass"]).pvalue)
    assert [each["trait"] for each in result["noise_tests"]] == ["size", "mass"]
