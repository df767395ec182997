"""A fit on two local Dask workers against the same fit here, with and without a worker's death."""

import logging
import os
import tempfile

import numpy as np
from common import FORMULAS, paper_model, parser, print_table
from distributed import Client, LocalCluster

import rvs_fast as rvs


def main() -> None:
    n = 400 if parser(__doc__).parse_args().quick else 200_000
    data = rvs.simulate_paper("ar", n)
    local = paper_model("ar", data).fit()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for part, rows in data.groupby(data.id % 8):
            rows.to_parquet(os.path.join(folder, f"{part}.parquet"))
        model = rvs.CensoredLMM(FORMULAS["ar"], folder, left="cens", client=client)
        victim = next(iter(client.run(os.getpid).values()))

        def kill(entry: object) -> None:
            if getattr(entry, "iteration") == 2:  # noqa: B009
                os.kill(victim, 9)

        fits = {"two workers": model.fit(), "one killed mid-fit": model.fit(callback=kill)}
    rows = [
        [
            name,
            fit.converged,
            f"{np.abs((fit.params - local.params) / local.se()).max():.0e}",
            f"{fit.loglike - local.loglike:.0e}",
        ]
        for name, fit in fits.items()
    ]
    print_table(
        [f"{n} subjects", "converged", "largest gap, in standard errors", "log-likelihood gap"],
        rows,
    )


if __name__ == "__main__":
    main()
