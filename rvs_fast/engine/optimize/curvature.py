"""Single measurements of minus the Hessian, in full or along a few directions."""

import math
from functools import cached_property

import numpy as np

from rvs_fast.engine.objectives.differences import feasible_axes
from rvs_fast.engine.objectives.problem import Point, Problem, rounding
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import block, inverse_or_nan, whitening

# Steps of differences, in standard errors. Second differences of values need longer ones than first
# differences of gradients, to rise above rounding.
VALUE_STEP = 0.02
GRADIENT_STEP = 3e-4
LONGEST_STRETCH = 20.0  # of the value step over noise; it is then 0.4 standard errors
# A step is rescaled while the bend over it is outside these multiples of what the metric expected.
# Below the first it is lost in rounding, and above the second the function is not quadratic.
LEAST_BEND = 1e-3
MOST_BEND = 100
RESCALINGS = 5  # each changes a step up to thirtyfold, which together spans any usual units
NULL = 1e-8  # an eigenvalue, on axes where 1 was expected, that is only rounding
FLAT = 1e-7  # one that a flat direction may show, since it measures as noise of either sign
KRYLOV_FROM = 14  # parameters; with fewer, m(m + 1)/2 values cost less than a few gradients
KRYLOV_RESIDUAL = 0.05  # small enough that no direction of a generic vector is overlooked


class Curvature:
    """Minus the Hessian H over some coordinates, along axes on which it is near the identity.

    Attributes
    ----------
    point
        Where it was measured.
    axes, matrix
        The columns A, and A' H A.
    kept
        The coordinates that the axes span.
    error
        Relative, in the worst direction; 0 where it has not been estimated.
    """

    def __init__(
        self, point: Point, axes: Floats, matrix: Floats, kept: Mask, error: float = 0.0
    ) -> None:
        self.point = point
        self.axes = axes
        self.matrix = (matrix + matrix.T) / 2
        self.kept = kept
        self.error = error

    @classmethod
    def unmeasurable(cls, point: Point, kept: Mask) -> "Curvature":
        unknown = np.full((kept.sum(), kept.sum()), np.nan)
        return cls(point, np.eye(len(kept))[:, kept], unknown, kept, math.inf)

    @cached_property
    def inverse(self) -> Floats:
        """Over the kept coordinates. All NaN unless the Hessian is clearly definite."""
        axes = self.axes[self.kept]
        if not np.isfinite(self.matrix).all() or (np.linalg.eigvalsh(self.matrix) < FLAT).any():
            return np.full_like(self.matrix, np.nan)
        return axes @ inverse_or_nan(self.matrix) @ axes.T

    def in_coordinates(self, elsewhere: Floats, definite: bool = False) -> Floats:
        """Coordinates that were not measured keep their diagonal from `elsewhere`."""
        matrix = self.matrix
        if definite and np.isfinite(matrix).all():
            values, vectors = np.linalg.eigh(matrix)
            matrix = (vectors * np.where(np.abs(values) > NULL, np.abs(values), 1.0)) @ vectors.T
        inverse = inverse_or_nan(self.axes[self.kept])
        if self.kept.all():
            return inverse.T @ matrix @ inverse
        full = np.diag(elsewhere.diagonal())
        full[np.ix_(self.kept, self.kept)] = inverse.T @ matrix @ inverse
        return full

    def along(self, axes: Floats) -> Floats:
        """The same Hessian on other axes."""
        turn = inverse_or_nan(self.axes[self.kept]) @ axes[self.kept]
        return turn.T @ self.matrix @ turn

    def distance(self, other: Floats) -> float:
        """The largest relative difference from another matrix on the same axes."""
        if not np.isfinite(other + self.matrix).all():
            return math.inf
        values, vectors = np.linalg.eigh(self.matrix)
        unit = vectors / np.sqrt(np.maximum(np.abs(values), NULL))
        return float(np.linalg.norm(unit.T @ (other - self.matrix) @ unit, 2)) if unit.size else 0.0

    def is_within(self, information: Floats, factor: float) -> bool:
        """Whether it is under `factor` times the information in every direction."""
        margin = factor * self.axes.T @ information @ self.axes - self.matrix
        return bool(np.isfinite(margin).all() and np.linalg.eigvalsh(margin)[0] > 0)


def known_coordinates(problem: Problem, point: Point) -> int:
    """How many leading coordinates have their block of the Hessian in the point's information."""
    is_known = point.has_curvature and problem.objective.knows_linear_part
    return problem.coordinates.n_linear if is_known else 0


def usual_step(problem: Problem, point: Point) -> float:
    """The length of a difference, in standard errors."""
    if problem.objective.has_scores:
        return max(GRADIENT_STEP, problem.objective.least_step)
    noisy = VALUE_STEP * min(problem.differencer.stretch, LONGEST_STRETCH)
    return max(noisy, 1e2 * math.sqrt(rounding(point.value)))


def measure(
    problem: Problem, point: Point, metric: Floats, kept: Mask, step: float, centred: bool
) -> Curvature:
    """Measures the curvature along the metric's axes, which a nearby bound may cut short."""
    metric = metric if kept.all() else metric * np.outer(kept, kept)
    known = known_coordinates(problem, point)
    if known:  # so that the axes of the part that needs no measuring lie within it
        is_known = np.arange(len(kept)) < known
        metric = metric * np.equal.outer(is_known, is_known)
    moves, blind = feasible_axes(problem.coordinates, point.x, metric, step, known)
    if problem.objective.has_scores:
        lengths = np.where(blind, step, np.sqrt(np.abs((moves * (metric @ moves)).sum(axis=0))))
        return _from_gradients(problem, point, moves[:, kept], lengths[kept], kept, centred, known)
    moves, single = _rescaled(problem, point, moves[:, kept], step, centred)
    return _from_values(problem, point, moves / step, kept, step, centred, single)


def measure_along(
    problem: Problem, point: Point, axes: Floats, kept: Mask, step: float, centred: bool
) -> Curvature:
    if problem.objective.has_scores:
        return _from_gradients(
            problem, point, axes * step, np.full(kept.sum(), step), kept, centred
        )
    single = bends(problem, point, step * axes.T, centred)
    return _from_values(problem, point, axes, kept, step, centred, single)


def full_curvature(problem: Problem, point: Point, metric: Floats, kept: Mask) -> Curvature:
    return measure(problem, point, metric, kept, usual_step(problem, point), False)


def _rescaled(
    problem: Problem, point: Point, moves: Floats, step: float, centred: bool
) -> tuple[Floats, Floats]:
    """The metric may have misjudged the scale. Gives the moves, and the bends over them."""
    single = bends(problem, point, moves.T, centred)
    settled = np.zeros(len(single), dtype=bool)
    for _ in range(RESCALINGS):
        ratios = np.abs(single) / step**2
        large = ~(ratios < MOST_BEND)
        small = (
            (ratios < LEAST_BEND) & ~settled & problem.coordinates.contains(point.x + 60 * moves.T)
        )
        small &= (np.abs(moves.T) < 0.1 * np.maximum(np.abs(point.x), 1)).all(axis=1)
        if not (redo := large | small).any():
            break
        settled |= large
        moves[:, redo] *= np.clip(1 / np.sqrt(ratios[redo]), 0.01, 30)
        single[redo] = bends(problem, point, moves.T[redo], centred)
    return moves, single


def _from_values(
    problem: Problem,
    point: Point,
    axes: Floats,
    kept: Mask,
    step: float,
    centred: bool,
    single: Floats,
) -> Curvature:
    """The curvature from m(m + 1)/2 values, or twice as many if centred."""
    rows, columns = np.tril_indices(len(single), -1)
    pairs = bends(problem, point, step * (axes.T[rows] + axes.T[columns]), centred)
    matrix = np.diag(single)
    matrix[rows, columns] = matrix[columns, rows] = (pairs - single[rows] - single[columns]) / 2
    return Curvature(point, axes, matrix / step**2, kept)


def bends(problem: Problem, point: Point, moves: Floats, centred: bool) -> Floats:
    """move' (minus the Hessian) move, for each row."""
    if not len(moves):
        return np.empty(0)
    x = point.x
    moves = np.where(problem.coordinates.contains(x + moves)[:, None], moves, -moves)
    ahead = problem.values(list(x + moves)) - point.value
    if not centred:
        return -2 * (ahead - moves @ point.gradient)
    # Beside a bound, half the step and the gradient cancel the cubic term instead.
    both = problem.coordinates.contains(x - moves)
    other = problem.values(list(x + np.where(both, -1, 0.5)[:, None] * moves)) - point.value
    return -np.where(both, ahead + other, 16 * other - 2 * ahead - 6 * moves @ point.gradient)


def _from_gradients(
    problem: Problem,
    point: Point,
    axes: Floats,
    lengths: Floats,
    kept: Mask,
    centred: bool,
    known: int = 0,
) -> Curvature:
    """The curvature from m gradients, or twice as many if centred. The error is how far the
    result is from symmetric, or its two sides from each other."""
    scale = np.outer(lengths, lengths)
    moves = axes.T[known:]
    ahead = behind = (point.gradient - problem.gradients(point.x + moves)) @ axes
    if centred:
        both = problem.coordinates.contains(point.x - moves)[:, None]
        other = (problem.gradients(point.x + np.where(both, -1, 2) * moves) - point.gradient) @ axes
        behind = np.where(both, other, 3 * ahead + other)
    exact = axes.T[:known] @ point.information @ axes[:, :known]

    def completed(rows: Floats) -> Floats:
        return np.vstack([np.hstack([exact, rows[:, :known].T]), rows]) / scale

    found = Curvature(point, axes / lengths, (completed(ahead) + completed(behind)) / 2, kept)
    found.error = found.distance(completed(ahead))
    return found


class Krylov:
    """Solves with the Hessian from its products with a few vectors, each one gradient.

    In whitened coordinates the Hessian is near the identity, so few products are needed.
    """

    def __init__(self, problem: Problem, point: Point, metric: Floats, kept: Mask) -> None:
        self.problem, self.point, self.kept = problem, point, kept
        size = int(kept.sum())
        self.axes = np.zeros((len(kept), size))
        self.axes[kept] = whitening(block(metric, kept))
        self.basis, self.images = np.empty((0, size)), np.empty((0, size))
        self.step = usual_step(problem, point)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Solves in whitened coordinates, to a relative residual."""
        goal = tolerance**2 * (right @ right)
        while True:
            solution, residual = np.zeros(len(right)), right
            if len(self.basis):
                weights = inverse_or_nan(self.basis @ self.images.T) @ (self.basis @ right)
                solution, residual = weights @ self.basis, right - weights @ self.images
            if not residual @ residual > goal or len(self.basis) == len(right):
                return solution
            residual = residual - (self.basis @ residual) @ self.basis
            self._extend(residual / math.sqrt(residual @ residual))

    def curvature(self) -> Curvature:
        """What the products have shown, with the identity in the directions not tried."""
        unseen = np.eye(self.axes.shape[1]) - self.basis.T @ self.basis
        seen = self.images.T @ self.basis + self.basis.T @ self.images @ unseen
        return Curvature(self.point, self.axes, seen + unseen, self.kept)

    def _extend(self, vector: Floats) -> None:
        room, move = self.problem.room(self.point.x), self.axes @ vector
        ahead = reach(*room, move)
        step = min(self.step, ahead)
        if ahead < self.step and (behind := reach(*room, -move)) > ahead:
            step = -min(self.step, behind)
        (moved,) = self.problem.gradients((self.point.x + step * move)[None])
        image = (self.point.gradient - moved) @ self.axes / step
        self.basis = np.concatenate([self.basis, vector[None]])
        self.images = np.concatenate([self.images, image[None]])


def reach(low: Floats, high: Floats, move: Floats) -> float:
    """How many times a move fits within the limits."""
    return float(np.fmin.reduce(np.abs(np.where(move > 0, high, low) / move)))


def quick_curvature(problem: Problem, point: Point, metric: Floats, kept: Mask) -> Curvature:
    """Enough of the Hessian to trust the Newton step and to rule out a saddle.

    A solve cannot shrink the residual along a direction of negative curvature without
    finding it, and a generic right-hand side has a part along every direction.
    """
    size = int(kept.sum())
    if size < KRYLOV_FROM and not problem.objective.has_scores:
        return full_curvature(problem, point, metric, kept)
    krylov = Krylov(problem, point, metric, kept)
    krylov.solve(np.sin(np.arange(1.0, size + 1) ** 2), KRYLOV_RESIDUAL / math.sqrt(size))
    return krylov.curvature()
