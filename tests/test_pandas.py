"""A pandas object is matched to the tips by name, on every route by which it can come."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from oracles import NAN, THREE, close, tensor
from pyro import poutine
from pyro.infer.inspect import get_dependencies

import torchthresh as tt

TREE = tt.simulate_tree(16, seed=3)
NAMES = list(TREE.tip_names)
RANDOM = np.random.default_rng(0)
ORDER = RANDOM.permutation(16)
Y = np.array([1, 1, 0, 1, 0, 0, NAN, 0, 1, 1, 1, 0, 0, 0, 1, 0])
X = RANDOM.normal(size=16)
NOISE = RANDOM.uniform(0.1, 1, 16)
WEIGHTS = RANDOM.uniform(0.1, 1, (16, 2))
COUNTS = np.arange(16.0) + 1
TRAIT = tt.PhyloThreshold(TREE)
MARKOV = tt.PhyloMarkov(TREE, [[0, 1], [2, 0]])
MIXTURE = tt.PhyloMixture([TRAIT, tt.PhyloThreshold(TREE, root_mean=0.5)])
DRAWS = tensor([[-0.2, 0.1, 0.4]])


def as_pandas(values, index=None):
    return pd.Series(values, index=index) if values.ndim == 1 else pd.DataFrame(values, index=index)


def shuffled(values):
    return as_pandas(values, NAMES).iloc[ORDER]


def observing(y):
    return poutine.trace(lambda: pyro.sample("y", TRAIT, obs=y)).get_trace().log_prob_sum()


def conditioning(y):
    return poutine.trace(pyro.condition(lambda: pyro.sample("y", MIXTURE), {"y": y})).get_trace().log_prob_sum()


def pointwise(y):
    pytest.importorskip("arviz")
    return tt.to_arviz({"root": DRAWS}, tt.PhyloThreshold(TREE, root_mean=DRAWS), y).log_likelihood["y"].values


def marks(y):
    drawn = tt.plot.plot_tree(TREE, TRAIT.ancestral(Y), y).collections[1]
    pyplot.close("all")
    return np.concatenate([drawn.get_colors().ravel(), np.ravel(drawn.get_segments())])


def regression(y, x):
    return poutine.trace(pyro.condition(tt.ProbitRegression(TREE, y, x), {"intercept": DRAWS[0, 0]})).get_trace()


def seen_through(observation, y):
    return tt.PhyloTrait(TREE, tt.Brownian(), observation).log_prob(y)


ROUTES = {
    "log_prob": (Y, TRAIT.log_prob),
    "weights": (WEIGHTS, TRAIT.log_prob_weights),
    "ancestral": (Y, lambda y: TRAIT.ancestral(y).mean),
    "ancestral weights": (WEIGHTS, lambda y: TRAIT.ancestral(y).mean),
    "error_estimate": (Y, TRAIT.error_estimate),
    "offset": (X, lambda x: tt.PhyloThreshold(TREE, offset=x).ancestral(Y).mean),
    "tip_variance": (NOISE, lambda v: tt.PhyloNormal(TREE, tip_variance=v).log_prob(X)),
    "normal": (X, lambda x: tt.PhyloNormal(TREE).ancestral(x).mean),
    "markov": (Y, lambda y: MARKOV.ancestral(y).state_probs),
    "trait": (X, lambda x: tt.PhyloTrait(TREE, tt.Brownian()).ancestral(x).mean),
    "variance": (NOISE, lambda v: seen_through(tt.GaussianError(v), X)),
    "limit": (np.minimum(X, 0), lambda lower: seen_through(tt.Censored(lower), X)),
    "total_count": (COUNTS, lambda total: tt.PhyloTrait(TREE, tt.Brownian(), tt.BinomialCounts(total)).sample()),
    "mixture": (Y, MIXTURE.log_prob),
    "mixture weights": (WEIGHTS, MIXTURE.log_prob_weights),
    "module": (Y, lambda y: tt.AncestralPosterior(TREE)(y).mean),
    "module weights": (WEIGHTS, lambda w: tt.AncestralPosterior(TREE)(weights=w).mean),
    "module offset": (X, lambda x: tt.AncestralPosterior(TREE, offset=x)(Y).mean),
    "average": (Y, lambda y: tt.average_ancestral(tt.PhyloThreshold(TREE, root_mean=DRAWS), y).mean),
    "arviz": (Y, pointwise),
    "plot": (Y, marks),
    "obs": (Y, observing),
    "condition": (Y, conditioning),
    "mask": (X > 0, lambda mask: TRAIT.mask(mask).log_prob(Y)),
    "list": (Y, lambda y: TRAIT.log_prob([y, 1 - y])),
    "list of tables": (WEIGHTS, lambda w: TRAIT.log_prob_weights([w, 2 * w])),
    "fit": (Y, lambda y: tt.fit(TREE, y).log_likelihood),
    "fit dict": (Y, lambda y: tt.fit(TREE, {"y": y})["log_likelihood"]),
    "fit tip_variance": (NOISE, lambda v: tt.fit(TREE, X, "bm", tip_variance=v / 10).log_likelihood),
    "covariate table": (WEIGHTS, lambda x: tt.fit(TREE, X, "bm", x).log_likelihood),
    "covariate dict": (NOISE, lambda x: tt.fit(TREE, X, "bm", {"x": x}).log_likelihood),
    "correlate y": (Y, lambda y: tt.correlate(TREE, y, X).log_likelihood),
    "correlate x": (X, lambda x: tt.correlate(TREE, Y, x).log_likelihood),
    "regress y": (Y, lambda y: regression(y, X).log_prob_sum()),
    "regress x": (X, lambda x: regression(Y, x).log_prob_sum()),
}


def run(route, given):
    pyro.set_rng_seed(0)
    return ROUTES[route][1](given)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:Close relatives differ")
def test_names_are_matched_and_row_numbers_warn_once(route):
    values = ROUTES[route][0]
    expected = run(route, values)
    close(run(route, shuffled(values)), expected, 1e-9)
    if values.ndim == 1 and route != "list":
        close(run(route, shuffled(values).to_frame("column")), expected, 1e-9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        close(run(route, as_pandas(values)), expected, 1e-9)
    notes = [note for note in caught if note.category is tt.DataWarning]
    assert ["order of tree.tip_names" in str(note.message) for note in notes] == [True]
    assert notes[0].filename == __file__


def test_a_table_of_traits_may_lie_either_way():
    both = np.stack([Y, 1 - Y, Y])
    table = shuffled(both.T)
    close(TRAIT.log_prob(table), TRAIT.log_prob(both))
    close(TRAIT.log_prob(table.T), TRAIT.log_prob(both))
    assert TRAIT.log_prob(table.T[:1]).shape == (1,)
    with pytest.warns(tt.DataWarning, match="row numbers"):
        close(TRAIT.log_prob(pd.DataFrame(both)), TRAIT.log_prob(both))
    with pytest.raises(ValueError, match="pick one column"):
        tt.fit(TREE, table.fillna(0) * [1, 0, 1])


def test_rows_that_are_no_tips_are_passed_over():
    more = pd.concat([shuffled(WEIGHTS), pd.DataFrame([[1.0, 0.0]], index=["outgroup"])])
    close(TRAIT.ancestral(more).mean, TRAIT.ancestral(weights=WEIGHTS).mean)


def test_clades_over_a_sample_of_trees():
    close(MIXTURE.ancestral_by_clade(shuffled(Y))["prob_1"], MIXTURE.ancestral_by_clade(Y)["prob_1"])


def test_covariates_may_be_a_list_of_columns():
    found = tt.fit(TREE, X, "bm", [shuffled(NOISE).rename("a"), as_pandas(COUNTS, NAMES).rename("b")])
    assert found.params == tt.fit(TREE, X, "bm", {"a": NOISE, "b": COUNTS}).params


def test_observed_pandas_data_can_be_traced():
    def model():
        pyro.sample("y", tt.PhyloThreshold(TREE, root_mean=pyro.sample("root", dist.Normal(0.0, 1.0))), obs=shuffled(Y))

    assert "root" in get_dependencies(model)["prior_dependencies"]["y"]


def test_what_was_right_by_position_stays_right():
    with pytest.warns(tt.DataWarning, match="row numbers"):
        close(TRAIT.log_prob(pd.Series(Y, index=3 * ORDER)), TRAIT.log_prob(Y))
    with pytest.raises(ValueError, match="row numbers that are not the 16 tips'"):
        tt.fit(TREE, pd.Series(Y, index=3 * ORDER))
    close(tt.PhyloThreshold(TREE, offset=pd.Series([0.5])).log_prob(Y), tt.PhyloThreshold(TREE, offset=0.5).log_prob(Y))
    close(TRAIT.log_prob_weights([pd.Series(row) for row in WEIGHTS]), TRAIT.log_prob_weights(WEIGHTS))
    close(TRAIT.log_prob(shuffled(Y).set_axis(pd.MultiIndex.from_arrays([ORDER, shuffled(Y).index]))), observing(Y))


def test_spelling_and_numbers_as_names():
    apes = tt.PhyloNormal(tt.Tree(THREE.parents, THREE.branch_lengths, ["Pan_a", "Pan_b", "pan b"]))
    close(apes.log_prob(pd.Series({"pan b": 3.0, "other": 9.0, "Pan a": 1.0, "Pan_b": 2.0})), apes.log_prob([1, 2, 3]))
    with pytest.raises(ValueError, match="has no row for 'Pan_b'"):
        apes.log_prob(pd.Series({"pan b": 3.0, "Pan a": 1.0}))
    numbered = tt.PhyloNormal(tt.Tree(THREE.parents, THREE.branch_lengths, ["2", "3", "1"]))
    close(numbered.log_prob(pd.Series([3.0, 1.0, 2.0], index=[1, 2, 3])), numbered.log_prob([1, 2, 3]))
    with pytest.warns(tt.DataWarning, match="taken as the names of the tips"):
        close(numbered.log_prob(pd.Series([0.0, 3.0, 1.0, 2.0])), numbered.log_prob([1, 2, 3]))
    with pytest.warns(tt.DataWarning, match="in place of tip names"):
        close(numbered.log_prob(pd.Series([1.0, 2.0, 3.0])), numbered.log_prob([1, 2, 3]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (shuffled(Y).drop(NAMES[2]), f"no row for '{NAMES[2]}'"),
        (shuffled(Y).add_prefix("x"), "no row for .* its rows are 'x"),
        (pd.concat([shuffled(Y), shuffled(Y)[[NAMES[4]]]]), f"repeats a name: '{NAMES[4]}'"),
        (shuffled(np.array(["yes"] * 16)), "must be a number"),
    ],
)
def test_what_cannot_be_matched_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        TRAIT.log_prob(given)


@pytest.mark.parametrize("kind", ["Int64", "Float64", "boolean", "object"])
def test_nullable_types_are_numbers_with_missing_values(kind):
    y = shuffled(Y).astype("Int64").astype(kind)
    assert y.isna().sum() == 1
    in_order = y[NAMES]
    for given in y, y.to_frame(), in_order.array, in_order.tolist():
        close(TRAIT.log_prob(given), TRAIT.log_prob(Y))
    with pytest.warns(tt.DataWarning, match="is missing at 1 tip"):
        expected = tt.fit(TREE, X, "bm", {"x": torch.tensor(Y)}).params
    for given in {"x": y}, y.to_frame("x"), {"x": in_order.tolist()}:
        with pytest.warns(tt.DataWarning, match="is missing at 1 tip"):
            assert tt.fit(TREE, X, "bm", given).params == expected
