"""Pyro distributions over the tips of a tree."""

from torchthresh.distributions.threshold import PhyloThreshold

__all__ = ["PhyloThreshold"]
