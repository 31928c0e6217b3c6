"""A Markov chain on a tree: its likelihood, its posteriors, and draws from it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import broadcast
from torchthresh.compiled import Floats
from torchthresh.observations.states import Evidence, weights_of
from torchthresh.processes.paths import levels
from torchthresh.pruning.loops.markov import MOST_STATES, Pruner
from torchthresh.pruning.markov import MarkovRule, transition_matrices
from torchthresh.pruning.topology import topology_of
from torchthresh.remedies import Argument, Message
from torchthresh.tree import Tree
from torchthresh.twins import are_plain, twinned


class Chain(NamedTuple):
    tree: Tree
    rates: Tensor
    """`[..., num_hidden, num_hidden]` With 0 on the diagonal."""
    lengths: Tensor
    root: Tensor | str
    seen: Tensor
    """`[num_hidden, num_states]` 1 where a state of the chain is seen as that state."""

    @property
    def generator(self) -> Tensor:
        return self.rates - torch.diag_embed(self.rates.sum(-1))

    def rule(self, evidence: Evidence, batch: torch.Size) -> MarkovRule:
        factors = self.factors(evidence)
        return MarkovRule(topology_of(self.tree), batch, self.generator, self.lengths, factors, self.root_weights)

    def log_likelihood(self, evidence: Evidence) -> Tensor:
        size, fitzjohn = len(self.seen), isinstance(self.root, str) and self.root == "fitzjohn"
        root = self.rates.new_full((size,), torch.nan) if fitzjohn else self.root_weights()
        inputs = self.generator.flatten(-2), self.lengths, self.factors(evidence).flatten(-2), root
        topology = topology_of(self.tree)
        batch = broadcast({str(at): each.shape[:-1] for at, each in enumerate(inputs)})

        def by_tensors(generator: Tensor, lengths: Tensor, factors: Tensor, root: Tensor) -> Tensor:
            generator, factors = generator.unflatten(-1, (size, size)), factors.unflatten(-1, (-1, size))
            weights = self.root_weights if fitzjohn else lambda _: root
            return MarkovRule(topology, batch, generator, lengths, factors, weights).log_likelihood()

        def by_loops(rows: list[Floats], with_gradient: bool) -> tuple[Floats, list[Floats]]:
            return Pruner(topology, size).run(rows[0], rows[1], rows[2], rows[3], with_gradient)

        if size <= MOST_STATES and batch.numel() and are_plain(*inputs) and self._is_valid(root, fitzjohn):
            value = twinned(by_loops, by_tensors, batch, *inputs)
            if not np.isnan(value.detach().numpy()).any():
                return value
        return by_tensors(*inputs)

    def factors(self, evidence: Evidence) -> Tensor:
        """`[..., num_tips, num_hidden]` The probability of each tip's data."""
        weights = weights_of(evidence.lowest, self.seen.shape[1]) if evidence.weights is None else evidence.weights
        return weights @ self.seen.T

    def root_weights(self, message: Tensor | None = None) -> Tensor:
        """Only FitzJohn's rule needs the root's message."""
        if isinstance(self.root, Tensor):
            return self.root
        if self.root == "flat":
            return torch.full_like(self.seen[:, 0], 1 / len(self.seen))
        if self.root == "stationary":
            # Adding a constant to every rate turns "pi Q = 0, and pi sums to 1" into one square system.
            scaled = self.generator / self.rates.detach().amax((-2, -1), keepdim=True)
            return torch.linalg.solve_ex(scaled.mT + 1, torch.ones_like(scaled[..., :1]))[0][..., 0].clamp(min=0.0)
        if message is None:
            raise ValueError(
                Message(
                    Argument("root", "fitzjohn"), " depends on the data, so it cannot be sampled. Use another root."
                )
            )
        return message / message.sum(-1, keepdim=True).clamp(min=1e-300)

    def sample(self, sample_shape: torch.Size, batch: torch.Size) -> Tensor:
        """`[*sample_shape, *batch, num_tips]` The states that are seen."""
        shape, size = sample_shape + batch, len(self.seen)
        root_below = self.root_weights().cumsum(-1)[..., None, :-1]
        lengths = self.lengths.expand(*batch, -1).movedim(-1, 0)
        below = transition_matrices(self.generator, lengths).movedim(0, -3).cumsum(-1)[..., :-1]
        chance = self.lengths.new_empty((*shape, self.tree.num_nodes, 1)).uniform_()
        states = (root_below < chance).sum(-1)
        for level in levels(self.tree):
            here, above = (torch.from_numpy(index).to(states.device) for index in (level, self.tree.parents[level]))
            start = states[..., above, None, None].expand(*shape, -1, 1, size - 1)
            rows = below[..., here, :, :].expand(*shape, -1, -1, -1).gather(-2, start)
            states[..., here] = (rows[..., 0, :] < chance[..., here, :]).sum(-1)
        return self.seen.argmax(-1)[states[..., : self.tree.num_tips]]

    def _is_valid(self, root: Tensor, fitzjohn: bool) -> bool:
        """The loops index by what they compute, so they must not be given nonsense."""
        parts = [each.detach().numpy() for each in (self.rates, self.lengths, *([] if fitzjohn else [root]))]
        return all(part.min() >= 0 and part.max() < 1e100 for part in parts)
