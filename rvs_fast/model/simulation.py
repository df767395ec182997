"""Random data: from a model's parameters, and from the paper's two designs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.arrays import Floats, as_count
from rvs_fast.errors import check_choice
from rvs_fast.model.design import Parts, Rows
from rvs_fast.model.scaling import sorted_gaps, sorted_order

if TYPE_CHECKING:
    import pandas as pd

PAPER_FIXED = np.array([4, -0.5, -0.5, -0.1])
PAPER_PARTS = {
    "ar": Parts(PAPER_FIXED, np.zeros((0, 0)), 1.0, 0.1, np.ones(1)),
    "re": Parts(PAPER_FIXED, np.array([[0.25, -0.1], [-0.1, 0.1]]), 0.0, 0.0, np.ones(1)),
}


def random_part(rows: Rows, parts: Parts, rng: np.random.Generator) -> Floats:
    """Everything but the fixed effects, uncensored."""
    count = len(rows.subject)
    noise = parts.noise[0 if rows.noise_group is None else rows.noise_group]
    total = np.sqrt(noise) * rng.standard_normal(count)
    if len(parts.random_cov):
        scales = np.sqrt(parts.random_cov.diagonal())
        safe = np.where(scales > 0, scales, 1.0)
        values, vectors = np.linalg.eigh(parts.random_cov / safe / safe[:, None])
        root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        effects = rng.standard_normal((len(rows.labels), len(root))) @ root.T
        for column, effect in zip(rows.random.T, effects.T, strict=True):
            total += column * effect[rows.subject]
    if rows.time is not None:
        order = sorted_order(rows)
        subject = rows.subject[order]
        persistence = np.exp(-parts.ar_decay * sorted_gaps(rows.time[order], subject))
        path = rng.standard_normal(count)
        continues = np.append(subject[1:] == subject[:-1], False)
        visit = np.flatnonzero(np.diff(subject, prepend=-1))
        while len(visit := visit[continues[visit]] + 1):
            kept = persistence[visit]
            path[visit] = kept * path[visit - 1] + np.sqrt(1 - kept**2) * path[visit]
        total[order] += np.sqrt(parts.ar_variance) * path
    return total


def simulate_paper(
    model: str = "ar", n_subjects: int = 100, limit: float = 2.0, seed: Any = 0
) -> "pd.DataFrame":
    """A sample from the paper's "ar" or "re" model, with columns id, t, x, y and cens.

    Where cens is 1, y is the limit. Fit it with left="cens" and the formula
    "y ~ t * x + ar(t | id)" or "y ~ t * x + (1 + t | id)".
    """
    import pandas as pd

    check_choice("model", model, tuple(PAPER_PARTS))
    rng, labels = np.random.default_rng(seed), np.arange(as_count(n_subjects, "n_subjects"))
    subject = np.repeat(labels, rng.integers(5, 12, n_subjects))
    t = rng.uniform(0, 6, len(subject))
    t = t[np.lexsort((t, subject))]
    x = rng.integers(0, 2, n_subjects)[subject]
    random = np.column_stack([np.ones(len(t)), t]) if model == "re" else np.empty((len(t), 0))
    rows = Rows(t, t, random, random, t if model == "ar" else None, subject, labels)
    beta = PAPER_FIXED
    y = (
        beta[0]
        + beta[1] * t
        + x * (beta[2] + beta[3] * t)
        + random_part(rows, PAPER_PARTS[model], rng)
    )
    columns = {
        "id": subject + 1,
        "t": t,
        "x": x,
        "y": np.maximum(y, limit),
        "cens": (y < limit) * 1,
    }
    return pd.DataFrame(columns, copy=False)
