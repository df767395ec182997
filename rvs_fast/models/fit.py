"""A mixed model's fit. It holds the verdict, and its parts do the analyses."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rvs_fast.engine.inference.computed import Computed
from rvs_fast.engine.inference.covariance import Maximum
from rvs_fast.engine.inference.estimates import Estimates
from rvs_fast.engine.inference.hypotheses import HypothesisTest, chi2_tail
from rvs_fast.engine.inference.result import Result
from rvs_fast.engine.inference.summary import Summary
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.errors import InputError, check_level, listing
from rvs_fast.mixed.analysis import nesting
from rvs_fast.mixed.analysis.bootstrap import bootstrap_estimates
from rvs_fast.mixed.analysis.quantities import LOOSE
from rvs_fast.mixed.estimation.diagnostics import Diagnostics
from rvs_fast.mixed.estimation.options import FitOptions
from rvs_fast.mixed.estimation.search import revisit
from rvs_fast.mixed.estimation.separation import Separation
from rvs_fast.mixed.likelihood.model_data import ModelData
from rvs_fast.mixed.likelihood.objective import MixedObjective
from rvs_fast.mixed.parameters.scaling import Counts
from rvs_fast.models.estimated import Estimated
from rvs_fast.models.forwarding import forwarded
from rvs_fast.models.options import ModelOptions
from rvs_fast.models.pictures import Pictures
from rvs_fast.models.plans import Plans
from rvs_fast.models.questions import Questions
from rvs_fast.models.row_analyses import RowAnalyses
from rvs_fast.models.specification import Specification
from rvs_fast.models.tables import Tables
from rvs_fast.models.uncertainty import FIT_KINDS, Uncertainty
from rvs_fast.support.arrays import Floats, as_count, json_ready

if TYPE_CHECKING:
    import pandas as pd

    from rvs_fast.models.applied import Applied


def n_orthogonal(model_data: ModelData, options: FitOptions) -> int:
    """REML's fixed effects are uncorrelated with the rest, unless censoring ties them."""
    return model_data.layout.n_fixed if options.reml and not model_data.is_censored else 0


def found_again(model_data: ModelData, options: FitOptions, params: Floats) -> Maximum:
    """A loaded fit's way back to its last point."""
    outcome = revisit(model_data.likelihood, options, np.array(params))
    return Maximum(outcome, n_orthogonal(model_data, options))


def _with_causes(outcome: Outcome, model_data: ModelData, separation: Separation | None) -> Outcome:
    """The verdict, with what the data say of a failure."""
    if separation:
        is_lost = np.abs(separation.directions).max(axis=1) > LOOSE
        names = np.array(model_data.layout.fixed_names)[is_lost]
        return outcome._replace(
            status="failed",
            message="there is no finite maximum: the estimate is infinite in "
            f"{listing(names)}, since {separation.n_rows} rows are all censored on one side, "
            "or all at one extreme (separation). What needs it is not estimable. The rest "
            "converged, and keeps its errors",
        )
    if outcome.status == "failed" and model_data.warnings:
        causes = " ".join(model_data.warnings)
        return outcome._replace(message=f"{outcome.message}. The data may be why: {causes}")
    return outcome


class Fit(Result):
    """A mixed model's fit: a `Result` with the model's own analyses.

    Values are on the scale of the formula's response. Output for each row has the input's order
    and index, with NaN for rows that were not used; from a cluster it is a Dask frame.

    Attributes
    ----------
    diagnostics : Diagnostics
        How the fit ran: its objective, its step, its passes and any fallback.
    reml : bool
        Whether it is by restricted maximum likelihood.
    integration_error : float
        An estimate of the error in `loglike`.
    accuracy_warning : str or None
        Set only if the integrals fell short of what the fit needed.
    """

    diagnostics: Diagnostics
    reml: bool
    integration_error: float
    accuracy_warning: str | None
    _specification: Specification
    _model_data: ModelData
    _options: FitOptions
    _kinds = FIT_KINDS

    def __init__(
        self,
        outcome: Outcome,
        specification: Specification,
        model_data: ModelData,
        options: FitOptions,
        tol: float,
        separation: Separation | None = None,
    ) -> None:
        objective = outcome.problem.objective
        assert isinstance(objective, MixedObjective)
        outcome = _with_causes(outcome, model_data, separation)
        super().__init__(outcome, options.method, orthogonal=n_orthogonal(model_data, options))
        if separation:
            self._computed.known["infinite"] = separation.directions
        self._set(
            _specification=specification,
            _model_data=model_data,
            _options=options,
            reml=options.reml,
            diagnostics=Diagnostics.of(outcome, options),
            integration_error=objective.error,
            accuracy_warning=outcome.shortfall or objective.shortfall(tol),
        )

    def __getstate__(self) -> dict[str, object]:
        """Shards stay on their cluster."""
        if not self._model_data.sharded:
            return self.__dict__
        bare = replace(self._model_data, stored=None)
        computed = Computed(
            self._computed.known, partial(found_again, bare, self._options, self.params)
        )
        return {**self.__dict__, "_model_data": bare, "_computed": computed}

    # The parts. They hold nothing of their own, so each is made when it is needed.

    @property
    def _estimated_model(self) -> Estimated:
        failure = None if self._is_settled else self.message
        return Estimated(
            self._specification,
            self._model_data,
            self._options,
            self.params,
            self.fixed,
            self.at_bound,
            self.n_subjects,
            failure,
        )

    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._estimated_model, self._computed, self._default_kind)

    def _tables(self) -> Tables:
        return Tables(self._uncertainty())

    def _questions(self) -> Questions:
        return Questions(self._uncertainty())

    def _rows(self) -> RowAnalyses:
        return RowAnalyses(self._estimated_model, self._uncertainty())

    def _pictures(self) -> Pictures:
        return Pictures(self._estimated_model, self._uncertainty(), self.history, self.summary)

    def _plans(self) -> Plans:
        return Plans(self._estimated_model, self._uncertainty())

    def on(
        self,
        data: object,
        params: ArrayLike | Mapping[str, float] | None = None,
        **options: Unpack[ModelOptions],
    ) -> "Applied":
        """The fit's parameters on other rows, which are read as the fitted ones were.

        Nothing is refitted. One row is enough, and a design needs no response.

        Parameters
        ----------
        data : frame, dict or path
            The rows.
        params : array or dict, optional
            Other values for all the parameters, or for some by name.
        **options
            Censoring options in the place of the fit's, or `where`. The fit's own `where` and
            weights are not applied.

        Returns
        -------
        Applied

        Raises
        ------
        InputError
            If the model has no formula, or a parameter is unknown or out of its range.
        """
        from rvs_fast.models.applied import Applied

        return Applied(self._estimated_model.at(params), self._uncertainty(), data, options)

    covariance_matrices = forwarded(_tables, Tables.covariance_matrices)
    correlations = forwarded(_tables, Tables.correlations)
    shrinkage = forwarded(_tables, Tables.shrinkage)
    means = forwarded(_questions, Questions.means)
    contrasts = forwarded(_questions, Questions.contrasts)
    anova = forwarded(_questions, Questions.anova)
    delta_method = forwarded(_questions, Questions.delta_method)  # type: ignore[arg-type]
    derived = forwarded(_questions, Questions.derived)
    predict = forwarded(_rows, RowAnalyses.predict)
    random_effects = forwarded(_rows, RowAnalyses.random_effects)
    subject_parameters = forwarded(_rows, RowAnalyses.subject_parameters)
    ar_path = forwarded(_rows, RowAnalyses.ar_path)
    conditional_means = forwarded(_rows, RowAnalyses.conditional_means)
    residuals = forwarded(_rows, RowAnalyses.residuals)
    simulate = forwarded(_rows, RowAnalyses.simulate)
    plot = forwarded(_pictures, Pictures.plot)
    report = forwarded(_pictures, Pictures.report)
    sensitivity = forwarded(_plans, Plans.sensitivity)
    power = forwarded(_plans, Plans.power)

    # What a Result asks of a fit.

    @property
    def _is_settled(self) -> bool:
        return self.converged or "infinite" in self._computed.known

    def _complete(self) -> None:
        super()._complete()
        self._uncertainty().complete(with_small_sample=False)
        if self._model_data.nonlinear:
            self._tables().shrinkages()

    def _covariance(self, kind: str, small_sample: bool) -> Floats:
        if kind == "cr2":
            return self._uncertainty().covariance(kind)
        return super()._covariance(kind, small_sample)

    @property
    def _n_clusters(self) -> float:
        return np.inf  # its subjects are its only clusters

    def _shown_covariance(self, kind: str, small_sample: bool = False) -> Floats:
        return self._uncertainty().shown(self._covariance(kind, small_sample))

    def _notes(self) -> tuple[str, ...]:
        warning = self.accuracy_warning
        first = [warning[0].upper() + warning[1:]] if warning else []
        return (*first, *self._tables().notes(), *super()._notes())

    @property
    def se_warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the standard errors; a verdict apart from `converged`."""
        hidden = self._uncertainty().hidden_by_intervals()
        return (*super().se_warnings, *hidden)

    def _heading(self) -> tuple[str, list[tuple[str, str]]]:
        return self._tables().heading(self.integration_error)

    def _same_data(self, other: Estimates) -> bool:
        """Two mixed models have their rows compared by `is_on_boundary`."""
        return isinstance(other, Fit) or super()._same_data(other)

    @property
    def formula(self) -> str | None:
        """The formula as it was given; None for a model from arrays."""
        return self._model_data.formula

    @property
    def counts(self) -> Counts:
        """The numbers of subjects and of rows: used, measured, left, right, interval and
        dropped."""
        return self._model_data.counts

    @property
    def edf(self) -> float:
        """The number of estimated parameters, the infinite ones among them."""
        return super().edf + self._uncertainty().infinite.shape[1]

    def conf_int(
        self, level: float = 0.95, kind: str | None = None, df: str | None = None
    ) -> Floats:
        """Confidence intervals: t intervals for the fixed effects, and for the rest ones that
        stay in their range.

        Parameters
        ----------
        level : float
            The confidence level.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`. With df="normal", all
            intervals are Wald's.

        Returns
        -------
        ndarray
            A row of lower and upper ends for each parameter.
        """
        self.cov(kind)  # warns if there are no standard errors
        columns = self._tables().figures(level, kind, df)
        return np.column_stack([columns["lower"], columns["upper"]])

    def to_frame(
        self, level: float = 0.95, kind: str | None = None, df: str | None = None
    ) -> "pd.DataFrame":
        """The estimates as a tidy table.

        Parameters
        ----------
        level : float
            The confidence level.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.

        Returns
        -------
        DataFrame
            Columns term, estimate, se, z (the estimate over se), p, lower, upper and df.
        """
        import pandas as pd

        return pd.DataFrame({"term": self.names, **self._tables().figures(level, kind, df)})

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values.

        Returns
        -------
        dict
            Valid as JSON; None stands for NaN.
        """
        figures = self._tables().figures(0.95, None, None)
        return super().to_dict() | {
            "formula": self._model_data.formula,
            "counts": self._model_data.counts._asdict(),
            "integration_error": json_ready(self.integration_error),
            "reml": self.reml,
            **{name: json_ready(figures[name]) for name in ("df", "p", "lower", "upper")},
        }

    def summary(
        self, level: float = 0.95, kind: str | None = None, df: str | None = None
    ) -> Summary:
        """The estimates, the verdict and any notes.

        Parameters
        ----------
        level : float
            The confidence level.
        kind : str, optional
            The covariance: "hessian", "scores", "sandwich" or "cr2". By default the Hessian's,
            or the sandwich with sampling weights.
        df : str, optional
            "satterthwaite", "kenward-roger" (SAS's), "kenward-roger-expected" (pbkrtest's),
            "between-subject" or "normal". By default Satterthwaite's; "between-subject" for a
            discrete response; and "normal" with the scores or the sandwich.

        Returns
        -------
        str
            Text, which a notebook shows as tables.

        Raises
        ------
        InputError
            If `kind` or `df` has no meaning for this fit.
        """
        tables = self._tables().summary_tables(level, kind, df)
        errors, method = self._kind(kind), self._uncertainty().df_method(kind, df)
        if method != "normal":
            errors += f", with {method} degrees of freedom"
        return self._summary(errors, tables)

    def wald_test(
        self, contrast: Any, value: ArrayLike = 0.0, kind: str | None = None, df: str | None = None
    ) -> HypothesisTest:
        """Tests linear combinations of the parameters, with the summary's degrees of freedom.

        Parameters
        ----------
        contrast : str, dict, array, or a list of those
            A parameter's name, or weights by name or by position.
        value : float or array
            Each combination's value under the null hypothesis.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.

        Returns
        -------
        HypothesisTest
            Wald's statistic and the number of combinations. The pvalue refers their ratio to F.

        Raises
        ------
        InputError
            If a combination repeats others, or is not estimable.
        """
        inference, (matrix, target) = (
            self._uncertainty().inference(kind, df),
            self._hypothesis(contrast, value),
        )
        if not (found := inference.linear(matrix, -target)).is_estimable.all():
            raise InputError(
                "a contrast involves an estimate that is infinite, so it is not estimable"
            )
        super().wald_test(contrast, value, kind)  # refuses a singular one
        count, _, statistic, pvalue = inference.joint_test(found)
        return HypothesisTest(count * statistic, count, pvalue)

    def bootstrap_interval(
        self,
        n: int = 1000,
        level: float = 0.95,
        seed: int = 0,
        workers: int | Executor | None = None,
        progress: bool | None = None,
    ) -> "pd.DataFrame":
        """Percentile intervals from refits to resampled subjects.

        Parameters
        ----------
        n : int
            The number of refits.
        level : float
            The confidence level.
        seed : int
            Selects the samples.
        workers : int or Executor, optional
            By default, every processor once the job proves long.
        progress : bool, optional
            By default, a long job on a terminal shows a display.

        Returns
        -------
        DataFrame
            Columns term, estimate, se, lower, upper, and the number of refits that converged.

        Raises
        ------
        InputError
            If the fit was saved without its rows, or the refits do not converge.
        """
        import pandas as pd

        check_level(level)
        draws = bootstrap_estimates(
            self._model_data,
            self._options,
            np.array(self.params),
            as_count(n, "n", 2),
            seed,
            workers,
            progress,
        )
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {
            "estimate": self.params,
            "se": draws.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        columns = {
            key: np.where(self._uncertainty().lost, np.nan, own) for key, own in columns.items()
        }
        return pd.DataFrame({"term": self.names, **columns, "refits": len(draws)})

    def profile_interval(self, name: str | int, level: float = 0.95) -> tuple[float, float]:
        """The values of a parameter that a likelihood-ratio test would not reject.

        Parameters
        ----------
        name : str or int
            The parameter, or its position.
        level : float
            The confidence level.

        Returns
        -------
        lower, upper : float

        Raises
        ------
        InputError
            If the parameter is held, is not estimable or is a fixed effect under REML, or the fit
            did not converge.
        """
        if self._uncertainty().lost[self._index(name)]:
            raise InputError(f"{self.names[self._index(name)]} is not estimable: {self.message}")
        if self.reml and self._index(name) < self._model_data.layout.n_fixed:
            raise InputError(
                "REML's likelihood says nothing of a fixed effect; use conf_int, or refit "
                "without reml"
            )
        return super().profile_interval(name, level)

    def lr_test(self, other: Estimates) -> HypothesisTest:
        """The likelihood-ratio test of nested fits.

        Where the smaller sets variances to zero, the reference is the equal mixture of
        chi-squared on df - 1 and df. That is exact for one random effect, and conservative for
        more.

        Parameters
        ----------
        other : Fit
            One that is nested in this, or the reverse.

        Returns
        -------
        HypothesisTest
            The statistic, its df and the pvalue.

        Raises
        ------
        InputError
            If the models are not nested, their data differ, or either did not converge.
        """
        if not isinstance(other, Fit):
            return super().lr_test(other)
        pair = sorted([self, other], key=lambda fit: fit.edf)
        on_boundary = nesting.is_on_boundary(
            *(
                nesting.Candidate(f._model_data, f.params, ~f.fixed | f._uncertainty().lost, f.reml)
                for f in pair
            )
        )
        test = super().lr_test(other)
        if not on_boundary:
            return test
        return test._replace(pvalue=(chi2_tail(test.statistic, test.df - 1) + test.pvalue) / 2)

    def save(self, path: str | os.PathLike[str], include_data: bool = True) -> None:
        """Writes the fit as JSON for `load`.

        Parameters
        ----------
        path : str or path
            The file, which is replaced whole or not at all.
        include_data : bool
            Without the rows and the subjects' labels, only tables and population predictions
            work.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from rvs_fast.output.saved_fits import save_fit

        if self._model_data.stored is not None:
            self._complete()
            if not include_data:
                self._uncertainty().complete(with_small_sample=True)
        save_fit(vars(self), self._specification.record(), self._model_data, path, include_data)
