"""Values of the `method` argument."""

from dataclasses import dataclass
from numbers import Real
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
