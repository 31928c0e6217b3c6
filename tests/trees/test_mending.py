"""Pruning, rooting and rescaling, against DendroPy and against distances."""

import dendropy
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import ancestry, close, trees

import torchthresh as tt

LABELLED = tt.Tree.from_newick("(((a:1,b:2)AB:1,c:1)ABC:2,(d:1,e:9)DE:1);")


def distances(tree):
    """Between tips, from the branches that only one of two descends from."""
    paths = ancestry(tree)[: tree.num_tips].astype(bool)
    return (paths[:, None] ^ paths) @ tree.branch_lengths


def theirs(tree):
    return dendropy.Tree.get(data="[&R]" + tree.to_newick(), schema="newick")


def clades(tree):
    """Each inner node's label, by its tips."""
    below = ancestry(tree)[: tree.num_tips, tree.num_tips :].astype(bool).T
    names = np.array(tree.tip_names)
    return {"".join(sorted(names[tips])): label for tips, label in zip(below, tree.inner_labels, strict=True)}


@given(trees(max_tips=10), st.data())
def test_pruning_keeps_distances(tree, data):
    assume(tree.num_tips > 1)
    tips = sorted(data.draw(st.sets(st.integers(0, tree.num_tips - 1), min_size=2)))
    names = [tree.tip_names[tip] for tip in tips]
    kept = tree.keep_tips(reversed(names))
    assert kept.tip_names == tuple(names)
    close(distances(kept), distances(tree)[np.ix_(tips, tips)], 1e-12)
    close(kept.depths[: len(tips)], tree.depths[tips] - tree.depths[tree.mrca(names)], 1e-12)
    if len(tips) < tree.num_tips:
        assert tree.drop_tips(set(tree.tip_names) - set(names)).to_newick() == kept.to_newick()


@given(trees(max_tips=10))
def test_the_midpoint_is_as_near_as_can_be_to_the_farthest_tip(tree):
    assume(distances(tree).max() > 0)
    rooted = tree.root_at_midpoint()
    assert rooted.tip_names == tree.tip_names
    close(distances(rooted), distances(tree), 1e-12)
    close(rooted.height, distances(tree).max() / 2, 1e-12)


@given(trees(max_tips=10), st.data())
def test_an_outgroup_is_sister_to_the_rest(tree, data):
    inside = ancestry(tree)[: tree.num_tips, data.draw(st.integers(0, tree.num_nodes - 2))].astype(bool)
    assume(not inside.all())
    names = np.array(tree.tip_names)
    for outgroup in inside, ~inside:
        rooted = tree.root_on(names[outgroup].tolist())
        close(distances(rooted), distances(tree), 1e-12)
        for side in outgroup, ~outgroup:
            assert (ancestry(rooted)[: tree.num_tips, rooted.mrca(names[side].tolist())] == side).all()


@pytest.mark.parametrize("seed", range(3))
def test_dendropy_agrees(seed):
    shape = tt.simulate_tree(12, seed)
    lengths = shape.branch_lengths * np.random.default_rng(seed).lognormal(size=shape.num_nodes)
    tree = tt.Tree(shape.parents, lengths, shape.tip_names)
    rooted, pruned = theirs(tree), theirs(tree).extract_tree_with_taxa_labels(tree.tip_names[::2])
    rooted.reroot_at_midpoint()
    pruned.seed_node.edge.length = None
    for ours, other in (tree.root_at_midpoint(), rooted), (tree.keep_tips(tree.tip_names[::2]), pruned):
        depths = {leaf.taxon.label: leaf.distance_from_root() for leaf in other.leaf_node_iter()}
        close(ours.depths[: ours.num_tips], [depths[name] for name in ours.tip_names], 1e-12)
        assert ours.num_nodes == len(other.nodes())


def test_lengths():
    assert LABELLED.with_lengths("unit").to_newick() == "(((a:1.0,b:1.0)AB:1.0,c:1.0)ABC:1.0,(d:1.0,e:1.0)DE:1.0);"
    grafen = "(((a:0.25,b:0.25)AB:0.25,c:0.5)ABC:0.5,(d:0.25,e:0.25)DE:0.75);"
    assert LABELLED.with_lengths("grafen").to_newick() == grafen
    close(LABELLED.rescale(5).branch_lengths, LABELLED.branch_lengths / 2)
    assert LABELLED.with_min_length(1.5).branch_lengths.tolist() == [1.5, 2, 1.5, 1.5, 9, 1.5, 2, 1.5, 0]


def test_labels_stay_true():
    assert LABELLED.clade("ABC").to_newick() == "((a:1.0,b:2.0)AB:1.0,c:1.0)ABC;"
    assert LABELLED.clade(["a", "c"]).to_newick() == LABELLED.drop_tips("DE").to_newick()
    assert clades(LABELLED.drop_tips("b")) == {"ac": "ABC", "de": "DE", "acde": ""}
    assert LABELLED.root_on(["d", "e"]) is LABELLED
    with pytest.warns(tt.DataWarning, match="changes the clades of 'AB', 'ABC'"):
        assert clades(LABELLED.root_on("a")) == {"de": "DE", "cde": "", "bcde": "", "abcde": ""}
    supported = tt.Tree.from_newick("(((a:1,b:1)70:1,c:1)80:1,d:1,(e:1,f:1)90:1);")
    assert clades(supported.root_on("a")) == {"ef": "90", "def": "80", "cdef": "70", "bcdef": "", "abcdef": ""}


@pytest.mark.parametrize(
    ("mend", "message"),
    [
        (lambda tree: tree.keep_tips("a"), "leave 1 tip"),
        (lambda tree: tree.drop_tips(["a", "x", "y"]), "no tip named 'x', 'y'"),
        (lambda tree: tree.root_on(["a", "d"]), "No branch parts the outgroup"),
        (lambda tree: tree.root_on(tree.tip_names), "every tip"),
        (lambda tree: tree.rescale(0), "height must"),
        (lambda tree: tree.with_min_length(float("nan")), "min_length must"),
        (lambda tree: tree.with_lengths("ones"), "'unit' or 'grafen'"),
    ],
)
def test_refusals(mend, message):
    with pytest.raises(ValueError, match=message):
        mend(LABELLED)
