"""What maps count, what they write, and when they say that the data cannot count."""

import re

import numpy as np
import pytest
import torch
from oracles import FIVE, NAN, close, tensor

import torchthresh as tt
from torchthresh.histories.sources import Pooled

pytestmark = pytest.mark.slow  # Whichever runs first compiles.
MAPS = 3000
BARE = tt.Tree.from_newick("((a:0.4,b:0.6):0.5,(c:0.8,d:0.3):0.2);")
PADDED = tt.Tree.from_newick(
    "((((((a:0.1,u:0.3):0.1):0.2,b:0.6):0.3,(v:0.2,w:0.1):0.2):0.2,(((c:0.4):0.4,d:0.3,x:0.5):0):0.2):0.7,z:1);"
)
STATES = {"a": 1, "b": 0, "c": 0, "d": 1}
SWAP = np.array([[0, 1.0], [1.0, 0]])


def states_on(tree):
    return tensor([STATES.get(name, NAN) for name in tree.tip_names])


def two_traits(tree):
    y = states_on(tree)
    model = tt.PhyloMultiThreshold(tree, correlation=[[1, 0.5], [0.5, 1]], root_variance=stem(tree))
    return model.map_source(torch.stack([y, y.where(y == 1, NAN) * 0]))


def stem(tree):
    """The root's variance that gives the common ancestor of the tips with data a variance of 1."""
    return 1.0 - tree.depths[tree.mrca(list(STATES))]


def noisy(tree):
    spec = tt.fit(tree, states_on(tree), residual=True).spec
    values = {"heritability": tensor(1 / (1 + 0.5 / tree.height)), "root_mean": tensor(0.0)}
    return spec.ancestors(values, "integrated").map_source


SOURCES = {
    "threshold": lambda tree: tt.PhyloThreshold(tree, root_variance=stem(tree)).ancestral(states_on(tree)).map_source,
    "error": lambda tree: (
        tt.PhyloThreshold(tree, root_variance=stem(tree), tip_variance=0.3).ancestral(states_on(tree)).map_source
    ),
    "noise": noisy,
    "markov": lambda tree: tt.PhyloMarkov(tree, SWAP).ancestral(states_on(tree)).map_source,
    "unordered": lambda tree: tt.PhyloUnordered(tree, root_mean=[0.0] * 3, root_variance=stem(tree)).map_source(
        2 * states_on(tree)
    ),
    "pair": two_traits,
}


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
@pytest.mark.parametrize("kind", SOURCES)
def test_tips_with_no_data_and_single_children_change_no_count(kind):
    bare, padded = (tt.History(SOURCES[kind](tree), MAPS) for tree in (BARE, PADDED))
    for count in range(6):
        close(*((each.changes.sum((1, 2)) <= count).double().mean() for each in (bare, padded)), 0.05)
    close(bare.changes.mean(0), padded.changes.mean(0), 0.12)
    first, second = (each.summary().query("quantity == 'from_noise'")["mean"].sum() for each in (bare, padded))
    close(first, second, 0.12)
    table = padded.branches()
    left_out = table[~table["counted"]]
    assert len(left_out) == 7
    assert not left_out[["prob_change", "prob_upper"]].to_numpy().any()
    assert "no tips without data" in padded.note
    assert "no tips without data" not in (bare.note or "")


def test_a_change_on_a_branch_in_pieces_has_the_same_age():
    whole, cut = (tt.Tree.from_newick(text) for text in ("(a:1,b:1);", "(((a:0.2):0.5,c:0.1):0.3,b:1);"))
    found = [
        tt.PhyloThreshold(tree, root_mean=-0.3).ancestral(y).history(MAPS)
        for tree, y in [(whole, [1, 0]), (cut, [1, NAN, 0])]
    ]
    close(*(each.summary().query("quantity == 'first_age'")[["mean", "sd", "lower", "upper"]] for each in found), 0.03)
    close(found[1].change_probs.sum(), 1.0)


def test_one_trait_of_a_pair_is_counted_on_its_own_tips():
    history = tt.History(two_traits(BARE).lumped(np.array([0, 1, 0, 1])), 10)
    assert history.branches()["counted"].tolist() == [True, False, False, True, True, True]


def times_in_file(history):
    """`[maps, states]` As phytools sums them."""
    lines = [line for line in history.to_simmap().splitlines() if "TREE *" in line]
    times = np.zeros((len(lines), history.num_states))
    for number, line in enumerate(lines):
        for state, time in re.findall(r"[{:](\d+),([^:}]+)", line):
            assert float(time) >= 0
            times[number, int(state)] += float(time)
    return times


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_a_file_has_the_times_of_the_table_under_any_mixture_of_models():
    ordered = tt.PhyloThreshold(PADDED, tt.OrnsteinUhlenbeck(3.0), thresholds=(0.0, 0.2))
    sources = [make(PADDED) for make in SOURCES.values()] + [ordered.ancestral(2 * states_on(PADDED)).map_source]
    sources.append(Pooled([sources[3], sources[0], sources[3]], np.ones(3), PADDED))
    for source in sources:
        history = tt.History(source, 50)
        close(times_in_file(history), history.time_in_state, 1e-12)


@pytest.mark.filterwarnings("ignore::torchthresh.FitWarning")
def test_the_sampler_s_maps_are_counted_and_written_alike():
    traits = {"a": [1, 0, 2, NAN, 1]}, None, {"b": [2, 0, 1, 1, NAN]}
    posterior = tt.correlations(FIVE, *traits, num_samples=100, seed=1)
    for trait, missing in ("a", 3), ("b", 4):
        history = posterior.ancestral(trait).history(50)
        close(times_in_file(history), history.time_in_state, 1e-12)
        assert history.branches().query("not counted").index.tolist() == [missing]


@pytest.mark.parametrize("copied", [False, True])
def test_pooled_models_keep_their_own_times_and_notes(copied):
    other = tt.Tree(BARE.parents, BARE.branch_lengths, BARE.tip_names) if copied else BARE
    sources = [SOURCES["markov"](BARE), SOURCES["threshold"](other)]
    pooled = tt.History(Pooled(sources, np.array([0.25, 0.75]), BARE), 4000)
    for source, maps in zip(sources, [slice(1000), slice(1000, None)], strict=True):
        alone = tt.History(source, MAPS)
        close(pooled.changes[maps].mean(0), alone.changes.mean(0), 0.15)
        close(pooled.time_in_state[maps].std(0), alone.time_in_state.std(0), 0.04)
    assert "75% are from a threshold model" in pooled.note
    assert "two ends differ" in pooled.note
    with pytest.raises(ValueError, match="same tips"):
        tt.History(Pooled(sources, np.ones(2), FIVE), 4)


COMB = tt.Tree.from_newick("(" + ",".join(f"(a{k}:0.1,b{k}:0.1):0.9" for k in range(15)) + ");")


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (tt.PhyloMarkov(COMB, 50 * SWAP), "undone on the same branch"),
        (tt.PhyloMarkov(COMB, tensor([1.0, 1.0, 1.0, 500.0])[:, None, None] * tensor(SWAP)), "undone"),
        (tt.PhyloThreshold(COMB, tt.OrnsteinUhlenbeck(200.0)), "hardly more alike"),
    ],
)
def test_counts_that_come_from_the_model_are_flagged(model, reason):
    """Ten pairs of sisters differ and the rest are in state 0, so ten changes are needed."""
    with pytest.warns(tt.FitWarning, match=f"cannot count.*{reason}.*at least 10 changes"):
        history = model.ancestral([0, 1] * 10 + [0, 0] * 5).history(40)
    assert (history.countable, history.fewest_changes) == (False, 10)
    assert history.note.startswith("The data cannot count")


@pytest.mark.filterwarnings("ignore:.*on a bound")
def test_changes_that_are_mostly_noise_are_flagged():
    ancestors = tt.fit(COMB, [0, 1] * 15, "threshold-lambda").ancestral("integrated")
    with pytest.warns(tt.FitWarning, match="100% are only noise.*at least 15 changes"):
        ancestors.history(40)


@pytest.mark.parametrize("model", ["threshold", "mk-er"])
@pytest.mark.parametrize(("name", "trait"), [("liolaemid", "parity_mode"), ("sunfish", "feeding_mode")])
def test_published_traits_with_signal_are_counted(shared, name, trait, model):
    tree = tt.read_tree(shared / "data" / name / "tree.nwk")
    y = tt.read_traits(shared / "data" / name / "traits.csv", tree).discrete(trait)
    assert tt.fit(tree, y, model).ancestral("integrated").history(100).countable
