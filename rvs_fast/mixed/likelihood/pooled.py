"""Starting values for a nonlinear or generalised model, from fits with no random effects.

Those are cheap, so a nonlinear model tries several starts around the caller's: kinetic models have
mirror images and plateaus, on which a run from a poor guess would end.
"""

import math
from collections.abc import Sequence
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
    least_information: float = 0.0


def guesses(
    evaluators: Evaluators, scaling: Scaling, nonlinear: NonlinearMean | None, own: Floats
) -> list[Floats]:
    """Standard parameters. Of fits that are about as good, that nearest to the caller's start comes
    first: only the caller knows which of two mirror images makes sense."""
    layout, p = scaling.layout, scaling.layout.n_fixed
    kinds, pivots = np.array(layout.kinds), layout.effects.factored.is_pivot
    rest = np.concatenate([np.zeros(len(pivots)), own])
    with np.errstate(all="ignore"):
        if nonlinear is None:
            found = [_climb(evaluators, np.append(np.zeros(p), rest), kinds, len(pivots))]
        else:
            found = _search(evaluators, scaling, nonlinear, rest)
    spread = NONLINEAR_SPREAD if nonlinear else LINEAR_SPREAD / max(layout.n_random, 1)
    shrinkage = np.where((kinds == VARIANCE) & bool(len(pivots)), 0.5, 1)
    return [
        place.params * shrinkage + np.concatenate([np.zeros(p), spread * pivots, 0 * own])
        for place in found
    ]


def _search(
    evaluators: Evaluators, scaling: Scaling, nonlinear: NonlinearMean, rest: Floats
) -> list[Pooled]:
    layout, owners, rng = scaling.layout, np.array(nonlinear.fixed_owners), np.random.default_rng(0)
    start, to_natural = np.array(nonlinear.start), scaling.to_natural[: len(owners), : len(owners)]

    def climb(values: Floats) -> Pooled:
        natural = values[owners] * (np.diff(owners, prepend=-1) != 0)
        params = np.append(np.linalg.solve(to_natural, natural), rest)
        return _climb(evaluators, params, kinds, len(layout.effects.parameters), found)

    kinds, found = np.array(layout.kinds), list[Pooled]()
    found.append(climb(start))
    if nonlinear.system.states and not layout.n_random and found[0].least_information > IDLE:
        return found  # here a pooled fit costs as much as the fit itself
    on_log_scale = np.isin(np.arange(len(start)), list(nonlinear.system.on_log_scale()))
    for k, shift in enumerate(rng.uniform(-1, 1, (OTHER_STARTS, len(start)))):
        scaled = start * 3**shift
        found.append(
            climb(np.where(on_log_scale, start + 2.5 * shift, scaled) if k % 2 else scaled)
        )
    level, kept = max(place.value for place in found) - CONTENDER, list[Pooled]()
    p = len(owners)
    first = np.linalg.solve(to_natural, start[owners] * (np.diff(owners, prepend=-1) != 0))
    for place in sorted(found, key=lambda place: np.linalg.norm(place.params[:p] - first)):
        gaps = (np.abs(place.params - other.params)[:p].max() for other in kept)
        if place.value >= level and min(gaps, default=math.inf) > SAME_HILL:
            kept.append(place)
    return kept[:MOST_GUESSES]


def _climb(
    evaluators: Evaluators, params: Floats, kinds: Any, n_entries: int, tops: Sequence[Pooled] = ()
) -> Pooled:
    """Scoring, with the fixed effects' step damped to a trusted length. It ends early on the way to
    one of the known `tops`."""
    p, radius = int((kinds == "fixed").sum()), 1.0
    free = np.flatnonzero(kinds != DEGREES)
    free = free[(free < p) | (free >= p + n_entries)]
    floors = np.where(kinds == VARIANCE, 0.1, np.nan)

    def at(place: Floats) -> sums.Totals:
        return evaluators.add("evaluate", (), place, sums.SCORE | sums.CURVATURE)

    here, least = at(params), 0.0
    if not (math.isfinite(here.loglike) and np.isfinite(here.matrices).all()):
        return Pooled(-math.inf, params)
    for _ in range(MOST_STEPS):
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
        if step @ here.score < ENOUGH:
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
    return Pooled(here.loglike, params, least)
