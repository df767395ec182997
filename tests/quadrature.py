"""The exact likelihood of a study with one or two random effects, and its nearest maximum.

Nothing here shares code with the library. The coordinates are the three fixed effects, the lower
triangle of Cholesky's factor of the effects' covariance, and the root of any further variance.
In those, a maximum on a bound is an ordinary one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_expit, log_ndtr, logsumexp

LOG_2PI = np.log(2 * np.pi)
REACH = 40  # in the posterior's deviations at its mode; a skewed one has so long a tail
STEP = 0.01  # of the differences, in standard errors


class Maximum(NamedTuple):
    loglike: float
    params: np.ndarray
    se: np.ndarray


def log_between(lower, upper):
    near, far = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    return near + np.log1p(-np.exp(far - near))


def bends(function, x, steps):
    """The value, the gradient and minus the Hessian, by central differences."""
    moves, here = np.diag(steps), function(x)
    up = np.array([function(x + move) for move in moves])
    down = np.array([function(x - move) for move in moves])
    single = 2 * here - up - down
    matrix = np.diag(single)
    for j, k in zip(*np.tril_indices(len(x), -1), strict=True):
        pair = 2 * here - function(x + moves[j] + moves[k]) - function(x - moves[j] - moves[k])
        matrix[j, k] = matrix[k, j] = (pair - single[j] - single[k]) / 2
    return here, (up - down) / (2 * steps), matrix / np.outer(steps, steps)


class Exact:
    """A trapezoid rule with this many nodes on each axis, laid about each subject's mode."""

    def __init__(self, study, nodes):
        data = study.data
        self.study = study
        self.subject = data.id.to_numpy()
        self.starts = np.flatnonzero(np.diff(self.subject, prepend=-1))
        self.weights = data.w.to_numpy()[self.starts] if "w" in data else np.ones(len(self.starts))
        self.fixed = np.column_stack([np.ones(len(data)), data.t, data.x])
        self.q = study.n_effects
        self.triangle = np.tril_indices(self.q)
        self.end = 3 + len(self.triangle[0])
        self.modes = np.zeros((len(self.starts), self.q))
        even, step = np.linspace(-1, 1, nodes, retstep=True)
        stretch = np.arcsinh(REACH / 2)
        grid = stretch * np.stack(np.meshgrid(*[even] * self.q), axis=-1).reshape(-1, self.q)
        self.nodes = 2 * np.sinh(grid)
        self.log_cells = np.log(2 * np.cosh(grid) * stretch * step).sum(axis=1)

    def root(self, x):
        root = np.zeros((self.q, self.q))
        root[self.triangle] = x[3 : self.end]
        return root

    def natural(self, x):
        cov = self.root(x) @ self.root(x).T
        return np.concatenate([x[:3], cov[self.triangle], x[self.end :] ** 2])

    def coordinates(self, params):
        cov = self.root(params) + np.tril(self.root(params), -1).T
        root = np.linalg.cholesky(cov + 1e-12 * (1 + cov.max()) * np.identity(self.q))
        return np.concatenate([params[:3], root[self.triangle], np.sqrt(params[self.end :])])

    def row_logs(self, x, eta):
        """Rows by nodes."""
        data, family = self.study.data, self.study.family
        y = data.y.to_numpy()[:, None]
        if family == "binomial":
            n = self.study.trials
            ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
            return ways + n * log_expit(eta) - (n - y) * eta
        if family == "normal":
            sd, upper = abs(x[-1]), data.upper.to_numpy()[:, None]
            hidden = (y < upper)[:, 0]
            z = (y - eta) / sd
            logs = -(z**2 + LOG_2PI) / 2 - np.log(sd)
            logs[hidden] = log_between(z[hidden], (upper[hidden] - eta[hidden]) / sd)
            return logs
        mean = np.exp(np.minimum(eta, 300))
        if family == "poisson" or abs(x[-1]) < 1e-6:
            return y * eta - mean - gammaln(y + 1)
        size = x[-1] ** -2
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1) - y * np.log(size)
        return ways + y * eta - (y + size) * np.log1p(mean / size)

    def joint(self, x, u):
        """The log-density of each subject's rows and standard effects, at its own nodes `u`."""
        loadings = self.fixed[:, : self.q] @ self.root(x)
        eta = (self.fixed @ x[:3])[:, None] + (u[self.subject] @ loadings[:, :, None])[..., 0]
        rows = np.add.reduceat(self.row_logs(x, eta), self.starts)
        return rows - ((u**2).sum(axis=2) + self.q * LOG_2PI) / 2

    def precision_at_modes(self, x):
        """Moves the modes by Newton's method, with the best of several lengths for each step."""
        loadings = self.fixed[:, : self.q] @ self.root(x)
        products = loadings[:, :, None] * loadings[:, None]
        lengths, nudge = np.append(0.3 ** np.arange(20), 0), 1e-3
        for _ in range(200):
            eta = self.fixed @ x[:3] + (self.modes[self.subject] * loadings).sum(axis=1)
            down, here, up = self.row_logs(x, eta[:, None] + [-nudge, 0, nudge]).T
            slopes, curvatures = (up - down) / (2 * nudge), (2 * here - up - down) / nudge**2
            gradient = np.add.reduceat(slopes[:, None] * loadings, self.starts) - self.modes
            precision = np.add.reduceat(curvatures.clip(0)[:, None, None] * products, self.starts)
            precision += np.identity(self.q)
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            if (step * gradient).sum(axis=1).max() < 1e-3:
                break
            trials = self.modes[:, None] + lengths[:, None] * step[:, None]
            best = np.nan_to_num(self.joint(x, trials), nan=-np.inf).argmax(axis=1)
            self.modes = trials[np.arange(len(best)), best]
        return precision

    def loglike(self, x):
        scales = np.linalg.inv(np.linalg.cholesky(self.precision_at_modes(x)))
        terms = self.joint(x, self.modes[:, None] + self.nodes @ scales) + self.log_cells
        terms = np.nan_to_num(terms, nan=-np.inf)
        return self.weights @ (logsumexp(terms, axis=1) + np.linalg.slogdet(scales)[1])

    def measured_information(self, x):
        seen = np.flatnonzero(self.study.data.y == self.study.data.upper)
        fixed, subject = self.fixed[seen], self.subject[seen]
        loadings = fixed[:, : self.q] @ self.root(x)
        cov = loadings @ loadings.T * np.equal.outer(subject, subject)
        cov += x[-1] ** 2 * np.identity(len(seen))
        return (fixed.T * self.weights[subject]) @ np.linalg.solve(cov, fixed)

    def _steps(self, x):
        probes = 1e-4 * np.diag(np.maximum(np.abs(x), 1))
        for _ in range(2):
            here = self.loglike(x)
            falls = [2 * here - self.loglike(x + move) - self.loglike(x - move) for move in probes]
            probes *= np.minimum(STEP / np.sqrt(np.abs(falls) + 1e-300), 50)
        return probes.diagonal()

    def maximum(self, params):
        """One Newton step from estimates that are near it. None unless the Hessian is definite."""
        x = self.coordinates(params)
        steps = self._steps(x)
        value, gradient, information = bends(self.loglike, x, steps)
        if self.study.reml:  # the criterion of docs/method.md
            censored = information[:3, :3] - self.measured_information(x)

            def term(at):
                _, log_determinant = np.linalg.slogdet(self.measured_information(at) + censored)
                return (3 * LOG_2PI - log_determinant) / 2

            added = bends(term, x, steps)
            value, gradient, information = (
                value + added[0],
                gradient + added[1],
                information + added[2],
            )
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
            return None
        cov = np.linalg.inv(information)
        step = cov @ gradient
        turn = (
            np.array([self.natural(x + e) - self.natural(x - e) for e in np.identity(len(x))]) / 2
        )
        se = np.sqrt((turn.T @ cov @ turn).diagonal())
        return Maximum(value + step @ gradient / 2, self.natural(x + step), se)
