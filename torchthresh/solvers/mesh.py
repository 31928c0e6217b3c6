"""What the solvers on meshes share: a loop over the batch, and the control of error."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import broadcast
from torchthresh.compiled import Floats
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.observations.emission import Emission
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.mesh.adaptive import AdaptivePruning
from torchthresh.pruning.mesh.descent import Descent
from torchthresh.pruning.mesh.rule import MeshRule
from torchthresh.pruning.posteriors import Group, Posteriors, linked_zero, moves, refuse_tracing
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.base import Solver
from torchthresh.solvers.evolution import Root
from torchthresh.tree import Tree

Picker = Callable[[Tensor, int], Tensor]


_LADDER = (10.0, 0.1, 1e-3)
"""The tolerances of the fixed meshes, as multiples of the one asked for. Nearer steps may agree by chance."""
_HOPELESS = 1e-2
_ATTEMPTS = 3


class _Adapted(NamedTuple):
    pruning: AdaptivePruning
    value: Tensor
    error: float

    def beats(self, other: Tensor, change: float) -> bool:
        """Its own error is a bound. The other value has only its change from a coarser mesh, which may flatter it."""
        return self.error <= change or not (self.value - other).abs() <= self.error


class MeshSolver(Solver):
    """Makes one rule for each element of `looped`, which takes the rest of the batch at once.

    Those rules' meshes are chosen by rules of thumb. So a value stands only if a coarser mesh gives it too. The two
    share no edge, order, limit or cut-off. What fixed meshes cannot settle goes to `AdaptivePruning`, row by row.
    """

    parameters: Iterable[Tensor]

    def __init__(
        self,
        tree: Tree,
        emission: Emission,
        root: Root,
        lengths: Tensor,
        kernel: torch.Size | None,
        tolerance: float,
    ) -> None:
        refuse_tracing("This process's likelihood")
        self.tree = tree
        self.emission = emission
        self.root = root
        self.lengths = lengths
        self.tolerance = tolerance
        shapes = {
            "root": root.shape if isinstance(root, Tensor) else root.batch_shape,
            "branch_lengths": lengths.shape[:-1],
        }
        self.batch = broadcast(
            shapes | {"process": kernel or (), "value": emission.edges.shape[:-2], "tips": emission.point.shape[:-1]}
        )
        self.looped = self.batch if kernel is None else (1,) * (len(self.batch) - len(kernel)) + kernel

    @abstractmethod
    def fixed_rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        """None if the parameters are invalid."""

    @abstractmethod
    def adaptive_pruning(self, pick: Picker, attempt: int, depth: float) -> AdaptivePruning | None:
        """For one row. Later attempts reach further. None if there is no such method."""

    def log_likelihood(self) -> Tensor:
        places, values, worst = [], [], 0.0
        for rows, pick in self._parts():
            found, errors = self._on_fixed_meshes(rows, pick)
            taped = moves(found)
            for index in self._unsettled(errors):
                solved = self._adapted(rows.flat[index], taped)
                if solved is not None and solved.beats(found[index], errors[index]):
                    found, errors[index] = _with(found, [index], solved.value[None]), solved.error
            # A value with no right digit might be far too high, and would then trap a sampler.
            lost = found.isfinite() & (found.new_tensor(errors) > 10 + 1e-3 * found.abs())
            found = torch.where(lost, torch.nan, found)
            places.append(rows.ravel())
            values.append(found)
            worst = max(worst, errors.max(initial=0.0))
        self._report("The likelihood has", worst)
        order = torch.from_numpy(np.argsort(np.concatenate(places))).to(self.lengths.device)
        value = torch.cat(values)[order].view(self.batch)
        return torch.where((self.emission.noise >= 0).all(-1), value, torch.nan) + linked_zero(
            self.lengths, *self.parameters
        )

    def posteriors(self, noisy: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            worst = 0.0
            for rows, pick in self._parts():
                # A density converges at half the order of an integral.
                if (rule := self.fixed_rule(pick, rows.shape, self.tolerance / 1e3, True)) is None:
                    continue
                rule.at_root = (path_sums(self.tree, pick(self.lengths.detach(), 1)) == 0).reshape(-1).cpu().numpy()
                values, masses = rule.posterior_masses()
                with torch.no_grad():
                    errors = _differences(self._values(pick, rows.shape, self.tolerance / 10), values)
                errors = np.maximum(errors, rule.unresolved(masses).nan_to_num(torch.inf).cpu().numpy() / 10)
                wanted = np.ones(rows.size, dtype=bool)
                for index in self._unsettled(errors):
                    if (solved := self._adapted(rows.flat[index], moves(masses))) is None:
                        continue
                    if not solved.value.isfinite():
                        wanted[index], errors[index] = False, solved.error
                        continue
                    with torch.set_grad_enabled(moves(masses)):
                        descent = Descent(solved.pruning, solved.value, self.tolerance / 10)
                    solved = solved._replace(error=max(solved.error, descent.error))
                    if solved.beats(values[index], errors[index]):
                        wanted[index], errors[index] = False, solved.error
                        yield from descent.groups(rows.flat[index] * self.tree.num_nodes, noisy)
                worst = max(worst, errors.max(initial=0.0))
                yield from rule.posteriors(masses, rows, rule.index(wanted), noisy)
            self._report("The ancestral values have", worst)

        return Posteriors.once(self.batch, self.tree.num_nodes, solve)

    def _on_fixed_meshes(self, rows: np.ndarray, pick: Picker) -> tuple[Tensor, Floats]:
        """Each row's value, and how far it lies from that on the mesh before. Invalid parameters give NaN."""
        with torch.no_grad():
            last = self._values(pick, rows.shape, self.tolerance * _LADDER[0])
        if (rule := self.fixed_rule(pick, rows.shape, self.tolerance * _LADDER[1], False)) is None:
            return last, np.zeros(rows.size)
        values = rule.log_likelihood().reshape(-1)
        errors = _differences(last, values)
        for factor in _LADDER[2:]:
            again = [index for index in self._unsettled(errors) if errors[index] < max(_HOPELESS, 100 * self.tolerance)]
            if not again:
                break
            share, batch = (
                (partial(_some, pick, rows.shape, again), (len(again),)) if rows.size > 1 else (pick, rows.shape)
            )
            finer = self._values(share, batch, self.tolerance * factor)
            errors[again] = _differences(values[again], finer)
            values = _with(values, again, finer)
        return values, errors

    def _values(self, pick: Picker, batch: tuple[int, ...], tolerance: float) -> Tensor:
        rule = self.fixed_rule(pick, batch, tolerance, False)
        return (
            self.lengths.new_full((math.prod(batch),), torch.nan) if rule is None else rule.log_likelihood().flatten()
        )

    def _unsettled(self, errors: Floats) -> list[int]:
        return np.flatnonzero(errors > 5 * self.tolerance).tolist()

    def _adapted(self, place: int, taped: bool) -> _Adapted | None:
        """The best attempt at one row of the flattened batch."""
        pick = partial(_pick, [int(at) for at in np.unravel_index(place, self.batch)])
        best: _Adapted | None = None
        depth = 200.0
        for attempt in range(_ATTEMPTS):
            with torch.set_grad_enabled(taped):
                if (pruning := self.adaptive_pruning(pick, attempt, depth)) is None:
                    break
                value, error = pruning.log_likelihood()
            stalled = best is not None and abs(error / max(best.error, 1e-300) - 1) < 0.1 and error < 0.1
            if best is None or error <= best.error:
                best = _Adapted(pruning, value, error)
            if error <= 5 * self.tolerance or stalled:
                break
            depth = 10 * depth + 2 * float(value.detach().nan_to_num(0.0, 0.0, 0.0).abs())
        return best

    def _report(self, subject: str, error: float) -> None:
        if error > 10 * self.tolerance:
            amount = f"about {error:.0e}" if error < 1 else "any amount"
            warn(
                Message(
                    f"{subject} not converged, and may be off by {amount}. Check for tips that the process can hardly "
                    "explain, and for parameters far from the scale of the data",
                    Remedy("; or give exact observations some error, with ", Argument("GaussianError")),
                    ".",
                ),
                AccuracyWarning,
            )

    def _parts(self) -> Iterator[tuple[np.ndarray, Picker]]:
        """Each part's places in the flattened batch, and a function that takes its share of a tensor."""
        places = np.arange(self.batch.numel()).reshape(self.batch)
        for index in np.ndindex(*self.looped):
            where = [
                at if size > 1 or whole == 1 else None
                for at, size, whole in zip(index, self.looped, self.batch, strict=True)
            ]
            yield np.asarray(places[tuple(slice(None) if at is None else at for at in where)]), partial(_pick, where)


def _differences(first: Tensor, second: Tensor) -> Floats:
    """Infinite if either is: a mesh may underflow where the data are possible."""
    return (first - second).detach().abs().nan_to_num(torch.inf, torch.inf).cpu().numpy()


def _with(values: Tensor, places: list[int], better: Tensor) -> Tensor:
    """Values that are all replaced leave no trace in the gradient."""
    if len(places) == len(values):
        return better
    return values.index_copy(0, torch.tensor(places, device=values.device), better)


def _some(pick: Picker, shape: tuple[int, ...], rows: list[int], tensor: Tensor, event_dims: int) -> Tensor:
    """Some rows of a part, as a flat batch. What the part shares stays shared."""
    tensor = pick(tensor, event_dims)
    event = tensor.shape[tensor.dim() - event_dims :]
    if tensor.numel() == event.numel():
        return tensor.reshape(1, *event)
    return tensor.expand(*shape, *event).reshape(-1, *event)[rows]


def _pick(where: Sequence[int | None], tensor: Tensor, event_dims: int) -> Tensor:
    tensor = tensor[(None,) * (len(where) + event_dims - tensor.dim())]
    return tensor[
        tuple(slice(None) if at is None else at % size for at, size in zip(where, tensor.shape, strict=False))
    ]
