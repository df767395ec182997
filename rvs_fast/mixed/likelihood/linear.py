"""The linear mixed model's likelihood."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.condensing import condensed
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators
from rvs_fast.mixed.likelihood.linear_evaluator import LinearEvaluator
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.propagation import Propagator, fits_the_lanes
from rvs_fast.mixed.likelihood.reml import RemlTerm
from rvs_fast.mixed.likelihood.sites import SiteEvaluator
from rvs_fast.mixed.likelihood.study import Likelihood, Sample
from rvs_fast.mixed.likelihood.surface import Surface
from rvs_fast.mixed.likelihood.tobit import tobit_start
from rvs_fast.mixed.parameters.scaling import imputed
from rvs_fast.mixed.structures.base import Spread
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import is_definite

RESCALING = (0.2, 10.0)  # of the curvature, at most; further out the ratio is no guide
SPREAD_ROWS = 20_000  # enough to guess a variance


class LinearObjective(ModelObjective):
    """The linear model's objective, whose curvature is the average information."""

    knows_linear_part = True
    is_measured = False  # no row is censored

    def curvature(self, totals: sums.Totals) -> Floats:
        """The average information, with the fixed effects' cross terms cut until it is definite."""
        matrix, p = totals.matrices[1].copy(), self.n_linear
        matrix[p:, p:] /= 2
        for _ in range(2):
            if is_definite(matrix, np.ones(len(matrix), dtype=bool)):
                break
            matrix[p:, :p] /= 2
            matrix[:p, p:] /= 2
        return matrix

    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """Moves the curvature nearer to Fisher's information. The average one grows with the
        residuals, so its steps crawl up to a variance and overshoot down to one. Along
        `variances`, the two differ by exactly the gradient."""
        image = curvature @ variances
        if not (whole := float(variances @ image)) > 0:
            return curvature
        (least, most), p = RESCALING, self.n_linear
        overall = min(max(1 - float(variances @ gradient) / whole, least), most)
        ratios = np.where(variances * image > 0, 1 - gradient / image, overall)
        ratios[:p] = 1
        scales = np.sqrt(np.minimum(np.maximum(ratios, least), most))
        matrix = curvature * scales * scales[:, None]
        # Fisher's has no cross terms, and these mislead as far as the scale is wrong.
        matrix[p:, :p] *= min(overall, 1 / overall) ** 2
        matrix[:p, p:] = matrix[p:, :p].T
        return matrix

    def linear_information(self, params: Floats) -> Floats:
        if self.is_measured:
            return sums.mirrored(self.integrals.evaluators.add("restriction", params))
        return super().linear_information(params)


def _evaluator(
    sample: Sample, threads: int, impute: bool, scale: float, draws: Floats | None
) -> Evaluator:
    subjects = sample.subjects.with_limits_imputed() if impute else sample.subjects
    kind = SiteEvaluator if subjects.has_large_sites else LinearEvaluator
    return kind(subjects, threads, sample.scaled_weights(scale, draws))


def _fits_the_lanes(sample: Sample, is_censored: bool) -> bool:
    return fits_the_lanes(sample.subjects, is_censored)


def _propagator(
    sample: Sample, threads: int, scale: float, draws: Floats | None, is_censored: bool
) -> Propagator:
    """Condensing loses the subjects' own scores, so either all shards condense or none."""
    given = sample.subjects, sample.scaled_weights(scale, draws)
    subjects, weights = (not is_censored and condensed(*given)) or given
    return Propagator(subjects, threads, weights)


def _integrator(propagator: Propagator, *band: Any) -> Evaluator:
    chosen, weights = propagator.in_doubt(*band), np.zeros(len(propagator.subjects.labels))
    weights[chosen] = 1 if propagator.weights is None else propagator.weights[chosen]
    return LinearEvaluator(propagator.subjects, propagator.threads, weights)


def _squares(sample: Sample) -> list[Floats]:
    """Sums of squares for each part of a Spread, over the sums that they should be divided by."""
    data, layout = sample.subjects, sample.subjects.layout
    kept = slice(None, None, 1 + 2 * (len(data.lower) // SPREAD_ROWS // 2))
    squares = imputed(data.lower[kept], data.upper[kept]) ** 2
    loadings = data.loadings[kept, : layout.n_random] ** 2
    visits = getattr(layout.process, "visits", ())
    groups = getattr(layout.residual or layout.process, "groups", ())
    codes = [
        data.noise_group[kept] if groups else np.zeros(len(squares), int),
        sample.rows.time[sample.order[kept]].astype(int)
        if visits and sample.rows.time is not None
        else np.zeros(len(squares), int),
    ]
    return [
        np.array([squares @ loadings, loadings.sum(axis=0)]),
        *(
            np.array(
                [np.bincount(code, weights, max(len(names), 1)) for weights in (squares, None)]
            )
            for code, names in zip(codes, (groups, visits), strict=True)
        ),
    ]


@dataclass(frozen=True)
class LinearLikelihood(Likelihood):
    def evaluators(
        self, threads: int, draws: Floats | None = None, impute: bool = False
    ) -> Evaluators:
        return self.samples.derive(_evaluator, threads, impute, self.weight_scale, draws)

    @property
    def is_censored(self) -> bool:
        return self.digest.counts.measured < self.digest.counts.rows

    @property
    def has_integrals(self) -> bool:
        return self.is_censored and self.scaling.layout.is_correlated

    @property
    def is_closed_form(self) -> bool:
        return not self.has_integrals

    @cached_property
    def fits_the_lanes(self) -> bool:
        return all(self.samples.gather(_fits_the_lanes, self.is_censored))

    def surface(self, threads: int, reml: bool, draws: Floats | None = None) -> Surface | None:
        return Surface(self, threads, reml, draws) if self.fits_the_lanes else None

    @cached_property
    def start(self) -> Floats:
        return tobit_start(self)

    def propagators(self, threads: int, draws: Floats | None) -> Partitions[Propagator]:
        return self.samples.derive(_propagator, threads, self.weight_scale, draws, self.is_censored)

    def integrators(self, propagators: Partitions[Propagator], *band: Any) -> Evaluators:
        """The exact evaluators of the subjects whose doubts lie in a band."""
        return propagators.derive(_integrator, *band)

    def objective(
        self, threads: int, analytic: bool = True, reml: bool = False, draws: Floats | None = None
    ) -> ModelObjective:
        scaling, exact = self.scaling, not self.is_censored
        evaluators = self.evaluators(threads, draws)
        objective = LinearObjective(evaluators, self, analytic, not self.has_integrals)
        objective.is_measured = exact
        if reml and scaling.layout.n_fixed:
            objective.reml_term = RemlTerm(scaling.layout.n_fixed, exact)
            volume = np.linalg.slogdet(scaling.units.response * scaling.fixed)[1]
            objective.constant += volume + scaling.layout.n_fixed * math.log(2 * math.pi) / 2
        return objective

    def stand_in(self, threads: int) -> ModelObjective | None:
        """The paper's: each censored value is replaced by its limit."""
        if not self.is_censored:
            return None
        return LinearObjective(self.evaluators(threads, impute=True), self, True, True)

    @cached_property
    def guesses(self) -> list[Floats]:
        layout, parts = self.scaling.layout, zip(*self.samples.gather(_squares), strict=True)
        totals = [np.sum(part, axis=0) for part in parts]
        spread = Spread(
            *(
                np.maximum(sums / np.maximum(sizes, 1e-300), 1e-10) + (sums == 0)
                for sums, sizes in totals
            )
        )
        share = 1 / (len(layout.structures) - (layout.n_random == 0))
        starts = (structure.start(spread, share) for structure in self.scaling.structures)
        return [np.concatenate([np.zeros(layout.n_fixed), *starts])]
