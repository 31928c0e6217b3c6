"""Where series of many sizes wait between the step that writes them and the step that reads them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchthresh.pruning.schedule import ONE, RESERVED, Links
from torchthresh.pruning.spectral.joint import fused, series


class Shelf:
    """A `Store` with one block for each message. A read cuts or pads each to the size that is wanted there.

    Args:
        sizes: By the first position of each read.
        keep: Whether messages may be read again. If not, each step's are freed once all have been read.
    """

    def __init__(
        self, links: Links, sizes: dict[int, series.Size], keep: bool, device: torch.device, compiled: bool
    ) -> None:
        self._compiled = compiled
        self._sources, self._sizes, self._keep, self._device = links.sources, sizes, keep, device
        self._owner = np.zeros(links.capacity, dtype=np.int64)
        self._wanted = np.bincount(links.sources, minlength=links.capacity)
        self._written: dict[int, Tensor] = {}
        self._unread: dict[int, int] = {}
        self.makers: dict[int, Callable[[], Tensor]] = {}
        """By where they were written: messages that are made anew for each read, since they are large and cheap."""

    def write(self, where: slice, messages: Tensor) -> Tensor:
        self._owner[where] = where.start
        self._written[where.start], self._unread[where.start] = messages, int(self._wanted[where].sum())
        return messages

    def read(self, positions: slice) -> Tensor:
        sources, size = self._sources[positions], self._sizes[positions.start]
        blank = torch.empty if self._compiled and (sources >= RESERVED).all() else torch.zeros
        result = blank((len(sources), *series.shape_of(size)), dtype=torch.complex128, device=self._device)
        if (sources == ONE).any():
            result.view(len(sources), -1)[self._index(np.flatnonzero(sources == ONE)), 0] = 1.0
        owners = self._owner[sources]
        for owner in np.unique(owners[sources >= RESERVED]).tolist():
            places = np.flatnonzero(owners == owner)
            messages = self.makers[owner]() if owner in self.makers else self._written[owner]
            if self._compiled:
                fused.copy_rows(messages, sources[places] - owner, result, places)
            else:
                into, rows = self._index(places), self._index(sources[places] - owner)
                for part in series.shared_parts(series.size_of(messages), size):
                    result[into, *part] = messages[rows, *part]
            self._unread[owner] -= len(places)
            if not (self._keep or self._unread[owner]):
                del self._written[owner]
        return result

    def clear(self) -> None:
        """The makers refer to their rule, so without this the messages would wait for the garbage collector."""
        self.makers, self._written = {}, {}

    def _index(self, rows: np.ndarray) -> slice | Tensor:
        """A slice where one will do, which saves a copy."""
        if len(rows) == 1 or (rows[1:] - rows[:-1] == 1).all():
            return slice(int(rows[0]), int(rows[-1]) + 1)
        return torch.from_numpy(rows).to(self._device)
