"""What happens when a test or a profile finds a higher likelihood than the fit's: the search goes on from there."""

from collections.abc import Iterable

from torchthresh.compiled import Floats
from torchthresh.inference.diagnose import Estimate, estimate_from
from torchthresh.inference.optimise.maximise import maximise_from
from torchthresh.messages import FitWarning, warn
from torchthresh.models.spec import ModelSpec


class Higher(str):
    """The text of a warning, with the place that it is about."""

    log_likelihood: float
    values: dict[str, float]


def warn_if_higher(estimate: Estimate, spec: ModelSpec, point: Floats, value: float) -> None:
    """`point` is one of `spec`, which is the estimate's with any parameters held. `Fit` acts on the warning."""
    if value > estimate.log_likelihood + _margin(estimate):
        values = {name: float(each) for name, each in spec.parameters.values(point).items()}
        where = ", ".join(f"{name} = {values[name]:.5g}" for name in spec.fixed or values)
        text = Higher(f"The likelihood is higher at {where} than at the fit, which is therefore not the optimum.")
        text.log_likelihood, text.values = value, values
        warn(text, FitWarning)


def is_of_higher(note: Warning) -> bool:
    return isinstance(note.args[0], Higher)


def refitted(estimate: Estimate, notes: Iterable[Warning]) -> Estimate | None:
    """From the highest point that any of these warnings is about, with the warnings of a fit.

    None if there is no such point, or if it lies beyond a bound and the search gains nothing.
    """
    found = [note.args[0] for note in notes if is_of_higher(note)]
    if not found:
        return None
    start = estimate.spec.parameters.point_of(max(found, key=lambda each: each.log_likelihood).values)
    optimum = maximise_from(estimate.spec, start, estimate.curvature())
    if not optimum.peak.value > estimate.log_likelihood + _margin(estimate) / 2:
        return None
    return estimate_from(optimum._replace(submodels=estimate.submodels))


def _margin(estimate: Estimate) -> float:
    """A smaller rise may be the error of the likelihood, or of the search."""
    return 5e-3 if estimate.spec.hints.expensive else 1e-3
