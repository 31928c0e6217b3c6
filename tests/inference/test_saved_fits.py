"""A saved fit answers as the first did, and files of format 1 go on opening."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import NAN, close, misread
from scipy import stats

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning", "ignore::torchthresh.DataWarning")
TREE = tt.simulate_tree(24, seed=5)
STORED = Path(__file__).with_name("fit_format_1.json")


def fitted(kind):
    x = tt.PhyloNormal(TREE, tip_variance=0.2).sample()
    y, other = tt.PhyloThreshold(TREE, tip_variance=0.3).sample((2,))
    ordered = tt.PhyloThreshold(TREE, thresholds=(-0.3, 0.4), tip_variance=0.5).sample()
    y[0] = NAN
    return {
        "plain": lambda: tt.fit(TREE, y),
        "regression": lambda: tt.fit(TREE, ordered, covariates={"x": x, "g": list("ab") * 12}, residual=True),
        "weights": lambda: tt.fit(TREE, misread(y, 0.02), "threshold-lambda", method=tt.Spectral(1e-7)),
        "continuous": lambda: tt.fit(TREE, x, "eb", tip_variance=torch.rand(24) / 10),
        "custom": lambda: tt.fit(TREE, y, "mk-custom", rates=[[0, 1], [0, 0]], root=[1.0, 0.0]),
        "precursor": lambda: tt.fit(TREE, y, "precursor-2", root="fitzjohn"),
        "unordered": lambda: tt.fit(TREE, ordered, "threshold-unordered"),
        "correlate": lambda: tt.correlate(TREE, y, x),
        "pair": lambda: tt.fit_pair(TREE, y, other),
        "pagel": lambda: tt.fit_pair(TREE, y, other, "pagel-independent"),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    ["plain", "regression", "weights", "continuous", "custom", "precursor", "correlate", "pagel"]
    + [pytest.param(each, marks=pytest.mark.slow) for each in ("unordered", "pair")],
)
def test_a_loaded_fit_gives_the_same_answers(kind, tmp_path):
    with warnings.catch_warnings(record=True) as first:
        warnings.simplefilter("always")
        found = fitted(kind)
    found.save(tmp_path / "fit.json")
    with warnings.catch_warnings(record=True) as again:
        warnings.simplefilter("always")
        loaded = tt.load_fit(tmp_path / "fit.json")
    assert sum(each.category is tt.FitWarning for each in again) <= len(first)
    assert str(loaded) == str(found)
    name = next(iter(found.estimates()))

    def answers(fit):
        tables = [fit.ancestral("integrated").to_pandas().select_dtypes("number"), fit.lr_tests()]
        if kind == "regression":
            tables += [fit.predict({"x": 1.0, "g": "b"}), fit.signal_tests()["statistic"]]
        if kind in ("plain", "custom", "continuous"):
            torch.manual_seed(1)
            tables += [fit.check(50), fit.profile(name, [1.1 * fit.estimates()[name][0]])]
        return np.concatenate([np.asarray(each, dtype=float).ravel() for each in tables])

    np.testing.assert_allclose(answers(loaded), answers(found), atol=1e-5)


def test_a_stored_file_of_format_1():
    """It holds a probit regression on a star of height 4: 6 of 8 in the open, and 2 of 8 in the forest."""
    fit, z = tt.load_fit(STORED), stats.norm.ppf(0.75)
    close([fit.params["root_mean"], fit.params["habitat[open]"]], [-2 * z, 4 * z], 1e-4)
    close(fit.predict({"habitat": ["forest", "open"]})["prob_winged"], [0.25, 0.75], 1e-5)
    close(fit.lr_tests()["statistic"], [2 * (12 * np.log(0.75) + 4 * np.log(0.25) - 16 * np.log(0.5))], 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"format": "other"}, "not a saved fit"), ({"free": {}}, "damaged")],
)
def test_other_files_are_refused_by_name(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        tt.load_fit(tmp_path / "bad.json")


def test_changed_data_are_noticed(tmp_path):
    saved = json.loads(STORED.read_text())
    saved["inputs"]["data"]["y"][0] = 1 - saved["inputs"]["data"]["y"][0]
    (tmp_path / "edited.json").write_text(json.dumps(saved))
    with pytest.warns(tt.FitWarning, match="has been changed"):
        tt.load_fit(tmp_path / "edited.json")
