"""The phylogenetic threshold model as a fast, differentiable Pyro distribution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchthresh.ancestral import AncestralPosterior as AncestralPosterior
    from torchthresh.ancestral import AncestralStates as AncestralStates
    from torchthresh.distributions import PhyloThreshold as PhyloThreshold
    from torchthresh.inference import Fit as Fit
    from torchthresh.inference import fit as fit
    from torchthresh.io import Traits as Traits
    from torchthresh.io import read_traits as read_traits
    from torchthresh.io import read_tree as read_tree
    from torchthresh.io import read_trees as read_trees
    from torchthresh.messages import AccuracyWarning as AccuracyWarning
    from torchthresh.messages import DataWarning as DataWarning
    from torchthresh.processes import Brownian as Brownian
    from torchthresh.processes import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from torchthresh.pruning.methods import Spectral as Spectral
    from torchthresh.tree import Tree as Tree

# Names are imported on first use, so that the command line can answer --help without loading torch.
_PUBLIC = {
    "ancestral": ["AncestralPosterior", "AncestralStates"],
    "distributions": ["PhyloThreshold"],
    "inference": ["Fit", "fit"],
    "io": ["Traits", "read_traits", "read_tree", "read_trees"],
    "messages": ["AccuracyWarning", "DataWarning"],
    "processes": ["Brownian", "OrnsteinUhlenbeck"],
    "pruning.methods": ["Spectral"],
    "tree": ["Tree"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
