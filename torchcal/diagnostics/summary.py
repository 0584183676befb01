"""A result as plain text, and as HTML for a notebook."""

import math
import textwrap
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from torchcal.data.frames.names import without_point_zero
from torchcal.runtime.precision import Precise

_WIDTH = 100
# Beyond these, a number is easier to read with an exponent.
_LARGEST_IN_FULL, _MOST_DECIMALS = 1e12, 7
_COUNTS = ["n", "effective_n"]
_ERRORS = ["std_error", "lower_se", "upper_se"]
_IN_UNITS = ["estimate", "lower", "upper", "conf_low", "conf_high", *_ERRORS]


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < _LARGEST_IN_FULL else f"{value:.4g}"


def _p_text(p_value: float) -> str:
    """A p-value to three places. A normal approximation says nothing about how small a smaller one is."""
    return "-" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def chi_squared_text(statistic: float, df: int, p_value: float) -> str:
    """A joint test, for a line of facts."""
    return f"chi-squared {statistic:,.2f} on {df} df, p = {_p_text(p_value)}".replace("= <", "< ")


def rounded(value: float, error: float) -> str:
    """A value down to the second digit of its standard error, or to a whole number if that is finer."""
    if math.isnan(value):
        return "-"
    if not (0 < error < math.inf and math.isfinite(value)):
        return _number(value)
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    if place >= -_MOST_DECIMALS and abs(value) < _LARGEST_IN_FULL:
        return f"{value:z,.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"


def _for_display(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its estimates, intervals and p-values as text, and with whole numbers in labels as integers."""
    shown = table.rename(index=lambda label: without_point_zero(str(label)))
    if errors := [name for name in _ERRORS if name in table]:
        error = table[errors].min(axis=1)
        if {"estimate", "conf_low", "conf_high"} <= set(table):
            # A ratio's interval is lopsided, and its lower limit can be far smaller than the standard error.
            lopsided = table["conf_high"] - table["estimate"] > 2 * (table["estimate"] - table["conf_low"])
            error = error.mask(lopsided, np.minimum(error, table["conf_low"].abs()))
        for name in table.columns.intersection(_IN_UNITS):
            shown[name] = list(map(rounded, table[name], error))
        if "statistic" in table:
            shown["statistic"] = ["-" if math.isnan(value) else rounded(value, 0.1) for value in table["statistic"]]
    if "p_value" in table:
        shown["p_value"] = list(map(_p_text, table["p_value"]))
    for name in table.columns.intersection(_COUNTS):
        shown[name] = [f"{count:,.0f}" for count in table[name]]
    return shown


@dataclass(frozen=True)
class Summary:
    """A title, lines of facts, tables under captions, and warnings."""

    title: str = ""
    facts: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def _facts(self) -> list[str]:
        return [without_point_zero(fact) for fact in self.facts]

    def text(self) -> str:
        """For a terminal."""
        blocks = ["\n".join(textwrap.fill(line, _WIDTH) for line in [self.title, *self._facts])]
        for caption, table in self.tables.items():
            body = _for_display(table).to_string(float_format=_number, na_rep="-", index_names=False)
            blocks.append(f"{without_point_zero(caption)}\n{body}".strip("\n"))
        blocks += [textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ") for text in self.warnings]
        return "\n\n".join(block for block in blocks if block)

    def html(self) -> str:
        """For a notebook. Users' labels are escaped."""
        blocks = [f"<p><strong>{escape(self.title)}</strong></p>"] if self.title else []
        blocks += [f"<p>{'<br>'.join(map(escape, self._facts))}</p>"] if self.facts else []
        for caption, table in self.tables.items():
            blocks.append(f"<p>{escape(without_point_zero(caption))}</p>" if caption else "")
            shown = _for_display(table)
            blocks.append(shown.to_html(float_format=_number, na_rep="-", index_names=False, escape=True, border=0))
        blocks += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
        return f"<div>{''.join(blocks)}</div>"


class Summarized(Precise):
    """A result that is displayed as its summary."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
