"""Columns whose codes have labels, as Stata, SPSS and R's haven keep them."""

from typing import Any

import pandas as pd

from rvs_fast.support.arrays import label_text


def with_labels(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """A column whose every value has a label becomes a category. Either way, both are kept."""
    frame.attrs.update(value_labels={}, plain_labels={})
    for name, given in labels.items():
        if name not in frame or not pd.api.types.is_numeric_dtype(frame[name]):
            continue
        plain = {
            float(code): str(given[code])
            for code in sorted(c for c in given if not isinstance(c, str))
        }
        texts = list(plain.values())
        distinct = {
            k: v if texts.count(v) == 1 else f"{v} ({label_text(k)})" for k, v in plain.items()
        }
        frame.attrs["value_labels"][name], frame.attrs["plain_labels"][name] = distinct, plain
        if frame[name].dropna().isin(list(plain)).all():
            shown = frame[name].astype(float).map(distinct)
            frame[name] = pd.Categorical(
                shown, list(distinct.values()), True
            ).remove_unused_categories()
    return frame
