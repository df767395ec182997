"""Time and memory against the number of subjects and threads, and over many fits."""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from common import fastest, paper_model, parser, print_table, seconds

import rvs_fast as rvs


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(design: str, n: int) -> tuple[float, float, float, float, float]:
    """Runs in a fresh process, so that its peak memory is this size's alone."""
    paper_model(design).fit()
    floor, data = peak_megabytes(), rvs.simulate_paper(design, n)
    built = []
    building = seconds(lambda: built.append(paper_model(design, data)))
    fit = built[0].fit
    one, two = fastest(
        partial(fit, threads=1),
        partial(fit, threads=2),
        rounds=max(min(10**5 // n, 9), 1 + (n < 10**6)),
    )
    return building, one, two, peak_megabytes(), peak_megabytes() - floor


def growth_over_fits(count: int) -> float:
    """In megabytes, after a tenth of the fits have warmed the allocator."""
    for k in range(count + count // 10):
        if k == count // 10:
            before = peak_megabytes()
        design = ("ar", "re")[k % 2]
        data = rvs.simulate_paper(design, 30, seed=k % 50)
        paper_model(design, data).fit().to_dict()
    return peak_megabytes() - before


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    sizes, fits, rows = ((200,), 20, []) if quick else ((10**4, 10**5, 10**6), 10_000, [])
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for design in ("ar", "re"):
            for n in sizes:
                building, one, two, peak, added = pool.submit(measure, design, n).result()
                rows.append(
                    [
                        design,
                        n,
                        *(f"{t:.3g}" for t in (building, one, one / two)),
                        f"{peak:.0f}",
                        f"{added:.0f}",
                    ]
                )
        header = [
            "model",
            "subjects",
            "build, s",
            "fit on one thread, s",
            "two threads, times faster",
        ]
        print_table([*header, "peak MB", "MB above start-up"], rows)
        print(
            f"Peak memory grew by {pool.submit(growth_over_fits, fits).result():.1f} MB over "
            f"{fits} fits."
        )


if __name__ == "__main__":
    main()
