"""What `correlations` returns."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchthresh.arguments import check_level
from torchthresh.compiled import Floats
from torchthresh.inference.multitrait.ancestors import Tally
from torchthresh.inference.multitrait.chains import Chain
from torchthresh.inference.multitrait.maps import SamplerSource
from torchthresh.inference.multitrait.problem import Problem
from torchthresh.inference.multitrait.state import PRIOR_SD
from torchthresh.inference.sampling.diagnostics import mixing
from torchthresh.io.nodes import Context
from torchthresh.messages import counted, listed, suggestion
from torchthresh.results.averages import AveragedAncestors
from torchthresh.shown import Block, Shown

if TYPE_CHECKING:
    import pandas as pd

_MOST_PRINTED, _MANY_ROWS = 30, 6


class CorrelationPosterior(Shown):
    """Posterior draws for correlated traits. Printing it shows the model and the correlations.

    Attributes:
        names: The D rows of the matrices: discrete, continuous and then unordered traits, each in the order given.
            An unordered trait has a row for each state but its first, such as `diet[fruit vs seeds]`.
        kinds: For each trait, "binary", "ordered", "continuous" or "unordered".
        states: For each trait that has them, the names of its states.
        tree: The tree, or the first of a list. `ancestral` is about its nodes.
        thin: The number of sweeps between draws.
        samples: Each starts with `[chains, draws]`.

            - `correlation` and `partial_correlation` `[D, D]`: of the changes along the tree. A partial correlation
              holds all the other rows fixed.
            - `root_mean` and `rate` `[D]`. A liability has rate 1, or with noise a rate equal to its heritability.
            - `thresholds[name]` `[num_states - 1]`, for each ordered trait. The first is 0.
            - With `residual`: `residual_correlation` and `residual_partial_correlation` `[D, D]`, of the noise; and
              `heritability` `[D]`, the tree's share of the variance at the tree's height.
            - With a list of trees: `tree`, an index into it.
    """

    def __init__(
        self, problem: Problem, samples: dict[str, Floats], tally: Tally, chains: list[Chain], thin: int
    ) -> None:
        self._problem, self._tally, self._chains, self.thin = problem, tally, chains, thin
        self.names, self.tree = problem.names, problem.trees[0]
        self.row_traits = [trait.name for trait in problem.owners]
        self.kinds = {trait.name: trait.kind for trait in problem.traits}
        self.states = {trait.name: trait.states for trait in problem.traits if trait.states}
        self.samples: dict[str, Tensor] = {}
        for name, draws in samples.items():
            self.samples[name] = torch.from_numpy(draws)
            if name.endswith("correlation"):
                self.samples[name.replace("correlation", "partial_correlation")] = torch.from_numpy(_partial(draws))

    @property
    def priors(self) -> dict[str, str]:
        """In words. `height` is the tree's."""
        kinds, model = set(self.kinds.values()), self._problem.model
        priors = {"correlation": f"LKJ({model.concentration:g})"}
        if model.residual:
            priors |= {"residual_correlation": priors["correlation"], "heritability": "Uniform(0, 1)"}
        if kinds != {"continuous"}:
            priors["a liability's root"] = f"Normal(0, {PRIOR_SD} sqrt(height))"
        if "ordered" in kinds:
            priors["an ordered state's width"] = f"HalfNormal({PRIOR_SD} sqrt(height))"
        if "continuous" in kinds:
            priors["a continuous trait's root and log variance"] = "flat"
        return priors

    @property
    def notes(self) -> list[str]:
        """What a reader of the correlations must know: of unordered traits' rows, of the prior, and of the trees."""
        notes = []
        for trait in self._problem.traits:
            if trait.kind == "unordered":
                name, (first, second, *others) = trait.name, trait.states
                notes.append(
                    f"{name} is unordered, so each of its rows sets one state against {first}. A positive correlation "
                    f"with {trait.rows[0]} means that as the other trait rises, {second} gains on {first}."
                )
                if others:
                    notes[-1] += (
                        f" The rows of {name} all share {first}, so states that evolve independently give them a "
                        "correlation of 0.5 with one another, not 0. Put another state first to compare with that."
                    )
        if len(self.names) >= _MANY_ROWS:
            spread = (2 * self._problem.model.concentration + len(self.names) - 1) ** -0.5
            notes.append(
                f"With {len(self.names)} rows, the prior gives each correlation a standard deviation of {spread:.2f}. "
                "Where the data are weak, that draws it nearer to 0 than if the pair were analysed alone."
            )
        if "tree" in self.samples:
            shares = self.samples["tree"].flatten().bincount().double() / self.samples["tree"].numel()
            count, used = len(self._problem.trees), int((shares > 0).sum())
            notes.append(
                f"The {count} trees count by how well they explain the traits. The draws come from {used} of them, "
                f"and {float(shares.max()):.0%} from one."
                if self._problem.weigh_trees
                else f"The draws come equally from {used} of the {count} trees."
            )
        return notes

    def summary(self, level: float = 0.95, of: str | None = None) -> "pd.DataFrame":
        """A row for each pair, indexed by `first` and `second`.

        The columns are the correlation's `mean`, `sd`, central interval (`lower`, `upper`), `ess` and `r_hat`; and
        then the same for the partial correlation, from `partial_mean` to `partial_r_hat`.

        Args:
            of: A key of `samples`, such as "residual_correlation" or "heritability", for those six columns of it alone.
        """
        import pandas as pd

        check_level(level)
        if of is None:
            partial = self.summary(level, "partial_correlation").add_prefix("partial_")
            return self.summary(level, "correlation").join(partial)
        if of not in (choices := [name for name in self.samples if name != "tree"]):
            raise ValueError(f"of must be one of {listed(choices, 20)}, not {of!r}.{suggestion(str(of), choices)}")
        draws = self.samples[of].numpy()
        if draws.ndim == 4:
            index = pd.MultiIndex.from_tuples(itertools.combinations(self.names, 2), names=["first", "second"])
            draws = draws[(..., *np.triu_indices(len(self.names), 1))]
        elif of.startswith("thresholds["):
            index = pd.Index(self.states[of[len("thresholds[") : -1]][1:], name="below")
        else:
            index = pd.Index(self.names, name="trait")
        ends, trees = [(1 - level) / 2, (1 + level) / 2], self.samples.get("tree")
        strata = None if trees is None or self._problem.weigh_trees else trees.numpy()
        rows = [
            [each.mean(), each.std(ddof=1), *np.quantile(each, ends), *mixing(each, strata)]
            for each in np.moveaxis(draws, -1, 0)
        ]
        return pd.DataFrame(rows, index=index, columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])

    def ancestral(self, trait: str) -> AveragedAncestors:
        """One trait at every node of `tree`, given all the traits, and averaged over the draws. The root is sampled.

        At a missing tip this is the prediction. `mean` and `variance` are without noise. An unordered trait has only
        `state_probs`; name one of its rows for that liability. With a list of trees, a node stands for the most recent
        common ancestor of its tips in each. Its `history` runs the chains on, for one draw a map.
        """
        if trait not in (choices := list(dict.fromkeys([*self.kinds, *self.names]))):
            raise ValueError(
                f"trait must be one of {listed(choices, 30)}, not {trait!r}.{suggestion(str(trait), choices)}"
            )
        source = SamplerSource(self._problem, self._chains, trait, self.thin) if trait in self.states else None
        return AveragedAncestors(*self._tally.averaged(trait), context=Context(self.tree), map_source=source)

    def to_arviz(self) -> Any:
        """`samples`, with the traits' names as coordinates. There is no pointwise log-likelihood."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        draws = {name: each.numpy() for name, each in self.samples.items()}
        coords, dims = {name: list(self.names) for name in ("trait", "first", "second")}, {}
        for name, each in draws.items():
            if name.startswith("thresholds["):
                trait = name[len("thresholds[") : -1]
                dims[name], coords[f"below[{trait}]"] = [f"below[{trait}]"], list(self.states[trait][1:])
            elif each.ndim > 2:
                dims[name] = ["trait"] if each.ndim == 3 else ["first", "second"]
        # From version 1, from_dict takes the groups as one nested dict.
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, coords=coords, dims=dims)
        return arviz.from_dict({"posterior": draws}, coords=coords, dims=dims)

    def __repr__(self) -> str:
        chains, draws = self.samples["correlation"].shape[:2]
        kinds = list(self.kinds.values())
        traits = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
        size = f"{counted(self.tree.num_tips, 'tip')}; {counted(chains, 'chain')} of {draws:,} draws"
        return f"CorrelationPosterior({len(kinds)} traits: {traits}; {size})"

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """The same as `summary`."""
        return self.summary(level)

    def blocks(self) -> list[Block]:
        priors = "; ".join(f"{name} ~ {prior}" for name, prior in self.priors.items())
        blocks = [repr(self), f"Priors: {priors}.", *self._pairs("", "Correlations along the tree")]
        if self._problem.model.residual:
            blocks += self._pairs("residual_", "Correlations of the noise at the tips")
            blocks += ["Heritability, the tree's share of the variance:", _rounded(self.summary(of="heritability"))]
        return [*blocks, *self.notes]

    def _pairs(self, prefix: str, title: str) -> list[Block]:
        table = self.summary(of=f"{prefix}correlation")
        if len(self.names) > 2:
            partial = self.summary(of=f"{prefix}partial_correlation")
            table["partial"] = [f"{row.mean:.2f} ({row.lower:.2f}, {row.upper:.2f})" for row in partial.itertuples()]
        title += ", with 95% intervals"
        if len(table) > _MOST_PRINTED:
            title += f". The {_MOST_PRINTED} clearest of {len(table)} pairs; summary() has all"
            table = table.iloc[np.argsort(-(table["mean"].abs() / table["sd"]).to_numpy())[:_MOST_PRINTED]]
        return [f"{title}:", _rounded(table)]


def _partial(correlation: Floats) -> Floats:
    precision = np.linalg.inv(correlation)
    precision = (precision + precision.swapaxes(-1, -2)) / 2
    scale = np.sqrt(np.diagonal(precision, axis1=-2, axis2=-1))
    return np.where(np.eye(scale.shape[-1], dtype=bool), 1.0, -precision / (scale[..., None] * scale[..., None, :]))


def _rounded(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.round(2).round({"ess": 0}).reset_index()
