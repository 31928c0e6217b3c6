"""Predictions at new values of the covariates, for a species at the tree's height that is related to no other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.io.ancestors import state_names
from torchthresh.models.spec import ModelSpec

if TYPE_CHECKING:
    import pandas as pd


class Predicting(ABC):
    """A result that can say what its covariates do."""

    def predict(
        self, covariates: Any = None, *, level: float = 0.95, states: Sequence[str] | None = None
    ) -> "pd.DataFrame":
        """A row for each new set of covariates, with `prob_`, `lower_` and `upper_` for each state.

        It is for a species at the tree's height that shares only the root with the others. For one that is on the tree,
        leave its trait missing and use `ancestral`. A fit's intervals allow for any shape, such as lambda, and for a
        continuous trait they are Student's t. A posterior gives its mean and central interval. A continuous trait has
        its `mean`, from `lower` to `upper`; and the wider range of one species' value, from `species_lower` to
        `species_upper`.

        Args:
            covariates: A dict or a table, with a column or one value for each of the model's. For `correlate`, "x".
        """
        import pandas as pd

        rows, index = self.spec.regression().predictors.design.new_rows(covariates)
        found = self.predict_rows(rows, level)
        if not self.spec.response.has_states:
            columns = ["mean", "lower", "upper", "species_lower", "species_upper"]
            return pd.DataFrame(np.concatenate(found, axis=1), index, columns)
        names = state_names(states or getattr(self, "states", None), found[0].shape[1])
        columns = [f"{kind}_{name}" for name in names for kind in ("prob", "lower", "upper")]
        return pd.DataFrame(np.stack(found, axis=-1).reshape(len(index), len(columns)), index, columns)

    @property
    @abstractmethod
    def spec(self) -> ModelSpec: ...

    @abstractmethod
    def predict_rows(self, rows: Floats, level: float) -> tuple[Floats, ...]:
        """Internal: for rows of the design, `[rows, num_states]` estimates, lower ends and upper ends."""
