"""Saving a command's figures. matplotlib is slow to import, so that waits until one is wanted."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from torchthresh.cli.display import say
from torchthresh.cli.inputs import Inputs
from torchthresh.cli.options import Drawing
from torchthresh.io.text import about
from torchthresh.messages import listed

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


def save_panels(names: Sequence[str], draw: "Callable[[str, Axes], object]", path: Path, width: float = 4.6) -> None:
    """One panel for each name, three to a row."""
    plotting()
    from matplotlib import pyplot

    columns = min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = pyplot.figure(figsize=(width * columns, max(3.4, 0.65 * width) * rows), layout="constrained")
    for number, name in enumerate(names, start=1):
        ax = figure.add_subplot(rows, columns, number)
        draw(name, ax)
    save(ax, path)


def check_choice(option: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{option} must be {' or '.join(choices)}, not {value!r}.")


def tree_style(arguments: Drawing, inputs: Inputs) -> dict[str, Any]:
    """Arguments of `plot_tree`. Call it before the work, since it checks them."""
    check_choice("--layout", arguments.layout, "rectangular", "fan")
    check_choice("--axis", arguments.axis, "depth", "age")
    clades = {}
    for text in arguments.labels or ():
        label, equals, tips = text.partition("=")
        with about(f"--label {text}"):
            # With no tips, it is the label of one of the tree's own nodes.
            clades[label.strip()] = names = inputs.tips(tips if equals else label)
            inputs.trees[0].mrca(names)
    style = {"layout": arguments.layout, "names": arguments.names, "clades": clades, "guides": arguments.guides}
    return style | ({"axis": arguments.axis} if arguments.axis else {})


def state_style(arguments: Drawing, states: Sequence[str] | None) -> dict[str, Any]:
    """The `states` and `colors` of any figure."""
    if states is None:
        if arguments.colors or arguments.state_names:
            raise ValueError("--colors and --state-names are for a discrete trait.")
        return {}
    names = [name.strip() for name in arguments.state_names.split(",")] if arguments.state_names else list(states)
    if len(names) != len(states):
        raise ValueError(f"--state-names must give a name for each of {listed(states, 20)}, in that order.")
    if arguments.colors is None:
        return {"states": names}
    plotting()
    from torchthresh.plot.style import state_colors

    given = [[part.strip() for part in each.rpartition("=")] for each in arguments.colors.split(",")]
    renamed = dict(zip(names, states, strict=True))
    by_state = {renamed.get(state, state): color for state, _, color in given}
    colors = by_state if any(equals for _, equals, _ in given) else [color for _, _, color in given]
    return {"states": names, "colors": list(state_colors(states, colors))}


def say_if_unnamed(arguments: Drawing, num_tips: int) -> None:
    from torchthresh.plot.canvas import MOST_NAMED

    if arguments.names is None and num_tips > MOST_NAMED:
        say(f"With over {MOST_NAMED} tips, the figure leaves out their names. --names makes a page that holds them.")
