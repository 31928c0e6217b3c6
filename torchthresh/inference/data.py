"""A trait, checked and made ready for fitting."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchthresh.arguments import Placement
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.observations.states import weights_of
from torchthresh.tree import Tree, check_tree
from torchthresh.tree.matching import in_tip_order

MAX_STATES = 50


@dataclass(frozen=True, eq=False)
class Data:
    tree: Tree
    y: Tensor
    """`[num_tips]` states or values, or `[num_tips, num_states]` weights."""
    design: Tensor
    """`[num_tips, num_slopes]` With 0 where a covariate is missing; so is `y` there."""
    slopes: tuple[str, ...]
    terms: dict[str, tuple[str, ...]]
    """The slopes of each covariate. One with categories has a slope for each but the first."""
    incomplete: Tensor | None = None
    """`[num_tips]` Where a covariate is missing, or has a category that no observed tip has."""

    @property
    def weighted(self) -> bool:
        return self.y.dim() == 2

    @property
    def observed(self) -> Tensor:
        return observed_tips(self.y)

    @property
    def num_states(self) -> int:
        return self.y.shape[1] if self.weighted else int(self.y.nan_to_num(0.0).max()) + 1

    @property
    def allowed(self) -> Tensor:
        """`[num_observed, num_states]` Which states each observed tip may have."""
        y = self.y[self.observed]
        return y > 0 if self.weighted else y[:, None] == torch.arange(self.num_states, device=y.device)

    @property
    def weights(self) -> Tensor:
        """`[num_tips, num_states]` Of a discrete trait."""
        return self.y if self.weighted else weights_of(self.y, self.num_states)

    def score(self, distribution: Any) -> Tensor:
        return distribution.log_prob_weights(self.y) if self.weighted else distribution.log_prob(self.y)

    def ancestral(self, distribution: Any) -> Any:
        return distribution.ancestral(weights=self.y) if self.weighted else distribution.ancestral(self.y)

    def linear_predictor(self, slopes: Mapping[str, Tensor]) -> Tensor:
        """`[..., num_tips]` NaN where a covariate is missing."""
        total = torch.stack([slopes[name] for name in self.slopes], dim=-1).to(self.design) @ self.design.T
        return total if self.incomplete is None else total.masked_fill(self.incomplete, torch.nan)

    def centre_and_scale(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each column of the design."""
        rows = self.design[self.observed]
        return rows.mean(0), (rows - rows.mean(0)).square().mean(0).sqrt()

    def with_missing(self, tips: Tensor, because: str) -> "Data":
        """Treat some tips as missing, and say so."""
        if not (lost := tips & self.observed).any():
            return self
        names = [self.tree.tip_names[tip] for tip in lost.nonzero()[:, 0].tolist()]
        warn(
            f"{because} at {counted(len(names), 'tip')}, whose trait is therefore not used: {listed(names)}.",
            DataWarning,
        )
        return replace(
            self, y=torch.where(lost[:, None], 1.0, self.y) if self.weighted else torch.where(lost, torch.nan, self.y)
        )


def observed_tips(y: Tensor) -> Tensor:
    """`[num_tips]` Which tips say anything: those with a value, or with weights that are neither equal nor all NaN."""
    return (y != y[:, :1]).any(1) & ~y.isnan().all(1) if y.dim() > 1 else ~y.isnan()


def looks_discrete(y: Tensor) -> bool:
    seen = y[~y.isnan()]
    return y.dim() == 2 or bool(((seen % 1 == 0) & (seen >= 0) & (seen < MAX_STATES)).all())


def as_trait(tree: Tree, y: Any, name: str = "y") -> Tensor:
    check_tree(tree)
    is_table = hasattr(y, "columns")
    y = Placement.of([y]).tensor(name, in_tip_order(name, y, tree, strict=True)).detach()
    if y.dim() not in (1, 2) or len(y) != tree.num_tips or y.isinf().any():
        raise ValueError(
            f"{name} must hold a finite value or NaN for each of the {tree.num_tips} tips, "
            "or a row of weights for each, "
            f"but has shape {tuple(y.shape)}."
        )
    if y.dim() == 2:
        y = torch.where(y.isnan().all(1, keepdim=True), 1.0, y)
        if not ((y >= 0).all() and (y > 0).any(1).all()):
            hint = " A table is read as weights, with a column for each state. If it holds traits, pick one column."
            raise ValueError(
                f"The weights in {name} must be at least 0, and not all 0 at any tip.{hint if is_table else ''}"
            )
    return y
