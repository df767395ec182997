"""What a nonlinear or generalised model says of its subjects and rows, from weighted nodes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.special import ndtri

from rvs_fast.data.rows import Origin, Rows
from rvs_fast.errors import InputError, listing
from rvs_fast.mixed.analysis.fitted_linear import NUDGE
from rvs_fast.mixed.analysis.fitted_model import MASSES, NODES, FittedModel, Moments
from rvs_fast.mixed.analysis.prediction import Prediction
from rvs_fast.mixed.likelihood.curves import Curves, Response
from rvs_fast.mixed.likelihood.integrated_evaluator import IntegratedEvaluator, bind
from rvs_fast.mixed.likelihood.sample import Sample
from rvs_fast.mixed.structures.base import square_root
from rvs_fast.support.arrays import Floats, Integers, Mask
from rvs_fast.support.threads import thread_count

if TYPE_CHECKING:
    import pandas as pd

BATCH = 2**22  # rows times nodes
SHARES_LEVEL, QUANTILES_LEVEL = 12, 13  # powers of two: nodes for a probability, and for a quantile
# Their multiples' fractional parts fill a cube evenly: one for each random effect, and two more.
STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 31, 37, 41, 43, 23, 29])
FAR = 8.0  # deviations; a curve that can go below 0 does so by there, unless its band is narrow
Batch = tuple[Integers, Floats, Floats]  # some rows' places, their means at nodes, and the weights


def evenly(count: int, dimension: Any) -> Floats:
    return np.multiply.outer(STRIDES[dimension], np.arange(count) + 0.5) % 1


class FittedIntegratedModel(FittedModel):
    """A nonlinear or generalised model, whose answers are averages over nodes."""

    response: Response
    mean_options: ClassVar[dict[str, Any]] = {"scale": "response"}

    @property
    def own(self) -> Floats:
        return self.params[self.layout.places[0].stop :]

    @property
    def level(self) -> int:
        return min(5 + 2 * max(len(self._copies), 1), 12)

    @property
    def _copies(self) -> Integers:
        return self.response.copies(self.layout.n_random)[0]

    def effects_root(self) -> Floats:
        """A square root of the covariance of a subject's effects, with every occasion's."""
        effects, occasion = self.response.copies(self.layout.n_random)
        cov = self.layout.effects_cov(self.params)[np.ix_(effects, effects)]
        return square_root(cov * (occasion == occasion[:, None])) if len(effects) else np.eye(0)

    def _drawn_rows(self, rows: Rows, task: str) -> Mask:
        """The rows that have a distribution. Raises if there is none."""
        nonlinear = self.response.nonlinear
        if not (nonlinear and nonlinear.written):
            return np.ones(len(rows.subject), dtype=bool)
        found = np.array(nonlinear.written)[rows.groups] == 0
        if len(found) and not found.any():
            raise InputError(
                f"{task} needs a distribution to draw from, and loglike gives only a likelihood"
            )
        return found

    def _curves(self, rows: Rows) -> tuple[Curves, Integers, Integers]:
        """The rows' curves, the rows' order in them, and their subjects."""
        order = np.argsort(rows.subject, kind="stable")
        chosen, codes = np.unique(rows.subject[order], return_inverse=True)
        rows = replace(part_of(rows, order), subject=codes)
        if rows.records is not None:
            places = np.full(len(rows.labels), -1)
            places[chosen] = np.arange(len(chosen))
            rows = replace(rows, records=rows.records.renumbered(places))
        if self.shown is not self.response and rows.records is not None:
            _refuse_unsteady(self.response, self.shown, rows)
        turns = np.eye(self.layout.n_fixed), np.eye(self.layout.n_random)
        return self.shown.curves(rows, *turns), order, chosen

    def _posterior(self, sample: Sample, chosen: Integers, level: int) -> tuple[Floats, Floats]:
        scaling = sample.scaling
        evaluator = IntegratedEvaluator(bind(sample, self.response), thread_count(None))
        effects, weights = evaluator.posterior(scaling.standardise(self.params), chosen, level)
        if (lost := np.isnan(weights[:, 0])).any():
            names = listing(sample.rows.labels[chosen[lost]])
            raise InputError(
                f"the model cannot be evaluated for subject {names} at these estimates"
            )
        turn = scaling.units.random
        turn = np.diag(turn.diagonal()[self._copies]) if self.response.nonlinear else turn
        return scaling.units.response * turn @ effects, weights

    def nodes(self, sample: Sample | None, rows: Rows, level: int) -> Iterator[Batch]:
        """Yields the rows' means at weighted nodes, given each subject's data in the sample or,
        with none, for new subjects."""
        sizes, count, q = np.bincount(rows.subject), 2**level, len(self._copies)
        batches = ((np.cumsum(sizes) - sizes) * count // BATCH)[rows.subject]
        for places in (np.flatnonzero(batches == k) for k in np.unique(batches)):
            curves, order, chosen = self._curves(part_of(rows, places))
            if sample is not None and q:
                effects, weights = self._posterior(sample, chosen, level)
            else:
                effects = self.effects_root() @ ndtri(evenly(count, slice(q)))
                effects = np.tile(effects, (len(chosen), 1, 1))
                weights = np.full((len(chosen), count), 1 / count)
            means = curves.means(self.coefficients, effects)[:, 0]
            weights = np.repeat(weights, np.diff(curves.starts), axis=0) * np.isfinite(means)
            with np.errstate(invalid="ignore"):
                weights /= weights.sum(axis=1, keepdims=True)
            yield places[order], np.where(weights > 0, means, 0), weights

    def population(self, rows: Rows, with_noise: bool) -> Moments:
        if self.response.nonlinear is None or not len(rows.subject):
            return Moments(rows.mean(self.coefficients), 0.0, rows.fixed)
        curves, order, chosen = self._curves(rows)
        zeros = np.zeros((len(chosen), len(self._copies), 1))
        found = curves.means(self.coefficients, zeros, 1 + curves.program.n_predictors)[..., 0]
        slopes = found[:, 1 + curves.owners[: self.layout.n_fixed]] * curves.fixed
        back = np.argsort(order)
        return Moments(found[back, 0], 0.0, slopes[back])

    def is_positive(self, rows: Rows, cov: Floats) -> Mask:
        """It tries each axis of the fixed effects' error, and of the random effects, both ways."""
        if self.response.nonlinear is None or not (len(rows.subject) and np.isfinite(cov).all()):
            return super().is_positive(rows, cov)
        curves, order, chosen = self._curves(rows)
        root = FAR * self.effects_root()
        effects = np.tile(np.hstack([root, -root, np.zeros((len(root), 1))]), (len(chosen), 1, 1))
        is_negative = (curves.means(self.coefficients, effects) < 0).any(axis=(1, 2))
        for axis in FAR * square_root(cov).T:
            for moved in (self.coefficients + axis, self.coefficients - axis):
                is_negative |= curves.means(moved, effects[:, :, -1:])[:, 0, 0] < 0
        return ~np.asarray(is_negative)[np.argsort(order)]

    def _moments(self, sample: Sample, rows: Rows) -> Floats:
        found = np.empty((2, len(rows.subject)))
        for places, means, weights in self.nodes(sample, rows, self.level):
            found[:, places] = _mean_and_variance(means, weights)
        return found

    def conditional(self, sample: Sample, rows: Rows, with_noise: bool, cov: Floats) -> Moments:
        if not self.layout.n_random:
            return self.population(rows, with_noise)
        mean, variance = self._moments(sample, rows)
        slopes, free = np.zeros((len(mean), len(cov))), np.flatnonzero(cov.diagonal() > 0)
        precisions = np.linalg.pinv(cov[np.ix_(free, free)], 1e-30).diagonal()
        for k, step in zip(free, NUDGE / np.sqrt(precisions), strict=True):
            moved = self.params + step * (np.arange(len(self.params)) == k)
            nudged = type(self)(self.layout, moved, self.response)
            nudged.shown = self.shown
            slopes[:, k] = (nudged._moments(sample, rows)[0] - mean) / step
        return Moments(mean, variance, slopes)

    @property
    def effect_names(self) -> list[str]:
        (effects, occasion), own = (
            self.response.copies(self.layout.n_random),
            self.response.nonlinear,
        )
        return [
            self.layout.effects.label(k) + (f"[{own.occasions[j]}]" if own and j >= 0 else "")
            for k, j in zip(effects, occasion, strict=True)
        ]

    def effects(self, sample: Sample, level: int | None = None) -> tuple[Floats, Floats]:
        count, found, level = len(sample.rows.labels), [], level or self.level
        for chosen in np.array_split(np.arange(count), 1 + (count << level + 3) // BATCH):
            effects, weights = self._posterior(sample, chosen, level)
            found.append(_mean_and_variance(effects, weights[:, None]))
        mean, variance = np.concatenate(found, axis=1)
        return mean, np.sqrt(variance)

    def subject_parameters(self, sample: Sample) -> dict[str, Floats]:
        if (nonlinear := self.response.nonlinear) is None:
            return super().subject_parameters(sample)
        names, rows = nonlinear.system.parameters, sample.full_rows()
        first = rows.fixed[np.unique(rows.subject, return_index=True)[1]]
        values = (first * self.coefficients) @ np.eye(len(names))[list(nonlinear.fixed_owners)]
        if lasting := list(nonlinear.random_owners[: self.layout.n_random - nonlinear.n_recurring]):
            values[:, lasting] += self.effects(sample)[0][:, : len(lasting)]
        return dict(zip(names, values.T, strict=True))

    def _shares(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        """The probability below each row's interval, and that within it."""
        cdf = self.response.family.cdf
        below = cdf(self.own, rows, means, rows.lower, True)
        return below, cdf(self.own, rows, means, rows.upper, False) - below

    def hidden(self, sample: Sample) -> tuple[Floats, Floats]:
        rows, family = sample.full_rows(), self.response.family
        found, censored = np.zeros((2, len(rows.lower))), rows.lower < rows.upper
        wanted = np.flatnonzero(np.isin(rows.subject, rows.subject[censored]))
        for places, means, weights in self.nodes(sample, rows.take(wanted), SHARES_LEVEL):
            kept = censored[wanted[places]]
            own, means = rows.take(places := wanted[places][kept]), means[kept]
            below, within = self._shares(own, means)
            shares = np.clip(below + within * evenly(means.shape[1], -1), 1e-300, 1 - 1e-16)
            values = family.quantile(self.own, own, means, shares)
            values = np.clip(values, own.lower[:, None], own.upper[:, None])
            found[:, places] = _mean_and_variance(values, weights[kept])
        return found[0], np.sqrt(found[1])

    def residuals(self, sample: Sample, seed: int) -> Floats:
        """Randomised quantile residuals, at one draw of each subject's effects given its data."""
        rows, rng = sample.full_rows(), np.random.default_rng(seed)
        is_drawn = self._drawn_rows(rows, "a residual")
        picks, found = rng.random(len(rows.labels))[rows.subject], rng.random(len(rows.subject))
        for places, means, weights in self.nodes(sample, rows, self.level):
            node = (weights.cumsum(axis=1) < picks[places, None]).sum(axis=1, keepdims=True)
            means = np.take_along_axis(means, np.minimum(node, means.shape[1] - 1), axis=1)
            below, within = self._shares(rows.take(places), means)
            found[places] = below[:, 0] + found[places] * within[:, 0]
        return np.where(is_drawn, ndtri(np.clip(found, 1e-16, 1 - 1e-16)), np.nan)

    def draw(self, rows: Rows, rng: np.random.Generator) -> Floats:
        is_quantity = self.shown is not self.response
        if not (is_quantity or self._drawn_rows(rows, "a simulation").all()):
            raise InputError(
                "a simulation needs a distribution to draw from, and loglike gives only a "
                "likelihood. Drawing the other rows alone would ignore what it says of them"
            )
        (curves, order, chosen), root = self._curves(rows), self.effects_root()
        effects = root @ rng.standard_normal((len(chosen), len(root), 1))
        means = curves.means(self.coefficients, effects)[np.argsort(order), 0]
        return (means if is_quantity else self.response.family.draw(self.own, rows, means, rng))[
            :, 0
        ]

    def chance_beyond(self, sample: Sample, limits: Floats, sign: int) -> Floats:
        rows, found, cdf = sample.full_rows(), np.empty(len(limits)), self.response.family.cdf
        if not self._drawn_rows(rows, "the chance of censoring").all():
            raise InputError("with loglike, the chance of censoring depends on who was observed")
        for places, means, weights in self.nodes(None, rows, SHARES_LEVEL - 4):
            shares = cdf(self.own, rows.take(places), means, limits[places], sign < 0)
            found[places] = (shares * weights).sum(axis=1)
        return found if sign > 0 else 1 - found

    def _over_subjects(self, rows: Rows) -> Floats:
        """Each row's linear predictor, at the nodes of its distribution over subjects."""
        variance = (rows.random @ self.layout.effects_cov(self.params) * rows.random).sum(axis=1)
        spread = np.sqrt(np.maximum(variance, 0))
        return rows.mean(self.coefficients)[:, None] + np.outer(spread, NODES)

    def mean_result(self, rows: Rows, back: Any) -> Floats:
        if back:
            raise InputError(
                "with Student errors, marginal needs a response that is a plain column"
            )
        return self.on_response_scale(self._over_subjects(rows)) @ MASSES

    def share_below(self, rows: Rows, limit: float) -> Floats:
        family, means = self.response.family, self._over_subjects(rows)
        if family.kernel == "binomial":
            raise InputError(
                "below has no meaning for a binomial response; marginal=True gives its risk"
            )
        limits = np.full(len(means), np.ceil(limit) if family.kernel == "count" else limit)
        return family.cdf(self.own, rows, means, limits, True) @ MASSES

    def result_range(self, back: Any) -> tuple[float, float] | None:
        with np.errstate(all="ignore"):
            low, high = self.on_response_scale(np.array([-np.inf, np.inf]))
        return (low, high) if np.isfinite(low) else None

    def observed(self, rows: Rows) -> tuple[Floats, Floats]:
        trials = np.maximum(self.response.family.trials(rows), 1)
        return rows.lower / trials, rows.upper / trials

    def on_response_scale(self, values: Floats) -> Floats:
        return self.response.family.mean(self.own, values)

    def mean_shifts(self, values: Floats) -> Floats:
        shifts = self.response.family.mean_shifts(self.own, values)
        return np.pad(shifts, [(0, 0), (len(self.layout.effects.parameters), 0)])


def _refuse_unsteady(fitted: Response, shown: Response, rows: Rows) -> None:
    """A steady state is found only for the states that the mean depends on."""
    assert fitted.nonlinear and shown.nonlinear
    system = fitted.nonlinear.system
    own, wanted = (
        system.graph.leaves(system.reached([k.system.mean]), "state")
        for k in (fitted.nonlinear, shown.nonlinear)
    )
    if rows.records.steady.any() and wanted - own:
        raise InputError(
            f"{listing(system.states[k] for k in wanted - own)} has no steady state (SS); write "
            "the doses out with II and ADDL"
        )


def part_of(rows: Rows, places: Integers) -> Rows:
    """New rows have no response."""
    blank = np.zeros(len(rows.subject))
    return (rows if len(rows.lower) else replace(rows, lower=blank, upper=blank)).take(places)


def _mean_and_variance(values: Floats, weights: Floats) -> Floats:
    mean = (values * weights).sum(axis=-1)
    return np.array([mean, ((values - mean[..., None]) ** 2 * weights).sum(axis=-1)])


@dataclass(frozen=True)
class IntegratedPrediction(Prediction):
    """Predictions that add categories' chances, and draw new measurements."""

    fitted_model: FittedIntegratedModel

    def _frame(self, sample: Sample | None, rows: Rows, origin: Origin) -> "pd.DataFrame":
        if self.with_noise:
            return origin.spread(self._new_measurement(sample if self.by_subject else None, rows))
        frame, family = super()._frame(sample, rows, origin), self.fitted_model.response.family
        if not hasattr(family, "chances"):
            return frame
        chances = np.empty((len(rows.subject), len(self.fitted_model.own) + 1))
        if self.by_subject:
            for places, means, weights in self.fitted_model.nodes(
                sample, rows, self.fitted_model.level
            ):
                chances[places] = (weights[:, None] @ family.chances(self.fitted_model.own, means))[
                    :, 0
                ]
        else:
            chances = family.chances(
                self.fitted_model.own, rows.mean(self.fitted_model.coefficients)
            )
        named = {f"p[{label}]": own for label, own in zip(family.labels, chances.T, strict=True)}  # type: ignore[attr-defined]
        return frame.assign(**{k: v.to_numpy() for k, v in origin.spread(named).items()})

    def _new_measurement(self, sample: Sample | None, rows: Rows) -> dict[str, Floats]:
        """Quantiles of draws, since it may be skewed or discrete. Every row has the same seed."""
        fitted_model, found = self.fitted_model, np.full((4, len(rows.subject)), np.nan)
        moments = (
            fitted_model.population(rows, False)
            if sample is None
            else fitted_model.conditional(sample, rows, False, self.degrees.cov)
        )
        errors = np.sqrt(np.abs((moments.slopes @ self.degrees.cov * moments.slopes).sum(axis=1)))
        ends = [(1 - self.level) / 2, (1 + self.level) / 2]
        is_drawn = fitted_model._drawn_rows(rows, "interval='prediction'")
        for places, means, weights in fitted_model.nodes(sample, rows, QUANTILES_LEVEL):
            means += np.outer(errors[places], ndtri(evenly(means.shape[1], -2)))
            for place, own, shares in zip(places, means, weights, strict=True):
                if not (is_drawn[place] and math.isfinite(shares[0] + own[0])):
                    continue
                row, rng = part_of(rows, np.array([place])), np.random.default_rng(0)
                draws = fitted_model.response.family.draw(fitted_model.own, row, own[None], rng)[0]
                order, (mean, variance) = np.argsort(draws), _mean_and_variance(draws, shares)
                ranks = np.searchsorted(shares[order].cumsum()[:-1], ends)
                found[:, place] = mean, math.sqrt(variance), *draws[order[ranks]]
        found[:, slice(0) if rows.estimable is None else ~rows.estimable] = np.nan
        return dict(zip(("mean", "se", "lower", "upper"), found, strict=True))
