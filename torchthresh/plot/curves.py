"""Likelihood profiles, and the posteriors of a regression."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchthresh.inference.intervals.reference import Reference
from torchthresh.plot.style import GREY, INK, axis_or_new, tidied


def plot_profile(
    fit: Any, name: str = "root_mean", level: float = 0.95, points: int = 21, ax: Axes | None = None
) -> Axes:
    """The profile log-likelihood of one of a `Fit`'s parameters, with its interval.

    With a fitted shape, such as lambda, the root's interval reaches beyond where the profile meets the dashed line.
    """
    low, high = fit.interval(name, level)
    fit = fit.improved
    estimate = fit.estimates()[name][0]
    ends = [
        end if math.isfinite(end) else estimate + side * (abs(estimate) + 1) for side, end in ((-1, low), (1, high))
    ]
    limits = fit.spec.parameters[name].limits
    first, last = np.clip([1.4 * end - 0.4 * estimate for end in ends], *limits)
    x = np.unique(np.append(np.linspace(first, last, points), estimate))
    ax = axis_or_new(ax, (6, 4))
    ax.plot(x, fit.profile(name, x), color=INK)
    ax.plot(estimate, fit.log_likelihood, "o", color=INK)
    cut = fit.log_likelihood - Reference.of(fit.spec, [name]).critical(level) / 2
    ax.axhline(cut, color=GREY, linestyle="--", linewidth=1)
    ax.axvspan(*ends, color=GREY, alpha=0.15, linewidth=0)
    ax.set_title(f"estimate {estimate:.3g}; {level:.0%} from {low:.3g} to {high:.3g}", fontsize=10)
    return tidied(ax, name, "profile log-likelihood")


def plot_posterior(samples: Mapping[str, Any], name: str, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A histogram of one parameter's draws, with their mean and central interval."""
    draws = torch.as_tensor(samples[name]).detach().double().cpu().numpy().ravel()
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    ax = axis_or_new(ax, (5, 3.5))
    ax.hist(draws, bins=30, density=True, color=GREY)
    ax.plot([low, high], [0, 0], color=INK, linewidth=5, solid_capstyle="butt", clip_on=False, zorder=3)
    ax.axvline(draws.mean(), color="black", linewidth=1)
    ax.set_title(f"mean {draws.mean():.3g}; {level:.0%} from {low:.3g} to {high:.3g}", fontsize=10)
    return tidied(ax, name, "posterior density", from_zero=True)
