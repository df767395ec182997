"""What a Hessian that the objective supplies can show of a point, with no further evaluation."""

import numpy as np
from scipy.linalg import lapack

from rvs_fast.engine.objectives.base import Hessian
from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.curvature import Curvature, usual_step
from rvs_fast.engine.optimize.walks import VANISHING_SCORE
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import block, is_definite, solve_kept

# The least share of a coordinate's information that the other coordinates must leave it. With
# less, its standard error is inflated a hundredfold, and the Hessian's own error could hide a
# ridge.
LEAST_OWN_SHARE = 1e-4
# The same share of Fisher's information. Below it, no data could tell the parameters apart.
UNIDENTIFIED_SHARE = 1e-9
# The largest relative error of a Hessian that leaves no doubt of its signs.
SURE_SIGNS = 0.15
# Information on a unit change in standardised coordinates. Below it, an interval is so wide that
# the likelihood may level off or rise again within it.
LEVEL = 0.2
# A squared distance in standard errors. Over so short a step the Hessian is as good as constant.
LAST_STEP = 2e-3


def supplied_hessian(problem: Problem, point: Point, metric: Floats) -> Hessian | None:
    """The objective's own Hessian, in the coordinates; None if it offers none."""
    coordinates, x = problem.coordinates, point.x

    def neighbours(is_unknown: Mask) -> Floats:
        steps = usual_step(problem, point) / np.sqrt(np.abs(metric.diagonal()))
        steps = np.where(x + steps < coordinates.upper, steps, -steps)
        is_moved = point.free & coordinates.jacobian(x)[is_unknown].any(axis=0)
        points = [coordinates.params(problem.clip(x + move)) for move in np.diag(steps)[is_moved]]
        return np.reshape(points, (-1, len(is_unknown)))

    params = coordinates.params(x)
    found = None if problem.penalty else problem.objective.hessian(params, neighbours)
    if found is None:
        return None
    jacobian = coordinates.jacobian(x)
    matrix = jacobian.T.dot(found.matrix).dot(jacobian)
    if not point.free.all():
        matrix -= coordinates.bend(x, problem.objective.gradient(params), point.free)
    return Hessian(matrix, found.error)


def obstacle(problem: Problem, point: Point, hessian: Hessian) -> str | None:
    """Why this Hessian alone cannot show a maximum near the point; None if it can."""
    inside = problem.coordinates.inside(point.x)
    if not hessian.error < SURE_SIGNS:
        return "the Hessian is too rough to be sure of its signs"
    if not (inside.any() and is_definite(hessian.matrix, inside, LEAST_OWN_SHARE)):
        return "the Hessian is not clearly definite, as on a ridge or at a saddle"
    if inside.all():
        return None
    on_bound = ~inside & ~problem.coordinates.idle(point.x)
    is_firm = point.gradient**2 > VANISHING_SCORE * np.maximum(hessian.matrix.diagonal(), 1.0)
    if not (is_firm & ~point.free)[on_bound].all():
        return "a parameter lies on its bound, and its score does not hold it there"
    if not is_identified(problem, point):
        return "a parameter lies on its bound, at the end of a ridge"
    return None


def is_identified(problem: Problem, point: Point) -> bool:
    """Whether the objective's own curvature tells apart all the parameters that have an effect."""
    curvature = problem.objective.scores(problem.coordinates.params(point.x)).curvature
    assert curvature is not None
    counted = problem.coordinates.moving & (curvature.diagonal() > 0)
    return is_definite(curvature, counted, UNIDENTIFIED_SHARE)


def is_level(matrix: Floats, kept: Mask) -> bool:
    """Whether a curvature in standardised coordinates is very slight in some direction."""
    return not is_definite(matrix - LEVEL * np.identity(len(kept)), kept)


def after_last_step(problem: Problem, point: Point, matrix: Floats) -> Point:
    """The top of the quadratic, if it is so near that no pass is needed to confirm it."""
    inside = problem.coordinates.inside(point.x)
    move, distance = solve_kept(matrix, point.gradient, inside)
    x = point.x + move
    if distance < LAST_STEP and problem.coordinates.inside(x).tobytes() == inside.tobytes():
        return point._replace(x=x, value=point.value + distance / 2)
    return point


def as_curvature(problem: Problem, point: Point, hessian: Hessian) -> Curvature:
    """A definite Hessian, in the form that the standard errors take."""
    inside = problem.coordinates.inside(point.x)
    root, _ = lapack.dpotrf(block(hessian.matrix, inside))
    axes = np.zeros((len(inside), len(root)))
    inverse_root, _ = lapack.dtrtri(root)
    axes[inside] = inverse_root
    found = Curvature(point, axes, np.identity(len(root)), inside, hessian.error)
    found.inverse = inverse_root.dot(inverse_root.T)
    return found
