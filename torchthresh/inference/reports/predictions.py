"""Predictions at new values of the covariates, for a species at the tree's height that is related to no other."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchthresh.arguments import check_level
from torchthresh.compiled import Floats
from torchthresh.inference.data import Data
from torchthresh.io.ancestors import state_names
from torchthresh.messages import FitWarning, listed, suggestion, warn

if TYPE_CHECKING:
    import pandas as pd


class Predicting:
    """A result that can say what its covariates do."""

    def predict(
        self, covariates: Any = None, *, level: float = 0.95, states: Sequence[str] | None = None
    ) -> "pd.DataFrame":
        """A row for each new set of covariates, with `prob_`, `lower_` and `upper_` for each state.

        It is for a species at the tree's height that shares only the root with the others. For one that is on the tree,
        leave its trait missing and use `ancestral`. A fit's intervals are by the delta method; a posterior gives its
        mean and central interval. A continuous trait has its `mean`, from `lower` to `upper`; and the wider range of
        one species' value, from `species_lower` to `species_upper`.

        Args:
            covariates: A dict or a table, with a column or one value for each of the model's. For `correlate`, "x".
        """
        design, index = new_design(self._predictors, covariates)
        states = states or getattr(self, "states", None)
        return prediction_table(self._predict(design, level), index, states, self._discrete)

    @property
    def _discrete(self) -> bool:
        return True

    @property
    def _predictors(self) -> Data:
        raise NotImplementedError

    def _predict(self, design: Floats, level: float) -> tuple[Floats, ...]:
        """`[rows, num_states]` estimates, lower ends and upper ends."""
        raise NotImplementedError


def new_design(data: Data, covariates: Any) -> tuple[Floats, "pd.Index"]:
    """`[rows, num_slopes]` Coded as the data were, with the rows' labels. NaN where a value is missing."""
    import pandas as pd

    if not data.terms:
        if covariates is not None:
            raise ValueError("The model has no covariates, so predict takes none.")
        return np.zeros((1, 0)), pd.RangeIndex(1)
    table = _as_table(covariates, list(data.terms))
    if absent := [name for name in data.terms if name not in table]:
        given = [str(name) for name in table]
        raise ValueError(f"covariates must give {listed(absent)}, as the fit had.{suggestion(absent[0], given)}")
    columns = [column for name in data.terms for column in _coded(data, name, table[name])]
    return np.stack(columns, axis=1), table.index


def coded_value(data: Data, name: str, value: Any) -> Floats:
    """One value of one covariate, in the columns of its slopes."""
    import pandas as pd

    return np.concatenate(_coded(data, name, pd.Series([_plain(value)])))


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


def _coded(data: Data, name: str, values: "pd.Series") -> list[Floats]:
    import pandas as pd

    missing = values.isna().to_numpy()
    if name not in data.levels:
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
        if (bad := ~np.isfinite(numbers) & ~missing).any():
            raise ValueError(f"Covariate {name!r} was fitted as numbers, but is given {listed(values[bad])}.")
        return [numbers]
    levels, labels = data.levels[name], np.array([str(value) for value in values])
    if unknown := sorted(set(labels[~missing].tolist()) - set(levels)):
        raise ValueError(
            f"Covariate {name!r} has no level {unknown[0]!r}.{suggestion(unknown[0], levels)} "
            f"It has {listed(levels, 20)}."
        )
    return [np.where(missing, np.nan, labels == level) for level in levels[1:]]


def state_probabilities(centre: Floats, thresholds: Floats, sd: Floats | float) -> Floats:
    """`[..., rows, num_states]` From `[..., rows]` means, and `[..., thresholds]`."""
    from scipy.special import ndtr

    z = (thresholds[..., None, :] - centre[..., None]) / sd
    ends = np.full_like(z[..., :1], np.inf)
    low, high = np.concatenate([-ends, z], axis=-1), np.concatenate([z, ends], axis=-1)
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


def with_intervals(
    predict: Callable[[Floats], Floats], estimates: Floats, covariance: Floats, level: float, discrete: bool
) -> tuple[Floats, Floats, Floats]:
    """A prediction, and the ends of its interval by the delta method. That of a probability is found for its probit."""
    from scipy.special import ndtr, ndtri

    def straight(values: Floats) -> Floats:
        found = predict(values)
        if not discrete:
            return found
        others = found @ (1 - np.eye(found.shape[-1]))
        return np.where(found < 0.5, ndtri(found.clip(min=1e-300)), -ndtri(others.clip(min=1e-300)))

    z, middle = -ndtri(check_level(level)), straight(estimates)
    error = np.full_like(middle, np.nan)
    if np.isfinite(covariance).all():
        # Along the covariance's own axes, so that correlated parameters cost no digits.
        scale = np.sqrt(covariance.diagonal())
        safe = np.where(scale > 0, scale, 1.0)
        sizes, axes = np.linalg.eigh(covariance / safe / safe[:, None])
        steps = 1e-4 * (scale[:, None] * axes * np.sqrt(sizes.clip(min=0.0))).T
        error = (
            np.linalg.norm([straight(estimates + step) - straight(estimates - step) for step in steps], axis=0) / 2e-4
        )
    else:
        warn("The fit has no standard errors, so its predictions have no intervals. regress gives some.", FitWarning)
    lower, upper = middle - z * error, middle + z * error
    return (predict(estimates), ndtr(lower), ndtr(upper)) if discrete else (middle, lower, upper)


def prediction_table(
    found: Sequence[Floats], index: "pd.Index", states: Sequence[str] | None, discrete: bool
) -> "pd.DataFrame":
    """From the `[rows, num_states]` estimates, lower ends and upper ends."""
    import pandas as pd

    if not discrete:
        return pd.DataFrame(
            np.concatenate(found, axis=1), index, ["mean", "lower", "upper", "species_lower", "species_upper"]
        )
    names = [f"{kind}_{name}" for name in state_names(states, found[0].shape[1]) for kind in ("prob", "lower", "upper")]
    return pd.DataFrame(np.stack(found, axis=-1).reshape(len(index), len(names)), index, names)
