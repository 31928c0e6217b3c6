"""What went less than perfectly in a batch, and the warnings that say so."""

import math
from dataclasses import dataclass, field

from torchthresh.compiled import Flags, Floats
from torchthresh.messages import AccuracyWarning, DataWarning, listed, warn
from torchthresh.pruning.spectral.problem import Task
from torchthresh.remedies import Argument, Message, Option, Remedy, joined

# A message's rounding, as a share of its peak: the worst seen against direct pruning. Compiled loops use recurrences.
_TENSOR_ROUNDING, _COMPILED_ROUNDING = 2e-15, 3e-14

_CHECK_SCALES = Remedy(
    " Check the scale of ",
    joined(", ", [Argument(name) for name in ("rate", "root_mean", "root_variance", "offset")]),
    " and ",
    Argument("thresholds"),
    ".",
)
_SEPARATE_TIPS = Remedy(
    " Give a small ",
    Argument("tip_variance"),
    " or a smaller ",
    Argument("root_variance"),
    ", or keep one of each set of nearly identical tips.",
    otherwise=Remedy(
        " Give ",
        Option("--min-length"),
        ", or ",
        Option("--drop"),
        " all but one of each set of nearly identical tips.",
    ),
)
CHECK_LOCATION = Message(" Check ", Argument("root_mean"), " and ", Argument("offset"))
"""The start of a remedy for tips that conflict with the parameters."""


@dataclass
class Report:
    task: Task
    amplification: Floats
    """For each problem, the most by which a message's errors were magnified, because it was used far below its peak.
    The tilt keeps this near 1, but for weighted tips and jumps. It is infinite where there was no plan or no value."""
    blur: float = 0.0
    """The error that may come from taking very short branches as 0."""
    blurred: list[str] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    """For one impossible problem, the tips that make it so."""

    def announce(self) -> None:
        """The wording holds no exact figure, so that Python shows it once however often a sampler comes back."""
        if self.swamped().any():
            warn(
                Message("The likelihood is out of reach at these parameters, and is taken as 0.", _CHECK_SCALES),
                AccuracyWarning,
            )
        if self.blur > self.task.tolerance:
            warn(
                Message(
                    f"Some branches are too short to resolve, near {listed(self.blurred) or 'the root'}, "
                    f"and are taken as 0. The result may be off by up to {_order(self.blur)}.",
                    _SEPARATE_TIPS,
                ),
                AccuracyWarning,
            )
        if (self.doubtful() & ~self.swamped()).any():
            warn(
                Message(
                    "The tips conflict so strongly with each other, or with the parameters, that rounding shows. "
                    "The result may be inexact.",
                    Remedy(CHECK_LOCATION, ", and set very small weights to 0."),
                ),
                AccuracyWarning,
            )

    def doubtful(self) -> Flags:
        """Whether rounding may have cost each problem more than the tolerance."""
        return ~(self._errors() <= self.task.tolerance)

    def swamped(self) -> Flags:
        """Whether rounding may be all that is left of each problem's value, which could then be far too high."""
        return ~(self._errors() <= max(0.01, 100 * self.task.tolerance))

    def _errors(self) -> Floats:
        rounding = _COMPILED_ROUNDING if self.task.compiled else _TENSOR_ROUNDING
        return self.amplification * max(math.exp(-self.task.cutoff) / 10, rounding)

    def warn_if_impossible(self) -> None:
        if self.conflicts:
            warn(f"{impossible(self.conflicts)} So there is no posterior.", DataWarning)


def impossible(tips: list[str]) -> str:
    return (
        f"The data are impossible at {listed(tips)}: tips at distance 0 from each other, or from a fixed root, "
        "must agree. "
        "Give those branches a length, or make one of the tips missing."
    )


def _order(error: float) -> str:
    return f"1e{math.ceil(math.log10(error))}"
