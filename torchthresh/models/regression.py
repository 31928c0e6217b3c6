"""What a model with covariates can do beyond any other: predict, give residuals, and serve a scan."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchthresh.compiled import Flags, Floats
from torchthresh.models.data import Data
from torchthresh.models.parameters import Values


class Residuals(NamedTuple):
    """Each is `[num_tips]`, with NaN where a tip has no data."""

    observed: Floats
    fitted: Floats
    """The mean of the data, given the covariates but not the other tips."""
    raw: Floats
    whitened: Floats
    """The trait's deviations from the linear predictor, times the inverse Cholesky factor of their covariance."""


class Regression(ABC):
    @property
    @abstractmethod
    def predictors(self) -> Data:
        """The data, with the covariates that `predict` takes."""

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The intercept, and then the slopes."""
        return "root_mean", *self.predictors.design.slopes

    @property
    @abstractmethod
    def scale_is_free(self) -> bool:
        """Whether one fitted rate multiplies the whole covariance of the data."""

    @abstractmethod
    def residuals(self, values: Values) -> Residuals: ...

    @abstractmethod
    def r_squared(self, values: Values) -> float:
        """The share of the trait's variation that the covariates explain."""

    @abstractmethod
    def predict(self, values: Values, rows: Floats) -> Floats:
        """`[..., rows, num_states]` probabilities, or `[..., rows, 1]` means, for a species with no relatives."""

    @abstractmethod
    def tip_spread(self, values: Values) -> Tensor:
        """About the trait's variance at the tips, less that of the linear predictor."""

    @abstractmethod
    def log_likelihood_with(self, values: Values, offset: Tensor, used: Tensor | None) -> Tensor:
        """With a further `[..., num_tips]` offset, and with only the tips that are `used`, if those are given."""

    @property
    @abstractmethod
    def is_least_squares(self) -> bool:
        """Whether the data are multivariate normal, so that `whitened` applies."""

    @abstractmethod
    def whitened(self, values: Values, columns: Floats, used: Flags) -> Floats:
        """`[num_used, columns]` Independent contrasts of `[num_tips, columns]` values, each with a variance of 1."""
