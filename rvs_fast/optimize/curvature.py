"""Measurements of minus the Hessian, in full or along a few directions."""

import math

import numpy as np

from rvs_fast.arrays import Floats, Mask
from rvs_fast.optimize.differences import feasible_axes
from rvs_fast.optimize.linalg import block, inverse_or_nan, whitening
from rvs_fast.optimize.problem import Point, Problem, rounding

# Steps, in standard errors. Second differences need longer ones to rise above noise.
VALUE_STEP, GRADIENT_STEP = 0.02, 1e-3


class Curvature:
    """Minus the Hessian over some coordinates, along axes on which it is near the identity."""

    def __init__(self, axes: Floats, matrix: Floats, kept: Mask) -> None:
        self.axes, self.matrix, self.kept = axes, (matrix + matrix.T) / 2, kept

    def in_coordinates(self, elsewhere: Floats, definite: bool = False) -> Floats:
        """Coordinates that were not measured keep their diagonal from `elsewhere`."""
        matrix = self.matrix
        if definite:
            values, vectors = np.linalg.eigh(matrix)
            matrix = (vectors * np.where(np.abs(values) > 1e-8, np.abs(values), 1.0)) @ vectors.T
        inverse = inverse_or_nan(self.axes[self.kept])
        if self.kept.all():
            return inverse.T @ matrix @ inverse
        full = np.diag(elsewhere.diagonal())
        full[np.ix_(self.kept, self.kept)] = inverse.T @ matrix @ inverse
        return full


def _axes(
    problem: Problem, point: Point, metric: Floats, kept: Mask, step: float
) -> tuple[Floats, Floats]:
    """The steps, and their lengths, which a nearby bound may have cut."""
    if not kept.all():
        metric = metric * np.outer(kept, kept)
    axes, blind = feasible_axes(problem.chart, point.x, metric, step)
    lengths = np.where(blind, step, np.sqrt(np.abs((axes * (metric @ axes)).sum(axis=0))))
    return axes[:, kept], lengths[kept]


def _value_step(problem: Problem, point: Point) -> float:
    noisy = VALUE_STEP * min(problem.differencer.stretch, 20.0)
    return max(noisy, 1e2 * math.sqrt(rounding(point.value)))


def full_curvature(
    problem: Problem, point: Point, metric: Floats, kept: Mask, precise: bool = False
) -> Curvature:
    """From m(m + 1)/2 values or m gradients; `precise` doubles that for second-order error."""
    if problem.objective.has_scores:
        return _from_gradients(problem, point, metric, kept, precise)
    step = _value_step(problem, point)
    axes, _ = _axes(problem, point, metric, kept, step)
    bends = _bends(problem, point, axes.T, precise)
    settled = np.zeros(len(bends), dtype=bool)
    for _ in range(5):  # the metric may have misjudged the scale
        ratios = np.abs(bends) / step**2
        large = ~(ratios < 100)
        small = (ratios < 1e-3) & ~settled & problem.chart.contains(point.x + 60 * axes.T)
        small &= (np.abs(axes.T) < 0.1 * np.maximum(np.abs(point.x), 1)).all(axis=1)
        if not (redo := large | small).any():
            break
        settled |= large
        axes[:, redo] *= np.clip(1 / np.sqrt(ratios[redo]), 0.01, 30)
        bends[redo] = _bends(problem, point, axes.T[redo], precise)
    rows, columns = np.tril_indices(len(bends), -1)
    pairs = _bends(problem, point, axes.T[rows] + axes.T[columns], precise)
    matrix = np.diag(bends)
    matrix[rows, columns] = matrix[columns, rows] = (pairs - bends[rows] - bends[columns]) / 2
    return Curvature(axes / step, matrix / step**2, kept)


def _bends(problem: Problem, point: Point, moves: Floats, precise: bool) -> Floats:
    """move' (minus the Hessian) move, for each row."""
    if not len(moves):
        return np.empty(0)
    x = point.x
    ahead = problem.values(list(x + moves)) - point.value
    if not precise:
        return -2 * (ahead - moves @ point.gradient)
    # Beside a bound, half the step and the gradient cancel the cubic term instead.
    centred = problem.chart.contains(x - moves)
    other = problem.values(list(x + np.where(centred, -1, 0.5)[:, None] * moves)) - point.value
    return -np.where(centred, ahead + other, 16 * other - 2 * ahead - 6 * moves @ point.gradient)


def _gradient_change(problem: Problem, point: Point, move: Floats) -> Floats:
    return point.gradient - problem.point(problem.clip(point.x + move), point.value).gradient


def _from_gradients(
    problem: Problem, point: Point, metric: Floats, kept: Mask, precise: bool
) -> Curvature:
    axes, lengths = _axes(problem, point, metric, kept, GRADIENT_STEP)
    columns = []
    for move in axes.T:
        change = _gradient_change(problem, point, move)
        if precise and problem.chart.contains((point.x - move)[None])[0]:
            change = (change - _gradient_change(problem, point, -move)) / 2
        columns.append(change @ axes)
    matrix = np.array(columns).reshape(len(columns), len(columns))
    return Curvature(axes / lengths, matrix / np.outer(lengths, lengths), kept)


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
        self.step = GRADIENT_STEP if problem.objective.has_scores else _value_step(problem, point)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """In whitened coordinates, to a relative residual."""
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
        seen = self.images.T @ self.basis
        return Curvature(self.axes, seen + self.basis.T @ self.images @ unseen + unseen, self.kept)

    def _extend(self, vector: Floats) -> None:
        x, chart, move = self.point.x, self.problem.chart, self.axes @ vector
        ahead = reach(chart.lower - x, chart.upper - x, move)
        step = min(self.step, ahead)
        if ahead < self.step and (behind := reach(chart.lower - x, chart.upper - x, -move)) > ahead:
            step = -min(self.step, behind)
        image = _gradient_change(self.problem, self.point, step * move) @ self.axes / step
        self.basis = np.concatenate([self.basis, vector[None]])
        self.images = np.concatenate([self.images, image[None]])


def reach(low: Floats, high: Floats, move: Floats) -> float:
    """How many times a move fits within the limits."""
    return float(np.fmin.reduce(np.abs(np.where(move > 0, high, low) / move)))


def sampled_curvature(problem: Problem, point: Point, metric: Floats, kept: Mask) -> Curvature:
    """Enough of the Hessian to trust the Newton step and to rule out a saddle.

    A solve cannot shrink the residual along a direction of negative curvature without
    finding it, and a generic right-hand side has a part along every direction.
    """
    size = int(kept.sum())
    if size < 14 and not problem.objective.has_scores:
        return full_curvature(problem, point, metric, kept)
    krylov = Krylov(problem, point, metric, kept)
    krylov.solve(np.sin(np.arange(1.0, size + 1) ** 2), 0.05 / math.sqrt(size))
    return krylov.curvature()
