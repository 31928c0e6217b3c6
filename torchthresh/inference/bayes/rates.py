"""The posterior of a Markov model's rates, so that maps can allow for their uncertainty."""

from typing import Any

import torch
from torch import Tensor

from torchthresh.inference.bayes import samplers
from torchthresh.inference.bayes.summaries import AveragedAncestors, averaged
from torchthresh.inference.ml.markov import Markov
from torchthresh.inference.reports.statistics import parsimony
from torchthresh.messages import FitWarning, warn

PRIOR = "Each rate has an exponential prior, whose mean is 10 times the fewest changes over the tree's length."
_TIMES_PARSIMONY, _WORST_R_HAT = 10.0, 1.1
_PLAN = samplers.Plan("importance", 500, 150, 2)


def over_rates(family: Markov, start: Any, draws: int) -> AveragedAncestors:
    """Ancestors, averaged over about this many draws. `start` is the point of greatest likelihood."""
    from pyro.ops.stats import split_gelman_rubin

    data, tree = family.data, family.data.tree
    fewest = max(1.0, float(parsimony(tree, (data.weights > 0).cpu().numpy())))
    mean = _TIMES_PARSIMONY * fewest / tree.branch_lengths.sum()

    def log_density(point: Tensor) -> Tensor:
        """A coordinate is the log of a rate, in units of the tree's height."""
        return family.log_likelihood(point) + (point - point.exp() / (mean * tree.height)).sum(-1)

    laplace = samplers.Laplace.of(log_density, data.y.new_tensor(start).clamp(-3, 5))
    drawn = samplers.draw(log_density, laplace, _PLAN, None, lambda _: None)
    samplers.warn_of_divergences(drawn.divergences)
    if drawn.method == "nuts" and not (split_gelman_rubin(drawn.points.cpu()) < _WORST_R_HAT).all():
        warn("The chains of the rates disagree, so the maps may understate their uncertainty.", FitWarning)
    points = drawn.points.flatten(0, 1)
    with torch.no_grad():
        values = family.values(points[:: max(1, len(points) // draws)])
        return averaged(family.ancestral(values, "integrated"))
