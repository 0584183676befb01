"""Warnings about a status or times that may be coded otherwise than `fit_survival` reads them."""

import re
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.checks.codes import describe_codes
from torchcal.data.frames.status import (
    CENSORED,
    R_CODING_REMEDY,
    names_no_event,
    reversed_status_remedy,
    unknown_cause_remedy,
    unknown_causes,
)
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.sums import RowSums
from torchcal.study.follow_up import FollowUp
from torchcal.study.rows import Rows

# Decides a warning: a pattern in the follow-up times is reported only if at least this many rows show it.
_MIN_ROWS = 10
# Decides a warning: times look like a grid with rounding errors if they fall into groups whose width is at most this
# share of the distance between two groups.
_MAX_GROUP_WIDTH = 0.05
# Decides a warning: on such a grid, at least this share of the rows must be censored just before an event of their own
# group. A smaller share barely moves the risks.
_MIN_MISORDERED_SHARE = 0.01
# Decides a warning: rows look like consecutive intervals of follow-up if at least this share of the later intervals
# start where another one stops.
_MIN_CONTINUED_SHARE = 0.95
# Decides a warning: a column of start times is sought in at most this many numeric columns of the data.
_MAX_COLUMNS = 200
# Implementation detail: a column of start times is first tried on this many rows, which rules out most columns.
_TRIAL_ROWS = 256
# Decides a warning: without clusters, a column with another name counts as start times only if it has at least this
# many distinct values. On a coarse grid, an unrelated count can match the stop times by chance.
_MIN_DISTINCT_STARTS = 30
# Implementation detail: a column with a value above this is not tried as start times, since adding a time to so large a
# number may leave it unchanged.
_MAX_START = 1e13
# Names such as tstart, start_time, entry_age, age_at_entry, age_in and Stata's _t0, without their separators.
_START_NAME_PATTERN = re.compile(r"(t|time|age|day|interval)?(at)?(start|entry|enter)(time|age|day)?|agein|t(ime)?0")


def status_concerns(
    follow_up: FollowUp, status: pd.Series, data: pd.DataFrame | None, event: Any, censored: Any
) -> list[Concern]:
    """Warn of a status that may mark the censored rows, lack a code for them, or have a code for "unknown"."""
    name, causes = status.name, follow_up.causes
    concerns = []
    has_censored_rows = (follow_up.event_type == CENSORED).any()
    # With several causes, `event` has to be given, so it confirms nothing.
    is_confirmed = censored is not None or (event is not None and len(causes) == 1)
    if has_censored_rows and names_no_event(name) and not is_confirmed and not _was_recoded(status, data):
        text = (
            f"The name of the status {name!r} suggests that it marks the rows that were censored, but {causes[0]!r} "
            "was read as the event, and 0 as censored. The estimates may therefore be for the time to censoring."
        )
        confirmation = f"event={causes[0]!r}" if len(causes) == 1 else "censored=0"
        remedy = f"{reversed_status_remedy(name)} If the status was read correctly, confirm that with {confirmation}."
        concerns.append(Concern(TorchcalWarning, "status_marks_censoring", text, remedy))
    if unknown := [code for code in unknown_causes(causes) if code != causes[0]]:
        text = (
            f"The status {name!r} is {' or '.join(map(repr, unknown))} in some rows, which looks like a code for "
            "'unknown'. Those rows were treated as having a competing event. If they were censored, the risks are "
            "too low."
        )
        remedy = (
            f"{unknown_cause_remedy(unknown)} If it is a real cause, recoding the causes to 1, 2, 3 ends this warning."
        )
        concerns.append(Concern(TorchcalWarning, "unknown_code_in_status", text, remedy))
    elif len(causes) > 1 and not has_censored_rows and censored is None:
        text = f"The status {name!r} is never 0, so no row was taken as censored."
        remedy = (
            R_CODING_REMEDY if set(causes) == {1, 2} else "If one of its codes means censored, name it with censored=."
        )
        concerns.append(Concern(TorchcalWarning, "no_censoring_code", text, remedy))
    return concerns


def _was_recoded(status: pd.Series, data: pd.DataFrame | None) -> bool:
    """Whether a status is not 0 where the data's column of that name is. A Series keeps its name in a comparison."""
    if data is None or status.name not in data.columns:
        return False
    return not np.array_equal(status == 0, data[status.name].iloc[status.index] == 0)


def time_concerns(follow_up: FollowUp, rows: Rows, data: pd.DataFrame | None) -> list[Concern]:
    """Warn of times that have a code for "unknown", that are nearly tied, or that are the ends of intervals."""
    concerns = _near_tie_concerns(follow_up) + _interval_concerns(follow_up, rows, data)
    time = follow_up.time
    # Times that end at a horizon are what the user meant them to be.
    if time.max() > follow_up.last_horizon and (codes := describe_codes(torch.from_numpy(time), len(time), RowSums())):
        text = f"The time {follow_up.name!r} {codes}. Those rows were taken to have been followed for that long."
        remedy = "If that is a code for 'unknown', give those rows the time at which they were last seen, or drop them."
        concerns.append(Concern(TorchcalWarning, "unknown_code_in_time", text, remedy))
    return concerns


def _near_tie_concerns(follow_up: FollowUp) -> list[Concern]:
    """Warn if the times lie on a grid but for small errors, which put censored rows before the events of their time."""
    in_range = follow_up.time <= follow_up.last_horizon
    distinct, codes = np.unique(follow_up.time[in_range], return_inverse=True)
    gaps = np.diff(distinct)
    if len(gaps) < 2:
        return []
    sorted_gaps = np.sort(gaps)
    typical_gap = sorted_gaps[sorted_gaps.cumsum().searchsorted(gaps.sum() / 2)]  # The median, by length of time.
    ends_group = np.r_[gaps > 2 * _MAX_GROUP_WIDTH * typical_gap, True]
    width = (distinct[ends_group] - distinct[np.roll(ends_group, 1)]).max()
    step = gaps[ends_group[:-1]].min()
    group = (ends_group.cumsum() - ends_group)[codes]
    is_censored = follow_up.event_type[in_range] == CENSORED
    last_event = np.full(ends_group.sum(), -1)
    np.maximum.at(last_event, group[~is_censored], codes[~is_censored])
    n_misordered = int((is_censored & (codes < last_event[group])).sum())
    if width > _MAX_GROUP_WIDTH * step or n_misordered < max(_MIN_ROWS, _MIN_MISORDERED_SHARE * len(in_range)):
        return []
    text = (
        f"The times in {follow_up.name!r} lie on a grid with steps of about {step:.2g}, apart from differences of up "
        f"to {width:.2g}. Those differences put {n_misordered:,} censored rows just before events of the same step, "
        "whereas at a tie the event would come first. If they are rounding errors, the risks are too high."
    )
    remedy = (
        "Round the times to their grid. If those rows were really censored before those events, give them the time of "
        "the previous step."
    )
    return [Concern(TorchcalWarning, "nearly_tied_times", text, remedy)]


def _interval_concerns(follow_up: FollowUp, rows: Rows, data: pd.DataFrame | None) -> list[Concern]:
    """Warn if the rows look like the (start, stop] intervals of the counting-process format."""
    if (start_name := _find_start_column(follow_up, rows, data)) is not None:
        evidence = f"the column {start_name!r} seems to hold the start times"
    elif rows.clusters is not None and _events_come_last(follow_up, rows.clusters):
        evidence = "within each cluster, only the last row ever has an event"
    else:
        return []
    text = (
        f"The rows look like intervals of follow-up, with start and stop times: {evidence}. Intervals and late entry "
        "are not supported. Each row was read as one person from time 0, so the risks are wrong if the rows are "
        "intervals."
    )
    remedy = (
        "Give one row for each person, with the time from their first start to their last stop, their last status, "
        "and the covariates of their first row."
    )
    return [Concern(TorchcalWarning, "rows_are_intervals", text, remedy)]


def _events_come_last(follow_up: FollowUp, clusters: np.ndarray) -> bool:
    """Whether many clusters have several rows and one event, which is always in the last row, by time or by position.

    Position counts only if the data are not sorted by status.
    """
    has_event = follow_up.event_type != CENSORED
    events_per_cluster = np.bincount(clusters, has_event)
    if events_per_cluster.max() > 1 or (events_per_cluster @ (np.bincount(clusters) > 1)) < 2 * _MIN_ROWS:
        return False
    is_sorted_by_status = (np.diff(has_event.astype(int)) >= 0).all()
    for order in [follow_up.time] if is_sorted_by_status else [follow_up.time, np.arange(len(clusters))]:
        last_censored = np.full(len(events_per_cluster), -np.inf)
        np.maximum.at(last_censored, clusters[~has_event], order[~has_event])
        if (last_censored[clusters[has_event]] < order[has_event]).all():
            return True
    return False


def _find_start_column(follow_up: FollowUp, rows: Rows, data: pd.DataFrame | None) -> Any:
    """The name of a column of the data that holds the rows' start times, or None.

    The time is tried as each row's stop time. With clusters, it is also tried as the length of each row's interval.
    """
    if data is None:
        return None
    time, clusters = follow_up.time, rows.clusters
    trial_rows = np.arange(min(len(time), _TRIAL_ROWS))
    names = [key for key, dtype in data.dtypes.items() if dtype.kind in "iuf"][:_MAX_COLUMNS]
    if clusters is not None:
        trial_rows = np.flatnonzero(np.isin(clusters, clusters[trial_rows]))[: 4 * _TRIAL_ROWS]
    trial_values = data.iloc[rows.used_rows[trial_rows]][names].to_numpy(np.float64, na_value=np.nan).T
    for name, trial_start in zip(names, trial_values, strict=True):
        if not ((trial_start >= 0) & (trial_start < _MAX_START)).all():
            continue
        if clusters is not None and _are_consecutive(trial_start, trial_start + time[trial_rows], clusters[trial_rows]):
            return name
        if (trial_start < time[trial_rows]).all():
            start = data[name].to_numpy(np.float64, na_value=np.nan)[rows.used_rows]
            has_start_name = _START_NAME_PATTERN.fullmatch(re.sub(r"[\W_]", "", str(name).casefold()))
            is_late_entry = has_start_name and (start >= time.min()).sum() >= _MIN_ROWS
            can_match = clusters is not None or len(np.unique(start)) >= _MIN_DISTINCT_STARTS
            stop = np.where(follow_up.event_type == CENSORED, time, -1) if clusters is None else time
            if (start < time).all() and (is_late_entry or (can_match and _are_consecutive(start, stop, clusters))):
                return name
    return None


def _are_consecutive(start: np.ndarray, stop: np.ndarray, clusters: np.ndarray | None) -> bool:
    """Whether nearly every row, apart from each person's first, starts at the stop time of a row of its own."""
    n_later = (start > 0).sum() if clusters is None else len(start) - len(np.unique(clusters))
    person = np.zeros(len(start)) if clusters is None else clusters
    # Times count from each person's first start, because in single precision a large number, such as an ID, would not
    # change when a follow-up time is added.
    origin = 0 if clusters is None else pd.Series(start).groupby(clusters).transform("min").to_numpy()
    # Pairs of a person and a time are sorted as complex numbers. Single precision absorbs rounding errors.
    (starts, start_counts), (stops, stop_counts) = (
        np.unique((person + 1j * (times - origin)).astype(np.complex64), return_counts=True) for times in (start, stop)
    )
    _, in_starts, in_stops = np.intersect1d(starts, stops, assume_unique=True, return_indices=True)
    n_continued = np.minimum(start_counts[in_starts], stop_counts[in_stops]).sum()
    return bool(n_continued >= max(_MIN_ROWS, _MIN_CONTINUED_SHARE * n_later) and len(starts) > 1)
