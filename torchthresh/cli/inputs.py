"""A command's tree and table, read when they are first needed."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torchthresh.cli.machine import set_up
from torchthresh.cli.mending import mended_trees
from torchthresh.cli.options import Analysis, Several
from torchthresh.inference.columns import Column, column_for
from torchthresh.inference.models import Model
from torchthresh.io import Traits, read_traits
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
        self._device = set_up(arguments)

    @cached_property
    def trees(self) -> list[Tree]:
        return mended_trees(self._arguments, self._arguments.tree)

    @cached_property
    def table(self) -> Traits:
        return self.read_table(self._arguments.traits, self._arguments.species, self._arguments.sheet)

    def read_table(self, path: Path, species: str | None = None, sheet: str | None = None) -> Traits:
        """Any table, with the options that say how its cells and names are written."""
        arguments = self._arguments
        return read_traits(
            path,
            self.trees[0],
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
        if self._traits and all_traits:
            raise ValueError("Give --trait or --all-traits, not both.")
        if self._traits:
            return list(dict.fromkeys(map(self.table._name, self._traits)))
        if not all_traits and len(self.table.columns) != 1:
            columns = listed(self.table.columns, 20) or "it has none"
            raise ValueError(f"Choose a column of {self._arguments.traits} with --trait: {columns}.")
        return [name for name in self.table.columns if name not in self.covariate_names]

    @cached_property
    def covariate_names(self) -> list[str]:
        return self.columns(self._covariates)

    def columns(self, typed: Sequence[str] | None) -> list[str]:
        """Those that a repeated option names. Each use of it may hold several, with commas."""
        names = []
        for given in typed or ():
            names += [given] if given in self.table.columns else given.split(",")
        return [self.table._name(name) for name in names]

    def covariates(self) -> "pd.DataFrame | None":
        return self.table.to_pandas(self.covariate_names) if self.covariate_names else None

    def trait(self, name: str, models: Sequence[Model] | None) -> Column:
        return self.column(name, models, self._arguments.states)

    def column(self, name: str, models: Sequence[Model] | None, states: str | None, with_errors: bool = True) -> Column:
        column = column_for(self.table, name, models, states, with_errors)
        return column._replace(y=column.y.to(self._device))
