"""The greatest likelihood at a correlation of 1 or -1. It is concave, within linear constraints, and quick."""

import numpy as np

from torchthresh.compiled import Floats
from torchthresh.inference.optimise.blas import one_blas_thread
from torchthresh.inference.optimise.differences import curvature_from, jacobian
from torchthresh.inference.optimise.local import Peak, climb, highest
from torchthresh.inference.optimise.objective import Objective, by_autograd
from torchthresh.models.pairs.edges import Edge
from torchthresh.models.spec import ModelSpec

# In standard deviations: the least that a positive form may be, the most that a start needs, and what counts as 0.
_MARGIN, _ROOM, _ACTIVE = 1e-8, 0.5, 1e-7
_STEP, _LEVEL_SLOPE, _FLATTEST = 1e-4, 1e-2, 1e-6
# Parameters that are tied get this much variance of their own, so that their covariance has an inverse.
_APART = 1e-9
# Beyond this coordinate, a correlation rounds to 1.
_ONE = 19.0
_WIDTHS = 100


def peak_on_an_edge(spec: ModelSpec) -> Peak | None:
    """The higher of the two, in the coordinates of `spec.with_edges()`. None if the data are impossible at both."""
    with one_blas_thread():
        peaks = [peak for edge in spec.edges() if (peak := _peak(spec.with_edges(), edge)) is not None]
    return max(peaks, key=lambda peak: peak.value, default=None)


def coordinate_on_an_edge(spec: ModelSpec, point: Floats) -> int | None:
    """That of the correlation, if it is 1 or -1 at this point."""
    for at, parameter in enumerate(spec.parameters):
        if abs(point[at]) > _ONE and parameter.domain == (-1.0, 1.0):
            return at
    return None


def climb_back_to_the_edge(objective: Objective, start: Floats, at: int) -> tuple[Floats, float]:
    """For a cheap likelihood. On an edge it has cliffs, which stop a climb, so that follows the peak from inside."""
    held, climbs = np.arange(len(start)) == at, [climb(objective, start)]
    if objective.bounds[at, 0] == objective.bounds[at, 1]:
        return climbs[0]
    for short_by in np.logspace(-1, -10, 10):
        start = np.where(held, np.copysign(np.arctanh(1 - short_by), start), start)
        # The peak moves by about the width of the cliffs, and a longer step would defeat the line search.
        near = objective.holding(held, start)
        near.bounds = near.bounds.clip(*(start[:, None] + side * _WIDTHS * short_by**0.5 for side in (-1, 1)))
        climbs.append(climb(near, start))
        start = climbs[-1][0]
    return climb(objective, highest(climbs)[0])


def _peak(spec: ModelSpec, edge: Edge) -> Peak | None:
    from scipy.optimize import nnls

    forms = np.vstack([edge.at_least_zero, edge.positive])
    rows, is_positive = forms[:, :-1], np.arange(len(forms)) >= len(edge.at_least_zero)
    if (start := _start(rows, -forms[:, -1], is_positive.astype(np.float64))) is None:
        return None
    floors = _MARGIN * is_positive - forms[:, -1]
    objective = Objective(by_autograd(edge.log_likelihood, edge.device), np.tile([-np.inf, np.inf], (len(start), 1)))
    if objective.value_and_gradient(found := edge.tightened(start))[0] == -np.inf:
        return None
    for _ in range(3):
        found = edge.tightened(_climb(objective, found, rows, floors))
        active = rows[rows @ found - floors < _ACTIVE]
        value, gradient = objective.value_and_gradient(found)
        unopposed = nnls(active.T, -gradient)[1] if len(active) else np.linalg.norm(gradient)
        if converged := bool(unopposed < _LEVEL_SLOPE):
            break
    parameters, count = spec.parameters, len(edge.free)
    point = parameters.point_of(edge.values(found))
    own = _covariance(objective, found, active)[:count, :count]
    moving = ~(own.diagonal() < _APART)
    own = (own + _APART * np.eye(count))[np.ix_(moving, moving)] * edge.unit**2
    free = np.array([parameters.names.index(name) for name in edge.free])[moving]
    to_coordinates = np.linalg.inv(parameters.jacobian(point)[np.ix_(free, free)])
    covariance = np.zeros((len(point),) * 2)
    covariance[np.ix_(free, free)] = to_coordinates @ own @ to_coordinates.T
    return Peak(point, value, covariance, ~np.isin(np.arange(len(point)), free), converged)


def _start(rows: Floats, floors: Floats, is_positive: Floats) -> Floats | None:
    """Variables near 0 that leave the positive forms some room, or None if none can."""
    from scipy.optimize import linprog

    size = rows.shape[1]
    if not len(rows):
        return np.zeros(size)
    bounds = [(None, None)] * size + [(None, _ROOM)]
    most = linprog(-np.eye(size + 1)[-1], np.column_stack([-rows, is_positive]), -floors, bounds=bounds)
    if not most.success or (room := most.x[-1]) < 10 * _ACTIVE:
        return None
    parts = linprog(np.ones(2 * size), np.hstack([-rows, rows]), -floors - is_positive * room / 2).x
    return np.asarray(parts[:size] - parts[size:])


def _climb(objective: Objective, start: Floats, rows: Floats, floors: Floats) -> Floats:
    from scipy.optimize import minimize

    first, gradient = objective.value_and_gradient(start)
    # The first step is the gradient itself, so scale that to about 1.
    scale = max(1.0, float(np.abs(gradient).max()))

    def cost(variables: Floats) -> tuple[float, Floats]:
        value, slope = objective.value_and_gradient(variables.copy())
        return ((first - value) / scale, -slope / scale) if np.isfinite(value + slope.sum()) else (1.0, 0 * variables)

    constraints = [{"type": "ineq", "fun": lambda x: rows @ x - floors, "jac": lambda _: rows}] if len(rows) else []
    options = {"ftol": 1e-10 / scale, "maxiter": 200}
    found = minimize(cost, start, jac=True, method="SLSQP", constraints=constraints, options=options)
    return found.x if found.fun <= 0 else start


def _covariance(objective: Objective, variables: Floats, active: Floats) -> Floats:
    """Along the directions that keep every tie. NaN on a ridge."""
    from scipy.linalg import null_space

    basis = null_space(active) if len(active) else np.eye(len(variables))
    if not basis.shape[1]:
        return np.zeros((len(variables),) * 2)

    def gradients(moves: Floats) -> Floats:
        return objective.gradients(variables + moves @ basis.T) @ basis

    curvature = curvature_from(jacobian(gradients, np.zeros(basis.shape[1]), _STEP))
    if not (np.isfinite(curvature).all() and (np.linalg.eigvalsh(curvature) > _FLATTEST).all()):
        return np.full((len(variables),) * 2, np.nan)
    return np.asarray(basis @ np.linalg.solve(curvature, basis.T))
