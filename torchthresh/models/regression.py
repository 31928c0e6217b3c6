"""What a model with covariates can do beyond any other: predict, and take one more covariate in a scan."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchthresh.compiled import Flags, Floats
from torchthresh.models.data import Data
from torchthresh.models.parameters import Values


class Regression(ABC):
    @property
    @abstractmethod
    def predictors(self) -> Data:
        """The data, with the covariates that `predict` takes."""

    @abstractmethod
    def predict(self, values: Values, rows: Floats) -> Floats:
        """`[..., rows, num_states]` probabilities, or `[..., rows, 1]` means, for a species with no relatives."""

    @abstractmethod
    def tip_spread(self, values: Values) -> Tensor:
        """About the trait's variance at the tips, less that of the linear predictor."""

    @abstractmethod
    def log_likelihood_with(self, values: Values, offset: Tensor, used: Tensor) -> Tensor:
        """With a further `[..., num_tips]` offset, and with only the tips that are `used`."""

    @property
    @abstractmethod
    def is_least_squares(self) -> bool:
        """Whether the data are multivariate normal, so that `whitened` applies."""

    @abstractmethod
    def whitened(self, values: Values, columns: Floats, used: Flags) -> Floats:
        """`[num_used, columns]` Independent contrasts of `[num_tips, columns]` values, each with a variance of 1."""
