"""What `fit` prints and writes of a regression, on one tree and on several."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close, star
from scipy import stats

RNG = np.random.default_rng(0)
X = RNG.normal(size=12)
Y = X + RNG.normal(size=12)
LINE = stats.linregress(X, Y)


@pytest.fixture
def run(command):
    Path("tree.nwk").write_text(star(12).to_newick())
    Path("sample.nwk").write_text("\n".join(star(12, height).to_newick() for height in (1.0, 1.1, 1.2)))
    pd.DataFrame({"species": star(12).tip_names, "y": Y, "x": X}).to_csv("traits.csv", index=False)
    return command


def test_coefficients_and_residuals_are_printed_and_written(run):
    printed = run("fit FILES --trait y --model bm --covariate x -o fit.csv --save-residuals left.csv").out
    assert "t, with 10 degrees of freedom. Report these standard errors" in printed
    row = pd.read_csv("fit.csv", index_col=0).loc["x", ["std_error", "coefficient_std_error", "p_value", "r_squared"]]
    close(row, [LINE.stderr * np.sqrt(10 / 12), LINE.stderr, LINE.pvalue, LINE.rvalue**2])
    close(pd.read_csv("left.csv")["raw"], Y - LINE.intercept - LINE.slope * X)
    result = json.loads(run("fit FILES --trait y --model bm --covariate x --json").out)
    close([result["coefficients"][1]["p_value"], result["lr_tests"][0]["p_value"]], LINE.pvalue)
    assert "does not apply" in run("fit FILES --trait y --model mk-er --save-residuals left.csv", 1).err


def test_a_sample_of_trees_has_an_interval_beside_its_spread(run):
    line = "fit sample.nwk traits.csv --trait y --model bm --covariate x --all-trees"
    assert "how much the tree matters" in " ".join(run(f"{line} --summary pooled.csv").out.split())
    written = pd.read_csv("pooled.csv", index_col="parameter")
    close(written.loc["x", ["lower", "upper"]], stats.t.interval(0.95, 10, LINE.slope, LINE.stderr))
    close([row["upper"] for row in json.loads(run(f"{line} --json").out)["pooled"]], written["upper"])
    assert "sample of trees" in run("fit FILES --trait y --model bm --summary pooled.csv", 1).err
