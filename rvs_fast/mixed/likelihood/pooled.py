"""Starting values for a nonlinear or generalised model, from fits with no random effects.

Those are cheap, so a nonlinear model tries several starts around the caller's: kinetic models have
mirror images and plateaus, on which a run from a poor guess would end.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.curves import NonlinearMean
from rvs_fast.mixed.likelihood.evaluator import Evaluators
from rvs_fast.mixed.parameters.scaling import Scaling
from rvs_fast.mixed.structures.base import DEGREES, VARIANCE
from rvs_fast.support.arrays import Floats

MOST_STEPS, ENOUGH = 40, 0.02  # a squared distance in standard errors
OTHER_STARTS, MOST_GUESSES = 8, 3
CONTENDER = 3.0  # below the best pooled fit, for one that may yet be the best with random effects
SAME_HILL = 1.0  # in moderate changes of any parameter
BOUND_FOR = 0.3  # likewise: a step that ends so near a top will lead to it
IDLE = 1.0  # information on a moderate change, below which a fit has found a plateau
NONLINEAR_SPREAD, LINEAR_SPREAD = 0.1, 0.5  # variances of the random effects, in standard units


class Pooled(NamedTuple):
    value: float
    params: Floats
    is_idle: bool = True


def guesses(
    everyone: Evaluators,
    some: Evaluators,
    scaling: Scaling,
    nonlinear: NonlinearMean | None,
    own: Floats,
) -> list[Floats]:
    """Standard parameters. Of fits that are about as good, that nearest to the caller's start comes
    first: only the caller knows which of two mirror images makes sense. The search uses `some` of
    the subjects."""
    layout, p = scaling.layout, scaling.layout.n_fixed
    kinds, pivots = np.array(layout.kinds), layout.effects.factored.is_pivot
    rest = np.concatenate([np.zeros(len(pivots)), own])
    with np.errstate(all="ignore"):
        if nonlinear is None:
            found = [_climb(everyone, np.append(np.zeros(p), rest), kinds, len(pivots))]
        else:
            found = _search(everyone, some, scaling, nonlinear, rest)
    spread = NONLINEAR_SPREAD if nonlinear else LINEAR_SPREAD / max(layout.n_random, 1)
    shrinkage = np.where((kinds == VARIANCE) & bool(len(pivots)), 0.5, 1)
    return [
        place.params * shrinkage + np.concatenate([np.zeros(p), spread * pivots, 0 * own])
        for place in found
    ]


def _search(
    everyone: Evaluators, some: Evaluators, scaling: Scaling, nonlinear: NonlinearMean, rest: Floats
) -> list[Pooled]:
    layout, owners, rng = scaling.layout, np.array(nonlinear.fixed_owners), np.random.default_rng(0)
    start, p = np.array(nonlinear.start), len(owners)
    climb = partial(_climb, kinds=np.array(layout.kinds), n_entries=len(layout.effects.parameters))

    def standard(values: Floats) -> Floats:
        natural = values[owners] * (np.diff(owners, prepend=-1) != 0)
        return np.append(np.linalg.solve(scaling.to_natural[:p, :p], natural), rest)

    first = standard(start)
    own = climb(everyone, first)
    if nonlinear.system.states and not layout.n_random and not own.is_idle:
        return [own]  # here a pooled fit costs as much as the fit itself
    found = [own if some is everyone else climb(some, own.params)]
    on_log_scale = np.isin(np.arange(len(start)), list(nonlinear.system.on_log_scale()))
    for k, shift in enumerate(rng.uniform(-1, 1, (OTHER_STARTS, len(start)))):
        scaled = start * 3**shift
        trial = np.where(on_log_scale, start + 2.5 * shift, scaled) if k % 2 else scaled
        found.append(climb(some, standard(trial), tops=found))
    if some is not everyone:
        others = [place for place in _contenders(found, first[:p]) if place is not found[0]]
        found = [own, *(climb(everyone, place.params, tops=[own]) for place in others)]
    return _contenders(found, first[:p])


def _contenders(found: list[Pooled], first: Floats) -> list[Pooled]:
    """One fit from each of the highest hills, the nearest to these fixed effects first. All
    plateaus count as one hill."""
    level, kept, p = max(place.value for place in found) - CONTENDER, list[Pooled](), len(first)
    for place in sorted(found, key=lambda place: np.linalg.norm(place.params[:p] - first)):
        gaps = (np.abs(place.params - other.params)[:p].max() for other in kept)
        repeats = place.is_idle and any(other.is_idle for other in kept)
        if place.value >= level and min(gaps, default=math.inf) > SAME_HILL and not repeats:
            kept.append(place)
    return kept[:MOST_GUESSES]


def _climb(
    evaluators: Evaluators, params: Floats, kinds: Any, n_entries: int, tops: Sequence[Pooled] = ()
) -> Pooled:
    """Scoring, with the fixed effects' step damped to a trusted length. It ends early on the way to
    one of the known `tops`, or once it gains too slowly to pass them."""
    p, radius = int((kinds == "fixed").sum()), 1.0
    free = np.flatnonzero(kinds != DEGREES)
    free = free[(free < p) | (free >= p + n_entries)]
    floors = np.where(kinds == VARIANCE, 0.1, np.nan)

    def at(place: Floats) -> sums.Totals:
        return evaluators.add("evaluate", (), place, sums.SCORE | sums.CURVATURE)

    here, least = at(params), 0.0
    if not (math.isfinite(here.loglike) and np.isfinite(here.matrices).all()):
        return Pooled(-math.inf, params)
    heights, best = [here.loglike], max((top.value for top in tops), default=-math.inf)
    for steps_left in range(MOST_STEPS, 0, -1):
        matrix, score = here.matrices[1][np.ix_(free, free)], here.score[free]
        sizes = 1 / np.sqrt(matrix.diagonal()[p:] + 1e-300)
        inverse = np.linalg.inv(matrix[p:, p:] * sizes * sizes[:, None] + 1e-6 * np.eye(len(sizes)))
        inverse *= sizes * sizes[:, None]
        taken = matrix[:p, p:] @ inverse
        reduced = matrix[:p, :p] - taken @ matrix[p:, :p]
        if not np.isfinite(reduced).all():
            break
        values, vectors = np.linalg.eigh(reduced)
        pull, least = (score[:p] - taken @ score[p:]) @ vectors, values.min(initial=math.inf)
        dampings = np.linalg.norm(pull) / radius * 0.5 ** np.arange(40) + 1e-300
        moves = pull / (np.abs(values) + dampings[:, None])
        move = vectors @ moves[max((np.linalg.norm(moves, axis=1) <= radius).sum() - 1, 0)]
        step = np.zeros(len(params))
        step[free] = np.append(move, inverse @ score[p:] - move @ taken)
        pace = (heights[-1] - heights[-4]) / 3 if len(heights) > 3 else math.inf
        if step @ here.score < ENOUGH or here.loglike + pace * steps_left < best + CONTENDER:
            break
        for top in tops:
            if (
                top.value > here.loglike
                and np.abs(params + step - top.params)[:p].max() < BOUND_FOR
            ):
                return top
        for share in (1, 0.3, 0.1, 0.01):
            there = at(trial := np.fmax(params + share * step, floors * params))
            if there.loglike > here.loglike and np.isfinite(there.matrices).all():
                break
        else:
            break
        radius = max(2 * share * float(np.linalg.norm(move)), radius * min(share, 0.5))
        params, here = trial, there
        heights.append(here.loglike)
    return Pooled(here.loglike, params, not least > IDLE)
