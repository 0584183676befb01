"""Formats the summary of a result as plain text, and as HTML for a notebook."""

import math
import textwrap
from dataclasses import dataclass, field
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from torchcal.data.frames.names import strip_point_zero
from torchcal.runtime.precision import FullPrecisionMixin

# Implementation detail: the width, in characters, at which the text of a summary is wrapped.
_LINE_WIDTH = 100
# Implementation detail: a number of this size or more is printed with an exponent, which is easier to read.
_MAX_FIXED_POINT_VALUE = 1e12
# Implementation detail: a number that needs more decimal places than this is printed with an exponent.
_MAX_DECIMALS = 7
_wrap = partial(textwrap.fill, width=_LINE_WIDTH)
_COUNT_COLUMNS = ["n", "events", "effective_n"]
_BALANCE_COLUMNS = ["smd_before", "smd_after", "max_before", "max_after", "relative_variance"]
_STD_ERROR_COLUMNS = ["std_error", "lower_se", "upper_se"]
_ESTIMATE_COLUMNS = ["estimate", "lower", "upper", "conf_low", "conf_high", *_STD_ERROR_COLUMNS]


def _format_number(value: float) -> str:
    """Format a number to four significant digits, or as a whole number with separators if it is 1,000 or more."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < _MAX_FIXED_POINT_VALUE else f"{value:.4g}"


def format_p_value(p_value: float) -> str:
    """Format a p-value to three decimal places. The reference distributions are not accurate for smaller values."""
    if math.isnan(p_value):
        return "-"
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def format_to_std_error(value: float, std_error: float) -> str:
    """Format a value to the second significant digit of its standard error, or to a whole number if that is finer."""
    if math.isnan(value):
        return "-"
    if not (0 < std_error < math.inf and math.isfinite(value)):
        return _format_number(value)
    last_digit_exponent = int(f"{std_error:.1e}".partition("e")[2]) - 1
    if last_digit_exponent >= -_MAX_DECIMALS and abs(value) < _MAX_FIXED_POINT_VALUE:
        return f"{value:z,.{max(0, -last_digit_exponent)}f}"
    digits = math.floor(math.log10(abs(value))) - last_digit_exponent if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with estimates, intervals and p-values as text, and whole numbers in labels as integers."""
    formatted = table.rename(index=lambda label: strip_point_zero(str(label)))
    if std_error_columns := [name for name in _STD_ERROR_COLUMNS if name in table]:
        std_error = table[std_error_columns].min(axis=1)
        if {"estimate", "conf_low", "conf_high"} <= set(table):
            # A ratio's interval is asymmetric, and its lower limit can be far smaller than the standard error.
            is_asymmetric = table["conf_high"] - table["estimate"] > 2 * (table["estimate"] - table["conf_low"])
            std_error = std_error.mask(is_asymmetric, np.minimum(std_error, table["conf_low"].abs()))
        for name in table.columns.intersection(_ESTIMATE_COLUMNS):
            formatted[name] = list(map(format_to_std_error, table[name], std_error))
        if "statistic" in table:
            formatted["statistic"] = [
                "-" if math.isnan(value) else format_to_std_error(value, 0.1) for value in table["statistic"]
            ]
    if "p_value" in table:
        formatted["p_value"] = list(map(format_p_value, table["p_value"]))
    for name in table.columns.intersection(_COUNT_COLUMNS):
        formatted[name] = [f"{count:,.0f}" for count in table[name]]
    for name in table.columns.intersection(_BALANCE_COLUMNS):
        formatted[name] = ["-" if math.isnan(value) else f"{value:.3f}" for value in table[name]]
    return formatted


@dataclass(frozen=True)
class Summary:
    """The content of a printed summary: a title, lines of text, tables keyed by their captions, and warnings.

    The title is the question, and the first table is its answer. The warnings, the lines and the other tables follow.
    """

    title: str = ""
    lines: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def _display_lines(self) -> list[str]:
        """The lines of text, with whole numbers such as 1.0 written as integers."""
        return [strip_point_zero(line) for line in self.lines if line]

    def text(self) -> str:
        """Return the summary as plain text for a terminal."""
        tables = []
        for caption, table in self.tables.items():
            body = format_table(table).to_string(float_format=_format_number, na_rep="-", index_names=False)
            tables.append(f"{_wrap(strip_point_zero(caption))}\n{body}".strip("\n"))
        warnings = [_wrap(f"Warning: {text}", subsequent_indent="  ") for text in self.warnings]
        lines = "\n".join(map(_wrap, self._display_lines))
        return "\n\n".join(filter(None, [_wrap(self.title), *tables[:1], *warnings, lines, *tables[1:]]))

    def html(self) -> str:
        """Return the summary as HTML for a notebook. Users' labels are escaped."""
        tables = []
        for caption, table in self.tables.items():
            body = format_table(table).to_html(
                float_format=_format_number, na_rep="-", index_names=False, escape=True, border=0
            )
            tables.append(f"<p>{escape(strip_point_zero(caption))}</p>{body}" if caption else body)
        title = f"<p><strong>{escape(self.title)}</strong></p>" if self.title else ""
        warnings = [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
        lines = f"<p>{'<br>'.join(map(escape, self._display_lines))}</p>" if self.lines else ""
        return f"<div>{''.join([title, *tables[:1], *warnings, lines, *tables[1:]])}</div>"


class Summarized(FullPrecisionMixin):
    """Base class of the results that are displayed as their summary, in a terminal and in a notebook."""

    def _summary(self) -> Summary:
        """Return the content of the summary."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        """Return the summary as HTML. Jupyter calls this method."""
        return self._summary().html()
