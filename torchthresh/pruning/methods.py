"""Values of the `method` argument."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal


@dataclass(frozen=True)
class Spectral:
    """Pruning in a Fourier basis, with each node's grid sized to meet a tolerance.

    Args:
        tolerance: The error allowed in the whole log-likelihood, from 1e-10 to 0.1.
        executor: "auto" runs compiled loops for values and first gradients on the CPU, and tensor operations for all
            else. "torch" always runs tensor operations. Both follow the same plan.
    """

    tolerance: float = 1e-6
    executor: Literal["auto", "torch"] = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, Real) and 1e-10 <= self.tolerance <= 0.1):
            raise ValueError(f"tolerance must be a number from 1e-10 to 0.1, not {self.tolerance!r}.")
        if self.executor not in ("auto", "torch"):
            raise ValueError(f"executor must be 'auto' or 'torch', not {self.executor!r}.")


@dataclass(frozen=True)
class _EvenGrid:
    intervals: int

    def __post_init__(self) -> None:
        if not (isinstance(self.intervals, Integral) and 2 <= self.intervals <= 20_000 and self.intervals % 2 == 0):
            raise ValueError(f"intervals must be an even number from 2 to 20,000, not {self.intervals!r}.")


@dataclass(frozen=True)
class Simpson(_EvenGrid):
    """Simpson's rule, as Hiscott et al. (2016) published it. It needs grid steps below the shortest branch's spread.

    Args:
        intervals: The number of steps in each node's grid, which is even.
    """


@dataclass(frozen=True)
class GaussianKernel(_EvenGrid):
    """The paper's Gaussian kernel method: a piecewise quadratic message, integrated exactly against the transition.

    Args:
        intervals: The number of steps in each node's grid, which is even.
    """


Method = Spectral | Simpson | GaussianKernel
