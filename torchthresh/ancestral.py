"""The posterior of the liability at every node, given the states at the tips."""

from typing import Any

import torch
from torch import Tensor, nn

from torchthresh.arguments import Placement, Value
from torchthresh.distributions import AncestralStates, PhyloThreshold
from torchthresh.processes import Process
from torchthresh.pruning.methods import Method
from torchthresh.tree import Tree, check_tree
from torchthresh.tree.matching import in_tip_order


class AncestralPosterior(nn.Module):
    """Ancestral liabilities and states under the threshold model, as a module.

        posterior = AncestralPosterior(tree, root_mean=nn.Parameter(torch.tensor(0.0)))
        posterior(y).state_probs[tree.mrca(["a", "b"])]

    The arguments are those of `PhyloThreshold`. Each, and each parameter of the process, becomes an attribute of its
    own name: a parameter if it is an `nn.Parameter`, and a buffer if it is another tensor.
    """

    _anchor: Tensor

    def __init__(
        self,
        tree: Tree,
        process: Process | None = None,
        *,
        root_mean: Value = 0.0,
        root_variance: Value = 0.0,
        thresholds: Value = (0.0,),
        offset: Value = 0.0,
        tip_variance: Value = 0.0,
        branch_lengths: Value | None = None,
        method: Method | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__()
        check_tree(tree)
        offset = in_tip_order("offset", offset, tree, rows=False)
        tip_variance = in_tip_order("tip_variance", tip_variance, tree, rows=False)
        model = PhyloThreshold(
            tree,
            process,
            root_mean=root_mean,
            root_variance=root_variance,
            thresholds=thresholds,
            offset=offset,
            tip_variance=tip_variance,
            branch_lengths=branch_lengths,
            method=method,
            validate_args=validate_args,
        )
        self.tree = tree
        self.method = model.method
        self._process = model.process
        self._validate_args = validate_args
        self._names, self._pieces = tuple(model.arguments), dict[str, int]()
        for name, value in (model.process.given_parameters() | model.arguments).items():
            self._register(name, value)
        # Numbers have no device, so this remembers where `.to()` has sent the module.
        self.register_buffer(
            "_anchor", torch.empty(0, dtype=torch.int64, device=model.placement.device), persistent=False
        )

    def forward(self, y: Value | None = None, *, weights: Value | None = None) -> AncestralStates:
        """The posterior given the tips.

        Args:
            y: `[..., num_tips]` States, with NaN where a tip is missing.
            weights: `[..., num_tips, num_states]` In place of `y`, as for `PhyloThreshold.log_prob_weights`.
        """
        process = self._process.with_parameters(
            **{name: self._argument(name) for name in self._process.given_parameters()}
        )
        arguments = {name: self._argument(name) for name in self._names}
        model = PhyloThreshold(self.tree, process, **arguments, method=self.method, validate_args=self._validate_args)
        data, weighted = model.data_and_kind(y, weights)
        if not isinstance(data, Tensor):
            data = Placement.of([self._anchor]).tips("y", data, self.tree, rows=weighted)
        elif not self._anchor.is_cpu:
            data = data.to(self._anchor.device)
        return model.ancestral(weights=data) if weighted else model.ancestral(data)

    def extra_repr(self) -> str:
        return f"{self.tree!r}, {type(self._process).__name__}"

    def _register(self, name: str, value: Any) -> None:
        if isinstance(value, list | tuple) and any(isinstance(piece, Tensor) for piece in value):
            self._pieces[name] = len(value)
            for index, piece in enumerate(value):
                self._register(f"{name}_{index}", piece)
        elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _argument(self, name: str) -> Any:
        if name in self._pieces:
            return tuple(self._argument(f"{name}_{index}") for index in range(self._pieces[name]))
        return getattr(self, name)
