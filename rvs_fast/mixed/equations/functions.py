"""The functions and operators of a model's text, in the graph's own operations."""

import ast
import math
from collections.abc import Callable
from typing import Any

from rvs_fast.mixed.equations.graph import ONE, ZERO, Graph

Rule = Callable[..., int]


def _plain(name: str) -> Rule:
    return lambda g, *args: g.apply(name, *args)


def _logarithm(base: float) -> Rule:
    return lambda g, a: g.times(g.apply("log", a), g.constant(1 / math.log(base)))


def _expit(g: Graph, a: int) -> int:
    """The logistic function, through a negative exponent, which cannot overflow."""
    small = g.apply("exp", g.minus(ZERO, _absolute(g, a)))
    return g.over(g.apply("select", g.apply("less", a, ZERO), small, ONE), g.plus(ONE, small))


def _absolute(g: Graph, a: int) -> int:
    return _larger(g, a, g.minus(ZERO, a))


def _larger(g: Graph, a: int, b: int) -> int:
    return g.apply("select", g.apply("less", a, b), b, a)


def _smaller(g: Graph, a: int, b: int) -> int:
    return g.apply("select", g.apply("less", b, a), b, a)


def _differs(g: Graph, a: int, b: int) -> int:
    return g.plus(g.apply("less", a, b), g.apply("less", b, a))


def _logit(g: Graph, a: int) -> int:
    return g.apply("log", g.over(a, g.minus(ONE, a)))


def _tanh(g: Graph, a: int) -> int:
    return g.minus(g.times(g.constant(2), _expit(g, g.plus(a, a))), ONE)


# Each with its number of arguments.
FUNCTIONS: dict[str, tuple[int, Rule]] = {
    **{name: (1, _plain(name)) for name in ("exp", "log", "sqrt", "sin", "cos", "pnorm")},
    **{name: (1, _plain(name)) for name in ("log1p", "expm1", "lgamma")},
    "log10": (1, _logarithm(10)),
    "log2": (1, _logarithm(2)),
    "tan": (1, lambda g, a: g.over(g.apply("sin", a), g.apply("cos", a))),
    "tanh": (1, _tanh),
    "abs": (1, _absolute),
    "dnorm": (1, Graph.normal_density),
    "pow": (2, _plain("power")),
    **dict.fromkeys(("expit", "plogis"), (1, _expit)),
    **dict.fromkeys(("logit", "qlogis"), (1, _logit)),
    "min": (2, _smaller),
    "pmin": (2, _smaller),
    "max": (2, _larger),
    "pmax": (2, _larger),
    **dict.fromkeys(("where", "ifelse"), (3, _plain("select"))),
}
OPERATORS: dict[Any, Rule] = {
    ast.Add: Graph.plus,
    ast.Sub: Graph.minus,
    ast.Mult: Graph.times,
    ast.Div: Graph.over,
    ast.Pow: _plain("power"),
    ast.UAdd: lambda g, a: a,
    ast.USub: lambda g, a: g.minus(ZERO, a),
    ast.Not: lambda g, a: g.apply("select", a, ZERO, ONE),
    ast.And: lambda g, a, b: g.apply("select", a, g.apply("select", b, ONE, ZERO), ZERO),
    ast.Or: lambda g, a, b: g.apply("select", a, ONE, g.apply("select", b, ONE, ZERO)),
    ast.Lt: _plain("less"),
    ast.Gt: lambda g, a, b: g.apply("less", b, a),
    ast.LtE: lambda g, a, b: g.minus(ONE, g.apply("less", b, a)),
    ast.GtE: lambda g, a, b: g.minus(ONE, g.apply("less", a, b)),
    ast.NotEq: _differs,
    ast.Eq: lambda g, a, b: g.minus(ONE, _differs(g, a, b)),
}
