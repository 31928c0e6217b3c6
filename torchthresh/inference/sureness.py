"""Whether ancestors at a fit's estimates are much surer than they would be if the parameters were averaged over."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.inference.ancestors import Part, average, forgotten_root, parts_of
from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.sampling.density import PosteriorDensity
from torchthresh.inference.sampling.importance import Budget, importance
from torchthresh.inference.sampling.modes import find_modes
from torchthresh.inference.sampling.thinning import stratified
from torchthresh.messages import collected, counted
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.table import MODELS
from torchthresh.remedies import Argument, Message, Option, Remedy

# A node is misleading if it is at least this sure at the estimates, and the average gives it less than this.
_SURE, _DOUBTFUL = 0.95, 0.8
# A continuous trait is misleading if the average widens the root's interval by more than this.
_WIDER = 1.25
# A rough posterior is enough to see a difference of that size.
_ROUGH, _ROUGH_IF_CHEAP, _DRAWS = Budget(64, 256, 20), Budget(256, 2048, 50), 24
# With more tips, a few parameters of a liability are known well, and the check would take long.
_MOST_TIPS = 2000


def overconfidence(estimate: Estimate) -> Message | None:
    """A warning for the ancestors with the root integrated out, if they need one. It uses random numbers of its own."""
    spec, tips = estimate.spec, estimate.spec.data.tree.num_tips
    if (doubt := forgotten_root([Part(spec, estimate.values(), 1.0)])) is not None:
        return doubt
    if (
        spec.name not in MODELS
        or spec.fixed
        or spec.has_only_roots
        or (tips > _MOST_TIPS and not spec.hints.many_peaks)
    ):
        return None
    with collected(), torch.no_grad(), torch.random.fork_rng([]), np.errstate(all="ignore"):
        torch.default_generator.manual_seed(0)
        rng, density = np.random.default_rng(0), PosteriorDensity(PyroModel(spec))
        if (modes := find_modes(density, [estimate.values()])) is None:
            return None
        weighted = importance(density, modes, _ROUGH_IF_CHEAP if spec.hints.many_peaks else _ROUGH, rng, lambda _: None)
        draws = density.at(density.tensor(weighted.points[stratified(weighted.points, weighted.weights, _DRAWS, rng)]))
        try:
            averaged = average(parts_of(density.model, draws.values, _DRAWS))
        except ValueError:  # The ancestors at the estimates have their own warning then.
            return None
        if averaged.state_probs is None:
            assert averaged.variance is not None
            trouble = _narrower(float(_at_estimates(estimate).variance[-1]), float(averaged.variance[-1]))
        else:
            trouble = _surer(_at_estimates(estimate).state_probs[tips:], averaged.state_probs[tips:])
    if trouble is None:
        return None
    in_python = Remedy("Use ", Argument("posterior"), " or ", Argument("reconstruct"))
    remedy = Remedy("Leave out ", Option("--at-estimates"), otherwise=in_python)
    return Message(
        f"These ancestors take the parameters of {spec.name} as known, and {trouble} ", remedy, " to average over them."
    )


def _at_estimates(estimate: Estimate) -> Any:
    return estimate.spec.ancestors(estimate.values(), "integrated")


def _surer(stated: Tensor, averaged: Tensor) -> str | None:
    sureness, states = stated.max(-1)
    same = averaged.gather(-1, states[:, None])[:, 0]
    if not (misleading := (sureness >= _SURE) & (same < _DOUBTFUL)).any():
        return None
    worst = int(same.where(misleading, 1.0).argmin())
    return (
        f"that makes {counted(int(misleading.sum()), 'node')} look far surer than the data allow. One state has a "
        f"probability of {sureness[worst]:.2f} that would otherwise be about {same[worst]:.1f}."
    )


def _narrower(stated: float, averaged: float) -> str | None:
    if not averaged > _WIDER**2 * stated > 0:
        return None
    return f"the root's interval would otherwise be about {(averaged / stated) ** 0.5:.1f} times as wide."
