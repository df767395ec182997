"""Writes the example files. All are simulated; no patient is real."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
WEEKS = np.array([0, 1, 2, 4, 8, 12, 16, 24])


def trial(n: int = 80, seed: int = 7) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"patient": np.repeat(np.arange(n), len(WEEKS)), "week": np.tile(WEEKS, n)})
    data = data[(data.week == 0) | (rng.random(len(data)) < 0.85)].reset_index(drop=True)
    data["arm"] = np.where(data.patient % 2, "intensified", "control")
    effects = rng.multivariate_normal([0, 0], [[0.3, -0.03], [-0.03, 0.06]], n)[data.patient]
    slope = -0.85 - 0.25 * (data.arm == "intensified") + effects[:, 1]
    log_rna = 4.8 + effects[:, 0] + slope * np.log1p(data.week) + rng.normal(0, 0.35, len(data))
    return data.assign(patient=[f"SIM{k + 1:03}" for k in data.patient], rna=(10**log_rna).round())


def as_reported(rna: pd.Series) -> pd.Series:
    return rna.astype(int).astype(str).mask(rna < 50, "<50").mask(rna > 750_000, ">750000")


def laboratory_analysis(n: int = 120) -> pd.DataFrame:
    """Shaped like an ADaM data set, with two parameters, dropout and carried-forward records."""
    rng, weeks = np.random.default_rng(11), np.array([4, 8, 12, 24])
    arm, base = np.arange(n) % 3, rng.normal(4.5, 0.5, n)
    noise = rng.multivariate_normal(
        0 * weeks, 0.3 * 0.6 ** np.abs(np.subtract.outer(*[range(4)] * 2)), n
    )
    log_rna = 0.6 * base[:, None] + 1.2 - np.outer(0.5 + 0.12 * arm, np.log(weeks)) + noise
    log_cd4 = 2.9 - 0.15 * log_rna + rng.normal(0, 0.08, (n, 1)) + rng.normal(0, 0.05, (n, 4))
    last = rng.choice([1, 2, 3], n, p=[0.08, 0.1, 0.82])
    subject, visit = np.divmod(np.arange(4 * n), 4)
    seen = subject, np.minimum(visit, last[subject])
    rows = pd.DataFrame(
        {
            "USUBJID": [f"SIM-{k + 1:03}" for k in subject],
            "TRT01P": np.array(["Placebo", "Low dose", "High dose"])[arm[subject]],
            "AVISIT": [f"Week {week}" for week in weeks[visit]],
            "DTYPE": np.where(visit > last[subject], "LOCF", ""),
        }
    )
    rna = pd.Series(10 ** log_rna[seen]).round().astype(int)
    results = {
        "RNA": {"AVALC": rna.astype(str).mask(rna < 50, "<LLOQ"), "LLOQ": 50, "BASE": 10**base},
        "CD4": {
            "AVALC": (10 ** log_cd4[seen]).round().astype(int),
            "LLOQ": 10,
            "BASE": 10 ** (2.9 - 0.15 * base),
        },
    }
    return pd.concat(
        rows.assign(PARAMCD=name, **own | {"BASE": own["BASE"][subject].round().astype(int)})
        for name, own in results.items()
    )


def concentrations(n: int = 30) -> pd.DataFrame:
    """NONMEM's layout: three oral doses a day apart, and samples after the first and the last."""
    rng = np.random.default_rng(5)
    times = np.array([0.5, 1, 2, 4, 8, 23, 50, 60, 72, 84])
    parts = []
    for subject, weight in enumerate(rng.normal(72, 12, n).round(), 1):
        ka, clearance, volume = np.exp(rng.normal([0.2, 1.4, 3.4], [0.4, 0.3, 0.15]))
        k = clearance * (weight / 70) ** 0.75 / volume
        since = np.maximum(times[:, None] - [0, 24, 48], 0)
        mean = 200 * ka / volume / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since)).sum(axis=1)
        seen = mean + np.hypot(0.05, 0.12 * mean) * rng.normal(size=len(times))
        dose = {"TIME": 0, "EVID": 1, "AMT": 200, "II": 24, "ADDL": 2}
        samples = {"TIME": times, "DV": np.maximum(seen, 0.2).round(3), "BLQ": (seen < 0.2) * 1}
        parts.append(
            pd.concat([pd.DataFrame([dose]), pd.DataFrame(samples)]).assign(ID=subject, WT=weight)
        )
    columns = ["ID", "TIME", "EVID", "AMT", "II", "ADDL", "DV", "BLQ", "WT"]
    return pd.concat(parts)[columns].fillna({"EVID": 0})


def ratings(n: int = 150) -> pd.DataFrame:
    rng, subject, week = np.random.default_rng(2), *np.divmod(np.arange(5 * n), 5)
    treated, level = subject % 2, rng.normal(0, 1, n)[subject]
    pain = np.searchsorted(
        [-2, -0.5, 1.2], level - (0.2 + 0.4 * treated) * week + rng.logistic(size=5 * n)
    )
    days = rng.integers(4, 8, 5 * n)
    return pd.DataFrame(
        {
            "patient": subject + 1,
            "arm": np.array(["control", "treated"])[treated],
            "week": week,
            "pain": np.array(["none", "mild", "moderate", "severe"])[pain],
            "days": days,
            "tablets": rng.poisson(
                days * np.exp(0.5 * level - 0.2 * treated * week) * rng.gamma(4, 0.25, 5 * n)
            ),
        }
    )


def infections(n: int = 100) -> pd.DataFrame:
    """Three spells for each patient, which end in an infection or at the end of follow-up."""
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(n), 3)
    rate = np.exp(-6 - 0.7 * (subject % 2) + rng.normal(0, 0.8, n)[subject])
    days, end = (rng.exponential(size=3 * n) / rate) ** (1 / 1.3), rng.uniform(50, 300, 3 * n)
    return pd.DataFrame(
        {
            "patient": subject + 1,
            "arm": np.array(["control", "treated"])[subject % 2],
            "days": np.ceil(np.minimum(days, end)).astype(int),
            "infected": (days < end) * 1,
        }
    )


def dropout(n: int = 300) -> pd.DataFrame:
    """Log10 viral loads that fall by 0.5 a year on average. The higher a patient's is, the sooner
    they leave; a row of kind "exit" says when, and whether that was before the study's end."""
    rng, years = np.random.default_rng(1), np.arange(0, 3.1, 0.5)
    level, slope = rng.normal([[3.5], [-0.5]], [[0.5], [0.6]], (2, n))
    hazard, growth = np.exp(-5.5 + 1.5 * level), 1.5 * slope
    leaves = np.log(np.maximum(1 + growth * rng.exponential(size=n) / hazard, 1e-300)) / growth
    last = np.minimum(leaves, 3).round(3).clip(0.001)
    subject, visit = np.nonzero(years <= last[:, None])
    load = level[subject] + slope[subject] * years[visit] + rng.normal(0, 0.5, len(visit))
    loads = {"patient": subject + 1, "year": years[visit], "kind": "load"}
    loads["y"] = pd.Series(load.round(2)).astype(str).mask(load < 1.7, "<1.7")
    exits = {"patient": np.arange(n) + 1, "year": last, "kind": "exit", "y": (leaves < 3) * 1}
    both = pd.concat([pd.DataFrame(loads), pd.DataFrame(exits)])
    return both.sort_values(["patient", "year"], kind="stable")


def main() -> None:
    infections().to_csv(HERE / "simulated_infections.csv", index=False)
    dropout().to_csv(HERE / "simulated_dropout.csv", index=False)
    laboratory_analysis().to_csv(HERE / "simulated_adlb.csv", index=False)
    concentrations().to_csv(HERE / "simulated_pk.csv", index=False, na_rep=".", float_format="%g")
    ratings().to_csv(HERE / "simulated_ratings.csv", index=False)
    data = trial()
    data.assign(rna=as_reported(data.rna)).to_csv(HERE / "simulated_viral_load.csv", index=False)

    # The same trial as a laboratory might export it.
    entry = pd.Timestamp("2024-01-08") + pd.to_timedelta(data.patient.str[3:].astype(int) * 3, "D")
    result = as_reported(data.rna).replace({"<50": "< LLOQ: 50"}) + " cp/mL"
    result = result.mask(data.rna < 10, "Target Not Detected").mask(
        data.index % 150 == 40, "Invalid"
    )
    export = pd.DataFrame(
        {
            "Patient": data.patient,
            "Arm": data.arm,
            "Enrolled": entry.dt.strftime("%d.%m.%Y"),
            "Drawn": (entry + pd.to_timedelta(data.week * 7, "D")).dt.strftime("%d.%m.%Y"),
            "HIV RNA": result,
        }
    )
    table = export.to_csv(sep=";", index=False, lineterminator="\n")
    (HERE / "simulated_lab_export.csv").write_text(
        f"Virology export (simulated data);;;;\n;;;;\n{table}", "utf-8-sig"
    )


if __name__ == "__main__":
    main()
