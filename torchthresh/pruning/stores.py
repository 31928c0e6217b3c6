"""Where messages wait between the step that writes them and the step that reads them."""

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.compiled import Ints


class Buffer:
    """One tensor, written in place. Not for autograd, which would copy all of it at each step.

    Args:
        reserved: `[2, *block]` The blocks `ZEROS` and `ONE`.
        sources: The block that each position of a read fetches.
        capacity: The number of blocks.
    """

    def __init__(self, reserved: Tensor, sources: Ints, capacity: int) -> None:
        self._sources = torch.from_numpy(sources).to(reserved.device)
        self._blocks = reserved.new_empty((capacity, *reserved.shape[1:]))
        self._blocks[: len(reserved)] = reserved

    def write(self, where: slice, messages: Tensor) -> Tensor:
        return self._blocks[where].view(messages.shape).copy_(messages)

    def read(self, positions: slice) -> Tensor:
        return self._blocks.index_select(0, self._sources[positions])


class Tape:
    """Keeps each step's tensor as it is, so that autograd's work stays in proportion to the messages' size."""

    def __init__(self, reserved: Tensor, sources: Ints, capacity: int) -> None:
        self._sources = sources
        self._written = [reserved]
        self._owner, self._row = np.zeros(capacity, dtype=np.int64), np.arange(capacity)

    def write(self, where: slice, messages: Tensor) -> Tensor:
        self._owner[where] = len(self._written)
        self._row[where] -= where.start
        self._written.append(messages.reshape(-1, *self._written[0].shape[1:]))
        return messages

    def read(self, positions: slice) -> Tensor:
        blocks = self._sources[positions]
        owners = self._owner[blocks]
        order = np.argsort(owners, kind="stable")
        distinct, counts = np.unique(owners, return_counts=True)
        device = self._written[0].device
        pieces = torch.from_numpy(self._row[blocks[order]]).to(device).split(counts.tolist())
        gathered = torch.cat([self._written[i].index_select(0, piece) for i, piece in zip(distinct, pieces, strict=True)])
        return gathered.index_select(0, torch.from_numpy(np.argsort(order)).to(device))
