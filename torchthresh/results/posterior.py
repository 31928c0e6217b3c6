"""What `regress` returns, for one tree or for a sample of them."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import check_count, check_level
from torchthresh.compiled import Floats
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.messages import counted
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.spec import Distribution, ModelSpec
from torchthresh.results.averages import AveragedAncestors, averaged, to_arviz
from torchthresh.results.predictions import Predicting
from torchthresh.results.trees import TreeAverage, average_over_trees
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class RegressionPosterior(Predicting, Shown):
    """What `regress` returns. Printing it shows the priors and the summary.

    Attributes:
        samples: `[chains, draws]` for each parameter, named as in `fit`. For a sample of trees, `[trees, draws]`.
        method: "nuts" or "importance": the one that made the samples. It is "nuts" if any tree needed that.
        pareto_k: The diagnostic of the importance weights, if they were tried. Over trees, the worst.
        by_tree: For a sample of trees, the posterior on each. `model` and `priors` are then the first tree's.
    """

    model: PyroModel = field(repr=False)
    samples: dict[str, Tensor] = field(repr=False)
    method: str
    divergences: int
    pareto_k: float | None
    sites: dict[str, Tensor] = field(repr=False)
    effective_size: float | None = field(repr=False)
    by_tree: tuple["RegressionPosterior", ...] = field(default=(), repr=False)

    @classmethod
    def pooled(cls, parts: list["RegressionPosterior"]) -> "RegressionPosterior":
        samples = {name: torch.stack([part.samples[name].flatten() for part in parts]) for name in parts[0].samples}
        sites = {name: torch.stack([part.sites[name].flatten() for part in parts]) for name in parts[0].sites}
        method = "nuts" if any(part.method == "nuts" for part in parts) else "importance"
        pareto_k = max((part.pareto_k for part in parts if part.pareto_k is not None), default=None)
        divergences = sum(part.divergences for part in parts)
        return cls(parts[0].model, samples, method, divergences, pareto_k, sites, None, tuple(parts))

    @property
    def priors(self) -> dict[str, str]:
        return self.model.describe_priors()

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

    @torch.no_grad()
    def ancestral(self, draws: int = 200) -> AveragedAncestors | TreeAverage:
        """Ancestral liabilities and states, and predictions for missing tips, averaged over about this many draws.

        They include the covariates' linear predictor, which is carried to the ancestors as a Brownian motion.
        """
        check_count("draws", draws, 1)
        if parts := self.by_tree:
            each = math.ceil(draws / len(parts))
            return average_over_trees([part.spec.data.tree for part in parts], (part.ancestral(each) for part in parts))
        stride = max(1, next(iter(self.samples.values())).numel() // draws)
        return averaged(self.spec.ancestors({name: each.flatten()[::stride] for name, each in self.samples.items()}))

    def to_arviz(self) -> Any:
        """With each tip's leave-one-out log probability as the pointwise log-likelihood."""
        return to_arviz(self.samples, self.distribution(), self.spec.data.y)

    def blocks(self) -> list[Block]:
        how = f"NUTS, with {counted(self.divergences, 'divergence')}"
        if self.method != "nuts":
            how = f"importance sampling, with Pareto k {self.pareto_k:.2f}"
        trees = f", over {counted(len(self.by_tree), 'tree')} that count equally" if self.by_tree else ""
        blocks: list[Block] = [f"Posterior and 95% intervals, by {how}{trees}.", self.to_pandas().reset_index()]
        if self.spec.design.terms:
            blocks.append("intercept is the root's liability with the covariates at their means, and root_mean at 0.")
        return blocks

    def _table(self, names: list[str], level: float) -> "pd.DataFrame":
        import pandas as pd

        rows, tail = {}, check_level(level)
        for name in names:
            draws = (self.sites | self.samples)[name]
            ends = np.quantile(draws.cpu().numpy(), [tail, 1 - tail])
            rows[name] = [float(draws.mean()), float(draws.std()), *ends, *self.mixing_of(name)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])

    def mixing_of(self, name: str) -> tuple[float, float]:
        if self.by_tree:
            sizes, r_hats = np.transpose([part.mixing_of(name) for part in self.by_tree])
            return float(sizes.sum()), float(np.nanmean(r_hats)) if self.method == "nuts" else math.nan
        if self.effective_size:
            return self.effective_size, math.nan
        return mixing((self.sites | self.samples)[name].cpu().numpy())

    @property
    def spec(self) -> ModelSpec:
        return self.model.spec

    def predict_rows(self, rows: Floats, level: float) -> tuple[Floats, ...]:
        tail, found = check_level(level), []
        pieces = math.ceil(len(rows) * self.samples["root_mean"].numel() / _VALUES_AT_ONCE)
        for some in np.array_split(rows, max(1, pieces)):
            draws = np.concatenate([part._predictions(some) for part in self.by_tree or [self]])
            found.append([draws.mean(0), *np.quantile(draws, [tail, 1 - tail], axis=0)])
        return tuple(np.concatenate(found, axis=1))

    def _predictions(self, rows: Floats) -> Floats:
        """`[draws, rows, num_states]`"""
        return self.spec.regression().predict({name: each.flatten() for name, each in self.samples.items()}, rows)
