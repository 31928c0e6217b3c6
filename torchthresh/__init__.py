"""The phylogenetic threshold model as a fast, differentiable Pyro distribution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from torchthresh import plot as plot
    from torchthresh.ancestral import AncestralPosterior as AncestralPosterior
    from torchthresh.api.correlations import correlations as correlations
    from torchthresh.api.fitting import compare as compare
    from torchthresh.api.fitting import fit as fit
    from torchthresh.api.known import with_known_nodes as with_known_nodes
    from torchthresh.api.pairs import compare_pair as compare_pair
    from torchthresh.api.pairs import correlate as correlate
    from torchthresh.api.pairs import fit_pair as fit_pair
    from torchthresh.api.posterior import posterior as posterior
    from torchthresh.api.posterior import regress as regress
    from torchthresh.api.reconstruct import reconstruct as reconstruct
    from torchthresh.api.scan import scan as scan
    from torchthresh.api.signal import PhyloD as PhyloD
    from torchthresh.api.signal import phylo_d as phylo_d
    from torchthresh.distributions import AncestralStates as AncestralStates
    from torchthresh.distributions import AncestralValues as AncestralValues
    from torchthresh.distributions import MarkovAncestors as MarkovAncestors
    from torchthresh.distributions import PhyloMarkov as PhyloMarkov
    from torchthresh.distributions import PhyloMixture as PhyloMixture
    from torchthresh.distributions import PhyloMultiThreshold as PhyloMultiThreshold
    from torchthresh.distributions import PhyloNormal as PhyloNormal
    from torchthresh.distributions import PhyloThreshold as PhyloThreshold
    from torchthresh.distributions import PhyloTrait as PhyloTrait
    from torchthresh.distributions import PhyloUnordered as PhyloUnordered
    from torchthresh.histories.history import History as History
    from torchthresh.io import Traits as Traits
    from torchthresh.io import read_traits as read_traits
    from torchthresh.io import read_tree as read_tree
    from torchthresh.io import read_trees as read_trees
    from torchthresh.io.ancestors import ancestral_table as ancestral_table
    from torchthresh.io.ancestors import to_nexus as to_nexus
    from torchthresh.messages import AccuracyWarning as AccuracyWarning
    from torchthresh.messages import DataWarning as DataWarning
    from torchthresh.messages import FitWarning as FitWarning
    from torchthresh.models.latent.probit import ProbitRegression as ProbitRegression
    from torchthresh.observations import BinomialCounts as BinomialCounts
    from torchthresh.observations import Censored as Censored
    from torchthresh.observations import Exact as Exact
    from torchthresh.observations import GaussianError as GaussianError
    from torchthresh.observations import Thresholded as Thresholded
    from torchthresh.processes import BetaDrift as BetaDrift
    from torchthresh.processes import BranchRates as BranchRates
    from torchthresh.processes import Brownian as Brownian
    from torchthresh.processes import CoxIngersollRoss as CoxIngersollRoss
    from torchthresh.processes import EarlyBurst as EarlyBurst
    from torchthresh.processes import ExponentialJumps as ExponentialJumps
    from torchthresh.processes import GaussianJumps as GaussianJumps
    from torchthresh.processes import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from torchthresh.processes import PagelLambda as PagelLambda
    from torchthresh.processes import RateCurve as RateCurve
    from torchthresh.processes import Transition as Transition
    from torchthresh.processes import VarianceGamma as VarianceGamma
    from torchthresh.pruning.methods import GaussianKernel as GaussianKernel
    from torchthresh.pruning.methods import Simpson as Simpson
    from torchthresh.pruning.methods import Spectral as Spectral
    from torchthresh.results.averages import average_ancestral as average_ancestral
    from torchthresh.results.averages import to_arviz as to_arviz
    from torchthresh.results.correlations import CorrelationPosterior as CorrelationPosterior
    from torchthresh.results.fit import Fit as Fit
    from torchthresh.results.loading import load_fit as load_fit
    from torchthresh.results.posterior import Posterior as Posterior
    from torchthresh.results.posterior import RegressionPosterior as RegressionPosterior
    from torchthresh.results.reconstruction import Reconstruction as Reconstruction
    from torchthresh.results.trees import TreeAverage as TreeAverage
    from torchthresh.results.trees import average_over_trees as average_over_trees
    from torchthresh.results.trees import compare_summary as compare_summary
    from torchthresh.tree import Tree as Tree
    from torchthresh.tree.simulate import simulate_tree as simulate_tree

# Names are imported on first use, so that the command line can answer --help without loading torch.
_PUBLIC = {
    "ancestral": ["AncestralPosterior"],
    "distributions": [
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
    ],
    "histories.history": ["History"],
    "api.fitting": ["compare", "fit"],
    "results.posterior": ["Posterior", "RegressionPosterior"],
    "api.posterior": ["posterior", "regress"],
    "api.reconstruct": ["reconstruct"],
    "results.reconstruction": ["Reconstruction"],
    "models.latent.probit": ["ProbitRegression"],
    "api.pairs": ["compare_pair", "correlate", "fit_pair"],
    "results.fit": ["Fit"],
    "results.averages": ["average_ancestral", "to_arviz"],
    "api.correlations": ["correlations"],
    "results.correlations": ["CorrelationPosterior"],
    "api.known": ["with_known_nodes"],
    "results.loading": ["load_fit"],
    "api.signal": ["PhyloD", "phylo_d"],
    "results.trees": ["TreeAverage", "average_over_trees", "compare_summary"],
    "api.scan": ["scan"],
    "io.ancestors": ["ancestral_table", "to_nexus"],
    "io": ["Traits", "read_traits", "read_tree", "read_trees"],
    "messages": ["AccuracyWarning", "DataWarning", "FitWarning"],
    "observations": ["BinomialCounts", "Censored", "Exact", "GaussianError", "Thresholded"],
    "processes": [
        "BetaDrift",
        "BranchRates",
        "Brownian",
        "CoxIngersollRoss",
        "EarlyBurst",
        "ExponentialJumps",
        "GaussianJumps",
        "OrnsteinUhlenbeck",
        "PagelLambda",
        "RateCurve",
        "Transition",
        "VarianceGamma",
    ],
    "pruning.methods": ["GaussianKernel", "Simpson", "Spectral"],
    "tree": ["Tree"],
    "tree.simulate": ["simulate_tree"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__", "plot"]
