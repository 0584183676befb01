"""Compiled products of a dense block, built from small tiles that stay in the processor's registers.

A solver multiplies a long matrix by a few vectors. BLAS first copies the matrix, which takes longer than the product,
and it can neither select columns nor use the symmetry of a weighted Gram matrix. These loops read the columns in place:
column j of a block is `x[starts[j]:starts[j] + rows]`. Each loop runs the tasks from `first` to `last`, for
`in_parallel`.

The two innermost loops are written with LLVM's portable vector types, because its optimizer does not find this form by
itself. The loops check no bounds.
"""

import platform
from collections.abc import Callable, Iterator
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen

from torchcal.runtime.compiling import compiled, compiled_helper

_CONFIG: Any = numba.config
_CPU_FEATURES = codegen.get_host_cpu_features() if _CONFIG.CPU_FEATURES is None else _CONFIG.CPU_FEATURES


def _vector_register_bytes() -> int:
    """Return the size in bytes of a vector register on the CPU that numba compiles for."""
    if "+avx512f" in _CPU_FEATURES:
        return 64
    return 32 if "+avx" in _CPU_FEATURES else 16


# Implementation detail: the size of a vector register, in bytes.
_VECTOR_BYTES = _vector_register_bytes()
# Implementation detail: the number of vectors in a tile, which has one register for each pair of a vector and a column.
# Six vectors cover the full sample and five folds.
TILE_VECTORS = 6
# Implementation detail: the number of columns in a tile, which is larger on processors with more vector registers.
TILE_COLUMNS = 4 if _VECTOR_BYTES == 64 or platform.machine().lower() in ("arm64", "aarch64") else 2
# Implementation detail: the bytes of each column that a Gram matrix processes at once, so that values that are read
# again are still in the cache.
_GRAM_CHUNK_BYTES = 2048
# Implementation detail: the bytes of all the weight vectors together that a column sum processes at once. The weights
# are read again for every column, so they should stay in the cache.
_SUM_CHUNK_BYTES = 1 << 19
# Implementation detail: the number of rows that are summed in float32 before the sum continues in float64. The run is
# short because the rounding errors of equal terms do not cancel.
_MAX_FLOAT32_ROWS = 1024
# Implementation detail: the number of rows in one task of `predict`.
PREDICT_TASK_ROWS = 512
# The LLVM flag that allows a multiplication and an addition to be fused.
_FUSE_FLAGS = ("contract",)
# numba's decorator drops a function's first argument, which its own type annotations do not show.
intrinsic: Callable[[Any], Callable[..., None]] = numba.extending.intrinsic


class _LoopEmitter:
    """Emits the LLVM code of a vectorized loop over rows.

    An operand is a tuple `(array, starts, first column, first row)`. A lane is one element of a vector register.
    """

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context = context
        self.builder = builder
        self.scalar = context.get_value_type(dtype)
        self.lanes = 8 * _VECTOR_BYTES // dtype.bitwidth

    def data_pointer(self, array_type: Any, array: Any) -> Any:
        """Return a pointer to the data of an array."""
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def column_pointers(self, operand_type: Any, operand: Any, count: int) -> list[Any]:
        """Return pointers to `count` columns of an operand. The last column replaces any columns beyond it."""
        builder = self.builder
        array, starts, first, row = cgutils.unpack_tuple(builder, operand)
        starts = self.context.make_array(operand_type[1])(self.context, builder, starts)
        last = builder.sub(starts.nitems, first.type(1))
        pointers = []
        for step in range(count):
            column = builder.add(first, first.type(step))
            column = builder.select(builder.icmp_signed("<", column, last), column, last)
            start = builder.load(builder.gep(starts.data, [column]))
            pointers.append(builder.gep(self.data_pointer(operand_type[0], array), [builder.add(start, row)]))
        return pointers

    def loop_ranges(self, count: Any) -> Iterator[tuple[int, tuple[Any, Any, Any]]]:
        """Yield the lanes and the bounds of the loop over whole vectors, and then of the loop over the other rows."""
        vectorized_rows = self.builder.and_(count, count.type(-self.lanes))
        yield self.lanes, (count.type(0), vectorized_rows, count.type(self.lanes))
        yield 1, (vectorized_rows, count, count.type(1))

    def pointer_at(self, pointer: Any, row: Any, value_type: Any) -> Any:
        """Return a pointer to a row of a column, cast to point to `value_type`."""
        return self.builder.bitcast(self.builder.gep(pointer, [row]), value_type.as_pointer())

    def load(self, pointer: Any, row: Any, lanes: int, dtype: Any) -> Any:
        """Load `lanes` rows of a column of `dtype`, converted to the loop's own precision."""
        stored_type = ir.VectorType(self.context.get_value_type(dtype), lanes)
        loop_type = ir.VectorType(self.scalar, lanes)
        values = self.builder.load(self.pointer_at(pointer, row, stored_type), align=1)
        if stored_type == loop_type:
            return values
        return (self.builder.fpext if dtype.bitwidth == 32 else self.builder.fptrunc)(values, loop_type)

    def prefetch(self, pointer: Any, row: Any) -> None:
        """Prefetch a row of a column that is read next. The processor does not predict a jump to another column."""
        address = self.pointer_at(pointer, row, ir.IntType(8))
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(self.builder.module, function_type, "llvm.prefetch")
        self.builder.call(function, [address, int32(0), int32(2), int32(1)])

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        """Return `total + left · right`, as a fused operation where the processor has one."""
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSE_FLAGS), flags=_FUSE_FLAGS)

    def select_lanes(self, vector: Any, lanes: Any) -> Any:
        """Return a vector made of the given lanes of `vector`."""
        lanes = list(lanes)
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def store_lane_sums(self, vectors: list[Any], destination: Any, index_type: Any) -> None:
        """Write the sum of each vector's lanes to consecutive elements of an array.

        Each round adds the neighbouring lanes of two vectors at once, which takes fewer instructions than summing each
        vector by itself.
        """
        n_sums, lane_numbers = len(vectors), ir.VectorType(ir.IntType(32), self.lanes)
        evens, odds = (lane_numbers(list(range(first, 2 * self.lanes, 2))) for first in (0, 1))
        shuffle = self.builder.shuffle_vector
        for _ in range(self.lanes.bit_length() - 1):
            pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
            vectors = [self.builder.fadd(shuffle(a, b, evens), shuffle(a, b, odds)) for a, b in pairs]
        for first, vector in zip(range(0, n_sums, self.lanes), vectors, strict=True):
            sums = self.select_lanes(vector, range(min(self.lanes, n_sums - first)))
            self.builder.store(sums, self.pointer_at(destination, index_type(first), sums.type), align=1)


@intrinsic
def _dot_products(_: Any, vectors: Any, block: Any, count: Any, tile: Any) -> Any:
    """Set `tile[i, j]` to the inner product of column i of `vectors` and column j of `block`, over `count` rows."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        emitter = _LoopEmitter(context, builder, tile.dtype)
        lefts, rights = (
            emitter.column_pointers(vectors, values[0], TILE_VECTORS),
            emitter.column_pointers(block, values[1], TILE_COLUMNS),
        )

        def add_products(accumulators: list[Any], lanes: int, bounds: tuple[Any, Any, Any]) -> None:
            with cgutils.for_range_slice(builder, *bounds) as (row, _):
                columns = [emitter.load(pointer, row, lanes, block[0].dtype) for pointer in rights]
                for i, pointer in enumerate(lefts):
                    left = emitter.load(pointer, row, lanes, vectors[0].dtype)
                    for accumulator, right in zip(accumulators[i * TILE_COLUMNS :], columns, strict=False):
                        builder.store(emitter.add_product(builder.load(accumulator), left, right), accumulator)

        whole_vectors, other_rows = emitter.loop_ranges(values[2])
        sums, index_type, n_sums = emitter.data_pointer(tile, values[3]), values[2].type, TILE_VECTORS * TILE_COLUMNS
        zero = ir.VectorType(emitter.scalar, emitter.lanes)(None)
        registers = [cgutils.alloca_once_value(builder, zero) for _ in range(n_sums)]
        add_products(registers, *whole_vectors)
        emitter.store_lane_sums([builder.load(register) for register in registers], sums, index_type)
        one_lane = ir.VectorType(emitter.scalar, 1)
        add_products([emitter.pointer_at(sums, index_type(k), one_lane) for k in range(n_sums)], *other_rows)

    return numba.void(vectors, block, count, tile), generate


@compiled_helper
def _add_tile(tile: np.ndarray, out: np.ndarray, row: int, column: int) -> None:
    """Add a tile to the matrix `out`, starting at a row and a column. The part beyond the matrix is left out."""
    # Loops of a fixed length are unrolled, and unsigned indices are not tested for negative values.
    for a in range(TILE_VECTORS):
        if row + a < out.shape[0]:
            for b in range(TILE_COLUMNS):
                if column + b < out.shape[1]:
                    out[np.uint64(row + a), np.uint64(column + b)] += tile[a, b]


@intrinsic
def _add_multiples(_: Any, vectors: Any, block: Any, count: Any, tile: Any) -> Any:
    """Add `tile[i, j]` times column j of `block` to column i of `vectors`, over `count` rows."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        emitter = _LoopEmitter(context, builder, tile.dtype)
        outs, rights = (
            emitter.column_pointers(vectors, values[0], TILE_VECTORS),
            emitter.column_pointers(block, values[1], 2 * TILE_COLUMNS),
        )
        indices = map(values[2].type, range(TILE_VECTORS * TILE_COLUMNS))
        numbers = [emitter.load(emitter.data_pointer(tile, values[3]), index, 1, tile.dtype) for index in indices]
        for lanes, bounds in emitter.loop_ranges(values[2]):
            slopes = [emitter.select_lanes(number, [0] * lanes) for number in numbers]
            with cgutils.for_range_slice(builder, *bounds) as (row, _):
                columns = [emitter.load(pointer, row, lanes, block[0].dtype) for pointer in rights[:TILE_COLUMNS]]
                for pointer in rights[TILE_COLUMNS:]:
                    emitter.prefetch(pointer, row)
                for i, pointer in enumerate(outs):
                    total = emitter.load(pointer, row, lanes, tile.dtype)
                    for slope, right in zip(slopes[i * TILE_COLUMNS :], columns, strict=False):
                        total = emitter.add_product(total, slope, right)
                    builder.store(total, emitter.pointer_at(pointer, row, total.type), align=1)

    return numba.void(vectors, block, count, tile), generate


@compiled_helper
def _aligned_buffer(like: np.ndarray, columns: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Allocate a buffer for some columns, and return it with the position at which each column starts.

    Each column starts on a cache line, and the columns are padded so that they do not map to the same cache sets.
    """
    cache_line = 64 // like.itemsize
    buffer = np.empty(columns * (rows + cache_line) + cache_line, like.dtype)
    starts = np.empty(columns, np.int64)
    for j in range(columns):
        starts[j] = -(np.int64(buffer.ctypes.data) // like.itemsize) % cache_line + j * (rows + cache_line)
    return buffer, starts


@compiled
def moments(first: int, last: int, x: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add the weighted column sums to `out` `(parts, q, columns)`, where the rows are split into equal parts.

    A task is `TILE_COLUMNS` columns of one part of the rows.
    """
    (n_vectors, rows), n_tiles = weights.shape, -(-len(starts) // TILE_COLUMNS)
    tile, weight_starts = np.empty((TILE_VECTORS, TILE_COLUMNS), weights.dtype), np.empty(n_vectors, np.int64)
    for q in range(n_vectors):
        weight_starts[q] = q * rows
    chunk = _SUM_CHUNK_BYTES // (weights.itemsize * max(n_vectors, TILE_VECTORS))
    chunk = max(chunk // _MAX_FLOAT32_ROWS, 1) * _MAX_FLOAT32_ROWS
    run = chunk if weights.itemsize == 8 else _MAX_FLOAT32_ROWS
    for part in range(len(out)):
        low, high, stop = first - part * n_tiles, last - part * n_tiles, rows * (part + 1) // len(out)
        sums = out[part]
        for start in range(rows * part // len(out), stop, chunk):
            for j in range(max(low, 0) * TILE_COLUMNS, min(high, n_tiles) * TILE_COLUMNS, TILE_COLUMNS):
                for q in range(0, n_vectors, TILE_VECTORS):
                    for row in range(start, min(start + chunk, stop), run):
                        _dot_products((weights, weight_starts, q, row), (x, starts, j, row), min(run, stop - row), tile)
                        _add_tile(tile, sums, q, j)


@compiled
def predict(first: int, last: int, x: np.ndarray, starts: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` `(q, rows)` with linear predictors. A task is `PREDICT_TASK_ROWS` rows."""
    n_vectors, rows = out.shape
    buffer, buffer_starts = _aligned_buffer(slopes, TILE_VECTORS, PREDICT_TASK_ROWS)
    tile, active, active_starts = (
        np.empty((TILE_VECTORS, TILE_COLUMNS), slopes.dtype),
        np.empty_like(starts),
        np.empty_like(starts),
    )
    size = 0
    for j in range(len(starts)):
        is_active = False
        for q in range(n_vectors):
            is_active |= slopes[q, j] != 0
        active[size], active_starts[size] = j, starts[j]
        size += is_active
    active_starts = active_starts[:size]
    for row in range(first * PREDICT_TASK_ROWS, last * PREDICT_TASK_ROWS, PREDICT_TASK_ROWS):
        task_rows = min(PREDICT_TASK_ROWS, rows - row)
        for q in range(0, n_vectors, TILE_VECTORS):
            buffer[:] = 0
            for j in range(0, size, TILE_COLUMNS):
                for a in range(TILE_VECTORS):
                    for b in range(TILE_COLUMNS):
                        tile[a, b] = slopes[q + a, active[j + b]] if q + a < n_vectors and j + b < size else 0
                _add_multiples(
                    (buffer, buffer_starts, np.int64(0), np.int64(0)), (x, active_starts, j, row), task_rows, tile
                )
            for a in range(min(TILE_VECTORS, n_vectors - q)):
                source, destination = buffer[buffer_starts[a] :], out[q + a, row:]
                for i in range(task_rows):
                    destination[i] = source[i]


@compiled
def grams(
    first: int,
    last: int,
    x: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    task_bounds: np.ndarray,
    out: np.ndarray,
    partial_sums: np.ndarray,
) -> None:
    """Add Gram matrices to the symmetric `out` `(batch, q, size, size)`, for `weights` `(batch, q, rows)`.

    Each problem has its own row of `starts` `(batch, size)`. The rows of all the problems are numbered consecutively,
    and a task has the rows between two `task_bounds`. If a task continues a problem that an earlier task began, it adds
    its sums to the next unused matrix in `partial_sums`.
    """
    n_rows, n_partial = weights.shape[2], 0
    for task in range(last):
        for problem in range(task_bounds[task] // n_rows, -(-task_bounds[task + 1] // n_rows)):
            start, stop = task_bounds[task] - problem * n_rows, min(task_bounds[task + 1] - problem * n_rows, n_rows)
            if task >= first:
                destination = partial_sums[n_partial] if start > 0 else out[problem]
                _add_grams(x, starts[problem], weights[problem], max(start, 0), stop, destination)
            n_partial += start > 0


@compiled_helper
def _add_grams(x: np.ndarray, starts: np.ndarray, weights: np.ndarray, row: int, stop: int, out: np.ndarray) -> None:
    """Add one problem's Gram matrices over the rows from `row` to `stop`. Rows with zero weight are skipped."""
    size, chunk, zero = len(starts), _GRAM_CHUNK_BYTES // weights.itemsize, np.int64(0)
    unscaled, unscaled_starts = _aligned_buffer(weights, size, chunk)
    scaled, scaled_starts = _aligned_buffer(weights, TILE_VECTORS, chunk)
    tile, weight = np.empty((TILE_VECTORS, TILE_COLUMNS), weights.dtype), np.empty(chunk, weights.dtype)
    rows, scaled[:] = np.empty(chunk, np.int64), 0
    while row < stop:
        n_gathered: Any = zero
        while row < stop and n_gathered < chunk:
            rows[n_gathered], has_weight = row, False
            for q in range(len(weights)):
                has_weight |= weights[q, row] != 0
            row, n_gathered = row + 1, n_gathered + has_weight
        for j in range(size):
            _gather(x[starts[j] :], rows, n_gathered, unscaled[unscaled_starts[j] :])
        for q in range(len(weights)):
            gram = out[q]
            _gather(weights[q], rows, n_gathered, weight)
            for i in range(0, size, TILE_VECTORS):
                for a in range(min(TILE_VECTORS, size - i)):
                    source, destination = unscaled[unscaled_starts[i + a] :], scaled[scaled_starts[a] :]
                    for k in range(n_gathered):
                        destination[k] = source[k] * weight[k]
                for j in range(i, size, TILE_COLUMNS):
                    _dot_products(
                        (scaled, scaled_starts, zero, zero), (unscaled, unscaled_starts, j, zero), n_gathered, tile
                    )
                    _add_tile(tile, gram, i, j)
    for q in range(len(weights)):
        for i in range(size):
            for j in range(i):
                out[q, i, j] = out[q, j, i]


@compiled_helper
def _gather(source: np.ndarray, rows: np.ndarray, count: int, destination: np.ndarray) -> None:
    """Copy the values of `source` at the first `count` of the increasing `rows` to `destination`."""
    if count and rows[count - 1] - rows[0] < count:
        run = source[rows[0] :]
        for i in range(count):
            destination[i] = run[i]
    else:
        for i in range(count):
            destination[i] = source[np.uint64(rows[i])]
