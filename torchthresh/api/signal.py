"""Fritz and Purvis's D."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchthresh.arguments import check_count
from torchthresh.compiled import Floats
from torchthresh.distributions import PhyloNormal
from torchthresh.histories.maps import seeded
from torchthresh.messages import FitWarning, counted, warn
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.responses import STATES
from torchthresh.shown import Block, Shown
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE, _FEWEST_TIPS = 2**23, 25
# As a share of the height, a length that lets identical tips be averaged.
_FAINT = 1e-12


@dataclass(frozen=True)
class PhyloD(Shown):
    """What `phylo_d` returns."""

    d: float
    """1 for a trait that is shuffled among the tips, and 0 under the threshold model. Below 0 is more clumped."""
    p_random: float
    """The chance that a shuffled trait is as clumped. A small one is evidence of signal."""
    p_brownian: float
    """The chance that a threshold trait is as scattered. A small one is evidence of less signal than the model's."""
    observed: float
    """The sum of the differences between sister clades."""
    random: float
    """Its mean over shuffled traits."""
    brownian: float
    """Its mean over threshold traits of the same prevalence."""

    def to_pandas(self) -> "pd.DataFrame":
        """One row."""
        import pandas as pd

        return pd.DataFrame([asdict(self)])

    def blocks(self) -> list[Block]:
        return ["Fritz and Purvis's D: 1 with no signal, and 0 under the threshold model.", self.to_pandas()]


def phylo_d(tree: Tree, y: Any, num_simulations: int = 1000) -> PhyloD:
    """Fritz and Purvis's (2010) measure of phylogenetic signal in a binary trait. It follows `torch.manual_seed`.

    Args:
        y: `[num_tips]` 0 or 1, with NaN for a missing tip.
    """
    check_count("num_simulations", num_simulations, 19)
    data = prepare(tree, y, None, STATES).with_certain_states("The trait")
    observed = data.observed.cpu().numpy()
    states = data.y.cpu().numpy()[observed]
    if set(states) != {0, 1} or len(states) < 4 or tree.height == 0:
        raise ValueError("D needs a tree with branch lengths, and four or more tips in the two states 0 and 1.")
    if len(states) < _FEWEST_TIPS:
        warn(f"With {counted(len(states), 'tip')}, D varies widely by chance. Go by its p-values.", FitWarning)
    tree = tree if observed.all() else tree.keep_tips(np.array(tree.tip_names, dtype=object)[observed])
    rng, most, sums = seeded(), max(1, _VALUES_AT_ONCE // tree.num_nodes // 2), []
    for done in range(0, num_simulations, most):
        count = min(most, num_simulations - done)
        with torch.device("cpu"):
            liabilities = PhyloNormal(tree, tip_variance=_FAINT * tree.height).sample((count,)).numpy()
        clumped = np.sort(states)[liabilities.argsort(1).argsort(1)]
        sums.append(_sister_differences(tree, np.stack([rng.permuted(clumped, axis=1), clumped]).T))
    (random, brownian), own = np.concatenate(sums).T, float(_sister_differences(tree, states))
    if not random.mean() > brownian.mean() or not np.ptp(random) > 1e-9:
        raise ValueError("On this tree, shuffled traits are as clumped as inherited ones, so D has no scale.")
    d = (own - brownian.mean()) / (random.mean() - brownian.mean())
    as_far = (random <= own + 1e-9).sum(), (brownian >= own - 1e-9).sum()
    p_random, p_brownian = (float(each + 1) / (num_simulations + 1) for each in as_far)
    return PhyloD(float(d), p_random, p_brownian, own, float(random.mean()), float(brownian.mean()))


def _sister_differences(tree: Tree, tips: Floats) -> Floats:
    """From `[num_tips, ...]`. Nodes take the values of Felsenstein's contrasts, and each branch adds its difference."""
    values, precision = np.zeros((tree.num_nodes, *tips.shape[1:])), np.zeros(tree.num_nodes)
    values[: tree.num_tips], precision[: tree.num_tips] = tips, 1 / (_FAINT * tree.height)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        weight = 1 / (1 / precision[node] + tree.branch_lengths[node])
        precision[parent] += weight
        values[parent] += weight / precision[parent] * (values[node] - values[parent])
    return np.abs(values[:-1] - values[tree.parents[:-1]]).sum(0)
