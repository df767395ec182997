"""Gives each name in a model's text its meaning, and builds the model's graph."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

from rvs_fast.data.columns.names import find_column
from rvs_fast.errors import InputError, unknown
from rvs_fast.limits import MAX_STATES
from rvs_fast.mixed.equations.functions import FUNCTIONS, OPERATORS
from rvs_fast.mixed.equations.graph import ZERO, Graph
from rvs_fast.mixed.equations.statements import Statement, read_statements


class Column(NamedTuple):
    name: str
    label: str | None = None  # if given, the column stands for whether it holds this


@dataclass(frozen=True, eq=False)
class System:
    """A model's text as a graph, whose leaves are "parameter", "column", "state" and "time"."""

    graph: Graph
    parameters: tuple[str, ...]
    states: tuple[str, ...]
    columns: tuple[Column, ...]
    mean: int
    rates: list[int]
    initial: list[int]

    def on_log_scale(self) -> set[int]:
        """Parameters that are added to an exponent, for which a change of 1 is moderate."""
        graph, found = self.graph, set()
        waiting = [key[1] for key in graph.nodes if key[0] == "exp"]
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                passes = graph.nodes[node][0] in ("add", "subtract", "select")
                waiting += graph.arguments(node)[-2:] * passes
        found |= {k[2] for k in graph.nodes if k[0] == "power" and not graph.kinds[k[1]]}
        return {graph.nodes[node][1] for node in found if graph.nodes[node][0] == "parameter"}

    def switches(self) -> list[tuple[Any, ...]]:
        """The constants and columns with which the equations compare the time."""
        keys = self.graph.nodes
        compared = [
            keys[node][1:] for node in self.graph.needed(self.rates) if keys[node][0] == "less"
        ]
        sides = {
            keys[k] for pair in compared if ("time", 0) in (keys[j] for j in pair) for k in pair
        }
        return sorted(key for key in sides if key[0] in ("constant", "column"))


@lru_cache(32)
def read_system(
    formula: str,
    equations: str,
    parameters: tuple[str, ...],
    time: str | None,
    names: tuple[str, ...],
) -> System:
    try:
        return _Reader(read_statements(formula, equations), parameters, time, names).system()
    except RecursionError:
        raise InputError("the model is nested too deeply; break it into definitions") from None


class _Reader:
    def __init__(
        self,
        statements: list[Statement],
        parameters: tuple[str, ...],
        time: str | None,
        names: Sequence[str],
    ) -> None:
        self.graph, self.parameters, self.time, self.names = Graph(), parameters, time, names
        self.mean, self.columns, self.open = statements[0], list[Column](), set[str]()
        self.said: dict[str, dict[str, Statement]] = {"rate": {}, "initial": {}, "definition": {}}
        for own in statements[1:]:
            rivals = ["initial"] if own.kind == "initial" else ["rate", "definition"]
            if own.name in parameters or any(own.name in self.said[kind] for kind in rivals):
                raise own.error(f"{own.name} already has a meaning")
            self.said[own.kind][own.name] = own
        self.meanings = {name: self.graph.leaf("parameter", k) for k, name in enumerate(parameters)}
        for k, (name, own) in enumerate(self.said["rate"].items()):
            if k >= MAX_STATES:
                raise own.error(f"there are more than {MAX_STATES} states")
            if time is None:
                raise own.error("differential equations need time=, the column of times")
            self.meanings[name] = self.graph.leaf("state", k)
        self.jumps: dict[int, Statement] = {}  # conditions that move with the parameters

    def system(self) -> System:
        graph, states = self.graph, tuple(self.said["rate"])
        mean, rates = self.read(self.mean), list(map(self.read, self.said["rate"].values()))
        initial = [ZERO] * len(states)
        for name, own in self.said["initial"].items():
            if name not in states:
                raise own.error(f"{name} has no equation d({name})/dt")
            initial[states.index(name)] = value = self.read(own)
            if graph.kinds[value] & {"state", "time"}:
                raise own.error("a starting value cannot depend on the states or the time")
        for node in set(graph.needed(rates)) & set(self.jumps):
            raise self.jumps[node].error(
                "a rate cannot jump at a time that depends on states or parameters; use min, max "
                "or a smooth function such as expit"
            )
        columns, used = tuple(self.columns), self._reached(mean, rates, initial)
        for name in self.said["definition"]:  # an unused one may hide a slip too
            self.meaning(name, self.mean, 0)
        for name in self.parameters:
            if self.meanings[name] not in used:
                raise InputError(f"the parameter {name}, in start, is never used by the mean")
        return System(graph, self.parameters, states, columns, mean, rates, initial)

    def _reached(self, mean: int, rates: list[int], initial: list[int]) -> list[int]:
        used = [mean]
        for _ in range(len(rates) + 1):
            keys = [self.graph.nodes[node] for node in self.graph.needed(used)]
            used += [own[key[1]] for key in keys if key[0] == "state" for own in (rates, initial)]
        return self.graph.needed(used)

    def meaning(self, name: str, statement: Statement, at: int) -> int:
        if name in self.meanings:
            return self.meanings[name]
        if name in self.said["definition"]:
            if name in self.open:
                raise statement.error(f"{name} is defined by itself", at)
            self.open.add(name)
            self.meanings[name] = self.read(self.said["definition"][name])
            return self.meanings[name]
        column = find_column(name, self.names)
        if self.time and (column == self.time or (column is None and name in ("t", "time"))):
            return self.graph.leaf("time")
        if column is None and name == "pi":
            return self.graph.constant(math.pi)
        if column is None:
            known = [*self.meanings, *self.said["definition"], *self.names]
            raise statement.error(str(unknown("name", name, known)).split("; the")[0], at)
        return self.column(Column(column))

    def column(self, column: Column) -> int:
        self.columns += [column] * (column not in self.columns)
        return self.graph.leaf("column", self.columns.index(column))

    def read(self, statement: Statement) -> int:
        (tree, names), graph = statement.parse(), self.graph

        def compare(operator: ast.cmpop, left: ast.expr, right: ast.expr) -> int:
            label = getattr(right, "value", None)
            if isinstance(label, str) and isinstance(left, ast.Name):
                column = find_column(names[left.id][0], self.names)
                if column is None or not isinstance(operator, ast.Eq | ast.NotEq):
                    raise statement.error("a label can only be equal or unequal to a column")
                holds = self.column(Column(column, label))
                return holds if isinstance(operator, ast.Eq) else OPERATORS[ast.Not](graph, holds)
            node = operate(operator, build(left), build(right))
            if graph.kinds[node] & {"state"} or graph.kinds[node] >= {"time", "parameter"}:
                self.jumps[node] = statement
            return node

        def operate(operator: ast.AST, *args: int) -> int:
            if type(operator) not in OPERATORS:
                raise statement.error("the operators are + - * / ^, comparisons, and, or, not")
            return OPERATORS[type(operator)](graph, *args)

        def build(node: ast.expr) -> int:
            match node:
                case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                    return graph.constant(value)
                case ast.Name(id=key):
                    return self.meaning(names[key][0], statement, names[key][1])
                case ast.UnaryOp():
                    return operate(node.op, build(node.operand))
                case ast.BinOp():
                    return operate(node.op, build(node.left), build(node.right))
                case ast.BoolOp():
                    return reduce(lambda a, b: operate(node.op, a, b), map(build, node.values))
                case ast.Compare():
                    sides = [node.left, *node.comparators]
                    return reduce(graph.times, map(compare, node.ops, sides, sides[1:]))
                case ast.Call(func=ast.Name(id=key), keywords=[]):
                    name, at = names[key][0].removeprefix("np."), names[key][1]
                    if name not in FUNCTIONS:
                        raise statement.error(
                            str(unknown("function", name, list(FUNCTIONS), 40)), at
                        )
                    count, rule = FUNCTIONS[name]
                    if len(node.args) != count:
                        raise statement.error(
                            f"{name} takes {count} argument{'s' * (count > 1)}", at
                        )
                    return rule(graph, *map(build, node.args))
            raise statement.error("only numbers, names, arithmetic and functions are allowed")

        return build(tree)
