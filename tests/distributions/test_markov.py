"""`PhyloMarkov` against sums over all states of all nodes."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from oracles import NAN, THREE, close, patterns, tensor, trees
from scipy import linalg, stats

import torchthresh as tt

Q = np.array([[-0.9, 0.9, 0.0], [0.4, -1.6, 1.2], [0.0, 2.0, -2.0]])


def joint_table(tree, weights):
    """Every assignment of states to nodes, and its probability given the root's."""
    every = np.array(list(itertools.product(range(3), repeat=tree.num_nodes)))
    probability = weights[np.arange(tree.num_tips), every[:, : tree.num_tips]].prod(1)
    for node in range(tree.num_nodes - 1):
        probability = (
            probability * linalg.expm(Q * tree.branch_lengths[node])[every[:, tree.parents[node]], every[:, node]]
        )
    return every, probability


@pytest.mark.parametrize("root", ["flat", "stationary", "fitzjohn", (0.2, 0.0, 0.8)])
@given(tree=trees(max_tips=4).filter(lambda tree: tree.num_nodes < 9))
def test_against_enumeration(tree, root):
    weights = np.random.default_rng(0).random((tree.num_tips, 2))
    every, probability = joint_table(tree, weights[:, [0, 0, 1]])
    shares = {
        "flat": np.ones(3),
        "stationary": np.abs(linalg.null_space(Q.T)[:, 0]),
        "fitzjohn": np.bincount(every[:, -1], probability),
    }
    prior = np.asarray(shares.get(root, root))
    probability = probability * (prior / prior.sum())[every[:, -1]]
    posterior = tt.PhyloMarkov(tree, Q, root, observed_as=(0, 0, 1)).ancestral(weights=weights)
    close(posterior.log_likelihood, np.log(probability.sum()), 1e-10)
    close(posterior.hidden_probs, [np.bincount(states, probability) / probability.sum() for states in every.T], 1e-10)
    close(posterior.state_probs[:, 1], posterior.hidden_probs[:, 2], 1e-12)


@pytest.mark.slow
def test_sample_frequencies():
    model = tt.PhyloMarkov(THREE, tensor(np.stack([Q, 3 * Q])), "stationary")
    draws, expected = model.sample((50_000,)), model.log_prob(patterns(3, 3)[:, None]).exp()
    close(expected.sum(0), 1, 1e-12)
    for member in range(2):
        counts = torch.bincount((draws[:, member] @ tensor([9, 3, 1])).long(), minlength=27)
        assert stats.chisquare(counts, expected[:, member] * 50_000).pvalue > 1e-3


@pytest.mark.parametrize("root", ["flat", "stationary", "fitzjohn"])
def test_derivatives(root):
    def score(gain, loss):
        return tt.PhyloMarkov(THREE, [[0.0, gain], [loss, 0.0]], root).log_prob(tensor([1, NAN, 0]))

    inputs = tensor([0.5, 1.0], requires_grad=True), tensor(2.0, requires_grad=True)
    assert torch.autograd.gradcheck(score, inputs)
    assert torch.autograd.gradgradcheck(score, inputs)
    close(score(*inputs)[0], tt.PhyloMarkov(THREE, [[0, 0.5], [2, 0]], root).log_prob([1, NAN, 0]), 1e-14)


def test_extreme_rates():
    rates = tensor([0, 1e-30, 1e30, torch.inf, NAN])[:, None, None].expand(-1, 2, 2)
    values = tt.PhyloMarkov(THREE, rates, validate_args=False).log_prob(tensor([1, 1, 0]))
    assert values[0] == -torch.inf
    close(values[1:3], np.log([1.3e-30 / 2, 1 / 8]))
    assert values[3:].isnan().all()
