"""mvn_logprob against SciPy at equal error, and how often its error estimate holds.

The boxes have one-factor correlations, so quadrature gives the truth; neither method uses that.
"""

import sys
from functools import partial

import numpy as np
from common import ROOT, fastest, parser, print_table
from scipy.stats import multivariate_normal

import rvs_fast as rvs

sys.path.append(str(ROOT / "tests"))
from oracles import one_factor_cov, one_factor_logprob, random_box


def ours(boxes: list, rtol: float) -> np.ndarray:
    return np.array([rvs.mvn_logprob(*box, rtol=rtol, seed=k) for k, box in enumerate(boxes)])


def theirs(boxes: list, tolerances: np.ndarray) -> np.ndarray:
    """SciPy's tolerance is absolute, so it is told each true probability."""
    return np.log(
        [
            multivariate_normal.cdf(
                upper, cov=cov, lower_limit=lower, abseps=tolerance, releps=0, rng=k
            )
            for k, ((lower, upper, cov), tolerance) in enumerate(
                zip(boxes, tolerances, strict=True)
            )
        ]
    )


def draw(size: int, count: int, depth: float = 0.0) -> tuple[list, np.ndarray]:
    rng = np.random.default_rng(size)
    drawn = [random_box(rng, size, depth) for _ in range(count)]
    truth = np.array([one_factor_logprob(*box, nodes=801) for box in drawn])
    return [(lower, upper, one_factor_cov(loadings)) for lower, upper, loadings in drawn], truth


def speed_row(size: int, count: int, rtol: float) -> list[object]:
    boxes, truth = draw(size, count)

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - truth) ** 2)))

    rival = partial(theirs, boxes, rtol * np.exp(truth))
    their_error, our_rtol = error(rival()), 4 * rtol
    while (our_error := error(ours(boxes, our_rtol))) > their_error:
        our_rtol /= 1.3
    stacked = [np.array(part) for part in zip(*boxes, strict=True)]
    batch = partial(rvs.mvn_logprob, *stacked, rtol=our_rtol, seed=np.arange(count), threads=1)
    slow, single, batched = fastest(rival, partial(ours, boxes, our_rtol), batch, rounds=3) / count
    errors = f"{their_error:.1e}", f"{our_error:.1e}"
    return [size, *errors, f"{1e3 * slow:.3g}", f"{slow / single:.0f}", f"{slow / batched:.0f}"]


def coverage(size: int, count: int, depth: float) -> str:
    boxes, truth = draw(size, count, depth)
    stacked = [np.array(part) for part in zip(*boxes, strict=True)]
    values, errors = rvs.mvn_logprob(*stacked, seed=np.arange(count), return_error=True)
    return f"{100 * np.mean(np.abs(values - truth) <= errors):.1f}%"


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    sizes, count = ((5,), 5) if quick else ((5, 10, 20), 40)
    header = [
        "dimensions",
        "SciPy's rms error",
        "ours",
        "SciPy's ms a box",
        "times faster, one call a box",
        "batched",
    ]
    print_table(header, [speed_row(size, count, rtol) for size in sizes for rtol in (1e-3, 1e-4)])
    sizes = (3,) if quick else (2, 3, 5, 10, 20, 50)
    rows = [
        [name, *(coverage(size, 10 * count, depth) for size in sizes)]
        for name, depth in (("central", 0), ("tail", 5))
    ]
    print_table(["errors within the estimate", *(f"{size} dimensions" for size in sizes)], rows)


if __name__ == "__main__":
    main()
