"""Maps whose states are taken as those of another trait."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchthresh.compiled import Ints
from torchthresh.histories.counting import liability_maps
from torchthresh.histories.maps import Maps
from torchthresh.histories.skeleton import Skeleton
from torchthresh.histories.sources import Source


@dataclass(frozen=True, eq=False)
class Relabelled(Source):
    """The source is a liability with no noise. A change between two states that are seen as one is no change."""

    source: Source
    seen_as: Ints
    num_states: int

    def lumped(self, seen_as: Ints) -> Self:
        return replace(self, seen_as=seen_as[self.seen_as], num_states=int(seen_as.max()) + 1)

    def maps(self, count: int) -> list[Maps]:
        return [self._relabelled(each) for each in self.source.maps(count)]

    def _relabelled(self, maps: Maps) -> Maps:
        """The changes are counted again, since a tip that has data for the source may have none for this trait."""
        allowed = maps.skeleton.likeliest @ (self.seen_as[:, None] == np.arange(self.num_states))
        allowed[~maps.skeleton.has_data] = True
        skeleton, states = Skeleton(maps.tree, allowed.astype(np.float64)), self.seen_as[maps.states]
        return liability_maps(maps.tree, skeleton, states, self._events(maps.path), states, states)

    def _events(self, events: NDArray[np.void]) -> NDArray[np.void]:
        events = events.copy()
        events["start"], events["end"] = self.seen_as[events["start"]], self.seen_as[events["end"]]
        return np.asarray(events[events["start"] != events["end"]])
