"""A data frame that exports to Markdown, LaTeX and HTML with its text escaped."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from torchcal.diagnostics.latex import escape_latex

# Implementation detail: a table with more rows than this is printed without its middle rows.
_MAX_PRINTED_ROWS = 200
_MARKDOWN_SYMBOLS = re.compile(r"[\\`*_\[\]<>|~$&@^]")


class Table(pd.DataFrame):
    """A pandas data frame for a paper, whose exports print every label and cell as it is.

    `table_one()`, `Estimates.table()` and `Estimates.e_value()` return this class. Wrap any other data frame in it to
    export that frame, as in `Table(fit.at_risk())`. The exports give a fractional number three decimal places, or
    three significant digits if it is below 0.01, and leave a missing value blank.
    """

    @property
    def _constructor(self) -> type["Table"]:
        """The class of the frames that pandas derives from this one, so that a selection of rows exports alike."""
        return Table

    def __repr__(self) -> str:
        """Return the table with all its columns, whatever the terminal's width."""
        return str(self.to_string(max_rows=_MAX_PRINTED_ROWS))

    def to_markdown(self, buf: str | os.PathLike[str] | None = None, *, index: bool = True) -> str | None:
        """Export the table as a Markdown pipe table.

        Args:
            buf: The file to write. By default, the text is returned.
            index: Whether to include the rows' labels.

        Returns:
            The table as text, or None if it was written to a file.
        """
        table = self._as_text(lambda text: _MARKDOWN_SYMBOLS.sub(r"\\\g<0>", " ".join(text.split())))
        labels = table.index.to_frame(index=False)
        is_repeated = labels.eq(labels.shift()).cummin(axis=1)
        is_repeated.iloc[:, -1] = False  # Only a heading of several rows is written once.
        labels = labels.mask(is_repeated, "")
        headings = [": ".join(parts) for parts in table.columns.to_frame().to_numpy()]
        corner = [table.columns.name] if labels.shape[1] == 1 else table.index.names
        rows = [
            [name or "" for name in corner] + headings,
            [":--"] * labels.shape[1] + ["--:"] * len(headings),
            *([*label, *cells] for label, cells in zip(labels.to_numpy(), table.to_numpy(), strict=True)),
        ]
        text = "".join(f"| {' | '.join(row if index else row[labels.shape[1] :])} |\n" for row in rows)
        if buf is None:
            return text
        Path(buf).write_text(text, encoding="utf-8")
        return None

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Export the table as a LaTeX `tabular`, which needs the package booktabs.

        Args:
            buf: The file to write. By default, the text is returned.
            **options: Keywords of `pandas.DataFrame.to_latex`, such as `caption`. Their text is LaTeX, and is not
                escaped.

        Returns:
            The table as text, or None if it was written to a file.
        """
        layout = {
            "column_format": ("l" * self.index.nlevels if options.get("index", True) else "") + "r" * self.shape[1],
            "multicolumn_format": "c",
            "multirow": False,
        }
        return self._as_text(escape_latex, options.get("float_format")).to_latex(
            buf, **layout | options | {"escape": False}
        )

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """Export the table as an HTML `table`.

        Args:
            buf: The file to write. By default, the text is returned.
            **options: Keywords of `pandas.DataFrame.to_html`, such as `classes`.

        Returns:
            The table as text, or None if it was written to a file.
        """
        return self._as_text(str, options.get("float_format")).to_html(buf, **options)

    def _as_text(self, escape: Callable[[str], str], float_format: Any = None) -> pd.DataFrame:
        """Return a plain frame in which every cell, label and name of an axis is text that `escape` was applied to.

        `float_format` is pandas' keyword of that name: a function, or a string such as "%.2f".
        """

        def as_text(value: Any) -> str:
            if not isinstance(value, float):
                return escape(str(value))
            if math.isnan(value):
                return ""
            if float_format is not None:
                return escape(float_format(value) if callable(float_format) else float_format % value)
            return f"{value:.3g}" if 0 < abs(value) < 0.01 else f"{value:z.3f}"

        def label_as_text(label: Any) -> str:
            return escape(f"{label:.10g}" if isinstance(label, float) else str(label))

        table = pd.DataFrame(self).map(as_text).rename(index=label_as_text, columns=label_as_text)
        for axis in table.axes:
            axis.names = [None if name is None else label_as_text(name) for name in axis.names]
        if table.index.nlevels == table.columns.nlevels == 1 and table.index.name is not None:
            # pandas prints the columns' name in the corner, and would give the index's name a row of its own.
            return table.rename_axis(index=None, columns=table.index.name)
        return table
