"""What the three model classes share."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rvs_fast.engine.arguments import parameter_index, parameter_vector
from rvs_fast.engine.inference.result import recoverable
from rvs_fast.engine.optimize.journal import Iteration, Settings
from rvs_fast.errors import AccuracyWarning, DataWarning, InputError, check_choice
from rvs_fast.mixed import estimation
from rvs_fast.mixed.estimation.separation import find_separation
from rvs_fast.mixed.likelihood.evaluator import Evaluator
from rvs_fast.mixed.likelihood.study import Study
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.mixed.parameters.scaling import Counts
from rvs_fast.mixed.structures.base import RANGES
from rvs_fast.models.fit import Fit
from rvs_fast.models.specification import Specification
from rvs_fast.support.arrays import Floats, as_floats
from rvs_fast.support.progress import Progress
from rvs_fast.support.threads import thread_count


class MixedModel:
    _specification: Specification
    _study: Study

    def _build(
        self, specification: Specification, formula: str, data: Any, options: dict[str, Any]
    ) -> None:
        from rvs_fast.data.request import check_options

        client, weight_kind = options.pop("client", None), options.pop("weight_kind", "frequency")
        check_choice("weight_kind", weight_kind, ("frequency", "sampling"))
        check_options(options)
        given = (specification, formula, data, options, weight_kind == "sampling")
        with Progress(None, "reading"):
            if client is not None or hasattr(data, "npartitions"):
                from rvs_fast.models.sharding import sharded_study

                self._specification, self._study = sharded_study(*given, client)
            else:
                from rvs_fast.models.building import build_study

                self._specification, self._study = build_study(*given)
        self._warn(self._study.warnings, DataWarning)

    def _warn(self, messages: Any, category: type[Warning]) -> None:
        for message in filter(None, messages):
            warnings.warn(message, category, stacklevel=4)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._study.formula or 'from arrays'}; {self.counts}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in their order."""
        return self._study.layout.names

    @property
    def counts(self) -> Counts:
        """The numbers of subjects and of rows: used, measured, left, right, interval and
        dropped."""
        return self._study.counts

    @property
    def subjects(self) -> NDArray[Any]:
        """The subjects' labels, sorted, in the order of `loglike` and `score`."""
        if not self._study.grouped:
            return np.arange(self.counts.rows)
        parts = self._study.likelihood.samples.gather(lambda sample: sample.rows.labels)
        return np.sort(np.concatenate([part for part in parts if len(part)]))

    def loglike(
        self, params: ArrayLike | Mapping[str, float], threads: int | None = None
    ) -> Floats:
        """Evaluates the log-likelihood.

        Parameters
        ----------
        params : array or dict
            All the parameters, in the order of `names` or by name.
        threads : int, optional
            By default, every processor.

        Returns
        -------
        ndarray
            One value for each of `subjects`, without its weight.

        Raises
        ------
        InputError
            If a parameter is missing or out of its range.
        """
        log_scale = math.log(self._study.likelihood.scaling.units.response)
        return self._by_subject(Evaluator.subject_values, params, threads, log_scale)

    def score(self, params: ArrayLike | Mapping[str, float], threads: int | None = None) -> Floats:
        """Evaluates the derivatives of `loglike`.

        Parameters
        ----------
        params : array or dict
            All the parameters, in the order of `names` or by name.
        threads : int, optional
            By default, every processor.

        Returns
        -------
        ndarray
            A row for each of `subjects`.

        Raises
        ------
        InputError
            If a parameter is missing or out of its range.
        """
        scores = self._by_subject(Evaluator.subject_scores, params, threads)
        return scores @ np.linalg.inv(self._study.likelihood.scaling.to_natural)

    def _by_subject(
        self, method: Callable[..., Any], params: Any, threads: int | None, *args: Any
    ) -> Floats:
        likelihood, values = self._study.likelihood, parameter_vector(params, self.names)
        self._study.layout.check(values)
        evaluators = likelihood.evaluators(self._threads(threads)).derive(Evaluator.unweighted)
        parts = [
            part
            for part in evaluators.gather(method, likelihood.precise(values), *args)
            if len(part[0])
        ]
        if len(parts) == 1:
            return parts[0][1]
        labels, results = map(np.concatenate, zip(*parts, strict=True))
        return results[np.argsort(labels)] if self._study.grouped else results

    def _threads(self, threads: int | None) -> int:
        """A cluster already runs one shard on each of its threads."""
        return 1 if threads is None and self._study.sharded else thread_count(threads)

    def start_values(self) -> Floats:
        """Computes starting values. A linear model's are the paper's: the fit with each censored
        value replaced by its limit.

        Returns
        -------
        ndarray
            In the order of `names`.
        """
        likelihood = self._study.likelihood
        place = estimation.starting_point(
            likelihood, ModelCoordinates(likelihood.scaling), self._threads(None), 1e-4
        )
        return place.coordinates.report(place.x)

    def _held(self, fixed: Mapping[str, float] | None, reml: bool) -> tuple[tuple[int, float], ...]:
        if not isinstance(fixed, Mapping | None):
            raise InputError("fixed must be a dict of name: value, such as {'var(residual)': 0}")
        held = {
            parameter_index(k, self.names): float(as_floats(v, "fixed"))
            for k, v in {**self._specification.held, **(fixed or {})}.items()
        }
        for place, value in held.items():
            kind = self._study.layout.kinds[place]
            low, high = RANGES.get(kind, (-math.inf, math.inf))
            if not (low <= value <= high and math.isfinite(value)):
                raise InputError(
                    f"{self.names[place]} cannot be fixed at {value:g}; its range is [{low:g}, "
                    f"{high:g}]"
                )
            if reml and kind == "fixed":
                raise InputError(
                    f"REML integrates {self.names[place]} out, so it cannot be fixed; use offset()"
                )
        return tuple(held.items())

    def fit(
        self,
        method: str = "auto",
        scores: str = "auto",
        tol: float = 1e-4,
        threads: int | None = None,
        *,
        reml: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: ArrayLike | Mapping[str, float] | None = None,
        max_iter: int | None = None,
        callback: Callable[[Iteration], Any] | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fits by maximum likelihood or, for a linear model, by REML.

        Parameters
        ----------
        method : str
            "auto", "rvs", "bhhh" or "marquardt".
        scores : str
            "analytic", which "auto" is, or "differences".
        tol : float
            The stopping rule's threshold, as in `maximize`.
        threads : int, optional
            By default, every processor. Results do not depend on it.
        reml : bool
            Whether to use restricted maximum likelihood.
        fixed : dict, optional
            Parameters to hold, as in {"var(residual)": 0}.
        start : array or dict, optional
            All the parameters, or some by name.
        max_iter, callback, progress : optional
            As in `maximize`.

        Returns
        -------
        Fit
            Check its `converged`: a run that finds no maximum raises nothing.

        Raises
        ------
        InputError
            If an argument is unusable, or the likelihood is zero at the start.

        Warns
        -----
        AccuracyWarning
            If the integrals fell short of the stated accuracy.
        """
        check_choice("method", method, ("auto", "rvs", "bhhh", "marquardt"))
        check_choice("scores", scores, ("auto", "analytic", "differences"))
        if reml and self._study.response is not None:
            raise InputError("REML is for linear models; this one is fitted by maximum likelihood")
        settings, study = Settings(tol, max_iter, callback, progress), self._study
        options = estimation.FitOptions(
            method,
            scores != "differences",
            bool(reml),
            self._held(fixed, reml),
            self._threads(threads),
        )
        partial = hasattr(start, "keys") and len(start) < len(self.names)  # type: ignore[arg-type]
        begin = (
            None
            if start is None
            else parameter_vector(start, self.names, self.start_values() if partial else None)
        )
        with (
            recoverable(lambda outcome: Fit(outcome, self._specification, study, options, tol)),
            Progress(progress, "maximizing", "it"),
        ):
            outcome = estimation.maximize(study.likelihood, options, settings, begin)
            is_free = (
                outcome.status != "stopped"
                and max_iter is None
                and not any(k < study.layout.n_fixed for k, _ in options.held)
            )
            if found := is_free and find_separation(study, np.array(outcome.history[-1].params)):
                held = replace(options, held=(*options.held, *found.held.items()))
                again = estimation.maximize(study.likelihood, held, settings, found.start)
                outcome, options, found = (
                    (again, held, found)
                    if again.status == "converged"
                    else (outcome, options, None)
                )
            fit = Fit(outcome, self._specification, study, options, tol, found or None)
            if study.sharded:  # the cluster may be gone by the time that they are asked for
                fit._complete()
        self._warn([fit.accuracy_warning], AccuracyWarning)
        return fit
