"""Decides what kind of point the driver has reached, from the function itself.

A small criterion also arises at saddles, on plateaus and ridges, on the way to infinity and
wherever G overstates the curvature. Doubtful directions are therefore walked along.
"""

import math
from typing import NamedTuple

import numpy as np

from rvs_fast.arrays import Floats
from rvs_fast.errors import listing
from rvs_fast.optimize.curvature import Curvature, full_curvature, sampled_curvature
from rvs_fast.optimize.linalg import SINGULAR, block, quadratic_form, scaled_eigen, solve_definite
from rvs_fast.optimize.linesearch import Trial
from rvs_fast.optimize.problem import Point, Problem, rounding

WEAK_CURVATURE = 0.02  # of what was expected; the measurement is no finer than this
CLEAR_FALL = 0.05  # in log-likelihood


class Verdict(NamedTuple):
    """At most one of the first three is set; none if the function is too rough here to tell."""

    curvature: Floats | None = None  # the point is on a proper hill, with this Hessian
    higher: Trial | None = None
    problem: str | None = None
    concave: bool = True  # if not, `curvature` has had its signs flipped and is only for stepping


class Examiner:
    def __init__(self, problem: Problem, point: Point, start: Floats, tol: float) -> None:
        self.problem, self.point, self.start = problem, point, start
        self.kept = point.free & problem.chart.inside(point.x)
        # Gains smaller than this are what the stopping rule allows to remain.
        self.slack = 1e-4 + len(start) * min(tol, 1.0) + 100 * rounding(point.value)
        self.slack += 2 * problem.resolution(point.value)
        self.level = min(self.slack, CLEAR_FALL / 10)
        self.few = problem.objective.n_subjects <= len(start) + 2
        self.higher: Trial | None = None

    def examine(self, metric: Floats, settled: bool) -> Verdict:
        """`settled` says that the scores' own criterion is met."""
        point, kept = self.point, self.kept
        if rounding(point.value) > 0.1 * CLEAR_FALL:
            return Verdict()
        regular = solve_definite(block(point.information, kept), point.gradient[kept]) is not None
        if not (settled and regular) and (verdict := self.run_off(point.information)):
            return verdict
        self._leave_flat_bounds()
        if not settled:
            self._follow_scores()
        if self.higher or not kept.any():
            return Verdict(higher=self.higher) if self.higher else Verdict(curvature=metric)
        measure = sampled_curvature if regular else full_curvature
        measured = measure(self.problem, point, metric, kept)
        if not np.isfinite(measured.matrix).all():
            return Verdict()
        # With few subjects, G alone cannot single out the level direction.
        if not settled and (
            verdict := self.run_off(point.information + measured.in_coordinates(metric))
        ):
            return verdict
        curvature = measured.in_coordinates(metric, definite=True)
        flat: list[str] = []
        for direction in self._doubtful(measured, regular):
            sides = {self._shape(sign * direction, curvature, regular) for sign in (1, -1)}
            if self.higher:
                return Verdict(higher=self.higher)
            if sides == {"level", "falls"}:
                return Verdict(problem=_unbounded(self._names(direction)))
            if not sides & {"level", "ridge"} or (self.few and "falls" in sides):
                break
            flat += self._names(direction)
        if flat and not self.few and self._strengths().max() > 3:
            return Verdict()  # the top of a ridge has no such slope
        if flat:
            return Verdict(
                problem=_unidentified(sorted(set(flat), key=self.problem.chart.names.index))
            )
        return Verdict(curvature, concave=np.linalg.eigvalsh(measured.matrix)[0] > -WEAK_CURVATURE)

    def run_off(self, curvature: Floats) -> Verdict | None:
        """Looks for a direction that stays level ahead and falls behind."""
        x, kept = self.point.x, self.kept
        scales = np.maximum(np.abs(x), np.abs(x - self.start))
        scaled = block(curvature * scales * scales[:, None], kept)
        if not kept.any() or not np.isfinite(scaled).all():
            return None
        values, vectors = np.linalg.eigh(scaled)
        level = vectors[:, np.abs(values) < max(0.02, 1e-15 * values[-1])]
        units = np.where(scales > 0, scales, 1.0)
        journeys = [(path / units)[kept] for path in (x - self.start, x)]
        for candidate in [*(level @ (path @ level) for path in journeys), *level.T, *-level.T]:
            direction = np.zeros(len(x))
            direction[kept] = scales[kept] * candidate / max(np.abs(candidate).max(), 1e-300)
            if not direction.any() or not np.array_equal(
                self._at(4 * direction), x + 4 * direction
            ):
                continue
            if min(self._change(direction), self._change(4 * direction)) < -self.slack:
                continue
            falls = self._scan_back(direction)
            if self.higher:
                return Verdict(higher=self.higher)
            if falls:
                return Verdict(problem=_unbounded(self.problem.chart.involved(x, direction, units)))
        return None

    def _scan_back(self, direction: Floats) -> bool:
        """Whether the plateau ends behind us; any hill lies just before that edge."""
        level, fallen = 0.0, 1.0
        while self._change(-fallen * direction) > -CLEAR_FALL:
            level, fallen = fallen, 2 * fallen
            if fallen > 2 or self.higher:
                return False
        for _ in range(12):
            middle = (level + fallen) / 2
            if self._change(-middle * direction) > -self.slack:
                level = middle
            else:
                fallen = middle
        return True

    def _leave_flat_bounds(self) -> None:
        """At a bound where the scores vanish, the gradient cannot say whether to leave."""
        x, chart = self.point.x, self.problem.chart
        on_bound = (x <= chart.lower) | (x >= chart.upper)
        weak = self.point.gradient**2 <= 1e-6 * np.maximum(self.point.information.diagonal(), 1.0)
        for k in np.flatnonzero(on_bound & weak & ~chart.idle(x)):
            direction = np.zeros(len(x))
            direction[k] = max(abs(x[k]), 1.0) * (1e-3 if x[k] <= chart.lower[k] else -1e-3)
            self._walk(direction)

    def _strengths(self) -> Floats:
        """Each free coordinate's own score statistic."""
        statistics = self.point.gradient**2 / self.point.information.diagonal()
        return np.nan_to_num(statistics, posinf=0) * self.point.free

    def _follow_scores(self) -> None:
        """One parameter may rise on its own where every joint step fails."""
        x, gradient, strengths = self.point.x, self.point.gradient, self._strengths()
        for k in np.argsort(-strengths)[: min((strengths > 1).sum(), 3)]:
            self._walk(np.sign(gradient) * (np.arange(len(x)) == k) * 0.1 * max(abs(x[k]), 1.0))

    def _doubtful(self, measured: Curvature, regular: bool) -> list[Floats]:
        """Directions where the scores or the Hessian vanish, least curved first."""
        values, vectors = np.linalg.eigh(measured.matrix)
        weak = list((measured.axes @ vectors[:, values < WEAK_CURVATURE]).T)
        if regular:
            return weak
        spread, vectors, scales = scaled_eigen(block(self.point.information, self.kept))
        null = np.zeros((len(self.kept), int((spread < 100 * SINGULAR).sum())))
        null[self.kept] = scales[:, None] * vectors[:, : null.shape[1]]
        along = np.linalg.solve(measured.axes[self.kept], null[self.kept])
        turned = null @ np.linalg.eigh(along.T @ measured.matrix @ along)[1]
        saddles = weak[: int((values < -WEAK_CURVATURE).sum())]
        for direction in saddles:
            self._walk(direction)
            self._walk(-direction)
        return list(turned.T) or weak

    def _at(self, move: Floats) -> Floats:
        return self.problem.clip(self.point.x + move)

    def _change(self, move: Floats) -> float:
        x = self._at(move)
        return self._record(x, self.problem.value(x))

    def _record(self, x: Floats, value: float) -> float:
        if value > (self.higher.value if self.higher else self.point.value + self.slack):
            self.higher = Trial(1.0, x, value)
        return value - self.point.value

    def _walk(self, direction: Floats) -> tuple[Floats, float]:
        """A move that gives a clear but modest fall, or the longest one tried."""
        length, short, long = 0.5, 0.0, math.inf
        for _ in range(24):
            move = length * direction
            change = self._change(move)
            if change < -20 * CLEAR_FALL:
                long = length
            elif (
                change < -CLEAR_FALL or length > 1e7 or (self._at(move) == self._at(2 * move)).all()
            ):
                break
            else:
                short = length
            length = 4 * length if long == math.inf else max(math.sqrt(short * long), long / 16)
        return move, change

    def _shape(self, direction: Floats, curvature: Floats, regular: bool) -> str:
        """One of "falls", "level", "bounded", or "ridge" if others can make up for a move."""
        move, change = self._walk(direction)
        x = self._at(move)
        if change > -CLEAR_FALL:
            if not np.array_equal(x, self.point.x + move):
                return "bounded"
            return "level" if change > -self.level else "falls"
        # On a true ridge the scores are linearly dependent.
        if self.higher or regular or not math.isfinite(change):
            return "falls"
        # With few subjects they always are, so a ridge has to prove itself over a longer way.
        for _ in range(3 if self.few else 1):
            crest = self._climb_across(x, direction, curvature)
            if crest is None:
                return "falls"
            x = self._at(3 * (crest - self.point.x))
        return "ridge"

    def _climb_across(self, x: Floats, direction: Floats, curvature: Floats) -> Floats | None:
        """Newton steps across the direction, until the point's own height is regained."""
        scales = 1 / np.sqrt(curvature.diagonal()[self.kept])
        turn = np.linalg.svd((direction[self.kept] / scales)[None])[2]
        across = np.zeros((len(x), len(turn) - 1))
        across[self.kept] = scales[:, None] * turn[1:].T
        value, matrix = self.problem.value(x), across.T @ curvature @ across
        for _ in range(8 if across.size and math.isfinite(value) else 0):
            if self._record(x, value) > -self.level:
                return x
            step = solve_definite(matrix, self.problem.point(x, value).gradient @ across)
            if step is None or not np.isfinite(step).all():
                break
            trials = [self.problem.clip(x + share * (across @ step)) for share in (1.0, 0.5, 0.2)]
            values = self.problem.values(trials)
            if not values.max() > value + 0.1 * (self.point.value - value):
                break
            x, value = trials[values.argmax()], float(values.max())
        return None

    def _names(self, direction: Floats) -> list[str]:
        scales = scaled_eigen(self.point.information)[2]
        return self.problem.chart.involved(self.point.x, direction, scales)


def _unidentified(names: list[str]) -> str:
    if len(names) == 1:
        return (
            f"{names[0]} is not identified: the likelihood is flat along it here. "
            "Fix it or remove it; if it should matter, start from another value"
        )
    return (
        f"{listing(names, 20)} are not identified: they can change together without changing "
        "the likelihood. Fix or remove one of them, or add a penalty"
    )


def _unbounded(names: list[str]) -> str:
    return (
        f"no finite maximum: the likelihood keeps rising or stays level as {listing(names, 20)} "
        "go(es) to infinity, as with separation in a logit or a log-variance whose variance is 0. "
        "Add a penalty or bounds, or simplify the model"
    ).replace("go(es)", "goes" if len(names) == 1 else "go")


def stall_reason(problem: Problem, point: Point, step: Floats, criterion: float) -> str:
    """Why no step gains although the gradient says that one should."""
    scales = scaled_eigen(point.information)[2]
    names = listing(problem.chart.involved(point.x, step, scales)) if step.any() else "no parameter"
    if (
        max(criterion, quadratic_form(point.information, point.gradient, point.free) / len(step))
        < 0.1
    ):
        return (
            f"numerical error stopped progress at criterion {criterion:.2g}. Compute the "
            "likelihood more precisely or raise tol; conservative_conf_int() allows for the gap"
        )
    suspect = "score does not match it" if problem.objective.has_scores else "it is not smooth"
    return (
        f"the scores point along {names}, but no step gains. Either the likelihood has no finite "
        f"maximum (a variance going to 0, say), or it is undefined just beyond this point, or "
        f"{suspect}. Add bounds or a penalty, or check the function"
    )
