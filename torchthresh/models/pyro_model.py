"""Any spec, with priors, as a Pyro model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from torchthresh.messages import DataWarning, listed, suggestion, warn
from torchthresh.models.covariates.separation import separating, separation
from torchthresh.models.data import Data
from torchthresh.models.parameters import Bijection, Parameter, Values
from torchthresh.models.spec import Distribution, ModelSpec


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
            support = defaults[owners[name].name].prior.support
            return dist.ImproperUniform(constraints.positive if support is constraints.nonnegative else support, (), ())
        if not isinstance(prior, TorchDistributionMixin) or prior.batch_shape or prior.event_shape:
            raise ValueError(
                f"The prior for {name!r} must be 'flat', or a pyro.distributions distribution of one number, "
                f"not {prior!r:.60}."
            )
        return prior


def warn_if_mostly_prior(data: Data) -> None:
    """For states whose likelihood has no finite optimum."""
    if slopes := separating(data):
        warn(separation(slopes) + " The size of its slope comes from the prior.", DataWarning)
    if data.allowed.all(0).any() and not data.weighted:
        warn("The trait has only one observed state, so the posterior is mostly the prior.", DataWarning)


def _described(prior: Any) -> str:
    if isinstance(prior, dist.ImproperUniform):
        return "flat"
    names = [name for name in prior.arg_constraints if name in ("loc", "scale", "low", "high") or name in vars(prior)]
    return f"{type(prior).__name__}({', '.join(f'{float(getattr(prior, name)):.3g}' for name in names)})"
