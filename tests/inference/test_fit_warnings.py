"""A fit's numbers keep their warnings, and an optimum at infinity is not passed off as one."""

import math
import warnings

import numpy as np
import pytest
import torch
from oracles import close, misread, tensor
from scipy import stats

import torchthresh as tt


def star(count):
    return tt.Tree([count] * count + [-1], [1.0] * count + [0.0], [f"t{tip}" for tip in range(count)])


RARE = misread([1] * 2 + [0] * 78, 0.05)
SIZES = np.linspace(-1, 1, 40)
ENDLESS = {
    "a rare trait": (star(80), RARE, {}, "root_mean"),
    "a rare absence": (tt.simulate_tree(80, 1), RARE.flip(1)[torch.arange(80) * 7 % 80], {}, "root_mean"),
    "with a pull": (star(80), RARE, {"model": "threshold-ou"}, "root_mean"),
    "all but separation": (star(40), misread((SIZES > 0) ^ (np.arange(40) == 3), 0.05), {"covariates": SIZES}, "slope"),
    "an end state that is never certain": (star(9), tensor([[1, 1, 0], [0, 1, 0], [0, 0, 1]] * 3), {}, "root_mean"),
}


@pytest.mark.filterwarnings("ignore:.*on a bound")
@pytest.mark.parametrize("case", ENDLESS)
def test_an_optimum_at_infinity(case):
    tree, weights, options, name = ENDLESS[case]
    with pytest.warns(tt.FitWarning, match=f"no finite optimum.*'{name}'"):
        fit = tt.fit(tree, weights, **options)
    assert not fit.converged
    assert math.isnan(fit.std_errors[name])


def test_the_likelihood_at_infinity_is_still_the_greatest():
    with pytest.warns(tt.FitWarning, match="no finite optimum"):
        fit = tt.fit(star(80), RARE)
    close(fit.log_likelihood, 2 * math.log(0.05) + 78 * math.log(0.95), 1e-3)
    assert fit.interval("root_mean")[0] == -math.inf


def test_a_trait_that_errors_cannot_explain_has_an_optimum():
    fit = tt.fit(star(80), misread([1] * 8 + [0] * 72, 0.05))
    assert fit.converged
    close(fit.params["root_mean"], stats.norm.ppf((0.1 - 0.05) / 0.9), 1e-3)


def test_a_profile_keeps_its_warning():
    tree = tt.simulate_tree(20, 1)
    y = torch.arange(20) // 10
    fit = tt.fit(tree, y)
    with pytest.warns(tt.AccuracyWarning, match="out of reach"):
        assert fit.profile("root_mean", [1e200])[0] == -math.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.AccuracyWarning)
        coarse = tt.fit(tree, y, method=tt.GaussianKernel(10))
    for ask in lambda: coarse.profile("root_mean", [0.3]), lambda: coarse.interval("root_mean"):
        with pytest.warns(tt.AccuracyWarning, match="too coarse"):
            ask()


def test_an_error_estimate_of_nothing_keeps_its_warning():
    with pytest.warns(tt.AccuracyWarning, match="out of reach"):
        tt.PhyloThreshold(tt.simulate_tree(20, 1), root_mean=1e200).error_estimate(torch.arange(20) // 10)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize("levels", [[0, 1], [1.5, 7.25], [1, 2, 3]])
def test_correlate_says_when_x_looks_discrete(levels):
    with pytest.warns(tt.DataWarning, match="looks like a discrete trait"):
        tt.correlate(star(12), [0, 0, 1, 1, 1, 0] * 2, (levels * 6)[:12])


@pytest.mark.slow
def test_jumps_start_from_brownian_motion_on_palms(shared):
    tree = tt.read_tree(shared / "data/palms/tree.nwk")
    traits = tt.read_traits(shared / "data/palms/traits.csv", tree)
    y = traits.continuous(next(name for name in traits.columns if "fruit" in name.lower()))
    y[600:] = math.nan
    brownian = tt.fit(tree, y, "bm")
    rate, root = brownian.params["rate"], brownian.params["root_mean"]
    model = tt.PhyloTrait(tree, tt.GaussianJumps(1 / tree.height, 1e-7 * math.sqrt(rate), rate), root=root)
    close(model.log_prob(y), brownian.log_likelihood, 1e-5)
