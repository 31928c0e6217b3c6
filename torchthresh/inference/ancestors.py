"""Ancestors averaged over draws of a model's parameters, a few draws at a time so that memory stays bounded."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.histories.sources import Source, pooled
from torchthresh.inference.sampling.thinning import stratified
from torchthresh.io.nodes import Context
from torchthresh.messages import alike, collected, pass_on
from torchthresh.models.parameters import Values
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.spec import ModelSpec
from torchthresh.progress import progress_if_slow, step_done

_NODES_AT_ONCE, _FEWEST_FOR_ONE = 2**16, 24
# An error of this size is far below that from the number of draws.
_TOLERANCE = 1e-4
_FIELDS = "mean", "variance", "state_probs", "hidden_probs"


class Part(NamedTuple):
    """Some draws of one model's parameters, and the share of the posterior that they stand for."""

    spec: ModelSpec
    values: Values
    weight: float

    def ancestors(self) -> Any:
        step_done()
        return self.spec.ancestors(self.values)


class Average(NamedTuple):
    """A field is None unless every model has it."""

    mean: Tensor | None
    variance: Tensor | None
    state_probs: Tensor | None
    hidden_probs: Tensor | None
    context: Context
    map_source: Source | None


@contextmanager
def _averaging() -> Iterator[None]:
    """With progress if it is slow. Of warnings that differ only in their numbers, the first is given."""
    with torch.no_grad(), progress_if_slow("Averaging ancestors"), collected() as notes:
        yield
    pass_on(first for first, *_ in alike(notes))


def parts_of(model: PyroModel, samples: Values, count: int, weight: float = 1.0) -> list[Part]:
    """About `count` of the draws. A root with a normal prior is integrated out exactly, and needs none of its own."""
    values = {name: draws.flatten() for name, draws in samples.items()}
    _, integrated = model.with_root_integrated(values)
    varying = [each for name, each in integrated.items() if each is values[name]]
    points = np.array([each.cpu().numpy() for each in varying]).reshape(len(varying), -1 if varying else 1).T
    # Evenly spread draws of one parameter do as well as many more of several.
    count = min(count if len(varying) > 1 else max(count // 3, min(count, _FEWEST_FOR_ONE)), len(points))
    rows = torch.from_numpy(stratified(points, np.ones(len(points)), count, np.random.default_rng(0)))
    parts = []
    for some in rows.split(max(1, _NODES_AT_ONCE // model.spec.data.tree.num_nodes)):
        spec, chosen = model.with_root_integrated({name: each[some.to(each.device)] for name, each in values.items()})
        parts.append(Part(spec.with_tolerance(_TOLERANCE), chosen, weight * len(some) / count))
    return parts


@_averaging()
def average(parts: Sequence[Part]) -> Average:
    """The parts must be on one tree."""
    weights = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)
    sums, sources, contexts = dict[str, list[Tensor]](), [], []
    for weight, found in zip(weights, map(Part.ancestors, parts), strict=True):
        fields = {name: each for name in _FIELDS if (each := getattr(found, name, None)) is not None}
        if "mean" in fields:  # About one draw's means, so that a large mean costs the variance no digits.
            origin = sums.setdefault("origin", [fields["mean"][0]])[0]
            fields["variance"] = fields["variance"] + (fields["mean"] - origin) ** 2
        for name, by_draw in fields.items():
            sums.setdefault(name, []).append(weight * by_draw.mean(0))
        sources.append(getattr(found, "map_source", None))
        contexts.append(found.context)
    context = contexts[0]._replace(ordered=all(each.ordered for each in contexts))
    if len({each.hidden for each in contexts}) > 1:
        context, sums["hidden_probs"] = context._replace(hidden=()), []
    mean, variance, probs, hidden = (
        torch.stack(sums[name]).sum(0) if len(sums.get(name, ())) == len(parts) else None for name in _FIELDS
    )
    if mean is not None and variance is not None:
        variance = (variance - (mean - origin) ** 2).clamp(min=0.0)
    return Average(mean, variance, probs, hidden, context, pooled(sources, weights, context.tree))


@_averaging()
def averaged_answer(parts: Sequence[Part], question: str, points: Any, nodes: Any) -> Tensor:
    """The mixture's "cdf" or "density"."""
    answers = [part.weight * getattr(part.ancestors(), question)(points, nodes).mean(0) for part in parts]
    return torch.stack(answers).sum(0) / sum(part.weight for part in parts)


@_averaging()
def averaged_quantile(parts: Sequence[Part], probs: Any, nodes: Any) -> Tensor:
    """Near its own quantile, each draw's distribution is taken as the normal one with that quantile and density."""
    quantiles, densities, weights = [], [], []
    for part in parts:
        found = part.ancestors()
        quantiles.append(own := found.quantile(probs, nodes))
        shape = len(own), found.context.tree.num_nodes if nodes is None else np.size(nodes), -1
        chosen = None if nodes is None else np.atleast_1d(nodes)
        densities.append(found.density(own.reshape(shape), chosen).reshape(own.shape))
        weights.append(own.new_full((len(own),), part.weight / len(own)))
    own, shares = torch.cat(quantiles), torch.cat(weights) / sum(part.weight for part in parts)
    wanted = torch.as_tensor(probs).to(own)
    z = torch.special.ndtri(wanted)
    slopes = (torch.cat(densities) * math.sqrt(2 * math.pi) * (z**2 / 2).exp()).nan_to_num(0.0, posinf=1e300)
    slopes = torch.where(slopes > 0, slopes, 1e300)  # A value that is known exactly has no density.
    low, high = own.amin(0), own.amax(0)
    for _ in range(24):
        middle = (low + high) / 2
        below = torch.tensordot(shares, torch.special.ndtr(z + (middle - own) * slopes), 1) < wanted
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return (low + high) / 2
