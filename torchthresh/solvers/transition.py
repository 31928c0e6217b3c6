"""The solver for any process that has a transition density."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchthresh.arguments import NONNEGATIVE, REAL, broadcast
from torchthresh.observations.emission import Emission
from torchthresh.processes import BetaDrift, GaussianProcess, TransitionProcess
from torchthresh.processes.paths import gains, path_sums
from torchthresh.pruning.mesh.adaptive import AdaptivePruning
from torchthresh.pruning.mesh.laws import Transitions, bulk
from torchthresh.pruning.mesh.rule import MeshRule, landmarks
from torchthresh.pruning.mesh.transitions import TransitionRule
from torchthresh.pruning.panels import Coordinates
from torchthresh.pruning.topology import topology_of
from torchthresh.remedies import Argument, Message, Remedy
from torchthresh.solvers.evolution import Evolution, Root, rebuilt
from torchthresh.solvers.mesh import MeshSolver, Picker


class _Part(NamedTuple):
    """A part of the batch, in which the process is the same."""

    lengths: Tensor
    height: Tensor
    kernel: dict[str, Tensor]
    root: Root
    emission: Emission
    coordinates: Coordinates


class TransitionSolver(MeshSolver):
    """`transition` takes values, the lengths of the branches below them, and `kernel` at those branches.

    The tensors of `kernel` end in a dimension of size 1 or `num_nodes`.
    """

    transition: Callable[..., Distribution]

    def __init__(self, evolution: Evolution, emission: Emission, tolerance: float) -> None:
        assert evolution.root is not None
        if isinstance(evolution.process, TransitionProcess):
            self.transition = evolution.process.transition
            lengths, self.kernel = evolution.branch_lengths, evolution.parameters
        else:
            self.transition = _normal_step
            lengths, self.kernel = _normal_kernel(evolution)
        self._drift = evolution.process if isinstance(evolution.process, BetaDrift) else None
        self.valid = _valid(evolution)
        self.parameters = list(self.kernel.values())
        self.centre = lengths.new_zeros(evolution.tree.num_nodes)
        super().__init__(evolution.tree, emission, evolution.root, lengths, self.valid.shape, tolerance)

    def fixed_rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        if (part := self._part(pick)) is None:
            return None
        # A tip needs a transition to be integrated against, however brief.
        is_tip = torch.arange(len(part.lengths), device=part.lengths.device) < self.tree.num_tips
        lengths = torch.where(is_tip & (part.lengths == 0), part.height * max(tolerance * 1e-4, 1e-14), part.lengths)
        digits = -math.log10(tolerance)
        near, far = 11.0 + 2 * digits, 12.0 + digits
        part = self._reaching(part._replace(lengths=lengths), near, far, adaptive=False)
        transitions, moves = self._transitions(part), (lengths > 0).cpu().numpy()
        topology = topology_of(self.tree)
        return TransitionRule(
            topology, batch, part.emission, part.root, tolerance, part.coordinates, transitions, moves, posterior
        )

    def adaptive_pruning(self, pick: Picker, attempt: int, depth: float) -> AdaptivePruning | None:
        if (part := self._part(pick)) is None:
            return None
        bound = getattr(getattr(part.root, "support", None), "lower_bound", None)
        if part.coordinates.kind == "real" and bound is not None:
            # The root's density may be infinite at its bound, and numbers are finest near 0.
            _, centre, spread, _ = part.coordinates
            origin = float(torch.as_tensor(bound, dtype=torch.float64, device=part.lengths.device).detach())
            if abs(centre - origin) < 100 * spread:
                part = part._replace(coordinates=Coordinates("real", origin, math.hypot(spread, centre - origin)))
        near, far = [(45.0, 9.0), (130.0, 25.0), (300.0, 60.0)][attempt]
        part = self._reaching(part, near, far, adaptive=True)
        emission = part.emission.map(lambda each, more: each.expand(self.tree.num_tips, *each.shape[1:]))
        # An allele that is lost or fixed stays so.
        stuck = self._drift is not None and isinstance(part.root, Tensor) and bool(part.root * (1 - part.root) == 0)
        return AdaptivePruning(
            self.tree.parents,
            (part.lengths > 0).cpu().numpy() & (not stuck),
            emission,
            part.root,
            part.coordinates,
            self._transitions(part),
            self.tolerance,
            depth,
            exact_in_z=self._drift is not None,
        )

    def _part(self, pick: Picker) -> _Part | None:
        """None if the parameters are invalid."""
        if not pick(self.valid, 0).all():
            return None
        lengths = pick(self.lengths, 1).reshape(-1)
        root = rebuilt(self.root, lambda part: pick(part, 0))
        kernel = {name: pick(value, 1).reshape(-1) for name, value in self.kernel.items()}
        height = path_sums(self.tree, lengths.detach()).max().clamp(min=1e-300)
        with torch.no_grad():
            centre, spread = (root, torch.zeros_like(root)) if isinstance(root, Tensor) else bulk(root)
            middle = centre.nanmedian().to(lengths)
            typical = self.transition(middle, height, **{name: value[0] for name, value in kernel.items()})
            if not isinstance(typical, Distribution) or typical.batch_shape or typical.event_shape:
                raise ValueError(
                    Message(
                        "A transition must return a distribution of one number for each x.",
                        Remedy(" Give batched parameters as keywords of ", Argument("Transition"), "."),
                    )
                )
            width = float(torch.hypot(bulk(typical)[1], spread.nanmedian().to(lengths)))
            # A trait that hardly moves still needs a scale on which rounding leaves room for a mesh.
            width = max(width, 1e-6 * float(middle.abs()))
            if not (middle.abs() < 1e150 and (self._drift is not None or 0 < width < 1e150)):
                return None
            coordinates = Coordinates.for_support(typical.support, float(middle), width)
        if isinstance(root, Tensor) and coordinates.kind != "real":
            top = coordinates.origin + coordinates.scale if coordinates.kind == "interval" else math.inf
            root = torch.where((root < coordinates.origin) | (root > top), torch.nan, root)
            if root.isnan().all():
                return None
        emission = self.emission.map(lambda part, more: pick(part, 1 + more))
        return _Part(lengths, height, kernel, root, emission, coordinates)

    def _reaching(self, part: _Part, near: float, far: float, adaptive: bool) -> _Part:
        """Set the limits: `near` beyond the data and the middle towards a boundary, and `far` towards infinity."""
        kind, origin, scale, _ = part.coordinates
        marks = landmarks(part.emission.map(lambda each, _: each[None]), part.coordinates)[0]
        if isinstance(part.root, Tensor):
            marks = np.append(marks, part.coordinates.place(part.root.detach()).cpu().numpy())
        marks = np.append(marks[np.isfinite(marks)], 0.0)
        low = marks.min() - (far if kind == "real" else near)
        high = marks.max() + (near if kind == "interval" else far)
        if self._drift is not None:
            # A frequency stays between 0 and 1 with a chance of about exp(-rate t), and may have to on every branch.
            drift = (part.kernel["rate"] * part.lengths[part.lengths > 0]).detach().cpu().numpy().clip(1e-40)
            more = min(drift.sum(), 1e12) if adaptive else min(drift.max(initial=0.0), 60.0)
            more = max(more, -np.log(drift.min(initial=1.0)))
            low, high = low - more, high + more
        else:
            # Stop short of where the trait would overflow, or round to a boundary.
            room = 0.8 * near / (near + 5)
            low, high = max(low, -300.0 if kind == "real" else -650.0), min(high, 300.0)
            if kind != "real" and origin != 0:
                low = max(low, room * min(math.log(abs(origin) / scale) - 36.0, -5.0))
            if kind == "interval":
                high = min(high, room * max(36.0 - math.log(abs(origin) / scale + 1), 5.0))
        return part._replace(coordinates=part.coordinates._replace(limits=(float(low), float(high))))

    def _transitions(self, part: _Part) -> Transitions:
        def transitions(z: Tensor, nodes: Tensor) -> Distribution:
            found = {name: value[0] if len(value) == 1 else value[nodes] for name, value in part.kernel.items()}
            z, lengths = torch.broadcast_tensors(z, part.lengths[nodes])
            if self._drift is not None:
                return self._drift.transition_from_logit(z, lengths, **found)
            return self.transition(part.coordinates.outward(z), lengths, **found)

        return transitions


def _valid(evolution: Evolution) -> Tensor:
    """For each element of the batch of the process and the branch lengths, whether all are in range."""
    process, lengths = evolution.process, evolution.branch_lengths
    named = evolution.parameters | {"branch_lengths": lengths}
    valid = (
        NONNEGATIVE.holds(lengths).all(-1).expand(broadcast({name: each.shape[:-1] for name, each in named.items()}))
    )
    for name, value in evolution.parameters.items():
        if name not in process.vectors:
            valid = valid & process.domains.get(name, REAL).holds(value).all(-1)
    return valid


def _normal_kernel(evolution: Evolution) -> tuple[Tensor, dict[str, Tensor]]:
    """A Gaussian process as the arguments of `_normal_step`: each branch's variance, and its gain and trend."""
    assert isinstance(evolution.process, GaussianProcess)
    tree, lengths = evolution.tree, evolution.branch_lengths
    drift = evolution.process.drift(tree, lengths, lengths.new_zeros(1), **evolution.parameters)
    zeros = torch.zeros_like(drift.variance)
    mean = zeros + drift.mean
    gain = gains(tree, zeros if drift.log_scale is None else zeros + drift.log_scale)
    above = torch.from_numpy(tree.parents.copy()).to(lengths.device)
    return drift.variance, {"gain": gain, "trend": mean - gain * mean[..., above]}


def _normal_step(x: Tensor, variance: Tensor, gain: Tensor, trend: Tensor) -> Distribution:
    return Normal(gain * x + trend, variance.sqrt(), validate_args=False)
