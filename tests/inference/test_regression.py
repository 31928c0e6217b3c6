"""The ready-made Bayesian regression."""

import json
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from oracles import GRID, MEAN, POSTERIOR, SD, STAR, THREE, Y, close, tensor
from scipy import stats

import torchthresh as tt
from torchthresh.inference.sampling.nuts import Chain, side_by_side

PRIOR = {"intercept": dist.Normal(0.0, 1.0)}


@pytest.mark.parametrize("sampler", ["nuts", "importance"])
@pytest.mark.slow
def test_regress_matches_quadrature(sampler):
    posterior = tt.regress(STAR, Y, priors=PRIOR, method=sampler, num_samples=300, seed=1)
    row = posterior.summary().loc["root_mean"]
    close([row["mean"], row["sd"]], [MEAN, SD], 0.04)
    assert (posterior.method, posterior.priors, row["ess"] > 150) == (sampler, {"intercept": "Normal(0, 1)"}, True)
    averaged = posterior.ancestral(600)
    close([averaged.state_probs[29, 1], averaged.variance[29]], [POSTERIOR @ stats.norm.cdf(GRID), 1 + SD**2], 0.02)


def test_importance_sampling_falls_back_to_nuts():
    with pytest.warns(tt.FitWarning) as caught, pytest.warns(tt.DataWarning, match="one observed state"):
        posterior = tt.regress(
            THREE,
            [1, 1, 1],
            priors={"intercept": dist.Cauchy(tensor(0.0), 0.01)},
            method="importance",
            num_samples=200,
            num_chains=1,
            warmup=20,
            seed=1,
        )
    assert any("NUTS was used instead" in str(each.message) for each in caught)
    assert (posterior.method, posterior.pareto_k > 0.7) == ("nuts", True)


def test_the_ready_model_has_the_density_that_regress_samples():
    x = torch.randn(30, dtype=torch.float64) + 10
    y = torch.arange(30.0, dtype=torch.float64) % 3
    ready = pickle.loads(pickle.dumps(tt.ProbitRegression(STAR, y, {"x": x}, residual=True)))
    sites = {
        name: tensor(value) for name, value in {"intercept": 0.2, "x": 0.3, "gap[1]": 0.9, "heritability": 0.4}.items()
    }
    edges = np.array([-np.inf, 0, 0.9, np.inf])[np.stack([y, y + 1]).astype(int)] - 0.2 - 0.3 * (x - x.mean()).numpy()
    priors = stats.norm.logpdf([0.2, 0.3, 0.9], scale=[2.5, 2.5 / x.std(correction=0), 2.5]).sum() + math.log(2)
    close(
        pyro.poutine.trace(pyro.condition(ready, sites)).get_trace().log_prob_sum(),
        np.log(np.diff(stats.norm.cdf(edges), axis=0)).sum() + priors,
    )


def test_separation_is_named_but_sampled():
    with pytest.warns(tt.DataWarning, match="separation: covariate 'x'"):
        tt.ProbitRegression(STAR, Y, {"x": -torch.arange(30.0)})


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_loo_is_the_exact_one():
    arviz = pytest.importorskip("arviz")
    data = tt.regress(STAR, Y, priors=PRIOR, method="importance", seed=1).to_arviz()
    exact = sum(-count * math.log(POSTERIOR @ (1 / stats.norm.cdf(sign * GRID))) for count, sign in ((22, 1), (7, -1)))
    found = arviz.loo(data)
    close(found["elpd_loo"] if arviz.__version__.startswith("0.") else found.elpd, exact, 0.15)
    assert list(data.log_likelihood["tip"].values) == list(STAR.tip_names[:29])
    assert len(arviz.compare({"one": data, "other": data})) == 2


@pytest.mark.parametrize("case", [0, 1])
@pytest.mark.long
def test_mcmcglmm_posteriors_from_a_slope_of_the_wrong_sign(shared, case):
    theirs = json.loads((shared / "reference/peers.json").read_text())["regressions"][case]
    tree = tt.read_tree(shared / "data/benchmark839/tree.nwk")
    traits = tt.read_traits(shared / "data/benchmark839/traits.csv", tree)
    priors = {"intercept": "flat", "x": "flat"} | ({"sd": dist.HalfNormal(1.0)} if case else {})
    start = {"x": -theirs["slope"]["mean"]}
    y, x = traits.discrete("y_reg"), traits.to_pandas("x")
    ours = tt.regress(
        tree, y, x, tip_variance=[0.01, 1.0][case], priors=priors, init=start, num_chains=1, num_samples=400, seed=1
    ).summary()
    for name, row in ours.iterrows():
        expected = theirs["slope" if name == "x" else name]
        error = expected["sd"] * math.sqrt(1 / theirs["ess"] + 1 / row["ess"])
        close([row["mean"], row["sd"]], [expected["mean"], expected["sd"]], 3 * error)


@pytest.mark.slow
def test_nuts_draws_from_a_skewed_density_with_a_wall():
    """A gamma variable of shape 3, and a normal one of three times the scale that it expects."""

    def evaluate(points):
        x, z = points.T
        values = np.where(x > 0, 2 * np.log(np.abs(x)) - x - z**2 / 18, -np.inf)
        return values, np.c_[2 / x - 1, -z / 9]

    runs = [Chain(rng).run(np.ones(2), 200, 4000, lambda: None) for rng in np.random.default_rng(0).spawn(2)]
    x, z = np.concatenate(side_by_side(runs, evaluate))[::8].T
    assert min(stats.kstest(x, stats.gamma(3).cdf).pvalue, stats.kstest(z, stats.norm(0, 3).cdf).pvalue) > 0.001
