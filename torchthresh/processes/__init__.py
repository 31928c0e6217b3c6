"""What happens to a trait along a branch."""

from torchthresh.processes.base import GaussianProcess, LevyProcess, Process, TransitionProcess
from torchthresh.processes.gaussian import BranchRates, Brownian, EarlyBurst, OrnsteinUhlenbeck, PagelLambda, RateCurve
from torchthresh.processes.levy import ExponentialJumps, GaussianJumps, VarianceGamma
from torchthresh.processes.transitions import BetaDrift, CoxIngersollRoss, Transition

__all__ = [
    "BetaDrift",
    "BranchRates",
    "Brownian",
    "CoxIngersollRoss",
    "EarlyBurst",
    "ExponentialJumps",
    "GaussianJumps",
    "GaussianProcess",
    "LevyProcess",
    "OrnsteinUhlenbeck",
    "PagelLambda",
    "Process",
    "RateCurve",
    "Transition",
    "TransitionProcess",
    "VarianceGamma",
]
