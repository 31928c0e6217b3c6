"""The matrix of covariates, and how new values are coded to match it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.messages import listed, suggestion

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Design:
    matrix: Tensor
    """`[num_tips, num_slopes]` With 0 where a covariate is missing; the trait is then missing too."""
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The slopes of each covariate. One with categories has a slope for each but the first."""
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The categories of each covariate that has them."""
    incomplete: Tensor | None = None
    """`[num_tips]` Where a covariate is missing, or has a category that no observed tip has."""

    @classmethod
    def of_columns(cls, matrix: Tensor, names: list[str]) -> "Design":
        """With a numeric covariate for each column."""
        return cls(matrix, {name: (name,) for name in names})

    @property
    def slopes(self) -> tuple[str, ...]:
        return tuple(slope for slopes in self.terms.values() for slope in slopes)

    def columns_of(self, term: str) -> list[int]:
        return [self.slopes.index(slope) for slope in self.terms[term]]

    def offset(self, slopes: Mapping[str, Tensor]) -> Tensor | float:
        """`[..., num_tips]` The covariates times their slopes."""
        products = (slopes[name][..., None] * column for name, column in zip(self.slopes, self.matrix.T, strict=True))
        return sum(products, start=0.0)

    def known_offset(self, slopes: Mapping[str, Tensor]) -> Tensor:
        """The same, with NaN where a covariate is missing."""
        total = torch.as_tensor(self.offset(slopes))
        return total if self.incomplete is None else total.masked_fill(self.incomplete, torch.nan)

    def centre_and_scale(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each column, over some tips."""
        rows = self.matrix[observed]
        return rows.mean(0), (rows - rows.mean(0)).square().mean(0).sqrt()

    def new_rows(self, covariates: Any) -> tuple[Floats, "pd.Index"]:
        """`[rows, num_slopes]` Coded as the data were, with the rows' labels. NaN where a value is missing."""
        import pandas as pd

        if not self.terms:
            if covariates is not None:
                raise ValueError("The model has no covariates, so predict takes none.")
            return np.zeros((1, 0)), pd.RangeIndex(1)
        table = _as_table(covariates, list(self.terms))
        if absent := [name for name in self.terms if name not in table]:
            given = [str(name) for name in table]
            raise ValueError(f"covariates must give {listed(absent)}, as the fit had.{suggestion(absent[0], given)}")
        columns = [column for name in self.terms for column in self._coded(name, table[name])]
        return np.stack(columns, axis=1), table.index

    def coded_value(self, term: str, value: Any) -> Floats:
        """One value of one covariate, in the columns of its slopes."""
        import pandas as pd

        return np.concatenate(self._coded(term, pd.Series([_plain(value)])))

    def _coded(self, name: str, values: "pd.Series") -> list[Floats]:
        import pandas as pd

        missing = values.isna().to_numpy()
        if name not in self.levels:
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
            if (bad := ~np.isfinite(numbers) & ~missing).any():
                raise ValueError(f"Covariate {name!r} was fitted as numbers, but is given {listed(values[bad])}.")
            return [numbers]
        levels, labels = self.levels[name], np.array([str(value) for value in values])
        if unknown := sorted(set(labels[~missing].tolist()) - set(levels)):
            raise ValueError(
                f"Covariate {name!r} has no level {unknown[0]!r}.{suggestion(unknown[0], levels)} "
                f"It has {listed(levels, 20)}."
            )
        return [np.where(missing, np.nan, labels == level) for level in levels[1:]]


def _as_table(covariates: Any, names: list[str]) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(covariates, pd.DataFrame):
        return covariates.rename(columns=str)
    if covariates is None:
        return pd.DataFrame()
    if not isinstance(covariates, Mapping):
        array = _plain(covariates)
        if np.ndim(array) < 2 and len(names) == 1:
            covariates = {names[0]: array}
        elif np.ndim(array) == 2 and np.shape(array)[1] == len(names):
            covariates = dict(zip(names, np.asarray(array).T, strict=True))
        else:
            raise ValueError(f"covariates must be a dict or a table, with a column for each of {listed(names)}.")
    columns = {str(name): _plain(values) for name, values in covariates.items()}
    try:
        return pd.DataFrame(columns, index=None if any(map(np.ndim, columns.values())) else [0])
    except ValueError:
        raise ValueError("covariates must hold columns of one length, or single values.") from None


def _plain(values: Any) -> Any:
    return values.detach().cpu().tolist() if hasattr(values, "detach") else values
