"""What a distribution asks of the numerical method that suits its process and data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchthresh.messages import collected
from torchthresh.pruning.methods import Spectral
from torchthresh.pruning.posteriors import Posteriors

REFINEMENT = 100
"""A refined method is that for a tolerance this many times smaller."""


class Solver(ABC):
    """A model and its data. Posteriors and draws are of `(trait - centre) * stretch`; both are `[..., num_nodes]`."""

    centre: Tensor
    stretch: Tensor | None = None
    log_factors: Tensor | None = None
    """`[..., num_tips]` What each tip adds to `log_likelihood`, if anything."""

    @cached_property
    def has_noise(self) -> bool:
        """Whether it may matter to `posteriors` if they are `noisy`."""
        return True

    @abstractmethod
    def log_likelihood(self) -> Tensor: ...

    @abstractmethod
    def posteriors(self, noisy: bool) -> Posteriors:
        """If `noisy`, a tip stands for its trait plus noise."""

    def draws(self, count: int) -> Tensor:
        """`[..., count, num_nodes]`"""
        raise NotImplementedError(
            "Joint draws need the default method, and a Gaussian process or one with a Brownian part."
        )

    def leave_one_out(self) -> Tensor | None:
        """`[..., num_tips]` Each tip's log probability given the others, if there is a quicker way than refitting."""
        return None


def centred(x: Tensor, centre: Tensor, stretch: Tensor) -> Tensor:
    """Infinite and missing values pass by the arithmetic, which would make gradients NaN."""
    return torch.where(x.isfinite(), (x.nan_to_num(0.0, 0.0, 0.0) - centre) * stretch, x)


_Model = TypeVar("_Model", bound=Any)


def refinement(model: _Model, score: Callable[[_Model], Tensor]) -> Tensor:
    """The change in a score from a model to one with a finer method."""
    coarse, fine, method = copy.copy(model), copy.copy(model), model.method
    if isinstance(method, Spectral):
        coarse.method = replace(method, tolerance=max(method.tolerance, 1e-10 * REFINEMENT))
        fine.method = replace(method, tolerance=max(method.tolerance / REFINEMENT, 1e-10))
    else:
        fine.method = replace(method, intervals=2 * method.intervals)
    with torch.no_grad():
        coarse._validate_args = fine._validate_args = False
        with collected():
            first, second = score(coarse), score(fine)
        # Two values that are both out of reach agree, but say nothing. Scoring again gives their warning.
        if not torch._is_all_true(first.isfinite() & second.isfinite()):
            score(coarse)
    return torch.where(first == second, 0.0, (first - second).abs())
