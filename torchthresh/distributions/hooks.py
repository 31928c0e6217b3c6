"""The steps of Pyro's that are wrapped when this package's distributions load.

Pyro never shows a distribution its site's mask or scale, nor the types of the other sites, and has no hook that does.

A model with no tree runs exactly as it does without this package. A trace *has a tree* if one of the package's
distributions is at a site, or was used while the trace was recorded or scored. So that covers a log-likelihood given to
`pyro.factor`, and a distribution of the user's that holds one of ours.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any
from weakref import WeakSet

import torch
from pyro.infer import TraceEnum_ELBO, TraceTMC_ELBO
from pyro.poutine import Trace, runtime
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.util import ignore_jit_warnings

from torchthresh.arguments import Placement
from torchthresh.distributions.sites import is_over_tips, prepare_site

_HAS_TREE = "torchthresh_has_tree"
"""The key that marks a site. Pyro copies a trace before it sums, and only the sites survive that."""
_used_tree: WeakSet[Trace] = WeakSet()
_being_scored: ContextVar[Trace | None] = ContextVar("being_scored", default=None)


def install() -> None:
    # Every tensor that a distribution takes or hands out passes through one of these two.
    Placement.of = staticmethod(_noting_tree(Placement.of))  # type: ignore[method-assign]
    Placement.result = _noting_tree(Placement.result)  # type: ignore[method-assign]
    Trace.compute_log_prob = _scoring(Trace.compute_log_prob)  # type: ignore[method-assign]
    Trace.compute_score_parts = _scoring(Trace.compute_score_parts)  # type: ignore[method-assign]
    runtime.default_process_message = _preparing_sites(runtime.default_process_message)
    Trace.pack_tensors = _packing_in_one_type(Trace.pack_tensors)  # type: ignore[method-assign]
    for elbo in TraceEnum_ELBO, TraceTMC_ELBO:
        elbo._get_trace = _tracing_in_one_type(elbo._get_trace)  # type: ignore[method-assign]


def _being_recorded() -> list[Trace]:
    return [handler.trace for handler in runtime._PYRO_STACK if isinstance(handler, TraceMessenger)]


def _noting_tree(use: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(use)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if runtime.am_i_wrapped():
            _used_tree.update(_being_recorded())
        if (trace := _being_scored.get()) is not None:
            _used_tree.add(trace)
        return use(*args, **kwargs)

    return wrapped


def _scoring(score: Callable[..., None]) -> Callable[..., None]:
    """Pyro calls the sites' `log_prob` in this step, after the model has returned."""

    @wraps(score)
    def wrapped(self: Trace, *args: Any, **kwargs: Any) -> None:
        token = _being_scored.set(self)
        try:
            score(self, *args, **kwargs)
        finally:
            _being_scored.reset(token)
        if self in _used_tree:
            for site in _scored_sites(self):
                site[_HAS_TREE] = True

    return wrapped


def _preparing_sites(process: Callable[..., None]) -> Callable[..., None]:
    """This step comes after every handler has had its say on a site, and before any records it."""

    @wraps(process)
    def wrapped(msg: Any) -> None:
        if msg["type"] == "sample":
            with ignore_jit_warnings():
                prepare_site(msg)
        process(msg)
        if msg["type"] == "sample" and any(trace in _used_tree for trace in _being_recorded()):
            msg[_HAS_TREE] = True

    return wrapped


def _packing_in_one_type(pack: Callable[..., None]) -> Callable[..., None]:
    """Every kind of enumeration packs the model's trace before it sums."""

    @wraps(pack)
    def wrapped(self: Trace, *args: Any, **kwargs: Any) -> None:
        _widen(self)
        pack(self, *args, **kwargs)

    return wrapped


def _tracing_in_one_type(get_traces: Callable[..., Any]) -> Callable[..., Any]:
    """An ELBO also multiplies the guide's terms by the model's."""

    @wraps(get_traces)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        model, guide = get_traces(*args, **kwargs)
        if _widen(model, guide):
            guide.pack_tensors()
            model.pack_tensors(guide.plate_to_symbol)
        return model, guide

    return wrapped


def _scored_sites(*traces: Trace) -> list[Any]:
    return [site for trace in traces for site in trace.nodes.values() if "unscaled_log_prob" in site]


def _widen(*traces: Trace) -> bool:
    """If a trace has a tree, and log probabilities are in both float32 and float64, make them all float64, and say so.

    Enumeration contracts them by `einsum`, which refuses a mixture. Rounding the others would cost a large
    log-likelihood its digits.
    """
    sites = _scored_sites(*traces)
    if not {site["unscaled_log_prob"].dtype for site in sites} >= {torch.float32, torch.float64}:
        return False
    if not any(_HAS_TREE in site or is_over_tips(site["fn"]) for site in sites):
        return False
    for site in sites:
        site["unscaled_log_prob"] = site["unscaled_log_prob"].double()
        site["log_prob"] = site["log_prob"].double()
        if "score_parts" in site:
            parts = [part.double() if isinstance(part, torch.Tensor) else part for part in site["score_parts"]]
            site["score_parts"] = site["score_parts"]._make(parts)
    return True
