"""The ways to colour a tree's branches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba_array
from matplotlib.lines import Line2D

from torchthresh.io.ancestors import hidden_states, node_values
from torchthresh.plot.style import GREY, INK, check_choice, literal
from torchthresh.tree import Tree

RULES = "classes", "probability", "mean", "along", "hidden", "none"
PIECES, _MAPS = 12, 400
_DOUBT = "#BDBDBD"


class Shades(NamedTuple):
    colors: np.ndarray
    """As `Canvas.draw_branches` takes them."""
    handles: Sequence[Any] = ()
    scale: tuple[ScalarMappable, str] | None = None


def shades_of(tree: Tree, posterior: Any, rule: str, names: Sequence[str], palette: np.ndarray) -> Shades:
    check_choice("color", rule, RULES)
    probs, mean = node_values(tree, posterior, "state_probs"), node_values(tree, posterior, "mean")
    if rule == "none":
        return Shades(to_rgba_array(INK).repeat(tree.num_nodes, axis=0))
    if rule == "mean" or (rule == "along" and probs is None):
        if mean is None:
            raise ValueError(f"color must not be {rule!r} here, since the posterior has no mean.")
        return _by_mean(_between(tree, mean) if rule == "along" else mean, None if probs is None else palette)
    if probs is None:
        raise ValueError(f"color must be 'mean', 'along' or 'none' for a posterior with no states, not {rule!r}.")
    if rule == "along":
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return blended(posterior.history(_MAPS).probs_along_branches(PIECES), names, palette)
    if rule == "hidden":
        return _by_likeliest(*own_states(tree, posterior, names, palette))
    if rule == "probability":
        return blended(probs, names, palette) if len(names) == 2 else _by_likeliest(probs, names, palette)
    if len(names) > 2 and not getattr(posterior, "ordered", True):
        raise ValueError("color must be 'probability' for unordered states, since none is above another.")
    event = f"P({names[1]})" if len(names) == 2 else f"P(above {names[0]})"
    chosen = np.where(probs[:, 0] < 0.3, 0, np.where(probs[:, 0] > 0.7, 2, 1))
    labels = [f"{event} over 0.7", "0.3 to 0.7", f"{event} under 0.3"]
    colors = np.stack([palette[-1], to_rgba_array(GREY)[0], palette[0]])
    return Shades(colors[chosen], _lines(colors, labels))


def blended(probs: np.ndarray, names: Sequence[str], palette: np.ndarray) -> Shades:
    """The likeliest state's colour, fading to grey with doubt."""
    if len(names) == 2:
        scale = ScalarMappable(Normalize(0, 1), _diverging(palette))
        return Shades(scale.to_rgba(probs[..., 1]), (), (scale, literal(f"P({names[1]})")))
    colors = np.concatenate([palette, to_rgba_array(_DOUBT)])
    return Shades(faded(probs, palette), _lines(colors, [*names, "in doubt"]))


def faded(probs: np.ndarray, palette: np.ndarray) -> np.ndarray:
    count, probs = len(palette), np.nan_to_num(probs)
    certainty = ((count * probs.max(-1, keepdims=True) - 1) / (count - 1)).clip(0, 1)
    return (certainty * palette[probs.argmax(-1)] + (1 - certainty) * to_rgba_array(_DOUBT)).clip(0, 1)


def own_states(
    tree: Tree, posterior: Any, names: Sequence[str], palette: np.ndarray
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """A chain's probabilities, names and colours. Of two states that are seen alike, the second is paler."""
    if not (hidden := hidden_states(tree, posterior, names)):
        raise ValueError("color must not be 'hidden' here, since the model has no hidden states.")
    seen_as = [seen for seen, _ in posterior.context.hidden]
    paleness = np.array([[0.55 * (seen in seen_as[:at])] for at, seen in enumerate(seen_as)])
    return np.stack(list(hidden.values()), axis=1), list(hidden), palette[seen_as] * (1 - paleness) + paleness


def _by_likeliest(probs: np.ndarray, names: Sequence[str], palette: np.ndarray) -> Shades:
    colors = np.concatenate([palette, to_rgba_array(GREY)])
    chosen = np.where(probs.max(1) > 0.5, probs.argmax(1), len(names))
    return Shades(colors[chosen], _lines(colors, [*(f"P({name}) over 0.5" for name in names), "no state over 0.5"]))


def _by_mean(mean: np.ndarray, palette: np.ndarray | None) -> Shades:
    if palette is None:
        scale, label = ScalarMappable(Normalize(np.nanmin(mean), np.nanmax(mean)), "viridis"), "posterior mean"
    else:
        furthest = float(np.nanmax(np.abs(mean))) or 1.0
        scale, label = ScalarMappable(Normalize(-furthest, furthest), _diverging(palette)), "posterior mean liability"
    return Shades(scale.to_rgba(mean), (), (scale, label))


def _between(tree: Tree, values: np.ndarray) -> np.ndarray:
    above, shares = values[tree.parents, None], (np.arange(PIECES) + 0.5) / PIECES
    return above + (values[:, None] - above) * shares


def _diverging(palette: np.ndarray) -> LinearSegmentedColormap:
    return LinearSegmentedColormap.from_list("states", [palette[0], to_rgba_array(_DOUBT)[0], palette[-1]])


def _lines(colors: np.ndarray, labels: Sequence[str]) -> list[Line2D]:
    pairs = zip(colors, labels, strict=True)
    return [Line2D([], [], color=color, linewidth=2, label=literal(label)) for color, label in pairs]
