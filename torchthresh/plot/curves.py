"""Densities at nodes, likelihood profiles, and the posteriors of a regression."""

import itertools
import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchthresh.plot.style import BLUE, CYCLE, GREY, VERMILION, axis_or_new, literal, note_root


@torch.no_grad()
def plot_densities(
    posterior: Any, nodes: Mapping[str, int] | Sequence[int], thresholds: Sequence[float] = (), ax: Axes | None = None
) -> Axes:
    """The posterior density at some nodes: a list of indices, or a dict of them by label.

    `tree.mrca` gives an index.
    """
    if not hasattr(posterior, "density"):
        raise ValueError(
            "posterior has no densities. They need a liability or a continuous trait, at fixed parameters."
        )
    labelled = dict(nodes) if isinstance(nodes, Mapping) else {f"node {node}": node for node in nodes}
    ax, lines = axis_or_new(ax, (7, 4)), []
    for node, style in zip(
        labelled.values(), itertools.cycle(itertools.product(["-", "--", ":"], CYCLE)), strict=False
    ):
        low, high = posterior.quantile([1e-4, 1 - 1e-4], node).tolist()
        if low == high:
            lines.append(ax.axvline(low, color=style[1], linestyle=style[0]))
            continue
        x = np.linspace(low - 0.03 * (high - low), high + 0.03 * (high - low), 400)
        density = posterior.density(x, node).cpu().numpy()
        lines += ax.plot(x, density, color=style[1], linestyle=style[0])
        ax.fill_between(x, density, color=style[1], alpha=0.12, linewidth=0)
    marks = [ax.axvline(threshold, color=GREY, linewidth=1, linestyle="--", zorder=0) for threshold in thresholds]
    labels = [literal(label) for label in labelled]
    if marks:
        lines.append(marks[0])
        labels.append("threshold")
    ax.legend(lines, labels, frameon=False)
    note_root(ax, posterior)
    return _tidied(
        ax, "liability" if hasattr(type(posterior), "state_probs") else "trait", "posterior density", from_zero=True
    )


def plot_profile(
    fit: Any, name: str = "root_mean", level: float = 0.95, points: int = 21, ax: Axes | None = None
) -> Axes:
    """The profile log-likelihood of one of a `Fit`'s parameters, with its interval."""
    (low, high), (estimate, _) = fit.interval(name, level), fit.estimates()[name]
    ends = [
        end if math.isfinite(end) else estimate + side * (abs(estimate) + 1) for side, end in ((-1, low), (1, high))
    ]
    limits = next(each.limits for each in fit._family.parameters if each.name == name)
    first, last = np.clip([1.4 * end - 0.4 * estimate for end in ends], *limits)
    x = np.unique(np.append(np.linspace(first, last, points), estimate))
    ax = axis_or_new(ax, (6, 4))
    ax.plot(x, fit.profile(name, x), color=BLUE)
    ax.plot(estimate, fit.log_likelihood, "o", color=VERMILION)
    ax.axhline(
        fit.log_likelihood - NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2, color=GREY, linestyle="--", linewidth=1
    )
    ax.axvspan(*ends, color=BLUE, alpha=0.1, linewidth=0)
    ax.set_title(f"estimate {estimate:.3g}; {level:.0%} from {low:.3g} to {high:.3g}", fontsize=10)
    return _tidied(ax, name, "profile log-likelihood", from_zero=False)


def plot_posterior(samples: Mapping[str, Any], name: str, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A histogram of one parameter's draws, with their mean and central interval."""
    draws = torch.as_tensor(samples[name]).detach().double().cpu().numpy().ravel()
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    ax = axis_or_new(ax, (5, 3.5))
    ax.hist(draws, bins=30, density=True, color=BLUE, alpha=0.55)
    ax.plot([low, high], [0, 0], color=VERMILION, linewidth=5, solid_capstyle="butt", clip_on=False, zorder=3)
    ax.axvline(draws.mean(), color="black", linewidth=1)
    ax.set_title(f"mean {draws.mean():.3g}; {level:.0%} from {low:.3g} to {high:.3g}", fontsize=10)
    return _tidied(ax, name, "posterior density", from_zero=True)


def _tidied(ax: Axes, x_label: str, y_label: str, from_zero: bool) -> Axes:
    ax.set(xlabel=literal(x_label), ylabel=y_label)
    ax.spines[["right", "top"]].set_visible(False)
    if from_zero:
        ax.set_ylim(bottom=0)
    return ax
