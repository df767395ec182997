"""The part of a fit that speaks of its subjects and their rows."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.errors import InputError, check_level
from rvs_fast.mixed.analysis import fitted_model, kinetics
from rvs_fast.models.questions import Questioned
from rvs_fast.support.arrays import as_count

if TYPE_CHECKING:
    import pandas as pd


class BySubject(Questioned):
    """The part of a fit that speaks of its subjects and their rows."""

    def _from_samples(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._study.likelihood.samples.frame(function, *args)

    def random_effects(self) -> "pd.DataFrame":
        """Each subject's random effects, given its data.

        Returns
        -------
        DataFrame
            The conditional means, then their standard deviations as sd(name). With nesting there
            is a row for each inner group, which repeats its outer group's.

        Raises
        ------
        InputError
            If the fit was saved without its rows, or the model has no random effects.
        """
        if not self._study.layout.n_random:
            raise InputError("the model has no random effects")
        return self._from_samples(fitted_model.effects_frame, self._fitted_model)

    def subject_parameters(self) -> "pd.DataFrame":
        """A nonlinear model's parameters for each subject.

        Returns
        -------
        DataFrame
            The covariates' part, at the subject's first row, plus the random effect's
            conditional mean.

        Raises
        ------
        InputError
            If the fit was saved without its rows, or the model is not nonlinear.
        """
        return self._from_samples(fitted_model.parameters_frame, self._fitted_model)

    def ar_path(self) -> "pd.DataFrame":
        """The ar() or dec() process at each row.

        Returns
        -------
        DataFrame
            Its conditional mean and sd.

        Raises
        ------
        InputError
            If the fit was saved without its rows, or the model has no such term.
        """
        if self._study.layout.process is None or self._study.layout.process.over_visits:
            raise InputError("the model has no ar() term")
        return self._from_samples(fitted_model.path_frame, self._fitted_model)

    def conditional_means(self) -> "pd.DataFrame":
        """Each row's true value, given all of its subject's data.

        Returns
        -------
        DataFrame
            The row's limits, lower and upper, and its mean and sd.

        Raises
        ------
        InputError
            If the fit was saved without its rows.
        """
        return self._from_samples(fitted_model.hidden_frame, self._fitted_model)

    def residuals(self, seed: int = 0) -> "pd.Series":
        """Residuals that are independent and standard normal under the model, however many rows
        are censored.

        Parameters
        ----------
        seed : int
            Selects the random draws that stand in for censored values.

        Returns
        -------
        Series

        Raises
        ------
        InputError
            If the fit was saved without its rows.
        """
        return self._from_samples(fitted_model.residual_frame, self._fitted_model, seed)["residual"]

    def simulate(self, n: int = 1, seed: Any = 0) -> "pd.DataFrame":
        """Draws uncensored responses for the fitted rows, with new subjects' effects.

        Parameters
        ----------
        n : int
            The number of samples.
        seed : int or Generator
            Selects them.

        Returns
        -------
        DataFrame
            A column for each sample.

        Raises
        ------
        InputError
            If the fit was saved without its rows.
        """
        sample, rng, source = self._study.sample, np.random.default_rng(seed), self._fitted_model
        rows = sample.full_rows()
        return sample.origin.spread(
            {f"sim{k + 1}": source.draw(sample, rows, rng) for k in range(as_count(n, "n"))}
        )

    def shrinkage(self) -> "pd.Series":
        """How far each random effect's conditional means are drawn towards 0.

        Returns
        -------
        Series
            100 * (1 - the means' standard deviation / the model's), by random effect. It is NaN
            for a variance of 0.

        Raises
        ------
        InputError
            If the model is not nonlinear or has no random effects.
        """
        import pandas as pd

        self._require_nonlinear("shrinkage")
        if not self._study.layout.n_random:
            raise InputError("the model has no random effects")
        if "shrinkage" not in self._known:
            self._study.likelihood  # noqa: B018  (says so if the rows are gone)
        return pd.Series(self._shrinkage(), self._study.layout.effects.names, name="shrinkage")

    def derived(
        self,
        quantities: Mapping[str, str],
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        kind: str | None = None,
        df: str | None = None,
    ) -> "pd.DataFrame":
        """Functions of a nonlinear model's parameters, such as a clearance or a half-life.

        Parameters
        ----------
        quantities : dict of str
            By name, in the language of the equations, whose definitions they may use.
        at : dict, optional
            A value for each covariate on which they depend.
        level : float
            The confidence level.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.

        Returns
        -------
        DataFrame
            Indexed by name. The estimate is at random effects of zero, with its se, rse (in %),
            lower and upper. cv is the coefficient of variation between subjects, in %.

        Raises
        ------
        InputError
            If the model is not nonlinear, or a quantity is unreadable, depends on a state or
            lacks a covariate.
        """
        import pandas as pd

        from rvs_fast.data.columns.names import find_column

        self._require_nonlinear("derived")
        check_level(level)
        if not (isinstance(quantities, Mapping) and isinstance(at, Mapping | None)):
            raise InputError("quantities and at must be dicts, as in {'CL': 'exp(lcl)'}")
        schema: Any = self._study.schema
        at = {find_column(str(k), schema.formula.columns) or k: v for k, v in (at or {}).items()}
        picks = [k for _, k in self._specification.design_columns(schema)]  # type: ignore[attr-defined]
        given, reference = (self._fitted_model, schema, picks), self._degrees(kind, df)[1]
        rows = [
            kinetics.derived_row(*given, own, at, reference, level) for own in quantities.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(quantities), name="quantity"))

    def _require_nonlinear(self, method: str) -> None:
        if not (self._study.response and self._study.response.nonlinear):
            raise InputError(
                f"{method} is for a nonlinear model; see delta_method and random_effects"
            )
