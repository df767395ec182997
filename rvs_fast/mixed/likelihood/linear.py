"""The linear mixed model's likelihood."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rvs_fast.engine.objectives.fused import NO_WEIGHTS
from rvs_fast.kernels import sums
from rvs_fast.kernels.backend import kernels
from rvs_fast.kernels.rules import rules_for
from rvs_fast.mixed.likelihood import patterns
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators, QuadraturePlans
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.reml import RemlTerm
from rvs_fast.mixed.likelihood.study import Likelihood, Sample
from rvs_fast.mixed.likelihood.subjects import Subjects
from rvs_fast.mixed.parameters.scaling import imputed
from rvs_fast.mixed.structures.base import Spread
from rvs_fast.support.arrays import Floats, Integers, Mask
from rvs_fast.support.linalg import is_definite
from rvs_fast.support.threads import ChunkKernel, run_chunks

RESCALING = (0.2, 10.0)  # of the curvature, at most; further out the ratio is no guide
WORTH_CONDENSING = 6  # covariance parameters
SPREAD_ROWS = 20_000  # enough to guess a variance


class LinearEvaluator(Evaluator):
    subjects: Subjects
    state = ("plans", "orders")

    def __init__(self, subjects: Subjects, threads: int, weights: Floats | None = None) -> None:
        super().__init__(subjects, threads, weights)
        self.plans = np.zeros(len(subjects.labels), np.int8)
        self.orders = np.zeros(len(subjects.lower), np.int16)
        self.seeds = subjects.seeds

    @cached_property
    def kernel(self) -> Any:
        data, layout, module = self.subjects, self.subjects.layout, kernels()
        factored, process = layout.effects.factored, layout.process
        usable = not len(data.fresh) and not len(data.keys)
        return module.Subjects(
            *(data.starts, data.lower, data.upper, data.fixed, data.loadings, data.gap),
            *(data.noise_group, data.fresh, data.pair_starts, data.pair_index, self.seeds),
            np.column_stack([factored.rows, factored.columns]).astype(np.int64),
            layout.effects.inner.view(np.uint8),
            *(len(part.parameters) if part else 0 for part in (process, layout.residual)),
            self.plans,
            self.orders,
            rules_for(layout.n_random, process is not None, module.lanes()) if usable else (),
        )

    @cached_property
    def condensed(self) -> "LinearEvaluator | None":
        """For the many passes of a large structure's Hessian, which need totals alone."""
        layout = self.subjects.layout
        many = len(layout.names) - layout.n_fixed >= WORTH_CONDENSING
        found = patterns.condensed(self.subjects, self.weights) if many else None
        return found and LinearEvaluator(found[0], self.threads, found[1])

    def evaluate(self, revisions: QuadraturePlans, params: Floats, wanted: int) -> sums.Totals:
        if wanted == sums.SCORE and self.condensed:
            return self.condensed.evaluate((), params, wanted)
        return super().evaluate(revisions, params, wanted)

    def _table(self, params: Floats) -> Any:
        """The process's table, whose first entry is the zero of rows that share no process."""
        layout, keys = self.subjects.layout, self.subjects.keys
        if layout.process is None or not len(keys):
            return None
        table = layout.process.table(params[layout.places[1]], np.maximum(keys, 0))
        table.values[0] = table.slopes[0] = 0
        return table

    def task(self, params: Floats, edges: Integers, *request: Any) -> ChunkKernel:
        return partial(self.kernel.evaluate, params, self._table(params), edges, *request)

    def restriction(self, params: Floats, root: Floats | None = None) -> Floats:
        """The measured rows' information on the fixed effects; or, with an upper triangular root of
        the inverse of all information, the score of minus half its log-determinant."""
        if self.condensed:
            return self.condensed.restriction(params, root)
        p = self.subjects.layout.n_fixed
        wide = sums.padded(self.subjects.layout.n_fixed, self.lanes)
        given = np.empty((0, 1)) if root is None else np.pad(root, [(0, 0), (0, wide - p)])
        found = np.zeros((len(self.edges) - 1, p * wide if root is None else self.size))
        weights, table = NO_WEIGHTS if self.weights is None else self.weights, self._table(params)
        given = np.ascontiguousarray(given)
        run_chunks(
            partial(self.kernel.restriction, params, table, self.edges, weights, given, found),
            len(found),
            self.threads,
        )
        return found.sum(axis=0).reshape(p, wide)[:, :p] if root is None else found.sum(axis=0)

    def describe_rows(self, params: Floats, draw: bool) -> Floats:
        """Two numbers a row, as the kernel of that name explains."""
        out = np.full((len(self.orders), 2), np.nan)
        task = partial(
            self.kernel.describe_rows, params, self._table(params), self.edges, draw, out
        )
        run_chunks(task, len(self.edges) - 1, self.threads)
        return out


class LinearObjective(ModelObjective):
    """The linear model's objective, whose curvature is the average information."""

    knows_linear_part = True
    is_measured = False  # no row is censored

    @cached_property
    def everything(self) -> Mask:
        return np.ones(self.n_params, dtype=bool)

    def curvature(self, totals: sums.Totals) -> Floats:
        """The average information, with the fixed effects' cross terms cut until it is definite."""
        matrix, p = totals.matrices[1].copy(), self.n_linear
        matrix[p:, p:] /= 2
        for _ in range(2):
            if is_definite(matrix, self.everything):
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
            return sums.mirrored(self.evaluators.add("restriction", params))
        return super().linear_information(params)


def _evaluator(
    sample: Sample, threads: int, impute: bool, scale: float, draws: Floats | None
) -> Evaluator:
    subjects = sample.subjects.with_limits_imputed() if impute else sample.subjects
    return LinearEvaluator(subjects, threads, sample.scaled_weights(scale, draws))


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

    def objective(
        self, threads: int, analytic: bool = True, reml: bool = False, draws: Floats | None = None
    ) -> ModelObjective:
        counts, scaling = self.digest.counts, self.scaling
        evaluators = self.evaluators(threads, draws)
        exact = counts.measured == counts.rows
        objective = LinearObjective(
            evaluators, self, analytic, exact or not scaling.layout.is_correlated
        )
        objective.constant = self.constant
        objective.is_measured = exact
        if reml and scaling.layout.n_fixed:
            objective.reml_term = RemlTerm(scaling.layout.n_fixed, exact)
            volume = np.linalg.slogdet(scaling.units.response * scaling.fixed)[1]
            objective.constant += volume + scaling.layout.n_fixed * math.log(2 * math.pi) / 2
        return objective

    def stand_in(self, threads: int) -> ModelObjective | None:
        """The paper's: each censored value is replaced by its limit."""
        if self.digest.counts.measured == self.digest.counts.rows:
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
