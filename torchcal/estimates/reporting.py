"""Turns estimates into what a paper prints: a formatted table, and E-values."""

from ast import literal_eval
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchcal.data.frames.names import strip_point_zero
from torchcal.diagnostics.summary import format_table
from torchcal.diagnostics.tables import Table
from torchcal.errors import DataError

if TYPE_CHECKING:
    from torchcal.estimates.estimates import Estimates

# The value of the aspect "measure" in the description of average hazards, and the values of the aspect "scale".
AVERAGE_HAZARD = "the average hazard"
RISK_RATIO, ODDS_RATIO, HAZARD_RATIO = "a risk ratio", "an odds ratio", "a ratio of average hazards"
_PANEL_HEADINGS = {"event": "Periods since the start", "cohort": "Cohort", "time": "Period"}


def summary_table(estimates: "Estimates", labels: Mapping[str, str]) -> pd.DataFrame:
    """Return the table of a fit's summary, with the terms renamed by `labels`. Only effects have p-values."""
    omitted = ["statistic"] if estimates._are_effects else ["statistic", "p_value"]
    return estimates.tidy().drop(columns=omitted).rename(index=labels)


def paper_table(estimates: "Estimates", level: float, joint: bool) -> Table:
    """Return the table of `Estimates.table`. Only effects have p-values."""
    text = format_table(estimates.tidy(level=level, joint=joint))
    columns = {
        "Estimate": text["estimate"],
        "SE": text["std_error"],
        f"{100 * level:g}% {'joint ' if joint else ''}CI": text["conf_low"] + " to " + text["conf_high"],
    }
    if estimates._are_effects and not joint:  # A term's own p-value could contradict a simultaneous interval.
        columns["p"] = text["p_value"]
    return Table(columns).rename_axis(_heading_of_terms(estimates))


def _heading_of_terms(estimates: "Estimates") -> str | None:
    """Return what the terms are levels of: the treatment's name, or the grouping of a panel's cells, or None."""
    description = estimates._estimand_description
    if "treatment" in description:
        return str(literal_eval(description["treatment"]))
    return _PANEL_HEADINGS.get(description.get("grouping", ""))


def e_values(estimates: "Estimates", level: float, rare: bool) -> Table:
    """Return the table of `Estimates.e_value`, by table 1 and table 2 of VanderWeele and Ding (2017)."""
    description = estimates._estimand_description
    if not estimates._log_scale or "scale" not in description:
        raise DataError(
            "An E-value needs ratios of one kind, such as fit.means().risk_ratio() or fit.risk_ratios(). Call "
            "e_value() on the result of risk_ratio() or odds_ratio()."
        )
    ratios = estimates.tidy(level=level)[["estimate", "conf_low", "conf_high"]]
    columns = {"Ratio": ratios["estimate"]}
    if description["scale"] == ODDS_RATIO and not rare:
        ratios = ratios**0.5
    elif description["scale"] == HAZARD_RATIO and not rare:
        ratios = (1 - 0.5**ratios**0.5) / (1 - 0.5**ratios**-0.5)
    # The value in the interval that is nearest to 1.
    limit = np.minimum(np.maximum(1, ratios["conf_low"]), ratios["conf_high"])

    def e_value(ratio: pd.Series) -> pd.Series:
        ratio = np.maximum(ratio, 1 / ratio)
        return ratio + (ratio * (ratio - 1)) ** 0.5

    if description["scale"] != RISK_RATIO and not rare:
        columns["As a risk ratio"] = ratios["estimate"]
    columns |= {"E-value": e_value(ratios["estimate"]), "E-value of the CI": e_value(limit)}
    return Table(columns).rename(index=strip_point_zero).rename_axis(_heading_of_terms(estimates))
