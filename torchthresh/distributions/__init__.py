"""Pyro distributions over the tips of a tree."""

from torchthresh.distributions import hooks
from torchthresh.distributions.ancestors import AncestralStates, AncestralValues
from torchthresh.distributions.markov import MarkovAncestors, PhyloMarkov
from torchthresh.distributions.mixture import PhyloMixture
from torchthresh.distributions.multi import PhyloMultiThreshold
from torchthresh.distributions.normal import PhyloNormal
from torchthresh.distributions.threshold import PhyloThreshold
from torchthresh.distributions.trait import PhyloTrait
from torchthresh.distributions.unordered import PhyloUnordered

hooks.install()

__all__ = [
    "AncestralStates",
    "AncestralValues",
    "MarkovAncestors",
    "PhyloMarkov",
    "PhyloMixture",
    "PhyloMultiThreshold",
    "PhyloNormal",
    "PhyloThreshold",
    "PhyloTrait",
    "PhyloUnordered",
]
