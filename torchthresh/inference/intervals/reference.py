"""The distribution that a likelihood-ratio statistic is referred to.

For least squares on `n` values, the statistic is `n log(1 + q F / df)`, where `F` has Fisher's distribution with `q`
and `df` degrees of freedom. Tests, intervals and predictions all go through this one map, so they agree.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from torchthresh.arguments import check_level
from torchthresh.models.spec import ModelSpec


class Reference(NamedTuple):
    num_observed: int
    df: int | None
    """The residual degrees of freedom. None stands for the large-sample limit, which is chi-squared."""

    @classmethod
    def of(cls, spec: ModelSpec, held: Collection[str]) -> "Reference":
        """For a test of the parameters that are `held`."""
        return cls(int(spec.data.observed.sum()), spec.residual_df(held))

    @property
    def inflation(self) -> float:
        """What a maximum-likelihood standard error is multiplied by, to give that of an unbiased variance."""
        return 1.0 if self.df is None else math.sqrt(self.num_observed / self.df)

    def p_value(self, statistic: float, num_held: int = 1) -> float:
        from scipy.special import chdtrc, fdtrc

        if self.df is None:
            return float(chdtrc(num_held, statistic))
        return float(fdtrc(num_held, self.df, self.as_t(statistic) ** 2 / num_held))

    def as_t(self, statistic: float) -> float:
        """The size of t, or of z, for the likelihood-ratio statistic of one parameter."""
        if self.df is None:
            return math.sqrt(statistic)
        return math.sqrt(self.df * math.expm1(min(statistic / self.num_observed, 600.0)))

    def quantile(self, level: float) -> float:
        """The t, or the z, at the end of a central interval."""
        from scipy.special import ndtri, stdtrit

        tail = check_level(level)
        return -float(ndtri(tail) if self.df is None else stdtrit(self.df, tail))

    def critical(self, level: float) -> float:
        """The likelihood-ratio statistic at that end."""
        square = self.quantile(level) ** 2
        return square if self.df is None else self.num_observed * math.log1p(square / self.df)
