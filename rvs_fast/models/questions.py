"""The part of a fit that answers a trial's questions: means, contrasts and tests."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rvs_fast.engine.inference.estimates import Derived
from rvs_fast.engine.inference.hypotheses import HypothesisTest, t_quantile
from rvs_fast.errors import AccuracyWarning, InputError, check_choice, check_level, listing
from rvs_fast.mixed.analysis.quantities import STEP, Inference
from rvs_fast.models.tables import Tabulated
from rvs_fast.support.arrays import Floats, as_floats

if TYPE_CHECKING:
    import pandas as pd

    from rvs_fast.mixed.analysis.means import Marginal

Names = str | Sequence[str] | None


class Questioned(Tabulated):
    """The part of a fit that answers questions about functions of its parameters."""

    def _inference(self, kind: str | None, df: str | None) -> Inference:
        reference, cov = self._degrees(kind, df)[1], self._covariance(self._kind(kind), False)
        return Inference(np.array(self.params), cov, reference, self._infinite, self.n_subjects)

    def _marginal(
        self, level: float, kind: str | None, df: str | None, scale: str = "model", *asked: Any
    ) -> "Marginal":
        from rvs_fast.mixed.analysis.estimands import Estimand
        from rvs_fast.mixed.analysis.means import Marginal

        check_level(level)
        check_choice("scale", scale, ("model", "link", "response"))
        study, specification = self._study, self._specification
        if (schema := study.schema) is None or not specification.has_terms:
            raise InputError("means, contrasts and anova need a model with a formula of terms")
        inference, model_at = (
            self._inference(kind, df),
            partial(specification.fitted_model, study.layout),
        )
        estimand = Estimand(study, schema, inference, model_at, *asked)
        if scale == "response" and estimand.slope is not None:
            raise InputError(
                "slope is on the model's scale, so it does not go with scale='response'"
            )
        if scale == "link" and estimand.is_of_results:
            raise InputError("marginal and below are on the response's scale, and not scale='link'")
        is_undone = scale == "response" and not estimand.is_of_results
        back = specification.mean_scale(schema, self._fitted_model) if is_undone else None
        return Marginal(estimand, inference, level, back)

    def means(
        self,
        factors: Names = None,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        df: str | None = None,
        *,
        weights: str = "equal",
        scale: str = "model",
        level: float = 0.95,
        kind: str | None = None,
        slope: str | None = None,
        marginal: bool = False,
        below: float | None = None,
    ) -> "pd.DataFrame":
        """Marginal means, as emmeans gives them, or slopes, risks or shares in their place.

        Parameters
        ----------
        factors, by : str or list of str, optional
            The columns to show, as in "arm" or "arm:visit". Other factors are averaged over.
        at : dict, optional
            Values for covariates, which otherwise stand at their means, or levels of factors.
        df, kind : str, optional
            The degrees of freedom and the covariance, as in `summary`.
        weights : str
            Of the other factors' cells: "equal", or "proportional" to their counts. With "rows",
            predictions are averaged over the fitted rows' covariates.
        scale : str
            "response" undoes a transform or a link.
        level : float
            The confidence level.
        slope : str, optional
            Gives the derivative by this covariate.
        marginal : bool
            Gives the mean of the response's column over the random effects and the errors.
        below : float, optional
            Gives the share of new subjects' results below this, on the column's own scale.

        Returns
        -------
        DataFrame
            The factors' columns, then estimate, se, df, lower and upper. What the data cannot
            estimate is NaN, and a column "estimable" then says so.

        Raises
        ------
        InputError
            If a column or a level is unknown, or the options have no meaning together.
        """
        table = self._marginal(level, kind, df, scale, weights, slope, marginal, below)
        return table.means(factors, by, at)

    def contrasts(
        self,
        factors: Names,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        adjust: str | None = None,
        df: str | None = None,
        *,
        weights: str = "equal",
        scale: str = "model",
        level: float = 0.95,
        kind: str | None = None,
        slope: str | None = None,
        marginal: bool = False,
        below: float | None = None,
        custom: Mapping[str, Mapping[Any, float]] | None = None,
        interaction: bool = False,
        alternative: str = "two-sided",
        margin: float | None = None,
    ) -> "pd.DataFrame":
        """Differences of `means`, within each level of `by`.

        Parameters
        ----------
        factors, by, at, df, weights, level, kind, slope, marginal, below : optional
            As in `means`.
        reference : optional
            The level to compare with, in place of all pairs. For several factors, a list or a dict.
        adjust : str, optional
            "tukey", "dunnett", "holm" or "bonferroni".
        scale : str
            With "response", differences of logarithms or of log odds become ratios.
        custom : dict, optional
            Each contrast's name, and its weights by level.
        interaction : bool
            Gives differences of differences, of two factors or more.
        alternative : str
            "less" or "greater" makes the test and the interval one-sided.
        margin : float, optional
            The value under the null hypothesis, on the table's scale.

        Returns
        -------
        DataFrame
            The columns in `by`, then contrast, estimate, se, df, p, lower and upper. Columns
            "estimable", "adjustment" and "alternative" follow where they apply.

        Raises
        ------
        InputError
            If a column or a level is unknown, or the options have no meaning together.
        """
        from rvs_fast.mixed.analysis.means import Comparison

        asked = Comparison(reference, adjust, custom, interaction, alternative, margin)
        table = self._marginal(level, kind, df, scale, weights, slope, marginal, below)
        return table.contrasts(asked, factors, by, at)

    def anova(self, df: str | None = None) -> "pd.DataFrame":
        """Type III tests, which are the same however the factors are coded.

        Parameters
        ----------
        df : str, optional
            The degrees of freedom, as in `summary`.

        Returns
        -------
        DataFrame
            Columns term, num_df, den_df, F and p.

        Raises
        ------
        InputError
            If the model has no formula of terms.
        """
        return self._marginal(0.95, None, df).anova()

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
        inference, (matrix, target) = self._inference(kind, df), self._hypothesis(contrast, value)
        if not (found := inference.linear(matrix, -target)).is_estimable.all():
            raise InputError(
                "a contrast involves an estimate that is infinite, so it is not estimable"
            )
        super().wald_test(contrast, value, kind)  # refuses a singular one
        count, _, statistic, pvalue = inference.joint_test(found)
        return HypothesisTest(count * statistic, count, pvalue)

    def delta_method(
        self,
        function: Callable[[Floats], ArrayLike],
        level: float = 0.95,
        kind: str | None = None,
        df: str | None = None,
    ) -> Derived:
        """A function of the parameters, with an interval on the summary's degrees of freedom.

        Parameters
        ----------
        function : callable
            Takes `params`, and returns a number or an array.
        level : float
            The confidence level.
        kind, df : str, optional
            The covariance and the degrees of freedom, as in `summary`.

        Returns
        -------
        Derived
            Its estimate, se, lower and upper. If it depends on a parameter at a bound there is a
            warning, and the error allows for that parameter's.
        """
        inference = self._inference(kind, df)
        value = as_floats(function(np.array(self.params)), "the function's result")
        found = inference.linearized(function)
        moves = np.pad(self._infinite.T, [(0, 0), (0, len(self.params) - len(self._infinite))])
        loose = [np.ravel(function(self.params + move)) - found.values for move in moves]
        found = found._replace(loose=np.reshape(loose, (len(loose), value.size)).T)
        estimate, _, se, own = inference.figures(found)
        se = np.sqrt(se**2 + self._variance_at_bounds(function, found.values))
        margin = t_quantile(level, own) * se
        parts = estimate, se, estimate - margin, estimate + margin
        return Derived(*(part.reshape(value.shape)[()] for part in parts))

    def _variance_at_bounds(self, function: Callable[[Floats], ArrayLike], values: Floats) -> Any:
        has_errors = self._study.stored is not None or "boundary errors" in self._known
        total, involved = np.zeros_like(values), []
        for k in np.flatnonzero(self.at_bound):
            error = self._boundary_errors()[k] if has_errors else np.nan
            move = np.nan_to_num(STEP * error, nan=1e-8) * (np.arange(len(self.params)) == k)
            if (change := np.ravel(function(self.params + move)) - values).any():
                involved.append(self.names[k])
                if self._covariance("hessian", False)[k, k] == 0:
                    total = total + np.where(change == 0, 0, (change / move[k] * error) ** 2)
        if involved:
            warnings.warn(
                f"the function depends on {listing(involved)}, which is at a bound, so its "
                "interval is rough; prefer profile_interval or bootstrap_interval",
                AccuracyWarning,
                stacklevel=3,
            )
        return total
