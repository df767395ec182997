"""What a program can rely on: names, arguments, flags, output keys and what they mean.

Run under an installed release, `python tests/release/surface.py NAME` freezes that release in
the folder NAME beside this file.
"""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rvs_fast as rvs
from rvs_fast.cli import main

FORMULAS = {
    "tobit": "y ~ t * x",
    "intercept": "y ~ t + arm + (1 | id)",
    "slopes": "y ~ bs(t, df=4) + C(arm, contr.sum) + (1 + center(t) | id)",
    "independent": "log(y) ~ poly(t, 2) + scale(x) + (1 + t || id)",
    "ar": "y ~ t * x + ar(t | id)",
    "intercept_ar": "y ~ t + (1 | id) + ar(t | id)",
    "by_group": "y ~ t + I(t**2) + (1 | id)",
    "arrays": None,
}
# The kinds of model that came with the second release: a class, a formula and options.
DOSING = {"equations": "d(a)/dt = -exp(lk) * a", "time": "t", "convention": "nonmem"}
LATER_KINDS = {
    "unstructured": ("CensoredLMM", "y ~ arm + visit + us(visit | id)", {"lloq": 3.5}),
    "nested": ("CensoredLMM", "y ~ t + (1 | site/id)", {"weights": "w"}),
    "binomial": ("GeneralizedMM", "high ~ t + (1 | id)", {}),
    "counts": ("GeneralizedMM", "count ~ t + arm + (1 | id)", {"family": "negative_binomial"}),
    "ordinal": ("GeneralizedMM", "grade ~ t + (1 | id)", {"family": "ordinal"}),
    "student": ("GeneralizedMM", "y ~ t + (1 | id)", {"family": "student", "df": 5, "lloq": 3.5}),
    "curve": (
        "NonlinearMM",
        "y ~ a * exp(-k * t)",
        {"start": {"a": 6, "k": 0.1}, "random": "(a | id)", "covariates": {"a": "x"}, "lloq": 3.5},
    ),
    "doses": (
        "NonlinearMM",
        "y ~ a / exp(lv)",
        {"start": {"lk": -2, "lv": 0}, "random": "(lv | id)", **DOSING},
    ),
}
NEW_ROWS = {"id": [2, 5], "t": [1.5, 3.0], "arm": ["c", "a"], "x": [1, 0]}
NEW_ARRAYS = {"X": [[1, 1.5], [1, 3]], "groups": [2, 5], "Z": [[1], [1]], "time": [1.5, 3]}


def sample():
    rng, subject = np.random.default_rng(7), np.repeat(np.arange(24), 5)
    t = np.tile(np.arange(5.0), 24) + rng.random(120).round(2)
    walk = rng.normal(size=(24, 5)).cumsum(axis=1).ravel()
    y = 6 - 0.5 * t + rng.normal(size=24)[subject] + 0.5 * walk + 0.6 * rng.normal(size=120)
    arm = np.array(list("abc"))[subject % 3]
    return {"id": subject, "t": t, "x": subject % 2, "arm": arm, "y": np.maximum(y, 3.5).round(3)}


def later_model(name):
    kind, formula, options = LATER_KINDS[name]
    data = pd.DataFrame(sample())
    data = data.assign(visit=[f"week {k}" for k in range(5)] * 24, site=data.id // 4)
    data = data.assign(w=1 + data.site % 2, high=data.y > 5, grade=np.digitize(data.y, [4, 6]))
    data = data.assign(count=(np.exp(data.y / 2) * (1 + data.index % 3)).round(), AMT=0.0)
    if name == "doses":
        doses = data[::5].assign(t=0.0, AMT=3.0, II=0.3, ADDL=1, RATE=20.0 * data.x)
        data = pd.concat([doses, data]).sort_values("id", kind="stable", ignore_index=True)
    return getattr(rvs, kind)(formula, data, **options)


def model(name):
    if name in LATER_KINDS:
        return later_model(name)
    data = sample()
    if FORMULAS[name]:
        by = "x" if name == "by_group" else None
        return rvs.CensoredLMM(FORMULAS[name], data, lloq=3.5, residual_by=by)
    x, y = np.column_stack([np.ones(120), data["t"]]), data["y"]
    lower = np.where(y <= 3.5, -np.inf, y)
    return rvs.CensoredLMM.from_arrays(lower, y, x, data["id"], x[:, :1], data["t"])


def result():
    y = sample()["y"]
    return rvs.maximize(lambda p: -p[1] - 0.5 * ((y - p[0]) / np.exp(p[1])) ** 2, [0, 0])


def answers(name, fit):
    """Figures that a later release must reproduce, from a fresh fit or a loaded one."""
    new = NEW_ARRAYS if name == "arrays" else NEW_ROWS | {"visit": ["week 1"] * 2, "site": [0, 1]}
    figures = {
        "params": fit.params,
        **{f"se {kind}": fit.se(kind) for kind in ("hessian", "scores", "sandwich")},
        "criteria": [fit.loglike, fit.aic, fit.bic, fit.edf],
        "population": fit.predict(new)[["mean", "se"]],
        "new measurement": fit.predict(new, interval="prediction")[["mean", "se"]],
        "subject": fit.predict(new, by="subject")[["mean", "se"]],
        "conditional": fit.conditional_means()[["mean", "sd"]][-20:],
    }
    return {key: np.asarray(value, float).ravel().tolist() for key, value in figures.items()}


def arguments(function):
    return [
        [name, parameter.kind.name, repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members(label, instance):
    names = [name for name in dir(instance) if not name.startswith("_")]
    return {
        f"{label}.{name}": arguments(value) if inspect.ismethod(value) else None
        for name, value in ((name, getattr(instance, name)) for name in names)
    }


def flags(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return sorted(set(re.findall(r"--[a-z-]+[a-z]", text.getvalue())))


def interface(loaded):
    built, plain = model("intercept_ar"), result()
    fit, visits = built.fit(), model("unstructured").fit()
    calls = {name: getattr(rvs, name) for name in rvs.__all__}
    made_by_us = ("Fit", "Result", "InputError", "AccuracyWarning", "DataWarning")
    many = rvs.fit_many("{outcome} ~ t", sample(), ["y"], lloq=3.5)
    gradient = rvs.mvn_logprob(0, 1, np.eye(2), return_gradient=True)[1]
    keys = {
        "Fit.to_dict": fit.to_dict(),
        "Result.to_dict": plain.to_dict(),
        "Fit.to_frame": fit.to_frame(),
        "Result.to_frame": plain.to_frame(),
        "predict": fit.predict(),
        "random_effects": fit.random_effects(),
        "ar_path": fit.ar_path(),
        "conditional_means": fit.conditional_means(),
        "simulate": fit.simulate(2),
        "bootstrap_interval": model("tobit").fit().bootstrap_interval(5),
        "fit_many": many,
        "simulate_paper": rvs.simulate_paper(),
        "means": visits.means("arm", by="visit"),
        "contrasts": visits.contrasts("arm"),
        "anova": visits.anova(),
        "correlations": visits.correlations(),
    }
    records = {
        "counts": fit.counts,
        "history": fit.history[0],
        "test": plain.wald_test("x0"),
        "delta_method": plain.delta_method(np.sum),
        "gradient": gradient,
    }
    return {
        "calls": {
            **{name: None if name in made_by_us else arguments(f) for name, f in calls.items()},
            **members("CensoredLMM", built),
            **members("GeneralizedMM", model("binomial")),
            **members("NonlinearMM", model("curve")),
            **members("Fit", fit),
            **members("Result", plain),
            **members("loaded", loaded),
        },
        "keys": {name: list(value.keys()) for name, value in keys.items()},
        "fields": {name: list(value._fields) for name, value in records.items()},
        "flags": {"": flags(), **{name: flags(name) for name in ("fit", "show", "simulate")}},
    }


def fitted(name, **options):
    return model(name).fit(reml=name == "unstructured", **options)


def converged(name):
    """On a flat ridge, standard errors depend on where a run stops."""
    return fitted(name, tol=1e-8)


def freeze(folder):
    folder.mkdir()
    fits = {name: fitted(name) for name in [*FORMULAS, *LATER_KINDS]}
    result().save(folder / "result.json")
    for name, fit in fits.items():
        fit.save(folder / f"{name}.json")
    fits["slopes"].save(folder / "without_data.json", include_data=False)
    record = {
        **interface(rvs.load(folder / "intercept_ar.json")),
        "names": {name: fit.names for name, fit in fits.items()},
        "answers": {name: answers(name, fit) for name, fit in fits.items()},
        "converged answers": {name: answers(name, converged(name)) for name in fits},
    }
    (folder / "surface.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    freeze(Path(__file__).with_name(sys.argv[1]))
