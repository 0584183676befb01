"""Compiled products of a dense block, made of tiles that stay in the processor's registers.

A solver multiplies a long matrix by a few vectors. BLAS first copies the matrix, which takes longer than the product,
and it can neither pick out columns nor use a weighted Gram matrix's symmetry. These loops read the columns in place:
column j of a block is `x[starts[j]:starts[j] + rows]`. Each does the tasks from `first` to `last`, for `in_parallel`.

The two innermost loops are written in LLVM's portable vectors, since its optimizer doesn't find this form. They check
no bounds.
"""

import platform
from collections.abc import Callable, Iterator
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen

from torchcal.runtime.compiling import compiled, inner

_CONFIG: Any = numba.config
_FEATURES = codegen.get_host_cpu_features() if _CONFIG.CPU_FEATURES is None else _CONFIG.CPU_FEATURES
_VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
# A tile has one register for each pair of TALL vectors and WIDE columns. Six is a whole sample and five folds.
TALL = 6
WIDE = 4 if _VECTOR_BYTES == 64 or platform.machine().lower() in ("arm64", "aarch64") else 2
# The bytes of each column that are worked on at once, so that what is read again is still in the cache.
_CHUNK_BYTES, _LONG_CHUNK_BYTES = 2048, 65536
# The rows that are summed in float32 before the sum goes on in float64. The errors of equal terms don't cancel.
_FLOAT32_RUN = 1024
PREDICTED_ROWS = 512
_FUSED = ("contract",)
# It drops a function's first argument, which its own annotations don't say.
intrinsic: Callable[[Any], Callable[..., None]] = numba.extending.intrinsic


class _Vectors:
    """Writes the code of a loop over rows. An operand is `(array, starts, first column, first row)`."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder, self.scalar = context, builder, context.get_value_type(dtype)
        self.lanes = 8 * _VECTOR_BYTES // dtype.bitwidth

    def data(self, kind: Any, array: Any) -> Any:
        return self.context.make_array(kind)(self.context, self.builder, array).data

    def columns(self, kind: Any, operand: Any, count: int) -> list[Any]:
        """Pointers to an operand's columns. The last column stands in for any beyond it."""
        build = self.builder
        array, starts, first, row = cgutils.unpack_tuple(build, operand)
        starts = self.context.make_array(kind[1])(self.context, build, starts)
        last, pointers = build.sub(starts.nitems, first.type(1)), []
        for step in range(count):
            column = build.add(first, first.type(step))
            column = build.select(build.icmp_signed("<", column, last), column, last)
            start = build.load(build.gep(starts.data, [column]))
            pointers.append(build.gep(self.data(kind[0], array), [build.add(start, row)]))
        return pointers

    def ranges(self, count: Any) -> Iterator[tuple[int, tuple[Any, Any, Any]]]:
        """The lanes and the range of the loop over whole vectors, and of the loop over the rows that are left."""
        whole = self.builder.and_(count, count.type(-self.lanes))
        yield self.lanes, (count.type(0), whole, count.type(self.lanes))
        yield 1, (whole, count, count.type(1))

    def at(self, pointer: Any, row: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [row]), kind.as_pointer())

    def load(self, pointer: Any, row: Any, lanes: int, dtype: Any) -> Any:
        """Some rows of a column of `dtype`, in the loop's own precision."""
        stored, wanted = ir.VectorType(self.context.get_value_type(dtype), lanes), ir.VectorType(self.scalar, lanes)
        values = self.builder.load(self.at(pointer, row, stored), align=1)
        if stored == wanted:
            return values
        return (self.builder.fpext if dtype.bitwidth == 32 else self.builder.fptrunc)(values, wanted)

    def prefetch(self, pointer: Any, row: Any) -> None:
        """Ask for a row of a column that is read next. The processor doesn't foresee a jump to another column."""
        address, number = self.at(pointer, row, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch")
        self.builder.call(function, [address, number(0), number(2), number(1)])

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSED), flags=_FUSED)

    def pick(self, vector: Any, lanes: Any) -> Any:
        lanes = list(lanes)
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def total(self, vector: Any) -> Any:
        while half := vector.type.count // 2:
            vector = self.builder.fadd(self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half)))
        return vector


@intrinsic
def _dots(_: Any, tall: Any, wide: Any, count: Any, tile: Any) -> Any:
    """Set `tile[i, j]` to the inner product of column i of `tall` and column j of `wide`, over `count` rows."""

    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        code = _Vectors(context, builder, tile.dtype)
        lefts, rights = code.columns(tall, values[0], TALL), code.columns(wide, values[1], WIDE)
        sums = [ir.VectorType(code.scalar, 1)(None)] * (TALL * WIDE)
        for lanes, bounds in code.ranges(values[2]):
            zero = ir.VectorType(code.scalar, lanes)(None)
            cells = [cgutils.alloca_once_value(builder, zero) for _ in sums]
            with cgutils.for_range_slice(builder, *bounds) as (row, _):
                columns = [code.load(pointer, row, lanes, wide[0].dtype) for pointer in rights]
                for i, pointer in enumerate(lefts):
                    left = code.load(pointer, row, lanes, tall[0].dtype)
                    for cell, right in zip(cells[i * WIDE :], columns, strict=False):
                        builder.store(code.add_product(builder.load(cell), left, right), cell)
            sums = [builder.fadd(sum_, code.total(builder.load(cell))) for sum_, cell in zip(sums, cells, strict=True)]
        for place, sum_ in enumerate(sums):
            builder.store(sum_, code.at(code.data(tile, values[3]), values[2].type(place), sum_.type), align=1)

    return numba.void(tall, wide, count, tile), write


@intrinsic
def _add_multiples(_: Any, tall: Any, wide: Any, count: Any, tile: Any) -> Any:
    """Add `tile[i, j]` times column j of `wide` to column i of `tall`, over `count` rows."""

    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        code = _Vectors(context, builder, tile.dtype)
        outs, rights = code.columns(tall, values[0], TALL), code.columns(wide, values[1], 2 * WIDE)
        places = map(values[2].type, range(TALL * WIDE))
        numbers = [code.load(code.data(tile, values[3]), place, 1, tile.dtype) for place in places]
        for lanes, bounds in code.ranges(values[2]):
            slopes = [code.pick(number, [0] * lanes) for number in numbers]
            with cgutils.for_range_slice(builder, *bounds) as (row, _):
                columns = [code.load(pointer, row, lanes, wide[0].dtype) for pointer in rights[:WIDE]]
                for pointer in rights[WIDE:]:
                    code.prefetch(pointer, row)
                for i, pointer in enumerate(outs):
                    total = code.load(pointer, row, lanes, tile.dtype)
                    for slope, right in zip(slopes[i * WIDE :], columns, strict=False):
                        total = code.add_product(total, slope, right)
                    builder.store(total, code.at(pointer, row, total.type), align=1)

    return numba.void(tall, wide, count, tile), write


@inner
def _scratch(like: np.ndarray, columns: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for some columns, and their starts. Each starts a cache line, and they don't share the cache's sets."""
    line = 64 // like.itemsize
    room = np.empty(columns * (rows + line) + line, like.dtype)
    starts = np.empty(columns, np.int64)
    for j in range(columns):
        starts[j] = -(np.int64(room.ctypes.data) // like.itemsize) % line + j * (rows + line)
    return room, starts


@compiled
def moments(first: int, last: int, x: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add the weighted column sums to `out` `(pieces, q, columns)`. A task is WIDE columns of one piece of the rows."""
    (count, rows), groups = weights.shape, -(-len(starts) // WIDE)
    tile, own = np.empty((TALL, WIDE), weights.dtype), np.empty(count, np.int64)
    for q in range(count):
        own[q] = q * rows
    chunk = _LONG_CHUNK_BYTES // weights.itemsize
    run = chunk if weights.itemsize == 8 else _FLOAT32_RUN
    for piece in range(len(out)):
        low, high, stop = first - piece * groups, last - piece * groups, rows * (piece + 1) // len(out)
        for start in range(rows * piece // len(out), stop, chunk):
            for j in range(max(low, 0) * WIDE, min(high, groups) * WIDE, WIDE):
                for q in range(0, count, TALL):
                    for row in range(start, min(start + chunk, stop), run):
                        _dots((weights, own, q, row), (x, starts, j, row), min(run, stop - row), tile)
                        for a in range(min(TALL, count - q)):
                            for b in range(min(WIDE, len(starts) - j)):
                                out[piece, q + a, j + b] += tile[a, b]


@compiled
def predict(first: int, last: int, x: np.ndarray, starts: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` `(q, rows)` with linear predictors. A task is PREDICTED_ROWS rows."""
    count, rows = out.shape
    room, own = _scratch(slopes, TALL, PREDICTED_ROWS)
    tile, used, places = np.empty((TALL, WIDE), slopes.dtype), np.empty_like(starts), np.empty_like(starts)
    size = 0
    for j in range(len(starts)):
        needed = False
        for q in range(count):
            needed |= slopes[q, j] != 0
        used[size], places[size] = j, starts[j]
        size += needed
    places = places[:size]
    for row in range(first * PREDICTED_ROWS, last * PREDICTED_ROWS, PREDICTED_ROWS):
        height = min(PREDICTED_ROWS, rows - row)
        for q in range(0, count, TALL):
            room[:] = 0
            for j in range(0, size, WIDE):
                for a in range(TALL):
                    for b in range(WIDE):
                        tile[a, b] = slopes[q + a, used[j + b]] if q + a < count and j + b < size else 0
                _add_multiples((room, own, np.int64(0), np.int64(0)), (x, places, j, row), height, tile)
            for a in range(min(TALL, count - q)):
                source, into = room[own[a] :], out[q + a, row:]
                for i in range(height):
                    into[i] = source[i]


@compiled
def grams(
    first: int,
    last: int,
    x: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    cuts: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Add Gram matrices to the symmetric `out` `(batch, q, size, size)`, for `weights` `(batch, q, rows)`.

    Each problem has its own `starts` `(batch, size)`. Their rows are counted end to end, and a task has those between
    two `cuts`. What it sums of a problem that an earlier task began goes to the next of the `spare` matrices.
    """
    height, used = weights.shape[2], 0
    for task in range(last):
        for problem in range(cuts[task] // height, -(-cuts[task + 1] // height)):
            start, stop = cuts[task] - problem * height, min(cuts[task + 1] - problem * height, height)
            if task >= first:
                into = spare[used] if start > 0 else out[problem]
                _add_grams(x, starts[problem], weights[problem], max(start, 0), stop, into)
            used += start > 0


@inner
def _add_grams(x: np.ndarray, starts: np.ndarray, weights: np.ndarray, row: int, stop: int, out: np.ndarray) -> None:
    """One problem's share of `grams`. Rows without weight are passed over."""
    size, chunk, zero = len(starts), _CHUNK_BYTES // weights.itemsize, np.int64(0)
    plain, plain_starts = _scratch(weights, size, chunk)
    scaled, scaled_starts = _scratch(weights, TALL, chunk)
    tile, weight = np.empty((TALL, WIDE), weights.dtype), np.empty(chunk, weights.dtype)
    rows, scaled[:] = np.empty(chunk, np.int64), 0
    while row < stop:
        height: Any = zero
        while row < stop and height < chunk:
            rows[height], weighted = row, False
            for q in range(len(weights)):
                weighted |= weights[q, row] != 0
            row, height = row + 1, height + weighted
        for j in range(size):
            _gather(x[starts[j] :], rows, height, plain[plain_starts[j] :])
        for q in range(len(weights)):
            _gather(weights[q], rows, height, weight)
            for i in range(0, size, TALL):
                for a in range(min(TALL, size - i)):
                    source, into = plain[plain_starts[i + a] :], scaled[scaled_starts[a] :]
                    for k in range(height):
                        into[k] = source[k] * weight[k]
                for j in range(i, size, WIDE):
                    _dots((scaled, scaled_starts, zero, zero), (plain, plain_starts, j, zero), height, tile)
                    for a in range(min(TALL, size - i)):
                        for b in range(min(WIDE, size - j)):
                            out[q, i + a, j + b] += tile[a, b]
    for q in range(len(weights)):
        for i in range(size):
            for j in range(i):
                out[q, i, j] = out[q, j, i]


@inner
def _gather(source: np.ndarray, rows: np.ndarray, count: int, into: np.ndarray) -> None:
    """Copy the first `count` of these ascending `rows`."""
    if count and rows[count - 1] - rows[0] < count:
        run = source[rows[0] :]
        for i in range(count):
            into[i] = run[i]
    else:
        for i in range(count):
            into[i] = source[np.uint64(rows[i])]
