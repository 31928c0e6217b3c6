"""The table of `Fit.check`."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchthresh.plot.style import INK, axis_or_new, legend_beside, literal, tidied

if TYPE_CHECKING:
    import pandas as pd

_SIMULATED, _AMISS = "#CFCFCF", "#B00020"


def plot_check(table: "pd.DataFrame", ax: Axes | None = None) -> Axes:
    """Each statistic of the data, against the central 95% of the simulations'. Each has a scale of its own."""
    rows = _statistics(table)
    half = ((rows["upper"] - rows["lower"]) / 2).where(rows["upper"] > rows["lower"], 1.0)
    lower, upper, observed = ((rows[name] - rows["expected"]) / half for name in ("lower", "upper", "observed"))
    ax, places = axis_or_new(ax, (6.5, 1.4 + 0.35 * len(rows))), np.arange(len(rows))
    ax.barh(places, upper - lower, 0.5, lower, color=_SIMULATED)
    ax.scatter(observed, places, color=np.where(rows["p_value"] < 0.05, _AMISS, INK), zorder=3)
    ax.axvline(0, color="white", linewidth=1.5)
    ax.use_sticky_edges = False
    ax.set_yticks(places, [literal(name) for name in rows.index])
    ax.set(xticks=[0], xticklabels=["expected"], ylim=(len(rows) - 0.4, -0.6))
    ax.secondary_yaxis("right").set_yticks(places, [f"p = {p:.2g}" for p in rows["p_value"]])
    ax.set_title(f"overall p = {table.loc['overall', 'p_value']:.2g}", fontsize=10)
    return tidied(ax, "the data (dots), and 95% of simulations (bars)", "")


def plot_disagreement(table: "pd.DataFrame", ax: Axes | None = None) -> Axes:
    """How much relatives differ, by their distance: in the data, and in the simulations."""
    rows, ax = _statistics(table).dropna(subset="distance"), axis_or_new(ax, (6.5, 4))
    band = ax.fill_between(rows["distance"], rows["lower"], rows["upper"], color=_SIMULATED, linewidth=0)
    (expected,) = ax.plot(rows["distance"], rows["expected"], color="#777777", linestyle="--")
    (observed,) = ax.plot(rows["distance"], rows["observed"], "o-", color=INK)
    legend_beside(ax, [observed, expected, band], ["data", "expected", "95% of simulations"])
    measure = "mean squared difference" if "sd" in table.index else "share of pairs that differ"
    return tidied(ax, "distance between relatives", measure, from_zero=True)


def _statistics(table: "pd.DataFrame") -> "pd.DataFrame":
    if "overall" not in getattr(table, "index", ()) or "expected" not in table:
        raise ValueError("table must be what Fit.check gives.")
    return table.drop(index="overall")
