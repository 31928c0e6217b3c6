"""Every result reads well as text and as HTML, and gives its table."""

import pandas as pd
import pytest
import torch
from oracles import close

import torchthresh as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
PLAIN = tt.simulate_tree(26, seed=2)
TREE = tt.Tree(PLAIN.parents, PLAIN.branch_lengths, [f"<b>{name}" for name in PLAIN.tip_names])
RESULTS = {
    "fit": (lambda y, x: tt.fit(TREE, y, covariates={"<b>x": x}), "AIC"),
    "liability": (lambda y, x: tt.fit(TREE, y).ancestral("integrated"), "integrated out"),
    "values": (lambda y, x: tt.fit(TREE, x, "bm").ancestral(), "fixed at its estimate"),
    "markov": (lambda y, x: tt.fit(TREE, y, "precursor-1").ancestral(), "hidden_0 (precursor)"),
    "pair": (lambda y, x: tt.fit_pair(TREE, y, x > 0, "pagel-independent").ancestral(), "prob_1_0"),
    "one of a pair": (lambda y, x: tt.fit_pair(TREE, y, x > 0, "pagel-independent").ancestral().second, "prob_1"),
    "unordered": (lambda y, x: tt.PhyloUnordered(TREE, root_mean=[0.0, 0.0]).ancestral(y), "prob_1"),
    "history": (lambda y, x: tt.fit(TREE, y).ancestral().history(20), "two ends differ"),
    "regression": (lambda y, x: tt.regress(TREE, y, {"<b>x": x}, method="importance"), "Normal(0, 2.5)"),
    "average": (lambda y, x: tt.average_ancestral(tt.PhyloThreshold(TREE, root_mean=x[:3]), y), "prob_1"),
    "d": (lambda y, x: tt.phylo_d(TREE, y, 50), "p_brownian"),
}


@pytest.fixture
def data():
    return tt.PhyloThreshold(TREE, tip_variance=0.3).sample(), torch.randn(26, dtype=torch.float64)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_has_a_summary_and_a_table(kind, data):
    make, phrase = RESULTS[kind]
    result = make(*data)
    text, page = str(result), result._repr_html_()
    assert phrase in " ".join(text.split())
    assert phrase in page
    assert "tensor(" not in text
    assert "<table" in page
    assert "<b>" not in page
    assert isinstance(result.to_pandas(), pd.DataFrame)


def test_a_batch_says_so(data):
    assert "batch of shape (3,)" in str(tt.PhyloThreshold(TREE, root_mean=torch.zeros(3)).ancestral(data[0]))


def test_every_prior_has_its_posterior(data):
    y, x = data
    posterior = tt.regress(TREE, y, {"x": x + 10}, method="importance")
    table = posterior.to_pandas()
    assert table["prior"][list(posterior.priors)].to_dict() == posterior.priors
    close(table["mean"]["intercept"], table["mean"]["root_mean"] + table["mean"]["x"] * float(x.mean() + 10))


def test_plot_is_listed():
    assert "plot" in dir(tt)
