"""The command line. Exit status: 0 converged, 1 not converged, 2 bad input."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import rvs_fast as rvs
from rvs_fast.errors import AccuracyWarning, InputError

MODEL_OPTIONS = (
    "left",
    "right",
    "lloq",
    "uloq",
    "convention",
    "cens",
    "limit",
    "residual_by",
    "decimal",
    "case",
    "time_unit",
    "time_origin",
    "dayfirst",
)


def _pair(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"write it as TEXT=VALUE, not {text!r}")
    # Either side may hold "<=" or ">=".
    at = next(
        (k for k, c in enumerate(text) if c == "=" and text[k - 1 : k] not in ("<", ">")),
        text.index("="),
    )
    return text[:at], text[at + 1 :]


def _unit(text: str) -> tuple[str, float]:
    unit, factor = _pair(text)
    return unit, float(factor)


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, xlsx, Parquet, SAS or Stata; - for standard input"
    )
    parser.add_argument(
        "formula", metavar="FORMULA", help="such as 'log10(rna) ~ week * arm + (1 + week | id)'"
    )
    add = parser.add_argument_group(
        "censoring (results such as <50 need none of these)"
    ).add_argument
    add(
        "--left",
        metavar="E",
        help="column or expression: on these rows the response is a lower limit of detection",
    )
    add("--right", metavar="E", help="likewise, for an upper limit")
    add(
        "--lloq",
        metavar="V",
        type=_number_or_column,
        help="number or column: values at or below it are censored there",
    )
    add("--uloq", metavar="V", type=_number_or_column, help="likewise, at or above")
    add("--convention", help="monolix, nlmixr2, brms or interval2")
    add("--cens", metavar="COLUMN", help="the convention's codes")
    add("--limit", metavar="COLUMN", help="an interval's other end")
    add = parser.add_argument_group("reading").add_argument
    add("--encoding", help="such as cp1250")
    add("--sep", help="the separator; 'tab' for a tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="a workbook's sheet")
    add("--header-line", type=int, metavar="N", help="the line that holds the columns' names")
    add(
        "--recode",
        type=_pair,
        action="append",
        default=[],
        metavar="TEXT=MEANING",
        help="as in ND=BLQ; Invalid= makes it missing",
    )
    add(
        "--unit",
        type=_unit,
        action="append",
        default=[],
        metavar="UNIT=FACTOR",
        help="converts mixed units",
    )
    add("--case", choices=["merge", "distinct"], help="for labels that differ only in letter case")
    add("--time-unit", metavar="UNIT", help="for dates: days, weeks, months, years, ...")
    add("--time-origin", metavar="DATE", help="time 0; by default the earliest date")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add(
        "--monthfirst",
        action="store_const",
        const=False,
        dest="dayfirst",
        help="01/02/2024 is 2 January",
    )
    add = parser.add_argument_group("fitting").add_argument
    add("--residual-by", metavar="COLUMN", help="a residual variance for each group")
    add("--method", default="auto", choices=["auto", "rvs", "bhhh", "marquardt"])
    add("--scores", default="auto", choices=["auto", "analytic", "differences"])
    add("--tol", type=float, default=1e-4)
    add("--max-iter", type=int, metavar="N")
    add("--threads", type=int, metavar="N")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add(
        "--se",
        choices=["hessian", "scores", "sandwich"],
        help="the standard errors in the summary and coefficients",
    )
    add("--report", metavar="PAGE.html", help="write the summary and plots as one page")
    add("--save", metavar="FIT.json", help="save the fit, with its data, for rvs_fast.load")
    add("--coefficients", metavar="TABLE.csv", help="write the estimates")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rvs-fast", description="Mixed models with detection limits.", epilog=__doc__
    )
    parser.add_argument("--version", action="version", version=f"rvs_fast {rvs.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fit(
        commands.add_parser("fit", help="fit a model to a file", epilog=__doc__, allow_abbrev=False)
    )
    simulate = commands.add_parser(
        "simulate", help="print a sample from one of the paper's designs as CSV"
    )
    simulate.add_argument("model", choices=["ar", "re"])
    simulate.add_argument("--subjects", type=int, default=100)
    simulate.add_argument("--limit", type=float, default=2.0)
    simulate.add_argument("--seed", type=int, default=0)
    return parser


def _check_outputs(options: Any) -> None:
    paths = [
        os.path.realpath(path)
        for path in (options.report, options.save, options.coefficients)
        if path
    ]
    if len({os.path.realpath(options.file), *paths}) <= len(paths):
        raise InputError(
            "an output would overwrite the input or another output; choose another name"
        )
    if options.report:
        import rvs_fast.output.report  # noqa: F401  (say before the fit if Matplotlib is missing)


def _fit(options: Any) -> int:
    _check_outputs(options)
    reading = {
        name: getattr(options, name)
        for name in ("encoding", "sep", "decimal", "sheet", "header_line")
    }
    model = rvs.CensoredLMM(
        options.formula,
        rvs.read_table(options.file, **reading),
        recode=dict(options.recode),
        units=dict(options.unit),
        **{name: getattr(options, name) for name in MODEL_OPTIONS},
    )
    fit = model.fit(
        options.method, options.scores, options.tol, options.threads, max_iter=options.max_iter
    )
    print(
        json.dumps(fit.to_dict(), indent=2) if options.json else fit.summary(kind=options.se),
        flush=True,
    )
    if options.save:
        fit.save(options.save)
    if options.coefficients:
        from rvs_fast.output.writing import write_csv

        write_csv(options.coefficients, fit.to_frame(kind=options.se))
    if options.report:
        fit.report(options.report)
    if not fit.converged:
        print(f"rvs-fast: not converged: {fit.message}", file=sys.stderr)
    return 0 if fit.converged else 1


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(
            action="ignore", category=AccuracyWarning
        ):  # the notes have them
            if options.command == "fit":
                return _fit(options)
        sample = rvs.simulate_paper(
            options.model, options.subjects, options.limit, abs(options.seed)
        )
        sample.round(6).to_csv(sys.stdout, index=False, lineterminator="\n")
        return 0
    except (InputError, ImportError, MemoryError) as error:
        print(f"rvs-fast: error: {error or 'not enough memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rvs-fast: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or the exit would complain again
        return 141
