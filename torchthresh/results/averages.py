"""What to do with posterior draws of the parameters, given as a distribution whose batch is those draws."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchthresh.arguments import Placement
from torchthresh.distributions.ancestors import TupleAtNodes
from torchthresh.distributions.joint import JointDistribution
from torchthresh.io.nodes import Context
from torchthresh.models.data import observed_tips
from torchthresh.tree.matching import in_tip_order

if TYPE_CHECKING:
    import pandas as pd


class _AveragedFields(NamedTuple):
    mean: Tensor | None
    """`[num_nodes]` Like the others, it starts with a dimension of traits for `PhyloMultiThreshold`."""
    variance: Tensor | None
    state_probs: Tensor | None
    """`[num_nodes, num_states]` At a missing tip, this is the prediction."""


class AveragedAncestors(TupleAtNodes, _AveragedFields):
    """Posteriors that allow for the uncertainty of the parameters. A field is None if the model has no such thing."""

    def to_pandas(self, states: Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each node, as `ancestral_table` gives. For several traits, each in turn, by its `trait` number."""
        import pandas as pd

        if self.mean is None or self.mean.dim() == 1:
            return super().to_pandas(states, level)
        fields: list[Any] = list(self)
        parts = [AveragedAncestors(*each, context=self.context) for each in zip(*fields, strict=True)]
        return pd.concat([each.to_pandas(states).assign(trait=at) for at, each in enumerate(parts)], ignore_index=True)


@torch.no_grad()
def average_ancestral(distribution: Any, y: Any) -> AveragedAncestors:
    """Average the ancestral posteriors over a distribution's batch.

    ```
    draws = mcmc.get_samples()
    average_ancestral(PhyloThreshold(tree, root_mean=draws["root"]), y).state_probs
    ```
    """
    return averaged(distribution.ancestral(y))


def averaged(posterior: Any) -> AveragedAncestors:
    batch = posterior.log_likelihood.dim()

    def by_draw(values: Tensor) -> Tensor:
        return values.reshape(-1, *values.shape[batch:])

    mean = variance = probs = None
    if hasattr(posterior, "variance"):
        means = by_draw(posterior.mean)
        mean = means.mean(0)
        variance = by_draw(posterior.variance).mean(0) + means.var(0, correction=0)
    if hasattr(posterior, "state_probs"):
        probs = by_draw(posterior.state_probs).mean(0)
    context, source = Context(posterior.context.tree), getattr(posterior, "map_source", None)
    return AveragedAncestors(mean, variance, probs, context=context, map_source=source)


def to_arviz(samples: Mapping[str, Tensor], distribution: Any, y: Any, name: str = "y") -> Any:
    """ArviZ data whose pointwise log-likelihood is each tip's, given the other tips, so that `loo` and `compare` work.

    Tips are not independent, so these conditional probabilities are what leave-one-out cross-validation must weight by.
    Missing tips are left out.

    Args:
        samples: `[chains, draws, ...]` for each parameter, as from `mcmc.get_samples(group_by_chain=True)`.
        distribution: The trait's distribution at those draws, with batch shape `[chains, draws]`.
    """
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    shapes = {tuple(draws.shape[:2]) for draws in samples.values()}
    if shapes != {tuple(distribution.batch_shape)} or len(distribution.batch_shape) != 2:
        raise ValueError(
            f"samples and distribution must both start with [chains, draws], not {sorted(shapes)} and "
            f"{tuple(distribution.batch_shape)}. Use get_samples(group_by_chain=True)."
        )
    if isinstance(distribution, JointDistribution):
        raise ValueError(
            f"{type(distribution).__name__} has no leave-one-out values. Give the samples to ArviZ itself."
        )
    y = in_tip_order("y", y, distribution.tree)
    values = Placement.of([y]).tips("y", y, distribution.tree, rows=True).cpu()
    observed = observed_tips(values)
    groups = {
        "posterior": {key: draws.detach().cpu().numpy() for key, draws in samples.items()},
        "log_likelihood": {name: distribution.ancestral(y).loo_log_probs.cpu()[..., observed].numpy()},
        "observed_data": {name: values[observed].numpy()} if values.dim() == 1 else {},
    }
    tips = [tip for tip, seen in zip(distribution.tree.tip_names, observed.tolist(), strict=True) if seen]
    labels = {"coords": {"tip": tips}, "dims": {name: ["tip"]}}
    # From version 1, from_dict takes the groups as one nested dict.
    return (
        arviz.from_dict(**groups, **labels) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **labels)
    )
