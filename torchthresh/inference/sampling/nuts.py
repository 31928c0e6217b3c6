"""The No-U-Turn Sampler (Hoffman and Gelman 2014), with multinomial sampling, in coordinates that are already white.

A chain is a generator that yields each point whose gradient it needs. So the chains share one batched call at each
step, which matters since much of a call's cost is fixed. Pyro's chains cannot do that.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from torchthresh.compiled import Floats

_Result = TypeVar("_Result")
GradientCoroutine = Generator[Floats, tuple[float, Floats], _Result]
"""It yields points, and is sent their log densities and gradients."""

_DEEPEST, _DIVERGENT, _TARGET = 8, 1000.0, 0.8


class _State(NamedTuple):
    point: Floats
    momentum: Floats
    log_density: float
    gradient: Floats

    @property
    def log_joint(self) -> float:
        value = self.log_density - self.momentum @ self.momentum / 2
        return float(value) if math.isfinite(value) else -math.inf


class _Span(NamedTuple):
    """Successive states of one trajectory, in the order in which they were made."""

    first: _State
    last: _State
    chosen: _State
    log_weight: float
    momentum: Floats
    """Their sum."""
    ended: bool

    def turned(self) -> "_Span":
        return self._replace(first=self.last, last=self.first)


class Chain:
    def __init__(self, rng: np.random.Generator) -> None:
        self.divergences = 0
        self._rng, self._step, self._start = rng, 1.0, 0.0
        self._acceptances: list[float] = []

    def run(self, start: Floats, warmup: int, count: int, tick: Callable[[], None]) -> GradientCoroutine[Floats]:
        state, draws = _State(start, start, *(yield start)), []
        shortfall = log_average = 0.0
        for done in range(1, warmup + count + 1):
            state = yield from self._transition(state)
            if done <= warmup:  # The step's length, by dual averaging.
                shortfall += (_TARGET - np.mean(self._acceptances) - shortfall) / (done + 10)
                log_step = min(math.log(2) - math.sqrt(done) / 0.1 * shortfall, 20.0)
                log_average += (log_step - log_average) * done**-0.75
                self._step, self.divergences = math.exp(log_average if done == warmup else log_step), 0
            else:
                draws.append(state.point)
            tick()
        return np.array(draws)

    def _transition(self, state: _State) -> GradientCoroutine[_State]:
        state = state._replace(momentum=self._rng.standard_normal(len(state.point)))
        self._start, self._acceptances = state.log_joint, []
        whole, facing = _Span(state, state, state, 0.0, state.momentum, False), 1
        for depth in range(_DEEPEST):
            if self._rng.random() < 0.5:
                whole, facing = whole.turned(), -facing
            added = yield from self._span(whole.last, facing * self._step, depth)
            whole = self._joined(whole, added, added.log_weight - whole.log_weight)
            if whole.ended:
                break
        return whole.chosen

    def _span(self, state: _State, step: float, depth: int) -> GradientCoroutine[_Span]:
        """The `2^depth` states after this one."""
        if depth:
            near = yield from self._span(state, step, depth - 1)
            if near.ended:
                return near
            far = yield from self._span(near.last, step, depth - 1)
            return self._joined(near, far, far.log_weight - np.logaddexp(near.log_weight, far.log_weight))
        momentum = state.momentum + step / 2 * state.gradient
        point = state.point + step * momentum
        log_density, gradient = yield point
        new = _State(point, momentum + step / 2 * gradient, log_density, gradient)
        log_weight = new.log_joint - self._start
        diverged = not log_weight > -_DIVERGENT
        self.divergences += diverged
        self._acceptances.append(0.0 if diverged else math.exp(min(log_weight, 0.0)))
        return _Span(new, new, new, log_weight, new.momentum, diverged)

    def _joined(self, near: _Span, far: _Span, log_chance: float) -> _Span:
        """The far span's choice is taken with this chance. One that has ended adds nothing."""
        if far.ended:
            return near._replace(ended=True)
        chosen = far.chosen if -self._rng.exponential() < log_chance else near.chosen
        momentum = near.momentum + far.momentum
        # The last two catch a turn that falls across the seam.
        ended = (
            _turns(near.first, far.last, momentum)
            or _turns(near.first, far.first, near.momentum + far.first.momentum)
            or _turns(near.last, far.last, far.momentum + near.last.momentum)
        )
        return _Span(near.first, far.last, chosen, np.logaddexp(near.log_weight, far.log_weight), momentum, ended)


def side_by_side(
    runs: list[GradientCoroutine[Floats]], evaluate: Callable[[Floats], tuple[Floats, Floats]]
) -> list[Floats]:
    """`evaluate` gives the log densities and the gradients at a batch of points."""
    waiting, results = {number: next(run) for number, run in enumerate(runs)}, {}
    while waiting:
        values, gradients = evaluate(np.array(list(waiting.values())))
        for number, value, gradient in zip(list(waiting), values, gradients, strict=True):
            try:
                waiting[number] = runs[number].send((float(value), gradient))
            except StopIteration as stop:
                results[number] = stop.value
                del waiting[number]
    return [results[number] for number in range(len(runs))]


def _turns(first: _State, last: _State, momentum: Floats) -> bool:
    return bool(first.momentum @ momentum <= 0 or last.momentum @ momentum <= 0)
