"""Turning the arguments of a model into float64 tensors on one device, and checking them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.ops.provenance import ProvenanceTensor, detach_provenance, get_provenance, track_provenance
from torch import Tensor

from torchthresh.remedies import Argument, Message
from torchthresh.tree import Tree
from torchthresh.tree.matching import in_tip_order

Value = float | Tensor | np.ndarray | Sequence[Any]


class Domain(NamedTuple):
    """The values that an argument may take."""

    description: str
    holds: Callable[[Tensor], Tensor]

    def check(self, name: str, value: Tensor) -> None:
        valid = self.holds(value)
        # Unlike bool(valid.all()), this works under vmap. torch.distributions validates in the same way.
        if not torch._is_all_true(valid):
            raise ValueError(Message(Argument(name), f" must be {self.description}{_example(value, valid)}."))


REAL = Domain("finite", torch.isfinite)
POSITIVE = Domain("finite and above 0", lambda value: value.isfinite() & (value > 0))
NONNEGATIVE = Domain("finite and at least 0", lambda value: value.isfinite() & (value >= 0))
SHARE = Domain("from 0 to 1", lambda value: (value >= 0) & (value <= 1))
INCREASING = Domain("finite and increasing", lambda value: value.isfinite().all(-1) & (value.diff(dim=-1) > 0).all(-1))


def _example(value: Tensor, valid: Tensor) -> str:
    try:
        return f", not {value.detach()[~valid][0].tolist()}"
    except RuntimeError:  # Under vmap, values cannot be read.
        return ""


class Placement(NamedTuple):
    """Where results go: the device of the tensors given, and their widest floating type if they have one."""

    device: torch.device
    dtype: torch.dtype | None
    copying: bool = False
    """Whether tensors are copied, so that later changes in place do not reach them."""
    provenance: frozenset[Any] = frozenset()
    """The sample sites that Pyro has traced the tensors to. `tensor` takes this off, and `result` puts it back."""

    @classmethod
    def of(cls, values: Iterable[Any]) -> "Placement":
        device, dtype = None, None
        provenance: frozenset[Any] = frozenset()
        for tensor in _tensors_in(values):
            if isinstance(tensor, ProvenanceTensor):
                provenance |= get_provenance(tensor)
            if device is None or device.type == "cpu":
                device = tensor.device
            if tensor.is_floating_point():
                dtype = tensor.dtype if dtype is None else torch.promote_types(dtype, tensor.dtype)
        device = torch.get_default_device() if device is None else device
        if device.type == "mps":
            raise ValueError(
                "torchthresh works in float64, which Apple's MPS device does not have. Move the data and the "
                "parameters to the CPU with .cpu(); gradients flow back through that."
            )
        return cls(device, dtype, False, provenance)

    def tensor(self, name: str, value: Any) -> Tensor:
        """`value` in float64 on the device. Sequences that hold tensors become the last dimensions."""
        if isinstance(value, Tensor):
            if isinstance(value, ProvenanceTensor):
                value = detach_provenance(value)
            return value.to(self.device, torch.float64, copy=self.copying)
        if any(True for _ in _tensors_in([value])):
            return torch.stack(
                torch.broadcast_tensors(*(self.tensor(name, item) for item in value)), dim=-_nesting(value)
            )
        if isinstance(value, float):
            return torch.scalar_tensor(value, dtype=torch.float64, device=self.device)
        try:
            if value is None or isinstance(value, str):
                raise TypeError
            return torch.tensor(as_floats(value), device=self.device)
        except (TypeError, ValueError):
            raise ValueError(
                Message(Argument(name), f" must be a number or a tensor of numbers, not {value!r:.60}.")
            ) from None

    def tips(self, name: str, value: Any, tree: Tree, rows: bool = False) -> Tensor:
        """Every route from a user's object to the tips: the last dimension, or with `rows` the one before it."""
        return self.tensor(name, value if isinstance(value, Tensor | float) else in_tip_order(name, value, tree, rows))

    def per_tip(self, name: str, value: Any, tree: Tree) -> Tensor:
        """`[..., 1]` or `[..., num_tips]` A parameter with one value for all tips, or one for each."""
        return ending_in(name, self.tips(name, value, tree), (1, tree.num_tips), "one for all tips, or one each")

    def result(self, tensor: Tensor) -> Tensor:
        tensor = tensor.to(self.dtype or torch.float64)
        return track_provenance(tensor, self.provenance) if self.provenance else tensor


def as_floats(value: Any) -> np.ndarray:
    """A new float64 array, with NaN for whatever pandas counts as missing."""
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        import pandas as pd

        cells = np.array(value, dtype=object)
        return np.where(pd.isna(cells), np.nan, cells).astype(np.float64, order="C")


def _nesting(value: Any) -> int:
    return 1 + max(map(_nesting, value), default=0) if isinstance(value, list | tuple) else 0


def _tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def ending_in(name: str, value: Tensor, sizes: tuple[int, ...], meaning: str) -> Tensor:
    """Check the last dimension. A scalar gains one, if a size of 1 is allowed."""
    if value.dim() == 0 and 1 in sizes:
        return value[None]
    if value.dim() == 0 or value.shape[-1] not in sizes:
        hint = f" For a batch of scalars, write {name}[..., None]." if 1 in sizes else ""
        raise ValueError(
            Message(
                Argument(name),
                f" must end in a dimension of size {' or '.join(map(str, sizes))} ({meaning}), "
                f"but has shape {tuple(value.shape)}.{hint}",
            )
        )
    return value


def batch_of(*tensors: Tensor | None) -> torch.Size:
    """The shape that all but the last dimensions of the tensors broadcast to."""
    return torch.broadcast_tensors(*(tensor[..., 0] for tensor in tensors if tensor is not None))[0].shape


def as_rows(tensor: Tensor, batch: Sequence[int]) -> Tensor:
    """A row for each element of the batch."""
    return tensor.expand(*batch, -1).reshape(-1, tensor.shape[-1])


def broadcast(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """Broadcast the batch shapes of named arguments."""
    batched = {name: tuple(map(int, shape)) for name, shape in shapes.items() if len(shape)}
    if not batched:
        return torch.Size()
    try:
        return torch.Size(np.broadcast_shapes(*batched.values()))
    except ValueError:
        described = ", ".join(f"{name} {shape}" for name, shape in batched.items())
        raise ValueError(f"These batch shapes do not broadcast: {described}.") from None


def check_level(level: float) -> float:
    """Gives the probability that a central interval leaves out at each end."""
    if not 0 < level < 1:
        raise ValueError(Message(Argument("level"), f" must be between 0 and 1, such as 0.95, not {level!r}."))
    return (1 - level) / 2


def check_count(name: str, value: object, least: int) -> None:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise ValueError(Message(Argument(name), f" must be a whole number of at least {least}, not {value!r}."))
