"""A likelihood averaged over a sample of trees."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchthresh.arguments import Value
from torchthresh.distributions.ancestors import AncestralValues
from torchthresh.distributions.base import PhyloDistribution
from torchthresh.histories.history import History, draw_history
from torchthresh.histories.sources import pooled
from torchthresh.tree.clades import clade_keys, most_credible, tips_below
from torchthresh.tree.matching import in_tip_order

if TYPE_CHECKING:
    import pandas as pd


class PhyloMixture(PhyloDistribution):
    """The same trait on each of several trees, all equally likely beforehand.

        PhyloMixture(PhyloThreshold(tree, Brownian(1 / tree.height), root_mean=root) for tree in trees)

    In a batch of traits, each trait has a tree of its own. For one tree behind them all, use `log_prob_by_tree`.

    Args:
        components: A distribution for each tree. Their tips must be in one order, as `read_trees` gives them.
    """

    def __init__(self, components: Iterable[PhyloDistribution], validate_args: bool | None = None) -> None:
        self.components: list[Any] = list(components)
        if not self.components or not all(isinstance(each, PhyloDistribution) for each in self.components):
            raise ValueError("components must be one or more distributions such as PhyloThreshold, one for each tree.")
        for number, each in enumerate(self.components):
            if each.tree.tip_names != self.components[0].tree.tip_names:
                raise ValueError(
                    f"components 0 and {number} differ in their tips, or in their order. read_trees gives one order."
                )
        if len({each.event_shape for each in self.components}) > 1:
            raise ValueError("components must all have the same number of traits.")
        super().__init__(self.components[0].tree, [each.sources for each in self.components], validate_args)
        self._event_shape = self.components[0].event_shape

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return self.components[0].support

    def log_prob(self, value: Value) -> Tensor:
        """The logarithm of the mean, over trees, of the probability."""
        return self.log_prob_by_tree(value).logsumexp(-1) - math.log(len(self.components))

    def log_prob_by_tree(self, value: Value) -> Tensor:
        """`[..., num_trees]` Its softmax is the posterior of the trees."""
        value = in_tip_order("value", value, self.tree, rows=False)
        return self._stacked([each.log_prob(value) for each in self.components])

    def log_prob_weights(self, weights: Value) -> Tensor:
        """As `log_prob`, for uncertain or polymorphic tips."""
        weights = in_tip_order("weights", weights, self.tree)
        return self._stacked([each.log_prob_weights(weights) for each in self.components]).logsumexp(-1) - math.log(
            len(self.components)
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = self.components[0].expand(self.batch_shape).sample(sample_shape)
        for count, each in enumerate(self.components[1:], start=2):
            chosen = (
                torch.rand((*sample_shape, *self.batch_shape, *[1] * self.event_dim), device=draws.device) < 1 / count
            )
            draws = (
                torch.where(chosen, each.expand(self.batch_shape).sample(sample_shape), draws)
                if chosen.any()
                else draws
            )
        return self.placement.result(draws)

    @torch.no_grad()
    def ancestral_by_clade(self, y: Value) -> "pd.DataFrame":
        """A row for each clade that any tree has, tips included, averaged over the trees that have it.

        Trees count by their posterior given `y`. Batched parameters are taken as posterior draws, and averaged too.
        A root with no variance is taken as known, which makes its state certain: sample it, or give a `root_variance`.

        Returns:
            `tips` (a tuple of names), `num_tips`, `support` (the clade's posterior probability), and whichever the
            components give of `mean`, `sd`, and `prob_0`, `prob_1` and so on.
        """
        import pandas as pd

        if self.event_dim > 1:
            raise ValueError(
                "ancestral_by_clade takes one trait. For several over a sample of trees, use correlations."
            )
        y = in_tip_order("y", y, self.tree)
        posteriors = [each.ancestral(y) for each in self.components]
        weights = self._stacked([each.log_likelihood for each in posteriors]).double().softmax(-1)
        sums: dict[int, np.ndarray] = {}
        first: dict[int, tuple[int, int]] = {}
        has_values = isinstance(posteriors[0], AncestralValues)
        names = ["mean", "sd"] if has_values else []
        for number, component in enumerate(self.components):
            posterior, posteriors[number] = posteriors[number], None
            columns = [posterior.mean, posterior.variance + posterior.mean**2] if has_values else []
            columns += posterior.state_probs.unbind(-1) if hasattr(posterior, "state_probs") else []
            values = (
                torch.stack([torch.ones_like(columns[0]), *columns], dim=-1).nan_to_num(0.0)
                * weights[..., number, None, None]
            )
            rows, seen = values.reshape(-1, *values.shape[-2:]).mean(0).cpu().numpy(), set()
            for node, key in enumerate(clade_keys(component.tree)):
                # Above a node with one child, the clade is that child's again.
                if key not in seen:
                    seen.add(key)
                    sums[key] = sums.get(key, 0) + rows[node]
                    first.setdefault(key, (number, node))
        table = np.array(list(sums.values()))
        with np.errstate(invalid="ignore"):
            table[:, 1:] /= table[:, :1]
        frame = pd.DataFrame(
            table, columns=["support", *names, *(f"prob_{k}" for k in range(table.shape[1] - 1 - len(names)))]
        )
        if has_values:
            frame["sd"] = np.sqrt((frame["sd"] - frame["mean"] ** 2).clip(lower=0))
        members = {
            number: tips_below(self.components[number].tree) for number in {number for number, _ in first.values()}
        }
        tips = [members[number](node) for number, node in first.values()]
        frame.insert(0, "tips", tips)
        frame.insert(1, "num_tips", [len(each) for each in tips])
        return frame

    @torch.no_grad()
    def history(self, y: Value, num_maps: int = 1000) -> History:
        """Stochastic maps, shared among the trees by their posterior given `y`, and keyed to the most credible tree."""
        y = in_tip_order("y", y, self.tree)
        posteriors, trees = [each.ancestral(y) for each in self.components], [each.tree for each in self.components]
        if self.batch_shape.numel() > 1:
            raise ValueError("history takes a mixture with no batch. For posterior draws over trees, use regress.")
        weights = self._stacked([each.log_likelihood for each in posteriors]).double().softmax(-1).flatten()
        sources = [getattr(each, "map_source", None) for each in posteriors]
        return draw_history(pooled(sources, weights.cpu().numpy(), trees[most_credible(trees)]), num_maps)

    def _stacked(self, values: list[Tensor]) -> Tensor:
        stacked = torch.stack(torch.broadcast_tensors(*values), dim=-1)
        return stacked.expand(*self.shape_with(stacked), -1)

    def _place(self) -> dict[str, Sequence[int]]:
        return {f"component {number}": each.batch_shape for number, each in enumerate(self.components)}

    def _validate(self) -> None:
        """The components have checked themselves."""
