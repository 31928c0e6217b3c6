"""Values of the `method` argument."""

from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class Spectral:
    """Pruning in a Fourier basis, with each node's grid sized to meet a tolerance.

    Args:
        tolerance: The error allowed in the whole log-likelihood, from 1e-10 to 0.1.
    """

    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, Real) and 1e-10 <= self.tolerance <= 0.1):
            raise ValueError(f"tolerance must be a number from 1e-10 to 0.1, not {self.tolerance!r}.")
