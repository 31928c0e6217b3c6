"""`scan`, against closed forms on a star and against `fit` elsewhere."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import NAN, close, covariance, misread, star, tensor
from scipy import special, stats

import torchthresh as tt
from torchthresh.plot import plot_quantiles

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
TREE = tt.simulate_tree(80, seed=3)


def genes(count):
    return {f"g{k}": tt.PhyloThreshold(TREE, tip_variance=(0.05, 1.0)[k % 2]).sample() for k in range(count)}


@pytest.mark.filterwarnings("ignore:.*on 3 changes or fewer")
@given(
    st.lists(st.integers(0, 9), min_size=4, max_size=4).filter(
        lambda n: min(n[0] + n[1], n[2] + n[3], n[0] + n[2], n[1] + n[3]) > 0 and sum(n) > 3
    )
)
def test_on_a_star_it_is_the_g_test_even_with_an_empty_cell(counts):
    y, x = np.repeat([0.0, 1, 0, 1], counts), np.repeat([0.0, 0, 1, 1], counts)
    row = tt.scan(star(len(y), 4.0), y, {"x": x}, residual=False).iloc[0]
    table = np.reshape(counts, (2, 2))
    statistic = 2 * special.xlogy(table, table / stats.contingency.expected_freq(table)).sum()
    close(
        row[["statistic", "p_value"]],
        [statistic, stats.chi2.sf(max(statistic, 0), 1)],
        2e-3 if statistic < 1e-3 else 1e-4,
    )
    shares = table[:, 1] / table.sum(1)
    z = special.ndtri(shares)
    assert row["separates"] == (0 in counts)
    close(row["slope"], 2 * (z[1] - z[0]), 2e-3)
    if 0 not in counts:
        close(
            row["std_error"] / np.sqrt((shares * (1 - shares) / table.sum(1) / stats.norm.pdf(z) ** 2).sum()), 2, 0.02
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is missing at")
@pytest.mark.parametrize("kind", ["binary", "ordered", "weights"])
def test_each_row_is_that_of_a_regression(kind):
    candidates, covariates = genes(3), {"size": torch.randn(80, dtype=torch.float64), "g": list("ab") * 40}
    candidates |= {"measured": 100 + 20 * torch.randn(80, dtype=torch.float64)}
    candidates["gappy"] = candidates["g1"].where(torch.rand(80) > 0.2, NAN)
    cuts = (0.0, 0.8) if kind == "ordered" else (0.0,)
    y = tt.PhyloThreshold(TREE, thresholds=cuts, offset=candidates["g1"] - 0.5, tip_variance=0.1).sample()
    y[3] = NAN
    y = misread(y, 0.01) if kind == "weights" else y
    table = tt.scan(TREE, y, candidates, covariates, residual=False)
    assert table["candidate"].tolist() == list(candidates)
    for row in table.itertuples():
        found = tt.fit(TREE, y, covariates=covariates | {"x": candidates[row.candidate]})
        close(row.statistic, found.lr_tests().loc["x", "statistic"], 1e-3)
        close(np.array([row.slope - found.params["x"], row.std_error]) / found.std_errors["x"], [0, 1], 0.02)
    close(table["q_value"], stats.false_discovery_control(table["p_value"]))


def test_the_null_s_heritability_is_held():
    candidates, y = genes(2), tt.PhyloThreshold(TREE, tip_variance=0.5).sample()
    table, null = tt.scan(TREE, y, candidates), tt.fit(TREE, y, residual=True)
    for row in table.itertuples():
        found = tt.fit(TREE, y, covariates=candidates[row.candidate], residual=True)
        close(
            row.statistic,
            2 * (found.profile("heritability", [null.params["heritability"]])[0] - null.log_likelihood),
            1e-3,
        )


def test_with_noise_p_values_have_williams_s_correction():
    y, x = np.repeat([0.0, 1, 0, 1], [30, 14, 1, 5]), np.repeat([0.0, 1], [44, 6])
    row = tt.scan(star(50), y, {"x": x}).iloc[0]
    factor = 1 + (50 / 44 + 50 / 6 - 1) * (50 / 31 + 50 / 19 - 1) / (6 * 50)
    plain = stats.chi2_contingency([[30, 14], [1, 5]], correction=False, lambda_="log-likelihood").statistic
    close(row[["statistic", "p_value"]], [plain, stats.chi2.sf(plain / factor, 1)], 1e-4)


def test_a_gene_that_separates_has_the_limit_of_the_likelihood():
    y = tt.PhyloThreshold(TREE).sample()
    gene = y * (torch.rand(80) < 0.4)
    table = tt.scan(TREE, y, {"gene": gene, "lack": 1 - gene, "same": y}, residual=False)
    null, rest = tt.fit(TREE, y).log_likelihood, tt.fit(TREE, y.where(gene == 0, NAN))
    close(
        tt.PhyloThreshold(TREE, root_mean=rest.params["root_mean"], offset=12 * gene).log_prob(y), rest.log_likelihood
    )
    close(table["statistic"], 2 * (np.array([rest.log_likelihood] * 2 + [0]) - null), 1e-3)
    assert table["slope"].tolist() == [np.inf, -np.inf, np.inf]
    assert table["separates"].all()
    assert table.attrs["num_patterns"] == 2


def test_separation_that_needs_a_threshold_or_a_covariate_is_flagged():
    y = tensor([0] * 6 + [1] * 6 + [2] * 6)
    row = tt.scan(star(18), y, {"x": tensor([0] * 6 + [0, 0, 0, 1, 1, 1] + [1] * 6) + (y == 2)}, residual=False).iloc[0]
    assert row["separates"]
    close(row["statistic"], 2 * (18 * np.log(3) + 6 * np.log(2 / 3) + 3 * np.log(1 / 3)), 0.01)


def test_a_continuous_trait_has_the_f_test_of_generalised_least_squares():
    candidates = genes(2)
    candidates["g1"][:5] = NAN
    y = tt.PhyloNormal(TREE, offset=candidates["g0"]).sample() + 0.01
    for row in tt.scan(TREE, y, candidates, residual=False).itertuples():
        kept = ~candidates[row.candidate].isnan().numpy()
        factor = np.linalg.cholesky(covariance(TREE)[:80, :80][kept][:, kept])
        white = np.linalg.solve(factor, np.c_[np.ones(80), candidates[row.candidate], y][kept])
        beta, (squares,), *_ = np.linalg.lstsq(white[:, :2], white[:, 2], rcond=None)
        error = np.sqrt(squares / (kept.sum() - 2) * np.linalg.inv(white[:, :2].T @ white[:, :2])[1, 1])
        close(row.std_error, error)
        close([row.slope, np.log(row.p_value)], [beta[1], np.log(2 * stats.t.sf(abs(beta[1] / error), kept.sum() - 2))])


def test_what_cannot_be_tested_is_named():
    y, x = tt.PhyloThreshold(TREE).sample(), torch.randn(80, dtype=torch.float64)
    columns = {"flat": torch.ones(80), "twin": 3 - 2 * x, "narrow": torch.randn(80).where(y == 1, NAN), **genes(1)}
    with pytest.warns(tt.DataWarning, match="No test is given for 1 candidate") as caught:
        table = tt.scan(TREE, y, pd.DataFrame(columns, TREE.tip_names)[::-1], {"x": x})
    assert len(caught) == 3
    assert table["p_value"].isna().tolist() == table["q_value"].isna().tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match="Candidate 'words' must be a number"):
        tt.scan(TREE, y, {"words": ["a", "b"] * 40})


def test_a_scan_resumes_from_its_journal(tmp_path, monkeypatch):
    monkeypatch.setattr("torchthresh.api.scan._MOST_IN_A_JOB", 8)
    y, candidates, path = tt.PhyloThreshold(TREE).sample(), genes(20), tmp_path / "journal"
    with ThreadPoolExecutor(2) as pool:
        whole = tt.scan(TREE, y, candidates, executor=pool, journal=path)
    header, kept, *_ = path.read_text().splitlines(keepends=True)
    path.write_text(header + kept)
    ticks = []
    again = tt.scan(TREE, y, candidates, journal=path, progress=lambda done, total: ticks.append((done, total)))
    assert ticks == [(2, 3), (3, 3)]
    assert json.loads(header)["version"] == 1
    pd.testing.assert_frame_equal(again, whole)


def test_a_slope_that_is_infinite_with_a_threshold_has_its_limit_exactly():
    counts = np.array([12, 7, 6, 13])
    row = tt.scan(star(38), np.repeat([0.0, 1, 1, 2], counts), {"x": np.repeat([0.0, 1], 19)}, residual=False).iloc[0]
    close(row["statistic"], 2 * (counts @ np.log(counts / 19) - 12 * np.log(12 / 38) - 26 * np.log(13 / 38)), 1e-5)


def test_changes_are_the_fewest_over_the_tips_of_each_test():
    tree = tt.Tree.from_newick("(((a:1,b:1):1,(c:1,d:1):1):1,((e:1,f:1,g:1):1,h:2):1);")
    columns = {
        "clade": [1, 1, 1, 1, 0, 0, 0, 0],
        "scattered": [1, 0, 1, 0, 1, 1, 0, 0],
        "gappy": [1, NAN, 1, NAN, 0, 0, NAN, 0],
        "three": [5, 5, 7, 7, 9, 9, 9, 9],
        "only where the trait is missing": [1, 1, 0, 0, 0, 0, 0, 1],
    }
    table = tt.scan(tree, [0.3, 1.2, 0.1, 2.0, 0.7, 1.1, 0.2, NAN], columns, residual=False)
    assert table["changes"].tolist() == [1, 3, 1, 2, 1]
    assert table["note"][0] == "rests on 1 change in the candidate"


def test_one_coincidence_is_noted_warned_of_and_marked():
    shared = covariance(TREE)[0, :80]
    y = min(((shared >= depth) * 1.0 for depth in np.unique(shared)), key=lambda each: abs(each.sum() - 30))
    columns = {
        "marker": y,
        "measured": 5 * y + np.linspace(0, 0.1, 80),
        "busy": np.random.default_rng(0).random(80) < 0.5,
    }
    with pytest.warns(tt.FitWarning, match="2 candidates with q below 0.05"):
        table = tt.scan(TREE, y, columns)
    assert table["changes"].tolist()[:2] == [1, 1]
    assert table["note"][0] == "rests on 1 change in the candidate and 1 change in the trait"
    assert table["note"][2] == "rests on 1 change in the trait"
    rings = [line for line in plot_quantiles(table).lines if line.get_label() == "rests on few changes"]
    assert [len(each.get_xdata()) for each in rings] == [2]


def test_a_gene_with_many_origins_has_no_note():
    gene = (torch.rand(80) < 0.5).double()
    row = tt.scan(TREE, tt.PhyloThreshold(TREE, offset=3 * gene - 1.5).sample(), {"gene": gene}).iloc[0]
    assert row["q_value"] < 0.05
    assert row["note"] == ""


def test_a_level_that_a_candidate_s_tips_lack_costs_no_degree_of_freedom():
    rng, group = np.random.default_rng(0), np.repeat([0.0, 1], [9, 3])
    x, y = np.where(group == 0, rng.normal(size=12), NAN), rng.normal(size=12)
    row, plain = tt.scan(star(12), y, {"x": x}, {"g": group}, residual=False).iloc[0], stats.linregress(x[:9], y[:9])
    close(row[["slope", "std_error", "p_value"]], [plain.slope, plain.stderr, plain.pvalue])
