"""The posteriors of a solved problem, in the form that is asked questions."""

from collections.abc import Iterator

import numpy as np
import torch

from torchthresh.pruning.densities import Points
from torchthresh.pruning.direct.integrals import ORDER
from torchthresh.pruning.direct.solution import Solution
from torchthresh.pruning.panels import Coordinates, PanelDensities
from torchthresh.pruning.posteriors import Group


def groups_of(solution: Solution, first_target: int, device: torch.device) -> Iterator[Group]:
    """Nodes with about as many panels go together. An impossible problem has none."""
    if not solution.posteriors:
        return
    by_size: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {}
    fixed = []
    for node, slot in enumerate(solution.passes.setting.topology.slot.tolist()):
        posterior = solution.posteriors[slot]
        if posterior.high[-1] == posterior.low[0]:
            fixed.append(node)
            continue
        # There may be gaps between the stretches, where there is no mass.
        edges = np.union1d(posterior.low, posterior.high)
        size = 2 ** int(np.ceil(np.log2(len(edges))))
        masses = np.zeros((size, ORDER))
        masses[np.searchsorted(edges, posterior.low)] = posterior.masses
        by_size.setdefault(size, []).append((node, np.pad(edges, (0, size + 1 - len(edges)), "edge"), masses))
    zeros = torch.zeros((len(solution.posteriors), 2), dtype=torch.float64, device=device)
    yield Group(first_target + np.array(fixed, dtype=np.int64), Points(zeros[: len(fixed), :1]))
    for members in by_size.values():
        nodes, all_edges, all_masses = map(np.array, zip(*members, strict=True))
        on_device = torch.from_numpy(all_edges).to(device), torch.from_numpy(all_masses).to(device)
        yield Group(first_target + nodes, PanelDensities(Coordinates(), *on_device, zeros[: len(nodes)]))
