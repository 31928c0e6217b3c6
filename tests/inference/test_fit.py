"""Maximum likelihood and model comparison."""

import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import NAN, box_probability, close, covariance, one_hot, tensor
from scipy import optimize, special, stats

import torchthresh as tt


def star(count, length=1.0):
    return tt.Tree([count] * count + [-1], [length] * count + [0.0], [f"t{tip}" for tip in range(count)])


def load(shared, name):
    tree = tt.read_tree(shared / "data" / name / "tree.nwk")
    return tree, tt.read_traits(shared / "data" / name / "traits.csv", tree)


@pytest.mark.parametrize("coded", [lambda y: y, one_hot])
def test_a_star_is_a_binomial(coded, method):
    found = tt.fit(star(41, 4.0), coded(tensor([1] * 30 + [0] * 10 + [NAN])), method=method)
    z, log_likelihood = stats.norm.ppf(0.75), 30 * math.log(0.75) + 10 * math.log(0.25)
    close(
        [found.params["root_mean"], found.std_errors["root_mean"]],
        [2 * z, 2 * math.sqrt(0.75 * 0.25 / 40) / stats.norm.pdf(z)],
        1e-4,
    )
    close(
        [found.log_likelihood, found.aic, found.aicc, found.bic],
        [log_likelihood, *(-2 * log_likelihood + np.array([2, 2 + 4 / 38, math.log(40)]))],
    )
    assert (found.converged, found.num_params, found.on_bound) == (True, 1, ())


def test_ordered_thresholds_are_quantiles_on_a_star():
    found = tt.fit(star(40), tensor([0] * 8 + [1] * 12 + [2] * 16 + [3] * 4))
    cuts = stats.norm.ppf([0.2, 0.5, 0.9])
    close([found.params["root_mean"], *found.params["thresholds"]], [-cuts[0], *(cuts - cuts[0])], 1e-4)
    assert found.num_params == 3
    close(tt.PhyloThreshold(star(40), **found.params).log_prob(found.spec.data.y), found.log_likelihood)


def test_a_threshold_interval_reaches_below_the_threshold_before_it():
    counts = np.array([8, 12, 1, 9])
    found = tt.fit(star(30), np.repeat(np.arange(4), counts))
    low = found.interval("thresholds[2]")[0]

    def cost(point):
        cuts = np.array([-np.inf, 0, low * special.expit(point[1]), low, np.inf])
        return -counts @ np.log(np.diff(special.ndtr(cuts - point[0])))

    assert low < found.params["thresholds"][1]
    close(found.log_likelihood + optimize.minimize(cost, [0, 0]).fun, stats.chi2.ppf(0.95, 1) / 2, 1e-3)


@pytest.mark.filterwarnings("ignore:.*on a bound")
def test_intervals_do_not_depend_on_the_unit_of_time():
    tree = tt.simulate_tree(60, seed=3)
    y, ends = tt.PhyloThreshold(tree, tt.EarlyBurst(6.0)).sample(), []
    for unit in 1e-6, 1e6:
        ends.append(
            tt.fit(tt.Tree(tree.parents, tree.branch_lengths * unit, tree.tip_names), y, "threshold-eb").interval(
                "beta"
            )[0]
            * unit
        )
    assert -8 < ends[0] < 0
    close(ends[0], ends[1], 1e-3)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning", "ignore::torchthresh.DataWarning")
@pytest.mark.parametrize("character", ["3", "19", "27"])
@pytest.mark.slow
def test_a_model_is_never_below_the_one_it_contains(shared, character):
    folder = shared / "data/penguin_morphology"
    tree = tt.read_tree(folder / "tree.nwk")
    y = tt.read_traits(folder / "matrix.nex", tree).discrete(character)
    for model in "threshold-lambda", "threshold-ou", "threshold-eb":
        assert tt.fit(tree, y, model).log_likelihood > tt.fit(tree, y).log_likelihood - 1e-5


def test_regression_on_a_star_is_probit_regression():
    x, group = np.random.default_rng(0).normal(30, 5, 90), np.array(["sea", "air", "land"] * 30)
    design = np.stack([np.ones(90), x, group == "land", group == "sea"], axis=1)
    y = tt.PhyloThreshold(star(90), offset=design @ [-4.5, 0.15, 0.8, -0.5]).sample()

    def plain(columns, offset=0.0):
        cost = lambda beta: -special.log_ndtr((2 * y.numpy() - 1) * (design[:, columns] @ beta + offset)).sum()  # noqa: E731
        return optimize.minimize(
            cost, np.zeros(len(columns)), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 9999}
        )

    table = pd.DataFrame({"x": x, "group": group}, index=star(90).tip_names).iloc[::-1]
    found = pickle.loads(pickle.dumps(tt.fit(star(90), y, covariates=table)))
    exact = plain([0, 1, 2, 3])
    assert list(found.params) == ["root_mean", "x", "group[land]", "group[sea]"]
    close(list(found.params.values()), exact.x, 1e-3)
    z = (2 * y.numpy() - 1) * (design @ exact.x)
    mills = stats.norm.pdf(z) / stats.norm.cdf(z)
    close(
        list(found.std_errors.values()), np.sqrt(np.diag(np.linalg.inv(design.T * mills * (mills + z) @ design))), 1e-4
    )
    statistic = 2 * (plain([0, 1]).fun - exact.fun)
    close(found.lr_tests().loc["group"], [statistic, 2, stats.chi2.sf(statistic, 2)], 1e-4)
    close([plain([0, 2, 3], end * x).fun - exact.fun for end in found.interval("x")], stats.chi2.ppf(0.95, 1) / 2, 1e-3)


def test_a_continuous_regression_is_generalised_least_squares():
    tree, x = tt.simulate_tree(40, seed=1), torch.randn(40, dtype=torch.float64)
    y = tt.PhyloNormal(tree, tt.Brownian(1e4), root_mean=500.0, offset=30 * x).sample()
    precision, design = np.linalg.inv(covariance(tree)[:40, :40]), np.stack([np.ones(40), x], axis=1)
    beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ y.numpy())
    residual, found = y.numpy() - design @ beta, tt.fit(tree, y, "bm", x)
    close(
        np.array([found.params[name] for name in ("root_mean", "slope", "rate")])
        / [*beta, residual @ precision @ residual / 40],
        1,
        1e-4,
    )


@pytest.mark.parametrize(
    ("model", "process", "truth"),
    [
        ("threshold-ou", tt.OrnsteinUhlenbeck(3.0), {"alpha": 3.0}),
        ("threshold-eb", tt.EarlyBurst(-2.0), {"beta": -2.0}),
        ("threshold-lambda", tt.PagelLambda(0.7), {"lambda": 0.7}),
        ("jump", tt.GaussianJumps(1.0, 1.0, 0.2), {"jump_rate": 1.0, "rate": 0.2, "jump_share": 1 / 1.2}),
    ],
)
@pytest.mark.slow
def test_simulated_parameters_are_recovered(model, process, truth):
    tree = tt.simulate_tree(300 if model == "jump" else 1000, seed=2)
    y = (tt.PhyloTrait if model == "jump" else tt.PhyloThreshold)(tree, process).sample()
    found = tt.fit(tree, y, model)
    for name, value in (truth | {"root_mean": 0.0}).items():
        assert abs(found.params[name] - value) < 3 * found.std_errors[name]


def test_heritability_is_lambda_on_an_ultrametric_tree():
    tree = tt.simulate_tree(200, seed=3)
    y = tt.PhyloThreshold(tree, tip_variance=0.5).sample()
    first, second = tt.fit(tree, y, residual=True), tt.fit(tree, y, "threshold-lambda")
    close([first.log_likelihood, first.params["heritability"]], [second.log_likelihood, second.params["lambda"]], 1e-3)


def test_an_optimum_on_a_bound_is_reported():
    tree = tt.simulate_tree(200, seed=3)
    with pytest.warns(tt.FitWarning, match="on a bound for 'beta'"):
        found = tt.fit(tree, tt.PhyloThreshold(tree, tt.EarlyBurst(6.0)).sample(), "threshold-eb")
    assert (found.params["beta"], found.on_bound, found.converged, found.interval("beta")[1]) == (0, ("beta",), True, 0)
    assert math.isnan(found.std_errors["beta"])


def test_a_root_that_a_tip_holds_in_its_state():
    found = tt.fit(tt.Tree.from_newick("(a:0,b:1,c:1,d:1);"), tensor([1, 1, 1, 0]))
    close(found.params["root_mean"], stats.norm.ppf(2 / 3), 1e-4)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_the_correlation_likelihood_is_the_joint_one():
    tree = tt.Tree.from_newick("((a:1,b:1):1,(c:0.5,d:1.5):0.5);")
    y = tensor([1, 0, 1, 0])
    x = tensor([0.4, 0.6, 2.0, -1.0])
    found, cov = tt.correlate(tree, y, x), covariance(tree)[:4, :4]
    r, mean, rate = (found.params[name] for name in ("correlation", "x_root_mean", "x_rate"))
    liability = found.params["root_mean"] + r * math.sqrt(rate) * cov @ np.linalg.solve(rate * cov, x.numpy() - mean)
    box = box_probability(liability, cov - r**2 * cov, np.where(y, 0, -np.inf), np.where(y, np.inf, 0))
    close(found.log_likelihood, math.log(box) + stats.multivariate_normal(np.full(4, mean), rate * cov).logpdf(x), 1e-5)


@pytest.mark.slow
def test_a_correlation_is_recovered():
    tree = tt.simulate_tree(400, seed=4)
    x, own = tt.PhyloNormal(tree).sample((2,))
    low, high = tt.correlate(tree, (-0.6 * x + 0.8 * own > 0).double(), 5 + 3 * x).interval("correlation", 0.99)
    assert low < -0.6 < high < -0.3


X = tensor([0.1, 0.5, 0.9, 0.3, 0.8, 0.2])
Y = tensor([0, 1, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 1, NAN, 1, 1, 1], {}, "only one observed state.*no finite optimum"),
        ([0] * 6, {"model": "mk-er"}, "only one observed state"),
        ([NAN] * 6, {}, "nothing to fit"),
        ([0, 2] * 3, {}, "No tip has state 1"),
        ([0, 1, 2] * 2, {"model": "precursor-1"}, "two states"),
        (X, {}, "model='bm'"),
        (Y[:5], {}, "each of the 6 tips"),
        (Y, {"model": "treshold"}, "Did you mean 'threshold'"),
        (Y, {"root": "flat"}, "does not take root"),
        (Y, {"model": "mk-er", "covariates": X}, "does not take covariates"),
        (Y, {"model": "mk-er", "root": "uniform"}, "root must be"),
        (Y, {"covariates": {"a": X, "b": 2 * X + 1, "c": X**2}}, "'a', 'b' are collinear"),
        (Y, {"covariates": {"a": X * 0}}, "'a' is constant"),
        (Y, {"covariates": {"a": X, "b": Y + X / 10}}, "separation: covariate 'b'"),
        (Y, {"covariates": {"g": list("xyxyxx")}}, r"separation: covariate 'g\[y\]'"),
        (Y, {"covariates": {"root_mean": X}}, "Rename"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        tt.fit(star(6), y, **options)


@pytest.mark.parametrize(
    ("model", "message"),
    [("threshold", "impossible at 'a', 'b'"), ("mk-er", "impossible at 'a', 'b'"), ("bm", "tip_variance")],
)
def test_tips_at_distance_zero(model, message):
    with pytest.raises(ValueError, match=message):
        tt.fit(tt.Tree.from_newick("((a:0,b:0):1,c:1);"), tensor([0, 1, 1]), model)


def test_missing_covariates_are_named():
    with pytest.warns(tt.DataWarning, match="'x' is missing at 1 tip.*'t6'"):
        found = tt.fit(star(7), [*Y, 1], covariates={"x": [*X.tolist(), NAN]})
    close(found.log_likelihood, tt.fit(star(6), Y, covariates=X).log_likelihood)
    with pytest.warns(tt.DataWarning, match="'g' is missing at 1 tip"):
        assert list(tt.fit(star(7), [*Y, 1], covariates={"g": [*"aaabbb", NAN]}).params) == ["root_mean", "g[b]"]


@pytest.mark.filterwarnings("ignore:.*on a bound")
def test_compare():
    tree = tt.simulate_tree(60, seed=5)
    y = tt.PhyloThreshold(tree).sample()
    table = tt.compare(tree, y)
    assert list(table) == ["model", "num_params", "log_likelihood", "aic", "delta_aic", "weight"]
    assert sorted(table["model"]) == ["mk-ard", "mk-er", "precursor-1", "precursor-2", "threshold"]
    close(table["aic"], sorted(tt.fit(tree, y, model).aic for model in table["model"]))
    close(table["weight"], special.softmax(-table["aic"] / 2))
    with pytest.warns(tt.FitWarning, match="not comparable"):
        tt.compare(tree, y, ["threshold", "bm"])
    with pytest.warns(tt.FitWarning, match="fitzjohn"):
        tt.compare(tree, y, ["threshold", "mk-er"], root="fitzjohn")


@pytest.mark.parametrize("name", ["sunfish", "liolaemid", "benchmark839", "mammals"])
@pytest.mark.slow
def test_the_peers_fits(shared, name):
    tree, traits = load(shared, name)
    cases = [case for case in json.loads((shared / "reference/peers.json").read_text())["fits"] if case["data"] == name]
    assert cases
    for case in cases:
        y = (
            traits.continuous(case["trait"]).log()
            if "transform" in case
            else traits.discrete(case["trait"], case["states"])
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*on a bound")
            close(tt.fit(tree, y, case["model"], root=case.get("root")).log_likelihood, case["log_likelihood"], 1e-3)


@pytest.mark.slow
def test_the_largest_tree(shared, method):
    tree, traits = load(shared, "zanne_woodiness")
    close(
        tt.PhyloThreshold(tree, tt.Brownian(0.00227), root_mean=-0.3, method=method).log_prob(traits.discrete("woody")),
        -3391.547960,
        2e-6,
    )
