"""The steps of Pyro's that are wrapped when this package's distributions load.

Pyro never shows a distribution its site's mask or scale, nor the types of the other sites, and has no hook that does.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from pyro.infer import TraceEnum_ELBO, TraceTMC_ELBO
from pyro.poutine import Trace, runtime
from pyro.util import ignore_jit_warnings

from torchthresh.distributions.sites import prepare_site


def install() -> None:
    runtime.default_process_message = _preparing_sites(runtime.default_process_message)
    Trace.pack_tensors = _packing_in_one_type(Trace.pack_tensors)  # type: ignore[method-assign]
    for elbo in TraceEnum_ELBO, TraceTMC_ELBO:
        elbo._get_trace = _tracing_in_one_type(elbo._get_trace)  # type: ignore[method-assign]


def _preparing_sites(process: Callable[..., None]) -> Callable[..., None]:
    """This step comes after every handler has had its say on a site, and before any records it."""

    @wraps(process)
    def wrapped(msg: Any) -> None:
        if msg["type"] == "sample":
            with ignore_jit_warnings():
                prepare_site(msg)
        process(msg)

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


def _widen(*traces: Trace) -> bool:
    """If some sites' log probabilities are float32 and some float64, make them all float64, and say so.

    Enumeration contracts them by `einsum`, which refuses a mixture. Rounding the others would cost a large
    log-likelihood its digits.
    """
    sites: list[Any] = [site for trace in traces for site in trace.nodes.values() if "unscaled_log_prob" in site]
    if not {site["unscaled_log_prob"].dtype for site in sites} >= {torch.float32, torch.float64}:
        return False
    for site in sites:
        site["unscaled_log_prob"] = site["unscaled_log_prob"].double()
        site["log_prob"] = site["log_prob"].double()
        if "score_parts" in site:
            parts = [part.double() if isinstance(part, torch.Tensor) else part for part in site["score_parts"]]
            site["score_parts"] = site["score_parts"]._make(parts)
    return True
