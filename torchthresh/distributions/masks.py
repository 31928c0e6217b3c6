"""Telling a mask over tips from one over traits.

Pyro's masks, scales and plates act on batch dimensions, and the tips are an event dimension. So one that has an entry
for each tip would repeat the likelihood of the whole tree. Only sizes can tell what was meant. Here a set of *dims*
holds the batch dimensions, counted from the right, whose size is the number of tips.
"""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine import runtime
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from torchthresh.arguments import broadcast, ending_in
from torchthresh.messages import DataWarning, warn

_PLATES_OF_DRAWS = ("num_particles_vectorized", "_num_predictive_samples")


def dims_of(shape: Sequence[int], num_tips: int) -> set[int]:
    return {dim for dim in range(-len(shape), 0) if shape[dim] == num_tips > 1}


def enumerated_dims(num_tips: int) -> set[int]:
    """Those that the model now running has given to the values of enumerated sites."""
    traces = [handler.trace for handler in runtime._PYRO_STACK if isinstance(handler, TraceMessenger)]
    sites: list[Any] = [site for trace in traces for site in trace.nodes.values() if site["type"] == "sample"]
    return {
        dim
        for site in sites
        if (dim := site["infer"].get("_enumerate_dim")) and site["value"].shape[dim - site["fn"].event_dim] == num_tips
    }


def plate_dims(message: Any, num_tips: int) -> set[int]:
    return {plate.dim for plate in message["cond_indep_stack"] if plate.vectorized and plate.size == num_tips}


def plates_like_tips(message: Any, num_tips: int) -> list[Any]:
    """The user's plates whose size, before any subsampling, is the number of tips."""
    return [
        plate
        for plate in message["cond_indep_stack"]
        if plate.vectorized and plate.full_size == num_tips > 1 and plate.name not in _PLATES_OF_DRAWS
    ]


def spans(shape: Sequence[int], plate: Any) -> bool:
    return len(shape) >= -plate.dim and bool(shape[plate.dim] == plate.size)


def meaning(given: set[int], traits: set[int], others: set[int]) -> Literal["batch", "tips", "unclear"]:
    """What a mask or a scale runs over, from its dims, the data's, and those of parameters, plates and enumeration."""
    if given - traits - others:
        return "tips"
    return "unclear" if given - traits else "batch"


def warn_unclear(what: str, num_tips: int) -> None:
    warn(
        f"{what} has {num_tips} entries, which is the number of tips but also that of a batch of parameters, draws or "
        "enumerated values. It is applied to that batch. To leave out tips, set them to NaN in the data.",
        DataWarning,
    )


def warn_if_repeated(shape: Sequence[int], num_tips: int) -> None:
    """A log-likelihood that is computed inside a model is probably for `pyro.factor`, which knows nothing of tips."""
    context = runtime._inspect()
    found = [f"plate {plate.name!r}" for plate in plates_like_tips(context, num_tips) if not spans(shape, plate)]
    for kind in "mask", "scale":
        given = dims_of(getattr(context[kind], "shape", ()), num_tips)
        if given and given - dims_of(shape, num_tips) - plate_dims(context, num_tips) - enumerated_dims(num_tips):
            found.append(f"poutine.{kind}")
    if found:
        warn(
            f"This log-likelihood is that of all {num_tips} tips together, but it is computed inside {found[0]}, which "
            "has an entry for each tip. There, pyro.factor would count it once for each. Move it outside, and set "
            "missing tips to NaN.",
            DataWarning,
        )


class TipMasked(MaskedDistribution):
    """A distribution whose tips are missing where a mask is False.

    Until the data are seen, such a mask could also be one over as many traits as there are tips. So `log_prob` decides.

    Args:
        base: `model`, or a masked form of it.
        certain: Whether the mask is known to be over tips.
    """

    def __init__(self, base: Any, mask: Tensor, model: Any, certain: bool = False) -> None:
        self._tip_mask, self._model, self._certain = mask.bool(), model, certain
        num_tips = model.tree.num_tips
        self._others = dims_of(base.batch_shape, num_tips)
        if runtime.am_i_wrapped():
            self._others |= plate_dims(runtime._inspect(), num_tips) | enumerated_dims(num_tips)
        over_batch = not certain and dims_of(mask.shape, num_tips) <= self._others
        shape = mask.shape if over_batch else mask.shape[: -base.event_dim]
        super().__init__(base.expand(broadcast({"mask": shape, "the parameters": base.batch_shape})), True)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        expanded = copy.copy(self)
        expanded.base_dist = self.base_dist.expand(batch_shape)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def mask(self, mask: Any) -> MaskedDistribution:
        masked = self._model.expand(self.batch_shape).mask(mask)
        if isinstance(masked, TipMasked):
            return TipMasked(self, masked._tip_mask, self._model, masked._certain)
        return MaskedDistribution(self, masked._mask)

    def log_prob(self, value: Any) -> Tensor:
        value = self._as_floats("value", value, rows=False)
        ending_in("value", value, (self._model.tree.num_tips,), "one for each tip")
        mask = self._tip_mask.to(value.device)
        if self._masks_tips(value.shape[: -self.event_dim]):
            return self.base_dist.log_prob(torch.where(mask, value, torch.nan))
        return scale_and_mask(self.base_dist.log_prob(value), mask=mask)

    def log_prob_weights(self, weights: Any) -> Tensor:
        weights = self._as_floats("weights", weights, rows=True)
        mask = self._tip_mask.to(weights.device)
        if self._masks_tips(weights.shape[: -self.event_dim - 1]):
            return self.base_dist.log_prob_weights(torch.where(mask[..., None], weights, 1.0))
        return scale_and_mask(self.base_dist.log_prob_weights(weights), mask=mask)

    def _as_floats(self, name: str, value: Any, rows: bool) -> Tensor:
        """In a type that can hold NaN."""
        placement = self._model.placement
        if not isinstance(value, Tensor):
            return placement.tips(name, value, self._model.tree, rows)
        return value if value.is_floating_point() else value.to(placement.dtype or torch.float64)

    def _masks_tips(self, traits: Sequence[int]) -> bool:
        if self._certain:
            return True
        num_tips = self._model.tree.num_tips
        found = meaning(dims_of(self._tip_mask.shape, num_tips), dims_of(traits, num_tips), self._others)
        if found == "unclear":
            warn_unclear("The mask", num_tips)
        return found == "tips"
