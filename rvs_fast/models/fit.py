"""A mixed model's fit. Its methods hand the work to the analyses."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.engine.inference.covariance import Maximum
from rvs_fast.engine.inference.estimates import Estimates
from rvs_fast.engine.inference.hypotheses import HypothesisTest, chi2_tail
from rvs_fast.engine.inference.summary import figure_rows, html_table
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.errors import InputError, check_choice, check_level, listing
from rvs_fast.mixed import estimation
from rvs_fast.mixed.analysis import nesting
from rvs_fast.mixed.analysis.bootstrap import bootstrap_estimates
from rvs_fast.mixed.analysis.quantities import LOOSE
from rvs_fast.mixed.analysis.views import Views
from rvs_fast.mixed.estimation.separation import Separation
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.study import Study
from rvs_fast.mixed.parameters.scaling import Counts
from rvs_fast.models.specification import Specification
from rvs_fast.models.subjects import BySubject
from rvs_fast.support.arrays import as_count

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PLOTS = ("trajectories", "means", "covariance", "residuals", "censoring", "vpc", "convergence")


class Fit(BySubject):
    """A mixed model's fit: a `Result` with the model's own analyses.

    Values are on the scale of the formula's response. Output for each row has the input's order
    and index, with NaN for rows that were not used; from a cluster it is a Dask frame.

    Attributes
    ----------
    reml : bool
        Whether it is by restricted maximum likelihood.
    integration_error : float
        An estimate of the error in `loglike`.
    accuracy_warning : str or None
        Set only if the integrals fell short of what the fit needed.
    """

    def __init__(
        self,
        outcome: Outcome,
        specification: Specification,
        study: Study,
        options: estimation.FitOptions,
        tol: float,
        separation: Separation | None = None,
    ) -> None:
        objective = outcome.problem.objective
        assert isinstance(objective, ModelObjective)
        if outcome.status == "failed" and study.warnings:
            causes = " ".join(study.warnings)
            outcome = outcome._replace(message=f"{outcome.message}. The data may be why: {causes}")
        if separation:
            names = np.array(study.layout.fixed_names)[
                np.abs(separation.directions).max(axis=1) > LOOSE
            ]
            outcome = outcome._replace(
                status="failed",
                message="there is no finite maximum: the estimate is infinite in "
                f"{listing(names)}, since {separation.n_rows} rows are all censored on one side, "
                "or all at one extreme (separation). What needs it is not estimable. The rest "
                "converged, and keeps its errors",
            )
        self._set(_specification=specification, _study=study, _options=options, reml=options.reml)
        super().__init__(outcome, options.method, orthogonal=self._orthogonal)
        if separation:
            self._known["infinite"] = separation.directions
        self._set(
            integration_error=objective.integrals.error,
            accuracy_warning=objective.integrals.shortfall(tol),
        )

    @property
    def _orthogonal(self) -> int:
        """REML's fixed effects are uncorrelated with the rest, unless censoring ties them."""
        counts = self._study.counts
        return self._study.layout.n_fixed * (self.reml and counts.measured == counts.rows)

    @property
    def _maximum(self) -> Maximum:
        """A loaded fit finds its way back to its last point."""
        if self._found is None:
            outcome = estimation.revisit(
                self._study.likelihood, self._options, np.array(self.params)
            )
            self._set(_found=Maximum(outcome, self._orthogonal))
        return super()._maximum

    def __getstate__(self) -> dict[str, Any]:
        """Shards stay on their cluster."""
        if not self._study.sharded:
            return self.__dict__
        return {**self.__dict__, "_study": replace(self._study, stored=None), "_found": None}

    @property
    def formula(self) -> str | None:
        """The formula as it was given; None for a model from arrays."""
        return self._study.formula

    @property
    def counts(self) -> Counts:
        """The numbers of subjects and of rows: used, measured, left, right, interval and
        dropped."""
        return self._study.counts

    def predict(
        self,
        data: Any = None,
        by: str = "population",
        interval: str = "confidence",
        level: float = 0.95,
        kind: str | None = None,
        df: str | None = None,
    ) -> "pd.DataFrame":
        """Predicts new rows, or those that were fitted.

        Parameters
        ----------
        data : frame, dict or path, optional
            The new rows. A model from arrays takes a dict with X and, as needed, groups, Z, time
            and residual_by.
        by : str
            "population", at random effects of zero, or "subject", given that subject's fitted
            data.
        interval : str
            "confidence" for the mean, or "prediction" for a new, uncensored measurement.
        level : float
            The confidence level.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.

        Returns
        -------
        DataFrame
            Columns mean, se, lower and upper.

        Raises
        ------
        InputError
            If a column is missing, or a level or a subject was not in the fitted data.
        """
        check_choice("by", by, ("population", "subject"))
        check_choice("interval", interval, ("confidence", "prediction"))
        check_level(level)
        study, reference = self._study, self._degrees(kind, df)[1]
        request = self._specification.prediction(
            *(
                self._fitted_model,
                study.schema,
                reference,
                by == "subject",
                interval == "prediction",
            ),
            *(level, self._covariance(self._kind(kind), False), self._specification.new_rows),
            self._infinite,
        )
        if data is None:
            return self._from_samples(request.fitted)
        sample = study.sample if by == "subject" or study.is_local else None
        if hasattr(data, "npartitions"):
            sample = sample if by == "subject" else None
            return data.map_partitions(
                lambda part: request.new(part, sample),
                meta=dict.fromkeys(["mean", "se", "lower", "upper"], float),
            )
        return request.new(data, sample)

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
            self._study,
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
        columns = {key: np.where(self._lost, np.nan, own) for key, own in columns.items()}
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
        if self._lost[self._index(name)]:
            raise InputError(f"{self.names[self._index(name)]} is not estimable: {self.message}")
        if self.reml and self._index(name) < self._study.layout.n_fixed:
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
            *(nesting.Candidate(f._study, f.params, ~f.fixed | f._lost, f.reml) for f in pair)
        )
        test = super().lr_test(other)
        if not on_boundary:
            return test
        return test._replace(pvalue=(chi2_tail(test.statistic, test.df - 1) + test.pvalue) / 2)

    def _same_data(self, other: Estimates) -> bool:
        """Two mixed models have their rows compared by `is_on_boundary`."""
        return isinstance(other, Fit) or super()._same_data(other)

    def _view(
        self, kind: str, time: str | None, subjects: Any, inference: dict[str, Any]
    ) -> dict[str, Any]:
        if kind == "convergence":
            return {
                "history": np.array([(h.iteration, h.loglike, h.criterion) for h in self.history])
            }
        if kind == "covariance":
            if not (
                found := [m for m in self._study.layout.matrices(self.params) if len(m.labels) > 1]
            ):
                raise InputError("the model has no covariance matrix to draw")
            return {"matrices": found}
        views, p = Views(self._study, self._fitted_model, time), self._study.layout.n_fixed
        if kind == "trajectories":
            return views.trajectories(
                subjects, np.nan_to_num(self._covariance("hessian", False))[:p, :p]
            )
        if kind == "means":
            return views.means(partial(self.means, **self._fitted_model.mean_options, **inference))
        return getattr(views, kind)()

    def plot(
        self, kind: str = "trajectories", time: str | None = None, subjects: Any = None
    ) -> "Figure":
        """Draws one view of the fit.

        Parameters
        ----------
        kind : str
            "trajectories", "means", "covariance", "residuals", "censoring", "vpc" or
            "convergence".
        time : str, optional
            The covariate for the horizontal axis.
        subjects : list, optional
            Those whose trajectories to show.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If this model or these rows have no such plot.
        """
        from rvs_fast.output.plots import draw

        check_choice("plot", kind, PLOTS)
        return draw(kind, self._view(kind, time, subjects, {}))

    def report(
        self,
        path: str | os.PathLike[str],
        time: str | None = None,
        *,
        kind: str | None = None,
        df: str | None = None,
        tables: "Mapping[str, pd.DataFrame] | None" = None,
    ) -> None:
        """Writes the summary, tables and plots as one self-contained HTML page.

        Parameters
        ----------
        path : str or path
            The file.
        time : str, optional
            The covariate for the horizontal axes.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.
        tables : dict of DataFrame, optional
            By title. By default, the type III tests and the arms' differences over time.

        Raises
        ------
        InputError
            If the file cannot be written, or `time` is unknown.
        """
        from rvs_fast.output.report import write_report

        if self._study.is_local:
            Views(self._study, self._fitted_model, time)  # refuses an unknown time
        views, wanted = (
            {},
            [name for name in PLOTS if name != "vpc" or self._specification.shows_vpc],
        )
        for name in wanted:
            try:
                views[name] = self._view(name, time, None, {"kind": kind, "df": df})
            except InputError:  # this model or these rows have no such plot
                continue
        if not views.get("censoring", {}).get("sides"):
            views.pop("censoring", None)
        if tables is None:
            tables = self._usual_tables(views.get("means"), kind, df)
        shown = {
            title: html_table(figure_rows(dict(table.items()))) for title, table in tables.items()
        }
        write_report(
            path, self.formula or "Model report", self.summary(kind=kind, df=df).html, shown, views
        )

    def _usual_tables(
        self, means: Any, kind: str | None, df: str | None
    ) -> "dict[str, pd.DataFrame]":
        tables = {}
        if (
            self._study.schema
            and self._specification.has_terms
            and self._kind(kind) == "hessian"
            and any(self._study.schema.formula.fixed)
        ):
            tables["Type III tests"] = self.anova(df)
        if means:
            (arm, time, at), first = means["asked"], next(iter(means["curves"]))
            tables["Differences"] = self.contrasts(arm, time, at, first, df=df, kind=kind)
        return tables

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

        if self._study.stored is not None:
            self._complete()
            if not include_data:
                self._complete_without_rows()
        save_fit(vars(self), self._specification.record(), self._study, path, include_data)
