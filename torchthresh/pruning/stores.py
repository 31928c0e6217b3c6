"""Where messages wait between the step that writes them and the step that reads them."""

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.schedule import Links
from torchthresh.pruning.transfers import upload


class Buffer:
    """One tensor, written in place. Not for autograd, which would copy all of it at each step.

    Args:
        reserved: `[2, *block]` The blocks `ZEROS` and `ONE`.
    """

    def __init__(self, reserved: Tensor, links: Links) -> None:
        self._sources = upload(links.sources, reserved.device)
        self._blocks = reserved.new_empty((links.capacity, *reserved.shape[1:]))
        self._blocks[: len(reserved)] = reserved

    def write(self, where: slice, messages: Tensor) -> Tensor:
        return self._blocks[where].view(messages.shape).copy_(messages)

    def read(self, positions: slice) -> Tensor:
        return self._blocks.index_select(0, self._sources[positions])


class Tape:
    """Keeps each step's tensor as it is, so that autograd's work stays in proportion to the messages' size."""

    def __init__(self, reserved: Tensor, links: Links) -> None:
        self._links, self._written = links, [reserved]
        self._owner, self._row = np.zeros(links.capacity, dtype=np.int64), np.arange(links.capacity)

    def write(self, where: slice, messages: Tensor) -> Tensor:
        self._owner[where] = len(self._written)
        self._row[where] -= where.start
        self._written.append(messages.reshape(where.stop - where.start, *self._written[0].shape[1:]))
        return messages

    def read(self, positions: slice) -> Tensor:
        if positions.start not in self._links.routes:
            blocks = self._links.sources[positions]
            order = np.argsort(self._owner[blocks], kind="stable")
            owners, counts = np.unique(self._owner[blocks], return_counts=True)
            self._links.routes[positions.start] = (
                owners.tolist(),
                counts.tolist(),
                np.stack([self._row[blocks[order]], np.argsort(order)]),
            )
        owners, counts, table = self._links.routes[positions.start]
        rows, order = upload(table, self._written[0].device)
        pieces = [
            self._written[owner].index_select(0, some) for owner, some in zip(owners, rows.split(counts), strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces).index_select(0, order)
