"""What the models of several liabilities share. Their likelihood costs a thousand times that of one."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from torchthresh.distributions import PhyloMultiThreshold, PhyloUnordered
from torchthresh.histories.sources import Source
from torchthresh.messages import AccuracyWarning, warn
from torchthresh.models.latent.ancestors import FLAT
from torchthresh.models.parameters import Values
from torchthresh.models.shortcuts import CLOSE, EXACT, ROUGH, SearchHints
from torchthresh.models.spec import ModelSpec
from torchthresh.pruning.spectral.joint.posteriors import JointPosteriors


@dataclass(frozen=True, eq=False)
class JointSpec(ModelSpec):
    tolerance: float = field(default=EXACT, kw_only=True)

    @abstractmethod
    def distribution(
        self, values: Values, validate: bool | None = None, root_variance: float = 0.0
    ) -> PhyloMultiThreshold | PhyloUnordered: ...

    @property
    @abstractmethod
    def states(self) -> Tensor:
        """What the distribution scores."""

    def log_likelihood(self, values: Values, validate: bool = False) -> Tensor:
        return self.distribution(values, validate).log_prob(self.states)

    @property
    def hints(self) -> SearchHints:
        return SearchHints(tolerance=self.tolerance)

    def with_tolerance(self, tolerance: float) -> Self:
        return replace(self, tolerance=tolerance)

    def map_source(self, values: Values, root: str | None) -> Source | None:
        return self.distribution(values, False, self.root_variance(root)).map_source(self.states)

    def posteriors(self, values: Values, root: str | None) -> JointPosteriors:
        """The distribution's own `ancestral` would also find the likelihood, whose grid must span a flat prior."""

        def within(tolerance: float) -> JointPosteriors:
            distribution = self.with_tolerance(tolerance).distribution(values, True, self.root_variance(root))
            return distribution.solver(self.states).posteriors()

        try:
            return within(CLOSE)
        except ValueError:
            found = within(ROUGH)
        warn(f"To fit in memory, the ancestors were computed to a tolerance of only {ROUGH}.", AccuracyWarning)
        return found

    def root_variance(self, root: str | None) -> float:
        return FLAT * self.data.tree.height if root == "integrated" else 0.0
