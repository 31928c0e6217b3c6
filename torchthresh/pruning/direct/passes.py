"""The inside and outside passes for one problem."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.processes.increments import Increment
from torchthresh.pruning.direct import integrals
from torchthresh.pruning.direct.branches import increment_density
from torchthresh.pruning.direct.functions import Accuracy, LogFunction, OutOfReach, tabulate
from torchthresh.pruning.direct.integrals import Quadrature
from torchthresh.pruning.direct.tips import Steps, Tip
from torchthresh.pruning.topology import Topology

EXACT_WIDTH = 2.1e-4
"""An interval this narrow, in standard deviations of its branch, stands for an exact value."""
_ORIGIN = np.zeros(1)
# The most work that is done, so that a sampler's wildest parameters do not hold it up.
_MOST_PANELS, _PANELS_A_SLOT = 3000, 150


class Setting(NamedTuple):
    """A problem, by slot."""

    topology: Topology
    variance: Floats
    gain: Floats
    increment: Callable[[int], Increment | None]
    """A slot's jumps."""
    tips: dict[int, Tip]
    """The observed ones."""


class Visit(NamedTuple):
    """A slot in the outside pass."""

    slot: int
    outside: LogFunction | None
    """Times the slot's own message, this is its posterior. None if the slot is fixed at 0."""
    posterior: Quadrature
    from_parent: LogFunction | None
    """The same at the top of its branch, where it pairs with the message sent."""


class Passes:
    """Making one runs the inside pass. A message of None is the constant 1, from a clade with no data."""

    def __init__(self, setting: Setting, accuracy: Accuracy) -> None:
        self.setting, self.accuracy = setting, accuracy
        # With a power of two, all messages' panels fall on the same halves.
        self.span = 2.0 ** math.ceil(math.log2(accuracy.hull + accuracy.reach))
        count = len(setting.variance)
        self.own: list[LogFunction | None] = [None] * count
        self.sent: list[LogFunction | None] = [None] * count
        self.log_scale = np.zeros(count)
        self._kernels: dict[int, LogFunction] = {}
        self.log_likelihood = self._inside()

    def kernel(self, slot: int) -> LogFunction:
        if slot not in self._kernels:
            variance, increment = self.setting.variance[slot], self.setting.increment(slot)
            self._kernels[slot] = increment_density(variance, increment, 3 * self.span, self.accuracy.tolerance)
        return self._kernels[slot]

    def exact_value(self, slot: int) -> tuple[float, float] | None:
        """As `Steps.narrow`, if the slot is such a tip."""
        tip = self.setting.tips.get(slot)
        return tip.narrow(EXACT_WIDTH * math.sqrt(self.setting.variance[slot])) if isinstance(tip, Steps) else None

    def visits(self, wanted: Callable[[int], bool], depth: float = 0.0) -> Iterator[Visit]:
        """From the root down.

        Args:
            wanted: Whether to go into a slot's clade.
            depth: Posteriors are followed down to `exp(-depth)` times the tolerance.
        """
        tree = self.setting.topology
        root = len(tree.parent) - 2
        stack: list[tuple[int, LogFunction | None]] = [(root, None)]
        while stack:
            slot, from_parent = stack.pop()
            if not wanted(slot):
                continue
            own = self.own[slot] or self._one()
            outside = self._descend(slot, from_parent, own, depth)
            if outside is None:
                at_origin = float(own.at(_ORIGIN)[0])
                posterior = Quadrature(_ORIGIN, _ORIGIN, _ORIGIN[None], np.ones((1, 1)), at_origin)
            else:
                tolerance = max(10 * self.accuracy.tolerance, 1e-11)
                posterior = integrals.quadrature(outside.times(own), tolerance, depth)
            if not math.isfinite(posterior.log_total):
                raise OutOfReach
            yield Visit(slot, outside, posterior, from_parent)
            for child, sibling in (tree.left[slot], tree.right[slot]), (tree.right[slot], tree.left[slot]):
                if child >= 0:
                    beside = self.sent[sibling] if sibling >= 0 else None
                    above = outside if outside is None or beside is None else outside.times(beside)
                    stack.append((child, above and above.scaled(-posterior.log_total - self.log_scale[slot])))

    def draws(self, count: int, generator: np.random.Generator) -> Floats:
        """`[count, slots]`"""
        setting = self.setting
        values = np.zeros((len(setting.variance), count))
        for slot in reversed(range(len(values) - 1)):
            start = setting.gain[slot] * values[setting.topology.parent[slot]]
            if setting.variance[slot] == 0:
                values[slot] = start
            elif (exact := self.exact_value(slot)) is not None:
                values[slot] = exact[0]
            else:
                values[slot] = integrals.draw(self.own[slot] or self._one(), self.kernel(slot), start, generator)
        return values.T

    def _one(self) -> LogFunction:
        return LogFunction.of_steps(np.array([-self.span, self.span]), np.zeros(1))

    def _inside(self) -> float:
        setting, tree, panels = self.setting, self.setting.topology, 0
        for slot in range(len(tree.parent) - 1):
            arriving = [self.sent[child] for child in (tree.left[slot], tree.right[slot]) if child >= 0]
            factors = [message for message in arriving if message is not None]
            if slot in setting.tips:
                factors = [setting.tips[slot].factor(self.span, self.accuracy.tolerance)]
            if not factors:
                continue
            own = factors[0].times(factors[1]) if len(factors) == 2 else factors[0]
            if own.tops.max() == -np.inf:
                return -np.inf
            if (panels := panels + len(own.tops)) > _MOST_PANELS + _PANELS_A_SLOT * slot:
                raise OutOfReach
            # The middle of a panel is a value that the function takes, where its top is only a bound.
            self.log_scale[slot] = own.powers[:, 0].max()
            self.own[slot] = own = own.scaled(-self.log_scale[slot])
            if slot < len(tree.parent) - 2:
                self.sent[slot] = self._carry(slot, own)
        root = len(tree.parent) - 2
        if (message := self.own[root]) is None:
            return 0.0
        if setting.variance[root] == 0:
            value = message.at(_ORIGIN)
        else:
            continued = message.continued(2 * self.span)
            value = integrals.correlate_at(continued, self.kernel(root), _ORIGIN, self.accuracy.tolerance)
        return float(value[0]) + math.fsum(self.log_scale)

    def _carry(self, slot: int, own: LogFunction) -> LogFunction:
        gain = self.setting.gain[slot]
        if self.setting.variance[slot] == 0:
            return own
        if (exact := self.exact_value(slot)) is not None:
            value, log_integral = exact
            density = self.kernel(slot).moved(-1 / gain, value / gain)
            return density.times(self._one()).scaled(log_integral - self.log_scale[slot])
        return integrals.correlate(own.continued(2 * self.span), self.kernel(slot), gain, self.span, self.accuracy)

    def _descend(self, slot: int, above: LogFunction | None, own: LogFunction, depth: float) -> LogFunction | None:
        gain, variance, tolerance = self.setting.gain[slot], self.setting.variance[slot], self.accuracy.tolerance
        if variance == 0:
            return above
        if above is None:
            return self.kernel(slot)
        start, backwards = above.moved(gain).scaled(-math.log(gain)), self.kernel(slot).moved(-1.0)
        if (exact := self.exact_value(slot)) is not None:
            # Off centre, so that no halving puts an edge on the value.
            near = exact[0] + math.sqrt(variance) * np.array([-0.2, 0.4])
            return tabulate(lambda x: integrals.correlate_at(start, backwards, x, tolerance), near, Accuracy(tolerance))
        return integrals.correlate(start, backwards, 1.0, self.span, Accuracy(tolerance, weight=own.scaled(depth)))
