"""Nonlinear mixed models, given by a formula or by differential equations."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvs_fast.data.columns.names import find_column, require_column
from rvs_fast.data.rows import Rows
from rvs_fast.errors import InputError, check_choice, listing, unknown
from rvs_fast.mixed.equations.system import System, read_system
from rvs_fast.mixed.families.continuous import ERRORS, Continuous, Errors
from rvs_fast.mixed.likelihood.curves import NonlinearMean, Response
from rvs_fast.mixed.likelihood.study import Sample
from rvs_fast.mixed.parameters.layout import Layout
from rvs_fast.mixed.parameters.scaling import Digest, Scaling, scaling_by_blocks
from rvs_fast.mixed.structures.effects import Effects
from rvs_fast.models.base import MixedModel
from rvs_fast.models.integrated_specification import IntegratedSpecification
from rvs_fast.models.specification import Source
from rvs_fast.support.arrays import as_floats, label_text

if TYPE_CHECKING:
    from rvs_fast.data.request import DataRequest
    from rvs_fast.data.schema import Schema

RANDOM_TERM = r"\(([^()|]+)(\|\|?)([^()|/]+)\)"


class NonlinearMM(MixedModel):
    """A nonlinear mixed model whose response may be censored, by its exact likelihood.

    formula: "response ~ mean", where the mean is arithmetic on parameters, columns, definitions and
        states. It is parsed, and never run as Python.
    start: names the parameters, with rough values.
    random: such as "(lka + lcl | ID)" for correlated effects, or with || for independent ones.
    covariates: for some parameters, terms to add, as in {"lcl": "log(WT / 70) + SEX"}.
    equations: lines of "name = ...", "d(state)/dt = ..." and "state(0) = ...".
    time: the column of times, which equations need.
    subject: the column of subjects, for a model with no random effects.
    error: "additive", "proportional" or "combined"; or a dict with one for each group of
        `residual_by`, where there are several outputs.
    family, df: "student" gives heavy-tailed errors, and `df` fixes their degrees of freedom.
    options: as for `CensoredLMM`. With convention="nonmem", "monolix" or "nlmixr2", doses come from
        EVID, AMT, CMT, RATE or DUR, II and ADDL.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        start: Mapping[str, float],
        random: str | None = None,
        covariates: Mapping[str, str] | None = None,
        equations: str | None = None,
        time: str | None = None,
        error: str | Mapping[Any, str] = "additive",
        *,
        subject: str | None = None,
        family: str = "normal",
        df: float | None = None,
        **options: Any,
    ) -> None:
        check_choice("family", family, ("normal", "student"))
        if not (hasattr(start, "items") and len(start) and isinstance(covariates, Mapping | None)):
            raise InputError("start and covariates must be dicts by the parameters' names")
        specification = NonlinearSpecification(
            family=family,
            df=df,
            start={str(name): float(as_floats(v, f"start[{name!r}]")) for name, v in start.items()},
            random=random or "",
            covariates=dict(covariates or {}),
            equations=equations or "",
            time=time,
            subject=subject,
            error={label_text(k): v for k, v in error.items()}
            if isinstance(error, Mapping)
            else error,
            convention=options.get("convention"),
        )
        self._build(specification, formula, data, options)
        self._study.likelihood.samples.gather(_check_start, self._specification, self._study.layout)


@dataclass(frozen=True, kw_only=True)
class NonlinearSpecification(IntegratedSpecification):
    start: dict[str, float]
    random: str
    covariates: dict[str, str]
    equations: str
    time: str | None
    subject: str | None
    error: Any
    convention: str | None  # which says how new data give their doses
    kind, title, has_terms, shows_vpc = "nonlinear", "Nonlinear mixed model", False, True
    saved_keys = (
        *("family", "df", "start", "random", "covariates", "equations", "time", "subject"),
        *("error", "convention"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.covariates:
            check_choice("parameter in covariates", name, list(self.start))
        for kind in self.error.values() if isinstance(self.error, dict) else [self.error]:
            check_choice("error", kind, list(ERRORS))
        for name, value in self.start.items():
            if not math.isfinite(value):
                raise InputError(f"the start of {name} is {value}")

    def _effects(self) -> tuple[Effects, str | None]:
        """The random effects and their grouping."""
        text = self.random if "(" in self.random or not self.random else f"({self.random})"
        terms, names, blocks = re.findall(RANDOM_TERM, text), list[str](), list[int]()
        groupings = {grouping.strip() for *_, grouping in terms}
        if re.sub(RANDOM_TERM, "", text).strip("+ \n") or len(groupings) > 1:
            raise InputError(
                f"cannot read random={self.random!r}: write parameters and one grouping, as in "
                "'(a + b | id)', '(a + b || id)' or '(a + b | id) + (c | id)'"
            )
        for own, bars, _ in terms:
            own = [name.strip(" `\n") for name in own.split("+")]
            blocks += [len(names) + k * (bars == "||") for k in range(len(own))]
            names += own
        for name in names:
            check_choice("parameter in random", name, list(self.start))
        return Effects(tuple(names), tuple(blocks)), next(iter(groupings), None)

    def _system(self, formula: str, names: Sequence[str]) -> tuple[System, str | None]:
        time = self.time and require_column(self.time, names)
        if time is None and "dt" in self.equations and self.convention:
            time = find_column("TIME", names)
        return read_system(formula, self.equations, tuple(self.start), time, tuple(names)), time

    def request(
        self, formula: str, names: Sequence[str], options: Mapping[str, Any]
    ) -> "DataRequest":
        from rvs_fast.data.formula.parser import parse_formula, with_extras
        from rvs_fast.data.request import DataRequest

        (system, time), grouping = self._system(formula, names), self._effects()[1]
        subject = self.subject or (find_column("ID", names) if system.states else None)
        grouping = grouping or (subject and f"`{subject}`")
        if system.states and not grouping:
            raise InputError("equations run within a subject; name its column with subject=")
        terms = ["1", *self.covariates.values(), *[f"(1 | {grouping})"] * bool(grouping)]
        tree = parse_formula(f"{formula.split('~')[0]} ~ {' + '.join(terms)}", names)
        if (
            tree.offsets
            or tree.process
            or len(tree.effects) > bool(grouping)
            or () not in tree.fixed
        ):
            raise InputError(
                "covariates take ordinary terms only; write an offset in the mean, and random "
                "effects in random="
            )
        columns = [
            f"`{name}`" if label is None else f"I(`{name}` == {label!r})"
            for name, label in system.columns
        ]
        tree = with_extras(tree, [f"`{time}`"] * bool(time) + columns, names)
        return DataRequest.of(replace(tree, text=formula), names, options)

    def _columns(self, schema: "Schema") -> list[tuple[int, int]]:
        """Each fixed effect's parameter, and its column in the design of all covariates."""
        from rvs_fast.data.formula.parser import parse_formula

        formula, found = schema.formula, list[tuple[int, int]]()
        shared = [frozenset(map(str, term)) for term in formula.fixed]
        terms = np.delete(schema.fixed_terms, schema.aliases.places if schema.aliases else [])
        for owner, name in enumerate(self.start):
            text = f"{formula.text.split('~')[0]} ~ {self.covariates.get(name, 1)}"
            own = {frozenset(map(str, term)) for term in parse_formula(text, formula.columns).fixed}
            for term, margin in ((a, b) for a in own for b in shared if b < a and b not in own):
                raise InputError(
                    f"{name} has the covariate {':'.join(term)}; add {':'.join(margin)} too"
                )
            found += [(owner, k) for k, term in enumerate(terms) if shared[term] in own]
        return found

    def settled(self, schema: "Schema") -> Self:
        system, time = self._system(schema.formula.text, schema.formula.columns)
        for name, label in system.columns:
            levels = list(map(label_text, schema.learnt.get(f"levels: {name}", ())))
            if label is not None and label not in levels:
                raise unknown(f"label of {name}", label, levels)
        names, groups, logs = list(self.start), schema.noise_names, system.on_log_scale()
        kinds = (
            self.error
            if isinstance(self.error, dict)
            else dict.fromkeys(groups or [""], self.error)
        )
        if set(kinds) != set(groups or [""]):
            raise InputError(
                f"error must name each group of residual_by: {listing(groups) or 'none'}"
            )
        errors = Errors(tuple(kinds[k] for k in groups or [""]), groups, self.family == "student")
        nonlinear = NonlinearMean(
            system,
            (schema.formula.text, self.equations),
            tuple(self.start.values()),
            tuple(1.0 if k in logs else abs(v) or 1.0 for k, v in enumerate(self.start.values())),
            tuple(owner for owner, _ in self._columns(schema)),
            tuple(map(names.index, self._effects()[0].names)),
            time is not None,
        )
        return replace(self, response=Response(Continuous("identity", errors), nonlinear))

    def layout(self, schema: "Schema") -> Layout:
        own, shared = list(self.start), schema.fixed_names
        names = (own[owner] + f":{shared[k]}" * bool(k) for owner, k in self._columns(schema))
        return self.layout_of(tuple(names), self._effects()[0])

    def rows(self, rows: Rows, source: Source) -> Rows:
        from rvs_fast.mixed.equations.dose_records import read_records

        nonlinear, picks = self.response.nonlinear, [k for _, k in self._columns(source.schema)]
        records = read_records(nonlinear.system, self.convention, rows, *source[:3])
        return replace(
            rows,
            fixed=rows.fixed[:, picks],
            random=np.ones((len(rows.subject), len(nonlinear.random_owners))),
            records=records and records._replace(fixed=records.fixed[:, picks]),
        )

    def new_rows(self, schema: "Schema", data: Any, needs: Any, sample: Sample | None) -> Any:
        from rvs_fast.mixed.equations.dose_records import borrowed_doses, without_doses

        whole, has_states = schema.table(data), bool(self.response.nonlinear.system.states)
        table, chosen = without_doses(whole, self.convention)
        rows, origin = schema.covariates(table, False, needs[1] or has_states, needs[2], True)
        used = chosen.copy()
        used[chosen] = True if origin.used is None else origin.used
        rows = self.rows(rows, Source(schema, whole, used, table.name_rows))
        if has_states and self.convention and whole.optional("AMT", "AMOUNT") is None:
            rows = replace(
                rows, records=borrowed_doses(rows, sample.rows if sample else None, schema)
            )
        return rows, replace(origin, index=whole.frame.index, used=None if used.all() else used)

    def restored(self, rows: Rows, schema: "Schema | None") -> Rows:
        from rvs_fast.mixed.equations.dose_records import restored_records

        nonlinear = self.response.nonlinear
        width = 0 if rows.extra is None else rows.extra.shape[1]
        if width != len(nonlinear.system.columns) + nonlinear.is_timed:
            raise ValueError("the columns do not match the model")
        return replace(rows, records=rows.records and restored_records(rows, nonlinear.system))

    def scaling(self, layout: Layout, digest: Digest) -> Scaling:
        nonlinear = self.response.nonlinear
        return scaling_by_blocks(
            layout, digest, nonlinear.fixed_owners, nonlinear.random_owners, nonlinear.scales
        )


def _check_start(sample: Sample, specification: NonlinearSpecification, layout: Layout) -> None:
    rows, params = sample.full_rows(), np.zeros(len(layout.names))
    params[[layout.names.index(name) for name in specification.start]] = list(
        specification.start.values()
    )
    mean, _, slopes = specification.fitted_model(layout, params).population(rows, False)
    has_no_noise = (specification.response.family.places(rows)[:, 0] < 0) & (
        rows.lower == rows.upper
    )
    faults = {
        "the mean is not finite": ~np.isfinite(mean),
        "the mean has no finite derivative": ~np.isfinite(slopes).all(axis=1),
        "a proportional error needs error='combined', since the mean is 0": has_no_noise
        & (mean == 0),
    }
    for fault, bad in faults.items():
        if bad.any():
            places = np.flatnonzero(bad)
            kept = sample.origin.used
            where = sample.origin.index[places if kept is None else np.flatnonzero(kept)[places]]
            start = listing(f"{name}={value:g}" for name, value in specification.start.items())
            raise InputError(
                f"at the start ({start}), {fault} for subject "
                f"{rows.labels[rows.subject[places[0]]]} ({where.name or 'row'} "
                f"{listing(where, 4)}), in: {specification.response.nonlinear.text[0]}"
            )
