"""Solvers that work on meshes: for any transition density, and for jumps with no Brownian part."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchthresh.arguments import broadcast
from torchthresh.distributions.liability import Liability
from torchthresh.distributions.solver import REFINEMENT, Solver
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.observations.sight import Sight
from torchthresh.processes import LevyProcess
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.posteriors import Group, Posteriors, linked_zero, refuse_tracing
from torchthresh.pruning.topology import topology_of
from torchthresh.pruning.vectors.jumps import JumpRule
from torchthresh.pruning.vectors.mesh_rule import MeshRule
from torchthresh.pruning.vectors.panels import Coordinates
from torchthresh.pruning.vectors.quadrature import bulk
from torchthresh.pruning.vectors.transitions import TransitionRule
from torchthresh.tree import Tree

Root = Tensor | Distribution
_Picker = Callable[[Tensor, int], Tensor]


def rebuilt(root: Root, function: Callable[[Tensor], Tensor]) -> Root:
    """A root with a function applied to it, or to its distribution's parameters. One with no plain parameters stays."""
    if isinstance(root, Tensor):
        return function(root)
    try:
        return type(root)(**{name: function(getattr(root, name)) for name in root.arg_constraints}, validate_args=False)  # type: ignore[arg-type]
    except (TypeError, AttributeError, NotImplementedError):
        if root.batch_shape:
            raise ValueError(
                f"A batched root must be a distribution with plain parameters, unlike {type(root).__name__}."
            ) from None
        return root


class MeshSolver(Solver):
    """Makes one rule for each element of `looped`, which takes the rest of the batch at once.

    Meshes are chosen by rules of thumb. So, if `checked`, a value is also computed on a finer mesh and compared.
    """

    _parameters: Iterable[Tensor]

    def __init__(
        self,
        tree: Tree,
        sight: Sight,
        root: Root,
        lengths: Tensor,
        kernel: torch.Size | None,
        tolerance: float,
        checked: bool,
    ) -> None:
        refuse_tracing("This process's likelihood")
        self.tree = tree
        self.sight = sight
        self.root = root
        self.lengths = lengths
        self.tolerance = tolerance
        self.checked = checked
        shapes = {
            "root": root.shape if isinstance(root, Tensor) else root.batch_shape,
            "branch_lengths": lengths.shape[:-1],
        }
        self.batch = broadcast(
            shapes | {"process": kernel or (), "value": sight.edges.shape[:-2], "tips": sight.point.shape[:-1]}
        )
        self.looped = self.batch if kernel is None else (1,) * (len(self.batch) - len(kernel)) + kernel

    @abstractmethod
    def _rule(self, pick: _Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        """None if the parameters are invalid."""

    def log_likelihood(self) -> Tensor:
        value = self._values(self.tolerance) + linked_zero(self.lengths, *self._parameters)
        if self.checked:
            with torch.no_grad():
                finer = self._values(self.tolerance / REFINEMENT)
                error = torch.where(
                    (value == finer) | (value.isnan() & finer.isnan()), 0.0, (value - finer).abs()
                ).nan_to_num(torch.inf)
            if (error > 10 * self.tolerance).any():
                warn(
                    f"The likelihood has not converged: a finer mesh moves it by about {float(error.max()):.0e}. "
                    "Lower the "
                    "tolerance, with method=Spectral(tolerance); give the observations some error; or check for tips "
                    "that the process can hardly explain.",
                    AccuracyWarning,
                )
        return value

    def posteriors(self, noisy: bool) -> Posteriors:
        def solve() -> Iterator[Group]:
            if self.checked:
                with torch.no_grad():
                    self.log_likelihood()
            for rows, pick in self._parts():
                # A density converges at half the order of an integral.
                if (rule := self._rule(pick, rows.shape, self.tolerance / 1e3, True)) is not None:
                    at_root = (path_sums(self.tree, pick(self.lengths.detach(), 1)) == 0).reshape(-1).cpu().numpy()
                    yield from rule.posteriors(rows, at_root, noisy)

        return Posteriors.once(self.batch, self.tree.num_nodes, solve)

    def _values(self, tolerance: float) -> Tensor:
        places, values = [], []
        for rows, pick in self._parts():
            rule = self._rule(pick, rows.shape, tolerance, False)
            places.append(rows.ravel())
            values.append(
                self.lengths.new_full((rows.size,), torch.nan) if rule is None else rule.log_likelihood().reshape(-1)
            )
        return torch.cat(values)[torch.from_numpy(np.argsort(np.concatenate(places))).to(self.lengths.device)].view(
            self.batch
        )

    def _parts(self) -> Iterator[tuple[np.ndarray, _Picker]]:
        """Each part's places in the flattened batch, and a function that takes its share of a tensor."""
        places = np.arange(self.batch.numel()).reshape(self.batch)
        for index in np.ndindex(*self.looped):
            where = [
                at if size > 1 or whole == 1 else None
                for at, size, whole in zip(index, self.looped, self.batch, strict=True)
            ]
            yield np.asarray(places[tuple(slice(None) if at is None else at for at in where)]), partial(_pick, where)


def _pick(where: list[int | None], tensor: Tensor, event_dims: int) -> Tensor:
    tensor = tensor[(None,) * (len(where) + event_dims - tensor.dim())]
    return tensor[
        tuple(slice(None) if at is None else at % size for at, size in zip(where, tensor.shape, strict=False))
    ]


class TransitionSolver(MeshSolver):
    """
    Args:
        transition: Takes values, the lengths of the branches below them, and `kernel` at those branches.
        kernel: Tensors that end in a dimension of size 1 or `num_nodes`.
        valid: Whether those and the lengths are.
    """

    def __init__(
        self,
        tree: Tree,
        sight: Sight,
        root: Root,
        lengths: Tensor,
        transition: Callable[..., Distribution],
        kernel: dict[str, Tensor],
        valid: Tensor,
        tolerance: float,
        checked: bool,
    ) -> None:
        super().__init__(tree, sight, root, lengths, valid.shape, tolerance, checked)
        self._parameters = kernel.values()
        self.transition = transition
        self.kernel = kernel
        self.valid = valid
        self.centre = lengths.new_zeros(tree.num_nodes)

    def _rule(self, pick: _Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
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
        sight = self.sight.map(lambda part, more: pick(part, 1 + more))
        moves = (lengths > 0).cpu().numpy()
        return TransitionRule(
            topology_of(self.tree), batch, sight, root, tolerance, coordinates, transition, moves, posterior
        )


class JumpSolver(MeshSolver):
    """`sight` is about the root's mean, unless it has counts."""

    def __init__(self, liability: Liability, sight: Sight, tolerance: float, checked: bool) -> None:
        self.liability = liability
        self.centre = liability.root_mean * (sight.counts is None) + torch.zeros_like(liability.branch_lengths)
        self._parameters = [*liability.parameters.values(), liability.root_mean, liability.root_variance]
        batch = broadcast(liability.batch_shapes)
        start = (liability.root_mean * (sight.counts is not None))[..., 0].expand(batch)
        super().__init__(liability.tree, sight, start, liability.branch_lengths, None, tolerance, checked)

    def _rule(self, pick: _Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
        process = self.liability.process
        lengths = pick(self.lengths, 1)
        variance = pick(self.liability.root_variance, 1)[0]
        assert isinstance(process, LevyProcess)
        assert isinstance(self.root, Tensor)
        parameters = {name: pick(value, 1)[0] for name, value in self.liability.parameters.items()}
        with torch.no_grad():
            size = process._jump_size(**parameters).detach()
            curvature = (
                sum(process._cumulant(side * 1e-3 / size, **parameters) for side in (-1, 1)) * (size / 1e-3) ** 2
            )
            spread = (variance + size**2 + curvature * path_sums(self.tree, lengths).max()).sqrt()
        if not (spread.isfinite() and size > 0 and curvature >= 0):
            return None
        start = pick(self.root, 0)
        root = Normal(start, variance.sqrt(), validate_args=False) if variance > 0 else start
        sight = self.sight.map(lambda part, more: pick(part, 1 + more))
        intensity = partial(process._log_intensity, **parameters)
        scales = float(size), float(spread)
        return JumpRule(
            topology_of(self.tree),
            sight,
            root,
            tolerance,
            lengths,
            intensity,
            *scales,
            process._infinitely_many,
            posterior,
        )


def only_jumps(liability: Liability) -> bool:
    """Whether a Lévy process has no Brownian part."""
    none = liability.parameters["rate"] == 0
    if none.any() and not none.all():
        raise ValueError("rate must be 0 throughout a batch, or nowhere in it: jumps alone take another method.")
    return bool(none.any())
