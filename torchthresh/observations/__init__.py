"""What is seen at a tip."""

from torchthresh.observations.models import BinomialCounts, Censored, Exact, GaussianError, Observation, Thresholded

__all__ = ["BinomialCounts", "Censored", "Exact", "GaussianError", "Observation", "Thresholded"]
