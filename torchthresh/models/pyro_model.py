"""Any spec, with priors, as a Pyro model."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from torchthresh.messages import DataWarning, listed, suggestion, warn
from torchthresh.models.parameters import Bijection, Parameter, Range, Values
from torchthresh.models.spec import Distribution, ModelSpec, NormalPrior

_DRAWS_FOR_MASS = 100_000


class Site(NamedTuple):
    """What has a prior: a parameter, or a quantity from which the parameter follows."""

    name: str
    prior: Any
    to_parameter: Bijection
    words: str = ""


class PyroModel:
    """A Pyro model with a sample site for each parameter. Call it with no arguments.

    Args:
        priors: A distribution, or "flat", for any parameter or site, in place of the default.
    """

    def __init__(self, spec: ModelSpec, priors: Mapping[str, Any] | None = None) -> None:
        self.spec = spec
        self.priors: dict[str, Any] = {}
        """Those that take the place of the defaults."""
        for name, prior in (priors or {}).items():
            self.priors[name] = self._checked(name, prior)

    def __call__(self) -> None:
        self.observe(self.walk(lambda site, *_: pyro.sample(site.name, site.prior)))

    def observe(self, values: Values) -> None:
        data = self.spec.data
        if data.weighted:
            pyro.factor("y", self.spec.log_likelihood(values, validate=dist.is_validation_enabled()))
        else:
            pyro.sample("y", self.spec.distribution(values), obs=data.y)

    def walk(self, choose: Callable[[Site, Parameter, Values], Tensor]) -> Values:
        """The parameters' values. `choose` gives each site's in turn, from the values of the parameters before it."""
        values: Values = {}
        for parameter in self.spec.parameters:
            site = self._site(parameter, values)
            values[parameter.name] = site.to_parameter(choose(site, parameter, values))
        return values

    def parameters(self, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From values of the sites to the parameters that `fit` reports. They may be batched."""
        values = self.walk(lambda site, *_: torch.as_tensor(sites[site.name]))
        return {name: values[name] for name in sorted(values, key=lambda name: name != "root_mean")}

    def distribution(self, sites: Mapping[str, Tensor], validate_args: bool | None = None) -> Distribution:
        """The trait's distribution at values of the sites."""
        return self.spec.distribution(self.parameters(sites), validate_args)

    def with_root_integrated(self, values: Values) -> tuple[ModelSpec, Values]:
        """If the spec can integrate its root out under these priors, that spec and the values for it.

        The values that it changes are then those of the root's prior, rather than draws.
        """
        normals = {}
        for name in self.spec.parameters.names:
            site = self._site(self.spec.parameters[name], values)
            if isinstance(site.prior, dist.Normal):
                mean, variance = (each.to(values[name]) for each in (site.prior.mean, site.prior.variance))
                normals[name] = NormalPrior(
                    site.to_parameter(mean), variance, name not in self.priors and site.name not in self.priors
                )
        return self.spec.with_root_integrated(values, normals)

    def sites(self) -> dict[str, Site]:
        """By the parameter's name. A prior that depends on other parameters is for moderate values of them."""
        parameters = self.spec.parameters
        values = parameters.values(parameters.starts()[-1])
        earlier = [dict(list(values.items())[:count]) for count in range(len(values))]
        return {each.name: self._site(each, before) for each, before in zip(parameters, earlier, strict=True)}

    def describe_priors(self) -> dict[str, str]:
        """Each site's prior, in words."""
        return {site.name: site.words or _described(site.prior) for site in self.sites().values()}

    def _site(self, parameter: Parameter, earlier: Values) -> Site:
        if parameter.name in self.priors:
            return Site(parameter.name, self.priors[parameter.name], Bijection())
        family, arguments, name, to_parameter, words = parameter.prior(earlier)
        if name in self.priors:
            return Site(name, self.priors[name], to_parameter or Bijection())
        tensors = [torch.as_tensor(each, dtype=torch.float64, device=self.spec.data.y.device) for each in arguments]
        prior = getattr(dist, family)(*tensors, validate_args=False)
        if not any(isinstance(each, Tensor) for each in arguments):
            words = ""
        if to_parameter is None or name is None:
            return Site(parameter.name, prior, Bijection(), words)
        return Site(name, prior, to_parameter, words)

    def _checked(self, name: str, prior: Any) -> Any:
        parameters = self.spec.parameters
        values, defaults = parameters.values(parameters.starts()[-1]), self.sites()
        owners = {each.name: each for each in parameters} | {each.prior(values).site: each for each in parameters}
        if name is None or name not in owners:
            names = [site.name for site in defaults.values()]
            raise ValueError(
                f"priors names {name!r}, which is not a site.{suggestion(str(name), names)} "
                f"The sites are {listed(names, 20)}."
            )
        if isinstance(prior, str) and prior == "flat":
            default = defaults[owners[name].name].prior
            if isinstance(default, dist.LogNormal) and math.isfinite(owners[name].limits[1]):
                raise ValueError(
                    f"A flat prior for {name!r} has no posterior, since the likelihood levels off as it grows. "
                    "Give it a distribution, such as a wide LogNormal."
                )
            support = default.support
            return dist.ImproperUniform(constraints.positive if support is constraints.nonnegative else support, (), ())
        if not isinstance(prior, TorchDistributionMixin) or prior.batch_shape or prior.event_shape:
            raise ValueError(
                f"The prior for {name!r} must be 'flat', or a pyro.distributions distribution of one number, "
                f"not {prior!r:.60}."
            )
        if prior.support.is_discrete:
            raise ValueError(f"The prior for {name!r} must be continuous, unlike {type(prior).__name__}.")
        low, high = owners[name].domain
        if (mass := mass_within(Site(name, prior, Bijection()), owners[name])) == 0:
            raise ValueError(f"The prior for {name!r} must give some weight to its range, from {low:g} to {high:g}.")
        if mass < 0.99:
            warn(
                f"The prior for {name!r} has {1 - mass:.0%} of its weight outside the range from {low:g} to {high:g}, "
                "and is cut to that range.",
                DataWarning,
            )
        return prior


def site_range(site: Site, parameter: Parameter) -> Range:
    """Where both the prior and the model are defined."""
    support = site.prior.support
    low, high = float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))
    return max(low, parameter.domain[0]), min(high, parameter.domain[1])


def mass_within(site: Site, parameter: Parameter) -> float:
    """The share of a prior for which the model is defined."""
    (low, high), support = site_range(site, parameter), site.prior.support
    cuts_low = low > getattr(support, "lower_bound", -math.inf)
    cuts_high = high < getattr(support, "upper_bound", math.inf)
    if not (cuts_low or cuts_high) or isinstance(site.prior, dist.ImproperUniform):
        return 1.0
    if low >= high:
        return 0.0
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        draws = site.prior.sample((_DRAWS_FOR_MASS,))  # Not every distribution has a cdf.
    return float(((low <= draws) & (draws <= high)).double().mean())


def _described(prior: Any) -> str:
    if isinstance(prior, dist.ImproperUniform):
        return "flat"
    names = [name for name in prior.arg_constraints if name in ("loc", "scale", "low", "high") or name in vars(prior)]
    return f"{type(prior).__name__}({', '.join(f'{float(getattr(prior, name)):.3g}' for name in names)})"
