"""A command's tree and table, read when they are first needed."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torchthresh.api.columns import Column, Models, column_for
from torchthresh.api.known import with_tips_below
from torchthresh.cli import evidence
from torchthresh.cli.machine import set_up
from torchthresh.cli.mending import mended_trees, tips_named
from torchthresh.cli.options import Analysis, Known, Modelled, Several
from torchthresh.io import Traits, read_traits
from torchthresh.io.text import about
from torchthresh.messages import listed
from torchthresh.tree import Tree

if TYPE_CHECKING:
    import pandas as pd


class Inputs:
    """
    Args:
        traits, covariates: The columns that were asked for, as they were typed.
    """

    def __init__(
        self, arguments: Analysis, traits: str | Sequence[str] | None, covariates: Sequence[str] | None = None
    ) -> None:
        self._arguments = arguments
        self._traits = [traits] if isinstance(traits, str) else list(traits or ())
        self._covariates = list(covariates or ())
        self._extras = arguments if isinstance(arguments, Known) else Known()
        self._known = evidence.known_nodes(self._extras.known)
        self.device = set_up(arguments)

    @cached_property
    def trees(self) -> list[Tree]:
        """With a tip for each known ancestor."""
        if not self._known:
            return self._trees
        if self._covariates or len(self.trait_names) > 1:
            raise ValueError("--known is for one trait, with no --covariate. Add a fossil tip to the tree instead.")
        with about("--known"):
            nodes = [self.tips(tips) for tips, _ in self._known]
            return [with_tips_below(tree, list(nodes)) for tree in self._trees]

    @property
    def tree_or_trees(self) -> Tree | list[Tree]:
        """As `posterior` takes them."""
        return self.trees if len(self.trees) > 1 else self.trees[0]

    def tips(self, text: str) -> list[str]:
        """From names with commas, matched as a table's are."""
        return tips_named(self._arguments, self._trees[0], [text])

    @cached_property
    def _trees(self) -> list[Tree]:
        return mended_trees(self._arguments, self._arguments.tree)

    @cached_property
    def table(self) -> Traits:
        return self.read_table(self._arguments.traits, self._arguments.species, self._arguments.sheet)

    def read_table(self, path: Path, species: str | None = None, sheet: str | None = None) -> Traits:
        """Any table, with the options that say how its cells and names are written."""
        arguments = self._arguments
        return read_traits(
            path,
            self._trees[0],
            species=species,
            sheet=sheet,
            encoding=arguments.encoding,
            decimal=arguments.decimal,
            missing=",".join(arguments.missing) if arguments.missing else None,
            not_missing=",".join(arguments.not_missing) if arguments.not_missing else None,
            strip=arguments.strip,
        )

    @cached_property
    def trait_names(self) -> list[str]:
        """A table with one column needs no telling."""
        all_traits = isinstance(self._arguments, Several) and self._arguments.all_traits
        if self._extras.probabilities:
            if self._traits or all_traits:
                raise ValueError("--probabilities takes the place of --trait and --all-traits. Give only one of them.")
            return [",".join(self.columns(self._extras.probabilities))]
        if self._traits and all_traits:
            raise ValueError("Give --trait or --all-traits, not both.")
        if self._traits:
            return list(dict.fromkeys(map(self.table.column_named, self._traits)))
        if not all_traits and len(self.table.columns) != 1:
            columns = listed(self.table.columns, 20) or "it has none"
            raise ValueError(f"Choose a column of {self._arguments.traits} with --trait: {columns}.")
        noise = [getattr(self._arguments, option, None) for option in ("std_error", "tip_variance")]
        if not (names := [name for name in self.table.columns if name not in (*self.covariate_names, *noise)]):
            raise ValueError(f"{self._arguments.traits} has no column left to be the trait.")
        return names

    @cached_property
    def covariate_names(self) -> list[str]:
        return self.columns(self._covariates)

    def columns(self, typed: Sequence[str] | None) -> list[str]:
        """Those that a repeated option names. Each use of it may hold several, with commas."""
        names = []
        for given in typed or ():
            names += [given] if given in self.table.columns else given.split(",")
        return [self.table.column_named(name) for name in names]

    def covariates(self) -> "pd.DataFrame | None":
        return self.table.to_pandas(self.covariate_names) if self.covariate_names else None

    def trait(self, name: str, models: Models) -> Column:
        """With all that the options add to it."""
        arguments = self._arguments
        if self._extras.probabilities:
            column = self._probabilities(models)
        else:
            column = column_for(self.table, name, models, arguments.states)
        if isinstance(arguments, Modelled):
            column = evidence.with_noise(column, self.table, arguments.std_error, arguments.tip_variance)
            if arguments.rates:
                column = column._replace(rates=evidence.rate_pattern(arguments.rates, column.states))
        if self._known:
            column = evidence.with_known(column, [state for _, state in self._known])
        return column._replace(y=column.y.to(self.device))

    def column(self, name: str, models: Models, states: str | None, with_errors: bool = True) -> Column:
        column = column_for(self.table, name, models, states, with_errors)
        return column._replace(y=column.y.to(self.device))

    def _probabilities(self, models: Models) -> Column:
        columns, states = self.columns(self._extras.probabilities), self._arguments.states
        names = tuple(columns if states is None else map(str.strip, states.split(",")))
        if len(set(columns)) != len(columns) or not 2 <= len(columns) == len(set(names)):
            raise ValueError(
                "--probabilities must name one column for each of two or more states, as must any --states."
            )
        ordered = len(names) == 2 or not models or isinstance(models, str) or any(model.ordered for model in models)
        weights = self.table.weights(columns)
        if tips := self.table.tips_where((weights > 1 + 1e-6).any(1)):
            raise ValueError(
                f"--probabilities must be at most 1, but is more at {listed(tips)}. Divide percentages by 100."
            )
        return Column(weights, names, ordered, self.table.names_from)
