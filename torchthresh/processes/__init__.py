"""What happens to a trait along a branch."""

from torchthresh.processes.base import GaussianProcess, Process
from torchthresh.processes.gaussian import Brownian, OrnsteinUhlenbeck

__all__ = ["Brownian", "GaussianProcess", "OrnsteinUhlenbeck", "Process"]
