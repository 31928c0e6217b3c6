"""Ancestors averaged over draws of a model's parameters, a few draws at a time so that memory stays bounded."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchthresh.histories.sources import Source, pooled
from torchthresh.inference.sampling.thinning import stratified
from torchthresh.io.nodes import Context
from torchthresh.messages import AccuracyWarning, alike, collected, pass_on, warn
from torchthresh.models.parameters import Values
from torchthresh.models.pyro_model import PyroModel
from torchthresh.models.spec import ModelSpec
from torchthresh.progress import progress_if_slow, step_done
from torchthresh.remedies import Message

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

    def only(self, kept: Tensor) -> "Part":
        values = {name: each[kept] for name, each in self.values.items()}
        spec = self.spec.for_draws(kept)
        return Part(spec, values, self.weight * float(kept.double().mean()))


class Average(NamedTuple):
    """A field is None unless every model has it."""

    mean: Tensor | None
    variance: Tensor | None
    state_probs: Tensor | None
    hidden_probs: Tensor | None
    context: Context
    map_source: Source | None
    parts: list[Part]
    """Without any draws whose ancestors could not be computed."""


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
    sums, sources, contexts, kept = dict[str, list[Tensor]](), [], [], []
    for part, found in _computed(parts):
        kept.append(part)
        fields = {name: each for name in _FIELDS if (each := getattr(found, name, None)) is not None}
        if "mean" in fields:  # About one draw's means, so that a large mean costs the variance no digits.
            origin = sums.setdefault("origin", [fields["mean"][0]])[0]
            fields["variance"] = fields["variance"] + (fields["mean"] - origin) ** 2
        for name, by_draw in fields.items():
            sums.setdefault(name, []).append(part.weight * by_draw.mean(0))
        sources.append(getattr(found, "map_source", None))
        contexts.append(found.context)
    weights = np.array([part.weight for part in kept])
    context = contexts[0]._replace(ordered=all(each.ordered for each in contexts))
    if len({each.hidden for each in contexts}) > 1:
        context, sums["hidden_probs"] = context._replace(hidden=()), []
    mean, variance, probs, hidden = (
        torch.stack(sums[name]).sum(0) / weights.sum() if len(sums.get(name, ())) == len(kept) else None
        for name in _FIELDS
    )
    if mean is not None and variance is not None:
        variance = (variance - (mean - origin) ** 2).clamp(min=0.0)
    return Average(mean, variance, probs, hidden, context, pooled(sources, weights / weights.sum(), context.tree), kept)


def _computed(parts: Sequence[Part]) -> Iterator[tuple[Part, Any]]:
    """Each part with its ancestors. Draws at which those are out of reach, as under an extreme pull, are left out."""
    whole, lost, names = sum(part.weight for part in parts), 0.0, []
    for part in parts:
        with collected() as notes:
            found = part.ancestors()
            fields = [each for name in _FIELDS if (each := getattr(found, name, None)) is not None]
        finite = torch.stack([each.flatten(1).isfinite().all(1) for each in fields]).all(0)
        if finite.all():
            pass_on(notes)
            yield part, found
            continue
        lost += part.weight * float((~finite).double().mean()) / whole
        names.append(part.spec.name)
        if finite.any():
            yield (rest := part.only(finite)), rest.ancestors()
    under = f"Under {', '.join(dict.fromkeys(names))}, the ancestors cannot be computed"
    if lost > 1 - 1e-9:
        raise ValueError(f"{under} at the parameters that these data favour. Use another model.")
    if lost > _TOLERANCE:
        message = f"{under} at extreme parameters that hold {lost:.1%} of the posterior. The average leaves those out."
        warn(message, AccuracyWarning)


def forgotten_root(parts: Sequence[Part]) -> Message | None:
    """A warning, if most of the weight is on a root that the tips have forgotten, but that the model pins down."""
    shares = [part.weight * float(part.spec.forgets_root(part.values).double().mean()) for part in parts]
    if sum(shares) <= sum(part.weight for part in parts) / 2:
        return None
    return Message(
        f"Under {parts[int(np.argmax(shares))].spec.name}, the pull is so strong that the tips have forgotten the "
        "root. It looks well known only because this model starts at its optimum, so do not report it, or the nodes "
        "very near it."
    )


@_averaging()
def averaged_cdf(parts: Sequence[Part], points: Any, nodes: Any) -> Tensor:
    answers = [part.weight * part.ancestors().cdf(points, nodes).mean(0) for part in parts]
    return torch.stack(answers).sum(0) / sum(part.weight for part in parts)


@_averaging()
def averaged_density(parts: Sequence[Part], mean: Tensor, variance: Tensor, points: Any, nodes: Any) -> Tensor:
    """A node that each draw all but fixes, such as a root that is a parameter, gets a kernel estimate.

    Its bandwidth is Silverman's, and the draws are shrunk towards `mean` so that it keeps its `variance`.
    """
    count = sum(len(next(iter(part.values.values()))) for part in parts)
    smoothing, answers = min(1.06 * count**-0.2, 1.0) ** 2, []

    def at_nodes(values: Tensor) -> Tensor:
        chosen = values if nodes is None else values[..., torch.as_tensor(nodes, device=values.device)]
        return chosen[..., None] if np.ndim(points) else chosen

    mean, variance = at_nodes(mean), at_nodes(variance)
    for part in parts:
        found = part.ancestors()
        exact, own = found.density(points, nodes), at_nodes(found.variance)
        centres = mean + (at_nodes(found.mean) - mean) * math.sqrt(1 - smoothing)
        spreads = (smoothing * variance + (1 - smoothing) * own).sqrt()
        kernels = Normal(centres, spreads, validate_args=False).log_prob(torch.as_tensor(points).to(exact)).exp()
        answers.append(part.weight * torch.where(own < smoothing * variance / 4, kernels, exact).mean(0))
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
