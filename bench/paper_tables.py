"""Reproduces the paper's Tables 1 and 2, and plots time against the number of parameters."""

from functools import partial
from itertools import product
from time import perf_counter

import numpy as np
from common import ROOT, TRUTH, paper_model, parser, print_table
from matplotlib.figure import Figure

import rvs_fast as rvs
from rvs_fast.support.batches import parallel_map

SETTINGS = list(product(("ar", "re"), (1.0, 2.0)))
# The paper's Table 1: converged, seconds and iterations, for Marquardt and then RVS.
TABLE_1 = {
    ("ar", 1.0): ((97, 47.7, 6.2), (97, 21.0, 9.6)),
    ("ar", 2.0): ((83, 206.3, 9.6), (97, 71.8, 11.5)),
    ("re", 1.0): ((95, 19.6, 7.3), (98, 9.1, 11.4)),
    ("re", 2.0): ((86, 128.1, 11.3), (97, 43.8, 13.1)),
}
# Its Table 2, by parameter: asymptotic variance, sample variance and coverage, likewise twice.
TABLE_2 = {
    "ar": [
        (0.036, 0.040, 91.6, 0.038, 0.040, 91.8), (0.0021, 0.0027, 89.2, 0.0024, 0.0024, 91.8),
        (0.072, 0.096, 91.6, 0.079, 0.091, 93.8), (0.0048, 0.0056, 92.8, 0.0054, 0.0050, 94.9),
        (0.029, 0.036, 88.0, 0.036, 0.034, 92.8), (0.0027, 0.0027, 90.4, 0.0031, 0.0025, 94.9),
        (0.0094, 0.0095, 95.2, 0.010, 0.009, 96.9),
    ],
    "re": [
        (0.018, 0.016, 94.2, 0.020, 0.018, 94.9), (0.0036, 0.0035, 95.4, 0.0041, 0.0034, 97.9),
        (0.037, 0.037, 97.7, 0.042, 0.039, 99.0), (0.0077, 0.0068, 96.5, 0.0088, 0.0067, 99.0),
        (0.016, 0.017, 90.7, 0.021, 0.018, 94.9), (0.0026, 0.0026, 91.9, 0.0034, 0.0030, 93.8),
        (0.0008, 0.0008, 91.9, 0.0011, 0.0008, 94.9), (0.0065, 0.0070, 95.3, 0.0074, 0.0064, 95.9),
    ],
}  # fmt: skip


def sample(design: str, limit: float, seed: int) -> rvs.CensoredLMM:
    return paper_model(design, rvs.simulate_paper(design, limit=limit, seed=[int(limit), seed]))


def run_methods(model: rvs.CensoredLMM) -> dict[str, tuple[rvs.Fit, float]]:
    """From the paper's starting values, with its caps on iterations."""
    start, found = model.start_values(), {}
    cap = 30 * (len(start) + 5) // 4
    for method, scores, limit in (
        ("marquardt", "differences", 30),
        ("rvs", "differences", cap),
        ("auto", "analytic", cap),
    ):
        began = perf_counter()
        found[method] = (
            model.fit(method, scores, threads=1, start=start, max_iter=limit),
            perf_counter() - began,
        )
    return found


def first_table(runs: dict) -> None:
    rows = []
    for setting, results in runs.items():
        papers = dict(zip(("marquardt", "rvs"), TABLE_1[setting], strict=True))
        times = {}
        for method in ("marquardt", "rvs", "auto"):
            done = [result[method] for result in results if result[method][0].converged]
            times[method] = np.mean([time for _, time in done])
            ours = [
                len(done),
                f"{np.mean([fit.n_iter for fit, _ in done]):.1f}",
                f"{times[method] / times['marquardt']:.2f}",
            ]
            if paper := papers.get(method):
                theirs = paper[0], paper[2], f"{paper[1] / papers['marquardt'][1]:.2f}"
                ours = [f"{a} ({b})" for a, b in zip(ours, theirs, strict=True)]
            bound = sum(fit.at_bound.any() for fit, _ in done)
            rows.append(
                [
                    f"{setting[0].upper()}, limit {setting[1]:g}",
                    method,
                    *ours,
                    f"{1e3 * times[method]:.0f}",
                    bound,
                ]
            )
    print_table(
        [
            "setting",
            "method",
            "converged",
            "iterations",
            "time over Marquardt's",
            "ms",
            "at a bound",
        ],
        rows,
    )


def second_table(runs: dict) -> None:
    rows = []
    for design, papers in TABLE_2.items():
        columns = []
        for method, kind in (("marquardt", "hessian"), ("rvs", "scores")):
            fits = [
                result[method][0] for result in runs[design, 2.0] if result[method][0].converged
            ]
            params = np.array([fit.params for fit in fits])
            se = np.array([fit.se(kind) for fit in fits])
            covered = np.abs(params - TRUTH[design]) <= 1.96 * se
            columns += [
                np.nanmean(se**2, axis=0),
                params.var(axis=0, ddof=1),
                100 * covered.mean(axis=0),
            ]
        for name, ours, theirs in zip(fits[0].names, np.transpose(columns), papers, strict=True):
            cells = [
                f"{a:.0f} ({b})" if a > 1 else f"{a:.2g} ({b})"
                for a, b in zip(ours, theirs, strict=True)
            ]
            rows.append([f"{design.upper()} {name}", *cells])
    figures = ("asymptotic variance", "sample variance", "coverage")
    print_table(
        [
            "limit 2",
            *(f"{method}: {figure}" for method in ("Marquardt", "RVS") for figure in figures),
        ],
        rows,
    )


def intervals_cover(design: str, limit: float, seed: int) -> np.ndarray:
    """By kind and parameter. A parameter pinned by a bound has only its profile interval."""
    fit, truth = sample(design, limit, seed).fit(threads=1), TRUTH[design]
    pinned = np.isnan(fit.se())
    ends = [fit.conf_int(kind=kind) for kind in ("hessian", "scores", "sandwich")]
    ends.append(
        [(np.nan, np.nan) if pinned[k] else fit.score_interval(k) for k in range(len(truth))]
    )
    ends.append([fit.profile_interval(k) for k in range(len(truth))])
    lower, upper = np.moveaxis(np.array(ends), 2, 0)
    return (lower <= truth) & (truth <= upper)


def coverage_table(samples: int) -> None:
    rows = []
    for design, limit in SETTINGS:
        covered = parallel_map(
            partial(intervals_cover, design, limit), range(samples), None, None, design
        )
        shares = 100 * np.mean(covered, axis=0)
        for label, part in (("fixed effects", shares[:, :4]), ("covariance", shares[:, 4:])):
            rows.append(
                [
                    f"{design.upper()}, limit {limit:g}: {label}",
                    *(f"{row.min():.1f}–{row.max():.1f}" for row in part),
                ]
            )
    print_table([f"% of {samples} samples", "Hessian", "G", "sandwich", "score", "profile"], rows)


def plot_time_against_m(sizes: list[int], path: str) -> None:
    """The RE model with extra covariates; times are between successive iterations."""
    rng, ratios = np.random.default_rng(0), []
    for m in sizes:
        data = rvs.simulate_paper("re", 400)
        x = np.column_stack([np.ones(len(data)), data.t, rng.normal(size=(len(data), m - 4))])
        model = rvs.CensoredLMM.from_arrays(
            np.where(data.cens, -np.inf, data.y), data.y, x, data.id, x[:, 0]
        )
        times = {}
        for method in ("rvs", "marquardt") * 2:
            stamps: list[float] = []
            model.fit(
                method,
                "differences",
                threads=1,
                max_iter=5,
                callback=lambda _, s=stamps: s.append(perf_counter()),
            )
            times[method] = min(times.get(method, np.inf), np.diff(stamps).min())
        ratios.append(times["rvs"] / times["marquardt"])
    print_table(
        ["m", *map(str, sizes)],
        [["measured", *np.round(ratios, 2)], ["4/(m+5)", *(round(4 / (m + 5), 2) for m in sizes)]],
    )
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    panel, grid = figure.subplots(), np.linspace(5, 50)
    panel.plot(grid, 4 / (grid + 5), color="grey", label="predicted, 4/(m+5)")
    panel.plot(sizes, ratios, "o", label="measured")
    panel.set(xlabel="parameters, m", ylabel="time per iteration, RVS / Marquardt", ylim=(0, None))
    panel.legend(frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--coverage-samples", type=int, default=1000)
    arguments.add_argument("--plot", default=str(ROOT / "docs" / "time_against_m.png"))
    options = arguments.parse_args()
    samples = 3 if options.quick else 100
    runs = {
        setting: [run_methods(sample(*setting, seed)) for seed in range(samples)]
        for setting in SETTINGS
    }
    first_table(runs)
    second_table(runs)
    plot_time_against_m([5, 8] if options.quick else [5, 10, 15, 20, 30, 40, 50], options.plot)
    coverage_table(1 if options.quick else options.coverage_samples)


if __name__ == "__main__":
    main()
