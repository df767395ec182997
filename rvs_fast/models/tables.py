"""The part of a fit that tabulates its estimates."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.engine.inference.hypotheses import t_quantile, t_tail
from rvs_fast.engine.inference.summary import Rows, Summary, figure_rows, number
from rvs_fast.mixed.analysis import kinetics, ranges
from rvs_fast.mixed.structures.base import COVARIANCE, THRESHOLD, Matrix
from rvs_fast.models.uncertainty import Uncertain
from rvs_fast.support.arrays import Floats, Integers, Mask, json_ready

if TYPE_CHECKING:
    import pandas as pd


FEW_SUBJECTS = 50  # below this, maximum likelihood's variances are low enough to matter
SUBJECTS_A_PARAMETER = 3  # with fewer, estimating a covariance structure adds to the errors


class Tabulated(Uncertain):
    """The part of a fit that tabulates its estimates."""

    def _mark(self, place: int) -> str:
        return " (not estimable)" if self._lost[place] else super()._mark(place)

    def _testable(self) -> Mask:
        return (np.arange(len(self.names)) < self._study.layout.n_fixed) & ~self.fixed

    def _figures(self, level: float, kind: str | None, df: str | None) -> dict[str, Floats]:
        (name, reference), layout = self._degrees(kind, df), self._study.layout
        columns, p = self._columns(level, self._kind(kind)), layout.n_fixed
        columns["df"] = np.where(self._testable(), np.inf, np.nan)
        if df != "normal":
            spread = (
                np.where(self.at_bound & (self.params == 0), self._boundary_errors(), columns["se"])
                if self.at_bound.any()
                and (self._study.stored is not None or "boundary errors" in self._known)
                else columns["se"]
            )
            ends = ranges.intervals(
                layout.kinds[p:], self.params[p:], spread[p:], level, self.n_subjects
            )
            columns["lower"][p:], columns["upper"][p:] = ends.T
        if name != "normal":
            se = columns["se"][:p] = np.sqrt(np.abs(reference.cov.diagonal()))
            own = columns["df"][:p] = np.where(self.fixed[:p], np.nan, reference.df(np.eye(p)))
            t = columns["z"][:p] = self.params[:p] / np.where(se > 0, se, np.nan)
            margin = np.where(self.fixed[:p], 0, t_quantile(level, own) * se)
            columns["p"][:p] = t_tail(t, own)
            columns["lower"][:p] = self.params[:p] - margin
            columns["upper"][:p] = self.params[:p] + margin
        if self._infinite.size:
            columns = {key: np.where(self._lost, np.nan, own) for key, own in columns.items()}
        return columns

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
        columns = self._figures(level, kind, df)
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

        return pd.DataFrame({"term": self.names, **self._figures(level, kind, df)})

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values.

        Returns
        -------
        dict
            Valid as JSON; None stands for NaN.
        """
        figures = self._figures(0.95, None, None)
        return super().to_dict() | {
            "formula": self._study.formula,
            "counts": self._study.counts._asdict(),
            "integration_error": json_ready(self.integration_error),
            "reml": self.reml,
            **{name: json_ready(figures[name]) for name in ("df", "p", "lower", "upper")},
        }

    def covariance_matrices(self) -> "dict[str, pd.DataFrame]":
        """The random effects' covariance, and that over visits.

        Returns
        -------
        dict of DataFrame
            By their titles in the summary.
        """
        import pandas as pd

        return {
            title: pd.DataFrame(cov, labels, labels)
            for title, labels, cov, _ in self._study.layout.matrices(self.params)
        }

    def correlations(self, level: float = 0.95, kind: str | None = None) -> "pd.DataFrame":
        """The correlations in `covariance_matrices`, with intervals by Fisher's z.

        Parameters
        ----------
        level : float
            The confidence level.
        kind : str, optional
            The covariance, as in `cov`.

        Returns
        -------
        DataFrame
            Columns matrix, term, estimate, se, lower and upper.
        """
        import pandas as pd

        layout = self._study.layout
        names = [key.split("\0") for key in ranges.correlation_values(layout, self.params)]
        found = super().delta_method(
            lambda params: list(ranges.correlation_values(layout, params).values()), level, kind
        )
        se = np.where(np.abs(found.estimate) < 1 - 1e-9, found.se, np.nan)
        lower, upper = ranges.intervals(
            ["correlation"] * len(names), found.estimate, se, level, self.n_subjects
        ).T
        return pd.DataFrame(names, columns=["matrix", "term"]).assign(
            estimate=found.estimate, se=se, lower=lower, upper=upper
        )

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
        columns = self._figures(level, kind, df)
        p = self._study.layout.n_fixed
        name = self._degrees(kind, df)[0]
        tested = {key: columns[key] for key in ("estimate", "se", "z", "p", "lower", "upper")}
        if name != "normal":
            tested = {
                ("t" if key == "z" else key): columns[key]
                for key in ("estimate", "se", "df", "z", "p", "lower", "upper")
            }
        # Zero is no ordinary value for a variance, so those get no test.
        rest = {
            key: columns[key] for key in ("estimate", "se", *["lower", "upper"] * (df != "normal"))
        }
        tables = [self._table(tested, level, "Fixed effects", self._shown_order(0, p))] * bool(p)
        end = len(self.names) - self._study.layout.kinds.count(THRESHOLD)
        tables += [self._table(rest, level, "Covariance", self._shown_order(p, end))] * (end > p)
        tables += [self._table(rest, level, "Thresholds", slice(end, None))] * (
            len(self.names) > end
        )
        layout = self._study.layout
        matrices = [found for found in layout.matrices(self.params) if len(found.labels) > 1]
        tables += [_matrix_rows(found) for found in matrices]
        if self._study.response and self._study.response.nonlinear:
            natural = kinetics.natural_figures(self._fitted_model, columns, self._shrinkage())
            tables.append(figure_rows(natural, level))
        return self._summary(
            self._kind(kind) + f", with {name} degrees of freedom" * (name != "normal"), tables
        )

    def _shown_order(self, first: int, last: int) -> Integers:
        """Parameters that differ only in their visits trade places, to follow time."""
        schema, places = self._study.schema, np.arange(first, last)
        for column in schema.formula.columns if schema else ():
            if not (schema and (order := schema.order_of(column))):
                continue
            ranks, alike = {label: k for k, label in enumerate(order)}, dict[str, list[Any]]()
            level = re.compile(rf"{re.escape(column)}\)?\[(?:T\.)?(.*?)\](?=[:,)]|$)")
            for slot, k in enumerate(places):
                visits = sorted(
                    (ranks.get(v, -1) for v in level.findall(self.names[k])), reverse=True
                )
                alike.setdefault(level.sub("", self.names[k]), []).append((slot, visits, k))
            for members in alike.values():
                places[[m[0] for m in members]] = [
                    m[2] for m in sorted(members, key=lambda m: m[1])
                ]
        return places

    def _notes(self) -> tuple[str, ...]:
        study, notes = self._study, []
        if self.accuracy_warning:
            notes.append(self.accuracy_warning[0].upper() + self.accuracy_warning[1:])
        notes += [*study.warnings, *study.notes, *self._specification.notes]
        if (self.at_bound & np.equal(study.layout.kinds, COVARIANCE) & (self.params != 0)).any():
            notes.append(
                "A covariance matrix is singular: some of its variables are perfectly correlated."
            )
        if (
            not self.reml
            and study.response is None
            and self.n_subjects < FEW_SUBJECTS
            and study.layout.n_fixed
        ):
            notes.append(
                f"With {self.n_subjects:g} subjects, maximum likelihood understates the variances; "
                "prefer REML, fit(reml=True) or --reml."
            )
        process = study.layout.process
        if process and self.n_subjects < SUBJECTS_A_PARAMETER * len(process.parameters):
            notes.append(
                f"With {self.n_subjects:g} subjects for {len(process.parameters)} covariance "
                "parameters, intervals may be too short. Use a simpler structure or, with REML, "
                "df='kenward-roger'."
            )
        return (*notes, *super()._notes())

    def _heading(self) -> tuple[str, list[tuple[str, str]]]:
        study, counts = self._study, self._study.counts
        kinds = [
            f"{counts.measured} measured",
            f"{counts.left} left-censored",
            f"{counts.right} right-censored",
        ]
        kinds += [f"{counts.interval} interval-censored"] * (counts.interval > 0)
        weighted = f", weighing {self.n_subjects:.10g}" * (self.n_subjects != counts.subjects)
        facts = {"Formula": study.formula} if study.formula else {}
        facts |= self._specification.facts
        facts["Subjects"] = f"{counts.subjects}{weighted}"
        facts["Rows"] = f"{counts.rows} used ({', '.join(kinds)}), {counts.dropped} dropped"
        facts |= study.facts
        if counts.measured < counts.rows or study.response is not None:
            facts["Integration"] = f"log-likelihood error about {self.integration_error:.1g}"
        return (
            f"{self._specification.title}, by {'REML' if self.reml else 'maximum likelihood'}",
            list(facts.items()),
        )


def _matrix_rows(found: Matrix) -> Rows:
    """A correlation that the model has no parameter for is left blank."""
    sd, labels = np.sqrt(found.values.diagonal()), found.labels
    blocks = found.blocks or (0,) * len(labels)
    paired = [k for k in range(len(labels)) if blocks[k] in blocks[k + 1 :]]
    titles = (("" if place else "cor. ") + labels[k] for place, k in enumerate(paired))
    rows = [[found.title, "std. dev.", *titles]]
    for j, label in enumerate(labels):
        cells = {
            k: f"{found.values[j, k] / (sd[j] * sd[k]):.3f}" if sd[j] * sd[k] else "-"
            for k in range(j)
            if blocks[k] == blocks[j]
        }
        rows.append([label, number(sd[j], 4), *(cells.get(k, "") for k in paired)])
    return rows
