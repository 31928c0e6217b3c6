"""Markov chains on finite states."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchthresh.arguments import NONNEGATIVE, Domain, Value
from torchthresh.distributions.base import DiscreteDistribution
from torchthresh.distributions.liability import lengths_of
from torchthresh.observations.states import Evidence
from torchthresh.processes.paths import levels
from torchthresh.pruning.topology import topology_of
from torchthresh.pruning.vectors.markov import MarkovRule, transition_matrices
from torchthresh.tree import Tree

_SHARES = Domain("at least 0, and sum to 1", lambda p: (p >= 0).all(-1) & ((p.sum(-1) - 1).abs() < 1e-5))


def check_root(root: object) -> None:
    if isinstance(root, str) and root not in ("flat", "stationary", "fitzjohn"):
        raise ValueError(f"root must be 'flat', 'stationary', 'fitzjohn' or probabilities, not {root!r}.")


class MarkovAncestors(NamedTuple):
    log_likelihood: Tensor
    state_probs: Tensor
    """`[..., num_nodes, num_states]` The posterior probability of each observable state."""
    hidden_probs: Tensor
    """`[..., num_nodes, num_hidden]` The same for the chain's own states."""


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
        self._given, self._observed_as = (rates, root, branch_lengths), observed_as
        super().__init__(tree, self._given, validate_args)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        if isinstance(self._root, str) and self._root == "fitzjohn":
            raise ValueError("root='fitzjohn' depends on the data, so it cannot be sampled. Use another root.")
        shape, size = torch.Size(sample_shape) + self.batch_shape, len(self._seen)
        lengths = self._lengths.expand(*self.batch_shape, -1).movedim(-1, 0)
        below = transition_matrices(self._generator, lengths).movedim(0, -3).cumsum(-1)[..., :-1]
        chance = self._lengths.new_empty((*shape, self.tree.num_nodes, 1)).uniform_()
        states = (self._root_weights(self._seen[:, 0]).cumsum(-1)[..., None, :-1] < chance).sum(-1)
        for level in levels(self.tree):
            here, above = (torch.from_numpy(index).to(states.device) for index in (level, self.tree.parents[level]))
            rows = (
                below[..., here, :, :]
                .expand(*shape, -1, -1, -1)
                .gather(-2, states[..., above, None, None].expand(*shape, -1, 1, size - 1))
            )
            states[..., here] = (rows[..., 0, :] < chance[..., here, :]).sum(-1)
        return self._placement.result(self._seen.argmax(-1)[states[..., : self.tree.num_tips]])

    def ancestral(self, y: Value | None = None, *, weights: Value | None = None) -> MarkovAncestors:
        """The posterior at every node, given states as for `log_prob`, or weights as for `log_prob_weights`."""
        data, weighted = self._either(y, weights)
        model = self._meeting(data)
        hidden = model._rule(model._evidence(data, weighted)).posterior_weights()
        result = model._placement.result
        return MarkovAncestors(self._score(data, weighted), result(hidden @ model._seen), result(hidden))

    def _place(self) -> dict[str, Sequence[int]]:
        placement, (rates, root, lengths) = self._placement, self._given
        rates = placement.tensor("rates", rates)
        if rates.dim() < 2 or rates.shape[-1] != rates.shape[-2] or rates.shape[-1] < 2:
            raise ValueError(
                f"rates must end in a square matrix of at least two states, but has shape {tuple(rates.shape)}."
            )
        size = rates.shape[-1]
        self._rates = torch.where(torch.eye(size, dtype=torch.bool, device=rates.device), 0.0, rates)
        self._generator = self._rates - torch.diag_embed(self._rates.sum(-1))
        self._lengths = lengths_of(self.tree, lengths, placement)
        self._root = root if isinstance(root, str) else placement.tensor("root", root)
        if isinstance(self._root, Tensor) and self._root.shape[-1:] != (size,):
            raise ValueError(f"root must end in {size} probabilities, but has shape {tuple(self._root.shape)}.")
        seen = list(range(size) if self._observed_as is None else self._observed_as)
        if len(seen) != size or set(seen) != set(range(max(seen) + 1)):
            raise ValueError(
                f"observed_as must give each of the {size} states one that is seen, from 0 up, not {seen}."
            )
        self.num_states = max(seen) + 1
        self._seen = torch.eye(self.num_states, dtype=torch.float64, device=rates.device)[seen]
        root_shape = self._root.shape[:-1] if isinstance(self._root, Tensor) else ()
        return {"rates": rates.shape[:-2], "root": root_shape, "branch_lengths": self._lengths.shape[:-1]}

    def _validate(self) -> None:
        NONNEGATIVE.check("rates", self._rates)
        NONNEGATIVE.check("branch_lengths", self._lengths)
        if isinstance(self._root, Tensor):
            _SHARES.check("root", self._root)
        elif self._root == "stationary" and not torch._is_all_true(
            self._root_weights(self._seen[:, 0]).isfinite().all(-1)
        ):
            raise ValueError("root='stationary' needs rates that have one stationary distribution. Use another root.")

    def _log_likelihood(self, evidence: Evidence) -> Tensor:
        return self._rule(evidence).log_likelihood()

    def _rule(self, evidence: Evidence) -> MarkovRule:
        weights, states = evidence.weights, evidence.lowest[..., None]
        if weights is None:
            weights = (states.isnan() | (states == torch.arange(self.num_states, device=states.device))).to(
                states.dtype
            )
        batch = self._shape_with(evidence.lowest)
        return MarkovRule(
            topology_of(self.tree), batch, self._generator, self._lengths, weights @ self._seen.T, self._root_weights
        )

    def _root_weights(self, message: Tensor) -> Tensor:
        if isinstance(self._root, Tensor):
            return self._root
        if self._root == "flat":
            return torch.full_like(self._seen[:, 0], 1 / len(self._seen))
        if self._root == "fitzjohn":
            return message / message.sum(-1, keepdim=True).clamp(min=1e-300)
        # Adding a constant to every rate turns "pi Q = 0, and pi sums to 1" into one square system.
        scaled = self._generator / self._rates.detach().amax((-2, -1), keepdim=True)
        return torch.linalg.solve_ex(scaled.mT + 1, torch.ones_like(scaled[..., :1]))[0][..., 0].clamp(min=0.0)
