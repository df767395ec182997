"""Made-up subjects must give the totals of the real ones."""

import numpy as np
import pandas as pd
import pytest

import rvs_fast as rvs
from rvs_fast.mixed.likelihood import linear


def trial(n=900, visits=4):
    rng, (subject, visit) = np.random.default_rng(3), np.divmod(np.arange(n * visits), visits)
    data = pd.DataFrame({"id": subject, "visit": visit, "arm": subject % 2})
    data["base"], data["w"] = rng.normal(size=n)[subject], rng.integers(0, 3, n)[subject]
    data["y"] = data.base + rng.normal(size=(n, visits)).cumsum(axis=1).ravel() + 0.3 * visit
    return data[(visit <= rng.integers(1, 8, n)[subject]) & ((visit != 1) | (subject % 7 > 0))]


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("us(visit | id)", {}),
        ("us(visit | id)", {"weights": "w", "residual_by": "arm"}),
        ("(0 + base | id) + toeph(visit | id)", {}),
        ("(1 | id) + ar1h(visit | id)", {}),
        ("(1 + visit | id)", {"weights": "w"}),
    ],
)
def test_tables_are_the_same_without_them(monkeypatch, term, options):
    found, condense = [], linear.condensed
    monkeypatch.setattr(linear, "condensed", lambda *a: found.append(condense(*a)) or found[-1])
    model = rvs.CensoredLMM(f"y ~ base + arm * C(visit) + {term}", trial(), **options)
    short = model.fit(reml=True)
    table = short.to_frame()
    assert (found[0] is None) == ("base" in term)  # a subject's own loading is its own pattern
    monkeypatch.setattr(linear, "condensed", lambda *_: None)
    full = model.fit(reml=True)
    assert short.converged and short.loglike == pytest.approx(full.loglike, abs=1e-6)
    pd.testing.assert_frame_equal(table, full.to_frame(), rtol=2e-3, atol=1e-6)
    np.testing.assert_allclose(short.se("sandwich"), full.se("sandwich"), rtol=1e-3)
