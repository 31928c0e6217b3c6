"""Saving a command's figures. matplotlib is slow to import, so that waits until one is wanted."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plotting() -> ModuleType:
    """`torchthresh.plot`, with no screen."""
    import matplotlib

    matplotlib.use("Agg")
    from torchthresh import plot

    return plot


def save(ax: "Axes", path: Path) -> None:
    from matplotlib import pyplot

    plotting().save_figure(ax, path)
    pyplot.close(ax.figure.figure)


def save_panels(names: Sequence[str], draw: "Callable[[str, Axes], object]", path: Path) -> None:
    """One panel for each name, three to a row."""
    plotting()
    from matplotlib import pyplot

    columns = min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = pyplot.figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
    for number, name in enumerate(names, start=1):
        ax = figure.add_subplot(rows, columns, number)
        draw(name, ax)
    save(ax, path)
