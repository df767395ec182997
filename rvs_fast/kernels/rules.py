"""Tables of quadrature rules, in the layouts that the kernels read."""

from functools import cache

import numpy as np

from rvs_fast.support.arrays import Floats

Rules = tuple[tuple[int, Floats], ...]

# Nodes along one axis, by the number of random effects.
FACTOR_ORDERS = {
    1: (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 600, 1000, 1600, 2600, 4200),
    2: (3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 34, 44, 58),
    3: (3, 4, 5, 6, 7, 9, 11, 14, 18),
}
# Three in a row must agree, and include an odd one. Even rules have no node at the centre, so they
# all give one half for a steep edge anywhere near it.
LATENT_ORDERS = {
    1: (6, 8, 11, 16, 23, 32, 47, 64, 95, 128, 191, 256),
    2: (4, 5, 6, 8, 11, 15, 20, 27, 40, 55),
    3: (3, 4, 5, 6, 7),
    4: (3, 4),
    5: (3, 4),
}
# Those that follow them in a fit's finer repeat. Until then, a small rule and one correction by a
# lattice cost less.
FURTHER_ORDERS = {3: (9, 11, 13, 16, 19), 4: (5, 6, 7, 8, 9, 10)}
HIGHEST_HERMITE, DENSE_REACH = 256, 4.0
CHAIN_ORDERS = (8, 16, 24, 32, 40, 48, 64, 96, 128, 192, 256)


@cache
def hermite(order: int) -> tuple[Floats, Floats]:
    """Nodes for the standard normal, and the orthogonal matrix of its polynomials there.

    Row 0 is the square roots of the weights. The recurrence keeps the tiny outer ones accurate.
    """
    roots = np.sqrt(np.arange(order))
    nodes = np.linalg.eigvalsh(np.diag(roots[1:], -1))
    nodes = (nodes - nodes[::-1]) / 2
    values = np.ones((order, order))
    values[1] = nodes
    for n in range(2, order):
        values[n] = (nodes * values[n - 1] - roots[n - 1] * values[n - 2]) / roots[n]
    return nodes, values / np.sqrt((values**2).sum(axis=0))


@cache
def lobatto(order: int) -> Floats:
    """The Gauss-Lobatto rule on [0, 1]: a row of nodes, one of weights, and the weights that give
    a function's two highest Legendre coefficients."""
    from numpy.polynomial import Legendre

    highest = Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], np.sort(highest.deriv().roots().real), [1.0]])
    weights = 1 / (order * (order - 1) * highest(nodes) ** 2)
    coefficients = np.linalg.inv(np.polynomial.legendre.legvander(nodes, order - 1))
    return np.vstack([(nodes + 1) / 2, weights, coefficients[-2:]])


def _padded(table: Floats, lanes: int) -> Floats:
    return np.pad(table, [(0, 0), (0, -table.shape[1] % lanes)])


def _axis(order: int) -> tuple[Floats, Floats]:
    """Nodes for the standard normal, and their weights' logarithms. Past Gauss-Hermite's highest
    order they are a trapezoid rule's: dense near the mode for a steep edge, and sparse far off."""
    if order <= HIGHEST_HERMITE:
        nodes, polynomials = hermite(order)
        return nodes, 2 * np.log(polynomials[0])
    end = np.arcsinh(3 * np.sqrt(order) / DENSE_REACH)
    even, step = np.linspace(-end, end, order, retstep=True)
    nodes = DENSE_REACH * np.sinh(even)
    return nodes, np.log(DENSE_REACH * np.cosh(even) * step / np.sqrt(2 * np.pi)) - nodes**2 / 2


def _factor_table(order: int, rank: int, lanes: int) -> Floats:
    """A row for each coordinate, then log(weight) + |node|^2 / 2."""
    nodes, own = _axis(order)
    grid = np.indices([order] * rank).reshape(rank, -1)
    log_weights = own[grid].sum(axis=0)
    radii = (nodes[grid] ** 2).sum(axis=0)
    # The grid's corners lie beyond what the rule can resolve anyway.
    kept = radii <= 1.3 * nodes[-1] ** 2 + 16
    table = _padded(np.vstack([nodes[grid], log_weights + radii / 2])[:, kept], lanes)
    table[-1, kept.sum() :] = -1e4
    return np.ascontiguousarray(table)


def _chain_table(order: int, lanes: int) -> Floats:
    """Nodes, root weights, then the matrices to Hermite coefficients and back, even before odd.

    Only the positive nodes enter the matrices; the first two rows list those, then their mirrors.
    """
    nodes, polynomials = hermite(order)
    half = order // 2
    positive, even, odd = nodes[None, half:], polynomials[::2, half:], polynomials[1::2, half:]
    blocks = [
        np.hstack([_padded(positive, lanes), _padded(-positive, lanes)]),
        np.hstack([_padded(even[:1], lanes)] * 2),
        *(_padded(matrix, lanes) for matrix in (even.T, odd.T, even, odd)),
    ]
    return np.concatenate([block.ravel() for block in blocks]).reshape(-1, blocks[0].shape[1])


@cache
def rules_for(n_random: int, has_ar: bool, lanes: int) -> Rules:
    """A linear model's rules, from coarse to fine; none where the lattice must do the work."""
    if has_ar:
        return () if n_random else tuple((k, _chain_table(k, lanes)) for k in CHAIN_ORDERS)
    return tuple((k, _factor_table(k, n_random, lanes)) for k in FACTOR_ORDERS.get(n_random, ()))


@cache
def latent_rules(n_random: int, lanes: int, is_repeat: bool) -> tuple[Floats, ...]:
    """The first is for far from the maximum. Past the last, the lattice does the work."""
    if not n_random:
        return (np.where(np.arange(lanes), -1e4, 0.0)[None],)
    orders = LATENT_ORDERS.get(n_random, (2, 3))
    if is_repeat:
        orders += FURTHER_ORDERS.get(n_random, ())
    return tuple(_factor_table(order, n_random, lanes) for order in orders)
