"""Figures. Each function draws on a matplotlib axis, or on a new one, and returns it."""

from torchthresh.plot.checks import plot_check, plot_disagreement
from torchthresh.plot.correlations import plot_correlations
from torchthresh.plot.curves import plot_posterior, plot_profile
from torchthresh.plot.effects import plot_effect
from torchthresh.plot.histories import plot_changes, plot_history, plot_lineages
from torchthresh.plot.liabilities import plot_densities, plot_liability
from torchthresh.plot.pairs import plot_pair
from torchthresh.plot.scans import plot_quantiles
from torchthresh.plot.style import save_figure
from torchthresh.plot.trees import plot_tree

__all__ = [
    "plot_changes",
    "plot_check",
    "plot_correlations",
    "plot_densities",
    "plot_disagreement",
    "plot_effect",
    "plot_history",
    "plot_liability",
    "plot_lineages",
    "plot_pair",
    "plot_posterior",
    "plot_profile",
    "plot_quantiles",
    "plot_tree",
    "save_figure",
]
