"""The part of a fit that knows its covariances, degrees of freedom and infinite cells."""

from contextlib import suppress
from typing import Any

import numpy as np

from rvs_fast.engine.inference.covariance import KINDS
from rvs_fast.engine.inference.result import Result
from rvs_fast.errors import InputError, check_choice
from rvs_fast.mixed.analysis import degrees, kinetics, small_sample
from rvs_fast.mixed.analysis.fitted_model import FittedModel
from rvs_fast.mixed.analysis.quantities import LOOSE
from rvs_fast.mixed.estimation import FitOptions
from rvs_fast.mixed.likelihood.study import Study
from rvs_fast.models.specification import Specification
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import whitening

MOST_KEPT = 2 * 10**5  # numbers, for one small-sample method in a fit saved without its rows


class Uncertain(Result):
    """The part of a fit that knows how far its estimates can be trusted."""

    reml: bool
    integration_error: float
    accuracy_warning: str | None
    _specification: Specification
    _study: Study
    _options: FitOptions
    _kinds = (*KINDS, "cr2")

    @property
    def _fitted_model(self) -> FittedModel:
        return self._specification.fitted_model(self._study.layout, self.params)

    def _complete(self) -> None:
        super()._complete()
        self._variance_slopes(), self._boundary_errors()
        if self._is_discrete:
            self._between_subjects()
        if self._study.response and self._study.response.nonlinear:
            self._shrinkage()

    def _complete_without_rows(self) -> None:
        """Also the small-sample methods, where they apply and take little room."""
        p, n = self._study.layout.n_fixed, self._study.counts.subjects
        wanted = [
            ("hessian", "kenward-roger"),
            ("hessian", "kenward-roger-expected"),
            ("cr2", None),
        ]
        for kind, df in wanted if p * p * max(n, len(self.names)) <= MOST_KEPT else ():
            with suppress(InputError, np.linalg.LinAlgError):
                self._degrees(kind, df)

    @property
    def _is_discrete(self) -> bool:
        return bool(self._study.response and self._study.response.family.is_discrete)

    @property
    def _infinite(self) -> Floats:
        return self._known.get("infinite", np.empty((self._study.layout.n_fixed, 0)))

    @property
    def _lost(self) -> Mask:
        """The parameters that an infinite cell leaves without an estimate."""
        lost = np.zeros(len(self.names), dtype=bool)
        if (moves := self._infinite).size:
            lost[: len(moves)] = (np.abs(moves) > LOOSE).any(axis=1)
        return lost

    @property
    def _is_settled(self) -> bool:
        return self.converged or bool(self._infinite.size)

    @property
    def edf(self) -> float:
        """The number of estimated parameters, the infinite ones among them."""
        return super().edf + self._infinite.shape[1]

    def _between_subjects(self) -> float:
        return self._once("between df", lambda: degrees.between_subjects(self._study))

    def _shrinkage(self) -> Floats:
        """NaN where the rows are gone, and it was not kept."""
        study = self._study
        variances = study.layout.effects_cov(self.params).diagonal()
        if not len(variances) or (study.stored is None and "shrinkage" not in self._known):
            return variances * np.nan

        def compute() -> Floats:
            with suppress(InputError):  # a failed fit may have no posterior
                sums = study.likelihood.samples.gather(kinetics.effect_sums, self._fitted_model)
                return kinetics.shrinkage(np.sum(sums, axis=0), variances)
            return variances * np.nan

        return self._once("shrinkage", compute)

    def _by_differences(self, function: Any) -> Any:
        return function(self._maximum, self._study.likelihood.surface(self._options.threads, False))

    def _variance_slopes(self) -> Any:
        return self._once("variance slopes", lambda: self._by_differences(degrees.variance_slopes))

    def _shown_covariance(self, kind: str, small_sample: bool = False) -> Floats:
        cov = super()._shown_covariance(kind, small_sample)
        if self._infinite.size:
            cov[self._lost], cov[:, self._lost] = np.nan, np.nan
        return cov

    def _boundary_errors(self) -> Floats:
        """Standard errors that do not take a bound for granted, from the model's own curvature."""

        def compute() -> Floats:
            if not self.at_bound.any():
                return np.zeros(len(self.names))
            problem: Any = self._maximum.problem()
            turn = np.linalg.inv(problem.coordinates.scaling.to_natural)[:, ~self.fixed]
            with np.errstate(all="ignore"):
                curvature = problem.objective.scores(
                    problem.coordinates.params(self._maximum.point.x)
                ).curvature
            errors = np.zeros(len(self.names))
            errors[~self.fixed] = np.linalg.norm(whitening(turn.T @ curvature @ turn), axis=1)
            return errors

        return self._once("boundary errors", compute)

    def _require_gaussian(self, method: str) -> None:
        study = self._study
        if (
            study.response is not None
            or study.counts.measured < study.counts.rows
            or self._default_kind != "hessian"
        ):
            raise InputError(
                f"{method} is derived for a linear model with no censoring and no sampling "
                "weights, and has no meaning here; use df='satterthwaite', or kind='sandwich'"
            )
        if self.fixed[: study.layout.n_fixed].any():
            raise InputError(f"{method} does not allow for fixed effects that are held")

    def _degrees(self, kind: str | None, df: str | None) -> tuple[str, degrees.Degrees]:
        kind, p = self._kind(kind), self._study.layout.n_fixed
        has_df = kind == "cr2" or (
            kind == "hessian"
            and (self._study.stored is not None or "variance slopes" in self._known)
        )
        is_between = (
            kind == "hessian"
            and self._is_discrete
            and (self._study.stored is not None or "between df" in self._known)
        )
        df = df or ("between-subject" if is_between else "satterthwaite" if has_df else "normal")
        check_choice("df", df, degrees.METHODS)
        if df == "normal" or not p:
            return df, degrees.Degrees(self._covariance(kind, False)[:p, :p])
        if kind == "cr2" and df == "satterthwaite":
            return df, self._cr2()
        if kind != "hessian":
            raise InputError(
                f"df={df!r} has no meaning with kind={kind!r}; leave df out, or use kind='cr2'"
            )
        cov = self._covariance(kind, False)
        if df == "satterthwaite":
            return df, degrees.Satterthwaite(cov[:p, :p], *self._variance_slopes())
        if df == "between-subject":
            return df, degrees.BetweenSubjects(cov[:p, :p], float(self._between_subjects()))
        return df, self._kenward_roger(df, cov)

    def _kenward_roger(self, name: str, cov: Floats) -> degrees.Degrees:
        study, p = self._study, self._study.layout.n_fixed
        is_censored = study.response is None and study.counts.measured < study.counts.rows
        if not (is_censored and name == "kenward-roger" and self._default_kind == "hessian"):
            self._require_gaussian(f"df={name!r}")
        if not self.reml:
            raise InputError("Kenward and Roger's method needs a REML fit; pass reml=True (--reml)")

        def compute() -> list[Any]:
            if is_censored:
                # The Hessian already has what estimating the rest adds, which is one of the two.
                added = self._by_differences(degrees.estimation_variance)
                return [cov[:p, :p] + added, *self._variance_slopes()]
            observed = cov[p:, p:] if name == "kenward-roger" else None
            given = study.likelihood, np.array(self.params), observed, ~self.fixed[p:]
            return list(vars(small_sample.kenward_roger(*given)).values())

        return degrees.KenwardRoger(*self._once(name, compute))

    def _cr2(self) -> degrees.Degrees:
        self._require_gaussian("CR2")

        def compute() -> list[Any]:
            return list(
                vars(small_sample.cr2(self._study.likelihood, np.array(self.params))).values()
            )

        return degrees.BellMcCaffrey(*self._once("cr2", compute))

    def _covariance(self, kind: str, small_sample: bool) -> Floats:
        if kind != "cr2":
            return super()._covariance(kind, small_sample)
        cov, p = np.array(super()._covariance("sandwich", False)), self._study.layout.n_fixed
        cov[:p], cov[:, :p] = 0, 0
        cov[:p, :p] = self._cr2().cov
        return cov
