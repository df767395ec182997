"""Prints the single-machine speed ratios, each from jobs timed in turn in one run."""

from collections.abc import Callable

import jobs
from common import average, fastest, parser, print_table

import rvs_fast as rvs


def compare(
    label: str, named: dict[str, jobs.Job], rounds: int, repeats: int = 1, timer: Callable = fastest
) -> list[list[object]]:
    """Against the first job. Short jobs get `repeats` tries in each round."""
    first, *others = named.values()
    times = timer(first, *others * repeats, rounds=rounds)
    base, rest = times[0], times[1:].reshape(repeats, -1).min(axis=0)
    against, *names = named
    return [
        [f"{label}: {name}", f"{1e3 * time:.3g}", f"{against}, {1e3 * base:.3g}",
         f"1/{base / time:.3g}" if time < 0.7 * base else f"{time / base:.2f}"]
        for name, time in zip(names, rest, strict=True)
    ]  # fmt: skip


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    rounds, rows = 1 if quick else 7, []
    for design in ("ar", "re"):
        rows += compare(f"paper_{design}", jobs.fit_jobs(design), rounds, repeats=4)
    for structure in ("lattice", "ar", "re"):
        rows += compare(f"likelihood, {structure}", jobs.likelihood_jobs(structure), 3 * rounds)
    for m in (2,) if quick else (2, 10, 50):
        rows += compare(f"scores, m = {m}", jobs.kernel_jobs(m), rounds)
    rows += compare("start-up", jobs.import_jobs(), 4 * rounds, timer=average)
    print(f"instruction set: {rvs.instruction_set()}\n")
    print_table(["job", "ms", "against, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
