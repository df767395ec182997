"""Reference distributions and the record of a test."""

from typing import NamedTuple

from rvs_fast.errors import check_level


class HypothesisTest(NamedTuple):
    statistic: float
    df: float
    pvalue: float


def chi2_tail(statistic: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, max(statistic, 0.0))) if df else float(statistic <= 0)


def chi2_test(statistic: float, df: float) -> HypothesisTest:
    return HypothesisTest(float(statistic), df, chi2_tail(statistic, df))


def chi2_quantile(level: float, df: float) -> float:
    from scipy.special import chdtri

    check_level(level)
    return float(chdtri(df, 1 - level))
