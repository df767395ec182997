"""Reference distributions for the fixed effects. docs/method.md derives them."""

import math
from dataclasses import dataclass

import numpy as np

from rvs_fast.engine.inference.covariance import Maximum, definite_inverse
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.surface import Surface
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.mixed.structures.base import square_root
from rvs_fast.support.arrays import Floats

METHODS = ("satterthwaite", "kenward-roger", "kenward-roger-expected", "normal")
LEAST_DF = 1.0  # the approximation has no meaning below it
BATCH = 2**22  # numbers


@dataclass(frozen=True)
class Degrees:
    """The normal reference, which the others refine."""

    cov: Floats

    def df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom of each row's contrast."""
        return np.full(len(contrasts), np.inf)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """What multiplies the Wald F of these rows together, and its denominator's df."""
        return 1.0, math.inf


@dataclass(frozen=True)
class Satterthwaite(Degrees):
    plain: Floats  # the covariance if the other parameters were known
    slopes: Floats  # its change along each of their independent standard errors

    def df(self, contrasts: Floats) -> Floats:
        variance = (contrasts @ self.plain * contrasts).sum(axis=1)
        spread = np.zeros(len(contrasts))
        for slope in self.slopes:
            spread += (contrasts @ slope * contrasts).sum(axis=1) ** 2
        with np.errstate(all="ignore"):
            return np.maximum(np.where(spread == 0, np.inf, 2 * variance**2 / spread), LEAST_DF)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Fai and Cornelius's F has the mean of the independent rows' squared t."""
        df = self.df(np.linalg.eigh(contrasts @ self.plain @ contrasts.T)[1].T @ contrasts)
        if len(df) == 1 or np.isinf(df).all() or (df <= 2).any():
            return 1.0, float(max(df.min(), 2 * (len(df) > 1)))
        excess = (2 / (df - 2)).sum()
        return 1.0, float(2 + 2 * len(df) / excess)


@dataclass(frozen=True)
class KenwardRoger(Satterthwaite):
    def joint(self, contrasts: Floats) -> tuple[float, float]:
        q = len(contrasts)
        shares = np.linalg.solve(
            contrasts @ self.plain @ contrasts.T, contrasts @ self.slopes @ contrasts.T
        )
        first = float((np.trace(shares, axis1=1, axis2=2) ** 2).sum())
        second = float(np.einsum("aij,aji->", shares, shares))
        if q == 1 or not second:
            return 1.0, float(self.df(contrasts[:1])[0])
        spread = (first + 6 * second) / (2 * q)
        g = ((q + 1) * first - (q + 4) * second) / ((q + 2) * second)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) * spread / (3 * q + 2 * (1 - g))
        ratio = (1 + c1) / ((1 - c2) ** 2 * (1 - c3)) * (1 - second / q) ** 2
        df = 4 + (q + 2) / (ratio - 1)
        return (
            (float((1 - second / q) * df / (df - 2)), float(df)) if df > 2 else (math.nan, math.nan)
        )


@dataclass(frozen=True)
class BellMcCaffrey(Degrees):
    """Satterthwaite's for the CR2 sandwich, from two matrices for each subject."""

    own: Floats
    shared: Floats
    counts: Floats

    def df(self, contrasts: Floats) -> Floats:
        step, found = max(BATCH // self.own[:, 0].size, 1), [np.empty(0)]
        for part in (contrasts[first : first + step] for first in range(0, len(contrasts), step)):
            own = np.einsum("ca,sab,cb->cs", part, self.own, part)
            shared = np.einsum("sab,cb->csa", self.shared, part)
            lengths = (shared**2).sum(axis=2)
            products = np.einsum("csa,csb,s->cab", shared, shared, self.counts)
            squares = (own**2 - 2 * own * lengths) @ self.counts + (products**2).sum(axis=(1, 2))
            with np.errstate(all="ignore"):
                found.append(((own - lengths) @ self.counts) ** 2 / squares)
        return np.maximum(np.concatenate(found), LEAST_DF)


def variance_slopes(maximum: Maximum, surface: Surface | None) -> tuple[Floats, Floats]:
    """The fixed effects' covariance given the rest, and its slopes, by differences of their
    information. They move along with the rest as their joint covariance has it."""
    coordinates, x, joint = maximum.coordinates, maximum.point.x, maximum.hessian_inverse
    assert isinstance(coordinates, ModelCoordinates)
    source = surface or maximum.problem().objective
    assert isinstance(source, Surface | ModelObjective)
    p, step = coordinates.n_linear, source.information_step
    to_natural, directions = (
        maximum.jacobian[: coordinates.layout.n_fixed, :p],
        coordinates.directions,
    )

    def cov_at(at: Floats) -> Floats:
        information = source.linear_information(coordinates.params(at))
        return to_natural @ definite_inverse(directions.T @ information @ directions) @ to_natural.T

    with np.errstate(all="ignore"):
        plain, slopes = cov_at(x), []
        if not np.isfinite(joint).all():
            return plain, np.full((1, *plain.shape), np.nan)
        root = square_root(joint[p:, p:])
        moves = np.zeros((len(root), len(x)))
        moves[:, maximum.kept] = step * np.linalg.lstsq(root, joint[p:], rcond=1e-15)[0]
        for move, fits in zip(moves, coordinates.contains(x + moves), strict=True):
            moved = np.clip(x + move if fits else x - move, coordinates.lower, coordinates.upper)
            slopes.append((cov_at(moved) - plain) / step)
    return plain, np.array(slopes).reshape(len(slopes), *plain.shape)
