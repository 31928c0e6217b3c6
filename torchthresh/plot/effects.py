"""What one covariate does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchthresh.io.ancestors import state_names
from torchthresh.messages import listed, suggestion
from torchthresh.models.covariates.design import Design
from torchthresh.plot.marks import certain_states
from torchthresh.plot.style import INK, Colors, axis_or_new, legend_beside, literal, note_root, state_colors, tidied
from torchthresh.results.predictions import Predicting

_POINTS, _MOST_BINS, _FEWEST_IN_A_BIN = 100, 10, 12


def plot_effect(
    result: Predicting,
    covariate: str | None = None,
    at: Mapping[str, Any] | None = None,
    *,
    states: Sequence[str] | None = None,
    colors: Colors = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The prediction against one covariate, with its interval and the data.

    Circles are the shares of tips, in groups of equal size. Relatives are alike, and one large clade can hold those
    shares off the curve, which is for a species that is related to no other.

    Args:
        result: A `Fit` with covariates, or a `RegressionPosterior`.
        covariate: Its name, if there are several.
        at: Values for the others. By default each is at its mean, and categories are mixed as in the data.
    """
    if not isinstance(result, Predicting):
        raise ValueError("result must be what fit, correlate or regress gives.")
    data = result.spec.regression().predictors
    name, observed = _chosen(data.design, covariate), data.observed.cpu().numpy()
    rows, y = data.design.matrix.cpu().numpy()[observed], certain_states(data.y.cpu().numpy())[observed]
    columns, levels = data.design.columns_of(name), data.design.levels.get(name)
    x = rows[:, columns] @ np.arange(1, len(columns) + 1) if levels else rows[:, columns[0]]
    few = bool(levels) or len(np.unique(x)) == 2
    grid = np.unique(x) if few else np.linspace(x.min(), x.max(), _POINTS)
    design = np.tile(rows.mean(0), (len(grid), 1))
    for other, value in (at or {}).items():
        design[:, data.design.columns_of(_chosen(data.design, other))] = data.design.coded_value(other, value)
    design[:, columns] = grid[:, None] == np.arange(1, len(columns) + 1) if levels else grid[:, None]
    middle, lower, upper = result.predict_rows(design, level)[:3]

    ax = axis_or_new(ax, (6.5, 4))
    if few:
        ax.set_xticks(grid, [literal(levels[int(each)]) if levels else f"{each:g}" for each in grid])
        ax.margins(x=0.25)
    if not result.spec.response.has_states:
        _draw_prediction(ax, grid, middle[:, 0], lower[:, 0], upper[:, 0], INK, few)
        ax.scatter(x, y, 12, "#777777", alpha=0.5, linewidths=0)
        return tidied(ax, name, f"trait, with the {100 * level:g}% interval of its mean")
    labels = state_names(states or getattr(result, "states", None), middle.shape[1])
    palette, shown, lines = state_colors(labels, colors), [1] if len(labels) == 2 else list(range(len(labels))), []
    groups = _groups(x, y, few)
    for state in shown:
        shift = 0.4 * (state - np.mean(shown)) / len(shown) * np.diff(grid).min() if few else 0.0
        curve = middle[:, state], lower[:, state], upper[:, state]
        lines.append(_draw_prediction(ax, grid + shift, *curve, palette[state], few))
        shares = [(x[group].mean() + shift, (y[group] == state).mean()) for group in groups]
        (circles,) = ax.plot(*np.reshape(shares, (-1, 2)).T, "o", color=palette[state], fillstyle="none")
    if len(labels) == 2 and not few:
        for state, height in enumerate([-0.03, 1.03]):
            ax.plot(x[y == state], np.full((y == state).sum(), height), "|", color=palette[state], alpha=0.5)
    legend_beside(ax, [*lines, circles], [*(labels[state] for state in shown), "share of tips"])
    ax.set_ylim(-0.07, 1.07)
    note_root(ax, None, "predicted for a species with no relatives; the tips have them")
    return tidied(ax, name, f"probability, with its {100 * level:g}% interval")


def _chosen(design: Design, name: str | None) -> str:
    if not design.terms:
        raise ValueError("The model has no covariates, so there is no effect to draw.")
    if name is None and len(design.terms) == 1:
        return next(iter(design.terms))
    if name not in design.terms:
        raise ValueError(f"covariate must be one of {listed(design.terms, 20)}.{suggestion(str(name), design.terms)}")
    return str(name)


def _groups(x: np.ndarray, y: np.ndarray, few: bool) -> list[np.ndarray]:
    """Of the tips whose state is certain. Equal values stay together."""
    known = np.flatnonzero(~np.isnan(y))
    count = int(np.clip(len(known) // _FEWEST_IN_A_BIN, 1, _MOST_BINS))
    keys = x if few else np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return [known[keys[known] == key] for key in np.unique(keys[known])]


def _draw_prediction(
    ax: Axes, x: np.ndarray, middle: np.ndarray, lower: np.ndarray, upper: np.ndarray, color: Any, few: bool
) -> Any:
    if few:
        ax.vlines(x, lower, upper, color=color)
    else:
        ax.fill_between(x, lower, upper, color=color, alpha=0.18, linewidth=0)
    return ax.plot(x, middle, "s" if few else "-", color=color)[0]
