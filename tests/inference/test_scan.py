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

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
TREE = tt.simulate_tree(80, seed=3)


def genes(count):
    return {f"g{k}": tt.PhyloThreshold(TREE, tip_variance=(0.05, 1.0)[k % 2]).sample() for k in range(count)}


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
