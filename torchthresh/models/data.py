"""A trait, checked and made ready for fitting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchthresh.arguments import Placement
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.models.covariates.design import Design
from torchthresh.observations.states import weights_of
from torchthresh.tree import Tree, check_tree
from torchthresh.tree.matching import in_tip_order

MAX_STATES = 50


@dataclass(frozen=True, eq=False)
class Data:
    tree: Tree
    y: Tensor
    """`[num_tips]` states or values, or `[num_tips, num_states]` weights."""
    design: Design

    @classmethod
    def of(cls, tree: Tree, y: Tensor) -> "Data":
        """With no covariates."""
        return cls(tree, y, Design(y.new_zeros((len(y), 0))))

    @property
    def weighted(self) -> bool:
        return self.y.dim() == 2

    @cached_property
    def observed(self) -> Tensor:
        return observed_tips(self.y)

    @cached_property
    def num_states(self) -> int:
        return self.y.shape[1] if self.weighted else max(2, int(self.y.nan_to_num(0.0).max()) + 1)

    @property
    def allowed(self) -> Tensor:
        """`[num_observed, num_states]` Which states each observed tip may have."""
        y = self.y[self.observed]
        return y > 0 if self.weighted else y[:, None] == torch.arange(self.num_states, device=y.device)

    @property
    def weights(self) -> Tensor:
        """`[num_tips, num_states]` Of a discrete trait."""
        return self.y if self.weighted else weights_of(self.y, self.num_states)

    def weights_at_root(self) -> Tensor | None:
        """Those of an observed tip at distance 0 from the root, if there is one."""
        at_root = self.observed.cpu().numpy() & (self.tree.depths[: self.tree.num_tips] == 0)
        return self.weights[int(at_root.argmax())] if at_root.any() else None

    def log_weights_of_extremes(self) -> list[float]:
        """The log-likelihood of weights, if every tip has the lowest state and if every tip has the highest."""
        return [float(self.y[:, state].log().sum()) for state in (0, -1)]

    def score(self, distribution: Any, used: Tensor | None = None) -> Tensor:
        """The log-likelihood. With `[..., num_tips]` flags, it is that of the tips which are `used`."""
        y = self.y if used is None else self._only_at(used)
        return distribution.log_prob_weights(y) if self.weighted else distribution.log_prob(y)

    def with_missing(self, tips: Tensor, because: str) -> "Data":
        """Treat some tips as missing, and say so."""
        if not (lost := tips & self.observed).any():
            return self
        names = [self.tree.tip_names[tip] for tip in lost.nonzero()[:, 0].tolist()]
        warn(
            f"{because} at {counted(len(names), 'tip')}, whose trait is therefore not used: {listed(names)}.",
            DataWarning,
        )
        return replace(self, y=self._only_at(~lost))

    def with_certain_states(self, subject: str) -> "Data":
        """Weights as states. An ambiguous tip becomes missing, with a warning."""
        if not self.weighted:
            return self
        data = self.with_missing((self.y > 0).sum(1) > 1, f"{subject} is ambiguous")
        return replace(data, y=data.y.argmax(1).to(data.y).where(data.observed, torch.nan))

    def _only_at(self, tips: Tensor) -> Tensor:
        return torch.where(tips[..., None], self.y, 1.0) if self.weighted else torch.where(tips, self.y, torch.nan)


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
