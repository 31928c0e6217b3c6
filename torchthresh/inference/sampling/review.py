"""Whether a sample can be trusted."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyro.distributions import HalfNormal, ImproperUniform, Uniform
from torch import Tensor

from torchthresh.inference.diagnose import in_words
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.inference.sampling.sample import Sample
from torchthresh.messages import listed
from torchthresh.models.parameters import Parameter, Values
from torchthresh.models.pyro_model import PyroModel, Site
from torchthresh.remedies import Argument, Message, Remedy

_WORST_R_HAT, _WORST_EVIDENCE_ERROR = 1.05, 0.2
# The effective size may be as low as this, or as this share of the draws if that is less.
_LEAST_SIZE, _LEAST_SHARE = 100, 0.1
# A default prior is in conflict with the data if it gives less than this chance to values as far out as the median.
_FAR_TAIL = 1e-3
_MORE = Remedy(" Raise ", Argument("num_samples"), ".")


class Mixing(NamedTuple):
    effective_size: float
    r_hat: float


def mixing_of(draws: Tensor, sample: Sample) -> Mixing:
    if sample.effective_size is not None:
        return Mixing(sample.effective_size, math.nan)
    return Mixing(*mixing(draws.cpu().numpy()))


def pooled_mixing(by_tree: Sequence[Mixing]) -> Mixing:
    r_hats = [each.r_hat for each in by_tree if not math.isnan(each.r_hat)]
    return Mixing(sum(each.effective_size for each in by_tree), float(np.mean(r_hats)) if r_hats else math.nan)


def doubts_about(
    model: PyroModel, samples: Sequence[Sample], mixings: Mapping[str, Mixing], states: Sequence[str] | None
) -> tuple[Message, ...]:
    """`samples` has one for each tree, and `mixings` are pooled over them."""
    spec, doubts = model.spec, []
    names, count = spec.parameters.names, sum(next(iter(each.sites.values())).numel() for each in samples)
    if divergences := sum(each.divergences for each in samples):
        remedy = Remedy(" Raise ", Argument("warmup"), Remedy(", or give tighter ", Argument("priors")), ".")
        doubts.append(Message(f"NUTS had {divergences} divergent steps, so the draws may be biased.", remedy))
    by_nuts = any(each.method == "nuts" for each in samples)
    if by_nuts and (unmixed := [name for name in names if not mixings[name].r_hat < _WORST_R_HAT]):
        doubts.append(Message(f"R-hat is above {_WORST_R_HAT} for ", in_words(spec, unmixed), ".", _MORE))
    elif (least := min(mixings[name].effective_size for name in names)) < min(_LEAST_SIZE, _LEAST_SHARE * count):
        doubts.append(Message(f"The {count:,} draws are worth only {least:.0f} independent ones.", _MORE))
    if (error := max(each.evidence_error for each in samples)) > _WORST_EVIDENCE_ERROR:
        doubts.append(Message(f"The log evidence of {spec.name} has a standard error of {error:.1f}.", _MORE))
    flat = [name for name, prior in model.priors.items() if isinstance(prior, ImproperUniform)]
    if flat and spec.data.weighted and max(spec.data.log_weights_of_extremes()) > -math.inf:
        trouble = "These weights allow every tip the same state, so the flat prior for {} may have no posterior."
        doubts.append(Message(trouble.format(listed(flat)), Remedy(" Give proper ", Argument("priors"), ".")))
    if far := _far_out_in_default_priors(model, samples[0]):
        instead = Remedy(" Compare it with a fit by maximum likelihood.")
        remedy = Remedy(" Try a wider one, with ", Argument("priors", of="posterior"), ".", otherwise=instead)
        trouble = " far out in the tail of the default prior, which therefore pulls on the posterior."
        doubts.append(Message(f"Under {spec.name}, the data put ", in_words(spec, far), trouble, remedy))
    return tuple(doubt.with_states(states) for doubt in doubts)


def _far_out_in_default_priors(model: PyroModel, sample: Sample) -> list[str]:
    """A uniform prior has no tail."""
    far = []

    def choose(site: Site, parameter: Parameter, earlier: Values) -> Tensor:
        draws = sample.sites[site.name]
        if site.name not in model.priors and not isinstance(site.prior, Uniform):
            below = float(site.prior.cdf(draws).median())
            is_low = below < _FAR_TAIL and not isinstance(site.prior, HalfNormal)
            if is_low or below > 1 - _FAR_TAIL:
                far.append(parameter.name)
        return draws

    model.walk(choose)
    return far
