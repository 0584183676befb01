"""Keeps the blocks of a design that successive passes of an objective read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcal.design.base import Design
from torchcal.design.blocks import Block
from torchcal.runtime.memory import has_room_for_cache

# Implementation detail: the columns in use are copied out of a design if the copy has at most this many entries.
_MAX_COPY_ENTRIES = 1 << 22
# Implementation detail: the columns in use are also copied if the copy is at most this share of the design.
MAX_COPY_SHARE = 0.2


class Span(NamedTuple):
    """One range of an objective's rows.

    Attributes:
        rows: The range, among the rows of the design.
        local_rows: The same range, among the objective's own rows.
    """

    rows: slice
    local_rows: slice


class BlockCache:
    """Divides an objective's `rows` into spans, and keeps each span's block of the columns in use if there is room.

    Args:
        design: The design.
        rows: The range of rows that the objective reads.
        numbers_per_row: How many temporary numbers a pass holds for each row of a span.

    Attributes:
        has_active_blocks: Whether the blocks of the columns in use are kept. If not, predictions read all the columns.
    """

    def __init__(self, design: Design, rows: slice, numbers_per_row: int) -> None:
        self._design, self._n_rows = design, rows.stop - rows.start
        self._spans = [
            Span(span, slice(span.start - rows.start, span.stop - rows.start))
            for span in design.block_row_ranges(rows, numbers_per_row)
        ]
        self._columns: np.ndarray | None = None
        self._active_blocks: list[Block] = []
        self._full_blocks: dict[int, Block] = {}
        self.has_active_blocks = False

    def select(self, columns: np.ndarray) -> None:
        """Set the columns in use, outside which all the coefficients are zero."""
        if columns is self._columns:
            return
        design = self._design
        self._columns, self._active_blocks = columns, []
        max_entries = max(_MAX_COPY_ENTRIES, MAX_COPY_SHARE * design.width * design.n_rows)
        copy_bytes = int(design.entries_per_row(columns) * self._n_rows) * design.dtype.itemsize
        self.has_active_blocks = design.selects_in_place or (
            len(columns) * self._n_rows <= max_entries and has_room_for_cache(copy_bytes, design.device)
        )
        if self.has_active_blocks:
            self._active_blocks = [design.block(span.rows, columns) for span in self._spans]

    def blocks_in_use(self) -> Iterator[tuple[Span, Block]]:
        """Yield each span with its block of the columns in use, which is read anew if it was not kept."""
        if self.has_active_blocks:
            return zip(self._spans, self._active_blocks, strict=True)
        return ((span, self._design.block(span.rows, self._columns)) for span in self._spans)

    def block_pairs(self, *, everywhere: bool) -> Iterator[tuple[Span, Block, Block]]:
        """Yield each span, the block that predicts its rows, and the block on which its gradient is summed.

        With `everywhere`, the second block has all the columns. If the blocks of the columns in use are not kept, both
        blocks have all the columns.
        """
        for position, span in enumerate(self._spans):
            if self.has_active_blocks:
                active_block = self._active_blocks[position]
                yield span, active_block, self._full_block(position) if everywhere else active_block
            else:
                full_block = self._full_block(position)
                yield span, full_block, full_block

    def _full_block(self, position: int) -> Block:
        """Return a span's block of all the columns. The block is kept if it holds no copy."""
        block = self._full_blocks.get(position) or self._design.block(self._spans[position].rows)
        if not self._design.is_streamed:
            self._full_blocks[position] = block
        return block
