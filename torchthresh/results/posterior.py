"""What `posterior` and `regress` return, for one tree or for a sample of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import check_count, check_level
from torchthresh.compiled import Floats
from torchthresh.inference.ancestors import Part, parts_of
from torchthresh.inference.sampling.review import Mixing, doubts_about, mixing_of, pooled_mixing
from torchthresh.inference.sampling.sample import Sample
from torchthresh.messages import counted
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.spec import Distribution, ModelSpec
from torchthresh.results.ancestors import PosteriorAncestors, ancestors_over
from torchthresh.results.averages import to_arviz
from torchthresh.results.predictions import Predicting
from torchthresh.results.trees import TreeAverage, average_over_trees
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE = 2**22
# A large tree's parameters are better known, so its ancestors need fewer draws.
_MOST_DRAWS, _FEWEST_DRAWS, _NODES_IN_ALL = 200, 40, 400_000


@dataclass(frozen=True, eq=False)
class Posterior(Predicting, Shown):
    """What `posterior` returns. Printing it shows the priors and the summary.

    Attributes:
        samples: `[chains, draws]` for each parameter, named as in `Fit.estimates`. Importance sampling gives one
            chain. For a sample of trees, `[trees, draws]`.
        method: "nuts" or "importance": the one that made the samples. It is "nuts" if any tree needed that.
        pareto_k: The diagnostic of the importance weights, if they were tried. Over trees, the worst.
        log_evidence: The logarithm of the data's probability under the model and its priors, with `evidence_error`
            as its standard error. Over trees, that of its mean. It is NaN if a prior is flat.
        doubts: Reasons not to trust the draws, each of which was also given as a warning.
        by_tree: For a sample of trees, the posterior on each. `pyro_model` and `priors` are then the first tree's.
    """

    model: PyroModel = field(repr=False)
    samples: dict[str, Tensor] = field(repr=False)
    method: str
    divergences: int
    pareto_k: float | None
    log_evidence: float
    evidence_error: float
    sites: dict[str, Tensor] = field(repr=False)
    mixing: dict[str, Mixing] = field(repr=False)
    doubts: tuple[str, ...] = ()
    states: tuple[str, ...] | None = field(default=None, repr=False)
    by_tree: tuple[Self, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, model: PyroModel, sample: Sample, states: Sequence[str] | None = None) -> Self:
        samples = model.parameters(sample.sites)
        mixing = {name: mixing_of(draws, sample) for name, draws in (sample.sites | samples).items()}
        return cls(
            model,
            samples,
            sample.method,
            sample.divergences,
            sample.pareto_k,
            sample.log_evidence,
            sample.evidence_error,
            sample.sites,
            mixing,
            doubts_about(model, [sample], mixing, states),
            None if states is None else tuple(states),
        )

    @classmethod
    def over_trees(
        cls, models: Sequence[PyroModel], samples: Sequence[Sample], states: Sequence[str] | None = None
    ) -> Self:
        """Every tree counts equally."""
        parts = [cls.of(model, sample, states) for model, sample in zip(models, samples, strict=True)]
        first, log_evidences = parts[0], torch.tensor([part.log_evidence for part in parts], dtype=torch.float64)
        errors = log_evidences.softmax(0) * log_evidences.new_tensor([part.evidence_error for part in parts])
        mixing = {name: pooled_mixing([part.mixing[name] for part in parts]) for name in first.mixing}
        return cls(
            first.model,
            {name: torch.stack([part.samples[name].flatten() for part in parts]) for name in first.samples},
            "nuts" if any(part.method == "nuts" for part in parts) else "importance",
            sum(part.divergences for part in parts),
            max((part.pareto_k for part in parts if part.pareto_k is not None), default=None),
            float(log_evidences.logsumexp(0)) - math.log(len(parts)),
            float(errors.norm()),
            {name: torch.stack([part.sites[name].flatten() for part in parts]) for name in first.sites},
            mixing,
            doubts_about(first.model, samples, mixing, states),
            first.states,
            tuple(parts),
        )

    @property
    def priors(self) -> dict[str, str]:
        """Each site's prior, in words."""
        return self.model.describe_priors()

    @property
    def pyro_model(self) -> PyroModel:
        """A Pyro model with these priors and the data, for Pyro's own samplers. Call it with no arguments."""
        return self.model

    @property
    def spec(self) -> ModelSpec:
        return self.model.spec

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """By parameter: `mean`, `sd`, the central interval's `lower` and `upper`, `ess`, and `r_hat` under NUTS.

        Trees may truly differ, so over a sample `ess` is the sum of theirs, and `r_hat` the mean.
        """
        return self._table(list(self.samples), level)

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """`summary`, with a row also for each site that has a prior under another name, and a column of each `prior`.

        `intercept` is `root_mean` with the covariates at their means. `gap[k]` is the step to `thresholds[k]`.
        """
        table = self._table(list(dict.fromkeys([*self.sites, *self.samples])), level)
        follows = "from intercept and the slopes" if self.spec.design.terms else "the same as intercept"
        priors = {"root_mean": follows, "rate": "the square of sd"} | self.priors
        return table.assign(prior=[priors.get(name, "from the gaps") for name in table.index]).rename_axis("parameter")

    def distribution(self) -> Distribution:
        """The trait's distribution at every draw, with batch shape `[chains, draws]`."""
        if self.by_tree:
            raise ValueError("This posterior is over a sample of trees. Ask that of one tree, such as by_tree[0].")
        return self.model.distribution(self.sites)

    def ancestral(self, draws: int | None = None) -> PosteriorAncestors | TreeAverage:
        """The ancestors, and predictions for missing tips, averaged over the parameters.

        They include any covariates' linear predictor, which is carried to the ancestors as a Brownian motion.

        Args:
            draws: About how many of the draws to use. By default 200, and fewer on a tree of over 1,000 tips.
        """
        draws = usual_draws(self.spec) if draws is None else draws
        check_count("draws", draws, 1)
        if not self.by_tree:
            return ancestors_over(self.parts(draws), self.states)
        each = math.ceil(draws / len(self.by_tree))
        trees = [part.spec.data.tree for part in self.by_tree]
        return average_over_trees(trees, (part.ancestral(each) for part in self.by_tree))

    def parts(self, draws: int, weight: float = 1.0) -> list[Part]:
        return parts_of(self.model, self.samples, draws, weight)

    def to_arviz(self) -> Any:
        """With each tip's leave-one-out log probability as the pointwise log-likelihood."""
        return to_arviz(self.samples, self.distribution(), self.spec.data.y)

    def predict_rows(self, rows: Floats, level: float) -> tuple[Floats, ...]:
        tail, found = check_level(level), []
        pieces = math.ceil(len(rows) * self.samples["root_mean"].numel() / _VALUES_AT_ONCE)
        for some in np.array_split(rows, max(1, pieces)):
            means, spreads = map(
                np.concatenate, zip(*(part._predictions(some) for part in self.by_tree or [self]), strict=True)
            )
            columns = [means.mean(0), *np.quantile(means, [tail, 1 - tail], axis=0)]
            if not self.spec.response.has_states:
                columns += [_normal_mixture_quantile(means, spreads, end) for end in (tail, 1 - tail)]
            found.append(columns)
        return tuple(np.concatenate(found, axis=1))

    def blocks(self) -> list[Block]:
        return [*self.account(), *(f"Warning: {doubt}" for doubt in self.doubts)]

    def account(self) -> list[Block]:
        """What is printed, but for the doubts."""
        how = f"NUTS, with {counted(self.divergences, 'divergence')}"
        if self.method != "nuts":
            how = f"importance sampling, with Pareto k {self.pareto_k:.2f}"
        trees = f", over {counted(len(self.by_tree), 'tree')} that count equally" if self.by_tree else ""
        table, labels = self.to_pandas().reset_index(), self.spec.labels(self.states)
        if labels:
            table["note"] = [labels.get(name, "") for name in table["parameter"]]
        blocks: list[Block] = [f"Posterior and 95% intervals, by {how}{trees}.", table]
        if "intercept" in self.sites and self.spec.design.terms:
            blocks.append("intercept is the root's value with the covariates at their means, and root_mean at 0.")
        if any(" sd)" in prior for prior in self.priors.values()):
            blocks.append("In a prior, sd is the standard deviation of the liability at the highest tip.")
        if math.isfinite(self.log_evidence):
            blocks.append(f"Model {self.spec.name} has a log evidence of {self.log_evidence:.2f}.")
        return blocks

    def _table(self, names: list[str], level: float) -> "pd.DataFrame":
        import pandas as pd

        rows, tail = {}, check_level(level)
        for name in names:
            draws = (self.sites | self.samples)[name]
            ends = np.quantile(draws.cpu().numpy(), [tail, 1 - tail])
            rows[name] = [float(draws.mean()), float(draws.std()), *ends, *self.mixing[name]]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])

    def _predictions(self, rows: Floats) -> tuple[Floats, Floats]:
        """`[draws, rows, num_states]` predictions, and `[draws, 1, 1]` standard deviations of a single species."""
        regression, values = self.spec.regression(), {name: each.flatten() for name, each in self.samples.items()}
        spreads = regression.tip_spread(values).expand_as(values["root_mean"]).sqrt()
        return regression.predict(values, rows), spreads.cpu().numpy()[:, None, None]


class RegressionPosterior(Posterior):
    """What `regress` returns: a `Posterior` whose `model` is a `ProbitRegression`."""


def usual_draws(spec: ModelSpec) -> int:
    return max(_FEWEST_DRAWS, min(_MOST_DRAWS, _NODES_IN_ALL // spec.data.tree.num_nodes))


def _normal_mixture_quantile(means: Floats, sds: Floats, p: float) -> Floats:
    """The components run along the first dimension."""
    from scipy.special import ndtr, ndtri

    own = means + sds * ndtri(p)
    low, high = own.min(0), own.max(0)
    for _ in range(30):
        middle = (low + high) / 2
        below = ndtr((middle - means) / sds).mean(0) < p
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray((low + high) / 2)
