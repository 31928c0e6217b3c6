"""What the solvers on meshes share: a loop over the batch, and a check on a finer mesh."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import broadcast
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.observations.emission import Emission
from torchthresh.processes.paths import path_sums
from torchthresh.pruning.mesh.rule import MeshRule
from torchthresh.pruning.posteriors import Group, Posteriors, linked_zero, refuse_tracing
from torchthresh.solvers.base import REFINEMENT, Solver
from torchthresh.solvers.evolution import Root
from torchthresh.tree import Tree

Picker = Callable[[Tensor, int], Tensor]


class MeshSolver(Solver):
    """Makes one rule for each element of `looped`, which takes the rest of the batch at once.

    Meshes are chosen by rules of thumb. So, if `checked`, a value is also computed on a finer mesh and compared.
    """

    _parameters: Iterable[Tensor]

    def __init__(
        self,
        tree: Tree,
        emission: Emission,
        root: Root,
        lengths: Tensor,
        kernel: torch.Size | None,
        tolerance: float,
        checked: bool,
    ) -> None:
        refuse_tracing("This process's likelihood")
        self.tree = tree
        self.emission = emission
        self.root = root
        self.lengths = lengths
        self.tolerance = tolerance
        self.checked = checked
        shapes = {
            "root": root.shape if isinstance(root, Tensor) else root.batch_shape,
            "branch_lengths": lengths.shape[:-1],
        }
        self.batch = broadcast(
            shapes | {"process": kernel or (), "value": emission.edges.shape[:-2], "tips": emission.point.shape[:-1]}
        )
        self.looped = self.batch if kernel is None else (1,) * (len(self.batch) - len(kernel)) + kernel

    @abstractmethod
    def _rule(self, pick: Picker, batch: tuple[int, ...], tolerance: float, posterior: bool) -> MeshRule | None:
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

    def _parts(self) -> Iterator[tuple[np.ndarray, Picker]]:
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
