"""The part of a fit that knows its covariances, degrees of freedom and infinite cells."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rvs_fast.engine.inference.computed import Computed
from rvs_fast.engine.inference.covariance import KINDS
from rvs_fast.engine.inference.estimates import shown_covariance
from rvs_fast.errors import InputError, check_choice, listing
from rvs_fast.mixed.analysis import degrees, small_sample
from rvs_fast.mixed.analysis.quantities import LOOSE, Inference
from rvs_fast.mixed.likelihood.facts import ObjectiveOptions
from rvs_fast.mixed.likelihood.objective import MixedObjective
from rvs_fast.mixed.structures.base import CORRELATION, VARIANCE
from rvs_fast.models.estimated import Estimated
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import whitening

FIT_KINDS = (*KINDS, "cr2")
# The most numbers that one small-sample method may add to a fit saved without its rows. That keeps
# the file to a few megabytes.
MOST_KEPT = 2 * 10**5
HIDDEN_VARIANCE = 0.25  # in its own standard errors; simulated errors went wrong up to 0.14


@dataclass(frozen=True)
class Uncertainty:
    """How far a fit's estimates can be trusted."""

    fit: Estimated
    computed: Computed
    default_kind: str

    def kind(self, kind: str | None) -> str:
        kind = self.default_kind if kind is None else kind
        check_choice("kind", kind, FIT_KINDS)
        return kind

    def can_give(self, figure: str) -> bool:
        """Whether a figure was kept, or the rows are there to compute it from."""
        return self.fit.data.stored is not None or figure in self.computed.known

    def complete(self, with_small_sample: bool) -> None:
        """Computes what the tables need. The small-sample methods are kept if they are small."""
        self._variance_slopes()
        self.boundary_errors()
        if self.fit.data.is_discrete:
            self._between_subjects()
        p, n = self.fit.layout.n_fixed, self.fit.data.counts.subjects
        if not with_small_sample or p * p * max(n, len(self.fit.params)) > MOST_KEPT:
            return
        for kind, df in (
            ("hessian", "kenward-roger"),
            ("hessian", "kenward-roger-expected"),
            ("cr2", None),
        ):
            with suppress(InputError, np.linalg.LinAlgError):  # the method does not apply
                self.reference(kind, df)

    @property
    def infinite(self) -> Floats:
        """Directions of the fixed effects along which the maximum is at infinity, as columns."""
        return self.computed.known.get("infinite", np.empty((self.fit.layout.n_fixed, 0)))

    @property
    def lost(self) -> Mask:
        """The parameters that an infinite cell leaves without an estimate."""
        lost = np.zeros(len(self.fit.params), dtype=bool)
        lost[: len(self.infinite)] = (np.abs(self.infinite) > LOOSE).any(axis=1)
        return lost

    def covariance(self, kind: str | None) -> Floats:
        """With zeros for parameters that are fixed or pinned by a bound."""
        kind = self.kind(kind)
        if kind != "cr2":
            return self.computed.covariance(kind)
        cov, p = np.array(self.computed.covariance("sandwich")), self.fit.layout.n_fixed
        cov[:p] = cov[:, :p] = 0
        cov[:p, :p] = self._cr2().cov
        return cov

    def shown(self, cov: Floats) -> Floats:
        """A copy with NaN for the parameters that have no standard error."""
        cov = shown_covariance(cov, self.fit.at_bound)
        if self.infinite.size:
            cov[self.lost] = cov[:, self.lost] = np.nan
        return cov

    def hidden_by_intervals(self) -> list[str]:
        """A warning if rounding hides the noise. The curvature then changes within a fraction of a
        standard error, so no Hessian describes it."""
        fit, layout = self.fit, self.fit.layout
        if not (fit.data.counts.interval and len(layout.places) > 1):
            return []
        errors = np.sqrt(np.abs(self.covariance("hessian").diagonal()))
        # With no residual variance, a correlation near 1 is what leaves no noise.
        is_noise = np.arange(len(errors)) >= layout.places[-1].start
        is_noise &= np.isin(layout.kinds, (VARIANCE, CORRELATION))
        room = np.where(np.equal(layout.kinds, CORRELATION), 1 - np.abs(fit.params), fit.params)
        is_hidden = is_noise & ~fit.at_bound & (room < HIDDEN_VARIANCE * errors)
        if not is_hidden.any():
            return []
        names = listing(np.array(layout.names)[is_hidden])
        return [
            f"The intervals are wider than the noise, so {names} is far nearer to its bound than "
            "its standard error, and the other errors may be off by a tenth. "
            "Use profile intervals, or hold it with fixed=."
        ]

    def boundary_errors(self) -> Floats:
        """Standard errors that do not take a bound for granted, from the model's own curvature."""

        def compute() -> Floats:
            errors, free = np.zeros(len(self.fit.params)), ~self.fit.fixed
            if not self.fit.at_bound.any():
                return errors
            maximum = self.computed.maximum
            with np.errstate(all="ignore"):
                sums = maximum.problem().objective.scores(
                    maximum.coordinates.params(maximum.point.x)
                )
            turn = np.linalg.inv(self.fit.data.likelihood.scaling.to_natural)[:, free]
            assert sums.curvature is not None
            errors[free] = np.linalg.norm(whitening(turn.T @ sums.curvature @ turn), axis=1)
            return errors

        return self.computed.once("boundary errors", compute)

    def inference(self, kind: str | None, df: str | None) -> Inference:
        fit, reference = self.fit, self.reference(kind, df)
        return Inference(
            np.array(fit.params), self.covariance(kind), reference, self.infinite, fit.n_subjects
        )

    def df_method(self, kind: str | None, df: str | None) -> str:
        """The one that was asked for, or else the best that this fit can give."""
        kind = self.kind(kind)
        if df is not None:
            check_choice("df", df, degrees.METHODS)
            return df
        if kind == "hessian" and self.fit.data.is_discrete and self.can_give("between df"):
            return "between-subject"
        if kind == "cr2" or (kind == "hessian" and self.can_give("variance slopes")):
            return "satterthwaite"
        return "normal"

    def reference(self, kind: str | None, df: str | None) -> degrees.Degrees:
        """The fixed effects' covariance, with their reference distribution."""
        kind, df, p = self.kind(kind), self.df_method(kind, df), self.fit.layout.n_fixed
        if df == "normal" or not p:
            return degrees.Degrees(self.covariance(kind)[:p, :p])
        if kind == "cr2" and df == "satterthwaite":
            return self._cr2()
        if kind != "hessian":
            raise InputError(
                f"df={df!r} has no meaning with kind={kind!r}; leave df out, or use kind='cr2'"
            )
        cov = self.covariance(kind)
        if df == "satterthwaite":
            return degrees.Satterthwaite(cov[:p, :p], *self._variance_slopes())
        if df == "between-subject":
            return degrees.BetweenSubjects(cov[:p, :p], self._between_subjects())
        return self._kenward_roger(df, cov)

    def _between_subjects(self) -> float:
        return float(
            self.computed.once("between df", lambda: degrees.between_subjects(self.fit.data))
        )

    def _information_source(self) -> MixedObjective:
        """The cheapest objective that gives the fixed effects' information near the maximum."""
        fast = self.fit.data.likelihood.fast_objective(ObjectiveOptions(self.fit.options.threads))
        source = fast or self.computed.maximum.problem().objective
        assert isinstance(source, MixedObjective)
        return source

    def _variance_slopes(self) -> tuple[Floats, Floats]:
        return self.computed.once(
            "variance slopes",
            lambda: degrees.variance_slopes(self._information_source(), self.computed.maximum),
        )

    def _require_gaussian(self, method: str) -> None:
        data = self.fit.data
        if data.response is not None or data.is_censored or self.default_kind != "hessian":
            raise InputError(
                f"{method} is derived for a linear model with no censoring and no sampling "
                "weights, and has no meaning here; use df='satterthwaite', or kind='sandwich'"
            )
        if self.fit.fixed[: data.layout.n_fixed].any():
            raise InputError(f"{method} does not allow for fixed effects that are held")

    def _kenward_roger(self, name: str, cov: Floats) -> degrees.Degrees:
        data, p = self.fit.data, self.fit.layout.n_fixed
        is_censored = data.response is None and data.is_censored
        if not (is_censored and name == "kenward-roger" and self.default_kind == "hessian"):
            self._require_gaussian(f"df={name!r}")
        if not self.fit.options.reml:
            raise InputError("Kenward and Roger's method needs a REML fit; pass reml=True (--reml)")

        def compute() -> list[Floats]:
            if is_censored:
                # The Hessian already has what estimating the rest adds, which is one of the two.
                added = degrees.estimation_variance(
                    self._information_source(), self.computed.maximum
                )
                return [cov[:p, :p] + added, *self._variance_slopes()]
            observed = cov[p:, p:] if name == "kenward-roger" else None
            params, free = np.array(self.fit.params), ~self.fit.fixed[p:]
            found = small_sample.kenward_roger(data.likelihood, params, observed, free)
            return list(vars(found).values())

        return degrees.KenwardRoger(*self.computed.once(name, compute))

    def _cr2(self) -> degrees.Degrees:
        self._require_gaussian("CR2")

        def compute() -> list[Floats]:
            found = small_sample.cr2(self.fit.data.likelihood, np.array(self.fit.params))
            return list(vars(found).values())

        return degrees.BellMcCaffrey(*self.computed.once("cr2", compute))
