"""The two innermost loops of sparse products, which use the processor's vector (SIMD) instructions.

One such instruction works on `LANES` numbers at once. Each function here is written twice. The Python version says what
the function does, and runs if compiling is turned off. For compiled code, the `_emit` functions generate the same loop
as instructions for LLVM, numba's compiler, whose optimizer does not find this form by itself. The compiled versions
check no bounds. numba's cache does not notice a change to this file, so delete the cached loops of `sparse_kernels`
after editing the file.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils

# Implementation detail: the number of vectors that a sparse product handles at once. Their eight float64 numbers for
# one row fill a cache line.
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# One column's entries: the matrix's `rows` and `values`, the start and stop of the column's range in those arrays, and
# the number of the matrix's row that corresponds to row 0 of the table.
Entries = tuple[np.ndarray, np.ndarray, int, int, int]


def sum_table_rows(entries: Entries, table: np.ndarray, out: np.ndarray) -> None:
    """Set `out` `(LANES,)` to the sum of each entry's value times its row of `table` `(rows, LANES)`."""
    rows, values, first, last, first_row = entries
    out[:] = values[first:last] @ table[rows[first:last] - first_row]


def add_to_table_rows(entries: Entries, table: np.ndarray, slopes: np.ndarray) -> None:
    """Add each entry's value times `slopes` `(LANES,)` to its row of `table` `(rows, LANES)`."""
    rows, values, first, last, first_row = entries
    table[rows[first:last] - first_row] += values[first:last, None] * slopes


def _vectors_of(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Return a pointer to a contiguous float64 array, as an array of vectors."""
    return builder.bitcast(context.make_array(array_type)(context, builder, array).data, _VECTOR.as_pointer())


@contextmanager
def _loop_over_entries(context: Any, builder: Any, types: Any, arguments: Any) -> Iterator[tuple[Any, Any]]:
    """Emit a loop over `Entries`. Yields the entry's value in every lane, and a pointer to its row of the table."""
    rows, values, first, last, first_row = cgutils.unpack_tuple(builder, arguments[0])
    table = _vectors_of(context, builder, types[1], arguments[1])

    def load(position: int, array: Any, index: Any, to_type: Any) -> Any:
        data = context.make_array(types[0][position])(context, builder, array).data
        return context.cast(builder, builder.load(builder.gep(data, [index])), types[0][position].dtype, to_type)

    with cgutils.for_range_slice(builder, first, last, first.type(1)) as (entry, _):
        row = builder.sub(load(0, rows, entry, numba.int64), first_row)
        value = builder.insert_element(_VECTOR(None), load(1, values, entry, numba.float64), ir.IntType(32)(0))
        yield (
            builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None)),
            builder.gep(table, [row]),
        )


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    """Add `left · right` to the vector that `total` points to."""
    product = builder.fmul(left, right, flags=("contract",))
    builder.store(builder.fadd(builder.load(total, align=1), product, flags=("contract",)), total, align=1)


def _emit_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Emit the code of `sum_table_rows`."""
    total = cgutils.alloca_once_value(builder, _VECTOR(None))
    with _loop_over_entries(context, builder, signature.args, arguments) as (value, table_row):
        _add_product(builder, total, value, builder.load(table_row, align=1))
    builder.store(builder.load(total), _vectors_of(context, builder, signature.args[2], arguments[2]), align=1)


def _emit_addition(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Emit the code of `add_to_table_rows`."""
    slopes = builder.load(_vectors_of(context, builder, signature.args[2], arguments[2]), align=1)
    with _loop_over_entries(context, builder, signature.args, arguments) as (value, table_row):
        _add_product(builder, table_row, value, slopes)


def _compile_as(function: Callable[..., None], emit: Callable[..., None]) -> None:
    """Make compiled calls of `function` run the code that `emit` writes."""
    extending: Any = numba.extending
    extending.type_callable(function)(lambda _: lambda entries, table, vector: numba.void)
    extending.lower_builtin(function, numba.types.BaseTuple, numba.types.Array, numba.types.Array)(emit)


_compile_as(sum_table_rows, _emit_sum)
_compile_as(add_to_table_rows, _emit_addition)
