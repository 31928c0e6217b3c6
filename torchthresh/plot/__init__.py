"""Figures. Each function draws on a matplotlib axis, or on a new one, and returns it."""

from torchthresh.plot.correlations import plot_correlations
from torchthresh.plot.curves import plot_densities, plot_posterior, plot_profile
from torchthresh.plot.pairs import plot_pair
from torchthresh.plot.style import save_figure
from torchthresh.plot.trees import plot_tree

__all__ = [
    "plot_correlations",
    "plot_densities",
    "plot_pair",
    "plot_posterior",
    "plot_profile",
    "plot_tree",
    "save_figure",
]
