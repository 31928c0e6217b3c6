"""One fit of many, and the form in which it travels to a worker."""

import io
import json
import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchthresh import __version__
from torchthresh.inference.runs.journal import Entry
from torchthresh.io.output import to_json
from torchthresh.messages import collected
from torchthresh.remedies import Message
from torchthresh.tree import Tree


class Job(NamedTuple):
    tree: Tree
    y: Any
    """Or the `ValueError` that kept the trait from being read."""
    model: str
    options: dict[str, Any]
    work: Callable[["Job"], dict[str, Any]] | None = None
    """What gives the result as plain values. It must be a module's function, so that it can be pickled."""


def run_job(job: Job) -> Entry:
    """The result is that of its work, or its `error`; and its `warnings`."""
    assert job.work is not None
    with collected() as notes:
        try:
            if isinstance(job.y, ValueError):
                raise job.y
            result = job.work(job)
        except ValueError as error:
            result = {"error": Message(error)}
    result |= {"warnings": [[type(note).__name__, Message(note)] for note in notes]}
    texts = [result.get("error"), *(text for _, text in result["warnings"])]
    if parts := {text: text.to_json() for text in texts if isinstance(text, Message) and not text.is_plain}:
        result["messages"] = parts
    # Through JSON and back, so that a result is the same whether it is new or was read from a journal.
    return Entry(json.loads(to_json(result)), __version__)


def with_messages(result: dict[str, Any]) -> dict[str, Any]:
    """A job's result, with its error and warnings as the messages that they were."""
    result = dict(result)
    parts = result.pop("messages", {})

    def message(text: str) -> Message:
        return Message.from_json(parts.get(text, [text]))

    if "error" in result:
        result["error"] = message(result["error"])
    return result | {"warnings": [[category, message(text)] for category, text in result["warnings"]]}


def packed(job: Job) -> bytes:
    """Given a tensor, a process pool would move it to shared memory, and hold a file open for it."""
    content = io.BytesIO()
    _Packer(content, protocol=5).dump(job)
    return content.getvalue()


def run_packed(content: bytes, attempt: int) -> Entry:
    """`attempt` makes a retry a new task. Dask would answer the same task with the same failure."""
    return run_job(pickle.loads(content))


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """NumPy lacks some of torch's floating types, and float64 holds them all."""
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return _as_tensor, (as_array(value), value.dtype, str(value.device))
        if isinstance(value, Mapping):  # Not every kind can be pickled.
            return dict, (list(value.items()),)
        return NotImplemented


def _as_tensor(array: np.ndarray, dtype: torch.dtype, device: str) -> torch.Tensor:
    return torch.tensor(array, dtype=dtype, device=device)
