"""Draws the plots that run over time: an event study, and risk curves."""

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from torchcal.diagnostics.plots import _GREY, _label_text, _prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _write_counts(ax: "Axes", heading: str, counts: pd.Series, row: int, color: str = "black") -> None:
    """Write one row of a table below the axes: a heading, and a count at each x position in the index of `counts`."""
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "color": color}
    height = -44 - 12 * row
    ax.annotate(heading, (0, 0), (-24, height), xycoords="axes fraction", ha="right", **style)
    for position, count in counts.items():
        ax.annotate(f"{count:,}", (position, 0), (0, height), xycoords=("data", "axes fraction"), ha="center", **style)


def plot_event_study(
    table: pd.DataFrame,
    band: pd.DataFrame,
    sizes: pd.Series,
    base: int | None,
    outcome: str,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Draw estimates by the periods since treatment started, with pointwise intervals inside a simultaneous band.

    The `base` period, unless it is None, is drawn at 0, which is its effect by construction. `sizes` are written below
    the axis, after the name of the Series.
    """
    ax = _prepare_axes(ax, 4.3)
    ax.use_sticky_edges = False  # Bars would otherwise end on the frame.
    ax.bar(band.index, band["conf_high"] - band["conf_low"], 0.6, band["conf_low"], color="0.87", label="joint band")
    for rows, color, label in (table[table.index < 0], "C7", "before"), (table[table.index >= 0], "C0", "after"):
        ax.vlines(rows.index, rows["conf_low"], rows["conf_high"], color=color)
        ax.plot(rows.index, rows["estimate"], "o", color=color, label=label if len(rows) else None)
    if base is not None:
        ax.plot(base, 0, "o", color="C7", markerfacecolor="white", label="base period")
    ax.axhline(0, color=_GREY, linestyle=":")
    ax.axvline(-0.5, color=_GREY, linestyle="--", linewidth=1)
    # About 75 characters fit along the axis.
    ax.locator_params("x", integer=True, min_n_ticks=1, nbins=75 // (1 + max(3, len(f"{sizes.max():,}"))))
    _write_counts(ax, str(sizes.name), sizes[sizes.index.isin(ax.get_xticks())], 0)
    label = f"Effect on {_label_text(outcome)} relative to the base period, with {100 * level:g}% intervals"
    ax.set(xlabel="Periods since the treatment started", ylabel=textwrap.fill(label, 45))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small")
    return ax


class RiskCurves(NamedTuple):
    """The risks of several arms over time, or their differences.

    Attributes:
        times: The times of the estimates, in increasing order.
        values: `(times, curves, 3)`: the estimates, and the lower and upper limits of their band.
        crude: `(times, curves)`: the unadjusted estimates, or None to leave them out.
        labels: The name of each curve.
        first_event: The time of the first event, before which every estimate is 0.
    """

    times: np.ndarray
    values: np.ndarray
    crude: np.ndarray | None
    labels: list[str]
    first_event: float


def plot_risk_curves(
    curves: RiskCurves,
    scale: str,
    horizons: Sequence[float],
    at_risk: Callable[[np.ndarray], pd.DataFrame],
    axis_labels: tuple[str, str],
    ax: "Axes | None",
) -> "Axes":
    """Draw the curves in their band on a `scale` of `SurvivalFit.plot`, above a table of the numbers at risk."""
    ax = _prepare_axes(ax, 4.4 + 0.2 * len(curves.labels))
    values = curves.values if scale == "difference" else np.sort(curves.values.clip(0, 1), axis=0)
    # No estimate is made between the first event and the first of the times. The band there is that of the first time,
    # widened to include 0, which for a risk is valid because the risk can only have been lower.
    zeros = np.zeros_like(values[0, :, 0])
    at_first_event = np.stack([zeros, values[0, :, 1].clip(max=0), values[0, :, 2].clip(min=0)], axis=1)
    values, times = np.concatenate([at_first_event[None], values]), np.r_[curves.first_event, curves.times]

    def on_scale(risks: np.ndarray) -> np.ndarray:
        return 1 - risks if scale == "survival" else risks

    for j, label in enumerate(curves.labels):
        color = f"C{j + 1 if scale == 'difference' else j}"
        ax.fill_between(times, *on_scale(values[:, j, 1:].T), color=color, alpha=0.15, linewidth=0)
        is_horizon = [False, False, *np.isin(curves.times, horizons)]
        style: dict[str, Any] = {"markersize": 4, "markevery": is_horizon, "clip_on": False}
        ax.plot([0, *times], on_scale(np.r_[0, values[:, j, 0]]), "o-", color=color, label=_label_text(label), **style)
        if curves.crude is not None:
            crude = on_scale(np.r_[0, 0, curves.crude[:, j]])
            ax.plot([0, *times], crude, "--", color=color, linewidth=1, label=f"{_label_text(label)}, crude")
    ax.set(xlabel=_label_text(axis_labels[0]), ylabel=textwrap.fill(_label_text(axis_labels[1], 90), 45))
    ax.set(xlim=(0, horizons[-1]), ylim={"risk": (0, None), "survival": (None, 1)}.get(scale, (None, None)))
    if scale == "difference":
        ax.axhline(0, color=_GREY, linestyle=":")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    ticks = ax.get_xticks()[ax.get_xticks() <= horizons[-1]]
    ax.set_xticks(ticks)
    counts = at_risk(ticks)
    _write_counts(ax, "At risk", pd.Series(), 0)
    for j, (arm, arm_counts) in enumerate(counts.items()):
        heading = _label_text(f"{counts.columns.name} = {arm}", 24)
        _write_counts(ax, heading, arm_counts, 1 + j, "black" if scale == "difference" else f"C{j}")
    return ax
