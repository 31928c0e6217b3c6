"""What `reconstruct` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchthresh.arguments import Value
from torchthresh.distributions.ancestors import Nodes
from torchthresh.histories.history import Mapped
from torchthresh.histories.sources import Source
from torchthresh.io.nodes import AtNodes, Context
from torchthresh.results.ancestors import PosteriorAncestors, PosteriorValues
from torchthresh.results.posterior import Posterior
from torchthresh.results.trees import TreeAverage
from torchthresh.shown import Block
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Mapped, AtNodes):
    """Ancestors averaged over parameters, models and any trees. Tables and figures take it as they take any ancestors.

    Attributes:
        tree: The tree whose nodes these are. Of a sample, the one whose clades are the commonest.
        state_probs: `[num_nodes, num_states]` None for a continuous trait.
        mean, variance: `[num_nodes]` Of a continuous trait, or of a liability if every model has one; or else None.
        support: `[num_nodes]` For a sample of trees, the share that have exactly that clade; or else None.
        weights: Each model's posterior probability, with all equally likely beforehand. Over trees, its mean.
        posteriors: Each model's `Posterior`.
    """

    tree: Tree
    state_probs: Tensor | None
    mean: Tensor | None
    variance: Tensor | None
    hidden_probs: Tensor | None
    support: Tensor | None
    weights: dict[str, float]
    posteriors: dict[str, Posterior]
    average: PosteriorAncestors | TreeAverage
    context: Context
    map_source: Source | None

    @classmethod
    def of(
        cls, average: PosteriorAncestors | TreeAverage, weights: dict[str, float], posteriors: dict[str, Posterior]
    ) -> "Reconstruction":
        kind = ReconstructedValues if hasattr(average, "quantile") else Reconstruction
        fields = average.state_probs, average.mean, average.variance, average.hidden_probs
        support, context = getattr(average, "support", None), average.context
        return kind(context.tree, *fields, support, weights, posteriors, average, context, average.map_source)

    def models(self) -> "pd.DataFrame":
        """A row for each `model`, the likeliest first, with its `log_evidence` and its `weight`."""
        import pandas as pd

        rows = [(name, self.posteriors[name].log_evidence, weight) for name, weight in self.weights.items()]
        table = pd.DataFrame(rows, columns=["model", "log_evidence", "weight"])
        return table.sort_values("weight", ascending=False, kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        weights = ", ".join(f"{name} {weight:.2f}" for name, weight in self.weights.items())
        return f"Reconstruction({self.tree!r}; {weights})"

    def blocks(self) -> list[Block]:
        doubts = [f"Warning: {doubt}" for each in self.posteriors.values() for doubt in each.doubts]
        return [*super().blocks(), "They are averaged over these models and their parameters:", self.models(), *doubts]


class ReconstructedValues(Reconstruction):
    """On one tree, a liability or a continuous trait also has its whole distribution, as in `AncestralValues`."""

    average: PosteriorValues

    def density(self, points: Value, nodes: Nodes = None) -> Tensor:
        return self.average.density(points, nodes)

    def cdf(self, points: Value, nodes: Nodes = None) -> Tensor:
        return self.average.cdf(points, nodes)

    def quantile(self, probs: Value, nodes: Nodes = None) -> Tensor:
        return self.average.quantile(probs, nodes)
