"""Maps whose states are taken as those of another trait."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchthresh.compiled import Ints
from torchthresh.histories.maps import Maps
from torchthresh.histories.sources import Source


@dataclass(frozen=True, eq=False)
class Relabelled(Source):
    """A change between two states that are seen as the same one is no change."""

    source: Source
    seen_as: Ints
    num_states: int

    @property
    def of_liability(self) -> bool:
        return self.source.of_liability

    def lumped(self, seen_as: Ints) -> Self:
        return replace(self, seen_as=seen_as[self.seen_as], num_states=int(seen_as.max()) + 1)

    def maps(self, count: int) -> list[Maps]:
        return [
            each._replace(
                num_states=self.num_states,
                states=self.seen_as[each.states].astype(each.states.dtype),
                changes=self._events(each.changes),
                path=self._events(each.path),
            )
            for each in self.source.maps(count)
        ]

    def _events(self, events: NDArray[np.void]) -> NDArray[np.void]:
        events = events.copy()
        events["start"], events["end"] = self.seen_as[events["start"]], self.seen_as[events["end"]]
        return np.asarray(events[events["start"] != events["end"]])
