"""A trait and its covariates, checked and made ready for fitting."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import Placement
from torchthresh.messages import DataWarning, counted, listed, warn
from torchthresh.tree import Tree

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

    def score(self, distribution: Any) -> Tensor:
        return distribution.log_prob_weights(self.y) if self.weighted else distribution.log_prob(self.y)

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


def by_tip(name: str, values: Any, tree: Tree) -> Any:
    """A pandas object whose index holds names, in the order of the tips. Anything else is in that order already."""
    if not hasattr(values, "iloc") or tuple(values.index) == tree.tip_names:
        return values
    if values.index.dtype.kind in "iu" and not set(map(str, values.index)) >= set(tree.tip_names):
        if list(values.index) != list(range(tree.num_tips)):
            raise ValueError(f"{name} is indexed by row numbers that are not the tips'. Index it by tip name.")
        return values
    values = values.set_axis(values.index.map(str))
    if values.index.has_duplicates or (absent := [tip for tip in tree.tip_names if tip not in values.index]):
        problem = "repeats a name" if values.index.has_duplicates else f"has no row for {listed(absent)}"
        raise ValueError(f"{name} {problem}. read_traits matches a table to a tree, and reports what is left over.")
    return values.loc[list(tree.tip_names)]


def looks_discrete(y: Tensor) -> bool:
    seen = y[~y.isnan()]
    return y.dim() == 2 or bool(((seen % 1 == 0) & (seen >= 0) & (seen < MAX_STATES)).all())


def as_trait(tree: Tree, y: Any, name: str = "y") -> Tensor:
    if not isinstance(tree, Tree):
        raise ValueError(f"tree must be a Tree, not {type(tree).__name__}. Use read_tree or Tree.from_newick.")
    y = Placement.of([y]).tensor(name, by_tip(name, y, tree)).detach()
    if y.dim() not in (1, 2) or len(y) != tree.num_tips or y.isinf().any():
        raise ValueError(
            f"{name} must hold a finite value or NaN for each of the {tree.num_tips} tips, "
            "or a row of weights for each, "
            f"but has shape {tuple(y.shape)}."
        )
    if y.dim() == 2:
        y = torch.where(y.isnan().all(1, keepdim=True), 1.0, y)
        if not ((y >= 0).all() and (y > 0).any(1).all()):
            raise ValueError(f"The weights in {name} must be at least 0, and not all 0 at any tip.")
    return y


def prepare(tree: Tree, y: Any, covariates: Any, discrete: bool) -> Data:
    y = as_trait(tree, y)
    if discrete and not looks_discrete(y):
        raise ValueError(
            f"y must hold states from 0 to {MAX_STATES - 1}, or NaN. For a continuous trait, use model='bm'."
        )
    if not discrete and y.dim() == 2:
        raise ValueError("y holds weights, which only a model of a discrete trait takes.")
    data = Data(tree, y, y.new_zeros((len(y), 0)), (), {})
    columns = _columns(covariates, tree)
    for name, values in columns.items():
        data = data.with_missing(torch.from_numpy(_is_missing(values)).to(y.device), f"Covariate {name!r} is missing")
    if not data.observed.any():
        raise ValueError("y says nothing about any tip, so there is nothing to fit.")
    if not columns:
        return data
    observed = data.observed.cpu().numpy()
    coded = {name: _code(name, values, observed) for name, values in columns.items()}
    slopes = {slope: column for term in coded.values() for slope, column in term.items()}
    design = np.nan_to_num(np.stack(list(slopes.values()), axis=1))
    _check_independent(list(slopes), design[observed])
    return Data(tree, data.y, y.new_tensor(design), tuple(slopes), {name: tuple(term) for name, term in coded.items()})


def _columns(covariates: Any, tree: Tree) -> dict[str, Any]:
    if covariates is None:
        return {}
    if hasattr(covariates, "iloc"):
        covariates = {covariates.name or "slope": covariates} if covariates.ndim == 1 else dict(covariates.items())
    elif not isinstance(covariates, Mapping):
        array = _array(covariates)
        covariates = (
            {f"x{at + 1}": column for at, column in enumerate(array.T)} if array.ndim == 2 else {"slope": array}
        )
    columns = {}
    for name, given in covariates.items():
        values = by_tip(f"Covariate {name!r}", given, tree)
        values = values if hasattr(values, "cat") else _array(values)
        if values.shape != (tree.num_tips,):
            raise ValueError(
                f"Covariate {name!r} must have a value for each of the {tree.num_tips} tips, not shape {values.shape}."
            )
        columns[str(name)] = values
    return columns


def _array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().numpy()
    try:
        array = np.asarray(values)
        return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array.astype(np.float64)
    except (TypeError, ValueError):
        return np.asarray(values, dtype=object)


def _is_missing(values: Any) -> np.ndarray:
    import pandas as pd

    return np.array(pd.isna(values))


def _code(name: str, values: Any, observed: np.ndarray) -> dict[str, np.ndarray]:
    if not hasattr(values, "cat") and values.dtype.kind in "fiub":
        if np.isinf(values).any():
            raise ValueError(f"Covariate {name!r} has infinite values. Use NaN for missing.")
        return {name: values.astype(np.float64)}
    labels = np.array([str(value) for value in values])
    present = set(labels[observed])
    levels = (
        [str(level) for level in values.cat.categories if str(level) in present]
        if hasattr(values, "cat")
        else sorted(present)
    )
    if not 2 <= len(levels) <= max(2, observed.sum() // 2):
        raise ValueError(
            f"Covariate {name!r} has {counted(len(levels), 'level')} ({listed(levels)}) among {observed.sum()} "
            "tips. Drop or regroup it."
        )
    return {f"{name}[{level}]": (labels == level).astype(np.float64) for level in levels[1:]}


def _check_independent(names: list[str], rows: np.ndarray) -> None:
    centred = rows - rows.mean(0)
    sizes = np.sqrt((centred**2).sum(0))
    if constant := [
        name for name, size, scale in zip(names, sizes, np.abs(rows).max(0), strict=True) if size <= 1e-12 * scale
    ]:
        raise ValueError(f"Covariate {listed(constant)} is constant, and so collinear with the root mean. Drop it.")
    values, vectors = np.linalg.eigh((centred / sizes).T @ (centred / sizes))
    involved = listed((name for name, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 0.02), 10)
    if values[0] < 1e-10:
        raise ValueError(f"Covariates {involved} are collinear: each follows from the others. Drop one.")
    if values[0] < 1e-3:
        warn(
            f"Covariates {involved} are nearly collinear, so their separate slopes are poorly determined.", DataWarning
        )


def separating(data: Data) -> list[str]:
    """Slopes that can grow without limit and make no tip less likely, so that the likelihood has no finite optimum."""
    if not data.slopes:
        return []
    from scipy.optimize import linprog

    centre, scale = data.centre_and_scale()
    x = ((data.design[data.observed] - centre) / scale).cpu().numpy()
    allowed = data.allowed.cpu().numpy()
    lowest = allowed.argmax(1)
    highest = data.num_states - 1 - allowed[:, ::-1].argmax(1)
    cuts = np.eye(data.num_states - 1)
    above, below = lowest > 0, highest < len(cuts)
    # Each row is a tip's distance inside one of its bounds, as a function of the slopes and the thresholds.
    margins = np.vstack([np.hstack([x[above], -cuts[lowest[above] - 1]]), np.hstack([-x[below], cuts[highest[below]]])])

    def direction(free: list[bool]) -> bool:
        bounds = [(-1, 1) if each else (0, 0) for each in free] + [(-1e3, 1e3)] * len(cuts)
        found = linprog(-margins.sum(0), A_ub=-margins, b_ub=np.zeros(len(margins)), bounds=bounds)
        return found.status == 0 and -found.fun > 1e-6

    free = [True] * len(data.slopes)
    if not len(margins) or not direction(free) or direction([False] * len(free)):
        return []
    for at in range(len(free)):
        free[at] = not direction([*free[:at], False, *free[at + 1 :]])
    return [name for name, needed in zip(data.slopes, free, strict=True) if needed]
