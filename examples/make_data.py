"""Writes the two example files. Both are simulated; no patient is real."""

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


def main() -> None:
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
