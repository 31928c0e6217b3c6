"""One fit: from a spec to a `Fit`."""

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torchthresh.inference.diagnose import estimate_from
from torchthresh.inference.optimise.maximise import Optimum, maximise
from torchthresh.inference.runs.jobs import Job
from torchthresh.messages import collected, pass_on, rewritten
from torchthresh.models.building import build_spec
from torchthresh.models.named import NamedModel, Options
from torchthresh.models.spec import ModelSpec
from torchthresh.models.table import model_named
from torchthresh.progress import progress_if_slow
from torchthresh.remedies import Message
from torchthresh.results.fit import Fit
from torchthresh.tree import Tree


def fit_one(
    model: NamedModel,
    tree: Tree,
    y: Any,
    options: Options,
    states: Sequence[str] | None = None,
    errors_unwanted: Container[str] = (),
) -> Fit:
    """`states` are the names that messages, and the fit, give the states."""
    with naming_states(states):
        return fit_spec(build_spec(model, tree, y, options), states, errors_unwanted)


def fit_spec(
    spec: ModelSpec,
    states: Sequence[str] | None = None,
    errors_unwanted: Container[str] = (),
    search: Callable[[ModelSpec], Optimum] | None = None,
) -> Fit:
    """The fit keeps its warnings, so that a saved one can give them again."""
    with progress_if_slow(f"Fitting {spec.name}"):
        optimum = (search or maximise)(spec)
        with collected() as notes:
            mle = estimate_from(optimum, errors_unwanted)
    notes = [type(note)(Message(note).with_states(states)) for note in notes]
    pass_on(notes)
    return Fit.of(mle, notes, optimum.agreements, states)


def fit_job(job: Job) -> dict[str, Any]:
    return fit_one(model_named(job.model), job.tree, job.y, Options(**job.options)).to_dict()


def naming_states(*names: Sequence[str] | None) -> AbstractContextManager[None]:
    """Put each trait's names of states, in place of their numbers, in errors and warnings."""
    return rewritten(lambda message: message.with_states(*names)) if any(names) else nullcontext()
