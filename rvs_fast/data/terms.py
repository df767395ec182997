"""Evaluates a formula's parts: design matrices through formulaic, and plain expressions."""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from rvs_fast.arrays import Floats
from rvs_fast.data.formula import CONTRASTS, PLACEHOLDER
from rvs_fast.errors import InputError, listing
from rvs_fast.limits import MAX_PARAMETERS

Show = Callable[[str], str]  # puts the columns' names back in a text

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs")},
    "np": np,
    "I": lambda values: values,
}
# Transforms that learn something from the whole column.
STATEFUL = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
CONTRAST_CODINGS = ("treatment", "sum", "poly", "helmert", "diff", "SAS")
PLAIN_NODES = (
    ast.Expression,
    ast.Constant,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.Load,
    ast.Call,
)


def is_plain(expression: str, row_by_row: bool = False) -> bool:
    """Whether it is only arithmetic on columns and known functions, so cannot run other code."""
    names = set(FUNCTIONS) - {"np"} | (set() if row_by_row else {"C", *STATEFUL, *CONTRASTS})

    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in names or bool(PLACEHOLDER.fullmatch(node.id))
        if isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", "")
            if owner == "np":
                return isinstance(vars(np).get(node.attr), np.ufunc) or node.attr in (
                    "where",
                    "clip",
                    "pi",
                    "e",
                )
            return owner == "contr" and node.attr in CONTRAST_CODINGS
        return isinstance(node, PLAIN_NODES) and all(map(plain, ast.iter_child_nodes(node)))

    try:
        return plain(_syntax(expression))
    except (SyntaxError, ValueError, RecursionError):
        return False


def _syntax(expression: str) -> ast.Expression:
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(re.sub(r"^\{(.*)\}$", r"\1", expression.strip()).strip(), mode="eval")


@contextmanager
def explained(expression: str, show: Show) -> Iterator[None]:
    """Whatever goes wrong in the caller's expression is a fault in the input."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().split("\n")[0]
        raise InputError(
            show(f"cannot evaluate '{expression.removeprefix('1 + ')}': {reason}")
        ) from None


def evaluate(expression: str, columns: Mapping[str, Any], count: int, show: Show) -> Floats:
    with explained(expression, show):
        code = compile(_syntax(expression), "<formula>", "eval")
        values = eval(code, {"__builtins__": {}, **FUNCTIONS}, dict(columns))
        return np.broadcast_to(np.asarray(values, dtype=float), count)


@dataclass(frozen=True)
class Terms:
    """A design matrix's recipe, with all that it learnt from the data as plain values."""

    text: str
    names: tuple[str, ...]
    levels: dict[str, list[Any]]
    learnt: dict[str, Any]

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, show: Show) -> tuple["Terms", Floats]:
        with explained(text, show):
            _check_level_counts(text, frame, show)
            matrix = formulaic.ModelSpec(formulaic.Formula(text), **OPTIONS).get_model_matrix(
                frame, context=FUNCTIONS
            )
            spec = matrix.model_spec
            levels = {
                factor: [
                    getattr(level, "item", lambda v=level: v)() for level in state["categories"]
                ]
                for factor, (_, state) in spec.encoder_state.items()
                if "categories" in state
            }
            terms = cls(text, tuple(spec.column_names), levels, dict(spec.transform_state))
            return terms, terms._array(matrix, len(frame))

    def matrix(self, frame: pd.DataFrame, show: Show) -> Floats:
        if frame.shape[0] == 0:
            return np.empty((0, len(self.names)))
        state = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in self.levels.items()
        }
        with explained(self.text, show), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            spec = formulaic.ModelSpec(
                formulaic.Formula(self.text),
                transform_state=deepcopy(self.learnt),
                encoder_state=state,
                **OPTIONS,
            )
            matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
        for warning in caught:
            if issubclass(warning.category, DataMismatchWarning):
                found = re.search(r"\{.*\}", str(warning.message))
                raise InputError(
                    show(
                        f"the fitted data have no level {found[0] if found else ''} in "
                        f"{listing(self.levels)}"
                    )
                )
        spec = matrix.model_spec
        if (
            tuple(spec.column_names) != self.names
            or spec.transform_state.keys() != self.learnt.keys()
        ):
            raise InputError(
                show(
                    f"these data give the columns {listing(spec.column_names)}, not "
                    f"{listing(self.names)}"
                )
            )
        return self._array(matrix, len(frame))

    def _array(self, matrix: Any, count: int) -> Floats:
        return np.asarray(matrix, dtype=float).reshape(count, len(self.names))

    def is_plain(self) -> bool:
        with explained(self.text, str):
            factors = [factor for term in formulaic.Formula(self.text) for factor in term.factors]
        return all(f.eval_method is Factor.EvalMethod.LITERAL or is_plain(f.expr) for f in factors)


OPTIONS: dict[str, Any] = {"output": "numpy", "na_action": "ignore"}


def _check_level_counts(text: str, frame: pd.DataFrame, show: Show) -> None:
    """Refuses a huge matrix before it is built."""
    for name in map(str, frame):
        as_category = re.search(rf"\bC\(\s*{name}\s*[,)]", text)
        if name in text and (as_category or frame[name].dtype == "category"):
            count = frame[name].nunique()
            if count > MAX_PARAMETERS:
                raise InputError(
                    show(f"{name} has {count} levels; the limit is {MAX_PARAMETERS} parameters")
                )
