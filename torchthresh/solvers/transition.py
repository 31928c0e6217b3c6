"""The solver for any process that has a transition density."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchthresh.arguments import NONNEGATIVE, REAL, broadcast
from torchthresh.observations.emission import Emission
from torchthresh.processes import GaussianProcess, TransitionProcess
from torchthresh.processes.paths import gains, path_sums
from torchthresh.pruning.mesh.quadrature import bulk
from torchthresh.pruning.mesh.rule import MeshRule
from torchthresh.pruning.mesh.transitions import TransitionRule
from torchthresh.pruning.panels import Coordinates
from torchthresh.pruning.topology import topology_of
from torchthresh.solvers.evolution import Evolution, rebuilt
from torchthresh.solvers.mesh import MeshSolver, Picker


class TransitionSolver(MeshSolver):
    """`transition` takes values, the lengths of the branches below them, and `kernel` at those branches.

    The tensors of `kernel` end in a dimension of size 1 or `num_nodes`.
    """

    transition: Callable[..., Distribution]

    def __init__(self, evolution: Evolution, emission: Emission, tolerance: float, checked: bool) -> None:
        assert evolution.root is not None
        if isinstance(evolution.process, TransitionProcess):
            self.transition = evolution.process._transition
            lengths, self.kernel = evolution.branch_lengths, evolution.parameters
        else:
            self.transition = _normal_step
            lengths, self.kernel = _normal_kernel(evolution)
        self.valid = _valid(evolution)
        self._parameters = self.kernel.values()
        self.centre = lengths.new_zeros(evolution.tree.num_nodes)
        super().__init__(evolution.tree, emission, evolution.root, lengths, self.valid.shape, tolerance, checked)

    def _rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        if not pick(self.valid, 0).all():
            return None
        lengths = pick(self.lengths, 1).reshape(-1)
        root = rebuilt(self.root, lambda part: pick(part, 0))
        kernel = {name: pick(value, 1).reshape(-1) for name, value in self.kernel.items()}
        height = path_sums(self.tree, lengths.detach()).max().clamp(min=1e-300)
        # A tip needs a transition to be integrated against, however brief.
        is_tip = torch.arange(len(lengths), device=lengths.device) < self.tree.num_tips
        lengths = torch.where(is_tip & (lengths == 0), height * tolerance * 1e-4, lengths)

        def transition(x: Tensor, nodes: Tensor, t: Tensor | None = None) -> Distribution:
            found = {name: value[0] if len(value) == 1 else value[nodes] for name, value in kernel.items()}
            return self.transition(*torch.broadcast_tensors(x, lengths[nodes] if t is None else t), **found)

        with torch.no_grad():
            centre, spread = (root, torch.zeros_like(root)) if isinstance(root, Tensor) else bulk(root)
            typical = transition(centre.median().to(lengths), torch.zeros_like(is_tip, dtype=torch.int64)[0], height)
            if not isinstance(typical, Distribution) or typical.batch_shape or typical.event_shape:
                raise ValueError(
                    "A transition must return a distribution of one number for each x. "
                    "Give batched parameters as keywords of Transition."
                )
            width = float(torch.hypot(bulk(typical)[1], spread.median().to(lengths)))
            if not (0 < width < 1e150 and abs(centre.median()) < 1e150):
                return None
            coordinates = Coordinates.for_support(typical.support, float(centre.median()), width)
        emission = self.emission.map(lambda part, more: pick(part, 1 + more))
        moves = (lengths > 0).cpu().numpy()
        return TransitionRule(
            topology_of(self.tree), batch, emission, root, tolerance, coordinates, transition, moves, posterior
        )


def _valid(evolution: Evolution) -> Tensor:
    """For each element of the batch of the process and the branch lengths, whether all are in range."""
    process, lengths = evolution.process, evolution.branch_lengths
    named = evolution.parameters | {"branch_lengths": lengths}
    valid = (
        NONNEGATIVE.holds(lengths).all(-1).expand(broadcast({name: each.shape[:-1] for name, each in named.items()}))
    )
    for name, value in evolution.parameters.items():
        if name not in process._vectors:
            valid = valid & process._domains.get(name, REAL).holds(value).all(-1)
    return valid


def _normal_kernel(evolution: Evolution) -> tuple[Tensor, dict[str, Tensor]]:
    """A Gaussian process as the arguments of `_normal_step`: each branch's variance, and its gain and trend."""
    assert isinstance(evolution.process, GaussianProcess)
    tree, lengths = evolution.tree, evolution.branch_lengths
    drift = evolution.process._drift(tree, lengths, lengths.new_zeros(1), **evolution.parameters)
    zeros = torch.zeros_like(drift.variance)
    mean = zeros + drift.mean
    gain = gains(tree, zeros if drift.log_scale is None else zeros + drift.log_scale)
    above = torch.from_numpy(tree.parents.copy()).to(lengths.device)
    return drift.variance, {"gain": gain, "trend": mean - gain * mean[..., above]}


def _normal_step(x: Tensor, variance: Tensor, gain: Tensor, trend: Tensor) -> Distribution:
    return Normal(gain * x + trend, variance.sqrt(), validate_args=False)
