"""Arithmetic as a graph in which equal expressions are one node, and its derivatives."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from rvs_fast.errors import InputError
from rvs_fast.limits import MAX_OPERATIONS

# In the order of the kernel's codes.
OPERATIONS: dict[str, Callable[..., float]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "scale": lambda a, b: a * b if a and b else 0.0,  # a zero outweighs infinity and NaN
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "power": math.pow,
    "less": lambda a, b: float(a < b),
    "select": lambda condition, a, b: a if condition else b,
    "pnorm": lambda a: math.erfc(-a / math.sqrt(2)) / 2,
    "sin": math.sin,
    "cos": math.cos,
    "log1p": math.log1p,
    "expm1": math.expm1,
    "lgamma": math.lgamma,
    "digamma": lambda a: (math.lgamma(a * (1 + 1e-5)) - math.lgamma(a * (1 - 1e-5))) / (2e-5 * a),
}
ZERO, ONE = 0, 1
MOST_FACTORS = 16  # a whole power up to here is a product, which suits a negative base


class Graph:
    """A node is a number, and its arguments come before it. A leaf is a kind and a value."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.kinds: list[frozenset[str]] = []  # of the leaves that each node depends on
        self._known: dict[tuple[Any, ...], int] = {}
        self.constant(0), self.constant(1)

    def _node(self, key: tuple[Any, ...], kinds: frozenset[str]) -> int:
        if key not in self._known:
            if len(self.nodes) > MAX_OPERATIONS:
                raise InputError(
                    f"the model and its derivatives take more than {MAX_OPERATIONS} operations"
                )
            self._known[key] = len(self.nodes)
            self.nodes.append(key)
            self.kinds.append(kinds)
        return self._known[key]

    def constant(self, value: float) -> int:
        return self._node(("constant", float(value)), frozenset())

    def leaf(self, kind: str, place: int = 0) -> int:
        return self._node((kind, place), frozenset([kind]))

    def value(self, node: int) -> float | None:
        return self.nodes[node][1] if self.nodes[node][0] == "constant" else None

    def arguments(self, node: int) -> tuple[int, ...]:
        return self.nodes[node][1:] if self.nodes[node][0] in OPERATIONS else ()

    def apply(self, name: str, *args: int) -> int:
        kinds = frozenset().union(*(self.kinds[k] for k in args))
        if not kinds:
            try:
                return self.constant(OPERATIONS[name](*map(self.value, args)))
            except (ArithmeticError, ValueError):
                return self.constant(math.nan)
        args = tuple(sorted(args)) if name in ("add", "multiply", "scale") else args
        simpler = self._simplified(name, *args)
        return self._node((name, *args), kinds) if simpler is None else simpler

    def _simplified(self, name: str, a: int, b: int = -1, c: int = -1) -> int | None:
        if name in ("multiply", "divide", "scale") and a == ZERO:
            return ZERO
        if (name, a) in (("add", ZERO), ("multiply", ONE), ("scale", ONE)):
            return b
        if (name, b) in (("subtract", ZERO), ("divide", ONE), ("power", ONE)):
            return a
        if name == "select" and (b == c or not self.kinds[a]):
            return b if self.value(a) else c
        whole = self.value(b) if name == "power" else None
        if whole is None or not (abs(whole) <= MOST_FACTORS and whole % 1 == 0):
            return None
        if whole <= 0:
            return self.over(ONE, self.apply(name, a, self.constant(-whole))) if whole else ONE
        half = self.apply(name, a, self.constant(whole // 2))
        return self.times(self.times(half, half), a if whole % 2 else ONE)

    def plus(self, a: int, b: int) -> int:
        return self.apply("add", a, b)

    def minus(self, a: int, b: int) -> int:
        return self.apply("subtract", a, b)

    def times(self, a: int, b: int) -> int:
        return self.apply("multiply", a, b)

    def over(self, a: int, b: int) -> int:
        return self.apply("divide", a, b)

    def needed(self, roots: Iterable[int]) -> list[int]:
        """These and all that they depend on, in order."""
        found, waiting = set(), list(roots)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self.arguments(node)
        return sorted(found)

    def leaves(self, roots: Iterable[int], kind: str) -> set[int]:
        """The places of the leaves of one kind on which these depend."""
        return {self.nodes[k][1] for k in self.needed(roots) if self.nodes[k][0] == kind}

    def copied(self, source: "Graph", roots: list[int], leaves: Mapping[Any, int]) -> list[int]:
        """Copies nodes of a graph, which may be this one, with some leaves replaced."""
        new: dict[int, int] = {}
        for node in source.needed(roots):
            key = source.nodes[node]
            if key[0] in OPERATIONS:
                new[node] = self.apply(key[0], *(new[k] for k in key[1:]))
            else:
                new[node] = leaves[key] if key in leaves else self._node(key, source.kinds[node])
        return [new[root] for root in roots]

    def derivatives(self, roots: list[int], seeds: Mapping[int, int]) -> list[int]:
        """The roots' derivatives, given the derivatives of some leaves. Forward, so a branch not
        taken has no effect."""
        slopes = dict(seeds)
        for node in self.needed(roots):
            given = [slopes.get(k, ZERO) for k in self.arguments(node)]
            if any(given):
                slopes[node] = self._chain(node, *given)
        return [slopes.get(root, ZERO) for root in roots]

    def _chain(self, node: int, da: int, db: int = ZERO, dc: int = ZERO) -> int:
        """A function that has levelled off passes on no slope, even an infinite one. So a curve
        in log(dose) has derivatives at a dose of 0."""
        name, a, b, *_ = (*self.nodes[node], ZERO)
        plus, times, over, apply = self.plus, self.times, self.over, self.apply
        scale = partial(apply, "scale")
        if name in ("add", "subtract"):
            return apply(name, da, db)
        if name in ("multiply", "scale"):
            return plus(apply(name, da, b), apply(name, a, db))
        if name == "divide":
            return scale(self.minus(da, scale(node, db)), over(ONE, b))
        if name == "select":
            return apply("select", a, db, dc)
        if name == "power":  # at a base of zero, its logarithm and its inverse must not count
            logarithm = apply("select", apply("less", ZERO, a), apply("log", a), ZERO)
            by_base = times(b, apply("power", a, self.minus(b, ONE)))
            return plus(scale(by_base, da), times(times(node, logarithm), db))
        half = self.constant(0.5)
        rates: dict[str, Callable[[], int]] = {
            "exp": lambda: node,
            "log": lambda: over(ONE, a),
            "sqrt": lambda: over(half, node),
            "less": lambda: ZERO,
            "sin": lambda: apply("cos", a),
            "cos": lambda: self.minus(ZERO, apply("sin", a)),
            "pnorm": lambda: self.normal_density(a),
            "log1p": lambda: over(ONE, plus(ONE, a)),
            "expm1": lambda: apply("exp", a),
            "lgamma": lambda: apply("digamma", a),
        }
        return scale(rates[name](), da)

    def normal_density(self, a: int) -> int:
        bell = self.apply("exp", self.times(self.constant(-0.5), self.times(a, a)))
        return self.times(self.constant(1 / math.sqrt(2 * math.pi)), bell)
