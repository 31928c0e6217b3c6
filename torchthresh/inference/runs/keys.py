"""The keys under which results are kept: hashes of everything that goes into a fit."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchthresh.inference.runs.jobs import Job, as_array
from torchthresh.messages import collected
from torchthresh.models.building import check_informative
from torchthresh.models.covariates.coding import prepare
from torchthresh.models.table import model_named
from torchthresh.tree import Tree


def keys_of(jobs: Sequence[Job]) -> list[str]:
    digests: dict[int, bytes] = {}

    def digest(value: Any) -> bytes:
        """Jobs share their trees, traits and covariates, so each is hashed once."""
        if id(value) not in digests:
            digests[id(value)] = _hash(value).digest()
        return digests[id(value)]

    keys = []
    for job in jobs:
        options = {name: digest(job.options[name]) for name in sorted(job.options)}
        keys.append(_hash([digest(job.tree), digest(job.y), job.model, options]).hexdigest())
    return keys


def _hash(value: Any) -> Any:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest


def _pieces(value: Any) -> Iterator[bytes]:
    """Collections are taken apart, in order, since their `repr` rounds numbers and leaves out items."""
    if isinstance(value, torch.Tensor):
        value = as_array(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        numbers = np.asarray(value, dtype="<f8")
        yield f"numbers {value.shape}".encode()
        yield np.where(np.isnan(numbers), np.nan, numbers).tobytes()  # There is more than one NaN.
    elif (found := _parts(value)) is not None:
        kind, parts = found
        yield f"{kind} {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part)
    else:
        # A covariate's levels are told apart by their `str`.
        yield ascii([value.item() if isinstance(value, np.generic) else value, str(value)]).encode()


def _parts(value: Any) -> tuple[str, Sequence[Any]] | None:
    if isinstance(value, str | bytes | np.generic):
        return None
    if isinstance(value, Tree):
        return "tree", [value.parents, value.branch_lengths, value.tip_names]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    if hasattr(value, "iloc") and value.ndim == 2:
        return "table", list(value.items())
    if hasattr(value, "iloc"):
        return "series", [value.name, list(value.index), str(value.dtype), value.array]
    if hasattr(value, "categories"):
        return "categories", [list(value.categories), value.ordered, value.codes]
    if isinstance(value, np.ndarray):
        return f"array {value.dtype.kind} {value.shape}", list(value.flat)
    if hasattr(value, "__array__"):
        return "array-like", [np.asarray(value)]
    return ("sequence", value) if isinstance(value, Sequence) else None


def first_key(job: Job) -> str | None:
    """The key that version 0.1.0 gave a job, unless that was made from a `repr` which may have left something out."""
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().numpy()
        if hasattr(value, "iloc"):
            value = [list(value.index), value.to_csv(float_format="%.17g"), str(value.dtypes)]
        if isinstance(value, dict):
            value = sorted(value.items())
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            digest.update(repr(value.shape).encode() + np.nan_to_num(value.astype("<f8"), nan=np.inf).tobytes())
        elif isinstance(value, list | tuple | np.ndarray):
            digest.update(f"[{len(value)}".encode())
            for item in value:
                feed(item)
        elif _repr_is_whole(value):
            digest.update(repr(value).encode() + b"\0")
        else:
            raise TypeError("A collection that was hashed by its repr.")

    try:
        feed([job.tree.parents, job.tree.branch_lengths, "\0".join(job.tree.tip_names), job.y, job.model, job.options])
    except (TypeError, ValueError):
        return None
    return digest.hexdigest()


def _repr_is_whole(value: Any) -> bool:
    if type(value).__module__.startswith("pandas"):
        return "..." not in repr(value)
    return isinstance(value, range) or _parts(value) is None


def answers(job: Job, result: dict[str, Any]) -> bool:
    """Whether a result found under `first_key` is this job's.

    That key misses how covariates are coded: their order, that of their categories, and whether a blank is a category
    or is missing. The names of the result's slopes, and its count of tips, show all of those.
    """
    if "covariates" not in job.options or isinstance(job.y, ValueError):
        return True
    model = model_named(job.model)
    try:
        with collected():
            data = prepare(job.tree, job.y, job.options["covariates"], model.response)
            if "error" in result:
                check_informative(model, data)
    except ValueError as error:
        return result.get("error") == str(error)
    if "error" in result:  # It has no slopes to tell by, so it stands only if there is one way to code them.
        return data.design.slopes == tuple(data.design.terms)
    levels = tuple(f"{term}[" for term in data.design.terms)
    slopes = [name for name in result["params"] if name in data.design.terms or name.startswith(levels)]
    return tuple(slopes) == data.design.slopes and result.get("num_observed") == int(data.observed.sum())
