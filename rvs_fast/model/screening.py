"""One design fitted to many outcomes."""

import re
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rvs_fast.batches import parallel_map
from rvs_fast.data.columns import Reading
from rvs_fast.data.files import as_frame
from rvs_fast.data.formula import find_column, parse_formula
from rvs_fast.errors import AccuracyWarning, InputError, check_choice, check_level
from rvs_fast.inference.covariance import KINDS
from rvs_fast.model.lmm import CensoredLMM

SLOT = "{outcome}"
CENSORING = ("left", "right", "lloq", "uloq", "cens", "limit")
FIGURES = ("estimate", "se", "z", "p", "lower", "upper", "loglike", "rows", "censored")


@dataclass(frozen=True)
class _Screen:
    formula: str
    options: dict[str, Any]
    level: float
    kind: str | None

    def option(self, name: str, outcome: str) -> Any:
        value = self.options[name]
        if name in CENSORING and isinstance(value, Mapping):
            return value.get(outcome)
        return value.replace(SLOT, outcome) if isinstance(value, str) else value

    def __call__(self, task: tuple[str, pd.DataFrame]) -> pd.DataFrame:
        outcome, frame = task
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                options = {name: self.option(name, outcome) for name in self.options}
                fit = CensoredLMM(self.formula.replace(SLOT, f"`{outcome}`"), frame, **options).fit(
                    threads=1, progress=False
                )
                table = fit.to_frame(self.level, self.kind)
        except Exception as error:
            message = (
                str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            )
            return pd.DataFrame([{"outcome": outcome, "converged": False, "message": message}])
        counts = fit.counts
        return table.assign(
            outcome=outcome,
            loglike=fit.loglike,
            rows=counts.rows,
            censored=counts.rows - counts.measured,
            converged=fit.converged,
            message="; ".join(filter(None, [fit.message, fit.accuracy_warning])),
        )


def fit_many(
    formula: str,
    data: Any,
    outcomes: Sequence[str],
    *,
    level: float = 0.95,
    kind: str | None = None,
    workers: int | Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fits `CensoredLMM` once for each outcome column, and returns one tidy frame.

    "{outcome}" stands for the column in the formula, as in "log({outcome}) ~ t + (1 | id)", and
    in options, as in left="{outcome}_blq". A censoring option may also be a dict by outcome.
    An outcome that fails gets one row with its message. `workers` None uses every processor
    once the job proves long.
    """
    if SLOT not in formula or isinstance(outcomes, str) or not len(outcomes):
        raise InputError(f"give a list of outcomes, and a formula with {SLOT} for the response")
    check_level(level)
    check_choice("kind", kind, (None, *KINDS))
    reading = Reading.of(
        {k: v for k, v in options.items() if k not in (*CENSORING, "convention", "residual_by")}
    )
    frame, names = as_frame(data, reading), list(map(str, outcomes))
    for name in names:
        if "`" in name:
            raise InputError(f"the outcome {name!r} has a backtick in its name; rename it")
    available = [str(name) for name in frame.columns]
    design = parse_formula(formula.replace(SLOT, f"`{SLOT}`"), [*available, SLOT]).columns
    # A task carries its own outcome and the design, not thousands of other outcomes' columns.
    screen, tasks = _Screen(formula, options, level, kind), []
    for outcome in names:
        texts = [
            value for name in options if isinstance(value := screen.option(name, outcome), str)
        ]
        words = [w for text in texts for w in (text, *re.findall(r"(?<=`)[^`]+(?=`)|[\w.]+", text))]
        wanted = {
            *design,
            *(find_column(word, available) for word in (outcome, "CENS", "LIMIT", *words)),
        }
        tasks.append(
            (outcome, frame.iloc[:, [k for k, name in enumerate(available) if name in wanted]])
        )
    table = pd.concat(parallel_map(screen, tasks, workers, progress, "outcomes"), ignore_index=True)
    return table.reindex(columns=["outcome", "term", *FIGURES, "converged", "message"])
