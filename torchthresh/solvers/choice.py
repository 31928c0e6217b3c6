"""Which method serves a process, a root and the tips' data. docs/processes.md has the same table for users."""

from torchthresh.observations.emission import Emission
from torchthresh.observations.states import States
from torchthresh.processes import GaussianProcess, TransitionProcess
from torchthresh.pruning.methods import Method, Spectral
from torchthresh.solvers.base import Solver
from torchthresh.solvers.bounds import as_bounds, as_emission
from torchthresh.solvers.evolution import Evolution
from torchthresh.solvers.gaussian import NormalSolver
from torchthresh.solvers.jumps import JumpSolver, only_jumps
from torchthresh.solvers.levy import LevySolver
from torchthresh.solvers.paper import PaperSolver
from torchthresh.solvers.spectral import SpectralSolver
from torchthresh.solvers.transition import TransitionSolver


def choose_solver(evolution: Evolution, tips: States | Emission, method: Method) -> Solver:
    """The first row that fits.

    | process           | tips or root                 | solver             |
    |-------------------|------------------------------|--------------------|
    | a transition      | any                          | `TransitionSolver` |
    | Gaussian          | counts, or a root not normal | `TransitionSolver` |
    | Gaussian          | values                       | `NormalSolver`     |
    | Gaussian          | intervals, by a paper's rule | `PaperSolver`      |
    | Gaussian          | intervals                    | `SpectralSolver`   |
    | jumps alone       | any                          | `JumpSolver`       |
    | jumps, Brownian   | any                          | `LevySolver`       |
    """
    gaussian = isinstance(evolution.process, GaussianProcess)
    counts = tips.counts if isinstance(tips, Emission) else None
    if isinstance(evolution.process, TransitionProcess) or not evolution.has_normal_root or (gaussian and counts):
        assert isinstance(tips, Emission)
        assert isinstance(method, Spectral)
        return TransitionSolver(evolution, tips, method.tolerance)
    if gaussian and isinstance(tips, Emission) and tips.only_points:
        return NormalSolver(evolution, tips.point)

    reduced = evolution.reduce()
    if not isinstance(method, Spectral):
        return PaperSolver(evolution, reduced, as_bounds(tips, evolution, reduced), method)
    if gaussian:
        return SpectralSolver(evolution, reduced, as_bounds(tips, evolution, reduced), method)
    if only_jumps(evolution):
        return JumpSolver(evolution, as_emission(tips, evolution, reduced), method.tolerance)
    return LevySolver(evolution, reduced, as_bounds(tips, evolution, reduced), method, counts)
