"""Estimates over a sample of trees."""

import numpy as np
import pandas as pd
import pytest
from oracles import close, star
from scipy import stats

import torchthresh as tt
from torchthresh.inference.intervals.pooling import pool

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
RNG = np.random.default_rng(0)
X = RNG.normal(size=30)
Y = 0.5 * X + RNG.normal(size=30)
TREE = tt.simulate_tree(30, seed=1)


def pooled(table):
    return pd.DataFrame(table.attrs["pooled"]).set_index("parameter")


def test_trees_that_agree_give_one_tree_s_interval():
    table, line = tt.fit([star(30)] * 3, Y, "bm", {"x": X}), stats.linregress(X, Y)
    ends = stats.t.interval(0.95, 28, line.slope, line.stderr)
    close(pooled(table).loc["x", "estimate":"spread_upper"], [line.slope, line.stderr, *ends, line.slope, line.slope])
    assert len(pd.concat([table, table.copy()])) == 6


def test_a_rate_is_pooled_by_rubin_s_rules_on_its_logarithm(tmp_path):
    trees = [star(30, height) for height in (1.0, 1.5, 2.0, 3.0)]
    logs = np.log(Y.var() / np.array([1.0, 1.5, 2.0, 3.0]))
    within, between = 2 / 30, 1.25 * logs.var(ddof=1)
    ends = stats.t.interval(0.95, 3 * (1 + within / between) ** 2, logs.mean(), np.sqrt(within + between))
    for _ in "fitted", "resumed":
        found = pooled(tt.fit(trees, Y, "bm", journal=tmp_path / "journal"))
        close(found.loc["rate", ["estimate", "lower", "upper"]], np.exp([logs.mean(), *ends]), 1e-5)


def test_a_liability_s_slope_does_not_vary_with_the_tree_s_height():
    y = (Y > 0) * 1.0
    row = pooled(tt.fit([star(30, 1.0), star(30, 7.0)], y, covariates={"x": X})).loc["x"]
    slope, error = tt.fit(star(30, 4.0), y, covariates={"x": X}).estimates()["x"]
    close(row["estimate":"spread_upper"], [slope, error, *stats.norm.interval(0.95, slope, error), slope, slope], 1e-3)
    assert row["note"] == "scaled to the mean height, 4"


def test_estimates_on_a_bound_stay_in_range_and_are_noted():
    found = tt.fit(TREE, Y, "lambda")

    def over(*pairs):
        fits = [
            {
                "params": found.params | {"lambda": value},
                "std_errors": found.std_errors | {"lambda": error},
                "on_bound": [] if error else ["lambda"],
                "converged": True,
            }
            for value, error in pairs
        ]
        return {each.parameter: each for each in pool(found.spec, fits, [1.0] * len(fits))}

    some, most = over((0.9, 0.1), (0.95, 0.1), (1.0, None)), over((0.9, 0.1), (1.0, None), (1.0, None))
    assert 0 < some["lambda"].lower < 0.8 < some["lambda"].estimate < some["lambda"].upper == 1
    assert some["lambda"].note == "on a bound for 1 tree"
    assert "too narrow, with lambda on a bound" in some["root_mean"].note
    assert np.isnan([most["lambda"].lower, most["lambda"].upper]).all()
