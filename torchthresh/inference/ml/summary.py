"""From an optimum to a `Fit`: coordinates turned into parameters, the value checked, and whatever is amiss said."""

from dataclasses import replace

import numpy as np

from torchthresh.inference.ml.family import Family
from torchthresh.inference.ml.results import Fit
from torchthresh.inference.ml.search import without_end
from torchthresh.inference.optimisers.bounded import Optimum
from torchthresh.messages import FitWarning, collected, listed, warn


def summarise(model: str, family: Family, optimum: Optimum, errors_matter: bool = True) -> Fit:
    """The fit keeps its warnings, so that a saved one can give them again."""
    with collected() as notes:
        fit = _checked(model, family, optimum, errors_matter)
    for note in notes:
        warn(str(note), type(note))
    return replace(fit, _warnings=tuple((type(note).__name__, str(note)) for note in notes))


def _checked(model: str, family: Family, optimum: Optimum, errors_matter: bool) -> Fit:
    point, data = family.data.y.new_tensor(optimum.point), family.data
    values = family.values(point)
    jacobian = family.jacobian(optimum.point)
    covariance = jacobian @ optimum.covariance @ jacobian.T
    on_bound = tuple(name for name, bound in zip(values, optimum.on_bound, strict=True) if bound)
    log_likelihood = optimum.value if optimum.checked else float(family.log_likelihood(point))
    converged = optimum.converged
    distribution = family.distribution(values, None)
    if not (error := family.error_estimate(distribution)) < 1e-3:
        warn(f"The log-likelihood of {model} has not converged: refining it moves it by {error:.1g}.", FitWarning)
        converged = False
    if endless := without_end(family, optimum._replace(value=log_likelihood)):
        warn(
            f"The likelihood of {model} has no finite optimum: it is as high, or higher, as {listed(endless)} grows or "
            "falls without end. The estimates are only where the search stopped. Check that each state is seen more "
            "often than the weights' rate of error explains, or use regress, whose priors keep them finite.",
            FitWarning,
        )
        converged, covariance = False, np.full_like(covariance, np.nan)
    elif not optimum.converged:
        warn(
            f"The search for the optimum of {model} did not converge. The data may say little about a parameter.",
            FitWarning,
        )
    errors = np.where(optimum.on_bound, np.nan, np.sqrt(covariance.diagonal()))
    for doubt in family.doubts():
        warn(doubt, FitWarning)
    reasons = {name: family.why_on_bound(values, name) for name in on_bound}
    for reason in filter(None, reasons.values()):
        warn(reason, FitWarning)
    if errors_matter and (unexplained := [name for name, reason in reasons.items() if reason is None]):
        warn(
            f"The optimum of {model} is on a bound for {listed(unexplained)}, so no standard error applies there.",
            FitWarning,
        )
    elif errors_matter and not on_bound and optimum.converged and not endless and np.isnan(errors).any():
        warn(f"These data cannot tell the parameters of {model} apart, so they have no standard errors.", FitWarning)
    params = family.grouped({name: float(value) for name, value in values.items()})
    std_errors = family.grouped(dict(zip(values, errors.tolist(), strict=True)))
    return Fit(
        model,
        params,
        std_errors,
        log_likelihood,
        len(values),
        int(data.observed.sum()),
        converged,
        on_bound,
        distribution,
        family,
        optimum.point,
        covariance,
        (),
        *(family.agreement() or (None, None)),
    )
