"""The table of `scan`."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchthresh.plot.style import GREY, INK, axis_or_new, tidied

if TYPE_CHECKING:
    import pandas as pd

_FOUND = "#B00020"


def plot_quantiles(table: "pd.DataFrame", ax: Axes | None = None) -> Axes:
    """The p-values, against those that chance would give. The bulk should follow the line.

    The band holds 95% of each rank for independent candidates. Linked ones stray further by chance. A ring marks a
    candidate with q below 0.05 that rests on few changes.
    """
    from scipy.special import betaincinv

    if not {"p_value", "q_value", "separates"} <= set(getattr(table, "columns", ())):
        raise ValueError("table must be what scan gives.")
    rows = table.dropna(subset="p_value").sort_values("p_value")
    notes = rows["note"].fillna("") if "note" in rows else ""
    count, ranks = len(rows), np.arange(1, len(rows) + 1)
    expected, found = -np.log10(ranks / (count + 1)), -np.log10(rows["p_value"].to_numpy().clip(min=1e-300))
    ax = axis_or_new(ax, (5.5, 5))
    band = (-np.log10(betaincinv(ranks, count + 1 - ranks, end)) for end in (0.025, 0.975))
    ax.fill_between(expected, next(band), next(band), color="#E8E8E8", linewidth=0, rasterized=count > 5000)
    ax.plot(expected, expected, color=GREY, linewidth=1)
    for significant, color in (True, _FOUND), (False, INK):
        for separates, marker in (False, "o"), (True, "^"):
            chosen = (((rows["q_value"] < 0.05) == significant) & (rows["separates"] == separates)).to_numpy()
            label = ("q < 0.05" if significant else "q of 0.05 or more") + (
                ", separates the trait" if separates else ""
            )
            if chosen.any():
                ax.plot(
                    expected[chosen],
                    found[chosen],
                    marker,
                    color=color,
                    markersize=3.5,
                    label=label,
                    rasterized=count > 5000,
                )
    if (doubtful := ((rows["q_value"] < 0.05) & (notes != "")).to_numpy()).any():
        label = "rests on few changes"
        ax.plot(expected[doubtful], found[doubtful], "o", color=INK, fillstyle="none", markersize=9, label=label)
    if count:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False, fontsize=9)
    return tidied(ax, "expected -log10(p)", "observed -log10(p)", from_zero=True)
