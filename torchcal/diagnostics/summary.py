"""A result as plain text, and as HTML for a notebook."""

import textwrap
from dataclasses import dataclass, field
from html import escape

import pandas as pd

from torchcal.precision import Precise

_WIDTH = 100


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


@dataclass(frozen=True)
class Summary:
    """A title, lines of facts, tables under captions, and warnings."""

    title: str = ""
    facts: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        """For a terminal."""
        blocks = ["\n".join(textwrap.fill(line, _WIDTH) for line in [self.title, *self.facts])]
        for caption, table in self.tables.items():
            blocks.append(
                f"{caption}\n{table.to_string(float_format=_number, na_rep='-', index_names=False)}".strip("\n")
            )
        blocks += [textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ") for text in self.warnings]
        return "\n\n".join(block for block in blocks if block)

    def html(self) -> str:
        """For a notebook. Users' labels are escaped."""
        blocks = [f"<p><strong>{escape(self.title)}</strong></p>"] if self.title else []
        blocks += [f"<p>{'<br>'.join(map(escape, self.facts))}</p>"] if self.facts else []
        for caption, table in self.tables.items():
            blocks.append(f"<p>{escape(caption)}</p>" if caption else "")
            blocks.append(table.to_html(float_format=_number, na_rep="-", index_names=False, escape=True, border=0))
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
