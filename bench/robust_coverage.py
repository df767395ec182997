"""Coverage of 95% intervals when a Poisson regression is fitted to overdispersed counts."""

import numpy as np
from common import parser, print_table

import rvs_fast as rvs

TRUTH = np.array([1.0, 0.3, -0.4])
KINDS = {"from G": "scores", "from the Hessian": "hessian", "sandwich": "sandwich"}


def covers(seed: int, n: int = 500) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.5])
    y = rng.poisson(np.exp(x @ TRUTH) * rng.gamma(2, 0.5, n))
    result = rvs.maximize(lambda params: y * (x @ params) - np.exp(x @ params), np.zeros(3))
    intervals = [result.conf_int(kind=kind) for kind in KINDS.values()]
    intervals.append(np.array([result.score_interval(k) for k in range(3)]))
    return [(ends[:, 0] <= TRUTH) & (ends[:, 1] >= TRUTH) for ends in intervals]


def main() -> None:
    samples = 5 if parser(__doc__).parse_args().quick else 2000
    shares = 100 * np.mean([covers(seed) for seed in range(samples)], axis=0)
    rows = [
        [name, *row.round(1)]
        for name, row in zip([*KINDS, "score interval, no Hessian"], shares, strict=True)
    ]
    print_table(
        [f"% of {samples} samples", "intercept", "normal covariate", "binary covariate"], rows
    )


if __name__ == "__main__":
    main()
