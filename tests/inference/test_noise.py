"""The tests of noise at the tips that go with a correlation."""

import numpy as np
import pytest
from oracles import close, covariance
from scipy import stats

import torchthresh as tt

TREE = tt.simulate_tree(60, seed=4)
SHARED = covariance(TREE)[:60, :60]


def traits(noise):
    rng = np.random.default_rng(2)
    return (np.linalg.cholesky(SHARED) @ rng.normal(size=(60, 2)) + noise * rng.normal(size=(60, 2))).T


def dense(x, heritability):
    matrix = heritability * SHARED + (1 - heritability) * TREE.height * np.eye(60)
    precision = np.linalg.inv(matrix)
    left = x - precision.sum(0) @ x / precision.sum()
    return -30 * np.log(left @ precision @ left) - np.linalg.slogdet(matrix)[1] / 2


def test_correlate_carries_and_saves_each_trait_s_test(tmp_path):
    liability, x = traits(1.0)[0], traits(0.3)[1]
    y = (liability > np.median(liability)) * 1.0
    with pytest.warns(tt.FitWarning, match=r"Close relatives differ .*'x'.*correlations\(residual=True\)"):
        found = tt.correlate(TREE, y, x)
    statistic = 2 * (max(dense(x, 1 - share) for share in np.geomspace(1e-3, 0.9, 300)) - dense(x, 1.0))
    of_y, of_x = found.to_dict()["noise_tests"]
    close([of_x["statistic"], np.log(of_x["p_value"])], [statistic, np.log(stats.chi2.sf(statistic, 1) / 2)], 1e-3)
    close(of_y["statistic"], 2 * (tt.fit(TREE, y, residual=True).log_likelihood - tt.fit(TREE, y).log_likelihood), 5e-3)
    found.save(tmp_path / "fit.json")
    with pytest.warns(tt.FitWarning, match="Close relatives differ"):
        assert tt.load_fit(tmp_path / "fit.json").noise_tests == found.noise_tests


def test_traits_without_noise_get_no_warning():
    liability, x = traits(0.0)
    assert not tt.correlate(TREE, (liability > np.median(liability)) * 1.0, x).warnings


@pytest.mark.slow
@pytest.mark.parametrize("residual", [False, True])
def test_the_sampler_warns_unless_it_allows_for_noise(residual, recwarn):
    tt.correlations(
        TREE, continuous=dict(zip("ab", traits(0.3), strict=True)), residual=residual, num_samples=10, warmup=0
    )
    assert any("Close relatives differ" in str(each.message) for each in recwarn) != residual
