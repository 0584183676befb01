"""Draws plots from plain arrays and tables. Each function draws on the given axes, or new ones, and returns them."""

import inspect
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from torchcal.errors import DataError, TorchcalError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "0.55"


def _prepare_axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """Return `ax`, or new axes of the given height in inches, with the top and right spines hidden."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise TorchcalError("Plots need matplotlib. Install it, or torchcal's extra [plot].") from error
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label_text(label: Any, max_length: int = 40) -> str:
    """Return a user's label, shortened, and escaped so that matplotlib neither reads it as math nor hides it.

    matplotlib leaves labels that start with an underscore out of a legend.
    """
    text = str(label)
    text = text if len(text) <= max_length else f"{text[: max_length // 2]}…{text[-max_length // 2 + 1 :]}"
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _label_rows(ax: "Axes", labels: Sequence[Any]) -> None:
    """Label the rows of a horizontal plot, with the first label at the top."""
    ax.set_yticks(
        range(len(labels)), [_label_text(label) for label in labels], fontsize="small" if len(labels) > 12 else None
    )
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _legend_on_right(ax: "Axes") -> None:
    """Place the legend to the right of the axes."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def plot_balance(
    terms: Sequence[str], differences: np.ndarray, top: int, between_arms: bool, ax: "Axes | None"
) -> "Axes":
    """Draw a dot plot of the absolute differences `(2, terms)` before and after weighting, for the `top` terms.

    The customary line at 0.1 applies only to differences between arms.
    """
    order = np.argsort(-differences.max(0), kind="stable")
    labels = [terms[j] for j in order[:top]]
    shown = differences[:, order[:top]]
    if len(order) > top:
        labels.append(f"worst of the other {len(order) - top:,}")
        shown = np.column_stack([shown, differences[:, order[top:]].max(1)])
    ax = _prepare_axes(ax, 1.5 + 0.19 * len(labels))
    rows = np.arange(len(labels))
    ax.hlines(rows, *shown, color="0.85", zorder=1)
    ax.scatter(shown[0], rows, facecolors="white", edgecolors=_GREY, label="before weighting", clip_on=False)
    ax.scatter(shown[1], rows, color="C0", label="after weighting", clip_on=False)
    if between_arms:
        ax.axvline(0.1, color=_GREY, linestyle=":", zorder=0)
    _label_rows(ax, labels or [""])
    ax.set_xlim(left=0)
    ax.set_xlabel(
        "Absolute standardized mean difference between arms"
        if between_arms
        else "Absolute standardized difference from the population, in the worst arm"
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def plot_boxes(
    groups: dict[Any, np.ndarray], label: str, arms_label: str, ax: "Axes | None", *, log: bool = False
) -> "Axes":
    """Draw a box for each arm, with whiskers at the 1st and 99th percentiles, and the extremes as points."""
    ax = _prepare_axes(ax, 1.6 + 0.45 * len(groups))
    statistics = []
    for values in groups.values():
        low, *middle, high = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99])
        sorted_values = np.sort(values)
        fliers = np.r_[sorted_values[:20][sorted_values[:20] < low], sorted_values[-20:][sorted_values[-20:] > high]]
        statistics.append(dict(zip(("q1", "med", "q3"), middle, strict=True), whislo=low, whishi=high, fliers=fliers))
    flier_style = {"markersize": 3, "markeredgecolor": _GREY}
    # matplotlib 3.10 added the argument `orientation`, and later releases deprecate `vert`.
    has_orientation = "orientation" in inspect.signature(ax.bxp).parameters
    horizontal: dict[str, Any] = {"orientation": "horizontal"} if has_orientation else {"vert": False}
    ax.bxp(
        statistics, range(len(groups)), widths=0.55, flierprops=flier_style, medianprops={"color": "C0"}, **horizontal
    )
    _label_rows(ax, list(groups))
    if log:
        ax.set_xscale("log")
        _set_decimal_log_ticks(ax)
    ax.set(xlabel=_label_text(label, 80), ylabel=_label_text(arms_label))
    return ax


def plot_mirrored_histograms(groups: dict[str, tuple[np.ndarray, np.ndarray]], label: str, ax: "Axes | None") -> "Axes":
    """Draw the histograms of two arms' scores, the first below the axis and the second above it.

    Each arm has its scores, and its weights `(2, rows)` before and after weighting.
    """
    ax = _prepare_axes(ax)
    edges = np.histogram_bin_edges(np.concatenate([scores for scores, _ in groups.values()]).round(8), 30)
    for j, (sign, (scores, weights)) in enumerate(zip((-1, 1), groups.values(), strict=True)):
        before, after = (sign * np.histogram(scores.round(8), edges, weights=w / w.sum())[0] for w in weights)
        ax.stairs(before, edges, fill=True, color=f"C{j}", alpha=0.5, label="before weighting" if j else None)
        ax.stairs(after, edges, color="0.2", label="after weighting" if j else None)
    ax.axhline(0, color="0.2", linewidth=0.8)
    height = max(map(abs, ax.get_ylim()))
    ax.set(ylim=(-height, height), xlabel=_label_text(label, 80))
    ax.set_yticks([-height / 2, height / 2], [_label_text(name, 26) for name in groups], rotation=90, va="center")
    ax.tick_params("y", length=0)
    shares = ax.secondary_yaxis("right", ylabel="Share of the arm")
    shares.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _set_decimal_log_ticks(ax: "Axes") -> None:
    """Label a logarithmic x axis with ordinary numbers, at a spacing that suits its range."""
    from matplotlib import ticker

    low, high = sorted(ax.get_xlim())
    locator: ticker.Locator
    if high < 4 * low:
        locator = ticker.MaxNLocator(6)
    elif high < 300 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    else:
        locator = ticker.LogLocator(subs=(1,))
    ax.xaxis.set(
        major_locator=locator, major_formatter=ticker.FormatStrFormatter("%g"), minor_formatter=ticker.NullFormatter()
    )


def _format_penalty_axis(ax: "Axes", chosen_penalty: float, name: str) -> None:
    """Make the x axis a decreasing logarithmic axis of penalties, with a line at the chosen penalty."""
    ax.axvline(chosen_penalty, color=_GREY, linestyle="--")
    ax.set(xscale="log", xlabel="Penalty λ (dashed: the one used)", title=_label_text(name, 60))
    _set_decimal_log_ticks(ax)
    ax.xaxis.set_inverted(True)


def plot_cross_validation(
    lambdas: np.ndarray, losses: np.ndarray, chosen_penalty: float, name: str, ax: "Axes | None"
) -> "Axes":
    """Draw the mean over folds of the held-out `losses` `(lambdas, folds)`, with its standard error."""
    ax = _prepare_axes(ax)
    means, std_errors = losses.mean(1), losses.std(1, ddof=1) / np.sqrt(losses.shape[1])
    ax.errorbar(lambdas, means, std_errors, marker="o", markersize=4, ecolor="0.75")
    # The loss can explode at small penalties, which would flatten the part that matters.
    span = max(means[0] - means.min(), std_errors[0], std_errors[means.argmin()])
    if means.max() > means[0] + 2 * span:
        ax.set_ylim(means.min() - 1.2 * span, means[0] + 2 * span)
    ax.set_ylabel("Held-out loss ± standard error")
    _format_penalty_axis(ax, chosen_penalty, name)
    return ax


def plot_coefficient_path(
    lambdas: np.ndarray, coef: np.ndarray, terms: Sequence[str], chosen_penalty: float, name: str, ax: "Axes | None"
) -> "Axes":
    """Draw the slopes `(lambdas, outputs, terms)`, or their norms over several outputs, and label the largest."""
    ax = _prepare_axes(ax)
    values = coef[:, 0] if coef.shape[1] == 1 else np.linalg.norm(coef, axis=1)
    order = np.argsort(-np.abs(values[np.abs(lambdas - chosen_penalty).argmin()]), kind="stable")
    order = order[values[:, order].any(0)]
    if len(order) > 8:
        ax.plot(lambdas, values[:, order[8:]], color="0.8", linewidth=0.6)
    for j in order[:8]:
        ax.plot(lambdas, values[:, j], label=_label_text(terms[j], 28))
    if len(order):
        _legend_on_right(ax)
    ax.set_ylabel("Standardized coefficient" if coef.shape[1] == 1 else "Norm of the standardized coefficients")
    _format_penalty_axis(ax, chosen_penalty, name)
    return ax


def plot_estimate_path(
    table: pd.DataFrame,
    estimates: tuple[str, pd.Series] | None,
    own_balance: tuple[float, float],
    chosen_penalty: float,
    name: str,
    ax: "Axes | None",
) -> "Axes":
    """Draw panels of the estimates, the imbalance and the weights' variance against the penalty.

    Args:
        table: A fit's `path()`, with the penalty to draw in the column `penalty`.
        estimates: The caption and the fit's own values of the terms that come first in each step, or None.
        own_balance: The fit's own largest imbalance and relative variance.
    """
    ax = _prepare_axes(ax, 6.5)
    if (space := ax.get_subplotspec()) is None:
        raise DataError("ax must be a subplot, whose space the panels can divide. Make it with pyplot.subplots().")
    heights = [1, 1] if estimates is None else [2, 1, 1]
    grid = space.subgridspec(len(heights), 1, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    panels = [ax, *(_prepare_axes(ax.figure.add_subplot(grid[row], sharex=ax)) for row in range(1, len(heights)))]
    steps = table.groupby("step")[["penalty", "selected", "max_imbalance", "relative_variance"]].max()
    if estimates is not None:
        caption, own_values = estimates
        for j, (term, own_value) in enumerate(own_values.items()):
            rows = table.groupby("step").nth(j)
            ax.fill_between(steps["penalty"], rows["conf_low"], rows["conf_high"], color=f"C{j}", alpha=0.15, lw=0)
            ax.plot(steps["penalty"], rows["estimate"], "o-", color=f"C{j}", markersize=3, label=_label_text(term))
            ax.axhline(own_value, color=f"C{j}", linestyle=":")
        ax.set_ylabel(textwrap.fill(f"{_label_text(caption, 60)}, with 95% intervals", 30))
        ax.legend(frameon=False, fontsize="small", ncols=3)
    labels = {
        "max_imbalance": "Largest\nimbalance",
        "relative_variance": "Weights' relative\nvariance",
    }
    for panel, (column, label), own_value in zip(panels[-2:], labels.items(), own_balance, strict=True):
        panel.plot(steps["penalty"], steps[column], "o-", color="0.2", markersize=3)
        panel.axhline(own_value, color="0.2", linestyle=":")
        panel.set(ylabel=label, ylim=(0, None))
    for panel in panels[:-1]:
        panel.axvline(chosen_penalty, color=_GREY, linestyle="--")
        panel.tick_params(labelbottom=False)
    _format_penalty_axis(panels[-1], chosen_penalty, "")
    panels[-1].set_xlabel(f"Penalty λ of {_label_text(name)}\n(dashed: the one used; dotted: the fit's own values)")
    labelled_steps = steps.iloc[:: 1 + len(steps) // 15]
    counts = ax.secondary_xaxis("top", xlabel="Number of selected regressors")
    counts.set_xticks(labelled_steps["penalty"], labelled_steps["selected"])
    counts.minorticks_off()
    return ax


def plot_effects(
    table: pd.DataFrame, outcome: str, level: float, log_scale: bool, show_null: bool, ax: "Axes | None"
) -> "Axes":
    """Draw a forest plot of a tidy table. `show_null` adds a line at no effect: 1 on a log scale, and otherwise 0."""
    ax = _prepare_axes(ax, 1.4 + 0.35 * len(table))
    rows = np.arange(len(table))
    ax.hlines(rows, table["conf_low"], table["conf_high"], color="C0")
    ax.plot(table["estimate"], rows, "o", color="C0")
    if show_null:
        ax.axvline(float(log_scale), color=_GREY, linestyle=":", zorder=0)
    if log_scale:
        ax.set_xscale("log")
        _set_decimal_log_ticks(ax)
    _label_rows(ax, list(table.index))
    ax.set_xlabel(f"{_label_text(outcome)}: estimate and {100 * level:g}% interval")
    return ax


def plot_influence(values: np.ndarray, terms: Sequence[str], ax: "Axes | None") -> "Axes":
    """Draw a normal QQ plot of each column of influence values, with fewer points in the middle."""
    ax = _prepare_axes(ax)
    n = len(values)
    spaced_ranks = n * special.ndtr(np.linspace(-4, 4, 300))
    ranks = np.unique(np.r_[np.arange(20), spaced_ranks, n - 1 - np.arange(20)].astype(int).clip(0, n - 1))
    for term, column in zip(terms, values.T, strict=True):
        ax.plot(
            special.ndtri((ranks + 0.5) / n),
            np.sort(column)[ranks] / column.std(),
            ".",
            markersize=4,
            label=_label_text(term),
        )
    ax.axline((0, 0), slope=1, color=_GREY, linewidth=1)
    ax.set(xlabel="Normal quantile", ylabel="Standardized influence value")
    _legend_on_right(ax)
    return ax


def plot_bounds(table: pd.DataFrame, outcome: str, level: float, null: float | None, ax: "Axes | None") -> "Axes":
    """Draw bounds and their intervals against the odds ratio: one term as a band, or several as bars side by side."""
    ax = _prepare_axes(ax)
    n_terms = table["term"].nunique()
    grid = np.unique(table["odds_ratio"])
    for j, (term, rows) in enumerate(table.sort_values("odds_ratio").groupby("term", sort=False)):
        ratios = rows["odds_ratio"]
        color = f"C{j}"
        if n_terms > 1:
            positions = np.searchsorted(grid, ratios) + 0.7 * (j + 0.5) / n_terms - 0.35
            ax.vlines(positions, rows["conf_low"], rows["conf_high"], color=color, linestyles="dashed", linewidth=1)
            ax.vlines(positions, rows["lower"], rows["upper"], color=color, linewidth=4, label=_label_text(term))
            ax.plot(positions, rows[["lower", "upper"]], "_", color=color)
            ax.set_xticks(range(len(grid)), [f"{ratio:g}" for ratio in grid])
            continue
        ax.fill_between(ratios, rows["lower"], rows["upper"], color=color, alpha=0.15, linewidth=0)
        ax.plot(ratios, rows["lower"], "o-", color=color, markersize=4, label=_label_text(term))
        ax.plot(ratios, rows["upper"], "o-", color=color, markersize=4)
        ax.plot(ratios, rows[["conf_low", "conf_high"]], "_--", color=color, linewidth=1)
    if null is not None:
        ax.axhline(null, color=_GREY, linestyle=":")
    ax.set(
        xlabel="Odds ratio of unmeasured confounding",
        ylabel=textwrap.fill(f"{_label_text(outcome)}: bounds and {100 * level:g}% intervals (dashed)", 45),
    )
    _legend_on_right(ax)
    return ax


def plot_effect_curves(
    points: Sequence[Any], values: dict[str, np.ndarray], x_label: str, label: str, ax: "Axes | None", *, discrete: bool
) -> "Axes":
    """Draw each term's estimates and limits `(points, 3)`, as a line in a band, or as bars if `discrete`."""
    ax = _prepare_axes(ax)
    for j, (term, table) in enumerate(values.items()):
        estimate, low, high = table.T
        if discrete:
            positions = np.arange(len(points)) + 0.5 * (j + 0.5) / len(values) - 0.25
            ax.vlines(positions, low, high, color=f"C{j}")
            ax.plot(positions, estimate, "o", color=f"C{j}", label=_label_text(term))
            ax.set_xticks(range(len(points)), [_label_text(point_aipw, 16) for point_aipw in points])
            ax.set_xlim(-0.5, len(points) - 0.5)
        else:
            ax.fill_between(points, low, high, color=f"C{j}", alpha=0.15, linewidth=0)
            ax.plot(points, estimate, color=f"C{j}", label=_label_text(term))
    ax.axhline(0, color=_GREY, linestyle=":", zorder=0)
    ax.set(xlabel=_label_text(x_label), ylabel=textwrap.fill(_label_text(label, 90), 45))
    _legend_on_right(ax)
    return ax
