"""Signs that the data do not mean what the call takes them to. Each names its cause and cure."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from rvs_fast.data import evidence, selection
from rvs_fast.data.columns import quantities
from rvs_fast.data.columns.reading import OUTPUT_ITEMS
from rvs_fast.data.columns.table import Table
from rvs_fast.data.evidence.marks import NO
from rvs_fast.data.evidence.results import unused_names
from rvs_fast.data.files.header import STRONG_SUMMARY
from rvs_fast.data.request import Cleaned, DataRequest
from rvs_fast.errors import InputError, listing
from rvs_fast.support.arrays import Floats, Mask, label_text

# Kinds that hold only if no row at all is censored, which one shard cannot know.
IF_UNCENSORED = ("pile-up", "unused", "unmatched")
# Fewer ties arise from rounding, or from zeros at dosing.
LEAST_TIES, LEAST_SHARE, MANY_TIES = 4, 0.08, 30
CONTINUOUS = 8  # distinct values; with fewer, a scale has a natural floor
NEAR_LIMIT = 0.005  # relative: a limit that was rounded to three digits
MOST_DROPPED = 0.2
RECORD_NAME = re.compile(r"C|EVID|MDV|AMT|DTYPE|ANL01FL|.*(TESTCD|PARAMCD)|EXCL.*|IGNORED?|OMIT")
RARE_TIE = 0.005  # the chance that two results are equal, below which a tie is no accident


def check(request: DataRequest, cleaned: Cleaned) -> None:
    """Adds to the table's notes and warnings."""
    table = cleaned.table
    table.warnings.update((f"formula {k}", doubt) for k, doubt in enumerate(request.formula.doubts))
    finders = (_dropped, _record_kinds, _subject_labels, _copies, _response_columns, _censoring)
    for finder in (*finders, _blank_flags):
        finder(request, cleaned)
    evidence.weigh(request, cleaned)


def dropped_note(cleaned: Cleaned) -> str | None:
    if cleaned.used.all():
        return None
    causes = listing(f"{name} {gap.sum()}" for name, gap in cleaned.gaps.items())
    where = cleaned.table.name_rows(np.flatnonzero(~cleaned.used))
    return f"{(~cleaned.used).sum()} rows were dropped for missing values ({causes}): {where}."


def describe_censoring(request: DataRequest, cleaned: Cleaned) -> dict[str, list[float]]:
    """The distinct limits on each side, on the column's own scale; at most a few."""
    lower, upper = (end[cleaned.used] for end in request.raw_bounds(cleaned.table))
    sides = {"below": upper[np.isinf(lower)], "above": lower[np.isinf(upper)]}
    found = {side: np.unique(limits) for side, limits in sides.items()}
    return {k: [*v[:4].tolist(), *v[4:][-1:].tolist()] for k, v in found.items()}


def _holds(table: Table, name: str | None, test: Callable[[str], object]) -> Mask:
    """`test` takes a cell's text in lower case, which is empty if the cell is."""
    if name is None:
        return np.zeros(len(table), dtype=bool)
    try:
        cells = table.cells(table.as_codes(table.column(name)))
    except InputError:
        return np.zeros(len(table), dtype=bool)
    texts = ("" if value is None else label_text(value).lower() for value in cells.values)
    return cells.expand([bool(test(cell)) for cell in texts])


def _dropped(request: DataRequest, cleaned: Cleaned) -> None:
    table, lost = cleaned.table, ~cleaned.used
    if not lost.any():
        return
    blank = cleaned.gaps.get("the response", np.zeros(len(table), dtype=bool))
    # A visit with no result is no loss of data.
    if (lost & ~blank).sum() > MOST_DROPPED * (~blank).sum():
        name = max(cleaned.gaps, key=lambda name: (cleaned.gaps[name] & ~blank).sum())
        table.warnings["dropped"] = (
            f"{(lost & ~blank).sum()} of the {(~blank).sum()} rows with a result were "
            f"dropped, most for a missing {name}. If it is recorded once for each subject, "
            f"pass carry={name!r} (--carry); otherwise fill it in or leave it out."
        )
    for name, values in cleaned.present.items():
        sizes = [
            np.bincount(c[c >= 0], minlength=len(values.categories))
            for c in (values.codes, values.codes[~lost])
        ]
        if (gone := (sizes[0] > 0) & (sizes[1] == 0)).any():
            table.warnings[f"level {name}"] = (
                f"Every row with {name} {listing(values.categories[gone])} was dropped for "
                "missing values, so the fit says nothing of it. Fill them in, or leave it "
                "out with where=."
            )
    lower, upper = request.raw_bounds(table)
    censored = lower < upper
    if (censored & lost & ~blank).sum() > max((censored & ~blank).sum() / 2, 1) and (
        (censored & lost).sum() / censored.sum() > 2 * (lost & ~blank).mean()
    ):
        table.warnings["dropped censored"] = (
            f"{(censored & lost).sum()} of the {censored.sum()} censored rows were dropped "
            f"for missing values ({listing(cleaned.gaps)}), which biases the fit. Fill those "
            "in."
        )


def _record_kinds(request: DataRequest, cleaned: Cleaned) -> None:
    table, used = cleaned.table, cleaned.used
    others = {column.upper(): column for column in unused_names(request, cleaned)}
    if not any(RECORD_NAME.fullmatch(name) or name in OUTPUT_ITEMS for name in others):
        return
    nonzero = lambda cell: cell not in ("", "0")  # noqa: E731
    doses = _holds(table, others.get("EVID"), nonzero) | _holds(table, others.get("MDV"), nonzero)
    amounts = _holds(table, others.get("AMT"), nonzero)
    if "EVID" not in others and amounts.any() and not amounts.all():
        doses |= amounts & _holds(table, request.response, lambda cell: cell in ("0", "0.0"))
    comments = selection.commented(table) if str(table.names[0]).upper() == "C" else used & False
    nonmem = "Pass convention='nonmem', or select rows with where="
    excluded = [
        c for name, c in others.items() if re.fullmatch(r"EXCL(UDED?)?(FL)?|IGNORED?|OMIT", name)
    ]
    kinds = {
        "look like doses or other events (EVID, MDV or AMT)": (doses, f"{nonmem}'EVID == 0'"),
        "are marked C, which NONMEM leaves out": (comments, f"{nonmem}\"C != 'C'\""),
        "are imputed or derived (DTYPE)": (
            _holds(table, others.get("DTYPE"), bool),
            "Leave them out with where=\"DTYPE == ''\"",
        ),
        "are not flagged for analysis (ANL01FL)": (
            ~_holds(table, others.get("ANL01FL"), lambda cell: cell == "y") & ("ANL01FL" in others),
            "Leave them out with where=\"ANL01FL == 'Y'\"",
        ),
        **{
            f"are marked in {column}": (
                _holds(table, column, lambda cell: cell and cell not in NO),
                "Leave them out with where=",
            )
            for column in excluded
        },
    }
    for fault, (found, cure) in kinds.items():
        if (found & used).any() and not (found | ~used).all():
            rows = np.flatnonzero(found & used)
            table.warnings[fault] = (
                f"{len(rows)} fitted rows {fault}: {table.name_rows(rows)}. {cure}."
            )
    for name in ("PARAMCD", "LBTESTCD", "PCTESTCD", *OUTPUT_ITEMS):
        aliases = {name, name.removesuffix("CD"), name.removesuffix("CD") + "N"}
        aliases.add(request.reading.columns.get(name, name).upper())
        in_use = aliases & {
            column.upper() for column in [*request.formula.columns, str(request.residual_by)]
        }
        if name not in others or in_use:
            continue
        if len(found := table.column(others[name])[used].dropna().unique()) > 1:
            table.warnings["pooled"] = (
                f"The rows pool several quantities ({name} {listing(found, 4)}). Choose one, "
                "as in "
                f'where="{others[name]} == {found.tolist()[0]!r}".'
            )


def _subject_labels(request: DataRequest, cleaned: Cleaned) -> None:
    for name in map(request.formula.name, request.formula.groupings):
        found = cleaned.tags[name].categories
        labels = [] if found.dtype.kind in "iuf" else found.tolist()
        padded = {
            label.lstrip("0") or "0": label for label in labels if label[:1] == "0" and label != "0"
        }
        if twins := sorted(set(padded) & set(labels)):
            pair = cleaned.table.confide(f"{padded[twins[0]]!r} and {twins[0]!r}")
            cleaned.table.warnings["zeros"] = (
                f"{name} has both {pair} ({len(twins)} such "
                "pairs), which count as different subjects. A spreadsheet may have dropped "
                "leading zeros; if so, restore them."
            )
        if _are_rounded(found):
            cleaned.table.warnings["rounded"] = (
                f"The labels in {name} look rounded to a few digits, as a spreadsheet does with "
                "long numbers, which merges subjects. Export them again as text."
            )
        if found.dtype.kind == "f" and np.abs(found).max() >= 2**53:
            cleaned.table.warnings["rounded"] = (
                f"The labels in {name} are floats too long to keep their last digits, which merges "
                "subjects. One blank does that to a column of integers; read it as text or Int64."
            )
        totals = [label for label in labels if len(label) < 12 and STRONG_SUMMARY.fullmatch(label)]
        # Among states and initials, SD is one more.
        alike = sum(len(label) == 2 and label.isalpha() for label in labels) if totals else 0
        if totals and not ("".join(totals).upper() == "SD" and alike > len(labels) / 2):
            cleaned.table.warnings["totals"] = (
                f"{name} has the subject {totals[0]!r}, which looks like a summary row. Remove it."
            )


def _are_rounded(labels: pd.Index) -> bool:
    """Whether there are long numbers among them, and all of those end in zeros."""
    if labels.dtype.kind not in "iuf":
        return (
            "E+" in "".join(map(str, labels))
            and labels.astype(str).str.fullmatch(r"\d[.,]?\d*E\+\d+").any()
        )
    long = np.asarray(labels)[np.asarray(labels) >= 1e11]
    if not len(long):
        return False
    units = 10.0 ** (np.floor(np.log10(long)) - np.where(long >= 1e15, 14, 5))
    return (
        len(long) > 1 + 3 * (units.max(initial=0) < 1e3)
        and not (long % units.astype(long.dtype)).any()
    )


def _copies(request: DataRequest, cleaned: Cleaned) -> None:
    """Replicates agree in all but the result, and copies in that too."""
    measured = cleaned.lower == cleaned.upper
    if not request.formula.groupings or not measured.any():
        return
    keys = [getattr(v, "codes", v) for v in [*cleaned.tags.values(), *cleaned.columns.values()]]
    design = np.asarray(sum(np.sqrt(np.pi + k) * key for k, key in enumerate(keys)))[measured]
    values = cleaned.lower[measured]
    mixed = np.sort(design + np.e * values)
    if not (mixed[1:] == mixed[:-1]).any():
        return
    copies = pd.Series(design + 1j * values).duplicated().to_numpy()
    if not copies.any():
        return
    repeats = pd.Series(design).duplicated().sum()
    chance = (pd.Series(values[~copies]).value_counts(normalize=True) ** 2).sum()
    # Coarse results tie by chance, and then only a file that is there twice is beyond doubt.
    sizes = pd.Series(design + 1j * values).value_counts()
    is_coarse = chance > RARE_TIE and (request.counts or repeats > 2 * len(np.unique(design)))
    is_doubled = len(sizes) > CONTINUOUS and (
        (sizes % 2 == 0).mean() > 0.95 or np.gcd.reduce(sizes) > 1
    )
    is_likely = is_doubled if is_coarse else copies.sum() >= repeats / 2
    if is_likely and chance < 1 / CONTINUOUS:
        rows = np.flatnonzero(measured)[copies]
        cleaned.table.warnings["copies"] = (
            f"{len(rows)} rows duplicate an earlier one in subject, covariates and result: "
            f"{cleaned.name_rows(rows)}. Copies overstate the information, and can leave the "
            "likelihood with no maximum. Remove them, unless they are separate measurements."
        )


def _response_columns(request: DataRequest, cleaned: Cleaned) -> None:
    names = [request.formula.columns[k] for k in request.formula.response.columns]
    if len(names) > 1 and not request.censored and request.censoring.describe():
        cleaned.table.warnings["response"] = (
            f"The response names {listing(names)}, and the censoring was applied to the first, "
            f"{names[0]}. Name the censored column, as in censored={names[-1]!r} (--censored)."
        )


def _censoring(request: DataRequest, cleaned: Cleaned) -> None:
    if request.recode_response or request.counts:
        return
    table, censoring, name = cleaned.table, request.censoring, request.response
    chosen = cleaned.used & np.logical_not(request.is_written(table))
    lower, upper = (end[chosen] for end in request.raw_bounds(table))
    values = np.sort(lower[lower == upper])
    at_zero = np.isinf(lower) & (upper == 0)
    if censoring.convention in selection.WITH_DOSES and at_zero.any() and (values >= 0).all():
        table.warnings["limit of 0"] = (
            f"The rows flagged as below the limit hold 0 in {name} "
            f"({table.name_rows(np.flatnonzero(chosen)[at_zero])}), so they are fitted as below 0. "
            "Unless that is the limit, give the true one as lloq."
        )
    for sign, side, options, limits in (
        (1, "lowest", ("lloq", "left"), upper[np.isinf(lower)]),
        (-1, "highest", ("uloq", "right"), lower[np.isinf(upper)]),
    ):
        ties = _pile_up(values[::sign], len(lower))
        if not ties:
            continue
        value = values[::sign][0]
        stated = [text for text in censoring.describe() if text.split("=")[0] in options]
        # With a flag, detected rows may well equal the limit.
        missed = len(limits) and getattr(censoring, options[0]) is not None
        if missed and 0 < np.abs(limits - value).min() <= NEAR_LIMIT * abs(value):
            table.warnings[f"near {side}"] = (
                f"{ties} rows hold {value:.10g}, just inside {stated[0]}, and count as "
                f"measured. If the file rounds the limit, pass {options[0]}={value:.10g}."
            )
        elif not len(limits):
            cause = f"{' and '.join(stated)} matches no row" if stated else "none is censored there"
            table.warnings[f"pile-up {side}"] = (
                f"{ties} of {len(lower)} values of {name} are tied at the {side}, "
                f"{value:.10g}, but {cause}. If that is a limit, pass "
                f"{options[0]}={value:.10g}, on the scale of the column itself."
            )


def _pile_up(values: Floats, count: int) -> int:
    """How many are tied at the start, if that stands out."""
    if len(values) < LEAST_TIES or values[0] != values[LEAST_TIES - 1]:
        return 0
    sizes = np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0))
    if len(sizes) < CONTINUOUS or sizes[0] < max(LEAST_TIES, 3 * sizes[1:6].max()):
        return 0
    return int(sizes[0]) * bool(
        sizes[0] >= LEAST_SHARE * count or sizes[0] >= MANY_TIES * sizes[1:6].max()
    )


def _blank_flags(request: DataRequest, cleaned: Cleaned) -> None:
    """A flag's condition fails on a blank, which is wrong if the row is like the flagged ones."""
    table, (lower, upper) = cleaned.table, request.raw_bounds(cleaned.table)
    names = request.flag_columns(table.names) if request.censoring.lloq is None else []
    for column in map(table.column, names):
        if column.dtype.kind != "f" or column.name == request.response or not np.isinf(lower).any():
            continue
        is_below = (
            cleaned.used
            & (lower == upper)
            & (lower < np.nanmin(upper[np.isinf(lower)], initial=np.inf))
        )
        if len(rows := np.flatnonzero(is_below & np.isnan(quantities.numbers(table, column)))):
            table.warnings["blank flags"] = (
                f"{column.name} is blank on {len(rows)} rows whose results are below every limit "
                f"({table.name_rows(rows)}), so they count as measured. Fill it in if they are not."
            )
