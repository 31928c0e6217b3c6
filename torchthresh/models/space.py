"""A model's parameters together: the map between a search's coordinates and their values."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchthresh.compiled import Floats
from torchthresh.messages import listed, suggestion
from torchthresh.models.parameters import Parameter, Values


class ParameterSpace:
    """A *point* has a coordinate for each parameter. That of a parameter which is `fixed` has no effect."""

    def __init__(self, parameters: Sequence[Parameter], fixed: Mapping[str, float], device: torch.device) -> None:
        self._parameters, self._fixed, self.device = tuple(parameters), fixed, device
        self.names = [each.name for each in parameters]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def __getitem__(self, name: str) -> Parameter:
        if name not in self.names:
            raise ValueError(
                f"The model has no parameter {name!r}.{suggestion(name, self.names)} It has {listed(self.names, 20)}."
            )
        return self._parameters[self.names.index(name)]

    @property
    def bounds(self) -> Floats:
        """`[coordinates, 2]` Equal bounds hold a coordinate still."""
        return np.array([(0.0, 0.0) if each.name in self._fixed else each.bounds for each in self], dtype=np.float64)

    def starts(self) -> list[Floats]:
        """Every combination of the parameters' starts."""
        return [np.array(start) for start in itertools.product(*(each.starts for each in self))]

    def values(self, point: Tensor | Floats) -> Values:
        """At `[..., coordinates]` points."""
        values: Values = {}
        for parameter, coordinate in zip(self, self._tensor(point).unbind(-1), strict=True):
            if parameter.name in self._fixed:
                values[parameter.name] = self._fixed[parameter.name] + 0 * coordinate
            else:
                values[parameter.name] = parameter.bijection(values)(coordinate)
        return values

    def point_of(self, wanted: Mapping[str, float]) -> Floats:
        """The inverse of `values`. A value that is on a bound, but for rounding, gives exactly that bound."""
        values = {name: self._tensor(np.array(wanted[name])) for name in self.names}
        point = []
        for parameter, bounds in zip(self, self.bounds, strict=True):
            bijection, value = parameter.bijection(values), values[parameter.name]
            reached = bounds[((bijection(self._tensor(bounds)) - value).abs() <= 1e-14 * value.abs()).cpu().numpy()]
            point.append(reached[0] if len(reached) else float(bijection.inverse(value).nan_to_num(bounds[0])))
        return np.clip(point, *self.bounds.T)

    def jacobian(self, point: Floats) -> Floats:
        """`[values, coordinates]` With a copy of the point for each value, one backward pass gives every row."""
        with torch.inference_mode(False), torch.enable_grad():
            copies = self._tensor(np.tile(point, (len(point), 1))).requires_grad_()
            total = torch.stack(list(self.values(copies).values())).diagonal().sum()
            return torch.autograd.grad(total, copies)[0].cpu().numpy()

    def _tensor(self, point: Tensor | Floats) -> Tensor:
        return point if isinstance(point, Tensor) else torch.tensor(point, dtype=torch.float64, device=self.device)
