"""How smooth the messages at each slot are.

Read variances as resistances, with observed tips and the origin as ground. A message that arrives along an arm of
resistance `R` is a mixture of Gaussians of variance `R`, so its spectrum falls at least as fast as `exp(-R k^2 / 2)`.
"""

import numpy as np

from torchthresh.compiled import Floats, Ints, compiled, inlined

# Infinity means that no tip below is observed, so a strong pull must not overflow to it.
_HUGE = 1e100


@inlined
def _parallel(a: float, b: float) -> float:
    return 1 / (1 / a + 1 / b)


@compiled
def resistances(
    parent: Ints, left: Ints, right: Ints, variance: Floats, gain: Floats, ground: Floats, posterior: bool
) -> Floats:
    """`[batch, slots]` The `R` whose Gaussian each slot's grid must resolve; infinite where it needs no grid.

    `ground` is a slot's own resistance to ground: 0 at an observed tip, that of the taper where the window changes,
    and otherwise infinite. For the likelihood, a frequency in one arm counts only if the other two can match it, so one
    sharp arm is free. A posterior integrates a further step function, and must resolve every arm.
    """
    origin = len(parent) - 1
    result = np.full(variance.shape, np.inf)
    arm, above = np.full(origin + 2, np.inf), np.zeros(origin + 1)
    for b in range(len(variance)):
        t, g, own = variance[b], gain[b], ground[b]
        for v in range(origin):
            below = 1 / (1 / arm[left[v]] + 1 / arm[right[v]] + 1 / own[v])
            arm[v] = min((below + t[v]) / g[v] ** 2, _HUGE) if below < np.inf else below
        for v in range(origin - 1, -1, -1):
            u = parent[v]
            x = above[v] = g[v] ** 2 / (1 / above[u] + 1 / arm[left[u] + right[u] - v] + 1 / own[u]) + t[v]
            y, z = arm[left[v]], _parallel(arm[right[v]], own[v])
            if posterior:
                result[b, v] = t[v] if own[v] == 0 else _parallel(x, _parallel(y, z))
            elif min(y, z) < np.inf:
                result[b, v] = min(x + _parallel(y, z), y + _parallel(x, z), z + _parallel(x, y))
        if posterior:
            _resolve_pinned(parent, t, g, own, result[b])
    return result


@compiled
def _resolve_pinned(parent: Ints, variance: Floats, gain: Floats, ground: Floats, result: Floats) -> None:
    """Slots joined to ground by length 0 borrow that tip's posterior, and need only resolve the branches that leave."""
    origin = len(parent) - 1
    top, conductance = np.full(origin + 1, origin), np.zeros(origin + 1)
    for v in range(origin - 1, -1, -1):
        top[v] = v if variance[v] > 0 else top[parent[v]]
        if variance[v] > 0:
            conductance[v] += 1 / variance[v]
            conductance[top[parent[v]]] += gain[v] ** 2 / variance[v]
        if ground[v] > 0:
            conductance[top[v]] += 1 / ground[v]
    for v in range(origin):
        if result[v] == 0:
            result[v] = 1 / conductance[top[v]]
