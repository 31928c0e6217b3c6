"""Markov chains on finite states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, Domain, Value
from torchthresh.distributions.ancestors import TupleAtNodes
from torchthresh.distributions.base import DiscreteDistribution
from torchthresh.histories.chains import ChainSource
from torchthresh.io.ancestors import HiddenStates
from torchthresh.io.nodes import Context
from torchthresh.observations.states import Evidence
from torchthresh.pruning.markov import MarkovRule
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.evolution import lengths_of
from torchthresh.solvers.markov import Chain
from torchthresh.tree import Tree

_SHARES = Domain("at least 0, and sum to 1", lambda p: (p >= 0).all(-1) & ((p.sum(-1) - 1).abs() < 1e-5))


def check_root(root: object) -> None:
    if isinstance(root, str) and root not in ("flat", "stationary", "fitzjohn"):
        choices = Remedy(
            ", 'fitzjohn' or, for a Markov ",
            Argument("model"),
            ", probabilities",
            otherwise=Remedy(" or 'fitzjohn'"),
        )
        raise ValueError(Message(Argument("root"), " must be 'flat', 'stationary'", choices, f", not {root!r}."))


class _MarkovFields(NamedTuple):
    log_likelihood: Tensor
    state_probs: Tensor
    """`[..., num_nodes, num_states]` The posterior probability of each observable state."""
    hidden_probs: Tensor
    """`[..., num_nodes, num_hidden]` The same for the chain's own states."""


class MarkovAncestors(TupleAtNodes, _MarkovFields):
    """The posterior at every node: `log_likelihood`, `state_probs` and `hidden_probs`. `history` draws maps."""


class PhyloMarkov(DiscreteDistribution):
    """The states of a tree's tips under a continuous-time Markov chain.

    Args:
        tree: The tree.
        rates: `[num_hidden, num_hidden]` The rate of change from each row's state to each column's. The diagonal is not
            used, so a matrix whose rows sum to 0 will do.
        root: `[num_hidden]` probabilities; "flat"; "stationary"; or "fitzjohn", which weights each state by its share
            of the likelihood. That last is not a probability model, and cannot be sampled.
        observed_as: For each of the chain's states, the state that is seen. `(0, 0, 1)` is the precursor model's.
        branch_lengths: `[num_nodes]` Replaces the tree's.
    """

    def __init__(
        self,
        tree: Tree,
        rates: Value,
        root: str | Value = "flat",
        *,
        observed_as: Sequence[int] | None = None,
        branch_lengths: Value | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_root(root)
        self.arguments, self._observed_as = (rates, root, branch_lengths), observed_as
        super().__init__(tree, self.arguments, validate_args)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.placement.result(self.chain.sample(torch.Size(sample_shape), self.batch_shape))

    def ancestral(self, y: Value | None = None, *, weights: Value | None = None) -> MarkovAncestors:
        """The posterior at every node, given states as for `log_prob`, or weights as for `log_prob_weights`."""
        hidden: HiddenStates = ()
        if len(self.seen_as) > self.num_states:
            hidden = tuple((seen, f"hidden state {state}") for state, seen in enumerate(self.seen_as))
        return self.ancestors_of(*self.data_and_kind(y, weights), Context(self.tree, hidden=hidden))

    def ancestors_of(self, data: Value, weighted: bool, context: Context) -> MarkovAncestors:
        model = self.placed_with(data)
        evidence = model.evidence(data, weighted)
        log_likelihood, hidden = model._rule(evidence).posterior()
        log_likelihood = log_likelihood + evidence.log_factors().sum(-1)
        chain = model.chain
        fields = map(model.placement.result, (log_likelihood, hidden @ chain.seen, hidden))
        chain = chain._replace(rates=chain.rates.detach().clone(), lengths=chain.lengths.detach().clone(), root="flat")
        factors, root = chain.factors(evidence).detach(), hidden[..., -1, :].detach()
        source = ChainSource(chain, factors, root, np.array(model.seen_as))
        return MarkovAncestors(*fields, context=context, map_source=source)

    def _place(self) -> dict[str, Sequence[int]]:
        placement, (rates, root, lengths) = self.placement, self.arguments
        rates = placement.tensor("rates", rates)
        if rates.dim() < 2 or rates.shape[-1] != rates.shape[-2] or rates.shape[-1] < 2:
            raise ValueError(
                f"rates must end in a square matrix of at least two states, but has shape {tuple(rates.shape)}."
            )
        size = rates.shape[-1]
        rates = torch.where(torch.eye(size, dtype=torch.bool, device=rates.device), 0.0, rates)
        lengths = lengths_of(self.tree, lengths, placement)
        root = root if isinstance(root, str) else placement.tensor("root", root)
        if isinstance(root, Tensor) and root.shape[-1:] != (size,):
            raise ValueError(f"root must end in {size} probabilities, but has shape {tuple(root.shape)}.")
        seen = list(range(size) if self._observed_as is None else self._observed_as)
        if len(seen) != size or set(seen) != set(range(max(seen) + 1)):
            raise ValueError(
                f"observed_as must give each of the {size} states one that is seen, from 0 up, not {seen}."
            )
        self.num_states, self.seen_as = max(seen) + 1, [int(state) for state in seen]
        one_hot = torch.eye(self.num_states, dtype=torch.float64, device=rates.device)[seen]
        self.chain = Chain(self.tree, rates, lengths, root, one_hot)
        root_shape = root.shape[:-1] if isinstance(root, Tensor) else ()
        return {"rates": rates.shape[:-2], "root": root_shape, "branch_lengths": lengths.shape[:-1]}

    def _validate(self) -> None:
        chain = self.chain
        NONNEGATIVE.check("rates", chain.rates)
        NONNEGATIVE.check("branch_lengths", chain.lengths)
        if isinstance(chain.root, Tensor):
            _SHARES.check("root", chain.root)
        elif chain.root == "stationary" and not torch._is_all_true(chain.root_weights().isfinite().all(-1)):
            raise ValueError("root='stationary' needs rates that have one stationary distribution. Use another root.")

    def _log_likelihood(self, evidence: Evidence) -> Tensor:
        return self.chain.log_likelihood(evidence)

    def _rule(self, evidence: Evidence) -> MarkovRule:
        return self.chain.rule(evidence, self.shape_with(evidence.lowest))
