"""Coefficients, residuals and predictions, against dense generalised least squares and probit regression."""

import math

import numpy as np
import pytest
from oracles import close, covariance, ou_moments, star
from scipy import linalg, optimize, special, stats

import torchthresh as tt
from torchthresh.api.single import fit_spec
from torchthresh.models.pairs.building import continuous_pair

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
N = 25
ULTRAMETRIC = tt.Tree.from_newick(tt.simulate_tree(N, seed=2).rescale(1.0).to_newick())
UNEVEN = tt.Tree(
    ULTRAMETRIC.parents,
    ULTRAMETRIC.branch_lengths * np.random.default_rng(0).uniform(0.5, 1.5, ULTRAMETRIC.num_nodes),
    ULTRAMETRIC.tip_names,
)
SHARES = np.append(np.linspace(0, 0.98, 197), 1 - np.geomspace(0.02, 1e-7, 60))


def shared_paths(tree):
    return covariance(tree)[: tree.num_tips, : tree.num_tips]


def with_lambda(share):
    return share * shared_paths(ULTRAMETRIC) + (1 - share) * np.eye(N)


def simulated(cov, seed):
    rng = np.random.default_rng(seed)
    x = 3 + rng.normal(size=len(cov))
    return x, 0.3 * x + np.linalg.cholesky(cov) @ rng.normal(size=len(cov))


def gls(cov, design, y):
    """The log-likelihood, the slopes, the inverse of the whitened design's cross-product, and whitened residuals."""
    factor = np.linalg.cholesky(cov)
    design, y = (linalg.solve_triangular(factor, each, lower=True) for each in (design, y))
    slopes = np.linalg.lstsq(design, y, rcond=None)[0]
    left = y - design @ slopes
    value = -len(y) / 2 * (math.log(2 * math.pi * (left**2).mean()) + 1) - np.log(factor.diagonal()).sum()
    return value, slopes, np.linalg.inv(design.T @ design), left


def test_every_route_is_generalised_least_squares():
    x, y = simulated(shared_paths(UNEVEN), 1)
    group, seen = np.array(list("abc") * 9)[:N], np.arange(N) != 4
    found = tt.fit(UNEVEN, np.where(seen, y, np.nan), "bm", {"x": x, "group": group})
    design, cov = np.c_[np.ones(N), x, group == "b", group == "c"][seen], shared_paths(UNEVEN)[seen][:, seen]
    _, slopes, inverse, left = gls(cov, design, y[seen])
    df, squares, quantile = 20, left @ left, stats.t.ppf(0.95, 20)
    errors = np.sqrt(inverse.diagonal() * squares / df)
    ends, t = [slopes - quantile * errors, slopes + quantile * errors], slopes / errors
    table = found.coefficients(0.9)
    assert list(table.index) == ["root_mean", "x", "group[b]", "group[c]"]
    close(table.T, [slopes, errors, *ends, t, 2 * stats.t.sf(abs(t), df)])
    close([found.interval(name, 0.9) for name in table.index], np.transpose(ends))

    without = (gls(cov, design[:, :2], y[seen])[3] ** 2).sum()
    of_group = stats.f.sf((without / squares - 1) * df / 2, 2, df)
    close(found.lr_tests()["p_value"], [table.loc["x", "p_value"], of_group])

    row = np.array([1, 5, 1, 0])
    halves = quantile * np.sqrt(squares / df * (row @ inverse @ row + np.array([0, UNEVEN.height])))
    expected = row @ slopes + np.array([0, -halves[0], halves[0], -halves[1], halves[1]])
    close(found.predict({"x": 5, "group": "b"}, level=0.9).iloc[0], expected)

    close(found.r_squared, 1 - squares / (gls(cov, design[:, :1], y[seen])[3] ** 2).sum())
    residuals = found.residuals()
    assert residuals.iloc[4].isna().all()
    close(residuals[seen][["raw", "whitened"]].T, [y[seen] - design @ slopes, left / np.sqrt(squares / 24)])


def test_with_no_covariates_the_mean_has_students_interval():
    y = simulated(np.eye(8), 0)[1]
    found, test = tt.fit(star(8), y, "bm"), stats.ttest_1samp(y, 0)
    expected = [y.mean(), stats.sem(y), *test.confidence_interval(), test.statistic, test.pvalue]
    close(found.coefficients().iloc[0], expected)
    assert found.r_squared == 0


def test_faint_known_noise_changes_nothing():
    x, y = simulated(shared_paths(UNEVEN), 3)
    exact, noisy = (tt.fit(UNEVEN, y, "bm", {"x": x}, tip_variance=noise) for noise in (None, 1e-10))
    close(noisy.coefficients(), exact.coefficients(), 1e-3)
    close(noisy.predict({"x": 1.0}), exact.predict({"x": 1.0}), 1e-3)


def test_residuals_are_whitened_under_a_pull_and_noise():
    x, y = simulated(with_lambda(0.8), 5)
    found = tt.fit(UNEVEN, y, "ou", {"x": x}, tip_variance=0.05)
    assert found.params["alpha"] > 0
    cov = ou_moments(UNEVEN, found.params["alpha"], 0.0, found.params["rate"], 0.0, 0.0)[1][:N, :N] + 0.05 * np.eye(N)
    raw = y - found.params["root_mean"] - found.params["x"] * x
    close(found.residuals()["whitened"], np.linalg.solve(np.linalg.cholesky(cov), raw))


def test_a_slope_is_tested_with_lambda_fitted_again():
    x, y = simulated(with_lambda(0.7), 2)
    found, design = tt.fit(ULTRAMETRIC, y, "lambda", {"x": x}), np.c_[np.ones(N), x]
    covs = [with_lambda(share) for share in SHARES]

    def p_value(slope):
        ratio = 2 * (found.log_likelihood - max(gls(cov, design[:, :1], y - slope * x)[0] for cov in covs))
        return stats.f.sf(math.expm1(ratio / N) * (N - 3), 1, N - 3)

    table = found.coefficients()
    close([table.loc["x", "p_value"], found.lr_tests().loc["x", "p_value"]], p_value(0.0), 1e-4)
    close([p_value(end) for end in table.loc["x", ["lower", "upper"]]], 0.05, 1e-4)
    close(found.predict({"x": 0.0})[["lower", "upper"]].iloc[0], table.loc["root_mean", ["lower", "upper"]], 1e-3)
    close(min(np.abs(found.interval("root_mean", 1 - table.loc["root_mean", "p_value"]))), 0, 1e-3)


def test_a_mean_allows_for_lambda_on_a_bound():
    y = simulated(np.eye(N), 1)[1]
    found = tt.fit(ULTRAMETRIC, y, "lambda")
    assert found.params["lambda"] == 0
    fits = [gls(with_lambda(share), np.ones((N, 1)), y) for share in SHARES]
    values, means, variances = np.array([(v, m[0], inv[0, 0] * (left**2).mean()) for v, m, inv, left in fits]).T
    used = (2 * (values[0] - values) - np.log(variances / variances[0]).clip(0, 5)).clip(min=0)
    left = N * math.log1p(stats.t.ppf(0.975, N - 2) ** 2 / (N - 2)) - used
    means, halves = means[left > 0], np.sqrt(variances * N * np.expm1(left.clip(min=0) / N))[left > 0]
    ends = (means - halves).min(), (means + halves).max()
    close(found.predict()[["lower", "upper"]].iloc[0], ends, 2e-3)
    row = found.coefficients().iloc[0]
    close(row[["lower", "upper"]], ends, 2e-3)
    assert row["std_error"] > 1.2 * stats.sem(y)


def test_a_probability_allows_for_lambda_on_a_bound():
    y = np.array(list("111110011111110011011111011111"), dtype=float)
    found = tt.fit(tt.simulate_tree(30, seed=11), y, "threshold-lambda")
    assert found.on_bound == ("lambda",)
    row, unit = found.predict().iloc[0], math.sqrt(found.spec.data.tree.height)
    assert row["lower_1"] < 0.55 < stats.binomtest(24, 30).proportion_ci().low
    roots = special.ndtri(row[["lower_1", "upper_1"]]) * unit
    assert found.profile("root_mean", roots).max() < found.log_likelihood - 1.9


def test_a_root_that_a_known_state_bounds_has_an_interval():
    y = (np.arange(20) < 8) * 1.0
    found = tt.fit(*tt.with_known_nodes(star(20), y, {20: 1}))
    assert found.on_bound == ("root_mean",)
    most = optimize.brentq(lambda p: 8 * math.log(2 * p) + 12 * math.log(2 - 2 * p) + 3.8415 / 2, 0.5, 0.9)
    close(found.interval("root_mean"), [0, special.ndtri(most)], 1e-3)
    close(found.predict()[["lower_1", "upper_1"]].iloc[0], [0.5, most], 5e-3)


def test_on_a_star_a_discrete_trait_has_probit_regression():
    x, liability = simulated(np.eye(60), 4)
    y, design = (liability > 0.9).astype(float), np.c_[np.ones(60), x]
    found, signs = tt.fit(star(60), y, covariates={"x": x}), 2 * y - 1

    def best(columns, offset=0.0):
        cost = lambda beta: -special.log_ndtr(signs * (design[:, columns] @ beta + offset)).sum()  # noqa: E731
        return optimize.minimize(cost, np.zeros(len(columns)), tol=1e-9)

    whole, table = best([0, 1]), found.coefficients()
    ratios, mean = 2 * (np.array([best([1]).fun, best([0]).fun]) - whole.fun), design @ whole.x
    expected = [whole.x, np.sign(whole.x) * np.sqrt(ratios), stats.chi2.sf(ratios, 1)]
    close(table[["estimate", "statistic", "p_value"]].T, expected, 1e-4)
    close([2 * (best([0], end * x).fun - whole.fun) for end in table.loc["x", ["lower", "upper"]]], 3.8415, 1e-3)
    close(found.r_squared, mean.var() / (1 + mean.var()), 1e-5)
    mills = signs * stats.norm.pdf(mean) / special.ndtr(signs * mean)
    close(found.residuals()[["raw", "whitened"]].T, [y - special.ndtr(mean), mills], 1e-4)


def test_a_liability_s_whitened_residuals_are_their_posterior_means():
    x, liability = simulated(shared_paths(UNEVEN), 6)
    found = tt.fit(UNEVEN, np.searchsorted(np.quantile(liability, [0.3, 0.7]), liability) * 1.0, covariates={"x": x})
    deviations = found.ancestral().mean[:N].numpy() - found.params["root_mean"] - found.params["x"] * x
    close(found.residuals()["whitened"], np.linalg.solve(np.linalg.cholesky(shared_paths(UNEVEN)), deviations), 1e-3)


@pytest.mark.filterwarnings("ignore:Close relatives differ")
def test_models_without_covariates_say_so():
    x, y = simulated(np.eye(N), 0)
    for found in tt.fit(ULTRAMETRIC, (y > 1) * 1.0, "mk-er"), tt.correlate(ULTRAMETRIC, (y > 1) * 1.0, x):
        for ask in tt.Fit.coefficients, tt.Fit.residuals, tt.Fit.r_squared.fget:
            with pytest.raises(ValueError, match="takes no covariates, so it has no coefficients"):
                ask(found)


def test_two_continuous_traits_have_pearsons_test():
    x, y = simulated(np.eye(12), 7)
    found, p_value = fit_spec(continuous_pair(star(12), y, x)), stats.pearsonr(x, y).pvalue
    close(found.lr_tests()["p_value"], [p_value])
    close(min(np.abs(found.interval("correlation", 1 - p_value))), 0, 1e-4)
