"""Writes a system, with its derivatives, as the lists that src/rvs_fast/curves/machine.pxi runs."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.mixed.equations.graph import ONE, OPERATIONS, ZERO, Graph
from rvs_fast.mixed.equations.system import System
from rvs_fast.support.arrays import Floats

CODES = {name: code for code, name in enumerate(OPERATIONS)}
OBSERVED_FLOOR, HIDDEN_FLOOR = 1e-9, 1e-4  # the mean may take a state's logarithm
MOVING = frozenset(["state", "time"])


class Program(NamedTuple):
    """Results are lists of registers: values, then their derivatives in each predictor."""

    n_registers: int
    n_predictors: int
    n_columns: int
    n_states: int
    blocks: int
    time: int
    constants: Floats
    floors: Floats
    by_parameters: Any  # operations, by what they must be repeated for
    by_columns: Any
    to_rates: Any
    to_mean: Any
    mean: Any
    initial: Any
    rates: Any
    jacobian: Any
    matrix: Any  # empty unless the equations are linear


@lru_cache(32)
def compile_system(
    system: System, scales: tuple[float, ...], varying: tuple[int, ...], response: float
) -> Program:
    """A parameter is its scale times its predictor, and the mean is divided by `response`.

    A covariate that changes within a subject needs sensitivities of its own, so its coefficient is
    a further predictor, and itself a further column. `varying` gives the parameter of each.
    """
    g, n, n_own = Graph(), len(system.states), len(system.columns)
    predictors = [g.leaf("predictor", k) for k in range(len(scales) + len(varying))]
    columns = [g.leaf("column", k) for k in range(n_own + len(varying))]
    totals = predictors[: len(scales)]
    for k, owner in enumerate(varying):
        term = g.times(predictors[len(scales) + k], columns[n_own + k])
        totals[owner] = g.plus(totals[owner], term)
    leaves = {("parameter", k): g.times(g.constant(s), totals[k]) for k, s in enumerate(scales)}
    mean, *rest = g.copied(system.graph, [system.mean, *system.rates, *system.initial], leaves)
    mean, rates, initial = g.times(mean, g.constant(1 / response)), rest[:n], rest[n:]
    active = sorted(set(predictors) & set(g.needed(rest)))
    states = [g.leaf("state", k) for k in range(n * (1 + len(active)))]

    def seeds(predictor: int) -> dict[int, int]:
        first = n * (1 + active.index(predictor)) if predictor in active else len(states)
        return {predictor: ONE, **dict(zip(states[:n], states[first:], strict=False))}

    def with_derivatives(roots: list[int], among: list[int]) -> list[int]:
        return [*roots, *(slope for own in among for slope in g.derivatives(roots, seeds(own)))]

    by_state = [g.derivatives(rates, {state: ONE}) for state in states[:n]]
    jacobian = [column[i] for i in range(n) for column in by_state]
    inflow = g.copied(g, rates, {("state", k): ZERO for k in range(n)})
    matrix = [entry for i in range(n) for entry in (*jacobian[i * n : i * n + n], inflow[i])]
    is_linear = not any(g.kinds[entry] & MOVING for entry in matrix)
    results = {
        "mean": with_derivatives([mean], predictors),
        "initial": with_derivatives(initial, active),
        "rates": [] if is_linear else with_derivatives(rates, active),
        "jacobian": [] if is_linear else jacobian,
        "matrix": with_derivatives(matrix, active) if is_linear else [],
    }
    needed = g.needed(node for nodes in results.values() for node in nodes)
    constants = [node for node in needed if not g.kinds[node]]
    steps = [node for node in needed if g.arguments(node)]
    layout = [*constants, *predictors, *columns, g.leaf("time"), *states, *steps]
    register = {node: k for k, node in enumerate(layout)}

    def listed(nodes: list[int]) -> Any:
        rows = [
            [CODES[g.nodes[k][0]], *(register[j] for j in (k, *g.arguments(k), k, k)[:4])]
            for k in nodes
        ]
        return np.array(rows, np.int32).reshape(-1, 5)

    def moving(roots: list[int]) -> Any:
        return listed([k for k in g.needed(roots) if g.arguments(k) and g.kinds[k] & MOVING])

    return Program(
        len(layout),
        len(predictors),
        len(columns),
        n,
        1 + len(active),
        register[g.leaf("time")],
        np.array([g.value(node) for node in constants], float),
        np.where(np.isin(states[:n], g.needed([mean])), OBSERVED_FLOOR, HIDDEN_FLOOR),
        listed([k for k in steps if g.kinds[k] == {"predictor"}]),
        listed([k for k in steps if "column" in g.kinds[k] and not g.kinds[k] & MOVING]),
        moving(results["rates"] + results["jacobian"]),
        moving(results["mean"]),
        *(np.array([register[node] for node in nodes], np.int32) for nodes in results.values()),
    )
