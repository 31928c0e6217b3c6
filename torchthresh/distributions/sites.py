"""A sample site whose distribution is over tips: its data, and the masks, scales and plates around it."""

from typing import Any, NamedTuple

from pyro.distributions import MaskedDistribution
from torch import Tensor

from torchthresh.distributions.base import PhyloDistribution
from torchthresh.distributions.masks import (
    TipMasked,
    dims_of,
    enumerated_dims,
    meaning,
    plate_dims,
    plates_like_tips,
    spans,
    warn_unclear,
)
from torchthresh.messages import DataWarning, warn

_USE_NAN = "To leave out tips, set them to NaN in the data."


class _Unwrapped(NamedTuple):
    model: PhyloDistribution
    wrappers: list[Any]
    """Such as `to_event` and `mask` make, from the outermost in."""

    @property
    def only_masked(self) -> bool:
        return all(isinstance(each, MaskedDistribution) for each in self.wrappers)

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        """The site's batch shape before any plate expanded it."""
        outermost = self.wrappers[0] if self.wrappers else self.model
        shape, absorbed = self.model.unexpanded_shape, len(self.model.batch_shape) - len(outermost.batch_shape)
        return tuple(shape[:-absorbed] if absorbed > 0 else shape)


def _unwrapped(distribution: Any) -> _Unwrapped | None:
    wrappers = []
    while not isinstance(distribution, PhyloDistribution):
        wrappers.append(distribution)
        held = getattr(distribution, "__dict__", {})
        distribution = held.get("base_dist", held.get("_component_distribution"))
        if distribution is None:
            return None
    return _Unwrapped(distribution, wrappers)


def is_over_tips(distribution: Any) -> bool:
    """Whether it is one of this package's, or one of those in Pyro's wrappers."""
    return _unwrapped(distribution) is not None


def prepare_site(site: Any) -> None:
    """Make a site mean what its author meant, or raise. Sites of other distributions are not touched."""
    if (found := _unwrapped(site["fn"])) is None:
        return
    model, distribution = found.model, site["fn"]
    if site["value"] is not None and not isinstance(site["value"], Tensor):
        site["value"] = model.placement.tips(f"obs at site {site['name']!r}", site["value"], model.tree)
    observed = site["is_observed"] and site["value"] is not None
    traits = site["value"].shape[: -distribution.event_dim] if observed else distribution.batch_shape
    num_tips = model.tree.num_tips
    for plate in plates_like_tips(site, num_tips):
        if not (observed and spans(traits, plate)):
            _check_plate(site, plate, observed, spans(found.parameter_shape, plate))

    def runs_over(what: str, given: Any, batch_shape: Any) -> str:
        if not (dims := dims_of(getattr(given, "shape", ()), num_tips)):
            return "batch"
        others = dims_of(batch_shape, num_tips) | plate_dims(site, num_tips) | enumerated_dims(num_tips)
        if (answer := meaning(dims, dims_of(traits, num_tips), others)) == "unclear":
            warn_unclear(f"At site {site['name']!r}, {what}", num_tips)
        return answer

    if runs_over("the scale", site["scale"], distribution.batch_shape) == "tips":
        raise ValueError(
            f"Site {site['name']!r} has a scale for each tip, but the tips share one likelihood, which has no term for "
            f"each. Scale whole traits. To trust a tip less, give it a tip_variance. {_USE_NAN}"
        )
    for wrapper in found.wrappers:
        masks_the_site = isinstance(wrapper, MaskedDistribution) and wrapper.event_dim == distribution.event_dim
        if masks_the_site and runs_over("the mask", _as_given(wrapper._mask), found.parameter_shape) == "tips":
            raise ValueError(_misplaced_mask(site))
    if runs_over("the mask", site["mask"], distribution.batch_shape) == "tips":
        _mask_tips(site, found)


def _as_given(mask: Tensor | bool) -> Tensor | bool:
    """A distribution's mask, without the dimensions that Pyro has expanded it along."""
    if isinstance(mask, bool):
        return mask
    return mask[tuple(slice(None) if step else slice(1) for step in mask.stride())]


def _check_plate(site: Any, plate: Any, observed: bool, parameters_vary: bool) -> None:
    """A plate that is as large as the tips are many, with no row of data for each of its elements."""
    where = f"Site {site['name']!r} is inside plate {plate.name!r}, whose size is the number of tips, {plate.full_size}"
    remedy = "Tips are not independent, and cannot be subsampled: move the site out of a plate over tips."
    if observed and not parameters_vary:
        raise ValueError(
            f"{where}, so the likelihood of the whole tree would be counted that many times. {remedy} "
            "In a plate over traits, obs needs a row for each."
        )
    if observed:
        warn(f"{where}, so the same data are counted that many times. {remedy}", DataWarning)
    elif not parameters_vary and "trait" not in plate.name.lower():
        warn(f"{where}, so it draws that many whole traits. {remedy} Or, name the plate 'traits'.", DataWarning)


def _mask_tips(site: Any, found: _Unwrapped) -> None:
    # Pyro splits a site with an obs_mask in two, and would draw the second half without regard to the first.
    if site["name"].endswith("_unobserved") and not site["is_observed"]:
        raise ValueError(
            f"Site {site['name'].removesuffix('_unobserved')!r} has an obs_mask over tips, but Pyro can impute only "
            "whole traits. Write obs=y.where(mask, torch.nan), which sums the missing tips out exactly; "
            "ancestral(y) then predicts them."
        )
    if not found.only_masked or site["mask"].shape[-1] != found.model.tree.num_tips:
        raise ValueError(_misplaced_mask(site))
    site["fn"] = TipMasked(site["fn"], site["mask"], found.model, certain=True)
    site["mask"] = None


def _misplaced_mask(site: Any) -> str:
    return (
        f"Site {site['name']!r} has a mask with an entry for each tip, which would count the likelihood of the whole "
        f"tree once for each. Such a mask must end in the tips, and come before to_event or a transform. {_USE_NAN}"
    )
