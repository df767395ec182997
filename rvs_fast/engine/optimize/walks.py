"""Walks out from a point along doubtful directions, to see what the function itself does."""

import math

import numpy as np

from rvs_fast.engine.objectives.problem import Point, Problem, rounding
from rvs_fast.engine.optimize import diagnoses
from rvs_fast.engine.optimize.curvature import Curvature
from rvs_fast.engine.optimize.linesearch import Trial
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import SINGULAR, block, scaled_eigen, solve_definite, solve_kept

WEAK_CURVATURE = 0.02  # of what was expected; a quick measurement is no finer than this
NULL_CURVATURE = 1e-4  # likewise, for what may be all rounding
CLEAR_FALL = 0.05  # in log-likelihood: far above noise, yet a third of a standard error out
LEAST_SLACK = 1e-4  # a gain too small to matter at any tol
WALL_SHARES = (1e-6, 1e-4, 1e-2)  # of the step; a wall further off would not have stopped the run
EDGE_HALVINGS = 12  # of the way back along a plateau, in search of a hill at its edge
LONGEST_WALK = 1e7  # in standard errors; a function still level there is taken to stay so
WALK_TRIALS = 24  # enough to get there by quadrupling, and then to bisect
VANISHING_SCORE = 1e-6  # a squared score statistic; below it the sign is rounding
STEEP_SCORE = 3  # a score statistic that the top of a ridge would not have
LONG_JOURNEY = 0.5  # in standardised coordinates; nothing smaller is on its way to infinity
CROSSING_STEPS = 8  # Newton steps back onto a ridge; a true one is regained in two or three


class Neighbourhood:
    """What the function does around a point, as walks along chosen directions show it.

    Attributes
    ----------
    higher
        The best point met that is clearly above the first.
    fault
        Any diagnosis that has been made.
    slack
        A gain so small that the stopping rule allows it to remain.
    level
        A fall so small that the function counts as level.
    few
        Whether there are so few subjects that their scores are always dependent.
    """

    def __init__(self, problem: Problem, point: Point, start: Floats, tol: float) -> None:
        self.problem, self.point, self.start = problem, point, start
        self.kept = point.free & problem.coordinates.inside(point.x)
        self.slack = LEAST_SLACK + len(start) * min(tol, 1.0) + 100 * rounding(point.value)
        self.slack += 2 * problem.resolution(point.value)
        self.level = min(self.slack, CLEAR_FALL / 10)
        self.few = problem.objective.n_subjects <= len(start) + 2
        self.higher: Trial | None = None
        self.fault: str | None = None

    def wall(self) -> str | None:
        """Whether the function ends just ahead, where the scores point."""
        point = self.point
        step = solve_kept(point.information, point.gradient, point.free)[0]
        for share in WALL_SHARES if np.isfinite(step).all() else ():
            change = self._change(share * step)
            if change == -math.inf:
                return diagnoses.wall(self.problem, self._at(share * step))
            if change < -self.slack or self.higher:
                break
        return None

    def run_off(self, curvature: Floats) -> str | None:
        """Looks for a direction that stays level ahead and falls behind."""
        return self._run_off(curvature, self.kept, WEAK_CURVATURE, self.slack)

    def separation(self) -> str | None:
        """Looks for linear coordinates that run off to infinity. An objective's curvature agrees
        with the Hessian on that way, and an integral's error can end it in a slight hill."""
        linear = self.kept & (np.arange(len(self.kept)) < self.problem.coordinates.n_linear)
        allowed = max(self.slack, CLEAR_FALL / 5)
        curvature, x = self.point.information, self.point.x
        far = self.kept & (np.maximum(np.abs(x), np.abs(x - self.start)) > LONG_JOURNEY)
        in_linear_part = self._run_off(curvature, linear & far, 1.0, allowed)
        in_any_part = in_linear_part or self._run_off(curvature, far, WEAK_CURVATURE, self.slack)
        return in_any_part or self._growing_variances()

    def _growing_variances(self) -> str | None:
        coordinates, x = self.problem.coordinates, self.point.x
        if coordinates.fixed.any():  # that way would move them too
            return None
        if not self.problem.objective.is_level_outwards(coordinates.params(x)):
            return None
        return diagnoses.unbounded(coordinates.involved(x, coordinates.variances * x, x))

    def _run_off(self, curvature: Floats, kept: Mask, weak: float, allowed: float) -> str | None:
        x = self.point.x
        scales = np.maximum(np.abs(x), np.abs(x - self.start))
        scaled = block(curvature * scales * scales[:, None], kept)
        if not kept.any() or not np.isfinite(scaled).all():
            return None
        values, vectors = np.linalg.eigh(scaled)
        level = vectors[:, np.abs(values) < max(weak, 1e-15 * values[-1])]
        units = np.where(scales > 0, scales, 1.0)
        journeys = [(path / units)[kept] for path in (x - self.start, x)]
        for candidate in [*(level @ (path @ level) for path in journeys), *level.T, *-level.T]:
            move = np.zeros(len(x))
            move[kept] = scales[kept] * candidate / max(np.abs(candidate).max(), 1e-300)
            if not move.any() or not np.array_equal(self._at(4 * move), x + 4 * move):
                continue
            if min(self._change(move), self._change(4 * move)) < -allowed:
                continue
            falls = self._scan_back(move)
            if self.higher:
                return None
            if falls:
                return diagnoses.unbounded(self.problem.coordinates.involved(x, move, units))
        return None

    def _scan_back(self, direction: Floats) -> bool:
        """Whether the plateau ends behind us; any hill lies just before that edge."""
        level, fallen = 0.0, 1.0
        while self._change(-fallen * direction) > -CLEAR_FALL:
            level, fallen = fallen, 2 * fallen
            if fallen > 2 or self.higher:
                return False
        for _ in range(EDGE_HALVINGS):
            middle = (level + fallen) / 2
            is_level = self._change(-middle * direction) > -self.slack
            level, fallen = (middle, fallen) if is_level else (level, middle)
        return True

    def leave_flat_bounds(self) -> None:
        """At a bound where the scores vanish, the gradient cannot say whether to leave."""
        point, x, coordinates = self.point, self.point.x, self.problem.coordinates
        on_bound = (x <= coordinates.lower) | (x >= coordinates.upper)
        weak = point.gradient**2 <= VANISHING_SCORE * np.maximum(point.information.diagonal(), 1.0)
        for k in np.flatnonzero(on_bound & weak & ~coordinates.idle(x)).tolist():
            self._walk_along(k, 1e-3 if x[k] <= coordinates.lower[k] else -1e-3)

    def follow_scores(self) -> None:
        """One parameter may rise on its own where every joint step fails."""
        strengths = self._strengths()
        for k in np.argsort(-strengths)[: min((strengths > 1).sum(), 3)]:
            self._walk_along(k, 0.1 * np.sign(self.point.gradient[k]))

    def _walk_along(self, k: int, share: float) -> None:
        x = self.point.x
        self._walk((np.arange(len(x)) == k) * share * max(abs(x[k]), 1.0))

    def _strengths(self) -> Floats:
        """Each free coordinate's own score statistic."""
        statistics = self.point.gradient**2 / self.point.information.diagonal()
        return np.nan_to_num(statistics, posinf=0) * self.point.free

    def flat_directions(self, measured: Curvature, curvature: Floats, regular: bool) -> str | None:
        flat: list[str] = []
        # On a true ridge the scores are linearly dependent, or the Hessian cannot be measured.
        may_be_ridge = not regular or measured.error > WEAK_CURVATURE
        for direction in self._doubtful(measured, regular):
            sides = {self._shape(sign * direction, curvature, may_be_ridge) for sign in (1, -1)}
            names = self.problem.involved(self.point, direction)
            if self.higher:
                return None
            if sides == {"level", "falls"}:
                return diagnoses.unbounded(names)
            if not sides & {"level", "ridge"} or (self.few and "falls" in sides):
                break
            flat += names
        if flat and not self.few and self._strengths().max() > STEEP_SCORE:
            return diagnoses.stalled(self.problem, self.point)
        names = sorted(set(flat), key=self.problem.coordinates.names.index)
        return diagnoses.unidentified(names) if names else None

    def null_directions(self, measured: Curvature) -> str | None:
        """Where an objective's curvature and the Hessian both vanish, no walk is needed to show
        a ridge. One that is curved, or ends at a bound, can throw a walk off."""
        values, vectors = np.linalg.eigh(measured.matrix)
        null = (measured.axes @ vectors[:, np.abs(values) < NULL_CURVATURE]).T
        names = {name for each in null for name in self.problem.involved(self.point, each)}
        ordered = sorted(names, key=self.problem.coordinates.names.index)
        return diagnoses.unidentified(ordered) if names else None

    def _doubtful(self, measured: Curvature, regular: bool) -> list[Floats]:
        """Directions where the scores or the Hessian vanish, least curved first."""
        values, vectors = np.linalg.eigh(measured.matrix)
        weak = list((measured.axes @ vectors[:, values < WEAK_CURVATURE]).T)
        if regular:
            return weak
        spread, vectors, scales = scaled_eigen(block(self.point.information, self.kept))
        null = np.zeros((len(self.kept), int((spread < 100 * SINGULAR).sum())))
        null[self.kept] = scales[:, None] * vectors[:, : null.shape[1]]
        along = np.linalg.lstsq(measured.axes[self.kept], null[self.kept], rcond=0)[0]
        turned = null @ np.linalg.eigh(along.T @ measured.matrix @ along)[1]
        for saddle in weak[: int((values < -WEAK_CURVATURE).sum())]:
            self._walk(saddle)
            self._walk(-saddle)
        return list(turned.T) or weak

    def _at(self, move: Floats) -> Floats:
        return self.problem.clip(self.point.x + move)

    def _change(self, move: Floats) -> float:
        x = self._at(move)
        return self.record(x, self.problem.values([x])[0])

    def record(self, x: Floats, value: float) -> float:
        if value > (self.higher.value if self.higher else self.point.value + self.slack):
            self.higher = Trial(1.0, x, value)
        return value - self.point.value

    def _walk(self, direction: Floats) -> tuple[Floats, float]:
        """A move that gives a clear but modest fall, or the longest one tried."""
        length = 0.5
        short = 0.0  # the longest walk known to fall too little
        long = math.inf  # the shortest known to fall too much
        for _ in range(WALK_TRIALS):
            move = length * direction
            change = self._change(move)
            at_end = length > LONGEST_WALK or (self._at(move) == self._at(2 * move)).all()
            if change < -20 * CLEAR_FALL:
                long = length
            elif change < -CLEAR_FALL or at_end:
                break
            else:
                short = length
            length = 4 * length if long == math.inf else max(math.sqrt(short * long), long / 16)
        return move, change

    def _shape(self, direction: Floats, curvature: Floats, may_be_ridge: bool) -> str:
        """One of "falls", "level", "bounded", or "ridge" if others can make up for a move."""
        move, change = self._walk(direction)
        x = self._at(move)
        if change > -CLEAR_FALL:
            if not np.array_equal(x, self.point.x + move):
                return "bounded"
            return "level" if change > -self.level else "falls"
        if self.higher or not may_be_ridge or not math.isfinite(change):
            return "falls"
        # With few subjects the scores are always dependent, so a ridge must last a longer way.
        for _ in range(3 if self.few else 1):
            crest = self._climb_across(x, direction, curvature)
            if crest is None:
                return "falls"
            x = self._at(3 * (crest - self.point.x))
        return "ridge"

    def _climb_across(self, x: Floats, direction: Floats, curvature: Floats) -> Floats | None:
        """Newton steps across the direction, until the point's own height is regained."""
        scales = 1 / np.sqrt(curvature.diagonal()[self.kept])
        scaled = np.nan_to_num(direction[self.kept] / scales, posinf=0, neginf=0)
        _, _, turn = np.linalg.svd(scaled[None])
        across = np.zeros((len(x), len(turn) - 1))
        across[self.kept] = scales[:, None] * turn[1:].T
        value, matrix = self.problem.value(x), across.T @ curvature @ across
        for _ in range(CROSSING_STEPS if across.size and math.isfinite(value) else 0):
            if self.record(x, value) > -self.level:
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
