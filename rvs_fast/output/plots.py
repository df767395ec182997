"""Figures of a fit. They are made without pyplot, so they touch no global state."""

import io
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rvs_fast.arrays import Floats, Integers, places_of
from rvs_fast.errors import InputError, check_choice
from rvs_fast.model.analysis import FittedModel
from rvs_fast.model.prediction import predict

try:
    from matplotlib import figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError("plots and reports need Matplotlib: pip install 'rvs_fast[plot]'") from error

KINDS = ("trajectories", "residuals", "censoring", "convergence")
BLUE, ORANGE, GREY = "#1f5fa8", "#d1550f", "#777777"
PANELS, MOST_POINTS = 12, 5000
MEASURED = {"marker": "o", "color": "black", "markersize": 4, "linestyle": ""}
CENSORED = {"color": ORANGE, "markersize": 6, "markerfacecolor": "none", "linestyle": ""}
LIMIT = {"color": ORANGE, "linestyle": ":", "linewidth": 1}


class Figure(figure.Figure):
    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        return buffer.getvalue()

    _repr_png_ = png


class Axis(NamedTuple):
    name: str
    values: Floats


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def draw(fit: FittedModel, kind: str, time: str | None, subjects: Any) -> Figure:
    check_choice("plot", kind, KINDS)
    if kind == "convergence":
        return _convergence(fit)
    axis = _time_axis(fit, time)
    if kind == "trajectories":
        return _trajectories(fit, axis, subjects)
    return _residuals(fit, axis) if kind == "residuals" else _censoring(fit, axis)


def _time_axis(fit: FittedModel, time: str | None) -> Axis:
    sample = fit._study.sample
    axes = dict(sample.origin.axes) or ({} if sample.time is None else {"time": sample.time})
    starts = sample.subjects.starts
    axes.setdefault(
        "visit",
        sample.unsort(np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts)) + 1.0),
    )
    check_choice("time", time or next(iter(axes)), list(axes))
    if time is None:  # the first that changes within a subject
        same_subject = np.diff(sample.subject[sample.order]) == 0
        varying = (
            k for k, v in axes.items() if (np.diff(v[sample.order]) != 0)[same_subject].any()
        )
        time = next(varying, next(iter(axes)))
    return Axis(literal(time), axes[time])


def _response(fit: FittedModel) -> str:
    encoder = fit._study.encoder
    return literal(encoder.formula.show(encoder.formula.response)) if encoder else "response"


def _figure(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, Any]:
    made = Figure(figsize=size, layout="constrained")
    panels = made.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return made, panels


def _chosen_subjects(fit: FittedModel, subjects: Any) -> Integers:
    """By default, a spread from the least censored to the most."""
    data = fit._study.sample.subjects
    if subjects is not None:
        chosen = places_of(np.atleast_1d(subjects).tolist(), data.labels, "subject")
        if not 0 < len(chosen) <= 100:
            raise InputError(f"choose from 1 to 100 subjects to plot, not {len(chosen)}")
        return chosen
    ranked = np.argsort(1 - data.n_measured / np.diff(data.starts), kind="stable")
    return ranked[np.unique(np.linspace(0, len(ranked) - 1, PANELS).round().astype(int))]


def _trajectories(fit: FittedModel, axis: Axis, subjects: Any) -> Figure:
    study, rows = fit._study, fit._study.rows()
    grouped = study.layout.n_random + study.layout.has_ar > 0
    chosen = _chosen_subjects(fit, subjects) if grouped else np.zeros(1, np.int64)
    columns = min(len(chosen), 4)
    height = -(-len(chosen) // columns)
    size = (max(2.4 * columns, 7), max(2.0 * height + 0.6, 4))
    made, panels = _figure(height, columns, size, sharex=True, sharey=True)
    fixed_cov = np.nan_to_num(fit._covariance("hessian", False))[
        : study.layout.n_fixed, : study.layout.n_fixed
    ]
    shown = (
        np.flatnonzero(np.isin(rows.subject, chosen)) if grouped else _thinned(len(rows.subject))
    )
    shown = shown[np.argsort(axis.values[shown], kind="stable")]
    rows, time = rows.take(shown), axis.values[shown]
    mean, variance = predict(study, fit.params, fixed_cov, rows, True, False)
    population, margin = rows.fixed @ fit.params[: study.layout.n_fixed], 1.96 * np.sqrt(variance)
    for panel, subject in zip(panels, chosen, strict=False):
        own = (rows.subject == subject) | (not grouped)
        panel.plot(
            time[own],
            population[own],
            color=GREY,
            linestyle="--" if grouped else "",
            marker=None if grouped else "_",
        )
        if grouped:
            panel.fill_between(
                time[own],
                (mean - margin)[own],
                (mean + margin)[own],
                color=BLUE,
                alpha=0.15,
                linewidth=0,
            )
            panel.plot(time[own], mean[own], color=BLUE, marker="_" if own.sum() == 1 else "")
            panel.set_title(literal(rows.labels[subject])[:30], fontsize=9)
        _mark_rows(panel, time[own], rows.lower[own], rows.upper[own])
    for panel in panels[len(chosen) :]:
        panel.set_visible(False)
    legend = {
        "measured": MEASURED,
        "below limit": {**CENSORED, "marker": "v"} if study.counts.left else None,
        "above limit": {**CENSORED, "marker": "^"} if study.counts.right else None,
        "interval": {"color": ORANGE, "marker": "|", "linestyle": ""}
        if study.counts.interval
        else None,
        "limit": LIMIT if study.counts.left + study.counts.right else None,
        "subject's fit, 95% band": {"color": BLUE} if grouped else None,
        "population": {"color": GREY, "linestyle": "--"},
    }
    handles = [Line2D([], [], label=label, **style) for label, style in legend.items() if style]
    made.legend(
        handles=handles,
        loc="outside upper center",
        ncols=min(len(handles), columns + 2),
        frameon=False,
    )
    made.supxlabel(axis.name)
    made.supylabel(_response(fit))
    return made


def _mark_rows(panel: Any, time: Floats, lower: Floats, upper: Floats) -> None:
    measured = lower == upper
    panel.plot(time[measured], lower[measured], **MEASURED)
    for open_end, limit, marker in ((lower, upper, "v"), (upper, lower, "^")):
        censored = np.isinf(open_end) & np.isfinite(limit)
        panel.plot(time[censored], limit[censored], marker=marker, **CENSORED)
        for value in np.unique(limit[censored])[:4]:
            panel.axhline(value, **LIMIT)
    between = ~measured & np.isfinite(lower) & np.isfinite(upper)
    panel.vlines(time[between], lower[between], upper[between], color=ORANGE)


def _thinned(count: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, MOST_POINTS).astype(np.int64))


def _residuals(fit: FittedModel, axis: Axis) -> Figure:
    sample, rows = fit._study.sample, fit._study.rows()
    residuals = fit.residuals().to_numpy()
    residuals = residuals if sample.origin.used is None else residuals[sample.origin.used]
    quantiles = ndtri((np.argsort(np.argsort(residuals)) + 0.5) / len(residuals))
    made, panels = _figure(1, 3, (10, 3.6), sharey=True)
    horizontal = {
        "normal quantile": quantiles,
        "population prediction": rows.fixed @ fit.params[: fit._study.layout.n_fixed],
        axis.name + " ": axis.values,
    }
    shown = _thinned(len(residuals))
    measured, censored = (
        shown[(rows.lower == rows.upper)[shown] == flag] for flag in (True, False)
    )
    for panel, (label, values) in zip(panels, horizontal.items(), strict=True):
        panel.plot(
            values[measured], residuals[measured], ".", color=BLUE, alpha=0.5, label="measured"
        )
        panel.plot(
            values[censored],
            residuals[censored],
            ".",
            color=ORANGE,
            alpha=0.5,
            label="censored (one random draw)",
        )
        panel.axline(
            (0, 0) if panel is panels[0] else (values.mean(), 0),
            slope=float(panel is panels[0]),
            color="black",
            linewidth=0.8,
        )
        panel.set_xlabel(label)
    panels[0].set_ylabel("decorrelated residual")
    made.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return made


def _row_limits(limits: Floats, censored: Any, values: Floats) -> Floats:
    """A measured row's lower limit is not recorded: take the commonest that is below its value."""
    distinct, counts = np.unique(limits[censored], return_counts=True)
    filled = np.full(len(limits), distinct[0])
    for limit in distinct[np.argsort(counts, kind="stable")][-20:]:
        filled[values >= limit] = limit
    return np.where(censored, limits, filled)


def _censoring(fit: FittedModel, axis: Axis) -> Figure:
    study, rows = fit._study, fit._study.rows()
    p = study.layout.n_fixed
    mean, variance = predict(study, fit.params, np.zeros((p, p)), rows, False, True)
    bins = np.unique(axis.values, return_inverse=True)[1]
    if bins.max() >= 12:
        edges = np.unique(np.quantile(axis.values, np.linspace(0, 1, 9)[1:-1]))
        bins = np.unique(np.searchsorted(edges, axis.values), return_inverse=True)[1]
    sizes = np.bincount(bins)
    time = np.bincount(bins, axis.values) / sizes
    made, (panel,) = _figure(1, 1, (7, 3.8))
    sides = (
        ("below", 1, rows.lower, rows.upper, BLUE),
        ("above", -1, rows.upper, rows.lower, ORANGE),
    )
    for name, sign, far_end, limit, colour in sides:
        censored = np.isinf(far_end) & np.isfinite(limit)
        if not censored.any():
            continue
        chance = ndtr(
            (_row_limits(sign * limit, censored, sign * far_end) - sign * mean) / np.sqrt(variance)
        )
        expected = np.bincount(bins, chance) / sizes
        margin = 1.96 * np.sqrt(np.bincount(bins, chance * (1 - chance))) / sizes
        panel.fill_between(
            time,
            np.maximum(expected - margin, 0),
            np.minimum(expected + margin, 1),
            color=colour,
            alpha=0.15,
            linewidth=0,
        )
        panel.plot(
            time, expected, color=colour, label=f"{name} limit: predicted, approximate 95% band"
        )
        panel.plot(
            time,
            np.bincount(bins, censored) / sizes,
            "o",
            color=colour,
            label=f"{name} limit: observed",
        )
    if panel.lines:
        made.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    else:
        panel.text(
            0.5, 0.5, "no rows are censored on one side", ha="center", transform=panel.transAxes
        )
    panel.set(xlabel=axis.name, ylabel="share censored")
    panel.set_ylim(bottom=0)
    panel.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=None if panel.get_ylim()[1] < 0.1 else 0)
    )
    return made


def _convergence(fit: FittedModel) -> Figure:
    made, panels = _figure(1, 2, (8, 3.2))
    steps = [entry.iteration for entry in fit.history]
    panels[0].plot(steps, [entry.loglike for entry in fit.history], "o-", color=BLUE)
    panels[1].semilogy(
        steps, [max(entry.criterion, 1e-16) for entry in fit.history], "o-", color=BLUE
    )
    for panel, label in zip(panels, ("log-likelihood", "stopping criterion"), strict=True):
        panel.set(xlabel="iteration", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].ticklabel_format(axis="y", useOffset=False)
    return made
