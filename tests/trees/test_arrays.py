"""`Tree`."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import ancestry, close, covariance, trees

import torchthresh as tt

PLAIN = "((a_x:1.5,b:2):0.5,c:3);"


@given(
    trees(max_tips=10),
    st.lists(
        st.text("ab A_'();:,[]é=\"-", min_size=2, max_size=6).filter(str.strip), min_size=10, max_size=10, unique=True
    ),
)
def test_newick_round_trip(tree, names):
    tree = tt.Tree(tree.parents, tree.branch_lengths, names[: tree.num_tips])
    back = tt.Tree.from_newick(tree.to_newick())
    order = [back.tip_names.index(name) for name in tree.tip_names]
    close(covariance(back)[np.ix_(order, order)], covariance(tree)[: len(order), : len(order)], 1e-12)


@given(trees(max_tips=12), st.data())
def test_mrca(tree, data):
    tips = data.draw(st.lists(st.integers(0, tree.num_tips - 1), min_size=1, max_size=5))
    assert tree.mrca(tree.tip_names[tip] for tip in tips) == ancestry(tree)[tips].all(0).argmax()


def test_painting():
    tree = tt.Tree.from_newick("(((a:1,b:1):1,c:1):1,d:1);")
    assert tree.paint([["a", "c"], ["a", "b"]]).tolist() == [2, 2, 1, 0, 2, 1, 0]
    assert tree.paint([["a", "c"], ["a", "b"]], stem=False).tolist() == [2, 2, 1, 0, 1, 0, 0]


def test_a_tree_cannot_be_changed():
    tree = pickle.loads(pickle.dumps(tt.Tree.from_newick(PLAIN)))
    with pytest.raises(ValueError, match="read-only"):
        tree.branch_lengths[0] = 2
    with pytest.raises(ValueError, match="Did you mean 'a_x'"):
        tree.mrca(["A_x"])
