"""Samples from the paper's two designs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.data.rows import Rows
from rvs_fast.errors import check_choice
from rvs_fast.mixed.parameters.layout import Layout
from rvs_fast.mixed.structures.ar import Autoregressive
from rvs_fast.mixed.structures.effects import Effects
from rvs_fast.mixed.structures.noise import Noise
from rvs_fast.support.arrays import as_count

if TYPE_CHECKING:
    import pandas as pd

PAPER_FIXED = np.array([4, -0.5, -0.5, -0.1])
PAPER_PARTS = {
    "ar": (Layout((), Effects((), ()), Autoregressive(), Noise()), np.array([1, 0.1, 1])),
    "re": (Layout((), Effects(("1", "t"), (0, 0)), None, Noise()), np.array([0.25, -0.1, 0.1, 1])),
}


def simulate_paper(
    model: str = "ar", n_subjects: int = 100, limit: float = 2.0, seed: Any = 0
) -> "pd.DataFrame":
    """Draws a sample from one of the paper's designs.

    Fit it with left="cens", and the formula "y ~ t * x + ar(t | id)" or "y ~ t * x + (1 + t |
    id)".

    Parameters
    ----------
    model : str
        "ar" or "re".
    n_subjects : int
        Each has 5 to 11 visits.
    limit : float
        The limit of detection.
    seed : int or Generator
        Selects the sample.

    Returns
    -------
    DataFrame
        Columns id, t, x, y and cens. Where cens is 1, y is the limit.
    """
    import pandas as pd

    check_choice("model", model, tuple(PAPER_PARTS))
    rng, labels = np.random.default_rng(seed), np.arange(as_count(n_subjects, "n_subjects"))
    subject = np.repeat(labels, rng.integers(5, 12, n_subjects))
    t = rng.uniform(0, 6, len(subject))
    t = t[np.lexsort((t, subject))]
    x = rng.integers(0, 2, n_subjects)[subject]
    random = np.column_stack([np.ones(len(t)), t]) if model == "re" else np.empty((len(t), 0))
    rows = Rows(t, t, random, random, subject, labels, t)
    beta, (layout, params) = PAPER_FIXED, PAPER_PARTS[model]
    y = beta[0] + beta[1] * t + x * (beta[2] + beta[3] * t) + layout.draw(params, rows, rng)
    columns = {
        "id": subject + 1,
        "t": t,
        "x": x,
        "y": np.maximum(y, limit),
        "cens": (y < limit) * 1,
    }
    return pd.DataFrame(columns, copy=False)
