"""Written likelihoods and differential equations, from a frame to standard errors.

The peers are R's JM and nlmixr2. nlmixr2's time is the better of two fits, so its compiling is not
counted. Its gap is how far its estimates lie below the exact maximum.
"""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import SHARED, ScipyLikelihood, fastest, paper_data, paper_model, parser, print_table
from rivals import has_r, time_in_r

import rvs_fast as rvs

WRITTEN = SHARED / "reference" / "written"
NONMEM = {"time": "TIME", "convention": "nonmem"}
# The file; then our call, and the same model for nlmixr2.
STUDIES = {
    "phenobarbital": (
        "reference/mixed/phenobarb_nonmem.csv",
        {
            "formula": "DV ~ body / exp(lv)",
            "start": {"lcl": -5, "lv": 0},
            "random": "(lcl + lv || ID)",
            "equations": "d(body)/dt = -exp(lcl - lv) * body",
        },
        """ini({lcl <- -5; lv <- 0; e1 ~ 0.1; e2 ~ 0.1; s <- 3})
        model({cl <- exp(lcl + e1); v <- exp(lv + e2); linCmt() ~ add(s)})""",
    ),
    "saturable elimination": (
        "faults/doses/saturable.csv",
        {
            "formula": "DV ~ C",
            "start": {"lka": 0, "lvm": 7, "lkm": 6, "lv": 4},
            "random": "(lka + lvm + lkm + lv || ID)",
            "equations": """C = central / exp(lv); d(depot)/dt = -exp(lka) * depot
                d(central)/dt = exp(lka) * depot - exp(lvm) * C / (exp(lkm) + C)""",
            "error": "proportional",
        },
        """ini({lka <- 0; lvm <- 7; lkm <- 6; lv <- 4; e1 ~ 0.1; e2 ~ 0.1; e3 ~ 0.1; e4 ~ 0.1
            s <- 0.3})
        model({ka <- exp(lka + e1); vm <- exp(lvm + e2); km <- exp(lkm + e3); v <- exp(lv + e4)
            d/dt(depot) <- -ka * depot
            d/dt(central) <- ka * depot - vm * central / (km * v + central)
            conc <- central / v; conc ~ prop(s)})""",
    ),
}
TARGET_MEDIATED = {
    "formula": "DV ~ log(C)",
    "start": {"lcl": -6.9, "lv": 0.37, "lq": -5.5, "lvp": 3.8}
    | {"lkss": 2.5, "lkint": -1.2, "lksyn": 0, "lkdeg": 1.95},
    "random": "(lcl + lv + lkss || ID)",
    "equations": """total = central / exp(lv); gap = total - target - kss; kss = exp(lkss)
        C = (gap + sqrt(gap^2 + 4 * kss * total)) / 2; bound = target * C / (kss + C)
        flow = exp(lq) * (C - tissue / exp(lvp))
        d(central)/dt = -exp(lcl) * C - flow - exp(lkint + lv) * bound
        d(tissue)/dt = flow
        d(target)/dt = exp(lksyn) - exp(lkdeg) * (target - bound) - exp(lkint) * bound
        target(0) = exp(lksyn - lkdeg)""",
}


def fitted(data: pd.DataFrame, call: dict) -> rvs.Fit:
    fit = rvs.NonlinearMM(data=data, **call).fit(threads=1)
    fit.se()
    return fit


def against_scipy(quick: bool) -> None:
    cases = json.loads((WRITTEN / "own.json").read_text())
    jobs = {name: (WRITTEN / case["data"], case["call"]) for name, case in cases.items()}
    jobs["target-mediated"] = SHARED / "faults/doses/nimotuzumab.csv", TARGET_MEDIATED | NONMEM
    unit = partial(ScipyLikelihood("re", paper_data("re")), paper_model("re").fit().params)
    rows = []
    for name, (path, call) in list(jobs.items())[: 1 if quick else None]:
        ours, theirs = fastest(partial(fitted, pd.read_csv(path), call), unit, rounds=2)
        rows.append([name, f"{1e3 * ours:.0f}", f"{ours / theirs:.2g}"])
    print_table(["job", "ms", "in S"], rows)


def against_jm() -> None:
    case = json.loads((WRITTEN / "own.json").read_text())["pbc_joint_weibull"]
    data = pd.read_csv(WRITTEN / case["data"])
    run = """markers <- subset(d, kind == 'marker'); events <- subset(d, kind == 'event')
        hazard <- coxph(Surv(year, y) ~ drug, events, x = TRUE)
        marker <- lme(y ~ year, markers, ~ year | id)
        jointModel(marker, hazard, 'year', method = 'weibull-PH-aGH')"""
    time, loglike = time_in_r("JM", data, run, "f$logLik")
    (ours,) = fastest(partial(fitted, data, case["call"]), rounds=2)
    gap = fitted(data, case["call"]).loglike - loglike
    row = ["Weibull joint model", f"{time:.1f}", f"{ours:.2f}", f"{time / ours:.2g}", f"{gap:.3f}"]
    print_table(["job", "JM, s", "rvs_fast, s", "times faster", "log-likelihoods' gap"], [row])


def against_nlmixr2() -> None:
    rows = []
    for name, (path, call, text) in STUDIES.items():
        data, call = pd.read_csv(SHARED / path, na_values=".").fillna(0), call | NONMEM
        model = rvs.NonlinearMM(data=data, **call)
        for method in ("focei", "saem"):
            run = f"""rxode2::setRxThreads(1); capture.output(g <- nlmixr2(function() {{{text}}}, d,
                '{method}', list(print = 0, calcTables = FALSE))); g"""
            answer = "c(head(f$theta, -1), diag(f$omega), tail(f$theta, 1)^2)"
            time, *params = time_in_r("nlmixr2", data, run, answer)
            (ours,) = fastest(partial(fitted, data, call), rounds=2)
            gap = model.fit().loglike - model.loglike(np.array(params)).sum()
            figures = f"{time:.1f}", f"{ours:.2f}", f"{time / ours:.2g}", f"{gap:.2f}"
            rows.append([name, method, *figures])
    print_table(["study", "method", "nlmixr2, s", "rvs_fast, s", "times faster", "its gap"], rows)


if __name__ == "__main__":
    is_quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    if not SHARED.is_dir():
        raise SystemExit("The studies are not in ../shared, so there is nothing to time.")
    against_scipy(is_quick)
    if not is_quick and has_r("JM"):
        against_jm()
    if not is_quick and has_r("nlmixr2"):
        against_nlmixr2()
