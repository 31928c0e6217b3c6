"""Covariates that predict a state without error, so that the likelihood has no finite optimum."""

import numpy as np

from torchthresh.messages import listed
from torchthresh.models.data import Data


def separating(data: Data) -> list[str]:
    """Slopes that can grow without limit and make no tip less likely, so that the likelihood has no finite optimum."""
    if not data.design.slopes:
        return []
    centre, scale = data.design.centre_and_scale(data.observed)
    x = ((data.design.matrix[data.observed] - centre) / scale).cpu().numpy()
    allowed = data.allowed.cpu().numpy()
    lowest = allowed.argmax(1)
    highest = data.num_states - 1 - allowed[:, ::-1].argmax(1)
    cuts = np.eye(data.num_states - 1)
    above, below = lowest > 0, highest < len(cuts)
    simple = len(cuts) == len(data.design.slopes) == 1 and above.any() and below.any()
    if simple and x[above].min() < x[below].max() and x[below].min() < x[above].max():
        return []
    from scipy.optimize import linprog

    # Each row is a tip's distance inside one of its bounds, as a function of the slopes and the thresholds.
    margins = np.vstack([np.hstack([x[above], -cuts[lowest[above] - 1]]), np.hstack([-x[below], cuts[highest[below]]])])

    def direction(free: list[bool]) -> bool:
        bounds = [(-1, 1) if each else (0, 0) for each in free] + [(-1e3, 1e3)] * len(cuts)
        found = linprog(-margins.sum(0), A_ub=-margins, b_ub=np.zeros(len(margins)), bounds=bounds)
        return found.status == 0 and -found.fun > 1e-6

    free = [True] * len(data.design.slopes)
    if not len(margins) or not direction(free) or direction([False] * len(free)):
        return []
    for at in range(len(free)):
        free[at] = False
        free[at] = not direction(free)
    return [name for name, needed in zip(data.design.slopes, free, strict=True) if needed]


def separation(slopes: list[str]) -> str:
    return (
        f"There is separation: covariate {listed(slopes)} predicts the state without error, "
        "at least over part of its range."
    )
