"""What is known of a named model before there are any data. Nothing here imports torch when it loads."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from torchthresh.models.parameters import Parameter

if TYPE_CHECKING:
    from torchthresh.io.ancestors import HiddenStates
    from torchthresh.models.data import Data
    from torchthresh.models.responses import ResponseSpec
    from torchthresh.pruning.methods import Method


class Options(NamedTuple):
    """The arguments of `fit` that change a model."""

    covariates: Any = None
    root: Any = None
    residual: bool = False
    tip_variance: Any = None
    method: "Method | None" = None
    rates: Any = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None and value is not False}

    def taken_by(self, model: "NamedModel") -> "Options":
        return Options(**{name: value for name, value in self.given().items() if name in model.options})


class ProcessSpec:
    """How a trait moves along a branch."""

    has_root_mean: ClassVar[bool] = False
    """Whether the root is a parameter."""
    has_node_values: ClassVar[bool] = False
    """Whether each node has one real value: a trait or a liability."""
    has_rate_matrix: ClassVar[bool] = False

    def parameters(self, data: "Data") -> list[Parameter]:
        return []

    def options(self, response: "ResponseSpec") -> set[str]:
        """The fields of `Options` that it takes."""
        return set()

    def hidden_states(self, num_states: int) -> "HiddenStates":
        return ()


@dataclass(frozen=True)
class NamedModel:
    name: str
    help: str
    process: ProcessSpec
    response_name: str
    """A key of `RESPONSES`."""
    _: KW_ONLY
    ordered: bool = False
    """Whether the order of the states matters to it."""
    can_rank_states: bool = True
    """Whether a figure may show one state as above another."""
    binary: bool = False
    """Whether it takes only two states."""
    takes_weights: bool = True
    """Whether it can use an ambiguous tip."""
    compared: bool = False
    """Whether `compare` fits it by default."""
    with_two_states: str | None = None
    """The model that it then is."""
    most_states: int = 50
    """With more, `compare` fits it only by name."""

    @property
    def response(self) -> "ResponseSpec":
        from torchthresh.models.responses import RESPONSES

        return RESPONSES[self.response_name]

    @property
    def options(self) -> set[str]:
        return self.process.options(self.response)
