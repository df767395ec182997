"""How often 95% intervals cover the truth in small censored trials, and what substitution does."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import parser, print_table
from scipy import optimize, stats

import rvs_fast as rvs

TIMES, BETA = np.arange(4.0), np.array([3.0, -0.4, 0.0, -0.2])
APART, LOADINGS = np.abs(TIMES[:, None] - TIMES), np.vander(TIMES, 2, increasing=True)
SPREAD = np.array([0.8, 0.9, 1.0, 1.1])
UNSTRUCTURED = np.outer(SPREAD, SPREAD) * (0.3 + 0.7 * 0.5**APART)
# The term, the covariance, the variances in their order, and what is held.
MODELS = {
    "slopes": ("(1 + t | id)", LOADINGS @ np.diag([0.5, 0.08]) @ LOADINGS.T + 0.25 * np.eye(4),
               [0.5, 0.08, 0.25], None),
    "AR": ("ar(t | id)", np.exp(-0.4 * APART), [1.0], {"var(residual)": 0}),
    "unstructured": ("us(t | id)", UNSTRUCTURED, SPREAD**2, None),
}  # fmt: skip


def trial(model: str, n: int, share: float, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
    """On the log10 scale, with the limit below which that share of results is expected."""
    cov, t, arm = MODELS[model][1], np.tile(TIMES, n), np.repeat(np.arange(n) % 2, 4)
    mean, sd = np.column_stack([t**0, t, arm, t * arm]) @ BETA, np.sqrt(np.tile(cov.diagonal(), n))
    y = mean + (rng.standard_normal((n, 4)) @ np.linalg.cholesky(cov).T).ravel()
    limit = optimize.brentq(
        lambda v: stats.norm.cdf(v, mean[:8], sd[:8]).mean() - max(share, 1e-15), -20, 9
    )
    return pd.DataFrame({"id": np.repeat(range(n), 4), "t": t, "arm": arm, "y": y}), limit


def judge(model: str, built: rvs.CensoredLMM, reml: bool) -> list[float]:
    """Coverage of the fixed effects, of the variances and of the fixed effects by Kenward and
    Roger, and the error in t:arm. All NaN for a fit with no maximum or no standard errors."""
    _, _, variances, held = MODELS[model]
    fit = built.fit(reml=reml, fixed=held, threads=1)
    ends = fit.conf_int() if fit.converged else np.full((4, 2), np.nan)
    if np.isnan(ends[:4]).any():
        return [np.nan] * 4
    own = ends[np.char.startswith(fit.names, "var") & ~fit.fixed]
    adjusted = fit.conf_int(df="kenward-roger") if reml else ends
    pairs = (ends[:4], BETA), (own, variances), (adjusted[:4], BETA)
    covered = [
        ((lower <= truth) & (truth <= upper)).mean()
        for (lower, upper), truth in ((e.T, v) for e, v in pairs)
    ]
    return [*covered, fit.params[3] - BETA[3]]


def cell(model: str, n: int, share: float, samples: int, substitute: bool) -> np.ndarray:
    rng = np.random.default_rng([n, round(100 * share)])
    formula = f"y ~ t * arm + {MODELS[model][0]}"
    found = np.full((samples, 2, 4), np.nan)
    for k in range(samples):
        data, limit = trial(model, n, share, rng)
        try:
            if substitute:
                filled = (
                    data.y.where(data.y > limit, value) for value in (limit, limit - np.log10(2))
                )
                found[k] = [
                    judge(model, rvs.CensoredLMM(formula, data.assign(y=y)), True) for y in filled
                ]
            else:
                built = rvs.CensoredLMM(formula, data, lloq=limit)
                found[k] = [judge(model, built, reml) for reml in (True, False)]
        except rvs.InputError:  # such as a visit that is wholly censored
            continue
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=2000)
    arguments.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = arguments.parse_args()
    samples, sizes = (2, (40,)) if options.quick else (options.samples, (12, 20, 40, 100))
    warnings.simplefilter("ignore")
    cells = {}
    for model in options.models:
        rows = []
        for n, share in product(sizes, (0, 0.3, 0.5)):
            found = cells[model, n, share] = cell(model, n, share, samples, False)
            covered = 100 * np.nanmean(found, axis=0).ravel()[[0, 2, 1, 4, 5]]
            fitted = 100 * np.isfinite(found[:, 0, 0]).mean()
            rows.append(
                [f"{model}, {n}", f"{share:.0%}", *(f"{v:.1f}" for v in (*covered, fitted))]
            )
        print_table(
            [
                "model, subjects",
                "censored",
                "REML fixed",
                "by Kenward-Roger",
                "REML variances",
                "ML fixed",
                "ML variances",
                "fitted",
            ],
            rows,
        )
    if "slopes" in options.models:
        rows = []
        for n, share in product(sizes[-2:], (0.3, 0.5)):
            exact = np.nanmean(cells["slopes", n, share], axis=0)[0]
            filled = np.nanmean(cell("slopes", n, share, samples, True), axis=0)
            shown = (
                f"{100 * own[0]:.0f}, {100 * own[3] / BETA[3]:+.0f}%" for own in (exact, *filled)
            )
            rows.append([f"slopes, {n}", f"{share:.0%}", *shown])
        print_table(
            [
                "fixed effects' coverage, bias of t:arm",
                "censored",
                "REML",
                "the limit",
                "half the limit",
            ],
            rows,
        )


if __name__ == "__main__":
    main()
